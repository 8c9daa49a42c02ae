"""Effects that people quote: of a change in a covariate, or of a combination of coefficients."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from scipy import special

from inla_me.analyses.changes import Change, checked_setting, held, require_own_effect, with_partners
from inla_me.analyses.scenarios import Setting, link_at
from inla_me.analyses.variables import Value, Variable, find_covariate, find_variable, variables_of
from inla_me.arrays import Floats
from inla_me.design.parameters import canonical
from inla_me.engines.posterior import PROBABILITIES, SCORES, Marginal
from inla_me.errors import InputError, suggest
from inla_me.results.measure import measure_name, plural, ratio_of
from inla_me.results.result import Result
from inla_me.results.summary import INTERCEPT, STATISTICS, draws_frame, tabulate, transformed

SCALES = ("auto", "link", "ratio")
AVERAGES = ("average_difference", "average_ratio")
COLUMNS = ["covariate", "contrast", "measure", *STATISTICS, "probability_above"]

_CURVE_POINTS = 61
_CURVE_TAIL = 0.02
_MOST_CURVE_POINTS = 2000


def is_ratio(result: Result, scale: str) -> bool:
    if scale not in SCALES:
        raise InputError(f"There is no scale {scale!r} for this. {suggest(scale, SCALES)}")
    family, ratio = result.design.outcome.family, ratio_of(result.problem)
    if scale == "ratio" and ratio is None:
        raise InputError(
            f"Effects in the {family.label} family with the {family.link} link are not log ratios. Leave out `scale`."
        )
    return scale != "link" and ratio is not None


def measure(result: Result, scale: str = "auto", order: int = 1) -> str:
    """An interaction of two covariates has the `order` 2."""
    as_ratio = is_ratio(result, scale)
    name = measure_name(result.problem, as_ratio=as_ratio)
    for _ in range(order - 1):
        name = f"{'ratio' if as_ratio else 'difference'} of {plural(name)}"
    return name


def effect_frame(marginals: Sequence[Marginal], null: float, level: float) -> pd.DataFrame:
    table = tabulate(dict(zip(map(str, range(len(marginals))), marginals, strict=True)), level)[STATISTICS]
    above = [special.ndtr(-np.interp(null, each.quantiles, SCORES)) if each.sd else np.nan for each in marginals]
    return table.assign(probability_above=np.round(above, 4))


def equally_weighted(draws: Floats) -> Marginal:
    below = (np.arange(len(draws)) + 0.5) / len(draws)
    return Marginal(float(draws.mean()), float(draws.std()), np.interp(PROBABILITIES, below, np.sort(draws)))


def multiples(result: Result, differences: Floats) -> list[tuple[str, float] | None]:
    """For each difference that is a multiple of one parameter: that one's name, and the factor."""
    parameters = draws_frame(result).head(len(differences))
    values = np.asfortranarray(parameters)
    centred = values - values.mean(axis=0)
    lengths = np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
    projections = (differences - differences.mean(axis=0)).T @ (centred / lengths)
    found = []
    for draws, projection in zip(np.ascontiguousarray(differences.T), projections, strict=True):
        best = int(np.argmax(np.abs(projection)))
        factor = projection[best] / lengths[best]
        is_multiple = np.abs(draws - factor * values[:, best]).max() < 1e-6 * draws.std()
        found.append((parameters.columns[best], factor) if is_multiple else None)
    return found


def _marginals(result: Result, differences: Floats) -> list[Marginal]:
    """A difference that is a multiple of one parameter takes that one's marginal, so it agrees with the summary."""
    marginals = []
    for draws, multiple in zip(differences.T, multiples(result, differences), strict=True):
        if multiple:
            own, factor = result.posterior.marginals[multiple[0]], multiple[1]
            marginals.append(Marginal(factor * own.mean, abs(factor) * own.sd, np.sort(factor * own.quantiles)))
        else:
            marginals.append(equally_weighted(draws))
    return marginals


def summarise(result: Result, differences: Floats, scale: str, level: float) -> pd.DataFrame:
    """Differences in the linear predictor, shape (draws, effects), on the scale that is asked for."""
    outcome, ratio = result.design.outcome, ratio_of(result.problem) if is_ratio(result, scale) else None
    if ratio and outcome.family.ratio_takes_shape:
        differences = differences * result.posterior.draws[: len(differences), [outcome.parameters[0]]]
    marginals = _marginals(result, differences)
    if ratio:
        marginals = [transformed(each, lambda difference: np.exp(ratio.factor * difference)) for each in marginals]
    return effect_frame(marginals, float(bool(ratio)), level).assign(measure=measure(result, scale))


def differences_of(result: Result, variables: Mapping[str, Variable], changes: Sequence[Change]) -> Floats:
    corners = [list(change.corners()) for change in changes]
    weights, settings = zip(*(corner for each in corners for corner in each), strict=True)
    terms, starts = link_at(result, variables, settings) * weights, np.cumsum([0, *map(len, corners[:-1])])
    differences = np.add.reduceat(terms, starts, axis=1)
    # What is left when equal predictions are subtracted is rounding error.
    is_null = np.abs(differences).max(axis=0) < 1e-13 * np.add.reduceat(np.abs(terms).max(axis=0), starts)
    return np.where(is_null, 0.0, differences)


