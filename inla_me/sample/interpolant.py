"""A polynomial that stands in for a nearly normal posterior in its bulk, so that most draws cost no likelihood."""

from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations, combinations_with_replacement
from math import comb

import numpy as np
from scipy import linalg, special

from inla_me.arrays import Bools, Floats, Ints
from inla_me.sample.sample import log_mean_exp

_DEGREE = 4
_MOST_CANDIDATES = 1200
_BULK = 0.9995  # of a normal's mass; beyond it the posterior is always evaluated
_HEAVIEST_GUESS = 2.5  # times the mean weight
_HELD_OUT = 4  # one draw in this many
_DRAWS_FOR_A_TERM = 4
_SEARCHES = 2
# What the polynomial leaves is of high degree, and so moves a quantile by only a fraction of this.
_LARGEST_RESIDUAL = 0.08


def _in_bulk(z: Floats) -> Bools:
    return np.asarray(np.einsum("ij,ij->i", z, z) < 2 * special.gammaincinv(z.shape[1] / 2, _BULK))


@cache
def _candidates(dimension: int) -> Ints | None:
    """Products of Hermite polynomials, each as two rows of `_halves`. The constant and the lines come first."""
    degree = _DEGREE if comb(dimension + _DEGREE, _DEGREE) <= _MOST_CANDIDATES else _DEGREE - 1
    if comb(dimension + degree, degree) > 2 * _MOST_CANDIDATES:
        return None
    products = [each for size in range(degree + 1) for each in combinations_with_replacement(range(dimension), size)]
    products += [(at,) * _DEGREE for at in range(dimension)] if degree < _DEGREE else []
    halves = [(), *((at,) * size for size in range(1, _DEGREE + 1) for at in range(dimension))]
    rows = {half: row for row, half in enumerate([*halves, *combinations(range(dimension), 2)])}

    def split(product: tuple[int, ...]) -> tuple[int, int]:
        """A coordinate's power stays whole, since its Hermite polynomial is no product of lower ones."""
        ordered = sorted(product, key=lambda at: -product.count(at))
        cut = product.count(ordered[0]) if product else 0
        if len(set(product)) == _DEGREE:
            cut = 2
        return rows[tuple(ordered[:cut])], rows[tuple(ordered[cut:])]

    return np.array([split(product) for product in products])


def _halves(z: Floats) -> Floats:
    """1; each coordinate's Hermite polynomials; and the products of two coordinates.

    Every candidate is a product of two of these few rows, so one matrix product reaches them all. They are
    orthonormal under the normal. Single precision is ample, and twice as fast.
    """
    x = np.ascontiguousarray(z.T, dtype=np.float32)
    square, (first, second) = x * x, np.triu_indices(len(x), 1)
    higher = [(square - 1) / 2**0.5, x * (square - 3) / 6**0.5, (square * (square - 6) + 3) / 24**0.5]
    return np.vstack([np.ones_like(x[:1]), x, *higher, x[first] * x[second]])


@dataclass(frozen=True)
class Interpolant:
    """Of the log density in whitened coordinates z, shape (draws, dimension)."""

    level: float
    log_mean_weight: float
    coefficients: Floats  # of each product of two rows of `_halves`
    residual: float  # its SD over the posterior, on draws that it was not fitted to

    def __call__(self, z: Floats) -> Floats:
        halves = _halves(z)
        bend = np.einsum("ij,ij->j", halves, self.coefficients @ halves)
        return self.level - np.einsum("ij,ij->i", z, z) / 2 + bend

    def guess(self, z: Floats, log_proposal: Floats) -> tuple[Floats, Bools]:
        """Its values, and where they are trusted: not in the tails, and not for a draw that would weigh much."""
        values = self(z)
        return values, _in_bulk(z) & (values - log_proposal < self.log_mean_weight + np.log(_HEAVIEST_GUESS))

    @classmethod
    def fitted(cls, z: Floats, log_weights: Floats, log_proposal: Floats) -> "Interpolant | None":
        """None unless it predicts well."""
        log_density, log_mean_weight = log_weights + log_proposal, log_mean_exp(log_weights)
        weights = np.exp(log_weights - log_mean_weight)
        kept, candidates = _in_bulk(z), _candidates(z.shape[1])
        if candidates is None or not np.isfinite(log_density[kept]).all():
            return None
        z, log_density, weights = z[kept], log_density[kept], weights[kept]
        departure = log_density + np.sum(z * z, axis=1) / 2
        level, is_test = float(np.median(departure)), np.arange(len(z)) % _HELD_OUT == 0
        root = np.sqrt(weights[~is_test] / weights.mean())
        halves = _halves(z[~is_test]) * np.sqrt(root).astype(np.float32)
        coefficients = _sparse_fit(halves, candidates, (departure[~is_test] - level) * root, always=1 + z.shape[1])
        found = cls(level, log_mean_weight, coefficients, 0.0)
        misses = log_density[is_test] - found(z[is_test])
        residual = float(np.sqrt(np.average(misses**2, weights=weights[is_test])))
        return replace(found, residual=residual) if residual < _LARGEST_RESIDUAL else None


def _sparse_fit(halves: Floats, candidates: Ints, values: Floats, always: int) -> Floats:
    """Least squares on the first candidates, and on those that best match what is left."""
    chosen, left, (first, second) = np.arange(always), values, candidates.T
    squares = halves * halves
    lengths = np.sqrt((squares @ squares.T)[first, second])
    for _ in range(_SEARCHES):
        matches = np.abs(((halves * left.astype(np.float32)) @ halves.T)[first, second]) / lengths
        matches[chosen] = -1
        chosen = np.union1d(chosen, np.argsort(-matches)[: len(values) // _DRAWS_FOR_A_TERM // _SEARCHES])
        some = (halves[first[chosen]] * halves[second[chosen]]).astype(float)
        solved = linalg.cho_solve(
            linalg.cho_factor(some @ some.T + 1e-3 * np.eye(len(some)), check_finite=False),
            some @ values,
            check_finite=False,
        )
        left = values - solved @ some
    coefficients = np.zeros((len(halves), len(halves)), np.float32)
    coefficients[first[chosen], second[chosen]] = solved
    return coefficients
