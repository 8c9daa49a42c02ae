"""Readings of a continuous covariate that have no error, and true values from `validation`."""

from dataclasses import replace

import numpy as np

from inla_me.arrays import Ints
from inla_me.design.covariates.links import link_level, split_at_limits
from inla_me.design.covariates.readings import Readings
from inla_me.design.covariates.stacked import count_densities, stacked
from inla_me.design.draft import Draft, FitDraft


class ExactReadings:
    def apply(self, draft: Draft, readings: Readings) -> None:
        true = draft.true_values[readings.name]
        if true.parts and "classical" not in readings.spec.errors:
            level = stacked(readings, readings.measured, [0], true.parts, true.scale)
            draft.levels += split_at_limits(replace(level, exact=True))


def learn_readings(fit: FitDraft, readings: Readings) -> ExactReadings:
    """Readings that no imputation model explains are taken as given, so they have no density."""
    is_imputed = any(level.kind == "imputation" and level.covariate == readings.name for level in fit.levels)
    if is_imputed and "classical" not in readings.spec.errors:
        count_densities(fit, readings, readings.measured, [0], fit.true_values[readings.name].scale)
    return ExactReadings()


class Validation:
    def apply(self, draft: Draft, readings: Readings) -> None:
        if not readings.spec.validation:
            return
        true, rows = draft.true_values[readings.name], _validated_rows(readings)
        values = readings.scale.forward(readings.validated[rows]) / true.scale
        draft.levels.append(link_level("validation", readings.name, values, true.parts, rows, exact=True))


def learn_validation(fit: FitDraft, readings: Readings) -> Validation:
    """Other rows may bring true values though the fitted ones have none."""
    if readings.spec.validation:
        values = readings.validated[_validated_rows(readings)]
        fit.rescaled(~np.isnan(values), fit.true_values[readings.name].scale)
        fit.log_jacobian += readings.scale.log_jacobian(values)
    return Validation()


def _validated_rows(readings: Readings) -> Ints:
    rows = readings.units.first_known(readings.validated)
    return rows[~np.isnan(readings.validated[rows])]
