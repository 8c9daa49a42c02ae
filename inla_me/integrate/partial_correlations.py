"""Coordinates in which any point gives a valid correlation matrix (Lewandowski, Kurowicka and Joe, 2009).

With three or more correlated effects, the correlations themselves meet a wall that no normal proposal fits. Each
coordinate here is `2 atanh` of a partial correlation, as a plain one is of a correlation.
"""

from collections.abc import Callable

import numpy as np

from inla_me.arrays import Floats
from inla_me.design.types import Design


class PartialCorrelations:
    def __init__(self, design: Design, coordinate: Callable[[int], int | None]) -> None:
        """A matrix with a fixed entry keeps its plain coordinates."""
        self._matrices: list[tuple[int, list[int]]] = []
        for field in design.fields:
            width = len(field.parts)
            places = [coordinate(at) for at in field.parameters[width:]]
            if width > 2 and None not in places:
                self._matrices.append((width, [at for at in places if at is not None]))

    def plain(self, points: Floats) -> tuple[Floats, Floats | float]:
        """The points in plain coordinates, and the log of the change in volume."""
        log_jacobian: Floats | float = 0.0
        for width, places in self._matrices:
            points = points.copy()
            points[:, places], own = _plain(points[:, places], width)
            log_jacobian = log_jacobian + own
        return points, log_jacobian

    def pulled_back(self, gradient: Floats, points: Floats) -> Floats:
        """From a gradient in plain coordinates to one in these, with that of the change in volume."""
        for width, places in self._matrices:
            nudged = points[:, None, places] + 1e-30j * np.eye(len(places))
            plain, log_jacobian = (each.imag * 1e30 for each in _plain(nudged, width))
            gradient[:, places] = np.einsum("dij,dj->di", plain, gradient[:, places]) + log_jacobian
        return gradient

    def from_plain(self, point: Floats) -> Floats:
        for width, places in self._matrices:
            first, second = np.triu_indices(width, 1)
            matrix = np.eye(width)
            matrix[first, second] = matrix[second, first] = np.tanh(point[places] / 2)
            root = np.linalg.cholesky(matrix)
            left = 1 - np.cumsum(root**2, axis=1) + root**2
            point[places] = 2 * np.arctanh(root[second, first] / np.sqrt(left[second, first]))
        return point


def _plain(coordinates: Floats, width: int) -> tuple[Floats, Floats]:
    first, second = np.triu_indices(width, 1)
    partials = np.tanh(coordinates / 2)
    lower = np.zeros((*partials.shape[:-1], width, width), dtype=partials.dtype)
    lower[..., second, first] = partials
    # What is left of each row's unit length before each of its entries.
    left = np.cumprod(np.concatenate([np.ones_like(lower[..., :1]), 1 - lower[..., :-1] ** 2], axis=-1), axis=-1)
    root = (lower + np.eye(width)) * np.sqrt(left)
    correlations = (root @ root.mT)[..., first, second]
    log_jacobian = np.log(1 - partials**2) @ ((width - first) / 2) - np.log(1 - correlations**2).sum(axis=-1)
    return 2 * np.arctanh(correlations), log_jacobian
