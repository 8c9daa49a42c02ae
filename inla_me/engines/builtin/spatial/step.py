"""One Hamiltonian step for a spatial field, the parameters of all that it bears on, and the true values that follow it.

A point holds the parameters, whitened; then the field's scores; then those of the carried values.
"""

from dataclasses import dataclass

import numpy as np

from inla_me.arrays import Floats
from inla_me.design.effects.matern import spatial_fields
from inla_me.engines.builtin.spatial.field import Axes, Given, Placed
from inla_me.engines.builtin.spatial.intercept import Intercept, find_intercept
from inla_me.engines.builtin.spatial.jump import RangeJump
from inla_me.engines.builtin.spatial.likelihood import Evaluated, Likelihood, find_carried
from inla_me.engines.builtin.spatial.process import Processes, Shift
from inla_me.engines.builtin.spatial.scores import PARAMETER_STEP, Evidence
from inla_me.engines.builtin.spatial.stretch import Stretch
from inla_me.integrate.graph import Graph, State
from inla_me.progress import checkpoint
from inla_me.sample.steps import Diagonal, adapted_angle, is_accepted, leap

_FLATTEST = 0.25  # of a parameter's curvature, where a prior alone holds it
_FIRST_ANGLE = 0.6
_LARGEST_ANGLE = 1.05  # with one leap to a turn, chains stick in the tails
_TURNS = (1.5, 2.1)  # little over a quarter, since all moves at once
_LARGEST_START = 3.0  # in the field's rough SDs
_MOST_SEEN_FOR_JUMPS = 15  # effective parameters; the data refuse a new shape for a field with more


@dataclass(frozen=True)
class _Visit:
    values: Floats
    placed: Placed
    found: Evaluated
    log_prior: Floats
    gradient: Floats


