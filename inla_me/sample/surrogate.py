"""A polynomial that stands in for a dear gradient along Hamiltonian trajectories (Rasmussen, 2003).

Each trajectory is still accepted or rejected by the true density, so the chains sample that exactly.
"""

from dataclasses import dataclass
from itertools import permutations

import numpy as np
from scipy import linalg

from inla_me.arrays import Floats
from inla_me.progress import checkpoint
from inla_me.sample.density import Density, Layout
from inla_me.sample.hamiltonian import ACCEPTANCE
from inla_me.sample.mode import Laplace

_DEAR = 10_000  # the cost from which a gradient takes far longer than the polynomial's
_MOST_DIMENSIONS = 120
_EQUATIONS_FOR_A_COEFFICIENT = 2
_FEWEST_POINTS = 600
_TEST_POINTS = 50
_ITERATIONS = 25
_LARGEST_ERROR = 0.25  # of a typical coordinate's gradient, in posterior SDs
_ACCEPTANCE = 0.6  # shorter steps cannot mend the polynomial's own error


@dataclass(frozen=True)
class Surrogate:
    """Its gradient is that of a cubic, plus a fourth power of each coordinate, in units of their SDs."""

    exact: Density
    laplace: Laplace
    coefficients: Floats  # one vector; see `_parts`

    @property
    def layout(self) -> Layout:
        return self.exact.layout

    def log_density(self, points: Floats, power: float = 1.0) -> Floats:
        return self.exact.log_density(points, power)

    def reported(self, points: Floats) -> Floats:
        return self.exact.reported(points)

    def gradient(self, points: Floats) -> Floats:
        z = linalg.solve_triangular(self.laplace.root, (points - self.laplace.mode).T, lower=True, check_finite=False).T
        whitened = _Polynomial(z, self.laplace).gradients(self.coefficients) - z
        return np.asarray(linalg.solve_triangular(self.laplace.root.T, whitened.T, check_finite=False).T)


class _Polynomial:
    """At some points, as a linear map from its coefficients to its gradients. Hermite's form keeps it well scaled."""

    def __init__(self, z: Floats, laplace: Laplace) -> None:
        self._z, self._size, self._axes = z, z.shape[1], laplace.root / laplace.sds[:, None]
        self._squares = (z[:, :, None] * z[:, None] - np.eye(self._size)).reshape(len(z), -1) / 2**0.5
        along = z @ self._axes.T
        self._cubes = (along**3 - 3 * along) / 6**0.5

    def _parts(self, coefficients: Floats) -> list[Floats]:
        size = self._size
        constant, fourth, linear, quadratic = np.split(coefficients, np.cumsum([size, size, size**2]))
        return [constant, fourth, linear.reshape(size, size), quadratic.reshape(size**2, size)]

    def gradients(self, coefficients: Floats) -> Floats:
        constant, fourth, linear, quadratic = self._parts(coefficients)
        return constant + (self._cubes * fourth) @ self._axes + self._z @ linear + self._squares @ quadratic

    def transposed(self, gradients: Floats) -> Floats:
        """Its matrices come back symmetric, as those of a gradient are."""
        linear, quadratic = self._z.T @ gradients, (self._squares.T @ gradients).reshape([self._size] * 3)
        symmetric = sum(quadratic.transpose(order) for order in permutations(range(3))) / 6
        fourth = np.sum(self._cubes * (gradients @ self._axes.T), axis=0)
        return np.concatenate([gradients.sum(axis=0), fourth, (linear + linear.T).ravel() / 2, np.ravel(symmetric)])


def with_surrogate(density: Density, laplace: Laplace, rng: np.random.Generator) -> tuple[Density, float]:
    """The density itself if it is cheap, or too far from normal. Also the share of trajectories to accept."""
    size = density.layout.dimension
    if density.layout.cost < _DEAR or size > _MOST_DIMENSIONS:
        return density, ACCEPTANCE
    checkpoint("fitting a polynomial to the gradient")
    z = rng.standard_normal((max(_FEWEST_POINTS, _EQUATIONS_FOR_A_COEFFICIENT * size**2 // 6) + _TEST_POINTS, size))
    left = density.gradient(laplace.mode + z @ laplace.root.T) @ laplace.root + z
    # A normal reaches walls that the posterior never does.
    sizes = np.nan_to_num(np.linalg.norm(left, axis=1), nan=np.inf)
    z, left = (each[sizes < 3 * np.median(sizes)] for each in (z, left))
    if len(z) < _FEWEST_POINTS / 2:
        return density, ACCEPTANCE
    coefficients = _least_squares(_Polynomial(z[_TEST_POINTS:], laplace), left[_TEST_POINTS:])
    errors = _Polynomial(z[:_TEST_POINTS], laplace).gradients(coefficients) - left[:_TEST_POINTS]
    if np.median(np.mean(errors**2, axis=1)) > _LARGEST_ERROR**2:
        return density, ACCEPTANCE
    return Surrogate(density, laplace, coefficients), _ACCEPTANCE


def _least_squares(polynomial: _Polynomial, gradients: Floats) -> Floats:
    from scipy.sparse.linalg import LinearOperator, lsqr

    def forward(coefficients: Floats) -> Floats:
        checkpoint()
        return polynomial.gradients(coefficients).ravel()

    def back(flat: Floats) -> Floats:
        return polynomial.transposed(flat.reshape(gradients.shape))

    operator = LinearOperator((gradients.size, len(back(gradients))), forward, back, dtype=float)
    return np.asarray(lsqr(operator, gradients.ravel(), iter_lim=_ITERATIONS)[0])
