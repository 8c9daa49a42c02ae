"""Metropolis-within-Gibbs chains over the parameters and every unknown, many advanced together.

This is data augmentation (Tanner and Wong, 1987). A sweep takes each step in turn, or those of them that are due.
"""

from typing import Protocol

import numpy as np

from inla_me.arrays import Floats, Ints
from inla_me.design.types import Design
from inla_me.engines.builtin.blocks import make_blocks
from inla_me.engines.builtin.conjugate import ConjugateBlock
from inla_me.engines.builtin.ridges import Ridges
from inla_me.engines.builtin.spatial.step import make_field_steps
from inla_me.integrate.free import Free
from inla_me.integrate.graph import Graph, State
from inla_me.integrate.sites import make_sites
from inla_me.progress import checkpoint

_CLIMBS = (0, 2)  # the sweeps before which the blocks climb towards their modes
_LESSONS = (7, 16, 40, 70)  # those before which they learn their shape
_SPATIAL_LESSONS = (0, 5, 18, 55)
_SHORT_WARM_UP = 24  # enough for chains that forget quickly
_MIDDLING_WARM_UP = 60
_WARM_UP = 100  # with a spatial field, or true values that could make a ridge
_WARM_UP_ON_RIDGES = (160, 260, 400)
_QUICK = 2.0  # a parameter's variance over its mean squared move in one `_USUAL_PERIOD`; a fresh draw has 0.5
_USUAL_PERIOD, _LONGEST_PERIOD = 3, 8
_FIRST_PACED = 4
_FEW_UNKNOWN = 0.25  # a field with a k-th of this share of its elements unknown moves in every k-th sweep


class Step(Protocol):
    parameters: Ints  # those whose draws it moves, or which follow what it moves

    def update(self, state: State, rng: np.random.Generator, *, adapt: bool) -> None: ...


