"""The data with a rough value in place of each true one, on which the defaults try terms out. No fit uses it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from inla_me.arrays import Bools, Floats, Ints
from inla_me.design.draft import FitDraft
from inla_me.design.terms.columns import expand
from inla_me.design.terms.variables import exact_factor, numbers
from inla_me.errors import InputError
from inla_me.spec.expression import FACTORS, Expression, encode_name
from inla_me.spec.formula import Term
from inla_me.spec.schema import ModelSpec
from inla_me.tables.table import Table


def plain(name: str) -> Expression:
    return Expression.parse(encode_name(name))


def group_means(values: Floats, groups: Ints) -> Floats:
    """Shape (groups, columns), leaving out NaN."""
    columns = values.reshape(len(values), -1).T
    with np.errstate(invalid="ignore"):
        means = [np.bincount(groups, np.nan_to_num(each)) / np.bincount(groups, ~np.isnan(each)) for each in columns]
    return np.reshape(means, (len(columns), groups.max() + 1)).T


@dataclass(frozen=True)
class StandIn:
    spec: ModelSpec  # with each covariate's type and scale
    table: Table
    # The exact columns whose whole model is left to the defaults, which may then follow the data's shape.
    shaped: frozenset[str] = frozenset()

    def with_scores(self, name: str, within: tuple[float, float] | None) -> "StandIn":
        keys = self.spec.covariates[name].replace(scale="scores", impute_within=within)
        covariates = self.spec.covariates | {name: keys}
        changed = replace(self, spec=self.spec.replace(covariates=covariates))
        vars(changed)["draft"] = self.draft  # which no scale changes
        return changed

    def columns_of(self, name: str) -> list[str]:
        """A covariate's readings: the unbiased ones, if it has any."""
        keys = self.spec.covariates[name]
        columns, biased = keys.observed or (name,), {column for group in keys.biased.values() for column in group}
        return [column for column in columns if column not in biased] or list(columns)

    def readings(self, name: str) -> Floats:
        """Shape (rows, columns), NaN where there is none. Categories are numbered."""
        keys, table = self.spec.covariates[name], self.table
        if self._is_factor(name):
            codes = table.factor(self.columns_of(name)[0]).codes
            return np.where(codes < 0, np.nan, codes)[:, None]
        if keys.type == "binary":
            return np.column_stack([table.numbers(column, yes_no=True) for column in self.columns_of(name)])
        return np.column_stack([table.censored_numbers(column)[0] for column in self.columns_of(name)])

    def mean_reading(self, name: str) -> Floats:
        """By row, NaN where there is none."""
        readings = self.readings(name)
        with np.errstate(all="ignore"):
            return np.nansum(readings, axis=1) / np.sum(~np.isnan(readings), axis=1)

    def is_read(self, name: str) -> Bools:
        return np.asarray(~np.isnan(self.readings(name)).all(axis=1))

    def numbers(self, column: str) -> Floats | None:
        """None where it holds anything else."""
        values = self.table.column(column).values
        return values if np.all((np.abs(values) < 1e100) | self.table.is_missing(column)) else None

    def outcome_numbers(self, variable: Expression) -> Floats:
        """A part of the outcome, roughly: categories are numbered, and a limit stands for what lay past it."""
        if variable.function in FACTORS:
            codes = exact_factor(self.draft, variable).codes
            return np.where(codes < 0, np.nan, codes)
        try:
            return numbers(self.draft, variable, self.draft.all_rows, yes_no=True)
        except InputError:
            table, column = self.table, variable.columns[0]
            values = table.censored_numbers(column)[0] if table.has_limits(column) else table.factor(column).codes
            return np.where(table.is_missing(column), np.nan, values)

    def units(self, name: str) -> Ints:
        """For each row, the number of the holder of its true value."""
        subject = self.spec.covariates[name].subject
        return self.groups(subject) if subject else np.arange(len(self.table))

    def groups(self, *columns: str) -> Ints:
        """For each row, the number of its combination of the columns' values."""
        codes = np.zeros(len(self.table), dtype=int)
        for column in columns:
            codes = pd.factorize(codes * (len(codes) + 1) + self.table.factor(column).codes)[0]
        return codes

    def is_constant(self, name: str, *columns: str) -> bool:
        """Whether these exact columns are the same in all the rows that share a true value of the covariate."""
        subject = self.spec.covariates[name].subject
        return not subject or self.groups(subject, *columns).max() == self.groups(subject).max()

    def can_hold(self, name: str, other: str) -> bool:
        """A subject's value can depend only on true values that its rows share too."""
        own, theirs = (self.spec.covariates[each].subject for each in (name, other))
        if not set(self.columns_of(name)).isdisjoint(self.columns_of(other)):
            return False  # one is a reading of the other, and already has its model
        return not own or (theirs is not None and self.is_constant(name, theirs))

    def own_form(self, name: str) -> Expression:
        """The covariate on the scale of its model, in which other models stay linear."""
        scale = self.spec.covariates[name].scale if name in self.spec.covariates else None
        return Expression.parse(f"{scale}({encode_name(name)})") if scale in ("log", "scores") else plain(name)

    def matrix(self, terms: Sequence[Term], subject: str | None = None) -> Floats:
        """The terms' columns by row, or their means by subject."""
        values = np.column_stack([column.values for column in expand(self.draft, terms)])
        return group_means(values, self.groups(subject)) if subject else values

    @cached_property
    def draft(self) -> FitDraft:
        table, rng = self.table, np.random.default_rng(0)
        for name in self.spec.covariates:
            table = table.with_column(name, self._rough(name, rng))
        return FitDraft(self.spec.replace(covariates={}, auxiliary=()), table)

    def _is_factor(self, name: str) -> bool:
        keys = self.spec.covariates[name]
        is_text = keys.type == "binary" and not keys.errors and self.table.is_factor(self.columns_of(name)[0])
        return keys.type == "categorical" or is_text

    def _rough(self, name: str, rng: np.random.Generator) -> object:
        """The mean reading, or where there is none, another row's."""
        values, units = self.mean_reading(name), self.units(name)
        if self.spec.covariates[name].subject:
            values = group_means(values, units)[:, 0].copy()
        if self.spec.covariates[name].is_long_run_mean and np.any(values > 0):
            values = values + values[values > 0].mean() / 10  # nobody's is 0, so it has a logarithm
        gaps = np.isnan(values)
        values[gaps] = rng.choice(values[~gaps], gaps.sum()) if not gaps.all() else 0
        if not self._is_factor(name):
            return values[units]
        return pd.Categorical.from_codes(values[units].astype(int), self.table.factor(self.columns_of(name)[0]).levels)
