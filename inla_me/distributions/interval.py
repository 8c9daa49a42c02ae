"""A normal value that is known only to lie in an interval."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from inla_me.arrays import Floats
from inla_me.distributions.base import Family, Response, Weights, row_sums

_FAR = 37.0  # SDs. It stands for infinity, and its density is still a normal floating-point number


@dataclass(frozen=True)
class IntervalNormal(Family):
    """Its parameter is a Gaussian level's precision. A response is the number of one of the intervals, which adjoin."""

    link: str = "identity"
    intervals: tuple[tuple[float, float], ...] = ()

    name = "interval normal"

    @property
    def kernel(self) -> None:
        return None

    @cached_property
    def _ends(self) -> Floats:
        return np.array(self.intervals).T

    def simulate(self, rng: np.random.Generator, eta: Floats, own: Floats, response: Response) -> Floats:
        return 1.0 * np.searchsorted(self._ends[0, 1:], rng.normal(eta, (own * response.weight) ** -0.5))

    def _standardised(self, response: Response, eta: Floats, own: Floats) -> tuple[Floats, Floats, Floats]:
        """The ends, and their slope by the predictor. Intervals above it are mirrored, as lower tails keep digits."""
        low, high = self._ends.take(response.value.astype(np.intp), axis=1)
        is_above = low - eta > eta - high
        root = np.sqrt(own * response.weight)
        far = np.where(is_above, eta - high, low - eta) * root
        near = np.where(is_above, eta - low, high - eta) * root
        return np.maximum(far, -_FAR), np.minimum(near, _FAR), np.where(is_above, root, -root)

    def log_density(self, response: Response, eta: Floats, own: Floats) -> Floats:
        far, near, _ = self._standardised(response, eta, own)
        return np.log(special.ndtr(near) - special.ndtr(far))

    def derivatives(
        self, response: Response, eta: Floats, own: Floats, weights: Weights = 1.0
    ) -> tuple[Floats, Floats]:
        far, near, slope = self._standardised(response, eta, own)
        chance = (special.ndtr(near) - special.ndtr(far)) * np.sqrt(2 * np.pi)
        at_far, at_near = np.exp(-(far**2) / 2) / chance, np.exp(-(near**2) / 2) / chance
        by_precision = (near * at_near - far * at_far) / (2 * own)
        return weights * slope * (at_near - at_far), row_sums([by_precision], weights, eta)
