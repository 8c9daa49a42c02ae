"""The block for any factors: their coefficients and effects take one Hamiltonian step together (Neal, 2011).

Its metric is their mean curvature. The effects' own parameters then move as in precisions.py.
"""

import numpy as np
from scipy import sparse

from inla_me.arrays import Floats
from inla_me.engines.builtin.density import FullConditional, Part
from inla_me.engines.builtin.effect_priors import EffectPriors
from inla_me.engines.builtin.precisions import Precisions, Shape
from inla_me.integrate.free import Free
from inla_me.integrate.graph import Graph, GraphFactor, State
from inla_me.sample.metric import Bordered, Metric
from inla_me.sample.steps import MOST_NEWTON_STEPS, adapted_block_angle, climbed, is_accepted, leap

_SWEEPS_BEFORE_PRECISIONS = 4  # the effects start at zero, which would drive their precisions up


class HamiltonianBlock:
    def __init__(self, graph: Graph, parts: list[Part], effects: EffectPriors) -> None:
        design, self._graph, self._effects = graph.design, graph, effects
        self._parts = parts
        self._free = Free(design, (at for part in parts for at in parameters_of(part.factor)))
        self.size = effects.size + len(self._free)
        self.parameters = np.concatenate([self._free.positions, effects.free.positions])
        self._angle, self._curvature = 1.6, sparse.csr_array((self.size, self.size))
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

    def learn(self, state: State, rng: np.random.Generator, *, memory: float = 0.0, climbs: bool = False) -> None:
        """Takes the density's shape from where the chains are. `memory` is the share of the old shape that is kept.

        If it `climbs`, chains that are far from the bulk of the density are first brought nearer.
        """
        self._learn_shape(state, memory)
        for _ in range(MOST_NEWTON_STEPS * climbs):
            if not self._climb(state):
                break
            self._learn_shape(state, memory)
        if self._precisions:
            self._precisions.learn()

    def _curvature_of(self, density: FullConditional) -> sparse.csr_array:
        return density.curvature()

    def _learn_shape(self, state: State, memory: float) -> None:
        density, effects = self.density(state), self._effects
        centre = density.point.mean(axis=0)
        self._curvature = memory * self._curvature + (1 - memory) * self._curvature_of(density)
        self._shape = Shape(centre, self._curvature, self._metric)
        self._fixed = Bordered.of([self._curvature], effects.band_size, effects.width)
        self._constant_metric = None if effects.size else Metric(self._fixed)

    def _metric(self, values: Floats) -> Metric:
        if self._constant_metric:
            return self._constant_metric
        return Metric(self._fixed, self._prior_parts, self._effects.weights(values), self._constraints)

    def _climb(self, state: State) -> bool:
        """Returns whether any chain moved."""
        density = self.density(state)
        start = density.point
        density.mark()

        def density_at(point: Floats) -> tuple[Floats, Floats]:
            if point is not density.point:
                density.move_to(point)
            prior, pull = self._effects.log_density(point, state.values)
            return density.log_density() + prior, density.gradient() + pull

        is_bounded = np.append(np.zeros(self._effects.size, dtype=bool), self._free.is_bounded)
        end = climbed(start, density_at, self._metric(state.values), is_bounded)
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
            self._angle = adapted_block_angle(self._angle, log_ratio)
        if precisions:
            precisions.move_with_effects(state, density, metric, self._shape, rng, adapt)


def parameters_of(factor: GraphFactor) -> list[int]:
    predictors = factor.level.predictors
    multipliers = [each.parameter for p in predictors for each in p.all_products if each.parameter is not None]
    return [*(at for predictor in predictors for at in predictor.parameters), *multipliers, *factor.level.parameters]
