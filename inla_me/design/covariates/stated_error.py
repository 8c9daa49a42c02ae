"""Three ways to the size of a classical error that has no replicate: a reliability, a ratio, and a scale's items."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd

from inla_me.arrays import constant
from inla_me.design.covariates.links import known_weight
from inla_me.design.covariates.measurements import Measurements
from inla_me.design.covariates.readings import Readings
from inla_me.design.covariates.stacked import EstimatedNoise
from inla_me.design.draft import Draft, FitDraft
from inla_me.design.survey import sampling_weights
from inla_me.design.types import Derivation, Level
from inla_me.errors import InputError

_FEWEST_TOGETHER = 3
_ROUGH_RELIABILITY = (0.1, 0.9)


@dataclass(frozen=True)
class StatedNoise:
    weight: float

    def weighted(self, draft: Draft, readings: Readings, level: Level) -> Level:
        return replace(level, response=replace(level.response, weight=constant(self.weight, len(level.rows))))


def by_reliability(fit: FitDraft, readings: Readings, reliability: float, scale: float) -> StatedNoise:
    """It is a share of the readings' variance in the population, so a survey's weights count."""
    measured = readings.measured
    if measured.is_censored.any():
        raise InputError(
            f"Readings past a limit hide the variance of {readings.name!r}, of which `reliability` is a share. "
            "Give `error_sd` instead."
        )
    values = measured.values[:, measured.unbiased]
    rows, columns = np.nonzero(~np.isnan(values))
    variance = float(np.cov(values[rows, columns], aweights=sampling_weights(fit)[rows]))
    sd = np.sqrt((1 - reliability) * variance)
    on_scale = f" on the {readings.scale.name} scale" * (readings.scale.name != "linear")
    fit.notes.append(
        f"A reliability of {reliability:g} and the readings' SD of {variance**0.5:.4g} give {readings.name!r} an error "
        f"SD of {sd:.4g}{on_scale}. In a group more alike than the one it was found in, a reliability is lower."
    )
    return StatedNoise(float(known_weight(sd, scale)))


def _tied_name(covariate: str) -> str:
    return f"precision[{covariate}]"


def by_ratio(fit: FitDraft, readings: Readings) -> EstimatedNoise:
    """Its precision is derived from the outcome's, once `tie_to_outcome` has that."""
    return EstimatedNoise(readings.measured.unbiased, fit.registry.hidden(_tied_name(readings.name), 1.0), 1.0)


def tie_to_outcome(fit: FitDraft, outcome: Level) -> None:
    parameters = fit.registry.parameters
    for name, keys in fit.spec.covariates.items():
        if keys.error_ratio:
            own, (theirs,) = [each.name for each in parameters].index(_tied_name(name)), outcome.parameters
            factor = keys.error_ratio * parameters[theirs].scale * fit.true_values[name].scale ** 2
            parameters[own] = replace(parameters[own], start=factor * parameters[theirs].start)
            fit.derived.append(
                Derivation((theirs,), (own,), partial(np.multiply, factor), f"`error_ratio` of {name!r}")
            )


def variance_by_items(measured: Measurements) -> float | None:
    """A rough error variance of the unbiased reading, if two instruments were read with it and with each other.

    Its covariances with those two, over theirs with each other, are the true value's variance.
    """
    columns = [
        measured.reference,
        *(measured.units.mean(measured.values[:, at]) for at in measured.instruments.values()),
    ]
    covariances = pd.DataFrame(np.column_stack(columns)).cov(min_periods=_FEWEST_TOGETHER).to_numpy()
    triads = [
        covariances[0, one] * covariances[0, other] / covariances[one, other]
        for one, other in combinations(range(1, len(columns)), 2)
        if np.abs(covariances[0, one] * covariances[0, other] * covariances[one, other]) > 0
    ]
    if not triads:
        return None
    return float(covariances[0, 0] * (1 - np.clip(np.median(triads) / covariances[0, 0], *_ROUGH_RELIABILITY)))
