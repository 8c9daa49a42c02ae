"""Whether Markov chains have mixed, judged on ranks (Vehtari, Gelman, Simpson, Carpenter and Bürkner, 2021)."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from inla_me.arrays import Bools, Floats
from inla_me.progress import checkpoint
from inla_me.sample.sample import sorting_order

_TAILS = (0.05, 0.95)
_VALUES_AT_ONCE = 500_000


@dataclass(frozen=True)
class Mixing:
    """One value for each parameter. One that never moved, or is not finite, has an infinite R-hat and sizes of 0."""

    r_hat: Floats  # the larger of those for location and for spread
    bulk_size: Floats  # the effective sample size for means and medians
    tail_size: Floats  # the same for the 5% and 95% quantiles, whichever is smaller


def mixing(draws: Floats, groups: int | None = None) -> Mixing:
    """Of draws with shape (iterations, chains, dimension), and at least 8 iterations.

    Many short chains are dealt in turn into `groups`, which R-hat then compares, as nested R-hat does (Margossian,
    Hoffman, Sountsov, Riou-Durand, Vehtari and Gelman, 2024). Chains with a common start must share a group.
    """
    groups = groups or draws.shape[1]
    half = len(draws) // 2
    # Each chain counts as two, so that a drift shows as a disagreement.
    split = np.concatenate([draws[:half], draws[-half:]], axis=1).T
    step = max(1, _VALUES_AT_ONCE // split[0].size)
    with np.errstate(all="ignore"):
        parts = [_mixing(np.ascontiguousarray(split[at : at + step]), groups) for at in range(0, len(split), step)]
    found = np.hstack(parts)
    is_judged = np.isfinite(draws).all(axis=(0, 1)) & np.isfinite(found).all(axis=0)
    return Mixing(*np.where(is_judged, found, [[np.inf], [0.0], [0.0]]))


def _mixing(chains: Floats, groups: int) -> Floats:
    """From here on, chains have shape (dimension, chains, iterations)."""
    scores, ordered = _normal_scores(chains)
    count = ordered.shape[1]
    median = (ordered[:, count // 2] + ordered[:, (count - 1) // 2]) / 2
    distances, _ = _normal_scores(np.abs(chains - median[:, None, None]))
    tails = [_effective_size(chains <= ordered[:, int(share * (count - 1)), None, None]) for share in _TAILS]
    return np.array(
        [np.fmax(_r_hat(scores, groups), _r_hat(distances, groups)), _effective_size(scores), np.fmin(*tails)]
    )


@lru_cache(maxsize=1)
def _scores_of_half_ranks(count: int) -> Floats:
    return special.ndtri((np.arange(2 * count - 1) / 2 + 5 / 8) / (count + 1 / 4)).astype(np.float32)


def _normal_scores(chains: Floats) -> tuple[Floats, Floats]:
    """Ranks as normal scores, with ties sharing their mean rank; and each parameter's sorted draws."""
    flat = chains.reshape(len(chains), -1)
    table, scores, ordered = _scores_of_half_ranks(flat.shape[1]), np.empty(flat.shape, np.float32), np.empty_like(flat)
    for values, their_scores, in_order in zip(flat, scores, ordered, strict=True):
        checkpoint()
        order = sorting_order(values)
        in_order[:] = values[order]
        edges = np.flatnonzero(np.concatenate([[True], in_order[1:] != in_order[:-1], [True]]))
        their_scores[order] = np.repeat(table[edges[:-1] + edges[1:] - 1], np.diff(edges))
    return scores.reshape(chains.shape), ordered


def _r_hat(halves: Floats, groups: int) -> Floats:
    dealt = halves.reshape(len(halves), 2, -1, groups, halves.shape[2])
    chains = dealt.swapaxes(2, 3).reshape(len(halves), 2 * groups, -1)
    within, between = chains.var(axis=2, ddof=1).mean(axis=1), chains.mean(axis=2).var(axis=1, ddof=1)
    return np.sqrt(1 - 1 / chains.shape[2] + between / within)


def _effective_size(chains: Floats | Bools) -> Floats:
    """Geyer's estimate: autocorrelations are summed in pairs, for as long as those are positive and fall."""
    _, count, length = chains.shape
    means = chains.mean(axis=2, dtype=np.float32)
    padded = 2 ** int(np.ceil(np.log2(2 * length)))
    spectrum = np.fft.rfft(chains - means[:, :, None], padded)
    power = np.mean(spectrum.real**2 + spectrum.imag**2, axis=1, dtype=float)
    covariance = np.fft.irfft(power, padded)[:, : length // 2 * 2] / length
    within, pooled = covariance[:, :1] * length / (length - 1), covariance[:, :1] + means.var(axis=1, ddof=1)[:, None]
    correlation = 1 - (within - covariance) / pooled
    correlation[:, 0] = 1
    pairs = np.minimum.accumulate(correlation[:, ::2] + correlation[:, 1::2], axis=1)
    time = 2 * np.maximum(pairs, 0).sum(axis=1) - 1
    # Chains that overshoot beat independent draws, but a noisy estimate of by how much is capped.
    return np.where(pooled[:, 0] > 0, count * length / np.maximum(time, 1 / np.log10(count * length)), np.nan)
