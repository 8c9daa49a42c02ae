"""The distribution of true values in the population: its mean, its percentiles, and shares.

At each draw of the parameters, people are simulated from the imputation models at the sample's exact covariates, as
in the National Cancer Institute's method. The sample's weights are perturbed too, by the survey's design, as those
covariates were themselves sampled.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from inla_me.analyses.population import Population, ancestry
from inla_me.arrays import Bools, Floats, Ints
from inla_me.design.draft import Draft
from inla_me.design.problem import Problem
from inla_me.design.terms.variables import compiled
from inla_me.errors import InputError, suggest
from inla_me.integrate.likelihood import draw_slices
from inla_me.results.census import comparable_columns
from inla_me.results.joint import JointDraws, affordable_draws, numerics, over_fitted_rows, parameters_and_effects
from inla_me.results.result import Result
from inla_me.results.summary import describe_draws, interval_scores
from inla_me.spec.formula import parse_right_side
from inla_me.spec.markers import refuse_markers

PERCENTILES = (5, 10, 25, 50, 75, 90, 95)
EVERYONE = "all"

_CURVE = np.arange(1.0, 100.0)  # the percentiles that are plotted
_MOST_GROUPS = 20
_PEOPLE_IN_A_HALF = 1500
_CELLS, _DRAWS = 1e7, (400, 1000)
_NUDGE = 0.1  # the share of a perturbation that is applied, so that no weight turns negative
_DRAWS_OF_THE_CHECK = 24
_CLEAR_MISFIT = 3.5  # SDs
_NOTABLE_MISFIT = 0.01  # of the span of the deciles, or of a whole share

Truth = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Estimated:
    table: pd.DataFrame
    curve: pd.DataFrame  # every whole percentile; empty for categories
    warnings: tuple[str, ...]
    notes: tuple[str, ...]


@dataclass(frozen=True)
class _Quantity:
    label: str
    names: tuple[str, ...]
    categories: tuple[str, ...]
    of: Callable[[Truth], np.ndarray]


@dataclass(frozen=True)
class _Groups:
    labels: tuple[str, ...] = ()
    codes: Ints | None = None  # by data row
    covariate: str | None = None  # if the groups are true categories


@dataclass(frozen=True)
class _Statistics:
    categories: tuple[str, ...]
    percentiles: Floats
    cutoffs: Floats

    def rows(self) -> list[tuple[str, object]]:
        if self.categories:
            return [("share", each) for each in self.categories]
        rows: list[tuple[str, object]] = [("mean", np.nan), *(("percentile", each) for each in self.percentiles)]
        return [*rows, *((kind, each) for kind in ("share under", "share at or over") for each in self.cutoffs)]

    @cached_property
    def count(self) -> int:
        return len(self.rows())

    def of(self, values: Floats, weights: Floats) -> Floats:
        """Of rising `values`, for each row of `weights`."""
        found = np.full((len(weights), self.count), np.nan)
        for numbers, weight in zip(found, weights, strict=True) if len(values) else ():
            below = np.cumsum(weight)
            if self.categories:
                numbers[:] = np.bincount(values.astype(int), weight, len(self.categories)) / below[-1]
                continue
            counts = np.searchsorted(values, self.cutoffs)
            under = below[counts - 1] * (counts > 0) / below[-1]
            percentiles = np.interp(self.percentiles * (below[-1] / 100), below - weight / 2, values)
            numbers[:] = np.concatenate([[weight @ values / below[-1]], percentiles, under, 1 - under])
        return found


def _quantity(problem: Problem, text: str) -> _Quantity:
    refuse_markers(problem.spec, "The distribution of true values", "Use `true_values` for each visit.")
    known = problem.design.true_by_name
    if isinstance(text, str) and text in known:
        return _Quantity(text, (text,), known[text].categories, lambda truth: truth[text])
    side = parse_right_side(f"I({text})")
    if not (names := tuple(name for name in side.columns if name in known)):
        raise InputError(f"{text!r} is not under `covariates`, so it has no true values. {suggest(text, known)}")
    draft = Draft(problem.spec, problem.table, true_values=dict(known))
    program = compiled(draft, side.terms[-1][0])
    return _Quantity(text, names, (), lambda truth: program(truth, slice(None)))


def _groups(problem: Problem, by: str | None) -> _Groups:
    if by is None:
        return _Groups()
    if not isinstance(by, str):
        raise InputError(f"`by` names one column; got {by!r:.60}. To cross two, make a column of their combinations.")
    if true := problem.design.true_by_name.get(by):
        if not true.categories:
            raise InputError(f"`by` needs groups, but {by!r} is continuous. Cut it into a column of groups.")
        return _Groups(true.categories, covariate=by)
    factor = problem.table.factor(by)
    if (missing := factor.codes < 0).any():
        problem.table.refuse(by, missing, "Every row needs its group. To impute it, list it under `covariates`.")
    if len(factor.levels) > _MOST_GROUPS:
        raise InputError(f"`by` takes up to {_MOST_GROUPS} groups, but {by!r} has {len(factor.levels):,}. Merge some.")
    return _Groups(factor.levels, factor.codes)


def _numbers(name: str, given: Iterable[float] | float | None, low: float = -np.inf, high: float = np.inf) -> Floats:
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    listed = [] if given is None else listed
    if not all(isinstance(each, Real) and low < float(each) < high for each in listed):
        bounds = f" between {low:g} and {high:g}" * bool(np.isfinite(low))
        raise InputError(f"`{name}` must be numbers{bounds}; got {given!r:.60}.")
    return np.array(listed, dtype=float)


class _Sample:
    """One row for each person, with their weight."""

    def __init__(self, result: Result, quantity: _Quantity, groups: _Groups, statistics: _Statistics) -> None:
        self.result, self._quantity, self._groups, self._statistics = result, quantity, groups, statistics
        self.names = list(dict.fromkeys([*quantity.names, *filter(None, [groups.covariate])]))
        design, self._sampling = result.design, result.design.sampling
        holders = np.column_stack([design.true_by_name[name].parts[0].index for name in self.names])
        if groups.codes is not None:
            holders = np.column_stack([holders, groups.codes])
        rows = np.sort(np.unique(holders, axis=0, return_index=True)[1])
        weight = self._sampling.weight if self._sampling else np.ones(design.row_count)
        self.rows = rows[weight[rows] > 0]
        self.weight = weight[self.rows]

    def perturbed_weights(self, rng: np.random.Generator, count: int) -> Floats:
        if sampling := self._sampling:
            change = sampling.widening * sampling.perturbations(rng, count)[:, sampling.cluster[self.rows]]
        else:
            change = rng.standard_normal((count, len(self.rows)))
        return self.weight * np.maximum(1 + _NUDGE * change, 1e-6)

    def people(self, truth: Truth, *, has_gaps: bool = False) -> Floats:
        """Their values and their groups: shape (2, copies, people). `truth` has copies of the data rows."""
        values = self._quantity.of(truth)[:, self.rows]
        if not has_gaps and not np.isfinite(values).all():
            raise InputError(
                f"{self._quantity.label} is undefined for some true values. Give its covariates `scale: log`."
            )
        codes = truth[self._groups.covariate] if self._groups.covariate else self._groups.codes
        return np.array(np.broadcast_arrays(values, 0 if codes is None else codes[..., self.rows]), dtype=float)

    def statistics(self, people: Floats, weights: Floats) -> Floats:
        """For each row of `weights`: shape (those, groups, statistics)."""
        values, codes = people.reshape(2, -1)
        order = np.argsort(values)
        order = order[np.isfinite(values[order])]
        rising, weights = values[order], np.tile(weights, people.shape[1]).take(order, axis=1)
        members = (np.flatnonzero(codes[order] == code) for code in range(len(self._groups.labels)))
        found = [self._statistics.of(rising, weights)]
        found += [self._statistics.of(rising[each], weights[:, each]) for each in members]
        return np.stack(found, axis=1)


def _population_draws(sample: _Sample, is_present: Bools) -> Floats:
    """Shape (draws, groups, statistics). Two halves are simulated, whose differences tell how much noise to remove."""
    result, rng = sample.result, np.random.default_rng([sample.result.seed, 7])
    population, copies = Population(result, sample.names), -(-_PEOPLE_IN_A_HALF // len(sample.rows))
    count = min(affordable_draws(result, copies * result.design.row_count, _CELLS, _DRAWS[0]), _DRAWS[1])
    if result.design.effects:
        values, effects = parameters_and_effects(result, count, result.seed)
    else:
        values, effects = result.posterior.draws[:count], {}
    halves = []
    for batch in draw_slices(len(values), 2 * copies * result.design.row_count):
        numbers = np.arange(len(values))[batch]
        same = np.repeat(numbers, 2 * copies)
        truth = population.draw(values[same], {field: each[same] for field, each in effects.items()}, rng)
        perturbed = np.repeat(sample.perturbed_weights(rng, len(numbers)), 2, axis=0)
        for people, weight in zip(np.split(sample.people(truth), len(perturbed), axis=1), perturbed, strict=True):
            plain, nudged = sample.statistics(people, np.array([sample.weight, weight]))
            halves.append(np.where(is_present[:, None], plain + (nudged - plain) / _NUDGE, 0.0))
    first, second = np.array(halves[::2]), np.array(halves[1::2])
    draws, noise = (first + second) / 2, np.nanvar(first - second, axis=0) / 4
    centre, variance = np.nanmean(draws, axis=0), np.nanvar(draws, axis=0)
    kept = np.sqrt(np.clip(1 - noise / np.maximum(variance, 1e-300), 0, 1))
    # A rare true category can be absent from a draw.
    return centre + kept * np.nan_to_num(draws - centre)


def _as_read(sample: _Sample) -> Floats:
    """With each covariate's first reading in place of its true value."""
    problem, readings = sample.result.problem, {}
    for name in sample.names:
        true, columns = problem.design.true_by_name[name], problem.spec.covariates[name].observed or (name,)
        first = pd.Series(true.readings[:, columns.index(comparable_columns(problem, name)[0])])
        readings[name] = first.groupby(true.parts[0].index).transform("first").to_numpy()[None]
    try:
        return sample.statistics(sample.people(readings, has_gaps=True), sample.weight[None])[0]
    except IndexError:  # arithmetic on a true category takes its number, which a gap lacks
        return np.array(np.nan)


