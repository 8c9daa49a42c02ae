"""A normal value that is known only to lie under or over a limit."""

from dataclasses import dataclass

import numpy as np

from inla_me.arrays import Floats
from inla_me.distributions.base import Family, Kernel, Response, Terms


@dataclass(frozen=True)
class CensoredNormal(Family):
    """Its precision is a Gaussian level's. The response's `value` is the limit, and `side` says which."""

    link: str = "identity"

    name = "censored normal"
    inla_name = "gaussian"  # with one more unknown for each row

    @property
    def kernel(self) -> Kernel:
        return "probit"

    def terms(self, response: Response, own: Floats) -> Terms:
        assert response.side is not None
        scale = response.side * np.sqrt(response.weight) * (np.sqrt(own) if own.shape[1] else 1.0)
        return Terms(a=1.0, scale=scale, shift=-scale * response.value)

    def term_derivatives(self, response: Response, own: Floats) -> list[Terms]:
        terms = self.terms(response, own)
        return [Terms(scale=terms.scale / (2 * own), shift=terms.shift / (2 * own))] if own.shape[1] else []
