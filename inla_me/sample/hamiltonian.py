"""Hamiltonian Monte Carlo (Neal, 2011), with a dense metric and trajectories of random length.

Many chains advance together, so that one call of the density serves them all.
A run is `start`, then `warm_up`, then `run_chains`.
"""

from dataclasses import dataclass, replace

import numpy as np

from inla_me.arrays import Floats
from inla_me.progress import checkpoint
from inla_me.sample import intervals
from inla_me.sample.density import Density
from inla_me.sample.diagnostics import mixing
from inla_me.sample.evidence import bridge_evidence
from inla_me.sample.mode import Laplace
from inla_me.sample.sample import Diagnostics, Sample, failed

_CHAINS = 32
_WARM_UP_WINDOWS = (15, 25, 40, 20)
_FEWEST_ITERATIONS, _MOST_ITERATIONS = 100, 1200
ACCEPTANCE = 0.85
_LONGEST_TRAJECTORY = 3.0  # in posterior SDs
_MOST_LEAPS = 48
_DIVERGENT = 100.0
_LARGEST_R_HAT = 1.02
_MOST_DIVERGENCES = 0.02


@dataclass(frozen=True)
class Chains:
    """Where the chains are, one in each row."""

    points: Floats
    heights: Floats
    gradients: Floats

    @classmethod
    def at(cls, density: Density, points: Floats) -> "Chains":
        return cls(points, density.log_density(points), density.gradient(points))


@dataclass(frozen=True)
class Tuning:
    root: Floats  # of the posterior's covariance, roughly
    step: float  # in posterior SDs


