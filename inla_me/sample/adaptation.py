"""Adaptive importance sampling (Oh and Berger, 1992): a proposal is refitted to its own weighted draws.

Each step takes a `State`, and returns the next.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from inla_me.arrays import Floats
from inla_me.progress import checkpoint
from inla_me.sample import psis
from inla_me.sample.chart import Chart
from inla_me.sample.density import Density, Layout
from inla_me.sample.interpolant import Interpolant
from inla_me.sample.mode import Laplace
from inla_me.sample.profile import Profile
from inla_me.sample.proposal import MOST_FLAT, Proposal
from inla_me.sample.sobol import Scores

LARGEST_PARETO_K = 0.7
MOST_ROUNDS = 12
EASY_ROUNDS = 3  # a density that needs more is hard: it may have a ridge, or a long tail

# Efficiency is the effective sample size over the number of draws.
_NORMAL_EFFICIENCY = 0.8
_GOOD_EFFICIENCY = 0.6
_FAIR_EFFICIENCY = 0.25
_POOR_EFFICIENCY = 0.08
_DEAR = 150  # the cost from which a draw's density takes longer than all else that is done with it
_MOST_DIMENSIONS = 48  # above this, Markov chains are quicker than a refitted proposal

_FLAT_SD = 4.0  # over the root of the rows: the data fix every identified direction better than this
_ROWS_OF_A_THICK_RIDGE = 200
_POWER_STEP = 4.0
_MOST_ROUNDS_AT_A_POWER = 4


@dataclass(frozen=True)
class Draws:
    """From one proposal: in the chart's coordinates z, and as the density's points."""

    z: Floats
    points: Floats
    log_weights: Floats

    def __len__(self) -> int:
        return len(self.z)

    def __add__(self, other: "Draws") -> "Draws":
        return Draws(
            np.concatenate([self.z, other.z]),
            np.concatenate([self.points, other.points]),
            np.concatenate([self.log_weights, other.log_weights]),
        )

    @cached_property
    def _smoothed(self) -> tuple[Floats, float]:
        return psis.smooth(self.log_weights)

    @property
    def weights(self) -> Floats:
        return self._smoothed[0]

    @property
    def pareto_k(self) -> float:
        return self._smoothed[1]

    @property
    def is_reliable(self) -> bool:
        return self.pareto_k < LARGEST_PARETO_K

    @cached_property
    def effective_size(self) -> float:
        return psis.effective_size(self.weights)

    @property
    def efficiency(self) -> float:
        return self.effective_size / len(self)


@dataclass(frozen=True)
class State:
    chart: Chart
    proposal: Proposal
    draws: Draws  # from this proposal
    rounds: int = 0  # how often the proposal was refitted
    best_efficiency: float = 0.0  # of the earlier proposals
    interpolant: Interpolant | None = None  # it stands in for the density in this proposal's further draws


def is_dear(layout: Layout) -> bool:
    return layout.cost > _DEAR


def start(density: Density, laplace: Laplace, scores: Scores, profile: Profile | None = None) -> State:
    """The first proposal is the Laplace approximation, or the profile, with heavier tails."""
    layout = density.layout
    chart = Chart(laplace.mode, laplace.root, layout.precisions, profile)
    proposal = Proposal(layout.bending, 0, np.zeros(layout.dimension), np.ones(layout.dimension))
    count = _batch(layout, 0, proposal) // (2 if not is_dear(layout) or layout.dimension < 10 else 1)
    return State(chart, proposal, draw(density, chart, proposal, scores, count))


def adapt(density: Density, state: State, scores: Scores) -> State:
    """Refit until the proposal is ready, or there is no hope that it will be."""
    while not is_ready(density.layout, state) and can_improve(density.layout, state):
        state = improve(density, state, scores)
    return state


def is_ready(layout: Layout, state: State) -> bool:
    efficiency = state.draws.efficiency
    # A short batch can miss a tail. So where adapting is cheap, only a nearly normal posterior skips it.
    good = _GOOD_EFFICIENCY if state.rounds or is_dear(layout) else _NORMAL_EFFICIENCY
    tolerable = _POOR_EFFICIENCY if state.rounds > EASY_ROUNDS + 1 else _FAIR_EFFICIENCY
    has_stalled = efficiency < 1.25 * state.best_efficiency or layout.dimension > _MOST_DIMENSIONS
    return state.draws.is_reliable and efficiency > (tolerable if has_stalled else good)


def is_promising(state: State) -> bool:
    """Whether a round or two of refitting is likely to do."""
    return state.draws.efficiency > _POOR_EFFICIENCY


def wants_a_profile(layout: Layout, state: State) -> bool:
    is_nearly_normal = state.draws.is_reliable and state.draws.efficiency > _NORMAL_EFFICIENCY
    return not is_nearly_normal and layout.dimension <= _MOST_DIMENSIONS


def is_better(state: State, other: State) -> bool:
    return state.draws.efficiency > max(
        other.draws.efficiency, min(_FAIR_EFFICIENCY, _POOR_EFFICIENCY + other.draws.efficiency)
    )


def can_improve(layout: Layout, state: State) -> bool:
    is_computable = np.isfinite(state.draws.log_weights).mean() >= 0.1
    return bool(is_computable and state.rounds < MOST_ROUNDS and layout.dimension <= _MOST_DIMENSIONS)


def improve(density: Density, state: State, scores: Scores) -> State:
    """One round for a proposal that does not serve. If refitting has not helped, the cause may be a ridge."""
    is_struggling = state.rounds >= EASY_ROUNDS or state.draws.efficiency < _POOR_EFFICIENCY
    if is_struggling and not state.proposal.flat and (ridge := _follow_ridge(density, state.chart, scores)):
        return _next_round(density, state, *ridge, scores)
    return refit(density, state, scores)


def refit(density: Density, state: State, scores: Scores) -> State:
    """One round: a proposal that is fitted to the state's draws."""
    return _next_round(density, state, state.chart, _refitted(state.proposal, state.draws), scores)


