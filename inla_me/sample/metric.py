"""Precision matrices with a banded part and a small dense border, one for each chain, and their Cholesky factors.

Random effects fill the band, and coefficients the border. LAPACK factorises all the chains' bands in one call.
Ordering a Markov field into a band follows Rue (2001).
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from inla_me.arrays import Floats


@dataclass(frozen=True)
class Bordered:
    """The parts of symmetric matrices, along a first axis. `band[:, j, k]` is the entry k below the diagonal's j-th."""

    band: Floats
    across: Floats  # shape (matrices, border, band size)
    corner: Floats

    @classmethod
    def of(cls, matrices: list[sparse.sparray], size: int, width: int) -> "Bordered":
        """The first `size` rows have no entry further than `width` from the diagonal."""
        rows = [sparse.csr_array(matrix) for matrix in matrices]
        band = np.zeros((len(rows), size, width + 1))
        for each, matrix in zip(band, rows, strict=True):
            lower = sparse.tril(matrix[:size, :size]).tocoo()
            kept = lower.data != 0
            each[lower.col[kept], (lower.row - lower.col)[kept]] = lower.data[kept]
        border = np.array([matrix[size:].toarray() for matrix in rows])
        return cls(band, border[:, :, :size], border[:, :, size:])


def _times(matrices: Floats, vectors: Floats) -> Floats:
    """Each chain's matrix times its vector. One matrix may serve all the chains."""
    return vectors @ matrices[0].T if len(matrices) == 1 else (matrices @ vectors[:, :, None])[:, :, 0]


class Metric:
    """The factor L of `fixed + weights @ varying`. In whitened coordinates, `L' point`, the precision is the identity.

    Only `fixed` may tie the band to the border. Points keep to `constraints @ point = 0`.
    """

    def __init__(
        self,
        fixed: Bordered,
        varying: Bordered | None = None,
        weights: Floats | None = None,
        constraints: Floats | None = None,
    ) -> None:
        band, corner = fixed.band, fixed.corner
        if varying is not None and weights is not None:
            band = band + (weights @ varying.band.reshape(len(varying.band), -1)).reshape(len(weights), *band.shape[1:])
            corner = corner + np.einsum("ck,kij->cij", weights, varying.corner)
        self._size = band.shape[1]
        self._band = self._factorised(band)
        self._across = self._solve_band(np.broadcast_to(fixed.across, (len(band), *fixed.across.shape[1:])), "N")
        root = np.linalg.cholesky(corner - self._across @ self._across.swapaxes(1, 2))
        self._inverse = np.linalg.inv(root)
        # Half the log determinant; with constraints, of the precision in the directions that they leave free.
        self.log_volume = np.log(self._band[:, :, 0]).sum(axis=1) + np.log(root.diagonal(0, 1, 2)).sum(axis=1)
        self.forbidden: Floats | None = None
        if constraints is not None:
            directions = np.stack([self._solve(np.tile(row, (len(band), 1))) for row in constraints], axis=2)
            self.forbidden, triangle = np.linalg.qr(directions)
            self.log_volume += np.log(np.abs(triangle.diagonal(0, 1, 2))).sum(axis=1)

    @staticmethod
    def _factorised(band: Floats) -> Floats:
        if band.shape[2] == 1:
            return np.sqrt(band)
        factor, status = lapack.dpbtrf(band.reshape(-1, band.shape[2]).T, lower=True)
        if status:
            raise np.linalg.LinAlgError("a random effect's precision is not positive definite")
        return factor.T.reshape(band.shape)

    def _solve_band(self, vectors: Floats, transposed: str) -> Floats:
        """`vectors` has shape (chains, count, band size)."""
        if self._band.shape[2] == 1 or not vectors.size:
            return vectors / self._band[:, None, :, 0]
        stacked = np.ascontiguousarray(vectors.swapaxes(0, 1)).reshape(vectors.shape[1], -1)
        solved = lapack.dtbtrs(self._band.reshape(-1, self._band.shape[2]).T, stacked.T, "L", transposed)[0]
        return solved.T.reshape(vectors.shape[1], len(vectors), -1).swapaxes(0, 1)

    def _solve(self, vectors: Floats) -> Floats:
        if not self._size:
            return _times(self._inverse, vectors)
        head = self._solve_band(vectors[:, None, : self._size], "N")[:, 0]
        return np.hstack([head, _times(self._inverse, vectors[:, self._size :] - _times(self._across, head))])

    def allowed(self, whitened: Floats) -> Floats:
        """Less the part that would break a constraint."""
        if self.forbidden is None:
            return whitened
        return whitened - _times(self.forbidden, _times(self.forbidden.swapaxes(1, 2), whitened))

    def whiten(self, gradient: Floats) -> Floats:
        return self.allowed(self._solve(gradient))

    def colour(self, whitened: Floats) -> Floats:
        """From a whitened step to the step itself."""
        tail = _times(self._inverse.swapaxes(1, 2), whitened[:, self._size :])
        if not self._size:
            return tail
        head = whitened[:, : self._size] - _times(self._across.swapaxes(1, 2), tail)
        return np.hstack([self._solve_band(head[:, None], "T")[:, 0], tail])
