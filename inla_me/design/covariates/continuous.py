"""A continuous true value, and its imputation model."""

from dataclasses import dataclass, replace

import numpy as np

from inla_me.arrays import Floats, compact, constant
from inla_me.design.covariates import residuals
from inla_me.design.covariates.links import relative_weights
from inla_me.design.covariates.readings import Readings
from inla_me.design.draft import Draft, FitDraft
from inla_me.design.effects.rough import rough_effects
from inla_me.design.terms.coefficients import Regression
from inla_me.design.terms.regression import LinearModel, learn_regression
from inla_me.design.terms.rough_fit import Target
from inla_me.design.types import Field, FieldTerm, Level, TrueValue
from inla_me.distributions import Family, Response
from inla_me.errors import InputError


@dataclass(frozen=True)
class _Imputation:
    regression: LinearModel
    family: Family
    parameters: tuple[int, ...]
    typical_weight: float

    def apply(self, draft: Draft, readings: Readings, imputed: FieldTerm, rough: Floats) -> Floats:
        """Adds the level `0 = -imputed + predictor + residual`. Returns the rough values with their gaps filled."""
        rows = readings.units.first_row
        built = self.regression.apply(draft, readings.imputation, readings.units)
        negated = replace(imputed, index=imputed.index[rows], weight=compact(-imputed.weight[rows]))
        predictor = replace(built.predictor, terms=(negated, *built.predictor.terms))
        response = Response(constant(0, len(rows)), compact(_weights(draft, readings)[rows] / self.typical_weight))
        draft.levels.append(Level("imputation", readings.name, self.family, response, predictor, rows, self.parameters))
        guess = built.rough_values + draft.rough_effects.get(readings.name, 0.0)
        return np.where(np.isnan(rough), guess, rough)


@dataclass(frozen=True)
class Continuous:
    """Its field `x` is the true value. With Berkson error that scatters around `r`, which is what readings read."""

    scale: float
    centre: float
    imputation: _Imputation | None  # Berkson error around exact readings with no gaps needs none

    def apply(self, draft: Draft, readings: Readings) -> None:
        name, units, spec = readings.name, readings.units, readings.spec
        _require_one_for_a_subject(draft, readings)
        rough, bounds = readings.measured.rough_values() / self.scale, _bounds(readings, self.scale)
        if self.imputation is None and (np.isnan(rough).any() or bounds is not None):
            raise InputError(
                f"The fit has no imputation model for {name!r}, so each row needs its reading or true value."
            )
        fields: dict[str, FieldTerm] = {}
        for label in self._labels(readings):
            at = draft.add_field(Field(f"{label}[{name}]", "latent", len(units), self.scale, self.centre))
            fields[label] = FieldTerm(at, units.of_row, constant(1, len(units.of_row)))
        read = fields.get("r" if "berkson" in spec.errors else "x")
        if self.imputation and read:
            rough = self.imputation.apply(draft, readings, read, rough)
        if self.imputation and bounds is not None:
            # A value past a limit typically lies half an SD beyond it.
            direction = 1.0 * np.isfinite(bounds[0]) - np.isfinite(bounds[1])
            rough = rough + direction * 0.5 * self.imputation.regression.coefficients.residual_variance**0.5
        for term in fields.values():
            own_bounds = bounds if term is read else None
            draft.fields[term.field] = replace(draft.fields[term.field], start=rough, bounds=own_bounds)
        draft.rough_values[name] = rough[units.of_row]
        parts, known = (read,) if read else (), _known(draft, readings)
        draft.true_values[name] = TrueValue(
            name, readings.values, parts, known, self.scale, readings.scale, readings.sides
        )

    def _labels(self, readings: Readings) -> tuple[str, ...]:
        if "berkson" not in readings.spec.errors:
            return ("x",)
        if readings.spec.berkson_group:
            return ("r",)  # the true value is r plus its group's error
        return ("x", "r") if self.imputation else ("x",)  # then r is simply the reading


def learn(fit: FitDraft, readings: Readings) -> Continuous:
    if readings.spec.slope_sd:
        raise InputError(f"`slope_sd` is for categories, and {readings.name!r} is continuous. Use `priors`.")
    _require_one_for_a_subject(fit, readings)
    scale = spread(readings)
    rough = readings.measured.rough_values() / scale
    imputation, variance = None, float(np.nanvar(rough))
    if _needs_imputation(readings):
        imputation = _learn_imputation(fit, readings, rough, scale)
        variance = imputation.regression.coefficients.residual_variance
    fit.rough_variances[readings.name] = variance
    return Continuous(scale, float(np.nanmean(rough)), imputation)


