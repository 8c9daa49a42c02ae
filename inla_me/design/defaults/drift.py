"""A covariate under `subject` whose readings move over the visits, as no single true value would."""

import re

import numpy as np

from inla_me.arrays import Floats, Ints
from inla_me.design.courses.trends import trends
from inla_me.design.defaults.stand_in import StandIn
from inla_me.spec.formula import parse_formula

_DRIFT = (0.1, 2e-4)  # the variance that it adds to a reading, over the error's; and its p-value
_LIKE_TIME = re.compile(r"time|year|month|week|day|visit|wave|age|start|^t$", re.I)
_MOST_CLOCKS = 3


def drifting(stand_in: StandIn) -> list[str]:
    warnings = []
    for name, keys in stand_in.spec.covariates.items():
        if not keys.subject or "classical" not in keys.errors or keys.biased or keys.scale not in ("linear", "log"):
            continue
        if (
            keys.is_long_run_mean or keys.reading_offset or keys.reading_predictors
        ):  # a shift between readings is modelled
            continue
        values, subject = stand_in.mean_reading(name), stand_in.groups(keys.subject)
        if keys.scale == "log":
            values = np.log(np.where(values > 0, values, np.nan))
        rows = np.flatnonzero(~np.isnan(values))
        if len(rows) <= len(np.unique(subject[rows])):
            continue
        for column, time in _clocks(stand_in, subject).items():
            found = trends(subject[rows], time[rows], values[rows])
            if found.common_slope.is_clear(*_DRIFT) or found.own_slopes.is_clear(*_DRIFT):
                warnings.append(_warning(name, keys.subject, column))
                break
    return warnings


def _clocks(stand_in: StandIn, subject: Ints) -> dict[str | None, Floats]:
    """Columns that may be the time of a visit; and under None, the order of a subject's rows."""
    outcome, clocks = parse_formula(stand_in.spec.formula)[0], dict[str | None, Floats]()
    taken = {*outcome.value.columns, *(c for name in stand_in.spec.covariates for c in stand_in.columns_of(name))}
    for column in filter(_LIKE_TIME.search, stand_in.table.headers):
        if column in taken or stand_in.table.headers.count(column) > 1 or len(clocks) == _MOST_CLOCKS:
            continue
        values = stand_in.numbers(column)
        if values is not None and np.isfinite(values).all() and len(np.unique(subject + 1j * values)) == len(values):
            clocks[column] = values
    order, ranks = np.argsort(subject, kind="stable"), np.empty(len(subject))
    ranks[order] = np.arange(len(order)) - np.searchsorted(subject[order], subject[order])
    return clocks | {None: ranks}


def _warning(name: str, subject: str, column: str | None) -> str:
    along, key = (repr(column), column) if column else ("their rows", "COLUMN")
    return (
        f"The readings of {name!r} drift within each {subject!r} over {along}, but the model gives a subject one true "
        f"value. Its effect can then be far off. To follow its course over the visits, give it `time: {key}`."
    )
