"""From a column's cells to its numbers or categories."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api import types

from inla_me.arrays import Floats, Ints
from inla_me.errors import InputError, listing
from inla_me.tables import categories, cells, codes

# The smallest number of IBM's format, which is what pandas makes of a zero in a SAS transport file.
_SAS_ZERO = (5.39e-79, 5.41e-79)
_LARGEST_EXACT_INTEGER = 2**53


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
    spellings: Mapping[str, str] = field(default_factory=dict)
    # The codes in use whose labels, such as "Refused", say that they are no value.
    non_answers: Mapping[Any, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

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
    spellings: Mapping[str, str]
    has_first_rules: bool
    keeps_marks: bool

    def parse(self, series: pd.Series, *, keep_texts: bool = False) -> Column:
        """Without `keep_texts`, text that is all plain numbers may come back as those alone, which is quicker."""
        series = _without_arrow_dictionary(series)
        if series.dtype.kind in "Mc":
            return self._from_texts(series.astype(object))
        if series.dtype.kind == "m":
            days = (series / pd.Timedelta(days=1)).to_numpy(dtype=float, na_value=np.nan)
            return Column(days, notes=(f"The durations in column {self.name!r} are taken in days.",))
        is_numeric = types.is_numeric_dtype(series) or types.is_bool_dtype(series)
        values = _exact_floats(series) if is_numeric else None if keep_texts else self._plain_numbers(series)
        column = self._from_texts(series) if values is None else self._from_numbers(values)
        self._refuse_joined_codes(column)
        return column

    @cached_property
    def _declared(self) -> list[str]:
        if self.has_first_rules:
            return [cells.clean(code) for code in self.missing_values]
        declared = codes.listed(self.missing_values)
        meanings = set(map(cells.meaning, declared))
        named = [code for code, label in self.labels.items() if cells.meaning(cells.clean(label)) in meanings]
        return [*declared, *map(str, named)]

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
        return as_floats(_arrow(series).chunks, self.decimal)

    def _from_numbers(self, values: Floats) -> Column:
        if self._declared:
            values = np.where(np.isin(values, codes.as_numbers(self._declared)), np.nan, values)
        column = self._with_true_zeros(Column(values))
        return self._labelled(column) if self.labels else column

    def _with_true_zeros(self, column: Column) -> Column:
        is_zero = (column.values > _SAS_ZERO[0]) & (column.values < _SAS_ZERO[1])
        if self.has_first_rules or not is_zero.any():
            return column
        note = f"In column {self.name!r}, 5.4e-79 is read as 0: it is how pandas reads the zero of a SAS file."
        values = np.where(is_zero, 0.0, column.values)
        return Column(values, notes=(*column.notes, note)) if not column.words else replace(column, values=values)

    def _labelled(self, column: Column) -> Column:
        """Codes that all have value labels are categories, though 0 and 1 remain a plain indicator."""
        positions, distinct = pd.factorize(column.values, sort=True)
        labels = {code: cells.clean(self.labels[code]) for code in distinct.tolist() if code in self.labels}
        is_partial = len(labels) < len(distinct)
        if not is_partial and labels.keys() <= {0, 1}:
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
            return replace(column, warnings=(warning,))
        texts = Factor(positions, tuple(labels.values()))
        return replace(column, texts=texts, level_numbers=distinct, is_declared_factor=True)

    def _non_answers(self, labels: Mapping[Any, str]) -> dict[Any, str]:
        says_missing = {code: label for code, label in labels.items() if cells.SAYS_MISSING.search(label)}
        return {} if self.has_first_rules else says_missing

    def _from_texts(self, series: pd.Series) -> Column:
        is_declared = isinstance(series.dtype, pd.CategoricalDtype)
        try:
            positions, distinct = _distinct(series)
        except TypeError:
            raise InputError(f"Column {self.name!r} holds lists or other objects. Give each cell one value.") from None
        texts = [self._cell_text(cell) for cell in distinct]
        numbers, notes = self._spelt_numbers(texts)
        spellings: dict[str, str] = {}
        if not self.has_first_rules and (words := [text for text, number in numbers.items() if np.isnan(number)]):
            marks = set() if self.keeps_marks else categories.missing_marks(words)
            numbers = {text: number for text, number in numbers.items() if text not in marks}
            notes += [f"In column {self.name!r}, these are read as missing: {listing(sorted(marks))}."] * bool(marks)
            spellings = self._spellings(texts, positions, set(words) - marks)
        renamed = {text: spellings.get(cells.folded(text), text) if spellings else text for text in numbers}
        if merged := [f"{text!r} as {level!r}" for text, level in sorted(renamed.items()) if text != level]:
            notes.append(f"Column {self.name!r} has several spellings of a category. Read: {listing(merged, str)}.")
        kept = {renamed[text]: number for text, number in numbers.items()}
        levels = list(kept) if is_declared else _in_order(kept, ignore_case=bool(spellings))
        position = {level: at for at, level in enumerate(levels)}
        factor = np.array([*(position[renamed[text]] if text in renamed else -1 for text in texts), -1])[positions]
        is_truth = bool(levels) and all(level.casefold() in ("true", "false") for level in levels)
        level_numbers = np.array([cells.TRUTH[level.casefold()] if is_truth else kept[level] for level in levels])
        # Of a long column of words, this would be the larger part.
        has_numbers = not np.isnan(level_numbers).all()
        values = np.append(level_numbers, np.nan)[factor] if has_numbers else np.broadcast_to(np.nan, len(factor))
        if is_truth and not is_declared:
            return Column(values, notes=tuple(notes))
        non_answers = self._non_answers({code: label for code, label in self.labels.items() if code in position})
        return self._with_true_zeros(
            Column(values, Factor(factor, tuple(levels)), level_numbers, is_declared, spellings, non_answers, (*notes,))
        )

    def _spelt_numbers(self, texts: list[str]) -> tuple[dict[str, float], list[str]]:
        """The number, or NaN, for each text that is not missing; and any note."""
        plain = [cells.ungrouped(text, self.decimal) for text in texts] if self.has_thousands else texts
        numbers = cells.to_numbers(plain, self.decimal)
        is_code = np.isin(numbers, codes.as_numbers(self._declared))
        key = str if self.has_first_rules or not self._declared else cells.meaning
        declared = {key(code) for code in self._declared if not cells.is_number(code)} | set(self._declared)
        kept = {
            text: number
            for text, number, skip in zip(texts, numbers.tolist(), is_code.tolist(), strict=True)
            if not skip and text not in cells.MISSING and text not in declared and key(text) not in declared
        }
        changed = next(((text, new) for text, new in zip(texts, plain, strict=True) if text != new), None)
        note = "Column {!r} has thousands separators: {!r} is read as {}."
        return kept, [note.format(self.name, *changed)] if changed else []

    def _spellings(self, texts: list[str], positions: Ints, words: set[str]) -> dict[str, str]:
        if not categories.twins(words):
            return dict(self.spellings)
        counts: Counter[str] = Counter()
        for text, count in zip(texts, np.bincount(positions + 1, minlength=len(texts) + 1)[1:].tolist(), strict=True):
            if text in words:
                counts[text] += count
        return {**categories.spellings(counts), **self.spellings}

    def _cell_text(self, cell: object) -> str:
        if isinstance(cell, float | np.floating):
            return cells.format_number(float(cell)).replace(".", "," if self.decimal == "," else ".")
        return cells.clean(str(cell))


def as_floats(chunks: Sequence[pa.Array], decimal: str = ".", kind: pa.DataType | None = None) -> Floats | None:
    """Chunks of numbers, or of texts that spell numbers of that `kind`; None if one is anything else."""
    values, start = np.empty(sum(map(len, chunks))), 0
    for chunk in chunks:
        if pa.types.is_large_string(chunk.type) or pa.types.is_string(chunk.type):
            chunk = pc.ascii_trim_whitespace(chunk)
            chunk = pc.if_else(pc.is_in(chunk, pa.array(list(cells.MISSING), chunk.type)), None, chunk)
            if decimal == ",":
                chunk = pc.replace_substring(pc.replace_substring(chunk, ".", "?"), ",", ".")
        try:
            # This also fails for an integer that no floating-point number holds.
            chunk = pc.cast(pc.cast(chunk, kind or pa.float64()), pa.float64())
        except pa.ArrowInvalid:
            return None
        if pc.any(pc.is_nan(chunk)).as_py():  # an unusual spelling, which earns a note
            return None
        values[start : start + len(chunk)] = chunk.to_numpy(zero_copy_only=False)
        start += len(chunk)
    return values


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
    return None if series.dtype.kind in "iu" and np.any(np.abs(values) > _LARGEST_EXACT_INTEGER) else values


def are_identifiers(texts: Iterable[str], numbers: Floats) -> bool:
    """Whether these texts would lose something as numbers, as 007 does."""
    is_padded = any(text[:1] == "0" and text[1:2].isdigit() for text in texts)
    return is_padded or bool(np.any(np.abs(numbers) > _LARGEST_EXACT_INTEGER))
