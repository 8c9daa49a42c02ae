"""Excel workbooks, cell by cell, so that an error cell stays visible instead of turning into a blank."""

import warnings
import zipfile
from collections.abc import Callable, Collection, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

from inla_me import limits
from inla_me.errors import InputError, suggest
from inla_me.tables.grid import Row, find_header, from_rows
from inla_me.tables.table import Table

Sheets = dict[str, Callable[[], Iterator[Row]]]

_ROWS_SEARCHED = 100


def read_workbook(path: Path, sheet: str | None, expected: Collection[str]) -> Table:
    with path.open("rb") as file, warnings.catch_warnings():
        # These concern styles and drawings, never values.
        warnings.filterwarnings("ignore", module="openpyxl")
        sheets = _xlsx_sheets(file, path) if zipfile.is_zipfile(file) else _xls_sheets(path)
        if sheet is None:
            sheet = _only_fitting_sheet(sheets, expected, path)
        elif sheet not in sheets:
            raise InputError(f"{path} has no sheet {sheet!r}. {suggest(sheet, sheets)}")
        return from_rows(sheets[sheet](), expected, path)


def _only_fitting_sheet(sheets: Sheets, expected: Collection[str], path: Path) -> str:
    merits = {name: find_header(list(islice(rows(), _ROWS_SEARCHED)), expected)[1] for name, rows in sheets.items()}
    most_names = max(names for names, _ in merits.values())
    fitting = [name for name, (names, width) in merits.items() if names == most_names and width]
    if len(fitting) > 1:
        raise InputError(f"{path} has several sheets that could be the data: {fitting}. Name one with `sheet`.")
    return (fitting or list(sheets))[0]


def _xlsx_sheets(file: BinaryIO, path: Path) -> Sheets:
    import openpyxl

    if sum(part.file_size for part in zipfile.ZipFile(file).infolist()) > limits.TABLE_BYTES:
        raise InputError(f"{path} unpacks to over {limits.TABLE_BYTES >> 20} MiB. Save it as Parquet.")
    book = openpyxl.load_workbook(file, read_only=True, data_only=True)

    def rows(sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # some programs record a wrong size, which would cut rows off
        width = 0
        for number, row in enumerate(sheet.iter_rows(values_only=True), start=1):
            width = max(width, len(row))
            yield number, [*row, *[None] * (width - len(row))]

    return {sheet.title: partial(rows, sheet) for sheet in book.worksheets}


def _xls_sheets(path: Path) -> Sheets:
    import xlrd

    book = xlrd.open_workbook(file_contents=path.read_bytes())

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return cell.value

    def rows(sheet: Any) -> Iterator[Row]:
        for number, row in enumerate(sheet.get_rows(), start=1):
            yield number, [value(cell) for cell in row]

    return {sheet.name: partial(rows, sheet) for sheet in book.sheets()}
