"""What a model asks of a table's reader."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from inla_me import limits
from inla_me.arrays import Ints
from inla_me.errors import InputError, listing, suggest
from inla_me.tables import cells
from inla_me.tables.table import MissingValues, Table


@dataclass(frozen=True)
class Request:
    expected: Collection[str] = ()  # the main columns, which tell the header from the lines above it
    named: Collection[str] = ()  # every name in the model that may be a column's
    sheet: str | None = None
    decimal: str | None = None
    missing_values: MissingValues = ()
    as_is: bool | Collection[str] = False
    positions: Collection[int] | None = None  # on a second reading, the columns that are wanted

    def used(self, header: Sequence[str]) -> list[int]:
        wanted = {cells.folded(name) for name in (*self.expected, *self.named)}
        return [at for at, name in enumerate(header) if cells.folded(name) in wanted]

    def chosen(self, header: Sequence[str], is_large: bool) -> list[int]:
        """The columns to read now. One is read in any case, to count the rows."""
        if self.positions is not None:
            return sorted(self.positions)
        return (self.used(header) or [0]) if is_large else list(range(len(header)))

    def count_in(self, header: Sequence[str]) -> int:
        return len(set(map(cells.folded, self.expected)).intersection(map(cells.folded, header)))

    def sheet_among(self, merits: Mapping[str, int], path: Path, what: str) -> str:
        """The sheet, or other part of a file, that was asked for; or else the only one with the highest merit."""
        if self.sheet is not None:
            alike = [name for name in merits if cells.folded(name) == cells.folded(self.sheet)]
            if self.sheet not in merits and len(alike) != 1:
                raise InputError(f"{path} has no {what} {self.sheet!r}. {suggest(self.sheet, merits)}")
            return self.sheet if self.sheet in merits else alike[0]
        fitting = [name for name, merit in merits.items() if merit == max(merits.values())]
        if len(fitting) > 1 and merits[fitting[0]] >= 0:
            raise InputError(
                f"{path} has several {what}s that could be the data: {listing(fitting)}. Name one with `sheet`."
            )
        return fitting[0]

    def table(self, frame: pd.DataFrame, file_rows: Ints | None, decimal: str = ".", **fields: Any) -> Table:
        return Table(
            frame,
            file_rows,
            self.decimal or decimal,
            self.missing_values,
            has_thousands=bool(self.decimal),
            as_is=self.as_is,
            named=tuple(sorted(self.named)),
            **fields,
        )

    def file_table(
        self, header: Sequence[str], columns: Mapping[int, Any], file_rows: Ints | None = None, **fields: Any
    ) -> Table:
        """The columns that were not read are empty, and take no memory."""
        count = len(next(iter(columns.values())))
        empty = pd.arrays.ArrowExtensionArray(pa.nulls(count)) if len(columns) < len(header) else None
        frame = pd.DataFrame({at: columns.get(at, empty) for at in range(len(header))}, copy=False)
        frame.columns = pd.Index(header)
        rows = np.arange(1, count + 1) if file_rows is None else file_rows
        return self.table(frame, rows, unread=frozenset(range(len(header))).difference(columns), **fields)


def check_rows(rows: int | None) -> None:
    if (rows or 0) > limits.ROWS:
        raise InputError(f"The data have {rows:,} rows; the limit is {limits.ROWS:,}. Fit a sample of them.")
