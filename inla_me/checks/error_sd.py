"""A known error SD must fit the readings: it cannot exceed their spread, and replicates show what it is."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from inla_me.arrays import Floats
from inla_me.checks.completed import Completed
from inla_me.checks.finding import Finding, skipped
from inla_me.checks.pairs import find_pairs
from inla_me.design.types import Level

NAME = "error SD"
_REMEDY = "Check that `error_sd` is an SD and not a variance, in the units of the readings and on their `scale`."
LIMIT = 1.25


def check(data: Completed) -> Iterator[Finding]:
    for true in data.continuous:
        for level in data.levels("classical", true.name):
            if not level.exact and all(data.design.parameters[at].is_fixed for at in level.parameters):
                yield from _against_the_spread(data, true.name, level)
    for pairs in find_pairs(data):
        if pairs.is_sd_known:
            ratio, p_value = scatter_of(
                (pairs.difference - np.average(pairs.difference, weights=pairs.sd**-2)) / pairs.sd
            )
            yield Finding(
                NAME,
                pairs.covariate,
                f"factor between it and the error that {' and '.join(pairs.names)} show",
                max(ratio, 1 / ratio),
                LIMIT,
                p_value,
                f"The known error SD of {pairs.covariate!r} is contradicted by the data. The differences between "
                f"{pairs.names[0]!r} and {pairs.names[1]!r} are {ratio:.2g} times as large as it implies. "
                f"{_REMEDY} Or remove it, and the error is estimated.",
            )


def scatter_of(scores: Floats, effective_count: float | None = None) -> tuple[float, float]:
    """The SD of what should be standard normal scores, and the p-value of that."""
    variance, freedom = float(scores @ scores) / (len(scores) - 1), (effective_count or len(scores)) - 1
    below = float(special.chdtr(freedom, variance * freedom))
    return np.sqrt(variance), 2 * min(below, 1 - below)


def _against_the_spread(data: Completed, name: str, level: Level) -> Iterator[Finding]:
    has = ~np.isnan(level.response.value)
    # Readings that a limit cut off are narrower than the model says.
    if has.sum() < 3 or any(each.covariate == name and each.response.side is not None for each in data.design.levels):
        yield skipped(NAME, name, "the readings are too few, or cut off by a limit")
        return
    values, precision, sampling = level.response.value[has], data.precision(level)[0, has], data.design.sampling
    weight = sampling.weight[level.rows[has]] if sampling else np.ones(len(values))
    # In a survey it is the population's spread that must hold the error.
    weight = np.sqrt(precision * weight / weight.mean())
    ratio = 1 / scatter_of((values - np.average(values, weights=weight**2)) * weight)[0]
    if ratio > 1:
        yield Finding(
            NAME,
            name,
            "it over the readings' own SD",
            ratio,
            1.0,
            0.0,
            f"The known error SD of {name!r} is above the SD of its readings. It is {ratio:.2g} times that, which "
            f"leaves the true values no variation, so the estimates mean nothing. {_REMEDY}",
        )
        return
    effective_count = sampling.weight[level.rows[has]].sum() if sampling else None
    scatter, p_value = scatter_of((values - data.predictor(level)[0, has]) * weight, effective_count)
    yield Finding(
        NAME,
        name,
        "it over the readings' scatter around the true values",
        1 / scatter,
        1.05,
        p_value,
        f"The known error SD of {name!r} is too large for its readings. It is {1 / scatter:.2g} times their scatter "
        f"around the fitted true values, so the correction for error is not to be trusted. {_REMEDY}",
    )
