"""The observed outcomes against outcomes simulated from the fit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from inla_me.analyses.predict import link, simulate_outcome
from inla_me.arrays import Bools, Floats
from inla_me.distributions import Response, Survival
from inla_me.distributions.survival import entries, events
from inla_me.errors import InputError
from inla_me.results.census import mean_reading
from inla_me.results.joint import JointDraws, affordable_draws, over_fitted_rows
from inla_me.results.result import Result
from inla_me.results.summary import describe_draws
from inla_me.results.wording import cause_name, spoken
from inla_me.spec.formula import parse_formula

_CELLS = 5e5
_MOST_REPLICATES = 400
_FEWEST_REPLICATES = 40
_POINTS = 100
_TIMES = 41
_BINS = 8


@dataclass(frozen=True)
class Check:
    """A statistic along x: `observed`, and the median and 95% range of its replicates."""

    table: pd.DataFrame
    x_title: str
    y_title: str
    is_binned: bool = False


def predictive_check(result: Result, seed: int) -> Check:
    design, family = result.design, result.design.outcome.family
    if not family.has_density:
        raise InputError(f"Outcomes cannot be simulated from the {family.label} likelihood, which only R-INLA knows.")
    if design.sampling:
        raise InputError("A survey's model is of its population, so it cannot replicate the sample. Fit it unweighted.")
    count = min(_MOST_REPLICATES, affordable_draws(result, design.row_count, _CELLS, _FEWEST_REPLICATES))
    response = design.outcome.response
    has = ~np.isnan(response.value)
    response, label = response.take(has), spoken(parse_formula(result.problem.spec.formula)[0].value, {})
    if family.hazard:
        return _events_over_time(result, family.hazard, response, has, count, label, seed)

    def as_read(joint: JointDraws, rng: np.random.Generator) -> Floats:
        true = simulate_outcome(design, joint, rng)
        return (design.outcome_error(true, joint.values, rng) if design.outcome_error else true)[:, has]

    batches = over_fitted_rows(result, count, seed, as_read)
    observed, replicates = response.value * design.outcome_scale, np.vstack(batches)
    if family.takes_trials:
        return _by_bin(result, has, np.vstack([observed, replicates]), response.weight, label, seed)
    grid = np.unique(np.quantile(observed, np.linspace(0, 1, _POINTS), method="nearest"))
    if response.side is not None:
        # The share is known only between the limits.
        low, high = observed[response.side < 0].max(initial=-np.inf), observed[response.side > 0].min(initial=np.inf)
        grid = grid[(grid >= low) & (grid < high)] if np.any((grid >= low) & (grid < high)) else grid
    # Scaling and back can leave a value a rounding error above its own point of the grid.
    shares = [
        np.searchsorted(np.sort(values), grid + 1e-12 * np.abs(grid), side="right") / len(values)
        for values in (observed, *replicates)
    ]
    return Check(_table(grid, np.array(shares)), label, "Share at or below")


def _table(x: Floats, statistics: Floats) -> pd.DataFrame:
    return describe_draws(statistics[1:], 0.95).assign(x=x, observed=statistics[0])


def _events_over_time(
    result: Result, family: Survival, response: Response, has: Bools, count: int, label: str, seed: int
) -> Check:
    """Events are simulated over each person's real time at risk.

    A Kaplan-Meier curve would mislead wherever censoring depends on the covariates, as it does on age.
    """
    outcome, grid = result.design.outcome, np.linspace(0, response.value.max(), _TIMES)

    def simulated(joint: JointDraws, rng: np.random.Generator) -> Floats:
        eta, own = joint.predictor(outcome.predictor)[:, has], joint.values[:, list(outcome.parameters)]
        at_risk_until = [np.clip(time, entries(response), response.value) for time in grid]
        hazards = (family.cumulative_hazard(time, eta, own, response.stratum) for time in at_risk_until)
        expected = np.column_stack([each.sum(axis=1) for each in hazards])
        return np.cumsum(rng.poisson(np.clip(np.diff(expected, prepend=expected[:, :1]), 0, 1e15)), axis=1) * 1.0

    observed = np.searchsorted(np.sort(response.value[events(response) > 0]), grid, side="right")
    table = _table(
        grid * result.design.outcome_scale, np.vstack([observed, *over_fitted_rows(result, count, seed, simulated)])
    )
    return Check(table, label, f"Events of {cause_name(family.cause)} so far" if family.cause else "Events so far")


def _by_bin(result: Result, has: Bools, successes: Floats, trials: Floats, label: str, seed: int) -> Check:
    """Bins follow a reading, not a true value, which has already seen the outcome."""
    design = result.design
    if true := next((each for each in design.true_values if not each.categories), None):
        along, title = mean_reading(result.problem, true)[has], f"Reading of {true.name}"
    else:
        fitted = np.vstack(
            over_fitted_rows(result, _FEWEST_REPLICATES, seed, lambda joint, rng: link(design, joint, rng))
        )
        along, title = fitted.mean(axis=0)[has], "Linear predictor"
    known = ~np.isnan(along)
    along, successes, trials = along[known], successes[:, known], trials[known]
    distinct = np.unique(along)
    edges = distinct[1:] if len(distinct) <= _BINS else np.quantile(along, np.linspace(0, 1, _BINS + 1)[1:-1])
    bins = np.searchsorted(edges, along, side="right")
    members = 1.0 * (bins[:, None] == np.unique(bins))
    return Check(
        _table(along @ members / members.sum(axis=0), successes @ members / (trials @ members)),
        title,
        "Share with the event" if np.all(trials == 1) else f"Mean of {label} for each trial",
        is_binned=True,
    )
