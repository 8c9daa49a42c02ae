"""The general transitions, each from exact draws of a skewed density, which it must leave as they were."""

import numpy as np
import pytest
from scipy import stats

from inla_me.sample import hamiltonian
from inla_me.sample.steps import Diagonal, Walk, is_accepted, lattice_step, leap

CHAINS, SHAPE = 20_000, 1.5
ROOT = np.array([[0.9, 0.0], [0.4, 0.7]])  # a poor guess, so that there is much to correct


class LogGammas:
    """Two independent coordinates."""

    def log_density(self, points):
        return np.sum(SHAPE * points - np.exp(points), axis=-1)

    def gradient(self, points):
        return SHAPE - np.exp(points)


DENSITY = LogGammas()


def metropolis(points, proposed, correction, rng):
    log_ratio = DENSITY.log_density(proposed) - DENSITY.log_density(points) + correction
    return np.where(is_accepted(log_ratio, rng)[:, None], proposed, points)


def by_walk(points, rng):
    return metropolis(points, points + Walk(ROOT, 1.5).step(CHAINS, rng), 0.0, rng)


def by_leaps(points, rng):
    end, lost = leap(points, DENSITY.gradient(points), DENSITY.gradient, Diagonal(ROOT.diagonal()), 1.1, rng)
    return metropolis(points, end, lost, rng)


def by_lattice(points, rng):
    first = np.array([1.0, 0.0])

    def heights_at(steps):
        return DENSITY.log_density(points[:, None] + steps[:, :, None] * first)

    # So fine a lattice covers only part of the density, and so must be laid fairly.
    return points + lattice_step(heights_at, CHAINS, 0.2, rng)[0][:, None] * first


def by_trajectories(points, rng):
    chains = hamiltonian.Chains.at(DENSITY, points)
    for _ in range(2):
        chains = hamiltonian.transition(DENSITY, chains, hamiltonian.Tuning(ROOT, 1.3), rng)[0]
    np.testing.assert_allclose(chains.heights, DENSITY.log_density(chains.points))
    np.testing.assert_allclose(chains.gradients, DENSITY.gradient(chains.points))
    return chains.points


@pytest.mark.parametrize("transition", [by_walk, by_leaps, by_lattice, by_trajectories])
def test_a_transition_keeps_its_density(transition):
    rng = np.random.default_rng(26)
    start = points = np.log(rng.gamma(SHAPE, size=(CHAINS, 2)))
    with np.errstate(all="ignore"):
        for _ in range(5):
            points = transition(points, rng)
    assert np.corrcoef(start[:, 0], points[:, 0])[0, 1] < 0.5
    for coordinate in points.T:
        assert stats.kstest(np.exp(coordinate), stats.gamma(SHAPE).cdf).pvalue > 1e-4


def test_a_ratio_that_is_not_finite_is_a_rejection():
    ratios = np.array([np.nan, np.inf, -np.inf, 0.0])
    assert list(is_accepted(ratios, np.random.default_rng(1))) == [False, False, False, True]
