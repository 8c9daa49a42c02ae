"""The samplers alone, on densities whose integrals and quantiles are known."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import special, stats
from scipy.stats import qmc

from inla_me.sample import adaptation, hamiltonian, importance, intervals
from inla_me.sample.density import Layout
from inla_me.sample.mode import find_mode
from inla_me.sample.modes import Suspicion, divide, find_others, weighty
from inla_me.sample.profile import profile_along
from inla_me.sample.sample import sorting_order, summed
from inla_me.sample.sobol import Scores, direction_numbers


@dataclass(frozen=True)
class Bent:
    """The first coordinate is a mixture of normals. The second is normal about a parabola in it. The integral is 1."""

    shares: tuple = (1.0,)
    means: tuple = (0.0,)
    sds: tuple = (1.0,)
    layout = Layout(2, bending=1)

    def log_density(self, points, power=1.0):
        x, y = points.T
        first = special.logsumexp(stats.norm.logpdf(x[:, None], self.means, self.sds), b=self.shares, axis=1)
        return power * (first + stats.norm.logpdf(y, x**2 / 4, 0.5))

    def gradient(self, points):
        x, y = points.T
        claims = special.softmax(stats.norm.logpdf(x[:, None], self.means, self.sds) + np.log(self.shares), axis=1)
        pull = 4 * (x**2 / 4 - y)
        return np.column_stack(
            [np.sum(claims * (self.means - x[:, None]) / np.square(self.sds), 1) - pull * x / 2, pull]
        )

    def reported(self, points):
        return points.T

    def check(self, sample, tolerance=0.01):
        cuts = np.linspace(-6, 6, 25)
        below = sample.weights @ (sample.points[:, :1] < cuts)
        np.testing.assert_allclose(
            below, stats.norm.cdf(cuts[:, None], self.means, self.sds) @ self.shares, atol=tolerance
        )
        assert sample.log_evidence == pytest.approx(0, abs=3 * tolerance) and not sample.problems


def sampled(density, laplace, profile=None):
    scores = Scores(np.random.default_rng(1), 2)
    return importance.importance_sample(density, adaptation.start(density, laplace, scores, profile), scores, 4000)


def test_importance_sampling_learns_a_bend():
    density = Bent()
    density.check(sampled(density, find_mode(density, np.ones(2))))


def test_chains_follow_a_bend():
    density, rng = Bent(), np.random.default_rng(1)
    chains, tuning = hamiltonian.warm_up(density, *hamiltonian.start(density, find_mode(density, np.ones(2)), rng), rng)
    density.check(hamiltonian.run_chains(density, chains, tuning, rng, 2000), 0.03)


def test_a_profile_finds_a_plateau_without_any_refitting():
    density = Bent((0.8, 0.2), (0.0, -2.0), (0.3, 2.0))
    laplace = find_mode(density, np.zeros(2))
    sample = sampled(density, laplace, profile_along(density, laplace, 0))
    density.check(sample)
    assert sample.diagnostics["effective_sample_size"] > 0.8 * len(sample.points)


@pytest.mark.parametrize("means", [(-4.0, 4.0), (-0.6, 0.6)])
def test_two_modes_are_found_and_weighed_whether_far_apart_or_overlapping(means):
    density = Bent((0.25, 0.75), means, (0.2, 0.3))
    first = find_mode(density, np.array([means[0], 0.0]))
    modes = weighty(find_others(density, first, lambda mode: [Suspicion({0: -mode[0]}, is_close=True)]))
    assert len(modes) == 2
    parts = divide(density, modes)
    density.check(summed([sampled(part, mode) for part, mode in zip(parts, modes, strict=True)]))
    point, step = np.array([[-0.1, 0.3]]), 1e-6 * np.eye(2)
    slopes = (parts[0].log_density(point + step) - parts[0].log_density(point - step)) / 2e-6
    np.testing.assert_allclose(parts[0].gradient(point)[0], slopes, rtol=1e-5)


def test_samples_that_never_agree_are_not_returned(monkeypatch):
    monkeypatch.setattr(
        importance, "judge", lambda *given, **keys: replace(intervals.judge(*given, **keys), agree=False)
    )
    assert sampled(Bent(), find_mode(Bent(), np.ones(2))) is None


@pytest.mark.parametrize(("shift", "stretch", "agree"), [(0, 1, True), (0.2, 1, False), (0, 1.2, False)])
def test_parts_disagree_on_a_location_or_a_tail(shift, stretch, agree):
    values = np.random.default_rng(1).standard_normal((3, 8000))
    values[1, 4000:] = shift + stretch * values[1, 4000:]
    verdict = intervals.judge(values, np.full(8000, 1 / 8000), 4000)
    assert verdict.agree == agree
    assert verdict.interval_error == pytest.approx(0.964 / np.sqrt(8000), rel=0.35)


def test_sobol_points_are_even_in_each_coordinate_however_they_are_asked_for():
    scores = Scores(np.random.default_rng(1), 50)
    z = np.hstack([scores.normal(count) for count in (64, 700, 1284)])
    cells = (special.ndtr(z) * 2048).astype(int)
    assert all(len(np.unique(each)) == 2048 for each in cells[:48])
    assert np.abs(np.corrcoef(z) - np.eye(50)).max() < 0.15


def test_the_direction_numbers_give_the_points_that_scipy_does():
    points = qmc.Sobol(48, scramble=False, bits=30).random_base2(14)
    # In Gray's order, the point at each power of two differs from the one before it by one direction.
    digits = np.rint(points * 2**30).astype(int)
    steps = 2 ** np.arange(14)
    np.testing.assert_array_equal(direction_numbers()[:, :14], (digits[steps] ^ digits[steps - 1]).T)


def test_the_fast_order_sorts_ties_zeros_and_infinities():
    values = np.round(np.random.default_rng(1).standard_normal(1000), 1)
    for each in (np.append([np.inf, -np.inf, -0.0], values), 1e9 + values, 1e-60 * values, np.exp(10 * values)):
        np.testing.assert_array_equal(each[sorting_order(each)], np.sort(each))
    assert sorted(sorting_order(np.array([1.0, np.nan, 0.0]))) == [0, 1, 2]
