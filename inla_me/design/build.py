"""From a model and its table to the numeric design."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from inla_me.arrays import Bools, Floats
from inla_me.design.courses.model import CourseLearner, Courses
from inla_me.design.covariates.auxiliary import add_auxiliaries
from inla_me.design.covariates.correlated import Correlations, learn_correlations
from inla_me.design.covariates.kinds import Step, add_covariate, learn_covariate
from inla_me.design.covariates.links import split_at_limits
from inla_me.design.covariates.missingness import missingness_level
from inla_me.design.covariates.readings import Categories, Readings, learn_categories, read
from inla_me.design.covariates.stated_error import tie_to_outcome
from inla_me.design.defaults import parents_first
from inla_me.design.draft import Draft, FitDraft
from inla_me.design.effects.firm_fields import with_firm_fields
from inla_me.design.outcomes.copies import counted_once
from inla_me.design.outcomes.error import take_limits, with_error
from inla_me.design.outcomes.kinds import learn_outcome
from inla_me.design.outcomes.model import OutcomeModel
from inla_me.design.outcomes.response import read_outcome, unknown_response
from inla_me.design.outcomes.validated import in_true_units
from inla_me.design.survey import check_weights, read_survey
from inla_me.design.terms.encoding import Encoding
from inla_me.design.types import (
    Design,
)
from inla_me.distributions import Response
from inla_me.errors import InputError
from inla_me.spec.checks import check_spec, family_of
from inla_me.spec.formula import RightSide, parse_formula, parse_right_side
from inla_me.spec.schema import ModelSpec
from inla_me.tables.table import Table


@dataclass(frozen=True)
class Blueprint:
    """A design, with all that was learned from its table, which codes other rows in the same way."""

    design: Design
    encoding: Encoding
    categories: dict[str, Categories]  # of the covariates
    covariates: dict[str, tuple[Step, ...]]  # each after those that its imputation model holds
    imputations: dict[str, RightSide]  # of the covariates that have one
    outcome: OutcomeModel
    outcome_categories: tuple[str, ...]
    causes: tuple[str, ...]
    correlations: Correlations
    courses: Courses | None
    # The notes and the warnings on the table, which a draft may have replaced by a copy.
    remarks: tuple[tuple[str, ...], tuple[str, ...]]

    def imputation(self, covariate: str) -> RightSide | None:
        return self.imputations.get(covariate)


def build(spec: ModelSpec, table: Table, *, ignore_unused_priors: bool = False) -> Blueprint:
    check_spec(spec)
    fit, family, (outcome, side) = FitDraft(spec, table), family_of(spec), parse_formula(spec.formula)
    sides = take_limits(fit, outcome, family)
    observed = read_outcome(fit, outcome, family)
    response, is_copy = counted_once(fit, outcome, observed.response)
    if sides is not None and is_copy is not None:
        sides = sides * ~is_copy

    categories = {name: learn_categories(fit, name, side) for name in spec.covariates}
    readings = {name: read(fit, name, categories[name]) for name in spec.covariates}
    order = parents_first({name: each.imputation for name, each in readings.items()})
    covariates = {name: learn_covariate(fit, readings[name]) for name in order if name not in spec.auxiliary}

    over_time = CourseLearner.of(fit, covariates, response)
    to_model = over_time.response if over_time else in_true_units(fit, response)
    model, (plain, *other_causes) = learn_outcome(fit, side, family, replace(observed, response=to_model))
    if to_model is not response and not over_time:
        plain = replace(plain, response=replace(plain.response, value=response.value / model.scale))
    tie_to_outcome(fit, plain)
    for name, keys in spec.covariates.items():
        if keys.missingness:
            fit.levels.append(missingness_level(fit, readings[name], parse_right_side(keys.missingness)))
    whole, name = plain, outcome.value.columns[0]
    if sides is not None:
        whole = replace(plain, response=replace(plain.response, side=sides))
        fit.rescaled(sides != 0, 1 / model.scale)  # they have a probability, not a density
    auxiliaries = [readings[each] for each in order if each in spec.auxiliary]
    completed = add_auxiliaries(fit, auxiliaries, observed, whole, model.scale)
    own, error = with_error(fit, whole, name, model.scale)
    levels, noise = [*own, *other_causes, *fit.levels], {name: own[-1]}
    correlations = learn_correlations(fit, levels, noise)
    first, *others = correlations.apply(fit, levels, noise)
    levels = [*split_at_limits(model.as_fitted(fit, first)), *others]
    check_weights(fit, plain)
    sampling = read_survey(fit)

    design = Design(
        parameters=tuple(fit.registry.parameters),
        fields=tuple(fit.fields),
        levels=tuple(level for level in levels if len(level.rows)),
        derived=tuple(fit.derived),
        whole_outcome=None if levels[0] is whole else whole,
        outcome_error=error,
        row_count=len(table),
        true_values=tuple(fit.true_values[name] for name in readings),
        log_jacobian=fit.log_jacobian,
        outcome_scale=model.scale,
        time_shift=model.time_shift,
        sampling=sampling,
        is_copy=is_copy,
        notes=tuple(fit.notes),
        warnings=tuple(fit.warnings),
        counts=_counts(response, is_copy, sides, readings),
        completed_outcome=completed,
    )
    design, courses = over_time.finished(design, model, response) if over_time else (design, None)
    if not len(design.free):
        raise InputError("Every parameter is fixed, so there is nothing to estimate. Free at least one.")
    unused = [] if ignore_unused_priors else fit.registry.check_keys()
    imputed = {level.covariate for level in levels if level.kind in ("imputation", "course")}
    return Blueprint(
        design=with_firm_fields(replace(design, warnings=(*design.warnings, *unused))),
        encoding=fit.encoding,
        categories={name: each for name, each in categories.items() if name in covariates},
        covariates=covariates,
        imputations={name: each.imputation for name, each in readings.items() if name in imputed},
        outcome=model,
        outcome_categories=observed.categories,
        causes=observed.causes,
        correlations=correlations,
        courses=courses,
        remarks=fit.table.remarks(),
    )


def build_for_new_data(blueprint: Blueprint, spec: ModelSpec, table: Table) -> Design:
    """The same parameters on other rows, whose true outcome is unknown.

    Auxiliary columns are left out, as they are modelled given the outcome.
    `spec` says how these rows give their covariates. It may also leave out the offsets, or the correlations of errors.
    """
    return draft_for_new_data(blueprint, spec, table)[1]


def draft_for_new_data(blueprint: Blueprint, spec: ModelSpec, table: Table) -> tuple[Draft, Design]:
    if blueprint.courses:
        table = blueprint.courses.with_stand_ins(table)
    draft, fitted = Draft(spec, table, blueprint.encoding), blueprint.design
    response = unknown_response(draft)
    readings = {name: read(draft, name, categories) for name, categories in blueprint.categories.items()}
    for name, steps in blueprint.covariates.items():
        add_covariate(draft, readings[name], steps)
    levels = blueprint.outcome.levels(draft, parse_formula(spec.formula)[1], response) + draft.levels
    if spec.error_correlations:
        levels = blueprint.correlations.apply(draft, levels, {})
    return draft, Design(
        parameters=fitted.parameters,
        fields=tuple(draft.fields),
        levels=tuple(level for level in levels if len(level.rows)),
        derived=fitted.derived,
        row_count=len(table),
        true_values=tuple(draft.true_values[name] for name in readings),
        outcome_scale=fitted.outcome_scale,
        time_shift=fitted.time_shift,
    )


def _counts(
    response: Response, is_copy: Bools | None, sides: Floats | None, readings: Mapping[str, Readings]
) -> dict[str, int]:
    copies = 0 if is_copy is None else int(is_copy.sum())
    counts = {"rows": len(response.value), "rows with no outcome": int(np.isnan(response.value).sum()) - copies}
    if copies:
        counts["rows that repeat their subject's outcome"] = copies
    for name, each in readings.items():
        counts[f"rows with no reading of {name}"] = int(np.sum(~each.has_reading))
    for name, each in readings.items():
        if censored := int(np.any(each.sides, axis=1).sum()):
            counts[f"rows with a reading of {name} past a limit"] = censored
    if sides is not None:
        counts["rows with an outcome past a limit"] = int(np.count_nonzero(sides))
    return counts
