"""A smooth field over a map: `matern(east, north)`.

It is the Matérn field of smoothness 1. A design holds it at the nodes of a mesh, where it solves a stochastic partial
differential equation (Lindgren, Rue and Lindström 2011).
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse, special

from inla_me.arrays import Floats
from inla_me.design.draft import Draft
from inla_me.design.effects.mesh import EDGE, Mesh, mesh_around
from inla_me.design.effects.projection import EARTH_RADIUS, Projection
from inla_me.design.effects.request import Request, require_elements
from inla_me.design.structure import Structure
from inla_me.design.types import Design, Element, Field, Level, Predictor, Product
from inla_me.errors import InputError
from inla_me.spec.formula import Effect
from inla_me.spec.priors import LogNormal

# In diagonals of the map: from a twentieth to a little over one, with probability 0.95.
_RANGE_PRIOR = LogNormal(np.log(0.25), 0.8)
_FEWEST_PLACES = 4
_SHORTEST_RESOLVED_RANGE = 5 * EDGE
_LARGEST_STRETCH = 1.1  # of a distance, by the projection


def correlation(distance: Floats, reach: Floats | float) -> Floats:
    """It is 0.14 at a distance of one range."""
    scaled = np.maximum(np.sqrt(8) * distance / reach, 1e-12)
    return np.asarray(scaled * special.k1(scaled))


@dataclass(frozen=True)
class Matern(Structure):
    """Its parameters are a place's precision, and the range. New places `beyond` the fine mesh follow its nodes."""

    mesh: Mesh
    columns: tuple[str, ...]
    points: Floats  # the fitted rows' places, in the mesh's units
    projection: Projection | None = None
    beyond: Floats = field(default_factory=lambda: np.empty((0, 2)))

    def points_at(self, places: Floats) -> Floats:
        """From the data's own coordinates."""
        return self.mesh.points(self.projection.kilometres(places) if self.projection else places)

    def places_at(self, points: Floats) -> Floats:
        lengths = self.mesh.origin + self.mesh.extent * points
        return self.projection.degrees(lengths) if self.projection else lengths

    def matrices(self) -> list[sparse.sparray]:
        areas, stiffness = self.mesh.elements
        return [sparse.diags_array(areas), stiffness, stiffness @ sparse.diags_array(1 / areas) @ stiffness]

    def weights(self, own: Floats) -> Floats:
        decay = 8 / own[:, 1] ** 2
        return own[:, :1] / (4 * np.pi) * np.column_stack([decay, np.full(len(own), 2.0), 1 / decay])

    def log_determinant(self, own: Floats) -> Floats:
        from scipy.sparse.linalg import splu

        areas, stiffness = self.mesh.elements
        decays = 8 / own[:, 1] ** 2
        pivots = (
            splu(sparse.csc_array(sparse.diags_array(decay * areas) + stiffness)).U.diagonal() for decay in decays
        )
        return len(areas) * np.log(own[:, 0] / decays) + 2 * np.array([np.log(np.abs(each)).sum() for each in pivots])

    def draw_new(self, known: Floats, own: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Each place is drawn given the nearest point of the fine mesh alone, which errs on the wide side."""
        nearest = np.clip(self.beyond, -self.mesh.half_box, self.mesh.half_box)
        nodes, shares = self.mesh.corners(nearest)
        kept = correlation(np.linalg.norm(self.beyond - nearest, axis=1), own[:, 1:])
        noise = rng.standard_normal(kept.shape) * np.sqrt(np.abs(1 - kept**2) / own[:, :1])
        return np.asarray(kept * np.sum(known[:, nodes] * shares, axis=2) + noise)


def spatial_fields(design: Design) -> dict[int, Matern]:
    return {at: each.structure for at, each in enumerate(design.fields) if isinstance(each.structure, Matern)}


def holds(part: Level | Predictor, field: int) -> bool:
    """Whether a spatial field is in it."""
    predictors = part.predictors if isinstance(part, Level) else (part,)
    products = (product for predictor in predictors for product in predictor.products)
    return any(each.field == field for product in products for each in product.elements)


@dataclass(frozen=True)
class _Mapped:
    effect: Effect
    fitted: Field
    structure: Matern

    def terms(self, draft: Draft) -> list[Product]:
        mesh, size = self.structure.mesh, self.fitted.size
        points = self.structure.points_at(_places(draft, self.effect))
        is_beyond = np.any(np.abs(points) > mesh.half_box, axis=1)
        nodes, shares = mesh.corners(np.clip(points, -mesh.half_box, mesh.half_box))
        beyond, codes = np.unique(points[is_beyond], axis=0, return_inverse=True)
        nodes[is_beyond], shares[is_beyond] = size + codes.reshape(-1, 1), 1 / 3
        structure = replace(self.structure, beyond=beyond)
        at = draft.add_field(replace(self.fitted, size=size + len(beyond), structure=structure))
        return [Product(self.effect.text, shares[:, k], None, (Element(at, nodes[:, k]),)) for k in range(3)]


def learn(request: Request, effect: Effect) -> _Mapped:
    fit, subscript = request.fit, request.subscript(*effect.columns)
    name, places = "matern" + subscript, _places(fit, effect)
    require_elements(name, ", ".join(effect.columns), len(np.unique(places, axis=0)), _FEWEST_PLACES)
    projection = _projection(fit, effect, places, subscript)
    lengths = projection.kilometres(places) if projection else places
    mesh, precision = mesh_around(lengths), request.precision(name)
    reach = fit.registry.declare("range" + subscript, "positive", _RANGE_PRIOR, scale=mesh.extent, start=0.25)
    structure = Matern(mesh, effect.columns, mesh.points(lengths), projection)
    labels = tuple(f"{east:.10g}, {north:.10g}" for east, north in structure.places_at(mesh.nodes))
    return _Mapped(
        effect, Field(name, "matern", len(labels), request.scale, 0.0, labels, (precision, reach)), structure
    )


def unresolved(design: Design, draws: Floats) -> list[str]:
    """Warnings of fields that vary over too short a range for their mesh."""
    return [
        f"The range of {each.name} is under {_SHORTEST_RESOLVED_RANGE:.0%} of the map's diagonal, which its mesh "
        "resolves poorly: maps and predictions may miss some of the field, and R-INLA takes that for noise. "
        "Fit smaller regions apart, or use (1 | place)."
        for each in design.fields
        if isinstance(each.structure, Matern) and np.median(draws[:, each.parameters[1]]) < _SHORTEST_RESOLVED_RANGE
    ]


def _places(draft: Draft, effect: Effect) -> Floats:
    if len(set(effect.columns)) < 2:
        raise InputError(f"{effect.text} names one column twice. Give two coordinates, or use rw2() along a line.")
    for column in effect.columns:
        if column in draft.spec.covariates:
            raise InputError(f"{column!r} is under `covariates`, but {effect.text} needs exact coordinates.")
        if (missing := draft.table.is_missing(column)).any():
            draft.table.refuse(
                column, missing, "It is a coordinate, so every row needs one. Fill it in, or drop those rows."
            )
    for column, name, limit in zip(_degrees(draft, effect), ("longitude", "latitude"), (360, 90), strict=False):
        if (is_outside := np.abs(draft.table.numbers(column)) > limit).any():
            advice = f"A {name} lies from -{limit} to {limit}. Correct it, or set `degrees` to [] for plain lengths."
            draft.table.refuse(column, is_outside, advice)
    return np.column_stack([draft.table.numbers(column) for column in effect.columns])


def _degrees(draft: Draft, effect: Effect) -> tuple[str, ...]:
    """The effect's columns of longitude and latitude, if it has them."""
    named = draft.spec.degrees or ()
    pairs = zip(named[::2], named[1::2], strict=False)
    return next((pair for pair in pairs if set(pair) == set(effect.columns)), ())


def _projection(draft: Draft, effect: Effect, places: Floats, subscript: str) -> Projection | None:
    if not (degrees := _degrees(draft, effect)):
        return None
    projection = Projection.around(places, is_swapped=degrees != effect.columns)
    draft.notes.append(
        f"{degrees[0]} and {degrees[1]} are taken as longitude and latitude, so range{subscript} is in kilometres."
    )
    farthest = np.hypot(*projection.kilometres(places).T).max()
    if (stretch := 1 / np.sinc(farthest / EARTH_RADIUS / np.pi)) > _LARGEST_STRETCH:
        draft.warnings.append(
            f"The places of matern{subscript} lie up to {farthest:,.0f} km from their centre, where a flat map makes "
            f"distances up to {stretch - 1:.0%} too long. Check the coordinates, or fit smaller regions apart."
        )
    return projection