def _given_readings(sample: _Sample) -> Floats:
    """From the sampled people's own true values, drawn given their readings. If the model is right, it agrees."""
    result = sample.result

    def draw(joint: JointDraws, _: np.random.Generator) -> Truth:
        return {name: joint.true_value(result.design.true_by_name[name]) for name in sample.names}

    batches = over_fitted_rows(result, _DRAWS_OF_THE_CHECK, result.seed, draw, by_rejection=True)
    truth = {name: np.vstack([batch[name] for batch in batches]) for name in sample.names}
    return sample.statistics(sample.people(truth), sample.weight[None])[0]


def _misfit(table: pd.DataFrame, label: str) -> list[str]:
    """Of the mean, the quartiles and the deciles, or of the categories. Far tails hold too few people to judge."""
    judged = table[table["is_judged"] & (table["sd"] > 0)]
    gaps = (judged["given_readings"] - judged["mean"]).abs()
    span = 1.0 if (table["statistic"] == "share").all() else judged["mean"].max() - judged["mean"].min()
    gaps = gaps.where(gaps > _NOTABLE_MISFIT * span, 0.0) / judged["sd"]
    if not gaps.max() > _CLEAR_MISFIT:
        return []
    worst = judged.loc[gaps.idxmax()]
    what = {"mean": "mean", "percentile": f"{worst['at']!s}th percentile".replace(".0th", "th")}
    where = "" if worst["group"] == EVERYONE else f" in the group {worst['group']!r}"
    return [
        f"The imputation model does not fit the distribution of {label}{where}. It puts the "
        f"{what.get(worst['statistic'], 'share of ' + str(worst['at']))} at {worst['mean']:.3g}, but the people's own "
        f"readings point to {worst['given_readings']:.3g}. Try `scale: log`, `distribution: mixture` or more "
        "predictors; if the groups differ in spread, estimate each apart."
    ]


