"""Completed copies of the data, for multiple imputation."""

import numpy as np
import pandas as pd
from scipy import special

from inla_me.analyses.given_back import given_column, given_frame
from inla_me.analyses.predict import simulate_outcome
from inla_me.arrays import Floats, Ints
from inla_me.design.types import Design, TrueValue
from inla_me.results.joint import JointDraws, over_fitted_rows
from inla_me.results.result import Result
from inla_me.spec.formula import parse_formula


def drawn_outcome(result: Result) -> str | None:
    """The outcome's column, if some of its cells are drawn."""
    outcome, level = parse_formula(result.problem.spec.formula)[0], result.design.outcome
    column = outcome.value.column
    # A survival time cannot be completed without a model for censoring, nor a transform without its inverse.
    if not column or not level.family.has_density or level.family.is_survival or outcome.failures:
        return None
    return column if result.problem.table.is_missing(column).any() or level.response.side is not None else None


def impute(result: Result, copies: int, seed: int) -> list[pd.DataFrame]:
    design, table, outcome_column = result.design, result.problem.table, drawn_outcome(result)

    def draw(joint: JointDraws, rng: np.random.Generator) -> Floats:
        columns = [joint.true_value(true) for true in design.true_values]
        columns += [_outcome(design, joint, rng)] if outcome_column else []
        return np.array(columns).reshape(len(columns), len(joint.values), design.row_count)

    drawn = np.concatenate(over_fitted_rows(result, copies, seed, draw), axis=1)
    original, completed = given_frame(result.problem), []
    for values in drawn.swapaxes(0, 1):
        filled = {
            true.name: _in_users_terms(result, true, each)
            for true, each in zip(design.true_values, values, strict=False)
        }
        if outcome_column:
            filled[outcome_column] = _completed_outcome(result, outcome_column, values[-1])
        frame = original.copy()
        for name, column in filled.items():
            if name in table:
                frame.isetitem(table.position(name), column)
            else:
                frame[name] = column
        completed.append(frame)
    return completed


def _completed_outcome(result: Result, column: str, drawn: Floats) -> object:
    table, response, rows = result.problem.table, result.design.outcome.response, _rows_that_count(result)
    if result.problem.blueprint.outcome_categories:
        # Each gap gets a cell of the category that was drawn for it.
        scores, examples = np.unique(response.value, return_index=True)
        sources = np.where(np.isnan(response.value), examples[np.searchsorted(scores, drawn)], np.arange(len(rows)))
        return given_column(result.problem, column).iloc[sources[rows]].array
    if response.side is None:
        observed = table.numbers(column, yes_no=True)
    else:
        observed = np.where(response.side != 0, np.nan, table.censored_numbers(column)[0])
    return np.where(np.isnan(observed), drawn, observed)[rows]


def _rows_that_count(result: Result) -> Ints:
    """For each row, the one whose outcome it has: itself, or the row of its subject that the model takes."""
    subject, is_unknown = result.problem.spec.outcome_subject, np.isnan(result.design.outcome.response.value)
    if subject is None:
        return np.arange(len(is_unknown))
    subjects = result.problem.table.factor(subject).codes
    order = np.lexsort([is_unknown, subjects])
    return order[np.searchsorted(subjects[order], subjects)]


def _outcome(design: Design, joint: JointDraws, rng: np.random.Generator) -> Floats:
    """As it would have been read. One that lay past a limit is drawn from past it."""
    if completed := design.completed_outcome:
        return joint.fields[completed.parts[0].field] * design.outcome_scale
    drawn, level = simulate_outcome(design, joint, rng), design.outcome
    drawn = design.outcome_error(drawn, joint.values, rng) if design.outcome_error else drawn
    if level.response.side is not None:
        past = next(each for each in design.levels if each.kind == "outcome" and each.response.side is not None)
        eta, side = joint.predictor(past.predictor), np.asarray(past.response.side)
        sd = (joint.values[:, list(past.parameters)] * past.response.weight) ** -0.5
        room = special.log_ndtr(side * (eta - past.response.value) / sd)
        drawn[:, past.rows] = (
            eta - side * sd * special.ndtri_exp(room - rng.exponential(size=eta.shape))
        ) * design.outcome_scale
    return drawn


def _in_users_terms(result: Result, true: TrueValue, values: Floats) -> object:
    """Categories come back as the user's own values, in the type of their column."""
    if not true.is_factor:
        return np.array(true.categories, dtype=float)[values.astype(int)] if true.categories else values
    if len(np.unique(true.readings[~np.isnan(true.readings[:, 0]), 0])) < len(true.categories):
        return pd.Categorical.from_codes(values.astype(int), true.categories)
    source = given_column(result.problem, (result.problem.spec.covariates[true.name].observed or (true.name,))[0])
    example_rows = np.array([np.argmax(true.readings[:, 0] == code) for code in range(len(true.categories))])
    return source.iloc[example_rows[values.astype(int)]].array
