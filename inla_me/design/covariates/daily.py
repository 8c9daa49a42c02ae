"""`distribution: daily`: an amount whose logarithm scatters from day to day. The true value is its long-run mean.

That mean is `exp(m + 1 / (2 tau))`, where the imputation model is of `m`. A true value is a function of fields alone,
so the field holds the whole exponent, and both of its levels get `1 / (2 tau)` as a derived offset.
A few days with none, as when someone fasts, are taken to befall everyone alike, and lower every mean by their share.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from inla_me.arrays import Floats
from inla_me.design.covariates.links import with_columns
from inla_me.design.covariates.readings import Readings
from inla_me.design.draft import Draft, FitDraft
from inla_me.design.survey import sampling_weights
from inla_me.errors import InputError

MOST_ZEROS = 0.05


@dataclass(frozen=True)
class LongRunMean:
    offset: int

    def apply(self, draft: Draft, readings: Readings) -> None:
        signs = {"imputation": 1.0, "classical": -1.0}
        for at, level in enumerate(draft.levels):
            if level.covariate == readings.name and level.kind in signs and not level.exact:
                column = np.full((len(level.rows), 1), signs[level.kind])
                draft.levels[at] = replace(level, predictor=with_columns(level.predictor, column, [self.offset]))


def _offset(scale: float, share: float, precision: Floats) -> Floats:
    """In the design's units."""
    return scale / (2 * precision) + np.log(share) / scale


def _share_with_any(fit: FitDraft, readings: Readings) -> float:
    """Of the population's days. So near 1, its sampling error is far below that of the mean amount."""
    weights, name = sampling_weights(fit)[:, None], readings.name
    some, none = readings.counted > 0, readings.counted == 0
    if not np.any(weights * none):
        return 1.0
    zeros = float(np.sum(weights * none) / np.sum(weights * (some | none)))
    if zeros > MOST_ZEROS:
        raise InputError(
            f"{zeros:.0%} of the readings of {name!r} are 0, too many to be the same for everyone. Give it "
            "`distribution: episodic`."
        )
    fit.log_jacobian += float(some.sum() * np.log1p(-zeros) + none.sum() * np.log(zeros))
    fit.notes.append(
        f"{zeros:.2%} of the readings of {name!r} are 0. Such days are taken to befall everyone alike, and count in "
        "the long-run mean. If some people have them more often, give it `distribution: episodic`."
    )
    return 1 - zeros


def learn(fit: FitDraft, readings: Readings) -> LongRunMean:
    name, scale, distribution = readings.name, fit.true_values[readings.name].scale, readings.spec.distribution
    (days,) = (level for level in fit.levels if (level.covariate, level.kind) == (name, "classical"))
    function = partial(_offset, scale, _share_with_any(fit, readings) if distribution == "daily" else 1.0)
    feature = f"the {distribution} distribution of {name!r}"
    return LongRunMean(*fit.derive([f"offset[{name}]"], days.parameters, function, feature))
