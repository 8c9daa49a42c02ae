"""Markov steps for the true values and categories, given the parameters and the random effects.

Given all else, the elements of one field are independent. So a site steps all of them at once, in every chain, and
accepts or rejects each by itself. Gaussian factors that are linear in the step add up to one parabola, which is
drawn from directly, with Adler's (1981) over-relaxation; only the other factors are evaluated, for Metropolis's rule.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from inla_me.arrays import Bools, Floats
from inla_me.integrate.abreast import by_chain, by_row
from inla_me.integrate.cells import Cells
from inla_me.integrate.densities import is_bernoulli
from inla_me.integrate.graph import Graph, State, as_slice, take
from inla_me.integrate.neighbours import Domain, Move, Neighbour, Reach, find_neighbours
from inla_me.integrate.noise import exponentials, normals
from inla_me.integrate.parabolas import Parabola, PlainGaussians
from inla_me.sample.steps import OVERSHOOT

_WALK_ACCEPTANCE = 0.44
_POOR_ACCEPTANCE = 0.3
_POOR_UNDER_A_CURVE = 0.6  # a curved term can hold a value in a far tail, which mean acceptance hardly shows
_SHARE_THAT_MAY_STICK = 0.02
_SHARE_THAT_HOLDS_A_MODEL = 0.05  # fewer unknowns hardly slow the parameters of their own model
_FEW_NUMBERS = 1500
_SWEEPS_BETWEEN_WALKS = 6  # where nearly every element moves well without them


def _either(is_first: Bools, first: Floats, second: Floats | float) -> Floats:
    """`np.where`, done on the bits. A branch that the processor cannot foresee takes several times as long."""
    if first.size < _FEW_NUMBERS:
        return np.where(is_first, first, second)
    bits = np.asarray(second, float).view(np.int64)
    changes = first.view(np.int64) ^ bits
    changes *= is_first
    changes ^= bits
    return changes.view(float)


@dataclass
class _Seen:
    """A neighbour at the current values."""

    neighbour: Neighbour
    eta: Floats
    slope: Any
    curved: Any = 0.0
    height: Any = None  # by row; None where the parabola stands for it


class Site:
    def __init__(self, graph: Graph, moves: Mapping[int, Move]) -> None:
        self.design, self.field, self.fields = graph.design, next(iter(moves)), tuple(moves)
        self.count, reach = len(moves[self.field].elements), Reach(graph.design, moves)
        self.elements = as_slice(moves[self.field].elements, graph.design.fields[self.field].size)
        self._moves = [
            (at, as_slice(m.elements, graph.design.fields[at].size), as_slice(m.owners, self.count), m.gain)
            for at, m in moves.items()
        ]
        self._has_unit_gains = all(np.all(move.gain == 1) for move in moves.values())
        self._slope_cells, self._curved_cells = Cells(graph.design), Cells(graph.design)
        self.neighbours = find_neighbours(graph, reach, self.count, (self._slope_cells, self._curved_cells))
        self._plain = PlainGaussians([each for each in self.neighbours if each.is_plain_gaussian], self.count)
        self._others = [each for each in self.neighbours if not each.is_plain_gaussian]
        self.share = self.count / graph.design.fields[self.field].size  # of the field, that it moves
        self.own_parameters = [at for each in self.neighbours for at in each.own_parameters]
        following = {at for each in self.neighbours for at in each.parameters}
        if self.share > _SHARE_THAT_HOLDS_A_MODEL:
            following.update(self.own_parameters)
        self.parameters = np.array(sorted(following), dtype=int)
        self._domain = Domain(graph.design, reach, self.count)

    def update(self, state: State, rng: np.random.Generator, *, adapt: bool) -> None:
        raise NotImplementedError

    def look(self, state: State, neighbours: list[Neighbour]) -> tuple[list[_Seen], Parabola, Parabola]:
        """Also the parabola of the Gaussian neighbours, and one that roughly stands for those that are like them."""
        seen, exact, rough, values = [], Parabola(), Parabola(), state.values
        slope_cells = self._slope_cells.at(state.fields, len(values))
        curved_cells = self._curved_cells.at(state.fields, len(values))
        for neighbour in neighbours:
            factor, each = (
                neighbour.factor,
                _Seen(neighbour, neighbour.eta(state), neighbour.slope(values, slope_cells)),
            )
            response, is_gaussian = factor.response(state.fields), factor.family.kernel == "gaussian"
            precision = factor.family.normal_precision(response, values[:, factor.own]) if neighbour.is_linear else None
            if precision is not None:
                parabola, weighted = exact if is_gaussian else rough, precision * each.slope
                parabola.precision = parabola.precision + neighbour.owners.total(weighted * each.slope)
                parabola.pull = parabola.pull + neighbour.owners.total(weighted * (response.value - each.eta[0]))
            if not (neighbour.is_linear and is_gaussian):
                each.curved = neighbour.curved(values, curved_cells)
                each.height = neighbour.density.heights(response, each.eta, values)
            seen.append(each)
        return seen, exact, rough

    def _look_around(self, state: State) -> tuple[list[_Seen], Parabola, Parabola]:
        """At all the neighbours. The plain ones count in the parabola, but are not among those seen."""
        plain = self._plain.parabola(state)
        if not self._others:
            return [], plain, Parabola()
        seen, exact, rough = self.look(state, self._others)
        return seen, plain + exact if np.ndim(exact.pull) else plain, rough

    def _shift(self, state: State, before: list[Floats], step: Floats) -> None:
        for (field, elements, owners, gain), old in zip(self._moves, before, strict=True):
            change = take(step, owners)
            new = old + (change if self._has_unit_gains else gain * change)
            if isinstance(elements, slice):
                state.fields[field] = new
            else:
                state.fields[field].T[elements] = by_row(new)

    def _current(self, state: State) -> list[Floats]:
        return [take(state.fields[field], elements) for field, elements, _, _ in self._moves]

    def _after(self, state: State, seen: list[_Seen], step: Floats) -> Iterator[tuple[_Seen, Floats, Any]]:
        """Each neighbour's predictor and its curved part, once the fields have taken the step."""
        cells = self._curved_cells.at(state.fields, len(step))
        for each in seen:
            curved, eta = each.neighbour.curved(state.values, cells), each.eta
            if any(each.neighbour.slopes):
                eta = eta + each.slope * each.neighbour.owners.spread(step)
            if not each.neighbour.is_linear:
                eta = eta + (curved - each.curved)
            yield each, eta, curved

    def _tried(
        self, state: State, seen: list[_Seen], step: Floats
    ) -> tuple[Any, list[tuple[_Seen, Floats, Any, Floats]]]:
        """What the step gains in the neighbours that have no parabola, and each of them after it."""
        gain, tried = 0.0, []
        for each, eta, curved in self._after(state, [each for each in seen if each.height is not None], step):
            neighbour = each.neighbour
            height = neighbour.density.heights(neighbour.factor.response(state.fields), eta, state.values)
            gain = gain + neighbour.owners.total(height - each.height)
            tried.append((each, eta, curved, height))
        return gain, tried

    def attempt(
        self, state: State, seen: list[_Seen], step: Floats, log_ratio: Any, rng: np.random.Generator, *, is_last: bool
    ) -> Bools:
        """Takes the step where Metropolis's rule accepts it. `log_ratio` lacks the evaluated neighbours' parts.

        The last attempt puts the predictors into the state. Any other keeps `seen` fit for the next.
        """
        before = self._current(state)
        self._shift(state, before, step)
        gain, tried = self._tried(state, seen, step)
        is_taken = log_ratio + gain + exponentials(rng, *step.shape) > 0
        if len(self._domain):
            is_taken &= self._domain.admits(state)
        step = _either(is_taken, step, 0.0)
        self._shift(state, before, step)
        self._plain.move(state, step)
        for each, eta, curved, height in tried:
            kept = each.neighbour.owners.spread(is_taken)
            if each.neighbour.has_terms:
                each.eta = _either(kept, eta, each.eta)
            if not is_last:
                each.height = _either(kept, height, each.height)
                each.curved = 0.0 if each.neighbour.is_linear else _either(kept, curved, each.curved)
        for each in seen:
            if each.height is None:
                each.eta = each.eta + each.slope * each.neighbour.owners.spread(step)
            if is_last and each.neighbour.has_terms:
                each.neighbour.store(state, each.eta)
        return is_taken

    def _take(self, state: State, seen: list[_Seen], step: Floats) -> None:
        """Takes the step everywhere."""
        self._shift(state, self._current(state), step)
        self._plain.move(state, step)
        for each, eta, _ in self._after(state, seen, step):
            each.neighbour.store(state, eta)


