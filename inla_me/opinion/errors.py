"""The parameters of a covariate's error, from its readings alone."""

from dataclasses import dataclass

import numpy as np

from inla_me.arrays import Floats
from inla_me.design.types import Design
from inla_me.integrate.free import Free
from inla_me.opinion.covariate import Covariate
from inla_me.opinion.maximum import maximised

_NUDGE = 1e-6


@dataclass(frozen=True)
class ErrorFit:
    """A point is the error's free parameters on the real line, and then those of the calibration."""

    free: Free
    point: Floats
    covariance: Floats

    def values(self, others: Floats, shift: Floats | float = 0.0) -> Floats:
        return self.free.values((self.point + shift)[None, : len(self.free)], others[None])[0]


def fit_error(design: Design, covariate: Covariate, predictors: Floats, weight: Floats, start: Floats) -> ErrorFit:
    """By maximum likelihood with the model's priors, which stays right when high readings are the ones repeated."""
    free = Free(design, covariate.error_parameters)
    evidence, count = covariate.evidence(start)[0], len(free)
    is_read = ~np.isnan(evidence[:, 0])
    predictors, weight = predictors[is_read], weight[is_read]

    def by_holder(point: Floats) -> tuple[Floats, Floats]:
        evidence, rest = covariate.evidence(free.values(point[None, :count], start[None])[0])
        heights, scores = covariate.scores(evidence[is_read], predictors, point[count:])
        return heights + rest[is_read], scores

    def prior(point: Floats) -> tuple[Floats, Floats]:
        return free.log_prior(point[None, :count], free.values(point[None, :count], start[None]))

    def objective(point: Floats) -> tuple[float, Floats, Floats]:
        (heights, scores), (prior_height, prior_slopes) = by_holder(point), prior(point)
        nudges = _NUDGE * np.eye(count, len(point))
        scores = np.column_stack([*((by_holder(point + each)[0] - heights) / _NUDGE for each in nudges), scores])
        gradient = weight @ scores
        gradient[:count] += prior_slopes[0]
        return float(weight @ heights + prior_height[0]), gradient, scores * np.sqrt(weight)[:, None]

    point = np.concatenate([free.point(start[None])[0], covariate.calibration(evidence[is_read], predictors, weight)])
    curvature = np.zeros(len(point))
    curvature[:count] = (prior(point)[1] - prior(point + _NUDGE)[1])[0] / _NUDGE
    return ErrorFit(free, *maximised(objective, point, curvature))
