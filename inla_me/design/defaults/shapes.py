"""Whether a normal model suits an exact column, or it needs its normal scores."""

import ast

import numpy as np
from scipy import special

from inla_me.arrays import Bools, Floats, Ints
from inla_me.design.defaults.kinds import FEWEST_TO_SHOW_A_SHAPE, variables_of
from inla_me.design.defaults.stand_in import StandIn, group_means, plain
from inla_me.errors import InputError
from inla_me.spec.checks import family_of
from inla_me.spec.expression import Expression
from inla_me.spec.formula import RightSide, parse_formula
from inla_me.spec.schema import ModelSpec

# Each is about half of what the check of shapes warns at. A departure must be as clear as `_CLEAR` standard errors.
_SKEWED, _HEAVY_TAILS, _TWO_HUMPS = 0.7, 1.5, -0.9
_CLEAR = 3.3
_LONG_TAIL = 6.0  # the excess kurtosis of an exponential distribution
_OUTLYING = 6.0  # SDs
TAMING = ("log", "log2", "log10", "log1p", "sqrt")
_FEW_VALUES = 12
_PILED_UP = 0.15  # a value's share of the column
_COARSE = 5.0  # the SD under which whole numbers are visibly steps
_NEAR = 3.1  # SDs between the mean and a bound
_SHARE_PAST_A_BOUND = 0.005
_UPPER_BOUNDS = (1.0, 100.0)  # of proportions and percentages
_FEWEST_IN_A_GROUP = 3


def needs_scores(stand_in: StandIn, name: str, side: RightSide) -> bool:
    """`side` is the imputation model that it would have on its present scale."""
    units = stand_in.units(name)
    values = group_means(stand_in.mean_reading(name), units)[:, 0]
    seen = values[~np.isnan(values)]
    if not len(seen) or not np.ptp(seen) or np.abs(seen).max() > 1e100:
        return False  # Building the design will name the fault.
    if _is_asked_for_by_formula(stand_in.spec, name):
        return True
    if len(seen) < FEWEST_TO_SHOW_A_SHAPE:
        return False
    is_logged = stand_in.spec.covariates[name].scale == "log"
    if is_logged and seen.min() <= 0:
        return False
    if _is_discrete(seen):
        return True
    try:
        fitted, residuals = _regressed(stand_in, name, side, np.log(values) if is_logged else values)
    except InputError:
        return False
    if len(residuals) < FEWEST_TO_SHOW_A_SHAPE:
        fitted, residuals = np.full(len(values), seen.mean()), np.log(seen) if is_logged else seen
    return _is_far_from_normal(residuals) or (not is_logged and _passes_a_bound(values, fitted, residuals.std()))


def _is_asked_for_by_formula(spec: ModelSpec, name: str) -> bool:
    """No normal value equals a code, or keeps to the domain of a root. A plain logarithm has a scale of its own."""
    own = plain(name).code
    for node in (node for variable in variables_of(spec) for node in ast.walk(variable.tree)):
        match node:
            case ast.Compare(left, [ast.Eq() | ast.NotEq()], [right]) if own in map(ast.unparse, (left, right)):
                return True
            case ast.Call(ast.Name("log" | "log2" | "log10" | "log1p" | "sqrt" as function), [inside]):
                is_plain = ast.unparse(inside) == own and function not in ("log1p", "sqrt")
                if name in Expression.of(inside).columns and not is_plain:
                    return True
    return False


def without_outliers(stand_in: StandIn, name: str) -> tuple[float, float] | None:
    """The range to impute within, if the column has outliers and the outcome's link would exponentiate them.

    One such imputation can decide a slope, and the posterior then has a mode with it and a mode without.
    """
    side = parse_formula(stand_in.spec.formula)[1]
    forms = [variable for term in side.terms for variable in term if name in variable.columns]
    if family_of(stand_in.spec).link == "identity" or all(each.function in TAMING for each in forms):
        return None
    values = stand_in.mean_reading(name)
    seen = values[~np.isnan(values)]
    inside = seen[np.abs(seen - seen.mean()) <= _OUTLYING * seen.std()]
    return (float(inside.min()), float(inside.max())) if len(inside) < len(seen) and np.ptp(inside) else None


