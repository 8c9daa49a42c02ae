"""Ordered categories, with proportional odds: `P(y <= k) = expit(cut[k] - eta)`."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from inla_me.arrays import Floats, Ints
from inla_me.distributions.base import Family, Response, Weights, times
from inla_me.distributions.kernels import expit, softplus


def _edges(cuts: Floats) -> Floats:
    ends = np.full((len(cuts), 1), np.inf)
    return np.hstack([-ends, cuts, ends])


@dataclass(frozen=True)
class Ordinal(Family):
    """Its parameters are the cuts. A response holds its category's score."""

    labels: tuple[str, ...] = ()
    scores: tuple[float, ...] = ()  # increasing: the user's numbers, or for text 1, 2, 3 and so on

    name, links = "ordinal", ("logit",)
    inla_name = "binomial"  # on two rows for each outcome
    has_cuts = is_of_categories = True

    @property
    def grades(self) -> tuple[str, ...]:
        return self.labels

    @property
    def kernel(self) -> None:
        return None

    def codes(self, response: Response) -> Ints:
        return np.searchsorted(self.scores, response.value)

    def log_density(self, response: Response, eta: Floats, own: Floats) -> Floats:
        """A difference of two logistic functions is a product of three factors, none of which loses digits."""
        edges, codes = _edges(own), self.codes(response)
        with np.errstate(divide="ignore"):
            room = np.log(-np.expm1(-np.maximum(np.diff(edges), 0)))
        below, above = softplus(eta - edges.take(codes + 1, axis=1)), softplus(edges.take(codes, axis=1) - eta)
        return room.take(codes, axis=1) - below - above

    def derivatives(
        self, response: Response, eta: Floats, own: Floats, weights: Weights = 1.0
    ) -> tuple[Floats, Floats]:
        edges, codes = _edges(own), self.codes(response)
        down = times(weights, expit(eta - edges.take(codes + 1, axis=1)))
        up = times(weights, expit(edges.take(codes, axis=1) - eta))
        members = np.eye(len(self.scores))[codes]
        by_gap = np.broadcast_to(weights, np.shape(weights)[:-1] + codes.shape) @ members / np.expm1(np.diff(edges))
        return up - down, (down @ members + by_gap)[:, :-1] - (up @ members + by_gap)[:, 1:]

    def probabilities(self, eta: Floats, own: Floats) -> Iterator[Floats]:
        """Cuts are sorted, as a normal approximation's draws of them can cross."""
        at_most = (expit(edge[:, None] - eta) for edge in _edges(np.sort(own)).T)
        return (upper - lower for lower, upper in pairwise(at_most))

    def centre(self, eta: Floats, own: Floats, stratum: Ints | None = None) -> Floats:
        """The mean score."""
        return sum(map(np.multiply, self.scores, self.probabilities(eta, own)), np.zeros(eta.shape))

    def simulate(self, rng: np.random.Generator, eta: Floats, own: Floats, response: Response) -> Floats:
        latent = rng.logistic(eta)
        return np.array(self.scores)[sum((latent > cut[:, None] for cut in own.T), np.zeros(eta.shape, dtype=int))]
