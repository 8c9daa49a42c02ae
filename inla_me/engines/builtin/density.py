"""The density of some factors' parameters and random effects, given the true values."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from inla_me.arrays import Bools, Floats, Ints
from inla_me.distributions import Response
from inla_me.engines.builtin.effect_priors import EffectPriors
from inla_me.engines.builtin.regressions import Regression
from inla_me.integrate.abreast import by_row
from inla_me.integrate.densities import FactorDensity
from inla_me.integrate.free import Free
from inla_me.integrate.graph import Graph, GraphFactor, State
from inla_me.progress import checkpoint

_DIFFERENCE = 1e-4
_FLATTEST = 0.02
_ROWS_FOR_A_CURVATURE = 3000  # over all the chains whose true values it is averaged over


class Total(Protocol):
    def total(self, response: Response, eta: Floats, values: Floats) -> tuple[Floats, Floats, Floats]:
        """See `FactorDensity`."""


@dataclass(frozen=True)
class Part:
    """One of the graph's factors, as a regression."""

    position: int
    factor: GraphFactor
    regression: Regression
    density: Total

    @classmethod
    def of(cls, graph: Graph, position: int, effects: dict[int, Ints]) -> "Part":
        factor = graph.factors[position]
        return cls(position, factor, Regression(graph, factor.level, effects), FactorDensity(factor))


@dataclass(frozen=True)
class _Given:
    """A part at the present true values."""

    part: Part
    response: Response
    cells: Floats