def _left_out(result: Result, quantity: _Quantity, by: str | None) -> list[str]:
    def predictors(name: str) -> set[str]:
        sides = filter(None, map(result.problem.blueprint.imputation, ancestry(result, [name])))
        return {column for side in sides for column in side.columns}

    own = predictors(by) if by in result.design.true_by_name else set()
    modelled = [name for name in quantity.names if result.problem.blueprint.imputation(name)]
    lacking = [name for name in modelled if by and by != name and by not in predictors(name) and name not in own]
    return [
        f"{by!r} is not in the imputation model of {name!r}, so its groups differ only through other predictors, and "
        "probably too little. Add it there."
        for name in lacking
    ]


def _geometric(result: Result, quantity: _Quantity) -> tuple[str, ...]:
    keys = {name: result.problem.spec.covariates[name] for name in quantity.names}
    return tuple(
        f"A true value of {name!r} is the geometric mean of a person's readings, which is below their average. For a "
        "usual intake, give it `distribution: daily`."
        for name, each in keys.items()
        if each.scale == "log" and "classical" in each.errors and not (each.is_long_run_mean or each.validation)
    )


class Question:
    """What is asked for. It is checked before any fit."""

    def __init__(
        self,
        problem: Problem,
        covariate: str,
        by: str | None,
        percentiles: Iterable[float] | None,
        cutoffs: Iterable[float] | float | None,
        level: float,
    ) -> None:
        interval_scores(level)
        self.quantity, self.groups = _quantity(problem, covariate), _groups(problem, by)
        for name in {*self.quantity.names, by}.intersection(problem.spec.auxiliary, problem.design.true_by_name):
            raise InputError(
                f"{name!r} is auxiliary, so it is modelled only given the outcome, and has no distribution of its own "
                "here. Give it to `distribution` under `covariates`, with no outcome."
            )
        self.by, self.level = by, level
        asked, limits = _numbers("percentiles", percentiles, 0, 100), _numbers("cutoffs", cutoffs)
        if self.quantity.categories and (len(asked) or len(limits)):
            raise InputError(f"{covariate!r} holds categories, which have only shares. Give no percentile or cut-off.")
        self.percentiles = np.array(PERCENTILES, dtype=float) if percentiles is None else asked
        self.statistics = _Statistics(self.quantity.categories, np.union1d(self.percentiles, _CURVE), np.unique(limits))


