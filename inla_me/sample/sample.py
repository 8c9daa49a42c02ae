"""What a sampler returns, and what is done with weighted draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from inla_me.arrays import Floats, Ints

Diagnostics = dict[str, float | int | str]


@dataclass(frozen=True)
class Sample:
    points: Floats
    weights: Floats  # they sum to 1
    log_evidence: float  # the log of the density's integral
    diagnostics: Diagnostics
    problems: tuple[str, ...] = ()  # the diagnostics that failed, in words


def failed(checks: Mapping[str, bool]) -> tuple[str, ...]:
    return tuple(problem for problem, passed in checks.items() if not passed)


def summed(parts: Sequence[Sample]) -> Sample:
    """A sample of a sum of densities, from one of each. Its diagnostics are the worst of theirs."""
    if len(parts) == 1:
        return parts[0]
    log_evidences = [part.log_evidence for part in parts]
    shares = special.softmax(log_evidences)
    keys = dict.fromkeys(key for part in parts for key in part.diagnostics)
    diagnostics: Diagnostics = {key: max(p.diagnostics[key] for p in parts if key in p.diagnostics) for key in keys}
    sizes = np.array([part.diagnostics["effective_sample_size"] for part in parts])
    diagnostics["effective_sample_size"] = float(1 / np.sum(shares**2 / sizes))
    diagnostics["method"] = "; ".join(dict.fromkeys(str(part.diagnostics["method"]) for part in parts))
    return Sample(
        np.vstack([part.points for part in parts]),
        np.concatenate([share * part.weights for share, part in zip(shares, parts, strict=True)]),
        float(special.logsumexp(log_evidences)),
        diagnostics,
        tuple(dict.fromkeys(problem for part in parts for problem in part.problems)),
    )


def resample(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Systematic resampling, in random order."""
    cumulative = np.cumsum(weights)
    return rng.permutation(np.searchsorted(cumulative, (np.arange(count) + rng.random()) / count * cumulative[-1]))


def log_mean_exp(logarithms: Floats) -> float:
    """SciPy's logsumexp takes ten times as long on a few thousand numbers."""
    peak = logarithms.max()
    return float(peak + np.log(np.exp(logarithms - peak).mean()))


def sorting_order(values: Floats) -> Ints:
    """`np.argsort`, but several times as fast, and only to seven digits.

    NumPy sorts 16-bit numbers by counting, in one pass. So the low halves of single-precision numbers are sorted, and
    then the high halves.
    """
    with np.errstate(all="ignore"):
        unit, is_narrow = abs(values[0]) if 0 < abs(values[0]) < np.inf else 1.0, np.ptp(values) < abs(values[0])
        keys = ((values - values[0] if is_narrow else values) / unit).astype("<f4").view("<i4")
    keys ^= keys >> 31 | np.int32(-(2**31))  # as unsigned integers, these rise with the values
    low, high = keys.view("<u2").reshape(-1, 2).T
    order = low.argsort(kind="stable")
    return order.take(high.take(order).argsort(kind="stable"))
