"""A saved fit that runs no code when it is opened: a zip of JSON, NumPy arrays and Arrow tables.

It holds the plain state of `results/storage.py`, which has a format version of its own and the migrations.
"""

import datetime
import io
import json
import math
import zipfile
import zlib
from collections.abc import Callable, Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from inla_me.errors import InputError
from inla_me.results import storage
from inla_me.results.result import Result

FORMAT, FORMAT_VERSION = "inla-me fit", 2

_INDEX = "fit.json"
_ZIP_MARK = b"PK\x03\x04"
_LARGEST_EXPANSION = 200
_ALWAYS_ALLOWED_BYTES = 2**28
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    OSError,
    EOFError,
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    ArithmeticError,
    RuntimeError,
)
# Cells that JSON lacks, as text; and how each is read back.
_CELL_READERS: dict[type, Callable[[str], Any]] = {
    pd.Timestamp: pd.Timestamp,
    datetime.datetime: datetime.datetime.fromisoformat,
    datetime.date: datetime.date.fromisoformat,
    datetime.time: datetime.time.fromisoformat,
    pd.Timedelta: pd.Timedelta,
    datetime.timedelta: lambda text: pd.Timedelta(text).to_pytimedelta(),
    type(pd.NA): lambda _: pd.NA,
    type(pd.NaT): lambda _: pd.NaT,
    complex: complex,
    Decimal: Decimal,
    float: float,
}


