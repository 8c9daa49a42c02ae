"""Finding the table in a grid of cells: a text file, or a sheet of a workbook."""

import re
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from inla_me.arrays import Ints
from inla_me.errors import InputError, listing
from inla_me.tables import cells, margins
from inla_me.tables.margins import Sample, texts_of
from inla_me.tables.request import Request, check_rows
from inla_me.tables.summaries import without_summaries
from inla_me.tables.table import Table

Row = tuple[int, Sequence[Any]]  # its number in the file, and its cells

ROWS_SEARCHED_FOR_HEADER = 100
FIRST_ROWS = 300
LAST_ROWS = 100
_MOST_FURTHER_HEADERS = 3
_CELLS_IN_A_BATCH = 500_000


def is_empty(row: Sequence[object]) -> bool:
    return all(cell is None or (isinstance(cell, str) and not cell.strip()) for cell in row)


def find_header(rows: Sequence[Row], request: Request) -> tuple[int, tuple[int, int]]:
    """The header's position, and its merit: how many expected names, then how many cells, it holds."""
    merits = []
    for _, row in rows[:ROWS_SEARCHED_FOR_HEADER]:
        texts = [text for text in texts_of(row) if text]
        merits.append((request.count_in(texts), len(texts)))
    if not merits:
        return 0, (0, 0)
    most_names = max(merits)[0]
    widest = max(width for names, width in merits if names == most_names)
    # With no name to go by, a header may lack the cell above an index column.
    at = next(
        at
        for at, (names, width) in enumerate(merits)
        if names == most_names and width >= min(widest, max(2, widest - 1))
    )
    return at, merits[at]


