"""Around their imputation model, true values must be roughly normal, unless another distribution was asked for."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from inla_me.arrays import Floats, Ints
from inla_me.checks.completed import Completed, known_share
from inla_me.checks.finding import Finding, p_of_kurtosis, skipped, two_sided
from inla_me.design.types import TrueValue

NAME = "shape"
_SKEWNESS = 1.4  # an exponential distribution has 2
_HEAVY_TAILS = 3.0  # the excess kurtosis of Student's t with 6 degrees of freedom
_TWO_HUMPS = -1.25  # just past a uniform distribution's
_LEAST_UNKNOWN = 0.05  # of their variance: where less is unknown, the shape hardly matters
_FEWEST_VALUES = 20


def check(data: Completed) -> Iterator[Finding]:
    for true in data.continuous:
        if (distribution := data.spec.covariates[true.name].distribution) in ("t", "mixture"):
            yield skipped(NAME, true.name, f"there is no test of `distribution: {distribution}`")
        if true.linear_scale == "scores":
            yield skipped(NAME, true.name, "`scale: scores` takes its shape from the observed values")
            continue
        for level in data.levels("imputation", true.name):
            residuals = -data.predictor(level) * np.sqrt(level.response.weight)
            scores = (residuals - residuals.mean(axis=1, keepdims=True)) / residuals.std(axis=1, keepdims=True)
            counts = np.bincount(true.parts[0].index, np.sum(~np.isnan(true.readings), axis=1)).astype(int)
            groups = np.minimum(counts[true.parts[0].index[level.rows]], 2)
            assert true.known is not None
            matters = np.isnan(true.known).mean() >= _LEAST_UNKNOWN and known_share(scores) < 1 - _LEAST_UNKNOWN / 2
            if not matters:
                yield skipped(NAME, true.name, "its true values are in too little doubt for it to matter")
            elif data.is_survey or len(groups) < _FEWEST_VALUES:
                yield skipped(NAME, true.name, data.WHY_NO_SURVEY if data.is_survey else "too few values")
            else:
                yield from (_with_remedy(data, each) for each in _findings(data, true, scores, groups))


def _with_remedy(data: Completed, finding: Finding) -> Finding:
    """A usual intake has its `distribution` already."""
    if not data.spec.covariates[finding.variable].is_long_run_mean:
        return finding
    problem = re.split(r" (?:Give|Look for) ", finding.message)[0]
    return replace(finding, message=f"{problem} Look for wrong values, or add what explains that to its `imputation`.")


def _findings(data: Completed, true: TrueValue, scores: Floats, groups: Ints) -> Iterator[Finding]:
    name, (draws, count), squares = true.name, scores.shape, scores * scores
    third, fourth = known_share(scores, 3, groups), known_share(scores, 4, groups)
    skewness, excess = float(np.mean(squares * scores)), float(np.mean(squares * squares)) - 3
    remedy = f"Give {name!r} the key `distribution: mixture`, or add what explains the shape to its `imputation`."
    if skewness > 0 and np.nanmin(true.readings) > 0 and data.spec.covariates[name].scale in (None, "linear"):
        remedy = f"Give {name!r} the key `scale: log`, or else `distribution: mixture`."
    is_exact = not data.spec.covariates[name].errors and not np.any(true.sides)
    if is_exact:
        remedy = f"Give {name!r} the key `scale: scores`."
    start = f"The true values of {name!r} are far from normal. Around their imputation model they"
    yield Finding(
        NAME,
        name,
        "skewness, either way",
        abs(skewness) / third,
        _SKEWNESS,
        two_sided(skewness / np.sqrt(6 * (third + (1 - third) / draws) / count)),
        f"{start} have a skewness of about {skewness / third:.2g}. {remedy}",
    )
    p_value = p_of_kurtosis(excess, count, fourth + (1 - fourth) / draws)
    if excess > 0:
        measure, limit = "excess kurtosis", _HEAVY_TAILS
        message = f"{start} have heavy tails. Look for wrong values, or give {name!r} the key "
        message += "`scale: scores`." if is_exact else "`distribution: t`."
    else:
        measure, limit = "shortfall of kurtosis", -_TWO_HUMPS
        message = f"{start} seem to fall into two groups. Give {name!r} the key `distribution: mixture`."
    yield Finding(NAME, name, measure, abs(excess) / fourth, limit, p_value, message)
