"""Predictive mean matching (Little 1988), with the settings of R's mice: five donors, and type 1 matching."""

import numpy as np

from inla_me.arrays import Floats, Ints
from inla_me.opinion.covariate import ridged

_DONORS = 5


def matched(values: Floats, givers: Floats, takers: Floats, rng: np.random.Generator) -> Ints:
    """For each row of `takers`, the number of a row of `givers` whose value is predicted to be much the same."""
    covariance = np.linalg.inv(ridged(givers.T @ givers))
    coefficients = covariance @ (givers.T @ values)
    predicted = givers @ coefficients
    variance = np.sum((values - predicted) ** 2) / rng.chisquare(max(len(values) - len(coefficients), 1))
    root = np.linalg.cholesky((covariance + covariance.T) / 2)
    wanted = takers @ (coefficients + np.sqrt(variance) * root @ rng.standard_normal(len(coefficients)))
    order = np.argsort(predicted)
    predicted, donors = predicted[order], min(_DONORS, len(values))
    # The nearest donors are a run, which moves up by one wherever the next donor is nearer than its first.
    start = np.searchsorted((predicted[:-donors] + predicted[donors:]) / 2, wanted)
    chosen = predicted[start + rng.integers(donors, size=len(wanted))]
    # With categorical predictors many givers are predicted alike, and any of them will do.
    low, high = np.searchsorted(predicted, chosen, "left"), np.searchsorted(predicted, chosen, "right")
    return order[low + (rng.random(len(low)) * (high - low)).astype(int)]
