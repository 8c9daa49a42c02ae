"""What either engine returns."""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from inla_me.arrays import Floats
from inla_me.sample.sample import sorting_order

DRAWS = 4000
# Quantiles are kept at these normal scores, which include those of the median and the 95% interval.
SCORES = np.linspace(-2, 2, 161) * special.ndtri(0.975)
PROBABILITIES = special.ndtr(SCORES)


@dataclass(frozen=True)
class Marginal:
    """One parameter's posterior, in the user's units."""

    mean: float
    sd: float
    quantiles: Floats  # at PROBABILITIES

    def at_scores(self, scores: Floats) -> Floats:
        return np.interp(scores, SCORES, self.quantiles)


def marginal_from_draws(draws: Floats, weights: Floats) -> Marginal:
    mean, order = float(weights @ draws), sorting_order(draws)
    below = np.cumsum(own := weights.take(order)) - own / 2
    sd = float(np.sqrt(weights @ (draws - mean) ** 2))
    return Marginal(mean, sd, np.sort(np.interp(PROBABILITIES, below, draws.take(order))))


@dataclass(frozen=True)
class Posterior:
    engine: str
    # Every estimated parameter, in the design's order; then any that only R-INLA's likelihood knows of.
    marginals: dict[str, Marginal]
    # Equally weighted joint draws, in random order, of all the design's parameters (fixed ones too), in the
    # design's units: shape (draws, parameters).
    draws: Floats
    # Of the data in the design's units.
    log_marginal_likelihood: float
    diagnostics: dict[str, float | int | str] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    # Draws of the parameters that only R-INLA's likelihood knows of, row for row with `draws`.
    extra_draws: dict[str, Floats] = field(default_factory=dict)
    # Only where the built-in engine cannot draw the fields given `draws`: each field's draws by its position,
    # shape (draws, size), row for row with `draws`.
    field_draws: dict[int, Floats] = field(default_factory=dict)
