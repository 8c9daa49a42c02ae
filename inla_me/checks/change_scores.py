"""An outcome that was computed from a noisy reading, as a change from baseline is, shares that reading's error."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from inla_me.arrays import Floats
from inla_me.checks.completed import Completed
from inla_me.checks.finding import Finding

NAME = "change scores"
_LIMIT = 0.95
_ROWS, _FEWEST_ROWS = 200, 15
_MOST_COLUMNS = 300
_SAME = 0.9995  # a column that the reading or the outcome explains so well is only another form of it


def check(data: Completed) -> Iterator[Finding]:
    design, table = data.result.design, data.result.problem.table
    outcome = design.outcome.response.value
    if design.outcome.family.is_survival or len(np.unique(data.response.value[:_ROWS])) < 5:
        return
    for true in design.true_values:
        keys = data.spec.covariates[true.name]
        is_declared = any({true.name, *data.outcome_columns} == set(x.between) for x in data.spec.error_correlations)
        if "classical" not in keys.errors or is_declared:
            continue
        rows = np.flatnonzero(~np.isnan(outcome) & ~np.isnan(true.readings).all(axis=1))[:_ROWS]
        views = [*true.readings[rows].T, np.nanmean(true.readings[rows], axis=1)]
        numbers = _as_numbers(table.frame.iloc[rows, :_MOST_COLUMNS])
        shares = np.max([_rebuilt(numbers, outcome[rows], view) for view in views], axis=0)
        source = table.headers[int(np.argmax(shares))]
        yield Finding(
            NAME,
            true.name,
            "share of another column that the outcome and a reading explain only together",
            float(shares.max()),
            _LIMIT,
            0.0,
            f"The outcome seems to be computed from {source!r} and a reading of {true.name!r}. It then holds that "
            f"reading's error, and regression to the mean looks like an effect. Make {source!r} the outcome: for a "
            f"difference, the effect on the change is then the slope of {true.name!r} less 1.",
        )


def _as_numbers(frame: pd.DataFrame) -> Floats:
    """NaN for whatever is no plain number. These columns are outside the model, so nothing in them may raise."""
    columns = []
    for _, column in frame.items():
        with suppress(TypeError, ValueError):
            columns.append(pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan))
            continue
        columns.append(np.full(len(frame), np.nan))
    return np.column_stack(columns)


def _rebuilt(columns: Floats, outcome: Floats, reading: Floats) -> Floats:
    """How much of what neither explains alone a difference, a ratio or a difference of logarithms gives back."""
    logs, log_reading = np.log(columns), np.log(reading)
    by_one = [_explained(each, [outcome, outcome**2]) for each in (columns, logs)]
    by_one += [_explained(columns, [reading]), _explained(logs, [log_reading]), _explained(columns, [log_reading])]
    alone = np.max(by_one, axis=0)
    by_difference = _explained(columns, [outcome, reading, outcome * reading])
    together = np.maximum(by_difference, _explained(logs, [outcome, log_reading]))
    return np.where(alone < _SAME, np.maximum(together - alone, 0) / (1 - alone), 0.0)


def _explained(columns: Floats, predictors: list[Floats]) -> Floats:
    """The share of each column's variance, on the rows where all are known; 0 where those are too few."""
    matrix = np.column_stack([np.ones(len(columns)), *predictors])
    has = np.isfinite(columns) & np.isfinite(matrix).all(axis=1, keepdims=True)
    matrix, counts = np.where(np.isfinite(matrix), matrix, 0), has.sum(axis=0)
    matrix = np.linalg.qr(matrix)[0]
    centred = np.where(has, columns - np.where(has, columns, 0).sum(axis=0) / np.maximum(counts, 1), 0)
    size, sums = matrix.shape[1], centred.T @ matrix
    products = (has.T @ (matrix[:, :, None] * matrix[:, None]).reshape(len(matrix), -1)).reshape(-1, size, size)
    explained = np.vecdot(np.linalg.solve(products + 1e-10 * np.eye(size), sums[:, :, None])[:, :, 0], sums)
    is_varied = (counts >= _FEWEST_ROWS) & (
        np.sum(centred**2, axis=0) > 1e-20 * np.sum(np.where(has, columns, 0) ** 2, 0)
    )
    return np.where(is_varied, explained / np.sum(centred**2, axis=0), 0.0)