class FullConditional:
    """A point is the effects' vector, then the free parameters. The effects' own prior is left out."""

    def __init__(self, graph: Graph, parts: list[Part], effects: EffectPriors, free: Free, state: State) -> None:
        self._free, self._size, self.values = free, effects.size, state.values
        self._design, self._effects = graph.design, effects
        self._given = []
        for part in parts:
            cells = part.regression.cells.at(state.fields, len(state.values), remembers=True)
            self._given.append(_Given(part, part.factor.response(state.fields), cells))
        self.etas = [state.etas[part.position] for part in parts]
        self.point = np.concatenate([effects.vector(state), free.point(state.values)], axis=1)
        self._found: tuple[Floats, Floats] | None = None  # the log density and its gradient
        self._marked: tuple[Floats, tuple[Floats, Floats]] | None = None

    def move_to(self, point: Floats) -> None:
        self.point, self.values, self._found = point, self._free.values(point[:, self._size :], self.values), None
        self.etas = []
        for given in self._given:
            regression = given.part.regression
            source = regression.source(point[:, : self._size], self.values)
            self.etas.append(regression.eta(source, given.cells).swapaxes(1, 2))

    def mark(self) -> Floats:
        """A move starts here, where the state must be. Returns the log density."""
        self._marked = self.point, self._evaluated()
        return self.log_density()

    def keep(self, state: State, is_taken: Bools) -> None:
        """Puts this point into the state of the chains that accept it. The others go back to the mark."""
        assert self._marked
        (point, (old_height, old_gradient)), (height, gradient) = self._marked, self._evaluated()
        self._found = np.where(is_taken, height, old_height), np.where(is_taken[:, None], gradient, old_gradient)
        self.point = np.where(is_taken[:, None], self.point, point)
        self.values = state.values = np.where(is_taken[:, None], self.values, state.values)
        refused = np.flatnonzero(~is_taken)
        for given, eta in zip(self._given, self.etas, strict=True):
            eta[:, refused] = state.etas[given.part.position][:, refused]
            state.etas[given.part.position] = eta
        self._effects.store(state, self.point)

    def _evaluated(self) -> tuple[Floats, Floats]:
        if self._found:
            return self._found
        gradient, by_values = np.zeros_like(self.point), np.zeros_like(self.values)
        height, gradient[:, self._size :] = self._free.log_prior(self.point[:, self._size :], self.values)
        for given, eta in zip(self._given, self.etas, strict=True):
            part, regression = given.part, given.part.regression
            total, slopes, by_own = part.density.total(given.response, eta, self.values)
            by_source = regression.gradient(by_row(slopes), given.cells).T
            height = height + total
            by_values[:, regression.coefficients.positions] += by_source[:, self._size : -1]
            if by_own.size:
                by_values[:, part.factor.own] += by_own
            if self._size:
                gradient[:, : self._size] += by_source[:, : self._size]
        gradient[:, self._size :] += self._free.pulled_back(by_values, self.values)
        self._found = height, gradient
        return self._found

    def log_density(self) -> Floats:
        return self._evaluated()[0]

    def gradient(self) -> Floats:
        return self._evaluated()[1]

    def gradient_at(self, point: Floats) -> Floats:
        self.move_to(point)
        return self.gradient()

    def curvature(self) -> sparse.csr_array:
        """Minus the Hessian, averaged over the chains and made positive definite. The point may have moved after it."""
        own = [at for given in self._given for at in given.part.factor.own]
        own += [at for each in self._design.derived for at in each.inputs]
        is_own = np.concatenate([np.zeros(self._size, dtype=bool), np.isin(self._free.positions, own)])
        linear = self._through_predictors()
        priors = np.concatenate([np.full(self._size, 1e-6), self._free.normal_precisions]) * ~is_own
        linear = sparse.csr_array(linear + sparse.diags_array(priors + 1e-10 * linear.diagonal()))
        return self._with_own(linear, np.flatnonzero(is_own)) if is_own.any() else linear

    def _bends(self, given: _Given, eta: Floats) -> Floats:
        """Minus each row's second derivatives, averaged over the chains: shape (predictors, predictors, rows)."""
        slopes = given.part.density.total(given.response, eta, self.values)[1]
        bends, shares = np.empty((len(eta), len(eta), eta.shape[2])), np.full(eta.shape[1], 1 / eta.shape[1])
        for at, bend in enumerate(bends):
            checkpoint()
            moved = eta.copy(order="K")
            moved[at] += _DIFFERENCE
            changes = slopes - given.part.density.total(given.response, moved, self.values)[1]
            bend[:] = np.nan_to_num(shares @ changes, posinf=0.0, neginf=0.0) / _DIFFERENCE
            bend[at] = np.maximum(bend[at], 0)
        return bends

    def _through_predictors(self) -> sparse.csr_array:
        size, effects = self.point.shape[1], np.arange(self._size)
        # What is not in the point goes to one further place, which is dropped.
        place_of_parameter = np.full(self.values.shape[1], size)
        place_of_parameter[self._free.positions] = np.arange(self._size, size)
        entries: list[tuple[np.ndarray, np.ndarray, Floats]] = []

        def add(block: Floats, rows: np.ndarray, columns: np.ndarray) -> None:
            entries.append((np.repeat(rows, len(columns)), np.tile(columns, len(rows)), block.ravel()))

        for given, eta in zip(self._given, self.etas, strict=True):
            regression, chains = given.part.regression, min(1 + _ROWS_FOR_A_CURVATURE // eta[:, 0].size, eta.shape[1])
            places = np.concatenate([effects, place_of_parameter[regression.coefficients.positions], [size]])
            places = places[regression.places]
            jacobians = [regression.jacobian(at, given.cells[:, :chains]) for at in range(len(eta))]
            bends = np.tile(self._bends(given, eta), chains) / chains
            for at, other in zip(*np.triu_indices(len(eta)), strict=True):
                (dense, indexed), (other_dense, other_indexed) = jacobians[at], jacobians[other]
                bend = bends[at, other, :, None] * (0.5 if at == other else 1.0)  # the transpose is added below
                weighted = other_dense * bend
                add(dense.T @ weighted, places[at], places[other])
                if indexed is not None:
                    add(indexed.T @ weighted, effects, places[other])
                if other_indexed is not None:
                    add(other_indexed.T @ (dense * bend), effects, places[at])
                if indexed is not None and other_indexed is not None:
                    both = (indexed.T @ sparse.diags_array(bend[:, 0]) @ other_indexed).tocoo()
                    entries.append((both.row, both.col, both.data))
        rows, columns, numbers = map(np.concatenate, zip(*entries, strict=True))
        matrix = sparse.csr_array((numbers, (rows, columns)), shape=(size + 1, size + 1))[:size, :size]
        return matrix + matrix.T

    def _with_own(self, linear: sparse.csr_array, own: Ints) -> sparse.csr_array:
        """The families' own parameters act on the effects as the coefficients that they drag along do.

        Built so, the matrix stays positive definite whatever precision is later added for the effects.
        """
        start, gradient = self.point, self.gradient()
        size = start.shape[1]
        columns = np.empty((size, len(own)))
        for column, at in zip(columns.T, own, strict=True):
            checkpoint()
            changes = gradient - self.gradient_at(start + _DIFFERENCE * (np.arange(size) == at))
            column[:] = np.nan_to_num(changes).mean(axis=0) / _DIFFERENCE
        coefficients = np.setdiff1d(np.arange(self._size, size), own)
        drag = np.linalg.solve(linear[coefficients][:, coefficients].toarray(), columns[coefficients])
        left = columns[own] - columns[coefficients].T @ drag
        sizes, axes = np.linalg.eigh((left + left.T) / 2)
        left = axes * np.maximum(np.abs(sizes), _FLATTEST) @ axes.T
        identity = sparse.eye_array(size, format="csr")
        shear = identity + identity[coefficients].T @ sparse.csr_array(drag) @ identity[own]
        return sparse.csr_array(shear.T @ linear @ shear + identity[own].T @ sparse.csr_array(left) @ identity[own])
