"""From a column's cells to its numbers or categories."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import time, timedelta
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api import types

from inla_me.arrays import Floats, Ints
from inla_me.errors import InputError, listing
from inla_me.tables import cells, codes
from inla_me.tables.guesses import Guess, guess, remarks_on

# The smallest number of IBM's format, which is what pandas makes of a zero in a SAS transport file.
_SAS_ZERO = (5.39e-79, 5.41e-79)
_LARGEST_EXACT_INTEGER = 2**53
# For each text that could mean something else, the category that it is read as; None for a missing value.
Settled = Mapping[str, str | None]


@dataclass(frozen=True)
class Factor:
    codes: Ints  # -1 where missing
    levels: tuple[str, ...]


@dataclass(frozen=True)
class Column:
    """Plain `values`, NaN where there is no number. With `texts` too, `level_numbers` are the numbers they spell."""

    values: Floats
    texts: Factor | None = None
    level_numbers: Floats = field(default_factory=lambda: np.empty(0))
    is_declared_factor: bool = False
    settled: Settled = field(default_factory=dict)
    # The codes in use whose labels, such as "Refused", say that they are no value.
    non_answers: Mapping[Any, str] = field(default_factory=dict)
    number_warnings: tuple[str, ...] = ()  # for a model that takes it as numbers

    @property
    def words(self) -> list[str]:
        return [self.texts.levels[at] for at in np.flatnonzero(np.isnan(self.level_numbers))] if self.texts else []


@dataclass(frozen=True)
class Parser:
    """The fields are as in `Table`, for one column."""

    name: str
    decimal: str
    has_thousands: bool
    missing_values: Sequence[str]
    labels: Mapping[Any, str]
    settled: Settled
    is_as_is: bool
    has_first_rules: bool
    is_untyped: bool
    remarks: dict[str, bool]  # it adds what it notices, and whether that is a warning

    def parse(self, series: pd.Series, *, keep_texts: bool = False) -> Column:
        """Without `keep_texts`, text that is all plain numbers may come back as those alone, which is quicker."""
        series = _without_arrow_dictionary(series)
        if series.dtype.kind in "Mc":
            return self._from_texts(series.astype(object))
        if series.dtype.kind == "m":
            self.remarks[f"The durations in column {self.name!r} are taken in days."] = False
            return Column((series / pd.Timedelta(days=1)).to_numpy(dtype=float, na_value=np.nan))
        values = None
        if types.is_numeric_dtype(series) or types.is_bool_dtype(series):
            values = _exact_floats(series)
        elif not keep_texts:
            values = self._plain_numbers(series)
        column = self._from_texts(series) if values is None else self._from_numbers(values)
        self._refuse_joined_codes(column)
        return column

    @cached_property
    def _declared(self) -> list[str]:
        if self.has_first_rules:
            return [cells.clean(code) for code in self.missing_values]
        declared = codes.listed(self.missing_values)
        named = self._listed(declared, [cells.clean(label) for label in self.labels.values()], is_exact=True)
        return [*declared, *(str(code) for code, label in self.labels.items() if cells.clean(label) in named)]

    def _listed(self, declared: Sequence[str], texts: Collection[str], *, is_exact: bool) -> set[str]:
        """The texts that these codes name. With `is_exact`, one that is among them names no other spelling."""
        loose = [code for code in declared if not cells.is_number(code) and not (is_exact and code in texts)]
        meanings = set() if self.has_first_rules or self.is_as_is else set(map(cells.meaning, loose))
        return {*declared, *(text for text in texts if meanings and cells.meaning(text) in meanings)}

    def _refuse_joined_codes(self, column: Column) -> None:
        texts = [*column.words, *self.labels.values()] if self._declared else []
        for code in self._declared if self.decimal == "." and not self.has_first_rules else ():
            if code not in texts and codes.run_together(code, column.values, texts):
                raise InputError(
                    f"`missing_values` has the one code {code!r}, but column {self.name!r} holds a part of it. "
                    f"Write several codes as a list: [{', '.join(part.strip() for part in code.split(','))}]."
                )

    def _plain_numbers(self, series: pd.Series) -> Floats | None:
        if not isinstance(series.dtype, pd.StringDtype) or self.decimal == "?" or self.labels:
            return None
        missing = [mark for mark in cells.MISSING if not mark or not (self.is_as_is or self.settled.get(mark))]
        return as_floats(_arrow(series).chunks, self.decimal, pa.float64(), missing)

    def _from_numbers(self, values: Floats) -> Column:
        if self._declared:
            values = np.where(np.isin(values, codes.as_numbers(self._declared)), np.nan, values)
        column = self._with_true_zeros(Column(values))
        return self._labelled(column) if self.labels else column

    def _with_true_zeros(self, column: Column) -> Column:
        is_zero = (column.values > _SAS_ZERO[0]) & (column.values < _SAS_ZERO[1])
        if self.has_first_rules or self.is_as_is or not is_zero.any():
            return column
        self.remarks[f"In column {self.name!r}, 5.4e-79 is read as 0: pandas reads a SAS file's zero so."] = False
        texts = column.texts if column.words else None
        return replace(column, values=np.where(is_zero, 0.0, column.values), texts=texts)

    def _labelled(self, column: Column) -> Column:
        """Codes that all have value labels are categories, though 0 and 1 remain a plain indicator."""
        positions, distinct = pd.factorize(column.values, sort=True)
        labels = {code: cells.clean(self.labels[code]) for code in distinct.tolist() if code in self.labels}
        is_partial = len(labels) < len(distinct)
        if not is_partial and labels.keys() <= {0, 1} and not self.settled:
            return column
        column = replace(column, non_answers=self._non_answers(labels))
        if is_partial:
            if len(labels) < max(3, 0.7 * len(distinct)):
                return column
            bare = listing(cells.format_number(code) for code in distinct.tolist() if code not in labels)
            warning = (
                f"Column {self.name!r} is taken as numbers, since some of its codes have no label: {bare}. If it "
                f"holds categories, label those codes, list them under `missing_values`, or write C({self.name})."
            )
            return replace(column, number_warnings=(warning,))
        shared = Counter(labels.values())
        levels = (f"{label} ({code:.15g})" if shared[label] > 1 else label for code, label in labels.items())
        texts = Factor(positions, tuple(labels.values() if self.has_first_rules else levels))
        non_answers = {code: label for code, label in column.non_answers.items() if label != "NA"}  # maybe a region
        settled = {**self.settled, **{level: level for level in texts.levels}}
        return Column(column.values, texts, distinct, True, settled, non_answers)

    def _non_answers(self, labels: Mapping[Any, str]) -> dict[Any, str]:
        says_missing = {code: label for code, label in labels.items() if cells.SAYS_MISSING.search(label)}
        return {} if self.has_first_rules or self.is_as_is else says_missing

    def _from_texts(self, series: pd.Series) -> Column:
        is_declared = isinstance(series.dtype, pd.CategoricalDtype)
        try:
            positions, distinct = _distinct(series)
        except TypeError:
            raise InputError(f"Column {self.name!r} holds lists or other objects. Give each cell one value.") from None
        texts = self._texts(series.cat.categories if is_declared else distinct, distinct, is_declared)
        numbers = self._spelt_numbers(texts, series.cat.categories if is_declared else None)
        timed = {text: cell for text, cell in zip(texts, distinct, strict=True) if isinstance(cell, time | timedelta)}
        numbers |= {text: _days(cell) for text, cell in timed.items() if text in numbers and not is_declared}
        guesses = self._guesses(texts, positions, numbers, is_declared)
        settled = {**{text: each.level for text, each in guesses.items()}, **self.settled}
        renamed = {text: level for text in numbers if (level := settled.get(text, text)) is not None}
        self.remarks.update(remarks_on(self.name, {t: settled[t] for t in settled if t in numbers}, guesses))
        kept = {level: numbers[text] for text, level in renamed.items()}
        has_merged = any(level not in (None, text) for text, level in settled.items())
        levels = list(kept) if is_declared else _in_order(kept, ignore_case=has_merged)
        position = {level: at for at, level in enumerate(levels)}
        factor = np.array([*(position[renamed[text]] if text in renamed else -1 for text in texts), -1])[positions]
        is_truth = bool(levels) and all(level.casefold() in ("true", "false") for level in levels)
        level_numbers = np.array([cells.TRUTH[level.casefold()] if is_truth else kept[level] for level in levels])
        # Of a long column of words, this would be the larger part.
        has_numbers = not np.isnan(level_numbers).all()
        values = np.append(level_numbers, np.nan)[factor] if has_numbers else np.broadcast_to(np.nan, len(factor))
        if is_truth and not is_declared:
            return Column(values, settled=settled)
        non_answers = self._non_answers({code: label for code, label in self.labels.items() if code in position})
        unit = f"The times in column {self.name!r} are taken in days. If they are categories, write C({self.name})."
        found = (Factor(factor, tuple(levels)), level_numbers, is_declared, settled, non_answers, (unit,) * bool(timed))
        return self._with_true_zeros(Column(values, *found))

    def _texts(self, possible: Iterable[object], distinct: list[Any], is_declared: bool) -> list[str]:
        """Without padding, unless that is all that tells two levels apart."""
        if self.has_first_rules or not (is_declared or self.is_as_is):
            return list(map(self._cell_text, distinct))
        shared = Counter(map(self._cell_text, possible))
        return [text if shared[text := self._cell_text(cell)] == 1 else str(cell) for cell in distinct]

    def _spelt_numbers(self, texts: list[str], levels: Iterable[object] | None) -> dict[str, float]:
        """The number, or NaN, for each text that is not declared missing. Among declared `levels` a blank is one."""
        plain = [cells.ungrouped(text, self.decimal) for text in texts] if self.has_thousands else texts
        for text, new in islice(((text, new) for text, new in zip(texts, plain, strict=True) if text != new), 1):
            self.remarks[f"Column {self.name!r} has thousands separators: {text!r} is read as {new}."] = False
        numbers = cells.to_numbers(plain, self.decimal)
        if levels is None:
            missing = {"", *self._listed(self._declared, texts, is_exact=False)}
        else:
            missing = self._listed(self._declared, list(map(self._cell_text, levels)), is_exact=True)
        found = zip(texts, numbers.tolist(), np.isin(numbers, codes.as_numbers(self._declared)).tolist(), strict=True)
        return {text: number for text, number, is_code in found if not is_code and text not in missing}

    def _guesses(self, texts: list[str], at: Ints, numbers: dict[str, float], is_declared: bool) -> dict[str, Guess]:
        if self.has_first_rules:
            return dict.fromkeys(cells.MISSING, Guess(None, True))
        words: Counter[str] = Counter()
        gaps, *counts = np.bincount(at + 1, minlength=len(texts) + 1).tolist()
        for text, count in zip(texts, counts, strict=True):
            if math.isnan(numbers.get(text, 0.0)):
                words[text] += count
        has_numbers, has_blanks = len(words) < len(numbers), bool(gaps) or "" in texts
        found = guess(words, has_numbers=has_numbers, has_blanks=has_blanks, is_untyped=self.is_untyped)
        # What the user declared is data. That is recorded too, so that other rows are read in the same way.
        kept = [t for t in found if is_declared or self.is_as_is or t in self.labels or self.settled.get(t) == t]
        return found | {text: Guess(text, bool(text) or self.is_as_is) for text in kept}

    def _cell_text(self, cell: object) -> str:
        if isinstance(cell, float | np.floating):
            return cells.format_number(float(cell)).replace(".", "," if self.decimal == "," else ".")
        return cells.clean(str(cell))


def as_floats(chunks: Sequence[pa.Array], decimal: str, kind: pa.DataType, missing: Iterable[str]) -> Floats | None:
    """Chunks of numbers, or of texts that spell numbers of that `kind`; None if one is anything else."""
    values, start = np.empty(sum(map(len, chunks))), 0
    for chunk in chunks:
        if pa.types.is_large_string(chunk.type) or pa.types.is_string(chunk.type):
            chunk = pc.ascii_trim_whitespace(chunk)
            chunk = pc.if_else(pc.is_in(chunk, pa.array(list(missing), chunk.type)), None, chunk)
            if decimal == ",":
                chunk = pc.replace_substring(pc.replace_substring(chunk, ".", "?"), ",", ".")
        try:
            # This also fails for an integer that no floating-point number holds.
            chunk = pc.cast(pc.cast(chunk, kind), pa.float64())
        except pa.ArrowInvalid:
            return None
        if pc.any(pc.is_nan(chunk)).as_py():  # an unusual spelling, which earns a note
            return None
        values[start : start + len(chunk)] = chunk.to_numpy(zero_copy_only=False)
        start += len(chunk)
    return values


def _days(span: time | timedelta) -> float:
    """A spreadsheet holds a duration of under a day as a time of day."""
    return pd.Timedelta(f"{span:%H:%M:%S.%f}" if isinstance(span, time) else span) / pd.Timedelta(days=1)


def _arrow(series: pd.Series) -> pa.ChunkedArray:
    texts = series.array.__arrow_array__()
    return texts if isinstance(texts, pa.ChunkedArray) else pa.chunked_array([texts.cast(pa.large_string())])


def _distinct(series: pd.Series) -> tuple[Ints, list[Any]]:
    """Each cell's position among the distinct ones, -1 where it is empty."""
    if isinstance(series.dtype, pd.StringDtype):
        texts = _arrow(series)
        distinct = texts.unique().drop_null()
        return pc.index_in(texts, distinct).fill_null(-1).to_numpy(), distinct.to_pylist()
    is_declared = isinstance(series.dtype, pd.CategoricalDtype)
    positions, distinct = pd.factorize(series if is_declared else series.astype(object), sort=is_declared)
    return positions, distinct.tolist()


