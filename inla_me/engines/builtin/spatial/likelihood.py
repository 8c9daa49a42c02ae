"""The factors that a spatial field bears on, given the field.

In an imputation model, a field and the true values that scatter closely around it would hold each other in place. So
those are `carried`: they are given as scores, and follow the field.
"""

from dataclasses import dataclass, replace

import numpy as np

from inla_me.arrays import Floats, Ints
from inla_me.design.effects.matern import holds
from inla_me.engines.builtin.blocks import parameters_of
from inla_me.engines.builtin.spatial.scores import Evidence, Scored, with_one
from inla_me.engines.builtin.spatial.slopes import Differentiable, Gradient
from inla_me.integrate.free import Free
from inla_me.integrate.graph import Fields, Graph, GraphFactor, State
from inla_me.integrate.neighbours import Domain, Move, Reach


@dataclass(frozen=True)
class Carried:
    """The open elements of the true values that a factor models, and of any that a Berkson error ties to those."""

    position: int  # of the factor
    field: int
    elements: Ints
    follower: int | None
    followed: Ints  # among `elements`


def open_elements(graph: Graph, field: int) -> Ints:
    """Neither known nor bounded."""
    elements, bounds = graph.unknown[field], graph.design.fields[field].bounds
    elements = np.setdiff1d(elements, graph.pins[field].units) if field in graph.pins else elements
    return elements if bounds is None else elements[np.isinf(bounds[:, elements]).all(axis=0)]


def find_carried(graph: Graph, spatial: int) -> Carried | None:
    for position, level in enumerate(factor.level for factor in graph.factors):
        if not holds(level, spatial) or level.kind != "imputation" or level.category:
            continue
        field = level.predictor.terms[0].field
        elements, follower, followed = open_elements(graph, field), None, np.arange(0)
        for terms in (each.predictor.terms for each in graph.design.levels if each.kind == "berkson"):
            if len(terms) == 2 and terms[1].field == field:
                follower = terms[0].field
                followed = np.flatnonzero(np.isin(elements, open_elements(graph, follower)))
        return Carried(position, field, elements, follower, followed) if len(elements) else None
    return None


@dataclass
class Evaluated:
    """The log-likelihood's gradient at a point, and what it takes to move the chains there."""

    fields: dict[int, Floats]
    etas: dict[int, Floats]
    gradient: Gradient
    by_scores: Floats
    by_point: Floats | float = 0.0  # besides what comes through the parameters' values
    carried: Scored | None = None


