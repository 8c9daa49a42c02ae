"""Survival curves, and the cumulative incidence of competing risks."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from inla_me.analyses.predict import causes, design_for, draws_of
from inla_me.arrays import Floats
from inla_me.design.types import Design
from inla_me.errors import InputError
from inla_me.results.joint import JointDraws
from inla_me.results.measure import causes_of
from inla_me.results.result import Result
from inla_me.results.summary import describe_draws

_DEFAULT_TIMES = 41
_MOST_CURVE_POINTS = 1_000_000
_SMOOTH_STEPS = 100
_COST_OF_INCIDENCE = 20

# From a time in the user's units to each cause's cumulative hazard, shape (causes, draws, rows).
Hazards = Callable[[float], Floats]


def time_grid(result: Result, times: Iterable[float] | None) -> Floats:
    design, family = result.design, result.design.outcome.family
    if not family.hazard:
        raise InputError(f"Survival curves need a survival family such as weibull or cox, not {family.label}.")
    last = np.nanmax(design.outcome.response.value) * design.outcome_scale
    grid = np.linspace(0, last, _DEFAULT_TIMES) if times is None else np.atleast_1d(np.array(times, dtype=float))
    if not len(grid) or not np.all((grid >= 0) & np.isfinite(grid)):
        raise InputError("`times` must be finite numbers, 0 or more.")
    return grid


def _predictors(design: Design, joint: JointDraws, rng: np.random.Generator) -> Floats:
    return np.hstack([joint.predictor(level.predictor) for level in causes(design)])


def _hazards(result: Result, design: Design, grid: Floats, seed: int, cost: int = 1) -> Hazards:
    if design.row_count * len(grid) > _MOST_CURVE_POINTS:
        raise InputError(f"That is over {_MOST_CURVE_POINTS:,} points of curves. Give fewer rows, or fewer `times`.")
    etas = np.hsplit(draws_of(result, design, seed, _predictors, cost), len(causes(design)))
    return cumulative_hazards(design, etas, result.posterior.draws[: len(etas[0])])


def cumulative_hazards(design: Design, etas: Sequence[Floats] | Floats, values: Floats) -> Hazards:
    def at(time: float) -> Floats:
        found, scaled = [], np.array([time / design.outcome_scale])
        for level, eta in zip(causes(design), etas, strict=True):
            assert level.family.hazard
            own = values[:, list(level.parameters)]
            found.append(level.family.hazard.cumulative_hazard(scaled, eta, own, level.response.stratum))
        return np.array(found)

    return at


def _stacked(frames: list[pd.DataFrame], keys: list[str]) -> pd.DataFrame:
    table = pd.concat(frames).sort_index(kind="stable").reset_index(drop=True)
    return table[[*keys, *table.columns[: -len(keys)]]]


def survival_curves(
    result: Result, new: Any, times: Iterable[float] | None, level: float, true_values: Iterable[str] | None, seed: int
) -> pd.DataFrame:
    """With competing risks, of being free of them all."""
    grid, (design, index) = time_grid(result, times), design_for(result, new, true_values)
    hazards, rows = _hazards(result, design, grid, seed), index.to_flat_index()
    frames = [describe_draws(np.exp(-hazards(time).sum(axis=0)), level).assign(row=rows, time=time) for time in grid]
    return _stacked(frames, ["row", "time"])


def incidence(
    result: Result, new: Any, times: Iterable[float] | None, level: float, true_values: Iterable[str] | None, seed: int
) -> pd.DataFrame:
    """Each row's probability of having had each cause first, by each time."""
    grid, names = time_grid(result, times), causes_of(result.problem)
    if not names:
        raise InputError("Incidence needs competing risks: surv(time, factor(status)). With one, use `survival()`.")
    design, index = design_for(result, new, true_values)
    hazards, rows = _hazards(result, design, grid, seed, _COST_OF_INCIDENCE), index.to_flat_index()
    tables = {
        time: [describe_draws(each, level) for each in risks]
        for time, risks in cumulative_incidences(design, hazards, grid)
    }
    frames = [
        tables[time][at].assign(row=rows, cause=name, time=time) for at, name in enumerate(names) for time in grid
    ]
    return _stacked(frames, ["row", "cause", "time"])


def cumulative_incidences(design: Design, hazards: Hazards, grid: Floats) -> Iterator[tuple[float, Floats]]:
    """Each distinct time in rising order, with the causes' risks by then."""
    before = hazards(0.0)
    risks = np.zeros_like(before)
    for time in np.union1d(grid, steps(design, grid.max())):
        # Those who fail in a step are shared out between the causes in proportion to their hazards in it.
        after = hazards(time)
        rise = np.maximum(after - before, 0)
        total = rise.sum(axis=0)
        risks = risks + np.exp(-before.sum(axis=0)) * -np.expm1(-total) / np.maximum(total, 1e-300) * rise
        before = after
        if time in grid:
            yield time, risks


def steps(design: Design, last: float) -> Floats:
    """Between these times the causes' hazards keep their proportions: exactly for Cox, and nearly for Weibull."""
    by_stratum = [each for level in causes(design) for each in level.family.steps]
    if not by_stratum:
        return last * np.linspace(0, 1, _SMOOTH_STEPS) ** 3
    starts = np.concatenate(by_stratum)
    return starts[starts < last]
