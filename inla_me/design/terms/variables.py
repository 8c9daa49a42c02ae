"""Arithmetic on columns and on true values, and factors."""

import ast
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from inla_me import limits
from inla_me.arrays import Floats, Ints
from inla_me.design.draft import Draft
from inla_me.design.scales import Scores
from inla_me.design.terms.encoding import Moments
from inla_me.design.terms.labels import matches
from inla_me.design.types import Rows
from inla_me.errors import InputError, suggest
from inla_me.spec.expression import ELEMENTWISE, FACTORS, OPERATORS, Expression
from inla_me.tables.cells import clean, format_number
from inla_me.tables.table import Factor

Truth = Mapping[str, np.ndarray]
# A variable's value in some data rows, given those rows' true values.
Program = Callable[[Truth, Rows], Any]


def true_names(draft: Draft, variable: Expression) -> tuple[str, ...]:
    return tuple(name for name in variable.columns if name in draft.true_values)


def require_complete(draft: Draft, name: str) -> None:
    if (missing := draft.table.is_missing(name)).any():
        draft.table.refuse(name, missing, draft.remedy_for_gaps(name))


def numbers(draft: Draft, variable: Expression, rows: Ints, *, yes_no: bool = False) -> Floats:
    """Arithmetic on columns, NaN where one of them is missing. A true value counts as its rough guess."""
    rough = {name: draft.rough_truth(name)[rows] for name in true_names(draft, variable)}
    with np.errstate(all="ignore"):
        values = np.broadcast_to(compiled(draft, variable, yes_no)(rough, rows), rows.shape).astype(float)
    missing = np.zeros(len(rows), dtype=bool)
    for name in variable.columns:
        if name not in rough:
            missing |= draft.table.is_missing(name)[rows]
    if (bad := ~(np.abs(values) < 1e100) & ~missing).any():
        row = draft.table.row_name(int(rows[np.argmax(bad)]))
        remedy = (
            f"If {next(iter(rough))!r} is always above 0, give it `scale: log`; or change the transform."
            if rough
            else "Correct the value, or change the transform."
        )
        raise InputError(f"{variable.label} is {values[bad][0]:g} in {row}, which cannot be fitted. {remedy}")
    values[missing] = np.nan
    return values


# Programs are made of these, not of closures, so that a design can be sent to another process.


def _constant(value: float, true: Truth, rows: Rows) -> Any:
    return np.float64(value)


def _column(values: np.ndarray, true: Truth, rows: Rows) -> Any:
    return values[rows]


def _true_value(name: str, true: Truth, rows: Rows) -> Any:
    return true[name]


def _applied(function: Callable[..., Any], arguments: list[Program], true: Truth, rows: Rows) -> Any:
    result = function(*(argument(true, rows) for argument in arguments))
    return 1.0 * result if result.dtype == bool else result


def _standardised(mean: float, sd: float, values: Floats) -> Floats:
    return (values - mean) / sd


def compiled(draft: Draft, variable: Expression, yes_no: bool = False) -> Program:
    def applied(function: Callable[..., Any], *nodes: ast.expr) -> Program:
        return partial(_applied, function, [compiled(draft, Expression.of(node)) for node in nodes])

    match variable.tree:
        case ast.Name() if variable.label in draft.true_values:
            true = draft.true_values[variable.label]
            if true.is_factor:
                raise InputError(f"{true.name!r} holds categories, so it cannot be part of arithmetic.")
            program = partial(_true_value, true.name)
            if true.categories:
                return partial(_applied, np.array(true.categories, dtype=float).take, [program])
            return program
        case ast.Name():
            return partial(_column, draft.table.numbers(variable.label, yes_no=yes_no))
        case ast.Constant(value=int() | float() as value) if abs(value) < 1e300:
            return partial(_constant, value)
        case ast.UnaryOp(op=op, operand=operand):
            return applied(OPERATORS[type(op)], operand)
        case ast.BinOp(ast.Name(), ast.Sub(), ast.Name()) if _are_two_dates(draft, variable):
            return partial(_column, np.subtract(*draft.table.days(*variable.columns)))
        case ast.BinOp(left=left, op=op, right=right):
            return applied(OPERATORS[type(op)], left, right)
        case ast.Compare(ast.Name() as name, [ast.Eq() | ast.NotEq() as op], [ast.Constant(str() as level)]):
            return _is_level(draft, variable, Expression.of(name).label, clean(level), isinstance(op, ast.Eq))
        case ast.Compare(left=left, ops=[op], comparators=[right]):
            return applied(OPERATORS[type(op)], left, right)
        case ast.Call() if variable.function in ELEMENTWISE:
            return applied(ELEMENTWISE[variable.function], variable.only_argument().tree)
        case ast.Call() if variable.function in ("center", "scale"):
            return applied(partial(_standardised, *moments(draft, variable)), variable.only_argument().tree)
        case ast.Call() if variable.function == "scores":
            return applied(_scores(draft, variable).scores_of, variable.only_argument().tree)
    raise InputError(f"{variable.label} cannot be used in that place in a formula. Compute it in the data.")


def _are_two_dates(draft: Draft, variable: Expression) -> bool:
    names = variable.columns
    return len(names) == 2 and all(name not in draft.true_values and draft.table.has_dates(name) for name in names)


def moments(draft: Draft, variable: Expression) -> Moments:
    learned = draft.encoding.moments
    if variable.code not in learned:
        learned[variable.code] = _learn_moments(draft, variable)
    return learned[variable.code]


