"""Counts of which some share is zero whatever the covariates."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from inla_me.arrays import Bools, Floats, Ints
from inla_me.distributions.base import Family, Own, Response, Rough, Weights, row_sums, times
from inla_me.distributions.glm import NegativeBinomial, Poisson
from inla_me.distributions.scaled import Guess, ScaledFamily
from inla_me.spec.priors import Beta


def _zero_probability(inla_base: str) -> Own:
    label = f"zero-probability parameter for zero-inflated {inla_base}_1"
    return Own("zero_probability", "unit", "prob", label, f"intern {label}")


@dataclass(frozen=True)
class ZeroInflatedPoisson(ScaledFamily):
    """Its parameters are those of its `counts`, and then the probability of an extra zero."""

    name, inla_name = "zero_inflated_poisson", "zeroinflatedpoisson1"
    has_extra_zeros = True
    own: ClassVar[tuple[Own, ...]] = (_zero_probability("poisson"),)
    counts: ClassVar[Family] = Poisson("log")

    def invalid(self, response: Response) -> Iterator[tuple[Bools, str]]:
        return self.counts.invalid(response)

    def rough(self, response: Response) -> Rough:
        return Rough("loglinear", response.value, response.weight)

    def guesses(self, response: Response, eta: Floats) -> tuple[Guess, ...]:
        others = self.counts.own_parameters()
        zeros = Response(np.zeros(len(eta)), response.weight)
        expected = np.exp(self.counts.log_density(zeros, eta[None], np.array([[each.start for each in others]]))).mean()
        excess = np.clip((np.mean(response.value == 0) - expected) / max(1 - expected, 1e-9), 0.05, 0.95)
        return *((each.default_prior, each.start) for each in others), (Beta(1, 1), float(excess))

    def log_density(self, response: Response, eta: Floats, own: Floats) -> Floats:
        density, zeros = self._as_count(response, eta, own), np.flatnonzero(response.value == 0)
        density[:, zeros] = np.log(own[:, -1:] + np.exp(density[:, zeros]))
        return density

    def _as_count(self, response: Response, eta: Floats, own: Floats) -> Floats:
        return self.counts.log_density(response, eta, own[:, :-1]) + np.log1p(-own[:, -1:])

    def derivatives(
        self, response: Response, eta: Floats, own: Floats, weights: Weights = 1.0
    ) -> tuple[Floats, Floats]:
        extra, zeros = own[:, -1:], np.flatnonzero(response.value == 0)
        is_count, as_count = np.ones(eta.shape), np.exp(self._as_count(response.take(zeros), eta[:, zeros], own))
        is_count[:, zeros] = as_count / (extra + as_count)
        slope, by_others = self.counts.derivatives(response, eta, own[:, :-1], times(weights, is_count))
        by_extra = row_sums([(1 - is_count) / extra - is_count / (1 - extra)], weights, eta)
        return slope, np.hstack([by_others, by_extra])

    def centre(self, eta: Floats, own: Floats, stratum: Ints | None = None) -> Floats:
        return (1 - own[:, -1:]) * np.exp(eta)

    def simulate(self, rng: np.random.Generator, eta: Floats, own: Floats, response: Response) -> Floats:
        return self.counts.simulate(rng, eta, own[:, :-1], response) * (rng.random(eta.shape) >= own[:, -1:])


@dataclass(frozen=True)
class ZeroInflatedNegativeBinomial(ZeroInflatedPoisson):
    name, inla_name = "zero_inflated_negative_binomial", "zeroinflatednbinomial1"
    own = (
        Own(
            "size",
            "positive",
            "size",
            "size for nbinomial_1 zero-inflated observations",
            "log size for nbinomial_1 zero-inflated observations",
        ),
        _zero_probability("nbinomial"),
    )
    counts = NegativeBinomial("log")