class _Writer:
    """JSON with a tag on whatever is no list or scalar; arrays and tables go into files beside it."""

    def __init__(self) -> None:
        self.files: dict[str, bytes] = {}

    def _file(self, suffix: str, content: bytes) -> str:
        name = f"{len(self.files)}.{suffix}"
        self.files[name] = content
        return name

    def write(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
            return value
        if isinstance(value, list):
            return [self.write(each) for each in value]
        if isinstance(value, tuple):
            return {"tuple": self.write(list(value))}
        if isinstance(value, Mapping):
            return {"dict": [[self.write(key), self.write(each)] for key, each in value.items()]}
        if isinstance(value, np.ndarray) and value.dtype != object:
            buffer = io.BytesIO()
            np.save(buffer, value, allow_pickle=False)
            return {"array": self._file("npy", buffer.getvalue())}
        if isinstance(value, pd.DataFrame):
            return {"frame": self._frame(value)}
        if isinstance(value, np.ndarray) and value.ndim == 1:
            return {"objects": self.write(list(value))}
        if isinstance(value, bytes):
            return {"bytes": value.hex()}
        # Any other object in a cell is read by its text, so its text is what is kept.
        return {type(value).__name__: str(value)} if type(value) in _CELL_READERS else str(value)

    def _frame(self, frame: pd.DataFrame) -> dict[str, Any]:
        index = frame.index
        is_plain = index.equals(pd.RangeIndex(len(frame))) and index.name is None
        return {
            "rows": len(frame),
            "names": self.write(list(frame.columns)),
            "columns": [self._column(frame.iloc[:, at]) for at in range(frame.shape[1])],
            "header_names": self.write(list(frame.columns.names)),
            "index_names": self.write(list(index.names)),
            "index": [] if is_plain else [self._index(index.get_level_values(at)) for at in range(index.nlevels)],
        }

    def _index(self, index: pd.Index) -> dict[str, Any]:
        return self._column(pd.Series(index, dtype=index.dtype))

    def _column(self, column: pd.Series) -> dict[str, Any]:
        import pyarrow as pa

        if isinstance(column.dtype, pd.CategoricalDtype):
            codes, categories = self.write(column.cat.codes.to_numpy()), self._index(column.cat.categories)
            return {"codes": codes, "categories": categories, "ordered": bool(column.cat.ordered)}
        # Arrow would refuse a mix of numbers and words, as a workbook's columns have, or give them one type.
        if column.dtype == object or isinstance(column.dtype, pd.SparseDtype):
            return {"cells": [self.write(cell) for cell in column]}
        if column.dtype.kind == "c":
            return {"numbers": self.write(column.to_numpy())}
        table, buffer = pa.Table.from_pandas(column.to_frame("values"), preserve_index=False), io.BytesIO()
        with pa.ipc.new_stream(buffer, table.schema) as stream:
            stream.write_table(table)
        return {"arrow": self._file("arrow", buffer.getvalue()), "is_arrow": isinstance(column.dtype, pd.ArrowDtype)}


class _Reader:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive

    def read(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.read(each) for each in node]
        if not isinstance(node, dict):
            return node
        ((tag, content),) = node.items()
        if tag == "tuple":
            return tuple(self.read(content))
        if tag == "dict":
            return dict(self.read(content))
        if tag == "array":
            return np.lib.format.read_array(io.BytesIO(self._archive.read(content)), allow_pickle=False)
        if tag == "objects":
            return np.fromiter(self.read(content), object, len(content))
        if tag == "bytes":
            return bytes.fromhex(content)
        if tag == "frame":
            return self._frame(content)
        return {kind.__name__: reader for kind, reader in _CELL_READERS.items()}[tag](content)

    def _frame(self, parts: dict[str, Any]) -> pd.DataFrame:
        frame = pd.DataFrame(dict(enumerate(map(self._column, parts["columns"]))), index=pd.RangeIndex(parts["rows"]))
        frame.columns = pd.Index(self.read(parts["names"]))
        frame.columns.names = self.read(parts.get("header_names", [None] * frame.columns.nlevels))
        if levels := [self._column(each) for each in parts["index"]]:
            index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else pd.Index(levels[0], levels[0].dtype)
            frame.index = index.set_names(self.read(parts["index_names"]))
        return frame

    def _column(self, parts: dict[str, Any]) -> pd.Series:
        import pyarrow as pa

        if "codes" in parts:
            codes, listed = self.read(parts["codes"]), parts["categories"]  # in format 1, a list of cells
            categories = self.read(listed) if isinstance(listed, list) else self._column(listed).rename(None)
            return pd.Series(pd.Categorical.from_codes(codes, categories, ordered=parts["ordered"]))
        if "cells" in parts:
            return pd.Series(self.read(parts["cells"]), dtype=object)
        if "numbers" in parts:
            return pd.Series(self.read(parts["numbers"]))
        table = pa.ipc.open_stream(self._archive.read(parts["arrow"])).read_all()
        table.validate(full=True)
        # Pandas cannot make a dictionary, a list or the like from its type's name, which is all that format 1 has.
        if parts.get("is_arrow") or table.schema.pandas_metadata["columns"][0]["numpy_type"].endswith("[pyarrow]"):
            return pd.Series(pd.arrays.ArrowExtensionArray(table.column(0)))
        return table.to_pandas()["values"]


def saved_bytes(result: Result) -> bytes:
    writer = _Writer()
    index = {"format": FORMAT, "format_version": FORMAT_VERSION, "state": writer.write(storage.result_state(result))}
    files = {_INDEX: json.dumps(index, allow_nan=False).encode(), **writer.files}
    for compression in (zipfile.ZIP_DEFLATED, zipfile.ZIP_STORED):
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as archive:
            for name, content in files.items():
                # A fixed date, so that the same fit gives the same bytes.
                archive.writestr(zipfile.ZipInfo(name), content, compression, compresslevel=1)
        if not _expands_too_far(sum(map(len, files.values())), buffer.tell()):
            break
    return buffer.getvalue()


def _expands_too_far(unpacked: int, packed: int) -> bool:
    return unpacked > max(_ALWAYS_ALLOWED_BYTES, _LARGEST_EXPANSION * packed)


def is_saved_fit(path: Path) -> bool:
    if not path.is_file():
        return False
    try:
        with path.open("rb") as file:
            return file.read(len(_ZIP_MARK)) == _ZIP_MARK
    except OSError:
        return False


def load_saved(path: Path) -> Result:
    if not is_saved_fit(path):
        reason = "is not a saved fit" if path.is_file() else "is no file"
        raise InputError(f"{path} {reason}. Make one with `inla-me fit --save`, or with fit.save(path).")
    try:
        with zipfile.ZipFile(path) as archive:
            state = _state(archive, path)
        # Like any input, it is kept from being overwritten.
        return storage.restore_result(state | {"inputs": [*state["inputs"], str(path.absolute())]})
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"Cannot open {path} as a saved fit ({error!r:.200}). It is damaged, or another kind of file."
        ) from None


def _state(archive: zipfile.ZipFile, path: Path) -> storage.State:
    if _expands_too_far(sum(each.file_size for each in archive.infolist()), path.stat().st_size):
        raise InputError(f"{path} unpacks to over {_LARGEST_EXPANSION} times its size, which no saved fit does.")
    index = json.loads(archive.read(_INDEX))
    if index["format"] != FORMAT:
        raise ValueError("unknown format")
    if index["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} was saved in format {index['format_version']}, by a later inla-me. Upgrade to open it."
        )
    return dict(_Reader(archive).read(index["state"]))