def _learn_moments(draft: Draft, variable: Expression) -> Moments:
    series = pd.Series(numbers(draft, variable.only_argument(), draft.all_rows))
    if variable.function == "center":
        return Moments(float(series.mean()), 1.0)
    sd = float(series.std())
    if true_names(draft, variable):
        draft.notes.append(
            f"{variable.label} divides by {sd:.4g}, the SD of the rows' mean readings with any gaps filled. That "
            "is not the SD of the true values. For an effect of a size that you choose, give `contrast` a step."
        )
    return Moments(float(series.mean()), sd)


def _scores(draft: Draft, variable: Expression) -> Scores:
    """A covariate that is modelled by its scores has those."""
    inside, learned = variable.only_argument(), draft.encoding.scores
    true = draft.true_values.get(inside.column or "")
    if true and isinstance(true.transform, Scores):
        return true.transform
    if variable.code not in learned:
        learned[variable.code] = Scores.of(numbers(draft, inside, draft.all_rows))
    return learned[variable.code]


def _is_level(draft: Draft, comparison: Expression, name: str, level: str, is_wanted: bool) -> Program:
    codes: Program
    if name in draft.true_values:
        levels, codes = draft.true_values[name].categories, partial(_true_value, name)
    else:
        factor = draft.table.factor(name)
        levels, codes = factor.levels, partial(_column, factor.codes)
    if draft.encoding.is_first_use(comparison) and level not in levels:
        raise InputError(f"Column {name!r} has no category {level!r}. {suggest(level, levels)}")
    is_match = np.array([*(other == level for other in levels), False]) == is_wanted
    return partial(_applied, (1.0 * is_match).take, [codes])


def is_factor(draft: Draft, variable: Expression) -> bool:
    name = variable.column
    if name is None:
        if variable.function == "ordered":
            raise InputError(f"{variable.label} can only be an outcome. For a covariate, write factor(...).")
        return variable.function in FACTORS
    if name in draft.true_values:
        return draft.true_values[name].is_factor
    learned = draft.encoding.is_factor
    if variable.code not in learned:
        learned[variable.code] = draft.table.is_factor(name)
    return learned[variable.code]


def is_logical(draft: Draft, variable: Expression) -> bool:
    """Whether it is TRUE or FALSE, which R codes as a factor. Fits of format 1 took it as a number."""
    if draft.table.has_first_rules:
        return False
    learned = draft.encoding.is_logical
    if variable.code not in learned:
        name = variable.column
        learned[variable.code] = variable.is_comparison if name is None else _holds_true_or_false(draft, name)
    return learned[variable.code]


def _holds_true_or_false(draft: Draft, name: str) -> bool:
    keys = draft.spec.covariates.get(name)
    column = keys.observed[0] if keys and keys.observed else name
    if not (is_present := ~draft.table.is_missing(column)).any():
        return False
    first = int(is_present.argmax())
    if draft.table.column(column).values[first] not in (0, 1):
        return False
    return clean(str(draft.table.frame.iat[first, draft.table.position(column)])).casefold() in ("true", "false")


def factor_parts(variable: Expression) -> tuple[Expression, tuple[str, ...]]:
    """What a factor is made of, and the levels that are to come first."""
    if variable.column:
        return variable, ()
    inside, reference, levels = variable.arguments("x", "ref", "levels", optional=2)
    assert inside is not None
    return inside, tuple(dict.fromkeys(level for each in (reference, levels) if each for level in listed_levels(each)))


def listed_levels(listed: Expression) -> tuple[str, ...]:
    """One category, or several in c(...)."""
    entries = listed.all_arguments() if listed.function == "c" else [listed]
    return tuple(clean(str(e.tree.value)) if isinstance(e.tree, ast.Constant) else e.label for e in entries)


def exact_factor(draft: Draft, variable: Expression) -> Factor:
    inside = factor_parts(variable)[0]
    if inside.column:
        factor = draft.table.factor(inside.column)
    else:
        codes, distinct = pd.factorize(numbers(draft, inside, draft.all_rows), sort=True)
        factor = Factor(codes, tuple(format_number(float(number)) for number in distinct))
    return recoded(factor, ordered_levels(draft, variable, factor.levels), variable.label)


def recoded(factor: Factor, levels: tuple[str, ...], label: str) -> Factor:
    places = matches(factor.levels, levels)
    for level in (level for level, at in zip(factor.levels, places, strict=True) if at < 0):
        raise InputError(f"{label} has the category {level!r}, which the fit never saw. {suggest(level, levels)}")
    return Factor(np.array([*places, -1])[factor.codes], levels)


def check_level_count(label: str, count: int) -> None:
    if count > limits.FACTOR_LEVELS:
        raise InputError(
            f"{label} has {count:,} categories; the limit is {limits.FACTOR_LEVELS}. If it is an identifier, "
            f"remove it or give it a random intercept: (1 | {label})."
        )
    if count < 2:
        raise InputError(f"{label} is constant: it has only one category. Remove it from the model.")


def ordered_levels(draft: Draft, variable: Expression, levels: tuple[str, ...]) -> tuple[str, ...]:
    """The fit's, with the reference first."""
    learned = draft.encoding.levels
    if variable.code not in learned:
        learned[variable.code] = _listed_first(variable, levels)
    return learned[variable.code]


def _listed_first(variable: Expression, levels: tuple[str, ...]) -> tuple[str, ...]:
    check_level_count(variable.label, len(levels))
    first = factor_parts(variable)[1]
    if absent := [level for level in first if level not in levels]:
        raise InputError(f"{variable.label} has no category {absent[0]!r}. {suggest(absent[0], levels)}")
    others = [level for level in levels if level not in first]
    if others and len(first) > 1:
        raise InputError(f"{variable.label} leaves out the category {others[0]!r}. List it, or drop its rows.")
    return (*first, *others)
