"""Excel workbooks, cell by cell, so that an error or a formula with no result does not turn into a blank."""

import io
import warnings
import zipfile
from bisect import bisect_right
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import openpyxl
import pandas as pd
from openpyxl.styles.numbers import is_timedelta_format
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel

# The public readers pad each row to the farthest formatted cell, and give either a formula or its result.
from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

from inla_me import limits
from inla_me.errors import InputError
from inla_me.tables import cells
from inla_me.tables.grid import FIRST_ROWS, ROWS_SEARCHED_FOR_HEADER, Grid, Row, find_header, is_empty
from inla_me.tables.request import Request
from inla_me.tables.table import Table

# A row's number and its values by column; the first row, last row and column of cells that are merged downwards.
SparseRow = tuple[int, dict[int, Any]]
Merge = tuple[int, int, int]
# Yields the rows that hold something, and then adds the merges to the list that it is given.
Sheet = Callable[[list[Merge]], Iterator[SparseRow]]


def read_workbook(path: Path, request: Request) -> Table:
    with path.open("rb") as file, warnings.catch_warnings():
        # These concern styles and drawings, never values.
        warnings.filterwarnings("ignore", module="openpyxl")
        # By the first bytes, since an .xls file may hold a zip, and either may be misnamed.
        sheets = _xlsx_sheets(file, path) if file.peek(4).startswith(b"PK") else _xls_sheets(path)
        is_open = request.sheet is None and len(sheets) > 1
        merits = {name: _merit(sheet, request) if is_open else 0 for name, sheet in sheets.items()}
        merges: list[Merge] = []
        rows = list(sheets[request.sheet_among(merits, path, "sheet")](merges))
    filled = _fill(rows, merges)
    grid = Grid(list(map(_dense, rows[:FIRST_ROWS])), request, path, lambda *_: _Cells())
    for row in rows:
        grid.add(*_dense(row))
    table = grid.table(lambda table: _decimal_of_texts(table, request))
    note = f"Cells that are merged over several rows count for each of them, in {filled:,} places."
    return table.annotated(notes=[note]) if filled else table


class _Cells(list[Any]):
    add = list.extend

    def whole(self) -> pd.Series:
        return pd.Series(list(self), dtype=object)


def _decimal_of_texts(table: Table, request: Request) -> str:
    """Numbers may have been pasted in as text."""
    used, unused = set[str](), set[str]()
    positions = request.used(table.headers)
    for at in range(len(table.headers)):
        (used if at in positions else unused).update(cell for cell in table.frame.iloc[:, at] if isinstance(cell, str))
    return cells.detect_decimal(used, unused, "\t") if any(map(cells.is_number, used)) else "."


def _merit(sheet: Sheet, request: Request) -> int:
    names, width = find_header(list(map(_dense, islice(sheet([]), ROWS_SEARCHED_FOR_HEADER))), request)[1]
    return names if width else -1


def _dense(row: SparseRow) -> Row:
    number, values = row
    dense: list[Any] = [None] * (max(values) + 1)
    for column, value in values.items():
        dense[column] = value
    return number, dense


def _fill(rows: list[SparseRow], merges: list[Merge]) -> int:
    """A group's name is often written once, in a cell that spans its rows. Returns how many cells were filled."""
    numbers, filled = np.array([number for number, _ in rows]), 0
    for first, last, column in merges:
        start, stop = bisect_right(numbers, first), bisect_right(numbers, last)
        if start and numbers[start - 1] == first and column in rows[start - 1][1]:
            for _, values in rows[start:stop]:
                values[column] = rows[start - 1][1][column]
            filled += stop - start
    return filled


class _SheetParser(WorkSheetParser):
    # Some programs store 0 as the result of every formula, and ask Excel to compute them on opening.
    has_stand_in_zeros = False

    def parse_row(self, row: Any) -> Any:
        if all("r" in cell.attrib for cell in row):
            row[:] = [cell for cell in row if len(cell)]  # the others are merely formatted
        parsed = super().parse_row(row)
        self.row_dimensions.clear()
        return parsed

    def parse_cell(self, element: Any) -> dict[str, Any]:
        cell = super().parse_cell(element)
        # A formula's result may be the empty text, which is then marked as text.
        is_blank = cell["value"] is None and element.get("t") != "str"
        if (is_blank or (self.has_stand_in_zeros and cell["value"] == 0)) and element.find(FORMULA_TAG) is not None:
            cell["value"] = cells.UNCOMPUTED
        return cell


def _xlsx_sheets(file: BinaryIO, path: Path) -> dict[str, Sheet]:
    archive = zipfile.ZipFile(file)
    if sum(part.file_size for part in archive.infolist()) > limits.TABLE_BYTES:
        raise InputError(f"{path} unpacks to over {limits.TABLE_BYTES >> 20} MiB. Save it as Parquet.")
    book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    settings = archive.read("xl/workbook.xml") if "xl/workbook.xml" in archive.namelist() else b""

    def rows(sheet: Any, merges: list[Merge]) -> Iterator[SparseRow]:
        with sheet._get_source() as source:
            formats = (book._date_formats, book._timedelta_formats)
            parser = _SheetParser(source, sheet._shared_strings, True, book.epoch, *formats)
            parser.has_stand_in_zeros = b'fullCalcOnLoad="1"' in settings
            for number, row in parser.parse():
                values = {cell["column"] - 1: cell["value"] for cell in row if cell["value"] is not None}
                if not is_empty(list(values.values())):
                    yield number, values
        for merged in parser.merged_cells.mergeCell if parser.merged_cells else ():
            merges.append((merged.min_row, merged.max_row, merged.min_col - 1))

    return {sheet.title: partial(rows, sheet) for sheet in book.worksheets}


def _xls_sheets(path: Path) -> dict[str, Sheet]:
    import xlrd

    # Merged cells come with the formatting.
    book = xlrd.open_workbook(
        file_contents=path.read_bytes(), logfile=io.StringIO(), ragged_rows=True, formatting_info=True
    )

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            is_elapsed = is_timedelta_format(book.format_map[book.xf_list[cell.xf_index].format_key].format_str)
            return from_excel(cell.value, MAC_EPOCH if book.datemode else WINDOWS_EPOCH, timedelta=is_elapsed)
        return cell.value

    def rows(sheet: Any, merges: list[Merge]) -> Iterator[SparseRow]:
        for number, row in enumerate(sheet.get_rows(), start=1):
            values = {column: value(cell) for column, cell in enumerate(row) if cell.value != ""}
            if not is_empty(list(values.values())):
                yield number, values
        merges += [(top + 1, bottom, left) for top, bottom, left, _ in sheet.merged_cells]

    return {sheet.name: partial(rows, sheet) for sheet in book.sheets()}
