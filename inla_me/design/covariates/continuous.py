"""The levels of a continuous covariate: Berkson error, classical error, validation and imputation."""

from dataclasses import replace

import numpy as np

from inla_me.arrays import Floats, Ints, compact, constant
from inla_me.design.covariates import residuals
from inla_me.design.covariates.classical import ClassicalError, known_weight, link_level, unidentified
from inla_me.design.covariates.readings import Readings
from inla_me.design.draft import Draft
from inla_me.design.effects.groups import independent_field, memberships
from inla_me.design.effects.rough import rough_effects
from inla_me.design.terms.regression import Regression, declare_precision, from_formula
from inla_me.design.terms.rough_fit import Target
from inla_me.design.terms.units import Units
from inla_me.design.types import Field, FieldTerm, Level, TrueValue
from inla_me.distributions import Response
from inla_me.errors import InputError
from inla_me.spec.formula import RightSide


def add_continuous(draft: Draft, readings: Readings, units: Units, imputation: RightSide) -> None:
    name, spec = readings.name, readings.spec
    for column in (spec.validation, spec.berkson_sd, spec.berkson_weights, spec.berkson_group, spec.imputation_weights):
        if isinstance(column, str) and (column in draft.table or not draft.is_new_data):
            units.require_shared(draft, column)
    classical = ClassicalError(draft, readings, units)
    scale = draft.learn("scale", name, by=classical.scale)
    rough, bounds = classical.rough_values() / scale, classical.bounds(scale)
    has_berkson = "berkson" in spec.errors
    is_read_exactly = "classical" not in spec.errors and bounds is None
    needs_no_model = is_read_exactly and not np.isnan(units.mean(classical.values)).any() and not spec.distribution
    is_imputed = draft.learn(
        "is imputed", name, by=lambda: bool(spec.imputation or not (has_berkson and needs_no_model))
    )
    if not is_imputed and (np.isnan(rough).any() or bounds is not None):
        raise InputError(f"The fit has no imputation model for {name!r}, so each row needs its reading or true value.")

    centre = draft.learn("centre", name, by=lambda: float(np.nanmean(rough)))

    def latent(label: str) -> FieldTerm:
        field = draft.add_field(Field(f"{label}[{name}]", "latent", len(units), scale, centre))
        return FieldTerm(field, units.of_row, constant(1, len(units.of_row)))

    # x is the true value. With Berkson error it scatters around r; without, the two are one.
    has_own_berkson = has_berkson and not spec.berkson_group
    x = latent("x") if has_own_berkson or not has_berkson else None
    r = x if not has_berkson else latent("r") if is_imputed or not has_own_berkson else None
    levels, variance = [], float(np.nanvar(rough)) if not np.isnan(rough).all() else 1.0
    if is_imputed and r:
        level, rough, variance = _imputation(draft, readings, units, imputation, r, rough, scale)
        levels.append(level)
    if bounds is not None:
        # A value past a limit typically lies half an SD beyond it.
        rough = rough + (np.isfinite(bounds[0]) * 0.5 - np.isfinite(bounds[1]) * 0.5) * variance**0.5
    draft.rough_values[name] = rough[units.of_row]
    for term in filter(None, (x, r)):
        draft.fields[term.field] = replace(draft.fields[term.field], start=rough, bounds=bounds if term is r else None)
    true = TrueValue(name, readings.values, (), None, scale, readings.scale, readings.sides)
    if r:
        draft.true_values[name] = replace(true, parts=(r,))
        levels = [*classical.levels(r, variance, is_modelled=is_imputed), *levels]
    parts: tuple[FieldTerm, ...] = (x,) if x else ()
    if has_berkson:
        weight, parameters = _berkson_precision(draft, readings, scale, variance)
        if x:
            levels.insert(0, _berkson(readings, units, x, r, weight, parameters, units.mean(classical.values) / scale))
        elif r:
            factor = memberships(draft, f"berkson[{name}]", [str(spec.berkson_group)])
            shared = draft.add_field(independent_field(f"berkson[{name}]", factor.levels, scale, parameters))
            parts, true = (r, FieldTerm(shared, factor.codes, weight**-0.5)), replace(true, shared_error=shared)
    exact = readings.validated if spec.errors else np.where(readings.sides[:, 0] == 0, readings.values[:, 0], np.nan)
    unerring = classical.without_error()
    exact = exact if has_berkson else np.where(np.isnan(exact), unerring, exact)
    draft.true_values[name] = replace(true, parts=parts, known=exact[units.first_known(exact)][units.of_row])
    if spec.validation:
        levels.append(_validation(draft, readings, units, parts, scale))
    draft.levels += levels


