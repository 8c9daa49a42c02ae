"""Markov steps for the parameters and the random effects, given the true values.

Factors that share no parameter are independent then, so each set of them is a block. A Gaussian one is conjugate; see
conjugate.py. In any other, the coefficients and effects take one Hamiltonian step together (Neal, 2011), whose metric
is their mean curvature; the effects' own parameters then move as in precisions.py.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from inla_me.arrays import Floats
from inla_me.design.effects.matern import spatial_fields
from inla_me.engines.builtin.conjugate import ConjugateBlock, conjugate_block
from inla_me.engines.builtin.density import FullConditional, Part
from inla_me.engines.builtin.effect_priors import EffectPriors, grouped
from inla_me.engines.builtin.precisions import Precisions, Shape
from inla_me.integrate.free import Free
from inla_me.integrate.graph import Factor, Graph, State
from inla_me.progress import checkpoint
from inla_me.sample.metric import Bordered, Metric
from inla_me.sample.steps import adapted_angle, climbed, is_accepted, leap

_SWEEPS_BEFORE_PRECISIONS = 4  # the effects start at zero, which would drive their precisions up


class Block:
    def __init__(self, graph: Graph, positions: Sequence[int], effects: EffectPriors) -> None:
        design, self._graph, self._effects = graph.design, graph, effects
        self._parts = [Part(graph, at, effects.places) for at in positions]
        self._free = Free(design, (at for position in positions for at in parameters_of(graph.factors[position])))
        self.size = effects.size + len(self._free)
        self.parameters = np.concatenate([self._free.positions, effects.free.positions])
        self._angle, self._curvature = 1.0, sparse.csr_array((self.size, self.size))
        is_coefficient = np.array(
            [design.parameters[at].kind in ("beta", "alpha") for at in self._free.positions], bool
        )
        self._precisions = Precisions(effects, is_coefficient) if len(effects.free) else None
        if effects.size:
            pad = sparse.eye_array(self.size, effects.size)
            self._prior_parts = Bordered.of(
                [pad @ each @ pad.T for each in effects.matrices], effects.band_size, effects.width
            )
            self._constraints = None if effects.constraints is None else effects.constraints @ pad.T

    def density(self, state: State) -> FullConditional:
        return FullConditional(self._graph, self._parts, self._effects, self._free, state)

    def learn(self, state: State, memory: float) -> None:
        """Takes the density's shape from where the chains are. `memory` is the share of the old shape that is kept."""
        density, effects = self.density(state), self._effects
        centre = density.point.mean(axis=0)
        self._curvature = memory * self._curvature + (1 - memory) * density.curvature()
        self._shape = Shape(centre, self._curvature, self._metric)
        self._fixed = Bordered.of([self._curvature], effects.band_size, effects.width)
        self._constant_metric = None if effects.size else Metric(self._fixed)
        if self._precisions:
            self._precisions.learn()

    def _metric(self, values: Floats) -> Metric:
        if self._constant_metric:
            return self._constant_metric
        return Metric(self._fixed, self._prior_parts, self._effects.weights(values), self._constraints)

    def climb(self, state: State, rng: np.random.Generator) -> bool:
        """Brings chains that are far from the bulk of the density nearer. Returns whether any was."""
        self.learn(state, memory=0)
        density = self.density(state)
        start = density.point
        density.mark()

        def density_at(point: Floats) -> tuple[Floats, Floats]:
            if point is not density.point:
                density.move_to(point)
            prior, pull = self._effects.log_density(point, state.values)
            return density.log_density() + prior, density.gradient() + pull

        end = climbed(start, density_at, self._metric(state.values))
        if has_moved := bool(np.any(end != start)):
            density.move_to(end)
            density.keep(state, np.any(end != start, axis=1))
        return has_moved

    def update(self, state: State, rng: np.random.Generator, *, adapt: bool) -> None:
        precisions = self._precisions if state.sweeps >= _SWEEPS_BEFORE_PRECISIONS else None
        if precisions:
            precisions.move_centred(state, rng, adapt)
        density, metric, prior_at = self.density(state), self._metric(state.values), self._effects.log_density
        start, before = density.point, density.mark()
        prior, pull = prior_at(start, state.values)

        def gradient_at(point: Floats) -> Floats:
            return density.gradient_at(point) + prior_at(point, state.values)[1]

        end, lost = leap(start, density.gradient() + pull, gradient_at, metric, self._angle, rng)
        log_ratio = density.log_density() - before + prior_at(end, state.values)[0] - prior + lost
        density.keep(state, is_accepted(log_ratio, rng))
        if adapt:
            self._angle = adapted_angle(self._angle, log_ratio)
        if precisions:
            precisions.move_with_effects(state, density, metric, self._shape, rng, adapt)


def parameters_of(factor: Factor) -> list[int]:
    predictors = factor.level.predictors
    multipliers = [each.parameter for p in predictors for each in p.all_products if each.parameter is not None]
    return [*(at for predictor in predictors for at in predictor.parameters), *multipliers, *factor.level.parameters]


def _effects(graph: Graph, factor: Factor) -> set[int]:
    """Spatial fields have steps of their own."""
    products = (product for predictor in factor.level.predictors for product in predictor.all_products)
    held = {field for product in products for field, _ in product.elements if graph.design.fields[field].is_effect}
    return held - spatial_fields(graph.design).keys()


def _independent_sets(graph: Graph) -> list[tuple[list[int], list[int]]]:
    """The factors' positions in each set, and its effects."""
    sets: list[tuple[list[int], set[int], set[int]]] = []
    for position, factor in enumerate(graph.factors):
        members, effects = [position], _effects(graph, factor)
        parameters = set(graph.design.underlying(parameters_of(factor)))
        for other in [other for other in sets if other[1] & effects or other[2] & parameters]:
            sets.remove(other)
            members, effects, parameters = other[0] + members, other[1] | effects, other[2] | parameters
        sets.append((members, effects, parameters))
    return [(members, sorted(effects)) for members, effects, _ in sets]


def make_blocks(graph: Graph) -> list[Block | ConjugateBlock]:
    """Conjugate blocks take their complete rows out of the graph, unless a spatial field's step needs them."""
    blocks, may_restrict = list[Block | ConjugateBlock](), not spatial_fields(graph.design)
    for members, effects in _independent_sets(graph):
        checkpoint()
        if len(members) == 1 and (block := conjugate_block(graph, members[0], effects, may_restrict=may_restrict)):
            blocks.append(block)
        else:
            groups = grouped(graph.design, [graph.factors[at] for at in members], effects)
            blocks += [Block(graph, members, each) for each in groups]
    return [block for block in blocks if block.size]