class FieldStep:
    def __init__(
        self, graph: Graph, likelihood: Likelihood, intercept: Intercept | None, processes: Processes, *, leads: bool
    ) -> None:
        """The steps of one field must share one prior, which the step that `leads` chooses."""
        self._graph, self._likelihood, self._intercept = graph, likelihood, intercept
        self._field, self._free, self._processes, self._leads = likelihood.spatial, likelihood.free, processes, leads
        field = graph.design.fields[self._field]
        self._own, self._angle = list(field.parameters), _FIRST_ANGLE
        self.parameters = np.concatenate([self._free.positions, intercept.parameters if intercept else np.arange(0)])
        self._sharpness, direct = likelihood.direct_readings()
        is_unread = self._sharpness is None and not likelihood.size
        may_stretch = leads and is_unread and self._own[0] in self._free.positions
        self._stretch = Stretch(graph, self._field, self.parameters) if may_stretch else None
        self._is_direct = np.isin(np.arange(field.size), direct)
        self._cuts = np.cumsum([len(self._free), field.size])

    def _given(self, point: Floats, values: Floats) -> Given:
        intercept = self._intercept
        sharpness = np.ones((len(values), 1)) if self._sharpness is None else values[:, [self._sharpness]]
        shift = Shift(intercept.prior_slope(values), intercept.precisions.sum()) if intercept else None
        return Given(point, values[:, self._own], sharpness, shift)

    def _anchor(self, state: State) -> None:
        """During a step the intercept stays at one value, and the field holds the rest of their sum."""
        if intercept := self._intercept:
            intercept.shift(state, intercept.sign * (self._anchored_at - state.values[:, intercept.parameters[0]]))

    def learn(self, state: State, rng: np.random.Generator) -> None:
        """Takes the density's shape from where the chains are."""
        is_first = not state.fields[self._field].any()
        if self._intercept:
            self._anchored_at = state.values[:, self._intercept.parameters[0]].mean()
        anchored = state.copy()
        self._anchor(anchored)
        self._learn_axes(anchored)
        if is_first:
            self._start(state, rng)
        self._learn_frame(state if is_first else anchored)

    def _learn_axes(self, state: State) -> None:
        self._likelihood.learn(state)
        point, scores = self._free.point(state.values), self._likelihood.scores(state)

        def slope_at(point: Floats, places: Floats) -> Floats:
            checkpoint()
            values = self._free.values(point, state.values)
            found = self._likelihood.at({**state.fields, self._field: places}, point, values, scores)
            sharpness = np.where(self._is_direct, self._given(point, values).sharpness, 1.0)
            return found.gradient.fields[self._field] / sharpness

        evidence, centre = Evidence.around(slope_at, point, state.fields[self._field]), point.mean(axis=0)[None]
        typical = self._given(centre, self._free.values(centre, state.values[:1]))
        if self._leads:
            information = evidence.precision * np.where(self._is_direct, typical.sharpness[0], 1.0)
            self._processes.choose(information, state.values[:, self._own])
        self._axes = Axes(self._processes.chosen, evidence, self._is_direct, typical)
        is_faint = self._axes.count_seen(typical) < _MOST_SEEN_FOR_JUMPS
        may_jump = self._leads and is_faint and self._own[1] in self._free.positions
        self._jump = RangeJump(self._graph, self._field, self._intercept, self._processes.chosen) if may_jump else None

    def _start(self, state: State, rng: np.random.Generator) -> None:
        """A field of zeros would drive its precision up. Its mean is one step of Newton's, which may overshoot."""
        given = self._given(self._free.point(state.values), state.values)
        scores = rng.standard_normal(state.fields[self._field].shape)
        mean, drawn = (self._axes.place(each, given).places for each in (0 * scores, scores))
        excess = np.abs(mean).max(axis=1, keepdims=True) * given.own[:, :1] ** 0.5 / _LARGEST_START
        state.fields[self._field] = drawn - mean + mean / np.maximum(excess, 1)
        state.etas = self._graph.etas(state.values, state.fields)

    def _learn_frame(self, state: State) -> None:
        """The field's scores still drift a little with the parameters, so those take them along."""
        size, parameters = len(self._free), self._graph.design.parameters
        self._root: Floats = np.eye(size)
        self._drift: Floats = np.zeros((size, len(self._is_direct)))
        self._drift = -self._bends(state)[:, slice(*self._cuts)]
        curvature = self._bends(state)[:, :size]
        is_real = np.array([parameters[at].support == "real" for at in self._free.positions], dtype=bool)
        widest = np.where(is_real, np.maximum(self._free.normal_precisions, 1e-12), _FLATTEST) ** -0.5
        sizes, axes = np.linalg.eigh((curvature + curvature.T) / 2 * np.outer(widest, widest))
        self._root = widest[:, None] * axes / np.sqrt(np.maximum(np.abs(sizes), 1))

    def _bends(self, state: State) -> Floats:
        """How the gradient falls along each parameter's axis, on average: shape (parameters, a point's length)."""
        start = self._point(state)[0]
        here, bends = self._visit(start, state).gradient, np.empty((len(self._free), start.shape[1]))
        for at, bend in enumerate(bends):
            moved = start + PARAMETER_STEP * (np.arange(start.shape[1]) == at)
            bend[:] = np.nan_to_num(here - self._visit(moved, state).gradient).mean(axis=0) / PARAMETER_STEP
        return bends

    def _point(self, state: State) -> tuple[Floats, Placed]:
        point = self._free.point(state.values)
        scores, placed = self._axes.find(state.fields[self._field], self._given(point, state.values))
        whitened = np.linalg.solve(self._root, point.T).T
        return np.hstack([whitened, scores - point @ self._drift, self._likelihood.scores(state)]), placed

    def _visit(self, whole: Floats, state: State, placed: Placed | None = None) -> _Visit:
        checkpoint()
        whitened, scores, carried = np.hsplit(whole, self._cuts)
        point = whitened @ self._root.T
        values = self._free.values(point, state.values)
        placed = placed or self._axes.place(scores + point @ self._drift, self._given(point, values))
        found = self._likelihood.at({**state.fields, self._field: placed.places}, point, values, carried)
        by_scores, by_given = self._axes.pulled_back(placed, found.gradient.fields[self._field])
        by_values = found.gradient.values
        by_values[:, self._own] += by_given.own
        if self._sharpness is not None:
            by_values[:, self._sharpness] += by_given.sharpness[:, 0]
        if intercept := self._intercept:
            by_values[:, intercept.parameters] -= intercept.sign * placed.prior.shift[:, :1] * intercept.precisions
        log_prior, by_point = self._free.log_prior(point, values)
        by_point += self._free.pulled_back(by_values, values) + by_given.point + found.by_point
        by_point += by_scores @ self._drift.T
        return _Visit(values, placed, found, log_prior, np.hstack([by_point @ self._root, by_scores, found.by_scores]))

    def _height(self, visit: _Visit) -> Floats:
        own = visit.log_prior + self._axes.log_density(visit.placed)
        return own + self._likelihood.log_density(visit.found, visit.values)

    def update(self, state: State, rng: np.random.Generator, *, adapt: bool) -> None:
        if self._stretch:
            self._stretch.update(state, rng)
        if self._jump:
            self._jump.update(state, rng)
        self._anchor(state)
        start, placed = self._point(state)
        visit = self._visit(start, state, placed)
        before = self._height(visit)

        def gradient_at(point: Floats) -> Floats:
            nonlocal visit
            visit = self._visit(point, state)
            return visit.gradient

        lost = leap(start, visit.gradient, gradient_at, Diagonal(np.ones(1)), self._angle, rng, _TURNS)[1]
        log_ratio = self._height(visit) - before + lost
        etas = [visit.found.etas.get(position, eta) for position, eta in enumerate(state.etas)]
        state.adopt(State(visit.values, visit.found.fields, etas), is_taken := is_accepted(log_ratio, rng))
        if self._intercept:
            mean, sd = np.where(is_taken[:, None], visit.placed.prior.shift, placed.prior.shift).T
            self._intercept.shift(state, mean + sd * rng.standard_normal(len(mean)))
        self._angle = min(adapted_angle(self._angle, log_ratio), _LARGEST_ANGLE) if adapt else self._angle


def make_field_steps(graph: Graph) -> list[FieldStep]:
    """Carried values cannot get past a jump in a term, so where one may lie, a step that holds them is taken too."""
    steps = []
    for field, structure in spatial_fields(graph.design).items():
        carried, intercept = find_carried(graph, field), find_intercept(graph, field)
        held = int(intercept.parameters[0]) if intercept else None
        first = Likelihood(graph, field, carried, held)
        processes = Processes(structure.points, np.isin(np.arange(len(structure.points)), first.direct_readings()[1]))
        steps.append(FieldStep(graph, first, intercept, processes, leads=True))
        if carried and not first.is_straight:
            steps.append(FieldStep(graph, Likelihood(graph, field, None, held), intercept, processes, leads=False))
    return steps
