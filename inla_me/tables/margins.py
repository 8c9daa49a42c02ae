"""Telling the data from what people write around them: further headers, footnotes and side notes."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from inla_me.tables import cells
from inla_me.tables.guesses import is_amount

_NOTE_MARK = re.compile(
    r"[*†‡§¶©¹²³ᵃᵇᶜ]|#(?!\d|N/A|[A-Z/0]+[!?])|//|\(\d+ rows?|\w+ = \w|(?:foot)?notes?\b|sources?\b|n\.?b\.?\W|end of"
    r"|abbreviations?\b|legend\b|key:|quelle\b|anmerkung|exported\b|generated\b|created\b|downloaded\b",
    re.I,
)


def texts_of(row: Iterable[object]) -> list[str]:
    return ["" if cell is None else cells.clean(str(cell)) for cell in row]


@dataclass(frozen=True)
class Habit:
    """What a column usually holds."""

    counts: Counter[str]  # of the cells that are not missing
    rows: int

    def _share(self, texts: Iterable[str]) -> float:
        return sum(self.counts[text] for text in texts) / max(1, self.counts.total())

    @property
    def is_numeric(self) -> bool:
        return self._share(filter(is_amount, self.counts)) > 0.7

    @property
    def is_always_filled(self) -> bool:
        return self.counts.total() == self.rows > 0

    @property
    def repeats(self) -> bool:
        return 2 * len(self.counts) <= self.counts.total() > 0

    def is_out_of_place(self, text: str) -> bool:
        """Whether a text is a sentence, and the column's cells are not."""
        is_wordy = self._share(other for other in self.counts if " " in other) > 0.1
        is_longer = len(text) > 1.5 * max(map(len, self.counts), default=0)
        return text not in self.counts and " " in text and _is_word(text) and (not is_wordy or is_longer)


@dataclass(frozen=True)
class Sample:
    """Some rows of a table, as texts."""

    rows: Sequence[Sequence[str]]

    def habit(self, at: int) -> Habit:
        texts = (row[at] for row in self.rows if at < len(row))
        return Habit(Counter(text for text in texts if not cells.is_missing_mark(text)), len(self.rows))


def _is_word(text: str) -> bool:
    return not cells.is_missing_mark(text) and not is_amount(text)


def is_second_header(row: Sequence[str], below: Sample, missing_codes: Collection[str]) -> bool:
    """Question texts or units: words above columns of numbers, and no cell that the rows below could hold."""
    if re.fullmatch(r"[-–—=_+]{2,}", "".join(row)):  # a rule, or a dash for each column that has no unit
        return True
    is_placeholder = cells.SAYS_MISSING.fullmatch
    if len(below.rows) < 3 or any(is_amount(text) or text in missing_codes or is_placeholder(text) for text in row):
        return False
    habits = [(text, below.habit(at)) for at, text in enumerate(row) if _is_word(text)]
    if any(text in habit.counts for text, habit in habits):
        return False
    # A cell that starts with a digit, such as 5 mg, is a mistake in a row of data.
    over_numbers = sum(
        habit.is_numeric and not re.match(r"\W?\d[\d.,]*+(?! ?[\^*x].|\w?\W+\w+ \w)", t) for t, habit in habits
    )
    over_categories = sum(habit.repeats and not habit.is_numeric and habit.is_out_of_place(t) for t, habit in habits)
    numeric = sum(below.habit(at).is_numeric for at in range(len(row)))
    return over_numbers + over_categories > 1 or (over_numbers == numeric == 1 and len(habits) == len(row) > 1)


def is_footnote(row: Sequence[str], above: Sample, width: int, *, is_set_apart: bool, is_above_note: bool) -> bool:
    """Whether one of the last rows is a remark. It `is_set_apart` after an empty row, or by its number of cells."""
    filled = [(at, text) for at, text in enumerate(row) if text]
    at, first = filled[0]
    if not any(_is_word(text) for _, text in filled):
        return False
    habit = above.habit(at)
    is_marked = bool(_NOTE_MARK.match(first)) and not any(map(_NOTE_MARK.match, habit.counts))
    if any(is_amount(text) and above.habit(at).is_numeric for at, text in filled[1:]):
        return is_marked and is_set_apart and len(filled) < width
    if any(text in above.habit(at).counts for at, text in filled):
        return False
    is_sparse = 2 * len(filled) <= width
    lacks_first_cell = at > 0 and above.habit(0).counts.total() > 0.8 * len(above.rows)
    if is_sparse and (lacks_first_cell or (is_above_note and (" " in first or first.isalpha()))):
        return True
    is_legend = is_set_apart and len(filled) < width and any(above.habit(at).is_out_of_place(t) for at, t in filled)
    return is_marked or is_legend or (habit.is_out_of_place(first) and (is_set_apart or is_sparse))


def is_side_note(row: Sequence[str], sample: Sample, width: int) -> bool:
    """Whether the cells past the header are a remark, and not pushed there by a separator inside a value."""
    last, extra = sample.habit(width - 1), [text for text in row[width:] if text]
    if len(row) > width + 1 and not row[width] and row[width - 1]:
        return True
    is_in_place = is_amount(row[width - 1]) if last.is_numeric else row[width - 1] in last.counts
    is_remark = all(_is_word(text) and text not in last.counts for text in extra)
    return is_remark and (is_in_place or (last.is_numeric and cells.is_missing_mark(row[width - 1])))
