"""The levels of a design, one below the other, as the rows that R-INLA gets."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import count

import numpy as np

from inla_me.arrays import Floats
from inla_me.design.types import Design, FieldTerm, Level, Predictor
from inla_me.distributions.survival import entries, events
from inla_me.engines.rinla.hazards import in_its_terms
from inla_me.engines.rinla.lowering import ABSENT, EXACT_PRECISION, first_response


@dataclass(frozen=True)
class Use:
    """One f() term: a field itself, or a copy of it that is scaled by a parameter."""

    field: int
    parameter: int | None = None
    # The columns that index it. It has several if a row holds several of its elements. Each has a column of weights.
    slots: tuple[str, ...] = ()


@dataclass(frozen=True)
class Slope:
    """A random slope on a true value. Each unit of its mean adds to the weights of a slot, and to the offset."""

    name: str  # of the column that indexes it; `_weight` and `_offset` end the names of what it adds
    effect: str
    value: str  # the field of true values
    slot: str


@dataclass
class Stack:
    levels: tuple[Level, ...]
    columns: dict[str, Floats]  # under names that we make up, so that they are safe in R
    fixed_effects: dict[str, int]  # each column's parameter
    uses: dict[str, Use]
    slopes: list[Slope]

    def column(self, name: str, elsewhere: float) -> Floats:
        if name not in self.columns:
            self.columns[name] = np.full(sum(len(level.rows) for level in self.levels), elsewhere)
        return self.columns[name]


def field_name(field: int) -> str:
    return f"u{field + 1}"


def stack_levels(design: Design, anchors: Mapping[int, Floats]) -> Stack:
    """Of a design that has been lowered."""
    levels = tuple(part for level in design.levels for part in in_its_terms(level.family, level))
    # A field may appear only through its copies.
    uses = {field_name(at): Use(at, None, (field_name(at),)) for at in range(len(design.fields))}
    stack, end = Stack(levels, {}, {}, uses, []), 0
    for number, level in enumerate(levels, start=1):
        rows, end = slice(end, end + len(level.rows)), end + len(level.rows)
        stack.column("level", 0.0)[rows] = number
        _add_response(stack, rows, level)
        _add_predictor(stack, rows, design, level.predictor, anchors)
    for name in uses:
        stack.column(name, np.nan)
        stack.column(f"{name}_weight", 0.0)
    return stack


def _add_response(stack: Stack, rows: slice, level: Level) -> None:
    response, family = first_response(level), level.family
    stack.column("y", np.nan)[rows] = response.value
    # A known SD that is next to nothing would bring the same noise as a huge exact precision.
    weight = response.weight if level.parameters else np.minimum(response.weight, EXACT_PRECISION)
    scale = stack.column("scale", 1.0)
    if family.kernel == "gaussian":
        scale[rows] = EXACT_PRECISION if level.exact else weight
    stack.column("trials", 1.0)[rows] = response.weight if family.takes_trials else 1
    if family.is_survival:
        stack.column("event", np.nan)[rows] = np.where(np.isnan(response.value), np.nan, events(response))
        stack.column("entry", np.nan)[rows] = entries(response)
    if level.kind == "gap":
        stack.column("category_size", 0.0)[rows] = events(response)
    if response.side is not None:
        stack.column("limit", np.nan)[rows], stack.column("side", 0.0)[rows] = level.response.value, response.side


def _add_predictor(
    stack: Stack, rows: slice, design: Design, predictor: Predictor, anchors: Mapping[int, Floats]
) -> None:
    stack.column("offset", 0.0)[rows] = predictor.offset
    for at, values in zip(predictor.parameters, predictor.columns.T, strict=True):
        if design.parameters[at].is_fixed:
            stack.columns["offset"][rows] += design.parameters[at].start * values
        else:
            stack.fixed_effects[f"b{at + 1}"] = at
            stack.column(f"b{at + 1}", 0.0)[rows] = values
    for term in predictor.terms:
        _add_term(stack, rows, design, term)
    for product in predictor.products:
        (effect, value), name = product.elements, f"s{len(stack.slopes) + 1}"
        slot = _add_term(stack, rows, design, FieldTerm(*value, 0 * product.weight))
        stack.slopes.append(Slope(name, field_name(effect.field), field_name(value.field), slot))
        stack.column(name, np.nan)[rows] = effect.at + 1
        stack.column(f"{name}_weight", 0.0)[rows] = product.weight
        stack.column(f"{name}_offset", 0.0)[rows] = -product.weight * anchors[value.field][value.at]


def _add_term(stack: Stack, rows: slice, design: Design, term: FieldTerm) -> str:
    """Into the first slot that is free in these rows, or that has the same elements there."""
    name = field_name(term.field) + ("" if term.parameter is None else f"_b{term.parameter + 1}")
    # A random walk is indexed by where its elements lie.
    positions = design.fields[term.field].positions
    index = np.where(term.index == ABSENT, np.nan, term.index + 1 if positions is None else positions[term.index])
    for slot in (name if number == 1 else f"{name}_{number}" for number in count(1)):
        held = stack.column(slot, np.nan)[rows]
        if np.isnan(held).all() or np.array_equal(held, index, equal_nan=True):
            break
    held[:] = index
    stack.column(f"{slot}_weight", 0.0)[rows] += term.weight
    slots = stack.uses[name].slots if name in stack.uses else ()
    stack.uses[name] = Use(term.field, term.parameter, tuple(dict.fromkeys([*slots, slot])))
    return slot
