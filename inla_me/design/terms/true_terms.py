"""Variables that hold true values: straight lines in one of them where that is so, and functions otherwise."""

import ast
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from inla_me.arrays import Floats, Ints
from inla_me.design.draft import Draft
from inla_me.design.scales import Intervals
from inla_me.design.terms.bases import Expansion
from inla_me.design.terms.variables import Program, Truth, compiled, moments, numbers, true_names
from inla_me.design.types import Rows
from inla_me.spec.expression import Expression
from inla_me.tables.cells import format_number
from inla_me.tables.table import Factor

_LOGARITHMS = {"log": 1.0, "log2": 1 / np.log(2), "log10": 1 / np.log(10)}


class Line(NamedTuple):
    """`slope * value + constant`, for a true value on the scale of its model."""

    name: str
    slope: Floats | float = 1.0
    constant: Floats | float = 0.0

    def times(self, factor: Floats | float) -> "Line":
        return Line(self.name, self.slope * factor, self.constant * factor)

    def plus(self, amount: Floats | float) -> "Line":
        return Line(self.name, self.slope, self.constant + amount)


def as_line(draft: Draft, variable: Expression) -> Line | None:
    """Such terms keep a model linear, which R-INLA and the closed forms need."""

    def line(node: ast.expr) -> Line | None:
        return as_line(draft, Expression.of(node))

    def exact(node: ast.expr) -> Floats | None:
        part = Expression.of(node)
        return None if true_names(draft, part) else numbers(draft, part, draft.all_rows)

    def scale_of(part: Expression) -> str | None:
        true = draft.true_values.get(part.column or "")
        return true.linear_scale if true else None

    match variable.tree:
        case ast.Name() if scale_of(variable) == "linear":
            return Line(variable.label)
        case ast.Call() if variable.function in _LOGARITHMS and scale_of(variable.only_argument()) == "log":
            return Line(variable.only_argument().label, _LOGARITHMS[variable.function])
        case ast.Call() if variable.function == "scores" and scale_of(inside := variable.only_argument()) == "scores":
            return None if isinstance(draft.true_values[inside.label].transform, Intervals) else Line(inside.label)
        case ast.Call() if variable.function == "I":
            return as_line(draft, variable.only_argument())
        case ast.Call() if variable.function in ("center", "scale"):
            mean, sd = moments(draft, variable)
            return (inner := as_line(draft, variable.only_argument())) and inner.plus(-mean).times(1 / sd)
        case ast.UnaryOp(op=op, operand=operand):
            return (inner := line(operand)) and inner.times(-1.0 if isinstance(op, ast.USub) else 1.0)
        case ast.BinOp(left=left, op=op, right=right) if (inner := line(left)) and (other := exact(right)) is not None:
            if isinstance(op, ast.Add | ast.Sub):
                return inner.plus(other if isinstance(op, ast.Add) else -other)
            if isinstance(op, ast.Mult | ast.Div):
                return inner.times(other if isinstance(op, ast.Mult) else 1 / other)
        case ast.BinOp(left=left, op=op, right=right) if (inner := line(right)) and (other := exact(left)) is not None:
            if isinstance(op, ast.Add | ast.Sub):
                return inner.times(1.0 if isinstance(op, ast.Add) else -1.0).plus(other)
            if isinstance(op, ast.Mult):
                return inner.times(other)
    return None


@dataclass(frozen=True, eq=False)
class Computed:
    """Any function of true values and columns."""

    inputs: tuple[str, ...]
    program: Program
    expansion: Expansion | None
    is_partial: bool
    switches: tuple[Program, ...]  # step functions, one of which changes wherever a column jumps or has a corner

    @classmethod
    def of(cls, draft: Draft, variable: Expression, expansion: Expansion | None = None) -> "Computed":
        program = compiled(draft, variable)
        switches = [compiled(draft, each) for each in _comparisons(variable) if true_names(draft, each)]
        switches += [partial(_interval, expansion, program)] if expansion and expansion.is_factor else []
        return cls(true_names(draft, variable), program, expansion, _is_partial(draft, variable), tuple(switches))

    def __call__(self, true: Truth, rows: Rows) -> Sequence[Floats]:
        values = self.program(true, rows)
        return list(self.expansion.columns(values)) if self.expansion else [values]


def _comparisons(variable: Expression) -> Iterator[Expression]:
    for node in ast.walk(variable.tree):
        match node:
            case ast.Compare():
                yield Expression.of(node)
            case ast.Call(ast.Name("abs"), [inside]):
                yield Expression.of(ast.Compare(inside, [ast.Gt()], [ast.Constant(0)]))


def _interval(expansion: Expansion, program: Program, true: Truth, rows: Rows) -> Ints:
    return np.argmax(expansion.columns(program(true, rows)), axis=0)


def _is_partial(draft: Draft, variable: Expression) -> bool:
    def may_be_negative(node: ast.expr) -> bool:
        part = Expression.of(node)
        true = draft.true_values.get(part.column or "")
        return bool(true_names(draft, part)) and not (true and true.transform.range[0] >= 0)

    for node in ast.walk(variable.tree):
        match node:
            case ast.Call(ast.Name("log" | "log2" | "log10" | "log1p" | "sqrt"), [inside]) if may_be_negative(inside):
                return True
            case ast.BinOp(left, ast.Pow(), right) if not Expression.of(right).code.isdigit() and may_be_negative(left):
                return True
    return False


@dataclass(frozen=True, eq=False)
class Lookup:
    """Functions of one true category."""

    name: str
    table: Floats  # shape (columns, categories)

    is_partial = False

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self.name,)

    def __call__(self, true: Truth, rows: Rows) -> Sequence[Floats]:
        return list(self.table.take(true[self.name], axis=1))


def by_category(draft: Draft, variable: Expression) -> Floats | None:
    """A variable's value for each category, if one true category is all that it depends on."""
    true = draft.true_values.get(variable.columns[0])
    if len(variable.columns) > 1 or not true or not true.categories:
        return None
    with np.errstate(all="ignore"):
        return compiled(draft, variable)({true.name: np.arange(len(true.categories))}, slice(None))


def factor_by_category(draft: Draft, inside: Expression) -> Factor | None:
    true = draft.true_values.get(inside.column or "")
    if true and true.categories:
        return Factor(np.arange(len(true.categories)), true.categories)
    if (values := by_category(draft, inside)) is None:
        return None
    codes, distinct = pd.factorize(values, sort=True)
    return Factor(codes, tuple(format_number(float(number)) for number in distinct))