class Sampler:
    def __init__(self, design: Design, chains: int, rng: np.random.Generator) -> None:
        self.graph, self._rng = Graph(design), rng
        self.blocks = make_blocks(self.graph, chains)  # first, as they take rows out of the graph
        self._sites = make_sites(self.graph)
        conjugate = [block for block in self.blocks if isinstance(block, ConjugateBlock)]
        self._ridges = Ridges(self.graph, self._sites, conjugate)
        self._spatial = make_field_steps(self.graph)
        self._steps: list[Step] = [*self._spatial, *self._sites, *self.blocks, self._ridges]
        self._periods = dict.fromkeys(self._steps, 1)
        self._first_periods: dict[Step, int] = {}  # those with which sampling began
        self.state = self.graph.state(_starts(design, chains), {})

    def sweep(self, *, adapt: bool = False) -> None:
        """Of the chains that it warms up."""
        self.sweep_other(self.state, self._rng, adapt=adapt)

    def sweep_other(self, state: State, rng: np.random.Generator, *, adapt: bool = False) -> None:
        """Unless they adapt, the steps keep nothing of the chains. So several threads may sweep chains of their own."""
        state.sweeps += 1
        for at, step in enumerate(self._steps):
            if (state.sweeps + at) % self._periods[step] == 0:
                checkpoint()
                step.update(state, rng, adapt=adapt)

    def pace(self, needs: Floats) -> None:
        """`needs` says how many times as long the run must become, for each parameter.

        A step that holds the run up is then taken in every sweep. One whose parameters have enough draws rests twice
        as long as it did at first, which cannot lower their effective sample size; and longer if the run will be long.
        """
        self._first_periods = self._first_periods or dict(self._periods)
        for step in (*self._sites, *self.blocks):
            need = needs[step.parameters].max(initial=1e-3)
            slack = max(int(0.5 * needs.max() / need), 2 if need <= 1 else 1)
            is_limiting = need > max(1, 0.7 * needs.max())
            self._periods[step] = 1 if is_limiting else min(slack * self._first_periods[step], _LONGEST_PERIOD)

    def _pace_by_guess(self, demands: Floats) -> None:
        """Before anything is measured: a few gaps hold little back, and neither do the models that fill only those."""
        fastest: dict[int, int] = {}
        for site in self._sites:
            self._periods[site] = int(np.clip(_FEW_UNKNOWN / site.share, 1, 2 * _USUAL_PERIOD))
            of_its_model = _USUAL_PERIOD - (site.share > _FEW_UNKNOWN) - (site.share > 2 * _FEW_UNKNOWN)
            fastest |= dict.fromkeys(site.own_parameters, of_its_model)
        for block in self.blocks:
            if demands[block.parameters].max(initial=0) <= 1 / _USUAL_PERIOD:
                self._periods[block] = min((fastest.get(at, _USUAL_PERIOD) for at in block.parameters), default=1)

    def warm_up(self, demands: Floats) -> None:
        """`demands` has the share of the effective sample size that each parameter must reach."""
        free, points = Free(self.graph.design, self.graph.design.free), []
        for sweep in range(_SHORT_WARM_UP):
            if sweep == _FIRST_PACED:
                self._pace_by_guess(demands)
            self._warm(sweep, _SHORT_WARM_UP)
            points.append(free.point(self.state.values))
        self.may_have_missed_a_ridge = bool(self._ridges.sites)
        if self._spatial or not _forgets_quickly(np.array(points[len(points) // 2 :])):
            self.warm_up_further(demands)

    def warm_up_further(self, demands: Floats) -> None:
        """Ridges take longest to learn, as they must be explored first."""
        if self._ridges.sites:  # a step that rests would look like a ridge
            self._periods = dict.fromkeys(self._steps, 1)
        done, self.may_have_missed_a_ridge = _SHORT_WARM_UP, False
        needs_long = bool(self._spatial or self._ridges.sites)
        for end in (_WARM_UP, *_WARM_UP_ON_RIDGES) if needs_long else (_MIDDLING_WARM_UP,):
            for sweep in range(done, end):
                self._warm(sweep, end)
            done = end
            if end < _WARM_UP_ON_RIDGES[-1]:
                self._ridges.learn()
            if not len(self._ridges):
                self._pace_by_guess(demands)
                break

    def _warm(self, sweep: int, end: int) -> None:
        checkpoint("warming up", sweep / end)
        state, is_new_round = self.state, sweep in (_WARM_UP, *_WARM_UP_ON_RIDGES)
        for step in self._spatial:
            if sweep in _SPATIAL_LESSONS or is_new_round:
                step.learn(state, self._rng)
            # A field that has settled is drawn nearly afresh by each step, and needs fewer than the others.
            self._periods[step] = _USUAL_PERIOD if _SPATIAL_LESSONS[-2] <= sweep < end - 1 else 1
        for block in self.blocks:
            if sweep in (*_CLIMBS, *_LESSONS) or is_new_round:
                block.learn(state, self._rng, memory=0.5 * (sweep > _SHORT_WARM_UP), climbs=sweep in _CLIMBS)
        self.sweep(adapt=True)


def _forgets_quickly(points: Floats) -> bool:
    """Of shape (sweeps, chains, parameters). A drift counts as slowness."""
    moves = np.mean((points[_USUAL_PERIOD:] - points[:-_USUAL_PERIOD]) ** 2, axis=(0, 1))
    return bool(np.all(points.var(axis=(0, 1)) < _QUICK * moves))


def _starts(design: Design, chains: int) -> Floats:
    """Whether high or low values go missing may be open, so the chains try both."""
    values = np.tile([parameter.start for parameter in design.parameters], (chains, 1))
    for level in (level for level in design.levels if level.kind == "missingness"):
        own = design.true_by_name[str(level.covariate)].parts[0].field
        for term in level.predictor.terms:
            if term.field == own and term.parameter is not None and not design.parameters[term.parameter].is_fixed:
                centre = design.fields[own].centre * term.weight.mean()
                signs = (-1.0) ** np.arange(chains)
                values[:, term.parameter] += signs
                for at, column in zip(level.predictor.parameters[:1], level.predictor.columns.T, strict=False):
                    values[:, at] -= signs * centre * (not design.parameters[at].is_fixed) * np.all(column == 1)
    return values
