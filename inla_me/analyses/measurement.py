"""What was measured and what was not: the gaps, each reading's reliability, and the imputed values."""

from dataclasses import dataclass

import numpy as np

from inla_me.arrays import Bools, Floats
from inla_me.design.types import TrueValue
from inla_me.results.census import Census, comparable_columns, is_censored
from inla_me.results.joint import affordable_draws, over_fitted_rows
from inla_me.results.result import Result
from inla_me.results.true_values import has_reading

DRAWS_FOR_AN_INTERVAL = 50

_MOST_ROWS_FOR_AN_INTERVAL = 10_000
_CELLS = 1e5
_FEWEST_DRAWS = 4
_MOST_DRAWS = 200
_MOST_ROWS_KEPT = 20_000
_FEWEST_READINGS = 3


def reading_columns(result: Result, true: TrueValue) -> dict[str, Floats]:
    """Less any that are only a detection limit."""
    columns = result.problem.spec.covariates[true.name].observed or (true.name,)
    return dict(zip(columns, np.where(is_censored(true), np.nan, true.readings).T, strict=True))


@dataclass(frozen=True)
class Measured:
    """One covariate in some of the rows: its readings by column, and draws of its true values."""

    name: str
    categories: tuple[str, ...]
    has_error: bool
    is_on_log_scale: bool
    readings: dict[str, Floats]
    drawn: Floats  # shape (draws, rows)
    is_imputed: Bools  # it has no reading, or only a detection limit, and its true value is not known
    comparable: list[str]  # the columns that can be pooled
    calibrated: list[str]  # those of instruments whose bias is a line


def measured(result: Result) -> list[Measured]:
    design, covariates = result.design, result.problem.spec.covariates
    if not design.true_values:
        return []
    fewest = DRAWS_FOR_AN_INTERVAL if design.row_count <= _MOST_ROWS_FOR_AN_INTERVAL else _FEWEST_DRAWS
    count = min(_MOST_DRAWS, affordable_draws(result, design.row_count, _CELLS, fewest))
    census = Census(result.problem)
    rows = np.random.default_rng(result.seed).permutation(np.flatnonzero(census.included))[:_MOST_ROWS_KEPT]
    batches = over_fitted_rows(
        result, count, result.seed, lambda joint, _: [joint.true_value(true)[:, rows] for true in design.true_values]
    )
    return [
        Measured(
            true.name,
            true.categories,
            bool(covariates[true.name].errors),
            covariates[true.name].scale == "log" and not np.any(true.readings == 0),
            {column: values[rows] for column, values in reading_columns(result, true).items()},
            np.vstack([batch[at] for batch in batches]),
            (~has_reading(true) & ~census.is_validated(true))[rows],
            comparable_columns(result.problem, true.name),
            [column for group in covariates[true.name].biased.values() for column in group],
        )
        for at, true in enumerate(design.true_values)
    ]


def reliability(covariate: Measured, column: str) -> dict[str, Floats]:
    """Draws of how one column of readings agrees with the true values, whatever the kind of its error."""
    has = ~np.isnan(covariate.readings[column])
    if has.sum() < _FEWEST_READINGS:
        return {}
    reading, true = covariate.readings[column][has], covariate.drawn[:, has]
    with np.errstate(all="ignore"):
        if len(covariate.categories) > 2:
            return {"agreement": np.mean(true == reading, axis=1)}
        if covariate.categories:
            return {
                "sensitivity": (true @ reading) / true.sum(axis=1),
                "specificity": ((1 - true) @ (1 - reading)) / (1 - true).sum(axis=1),
            }
        if covariate.is_on_log_scale:
            reading, true = np.log(reading), np.log(true)
        covariance = (true - true.mean(axis=1, keepdims=True)) @ (reading - reading.mean()) / len(reading)
        slope = (covariance / true.var(axis=1))[:, None] if column in covariate.calibrated else 1.0
        return {
            "reliability": covariance**2 / (true.var(axis=1) * reading.var()),
            "error SD": (reading - slope * true).std(axis=1),
            "true SD": true.std(axis=1),
        }
