"""Completed copies of the data as one long table, as `as.mids` of the R package mice reads it."""

import numpy as np
import pandas as pd

from inla_me.analyses.given_back import given_column
from inla_me.analyses.impute import drawn_outcome
from inla_me.errors import InputError
from inla_me.results.census import is_censored
from inla_me.results.result import Result

_KEYS = (".imp", ".id")


def long_table(result: Result, copies: list[pd.DataFrame]) -> pd.DataFrame:
    """Copy 0 is the data, empty wherever a value is drawn: mice takes imputations only for such cells."""
    table, names = result.problem.table, copies[0].columns
    if taken := [key for key in _KEYS if key in names]:
        raise InputError(f"The data already have a column {taken[0]!r}, which the long table needs. Rename it.")
    original, kept_readings = copies[0].copy(), {}
    is_drawn = np.zeros(original.shape, dtype=bool)
    if outcome := drawn_outcome(result):
        is_drawn[:, table.position(outcome)] = table.is_missing(outcome)
        if result.design.outcome.response.side is not None:
            is_drawn[:, table.position(outcome)] |= table.censored_numbers(outcome)[1] != 0
            if f"{outcome}_reading" not in names:
                kept_readings[f"{outcome}_reading"] = given_column(result.problem, outcome).array
    for true in result.design.true_values:
        keys = result.problem.spec.covariates[true.name]
        at = table.position(true.name) if true.name in table else names.get_loc(true.name)
        holds_readings = true.name in (keys.observed or (true.name,))
        is_exact = holds_readings and not keys.errors
        is_drawn[:, at] = np.isnan(true.readings[:, 0]) | is_censored(true)[:, 0] | (not is_exact)
        is_replaced = holds_readings and (keys.errors or is_censored(true).any())
        if is_replaced and f"{true.name}_reading" not in names:
            kept_readings[f"{true.name}_reading"] = given_column(result.problem, true.name).array
    for at in np.flatnonzero(is_drawn.any(axis=0)):
        original.isetitem(at, original.iloc[:, at].mask(is_drawn[:, at]))
    long = pd.concat([copy.assign(**kept_readings) for copy in (original, *copies)], ignore_index=True)
    long.insert(0, ".id", np.tile(np.arange(1, len(original) + 1), len(copies) + 1))
    long.insert(0, ".imp", np.repeat(np.arange(len(copies) + 1), len(original)))
    return long
