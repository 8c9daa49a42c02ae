"""Rules for a function of a standard normal that bends along its first few axes, and hardly along the rest.

They are products of Gauss-Hermite rules on the first axes. The others share the rows of a Hadamard matrix, which have
exactly a normal's first two moments. So a rule grows only in step with the dimension.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from inla_me.arrays import Floats

LADDER = ((3,), (5,), (7,), (7, 3), (9, 5, 3), (13, 7, 3), (25, 9, 5))  # nodes along each of the first axes
_POINTS_FOR_A_COEFFICIENT = 4


class Rule(NamedTuple):
    points: Floats  # shape (dimension, units, points)
    log_weights: Floats  # shape (points, 1)


def point_count(rung: int, dimension: int) -> int:
    return math.prod(LADDER[rung][:dimension]) * _corner_count(dimension - len(LADDER[rung]))


def _corner_count(axes: int) -> int:
    return 1 << max(axes, 0).bit_length()


def make_rule(rung: int, axes: Floats, rng: np.random.Generator) -> Rule:
    """`axes` has each unit's as the columns of a matrix, the most bent first."""
    units, dimension = axes.shape[:2]
    nodes, weights = zip(*map(np.polynomial.hermite_e.hermegauss, LADDER[rung][:dimension]), strict=True)
    grid = np.array(np.meshgrid(*nodes, indexing="ij")).reshape(len(nodes), 1, -1).repeat(units, axis=1)
    shares = np.prod(np.meshgrid(*weights, indexing="ij"), axis=0).ravel()
    if rest := dimension - len(nodes):
        # Each unit has signs of its own, so that the errors of the third moments cancel over the units.
        corners = linalg.hadamard(_corner_count(rest))[1 : rest + 1, None] * rng.choice([-1.0, 1.0], (rest, units, 1))
        grid = np.vstack([grid.repeat(corners.shape[2], axis=2), np.tile(corners, len(shares))])
        shares = shares.repeat(corners.shape[2])
    return Rule(np.einsum("cij,jck->ick", axes, grid), np.log(shares / shares.sum())[:, None])


class QuadraticFit:
    """Least squares of a function on a quadratic, at points that stand for a standard normal."""

    def __init__(self, dimension: int) -> None:
        self._pairs = np.triu_indices(dimension)
        count = _POINTS_FOR_A_COEFFICIENT * (len(self._pairs[0]) + dimension + 1)
        drawn = np.random.default_rng(0).standard_normal((dimension, count // 2))
        half = np.linalg.solve(np.linalg.cholesky(drawn @ drawn.T / drawn.shape[1]), drawn)
        self.points = np.hstack([half, -half])
        squares = self.points[self._pairs[0]] * self.points[self._pairs[1]]
        self._solve = np.linalg.pinv(np.vstack([np.ones(count), self.points, squares]).T)[1:]

    def __call__(self, heights: Floats) -> tuple[Floats, Floats]:
        """From shape (units, points), each unit's gradient and Hessian."""
        slopes, entries = np.split(heights @ self._solve.T, [len(self.points)], axis=1)
        upper = np.zeros((len(heights), len(self.points), len(self.points)))
        upper[:, *self._pairs] = entries
        return slopes, upper + upper.mT
