"""A spatial field over its map."""

import numpy as np
import pandas as pd
from scipy import spatial

from inla_me.arrays import Floats
from inla_me.design.effects.matern import Matern, spatial_fields
from inla_me.errors import InputError, suggest
from inla_me.results.result import Result
from inla_me.results.summary import describe_draws

_CELLS_AT_ONCE = 500
# A map reaches as far from a place as the typical place's sixth neighbour lies, or this share of its diagonal.
_NEIGHBOURS = 6
_LEAST_REACH = 0.05


def field_map(result: Result, field: str | None, level: float, resolution: int) -> pd.DataFrame:
    """On a grid of square cells, `resolution` of them along the map's longer side, less those far from any data."""
    structures = spatial_fields(result.design)
    found = {result.design.fields[at].name: at for at in structures}
    if not found:
        raise InputError("This model has no spatial field. Add matern(east, north) to a formula.")
    if field not in found and (field is not None or len(found) > 1):
        raise InputError(f"Say which spatial field to map. {suggest(field or '', found)}")
    at = found[field or next(iter(found))]
    structure, scale, draws = structures[at], result.design.fields[at].scale, result.posterior.field_draws[at]
    cells = _near_data(structure, _grid(structure, resolution))
    points = structure.points_at(cells)
    parts = (structure.mesh.corners(part) for part in np.array_split(points, -(-len(points) // _CELLS_AT_ONCE)))
    tables = [describe_draws(scale * np.sum(draws[:, nodes] * shares, axis=2), level) for nodes, shares in parts]
    return pd.concat(
        [pd.DataFrame(cells, columns=list(structure.columns)), pd.concat(tables, ignore_index=True)], axis=1
    )


def _grid(structure: Matern, resolution: int) -> Floats:
    """In the data's own coordinates."""
    mesh, ground = structure.mesh, np.ones(2)
    centre, half_box = mesh.origin, mesh.extent * mesh.half_box
    if projection := structure.projection:
        places = structure.places_at(structure.points)
        ground[projection.order[0]] = np.cos(np.radians(projection.latitude))
        centre, half_box = (places.max(axis=0) + places.min(axis=0)) / 2, np.ptp(places, axis=0) / 2 * ground
    step = 2 * half_box.max() / resolution
    counts = np.maximum((2 * half_box / step + 1e-9).astype(int), 1)
    axes = np.meshgrid(*(step * (np.arange(count) - (count - 1) / 2) for count in counts))
    return np.asarray(centre + np.column_stack([axis.ravel() for axis in axes]) / ground)


def _near_data(structure: Matern, cells: Floats) -> Floats:
    """Every place keeps the cell that is nearest to it, however coarse the grid."""
    points, known = structure.points_at(cells), np.unique(structure.points, axis=0)
    tree = spatial.KDTree(known)
    spacing = np.median(tree.query(known, [min(_NEIGHBOURS + 1, len(known))])[0])
    is_near = tree.query(points)[0] <= max(spacing, _LEAST_REACH)
    is_near &= np.all(np.abs(points) <= structure.mesh.half_box, axis=1)
    is_near[spatial.KDTree(points).query(known)[1]] = True
    return cells[is_near]


def places(result: Result, grid: pd.DataFrame) -> pd.DataFrame:
    """The distinct places of the data, under the names of a map's coordinates."""
    structure = next(each for each in spatial_fields(result.design).values() if each.columns == (*grid.columns[:2],))
    return pd.DataFrame(structure.places_at(structure.points), columns=grid.columns[:2]).drop_duplicates()
