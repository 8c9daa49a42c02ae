"""Importance sampling: from the Laplace approximation, or from a proposal adapted to the posterior."""

import numpy as np
from scipy import special

from inla_me.arrays import Floats
from inla_me.engines.builtin import psis
from inla_me.engines.builtin.mode import Laplace
from inla_me.engines.builtin.proposal import Proposal, normal_scores
from inla_me.engines.builtin.sample import Sample, resample
from inla_me.engines.builtin.target import PROBES, Target

LARGEST_PARETO_K = 0.7
_MOST_ROUNDS = 12
_GOOD_EFFICIENCY = 0.6
_POOR_EFFICIENCY = 0.08
_MOST_TOP_UPS = 4
_HEAVIEST_DRAW = 12.0  # in units of one effective draw

_PAIRS_THAT_TEST_NORMALITY = 64
_NEARLY_CONSTANT = 0.1  # the SD of log weights below which the posterior counts as normal


def if_normal(target: Target, laplace: Laplace, rng: np.random.Generator, size: int) -> Sample | None:
    """With many rows the posterior is normal. If a few weights confirm that, draws cost nothing."""
    half = normal_scores(rng, _PAIRS_THAT_TEST_NORMALITY, target.dimension).T
    z = np.vstack([half, -half])
    log_weights = target.log_density(laplace.mode + z @ laplace.root.T) - laplace.height + np.sum(z**2, axis=1) / 2
    if not (laplace.converged and np.std(log_weights) < _NEARLY_CONSTANT):
        return None
    # What slight skew there is moves the mean off the mode.
    weights = special.softmax(log_weights)
    count = 2 ** int(np.ceil(np.log2(4 * size)))
    points = laplace.mode + (normal_scores(rng, count, target.dimension).T + weights @ z) @ laplace.root.T
    diagnostics: dict[str, float | int | str] = {
        "method": "normal approximation, checked by importance weights",
        "effective_sample_size": count * psis.effective_size(weights) / len(z),
        "pareto_k": psis.smooth(log_weights)[1],
        "log_weight_sd": float(np.std(log_weights)),
    }
    log_evidence = laplace.log_evidence() + float(np.log(np.mean(np.exp(log_weights))))
    return Sample(points, np.full(count, 1 / count), log_evidence, diagnostics)


class ImportanceSampler:
    """It works in the coordinates that whiten the Laplace approximation."""

    def __init__(self, target: Target, laplace: Laplace, rng: np.random.Generator) -> None:
        self._target, self._laplace, self._rng = target, laplace, rng
        self._proposal = Proposal.standard(target.dimension, target.bending)
        self._rounds = 0

    def _draw(self, count: int) -> tuple[Floats, Floats]:
        z, log_density = self._proposal.sample(self._rng, count)
        log_weights = self._target.log_density(self._laplace.mode + z @ self._laplace.root.T) - log_density
        return z, np.where(np.isfinite(log_weights), log_weights, -np.inf)

    def _refit(self, z: Floats, log_weights: Floats) -> None:
        weights = _flattened(log_weights, max(len(z) / 12, 8.0 * z.shape[1]))
        self._proposal = Proposal.fitted(z, weights, self._target.bending)
        self._rounds += 1
        self._target.tune(self._laplace.mode + z[resample(weights, PROBES, self._rng)] @ self._laplace.root.T)

    def run(self, size: int) -> Sample:
        """Adapt while that pays, then draw until the effective sample size is `size`."""
        batch = 2 ** int(np.ceil(np.log2(max(min(size, 1000), 64 * self._target.dimension))))
        best = 0.0
        for attempt in range(_MOST_ROUNDS + 1):
            z, log_weights = self._draw(batch)
            if np.isfinite(log_weights).sum() < batch / 10:
                break
            weights, pareto_k = psis.smooth(log_weights)
            efficiency = psis.effective_size(weights) / batch
            has_stalled = _POOR_EFFICIENCY < efficiency < 1.25 * best
            if (efficiency > _GOOD_EFFICIENCY and pareto_k < LARGEST_PARETO_K) or has_stalled:
                # A posterior that needed adapting is skewed, and its tail quantiles take more draws.
                z, log_weights = self._top_up(z, log_weights, size * (2 if self._rounds else 1))
                sample = self._sample(z, log_weights, size)
                if not sample.problems:
                    return sample
                batch = min(2 * batch, 16384)
            best = max(best, efficiency)
            if attempt < _MOST_ROUNDS:
                self._refit(z, log_weights)
                batch *= 2 if attempt in (1, 4) else 1
        return self._sample(z, log_weights, size)

    def _top_up(self, z: Floats, log_weights: Floats, size: int) -> tuple[Floats, Floats]:
        for _ in range(_MOST_TOP_UPS):
            weights, pareto_k = psis.smooth(log_weights)
            reached = psis.effective_size(weights)
            if (
                reached >= size
                or reached < _POOR_EFFICIENCY / 2 * len(z)
                or (len(z) > size and pareto_k > LARGEST_PARETO_K)
            ):
                break
            more = self._draw(256 * int(np.ceil(len(z) * (1.05 * size / reached - 1) / 256)))
            z, log_weights = np.vstack([z, more[0]]), np.concatenate([log_weights, more[1]])
        return z, log_weights

    def _sample(self, z: Floats, log_weights: Floats, size: int) -> Sample:
        weights, pareto_k = psis.smooth(log_weights)
        reached = psis.effective_size(weights)
        checks = {
            f"Pareto k is {pareto_k:.2f}": pareto_k <= LARGEST_PARETO_K,
            f"the effective sample size is {reached:.0f}": reached >= size,
            f"one draw has {weights.max():.1%} of the weight": weights.max() * size <= _HEAVIEST_DRAW,
        }
        method = "importance sampling" + (f", adapted in {self._rounds} rounds" if self._rounds else "")
        log_evidence = special.logsumexp(log_weights) - np.log(len(z)) + np.log(np.diag(self._laplace.root)).sum()
        return Sample(
            self._laplace.mode + z @ self._laplace.root.T,
            weights,
            float(log_evidence),
            {"method": method, "effective_sample_size": reached, "pareto_k": pareto_k},
            tuple(problem for problem, passed in checks.items() if not passed),
        )


def _flattened(log_weights: Floats, size: float) -> Floats:
    """Weights raised to a power that leaves about `size` effective draws, so that a fit can be made."""
    power = 1.0
    while True:
        weights = np.exp(power * (log_weights - log_weights.max()))
        if psis.effective_size(weights) >= size or power < 1e-6:
            return weights
        power *= 0.8
