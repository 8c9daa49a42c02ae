"""Unknowns as standard scores, in a normal approximation to their density given the parameters.

A step that holds the scores moves the parameters as if the unknowns were integrated out: an unknown that the data fix
stays where it is, and one that they do not follows its prior (Papaspiliopoulos, Roberts and Sköld 2007). A poor
approximation costs speed, and never accuracy.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from inla_me.arrays import Floats

_UNKNOWN_STEP = 0.02
PARAMETER_STEP = 1e-4


class Scored:
    """Independent normals, each with its precision and with `pull`, its precision times its mean."""

    def __init__(self, precision: Floats, pull: Floats) -> None:
        self._variance = 1 / precision
        self._sd, self._mean = np.sqrt(self._variance), pull * self._variance

    def scores_of(self, unknowns: Floats) -> Floats:
        self._gap = unknowns - self._mean
        return self._gap / self._sd

    def unknowns_at(self, scores: Floats) -> Floats:
        self._gap = self._sd * scores
        return self._mean + self._gap

    def log_volume(self) -> Floats:
        return np.log(self._sd).sum(axis=1)

    def pulled_back(self, gradient: Floats) -> tuple[Floats, Floats, Floats]:
        """From a gradient by the last unknowns to those by the scores, the precision and the pull, with the volume."""
        by_pull = gradient * self._variance
        return gradient * self._sd, -0.5 * (by_pull * (2 * self._mean + self._gap) + self._variance), by_pull


@dataclass(frozen=True)
class Evidence:
    """What the data say of each unknown: a log-likelihood whose slope is `[1, point] @ pulls - precision * unknown`."""

    precision: Floats
    pulls: Floats

    @classmethod
    def around(cls, slope_at: Callable[[Floats, Floats], Floats], point: Floats, unknowns: Floats) -> "Evidence":
        """Averaged over the chains, which stand at these parameters and unknowns."""

        def mean_slope(point: Floats, unknowns: Floats) -> Floats:
            return np.nan_to_num(slope_at(point, unknowns), posinf=0, neginf=0).mean(axis=0)

        here = mean_slope(point, unknowns)
        precision = np.maximum(here - mean_slope(point, unknowns + _UNKNOWN_STEP), 0) / _UNKNOWN_STEP
        nudges = PARAMETER_STEP * np.eye(point.shape[1])
        rates = np.reshape([mean_slope(point + nudge, unknowns) - here for nudge in nudges], (-1, len(here)))
        rates /= PARAMETER_STEP
        return cls(precision, np.vstack([here + precision * unknowns.mean(axis=0) - point.mean(axis=0) @ rates, rates]))


def with_one(point: Floats) -> Floats:
    return np.column_stack([np.ones(len(point)), point])
