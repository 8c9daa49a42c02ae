"""Readings with classical error: each is the true value plus noise."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from inla_me.design.covariates.error_groups import ErrorGroups
from inla_me.design.covariates.instruments import Instrument, learn_instrument
from inla_me.design.covariates.links import split_at_limits, unidentified
from inla_me.design.covariates.measurements import Measurements
from inla_me.design.covariates.readings import Readings
from inla_me.design.covariates.stacked import EstimatedNoise, KnownNoise, Noise, count_densities, stacked
from inla_me.design.covariates.stated_error import by_ratio, by_reliability, variance_by_items
from inla_me.design.draft import Draft, FitDraft
from inla_me.errors import InputError


class _GroupError(NamedTuple):
    unbiased: Noise | None  # none if the group has only biased readings
    instruments: list[Instrument]


@dataclass(frozen=True)
class ClassicalError:
    groups: ErrorGroups
    errors: dict[str, _GroupError]

    def apply(self, draft: Draft, readings: Readings) -> None:
        """For each group, a level for the unbiased readings and one for each biased instrument."""
        if "classical" not in readings.spec.errors:
            return
        true = draft.true_values[readings.name]
        for group, rows in self.groups.members(draft, readings).items():
            measured, (unbiased, instruments), levels = readings.measured.only(rows), self.errors[group], []
            if unbiased:
                level = stacked(readings, measured, measured.unbiased, true.parts, true.scale)
                levels.append(unbiased.weighted(draft, readings, level))
            elif (unexpected := np.sum(~np.isnan(measured.values[:, measured.unbiased]), axis=1) > 0).any():
                self.groups.refuse(draft, readings, unexpected)
            levels += [instrument.level(draft, readings, measured) for instrument in instruments]
            for level in levels:
                draft.levels += split_at_limits(level.take(level.observed) if group else level)


def learn(fit: FitDraft, readings: Readings) -> ClassicalError | None:
    spec = readings.spec
    is_estimated = "classical" in spec.errors and (spec.biased or not spec.error_sd)
    if spec.error_by and not is_estimated and fit.true_values[readings.name].parts:
        raise InputError(f"`error_by` of {readings.name!r} needs an error that is estimated. Remove it, or `error_sd`.")
    if "classical" not in spec.errors:
        return None
    groups, errors = ErrorGroups.learn(fit, readings), {}
    for group, rows in groups.members(fit, readings).items():
        measured = readings.measured.only(rows)
        unbiased = _learn_unbiased(fit, readings, measured, group)
        instruments = [learn_instrument(fit, readings, measured, name, group) for name in measured.instruments]
        errors[group] = _GroupError(unbiased, instruments)
    return ClassicalError(groups, errors)


def _learn_unbiased(fit: FitDraft, readings: Readings, measured: Measurements, group: str) -> Noise | None:
    columns, scale = measured.unbiased, fit.true_values[readings.name].scale
    if not columns:
        return None
    count_densities(fit, readings, measured, columns, scale)
    if readings.spec.error_sd:
        return KnownNoise(columns, scale)
    if readings.spec.reliability:
        return by_reliability(fit, readings, readings.spec.reliability, scale)
    if readings.spec.error_ratio:
        return by_ratio(fit, readings)
    has = ~np.isnan(measured.values[:, columns])
    if group and not has.any():
        return None
    precision = f"tau_classical[{readings.name}{group}]"
    if seen := _error_variance(readings.name, measured) or variance_by_items(measured):
        variance = seen / scale**2
    elif readings.spec.time or fit.rests_on_prior(precision):  # a course tells its readings' error
        variance = fit.rough_variances[readings.name] / 4
    else:
        ways = (
            "replicate readings (`observed: [w1, w2]`); a known SD (`error_sd`) or `reliability`; three or more items, "
            "all but one under `biased`"
        )
        raise unidentified(readings.name, "classical", precision, ways)
    return EstimatedNoise.learn(fit, readings, has, columns, precision, variance, scale)


def _error_variance(name: str, measured: Measurements) -> float | None:
    """A rough estimate, if there are replicates or validation data."""
    values, unit = measured.values[:, measured.unbiased], measured.units.of_row
    counts = np.bincount(unit, (~np.isnan(values)).sum(axis=1))
    freedom = np.sum(np.where(np.isnan(measured.validated), np.maximum(counts - 1, 0), counts))
    if not freedom:
        return None
    variance = float(np.nansum((values - measured.reference[unit, None]) ** 2) / freedom)
    if variance <= 1e-20 * np.nanmean(values**2):
        raise InputError(
            f"The readings of {name!r} agree exactly wherever they can be compared, so they show no "
            "error. Check that one column is not a copy of another, or remove classical from `errors`."
        )
    return variance