def _next_round(density: Density, state: State, chart: Chart, proposal: Proposal, scores: Scores) -> State:
    rounds = state.rounds + 1
    checkpoint(f"adapting the sampler, round {rounds}")
    draws = draw(density, chart, proposal, scores, _batch(density.layout, rounds, proposal))
    return State(chart, proposal, draws, rounds, max(state.best_efficiency, state.draws.efficiency))


def redrawn(density: Density, state: State, scores: Scores) -> State:
    """With new draws from the same proposal."""
    count = len(state.draws) if state.interpolant else _batch(density.layout, state.rounds, state.proposal)
    return replace(state, draws=draw(density, state.chart, state.proposal, scores, count, state.interpolant))


def with_more(density: Density, state: State, scores: Scores, count: int) -> State:
    more = draw(density, state.chart, state.proposal, scores, count, state.interpolant)
    return replace(state, draws=state.draws + more)


def draw(
    density: Density,
    chart: Chart,
    proposal: Proposal,
    scores: Scores,
    count: int,
    interpolant: Interpolant | None = None,
    power: float = 1.0,
) -> Draws:
    z, log_proposal = proposal.sample(scores, count)
    points, heights = chart.points(z)
    is_evaluated = np.isfinite(heights)
    if interpolant:
        guesses, is_trusted = interpolant.guess(z, log_proposal)
        heights = np.where(is_evaluated & is_trusted, guesses, heights)
        is_evaluated &= ~is_trusted
    if is_evaluated.any():
        heights[is_evaluated] += density.log_density(points[is_evaluated], power)
    log_weights = heights - log_proposal
    return Draws(z, points, np.where(np.isfinite(log_weights), log_weights, -np.inf))


def _batch(layout: Layout, rounds: int, proposal: Proposal) -> int:
    """How many draws a proposal is judged by, and the next is fitted to. Harder shapes need more."""
    count = 2 ** int(np.ceil(np.log2(max(1000, 64 * min(layout.dimension, _MOST_DIMENSIONS)))))
    doublings = (not is_dear(layout)) + (rounds >= 2) + (rounds >= EASY_ROUNDS + 3)
    return max(count << doublings, 2048 * min(proposal.flat, 2))


def _refitted(proposal: Proposal, draws: Draws) -> Proposal:
    """The weights are raised to a power that leaves enough effective draws for a fit."""
    power, enough = 1.0, max(len(draws) / 12, 8.0 * draws.z.shape[1])
    while True:
        weights = np.exp(power * (draws.log_weights - draws.log_weights.max()))
        if psis.effective_size(weights) >= enough or power < 1e-6:
            return proposal.refitted(draws.z, weights)
        power *= 0.8


def _follow_ridge(density: Density, chart: Chart, scores: Scores) -> tuple[Chart, Proposal] | None:
    """Where only priors identify a parameter, many rows make the posterior a thin, curved ridge.

    It is learned from a power of the likelihood that stands for few rows, where it is thick, and then refined as
    the power rises. None if no direction is flat enough to be a ridge.
    """
    layout = density.layout
    chart, sds = chart.along_principal_axes(layout.bending)
    flat = min(int(np.sum(sds > _FLAT_SD / np.sqrt(layout.rows))), MOST_FLAT)
    if not flat or chart.profile:
        return None
    steps = max(1, int(np.ceil(np.log(layout.rows / _ROWS_OF_A_THICK_RIDGE) / np.log(_POWER_STEP))))
    powers = _POWER_STEP ** np.arange(-float(steps), 1)
    stretch = np.where(np.arange(layout.dimension) < flat, 1.5, powers[0] ** -0.5)
    proposal = Proposal(layout.bending, flat, np.zeros(layout.dimension), stretch)
    for step, power in enumerate(powers):
        checkpoint("following a ridge", step / len(powers))
        for _ in range(_MOST_ROUNDS_AT_A_POWER):
            draws = draw(density, chart, proposal, scores, _batch(layout, EASY_ROUNDS, proposal), power=power)
            proposal = _refitted(proposal, draws)
            if draws.efficiency > _FAIR_EFFICIENCY / 2:
                break
    return chart, proposal
