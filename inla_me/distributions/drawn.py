"""A family whose responses are unknowns, and so differ from one draw to the next."""

from dataclasses import dataclass, replace

import numpy as np

from inla_me.arrays import Floats
from inla_me.distributions.base import Family, Response, Weights


@dataclass(frozen=True, kw_only=True)
class DrawnResponse(Family):
    """It asks `family` about each draw in turn, as most families take a single response."""

    family: Family

    name = "drawn response"

    @property
    def kernel(self) -> None:
        return None

    @staticmethod
    def _by_draw(response: Response, eta: Floats, own: Floats) -> list[tuple[Response, Floats, Floats]]:
        values = np.broadcast_to(response.value, eta.shape)
        return [(replace(response, value=values[at]), eta[at, None], own[at, None]) for at in range(len(eta))]

    def log_density(self, response: Response, eta: Floats, own: Floats) -> Floats:
        return np.vstack([self.family.log_density(*each) for each in self._by_draw(response, eta, own)])

    def derivatives(
        self, response: Response, eta: Floats, own: Floats, weights: Weights = 1.0
    ) -> tuple[Floats, Floats]:
        pairs = zip(self._by_draw(response, eta, own), np.broadcast_to(weights, eta.shape), strict=True)
        slopes, by_own = zip(*(self.family.derivatives(*each, weight[None]) for each, weight in pairs), strict=True)
        return np.vstack(slopes), np.vstack(by_own)

    def simulate(self, rng: np.random.Generator, eta: Floats, own: Floats, response: Response) -> Floats:
        return self.family.simulate(rng, eta, own, response)
