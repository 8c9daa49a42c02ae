"""A model together with its data."""

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from inla_me.design.build import Blueprint, build
from inla_me.design.defaults import Written, write_out
from inla_me.design.defaults.event import with_event
from inla_me.design.types import Design
from inla_me.errors import InputError
from inla_me.spec.checks import check_spec, expected_columns
from inla_me.spec.instruments import refuse_plausible_values
from inla_me.spec.model_file import read_model_file
from inla_me.spec.schema import ModelSpec
from inla_me.tables.read import read_requested, read_table
from inla_me.tables.request import Request
from inla_me.tables.table import Table
from inla_me.tables.text import user_path
from inla_me.threads import serial_blas

# Keys whose text is never just the name of a column.
_NO_COLUMN = {
    "formula",
    "family",
    "link",
    "event",
    "as_is",
    "imputation",
    "missingness",
    "bias_predictors",
    "personal_bias",
    "priors",
    "neighbours",
    "missing_values",
    "sheet",
}


@dataclass(frozen=True)
class Problem:
    asked: ModelSpec  # as the user gave it
    table: Table
    data_path: Path | None = None
    data_sha256: str | None = None  # of that file, when it was read
    inputs: tuple[Path, ...] = ()  # every file that it was read from
    # A model that was derived from the user's keeps priors for parameters that it no longer has.
    is_derived: bool = False
    stored: Written | None = None  # a stored model keeps the defaults of the release that made it
    is_normal: bool = False  # see `with_normal_defaults`

    @cached_property
    def written(self) -> Written:
        if self.stored:
            return self.stored
        with serial_blas():
            written = write_out(self.asked, self.table, is_derived=self.is_derived, is_normal=self.is_normal)
            return with_event(written, self.table)

    def with_normal_defaults(self) -> "Problem":
        """With normal imputation models that do not count on the values being exact, as a sweep of errors needs."""
        return replace(self, is_normal=True) if self.written.shaped else self

    def for_engine(self, engine: str) -> "Problem":
        """R-INLA cannot fit normal scores, so where it is asked for, no default takes them."""
        is_scored = any(self.spec.covariates[name].scale == "scores" for name in self.written.shaped)
        return self.with_normal_defaults() if engine == "rinla" and is_scored else self

    @property
    def spec(self) -> ModelSpec:
        """With every default written out."""
        return self.written.spec

    @cached_property
    def blueprint(self) -> Blueprint:
        with serial_blas():
            built = build(self.spec, self.table, ignore_unused_priors=self.is_derived)
        design = self.written.remarked(built.design)
        notes, warnings = (dict.fromkeys(a + b) for a, b in zip(self.table.remarks(), built.remarks, strict=True))
        design = replace(design, notes=(*notes, *design.notes), warnings=(*warnings, *design.warnings))
        return replace(built, design=design)

    @property
    def design(self) -> Design:
        return self.blueprint.design

    def checked(self) -> "Problem":
        """Building the design is what finds the mistakes that depend on the data."""
        _ = self.blueprint
        return self

    def read_new(self, data: Any) -> Table:
        """Other rows, whose cells are read as the fitted ones were."""
        request = _request(self.spec)
        # A column with a covariate's own name may give its true values.
        table, _ = read_requested(
            data, replace(request, expected={*request.expected, *self.spec.covariates}, sheet=None)
        )
        fitted, places = self.table, table.named_positions()
        settled = {table.headers[at]: fitted.column(name).settled for name, at in places.items() if name in fitted}
        last_year = max(table.last_year, fitted.last_year)
        return replace(table, settled=settled, has_first_rules=fitted.has_first_rules, last_year=last_year)

    def derive(self, table: Table | None = None, **changes: Any) -> "Problem":
        return Problem(
            self.spec.replace(**changes), self.table if table is None else table, None, None, self.inputs, True
        )


def load(spec: ModelSpec, data: Any, folder: Path = Path(), inputs: tuple[Path, ...] = ()) -> Problem:
    """Read the data, and any neighbour list, whose path is relative to `folder`."""
    check_spec(spec)
    refuse_plausible_values(spec)
    paths = {column: _beside(folder, listed) for column, listed in spec.neighbours.items() if isinstance(listed, str)}
    if paths:
        spec = spec.replace(
            neighbours={**spec.neighbours, **{column: _neighbours(path) for column, path in paths.items()}}
        )
    table, digest = read_requested(data, _request(spec))
    coded = spec.missing_values if isinstance(spec.missing_values, Mapping) else ()
    for name in (*coded, *(() if isinstance(spec.as_is, bool) else spec.as_is)):
        table.position(name)
    data_path = user_path(data).absolute() if isinstance(data, str | os.PathLike) else None
    read = (*inputs, *paths.values(), *filter(None, [data_path]))
    return Problem(spec, table, data_path, digest, tuple(path.absolute() for path in read))


def _request(spec: ModelSpec) -> Request:
    expected = expected_columns(spec)
    return Request(expected, {*expected, *_texts_in(spec)}, spec.sheet, spec.decimal, spec.missing_values, spec.as_is)


@cache
def _keys_of_free_text(model: type[BaseModel]) -> list[str]:
    fields = model.model_fields.items()
    return [key for key, field in fields if key not in _NO_COLUMN and "Literal" not in str(field.annotation)]


def _texts_in(value: object) -> Iterator[str]:
    """The values of a model's keys that may name a column, such as those of `weights` and `error_sd`."""
    if isinstance(value, BaseModel):
        value = [getattr(value, key) for key in _keys_of_free_text(type(value))]
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _texts_in(each)


def load_file(path: Path, data: Any = None, loader: Callable[..., Problem] = load) -> Problem:
    """`data` takes the place of the file's own."""
    file = read_model_file(path)
    if data is None and file.data is None:
        raise InputError(f"{path} names no data. Add `data: table.csv` to it, or pass the data separately.")
    spec = ModelSpec.model_construct(**{key: value for key, value in file if key != "data"})
    return loader(spec, _beside(path.parent, str(file.data)) if data is None else data, path.parent, (path,))


def paths_named_in(path: Path) -> list[Path]:
    """The files that a model file reads; none if it cannot be read itself."""
    try:
        file = read_model_file(path)
    except InputError:
        return []
    return [_beside(path.parent, named) for named in (file.data, *file.neighbours.values()) if isinstance(named, str)]


def _beside(folder: Path, named: str) -> Path:
    """A model file that was written on Windows has backslashes."""
    return folder / user_path(named.replace("\\", "/"))


def _neighbours(path: Path) -> Mapping[str, list[str]]:
    table = read_table(path, ("area", "neighbour"))
    areas, others = table.factor("area"), table.factor("neighbour")
    if (blank := areas.codes < 0).any():
        table.refuse("area", blank, f"Each row of {path} names an area.")
    listed: dict[str, list[str]] = {area: [] for area in areas.levels}
    for area, other in zip(areas.codes, others.codes, strict=True):
        listed[areas.levels[area]] += [others.levels[other]] if other >= 0 else []
    return listed