class Grid:
    """Takes a file's rows in order, and keeps the chosen columns of those that are data.

    The `first` rows tell the layout, and are added again with the rest. The last rows are held back, since only
    there can a footnote stand. In a text file every row has its own length; `has_row_names` judges from the rows
    whether the first cell, which has no header, is a name.
    """

    def __init__(
        self,
        first: Sequence[Row],
        request: Request,
        path: Path,
        new_column: Callable[[Sample, int], Any],  # what it makes can `add` cells, and give them `whole`
        *,
        is_large: bool = False,
        has_row_names: Callable[[Sequence[Row]], bool] | None = None,
    ) -> None:
        self._request, self._path, self._is_text = request, path, has_row_names is not None
        self._passed: dict[str, list[str]] = {}
        at, _ = find_header(first, request)
        if len(first) <= at + 1:
            raise InputError(f"{path} has no rows of data under a header. Check that it is the right file.")
        for row in first[:at]:
            self._pass_over("Lines above the header", row)
        self._start, header, body = first[at][0], texts_of(first[at][1]), first[at + 1 :]
        full = [row for row in body if sum(map(bool, texts_of(row[1]))) > 1] or body
        self.row_length = Counter(len(row) for _, row in full).most_common(1)[0][0]
        longer = [row for row in full if len(row[1]) == len(header) + 1]
        if has_row_names and len(longer) > 0.9 * len(full) and has_row_names(longer):
            header.insert(0, "")
            self._pass_over("Row names, which have no header,", (longer[0][0], longer[0][1][:1]))
        self._header_length = len(header)
        self._places = [place for place, name in enumerate(header) if name]
        self._width = self._places[-1] + 1
        self.header = [header[place] for place in self._places]
        self._first = {number: texts_of(row) for number, row in full}
        self._skip_further_headers(body if request.as_is is not True else ())
        self.sample = Sample(list(self._first.values()))
        # The chosen columns' positions in the table, and their places in a row.
        self.chosen = {at: self._places[at] for at in request.chosen(self.header, is_large)}
        self.columns = {at: new_column(self.sample, place) for at, place in self.chosen.items()}
        self._numbers: list[Ints] = []
        self._count = 0
        self._last: deque[Row] = deque()
        self._batch: list[Row] = []

    def _skip_further_headers(self, body: Sequence[Row]) -> None:
        declared = self._request.missing_values
        codes = {code for each in declared.values() for code in each} if isinstance(declared, Mapping) else declared
        below = Sample(list(self._first.values())[_MOST_FURTHER_HEADERS:])
        for number, row in body[:_MOST_FURTHER_HEADERS]:
            if not margins.is_second_header(texts_of(row)[: self._width], below, codes):
                return
            self._pass_over("Further header rows", (number, row))
            self._first.pop(number, None)
            self._start = number

    def _pass_over(self, what: str, row: Row) -> None:
        text = ", ".join(filter(None, texts_of(row[1])))
        self._passed.setdefault(what, []).append(f"{text[:40] + '...' * (len(text) > 40)!r} in row {row[0]}")

    def holds_data(self, row: Sequence[object]) -> bool:
        return not is_empty(row[: self._width])

    def add(self, number: int, row: Sequence[Any]) -> None:
        if number <= self._start:
            return
        if not self.holds_data(row):
            self._pass_over("Cells beside the table", (number, row))
            return
        self._last.append((number, row))
        if len(self._last) > LAST_ROWS:
            self._keep(*self._last.popleft())

    def add_columns(self, numbers: Ints, columns: Mapping[int, Any]) -> None:
        """Rows that are known to be regular, by the positions of the chosen columns."""
        self._flush()
        self._append(numbers, columns)

    def _append(self, numbers: Ints, columns: Mapping[int, Any]) -> None:
        self._count += len(numbers)
        check_rows(self._count)
        self._numbers.append(numbers.astype(np.int32))
        for at, column in columns.items():
            self.columns[at].add(column)

    def _keep(self, number: int, row: Sequence[Any]) -> None:
        if len(row) < self._width and self._is_text and re.match(r"#\D", row[0]):
            self._pass_over("Comments", (number, row))
            return
        if len(row) != self._width:
            self._check_length(number, row)
            row = [*row[: self._width], *[None] * (self._width - len(row))]
        self._batch.append((number, row))
        if len(self._batch) * self._width > _CELLS_IN_A_BATCH:
            self._pack_batch()

    def _check_length(self, number: int, row: Sequence[Any]) -> None:
        has_extra = not is_empty(row[self._width :])
        is_irregular = self._is_text and len(row) != self._header_length
        if is_irregular and (
            len(row) < self._width
            or (has_extra and not margins.is_side_note(texts_of(row), self._regular, self._width))
        ):
            raise InputError(
                f"Row {number} of {self._path} has {len(row)} cells, but the header has {self._width}: "
                f"{texts_of(row)!s:.120}. Give each row a cell for each column, and put quotes around values that "
                "hold the separator."
            )
        if has_extra:
            self._pass_over("Cells beside the table", (number, row[self._width :]))

    @property
    def _regular(self) -> Sample:
        return Sample([row for row in self.sample.rows if not any(row[max(self._width, self._header_length) :])])

    def _pack_batch(self) -> None:
        rows, self._batch = self._batch, []
        if rows:
            columns = {at: [row[place] for _, row in rows] for at, place in self.chosen.items()}
            self._append(np.array([number for number, _ in rows]), columns)

    def _flush(self) -> None:
        while self._last:
            self._keep(*self._last.popleft())
        self._pack_batch()

    def _drop_footnotes(self) -> None:
        rows, notes = list(self._last), list[Row]()
        # A legend of several rows is set apart as a whole.
        gaps = [later[0] for earlier, later in pairwise(rows) if later[0] > earlier[0] + 1]
        while len(self._last) > 1 and self._request.as_is is not True:
            number, row = self._last[-1]
            above = Sample([texts for other, texts in self._first.items() if other < number])
            is_set_apart = 0 < len(gaps) < len(rows) / 4 and number >= gaps[0]
            is_set_apart |= self._is_text and len(row) != self.row_length
            if not margins.is_footnote(
                texts_of(row), above, len(self.header), is_set_apart=is_set_apart, is_above_note=bool(notes)
            ):
                break
            notes.append(self._last.pop())
        for note in reversed(notes):
            self._pass_over("Notes under the table", note)

    def table(self, decimal: Callable[[Table], str]) -> Table:
        """`decimal` finds its decimal mark."""
        self._drop_footnotes()
        edges = self._first | {number: texts_of(row) for number, row in self._last}
        self._flush()
        if not self._count:
            raise InputError(f"{self._path} has no rows of data under a header. Check that it is the right file.")
        columns = {at: column.whole() for at, column in self.columns.items()}
        notes = tuple(f"{what} are passed over: {listing(rows, str)}." for what, rows in self._passed.items())
        numbers = np.concatenate(self._numbers)
        table = self._request.file_table(self.header, columns, numbers, notes=notes, is_untyped=True)
        if self._request.positions is not None:
            return table
        table = replace(table, decimal=self._request.decimal or decimal(table))
        return without_summaries(table, {number: texts[: self._width] for number, texts in edges.items()})

    def unused_cells(self) -> set[str]:
        used = {self._places[at] for at in self._request.used(self.header)}
        return {cells.clean(text) for row in self.sample.rows for place, text in enumerate(row) if place not in used}
