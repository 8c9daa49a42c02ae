"""Data frames that R saved with saveRDS or save. They are parsed as data: R is not started."""

import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from rdata.conversion import convert
from rdata.parser import RObject, RObjectType

from inla_me import limits
from inla_me.errors import InputError
from inla_me.tables import cells
from inla_me.tables.r_parser import parse
from inla_me.tables.request import Request, check_rows
from inla_me.tables.table import Table
from inla_me.tables.text import pieces, unpacked

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_VECTORS = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL)


def read_r(path: Path, request: Request) -> Table:
    for _ in pieces(path, limits.TABLE_BYTES, "table"):
        pass  # a file that unpacks past the limit is refused before any of it is held
    with unpacked(path) as file, warnings.catch_warnings():
        # These concern the file's ending, and classes that are not needed.
        warnings.simplefilter("ignore")
        parsed = parse(file.read())
        reader = _Reader(parsed.extra.encoding or "utf-8")
        frames = dict(reader.frames(parsed.object, path.stem))
        if not frames:
            raise InputError(f"{path} holds no data frame. Save one: saveRDS(as.data.frame(x), file).")
        headers = {name: reader.attribute(frame, "names") for name, frame in frames.items()}
        name = request.sheet_among({name: request.count_in(each) for name, each in headers.items()}, path, "data frame")
        header, vectors = headers[name], [_resolved(each) for each in frames[name].value]
        count = reader.row_count(frames[name])
        check_rows(count)
        chosen = request.chosen(header, count * len(header) > limits.WHOLE_TABLE_CELLS)
        columns = {at: reader.column(vectors[at], count) for at in chosen}
        labels = {cells.clean(header[at]): found for at in chosen if (found := reader.labels(vectors[at]))}
    notes = (f"Of the {len(frames)} data frames in {path.name}, {name!r} is read.",) * (len(frames) > 1)
    return request.file_table(header, columns, value_labels=labels, notes=notes)


def _resolved(node: RObject) -> RObject:
    return node.referenced_object or node


class _Reader:
    """Converts only what a table needs: a workspace may also hold functions and fits."""

    def __init__(self, encoding: str) -> None:
        self._encoding = encoding

    def _text(self, node: RObject) -> Any:
        text = convert(node, default_encoding=self._encoding)
        return text.decode("cp1252", errors="replace") if isinstance(text, bytes) else text

    def _pairs(self, node: RObject | None) -> dict[str, RObject]:
        pairs = {}
        while node is not None and node.info.type is RObjectType.LIST and node.tag is not None:
            pairs[self._text(_resolved(node.tag).value)] = _resolved(node.value[0])
            node = node.value[1]
        return pairs

    def _values(self, node: RObject) -> Any:
        if node.info.type is RObjectType.STR:
            return [self._text(each) for each in node.value]
        return np.ma.filled(np.ma.asarray(node.value).astype(float), np.nan) if node.info.type in _VECTORS else []

    def attribute(self, node: RObject, name: str) -> Any:
        found = self._pairs(node.attributes).get(name)
        return [] if found is None else self._values(found)

    def frames(self, node: RObject, name: str) -> Iterator[tuple[str, RObject]]:
        """The data frames in a workspace or in a named list, or the one that the file is."""
        inner: Mapping[str, RObject] = self._pairs(node)
        if node.info.type is RObjectType.VEC and "data.frame" in self.attribute(node, "class"):
            yield from [(name, node)] * bool(node.value)
        elif node.info.type is RObjectType.VEC and not node.info.object:
            inner = dict(zip(self.attribute(node, "names"), map(_resolved, node.value), strict=False))
        for key, each in inner.items():
            yield from self.frames(each, key)

    def row_count(self, frame: RObject) -> int:
        """R abbreviates the row names 1 to n as NA, -n."""
        names = self._pairs(frame.attributes)["row.names"].value
        return abs(int(names[1])) if len(names) == 2 and np.ma.is_masked(names[0]) else len(names)

    def column(self, node: RObject, count: int) -> Any:
        values, classes = self._values(node), self.attribute(node, "class")
        if len(values) != count:
            return pd.Series([[]] * count, dtype=object)  # a list or a matrix, which is refused if the model uses it
        if node.info.type is RObjectType.STR:
            texts = pd.Series(values, dtype="string[pyarrow]")
            return texts.mask(texts.isin(self.attribute(node, "na_values")))
        if "factor" in classes:
            levels = self.attribute(node, "levels")
            named = np.array([None, *levels], dtype=object)[np.nan_to_num(values).astype(int)]
            return pd.Categorical(named, [level for level in dict.fromkeys(levels) if level is not None])
        if "integer64" in classes:
            whole = values.view(np.int64)
            return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
        if (is_span := "difftime" in classes) or "Date" in classes or "POSIXct" in classes:
            unit = self.attribute(node, "units")[0] if is_span else ("secs", "days")["Date" in classes]
            ticks = np.where(np.isfinite(values), np.round(values * _SECONDS[unit] * 1e6), np.nan)
            return pd.Series(ticks.astype("timedelta64[us]" if is_span else "datetime64[us]"))
        # The package haven keeps SPSS's own missing-value codes in these.
        low, high = [*self.attribute(node, "na_range"), np.nan, np.nan][:2]
        is_code = np.isin(values, self.attribute(node, "na_values")) | ((values >= low) & (values <= high))
        return np.where(is_code | np.isnan(values), np.nan, values)

    def labels(self, node: RObject) -> dict[Any, str]:
        """Value labels, as haven keeps them."""
        if (labels := self._pairs(node.attributes).get("labels")) is None:
            return {}
        codes = np.asarray(self._values(labels)).tolist()
        return dict(zip(codes, self.attribute(labels, "names"), strict=False))
