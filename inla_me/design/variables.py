"""The value of each variable of a formula, in each case."""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic import transforms

from inla_me import limits
from inla_me.arrays import Floats, Ints
from inla_me.design.draft import Draft
from inla_me.errors import InputError, suggest
from inla_me.spec.expression import ELEMENTWISE, OPERATORS, Expression
from inla_me.tables.cells import clean, format_number, meaning
from inla_me.tables.table import Factor

_BASES: dict[str, tuple[str, Callable[..., Any]]] = {
    "poly": ("degree", lambda x, size, state: transforms.poly(x, degree=size, _state=state)),
    "bs": ("df", lambda x, size, state: transforms.basis_spline(x, df=size, _state=state)),
    "cr": (
        "df",
        lambda x, size, state: transforms.natural_cubic_spline(x, df=size, constraints="center", _state=state),
    ),
}
_LARGEST_BASIS = 50


def latent_name(draft: Draft, variable: Expression) -> str | None:
    """The continuous covariate that this variable is, if it is one."""
    true = draft.true_values.get(variable.column or "")
    return true.name if true is not None and true.codes is None else None


def evaluate(draft: Draft, variable: Expression) -> Factor | dict[str, Floats]:
    """A factor, or numeric columns by the ending of their names."""
    if not variable.columns:
        raise InputError(f"{variable.label} holds no column, so it is constant. Remove it.")
    for name in variable.columns:
        if name in draft.true_values and draft.true_values[name].codes is None:
            raise InputError(
                f"Cannot fit {variable.label}: it is a transform of the true value of {name!r}, which can "
                f"enter only as {name} itself or in interactions with exact covariates. If the error is "
                "additive on the transformed scale, transform the readings in the data instead."
            )
        if name not in draft.true_values:
            require_complete(draft, name)
    if variable.function in ("C", "factor") or (variable.column and _is_factor(draft, variable.column)):
        return _factor(draft, variable)
    # Knots and means are learned from the rows, not from the cases that repeat some of them.
    by_case = any(name in draft.true_values for name in variable.columns)
    rows = draft.case_rows if by_case else np.arange(len(draft.table))
    columns = _basis(draft, variable, rows) if variable.function in _BASES else {"": numbers(draft, variable, rows)}
    return columns if by_case else {ending: values[draft.case_rows] for ending, values in columns.items()}


def require_complete(draft: Draft, name: str) -> None:
    if (missing := draft.table.is_missing(name)).any():
        remedy = (
            "A prediction needs every exact covariate: fill it in, or drop those rows."
            if draft.is_new_data
            else f"An exact covariate cannot be missing. List {name!r} under `covariates` to impute it, "
            "drop those rows from the data, or leave it out of the model."
        )
        draft.table.refuse(name, missing, remedy)


def numbers(draft: Draft, variable: Expression, rows: Ints, *, yes_no: bool = False) -> Floats:
    """Arithmetic on columns, NaN where one of them is missing."""
    with np.errstate(all="ignore"):
        values = np.broadcast_to(_compute(draft, variable, rows, yes_no), rows.shape).astype(float)
    missing = np.zeros(len(rows), dtype=bool)
    for name in variable.columns:
        if name not in draft.true_values:
            missing |= draft.table.is_missing(name)[rows]
    if (bad := ~(np.abs(values) < 1e100) & ~missing).any():
        row = draft.table.row_name(int(rows[np.argmax(bad)]))
        raise InputError(
            f"{variable.label} is {values[bad][0]:g} in {row}, which cannot be fitted. "
            "Correct the value, or change the transform."
        )
    values[missing] = np.nan
    return values


def _compute(draft: Draft, variable: Expression, rows: Ints, yes_no: bool = False) -> Any:
    def inner(node: ast.expr) -> Any:
        return _compute(draft, Expression.of(node), rows)

    match variable.tree:
        case ast.Name() if variable.label in draft.true_values:
            true = draft.true_values[variable.label]
            if true.is_factor or true.codes is None:
                raise InputError(f"{true.name!r} holds categories, so it cannot be part of arithmetic.")
            return true.codes.astype(float)
        case ast.Name():
            return draft.table.numbers(variable.label, yes_no=yes_no)[rows]
        case ast.Constant(value=int() | float() as value) if abs(value) < 1e300:
            return np.float64(value)
        case ast.UnaryOp(op=op, operand=operand):
            return OPERATORS[type(op)](inner(operand))
        case ast.BinOp(left=left, op=op, right=right):
            return OPERATORS[type(op)](inner(left), inner(right))
        case ast.Compare(ast.Name() as name, [ast.Eq() | ast.NotEq() as op], [ast.Constant(str() as level)]):
            return 1.0 * OPERATORS[type(op)](_is_level(draft, Expression.of(name).label, level, rows), True)
        case ast.Compare(left=left, ops=[op], comparators=[right]):
            return 1.0 * OPERATORS[type(op)](inner(left), inner(right))
        case ast.Call() if variable.function in ELEMENTWISE:
            return ELEMENTWISE[variable.function](inner(variable.only_argument().tree))
        case ast.Call() if variable.function in ("center", "scale"):
            values = inner(variable.only_argument().tree)
            mean, sd = draft.learn("moments", variable.code, by=lambda: _moments(values))
            return (values - mean) / (sd if variable.function == "scale" else 1)
    raise InputError(f"{variable.label} cannot be used in that place in a formula. Compute it in the data.")


