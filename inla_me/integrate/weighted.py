"""A survey's pseudo-likelihood: each unit's whole likelihood, with its true values integrated out, to its weight."""

from inla_me.arrays import Floats
from inla_me.design.types import Design
from inla_me.integrate.likelihood import Likelihood, over_draws


class WeightedLikelihood(Likelihood):
    def __init__(self, design: Design) -> None:
        super().__init__(design)
        assert design.sampling
        self._weights = design.sampling.by_part(self.cluster_of_row)[0]
        self._unit_weights = self._weights[self.cases.rows] if self.is_mixture else self._weights

    def value(self, values: Floats) -> Floats:
        return over_draws(lambda at: self.by_cluster(values[at], {}) @ self._weights, len(values), self.size)

    def gradient(self, values: Floats) -> Floats:
        return over_draws(lambda at: self.weighted_gradient(values[at], {}, self._unit_weights), len(values), self.size)


def row_likelihood(design: Design) -> Likelihood:
    """Of a design with no random effect."""
    return WeightedLikelihood(design) if design.sampling else Likelihood(design, sums_only=True)
