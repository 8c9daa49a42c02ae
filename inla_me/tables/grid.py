"""Finding the table in a grid of cells: a text file, or a sheet of a workbook."""

import csv
import io
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pandas as pd

from inla_me import limits
from inla_me.errors import InputError
from inla_me.tables import cells
from inla_me.tables.table import Table
from inla_me.tables.text import decode, read_bytes

Row = tuple[int, Sequence[object]]  # its number in the file, and its cells

_DELIMITERS = (",", ";", "\t", "|")
_ROWS_SEARCHED_FOR_HEADER = 100
_ROWS_SEARCHED_FOR_DECIMAL = 5000
_SUMMARY_WORDS = {"total", "totals", "grand total", "sum", "mean", "average"}


def _texts(row: Sequence[object]) -> list[str]:
    return ["" if cell is None else cells.clean(str(cell)) for cell in row]


def _is_empty(row: Sequence[object]) -> bool:
    return all(cell is None or (isinstance(cell, str) and not cell.strip()) for cell in row)


def find_header(rows: Sequence[Row], expected: Collection[str]) -> tuple[int, tuple[int, int]]:
    """The header's position, and its merit: how many expected names, then how many cells, it holds."""
    wanted = {cells.clean(name).casefold() for name in expected}
    merits = []
    for _, row in rows[:_ROWS_SEARCHED_FOR_HEADER]:
        texts = [text.casefold() for text in _texts(row) if text]
        merits.append((len(wanted.intersection(texts)), len(texts)))
    if not merits:
        return 0, (0, 0)
    most_names, widest = max(merits)[0], max(width for _, width in merits)
    # With no name to go by, a header may lack the cell above an index column.
    at = next(
        at
        for at, (names, width) in enumerate(merits)
        if names == most_names and (width >= min(widest, max(2, widest - 1)) or merits[at] == max(merits))
    )
    return at, merits[at]


def read_delimited(path: Path, expected: Collection[str]) -> Table:
    text = decode(read_bytes(path, limits.TABLE_BYTES, "table"), path)
    if text.count("\n") > 2 * limits.ROWS:
        raise InputError(f"{path} has over {limits.ROWS:,} rows, which is the limit. Fit a sample of them.")
    start = text[: 1 << 20]

    def merit(delimiter: str) -> tuple[int, int]:
        return find_header(list(islice(_split(start, delimiter), _ROWS_SEARCHED_FOR_HEADER)), expected)[1]

    delimiter = max(_DELIMITERS, key=merit)
    table = from_rows(_split(text, delimiter, path), expected, path)
    sample = table.frame.iloc[:_ROWS_SEARCHED_FOR_DECIMAL].to_numpy().ravel()
    decimal = cells.detect_decimal({cell.strip() for cell in sample}, delimiter)
    return Table(table.frame, table.file_rows, decimal)


def _split(text: str, delimiter: str, path: Path | None = None) -> Iterator[Row]:
    """The rows that are not empty. Faults are raised only with a `path` to name."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for row in reader:
            # An unclosed quote swallows the lines that follow it, and their rows would vanish.
            if path and reader.line_num > number and _swallows_rows(row, delimiter):
                raise csv.Error("a quote is opened and not closed")
            if not _is_empty(row):
                yield number, row
            number = reader.line_num + 1
    except csv.Error as error:
        if path:
            raise InputError(f"Cannot read row {number} of {path}: {error}. Check its quotes.") from None


def _swallows_rows(row: Sequence[str], delimiter: str) -> bool:
    lines = (line for cell in row for line in cell.split("\n")[1:])
    return any(line.count(delimiter) >= max(1, len(row) - 1) for line in lines)


def from_rows(rows: Iterable[Row], expected: Collection[str], path: Path) -> Table:
    remaining = (row for row in rows if not _is_empty(row[1]))
    first = list(islice(remaining, _ROWS_SEARCHED_FOR_HEADER))
    at, _ = find_header(first, expected)
    if len(first) <= at + 1:
        raise InputError(f"{path} has no rows of data under a header. Check that it is the right file.")
    header = _texts(first[at][1])
    if _has_row_names(header, first[at + 1 :]):
        header.insert(0, "")
    while not header[-1]:
        header.pop()
    numbers, body = [], []
    for number, row in chain(first[at + 1 :], remaining):
        if len(row) != len(header):
            _check_width(number, row, len(header), len(first[at][1]), path)
            row = row[: len(header)]
        numbers.append(number)
        body.append(row)
        if len(body) > limits.ROWS:
            raise InputError(f"{path} has over {limits.ROWS:,} rows, which is the limit. Fit a sample of them.")
    frame = pd.DataFrame(np.array(body, dtype=object), columns=header, dtype=object)
    _refuse_summary_row(frame, numbers[-1], path)
    return Table(frame.loc[:, [bool(name) for name in header]], np.array(numbers))


def _has_row_names(header: Sequence[str], body: Sequence[Row]) -> bool:
    """R's write.table puts no header above its row names, which count up."""
    if not all(len(row) == len(header) + 1 for _, row in body) or all(_is_empty(row[-1:]) for _, row in body):
        return False
    names = [str(row[0]).strip() for _, row in body]
    return (
        all(name.isascii() and name.isdigit() for name in names)
        and len(set(names)) == len(names) > 1
        and (sorted(names, key=lambda name: (len(name), name)) == names)
    )


def _check_width(number: int, row: Sequence[object], named: int, header_cells: int, path: Path) -> None:
    if len(row) < named or not _is_empty(row[max(named, header_cells) :]):
        raise InputError(
            f"Row {number} of {path} has {len(row)} cells, but the header has {named}: {_texts(row)!s:.120}. "
            "Remove notes from the table, and put quotes around values that hold the separator."
        )


def _refuse_summary_row(frame: pd.DataFrame, number: int, path: Path) -> None:
    for position, text in enumerate(_texts(frame.iloc[-1].tolist())):
        if text.casefold().rstrip(":") in _SUMMARY_WORDS and _texts(frame.iloc[:, position]).count(text) == 1:
            raise InputError(f"Row {number} of {path} is marked {text!r}, so it is not data. Remove that row.")
