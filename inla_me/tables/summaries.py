"""Rows of totals, means and the like. One is passed over only where two things show it: label, arithmetic or gaps."""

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
_ANY_PLAIN_WORD = "|".join(_PLAIN_WORDS.values())
_BARE = re.compile(rf"(?:grand )?(?:{_ANY_PLAIN_WORD})\W*(?:[(=±].*)?$", re.I)
_PLAIN = {kind: re.compile(rf"(?:\S+ ){{0,2}}\W*(?:{words})\b.{{0,40}}", re.I) for kind, words in _PLAIN_WORDS.items()}
_SHORT = {kind: re.compile(rf"(?:{words})\W*(?:[(=].*)?", re.I) for kind, words in _SHORT_WORDS.items()}
_LAST_ROWS, _VERY_LAST_ROWS, _SAMPLE_ROWS = 20, 5, 200
_LABEL_COLUMNS, _MOST_LABELS = 3, 500
# The chance that a row of data agrees with a statistic as closely, below which it is taken for that statistic.
_UNLIKELY, _VERY_UNLIKELY = 2e-3, 1e-5
_MISS = 10  # a row of totals may have a mean or a percentage in some column
_REMEDY = "Remove that row; or if it is data, set `as_is: true`."


def without_summaries(table: Table, edges: Mapping[int, Sequence[str]]) -> Table:
    """`edges` has the first and last rows in full, by their numbers in the file, with any cells under no header."""
    search = _Search(table, edges)
    if found := search.run():
        rows = listing((f"{table.row_name(row)} ({why})" for row, why in sorted(found.items())), str)
        note = f"These rows summarise others, and are passed over: {rows}."
        table = table.take(search.is_data, is_all_data=True).annotated(notes=[note])
    return table.annotated(warnings=search.warnings)


def with_summaries_doubted(table: Table) -> Table:
    """A frame's rows are the user's own choice, so they all stay."""
    try:
        found = _Search(table, {}).run().items()
        doubts = [f"It seems that {table.row_name(row)} summarises others ({why}). {_REMEDY}" for row, why in found]
    except InputError as error:
        doubts = [str(error)]
    return table.annotated(warnings=[f"{doubt} It is fitted as data." for doubt in doubts[:1]])


def _kind(text: str, forms: Mapping[str, re.Pattern[str]]) -> str | None:
    """The statistic that a cell names."""
    is_short_text = 0 < len(text) < 80 and (not text[-1].isdigit() or "=" in text)
    return next((kind for kind, form in forms.items() if is_short_text and form.fullmatch(text)), None)


def _chance(value: float, others: Floats, kind: str) -> float:
    """Infinite if the value is not that statistic of the others, to the digits that it shows."""
    decimals = len(np.format_float_positional(value, trim="-").partition(".")[2])
    step = max(10.0**-decimals, 1e-6 * abs(value))
    if not any(abs(value - statistic) <= 0.501 * step for statistic in _STATISTICS[kind](others)):
        return np.inf
    if value - others[-1] == others[-1] - others[-2] == 1:  # an index is always the count of the rows above it
        return 1.0
    if not others.min() <= value <= others.max():
        return 0.01 * min(1.0, step / abs(value - float(others.mean())))
    # A value that rows of data have too is no more surprising than they are.
    return min(1.0, max(step / max(float(others.std()), step), float(np.mean(others == value))))


