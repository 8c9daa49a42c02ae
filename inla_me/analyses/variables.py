"""The covariates of a fit's formula as a reader thinks of them: their categories, or their round typical values."""

import ast
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from inla_me.arrays import Floats
from inla_me.design.problem import Problem
from inla_me.design.terms.labels import matches
from inla_me.design.terms.variables import factor_parts
from inla_me.design.types import TrueValue
from inla_me.errors import InputError, suggest
from inla_me.results.census import in_population, is_censored
from inla_me.results.joint import over_fitted_rows
from inla_me.results.measure import causes_of, unwrapped
from inla_me.results.result import Result
from inla_me.spec.checks import expected_columns, group_columns
from inla_me.spec.expression import Expression
from inla_me.spec.formula import parse_formula
from inla_me.tables.cells import format_number

Value = float | str

_POOLED_VALUES = 5000
_MOST_POOLED_DRAWS = 20


def shown(value: Value) -> str:
    return value if isinstance(value, str) else f"{value:.10g}"


@dataclass(frozen=True)
class Variable:
    name: str
    seen: Floats  # its true values in the population, as far as they are known; for a factor, their codes
    levels: tuple[Value, ...]  # the reference first; none if it is continuous
    partners: tuple[str, ...]  # the other columns of the terms that it is in
    is_plain: bool  # it is under no function, so it enters linearly
    is_factor: bool = False  # otherwise its levels are just the two numbers that it takes
    constants: tuple[float, ...] = ()  # the numbers in its terms, among which are any cut-offs
    # The cause of competing risks acts as a factor that every covariate interacts with, under its column's name.
    is_cause: bool = False
    is_stepped: bool = False  # it enters only through comparisons and cut()
    is_in_offset: bool = False
    # It is constant within each stratum or matched set, whose own baselines absorb its effect.
    is_absorbed: bool = False
    is_visit: bool = False  # of us(visit | id)
    absent: tuple[Value, ...] = ()  # the levels that no row of the population has

    @property
    def present(self) -> tuple[Value, ...]:
        return tuple(level for level in self.levels if level not in self.absent)

    @property
    def varies(self) -> bool:
        """In the population, which may be a part of the rows."""
        return len(self.present) > 1 or self.limits[0] < self.limits[1]

    @cached_property
    def step(self) -> float:
        """1, 2 or 5 times a power of ten, near its SD; or near its interquartile range, which outliers spare."""
        quartiles = np.quantile(self.seen, [0.25, 0.75])
        spread = min(float(np.std(self.seen)), float(np.ptp(quartiles)) or math.inf) or 1.0
        power = math.floor(math.log10(spread))
        step = min((float(f"{k}e{power}") for k in (1, 2, 5, 10)), key=lambda each: abs(math.log(each / spread)))
        return max(step, 1.0) if np.all(self.seen % 1 == 0) else step

    def round_quantile(self, probability: float) -> float:
        """A round number near that quantile, and inside the data."""
        exact, low, high = float(np.quantile(self.seen, probability, method="nearest")), *self.limits
        for digits in range(-math.floor(math.log10(self.step / 2)), 300):
            value = round(exact, digits) + 0.0
            if low <= value <= high and (low <= 0 or abs(value / exact - 1) < 0.1):
                return value
        return exact

    @cached_property
    def limits(self) -> tuple[float, float]:
        return float(self.seen.min()), float(self.seen.max())

    @cached_property
    def typical(self) -> Value:
        return self.levels[0] if self.levels else self.round_quantile(0.5)

    def checked(self, value: object) -> Value:
        """The user's value, as one of ours."""
        is_number = isinstance(value, Real | np.bool_) and math.isfinite(value)
        if self.is_factor:
            label = format_number(float(value)) if is_number else str(value)  # type: ignore[arg-type]
            if (at := matches([label], [shown(level) for level in self.levels])[0]) >= 0:
                return self.levels[at]
            raise InputError(f"{self.name!r} has no category {value!r}. {suggest(label, map(shown, self.levels))}")
        if not is_number:
            raise InputError(f"A value of {self.name!r} must be a finite number; got {value!r:.60}.")
        return float(value)  # type: ignore[arg-type]

    def column(self, values: list[Value]) -> object:
        return pd.Categorical(values) if isinstance(self.typical, str) else np.array(values, dtype=float)


