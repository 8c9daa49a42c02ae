"""Where the readings keep within a natural bound, such as zero, the true values must too."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from inla_me.arrays import Floats
from inla_me.checks.completed import Completed
from inla_me.checks.finding import Finding
from inla_me.design.types import Level, TrueValue

NAME = "possible values"
_LIMIT = 0.02
_UPPER_BOUNDS = (1.0, 100.0)  # of proportions and percentages
_FEWEST_IMPOSSIBLE = 0.25  # in one completed data set


def check(data: Completed) -> Iterator[Finding]:
    for true, whole in zip(data.design.true_values, data.result.design.true_values, strict=True):
        if true.categories or data.spec.covariates[true.name].scale not in (None, "linear"):
            continue
        readings = whole.readings[~np.isnan(whole.readings)]
        if readings.min() >= 0:
            for level in data.levels("imputation", true.name):
                yield from _findings(data, true, level, readings)


def _findings(data: Completed, true: TrueValue, level: Level, readings: Floats) -> Iterator[Finding]:
    assert true.known is not None
    name, rows = true.name, level.rows
    is_unknown = np.isnan(true.known[rows])
    if not is_unknown.any():
        return
    # The imputation model's predictor is its mean less the true value.
    term = level.predictor.terms[0]
    drawn = data.joint.fields[term.field][:, term.index] * true.scale
    mean, sd = drawn + data.predictor(level) * true.scale, data.precision(level) ** -0.5 * true.scale
    holder = true.parts[0].index
    is_read = (np.bincount(holder, ~np.isnan(true.readings).all(axis=1)) > 0)[holder[rows]]
    upper = next((bound for bound in _UPPER_BOUNDS if readings.max() <= bound), np.inf)
    below, above = special.ndtr(-mean / sd), special.ndtr((mean - upper) / sd)
    for bound, chances, is_past in ((0.0, below, drawn < 0), (upper, above, drawn > upper)):
        if np.isinf(bound):
            continue
        past = np.where(is_read, is_past, chances).mean(axis=0)[is_unknown]
        share = max(past[group].mean() for group in (is_read[is_unknown], ~is_read[is_unknown]) if group.any())
        share = share if past.sum() >= _FEWEST_IMPOSSIBLE else 0.0
        side = "above" if bound else "below"
        yield Finding(
            NAME,
            name,
            f"share of imputations {side} {bound:g}",
            share,
            _LIMIT,
            float(np.exp(np.log1p(-chances[:, is_read]).sum(axis=1).max())),  # that no reading lies there by chance
            f"Some imputations of {name!r} look impossible. {share:.0%} are {side} {bound:g}, where no reading lies. "
            + _remedy(data, true, readings, upper if above.mean() > below.mean() / 4 else np.inf),
        )


def _remedy(data: Completed, true: TrueValue, readings: Floats, upper: float) -> str:
    name = true.name
    keys = f"the keys `scale: logit` and `bounds: [0, {upper:g}]`" if np.isfinite(upper) else "the key `scale: log`"
    if readings.min() > 0 and readings.max() < upper:
        return f"Give {name!r} {keys}."
    if not data.spec.covariates[name].errors and not np.any(true.sides):
        return f"Give {name!r} the key `scale: scores`, which draws only values that were observed."
    return (
        f"If readings at the bound mean past a detection limit, give {name!r} {keys} with its `lower_limit` or "
        "`upper_limit`. If it takes few values, give it `type: categorical`."
    )
