"""Columns of readings as the rows of one level, and the precision of their error."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from inla_me.arrays import Bools, compact
from inla_me.design.covariates.links import known_weight, link_level
from inla_me.design.covariates.measurements import Measurements
from inla_me.design.covariates.readings import Readings
from inla_me.design.draft import Draft, FitDraft
from inla_me.design.types import FieldTerm, Level


def stacked(
    readings: Readings, measured: Measurements, columns: list[int], parts: Sequence[FieldTerm], scale: float
) -> Level:
    """It has all the data rows for one column, and then for the next."""
    count = len(measured.values)
    rows = np.tile(np.arange(count), len(columns))
    level = link_level("classical", readings.name, measured.values[:, columns].T.ravel() / scale, parts, rows)
    if measured.is_censored[:, columns].any():
        sides = (measured.sides * measured.is_censored)[:, columns].T.ravel()
        level = replace(level, response=replace(level.response, side=1.0 * sides))
    names = tuple(readings.columns[at] for at in columns)
    return replace(level, columns=names, column_index=np.repeat(np.arange(len(columns), dtype=np.int16), count))


def count_densities(
    fit: FitDraft, readings: Readings, measured: Measurements, columns: list[int], scale: float
) -> None:
    """Records the change of units. A reading past a limit has a probability, which that leaves as it is."""
    has_density = ~np.isnan(measured.values[:, columns]) & ~measured.is_censored[:, columns]
    fit.rescaled(has_density, scale)
    fit.log_jacobian += readings.scale.log_jacobian(readings.counted[:, columns][has_density])


@dataclass(frozen=True)
class KnownNoise:
    columns: list[int]
    scale: float

    def weighted(self, draft: Draft, readings: Readings, level: Level) -> Level:
        known = known_weight(readings.known_sds(draft)[:, self.columns].T.ravel(), self.scale)
        weight = np.where(np.isnan(level.response.value), 1.0, known)
        return replace(level, response=replace(level.response, weight=weight))


@dataclass(frozen=True)
class EstimatedNoise:
    columns: list[int]
    precision: int
    typical_weight: float

    @classmethod
    def learn(
        cls, fit: FitDraft, readings: Readings, has: Bools, columns: list[int], name: str, variance: float, scale: float
    ) -> "EstimatedNoise":
        """`has` says which cells of those columns hold a reading. `variance` is rough, and in the design's units."""
        typical = float(np.median(readings.weights(fit)[:, columns][has]))
        return cls(columns, fit.declare_precision(name, variance, scale * typical**0.5), typical)

    def weighted(self, draft: Draft, readings: Readings, level: Level) -> Level:
        relative = readings.weights(draft)[:, self.columns].T.ravel() / self.typical_weight
        weight = compact(np.where(np.isnan(level.response.value), 1.0, relative))
        return replace(level, response=replace(level.response, weight=weight), parameters=(self.precision,))


class Noise(Protocol):
    def weighted(self, draft: Draft, readings: Readings, level: Level) -> Level:
        """With the precision of its error."""