class _Search:
    def __init__(self, table: Table, edges: Mapping[int, Sequence[str]]) -> None:
        self._table, self._edges, self._found = table, edges, dict[int, str]()
        self.is_data, self.warnings = np.ones(len(table), dtype=bool), list[str]()
        self._numbers: list[Floats] = []
        for name in table.named_positions():
            with suppress(InputError):  # raised again if the model does use the column
                self._numbers.append(table.column(name).values)

    @np.errstate(all="ignore")
    def run(self) -> dict[int, str]:
        """The summary rows, each with what marks it."""
        if self._table.as_is is True:
            return {}
        count, labelled = len(self._table), self._inner_labels() if self._edges else {}
        for label, rows in labelled.items():
            if len(rows) > 1 and self._are_subtotals(_kind(label, _PLAIN) or "other", rows):
                self._found |= dict.fromkeys(rows, repr(label))
                self.is_data[rows] = False
        single = [rows[0] for rows in labelled.values() if len(rows) == 1]
        suspects = self._texts(sorted({*single, *range(max(0, count - _LAST_ROWS), count)} - self._found.keys()))
        for row, texts in suspects.items():
            if why := self._labelled(row, suspects) or self._unlabelled(row, texts):
                self._found[row], self.is_data[row] = why, False
        last = max(self._found, default=0)
        if 0 < count - 1 - last <= _VERY_LAST_ROWS < last:
            raise InputError(self._doubt(last + 1, f"stands under a row of summaries ({self._found[last]})"))
        return self._found

    def _doubt(self, row: int, why: str) -> str:
        name = self._table.row_name(row)
        return f"{name[0].upper()}{name[1:]} {why}, so it may not be data. {_REMEDY}"

    def _texts(self, rows: list[int]) -> dict[int, Sequence[str]]:
        part, numbers = self._table.frame.iloc[rows], self._table.file_rows
        grid = part.to_numpy(dtype=object, copy=True)
        grid[pd.isna(grid)] = None
        if numbers is None:
            names = (name if isinstance(name, str) else None for name in part.index)
            return {row: texts_of([name, *own]) for row, name, own in zip(rows, names, grid, strict=True)}
        return {row: self._edges.get(int(numbers[row])) or texts_of(own) for row, own in zip(rows, grid, strict=True)}

    @cached_property
    def _first_rows(self) -> dict[int, Sequence[str]]:
        return self._texts(list(range(min(_SAMPLE_ROWS, len(self._table)))))

    def _sample(self, row: int) -> Sample:
        """The first rows of data: those before this one, unless it stands at the top."""
        rows = (at for at in self._first_rows if at < row or at > row <= _VERY_LAST_ROWS)
        return Sample([self._first_rows[at] for at in rows if self.is_data[at]])

    def _inner_labels(self) -> dict[str, list[int]]:
        """The rows of each plain label in the first columns."""
        labelled: dict[str, list[int]] = {}
        for _, column in self._table.frame.iloc[:, :_LABEL_COLUMNS].items():
            if column.dtype == object or isinstance(column.dtype, pd.StringDtype):
                has_word = column.astype("string[pyarrow]").str.contains(_ANY_PLAIN_WORD, case=False, na=False)
                for row in np.flatnonzero(has_word).tolist() if has_word.sum() <= _MOST_LABELS else ():
                    if _kind(text := cells.clean(str(column.iloc[row])), _PLAIN):
                        labelled.setdefault(text, []).append(row)
        return labelled

    def _are_subtotals(self, kind: str, rows: list[int]) -> bool:
        """A label that recurs is data, unless each of its rows summarises those since the last."""
        spans = (slice(start + 1, row) for start, row in zip([-1, *rows], rows, strict=False))
        return bool(np.prod([self._joint_chance(span.stop, span, kind, _MISS) for span in spans]) < _VERY_UNLIKELY)

    def _joint_chance(self, row: int, among: slice, kind: str, miss: float = np.inf) -> float:
        """That the row's numbers are that statistic of those rows. Each one that is not multiplies it by `miss`."""
        chances: list[float] = []
        for values in self._numbers:
            if np.isfinite(values[row]) and np.inf not in chances:
                others = values[among][self.is_data[among] & np.isfinite(values[among])]
                chances += [min(miss, _chance(float(values[row]), others, kind))] if len(others) > 1 else []
        return float(np.prod(chances)) if min(chances, default=miss) < miss else np.inf

    def _labelled(self, row: int, suspects: Mapping[int, Sequence[str]]) -> str | None:
        texts, from_end = suspects[row], len(self._table) - row
        for at, text in enumerate(texts):
            kind = (plain := _kind(text, _PLAIN)) or _kind(text, _SHORT)
            if not kind or text in (habit := self._sample(row).habit(at)).counts or not habit.rows:
                continue
            is_leading, lacks = not any(texts[:at]), self._lacks(row, texts)
            names_row = is_leading and (habit.is_numeric or not habit.repeats)
            if row - 1 in self._found and from_end <= _LAST_ROWS and (plain or is_leading):
                return repr(text)
            if plain and names_row and (habit.is_numeric or (lacks and habit.is_always_filled and _BARE.match(text))):
                return repr(text)
            # In a sorted table, a category may occur only at the end.
            recurs = sum(other[at : at + 1] == [text] for other in suspects.values()) > 1
            miss = _MISS if plain else np.inf
            chance = np.inf if recurs else min(self._joint_chance(row, span, kind, miss) for span in self._spans(row))
            if chance < (_UNLIKELY if is_leading and (plain or lacks) else _VERY_UNLIKELY):
                return repr(text)
            if from_end <= _VERY_LAST_ROWS or (plain and is_leading and lacks):
                if plain and names_row and (" " not in text or "=" in text or habit.is_out_of_place(text)):
                    raise InputError(self._doubt(row, f"is marked {text!r}"))
                if chance < _UNLIKELY or (lacks and (plain or is_leading)) or (plain and is_leading and not recurs):
                    self.warnings.append(f"{self._doubt(row, f'is marked {text!r}')} It is fitted as data.")
        return None

    def _spans(self, row: int) -> list[slice]:
        """What a row might summarise: all above it, or those since the last summary; at the top, all below."""
        since = max((other for other in self._found if other < row - 1), default=-1) + 1
        return [slice(row), slice(since, row)] if self.is_data[:row].any() else [slice(row + 1, None)]

    def _lacks(self, row: int, texts: Sequence[str]) -> bool:
        """Whether the row is empty where all rows of data have a value, or has 26 (4) among numbers."""
        gaps = (self._sample(row).habit(at).is_always_filled for at, t in enumerate(texts) if cells.is_missing_mark(t))
        return any(gaps) or any(self._sample(row).habit(at).is_numeric for at, t in enumerate(texts) if "(" in t)

    def _unlabelled(self, row: int, texts: Sequence[str]) -> str | None:
        from_end, follows = len(self._table) - row, row - 1 in self._found
        if not from_end <= _VERY_LAST_ROWS <= row:
            return None
        stands_out = follows or self._lacks(row, texts)
        kinds = _PLAIN_WORDS if stands_out or from_end == 1 else ()
        chance, kind = min(((self._joint_chance(row, slice(row), kind), kind) for kind in kinds), default=(np.inf, ""))
        if stands_out and chance < (_UNLIKELY if follows else _VERY_UNLIKELY):
            return f"the {kind} of each column"
        if chance < (_UNLIKELY if stands_out else _VERY_UNLIKELY):
            raise InputError(self._doubt(row, f"holds the {kind} of each column above it"))
        return None