def covariate_names(problem: Problem) -> list[str]:
    """The formula's in its order; then those that only an imputation model holds."""
    terms = parse_formula(problem.spec.formula)[1].terms
    return list(
        dict.fromkeys([*(name for term in terms for part in term for name in part.columns), *problem.spec.covariates])
    )


def variables_of(result: Result) -> dict[str, Variable]:
    drawn, variables = _drawn_values(result), {}
    event, causes = parse_formula(result.problem.spec.formula)[0].event, causes_of(result.problem)
    cause = event.columns[:1] if event and causes else ()
    for name in covariate_names(result.problem):
        variables[name] = _variable(result, name, drawn, cause)
    return variables | {name: Variable(name, np.zeros(1), causes, (), True, True, is_cause=True) for name in cause}


def _variable(result: Result, name: str, drawn: dict[str, Floats], cause: tuple[str, ...]) -> Variable:
    side, true = parse_formula(result.problem.spec.formula)[1], result.design.true_by_name.get(name)
    own_terms = [term for term in side.terms if any(name in part.columns for part in term)]
    parts = [part for term in own_terms for part in term if name in part.columns]
    partners = dict.fromkeys(other for term in own_terms for part in term for other in part.columns)
    by_row, labels = _values(result, name, true, parts)
    seen = drawn.get(name, by_row[in_population(result.problem)].ravel())
    seen = seen[~np.isnan(seen)]
    is_exact = true is None or not result.problem.spec.covariates[name].errors
    if true and true.categories and not labels:
        seen = np.array(true.categories, dtype=float)
    absent = [label for code, label in enumerate(labels) if is_exact and code not in seen]
    levels = _as_values(_reference_first(labels, parts, absent)) if labels else _two_values(seen)
    return Variable(
        name,
        seen,
        levels,
        (*(other for other in partners if other != name), *cause),
        all(part.column for part in parts),
        bool(labels),
        tuple(number for part in parts for number in _constants(part)),
        is_stepped=bool(parts) and all(_is_stepped(part) for part in parts),
        is_in_offset=any(name in offset.columns for offset in side.offsets),
        is_absorbed=is_exact and _is_constant_in_strata(result, by_row[:, 0]),
        is_visit=side.residuals is not None and side.residuals.column == name,
        absent=levels[len(levels) - len(absent) :],
    )


def stratum_variable(result: Result, name: object) -> Variable | None:
    """A column that is in strata() and in no term."""
    if not any(each.column == name for each in parse_formula(result.problem.spec.formula)[1].strata):
        return None
    factor = result.problem.table.factor(str(name))
    return Variable(str(name), factor.codes * 1.0, _as_values(factor.levels), (), True, True, is_absorbed=True)


def _is_stepped(part: Expression) -> bool:
    return len(part.columns) == 1 and (part.is_comparison or part.function == "cut")


def _is_constant_in_strata(result: Result, by_row: Floats) -> bool:
    stratum = result.design.outcome.response.stratum
    return stratum is not None and bool(pd.Series(by_row).groupby(stratum).nunique().max() <= 1)


def _constants(part: Expression) -> list[float]:
    found = [node.value for node in ast.walk(part.tree) if isinstance(node, ast.Constant)]
    return [sign * float(each) for each in found if isinstance(each, int | float) and each < 1e300 for sign in (1, -1)]


def find_variable(variables: dict[str, Variable], name: object) -> Variable:
    if not isinstance(name, str) or name not in variables:
        raise InputError(f"The formula has no covariate {name!r}. {suggest(name, variables)}")
    return variables[name]


def find_covariate(variables: dict[str, Variable], name: object) -> Variable:
    variable = find_variable(variables, name)
    if variable.is_cause:
        raise InputError(f"{name!r} is the outcome's cause. Name a covariate, and choose the cause with `at`.")
    return variable