def _moments(values: Floats) -> tuple[float, float]:
    series = pd.Series(values)
    return float(series.mean()), float(series.std())


def _is_factor(draft: Draft, name: str) -> bool:
    if name in draft.true_values:
        return draft.true_values[name].is_factor
    return draft.learn("is factor", name, by=lambda: draft.table.is_factor(name))


def _categories(draft: Draft, name: str, rows: Ints) -> Factor:
    true = draft.true_values.get(name)
    if true is not None and true.codes is not None:
        return Factor(true.codes, true.categories)
    factor = draft.table.factor(name)
    return Factor(factor.codes[rows], factor.levels)


def _is_level(draft: Draft, name: str, level: str, rows: Ints) -> Any:
    factor, level = _categories(draft, name, rows), clean(level)
    if level not in factor.levels and not draft.is_new_data:
        raise InputError(f"Column {name!r} has no category {level!r}. {suggest(level, factor.levels)}")
    return np.array([*(other == level for other in factor.levels), False])[factor.codes]


def _factor(draft: Draft, variable: Expression) -> Factor:
    inside, reference = (variable, None) if variable.column else variable.arguments("x", "ref", optional=1)
    assert inside is not None
    if inside.column:
        factor = _categories(draft, inside.column, draft.case_rows)
    else:
        codes, distinct = pd.factorize(numbers(draft, inside, draft.case_rows), sort=True)
        factor = Factor(codes, tuple(format_number(float(number)) for number in distinct))
    levels = draft.learn("levels", variable.code, by=lambda: _ordered_levels(variable, factor, reference))
    return recoded(factor, levels, variable.label)


def recoded(factor: Factor, levels: tuple[str, ...], label: str) -> Factor:
    position = {meaning(level): at for at, level in enumerate(levels)}
    for level in factor.levels:
        if meaning(level) not in position:
            raise InputError(f"{label} has the category {level!r}, which the fit never saw. {suggest(level, levels)}")
    return Factor(np.array([*(position[meaning(level)] for level in factor.levels), -1])[factor.codes], levels)


def check_level_count(label: str, count: int) -> None:
    if count > limits.FACTOR_LEVELS:
        raise InputError(
            f"{label} has {count:,} categories; the limit is {limits.FACTOR_LEVELS}. If it is an identifier, "
            f"remove it or give it a random intercept: (1 | {label})."
        )
    if count < 2:
        raise InputError(f"{label} is constant: it has only one category. Remove it from the model.")


def _ordered_levels(variable: Expression, factor: Factor, reference: Expression | None) -> tuple[str, ...]:
    check_level_count(variable.label, len(factor.levels))
    if reference is None:
        return factor.levels
    first = clean(str(reference.tree.value)) if isinstance(reference.tree, ast.Constant) else reference.label
    if first not in factor.levels:
        raise InputError(f"{variable.label} has no category {first!r}. {suggest(first, factor.levels)}")
    return (first, *(level for level in factor.levels if level != first))


def _basis(draft: Draft, variable: Expression, rows: Ints) -> dict[str, Floats]:
    size_name, expand = _BASES[str(variable.function)]
    inside, size = variable.arguments("x", size_name)
    assert inside is not None and size is not None
    if not size.code.isdigit() or not 1 <= int(size.code) <= _LARGEST_BASIS:
        raise InputError(f"In {variable.label}, {size_name} must be a whole number from 1 to {_LARGEST_BASIS}.")
    values = numbers(draft, inside, rows)
    state: dict[str, Any] = draft.learn("basis", variable.code, by=dict)
    if not state and len(np.unique(values)) <= int(size.code):
        raise InputError(f"{inside.label} has too few distinct values for {variable.label}. Lower {size_name}.")
    try:
        basis = expand(values, int(size.code), state).__wrapped__
    except ValueError as error:
        raise InputError(f"Cannot compute {variable.label}: {error}") from None
    columns = basis.values() if isinstance(basis, dict) else np.asarray(basis).T
    return {f"[{number}]": np.asarray(column) for number, column in enumerate(columns, start=1)}
