"""Who is in an analysis: the rows that count, their outcomes as recorded, and their gaps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from inla_me.arrays import Bools, Floats
from inla_me.design.draft import FitDraft
from inla_me.design.outcomes.error import take_limits
from inla_me.design.outcomes.response import read_outcome
from inla_me.design.problem import Problem
from inla_me.design.types import TrueValue
from inla_me.distributions import Response
from inla_me.distributions.survival import entries, events
from inla_me.results.measure import is_modified_poisson
from inla_me.spec.checks import family_of
from inla_me.spec.formula import parse_formula


def is_censored(true: TrueValue) -> Bools:
    """Which of its readings are only a detection limit."""
    return np.zeros(true.readings.shape, dtype=bool) if true.sides is None else true.sides != 0


def biased_columns(problem: Problem, name: str) -> list[str]:
    """Those whose bias is estimated, and then those whose bias is known."""
    keys = problem.spec.covariates[name]
    columns, offsets = keys.observed or (name,), keys.reading_offset or (0.0,)
    shifted = [column for at, column in enumerate(columns) if offsets[at % len(offsets)] != 0]
    return list(dict.fromkeys([*(column for group in keys.biased.values() for column in group), *shifted]))


def comparable_columns(problem: Problem, name: str) -> list[str]:
    """The columns of readings that can be pooled: the unbiased ones, or failing those one instrument's."""
    keys, biased = problem.spec.covariates[name], biased_columns(problem, name)
    columns = keys.observed or (name,)
    if unbiased := [column for column in columns if column not in biased]:
        return unbiased
    if keys.biased:
        return list(next(iter(keys.biased.values())))
    return list(columns if len(set(keys.reading_offset)) == 1 else columns[:1])


def mean_reading(problem: Problem, true: TrueValue) -> Floats:
    columns = problem.spec.covariates[true.name].observed or (true.name,)
    readings = pd.DataFrame(true.readings, columns=columns)
    return np.asarray(readings[comparable_columns(problem, true.name)].mean(axis=1))


def in_population(problem: Problem) -> Bools:
    """All the rows but those with a sampling weight of 0."""
    design = problem.design
    return design.sampling.weight > 0 if design.sampling else np.ones(design.row_count, dtype=bool)


@dataclass(frozen=True)
class Census:
    """Every array is by data row. Counts are of the population's rows."""

    problem: Problem

    @cached_property
    def included(self) -> Bools:
        return in_population(self.problem)

    @property
    def rows(self) -> int:
        return int(self.included.sum())

    def count(self, chosen: Bools) -> int:
        return int(np.sum(chosen & self.included))

    def distinct(self, *columns: str) -> int:
        """How many groups these columns make."""
        codes = np.column_stack([self.problem.table.factor(column).codes for column in columns])
        return len(np.unique(codes[self.included], axis=0))

    @cached_property
    def recorded(self) -> Response:
        """The outcome as the table has it: the design rescales it, unties times, and empties some matched sets."""
        spec = self.problem.spec
        draft = FitDraft(spec, self.problem.table)
        outcome, family = parse_formula(spec.formula)[0], family_of(spec)
        take_limits(draft, outcome, family)
        return read_outcome(draft, outcome, family).response

    @cached_property
    def has_true_outcome(self) -> Bools:
        column = self.problem.spec.outcome_validation
        if column is None:
            return np.zeros(len(self.included), dtype=bool)
        is_known, subject = ~self.problem.table.is_missing(column), self.problem.spec.outcome_subject
        if subject:
            codes = self.problem.table.factor(subject).codes
            is_known = np.bincount(codes, is_known)[codes] > 0
        return is_known & ~self.is_copy

    @cached_property
    def lacks_outcome(self) -> Bools:
        return np.isnan(self.recorded.value) & ~self.has_true_outcome & ~self.is_copy

    @property
    def is_copy(self) -> Bools:
        """The rows that only repeat their subject's outcome."""
        copies = self.problem.design.is_copy
        return np.zeros(len(self.included), dtype=bool) if copies is None else copies

    @property
    def outcomes(self) -> int:
        """How many there could be: one for each row, or for each subject."""
        return self.count(~self.is_copy)

    @cached_property
    def is_counted(self) -> Bools:
        """The rows whose recorded outcome is in the likelihood."""
        return self.included & ~np.isnan(self.problem.design.outcome.response.value)

    @property
    def has_events(self) -> bool:
        family = self.problem.design.outcome.family
        return family.is_survival or family.takes_trials or family.is_conditional or is_modified_poisson(self.problem)

    def events(self, cause: int | None = None) -> Floats:
        """Or for a count, the count. Causes are numbered from 1."""
        found = self.recorded.value
        if self.recorded.event is not None:
            found = 1.0 * (events(self.recorded) == cause if cause else events(self.recorded) > 0)
        return np.where(self.is_counted, found, 0.0)

    @property
    def person_time(self) -> Floats:
        return np.where(self.is_counted, self.recorded.value - entries(self.recorded), 0.0)

    def is_validated(self, true: TrueValue) -> Bools:
        column = self.problem.spec.covariates[true.name].validation
        if column is None:
            return np.zeros(len(self.included), dtype=bool)
        return _for_whole_subject(true, ~self.problem.table.is_missing(column))

    def lacks(self, true: TrueValue) -> Bools:
        """The rows that have neither a reading nor a known true value."""
        return ~_for_whole_subject(true, ~_is_unread(true)) & ~self.is_validated(true)

    def holders(self, true: TrueValue, chosen: Bools) -> int:
        """How many true values the chosen rows have: one each, or one for each subject."""
        return len(np.unique(true.parts[0].index[chosen & self.included]))

    def is_repeated(self, true: TrueValue, columns: list[str]) -> Bools:
        """The rows whose true value has several readings in these columns. A copy down a subject's rows is one."""
        names, holder = self.problem.spec.covariates[true.name].observed or (true.name,), true.parts[0].index
        counts = np.zeros(holder.max() + 1)
        for values in (true.readings[:, names.index(column)] for column in columns):
            read = np.bincount(holder, ~np.isnan(values))
            is_copied = read.max() > 1 and pd.Series(values).groupby(holder).nunique().max() == 1
            counts += np.minimum(read, 1) if is_copied else read
        return counts[holder] > 1

    def counts(self) -> dict[str, int]:
        """The design's, less the rows that are outside the population."""
        design, counts = self.problem.design, dict(self.problem.design.counts)
        found = {"rows with no outcome": self.lacks_outcome}
        if (sides := design.outcome.response.side) is not None:
            found["rows with an outcome past a limit"] = sides != 0
        for true in design.true_values:
            found[f"rows with no reading of {true.name}"] = _is_unread(true)
            found[f"rows with a reading of {true.name} past a limit"] = np.asarray(is_censored(true).any(axis=1))
        counts |= {name: self.count(rows) for name, rows in found.items() if name in counts}
        if left_out := design.row_count - self.rows:
            counts |= {"rows": self.rows, "rows with a sampling weight of 0": left_out}
        return counts


def _is_unread(true: TrueValue) -> Bools:
    return np.asarray(np.isnan(true.readings).all(axis=1))


def _for_whole_subject(true: TrueValue, has: Bools) -> Bools:
    holder = true.parts[0].index
    return np.bincount(holder, has)[holder] > 0
