"""An importance proposal that can bend, widen and skew.

In the coordinates that whiten the Laplace approximation, each coordinate is drawn given the earlier ones:
its centre is quadratic in them (curved ridges), its log spread is linear (funnels), and its residual has
fitted quantiles (skew). With nothing fitted it is the Laplace approximation itself.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg, special

from inla_me.arrays import Floats
from inla_me.sample.psis import effective_size
from inla_me.sample.sample import sorting_order
from inla_me.sample.sobol import Scores

# This share of the draws has Student tails, which bounds the weights where the fit is too narrow.
_HEAVY_SHARE = 1 / 8
_HEAVY_FREEDOM = 3.0
_KNOTS = np.array([-2.4, -1.6, -0.8, 0.0, 0.8, 1.6, 2.4])
_FAR = 1e4
_TAIL_STRETCH = 1.15
_MOST_BENDING = 12
_TRUSTED_RANGE = 8.0
_LARGEST_LOG_SPREAD = 4.0
_NOISE_THRESHOLD = 3.0
# By the number of flat coordinates.
_DEGREES = {1: 8, 2: 6, 3: 5, 4: 4}
MOST_FLAT = max(_DEGREES)
_LEVELLING = 6.0
_BENDING_TAILS = np.array([1.4, 1.1, 1.1, 1.4])  # skewed parameters need draws beyond where the last ones reached
_RIDGE_OVERSHOOT = 1.15  # or each refit would lose a little of the ridge's ends


def _heavy_tailed(scores: Scores, count: int) -> Floats:
    z, heavy = scores.normal(count), int(count * _HEAVY_SHARE)
    z[:, :heavy] *= np.sqrt(_HEAVY_FREEDOM / scores.rng.chisquare(_HEAVY_FREEDOM, heavy))
    return z


def base_log_density(z: Floats) -> Floats:
    """Of the proposal with nothing fitted, at points of shape (dimension, count)."""
    dimension = len(z)
    radius, power = np.einsum("ij,ij->j", z, z), (_HEAVY_FREEDOM + dimension) / 2
    normal = np.log1p(-_HEAVY_SHARE) - radius / 2 - dimension / 2 * np.log(2 * np.pi)
    student = (
        special.gammaln(power) - special.gammaln(_HEAVY_FREEDOM / 2) - dimension / 2 * np.log(_HEAVY_FREEDOM * np.pi)
    )
    return np.logaddexp(normal, np.log(_HEAVY_SHARE) + student - power * np.log1p(radius / _HEAVY_FREEDOM))


@cache
def _monomials(coordinate: int, flat: int) -> list[tuple[int, ...]]:
    """The products that a coordinate adds, each as its factors. The `flat` coordinates get a high degree."""
    degree = _DEGREES[flat] if coordinate < flat else 2
    earlier = (
        factors for size in range(1, degree) for factors in combinations_with_replacement(range(coordinate + 1), size)
    )
    return [(coordinate, *factors) for factors in earlier]


class _Features:
    """1; then each coordinate, followed if it bends by its products with itself and the earlier ones."""

    def __init__(self, dimension: int, bending: int, flat: int, count: int) -> None:
        self.bending, self._flat = min(bending, _MOST_BENDING), flat
        widths = [1 + (len(_monomials(at, flat)) if at < self.bending else 0) for at in range(dimension)]
        self.position = 1 + np.cumsum([0, *widths])
        self.rows = np.ones((self.position[-1], count))
        self.bounded = np.ones((self.bending + 1, count))

    def fill(self, at: int, coordinate: Floats) -> None:
        self.rows[self.position[at]] = coordinate
        if at >= self.bending:
            return
        np.clip(coordinate, -_TRUSTED_RANGE, _TRUSTED_RANGE, out=self.bounded[at + 1])
        if at < self._flat:
            # High powers must level off beyond the points that they were fitted to.
            self.bounded[at + 1] = coordinate / np.sqrt(1 + (coordinate / _LEVELLING) ** 2) / 2
        for row, factors in zip(self.rows[self.position[at] + 1 :], _monomials(at, self._flat), strict=False):
            for factor in factors:
                row *= self.bounded[factor + 1]


@dataclass(frozen=True)
class Proposal:
    bending: int
    flat: int  # how many of the first coordinates run along a ridge
    shift: Floats
    stretch: Floats
    centres: Floats | None = None  # shape (dimension, features)
    log_spreads: Floats | None = None  # shape (dimension, 1 + bending)
    quantiles: Floats | None = None  # shape (dimension, knots)

    def sample(self, scores: Scores, count: int) -> tuple[Floats, Floats]:
        """Points, shape (count, dimension), and their log densities."""
        z = _heavy_tailed(scores, count)
        log_density = base_log_density(z)
        if self.centres is None or self.log_spreads is None or self.quantiles is None:
            return self.shift + self.stretch * z.T, log_density - np.log(self.stretch).sum()
        features, knots = _Features(len(z), self.bending, self.flat, count), np.array([-_FAR, *_KNOTS, _FAR])
        slopes = np.diff(self.quantiles, axis=1) / np.diff(knots)
        segments = np.clip(np.ceil((z - _KNOTS[0]) / (_KNOTS[1] - _KNOTS[0])), 0, len(_KNOTS)).astype(int)
        intercepts, log_slopes = self.quantiles[:, :-1] - slopes * knots[:-1], np.log(slopes)
        for at, segment in enumerate(segments):
            residual = intercepts[at][segment] + slopes[at][segment] * z[at]
            log_spread = np.clip(self.log_spreads[at] @ features.bounded, -_LARGEST_LOG_SPREAD, _LARGEST_LOG_SPREAD)
            known = features.position[at]
            z[at] = self.centres[at, :known] @ features.rows[:known] + np.exp(log_spread) * residual
            features.fill(at, z[at])
            log_density -= log_spread + log_slopes[at][segment]
        return self.shift + self.stretch * z.T, log_density - np.log(self.stretch).sum()

    def refitted(self, points: Floats, weights: Floats) -> "Proposal":
        kept = weights > 1e-4 / len(weights) * weights.sum()
        points, weights = points[kept], weights[kept] / weights[kept].sum()
        size, shift = effective_size(weights), weights @ points
        stretch = np.sqrt(weights @ (points - shift) ** 2) + 1e-12
        x = np.ascontiguousarray(((points - shift) / stretch).T)
        features = _Features(len(x), self.bending, self.flat, len(weights))
        for at, coordinate in enumerate(x):
            features.fill(at, coordinate)
        # Row p of the Cholesky factor regresses feature p on the earlier ones, made orthonormal.
        root, own = _gram_root(features.rows, weights), features.position[:-1]
        coefficients = root[own] * (np.arange(len(root)) < own[:, None])
        coefficients = _denoised(coefficients, root[own, own][:, None] / np.sqrt(size))
        centres = linalg.solve_triangular(root, coefficients.T, lower=True, trans="T", check_finite=False).T
        residuals = x - centres @ features.rows
        scale = np.sqrt(residuals**2 @ weights)[:, None] + 1e-12
        log_spreads = _log_spreads(residuals / scale, features.bounded, weights, size)
        residuals *= np.exp(-np.clip(log_spreads @ features.bounded, -_LARGEST_LOG_SPREAD, _LARGEST_LOG_SPREAD))
        quantiles = _quantiles(residuals, weights, size)
        quantiles[: self.flat] *= _RIDGE_OVERSHOOT
        quantiles[: self.bending, [0, 1, -2, -1]] *= _BENDING_TAILS
        return Proposal(self.bending, self.flat, shift, stretch, centres, log_spreads, quantiles)


def _gram_root(rows: Floats, weights: Floats) -> Floats:
    return np.linalg.cholesky((rows * weights) @ rows.T + 1e-10 * np.eye(len(rows)))


def _denoised(coefficients: Floats, standard_error: Floats | float) -> Floats:
    """Shrinks to zero what chance could explain, so that many dimensions do not add up to a poor fit."""
    return coefficients * np.maximum(0, 1 - _NOISE_THRESHOLD * standard_error**2 / (coefficients**2 + 1e-300))


def _log_spreads(residuals: Floats, features: Floats, weights: Floats, size: float) -> Floats:
    """Fisher scoring for each log spread, as a linear function of the earlier bending coordinates."""
    root = _gram_root(features, weights)
    inverse = linalg.solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False)
    orthonormal = inverse @ features
    is_earlier = np.arange(len(features)) <= np.arange(len(residuals))[:, None]
    coefficients, squares = np.zeros(is_earlier.shape), residuals**2
    for _ in range(3):
        ratio = np.minimum(squares * np.exp(-2 * coefficients @ orthonormal), 25)
        coefficients += np.clip(((ratio - 1) * weights) @ orthonormal.T / 2, -0.3, 0.3) * is_earlier
    return _denoised(coefficients, 1 / np.sqrt(size)) @ inverse


def _quantiles(residuals: Floats, weights: Floats, size: float) -> Floats:
    """At the knots, drawn towards a normal's as far as they are noisy, and at one far point on each side."""
    order = np.array([sorting_order(each) for each in residuals])
    below = np.cumsum(own := weights.take(order), axis=1) - own / 2
    ordered, levels = np.take_along_axis(residuals, order, axis=1), special.ndtr(_KNOTS)
    quantiles = np.array([np.interp(levels, *pair) for pair in zip(below, ordered, strict=True)])
    mean = (residuals @ weights)[:, None]
    sd = np.sqrt((residuals - mean) ** 2 @ weights)[:, None] + 1e-12
    noise = np.sqrt(levels * (1 - levels) / size * 2 * np.pi) * np.exp(_KNOTS**2 / 2)
    departure = (quantiles - mean) / sd - _KNOTS
    departure *= np.maximum(0, 1 - 0.5 / (np.mean((departure / noise) ** 2, axis=1, keepdims=True) + 1e-300))
    quantiles = mean + sd * (0.99 * departure + _KNOTS)
    outer_slopes = np.maximum(np.diff(quantiles, axis=1)[:, [0, -1]] / (_KNOTS[1] - _KNOTS[0]), 0.7 * sd)
    reach = _TAIL_STRETCH * outer_slopes * (_FAR - _KNOTS[-1])
    return np.column_stack([quantiles[:, 0] - reach[:, 0], quantiles, quantiles[:, -1] + reach[:, 1]])
