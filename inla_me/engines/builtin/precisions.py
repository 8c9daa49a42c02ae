"""Markov steps for the parameters of random effects. No one parametrisation suits all data, so three alternate.

- Centred: a Gibbs step with the effects held. This suits effects that the data fix well.
- Joint: a random walk in which the effects keep their place in a normal approximation to their full conditional,
  after the block update of Knorr-Held and Rue (2002). This suits any effects that are nearly normal.
- Non-centred: a Hamiltonian step with the standardised effects held, in which the coefficients follow their regression
  on the SDs. This suits effects that are far from normal, as with few binary rows a group.

To alternate the first and the last is Yu and Meng's (2011) interweaving. Warming up measures the squared jumping
distance of the last two, and one that adds little is then taken seldom.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from inla_me.arrays import Bools, Floats
from inla_me.engines.builtin.density import FullConditional
from inla_me.engines.builtin.effect_priors import EffectPriors
from inla_me.integrate.graph import State
from inla_me.sample.metric import Metric
from inla_me.sample.steps import Diagonal, Walk, adapted_angle, is_accepted, lattice_step, leap

_FARTHEST = 40.0  # on the real line; a precision beyond it is a number that the algebra cannot use
_SWEEPS_TO_LEARN_FROM = 8
_SWEEPS_REMEMBERED = 12
_WORTHWHILE = 0.15  # a step's share of the squared distance that some parameter travels
_QUICK = 1.0  # the centred move's mean squared jump over the variance, from which it needs no help
_SELDOM = 7  # one sweep in so many, in case the chains come upon a place where only that step gets on
_SHORTEST_ANGLE = 0.7


@dataclass(frozen=True)
class Shape:
    """A normal approximation to a block's density, less the effects' prior; and the metric with that prior."""

    centre: Floats
    curvature: sparse.csr_array
    metric: Callable[[Floats], Metric]


class Precisions:
    def __init__(self, effects: EffectPriors, is_coefficient: Bools) -> None:
        self._effects, self._free, self._is_coefficient = effects, effects.free, is_coefficient
        self._conditional_sds = np.full(len(self._free), 0.3)
        self._walk, self._angle = Walk(np.eye(len(self._free)), 0.3), 1.5
        scaled = effects.scaled_by()
        self._scales = np.array(list(scaled), dtype=int)
        self._members = np.zeros((len(scaled), effects.size + len(is_coefficient)))
        for row, places in zip(self._members, scaled.values(), strict=True):
            row[places] = 1
        tied = np.zeros((0, effects.size)) if effects.constraints is None else effects.constraints
        is_constrained = self._members[:, : effects.size] @ (tied != 0).T > 0
        self._degrees_of_freedom = self._members.sum(axis=1) - is_constrained.sum(axis=1)
        # Once learned: how each coefficient follows each SD, and one over each SD's variance.
        self._coefficient_slopes, self._sd_precisions = np.zeros_like(self._members), np.ones(len(scaled))
        self._information = np.zeros(len(scaled))
        self._draws: list[Floats] = []  # the effects' parameters, then the block's others
        self._squared_jumps: list[Floats] = []  # in each sweep, by move and parameter
        self._is_needed = np.ones(2, dtype=bool)  # the joint move, and the non-centred one

    def learn(self) -> None:
        if len(self._draws) <= _SWEEPS_TO_LEARN_FROM:
            return
        points, others = np.hsplit(np.vstack(self._draws[len(self._draws) // 2 :]), [len(self._free)])
        self._walk, sds = self._walk.shaped_like(points), np.exp(-points[:, self._scales] / 2)
        if len(self._scales):
            slopes = np.linalg.lstsq(sds - sds.mean(axis=0), others - others.mean(axis=0))[0]
            self._coefficient_slopes[:, self._effects.size :] = slopes * self._is_coefficient
            self._sd_precisions = 1 / (sds.var(axis=0) + 1e-12)
        # Each move's mean squared jump in each parameter, over its variance. A fresh draw would have 2.
        jumps = np.mean(self._squared_jumps[len(self._draws) // 2 :], axis=0) / (points.var(axis=0) + 1e-12)
        is_slow = jumps[0] < _QUICK
        is_worthwhile = np.any(is_slow & (jumps[1:] > _WORTHWHILE * jumps.sum(axis=0)), axis=1)
        self._is_needed = is_worthwhile if is_worthwhile.any() else np.full(2, is_slow.any())

    def move_centred(self, state: State, rng: np.random.Generator, adapt: bool) -> None:
        effects, vector, start = self._effects, self._effects.vector(state), self._free.point(state.values)
        squares, point = np.einsum("ksc,cs->ck", effects.products(vector), vector), start.copy()
        for at, sd in enumerate(self._conditional_sds):

            def heights_at(steps: Floats, at: int = at) -> Floats:
                points, others = (np.repeat(each, steps.shape[1], axis=0) for each in (point, state.values))
                points[:, at] += steps.ravel()
                values = self._free.values(points, others)
                weights = effects.weights(values).reshape(*steps.shape, -1)
                normalisers = self._log_normaliser(points, values).reshape(steps.shape)
                return normalisers - np.vecdot(weights, squares[:, None]) / 2

            step, found = lattice_step(heights_at, len(point), sd, rng)
            point[:, at] += step
            if adapt:
                self._conditional_sds[at] *= np.clip(np.median(found) / sd, 0.3, 3) ** 0.5
        state.values = self._free.values(point, state.values)
        if adapt:
            self._before_centred = start

    def _log_normaliser(self, point: Floats, values: Floats) -> Floats:
        return np.where(np.abs(point).max(axis=1) > _FARTHEST, np.nan, self._effects.log_normaliser(point, values))

    def move_with_effects(
        self,
        state: State,
        density: FullConditional,
        metric: Metric,
        shape: Shape,
        rng: np.random.Generator,
        adapt: bool,
    ) -> None:
        """`density` must be where the state is, and `metric` at its parameters."""
        is_due = self._is_needed | (state.sweeps % _SELDOM == 0)
        points = [self._free.point(state.values)]
        if is_due[0]:
            self._move_jointly(state, density, metric, shape, rng, adapt)
        points.append(self._free.point(state.values))
        if is_due[1] and len(self._scales):
            self._move_noncentred(state, density, rng, adapt)
        if adapt:
            points.append(self._free.point(state.values))
            self._squared_jumps.append(np.mean(np.diff([self._before_centred, *points], axis=0) ** 2, axis=1))
            self._draws.append(np.hstack([points[-1], density.point[:, self._effects.size :]]))

    def _moved(self, values: Floats, step: Floats) -> tuple[Floats, Floats]:
        """New values, and the change in the effects' normaliser. Where that is not finite, the values stay."""
        point = self._free.point(values)
        points = np.vstack([point + step, point])
        both = self._free.values(points, np.vstack([values, values]))
        after, before = np.split(self._log_normaliser(points, both), 2)
        return np.where(np.isfinite(after - before)[:, None], both[: len(values)], values), after - before

    def _move_jointly(
        self,
        state: State,
        density: FullConditional,
        metric: Metric,
        shape: Shape,
        rng: np.random.Generator,
        adapt: bool,
    ) -> None:
        """The point keeps its standardised place in the approximation given the parameters."""
        height = density.mark()
        point, (values, log_ratio) = density.point, self._moved(state.values, self._walk.step(len(state.values), rng))
        try:
            new_metric = shape.metric(values)
        except np.linalg.LinAlgError:
            return
        linear = density.gradient_at(np.tile(shape.centre, (len(point), 1))) + shape.curvature @ shape.centre
        prior, pull = self._effects.log_density(point, state.values)
        old = -metric.whiten(linear - (shape.curvature @ point.T).T + pull)
        # Constraints rule out other whitened directions under the new precisions, so the old ones are filled in.
        noise = rng.standard_normal(point.shape) if metric.forbidden is not None else 0.0 * old
        new = new_metric.allowed(old + noise - metric.allowed(noise))
        density.values = values
        density.move_to(new_metric.colour(new + new_metric.whiten(linear)))
        log_ratio += density.log_density() - height + self._effects.log_density(density.point, values)[0] - prior
        log_ratio += (np.vecdot(new, new) - np.vecdot(old, old)) / 2 + metric.log_volume - new_metric.log_volume
        density.keep(state, is_accepted(log_ratio, rng))
        self._walk = self._walk.adapted(log_ratio) if adapt else self._walk

    def _move_noncentred(self, state: State, density: FullConditional, rng: np.random.Generator, adapt: bool) -> None:
        """A Hamiltonian step of the effects' SDs, in which the effects keep their standard scores."""
        height = density.mark()
        point, step = density.point, np.zeros((len(state.values), len(self._free)))
        start = state.values[:, self._free.positions[self._scales]] ** -0.5
        axes = self._members * point[:, None] / start[:, :, None] + self._coefficient_slopes

        def gradient_at(sds: Floats) -> Floats:
            return np.vecdot(axes, density.gradient_at(point + ((sds - start)[:, None] @ axes)[:, 0])[:, None])

        gradient = np.vecdot(axes, density.gradient()[:, None])
        if adapt:  # the variance of a log density's slope is its mean curvature
            self._information += (np.nan_to_num(np.mean(gradient**2, axis=0)) - self._information) / _SWEEPS_REMEMBERED
        whitening = Diagonal((self._information + self._sd_precisions) ** -0.5)
        end, lost = leap(start, gradient, gradient_at, whitening, self._angle, rng)
        growth = np.log(end / start)
        step[:, self._scales] = -2 * growth
        values, log_ratio = self._moved(state.values, step)
        # The step is in the SDs, and the prior is of the log precisions.
        log_ratio += density.log_density() - height + lost + growth @ (self._degrees_of_freedom - 1)
        log_ratio += (
            self._effects.log_density(density.point, values)[0] - self._effects.log_density(point, state.values)[0]
        )
        density.values[:, self._free.positions] = values[:, self._free.positions]
        density.keep(state, is_accepted(log_ratio, rng))
        self._angle = max(adapted_angle(self._angle, log_ratio, 0.6), _SHORTEST_ANGLE) if adapt else self._angle
