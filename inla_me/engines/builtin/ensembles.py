"""A logistic block whose random intercepts are summed over lattices while the rest of it moves; see lattices.py.

A few binary rows say so little of their intercept, and in so skewed a way, that no parametrisation frees its SD.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from inla_me.design.types import Element
from inla_me.engines.builtin.density import FullConditional, Part
from inla_me.engines.builtin.effect_priors import WIDEST_BORDER, EffectPriors
from inla_me.engines.builtin.hamiltonian import HamiltonianBlock
from inla_me.engines.builtin.regressions import Regression
from inla_me.integrate.densities import is_bernoulli
from inla_me.integrate.graph import Graph, GraphFactor, State, take

_MOST_ROWS = 200  # of any group, or the product of their chances could underflow
_MOST_USUAL_ROWS = 16  # of a row's group, on average. Intercepts with more are nearly normal
_SD_OF_A_CLIMB = 4.0  # a climb may go so far, and would get lost on a lattice that is too coarse there
_NUDGE = 0.01  # in SDs
_FLATTEST = 1e-3


class EnsembleBlock(HamiltonianBlock):
    def __init__(self, graph: Graph, position: int, intercepts: Element, others: EffectPriors) -> None:
        from inla_me.integrate.lattices import Lattices  # which has no NumPy form

        design, level = graph.design, graph.factors[position].level
        field, predictor = design.fields[intercepts.field], level.predictor
        kept = [p for p in predictor.all_products if all(each.field != intercepts.field for each in p.elements)]
        rest = replace(level, predictor=replace(predictor, terms=(), products=tuple(kept)), parameters=field.parameters)
        self._intercepts, self._lattices = intercepts, Lattices(intercepts.at, field.size, field.parameters[0])
        self._part = Part(position, GraphFactor(design, rest), Regression(graph, rest, others.places), self._lattices)
        super().__init__(graph, [self._part], others)

    @contextmanager
    def _summed(self, state: State, rng: np.random.Generator) -> Iterator[None]:
        """Within it, the state's predictor lacks the intercepts. They are then drawn anew."""
        (field, groups), position = self._intercepts, self._part.position
        self._lattices.lay(state.fields[field], state.values, rng)
        state.etas[position] = state.etas[position] - take(state.fields[field], groups)
        yield
        response = self._part.factor.response(state.fields)
        state.fields[field] = self._lattices.draw(response, state.etas[position], state.values, rng)
        state.etas[position] += take(state.fields[field], groups)

    def learn(self, state: State, rng: np.random.Generator, *, memory: float = 0.0, climbs: bool = False) -> None:
        sd = float(np.median(state.values[:, self._part.factor.own])) ** -0.5
        self._lattices.space(max(sd, _SD_OF_A_CLIMB) if climbs else sd)
        if not state.fields[self._intercepts.field].any():
            # Lattices that all held 0 would favour a huge SD. Only their offsets matter, so any spread will do.
            drawn = state.fields[self._intercepts.field] = rng.standard_normal(
                state.fields[self._intercepts.field].shape
            )
            state.etas[self._part.position] += take(drawn, self._intercepts.at)
        with self._summed(state, rng):
            super().learn(state, rng, memory=memory, climbs=climbs)

    def update(self, state: State, rng: np.random.Generator, *, adapt: bool) -> None:
        with self._summed(state, rng):
            super().update(state, rng, adapt=adapt)

    def _curvature_of(self, density: FullConditional) -> sparse.csr_array:
        """A group's rows are no longer independent. So it is measured, along the axes that independence would give."""
        start, gradient = density.point, density.gradient()
        root = np.linalg.cholesky(density.curvature().toarray() + _FLATTEST * np.eye(self.size))
        axes = linalg.solve_triangular(root, np.eye(self.size), lower=True)
        changes = [np.nan_to_num(gradient - density.gradient_at(start + _NUDGE * axis)).mean(axis=0) for axis in axes]
        whitened = np.array(changes) @ axes.T / _NUDGE
        sizes, turned = np.linalg.eigh((whitened + whitened.T) / 2)
        half = root @ turned * np.sqrt(np.maximum(np.abs(sizes), _FLATTEST))
        return sparse.csr_array(half @ half.T)


def ensemble_block(graph: Graph, position: int, effects: Sequence[int]) -> EnsembleBlock | None:
    """Of a factor that shares no parameter with another, if it is of this kind."""
    design, level = graph.design, graph.factors[position].level
    if not effects or not is_bernoulli(level):
        return None
    *rest, largest = sorted(effects, key=lambda at: design.fields[at].size)
    field, products = design.fields[largest], level.predictor.all_products
    uses = [product for product in products if any(each.field == largest for each in product.elements)]
    if field.kind != "iid" or len(field.parameters) != 1 or len(uses) != 1:
        return None
    (use,) = uses
    if use.elements[1:] or use.features or use.parameter is not None or np.any(use.weight != 1):
        return None
    sizes = np.bincount(use.elements[0].at)
    if sizes.max() > _MOST_ROWS or sizes @ sizes > _MOST_USUAL_ROWS * sizes.sum():
        return None
    matrices = {at: structure.matrices() for at in rest if (structure := design.fields[at].structure)}
    if sum(each[0].shape[0] for each in matrices.values()) > WIDEST_BORDER:
        return None
    block = EnsembleBlock(graph, position, use.elements[0], EffectPriors(design, [], {}, matrices))
    return block if block.size else None
