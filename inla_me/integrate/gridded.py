"""The likelihood where one true value in each row has no closed form: it is a sum over fixed values of that one.

The value may enter through any function, meet any family, and have any distribution. Each row's nodes are placed where
its posterior lies, so they serve only near the draws that they were placed for; `tune` checks that, and moves them.
"""

from dataclasses import dataclass

import numpy as np

from inla_me.arrays import Floats, Ints, run_starts
from inla_me.design.terms.true_terms import Computed
from inla_me.design.types import Design, TrueValue
from inla_me.integrate.block import Effects
from inla_me.integrate.graph import Graph
from inla_me.integrate.known import Known
from inla_me.integrate.layout import patterns
from inla_me.integrate.likelihood import Likelihood, over_draws
from inla_me.integrate.sites import make_sites
from inla_me.integrate.spans import Spans, Survey, TooRough, survey
from inla_me.integrate.weighted import row_likelihood

_NODE_COUNTS = (4, 5, 7, 9, 13, 19, 27, 41)
_RUNGS_OF_A_SURVEY = 3
_MOST_PLACINGS = 10
_VAST = 1e100
_FIRST_NODES = 7  # they must carry the climb from a rough start
_INNER_NODES_IN_A_SURVEY = 13
_ROWS_IN_A_PART = 2048


class _Points:
    """Some data rows, each at several values of the true value."""

    def __init__(self, known: Known, rows: Ints, points: Floats) -> None:
        self.shape = points.shape
        self.inner = Likelihood(known.at(np.repeat(rows, points.shape[1]), points.ravel()))
        # Its arrays are shared out among pieces, each of which costs a call.
        self.size = 1 + self.inner.unit_count // min(len(self.inner.blocks) + 1, 4)

    def heights(self, values: Floats) -> Floats:
        return self.inner.by_cluster(values, {}).reshape(len(values), *self.shape)

    def many_heights(self, values: Floats) -> Floats:
        return over_draws(lambda at: self.heights(values[at]), len(values), self.size)


@dataclass(frozen=True)
class _Part:
    """A rule for some rows. Its weights are relative to each row's typical likelihood, so that no sum overflows."""

    rows: Ints
    points: _Points
    log_weights: Floats  # shape (spans, nodes)
    log_typical: Floats  # by row
    starts: Ints  # each row's first span

    def _masses(self, values: Floats) -> tuple[Floats, Floats]:
        """At each node, and in each row."""
        masses = self.points.heights(values)
        np.exp(np.add(masses, self.log_weights, out=masses), out=masses)
        spans = (masses.reshape(-1, masses.shape[2]) @ np.ones(masses.shape[2])).reshape(len(values), -1)
        return masses, spans if spans.shape[1] == len(self.rows) else np.add.reduceat(spans, self.starts, axis=1)

    def by_row(self, values: Floats) -> Floats:
        return np.log(self._masses(values)[1]) + self.log_typical

    def gradient(self, values: Floats, weights: Floats) -> Floats:
        masses, totals = self._masses(values)
        masses *= np.repeat(weights / totals, np.diff(self.starts, append=masses.shape[1]), axis=1)[:, :, None]
        inner = self.points.inner
        return inner.weighted_gradient(values, {}, masses.reshape(len(values), -1)[:, inner.cases.rows])


