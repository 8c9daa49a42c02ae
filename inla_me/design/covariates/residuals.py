"""The distribution of a continuous covariate around its imputation model, and that distribution's parameters."""

from typing import NamedTuple

import numpy as np
from scipy import special

from inla_me.arrays import Floats
from inla_me.design.draft import FitDraft
from inla_me.distributions import GAUSSIAN, Family
from inla_me.distributions.mixture import Mixture
from inla_me.distributions.student import Student
from inla_me.spec.priors import LogNormal, Normal

_PEAKS_TRIED = (2, 3, 4)
_STEPS = 150
_MOST_RESIDUALS = 5000
_NARROWEST_PEAK = 0.1  # in SDs of all the residuals


class _Peaks(NamedTuple):
    shares: Floats
    means: Floats
    sds: Floats
    score: float  # Schwarz's criterion; higher is better


def declare(
    fit: FitDraft, name: str, residuals: Floats, variance: float, scale: float
) -> tuple[Family, tuple[int, ...]]:
    """`residuals` and their `variance` are rough, and in design units. `scale` takes them to the user's."""
    distribution, tau = fit.spec.covariates[name].distribution, f"tau_imputation[{name}]"
    if distribution == "t":
        precision = fit.declare_precision(tau, variance, scale)
        return Student(), (precision, fit.registry.declare(f"df[{name}]", "positive", LogNormal(2, 0.8), start=7.0))
    if distribution != "mixture":
        return GAUSSIAN, (fit.declare_precision(tau, variance, scale),)
    peaks = _best_peaks(residuals)
    fit.notes.append(f"{name!r} is a mixture of {len(peaks.means)} normals; {tau} is the precision of the lowest.")
    add, later, spread = fit.registry.declare, range(1, len(peaks.means)), LogNormal(0, 0.5)
    gaps, odds, spreads = np.diff(peaks.means) + 1e-3, np.log(peaks.shares / peaks.shares[0]), peaks.sds / peaks.sds[0]
    gap = LogNormal(float(np.log(variance)) / 2, 0.75)
    return Mixture(), (
        fit.declare_precision(tau, peaks.sds[0] ** 2, scale),
        *(add(f"mixture_gap[{name}, {k + 1}]", "positive", gap, scale=scale, start=gaps[k - 1]) for k in later),
        *(add(f"mixture_odds[{name}, {k + 1}]", "real", Normal(0, 1.5), start=odds[k]) for k in later),
        *(add(f"mixture_spread[{name}, {k + 1}]", "positive", spread, start=spreads[k]) for k in later),
    )


def _best_peaks(residuals: Floats) -> _Peaks:
    """Quantiles stand in for very many residuals, which also keeps the peaks few."""
    if len(residuals) > _MOST_RESIDUALS:
        residuals = np.quantile(residuals, (np.arange(_MOST_RESIDUALS) + 0.5) / _MOST_RESIDUALS)
    shares = [(np.arange(count) + 0.5) / count for count in _PEAKS_TRIED]
    starts = [
        *(np.quantile(residuals, at) for at in shares),
        *(residuals.min() + np.ptp(residuals) * at for at in shares),
    ]
    return max((_fitted(residuals, means) for means in starts), key=lambda peaks: peaks.score)


def _fitted(residuals: Floats, means: Floats) -> _Peaks:
    """By expectation and maximisation."""
    count, floor = len(means), _NARROWEST_PEAK * residuals.std() + 1e-9
    shares, sds = np.full(count, 1 / count), np.full(count, residuals.std() / count + floor)
    for _ in range(_STEPS):
        heights = np.log(shares / sds)[:, None] - ((residuals - means[:, None]) / sds[:, None]) ** 2 / 2
        members = special.softmax(heights, axis=0) + 1e-9
        sizes = members.sum(axis=1)
        shares, means = sizes / sizes.sum(), members @ residuals / sizes
        sds = np.sqrt(np.vecdot(members, (residuals - means[:, None]) ** 2) / sizes + floor**2)
    score = special.logsumexp(heights, axis=0).sum() - 1.5 * count * np.log(len(residuals))
    order = np.argsort(means)
    return _Peaks(shares[order], means[order], sds[order], float(score))
