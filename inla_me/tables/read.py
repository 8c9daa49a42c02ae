"""The one way in for data: a frame, or a file of any supported kind."""

import hashlib
import os
import tempfile
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from inla_me import limits
from inla_me.errors import InputError, listing
from inla_me.tables import cells
from inla_me.tables.delimited import read_delimited
from inla_me.tables.request import Request, check_rows
from inla_me.tables.summaries import with_summaries_doubted
from inla_me.tables.table import Table
from inla_me.tables.text import pieces, require_file, user_path

_WORKBOOK_MARKS = (b"\xd0\xcf\x11\xe0", b"PK\x03\x04", b"\x09\x00\x04\x00", b"\x09\x02\x06\x00", b"\x09\x04\x06\x00")
_PARQUET = (".parquet", ".pq")
_STATISTICAL = (".sav", ".zsav", ".por", ".dta", ".sas7bdat", ".xpt", ".xport")
_R = (".rds", ".rda", ".rdata")
_UNREAD = (".ods", ".xlsb", ".numbers", ".json", ".zip", ".feather")


def read_table(data: Any, expected: Collection[str] = (), **keys: Any) -> Table:
    """The keywords are further fields of `Request`."""
    return read_requested(data, Request(tuple(expected), **keys))[0]


def read_requested(data: Any, request: Request) -> tuple[Table, str | None]:
    """The table, and the SHA-256 of its file if it has one."""
    digest = None
    if isinstance(data, Table):
        named = tuple(sorted({*data.named, *request.named}))
        table = replace(data, decimal=request.decimal or data.decimal, missing_values=request.missing_values)
        table = replace(table, as_is=request.as_is or data.as_is, named=named)
    elif isinstance(data, str | os.PathLike):
        table, digest = _read_path(user_path(data), request)
    else:
        table = with_summaries_doubted(_from_frame(data, request))
    check_rows(len(table))
    if not len(table):
        raise InputError("The data have no rows. Check the file, or the filter that made them.")
    headers = {name: table.headers[at] for name, at in table.named_positions().items()}
    if other := [f"{header!r} for {name!r}" for name, header in headers.items() if header != cells.clean(name)]:
        table = table.annotated(notes=[f"Headers in another letter case are used: {listing(other, str)}."])
    return table, digest


def _from_frame(data: Any, request: Request) -> Table:
    """A copy, so that neither the user's later edits nor ours reach the other."""
    if isinstance(data, pd.DataFrame):
        check_rows(len(data))
        return request.table(data.copy(), None)
    if type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        frame = data.lazy().collect()
        check_rows(len(frame))
        # A polars Categorical has no order of its own, as an Enum has, so it is text in which nothing is guessed.
        unordered = [name for name, kind in frame.schema.items() if str(kind).startswith("Categorical")]
        as_is = request.as_is is True or (*(request.as_is or ()), *unordered)
        return replace(request, as_is=as_is).table(frame.cast(dict.fromkeys(unordered, str)).to_pandas(), None)
    raise InputError(f"The data must be a pandas or polars frame, or a path; got {type(data).__name__}.")


def _read_path(path: Path, request: Request) -> tuple[Table, str]:
    require_file(path, limits.TEXT_BYTES, "table")
    if not path.is_file():  # a pipe can be read only once
        with tempfile.TemporaryDirectory() as folder:
            with (copy := Path(folder, path.name)).open("wb") as file:
                file.writelines(pieces(path, limits.TEXT_BYTES, "table"))
            return _read_path(copy, request)
    with ThreadPoolExecutor(1) as pool:
        hashing = pool.submit(_sha256, path)
        table = _read_file(path, request)
    digest = hashing.result()
    return table.annotated(reread=partial(_reread, path.absolute(), request, digest)) if table.unread else table, digest


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _reread(path: Path, request: Request, digest: str, positions: Collection[int]) -> Table:
    if not os.access(path, os.R_OK) or _sha256(path) != digest:
        raise InputError(
            f"Only the model's columns were read from {path}, which has changed or gone since. Put it back, or "
            "make the model again."
        )
    return _read_file(path, replace(request, positions=positions))


def _read_file(path: Path, request: Request) -> Table:
    suffix = path.suffix.lower()
    if suffix in _UNREAD:
        raise InputError(f"{suffix} files are not read. Save {path.name} as CSV, Excel or Parquet.")
    try:
        read, has_grid = _reader(path, suffix)
        if read is not read_delimited:
            require_file(path, limits.TABLE_BYTES, "table")
            table = read(path, request)
            return table if has_grid or request.positions is not None else with_summaries_doubted(table)
    except (InputError, ImportError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise InputError(
            f"Cannot read {path} as a {suffix} file ({error!s:.200}). Check that it is whole, that it has no "
            "password, and that its ending matches its format; or save the table as CSV."
        ) from None
    return read_delimited(path, request)


def _reader(path: Path, suffix: str) -> tuple[Callable[[Path, Request], Table], bool]:
    """With whether it finds the table in a grid. Each library is imported only when it is needed."""
    if suffix in _PARQUET:
        return _read_parquet, False
    if suffix in _STATISTICAL:
        from inla_me.tables.statistical import read_statistical

        return read_statistical, False
    if suffix in _R:
        from inla_me.tables.rfiles import read_r

        return read_r, False
    with path.open("rb") as file:
        # Many programs export text under the ending .xls.
        if file.read(4) not in _WORKBOOK_MARKS:
            return read_delimited, True
    from inla_me.tables.workbook import read_workbook

    return read_workbook, True


def _read_parquet(path: Path, request: Request) -> Table:
    from pyarrow import default_memory_pool, parquet

    about = parquet.read_metadata(path)
    check_rows(about.num_rows)
    header = list(about.schema.to_arrow_schema().empty_table().to_pandas().columns)
    chosen = request.chosen(list(map(str, header)), about.num_rows * len(header) > limits.WHOLE_TABLE_CELLS)
    frame = pd.read_parquet(path, columns=[header[at] for at in chosen] if len(chosen) < len(header) else None)
    default_memory_pool().release_unused()
    table = request.file_table(header, {at: frame.iloc[:, place].array for place, at in enumerate(chosen)})
    return replace(table, frame=table.frame.set_axis(frame.index))
