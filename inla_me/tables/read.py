"""The one way in for data: a frame, or a file of any supported kind."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from inla_me import limits
from inla_me.errors import InputError
from inla_me.tables import cells
from inla_me.tables.grid import read_delimited
from inla_me.tables.table import Table
from inla_me.tables.text import require_file, user_path

_WORKBOOKS = (".xlsx", ".xlsm", ".xls")
_PARQUET = (".parquet", ".pq")
_STATISTICAL = {
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".dta": "read_dta",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
    ".xport": "read_xport",
}
_UNREAD = (".rds", ".rda", ".rdata", ".ods", ".xlsb", ".numbers", ".json", ".zip", ".feather")


def read_table(
    data: Any,
    expected: Collection[str] = (),
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    missing_values: Sequence[str] | Mapping[str, Sequence[str]] = (),
) -> Table:
    """`expected` names the columns that the model needs; they tell the header from lines above it."""
    if isinstance(data, Table):
        table = data
    elif isinstance(data, str | os.PathLike):
        table = _read_file(user_path(data), sheet, expected)
    else:
        table = Table(_own_frame(data))
    _check_rows(len(table))
    if not len(table):
        raise InputError("The data have no rows. Check the file, or the filter that made them.")
    for name in missing_values if isinstance(missing_values, Mapping) else ():
        table.position(name)
    return replace(table, decimal=decimal or table.decimal, missing_values=missing_values)


def _check_rows(rows: int | None) -> None:
    if (rows or 0) > limits.ROWS:
        raise InputError(f"The data have {rows:,} rows; the limit is {limits.ROWS:,}. Fit a sample of them.")


def _own_frame(data: Any) -> pd.DataFrame:
    """A copy, so that neither the user's later edits nor ours reach the other."""
    if isinstance(data, pd.DataFrame):
        _check_rows(len(data))
        return data.copy()
    if type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        frame = data.lazy().collect()
        # A polars Categorical has no order of its own; an Enum has.
        unordered = [name for name, kind in frame.schema.items() if str(kind).startswith("Categorical")]
        return frame.cast(dict.fromkeys(unordered, str)).to_pandas()
    raise InputError(f"The data must be a pandas or polars frame, or a path; got {type(data).__name__}.")


def _read_file(path: Path, sheet: str | None, expected: Collection[str]) -> Table:
    suffix = path.suffix.lower()
    require_file(path, limits.TABLE_BYTES, "table")
    if suffix in _UNREAD:
        raise InputError(f"{suffix} files are not read. Save {path.name} as CSV, Excel or Parquet.")
    if suffix not in (*_WORKBOOKS, *_PARQUET, *_STATISTICAL):
        return read_delimited(path, expected)
    try:
        if suffix in _WORKBOOKS:
            from inla_me.tables.workbook import read_workbook

            return read_workbook(path, sheet, expected)
        return _read_parquet(path) if suffix in _PARQUET else _read_statistical(path, _STATISTICAL[suffix])
    except (InputError, ImportError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise InputError(
            f"Cannot read {path} as a {suffix} file ({error!s:.200}). Check that it is whole, and that its "
            "ending matches its format."
        ) from None


def _read_parquet(path: Path) -> Table:
    from pyarrow import parquet

    _check_rows(parquet.read_metadata(path).num_rows)
    frame = pd.read_parquet(path)
    return Table(frame, np.arange(1, len(frame) + 1))


def _read_statistical(path: Path, reader: str) -> Table:
    """Pyreadstat turns these programs' missing-value codes into NaN."""
    import pyreadstat

    read = getattr(pyreadstat, reader)
    try:
        frame, about = read(str(path), row_limit=limits.ROWS + 1)
    except (UnicodeDecodeError, pyreadstat.ReadstatError):
        frame, about = read(str(path), row_limit=limits.ROWS + 1, encoding="WINDOWS-1252")
    labels = {cells.clean(name): codes for name, codes in about.variable_value_labels.items()}
    return Table(frame, np.arange(1, len(frame) + 1), value_labels=labels)
