"""Predictions for the fitted rows or for new ones."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from inla_me.arrays import Floats
from inla_me.design.build import build_for_new_data
from inla_me.design.defaults import with_typical_entry
from inla_me.design.draft import Draft
from inla_me.design.terms.variables import numbers
from inla_me.design.types import Design, Level
from inla_me.errors import InlaMeWarning, InputError, suggest
from inla_me.results.joint import (
    JointDraws,
    affordable_draws,
    effects_for,
    over_joint_draws,
    parameters_and_effects,
)
from inla_me.results.measure import causes_of
from inla_me.results.result import Result
from inla_me.results.summary import describe_draws
from inla_me.spec.formula import parse_formula
from inla_me.spec.markers import refuse_markers
from inla_me.spec.schema import ModelSpec
from inla_me.tables.table import Table

SCALES = ("response", "link", "outcome", "categories")
_CELLS = 2e7
_FEWEST_DRAWS = 200

Quantity = Callable[[Design, JointDraws, np.random.Generator], Floats]


def _own(level: Level, joint: JointDraws) -> Floats:
    return joint.values[:, list(level.parameters)]


def causes(design: Design) -> list[Level]:
    """The levels of competing risks. Any other outcome has just its own."""
    is_survival = design.outcome.family.is_survival
    return [level for level in design.levels if level.kind == "outcome"] if is_survival else [design.outcome]


def link(design: Design, joint: JointDraws, rng: np.random.Generator) -> Floats:
    """With competing risks, the rows of one cause after those of another."""
    eta = np.hstack([joint.predictor(level.predictor) for level in causes(design)])
    identified = design.outcome.family.identified(eta, design.outcome.response)
    return design.link_to_user_units(identified, joint.values)


def response(design: Design, joint: JointDraws, rng: np.random.Generator) -> Floats:
    outcome, eta = design.outcome, joint.predictor(design.outcome.predictor)
    return outcome.family.centre(eta, _own(outcome, joint), outcome.response.stratum) * design.outcome_scale


def simulate_outcome(design: Design, joint: JointDraws, rng: np.random.Generator) -> Floats:
    """With competing risks, the time of the first."""
    drawn = [x.family.simulate(rng, joint.predictor(x.predictor), _own(x, joint), x.response) for x in causes(design)]
    return np.min(drawn, axis=0) * design.outcome_scale


def predict(
    result: Result, new: Any, scale: str, level: float, true_values: Iterable[str] | None, seed: int
) -> pd.DataFrame:
    if scale not in SCALES:
        raise InputError(f"There is no scale {scale!r}. {suggest(scale, SCALES)}")
    family, names = result.design.outcome.family, causes_of(result.problem)
    if not family.has_density and scale != "link":
        raise InputError(
            f"Only R-INLA knows the {family.label} likelihood, so it is predicted on the link scale: scale='link'."
        )
    if names and scale == "response":
        raise InputError("Competing risks have no one expected outcome. Use `incidence()`, `survival()` or a `scale`.")
    if scale == "categories":
        return _by_category(result, new, level, true_values, seed)
    quantity = {"link": link, "response": response, "outcome": simulate_outcome}[scale]
    design, index = design_for(result, new, true_values)
    with np.errstate(invalid="ignore"):  # a stratum with no hazard has infinite times
        table = describe_draws(draws_of(result, design, seed, quantity), level)
    if not names or scale != "link":
        return table.set_axis(index)
    table.insert(0, "cause", np.repeat(names, len(index)))
    return table.set_axis(index[np.tile(np.arange(len(index)), len(names))])


def _by_category(result: Result, new: Any, level: float, true_values: Iterable[str] | None, seed: int) -> pd.DataFrame:
    family = result.design.outcome.family
    if not family.grades:
        raise InputError(f"The scale 'categories' is for the ordinal family, not {family.label}. Use 'response'.")
    design, index = design_for(result, new, true_values)
    eta = draws_of(result, design, seed, link)
    cuts = result.posterior.draws[: len(eta), list(result.design.outcome.parameters)]
    frames = [
        describe_draws(probability, level).assign(category=label)
        for label, probability in zip(family.grades, family.probabilities(eta, cuts), strict=True)
    ]
    table = pd.concat(frames).sort_index(kind="stable")
    return table[["category", *table.columns[:-1]]].set_axis(index[table.index])


def draws_of(result: Result, design: Design, seed: int, quantity: Quantity, cost: int = 1) -> Floats:
    """Shape (draws, rows). A quantity that will `cost` more to use gets fewer draws."""
    count = affordable_draws(result, cost * design.row_count, _CELLS, _FEWEST_DRAWS)
    values, fitted = parameters_and_effects(result, count, seed)
    effects = effects_for(result, design, values, fitted, np.random.default_rng([seed, 2]))
    return np.vstack(over_joint_draws(design, values, effects, seed, lambda joint, rng: quantity(design, joint, rng)))


def design_for(result: Result, new: Any, true_values: Iterable[str] | None) -> tuple[Design, pd.Index]:
    """Of the rows to predict, with their labels."""
    # The fitted rows are taken as new ones too: their true values in the fit have already seen their outcomes.
    problem = result.problem
    refuse_markers(
        problem.spec, "A prediction for each row", "Use `forecast`, which takes a patient's visits together."
    )
    table = problem.table if new is None else with_typical_entry(problem.spec, problem.table, problem.read_new(new))
    spec, table = _with_true_values(problem.spec, table, true_values)
    spec, table = _with_trials(spec, table)
    design = build_for_new_data(problem.blueprint, spec, table)
    for doubt in table.remarks()[1] if new is not None else ():
        warnings.warn(doubt, InlaMeWarning, stacklevel=4)
    return design, table.frame.index


def _with_trials(spec: ModelSpec, table: Table) -> tuple[ModelSpec, Table]:
    """Under cbind(), a row has as many trials as its two counts add up to, and one if it lacks them."""
    outcome = parse_formula(spec.formula)[0]
    if not outcome.failures:
        return spec, table
    counts, successes = table, outcome.value.column
    if successes in outcome.failures.columns:  # as in cbind(y, n - y), whose sum needs no y
        counts = table.with_column(str(successes), np.zeros(len(table)))
    if not all(column in counts for column in outcome.columns):
        return spec, table
    draft = Draft(spec, counts)
    trials = numbers(draft, outcome.value, draft.all_rows) + numbers(draft, outcome.failures, draft.all_rows)
    column = f"trials of {outcome.label}"
    return spec.replace(trials=column), table.with_column(column, np.nan_to_num(trials, nan=1.0))


def _with_true_values(spec: ModelSpec, table: Table, true_values: Iterable[str] | None) -> tuple[ModelSpec, Table]:
    if true_values is None:
        given: Sequence[str] = [
            name for name, keys in spec.covariates.items() if name in table and name not in (keys.observed or (name,))
        ]
    else:
        given = [true_values] if isinstance(true_values, str) else list(true_values)
    covariates = dict(spec.covariates)
    for name in given:
        if name not in covariates:
            raise InputError(
                f"`true_values` names {name!r}, which is not under `covariates`. {suggest(name, covariates)}"
            )
        # A true value is validation data, and makes the row's readings irrelevant.
        keys, column, is_known = covariates[name], f"true value of {name}", ~table.is_missing(name)
        truth = table.frame.iloc[:, table.position(name)]
        if not keys.errors:
            covariates[name] = keys.replace(observed=column) if name not in (keys.observed or (name,)) else keys
            table = table.with_column(column, truth.array)
            continue
        table, covariates[name] = table.with_column(column, truth.array), keys.replace(validation=column)
        for reading in (each for each in keys.observed or (name,) if each in table):
            table = table.with_column(reading, table.frame.iloc[:, table.position(reading)].mask(is_known).array)
    return spec.replace(covariates=covariates), table
