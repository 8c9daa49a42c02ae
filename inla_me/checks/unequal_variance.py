"""A Gaussian outcome must scatter as widely at high true values as at low ones.

Otherwise the fit explains the wide residuals by extreme true values, which bends the slope.
"""

from collections.abc import Iterator

import numpy as np

from inla_me.checks.completed import Completed, known_share
from inla_me.checks.finding import Finding, added_slope, rank_scores, skipped

NAME = "unequal variance"
_LIMIT = 1.5
_LEAST_UNKNOWN = 0.1  # of a true value's variance: where less is unknown, the slope hardly moves
_FEWEST_ON_A_SIDE = 10


def check(data: Completed) -> Iterator[Finding]:
    if data.outcome.family.kernel != "gaussian":
        return
    for name in (name for name in data.spec.covariates if name in data.side.columns):
        true = data.design.true_by_name[name]
        drawn = 1.0 * true.at(data.joint.fields)[:, data.observed]
        share, is_high = known_share(drawn), rank_scores(drawn[0]) > 0
        if data.is_survey or share > 1 - _LEAST_UNKNOWN:
            yield skipped(
                NAME,
                name,
                data.WHY_NO_SURVEY if data.is_survey else "its true values are in too little doubt for it to matter",
            )
            continue
        slopes, weights = data.scores
        squares = slopes[0] ** 2 / np.maximum(weights[0], 1e-300)
        found = added_slope(np.sqrt(squares), 1.0 * is_high, [])
        if not found or min(is_high.sum(), np.sum(~is_high)) < _FEWEST_ON_A_SIDE:
            yield skipped(NAME, name, "too few rows")
            continue
        log_ratio = np.log(squares[is_high].mean() / squares[~is_high].mean()) / 2
        factor = np.exp(abs(log_ratio) / share)
        yield Finding(
            NAME,
            name,
            "factor between the residual SDs where it is high and low",
            factor,
            _LIMIT,
            found.p_value,
            f"The outcome's scatter depends on {name!r}. It is about {factor:.2g} times as wide where that is "
            f"{'high' if log_ratio > 0 else 'low'}, which can bias a slope whose true values are in doubt. Transform "
            "the outcome, as by log(); give its `weights`; or, if it is positive, set `family: gamma`.",
        )
