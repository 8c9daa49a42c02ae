"""Blank cells that are no gaps: a value that does not apply, and a subject's value that stands in only one row."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from inla_me.arrays import Bools, Ints
from inla_me.errors import InputError
from inla_me.spec.expression import FACTORS
from inla_me.spec.formula import RightSide, parse_formula
from inla_me.spec.schema import ModelSpec
from inla_me.tables.table import Table

_MOST_LEVELS = 30
_CHANCE = 1e-6  # that a whole group is blank though gaps fall anywhere
_FEWEST_ROWS = 10
MOST_OF_THE_GAPS = 0.5
_FEWEST_REPEATS_EXPECTED = 10


class BlankGroup(NamedTuple):
    """The values of a column at which another is always blank."""

    column: str
    levels: tuple[str, ...]
    rows: int
    share_of_gaps: float

    @property
    def condition(self) -> str:
        return f"{self.column!r} is {' or '.join(self.levels)}"


def blank_groups(table: Table, is_blank: Bools, columns: Collection[str]) -> Iterator[BlankGroup]:
    gaps = int(is_blank.sum())
    for column in columns if _FEWEST_ROWS <= gaps < len(is_blank) else ():
        some = table.column(column).values[:1000]
        if len(np.unique(some[~np.isnan(some)])) > _MOST_LEVELS:
            continue
        factor = table.factor(column)
        if not 2 <= len(factor.levels) <= _MOST_LEVELS:
            continue
        has = factor.codes >= 0
        sizes, blanks = np.bincount(factor.codes[has]), np.bincount(factor.codes[has], is_blank[has])
        is_empty = (blanks == sizes) & (sizes >= _FEWEST_ROWS)
        rows = int(sizes[is_empty].sum())
        # Two columns that are mostly blank together say nothing of each other.
        if rows and rows < has.sum() and is_blank[has].mean() ** rows < _CHANCE:
            yield BlankGroup(column, tuple(factor.levels[at] for at in np.flatnonzero(is_empty)), rows, rows / gaps)


def not_applicable(spec: ModelSpec, table: Table, name: str, is_blank: Bools) -> list[str]:
    """Of a covariate that is to get a default model. Where such rows are most of its gaps, it is refused."""
    side = parse_formula(spec.formula)[1]
    columns = [column for column in _fixed_columns(side) if column != name and column in table]
    groups = (each for each in blank_groups(table, is_blank, columns) if _stands_apart(side, table, each))
    group = max(groups, key=lambda each: each.rows, default=None)
    if group is None or name not in side.columns:
        return []
    message = (
        f"{name!r} is blank in all {group.rows:,} rows where {group.condition}, so nothing shows what it would be "
        f"there. If it does not apply to them, put 0 in those cells: the coefficient of {group.column!r} then "
        f"compares them with the others at {name!r} = 0. If it applies but was not measured, write its `imputation` "
        f"under `covariates` without {group.column!r}, which takes it to be alike in those rows; or drop them."
    )
    if group.share_of_gaps >= MOST_OF_THE_GAPS:
        raise InputError(message)
    return [message]


def _stands_apart(side: RightSide, table: Table, group: BlankGroup) -> bool:
    """A line through a number's other values reaches the blank ones, unless those are the rows that have none of it."""
    forms = [variable for term in side.terms for variable in term if group.column in variable.columns]
    is_factor = table.is_factor(group.column) or any(each.function in FACTORS for each in forms)
    return is_factor or len(table.factor(group.column).levels) - len(group.levels) < 2 or group.levels == ("0",)


def _fixed_columns(side: RightSide) -> list[str]:
    return list(dict.fromkeys(column for term in side.terms for variable in term for column in variable.columns))


def is_read_once(is_read: Bools, groups: Ints) -> bool:
    """Whether no group has a second reading, though gaps that fell anywhere would have left many."""
    sizes, share = np.bincount(groups), is_read.mean()
    expected_repeats = np.sum(sizes * share - 1 + (1 - share) ** sizes)
    return bool(np.bincount(groups, is_read).max() == 1 and expected_repeats >= _FEWEST_REPEATS_EXPECTED)
