"""A patient's future, given their readings so far and that they are still free of the event."""

from collections.abc import Iterable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from inla_me.arrays import Floats, Ints
from inla_me.design.build import draft_for_new_data
from inla_me.design.courses.spells import Spells, Visits, between_visits, cut, pieces, read_visits, spells_of
from inla_me.design.draft import Draft
from inla_me.design.problem import Problem
from inla_me.design.types import Design, Level
from inla_me.distributions import Response
from inla_me.distributions.survival import entries, on_one_line
from inla_me.errors import InputError
from inla_me.integrate.subjects.likelihood import SubjectLikelihood
from inla_me.results.census import Census, mean_reading
from inla_me.results.joint import JointDraws, numerics
from inla_me.results.measure import causes_of
from inla_me.results.result import Result
from inla_me.results.summary import STATISTICS, describe_draws
from inla_me.results.wording import cause_name
from inla_me.spec.formula import parse_formula
from inla_me.spec.markers import clock, markers
from inla_me.tables.table import Table

SURVIVAL = "survival"
_DEFAULT_TIMES = 41
_MOST_POINTS = 50_000
_CELLS = 1e7
_FEWEST_DRAWS = 400
_CANDIDATES = 32


class Patients:
    """New rows, as visits."""

    def __init__(self, problem: Problem, new: Any, alive_at: float | str | None) -> None:
        if not problem.design.unrolled:
            raise InputError("A forecast needs a covariate with `time`. For other models use `predict` or `survival`.")
        self.problem, table = problem, problem.read_new(new)
        self.visits = visits = read_visits(Draft(problem.spec, table))
        self.last_rows = visits.order[np.flatnonzero(np.diff(visits.subject[visits.order], append=-1))]
        self.labels = table.frame.iloc[self.last_rows, table.position(clock(problem.spec)[0])].to_numpy()
        self.alive_at = self._alive_at(table, alive_at)
        table, self.entry = self._with_entry(table)
        self.draft, self.design = draft_for_new_data(problem.blueprint, problem.spec, table)

    def _alive_at(self, table: Table, given: float | str | None) -> Floats:
        last = self.visits.time[self.last_rows]
        if given is None:
            return last
        if not isinstance(given, str | Real):
            raise InputError(f"`alive_at` must be a time, or the name of a column of times; got {given!r:.60}.")
        times = table.numbers(given)[self.last_rows] if isinstance(given, str) else np.full(len(last), float(given))
        if (early := ~(np.isfinite(times) & (times >= last))).any():
            at = int(early.argmax())
            raise InputError(
                f"`alive_at` is {times[at]:g} for {self.labels[at]!s}, whose last visit was at {last[at]:g}. "
                "Give a time from then on, or leave out the later visits."
            )
        return times

    def _with_entry(self, table: Table) -> tuple[Table, Floats]:
        """Patients who do not say when they entered are taken to have done so at the fitted subjects' median."""
        entry = parse_formula(self.problem.spec.formula)[0].entry
        if entry is None or entry.column is None or self.problem.table.has_dates(entry.column):
            return table, np.zeros(len(self.labels))
        if entry.column not in table:
            subject = self.problem.table.factor(clock(self.problem.spec)[0]).codes
            typical = pd.Series(self.problem.table.numbers(entry.column)).groupby(subject).min().median()
            table = table.with_column(entry.column, np.full(len(table), typical))
        return table, pd.Series(table.numbers(entry.column)).groupby(self.visits.subject).min().fillna(0.0).to_numpy()

    def readings(self) -> pd.DataFrame:
        frames = []
        for name in markers(self.problem.spec):
            values = mean_reading(self.problem, self.design.true_by_name[name])
            columns = {"subject": self.labels[self.visits.subject], "quantity": name, "time": self.visits.time}
            frames.append(pd.DataFrame({**columns, "reading": values}).dropna(subset="reading"))
        return pd.concat(frames, ignore_index=True)

    def spells(self, start: Floats, stop: Floats) -> Spells:
        """Each patient's time between these, with the row that holds in each part of it."""
        subject, courses = self.visits.subject, self.problem.blueprint.courses
        assert courses
        once = Response(stop[subject], np.ones(len(subject)), np.zeros(len(subject)), start[subject])
        return courses.at_risk(self.draft, self.design, self.visits, spells_of(between_visits(self.visits, once)))


