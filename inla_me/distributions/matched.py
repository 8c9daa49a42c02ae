"""Conditional logistic regression, for matched sets that each have one case."""

import numpy as np

from inla_me.arrays import Floats, Ints, run_starts
from inla_me.distributions.base import Response
from inla_me.distributions.glm import Poisson
from inla_me.distributions.survival import strata
from inla_me.errors import InputError


def _set_maxima(values: Floats, sets: Ints) -> Floats:
    """Of each row's set, shape (draws, rows)."""
    order, position = np.argsort(sets, kind="stable"), np.unique(sets, return_inverse=True)[1]
    return np.maximum.reduceat(values[:, order], run_starts(sets[order]), axis=1)[:, position]


def _set_sums(values: Floats, sets: Ints) -> Floats:
    """Over each row's set, shape (draws, rows)."""
    return np.array([np.bincount(sets, each)[sets] for each in values])


class Matched(Poisson):
    """Poisson counts with a free level for each set. Integrating that level out leaves the conditional likelihood."""

    name = "matched"
    is_conditional = is_of_categories = True

    @property
    def label(self) -> str:
        return "conditional logistic"

    @property
    def ratio(self) -> str:
        return "odds ratio"

    def identified(self, eta: Floats, response: Response) -> Floats:
        """Each row against its set's mean."""
        sets = strata(response)
        return eta - _set_sums(eta, sets) / np.bincount(sets)[sets]

    def centre(self, eta: Floats, own: Floats, stratum: Ints | None = None) -> Floats:
        """Each row's chance of being its set's case."""
        if stratum is None:
            raise InputError("Matched sets were chosen by their outcome, so they give odds ratios but no risks.")
        odds = np.exp(eta - _set_maxima(eta, stratum))
        return odds / _set_sums(odds, stratum)

    def simulate(self, rng: np.random.Generator, eta: Floats, own: Floats, response: Response) -> Floats:
        assert response.stratum is not None
        race = eta + rng.gumbel(size=eta.shape)
        return 1.0 * (race == _set_maxima(race, response.stratum))
