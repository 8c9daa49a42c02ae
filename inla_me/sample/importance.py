"""Self-normalised importance sampling (Geweke, 1989), in parts, until a new part confirms the earlier ones.

One sample is not enough: a proposal that has yet to grow into a tail can pass every check of its own weights.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from inla_me.arrays import Floats
from inla_me.progress import checkpoint
from inla_me.sample import adaptation, intervals, psis
from inla_me.sample.adaptation import EASY_ROUNDS, Draws, State
from inla_me.sample.density import Density
from inla_me.sample.interpolant import Interpolant
from inla_me.sample.intervals import Verdict, judge
from inla_me.sample.proposal import base_log_density
from inla_me.sample.sample import Diagnostics, Sample, log_mean_exp
from inla_me.sample.sobol import Scores

_COST_AFFORDED = 1e8  # past which no more is spent on precision
_MOST_PARTS = 12
_MOST_AT_ONCE = 16_384


def importance_sample(density: Density, state: State, scores: Scores, size: int) -> Sample | None:
    """With an effective size of `size` or more. None if no proposal gave a sample that another confirmed."""
    most_draws = size * int(np.clip(_COST_AFFORDED / size / density.layout.cost, 4, 40))
    state = _with_interpolant(density, state, scores, size)
    parts: list[Draws] = []
    lacking = 0.0
    for _ in range(_MOST_PARTS):
        state = adaptation.adapt(density, state, scores)
        if not adaptation.is_ready(density.layout, state):
            return None
        state = _topped_up(density, state, scores, max(_part_size(density, state, size), lacking), most_draws // 2)
        if not adaptation.is_ready(density.layout, state):
            parts = []  # more draws have shown that the proposal is too narrow, and so were the earlier ones
            continue
        parts.append(state.draws)
        verdict = _verdict(density, parts) if len(parts) > 1 else None
        if verdict and verdict.agree:
            shortfall = intervals.shortfall(verdict.interval_error, size)
            if shortfall <= 0 or sum(map(len, parts)) >= most_draws:
                return _sample(parts, verdict, state, size)
            lacking = shortfall * sum(part.effective_size for part in parts)
        elif verdict:
            parts = parts[-1:]
        state = _for_next_part(density, state, scores, verdict)
    return None


def _for_next_part(density: Density, state: State, scores: Scores, verdict: Verdict | None) -> State:
    """The Laplace approximation is kept for as long as it serves. Any other proposal learns from each part."""
    if not adaptation.can_improve(density.layout, state) or not (state.rounds or verdict):
        return adaptation.redrawn(density, state, scores)
    if verdict and not verdict.agree:
        return adaptation.improve(density, state, scores)
    return adaptation.refit(density, state, scores)


def _part_size(density: Density, state: State, size: int) -> float:
    if state.rounds > EASY_ROUNDS + 1 or state.proposal.flat:
        return size
    # A skewed posterior's rare large weights need time to show, so more is drawn where that is nearly free.
    is_cheap = state.interpolant or (state.rounds and not adaptation.is_dear(density.layout))
    return size * (0.75 if is_cheap else 0.5)


def _with_interpolant(density: Density, state: State, scores: Scores, size: int) -> State:
    """Where the Laplace approximation serves, a polynomial is fitted to its draws, or else to three times as many."""
    if state.rounds or not adaptation.is_dear(density.layout) or not adaptation.is_ready(density.layout, state):
        return state
    interpolant = _interpolant(state.draws)
    if not interpolant and 3 * len(state.draws) < size:
        state = adaptation.with_more(density, state, scores, 2 * len(state.draws))
        interpolant = _interpolant(state.draws)
    return replace(state, interpolant=interpolant)


def _interpolant(draws: Draws) -> Interpolant | None:
    return Interpolant.fitted(draws.z, draws.log_weights, base_log_density(draws.z.T))


def _topped_up(density: Density, state: State, scores: Scores, size: float, most_draws: int) -> State:
    """With more draws, until they have this effective size, or their weights turn out to be unreliable."""
    while (draws := state.draws).effective_size < size and len(draws) < most_draws and draws.is_reliable:
        checkpoint("sampling", draws.effective_size / size)
        count = min(1.03 * size / draws.efficiency - len(draws), most_draws - len(draws), _MOST_AT_ONCE)
        state = adaptation.with_more(density, state, scores, 256 * int(np.ceil(count / 256)))
    return state


def _verdict(density: Density, parts: Sequence[Draws]) -> Verdict:
    """The last part is set against all the earlier ones."""
    points, weights = _pooled(parts)
    return judge(density.reported(points), weights, split=len(points) - len(parts[-1]))


def _shares(parts: Sequence[Draws]) -> Floats:
    sizes = np.array([part.effective_size for part in parts])
    return sizes / sizes.sum()


def _pooled(parts: Sequence[Draws]) -> tuple[Floats, Floats]:
    """Points and weights. Each part counts by its effective size."""
    weights = [share * part.weights for share, part in zip(_shares(parts), parts, strict=True)]
    return np.concatenate([part.points for part in parts]), np.concatenate(weights)


def _sample(parts: Sequence[Draws], verdict: Verdict, state: State, size: int) -> Sample:
    points, weights = _pooled(parts)
    reached, error = psis.effective_size(weights), verdict.interval_error
    log_means = np.array([log_mean_exp(part.log_weights) for part in parts])
    diagnostics: Diagnostics = {
        "method": "importance sampling"
        + " along a profile" * bool(state.chart.profile)
        + (f", adapted in {state.rounds} rounds" if state.rounds else ""),
        "effective_sample_size": reached,
        "pareto_k": max(part.pareto_k for part in parts),
        "interval_error": error,
        **({"interpolation_error": state.interpolant.residual} if state.interpolant else {}),
    }
    log_evidence = log_mean_exp(log_means + np.log(len(parts) * _shares(parts)))
    return Sample(points, weights, log_evidence, diagnostics, intervals.problems(reached, error, size))