def forecast(
    result: Result, patients: Patients, times: Iterable[float] | None, level: float, seed: int
) -> pd.DataFrame:
    grid, count, courses = _grid(result, times), len(patients.labels), result.problem.blueprint.courses
    assert courses
    if count * len(grid) > _MOST_POINTS:
        raise InputError(f"That is over {_MOST_POINTS:,} points of curves. Give fewer patients, or fewer `times`.")
    subject, at = np.repeat(np.arange(count), len(grid)), np.tile(grid, count)
    parts = [(Spells(_row_in_force(patients.visits, subject, at), 0 * at, np.nan * at, 0 * at), at)]
    if is_survival := result.design.outcome.family.is_survival:
        alive = np.maximum(patients.alive_at, patients.entry)
        parts.append(pieces(patients.spells(patients.entry, alive), courses.longest))
        parts.append(pieces(cut(patients.spells(alive, np.full(count, grid[-1])), grid), courses.longest))
    rows = Spells(*map(np.concatenate, zip(*(spells for spells, _ in parts), strict=True)))
    design = courses.design_with(
        patients.draft, patients.design, patients.visits, rows, np.hstack([t for _, t in parts])
    )
    first_future = design.row_count - is_survival * len(parts[-1][1])
    joint = _joint_draws(result, design, first_future, seed)
    on_grid = len(patients.visits.time) + np.arange(len(at))
    found = {name: design.true_by_name[name].at(joint.fields, on_grid) for name in markers(result.problem.spec)}
    frames = [describe_draws(draws, level).assign(at=subject, quantity=name, time=at) for name, draws in found.items()]
    if is_survival:
        is_ahead = at >= alive[subject]
        for name, draws in _risks(result, joint, parts[-1][0], patients.visits, subject, at).items():
            frames.append(describe_draws(draws, level).assign(at=subject, quantity=name, time=at)[is_ahead])
    table = pd.concat(frames).sort_values("at", kind="stable")
    return table.assign(subject=patients.labels[table["at"]])[["subject", "quantity", "time", *STATISTICS]].reset_index(
        drop=True
    )


def _grid(result: Result, times: Iterable[float] | None) -> Floats:
    if times is None:
        fitted = read_visits(Draft(result.problem.spec, result.problem.table)).time
        if result.design.outcome.family.is_survival:
            fitted = np.append(fitted, np.nanmax(Census(result.problem).recorded.value))
        return np.linspace(fitted.min(), fitted.max(), _DEFAULT_TIMES)
    grid = np.unique(np.array(times, dtype=float))
    if not len(grid) or not np.isfinite(grid).all():
        raise InputError("`times` must be finite numbers.")
    return grid


def _row_in_force(visits: Visits, subject: Ints, times: Floats) -> Ints:
    """A subject's last row by then, or else their first."""
    order = visits.order
    last = np.searchsorted(on_one_line(visits.subject[order], visits.time[order]), on_one_line(subject, times), "right")
    return order[np.maximum(last - 1, np.searchsorted(visits.subject[order], subject))]


def _joint_draws(result: Result, design: Design, first_future: int, seed: int) -> JointDraws:
    """Given the past alone."""

    def in_the_past(level: Level) -> Level:
        return level.take(np.flatnonzero(level.rows < first_future)) if level.kind == "outcome" else level

    count = max(_FEWEST_DRAWS, int(_CELLS // sum(field.size for field in design.fields)))
    values, past = result.posterior.draws[:count], replace(design, levels=tuple(map(in_the_past, design.levels)))
    with numerics():
        return JointDraws(
            design, values, SubjectLikelihood(past, values.mean(axis=0)).draw(values, [seed], _CANDIDATES)
        )


def _risks(
    result: Result, joint: JointDraws, future: Spells, visits: Visits, subject: Ints, times: Floats
) -> dict[str, Floats]:
    """Of each subject by each time, shape (draws, those): survival, and with competing risks each one's incidence."""
    order = np.lexsort((future.stop, visits.subject[future.row]))
    owner, first_row = visits.subject[future.row][order], joint.design.row_count - len(order)
    with numerics():
        levels = [level for level in joint.design.levels if level.kind == "outcome"]
        rises = np.array([_hazard_within(joint, level)[:, level.rows >= first_row][:, order] for level in levels])
    reached = np.searchsorted(on_one_line(owner, future.stop[order]), on_one_line(subject, times), "right")

    def so_far(amounts: Floats, ends: Ints, whose: Ints) -> Floats:
        running = np.pad(np.cumsum(amounts, axis=1), ((0, 0), (1, 0)))
        return running[:, ends] - running[:, np.searchsorted(owner, whose)]

    total = rises.sum(axis=0)
    found = {SURVIVAL: np.exp(-so_far(np.minimum(total, 700), reached, subject))}
    failing = np.exp(-so_far(np.minimum(total, 700), np.arange(len(owner)), owner)) * -np.expm1(-total)
    for cause, rise in zip(causes_of(result.problem), rises, strict=False):
        found[f"risk of {cause_name(cause)}"] = so_far(failing * rise / np.maximum(total, 1e-300), reached, subject)
    return found


def _hazard_within(joint: JointDraws, level: Level) -> Floats:
    hazard, response = level.family.hazard, level.response
    assert hazard
    eta, own = joint.predictor(level.predictor), joint.values[:, list(level.parameters)]
    by_stop, by_start = (
        hazard.cumulative_hazard(t, eta, own, response.stratum) for t in (response.value, entries(response))
    )
    return np.nan_to_num(np.maximum(by_stop - by_start, 0), nan=700, posinf=700)
