"""Markov steps along the directions in which Gibbs sampling crawls.

Where the data say little about some combination of parameters, the sampled true values pin it down all the same, and
it moves by tiny steps. Here the parameters follow a curve fitted to the chains' own history, and each true value
keeps its standardised place in a normal approximation to its density, so that it no longer holds them back.
This is a Metropolis step in a partially non-centred parametrisation (Papaspiliopoulos, Roberts and Sköld, 2007).
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from inla_me.arrays import Floats
from inla_me.engines.builtin.conjugate import ConjugateBlock
from inla_me.integrate.densities import FactorDensity
from inla_me.integrate.free import Free
from inla_me.integrate.graph import Graph, State
from inla_me.integrate.sites import ContinuousSite, Site
from inla_me.sample.steps import Walk, is_accepted

_SLOW = 6.0  # a direction's variance over its mean squared step; its draws are independent after about 4 times this
_MOST_RIDGES = 3
_MOSTLY_UNKNOWN = 0.6  # a field with more of its elements known pins its parameters down well enough
_ARM_STEPS = (0.15, 2.5)  # the least and the most, in a log precision


@dataclass
class _Ridge:
    """A point's place along it is `(point - centre) @ measure`, whose SD is 1."""

    centre: Floats
    measure: Floats
    curve: Floats  # coefficients of the place, and of its square
    walk: Walk

    def moved(self, point: Floats, step: Floats) -> Floats:
        place = ((point - self.centre) @ self.measure)[:, None]
        return point + step * self.curve[0] + step * (2 * place + step) * self.curve[1]


class Ridges:
    def __init__(self, graph: Graph, sites: list[Site], conjugate: list[ConjugateBlock]) -> None:
        self._conjugate, self._densities = conjugate, [FactorDensity(factor) for factor in graph.factors]
        design, self._graph = graph.design, graph
        continuous = [site for site in sites if isinstance(site, ContinuousSite) and site.bounds is None]
        self.sites = [site for site in continuous if site.share > _MOSTLY_UNKNOWN]
        of_effects = {at for field in design.fields for at in field.parameters}
        self._free = Free(design, (at for at in range(len(design.parameters)) if at not in of_effects))
        self.parameters = self._free.positions
        self._ridges: list[_Ridge] = []
        self._is_precision = np.array([design.parameters[at].kind.startswith("tau_") for at in self.parameters])
        self._arms: list[int] = []
        self._points: list[Floats] = []
        self._steps: list[Floats] = []  # those that the other updates made
        self._last: Floats | None = None

    def __len__(self) -> int:
        return len(self._ridges)

    def learn(self) -> None:
        """The slow directions are the generalised eigenvectors of the points' covariance and the steps'."""
        if not self.sites:
            return
        points, steps = (np.vstack(each[len(each) // 2 :]) for each in (self._points, self._steps))
        if len(points) < 8 * len(self._free):
            return
        centre = points.mean(axis=0)
        spread, pace = (points - centre).T @ (points - centre) / len(points), steps.T @ steps / len(steps)
        try:
            slowness, measures = linalg.eigh(spread, pace + 1e-9 * np.diag(np.diag(spread)))
        except (np.linalg.LinAlgError, ValueError):
            return
        earlier, self._ridges = self._ridges, []
        ratios = np.diag(spread) / np.diag(pace) * self._is_precision
        self._arms = [int(at) for at in np.argsort(-ratios)[:_MOST_RIDGES] if ratios[at] > _SLOW / 2]
        for ratio, measure in list(zip(slowness[::-1], measures.T[::-1], strict=True))[:_MOST_RIDGES]:
            if ratio > _SLOW:
                place = (points - centre) @ measure / np.sqrt(ratio)
                curve = np.linalg.lstsq(np.vander(place, 3, increasing=True), points - centre)[0][1:]
                walk = earlier[len(self)].walk if len(self) < len(earlier) else Walk(np.eye(1))
                self._ridges.append(_Ridge(centre, measure / np.sqrt(ratio), curve, walk))

    def update(self, state: State, rng: np.random.Generator, *, adapt: bool) -> None:
        if adapt and self.sites:
            self._points.append(self._free.point(state.values))
            self._steps.append(self._points[-1] - (self._points[-1] if self._last is None else self._last))
        if self._ridges:
            ridge = self._ridges[state.sweeps % len(self._ridges)]
            point = ridge.moved(self._free.point(state.values), ridge.walk.step(len(state.values), rng))
            log_ratio = self._carry_to(point, state, rng)
            ridge.walk = ridge.walk.adapted(log_ratio) if adapt else ridge.walk
        if self._ridges and self._arms:
            # A ridge often ends where a variance vanishes. There its log precision runs on alone, in a long arm.
            point, chains = self._free.point(state.values), len(state.values)
            steps = rng.choice([-1, 1], chains) * np.exp(
                rng.uniform(np.log(_ARM_STEPS[0]), np.log(_ARM_STEPS[1]), chains)
            )
            point[:, self._arms[state.sweeps % len(self._arms)]] += steps
            self._carry_to(point, state, rng)
        self._last = self._free.point(state.values) if adapt else None

    def _log_density(self, state: State) -> Floats:
        height = self._free.log_prior(self._free.point(state.values), state.values)[0]
        for factor, density, eta in zip(self._graph.factors, self._densities, state.etas, strict=True):
            height += density.heights(factor.response(state.fields), eta, state.values) @ np.ones(eta.shape[2])
        return sum((block.complete_log_density(state) for block in self._conjugate), height)

    def _carry_to(self, point: Floats, state: State, rng: np.random.Generator) -> Floats:
        """Moves the chains that accept, and returns the log ratios."""
        old, new = state.copy(), state.copy()
        new.values = self._free.values(point, state.values)
        new.etas = self._graph.etas(new.values, new.fields)
        log_ratio = -self._log_density(state)
        # The way back takes the sites in the opposite order, so both orders must be equally likely.
        sites = self.sites[:: rng.choice([1, -1])]
        for site in sites:
            (before, to_old, old_precision), (after, to_new, precision) = site.normal(old), site.normal(new)
            stretch = np.broadcast_to(np.sqrt(old_precision / precision), to_new.shape)
            log_ratio += np.log(stretch).sum(axis=1) + site.carry(new, after, to_new - stretch * to_old)
            if site is not sites[-1]:
                site.carry(old, before, to_new - stretch * to_old)
        log_ratio += self._log_density(new)
        state.adopt(new, is_accepted(log_ratio, rng))
        return log_ratio
