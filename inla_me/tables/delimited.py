"""Text files with one separator between cells.

Python's reader takes the first and last rows, and any block that is irregular. PyArrow's takes the rest.
"""

import csv
import io
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from inla_me import limits
from inla_me.errors import InputError
from inla_me.tables import cells
from inla_me.tables.column import are_identifiers, as_floats
from inla_me.tables.grid import FIRST_ROWS, LAST_ROWS, ROWS_SEARCHED_FOR_HEADER, Grid, Row, find_header, is_empty
from inla_me.tables.margins import Sample
from inla_me.tables.request import Request
from inla_me.tables.table import Table
from inla_me.tables.text import TextFile, count_lines

_DELIMITERS = (",", ";", "\t", "|")
_CELLS_SEARCHED_FOR_DECIMAL = 5000
_TEXT = pa.large_string()


@dataclass(frozen=True)
class _Dialect:
    delimiter: str
    skips_spaces: bool = True
    # R's write.table puts a backslash before a quote inside quotes.
    has_backslashes: bool = False

    def reader(self, lines: Iterable[str]) -> Iterator[list[str]]:
        lines = (line.replace('\\"', '""') for line in lines) if self.has_backslashes else lines
        return csv.reader(lines, delimiter=self.delimiter, skipinitialspace=self.skips_spaces)

    def first_rows(self, text: str, count: int) -> list[Row]:
        rows: list[Row] = []
        with suppress(csv.Error):  # explained when the rows are read in earnest
            numbered = enumerate(self.reader(io.StringIO(text, newline=None)), start=1)
            rows.extend(islice((row for row in numbered if not is_empty(row[1])), count))
        return rows


def read_delimited(path: Path, request: Request) -> Table:
    csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_BYTES))  # it has no setting for one reader
    file = TextFile.scan(path)
    blocks = file.blocks(LAST_ROWS)
    head = next(blocks, b"")
    start = head.decode()
    if re.match(r"\s*<(?:!doctype|html|\?xml|table)", start, re.I):
        raise InputError(f"{path} is a web page or XML, not a table. Open it in a spreadsheet, and save it as CSV.")
    dialect = _find_dialect(start, request)
    is_large = file.size > limits.WHOLE_TEXT_BYTES

    def new_column(sample: Sample, place: int) -> _Cells:
        is_typed = is_large and request.positions is None and not request.as_is
        return _Cells(_number_type(list(sample.habit(place).counts), request) if is_typed else _TEXT, file.lines + 1)

    grid = Grid(
        dialect.first_rows(start, FIRST_ROWS),
        request,
        path,
        new_column,
        is_large=is_large,
        has_row_names=lambda rows: _are_row_names(rows, dialect.delimiter, start),
    )
    _Feeder(grid, dialect, path, blocks).feed(head)
    pa.default_memory_pool().release_unused()
    return grid.table(lambda table: _find_decimal(table, request, grid, dialect.delimiter))


def _find_dialect(start: str, request: Request) -> _Dialect:
    def merit(dialect: _Dialect) -> tuple[int, int]:
        return find_header(dialect.first_rows(start, ROWS_SEARCHED_FOR_HEADER), request)[1]

    def regularity(dialect: _Dialect) -> int:
        return max(Counter(len(row) for _, row in dialect.first_rows(start, FIRST_ROWS)).values(), default=0)

    merits = {dialect: merit(dialect) for dialect in map(_Dialect, _DELIMITERS)}
    best = max(merits, key=merits.__getitem__)
    # Spaces also separate the words of a title, so they must do better than any other delimiter.
    spaced = [_Dialect(" ", skips_spaces, has_backslashes=True) for skips_spaces in (True, False)]
    if merits[best][0] < len(request.expected) and merit(spaced[0]) > (merits[best][0] + (merits[best][1] > 1), 1):
        return max(spaced, key=regularity)
    escaped = _Dialect(best.delimiter, has_backslashes=True)
    return escaped if re.search(rf'\\"[^{best.delimiter}\r\n]', start) else best


def _are_row_names(rows: Sequence[Row], delimiter: str, start: str) -> bool:
    """R's write.table puts no header above its row names. A comma in a value would add a cell too."""
    names = [row[0].strip() for _, row in rows]
    if len(set(names)) < max(2, len(names)) or all(is_empty(row[-1:]) for _, row in rows):
        return False
    are_whole = all(name.isascii() and name.isdigit() for name in names)
    counts_up = are_whole and sorted(names, key=lambda name: (len(name), name)) == names
    return counts_up or delimiter in " \t" or all(f'\n"{name}"{delimiter}' in start for name in names[:10])


