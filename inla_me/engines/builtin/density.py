"""The density of some factors' parameters and random effects, given the true values."""

from functools import cached_property

import numpy as np
from scipy import sparse

from inla_me.arrays import Bools, Floats, Ints
from inla_me.engines.builtin.effect_priors import EffectPriors
from inla_me.engines.builtin.regressions import Layout
from inla_me.integrate.free import Free
from inla_me.integrate.graph import Evaluator, Graph, State
from inla_me.progress import checkpoint

_DIFFERENCE = 1e-4
_FLATTEST = 0.02


class FullConditional:
    """A point is the effects' vector, then the free parameters. The effects' own prior is left out."""

    def __init__(
        self, graph: Graph, layouts: dict[int, list[Layout]], effects: EffectPriors, free: Free, state: State
    ) -> None:
        self._free, self._size, self.values = free, effects.size, state.values
        self._design, self._effects, self._positions = graph.design, effects, list(layouts)
        self.etas = [state.etas[position] for position in layouts]
        self._parts = []
        for position, each in layouts.items():
            factor = graph.factors[position]
            evaluator = Evaluator(graph.design, state.fields, factor.level.rows)
            regressions = [layout.given(evaluator, state.values) for layout in each]
            self._parts.append((factor, factor.response(state.fields), regressions))
        self.point = np.concatenate([effects.vector(state), free.point(state.values)], axis=1)

    @cached_property
    def _prior(self) -> tuple[Floats, Floats]:
        return self._free.log_prior(self.point[:, self._size :], self.values)

    def move_to(self, point: Floats) -> None:
        self.point, self.values = point, self._free.values(point[:, self._size :], self.values)
        source = np.concatenate([point[:, : self._size], self.values], axis=1) if self._size else self.values
        self.etas = [
            np.array([each.eta(source) for each in regressions])
            if regressions[1:]
            else regressions[0].eta(source)[None]
            for _, _, regressions in self._parts
        ]
        vars(self).pop("_prior", None)

    def keep(self, state: State, old_point: Floats, is_taken: Bools) -> None:
        """Puts this point into the state of the chains that accept it. The others go back to the old one."""
        state.values = np.where(is_taken[:, None], self.values, state.values)
        for position, eta in zip(self._positions, self.etas, strict=True):
            eta[:, ~is_taken] = state.etas[position][:, ~is_taken]
            state.etas[position] = eta
        self.point, self.values = np.where(is_taken[:, None], self.point, old_point), state.values
        self._effects.store(state, self.point)
        vars(self).pop("_prior", None)

    def log_density(self) -> Floats:
        parts = zip(self._parts, self.etas, strict=True)
        heights = (factor.log_density(response, eta, self.values).sum(axis=1) for (factor, response, _), eta in parts)
        return sum(heights, self._prior[0])

    def gradient(self) -> Floats:
        gradient = np.zeros((len(self.values), self._size + self.values.shape[1]))
        for (factor, response, regressions), eta in zip(self._parts, self.etas, strict=True):
            slopes, by_own = factor.derivatives(response, eta, self.values)
            if len(factor.own):
                gradient[:, self._size + factor.own] += by_own
            for regression, slope in zip(regressions, slopes, strict=True):
                regression.add_gradient(gradient, slope)
        by_free = self._free.pulled_back(gradient[:, self._size :], self.values) + self._prior[1]
        return np.concatenate([gradient[:, : self._size], by_free], axis=1) if self._size else by_free

    def gradient_at(self, point: Floats) -> Floats:
        self.move_to(point)
        return self.gradient()

    def curvature(self) -> sparse.csr_array:
        """Minus the Hessian, averaged over the chains and made positive definite. The point may have moved after it."""
        own = [at for factor, _, _ in self._parts for at in factor.own]
        own += [at for each in self._design.derived for at in each.inputs]
        is_own = np.concatenate([np.zeros(self._size, dtype=bool), np.isin(self._free.positions, own)])
        places = np.concatenate([np.arange(self._size), self._size + self._free.positions])
        linear = self._through_predictors()[places][:, places]
        priors = np.concatenate([np.full(self._size, 1e-6), self._free.normal_precisions]) * ~is_own
        linear = sparse.csr_array(linear + sparse.diags_array(priors + 1e-10 * linear.diagonal()))
        return self._with_own(linear, np.flatnonzero(is_own)) if is_own.any() else linear

    def _through_predictors(self) -> sparse.csr_array:
        """By the source."""
        width, chains = self._size + self.values.shape[1], len(self.values)
        entries: list[tuple[np.ndarray, np.ndarray, Floats]] = []

        def add(block: Floats, rows: np.ndarray, columns: np.ndarray) -> None:
            entries.append((np.repeat(rows, len(columns)), np.tile(columns, len(rows)), block.ravel()))

        for (factor, response, regressions), eta in zip(self._parts, self.etas, strict=True):
            slopes = factor.derivatives(response, eta, self.values)[0]
            jacobians = [(regression.layout.places, *regression.jacobian(width)) for regression in regressions]
            for at, (places, dense, indexed) in enumerate(jacobians):
                checkpoint()
                moved = eta + _DIFFERENCE * (np.arange(len(eta)) == at)[:, None, None]
                bends = (
                    np.nan_to_num(slopes - factor.derivatives(response, moved, self.values)[0]) / _DIFFERENCE / chains
                )
                bends[at] = np.maximum(bends[at], 0)
                for bend, (other_places, other_dense, other_indexed) in zip(bends, jacobians, strict=True):
                    weighted = other_dense * bend.ravel()
                    add(dense @ weighted.T, places, other_places)
                    if indexed is not None:
                        across = (indexed.T @ weighted.T)[: self._size]
                        add(across, np.arange(self._size), other_places)
                        add(across.T, other_places, np.arange(self._size))
                    if indexed is not None and other_indexed is not None:
                        both = (indexed.T @ sparse.diags_array(bend.ravel()) @ other_indexed).tocoo()
                        entries.append((both.row, both.col, both.data))
        rows, columns, numbers = map(np.concatenate, zip(*entries, strict=True))
        matrix = sparse.csr_array((numbers, (rows, columns)), shape=(width, width))
        return (matrix + matrix.T) / 2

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