def _validation(draft: Draft, readings: Readings, units: Units, parts: tuple[FieldTerm, ...], scale: float) -> Level:
    rows = units.first_known(readings.validated)
    rows = rows[~np.isnan(readings.validated[rows])]
    values = readings.validated[rows]
    draft.rescaled(rows >= 0, scale)
    draft.log_jacobian += readings.scale.log_jacobian(values)
    return link_level("validation", readings.name, readings.scale.forward(values) / scale, parts, rows, exact=True)


def _negated(term: FieldTerm, rows: Ints) -> FieldTerm:
    return replace(term, index=term.index[rows], weight=compact(-term.weight[rows]))


def _relative_weights(draft: Draft, column: str | None, key: str) -> tuple[Floats, float]:
    """Weights by row around 1, and what they were divided by."""
    weight = draft.by_row(column or 1.0, np.ones(len(draft.table), dtype=bool), key)
    typical = draft.learn("typical weight", key, by=lambda: float(np.median(weight)))
    return weight / typical, typical


def _imputation(
    draft: Draft, readings: Readings, units: Units, side: RightSide, r: FieldTerm, rough: Floats, scale: float
) -> tuple[Level, Floats, float]:
    """The level, the rough values with their gaps filled, and the rough residual variance."""
    name, rows = readings.name, units.first_row
    weight, typical = _relative_weights(draft, readings.spec.imputation_weights, f"`imputation_weights` of {name!r}")
    regression = Regression(
        f"the imputation model of {name!r}",
        lambda column: f"alpha[{name}, {column}]",
        rows,
        Target("linear", rough, weight[rows]),
        scale,
        serves_all_rows=True,
        units=units,
    )
    built = from_formula(draft, regression, side, owner=name)
    left = ((rough - built.rough_values) * np.sqrt(weight[rows]))[~np.isnan(rough)]
    family, own = residuals.declare(draft, name, left, built.residual_variance, scale * typical**0.5)
    predictor = replace(built.predictor, terms=(_negated(r, rows), *built.predictor.terms))
    response = Response(constant(0, len(rows)), compact(weight[rows]))
    level = Level("imputation", name, family, response, predictor, rows, own)
    guess = built.rough_values + rough_effects(draft, built.predictor, rough - built.rough_values)
    return level, np.where(np.isnan(rough), guess, rough), built.residual_variance


def _berkson_precision(
    draft: Draft, readings: Readings, scale: float, variance: float
) -> tuple[Floats, tuple[int, ...]]:
    """The weight of each row, and the parameter that multiplies it unless the SD is known."""
    name, spec = readings.name, readings.spec
    if spec.berkson_sd is not None:
        needed = np.isnan(readings.validated) | (not draft.is_new_data)
        return known_weight(draft.known_sd(spec.berkson_sd, needed, f"`berkson_sd` of {name!r}"), scale), ()
    parameter = f"tau_berkson[{name}]"
    is_validated = np.any(~np.isnan(readings.validated) & readings.has_reading)
    if not (is_validated or spec.berkson_group or draft.is_new_data or draft.rests_on_prior(parameter)):
        raise unidentified(name, "Berkson", parameter, "a known SD (`berkson_sd`)")
    weight, typical = _relative_weights(draft, spec.berkson_weights, f"`berkson_weights` of {name!r}")
    return weight, (declare_precision(draft, parameter, variance / 4, scale * typical**0.5),)


def _berkson(
    readings: Readings,
    units: Units,
    x: FieldTerm,
    r: FieldTerm | None,
    weight: Floats,
    parameters: tuple[int, ...],
    w: Floats,
) -> Level:
    """0 = -x + r + error; or, where r is simply the reading w, -w = -x + error."""
    rows = units.first_row
    response = np.zeros(len(rows)) if r else -w
    terms = (replace(x, weight=-x.weight), *([r] if r else []))
    level = link_level("berkson", readings.name, response, terms, rows)
    return replace(level, response=Response(response, weight[rows]), parameters=parameters)