def _in_order(numbers: Mapping[str, float], *, ignore_case: bool) -> list[str]:
    if not np.isnan(list(numbers.values())).any():
        return sorted(numbers, key=numbers.__getitem__)
    return sorted(numbers, key=str.casefold if ignore_case else None)


def _without_arrow_dictionary(series: pd.Series) -> pd.Series:
    if not (isinstance(series.dtype, pd.ArrowDtype) and str(series.dtype).startswith("dictionary")):
        return series
    # An unordered dictionary lists its values as they first appeared, which means nothing.
    series = pd.Series(series.array.__arrow_array__().to_pandas())
    return series if series.cat.ordered else series.cat.reorder_categories(series.cat.categories.sort_values())


def _exact_floats(series: pd.Series) -> Floats | None:
    """None where distinct identifiers would fall on one floating-point number."""
    if series.dtype == np.float64:
        # A copy would double the memory of a long table. The frame is our own, and nothing writes to a column.
        return np.asarray(series.array)
    values = series.to_numpy(dtype=float, na_value=np.nan, copy=True)
    return None if series.dtype.kind in "iu" and np.any(np.abs(values) >= _LARGEST_EXACT_INTEGER) else values


def are_identifiers(texts: Iterable[str], numbers: Floats) -> bool:
    """Whether these texts would lose something as numbers, as 007 does."""
    is_padded = any(text[:1] == "0" and text[1:2].isdigit() for text in texts)
    return is_padded or bool(np.any(np.abs(numbers) >= _LARGEST_EXACT_INTEGER))
