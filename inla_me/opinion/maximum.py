"""Maximum likelihood by BFGS, from the curvature that the rows' scores suggest (Berndt and others 1974)."""

from collections.abc import Callable

import numpy as np

from inla_me.arrays import Floats

# Its height, its gradient, and the scores of independent rows.
Objective = Callable[[Floats], tuple[float, Floats, Floats]]

_MOST_STEPS = 100
_SETTLED = 1e-4  # the squared distance to the maximum, in standard errors
_SHORTEST = 1e-4  # of a step
_FLATTEST = 0.25  # a curvature


def _covariance(scores: Floats, prior_curvature: Floats | float) -> Floats:
    return np.linalg.inv(scores.T @ scores + np.eye(scores.shape[1]) * np.maximum(prior_curvature, _FLATTEST))


def maximised(objective: Objective, point: Floats, prior_curvature: Floats | float = 0.0) -> tuple[Floats, Floats]:
    """The maximum, and its covariance."""
    height, gradient, scores = objective(point)
    inverse = _covariance(scores, prior_curvature)
    for _ in range(_MOST_STEPS):
        step, length = inverse @ gradient, 1.0
        if not step @ gradient > _SETTLED:
            break
        while not (tried := objective(point + length * step))[0] > height:
            length /= 3
            if length < _SHORTEST:
                return point, _covariance(scores, prior_curvature)
        step, change = length * step, gradient - tried[1]
        point, (height, gradient, scores) = point + step, tried
        if (curvature := step @ change) > 0:
            mixing = np.eye(len(point)) - np.outer(step, change) / curvature
            inverse = mixing @ inverse @ mixing.T + np.outer(step, step) / curvature
    return point, _covariance(scores, prior_curvature)
