"""From a model and its table to the numeric design."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from inla_me.design.covariates import readings as reading
from inla_me.design.covariates.categorical import add_categorical
from inla_me.design.covariates.classical import split_at_limits
from inla_me.design.covariates.continuous import add_continuous
from inla_me.design.covariates.correlated import correlate
from inla_me.design.covariates.readings import Readings
from inla_me.design.defaults import parents_first
from inla_me.design.draft import Draft
from inla_me.design.outcomes import error as outcome_error
from inla_me.design.outcomes.copies import counted_once
from inla_me.design.outcomes.plain import add_outcome, read_response
from inla_me.design.parameters import Registry
from inla_me.design.survey import check_weights, read_survey
from inla_me.design.terms.regression import Regression, from_formula
from inla_me.design.terms.rough_fit import Target
from inla_me.design.terms.units import Units, find_units
from inla_me.design.types import Design, Level
from inla_me.distributions import LOGISTIC, Response
from inla_me.errors import InputError
from inla_me.spec.checks import check_spec, family_of
from inla_me.spec.formula import Outcome, RightSide, parse_formula, parse_right_side
from inla_me.spec.schema import ModelSpec
from inla_me.tables.table import Table


@dataclass(frozen=True)
class Blueprint:
    """A design, with what it takes to code new data in the same way."""

    design: Design
    memory: dict[tuple[str, ...], Any]
    # The notes and the warnings on the table, which a draft may have replaced by a copy.
    remarks: tuple[tuple[str, ...], tuple[str, ...]]

    def imputation(self, covariate: str) -> RightSide | None:
        is_used = self.memory.get(("is imputed", covariate), True)
        return self.memory["imputation", covariate] if is_used else None


def build(spec: ModelSpec, table: Table, *, ignore_unused_priors: bool = False) -> Blueprint:
    check_spec(spec)
    draft = Draft(spec, table, Registry(spec.priors), {}, False)
    design = _assemble(draft)
    if not len(design.free):
        raise InputError("Every parameter is fixed, so there is nothing to estimate. Free at least one.")
    unused = [] if ignore_unused_priors else draft.registry.check_keys()
    return Blueprint(replace(design, warnings=(*design.warnings, *unused)), draft.memory, draft.table.remarks())


def build_for_new_data(blueprint: Blueprint, spec: ModelSpec, table: Table) -> Design:
    """The same parameters on other rows, whose outcome is unknown."""
    registry = Registry(spec.priors, blueprint.design.parameters)
    return _assemble(Draft(spec, table, registry, dict(blueprint.memory), True))


def _assemble(draft: Draft) -> Design:
    spec = draft.spec
    outcome, side = parse_formula(spec.formula)
    family = family_of(spec)
    sides = outcome_error.take_limits(draft, outcome, family)
    response, is_copy = counted_once(draft, outcome, read_response(draft, outcome, family))
    if sides is not None and is_copy is not None:
        sides = sides * ~is_copy
    readings = {name: reading.read(draft, name, keys, side) for name, keys in spec.covariates.items()}
    units = {name: find_units(draft, keys.subject) for name, keys in spec.covariates.items()}
    imputations = {name: _imputation_model(draft, name) for name in readings}
    for name in parents_first(imputations):
        units[name].require_model_of_subjects(draft, imputations[name])
        add = add_categorical if readings[name].categories else add_continuous
        add(draft, readings[name], units[name], imputations[name])
    built = add_outcome(draft, side, family, response)
    for name, keys in spec.covariates.items():
        if keys.missingness and not draft.is_new_data:
            draft.levels.append(_missingness(draft, readings[name], units[name], parse_right_side(keys.missingness)))
    whole = built.level if sides is None else replace(built.level, response=replace(built.level.response, side=sides))
    levels, error = _with_errors(draft, whole, outcome, built.scale)
    check_weights(draft, built.level)
    sampling = read_survey(draft)
    copies = 0 if is_copy is None else int(is_copy.sum())
    counts = {"rows": len(draft.table), "rows with no outcome": int(np.isnan(response.value).sum()) - copies}
    counts |= {"rows that repeat their subject's outcome": copies} if copies else {}
    counts |= {f"rows with no reading of {name}": int(np.sum(~each.has_reading)) for name, each in readings.items()}
    censored = {name: int(np.any(each.sides, axis=1).sum()) for name, each in readings.items()}
    counts |= {f"rows with a reading of {name} past a limit": count for name, count in censored.items() if count}
    if sides is not None:
        counts["rows with an outcome past a limit"] = int(np.count_nonzero(sides))
        draft.rescaled(sides != 0, 1 / built.scale)  # they have a probability, not a density
    return Design(
        parameters=tuple(draft.registry.parameters),
        fields=tuple(draft.fields),
        levels=tuple(level for level in levels if len(level.rows)),
        derived=tuple(draft.derived),
        whole_outcome=None if levels[0] is whole else whole,
        outcome_error=error,
        row_count=len(draft.table),
        true_values=tuple(draft.true_values[name] for name in readings),
        log_jacobian=draft.log_jacobian,
        outcome_scale=built.scale,
        time_shift=built.time_shift,
        sampling=sampling,
        is_copy=is_copy,
        notes=tuple(draft.notes),
        warnings=tuple(draft.warnings),
        counts=counts,
    )


def _with_errors(
    draft: Draft, level: Level, outcome: Outcome, scale: float
) -> tuple[list[Level], outcome_error.KnownError | outcome_error.Mistakes | None]:
    """All the levels, with error in the outcome and correlations between errors. New rows predict the true outcome."""
    spec, levels, name = draft.spec, [level], outcome.value.columns[0]
    error: outcome_error.KnownError | outcome_error.Mistakes | None = None
    if spec.outcome_validation and not spec.outcome_errors:
        raise InputError("`outcome_validation` needs `outcome_errors: misclassification`. Add that, or remove it.")
    if spec.outcome_sd is not None and not draft.is_new_data:
        noisy, own, error = outcome_error.with_known_sd(draft, level, scale)
        levels = [noisy, own]
    if spec.outcome_errors and not draft.is_new_data:
        levels, error = outcome_error.misclassified(draft, level, name)
    levels += draft.levels
    first, *others = correlate(draft, name, levels) if spec.error_correlations else levels
    return [*split_at_limits(first), *others], error


def _imputation_model(draft: Draft, name: str) -> RightSide:
    return draft.learn("imputation", name, by=lambda: parse_right_side(draft.spec.covariates[name].imputation or "1"))


def _missingness(draft: Draft, readings: Readings, units: Units, side: RightSide) -> Level:
    name, rows = readings.name, units.first_row
    lacks = 1.0 * np.isnan(units.mean(readings.values))
    if not lacks.any():
        raise InputError(f"Covariate {name!r} has a reading in every row, so remove its `missingness` model.")
    units.require_model_of_subjects(draft, side)
    ones = np.ones(len(rows))
    regression = Regression(
        f"the missingness model of {name!r}",
        lambda column: f"gamma[{name}, {column}]",
        rows,
        Target("logistic", lacks, ones),
        units=units,
    )
    predictor = from_formula(draft, regression, side, owner=f"missing {name}").predictor
    return Level("missingness", name, LOGISTIC, Response(lacks, ones), predictor, rows)