def _needs_imputation(readings: Readings) -> bool:
    spec, measured = readings.spec, readings.measured
    if "berkson" not in spec.errors or "classical" in spec.errors or spec.imputation or spec.distribution:
        return True
    return bool(measured.is_censored.any() or np.isnan(readings.units.mean(measured.values)).any())


def _learn_imputation(fit: FitDraft, readings: Readings, rough: Floats, scale: float) -> _Imputation:
    name, units, given = readings.name, readings.units, _weights(fit, readings)
    typical = float(np.median(given))
    weight, is_gap = given[units.first_row] / typical, np.isnan(rough)
    regression = Regression(
        f"the imputation model of {name!r}",
        lambda column: f"alpha[{name}, {column}]",
        units.first_row,
        Target("linear", rough, weight),
        scale,
        serves_all_rows=True,
        units=units,
    )
    estimate = learn_regression(fit, regression, readings.imputation, owner=name)
    left = rough - estimate.rough_values
    weighted = (left * np.sqrt(weight))[~is_gap]
    family, own = residuals.declare(fit, name, weighted, estimate.residual_variance, scale * typical**0.5)
    if estimate.model.effects and is_gap.any():
        fit.rough_effects[name] = rough_effects(fit, estimate.model, readings.imputation, units, left)
    return _Imputation(estimate.model, family, own, typical)


def _weights(draft: Draft, readings: Readings) -> Floats:
    return relative_weights(draft, readings.spec.imputation_weights, f"`imputation_weights` of {readings.name!r}")


def _require_one_for_a_subject(draft: Draft, readings: Readings) -> None:
    spec, units = readings.spec, readings.units
    for column in (spec.validation, spec.berkson_sd, spec.berkson_weights, spec.berkson_group, spec.imputation_weights):
        if isinstance(column, str) and column in draft.table:
            units.require_shared(draft, column)
    if units.subject and "classical" not in spec.errors and (differs := units.differs(readings.values[:, 0])).any():
        problem = "A subject's exact readings must agree. Add classical to `errors`."
        draft.table.refuse(readings.columns[0], differs, problem)


def spread(readings: Readings) -> float:
    values = readings.measured.reference
    if np.isnan(values).all():
        values = readings.measured.rough_values()
    if not np.nanmax(values) > np.nanmin(values):
        raise InputError(f"Covariate {readings.name!r} is constant: all its readings are equal. Remove it.")
    return float(np.nanstd(values))


def _bounds(readings: Readings, scale: float) -> Floats | None:
    """An exact reading past a limit bounds the value that it reads."""
    measured = readings.measured
    if "classical" in readings.spec.errors or not measured.is_censored.any():
        return None
    rows = readings.units.first_known(measured.values[:, 0])
    limit, side = measured.values[rows, 0] / scale, readings.sides[rows, 0]
    return np.array([np.where(side > 0, limit, -np.inf), np.where(side < 0, limit, np.inf)])


def _known(draft: Draft, readings: Readings) -> Floats:
    """The true value in each data row, in the user's units; NaN where it is not known exactly."""
    spec, units = readings.spec, readings.units
    if not spec.errors:
        known = np.where(readings.sides[:, 0] == 0, readings.values[:, 0], np.nan)
    else:
        known = readings.validated
    if spec.error_sd:
        unerring = _without_error(draft, readings)
        if "berkson" not in spec.errors:
            known = np.where(np.isnan(known), unerring, known)
    return known[units.first_known(known)][units.of_row]


def _without_error(draft: Draft, readings: Readings) -> Floats:
    """By data row, in the user's units: a reading whose error SD is 0, or NaN."""
    measured, sds = readings.measured, readings.known_sds(draft)
    exact = np.full(len(sds), np.nan)
    for at in measured.unbiased:
        is_exact = (sds[:, at] == 0) & ~measured.is_censored[:, at]
        values = np.where(is_exact, readings.scale.inverse(measured.values[:, at]), np.nan)
        disagrees = np.abs(values - exact) > 0
        exact = np.fmax(exact, values)
        if (bad := disagrees | readings.units.differs(exact)).any():
            draft.table.refuse(readings.columns[at], bad, "Readings whose error SD is 0 must agree.")
    return exact