def estimate(result: Result, question: Question) -> Estimated:
    quantity, groups, statistics = question.quantity, question.groups, question.statistics
    sample = _Sample(result, quantity, groups, statistics)
    with numerics():
        as_read, given_readings = _as_read(sample), _given_readings(sample)
        is_present = np.asarray(~np.isnan(given_readings).all(axis=1))
        draws = _population_draws(sample, is_present)
    table = pd.DataFrame(
        [(group, *row) for group in (EVERYONE, *groups.labels) for row in statistics.rows()],
        columns=["group", "statistic", "at"],
    )
    is_share, is_percentile = table["statistic"].str.startswith("share"), table["statistic"] == "percentile"
    draws = draws.reshape(len(draws), -1)
    draws[:, is_share] = np.clip(draws[:, is_share], 0, 1)
    table = table.join(describe_draws(draws, question.level))
    table["one_reading"] = np.broadcast_to(as_read, given_readings.shape).ravel()
    is_judged = table["statistic"].isin(["mean", "share"]) | (is_percentile & table["at"].isin([10, 25, 50, 75, 90]))
    misfit = _misfit(table.assign(given_readings=given_readings.ravel(), is_judged=is_judged), quantity.label)
    is_kept = np.repeat(is_present, len(statistics.rows()))
    shown = table[is_kept & (~is_percentile | table["at"].isin(question.percentiles))].reset_index(drop=True)
    curve = table[is_kept & is_percentile & table["at"].isin(_CURVE)]
    return Estimated(shown, curve, (*_left_out(result, quantity, question.by), *misfit), _geometric(result, quantity))
