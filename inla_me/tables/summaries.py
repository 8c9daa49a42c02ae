"""Rows of totals, means and the like, which are known by their labels and by their arithmetic."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
import pandas as pd

from inla_me.arrays import Floats
from inla_me.errors import InputError, listing
from inla_me.tables import cells
from inla_me.tables.margins import Sample, texts_of
from inla_me.tables.table import Table

_STATISTICS: dict[str, Callable[[Floats], Sequence[float]]] = {
    "sum": lambda x: [x.sum()],
    "mean": lambda x: [x.mean()],
    "median": lambda x: [float(np.median(x))],
    "SD": lambda x: x.std() * np.sqrt([len(x) / (len(x) - 1), 1]),
    "other": lambda x: [x.min(), x.max(), len(x), x.var(ddof=1), x.std(ddof=1) / len(x) ** 0.5],
}
# These words are seldom data.
_PLAIN_WORDS = {
    "sum": "(?:sub|grand)?tota+l[se]?|totaux|totalt|sums?|summ[ae]|somme|suma|(?:ins)?gesamt(?:summe|ergebnis)?"
    "|overall",
    "mean": "means?|averages?|avg|mittelwert|durchschnitt|moyenne|promedio|m[eé]dia|gemiddelde?|gjennomsnitt|medel",
    "median": "m[eé]dian[aes]?|mediaan",
    "SD": r"st(?:andar)?d?\.? ?dev\w*|standardabweichung|[eé]cart.type",
}
# These may as well be a name, a state or a grade.
_SHORT_WORDS = {
    "sum": "all|Σ",
    "SD": r"s\.?d|std",
    "other": r"n|count|min(?:imum)?|max(?:imum)?|s\.?e\.?m?|st\w*\.? err\w*|var(?:iance)?"
    r"|cv|iqr|range|mode|q[13]|\d\d%(?: ci)?",
}
_LABELS = [
    *(
        (kind, True, re.compile(rf"(?:\S+ ){{0,2}}\W*(?:{words})\b.{{0,40}}", re.I))
        for kind, words in _PLAIN_WORDS.items()
    ),
    *((kind, False, re.compile(rf"(?:{words})\W*(?:[(=].*)?", re.I)) for kind, words in _SHORT_WORDS.items()),
]
_ANY_PLAIN_WORD = "|".join(_PLAIN_WORDS.values())
LAST_ROWS = 20
_LAST_UNLABELLED_ROWS = 5
_SAMPLE_ROWS = 200
_LABEL_COLUMNS = 3
_MOST_LABELS = 500
_LONG = 100_000
# The chance that a row of data agrees with a statistic as closely, below which it is taken for that statistic.
_CHANCE_WITH_LABEL, _CHANCE_WITHOUT_LABEL = 2e-3, 1e-5


def without_summaries(table: Table, edges: Mapping[int, Sequence[str]]) -> Table:
    """`edges` has the first and last rows in full, by their numbers in the file, with any cells under no header."""
    search = _Search(table, edges)
    found = search.run(inner=True)
    notes = search.notes
    if found:
        rows = listing((f"{table.row_name(row)} ({why})" for row, why in sorted(found.items())), str)
        notes.append(f"These rows summarise others, and are passed over: {rows}.")
        table = table.only_rows(search.is_data)
    return table.annotated(notes=notes)


def with_summaries_doubted(table: Table) -> Table:
    """A frame's rows are the user's own choice, so they all stay."""
    try:
        found = _Search(table, {}).run(inner=False)
        doubts = [f"It seems that {table.row_name(row)} summarises others ({why})." for row, why in found.items()]
    except InputError as error:
        doubts = [str(error)]
    advice = " It is fitted as data; remove it if it is not."
    return table.annotated(warnings=[doubt + advice for doubt in doubts[:1]])


def _label(text: str) -> tuple[str, bool] | None:
    """The statistic that a cell names, and whether it does so plainly."""
    is_short_text = 0 < len(text) < 80 and (not text[-1].isdigit() or "=" in text)
    return next(((kind, plain) for kind, plain, form in _LABELS if is_short_text and form.fullmatch(text)), None)


def _chance(value: float, others: Floats, kind: str) -> float | None:
    """None if the value is not that statistic of the others, to the digits that it shows."""
    decimals = len(np.format_float_positional(value, trim="-").partition(".")[2])
    step = max(10.0**-decimals, 1e-6 * abs(value))
    if kind == "median" and 2 * max(
        np.count_nonzero(others < value - step), np.count_nonzero(others > value + step)
    ) > len(others):
        return None  # which counting shows sooner than sorting
    if not any(abs(value - statistic) <= 0.501 * step for statistic in _STATISTICS[kind](others)):
        return None
    if not others.min() <= value <= others.max():
        return 0.01 * min(1.0, step / abs(value - float(others.mean())))
    # A value that rows of data have too is no more surprising than they are.
    return min(1.0, max(step / max(float(others.std()), step), float(np.mean(others == value))))


def _is_near(value: float, others: Floats, kind: str) -> bool:
    if kind == "sum" and value > others.max():
        return True
    return any(abs(value - statistic) <= 0.1 * others.std() for statistic in _STATISTICS[kind](others))


class _Search:
    def __init__(self, table: Table, edges: Mapping[int, Sequence[str]]) -> None:
        self._table, self._edges = table, edges
        self._found: dict[int, str] = {}
        self.is_data = np.ones(len(table), dtype=bool)
        self.notes: list[str] = []

    def run(self, *, inner: bool) -> dict[int, str]:
        """The summary rows, each with what marks it."""
        count = len(self._table)
        labelled = self._inner_labels() if inner else {}
        with np.errstate(all="ignore"):
            for label, rows in labelled.items():
                self._try_subtotals(label, rows)
            single = [rows[0] for rows in labelled.values() if len(rows) == 1]
            for row in sorted({*single, *range(max(0, count - LAST_ROWS), count)} - self._found.keys()):
                if why := self._judge(row):
                    self._add(row, why)
        last = max(self._found, default=0)
        if 0 < count - 1 - last <= _LAST_UNLABELLED_ROWS < last:
            raise self._doubt(last + 1, f"stands under a row of summaries ({self._found[last]})")
        return self._found

    def _add(self, row: int, why: str) -> None:
        self._found[row], self.is_data[row] = why, False

    def _doubt(self, row: int, why: str) -> InputError:
        name = self._table.row_name(row)
        return InputError(
            f"{name[0].upper()}{name[1:]} {why}, so it may not be data. Remove that row; or if it is data, "
            "label it otherwise or move it up."
        )

    @cached_property
    def _numbers(self) -> list[Floats]:
        columns = []
        for name in self._table.named_positions():
            with suppress(InputError):  # raised again if the model does use the column
                columns.append(self._table.column(name).values)
        return columns

    @cached_property
    def _last_rows(self) -> list[list[str]]:
        return self._frame_texts(slice(-LAST_ROWS, None))

    def _frame_texts(self, rows: slice) -> list[list[str]]:
        part = self._table.frame.iloc[rows]
        grid = part.to_numpy(dtype=object, copy=True)
        grid[pd.isna(grid)] = None
        names = [name if isinstance(name, str) else None for name in part.index]
        return [
            texts_of([name, *row] if self._table.file_rows is None else row)
            for name, row in zip(names, grid, strict=True)
        ]

    def _texts(self, row: int) -> Sequence[str]:
        if not self._edges or self._table.file_rows is None:
            return self._last_rows[row - len(self._table)]
        return self._edges.get(int(self._table.file_rows[row])) or self._frame_texts(slice(row, row + 1))[0]

    @cached_property
    def _first_rows(self) -> list[Sequence[str]]:
        rows = self._table.file_rows
        if not self._edges or rows is None:
            return list(self._frame_texts(slice(_SAMPLE_ROWS)))
        return [self._edges.get(number, ()) for number in rows[:_SAMPLE_ROWS].tolist()]

    def _sample(self, row: int) -> Sample:
        """The first rows of data: those before this one, unless it stands at the top."""
        stop = row if row > _LAST_UNLABELLED_ROWS else None
        rows = enumerate(self._first_rows[:stop])
        return Sample([texts for at, texts in rows if texts and at != row and self.is_data[at]])

    def _inner_labels(self) -> dict[str, list[int]]:
        """The rows of each plain label in the first columns."""
        labelled: dict[str, list[int]] = {}
        for at in range(min(_LABEL_COLUMNS, self._table.frame.shape[1])):
            column = self._table.frame.iloc[:, at]
            if column.dtype == object or isinstance(column.dtype, pd.StringDtype):
                has_word = column.astype("string[pyarrow]").str.contains(_ANY_PLAIN_WORD, case=False, na=False)
                rows = np.flatnonzero(has_word)
                for row in rows.tolist() if len(rows) <= _MOST_LABELS else ():
                    if _label(text := cells.clean(str(column.iloc[row]))):
                        labelled.setdefault(text, []).append(row)
        return labelled

    def _try_subtotals(self, label: str, rows: list[int]) -> None:
        """A label that recurs is data, unless each of its rows summarises those since the last."""
        kind, _ = _label(label) or ("other", False)
        chance = 1.0
        for start, row in zip([-1, *rows], rows, strict=False):
            pairs = self._pairs(row, slice(start + 1, row))
            if (own := self._joint_chance(pairs, kind) if pairs else None) is None:
                return
            chance *= own
        if len(rows) > 1 and chance < _CHANCE_WITHOUT_LABEL:
            for row in rows:
                self._add(row, repr(label))

    def _pair(self, values: Floats, row: int, among: slice) -> tuple[float, Floats] | None:
        if not np.isfinite(values[row]):
            return None
        others = values[among][self.is_data[among] & np.isfinite(values[among])]
        return (float(values[row]), others) if len(others) > 1 else None

    def _pairs(self, row: int, among: slice) -> list[tuple[float, Floats]]:
        """In each column of numbers, the row's value and those of some rows of data."""
        return [pair for values in self._numbers if (pair := self._pair(values, row, among))]

    @staticmethod
    def _joint_chance(pairs: list[tuple[float, Floats]], kind: str) -> float | None:
        chances = [chance for pair in pairs if (chance := _chance(*pair, kind)) is not None]
        return float(np.prod(chances)) if 2 * len(chances) >= len(pairs) else None

    def _judge(self, row: int) -> str | None:
        texts = self._texts(row)
        follows = row - 1 in self._found and row >= len(self._table) - LAST_ROWS
        for at, text in enumerate(texts):
            if (label := _label(text)) and self._is_labelled_summary(row, at, *label, follows):
                return repr(text)
        return self._unlabelled(row)

    def _is_labelled_summary(self, row: int, at: int, kind: str, is_plain: bool, follows: bool) -> bool:
        texts, sample = self._texts(row), self._sample(row)
        text, habit, is_leading = texts[at], sample.habit(at), not any(texts[:at])
        if text in habit.counts or not sample.rows:
            return False
        if (is_leading and is_plain and habit.is_numeric) or (follows and (is_plain or is_leading)):
            return True
        last_rows = range(max(0, len(self._table) - LAST_ROWS), len(self._table))
        # In a sorted table, a category may occur only at the end.
        recurs = any(other != row and self._texts(other)[at : at + 1] == [text] for other in last_rows)
        groups = [] if recurs else [self._pairs(row, among) for among in self._spans(row)]
        if any((self._joint_chance(pairs, kind) or 1) < _CHANCE_WITH_LABEL for pairs in groups):
            return True
        is_near = any(all(_is_near(*pair, kind) for pair in pairs) and len(pairs) > 1 - is_leading for pairs in groups)
        is_last, lacks = row in last_rows[-_LAST_UNLABELLED_ROWS:], self._lacks(row, sample)
        if is_plain and lacks and (is_near or (is_leading and is_last and groups and not groups[0])):
            return True
        is_identifier = is_leading and not habit.repeats and not habit.is_numeric
        is_odd = is_identifier and (" " not in text or "=" in text or habit.is_out_of_place(text))
        if is_last and ((is_plain and (is_odd or is_near)) or (is_leading and lacks and (is_plain or is_near))):
            raise self._doubt(row, f"is marked {text!r}")
        if is_plain and is_leading and is_last and not recurs:
            self.notes.append(f"Though it is marked {text!r}, {self._table.row_name(row)} is taken as data.")
        return False

    def _spans(self, row: int) -> list[slice]:
        """What a row might summarise: all above it, or those since the last summary; at the top, all below."""
        since = max((other for other in self._found if other < row - 1), default=-1) + 1
        return [slice(row), slice(since, row)] if self.is_data[:row].any() else [slice(row + 1, None)]

    def _lacks(self, row: int, sample: Sample) -> bool:
        """Whether the row is empty where all rows of data have a value, or has words where they have numbers."""
        for at, text in enumerate(self._texts(row)):
            if not cells.is_number(text):
                habit = sample.habit(at)
                if habit.is_always_filled if cells.is_missing_mark(text) else habit.is_numeric and "(" in text:
                    return True
        return False

    def _unlabelled(self, row: int) -> str | None:
        """Every number must agree, since a row whose gaps were filled with means is data."""
        from_end = len(self._table) - row
        if row < _LAST_UNLABELLED_ROWS or from_end > _LAST_UNLABELLED_ROWS:
            return None
        is_long = len(self._table) > _LONG
        if is_long and from_end > 1 and not self._lacks(row, self._sample(row)):
            return None
        chances = dict.fromkeys(("sum", "mean") if is_long else ("sum", "mean", "SD", "median"), 1.0)
        for pair in filter(None, (self._pair(values, row, slice(row)) for values in self._numbers)):
            chances = {kind: so_far * own for kind, so_far in chances.items() if (own := _chance(*pair, kind))}
            if not chances:
                return None
        kind = min(chances, key=chances.__getitem__)
        if chances[kind] > _CHANCE_WITH_LABEL:
            return None
        stands_out = row - 1 in self._found or self._lacks(row, self._sample(row))
        if not stands_out and chances[kind] < _CHANCE_WITHOUT_LABEL:
            raise self._doubt(row, f"holds the {kind} of each column above it")
        return f"the {kind} of each column" if stands_out else None
