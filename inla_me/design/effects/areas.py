"""Effects over neighbouring areas: `besag(area)` and `bym2(area)`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from inla_me.arrays import Floats, Ints
from inla_me.design.effects.intrinsic import typical_variance
from inla_me.design.effects.request import Labelled, Request, distinct, grouping, require_elements
from inla_me.design.structure import Structure
from inla_me.design.types import Field
from inla_me.errors import InputError, suggest
from inla_me.spec.formula import Effect
from inla_me.spec.priors import Beta
from inla_me.tables.cells import clean, meaning
from inla_me.tables.table import Factor


@dataclass(frozen=True)
class Besag(Structure):
    """Each connected region is scaled and sums to zero by itself. An island has an independent effect."""

    size: int
    edges: Ints

    is_intrinsic = True

    @cached_property
    def _graph(self) -> sparse.csr_array:
        graph = sparse.csr_array((np.ones(len(self.edges)), tuple(self.edges.T)), shape=(self.size, self.size))
        return graph + graph.T

    @cached_property
    def _regions(self) -> list[Ints]:
        from scipy.sparse import csgraph

        labels = csgraph.connected_components(self._graph)[1]
        return [np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1)]

    def matrices(self) -> list[sparse.sparray]:
        precision = sparse.csr_array(sparse.diags_array(np.maximum(self._graph.sum(axis=1), 1)) - self._graph)
        factors = np.ones(self.size)
        for region in self._regions:
            factors[region] = typical_variance(precision[region][:, region], np.ones((len(region), 1)))
        return [sparse.diags_array(factors) @ precision]

    def weights(self, own: Floats) -> Floats:
        return own

    def log_determinant(self, own: Floats) -> Floats:
        return (self.size - len(self._regions)) * np.log(own[:, 0])

    def constraints(self) -> Floats:
        return np.array([np.isin(np.arange(self.size), region) for region in self._regions], dtype=float)


@dataclass(frozen=True)
class Bym2(Structure):
    """`(sqrt(phi) spatial + sqrt(1 - phi) noise) / sqrt(tau)`. The spatial part's elements are the helpers."""

    spatial: Besag

    is_intrinsic = True

    def matrices(self) -> list[sparse.sparray]:
        same = sparse.eye_array(self.spatial.size)
        total, across, helper = np.diag([1.0, 0.0]), 1 - np.eye(2), np.diag([0.0, 1.0])
        pairs = [(total, same), (across, same), (helper, same), (helper, self.spatial.matrices()[0])]
        return [sparse.kron(place, matrix, "csr") for place, matrix in pairs]

    def weights(self, own: Floats) -> Floats:
        tau, phi = own.T
        return np.column_stack([tau, -np.sqrt(tau * phi), phi, 1 - phi]) / (1 - phi)[:, None]

    def log_determinant(self, own: Floats) -> Floats:
        tau, phi = own.T
        return self.spatial.size * np.log(tau / np.where(phi < 1 - 1e-7, 1 - phi, np.nan))

    def constraints(self) -> Floats:
        return np.pad(self.spatial.constraints(), ((0, 0), (self.spatial.size, 0)))


def learn(request: Request, effect: Effect) -> Labelled:
    fit, subscript = request.fit, request.subscript(effect.column)
    name, factor = effect.kind + subscript, grouping(fit, effect.column)
    require_elements(name, effect.column, len(factor.levels), 2)
    areas, edges = _map(name, effect.column, factor, fit.spec.neighbours.get(effect.column))
    parameters, spatial = [request.precision(name)], Besag(len(areas), edges)
    structure: Structure = spatial
    if effect.kind == "bym2":
        parameters.append(fit.registry.declare("phi" + subscript, "unit", Beta(1, 1), start=0.5))
        structure = Bym2(spatial)
    field = Field(name, effect.kind, len(areas), request.scale, 0.0, areas, (*parameters,), None, edges, structure)
    return Labelled(field, effect.column)


def _map(
    name: str, column: str, factor: Factor, listed: Mapping[str, Sequence[str]] | str | None
) -> tuple[tuple[str, ...], Ints]:
    if not isinstance(listed, Mapping):
        raise InputError(f"{name} needs a neighbour list. Give one as `neighbours: {{{column}: ...}}`.")
    pairs = [(clean(area), clean(other)) for area, others in listed.items() for other in others]
    areas = distinct([*map(clean, listed), *(other for _, other in pairs)])
    position = {meaning(area): at for at, area in enumerate(areas)}
    for area in factor.levels:
        if meaning(area) not in position:
            raise InputError(f"The area {area!r} of column {column!r} is not in `neighbours`. {suggest(area, areas)}")
    for area, other in pairs:
        if meaning(area) == meaning(other):
            raise InputError(f"The area {area!r} is listed as its own neighbour. Remove that entry.")
    if not pairs:
        raise InputError(f"No area of {column!r} has a neighbour. List them, or use (1 | {column}).")
    return areas, np.unique(np.sort([[position[meaning(area)] for area in pair] for pair in pairs]), axis=0)