class ContinuousSite(Site):
    """Draws afresh from the parabola, which can cross between modes; and walks, where that is seldom accepted."""

    def __init__(self, graph: Graph, moves: Mapping[int, Move]) -> None:
        super().__init__(graph, moves)
        bounds = graph.design.fields[self.field].bounds
        self.bounds = None if bounds is None else take(bounds, self.elements)
        self._acceptance, self._log_stride, self._sweeps = np.full(self.count, 0.0), np.zeros(self.count), 0
        self._is_often_stuck = True
        self._poor = _POOR_ACCEPTANCE if all(each.is_linear for each in self.neighbours) else _POOR_UNDER_A_CURVE

    def _fresh_step(self, state: State, proposal: Parabola, rng: np.random.Generator) -> Floats:
        centre, sd = proposal.pull / proposal.precision, proposal.precision**-0.5
        if self.bounds is None:
            return (1 + OVERSHOOT) * centre + (1 - OVERSHOOT**2) ** 0.5 * sd * normals(rng, *centre.shape)
        has_floor = np.isfinite(self.bounds[0])
        side, limit = np.where(has_floor, -1.0, 1.0), np.where(has_floor, *self.bounds)
        room = side * (limit - take(state.fields[self.field], self.elements) - centre) / sd
        return centre + side * sd * special.ndtri_exp(special.log_ndtr(room) - exponentials(rng, *centre.shape))

    def normal(self, state: State) -> tuple[list[_Seen], Floats, Any]:
        """The step to the mean, and the precision, of a normal approximation that ignores the current values."""
        seen, exact, rough = self._look_around(state)
        base, before = exact + rough, self._current(state)
        centre, sd = base.pull / base.precision, base.precision**-0.5
        if all(each.height is None for each in seen):
            return seen, centre, base.precision
        gains = []
        for step in (centre - sd, centre, centre + sd):
            self._shift(state, before, step)
            gains.append(self._tried(state, seen, step)[0] - rough.at(step))
        self._shift(state, before, np.zeros_like(centre))
        slope, bend = (gains[2] - gains[0]) / 2, 2 * gains[1] - gains[0] - gains[2]
        is_defined = np.isfinite(slope + bend)
        narrowing = np.where(is_defined, np.maximum(1 + bend, 0.5), 1.0)
        return seen, centre + np.where(is_defined, sd * slope / narrowing, 0.0), base.precision * narrowing

    def carry(self, state: State, seen: list[_Seen], step: Floats) -> Any:
        """Takes the step everywhere. Returns minus infinity for a chain that it takes out of the domain, else 0."""
        self._take(state, seen, step)
        return np.where(np.atleast_2d(self._domain.admits(state)).all(axis=1), 0.0, -np.inf)

    def _outside(self, state: State, step: Floats) -> Any:
        if self.bounds is None:
            return 0.0
        value = take(state.fields[self.field], self.elements) + step
        return np.where((value < self.bounds[0]) | (value > self.bounds[1]), np.inf, 0.0)

    def update(self, state: State, rng: np.random.Generator, *, adapt: bool) -> None:
        seen, exact, rough = self._look_around(state)
        proposal = exact + rough if np.ndim(rough.pull) else exact
        step = self._fresh_step(state, proposal, rng)
        if not len(self._domain) and all(each.height is None for each in seen):
            self._take(state, seen, step)
            return
        walks = self._is_often_stuck or rng.random() < 1 / _SWEEPS_BETWEEN_WALKS
        log_ratio = -rough.at(step) if np.ndim(rough.pull) else 0.0
        is_taken = self.attempt(state, seen, step, log_ratio, rng, is_last=not walks)
        if adapt:
            self._sweeps += 1
            self._acceptance += (is_taken.mean(axis=0) - self._acceptance) / min(self._sweeps, 10)
            self._is_often_stuck = bool(np.mean(self._acceptance < self._poor) > _SHARE_THAT_MAY_STICK)
        if walks:
            exact.pull = exact.pull - exact.precision * _either(is_taken, step, 0.0)
            step = np.exp(self._log_stride) * proposal.precision**-0.5 * normals(rng, *step.shape)
            is_taken = self.attempt(state, seen, step, exact.at(step) - self._outside(state, step), rng, is_last=True)
            if adapt:
                self._log_stride += is_taken.mean(axis=0) - _WALK_ACCEPTANCE


