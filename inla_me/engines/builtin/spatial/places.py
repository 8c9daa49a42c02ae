"""From a design's meshes to the places that have data, and back.

A mesh is how R-INLA approximates a field, and how a fit of either engine keeps it. The chains need no mesh.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from inla_me.arrays import Floats, Ints
from inla_me.design.effects.matern import Matern, holds, spatial_fields
from inla_me.design.effects.mesh import EDGE
from inla_me.design.types import Design, Element, Level, Predictor, Product
from inla_me.engines.posterior import Posterior
from inla_me.progress import checkpoint

_MOST_DRAWS = 1200
_RANGE_BIN = 0.4  # on the log scale
# What a field varies within a triangle, as a share of its variance, for each (edge / range)².
_WITHIN_A_TRIANGLE = 0.1
_DRAWS_AT_ONCE = 50


def at_places(design: Design) -> Design:
    """Each spatial field gets one element for each distinct place of the rows that bear on it."""
    fields, levels = list(design.fields), design.levels
    for at, structure in spatial_fields(design).items():
        rows = np.concatenate([level.rows[level.observed] for level in levels if holds(level, at)])
        points, codes = np.unique(structure.points[rows], axis=0, return_inverse=True)
        place_of_row = np.zeros(design.row_count, dtype=int)
        place_of_row[rows] = codes.ravel()
        # In the order of the rows, an index of places is often no index at all.
        order = np.argsort(np.unique(codes, return_index=True)[1])
        place_of_row = np.argsort(order)[place_of_row]
        fields[at] = replace(fields[at], size=len(points), structure=replace(structure, points=points[order]))
        levels = tuple(_level_at_places(level, at, place_of_row[level.rows]) for level in levels)
    return replace(design, fields=tuple(fields), levels=levels)


def _is_corner(product: Product, field: int) -> bool:
    return any(each.field == field for each in product.elements)


def _level_at_places(level: Level, field: int, places: Ints) -> Level:
    def merged(predictor: Predictor) -> Predictor:
        products = [each for each in predictor.products if not _is_corner(each, field)]
        corners = [each for each in predictor.products if _is_corner(each, field)]
        for first, second, third in zip(corners[::3], corners[1::3], corners[2::3], strict=True):
            weight = np.round(first.weight + second.weight + third.weight, 12)
            products.append(replace(first, weight=weight, elements=(Element(field, places),)))
        return replace(predictor, products=tuple(products))

    return replace(level, predictor=merged(level.predictor), further=tuple(map(merged, level.further)))


def on_meshes(design: Design, posterior: Posterior, rng: np.random.Generator) -> Posterior:
    """`design` is at places, and so are the posterior's draws of its spatial fields."""
    if not (structures := spatial_fields(design)):
        return posterior
    draws = {at: each[:_MOST_DRAWS] for at, each in posterior.field_draws.items()}
    for at, structure in structures.items():
        own = posterior.draws[: len(draws[at]), list(design.fields[at].parameters)]
        draws[at] = _nodes_given_places(structure, draws[at], own, rng)
    return replace(posterior, field_draws=draws)


def _nodes_given_places(structure: Matern, draws: Floats, own: Floats, rng: np.random.Generator) -> Floats:
    """One draw for each of the places', by solving with perturbed data (Papandreou and Yuille 2010).

    Between places a field depends on its variance over its squared range, and hardly on the range besides. So draws of
    like range keep that ratio, and share a factorisation.
    """
    areas, stiffness = structure.mesh.elements
    nodes, shares = structure.mesh.corners(structure.points)
    places = np.repeat(np.arange(len(nodes)), 3)
    to_nodes = sparse.csr_array((shares.ravel(), (nodes.ravel(), places)), (len(areas), len(nodes)))
    bins, found = np.round(np.log(own[:, 1]) / _RANGE_BIN), np.empty((len(draws), len(areas)), np.float32)
    roughness, blur = 1 / (own[:, 0] ** 0.5 * own[:, 1]), _WITHIN_A_TRIANGLE**0.5 * EDGE
    for number in np.unique(bins):
        decay, chosen = 8 * np.exp(-2 * _RANGE_BIN * number), np.flatnonzero(bins == number)
        root = (sparse.diags_array(decay * areas) + stiffness) @ sparse.diags_array((32 * np.pi * areas) ** -0.5)
        precision = sparse.csc_array(root @ root.T + to_nodes @ to_nodes.T / blur**2)
        factor = splu(
            precision, "MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1, panel_size=8, options={"SymmetricMode": True}
        )
        for some in np.array_split(chosen, -(-len(chosen) // _DRAWS_AT_ONCE)):
            checkpoint("drawing the map")
            noise = root @ rng.standard_normal((len(areas), len(some)))
            read = draws[some].T + blur * roughness[some] * rng.standard_normal((len(nodes), len(some)))
            found[some] = factor.solve(roughness[some] * noise + to_nodes @ read / blur**2).T
    return found