class Likelihood:
    def __init__(self, graph: Graph, spatial: int, carried: Carried | None, held: int | None) -> None:
        """One parameter may be `held`, and is then not among the `free` ones."""
        design, self._graph, self.spatial, self._carried = graph.design, graph, spatial, carried
        fields = [at for at in (carried.field, carried.follower) if at is not None] if carried else []
        self._predictors: dict[int, list[Differentiable]] = {}
        for position, level in enumerate(factor.level for factor in graph.factors):
            is_own = carried and position == carried.position
            given = [replace(level.predictor, terms=level.predictor.terms[1:])] if is_own else level.predictors
            predictors = [Differentiable(design, each, level.rows, [spatial, *fields]) for each in given]
            if any(each.is_moved for each in predictors):
                self._predictors[position] = predictors
        shared = (at for position in self._predictors for at in parameters_of(graph.factors[position]) if at != held)
        self.free = Free(design, (*design.fields[spatial].parameters, *shared))
        self.size = len(carried.elements) if carried else 0
        self._others = [at for at in self._predictors if not carried or at != carried.position]
        every = np.arange(design.fields[fields[0]].size if fields else 0)
        self._sources = every.copy()
        if carried:
            self._sources[carried.elements] = len(every) + np.arange(self.size)
        reach = Reach(design, dict.fromkeys(fields, Move(every, every, np.ones(len(every)))))
        self._domain = Domain(design, reach, len(every)) if fields else None

    @property
    def is_straight(self) -> bool:
        return all(each.is_straight for predictors in self._predictors.values() for each in predictors)

    def direct_readings(self) -> tuple[int | None, Ints]:
        """The places where a Gaussian factor reads the field itself, and that factor's precision."""
        for position in self._predictors:
            factor = self._graph.factors[position]
            if factor.family.kernel != "gaussian" or len(factor.own) != 1:
                continue
            for element in (each for product in factor.level.predictor.products for each in product.elements):
                if element.field == self.spatial:
                    hidden = self._carried.elements if self._carried else np.arange(0)
                    return int(factor.own[0]), np.unique(np.delete(element.at, hidden))
        return None, np.arange(0)

    def learn(self, state: State) -> None:
        """What the other factors say of the carried values."""
        if not (carried := self._carried):
            return

        def slope_at(point: Floats, true: Floats) -> Floats:
            values, fields = self.free.values(point, state.values), self._with_true(state.fields, true)
            found = Evaluated(fields, {}, Gradient(np.zeros_like(values), {}), np.zeros_like(true))
            self._add_others(found, values)
            return self._by_true(found.gradient)

        true = state.fields[carried.field].take(carried.elements, axis=1)
        self._evidence = Evidence.around(slope_at, self.free.point(state.values), true)
        factor = self._graph.factors[carried.position]
        self._weight = factor.level.response.weight[carried.elements]
        self._precision = int(factor.own[0]) if factor.family.kernel == "gaussian" else None
        if self._precision is None:
            self._weight = self._weight / np.mean(state.etas[carried.position] ** 2 * factor.level.response.weight)

    def _with_carried(self, whole: Floats, carried: Floats) -> Floats:
        """A copy in which the carried elements are replaced. Assigning to them takes several times as long."""
        return np.hstack([whole, carried]).take(self._sources, axis=1)

    def _with_true(self, fields: Fields, true: Floats) -> dict[int, Floats]:
        carried = self._carried
        assert carried
        moved = {**fields, carried.field: self._with_carried(fields[carried.field], true)}
        if carried.follower is not None:
            elements = carried.elements[carried.followed]
            moved[carried.follower] = fields[carried.follower].copy()
            moved[carried.follower][:, elements] += true[:, carried.followed] - fields[carried.field][:, elements]
        return moved

    def _by_true(self, gradient: Gradient) -> Floats:
        carried = self._carried
        assert carried
        if carried.field not in gradient.fields:
            return np.zeros((len(gradient.values), self.size))
        slope = gradient.fields[carried.field].take(carried.elements, axis=1)
        if carried.follower is not None:
            slope[:, carried.followed] += gradient.fields[carried.follower][:, carried.elements[carried.followed]]
        return slope

    def _given(self, means: Floats, point: Floats, values: Floats) -> tuple[Scored, Floats]:
        """The carried values' normals, and the part of their precision that their own factor gives."""
        precision = self._weight if self._precision is None else values[:, self._precision, None] * self._weight
        pull = precision * means + with_one(point) @ self._evidence.pulls
        return Scored(np.atleast_2d(precision + self._evidence.precision), pull), precision

    def scores(self, state: State) -> Floats:
        if not (carried := self._carried):
            return np.empty((len(state.values), 0))
        true = state.fields[carried.field].take(carried.elements, axis=1)
        means = state.etas[carried.position][0].take(carried.elements, axis=1) + true
        return self._given(means, self.free.point(state.values), state.values)[0].scores_of(true)

    def _slopes(self, factor: GraphFactor, found: Evaluated, eta: Floats, values: Floats) -> Floats:
        slopes, by_own = factor.derivatives(factor.response(found.fields), eta, values)
        if len(factor.own):
            found.gradient.values[:, factor.own] += by_own
        return slopes

    def _add_others(self, found: Evaluated, values: Floats) -> None:
        for position in self._others:
            predictors = self._predictors[position]
            evaluator = predictors[0].evaluator(found.fields)
            found.etas[position] = np.array([each.eta(evaluator, values) for each in predictors])
            slopes = self._slopes(self._graph.factors[position], found, found.etas[position], values)
            for predictor, slope in zip(predictors, slopes, strict=True):
                predictor.add_gradient(found.gradient, slope, evaluator, found.fields, values)

    def at(self, fields: Fields, point: Floats, values: Floats, scores: Floats) -> Evaluated:
        found = Evaluated(dict(fields), {}, Gradient(np.zeros_like(values), {}), np.zeros_like(scores))
        if not (carried := self._carried):
            self._add_others(found, values)
            return found
        (predictor,) = self._predictors[carried.position]
        evaluator = predictor.evaluator(fields)
        all_means = predictor.eta(evaluator, values)
        means = all_means.take(carried.elements, axis=1)
        found.carried, precision = self._given(means, point, values)
        found.fields = self._with_true(fields, found.carried.unknowns_at(scores))
        self._add_others(found, values)
        eta = found.etas[carried.position] = (all_means - found.fields[carried.field])[None]
        (slope,) = self._slopes(self._graph.factors[carried.position], found, eta, values)
        by_means = slope.take(carried.elements, axis=1)
        by_true = self._by_true(found.gradient) - by_means
        found.by_scores, by_precision, by_pull = found.carried.pulled_back(by_true)
        found.by_point = by_pull @ self._evidence.pulls[1:].T
        if self._precision is not None:
            found.gradient.values[:, self._precision] += (by_precision + by_pull * means) @ self._weight
        slope = self._with_carried(slope, by_means + by_pull * precision)
        predictor.add_gradient(found.gradient, slope, evaluator, fields, values)
        return found

    def log_density(self, found: Evaluated, values: Floats) -> Floats:
        """Of the data and the carried values' scores."""
        height = np.zeros(len(values)) + (found.carried.log_volume() if found.carried else 0.0)
        for position, eta in found.etas.items():
            factor = self._graph.factors[position]
            height += factor.log_density(factor.response(found.fields), eta, values).sum(axis=1)
        if self._domain:
            is_inside = np.atleast_2d(self._domain.admits(State(values, found.fields, []))).all(axis=1)
            return np.where(is_inside, height, -np.inf)
        return height