def has_long_tail(values: Floats) -> bool:
    """Then a few rows would decide its coefficient."""
    seen = values[~np.isnan(values)]
    if len(seen) < FEWEST_TO_SHOW_A_SHAPE or not np.ptp(seen):
        return False
    return _moments(seen)[1] > _LONG_TAIL and len(np.unique(seen)) > _FEW_VALUES


def _is_discrete(seen: Floats) -> bool:
    counts = np.unique(seen, return_counts=True)[1]
    is_piled_up = counts.max() >= max(_PILED_UP * len(seen), FEWEST_TO_SHOW_A_SHAPE / 2)
    is_coarse = not np.any(seen % 1) and seen.std() < _COARSE
    return bool(is_piled_up or is_coarse or len(counts) <= min(_FEW_VALUES, len(seen) / 3))


def _regressed(stand_in: StandIn, name: str, side: RightSide, values: Floats) -> tuple[Floats, Floats]:
    """Each holder's fitted value; and the residuals of those that have readings of the whole model."""
    units, covariates = stand_in.units(name), stand_in.spec.covariates
    used = ~np.isnan(values)
    for parent in (column for column in side.columns if column in covariates):
        used &= np.bincount(units, stand_in.is_read(parent)) > 0
    columns = stand_in.matrix(side.terms, covariates[name].subject)
    if used.sum() < FEWEST_TO_SHOW_A_SHAPE + columns.shape[1]:
        return values, np.empty(0)
    columns = columns / np.maximum(np.abs(columns).max(axis=0), 1e-300)
    known = columns[used]
    fitted = columns @ np.linalg.lstsq(known.T @ known, known.T @ values[used], rcond=1e-12)[0]
    residuals = (values - fitted)[used]
    for effect in (effect for effect in side.effects[:1] if effect.kind == "iid"):
        groups = np.empty(len(values), dtype=int)
        groups[units] = stand_in.groups(*effect.columns)
        within = _within(residuals, groups[used])
        residuals = within if _is_far_from_normal(within) else residuals
    return fitted, residuals


def _within(residuals: Floats, groups: Ints) -> Floats:
    sizes = np.bincount(groups)[groups]
    kept: Bools = sizes >= _FEWEST_IN_A_GROUP
    return (residuals - group_means(residuals, groups)[groups, 0])[kept] * np.sqrt(sizes[kept] / (sizes[kept] - 1))


def _moments(values: Floats) -> tuple[float, float]:
    """The skewness and the excess kurtosis."""
    scores = (values - values.mean()) / values.std()
    squares = scores * scores
    return float(np.mean(squares * scores)), float(np.mean(squares * squares) - 3)


def _is_far_from_normal(residuals: Floats) -> bool:
    count = len(residuals)
    if count < FEWEST_TO_SHOW_A_SHAPE or not np.ptp(residuals):
        return False
    (skewness, excess), error = _moments(residuals), _CLEAR * np.sqrt(6 / count)
    is_two_humps = excess < min(_TWO_HUMPS, -2 * error / (1 + error))  # a sample's kurtosis seldom falls far short
    return bool(abs(skewness) > max(_SKEWED, error) or excess > max(_HEAVY_TAILS, 2 * error) or is_two_humps)


def _passes_a_bound(values: Floats, fitted: Floats, sd: float) -> bool:
    """One that all the values respect: 0, and then 1 or 100."""
    is_gap = np.isnan(values)
    seen, wanted = values[~is_gap], fitted[is_gap] if is_gap.any() else fitted
    if seen.min() < 0:
        return False
    upper = next((bound for bound in _UPPER_BOUNDS if seen.max() <= bound), np.inf)
    if min(seen.mean(), upper - seen.mean()) < _NEAR * seen.std():
        return True
    room = np.minimum(wanted, upper - wanted) / max(sd, 1e-300)
    return bool(special.ndtr(-room).mean() > _SHARE_PAST_A_BOUND)
