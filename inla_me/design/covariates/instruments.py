"""`biased`: an instrument whose readings scatter around a line in the true value."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from inla_me.design.covariates.links import unidentified
from inla_me.design.covariates.measurements import Measurements
from inla_me.design.covariates.readings import Readings
from inla_me.design.covariates.stacked import EstimatedNoise, KnownNoise, Noise, count_densities, stacked
from inla_me.design.draft import Draft, FitDraft
from inla_me.design.terms.coefficients import Coefficients, Regression, learn_coefficients
from inla_me.design.terms.columns import INTERCEPT, Column, expand
from inla_me.design.terms.rough_fit import Target
from inla_me.design.terms.true_terms import Line
from inla_me.design.types import Level
from inla_me.errors import InputError
from inla_me.spec.formula import parse_right_side

_SLOPE = "the true value"
_LEAST_ROUGH_VARIANCE = 0.05  # of its error, as a share of its readings' variance


@dataclass(frozen=True)
class Instrument:
    name: str
    columns: list[int]
    scale: float
    line: Coefficients
    noise: Noise

    def level(self, draft: Draft, readings: Readings, measured: Measurements) -> Level:
        level = stacked(readings, measured, self.columns, (), self.scale)
        built = self.line.apply(draft, _line(draft, readings, self.name), level.rows, level.predictor.offset)
        return self.noise.weighted(draft, readings, replace(level, predictor=built.predictor))


def learn_instrument(fit: FitDraft, readings: Readings, measured: Measurements, name: str, group: str) -> Instrument:
    columns, subscript = measured.instruments[name], f"[{readings.name}, {name}{group}]"
    _require_identified(fit, readings, measured, name, subscript)
    values = measured.values[:, columns]
    scale = float(np.nanstd(values))
    count_densities(fit, readings, measured, columns, scale)
    level = stacked(readings, measured, columns, (), scale)
    regression = Regression(
        f"the calibration of {name!r} for {readings.name!r}{group}",
        partial(_coefficient, f"{readings.name}, {name}", group),
        level.rows,
        Target("linear", level.response.value, level.response.weight),
        scale,
    )
    line = learn_coefficients(fit, regression, _line(fit, readings, name), level.predictor.offset)[0]
    if _has_known_sd(readings):
        return Instrument(name, columns, scale, line, KnownNoise(columns, scale))
    variance, precision = max(line.residual_variance, _LEAST_ROUGH_VARIANCE), f"tau_classical{subscript}"
    noise = EstimatedNoise.learn(fit, readings, ~np.isnan(values), columns, precision, variance, scale)
    return Instrument(name, columns, scale, line, noise)


def _coefficient(owner: str, group: str, column: str) -> str:
    kind = {INTERCEPT: "intercept", _SLOPE: "slope"}.get(column)
    return f"bias_{kind}[{owner}{group}]" if kind else f"bias_effect[{owner}, {column}{group}]"


def _line(draft: Draft, readings: Readings, instrument: str) -> list[Column]:
    """The intercept, the true value, and any `bias_predictors`."""
    ones, side = np.ones(len(draft.table)), parse_right_side(readings.spec.bias_predictors.get(instrument, "1"))
    for later in draft.spec.covariates.keys() & set(side.columns) - draft.true_values.keys():
        raise InputError(
            f"{later!r} is under `covariates` and predicts a bias of {readings.name!r}, so it must be modelled first. "
            f"Put it in the `imputation` of {readings.name!r}."
        )
    intercept, *predictors = expand(draft, ((), *filter(None, side.terms)))
    return [intercept, Column(_SLOPE, ones, (Line(readings.name),)), *predictors]


def _has_known_sd(readings: Readings) -> bool:
    """A single `error_sd` beside several columns is that of the unbiased ones."""
    return len(readings.spec.error_sd) == len(readings.columns)


def _require_identified(fit: FitDraft, readings: Readings, measured: Measurements, name: str, subscript: str) -> None:
    columns, given = measured.instruments[name], fit.registry.given
    values = measured.values[:, columns]
    if len(np.unique(values[~np.isnan(values)])) < 2:
        raise InputError(f"The instrument {name!r} of {readings.name!r} has no readings that vary. Remove it.")
    if np.any(~np.isnan(readings.units.mean(values)) & ~np.isnan(measured.reference)):
        return
    if not (given(f"bias_intercept{subscript}") and given(f"bias_slope{subscript}")):
        raise InputError(
            f"Nothing identifies the bias of the instrument {name!r}. Give rows that also have an "
            f"unbiased reading or the true value (`validation`), or informative priors on "
            f"bias_intercept{subscript} and bias_slope{subscript}."
        )
    precision = f"tau_classical{subscript}"
    if not (measured.most_of_a_unit(columns) > 1 or _has_known_sd(readings) or fit.rests_on_prior(precision)):
        ways = f"replicate readings by {name!r}; a known SD (`error_sd`)"
        raise unidentified(readings.name, "classical", precision, ways)
