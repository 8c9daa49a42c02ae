"""Readings of a continuous covariate: exact, with classical error, or from a biased instrument."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from inla_me.arrays import Floats, Ints, compact, constant
from inla_me.design.covariates.readings import Readings
from inla_me.design.draft import Draft
from inla_me.design.terms.columns import INTERCEPT, Column
from inla_me.design.terms.regression import Regression, declare_precision, from_columns
from inla_me.design.terms.rough_fit import Target
from inla_me.design.terms.true_terms import Line
from inla_me.design.terms.units import Units, error_groups
from inla_me.design.types import FieldTerm, Level, LevelKind, Predictor
from inla_me.distributions import GAUSSIAN, Response
from inla_me.distributions.censored import CensoredNormal
from inla_me.errors import InputError

_NO_ERROR = 1e-5  # of a covariate's SD; it stands for an error SD of 0


def known_weight(sd: Floats, scale: float) -> Floats:
    return np.maximum(sd / scale, _NO_ERROR) ** -2


def link_level(
    kind: LevelKind, name: str | None, values: Floats, terms: Sequence[FieldTerm], rows: Ints, *, exact: bool = False
) -> Level:
    """A Gaussian level whose predictor is just these terms, which are given for every data row."""
    predictor = Predictor(constant(0, len(rows)), np.empty((len(rows), 0)), (), tuple(t.take(rows) for t in terms))
    return Level(kind, name, GAUSSIAN, Response(values, constant(1, len(rows))), predictor, rows, exact=exact)


def split_at_limits(level: Level) -> list[Level]:
    """A Gaussian level's rows that are known only to lie past a limit make a level of their own.

    If it is exact they are bounds of the field instead.
    """
    response = level.response
    if response.side is None:
        return [level]
    seen = replace(response, value=np.where(response.side == 0, response.value, np.nan), side=None)
    censored = replace(level.take(np.flatnonzero(response.side)), family=CensoredNormal())
    return [replace(level, response=seen), *([] if level.exact else [censored])]


def unidentified(name: str, error: str, parameter: str, ways: str) -> InputError:
    return InputError(
        f"Nothing identifies the variance of the {error} error in {name!r}. Give one of: {ways}; rows with "
        f"the true value (`validation`); or an informative prior on {parameter}."
    )


class ClassicalError:
    def __init__(self, draft: Draft, readings: Readings, units: Units) -> None:
        self._draft, self._readings, self._units = draft, readings, units
        self._name, self._spec = readings.name, readings.spec
        self._group, columns = "", readings.columns
        self._instruments = {
            instrument: [columns.index(column) for column in group] for instrument, group in self._spec.biased.items()
        }
        biased = [at for group in self._instruments.values() for at in group]
        self._unbiased = [at for at in range(len(columns)) if at not in biased]
        offsets = self._by_reading(self._spec.reading_offset or (0.0,), "reading_offset", positive=False)
        if "classical" not in self._spec.errors and (differs := units.differs(readings.values[:, 0])).any():
            draft.table.refuse(columns[0], differs, "A subject's exact readings must agree. Add classical to `errors`.")
        self._counted = units.counted_once(draft, columns, readings.values)
        # By data row and column, on the model's scale, less any known offset. A limit stands for what lay past it.
        self.values = readings.scale.forward(self._counted) - offsets
        self._is_censored = (readings.sides != 0) & ~np.isnan(self.values)
        self._validated = units.mean(readings.scale.forward(readings.validated)[:, None])

    def _by_reading(self, sources: Sequence[float | str], key: str, *, positive: bool = True) -> Floats:
        has, what = ~np.isnan(self._readings.values), f"`{key}` of {self._name!r}"
        columns = [
            self._draft.by_row(sources[at % len(sources)], has[:, at], what, positive=positive)
            for at in range(has.shape[1])
        ]
        return np.column_stack(columns)

    def _sds(self) -> Floats:
        has, sources, what = ~np.isnan(self._readings.values), self._spec.error_sd, f"`error_sd` of {self._name!r}"
        return np.column_stack(
            [self._draft.known_sd(sources[at % len(sources)], each, what) for at, each in enumerate(has.T)]
        )

    def without_error(self) -> Floats:
        """By data row, in the user's units: a reading whose error SD is 0, or NaN."""
        exact = np.full(len(self.values), np.nan)
        for at in self._unbiased if self._spec.error_sd else ():
            is_exact = (self._sds()[:, at] == 0) & ~self._is_censored[:, at] & ~np.isnan(self.values[:, at])
            values = np.where(is_exact, self._readings.scale.inverse(self.values[:, at]), np.nan)
            if (bad := (is_exact & (np.abs(values - exact) > 0)) | self._units.differs(np.fmax(values, exact))).any():
                self._draft.table.refuse(self._readings.columns[at], bad, "Readings whose error SD is 0 must agree.")
            exact = np.fmax(exact, values)
        return exact

    def _reference(self) -> Floats:
        """Each unit's best direct view of the true value."""
        unbiased = self._units.mean(self.values[:, self._unbiased])
        return np.where(np.isnan(self._validated), unbiased, self._validated)

    def rough_values(self) -> Floats:
        reference = self._reference()
        if np.isnan(reference).all():
            return self._units.mean(self.values)
        # Where only a biased instrument was read, its line through the other units gives a guess.
        for positions in self._instruments.values():
            reading = self._units.mean(self.values[:, positions])
            both = ~np.isnan(reading + reference)
            if both.sum() > 2 and np.ptp(reading[both]) > 0:
                line = np.polynomial.Polynomial.fit(reading[both], reference[both], 1)
                reference = np.where(np.isnan(reference), line(reading), reference)
        return reference

    def bounds(self, scale: float) -> Floats | None:
        """An exact reading past a limit bounds the value that it reads."""
        if "classical" in self._spec.errors or not self._is_censored.any():
            return None
        rows = self._units.first_known(self.values[:, 0])
        limit, side = self.values[rows, 0] / scale, self._readings.sides[rows, 0]
        return np.array([np.where(side > 0, limit, -np.inf), np.where(side < 0, limit, np.inf)])

    def scale(self) -> float:
        values = self._reference()
        values = self.rough_values() if np.isnan(values).all() else values
        if not np.nanmax(values) > np.nanmin(values):
            raise InputError(f"Covariate {self._name!r} is constant: all its readings are equal. Remove it.")
        return float(np.nanstd(values))

    def levels(self, r: FieldTerm, variance: float, *, is_modelled: bool) -> list[Level]:
        """One for the unbiased readings, and one for each biased instrument. `variance` is r's, roughly."""
        scale = self._draft.true_values[self._name].scale
        if self._spec.error_by and (
            "classical" not in self._spec.errors or (self._spec.error_sd and not self._instruments)
        ):
            raise InputError(
                f"`error_by` of {self._name!r} needs an error that is estimated. Remove it, or `error_sd`."
            )
        levels = []
        for group, rows in error_groups(self._draft, self._name, self._readings.has_reading).items():
            part = copy(self)
            part._group, part.values = group, np.where(rows[:, None], self.values, np.nan) if group else self.values
            part._is_censored = self._is_censored & rows[:, None]
            found = [part._unbiased_level(r, scale, variance, is_modelled)] if self._unbiased else []
            found += [part._biased_level(r, name, positions) for name, positions in self._instruments.items()]
            levels += [level.take(level.observed) for level in found] if group else found
        return [part for level in levels for part in split_at_limits(level)]

    def _stacked(self, r: FieldTerm, positions: list[int], scale: float, is_modelled: bool = True) -> Level:
        draft = self._draft
        values = self.values[:, positions]
        has_density = ~np.isnan(values) & ~self._is_censored[:, positions] & is_modelled
        draft.rescaled(has_density, scale)
        draft.log_jacobian += self._readings.scale.log_jacobian(self._counted[:, positions][has_density])
        rows = np.tile(draft.all_rows, len(positions))
        level = link_level("classical", self._name, values.T.ravel() / scale, [r], rows)
        columns = tuple(self._readings.columns[at] for at in positions)
        if self._is_censored[:, positions].any():
            sides = (self._readings.sides * self._is_censored)[:, positions].T.ravel()
            level = replace(level, response=replace(level.response, side=1.0 * sides))
        return replace(
            level, columns=columns, column_index=np.repeat(np.arange(len(positions), dtype=np.int16), len(values))
        )

    def _unbiased_level(self, r: FieldTerm, scale: float, variance: float, is_modelled: bool) -> Level:
        level = self._stacked(r, self._unbiased, scale, is_modelled)
        if "classical" not in self._spec.errors:
            return replace(level, exact=True)
        if self._spec.error_sd:
            return self._with_known_sd(level, self._unbiased, scale)
        parameter = f"tau_classical[{self._name}{self._group}]"
        if self._group and np.isnan(level.response.value).all():
            return level
        seen = self._draft.learn("error variance", parameter, by=lambda: self._error_variance(parameter))
        return self._with_precision(level, self._unbiased, parameter, seen / scale**2 if seen else variance / 4, scale)

    def _error_variance(self, parameter: str) -> float | None:
        """A rough estimate from replicates or validation data; None where only a prior speaks."""
        values, reference = self.values[:, self._unbiased], self._reference()
        has = ~np.isnan(values)
        counts = np.bincount(self._units.of_row, has.sum(axis=1))
        freedom = np.sum(np.where(np.isnan(self._validated), np.maximum(counts - 1, 0), counts))
        if not freedom:
            if self._draft.rests_on_prior(parameter):
                return None
            ways = "replicate readings (`observed: [w1, w2]`); a known SD (`error_sd`)"
            raise unidentified(self._name, "classical", parameter, ways)
        variance = float(np.nansum((values - reference[self._units.of_row, None]) ** 2) / freedom)
        if variance <= 1e-20 * np.nanmean(values**2):
            raise InputError(
                f"The readings of {self._name!r} agree exactly wherever they can be compared, so they show no "
                "error. Check that one column is not a copy of another, or remove classical from `errors`."
            )
        return variance

    def _with_known_sd(self, level: Level, positions: list[int], scale: float) -> Level:
        weight = np.where(np.isnan(level.response.value), 1.0, known_weight(self._sds()[:, positions].T.ravel(), scale))
        return replace(level, response=replace(level.response, weight=weight))

    def _with_precision(
        self, level: Level, positions: list[int], parameter: str, variance: float, scale: float
    ) -> Level:
        weight = self._by_reading(self._spec.error_weights or (1.0,), "error_weights")[:, positions].T.ravel()
        has = ~np.isnan(level.response.value)
        typical = self._draft.learn("typical weight", parameter, by=lambda: float(np.median(weight[has])))
        precision = declare_precision(self._draft, parameter, variance, scale * typical**0.5)
        response = replace(level.response, weight=compact(np.where(has, weight / typical, 1.0)))
        return replace(level, response=response, parameters=(precision,))

    def _biased_level(self, r: FieldTerm, instrument: str, positions: list[int]) -> Level:
        draft, subscript = self._draft, f"[{self._name}, {instrument}{self._group}]"
        scale = draft.learn("scale", subscript, by=lambda: self._checked_scale(instrument, positions, subscript))
        level = self._stacked(r, positions, scale)
        ones = np.ones(len(draft.table))
        regression = Regression(
            f"the calibration of {instrument!r} for {self._name!r}{self._group}",
            lambda column: f"bias_{column.lower()}{subscript}",
            level.rows,
            Target("linear", level.response.value, level.response.weight),
            scale,
        )
        columns = [Column(INTERCEPT, ones), Column("slope", ones, (Line(self._name),))]
        built = from_columns(draft, regression, columns, level.predictor.offset)
        level = replace(level, predictor=built.predictor)
        if len(self._spec.error_sd) == len(self._readings.columns):
            return self._with_known_sd(level, positions, scale)
        variance = max(built.residual_variance, 0.05)
        return self._with_precision(level, positions, f"tau_classical{subscript}", variance, scale)

    def _checked_scale(self, instrument: str, positions: list[int], subscript: str) -> float:
        values, given = self.values[:, positions], self._draft.registry.given
        if len(np.unique(values[~np.isnan(values)])) < 2:
            raise InputError(f"The instrument {instrument!r} of {self._name!r} has no readings that vary. Remove it.")
        if np.any(~np.isnan(self._units.mean(values)) & ~np.isnan(self._reference())):
            return float(np.nanstd(values))
        if not (given(f"bias_intercept{subscript}") and given(f"bias_slope{subscript}")):
            raise InputError(
                f"Nothing identifies the bias of the instrument {instrument!r}. Give rows that also have an "
                f"unbiased reading or the true value (`validation`), or informative priors on "
                f"bias_intercept{subscript} and bias_slope{subscript}."
            )
        has_replicates = np.bincount(self._units.of_row, (~np.isnan(values)).sum(axis=1)).max() > 1
        is_known = len(self._spec.error_sd) == len(self._readings.columns)
        if not (has_replicates or is_known or self._draft.rests_on_prior(f"tau_classical{subscript}")):
            ways = f"replicate readings by {instrument!r}; a known SD (`error_sd`)"
            raise unidentified(self._name, "classical", f"tau_classical{subscript}", ways)
        return float(np.nanstd(values))
