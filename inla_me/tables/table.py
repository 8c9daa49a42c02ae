"""A table whose columns are interpreted when a model asks for them, so unused ones can hold anything."""

import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from inla_me.arrays import Bools, Floats, Ints
from inla_me.errors import InlaMeWarning, InputError, listing, suggest
from inla_me.tables import categories, cells, codes, dates
from inla_me.tables.column import Column, Factor, Parser, Settled

MissingValues = Sequence[str] | Mapping[str, Sequence[str]]

_MOST_DAYS_WITHOUT_DOUBT = 30 * 365  # between two dates whose years have two digits


@dataclass(frozen=True)
class Table:
    frame: pd.DataFrame
    # In a file, each row's number there, for messages. A frame's rows go by their index.
    file_rows: Ints | None = None
    decimal: str = "."
    missing_values: MissingValues = ()
    value_labels: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)
    # Whether the user named the decimal mark, so that the other mark can only separate thousands.
    has_thousands: bool = False
    # A table that was stored in format 1 is read as it was fitted: no merged spellings, few marks of a missing value.
    has_first_rules: bool = False
    # The columns, or all, in which nothing is guessed.
    as_is: bool | Collection[str] = False
    # Whether it comes from text or a workbook, which have no types of column and no missing value but a blank.
    is_untyped: bool = False
    last_year: int = field(default_factory=lambda: date.today().year)  # that two digits can stand for
    # The columns that the model names. Their headers may differ from these in letter case.
    named: Collection[str] = ()
    # By header: how texts were read in the whole table, so that its parts, new rows and later releases agree.
    settled: Mapping[str, Settled] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    # Of a large file, the positions of the columns that are still empty, and what reads some of them from it.
    unread: frozenset[int] = frozenset()
    reread: "Callable[[Collection[int]], Table] | None" = None
    _parsed: dict[int, Column] = field(default_factory=dict, init=False, repr=False, compare=False)
    # What was noticed in the columns that were asked for, and whether each sentence is a warning.
    _remarks: dict[str, bool] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, name: str) -> bool:
        return bool(self._found(name)) and (name in self.named or cells.clean(name) in self._positions)

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_parsed": {}}

    def all_settled(self) -> dict[str, Settled]:
        found = {self.headers[at]: self.column(name).settled for name, at in self.named_positions().items()}
        return {**self.settled, **{header: each for header, each in found.items() if each}}

    def annotated(self, *, notes: Sequence[str] = (), warnings: Sequence[str] = (), **fields: Any) -> "Table":
        """With more remarks, or other fields that change no cell, so that no column is parsed again."""
        table = replace(self, notes=(*self.notes, *notes), warnings=(*self.warnings, *warnings), **fields)
        table._parsed.update(self._parsed)
        table._remarks.update(self._remarks)
        return table

    def remarks(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The notes and the warnings on how the table, and the columns asked for so far, were read."""
        notes = (text for text, is_warning in self._remarks.items() if not is_warning)
        doubts = (text for text, is_warning in self._remarks.items() if is_warning)
        return (*self.notes, *sorted(notes)), (*self.warnings, *sorted(doubts))

    @cached_property
    def headers(self) -> list[str]:
        return [cells.clean(str(name)) for name in self.frame.columns]

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for position, name in enumerate(self.headers):
            positions.setdefault(name, []).append(position)
        return positions

    def _found(self, name: str) -> list[int]:
        if exact := self._positions.get(cells.clean(name)):
            return exact
        # A model that names both a and A means two columns.
        wanted, taken = cells.folded(name), self.named if name in self.named else ()
        return [at for at, other in enumerate(self.headers) if cells.folded(other) == wanted and other not in taken]

    def position(self, name: str) -> int:
        found = self._found(name)
        if not found:
            raise InputError(f"The data have no column {name!r}. {suggest(name, self._positions)}")
        if len(found) > 1:
            raise InputError(
                f"The header {name!r} is a duplicate: it heads columns {found[0] + 1} and {found[1] + 1}. "
                "Rename one of them."
            )
        return found[0]

    def named_positions(self) -> dict[str, int]:
        """Of the model's columns, those that the table has once."""
        return {name: found[0] for name in self.named if len(found := self._found(name)) == 1}

    def row_name(self, row: int) -> str:
        if self.file_rows is None:
            return f"the row with index {self.frame.index[row : row + 1].tolist()[0]!r}"
        return f"row {self.file_rows[row]} of the file"

    def take(self, rows: Ints | Bools, *, is_all_data: bool = False) -> "Table":
        """With `is_all_data`, the other rows have no say in what these rows' texts mean."""
        file_rows = None if self.file_rows is None else self.file_rows[rows]
        settled = self.settled if is_all_data else self.all_settled()
        return replace(self, frame=self.frame.iloc[rows], file_rows=file_rows, settled=settled)

    def with_column(self, name: str, values: object) -> "Table":
        frame = self.frame.copy(deep=False)
        if name not in self:
            frame[name] = values
            return replace(self, frame=frame)
        at = self.position(name)
        frame.isetitem(at, values)
        labels = {header: labels for header, labels in self.value_labels.items() if header != self.headers[at]}
        return replace(self, frame=frame, value_labels=labels, unread=self.unread - {at})

    def refuse(self, name: str, bad: Bools, problem: str) -> NoReturn:
        """Raise an error that shows the first of the bad rows."""
        row, others = int(np.argmax(bad)), int(bad.sum()) - 1
        value = self._series(self.position(name)).iloc[row : row + 1].tolist()[0]
        shown = "nothing" if pd.isna(value) is True or value == "" else f"{value!r:.60}"
        more = f" (and {others:,} more)" if others else ""
        raise InputError(f"Column {name!r} has {shown} in {self.row_name(row)}{more}. {problem}")

    def is_missing(self, name: str) -> Bools:
        column = self.column(name)
        return column.texts.codes < 0 if column.texts else np.isnan(column.values)

    def is_factor(self, name: str) -> bool:
        """Whether a column holds categories. A mix of numbers and words is an error, never a factor."""
        column = self._answers(name)
        if column.texts is None or not (column.words or column.is_declared_factor):
            return False
        levels = column.texts.levels
        if not (column.is_declared_factor or self.has_first_rules or categories.are_bands(levels)):
            is_mixed = len(column.words) < len(levels) or self.has_limits(name)
            if is_mixed or categories.are_dates(levels) or categories.are_amounts(levels):
                self._refuse_text(name, f" If it holds categories, write C({name}) in the formula.")
        is_labelled = self.headers[self.position(name)] in self.value_labels
        words = (level for level in levels if is_labelled or not cells.is_missing_mark(level))
        if (unanswered := list(filter(cells.SAYS_MISSING.search, words))) and not self._is_as_is(name):
            self._warn_of_categories(name, unanswered, f" To keep it without this warning, write C({name}).")
        return True

    def numbers(self, name: str, *, yes_no: bool = False) -> Floats:
        """A column as numbers, NaN where missing. With `yes_no`, those words count as 1 and 0."""
        column = self._answers(name)
        values = column.values
        if column.texts is not None:
            truth = np.array([cells.TRUTH.get(text.casefold(), np.nan) for text in column.texts.levels])
            if yes_no and not np.isnan(truth).all():
                by_word = np.append(truth, np.nan)[column.texts.codes]
                values = np.where(np.isnan(by_word), values, by_word)
            if (unread := np.isnan(values) & (column.texts.codes >= 0)).any():
                self._refuse_text(name, " Yes/no and TRUE/FALSE are read too." if yes_no else "", unread)
        return self._checked(name, values)

    def has_limits(self, name: str) -> bool:
        """Whether a column of numbers has cells such as <0.5 or ND, as opposed to categories such as <65 and 65+."""
        column = self.column(name)
        if column.is_declared_factor or column.texts is None or self.has_first_rules:
            return False
        sides, is_number = self._limits(column)[1][:-1], ~np.isnan(column.level_numbers)
        if not sides.any() or categories.are_bands(column.texts.levels):
            return False
        return bool(is_number.sum() > np.sum(~is_number & (sides == 0)) or abs(sides.sum()) == len(sides))

    def censored_numbers(self, name: str) -> tuple[Floats, Ints]:
        """Values and sides: <0.5 is 0.5 and -1, >110 is 110 and 1, <LOD is NaN and -1. Any other cell has side 0."""
        column = self._answers(name)
        if column.texts is None:
            return self.numbers(name), np.zeros(len(self), dtype=int)
        limits, sides = self._limits(column)
        sides = sides[column.texts.codes]
        if (unread := np.isnan(column.values) & (sides == 0) & (column.texts.codes >= 0)).any():
            self._refuse_text(name, "", unread)
        return np.where(sides != 0, limits[column.texts.codes], self._checked(name, column.values)), sides

    def _limits(self, column: Column) -> tuple[Floats, Ints]:
        """By level, with a last entry for missing cells."""
        levels = column.texts.levels if column.texts else ()
        limits, sides = np.full(len(levels) + 1, np.nan), np.zeros(len(levels) + 1, dtype=int)
        for at in np.flatnonzero(np.isnan(column.level_numbers)):
            limits[at], sides[at] = cells.past_limit(levels[at], self.decimal)
        return limits, sides

    def has_dates(self, name: str) -> bool:
        """Whether a column holds dates, which may be numbers such as 20200131."""
        column = self.column(name)
        if self.has_first_rules or column.words:
            return not self.has_first_rules and categories.are_dates(column.words)
        is_long = np.fmin.reduce(column.values) > 1e7
        return bool(is_long) and all(np.isfinite(dates.to_days(text)) for text in self.factor(name).levels)

    def days(self, *names: str) -> list[Floats]:
        """Columns of dates as days since 1970, NaN where missing. They share one order of day and month."""
        factors = [self.column(name).texts or self.factor(name) for name in names]
        day_first = dates.is_day_first(level for factor in factors for level in factor.levels)
        if day_first is None:
            raise InputError(
                f"In the dates of {listing(names)}, either the day or the month could come first. "
                "Write them like 2020-01-31."
            )
        columns = []
        for name, factor in zip(names, factors, strict=True):
            days = [dates.to_days(text, day_first, self.last_year) for text in factor.levels]
            columns.append(np.array([*days, np.nan])[factor.codes])
            if (bad := np.isnan(columns[-1]) & (factor.codes >= 0)).any():
                self.refuse(name, bad, "That is not a date, or not spelt like the others. Write it like 2020-01-31.")
        apart = columns[0] - columns[-1]
        is_doubtful = np.any(np.abs(apart) > _MOST_DAYS_WITHOUT_DOUBT) or (np.any(apart < 0) and np.any(apart > 0))
        if is_doubtful and any(dates.lacks_century(level) for factor in factors for level in factor.levels):
            self._remarks[
                f"The dates of {listing(names)} have two-digit years, whose century is a guess: they are taken as "
                f"{self.last_year - 99} to {self.last_year}. Write years with four digits to be sure."
            ] = True
        return columns

    def factor(self, name: str) -> Factor:
        """A column as categories: in the declared order, or else sorted."""
        column, at = self.column(name), self.position(name)
        if column.texts is None and isinstance((series := self._series(at)).dtype, pd.StringDtype):
            column = self._parsed[at] = self._parser(name, at).parse(series, keep_texts=True)
        if column.non_answers:
            self._warn_of_categories(name, list(column.non_answers.values()))
        if column.texts is None:
            positions, distinct = pd.factorize(column.values, sort=True)
            return Factor(positions, tuple(cells.format_number(float(number)) for number in distinct))
        if not (column.is_declared_factor or self._is_as_is(name)):
            known = self.settled.get(self.headers[at], {})
            self._warn_of_twins(name, [level for level in column.texts.levels if level not in known])
        return column.texts

    def _warn_of_twins(self, name: str, levels: Sequence[str]) -> None:
        if twins := [text for group in cells.twins(levels, lambda text: cells.meaning(text.lower())) for text in group]:
            self._remarks[
                f"In column {name!r} only letter case, spacing or zeros tell these apart: {listing(twins)}. If they "
                f"are one category, spell it in one way. If not, set `as_is: [{name}]`."
            ] = not all(map(cells.GENOTYPE.fullmatch, twins))

    def _warn_of_categories(self, name: str, labels: Sequence[str], advice: str = "") -> None:
        self._remarks[
            f"Column {name!r} is fitted with {listing(labels)} among its categories. If that means no value, list it "
            f"under `missing_values`.{advice}"
        ] = True

    def _answers(self, name: str) -> Column:
        """A column in which no code's label says that it is no value."""
        column = self.column(name)
        for code, label in column.non_answers.items():
            texts = column.texts
            bad = texts.codes == texts.levels.index(code) if texts and isinstance(code, str) else column.values == code
            keep = f" To fit it as a category, write C({name}) in the formula." if texts else ""
            self.refuse(name, bad, f"Its label is {label!r}: list the code or the label under `missing_values`.{keep}")
        return column

    def _checked(self, name: str, values: Floats) -> Floats:
        if np.isinf(values).any():
            self.refuse(name, np.isinf(values), "Infinite values cannot be fitted. Correct it, or leave it empty.")
        self._remarks.update(dict.fromkeys(self.column(name).number_warnings, True))
        if not self._is_as_is(name) and (suspects := codes.suspects(values)):
            is_suspect, shown = np.isin(values, suspects), ", ".join(f"{code:.10g}" for code in suspects)
            self._remarks[
                f"Column {name!r} has {shown} in {int(is_suspect.sum()):,} of its rows, far outside its other values "
                f"({np.nanmin(values[~is_suspect]):.4g} to {np.nanmax(values[~is_suspect]):.4g}), and is fitted so. "
                f"If that means no value, set `missing_values: {{{name}: [{shown}]}}`."
            ] = True
        return values

    def _refuse_text(self, name: str, hint: str, bad: Bools | None = None) -> NoReturn:
        column = self.column(name)
        assert column.texts is not None
        bad = np.isnan(column.values) & (column.texts.codes >= 0) if bad is None else bad
        text = column.texts.levels[column.texts.codes[np.argmax(bad)]]
        self.refuse(name, bad, _why_no_number(text, self.decimal) + hint)

    def column(self, name: str) -> Column:
        """As it was parsed, with nothing refused that the other methods refuse."""
        at = self.position(name)
        if at not in self._parsed:
            self._parsed[at] = self._parser(name, at).parse(self._series(at))
        column = self._parsed[at]
        if column.texts and cells.UNCOMPUTED in column.texts.levels:
            self.refuse(
                name,
                column.texts.codes == column.texts.levels.index(cells.UNCOMPUTED),
                "That is a formula that was saved without its result. Open the workbook in Excel or LibreOffice, "
                "and save it again.",
            )
        return column

    def _is_as_is(self, name: str) -> bool:
        return self.as_is is True or any(self._found(key) == self._found(name) for key in self.as_is or ())

    def _parser(self, name: str, at: int) -> Parser:
        declared, header = self.missing_values, self.headers[at]
        if isinstance(declared, Mapping):
            declared = [code for key, listed in declared.items() if self._found(key) == [at] for code in listed]
        labels, settled = self.value_labels.get(header, {}), self.settled.get(header, {})
        rules = (self._is_as_is(name), self.has_first_rules, self.is_untyped, self._remarks)
        return Parser(name, self.decimal, self.has_thousands, declared, labels, settled, *rules)

    def _series(self, at: int) -> pd.Series:
        return (self._with_read({at}) if at in self.unread else self).frame.iloc[:, at]

    def _with_read(self, positions: Collection[int]) -> "Table":
        assert self.reread is not None and self.file_rows is not None
        again, frame = self.reread(positions), self.frame.copy(deep=False)
        assert again.file_rows is not None
        rows = np.searchsorted(again.file_rows, self.file_rows)
        for at in positions:
            frame.isetitem(at, again.frame.iloc[:, at].array.take(rows))
        return replace(self, frame=frame, unread=self.unread.difference(positions))

    def whole(self) -> "Table":
        try:
            return self._with_read(self.unread) if self.unread else self
        except InputError as error:
            warnings.warn(f"The columns outside the model are left empty. {error}", InlaMeWarning, stacklevel=2)
            return replace(self, unread=frozenset())


def _why_no_number(text: str, decimal: str) -> str:
    if cells.past_limit(text, decimal)[1]:
        return (
            "That is a reading past a detection limit, so it is not exact. List the column under `covariates`, "
            "with its `lower_limit` or `upper_limit` if the cell gives no number."
        )
    if cells.is_number(text.lstrip(cells.LIMIT_SIGNS)):
        return (
            "It could hold a decimal mark or a thousands separator. Use one decimal mark, and say which with "
            "`decimal: ','` or `decimal: '.'`; thousands separators are then read too."
        )
    if text.startswith(tuple(cells.LIMIT_SIGNS.replace("=", ""))):
        return "Write a detection limit as a plain number after its sign, such as <0.5."
    if text.startswith("#") and text.endswith(("!", "?")):
        return "That is an error of a spreadsheet's formula. Correct it, or list it under `missing_values`."
    if categories.are_dates([text]):
        return "That is a date. Give a number, such as the days between two dates: I(exit - entry)."
    if any(map(str.isdigit, text)):
        return "That is not a number. Remove any unit or symbol from it, or list it under `missing_values`."
    return "That is not a number. Correct it, or list it under `missing_values`."