class BinarySite(Site):
    """Tries the other category."""

    def __init__(self, graph: Graph, moves: Mapping[int, Move]) -> None:
        super().__init__(graph, moves)
        # A logistic model's log density is linear in its own response.
        self._own = [each for each in self._others if not each.has_terms and is_bernoulli(each.factor.level)]
        self._others = [each for each in self._others if each not in self._own]

    def update(self, state: State, rng: np.random.Generator, *, adapt: bool) -> None:
        seen, exact, _ = self._look_around(state)
        for own in self._own:
            exact.pull = exact.pull + own.owners.total(own.eta(state)[0])
        step = 1 - 2 * take(state.fields[self.field], self.elements)
        self.attempt(state, seen, step, exact.at(step), rng, is_last=True)


class CategorySite(Site):
    """Tries a draw from the values' own model, at a cost that hardly grows with the categories."""

    def __init__(self, graph: Graph, moves: Mapping[int, Move]) -> None:
        super().__init__(graph, moves)
        (self._own,) = (each for each in self._others if not each.has_terms)
        self._others.remove(self._own)

    def update(self, state: State, rng: np.random.Generator, *, adapt: bool) -> None:
        seen, exact, _ = self._look_around(state)
        drawn = self._own.density.draw(self._own.eta(state), state.values, rng)
        step = by_chain(drawn) - take(state.fields[self.field], self.elements)
        self.attempt(state, seen, step, exact.at(step), rng, is_last=True)


