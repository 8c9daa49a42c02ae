"""What plain text may mean beside what it says: no value, or a category that is also spelt otherwise."""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

from inla_me.errors import listing
from inla_me.tables import cells, dates

# Programs write these for a missing value, and nobody names a category so.
_NEVER_NAMES = frozenset({"NaN", "nan", "NaT", ".", "#N/A", "<NA>", "#NULL!", "\\N"})
_ONE_LETTER_ANSWERS = ({"m", "f"}, {"y", "n"}, {"t", "f"}, {"m", "w"}, {"j", "n"}, {"l", "r"})


class Guess(NamedTuple):
    level: str | None  # None for a missing value
    is_sure: bool


def guess(words: Mapping[str, int], *, has_numbers: bool, has_blanks: bool, is_untyped: bool) -> dict[str, Guess]:
    """For those of a column's words, given with their counts, that could mean something else."""
    marks = {word for word in words if cells.is_missing_mark(word)}
    others = {word: count for word, count in words.items() if word not in marks}
    found = _spellings(others)
    is_of_categories = marks and any(not is_amount(word) and word.casefold() not in cells.TRUTH for word in others)
    is_graded = marks and not has_numbers and any(map(cells.GRADE.fullmatch, others))
    for mark in marks:
        if mark in cells.DASHES:  # which among numbers may also mean none, or too little to measure
            found[mark] = Guess(mark, True) if is_graded else Guess(None, False)
        elif not is_of_categories or mark in _NEVER_NAMES:
            found[mark] = Guess(None, True)
        elif _is_like_a_name(mark, others, is_untyped):
            found[mark] = Guess(mark, False)
        else:  # R writes NA for every gap. Beside other gaps, or codes in capitals, it may be a name.
            has_codes = any(word.isupper() and len(word) > 1 for word in others)
            found[mark] = Guess(None, mark == "NA" and len(marks) == 1 and not has_blanks and not has_codes)
    return found


def remarks_on(name: str, read: Mapping[str, str | None], guesses: Mapping[str, Guess]) -> dict[str, bool]:
    """A note on the texts that are read so beyond doubt, and a warning on the rest."""
    sure, doubtful = [], []
    for text, level in sorted(read.items()):
        shown = f"{text!r} as " + {None: "missing", text: "a category"}.get(level, repr(level))
        if guesses.get(text, (text, True)) != (level, True):
            doubtful.append(shown)
        elif (level == text and cells.is_missing_mark(text)) or (level != text and text not in cells.MISSING):
            sure.append(shown)
    advice = f"List what means no value under `missing_values`; `as_is: [{name}]` takes other cells as they stand."
    warning = {f"Column {name!r} is read with {listing(doubtful, str)}, a guess. {advice}": True} if doubtful else {}
    return warning | ({f"Column {name!r} is read with {listing(sure, str)}.": False} if sure else {})


def is_amount(text: str) -> bool:
    return cells.is_number(text) or bool(cells.past_limit(text, ".")[1]) or dates.is_date(text)


def _is_like_a_name(mark: str, others: Collection[str], is_untyped: bool) -> bool:
    """Such as Na beside K. Data that have a missing value of their own need no NA or null for it."""
    if mark == "NA":
        return not is_untyped and any(len(word) == 2 and word.isupper() for word in others)
    if mark == "null":
        return not is_untyped
    return mark.isalpha() and mark.istitle() and any(map(str.istitle, others))


def _is_in_ordinary_case(text: str) -> bool:
    return all(word[1:] == word[1:].lower() or word.isupper() for word in re.findall(r"[^\W\d_]+", text))


def _spellings(counts: Mapping[str, int]) -> dict[str, Guess]:
    """A word that is spelt in several ways gets its commonest spelling. Codes such as a1 and A1 stay apart."""
    if not (groups := cells.twins(counts)):
        return {}
    is_answer = any({cells.folded(text) for text in counts} <= answers for answers in _ONE_LETTER_ANSWERS)
    # Where there are such as DCe or aXb, capitals have a meaning.
    are_words = all(_is_in_ordinary_case(text) for group in groups for text in group)
    are_words &= 5 * sum(not _is_in_ordinary_case(text) for text in counts) <= max(len(counts), 10)
    found: dict[str, Guess] = {}
    for group in groups:
        word, commonest = cells.folded(group[0]), max(sorted(group), key=counts.__getitem__)
        is_word = word in ("ja", "si", "sí") or (re.search(r"[^\W\d_]{3}", word) and len(set(word)) > 1)
        is_sure = word in cells.TRUTH or len({" ".join(text.split()) for text in group}) == 1
        is_merged = is_sure or is_answer or (is_word and are_words and not cells.GENOTYPE.fullmatch(word))
        found |= {t: Guess(commonest, is_sure) if is_merged and t != commonest else Guess(t, True) for t in group}
    return found