def _sorted_rows(design: Design, true: TrueValue, unknown: Ints) -> tuple[list[Ints], Ints]:
    """The rows in which it is unknown, in parts that have equally many readings of it; and the other rows.

    Those with few readings need more nodes. Within a part each pattern lies together, so it needs no scattering.
    """
    order = np.argsort(patterns(design.levels, np.arange(design.row_count))[0], kind="stable")
    is_open, readings = np.isin(order, unknown), np.minimum(np.sum(~np.isnan(true.readings), axis=1), 2)[order]
    groups = (order[is_open & (readings == count)] for count in range(3))
    parts = [part for rows in groups if len(rows) for part in np.array_split(rows, -(-len(rows) // _ROWS_IN_A_PART))]
    return parts, order[~is_open]


class GriddedLikelihood:
    def __init__(self, design: Design, true: TrueValue) -> None:
        self._design, self._true, self._graph, self._given = design, true, Graph(design), Known(design, true)
        self._weights = design.sampling.weight if design.sampling else np.ones(design.row_count)
        self.cluster_of_row, field = np.arange(design.row_count), true.parts[0].field
        self._open, self._known_rows, self._known = *_sorted_rows(design, true, self._graph.unknown[field]), None
        start = np.array([[parameter.start for parameter in design.parameters]])
        self._probes = design.completed(start)
        if len(self._known_rows):
            known = self._graph.state(start, {}).fields[field][0, self._known_rows]
            self._known = row_likelihood(self._given.at(self._known_rows, known))
        self._sites = [site for site in make_sites(self._graph) if field in site.fields]
        products = (p for level in design.levels for each in level.predictors for p in each.products)
        bases = dict.fromkeys(feature.basis for product in products for feature in product.features)
        self._jumping = [b for b in bases if isinstance(b, Computed) and b.switches and b.inputs == (true.name,)]
        self._rungs, self._placings = [0] * len(self._open), 0
        self._parts = [
            self._part(self._survey(each, start, _FIRST_NODES), start, _FIRST_NODES) for each in self._spans(start)
        ]

    @property
    def size(self) -> int:
        return sum(part.points.inner.unit_count for part in self._parts) + (self._known.size if self._known else 0)

    def nodes(self) -> tuple[int, ...]:
        """It rises whenever the rule changes."""
        return self._placings, *(self._known.nodes() if self._known else ())

    def _spans(self, values: Floats) -> list[Spans]:
        """Centred on what the readings and the imputation model say, before any outcome is seen."""
        field, state = self._true.parts[0].field, self._graph.state(values, {})
        centre, variance = state.fields[field].copy(), np.zeros_like(state.fields[field])
        for site in self._sites:
            own = [each for each in site.neighbours if each.factor.level.covariate == self._true.name]
            _, exact, rough = site.look(state, own)
            centre[:, site.elements] += (exact + rough).pull / (exact + rough).precision
            variance[:, site.elements] += 1 / (exact + rough).precision
        bounds = self._design.fields[field].bounds
        low, high = np.outer([-np.inf, np.inf], np.ones(centre.shape[1])) if bounds is None else bounds
        every = Spans(self.cluster_of_row, low, high, centre.mean(axis=0), np.sqrt(variance.mean(0) + centre.var(0)))
        return [every.take(rows).cut(self._regime) if self._jumping else every.take(rows) for rows in self._open]

    def _regime(self, rows: Ints, points: Floats) -> Floats:
        """A number that changes wherever a term jumps or has a corner."""
        true = {self._true.name: self._true.to_user_units(points)}
        switches = (switch(true, rows) for basis in self._jumping for switch in basis.switches)
        return sum((np.log(at + np.pi) * each for at, each in enumerate(switches)), np.zeros(len(rows)))

    def _survey(self, spans: Spans, values: Floats, most_nodes: int) -> Survey:
        def heights(rows: Ints, grid: Floats) -> Floats:
            points = _Points(self._given, rows, grid)
            for piece in points.inner.blocks:
                piece.nodes = _INNER_NODES_IN_A_SURVEY
            return points.many_heights(values)

        return survey(spans, heights, len(values), most_nodes)

    def _part(self, found: Survey, values: Floats, count: int, tolerance: float | None = None) -> _Part:
        nodes, shares = found.gauss_rule(count)
        points, starts = _Points(self._given, found.spans.rows, nodes), run_starts(found.spans.rows)
        if tolerance:
            points.inner.tune(values, tolerance, afresh=True)
        average = np.log(np.exp(points.many_heights(values) - found.log_masses[:, :, None]).mean(axis=0))
        typical = found.log_totals.max(axis=0)
        log_weights = np.log(shares) - average - np.repeat(typical, np.diff(starts, append=len(nodes)))[:, None]
        return _Part(
            found.spans.rows[starts], points, np.where(np.isfinite(log_weights), log_weights, -np.inf), typical, starts
        )

    def _surveys(self, values: Floats) -> list[Survey]:
        most = (_NODE_COUNTS[: rung + _RUNGS_OF_A_SURVEY][-1] for rung in self._rungs)
        return [self._survey(spans, values, count) for spans, count in zip(self._spans(values), most, strict=True)]

    def _errors(self, part: _Part, found: Survey, values: Floats) -> Floats:
        """Of the part's log-likelihood at each draw, against a fine grid."""
        return np.nan_to_num(
            self._summed(part, values) - found.log_totals @ self._weights[part.rows],
            nan=_VAST,
            posinf=_VAST,
            neginf=-_VAST,
        )

    def tune(self, values: Floats, tolerance: float, *, afresh: bool) -> float:
        """Raises `TooRough` if no rule is good enough for all these draws."""
        values = values[np.isfinite(self.value(values))]  # an ordinal outcome's cuts may be out of order
        if len(values) < 2:
            raise TooRough
        known_error = self._known.tune(values, tolerance / 2, afresh=afresh) if self._known else 0.0
        if not afresh:
            errors = [self._errors(*each, values) for each in zip(self._parts, self._surveys(values), strict=True)]
            if (error := float(np.std(np.sum(errors, axis=0)))) <= tolerance:
                return known_error + error
            values = np.vstack([self._probes, values])
        if self._placings == _MOST_PLACINGS:
            raise TooRough
        self._probes, self._placings = values, self._placings + 1
        return known_error + self._place(values, tolerance)

    def _place(self, values: Floats, tolerance: float) -> float:
        """The parts with the largest errors get more nodes, until the errors' sum varies little over the draws."""
        surveys, errors = self._surveys(values), np.zeros((len(self._parts), len(values)))
        worst: Ints = np.arange(len(self._parts))
        while True:
            for at in worst:
                if (count := _NODE_COUNTS[self._rungs[at]]) > surveys[at].most_nodes:
                    surveys[at] = self._survey(surveys[at].spans, values, _NODE_COUNTS[-1])
                self._parts[at] = self._part(surveys[at], values, count, tolerance / len(surveys))
                errors[at] = self._errors(self._parts[at], surveys[at], values)
            if (error := float(errors.sum(axis=0).std())) <= tolerance:
                return error
            worst = np.flatnonzero(errors.std(axis=1) >= errors.std(axis=1).max() / 2)
            for at in worst:
                self._rungs[at] += 1
            if max(self._rungs) == len(_NODE_COUNTS):
                raise TooRough

    def _summed(self, part: _Part, values: Floats) -> Floats:
        weights = self._weights[part.rows]
        return over_draws(lambda at: part.by_row(values[at]) @ weights, len(values), part.points.size)

    def value(self, values: Floats) -> Floats:
        known = self._known.value(values) if self._known else np.zeros(len(values))
        return sum((self._summed(part, values) for part in self._parts), known)

    def gradient(self, values: Floats) -> Floats:
        def summed(part: _Part) -> Floats:
            weights = self._weights[part.rows]
            return over_draws(lambda at: part.gradient(values[at], weights), len(values), part.points.size)

        return sum(map(summed, self._parts), self._known.gradient(values) if self._known else np.zeros_like(values))

    def by_cluster(self, values: Floats, effects: Effects) -> Floats:
        by_row = np.empty((len(values), self._design.row_count))
        for part in self._parts:
            by_row[:, part.rows] = part.by_row(values)
        if self._known:
            by_row[:, self._known_rows] = self._known.by_cluster(values, effects)
        return by_row
