"""The naive, complete-case and joint versions of a model, and any fits side by side."""

import ast
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from inla_me.analyses.carried_forward import as_start_stop, last_readings
from inla_me.arrays import Bools
from inla_me.design.problem import Problem
from inla_me.design.types import TrueValue
from inla_me.errors import InlaMeError, InputError
from inla_me.fitting import Options, run_fit
from inla_me.results.census import Census
from inla_me.results.result import Result
from inla_me.results.storage import fitted_keys
from inla_me.results.summary import shown_marginals, tabulate
from inla_me.spec.expression import Expression
from inla_me.spec.formula import parse_formula
from inla_me.spec.markers import markers
from inla_me.spec.schema import ModelSpec, validate
from inla_me.tables.table import Table


def _is_logged(problem: Problem, name: str) -> bool:
    terms = parse_formula(problem.spec.formula)[1].terms
    calls = (node for term in terms for part in term for node in ast.walk(part.tree) if isinstance(node, ast.Call))
    return any(each.function in ("log", "log2", "log10") and name in each.columns for each in map(Expression.of, calls))


def _first_reading(problem: Problem, true: TrueValue) -> pd.Series:
    reading = pd.Series(true.readings[:, 0])
    if problem.spec.covariates[true.name].is_long_run_mean and _is_logged(problem, true.name):
        reading = reading.mask(reading == 0)  # an ordinary regression loses these rows
    if subject := problem.spec.outcome_subject:  # each subject counts once, and so has one first reading
        reading = reading.groupby(problem.table.factor(subject).codes).transform("first")
    if problem.spec.covariates[true.name].subject:
        reading = reading.fillna(reading.groupby(true.parts[0].index).transform("first"))
    return reading


def corrects_anything(problem: Problem) -> bool:
    spec, has_limits = problem.spec, problem.design.outcome.response.side is not None
    return bool(spec.covariates or spec.outcome_errors or spec.outcome_sd is not None or has_limits)


def _lasting(problem: Problem) -> list[TrueValue]:
    return [true for true in problem.design.true_values if true.name not in markers(problem.spec)]


def _has_first_readings(problem: Problem) -> Bools:
    has_first = np.ones(problem.design.row_count, dtype=bool)
    for true in _lasting(problem):
        if true.name not in problem.spec.auxiliary:
            has_first &= _first_reading(problem, true).notna().to_numpy()
    if not has_first.any():
        raise InputError("No row has the first reading of every covariate, so there is no naive fit to compare with.")
    return has_first


def _on_rows(problem: Problem, table: Table, rows: Bools, **changes: Any) -> Problem:
    """It keeps the Cox baseline that was fitted, as a stored fit does, less any breaks past its own rows' times."""
    spec = validate(ModelSpec, fitted_keys(problem))
    if spec.breaks and not isinstance(spec.breaks, dict):
        last = np.nanmax(Census(problem).recorded.value[rows], initial=0.0)
        breaks = [time for time in spec.breaks if time < last]
        changes |= {"breaks": breaks, "intervals": None if breaks else 1}
    return replace(problem.derive(), asked=spec.replace(**changes), table=table.take(rows))


def naive_version(problem: Problem) -> Problem:
    """An ordinary regression: each first reading and each outcome is taken as true, and a limit as the value."""
    table, outcome = problem.table, parse_formula(problem.spec.formula)[0]
    for true in _lasting(problem):
        reading = _first_reading(problem, true)
        values: object = reading.to_numpy()
        if true.categories:
            values = pd.Categorical.from_codes(reading.fillna(-1).astype(int), true.categories)
            values = values if true.is_factor else pd.Series(values).astype(float).to_numpy()
        table = table.with_column(true.name, values)
    if problem.design.outcome.response.side is not None:
        for column in filter(problem.table.has_limits, outcome.value.columns):
            table = table.with_column(column, problem.table.censored_numbers(column)[0])
    rows, changes = _has_first_readings(problem), dict[str, Any]()
    if problem.design.unrolled:
        for name, carried in last_readings(problem).items():
            table, rows = table.with_column(name, carried), rows & ~np.isnan(carried)
        table, changes = as_start_stop(problem, table)
    uncorrected = changes | dict.fromkeys(("outcome_errors", "outcome_validation", "outcome_sd"))
    return _on_rows(problem, table, rows, covariates={}, auxiliary=(), error_correlations=(), **uncorrected)


def versions_of(problem: Problem) -> dict[str, Problem]:
    if not corrects_anything(problem):
        raise InputError("There is nothing to compare: the model has no `covariates` with error or missing values.")
    at_random = {name: keys.replace(missingness=None) for name, keys in problem.spec.covariates.items()}
    return {
        "naive": naive_version(problem),
        "complete_case": _on_rows(problem, problem.table, _has_first_readings(problem), covariates=at_random),
        "joint": problem,
    }


def fit_versions(problem: Problem, options: Options) -> dict[str, Result]:
    # The joint model's engine fits all three, so that their differences are the models' alone.
    versions, results = versions_of(problem.for_engine(options.engine)), {}
    for name in reversed(versions):
        try:
            results[name] = run_fit(versions[name], options)
        except InlaMeError as error:
            raise type(error)(f"In the {name} model: {error}") from None
        options = replace(options, engine=results[name].posterior.engine)
    return {name: results[name] for name in versions}


def warnings_of(results: Mapping[str, Result]) -> list[str]:
    return [f"In the {name} model: {text}" for name, result in results.items() for text in result.warnings]


def comparison_table(results: Mapping[str, Result], level: float, *, sds: bool, ratios: bool) -> pd.DataFrame:
    tables = []
    for name, result in results.items():
        table = tabulate(shown_marginals(result, sds=sds, ratios=ratios), level)
        table.insert(0, "model", name)
        tables.append(table.assign(rows=Census(result.problem).rows))
    return pd.concat(tables, ignore_index=True)
