"""Random effects: independent, along a line, or over neighbouring areas."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from inla_me.arrays import Ints
from inla_me.design.draft import Draft
from inla_me.design.types import Field, FieldKind, FieldTerm
from inla_me.design.variables import recoded
from inla_me.errors import InputError, suggest
from inla_me.spec.formula import Effect
from inla_me.spec.priors import Beta
from inla_me.tables.cells import clean, format_number, meaning
from inla_me.tables.table import Factor

_FEWEST_ELEMENTS = {"iid": 2, "rw1": 3, "rw2": 5, "ar1": 3, "besag": 2, "bym2": 2}
_MOST_UNEVEN_SPACING = 1000
_POSITION_STEPS = 256
_LONGEST_SERIES = 1_000_000


def groups(draft: Draft, column: str) -> Factor:
    """A column that says which group each row is in."""
    if column in draft.spec.covariates:
        raise InputError(f"{column!r} is under `covariates`, so it cannot also define groups. Use a complete column.")
    if (missing := draft.table.is_missing(column)).any():
        draft.table.refuse(
            column, missing, "It defines groups, so every row needs one. Fill it in, or drop those rows."
        )
    return draft.table.factor(column)


def add_effect(
    draft: Draft, effect: Effect, cases: Ints, scale: float, owner: str | None, declare: Callable[[str], int]
) -> FieldTerm:
    subscript = f"[{owner}, {effect.column}]" if owner else f"[{effect.column}]"
    name = ("group" if effect.kind == "iid" else effect.kind) + subscript
    parameters = [declare(f"tau_{name}")]
    if effect.kind == "ar1":
        parameters.append(draft.registry.declare(f"rho{subscript}", "correlation", Beta(1, 1), start=0.3))
    if effect.kind == "bym2":
        parameters.append(draft.registry.declare(f"phi{subscript}", "unit", Beta(1, 1), start=0.5))
    term = add_field(draft, effect, name, scale, tuple(parameters))
    return replace(term, index=term.index[cases], weight=term.weight[cases])


def add_field(draft: Draft, effect: Effect, name: str, scale: float, parameters: tuple[int, ...]) -> FieldTerm:
    """The effect's field, and its term for every case."""
    factor = groups(draft, effect.column)
    blank = Field(name, cast(FieldKind, effect.kind), 0, scale, parameters=parameters)
    field = draft.learn("effect", name, by=lambda: _laid_out(draft, blank, effect.column, factor))
    if effect.kind == "iid":
        # New data may bring new groups. They follow the fitted ones.
        labels = _distinct([*field.labels, *factor.levels])
        field = replace(field, labels=labels, size=len(labels))
    elif effect.kind in ("rw1", "rw2", "ar1"):
        distinct, codes = np.unique(draft.table.numbers(effect.column), return_inverse=True)
        factor = Factor(codes, tuple(map(_label, distinct)))
    index = recoded(factor, field.labels, name).codes[draft.case_rows]
    return FieldTerm(draft.add_field(field), index, np.ones(len(index)))


def _distinct(labels: Sequence[str]) -> tuple[str, ...]:
    """The first spelling of each, so that 7, 007 and 7.0 are one group."""
    first: dict[object, str] = {}
    for label in labels:
        first.setdefault(meaning(label), label)
    return tuple(first.values())


def _label(position: float) -> str:
    return format_number(float(f"{position:.12g}"))


def _laid_out(draft: Draft, field: Field, column: str, factor: Factor) -> Field:
    if len(factor.levels) < _FEWEST_ELEMENTS[field.kind]:
        raise InputError(f"{field.name} needs {_FEWEST_ELEMENTS[field.kind]} or more distinct values of {column!r}.")
    if field.kind == "iid":
        return replace(field, labels=factor.levels, size=len(factor.levels))
    if field.kind in ("besag", "bym2"):
        return _over_areas(field, column, factor, draft.spec.neighbours.get(column))
    values = np.unique(draft.table.numbers(column))
    gaps = np.diff(values)
    steps = (values - values[0]) / gaps.min()
    if field.kind == "ar1":
        if np.abs(steps - np.round(steps)).max() > 1e-6 or steps[-1] > _LONGEST_SERIES:
            raise InputError(f"{field.name} needs equally spaced values of {column!r}, gaps allowed. Round them.")
        grid = values[0] + gaps.min() * np.arange(round(steps[-1]) + 1)
        grid[np.round(steps).astype(int)] = values
        return replace(field, labels=tuple(map(_label, grid)), size=len(grid))
    if gaps.max() / gaps.min() > _MOST_UNEVEN_SPACING:
        raise InputError(f"Some values of {column!r} lie too close together for {field.name}. Round them.")
    # R-INLA matches positions after printing them, which only short binary fractions survive.
    positions = np.round(steps * _POSITION_STEPS) / _POSITION_STEPS + 1
    return replace(field, labels=tuple(map(_label, values)), size=len(values), positions=positions)


def _over_areas(field: Field, column: str, factor: Factor, listed: Mapping[str, Sequence[str]] | str | None) -> Field:
    if not isinstance(listed, Mapping):
        raise InputError(f"{field.name} needs a neighbour list. Give one as `neighbours: {{{column}: ...}}`.")
    pairs = [(clean(area), clean(other)) for area, others in listed.items() for other in others]
    areas = _distinct([*map(clean, listed), *(other for _, other in pairs)])
    position = {meaning(area): at for at, area in enumerate(areas)}
    for area in factor.levels:
        if meaning(area) not in position:
            raise InputError(f"The area {area!r} of column {column!r} is not in `neighbours`. {suggest(area, areas)}")
    for area, other in pairs:
        if meaning(area) == meaning(other):
            raise InputError(f"The area {area!r} is listed as its own neighbour. Remove that entry.")
    if not pairs:
        raise InputError(f"No area of {column!r} has a neighbour. List them, or use (1 | {column}).")
    edges = np.unique(np.sort([[position[meaning(area)] for area in pair] for pair in pairs]), axis=0)
    return replace(field, labels=areas, size=len(areas), neighbours=edges)
