"""A triangulation of a map, and the finite-element matrices of linear functions on it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, spatial

from inla_me.arrays import Floats, Ints

# Lengths are in diagonals of the box that holds the data.
EDGE = 1 / 64
_MARGIN = 2 * EDGE
# The field's variance is too large within a range of the mesh's rim, so ever coarser rings push the rim away.
_REACH = 1.5
_RING_GROWTH = 1.5


@dataclass(frozen=True)
class Mesh:
    """Its nodes are measured from `origin`, in units of `extent`. It is fine within `half_box` of the origin."""

    nodes: Floats
    origin: Floats
    extent: float
    half_box: Floats

    @cached_property
    def _triangulation(self) -> spatial.Delaunay:
        return spatial.Delaunay(self.nodes)

    def points(self, places: Floats) -> Floats:
        return (places - self.origin) / self.extent

    def corners(self, points: Floats) -> tuple[Ints, Floats]:
        """The nodes of the triangle around each point, and their shares in it: both of shape (points, 3)."""
        triangulation = self._triangulation
        triangles = triangulation.find_simplex(points)
        maps = triangulation.transform[triangles]
        shares = np.einsum("pij,pj->pi", maps[:, :2], points - maps[:, 2])
        return triangulation.simplices[triangles].astype(int), np.column_stack([shares, 1 - shares.sum(axis=1)])

    @cached_property
    def elements(self) -> tuple[Floats, sparse.csr_array]:
        """The area that each node stands for, and the stiffness matrix."""
        triangles, size = self._triangulation.simplices, len(self.nodes)
        sides = self.nodes[np.roll(triangles, 1, axis=1)] - self.nodes[np.roll(triangles, -1, axis=1)]
        areas = np.abs(np.linalg.det(sides[:, :2])) / 2
        triangles, sides, areas = (each[areas > 1e-9 * EDGE**2] for each in (triangles, sides, areas))
        entries = sides @ sides.swapaxes(1, 2) / (4 * areas[:, None, None])
        rows, columns = np.repeat(triangles, 3, axis=1), np.tile(triangles, 3)
        stiffness = sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())), shape=(size, size))
        return np.bincount(triangles.ravel(), np.repeat(areas, 3), size) / 3, stiffness


def mesh_around(places: Floats) -> Mesh:
    """No node is put at a place. The field is too rough from node to node and too smooth between them, and
    only for places that fall anywhere in their triangles do the two errors cancel."""
    low, high = places.min(axis=0), places.max(axis=0)
    origin, extent = (low + high) / 2, float(np.linalg.norm(high - low))
    # Rounding makes the mesh the same in any units.
    half_box = np.round((high - low) / 2 / extent + _MARGIN, 6)
    return Mesh(np.vstack([_lattice(half_box), *_rings(half_box)]), origin, extent, half_box)


def _lattice(half_box: Floats) -> Floats:
    """Of nearly equilateral triangles."""
    across, up = np.ceil(2 * half_box / (EDGE * np.array([1, np.sqrt(3) / 2]))).astype(int)
    east = np.linspace(-half_box[0], half_box[0], 2 * across + 1)
    norths = np.linspace(-half_box[1], half_box[1], up + 1)
    return np.array([(x, y) for row, y in enumerate(norths) for x in east[row % 2 :: 2]])


def _rings(half_box: Floats) -> list[Floats]:
    rings, distance, edge = [], 0.0, EDGE
    while distance < _REACH:
        distance, edge = distance + edge, edge * _RING_GROWTH
        angles = np.linspace(0, 2 * np.pi, 400)
        directions = np.column_stack([np.cos(angles), np.sin(angles)])
        outline = (np.sign(directions) * half_box + distance * directions)[:-1]
        outline = np.vstack([outline, outline[0]])
        along = np.cumsum(np.linalg.norm(np.diff(outline, axis=0, prepend=outline[:1]), axis=1))
        stops = np.linspace(0, along[-1], max(8, int(along[-1] / edge)), endpoint=False)
        rings.append(np.column_stack([np.interp(stops, along, outline[:, axis]) for axis in range(2)]))
    return rings
