"""Counts must vary as their family says, and have no more zeros. Otherwise noisy true values take up the excess."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from inla_me.arrays import Floats
from inla_me.checks.completed import Completed
from inla_me.checks.finding import Finding, one_sided, skipped
from inla_me.distributions import Family, Response
from inla_me.distributions.glm import NegativeBinomial
from inla_me.opinion import Opinion

NAME, ZEROS = "dispersion", "extra zeros"
_LIMIT = 1.25
_EXTRA_ZEROS = 0.02  # of the rows
_FEWEST_ROWS = 20
_DRAWS = 200


@dataclass(frozen=True)
class _Fitted:
    response: Response
    eta: Floats
    doubt: float = 0.0  # the variance of the predictor that the readings leave open
    doubt_error: float = 0.0  # that figure's relative standard error


def check(data: Completed) -> Iterator[Finding]:
    family, response = data.outcome.family, data.response
    if family.name == "negative_binomial":
        yield _extra_zeros(data) if not data.is_survey else skipped(ZEROS, data.outcome_label, data.WHY_NO_SURVEY)
    if family.name not in ("poisson", "binomial") or response.value.max() <= 1:
        return
    fitted = _calibrated(data)
    if fitted is None and data.is_survey:
        yield skipped(NAME, data.outcome_label, data.WHY_NO_SURVEY)
        return
    fitted = fitted or _Fitted(response, data.eta[0])
    if len(fitted.eta) < _FEWEST_ROWS + len(data.columns):
        yield skipped(NAME, data.outcome_label, "too few rows")
        return
    squares, information = _pearson(family, fitted)
    allowed = 1 + information * np.expm1(fitted.doubt)
    ratio = squares.sum() / allowed.sum()
    row_variance = max(np.sum((squares - ratio * allowed) ** 2) / squares.sum() ** 2, 2 / len(squares))
    standard_error = np.sqrt(row_variance + (fitted.doubt_error * (1 - 1 / allowed.mean())) ** 2)
    yield Finding(
        NAME,
        data.outcome_label,
        "variance of the outcome over what the model allows",
        ratio,
        _LIMIT,
        one_sided(np.log(ratio) / standard_error),
        f"The outcome is overdispersed. It varies {ratio:.2g} times as much as the {family.label} family allows, so "
        f"the intervals are too narrow{', and the slopes can be far too large' * bool(data.spec.covariates)}. "
        + _remedy(family, fitted, squares, information),
    )


def _calibrated(data: Completed) -> _Fitted | None:
    """Where a covariate has error, completed data hide the excess in its true values. Calibrated readings cannot."""
    opinion = data.opinion
    if not isinstance(opinion, Opinion) or not any(keys.errors for keys in data.spec.covariates.values()):
        return None
    analysis, pooled, rng = opinion.analysis, opinion.pooled, np.random.default_rng(0)
    regression, level = analysis.regression, analysis.regression.levels[0]
    is_read = np.all([each.by_row(~analysis.lacks_reading(each)) for each in analysis.covariates], axis=0)
    rows = np.flatnonzero(is_read[level.rows])
    expected = regression.columns(pooled.beliefs)
    drawn = regression.columns(analysis.as_known({at: belief.draw(rng) for at, belief in pooled.beliefs.items()}))
    eta, drawn_eta = (regression.predictors(each, pooled.first)[0][rows] for each in (expected, drawn))
    changes = (drawn[0].fixed - expected[0].fixed)[rows]
    coefficients = opinion.draws[:_DRAWS, regression.coefficients[0]]
    doubts = np.vecdot(coefficients @ (changes.T @ changes), coefficients)
    # A few times the error of one variance, for the error's and the true values' own, and for this one draw.
    error = np.sqrt(doubts.var() / max(doubts.mean(), 1e-300) ** 2 + 8 / max(len(rows), 1))
    return _Fitted(level.response.take(rows), eta, float(np.mean((drawn_eta - eta) ** 2)), float(error))


def _pearson(family: Family, fitted: _Fitted) -> tuple[Floats, Floats]:
    """Each row's squared residual, and how far a variance of 1 in its predictor would raise that."""
    no_parameters, trials = np.empty((1, 0)), fitted.response.weight
    mean, moved = family.centre(fitted.eta + np.array([[0], [1e-4]]), no_parameters)
    if not family.takes_trials:
        return (fitted.response.value - mean) ** 2 / mean, mean
    variance = np.maximum(mean * (1 - mean), 1e-12)
    squares = (fitted.response.value - trials * mean) ** 2 / (trials * variance)
    return squares, (trials - 1) * ((moved - mean) / 1e-4) ** 2 / variance


def _remedy(family: Family, fitted: _Fitted, squares: Floats, information: Floats) -> str:
    if family.takes_trials:
        return "Add a column that numbers the rows, and give it a random intercept: (1 | row)."
    size = np.array([[information.sum() / max(np.sum(squares - 1), 1e-9)]])
    excess, p_value = _zeros(NegativeBinomial("log"), fitted.response, fitted.eta[None], size)
    if excess > _EXTRA_ZEROS and p_value < 0.01:
        return "It has extra zeros. Set `family` to zero_inflated_poisson, or to zero_inflated_negative_binomial."
    return "Set `family: negative_binomial`."


def _zeros(family: Family, response: Response, eta: Floats, own: Floats) -> tuple[float, float]:
    """The share of the rows that are zeros beyond those expected, and its p-value."""
    chances = np.exp(family.log_density(replace(response, value=0 * response.value), eta, own)).mean(axis=0)
    excess = np.sum((response.value == 0) - chances)
    return excess / len(chances), one_sided(excess / np.sqrt(chances @ (1 - chances) + 1))


def _extra_zeros(data: Completed) -> Finding:
    excess, p_value = _zeros(data.outcome.family, data.response, data.eta, data.own(data.outcome))
    return Finding(
        ZEROS,
        data.outcome_label,
        "share of the rows that are zeros beyond those expected",
        excess,
        _EXTRA_ZEROS,
        p_value,
        f"The outcome has more zeros than its family allows. {excess:.0%} of the rows are unexplained zeros. "
        "Set `family: zero_inflated_negative_binomial`.",
    )
