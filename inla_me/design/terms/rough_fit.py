"""Quick ordinary regressions. They give starting values, reveal separation, and centre the default priors."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from inla_me.arrays import Bools, Floats

BLOCK_ROWS = 8192  # rows at a time, which fit the cache
_MOST_STEPS = 20
_LONGEST_STEP = 3.0  # on the scale of the linear predictor, for a typical row
_SETTLED = 0.01
_RUNNING_AWAY = 0.3
_SHRINKAGE = 0.5


@dataclass(frozen=True)
class Target:
    """What to regress: `values` (NaN where unknown) and, by kind, their precision, trials or exposure."""

    kind: Literal["linear", "logistic", "loglinear"]
    values: Floats
    size: Floats


@dataclass(frozen=True)
class RoughFit:
    coefficients: Floats
    null_intercept: float  # the fit with nothing else in it
    residual_variance: float
    separated: Bools  # the coefficients whose estimates run off to infinity


def rough_fit(target: Target, columns: Floats, offset: Floats) -> RoughFit:
    y, size = target.values, target.size
    if not (known := ~np.isnan(y)).all():
        y, size, columns, offset = y[known], size[known], columns[known], offset[known]
    if target.kind == "linear":
        y = y - offset
        coefficients = _solve(columns, size, size * y)
        squares, freedom = float(np.sum(size * (y - columns @ coefficients) ** 2)), len(y) - len(coefficients)
        variance = max(squares / freedom, 1e-12) if freedom > 1 else 1.0
        return RoughFit(coefficients, float(y.mean()), variance, np.zeros(len(coefficients), dtype=bool))
    if target.kind == "logistic":
        null = float(special.logit((y.sum() + 0.5) / (size.sum() + 1)) - offset.mean())
    else:
        null = float(np.log(y.sum()) - special.logsumexp(offset, b=size))
    start = _solve(columns, np.ones(len(y)), np.full(len(y), null))
    coefficients, step = _newton(Target(target.kind, y, size), columns, offset, start, shrinkage=0.0)
    separated = np.abs(step) * np.ptp(columns, axis=0) > _RUNNING_AWAY
    if np.abs(columns @ step).max(initial=0) > _SETTLED:
        coefficients, _ = _newton(Target(target.kind, y, size), columns, offset, start, _SHRINKAGE)
    return RoughFit(coefficients, null, 1.0, separated)


def _cross_products(columns: Floats, weight: Floats) -> Floats:
    blocks = (slice(start, start + BLOCK_ROWS) for start in range(0, len(weight), BLOCK_ROWS))
    return sum(((columns[rows].T * weight[rows]) @ columns[rows] for rows in blocks), np.zeros((columns.shape[1],) * 2))


def _solve(columns: Floats, weight: Floats, score: Floats) -> Floats:
    return np.linalg.lstsq(_cross_products(columns, weight), columns.T @ score, rcond=None)[0]


def _newton(target: Target, columns: Floats, offset: Floats, start: Floats, shrinkage: float) -> tuple[Floats, Floats]:
    """The estimate, and the last step towards it."""
    coefficients, step = start, np.zeros_like(start)
    for _ in range(_MOST_STEPS):
        eta = np.minimum(offset + columns @ coefficients, 300)
        if target.kind == "logistic":
            share = special.expit(eta)
            mean, weight = target.size * share, target.size * share * (1 - share)
        else:
            mean = weight = target.size * np.exp(eta)
        information = _cross_products(columns, weight) + shrinkage * np.eye(len(start))
        score = columns.T @ (target.values - mean) - shrinkage * (coefficients - start)
        step = np.linalg.lstsq(information, score, rcond=1e-15)[0]
        change = np.abs(columns @ step)
        coefficients = coefficients + step * min(1.0, _LONGEST_STEP / (change.mean() + 1e-300))
        if change.max() < _SETTLED:
            break
    return coefficients, step
