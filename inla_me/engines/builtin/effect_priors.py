"""The random effects that are updated together: their order in one vector, and their joint prior."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from inla_me.arrays import Floats, Ints
from inla_me.design.types import Design
from inla_me.integrate.free import Free
from inla_me.integrate.graph import GraphFactor, State

# A dense border costs its square for each element of the band, and a band its width's square.
WIDEST_BORDER = 64
_WIDEST_BAND = 48


def _ties(
    design: Design, factors: Sequence[GraphFactor], matrices: dict[int, list[sparse.sparray]]
) -> sparse.csr_array:
    """Which elements of these effects meet, in a prior or in a row."""
    ties = sparse.block_diag([sum(abs(each) for each in parts) for parts in matrices.values()], format="csr")
    starts = dict(zip(matrices, np.cumsum([0, *(parts[0].shape[0] for parts in matrices.values())]), strict=False))
    for level in (factor.level for factor in factors):
        products = [product for predictor in level.predictors for product in predictor.all_products]
        if used := [starts[field] + at for product in products for field, at in product.elements if field in starts]:
            rows, shape = np.tile(np.arange(len(level.rows)), len(used)), (len(level.rows), ties.shape[0])
            uses = sparse.csr_array((np.ones(len(rows)), (rows, np.concatenate(used))), shape=shape)
            ties = ties + uses.T @ uses
    return sparse.csr_array(ties)


def _narrowest(ties: sparse.csr_array) -> tuple[Ints, int]:
    """Each element's place in an order that keeps ties near the diagonal, and how far from it they still reach."""
    places, pairs = np.argsort(csgraph.reverse_cuthill_mckee(ties, symmetric_mode=True)), ties.tocoo()
    return places, int(np.abs(places[pairs.row] - places[pairs.col]).max(initial=0))


class EffectPriors:
    """The elements of the `banded` effects come first, then those of the `bordering` ones."""

    def __init__(
        self,
        design: Design,
        factors: Sequence[GraphFactor],
        banded: dict[int, list[sparse.sparray]],
        bordering: dict[int, list[sparse.sparray]],
    ) -> None:
        self._design, matrices = design, banded | bordering
        order, self.width = _narrowest(_ties(design, factors, banded)) if banded else (np.arange(0), 0)
        sizes = [parts[0].shape[0] for parts in matrices.values()]
        self.band_size, self.size = len(order), sum(sizes)
        order = np.concatenate([order, np.arange(len(order), self.size)])
        self.places = dict(zip(matrices, np.split(order, np.cumsum(sizes)[:-1]), strict=False))
        self._structures = [
            (field.structure, list(field.parameters))
            for field in map(design.fields.__getitem__, matrices)
            if field.structure
        ]
        self.free = Free(design, (at for _, own in self._structures for at in own))
        placed = {at: sparse.eye_array(self.size, format="csr")[places] for at, places in self.places.items()}
        self.matrices = [placed[at].T @ each @ placed[at] for at, parts in matrices.items() for each in parts]
        self._stacked = sparse.vstack(self.matrices, format="csr") if matrices else None
        found = zip(matrices, (structure.constraints() for structure, _ in self._structures), strict=True)
        rows = [constraints @ placed[at] for at, constraints in found if constraints is not None]
        self.constraints = np.vstack(rows) if rows else None

    def vector(self, state: State) -> Floats:
        vector = np.zeros((len(state.values), self.size))
        for at, places in self.places.items():
            size = self._design.fields[at].size
            vector[:, places[:size]] = state.fields[at]
            vector[:, places[size:]] = state.helpers.get(at, 0.0)
        return vector

    def store(self, state: State, vector: Floats) -> None:
        for at, places in self.places.items():
            size = self._design.fields[at].size
            state.fields[at], state.helpers[at] = vector.take(places[:size], axis=1), vector.take(places[size:], axis=1)

    def scaled_by(self) -> dict[int, Ints]:
        """For each precision, by its place in `free`: the elements whose SD it sets. Helpers are not among them."""
        found, positions = {}, list(self.free.positions)
        for at, places in self.places.items():
            field = self._design.fields[at]
            width = max(len(field.parts), 1)
            for part, parameter in enumerate(field.parameters[:width]):
                if parameter in positions and self._design.parameters[parameter].kind.startswith("tau_"):
                    found[positions.index(parameter)] = places[: field.size][part::width]
        return found

    def weights(self, values: Floats) -> Floats:
        return np.hstack([structure.weights(values[:, own]) for structure, own in self._structures])

    def products(self, vector: Floats) -> Floats:
        """Each matrix times each chain's effects, shape (matrices, size, chains)."""
        assert self._stacked is not None
        return (self._stacked @ np.ascontiguousarray(vector.T)).reshape(-1, self.size, len(vector))

    def pull(self, vector: Floats, weights: Floats) -> Floats:
        """The gradient of their log prior."""
        return -np.einsum("ksc,ck->cs", self.products(vector), weights)

    def log_normaliser(self, point: Floats, values: Floats) -> Floats:
        """All of the log prior that does not depend on the effects."""
        determinants = sum(structure.log_determinant(values[:, own]) for structure, own in self._structures)
        return self.free.log_prior(point, values)[0] + determinants / 2

    def log_density(self, point: Floats, values: Floats) -> tuple[Floats | float, Floats | float]:
        """The part of the log prior that depends on the effects, which start a point; and the gradient of that."""
        if not self.size:
            return 0.0, 0.0
        gradient = np.zeros_like(point)
        gradient[:, : self.size] = self.pull(point[:, : self.size], self.weights(values))
        return np.vecdot(gradient, point) / 2, gradient


def grouped(design: Design, factors: Sequence[GraphFactor], effects: Sequence[int]) -> list[EffectPriors]:
    """All in one if that keeps the algebra cheap. Large crossed effects take turns, which costs them little mixing."""
    matrices = {at: structure.matrices() for at in effects if (structure := design.fields[at].structure)}
    groups: list[tuple[dict[int, list[sparse.sparray]], dict[int, list[sparse.sparray]]]] = []
    for at in sorted(effects, key=lambda at: -matrices[at][0].shape[0]):
        own = {at: matrices[at]}
        for banded, bordering in groups:
            if sum(parts[0].shape[0] for parts in (bordering | own).values()) <= WIDEST_BORDER:
                bordering |= own
                break
            if _narrowest(_ties(design, factors, banded | own))[1] <= _WIDEST_BAND:
                banded |= own
                break
        else:
            groups.append((own, {}))
    return [EffectPriors(design, factors, *group) for group in groups or [({}, {})]]
