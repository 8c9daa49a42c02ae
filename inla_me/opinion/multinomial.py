"""Draws of a category from a multinomial logistic regression, as by `polyreg` in R's mice."""

import numpy as np
from scipy import special

from inla_me.arrays import Floats, Ints

_PRIOR_PRECISION = 0.3  # of a log odds for each SD of a column; it keeps rare categories finite
_MOST_STEPS = 20
_SETTLED = 1.0  # the squared length of a step, in standard errors
_LONGEST_STEP = 3.0  # in any row's log odds


class Multinomial:
    """Its predictors change a little from one draw to the next, so later draws take one step by the first curvature."""

    def __init__(self, codes: Ints, predictors: Floats) -> None:
        self._is_chosen = codes[:, None] == np.arange(1, codes.max() + 1)
        counts = np.bincount(codes)
        self._offset = np.log(counts[1:] / counts[0])
        self._coefficients = np.zeros((predictors.shape[1], len(self._offset)))
        for _ in range(_MOST_STEPS):
            chances = self._chances(predictors, self._coefficients)[:, 1:]
            self._covariance = np.linalg.inv(_curvature(predictors, chances))
            step, length = self._step(predictors, self._is_chosen - chances)
            self._coefficients += step
            if length < _SETTLED:
                break

    def _chances(self, predictors: Floats, coefficients: Floats) -> Floats:
        log_odds = predictors @ coefficients + self._offset
        return special.softmax(np.column_stack([np.zeros(len(log_odds)), log_odds]), axis=1)

    def _step(self, predictors: Floats, residuals: Floats) -> tuple[Floats, float]:
        gradient = (predictors.T @ residuals - _PRIOR_PRECISION * self._coefficients).ravel(order="F")
        step = self._covariance @ gradient
        length, step = float(step @ gradient), step.reshape(self._coefficients.shape, order="F")
        return step / max(1.0, np.abs(predictors @ step).max() / _LONGEST_STEP), length

    def draw(self, givers: Floats, takers: Floats, rng: np.random.Generator) -> Ints:
        """The coefficients are drawn by a Bayesian bootstrap, which unlike a normal draw is safe under separation."""
        residuals = self._is_chosen - self._chances(givers, self._coefficients)[:, 1:]
        resampled = self._step(givers, residuals * rng.standard_exponential((len(givers), 1)))[0]
        chances = self._chances(takers, self._coefficients + resampled)
        self._coefficients += self._step(givers, residuals)[0] / 2  # half a step cannot overshoot
        return np.asarray(np.sum(rng.random((len(takers), 1)) > np.cumsum(chances[:, :-1], axis=1), axis=1))


def _curvature(predictors: Floats, chances: Floats) -> Floats:
    width, count = predictors.shape[1], chances.shape[1]
    weighted = (chances[:, :, None] * predictors[:, None]).reshape(len(predictors), -1)
    curvature = _PRIOR_PRECISION * np.eye(width * count) - weighted.T @ weighted
    for own in (slice(at * width, (at + 1) * width) for at in range(count)):
        curvature[own, own] += predictors.T @ weighted[:, own]
    return curvature
