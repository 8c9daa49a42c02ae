"""What `inla-me init` finds among the columns that a formula leaves out."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from inla_me.arrays import Bools, Floats
from inla_me.design.defaults.no_gaps import MOST_OF_THE_GAPS, BlankGroup, blank_groups
from inla_me.design.scales import Scores
from inla_me.errors import InputError
from inla_me.tables.table import Table

_MOST_SEARCHED = 300
_MOST_CATEGORIES = 6
_MOST_AUXILIARIES = 5
_HELPFUL, _A_COPY = 0.3, 0.995  # partial correlations
_CLEAR = 4.0  # standard errors


class Helper(NamedTuple):
    correlation: float
    column: str
    target: str


def _readable(table: Table, columns: Sequence[str]) -> list[str]:
    found = []
    for name in columns[:_MOST_SEARCHED]:
        with suppress(InputError):
            table.column(name)
            found.append(name)
    return found


def where_it_does_not_apply(table: Table, is_blank: Bools, others: Sequence[str]) -> BlankGroup | None:
    groups = blank_groups(table, is_blank, _readable(table, others))
    return next((group for group in groups if group.share_of_gaps >= MOST_OF_THE_GAPS), None)


def auxiliary_columns(table: Table, variables: Sequence[str], others: Sequence[str]) -> list[Helper]:
    """Those that are there where one of the model's variables is missing, and that tell of it; the best first."""
    coded = {name: each for name in _readable(table, variables) if (each := _as_columns(table, name)) is not None}
    incomplete = {name: each for name, each in coded.items() if np.isnan(each).any()}
    given = np.hstack([np.ones((len(table), 1)), *(each for name, each in coded.items() if name not in incomplete)])
    found = []
    for column in _readable(table, others) if incomplete else ():
        if (helper := _as_columns(table, column)) is not None:
            best = max(Helper(_help(target, helper, given), column, name) for name, target in incomplete.items())
            found += [best] if _HELPFUL < best.correlation < _A_COPY else []
    return sorted(found, reverse=True)[:_MOST_AUXILIARIES]


def _as_columns(table: Table, name: str) -> Floats | None:
    """Its normal scores, or an indicator for each of a few categories; NaN where it is missing."""
    with suppress(InputError):
        if not table.is_factor(name):
            values = table.numbers(name)
            is_varied = len(np.unique(values[~np.isnan(values)])) > 1
            return Scores.of(values).forward(values)[:, None] if is_varied else None
        codes = table.factor(name).codes[:, None]
        if 0 < codes.max() < _MOST_CATEGORIES:
            return np.where(codes < 0, np.nan, codes == np.arange(1, codes.max() + 1))
    return None


def _help(target: Floats, helper: Floats, given: Floats) -> float:
    """Their columns' largest partial correlation; 0 unless it is clear, and the helper is there for half the gaps."""
    is_gap, has_helper = np.isnan(target[:, 0]), ~np.isnan(helper[:, 0])
    rows = has_helper & ~is_gap
    if (spare := rows.sum() - given.shape[1]) <= _CLEAR**2 or has_helper[is_gap].mean() < 0.5:
        return 0.0
    left, right = (each[rows] - given[rows] @ np.linalg.lstsq(given[rows], each[rows])[0] for each in (target, helper))
    lengths = np.outer(np.linalg.norm(left, axis=0), np.linalg.norm(right, axis=0))
    largest = float(np.max(np.abs(left.T @ right) / (lengths + 1e-6)))
    return largest if largest * spare**0.5 > _CLEAR else 0.0