def estimate(
    result: Result, variables: Mapping[str, Variable], changes: Sequence[Change], scale: str, level: float
) -> pd.DataFrame:
    if not changes:
        return pd.DataFrame(columns=COLUMNS)
    return summarise(result, differences_of(result, variables, changes), scale, level).assign(
        covariate=[each.name({}) for each in changes],
        contrast=[each.label(variables) for each in changes],
        measure=[measure(result, scale, len(each.covariates)) for each in changes],
    )[COLUMNS]


def combination(result: Result, weights: Mapping[str, float], scale: str, level: float) -> pd.DataFrame:
    design = result.design
    draws = design.to_user_units(result.posterior.draws)
    coefficients = {each.name: at for at, each in enumerate(design.parameters) if each.kind == "beta"}
    spelled = {canonical(name): name for name in coefficients}
    if not weights:
        raise InputError("A combination needs coefficients and their weights, such as {'beta[x]': 1, 'beta[x:z]': 2}.")
    total, words, intercepts = np.zeros(len(draws)), list[str](), 0.0
    for given, weight in weights.items():
        name = spelled.get(canonical(str(given))) or spelled.get(canonical(f"beta[{given}]"))
        if name is None:
            raise InputError(f"The outcome model has no coefficient {given!r}. {suggest(given, coefficients)}")
        if not isinstance(weight, Real) or not np.isfinite(float(weight)):
            raise InputError(f"The weight of {name} must be a finite number; got {weight!r:.60}.")
        total += float(weight) * draws[:, coefficients[name]]
        intercepts += float(weight) * name.endswith(INTERCEPT)
        words.append(f"{'-' if weight < 0 else '+'} {f'{abs(float(weight)):g} ' * (abs(weight) != 1)}{name}")
    table = summarise(result, total[:, None], scale, level)
    if intercepts:  # then it is a level, and compares nothing
        table["measure"] = "exponential of the sum" if is_ratio(result, scale) else "sum of coefficients"
    return table.assign(covariate="", contrast=" ".join(words).removeprefix("+ "))[COLUMNS]


@dataclass(frozen=True)
class CurvePlan:
    """Where a curve is evaluated. Fits that are compared share one."""

    variable: Variable
    values: list[Value]
    reference: Value
    at: Setting


def one_or_more(values: object) -> list[object]:
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]


def plan_curve(
    variables: dict[str, Variable],
    name: str,
    reference: object = None,
    values: Iterable[object] | None = None,
    at: Mapping[str, object] | None = None,
) -> CurvePlan:
    variable = find_covariate(variables, name)
    require_own_effect(variable)
    start = variable.typical if reference is None else variable.checked(reference)
    grid: list[Value]
    if values is not None:
        grid = [variable.checked(each) for each in one_or_more(values)]
    elif variable.levels:
        grid = list(variable.present)
    else:
        ends = np.quantile(variable.seen, [_CURVE_TAIL, 1 - _CURVE_TAIL])
        low, high = ends if ends[0] < ends[1] else variable.limits
        grid = np.union1d(np.linspace(low, high, _CURVE_POINTS), [start]).tolist()
    if not 0 < len(grid) <= _MOST_CURVE_POINTS:
        raise InputError(f"`values` must hold from 1 to {_MOST_CURVE_POINTS:,} values of {name!r}.")
    return CurvePlan(
        variable, grid, start, with_partners(variables, variable, checked_setting(variables, variable, at))
    )


def curve(result: Result, variables: Mapping[str, Variable], plan: CurvePlan, scale: str, level: float) -> pd.DataFrame:
    name = plan.variable.name
    link = link_at(result, variables, [{**plan.at, name: value} for value in (plan.reference, *plan.values)])
    differences = np.where([value == plan.reference for value in plan.values], 0.0, link[:, 1:] - link[:, :1])
    table = summarise(result, differences, scale, level)
    table = table.assign(
        covariate=name, value=plan.values, reference=plan.reference, at=held(plan.at).removeprefix(", at ")
    )
    return table[["covariate", "value", "reference", "at", "measure", *STATISTICS]]


def curves(
    results: Mapping[str, Result],
    guide: Result,
    covariate: str,
    reference: object,
    values: Iterable[object] | None,
    at: Mapping[str, object] | None,
    scale: str,
    level: float,
) -> pd.DataFrame:
    """Of several fits, all at the values that suit the `guide`."""
    plan, tables = plan_curve(variables_of(guide), covariate, reference, values, at), []
    for name, result in results.items():
        try:
            variables = variables_of(result)
            find_variable(variables, covariate)
            tables.append(curve(result, variables, plan, scale, level))
        except InputError as error:
            raise InputError(f"In the {name} model: {error}") from None
        tables[-1].insert(0, "model", name)
    return pd.concat(tables, ignore_index=True)