def _number_type(texts: list[str], request: Request) -> pa.DataType:
    """Text, unless a column starts with plain numbers whose spelling says nothing more."""
    numbers = cells.to_numbers(texts, ".")
    if not texts or np.isnan(numbers).any() or len(set(numbers)) < len(texts) or are_identifiers(texts, numbers):
        return _TEXT
    if all(text.lstrip("-").isdigit() for text in texts):
        return pa.int64()
    return pa.float64() if request.decimal != "," and cells.detect_decimal(texts, (), ";") == "." else _TEXT


class _Cells:
    """A column. While its `type` is a number's, it takes half the memory of text, and is not parsed twice."""

    def __init__(self, kind: pa.DataType, most_rows: int) -> None:
        self.type, self._texts = kind, list[pa.Array]()
        self._numbers, self._count = np.empty(0 if kind == _TEXT else most_rows), 0

    def add(self, batch: list[str] | pa.ChunkedArray) -> None:
        chunks = [pa.array(batch, _TEXT)] if isinstance(batch, list) else batch.chunks
        if self.type != _TEXT:
            if (numbers := as_floats(chunks, ".", self.type, cells.MISSING)) is not None:
                if self._count + len(numbers) > len(self._numbers):  # some lines end in another way than the rest
                    self._numbers = np.resize(self._numbers, 2 * (self._count + len(numbers)))
                self._numbers[self._count : self._count + len(numbers)] = numbers
                self._count += len(numbers)
                return
            chunks = [pa.array(self.whole(), from_pandas=True).cast(self.type), *chunks]
            self.type, self._numbers = _TEXT, np.empty(0)
        self._texts += [chunk.cast(_TEXT) for chunk in chunks]

    def whole(self) -> Any:
        if self.type == _TEXT:
            return pd.arrays.ArrowStringArray(pa.chunked_array(self._texts, _TEXT))
        return self._numbers[: self._count]