def _each_alone(elements: np.ndarray) -> Move:
    return Move(elements, np.arange(len(elements)), np.ones(len(elements)))


def make_sites(graph: Graph, *, with_shared_errors: bool = True) -> list[Site]:
    design, sites, free = graph.design, list[Site](), {}
    for at, elements in graph.unknown.items():
        free[at] = np.setdiff1d(elements, graph.pins[at].units) if at in graph.pins else elements
    shared = {true.shared_error: true.parts[0].field for true in design.true_values if true.shared_error is not None}
    for at, field in enumerate(design.fields):
        if field.is_effect or not len(free[at]) or (at in shared and not with_shared_errors):
            continue
        moves = {at: _each_alone(free[at])}
        if at in shared and (pins := graph.pins.get(shared[at])) and pins.shared:
            # A validated true value stays what it is, so its own part moves against the shared error.
            moves[shared[at]] = Move(pins.units, pins.shared.index, -pins.shared.weight)
        if field.kind == "response":  # a missing outcome, which its own level proposes
            sites.append(CategorySite(graph, moves))
        elif field.possible is None:
            sites.append(ContinuousSite(graph, moves))
        elif field.possible.shape[1] == 2:
            sites.append(BinarySite(graph, moves))
        else:
            sites.append(CategorySite(graph, moves))
    for level in design.levels:
        # A small Berkson error ties a true value to what it scatters around, so the two also move together.
        if level.kind == "berkson" and len(level.predictor.terms) == 2:
            x, r = (term.field for term in level.predictor.terms)
            if len(both := np.intersect1d(free[x], free[r])):
                sites.append(ContinuousSite(graph, {r: _each_alone(both), x: _each_alone(both)}))
    return sites
