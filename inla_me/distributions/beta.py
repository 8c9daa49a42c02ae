"""Proportions that were not counted, such as a share of an area."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from inla_me.arrays import Bools, Floats
from inla_me.distributions.base import Own, Response, Rough, Weights, row_sums, times
from inla_me.distributions.scaled import Guess, ScaledFamily, dispersion


def _shapes(eta: Floats, own: Floats) -> tuple[Floats, Floats]:
    odds = np.exp(np.clip(eta, -300, 300))
    second = own / (1 + odds)
    return second * odds, second


@dataclass(frozen=True)
class BetaOutcome(ScaledFamily):
    """Variance `mean * (1 - mean) / (1 + precision)`."""

    name, inla_name, links = "beta_regression", "beta", ("logit",)
    own = (
        Own(
            "precision",
            "positive",
            "phi",
            "precision parameter for the beta observations",
            "intern precision-parameter for the beta observations",
        ),
    )

    def invalid(self, response: Response) -> Iterator[tuple[Bools, str]]:
        yield (
            (response.value <= 0) | (response.value >= 1),
            "strictly between 0 and 1 (divide a percentage by 100; fit counted shares as binomial, with `trials`)",
        )

    def rough(self, response: Response) -> Rough:
        return Rough("logistic", response.value, response.weight)

    def guesses(self, response: Response, eta: Floats) -> tuple[Guess, ...]:
        mean = special.expit(eta)
        variance = max(np.var(response.value - mean), 1e-12 * np.var(response.value))
        return (dispersion(max(float(np.mean(mean * (1 - mean)) / variance) - 1, 0.5)),)

    def log_density(self, response: Response, eta: Floats, own: Floats) -> Floats:
        (first, second), y = _shapes(eta, own), response.value
        constant = special.gammaln(own) - special.gammaln(first) - special.gammaln(second)
        return constant + (first - 1) * np.log(y) + (second - 1) * np.log1p(-y)

    def derivatives(
        self, response: Response, eta: Floats, own: Floats, weights: Weights = 1.0
    ) -> tuple[Floats, Floats]:
        (first, second), y = _shapes(eta, own), response.value
        by_first, by_second = np.log(y) - special.digamma(first), np.log1p(-y) - special.digamma(second)
        by_precision = special.digamma(own) + (first * by_first + second * by_second) / own
        return times(weights, first * second / own * (by_first - by_second)), row_sums([by_precision], weights, eta)

    def simulate(self, rng: np.random.Generator, eta: Floats, own: Floats, response: Response) -> Floats:
        return np.clip(rng.beta(*_shapes(eta, own)), np.finfo(float).tiny, np.nextafter(1, 0))