def _drawn_values(result: Result) -> dict[str, Floats]:
    """Readings with error spread more widely than the true values, and may be on another scale."""
    design, spec = result.design, result.problem.spec
    noisy = [
        true
        for true in design.true_values
        if not true.categories and (spec.covariates[true.name].errors or is_censored(true).any())
    ]
    if not noisy:
        return {}
    count = min(_MOST_POOLED_DRAWS, -(-_POOLED_VALUES // design.row_count))
    rows = in_population(result.problem)
    batches = over_fitted_rows(
        result, count, result.seed, lambda joint, _: [joint.true_value(each)[:, rows] for each in noisy]
    )
    return {true.name: np.concatenate([batch[at].ravel() for batch in batches]) for at, true in enumerate(noisy)}


def _values(
    result: Result, name: str, true: TrueValue | None, parts: list[Expression]
) -> tuple[Floats, tuple[str, ...]]:
    """A column's values or readings, shape (rows, readings); and its labels if it is a factor."""
    if true is not None:
        return true.readings, true.categories if true.is_factor else ()
    table, courses = result.problem.table, result.problem.blueprint.courses
    if courses and name in courses.rough:
        return courses.rough[name][:, None], ()
    if any(map(_is_factor_call, parts)) or table.is_factor(name):
        factor = table.factor(name)
        return factor.codes[:, None] * 1.0, factor.levels
    return table.numbers(name)[:, None], ()


def _is_factor_call(part: Expression) -> bool:
    inside = factor_parts(part)[0] if part.function in ("C", "factor") else None
    return bool(inside and inside.column)


def _reference_first(labels: tuple[str, ...], parts: list[Expression], absent: list[str]) -> list[str]:
    """Under a comparison, the reference is a category for which it is false."""
    references = [first for part in parts if _is_factor_call(part) for first in factor_parts(part)[1][:1]]
    singled_out = []
    for part in parts if all(each.is_comparison for each in parts) else ():
        match unwrapped(part).tree:
            case ast.Compare(ast.Name(), [ast.Eq()], [ast.Constant(value)]):
                singled_out.append(str(value))
            case ast.Compare(ast.Name(), [ast.NotEq()], [ast.Constant(value)]):
                references.append(str(value))
    first, last = ({labels[at] for at in matches(each, labels) if at >= 0} for each in (references, singled_out))
    return sorted(labels, key=lambda label: (label in absent, label not in first, label in last))


def _as_values(labels: Sequence[str]) -> tuple[Value, ...]:
    try:
        numbers = tuple(map(float, labels))
    except ValueError:
        return tuple(labels)
    # Plain numbers stay numbers, so that the formula can still do arithmetic on them.
    is_plain = all(math.isfinite(n) and format_number(n) == label for n, label in zip(numbers, labels, strict=True))
    return numbers if is_plain else tuple(labels)


def _two_values(seen: Floats) -> tuple[Value, ...]:
    low, high = float(seen.min()), float(seen.max())
    return (low, high) if low < high and np.all((seen == low) | (seen == high)) else ()


def check_steps(problem: Problem, steps: Mapping[str, float] | None) -> None:
    """What can be checked before there is a fit."""
    if steps is not None and not isinstance(steps, Mapping):
        raise InputError(f"`steps` holds covariates and their steps, such as {{'age': 10}}; got {steps!r:.60}.")
    require_covariates(problem, steps or ())


def require_covariates(problem: Problem, names: Iterable[str]) -> None:
    known = covariate_names(problem)
    for name in names:
        if name not in known:
            raise InputError(f"The formula has no covariate {name!r}. {suggest(name, known)}")


def nameable(problem: Problem) -> list[str]:
    """All that can be given a label: the covariates, and the model's other columns."""
    others = expected_columns(problem.spec) | group_columns(problem.spec)
    return list(dict.fromkeys([*covariate_names(problem), *sorted(others)]))


def checked_labels(problem: Problem, labels: Mapping[str, str] | None, more: Sequence[str] = ()) -> dict[str, str]:
    if labels is not None and not isinstance(labels, Mapping):
        raise InputError("`labels` holds covariates and what to call them, such as {'sbp': 'Blood pressure, mmHg'}.")
    known = [*nameable(problem), *more]
    for name in labels or {}:
        if name not in known:
            raise InputError(f"The formula has no covariate {name!r}. {suggest(name, known)}")
    return {name: name for name in known} | {name: str(label) for name, label in (labels or {}).items()}
