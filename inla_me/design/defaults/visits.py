"""Columns that change over a subject's rows. Their mean tells how long the subject stayed, which is an outcome."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from inla_me.arrays import Floats, Ints, run_starts
from inla_me.design.defaults.stand_in import StandIn, group_means, plain
from inla_me.design.terms.first_rows import in_time_order
from inla_me.design.terms.variables import numbers
from inla_me.errors import InputError
from inla_me.spec.expression import Expression
from inla_me.spec.formula import Outcome, parse_formula

_FALSE_ALARM = 1e-3
_FEWEST_STEPS = 10
_EVEN_STEPS = 0.9  # the correlation between a clock's range and a subject's number of rows
_TELLS_THE_STAY = 0.5  # the share of the variance of that number which a column's means explain
_MOST_LEVELS = 10


@dataclass(frozen=True)
class Visits:
    stand_in: StandIn
    subject: str

    def stand_ins_for_means(self, column: str) -> list[Expression] | None:
        """What a subject's model may hold of a column in place of its mean; None where the mean is harmless."""
        if column in self.stand_in.spec.covariates or self.stand_in.table.is_missing(column).any():
            return None
        if self.stand_in.groups(self.subject, column).max() == self._subjects.max():
            return None
        forms = self._as_numbers(column)
        values = np.column_stack([numbers(self.stand_in.draft, each, self.stand_in.draft.all_rows) for each in forms])
        is_entry = self._outcome.entry is not None and column in self._outcome.entry.columns
        if is_entry or self._is_earlier_outcome(values) or (np.ptp(self._counts) and self._drifts(values)):
            return [self.first(each) for each in forms]
        return [] if self._tells_the_stay(values) else None

    def first(self, variable: Expression) -> Expression:
        arguments = [variable, plain(self.subject), *filter(None, [self._clock])]
        return Expression.parse(f"first({', '.join(each.code for each in arguments)})")

    def _as_numbers(self, column: str) -> list[Expression]:
        if self.stand_in.numbers(column) is not None:
            return [plain(column)]
        factor = self.stand_in.table.factor(column)
        commonest = np.argsort(-np.bincount(factor.codes), kind="stable")[:_MOST_LEVELS]
        return [Expression.parse(f"I({plain(column).code} == {factor.levels[at]!r})") for at in commonest]

    @property
    def _outcome(self) -> Outcome:
        return parse_formula(self.stand_in.spec.formula)[0]

    @cached_property
    def _subjects(self) -> Ints:
        return self.stand_in.groups(self.subject)

    @cached_property
    def _counts(self) -> Ints:
        return np.bincount(self._subjects)

    @cached_property
    def _clock(self) -> Expression | None:
        """What orders a subject's rows. With none, the table does."""
        entry, table = self._outcome.entry, self.stand_in.table
        if entry and entry.columns and not any(table.is_missing(name).any() for name in entry.columns):
            return None if entry.column and table.has_dates(entry.column) else entry
        for column in parse_formula(self.stand_in.spec.formula)[1].columns:
            values = None if column in self.stand_in.spec.covariates else self.stand_in.numbers(column)
            if values is not None and not np.isnan(values).any() and self._keeps_time(values):
                return plain(column)
        return None

    def _keeps_time(self, values: Floats) -> bool:
        """It rises down the table, or else its range grows evenly with the number of rows."""
        order = in_time_order(self._subjects, None)
        steps = np.diff(values[order])[np.diff(self._subjects[order]) == 0]
        if len(steps) >= _FEWEST_STEPS and np.all(steps > 0):
            return True
        starts = run_starts(self._subjects[order])
        ranges = np.maximum.reduceat(values[order], starts) - np.minimum.reduceat(values[order], starts)
        return bool(np.ptp(ranges) and np.ptp(self._counts) and np.corrcoef(ranges, self._counts)[0, 1] > _EVEN_STEPS)

    @cached_property
    def _order(self) -> Ints:
        draft = self.stand_in.draft
        return in_time_order(self._subjects, numbers(draft, self._clock, draft.all_rows) if self._clock else None)

    def _within(self, values: Floats) -> Floats:
        return values - group_means(values, self._subjects)[self._subjects]

    def _drifts(self, values: Floats) -> bool:
        position = np.argsort(self._order)[:, None]
        # Each subject gives one term, so that a column may wander slowly without seeming to drift.
        trends = group_means(self._within(values) * self._within(1.0 * position), self._subjects)
        z = np.abs(trends.sum(axis=0)) / np.sqrt(np.sum(trends**2, axis=0) + 1e-300)
        is_one_way = np.all(trends >= 0, axis=0) | np.all(trends <= 0, axis=0)
        return bool(np.any(is_one_way | (z > -special.ndtri(_FALSE_ALARM / 2 / len(z)))))

    def _tells_the_stay(self, values: Floats) -> bool:
        if not np.ptp(self._counts) or len(self._counts) < _FEWEST_STEPS + 3 * values.shape[1]:
            return False
        means = np.column_stack([np.ones(len(self._counts)), group_means(values, self._subjects)])
        left = self._counts - means @ np.linalg.lstsq(means, self._counts)[0]
        return bool(left.var() < (1 - _TELLS_THE_STAY) * self._counts.var())

    def _is_earlier_outcome(self, values: Floats) -> bool:
        """As in a model of each visit's outcome given the one before."""
        try:
            outcome = self.stand_in.outcome_numbers(self._outcome.value)
        except InputError:
            return False
        follows = np.diff(self._subjects[self._order]) == 0
        before, after = outcome[self._order[:-1]][follows], values[self._order[1:]][follows]
        known = ~np.isnan(before)
        is_copy = np.isclose(after[known], before[known, None]).all(axis=0)
        return bool(known.sum() >= _FEWEST_STEPS and np.ptp(before[known]) and is_copy.any())