class _Feeder:
    """Hands a file's blocks to a grid."""

    def __init__(self, grid: Grid, dialect: _Dialect, path: Path, blocks: Iterator[bytes]) -> None:
        self._grid, self._dialect, self._path, self._blocks = grid, dialect, path, blocks
        self._next: bytes | None = None
        self._number = 0

    def _take(self) -> bytes | None:
        block, self._next = self._next, next(self._blocks, None)
        return block

    def feed(self, head: bytes) -> None:
        self._take()
        self._by_rows(head)
        while (block := self._take()) is not None:
            if self._next is None or not self._by_columns(block):
                self._by_rows(block)

    def _by_rows(self, block: bytes) -> None:
        waiting = deque(io.StringIO(block.decode(), newline=None))
        record: list[str] = []

        def lines() -> Iterator[str]:
            while waiting or (more := self._take()) is not None:
                if not waiting:  # a quoted cell runs on into the next block
                    waiting.extend(io.StringIO((more or b"\n").decode(), newline=None))
                record.append(waiting.popleft())
                yield record[-1]
            if len(record) > 1:
                raise csv.Error("a quote is opened and not closed")

        rows = self._dialect.reader(lines())
        try:
            while waiting:
                self._number += 1
                record.clear()
                row = next(rows)
                if len(record) > 1 and _swallows_rows(row, record, self._dialect):
                    raise csv.Error("a quote is opened and not closed")
                if not is_empty(row):
                    self._grid.add(self._number, row)
        except csv.Error as error:
            raise InputError(f"Cannot read row {self._number} of {self._path}: {error}. Check its quotes.") from None

    def _by_columns(self, block: bytes) -> bool:
        """False, with nothing added, unless the block is whole rows of the usual length."""
        if (table := self._parse(block)) is None:
            return False
        lines = None if len(table) == count_lines(block) else self._row_texts(block)
        if lines is not None and len(lines) != len(table):
            return False
        numbers = np.arange(self._number + 1, self._number + len(table) + 1)
        self._number += len(table)
        if blank := self._empty_rows(table, block, lines):
            kept = np.delete(np.arange(len(table)), blank)
            table, numbers = table.take(kept), numbers[kept]
        self._grid.add_columns(numbers, dict(zip(self._grid.chosen, table.columns, strict=True)))
        return True

    def _row_texts(self, block: bytes) -> list[bytes]:
        """Where quoted cells run over several lines. There are none if such a cell may hide rows."""
        texts, start = list[bytes](), 0
        content = np.frombuffer(block, np.uint8)
        ends = np.flatnonzero(content == ord("\n")) + 1
        for end in ends[np.searchsorted(np.flatnonzero(content == ord('"')), ends) % 2 == 0].tolist():
            texts.append(block[start:end])
            start = end
            if texts[-1].count(b"\n") > 1:
                lines = list(io.StringIO(texts[-1].decode(), newline=None))
                rows = self._dialect.first_rows("".join(lines), 2)
                if len(rows) != 1 or _swallows_rows(rows[0][1], lines, self._dialect):
                    return []
        return texts if start == len(block) else []

    def _parse(self, block: bytes) -> pa.Table | None:
        delimiter, has_quotes, places = self._dialect.delimiter, b'"' in block, self._grid.chosen
        if has_quotes and not self._has_plain_quotes(block):
            return None
        if (delimiter == " " and b"  " in block) or self._grid.row_length <= max(places.values()):
            return None
        names = [str(place) for place in range(self._grid.row_length)]
        numeric = {at: column.type for at, column in self._grid.columns.items() if column.type != _TEXT}
        for types in (numeric, {}) if numeric else ({},):
            with suppress(pa.ArrowInvalid):
                return pyarrow.csv.read_csv(
                    pa.py_buffer(block),
                    pyarrow.csv.ReadOptions(column_names=names),
                    pyarrow.csv.ParseOptions(
                        delimiter=delimiter, newlines_in_values=has_quotes, ignore_empty_lines=False
                    ),
                    pyarrow.csv.ConvertOptions(
                        check_utf8=False,
                        column_types={names[place]: types.get(at, _TEXT) for at, place in places.items()},
                        null_values=list(cells.MISSING),
                        include_columns=[names[place] for place in places.values()],
                    ),
                )
        return None

    def _has_plain_quotes(self, block: bytes) -> bool:
        """PyArrow knows no backslash and no padding before a quote, and would not notice one left open at the end."""
        last_line = block[block.rfind(b"\n", 0, -1) + 1 :]
        before = (self._dialect.delimiter.encode(), b" ", b"\n")
        is_padded = before[0] != b" " and b" " in block and any(each + b' "' in block for each in before)
        return not (is_padded or last_line.count(b'"') % 2 or (self._dialect.has_backslashes and b"\\" in block))

    def _empty_rows(self, table: pa.Table, block: bytes, lines: list[bytes] | None) -> list[int]:
        """A row that has nothing in the chosen columns may still have something in others."""
        suspects = np.ones(len(table), dtype=bool)
        for column in table.columns:
            is_blank = pc.equal(pc.utf8_trim_whitespace(column), "") if column.type == _TEXT else column.is_null()
            suspects &= is_blank.to_numpy()
            if not suspects.any():
                return []
        lines = lines or block.split(b"\n")
        rows = np.flatnonzero(suspects).tolist()
        parsed = self._dialect.reader(lines[row].decode() for row in rows)
        return [row for row, texts in zip(rows, parsed, strict=True) if not self._grid.holds_data(texts)]


def _swallows_rows(row: Sequence[str], lines: Sequence[str], dialect: _Dialect) -> bool:
    """Whether a cell of several lines is an unclosed quote, in which rows would vanish, rather than a remark."""
    mark = re.escape(dialect.delimiter)
    quoted = re.sub(rf'(?:^|(?<={mark})) *"(?:[^"\\]|""|\\"(?!{mark}|$)|\\)*+" *(?={mark}|$)', "", "".join(lines))
    if "\n" in quoted.rstrip("\n"):
        return True
    # Two stray quotes pair up. Then the lines between them have numbers where this row has.
    numeric = [at for at, text in enumerate(row) if cells.is_number(text.strip())]
    for line in lines[1:]:
        parts = line.rstrip("\n").split(dialect.delimiter)
        if len(parts) == len(row) and 2 * sum(cells.is_number(parts[at].strip()) for at in numeric) > len(numeric):
            return True
    return False


def _find_decimal(table: Table, request: Request, grid: Grid, delimiter: str) -> str:
    used: list[str] = []
    for at in request.used(table.headers):
        column = table.frame.iloc[:, at]
        if not isinstance(column.dtype, pd.StringDtype):
            used += grid.sample.habit(grid.chosen[at]).counts
            continue
        texts = pa.array(column.array)
        for mark in ".,":
            used += texts.filter(pc.match_substring(texts, mark))[:_CELLS_SEARCHED_FOR_DECIMAL].unique().to_pylist()
    return cells.detect_decimal(used, grid.unused_cells(), delimiter)