def run_chains(density: Density, chains: Chains, tuning: Tuning, rng: np.random.Generator, size: int) -> Sample:
    """Until the chains agree, and have an effective size of `size` and intervals as precise as suits it."""
    points: list[Floats] = []
    heights, divergences, planned = [], 0, min(max(_FEWEST_ITERATIONS, size // _CHAINS), _MOST_ITERATIONS)
    while len(points) < planned:
        checkpoint("running Markov chains", len(points) / planned)
        chains, errors = transition(density, chains, tuning, rng)
        divergences += int(np.sum(errors > _DIVERGENT))
        points.append(chains.points)
        heights.append(chains.heights)
        if len(points) == planned:
            r_hat, reached, error = _judged(density, np.array(points))
            planned = _iterations_needed(planned, r_hat, reached, error, size)
    draws = np.vstack(points)
    diagnostics: Diagnostics = {
        "method": "Hamiltonian Monte Carlo",
        "effective_sample_size": reached,
        "interval_error": error,
        "r_hat": r_hat,
        "divergences": divergences,
    }
    checks = {
        f"R-hat is {r_hat:.2f}": r_hat <= _LARGEST_R_HAT,
        f"{divergences / len(draws):.0%} of the transitions diverged": divergences <= _MOST_DIVERGENCES * len(draws),
    }
    problems = failed(checks) + intervals.problems(reached, error, size)
    log_evidence = bridge_evidence(density, draws, np.concatenate(heights), rng)
    return Sample(draws, np.full(len(draws), 1 / len(draws)), log_evidence, diagnostics, problems)


def _iterations_needed(done: int, r_hat: float, reached: float, error: float, size: int) -> int:
    """No more than are done, if the diagnostics pass, or if even the longest run would fail at this rate."""
    most = _MOST_ITERATIONS * max(1, size // 4000)
    growth = max(size / max(reached, 1), 1 + intervals.shortfall(error, size), (r_hat - 1) / (_LARGEST_R_HAT - 1))
    is_hopeless = 4 * done >= most and intervals.problems(reached * most / done, 0.0, size)
    return done if growth <= 1 or is_hopeless else min(int(done * min(1.15 * growth, 2.5)), most)


def _judged(density: Density, points: Floats) -> tuple[float, float, float]:
    """The worst R-hat, effective sample size and interval error. Shape (iterations, chains, dimension)."""
    values = density.reported(points.reshape(-1, points.shape[2]))
    found, count = mixing(values.T.reshape(*points.shape[:2], -1)), values.shape[1]
    weights = np.full(count, 1 / count)
    as_if_independent = [intervals.judge(each[None], weights, count // 2).interval_error for each in values]
    errors = as_if_independent * np.sqrt(count / np.maximum(found.tail_size, 1))
    return float(found.r_hat.max()), float(found.bulk_size.min()), float(errors.max())


def start(density: Density, laplace: Laplace, rng: np.random.Generator) -> tuple[Chains, Tuning]:
    dimension = len(laplace.mode)
    points = laplace.mode + rng.standard_normal((_CHAINS, dimension)) @ laplace.root.T
    # A start far below the posterior's bulk would never move at the step size that suits the rest.
    for _ in range(20):
        stray = ~(density.log_density(points) > laplace.height - 2 * dimension - 10)
        points[stray] = (points[stray] + laplace.mode) / 2
        if not stray.any():
            break
    return Chains.at(density, points), Tuning(laplace.root, 0.5 * dimension**-0.25)


def transition(density: Density, chains: Chains, tuning: Tuning, rng: np.random.Generator) -> tuple[Chains, Floats]:
    """One trajectory for each chain, and its error in energy."""
    count = len(chains.points)
    leaps = int(np.ceil(rng.uniform(0.2, 1) * min(_LONGEST_TRAJECTORY / tuning.step, _MOST_LEAPS)))
    # An occasional short step gets a chain out of a narrow region.
    step = tuning.step * np.minimum(1.0, 3 * rng.uniform(size=(count, 1)))
    first = momenta = rng.standard_normal(chains.points.shape)
    points, gradients = chains.points, chains.gradients
    kick = step / 2 * (gradients @ tuning.root)
    for _ in range(leaps):
        momenta = momenta + kick
        points = points + step * (momenta @ tuning.root.T)
        gradients = density.gradient(points)
        kick = step / 2 * (gradients @ tuning.root)
        momenta = momenta + kick
    heights = density.log_density(points)
    errors = np.nan_to_num(chains.heights - heights + np.sum(momenta**2 - first**2, axis=1) / 2, nan=np.inf)
    accepted = errors < rng.exponential(size=count)
    moved = Chains(
        np.where(accepted[:, None], points, chains.points),
        np.where(accepted, heights, chains.heights),
        np.where(accepted[:, None], gradients, chains.gradients),
    )
    return moved, errors


def warm_up(
    density: Density, chains: Chains, tuning: Tuning, rng: np.random.Generator, aim: float = ACCEPTANCE
) -> tuple[Chains, Tuning]:
    """The step is tuned throughout, and the root after each window but the last."""
    for window, length in enumerate(_WARM_UP_WINDOWS):
        visited = []
        for iteration in range(length):
            checkpoint("warming up Markov chains", (sum(_WARM_UP_WINDOWS[:window]) + iteration) / sum(_WARM_UP_WINDOWS))
            chains, errors = transition(density, chains, tuning, rng)
            acceptance = np.exp(-np.maximum(errors, 0)).mean()
            change = np.exp(2 * (acceptance - aim) / np.sqrt(iteration + 1))
            tuning = replace(tuning, step=tuning.step * change)
            visited.append(chains)
        if window < len(_WARM_UP_WINDOWS) - 1:
            tuning = replace(tuning, root=_fitted_root(tuning.root, visited[length // 3 :]))
    return chains, tuning


def _fitted_root(root: Floats, visited: list[Chains]) -> Floats:
    """Of the geometric mean of the points' covariance and the inverse of the gradients'.

    For a normal density the two err in opposite ways, so this is exact from few draws.
    """
    points = np.linalg.solve(root, np.vstack([chains.points for chains in visited]).T)
    gradients = (np.vstack([chains.gradients for chains in visited]) @ root).T
    # Where the draws say nothing, the present root stays.
    spread, pull = (np.atleast_2d(np.cov(each)) + np.eye(len(root)) / each.shape[1] for each in (points, gradients))
    half = np.linalg.cholesky(spread)
    sizes, directions = np.linalg.eigh(half.T @ pull @ half)
    return root @ half @ directions * sizes**-0.25
