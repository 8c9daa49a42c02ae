"""A Gaussian level's parameters and its groups' effects, drawn from its cross-products, given the true values.

This is a partially collapsed Gibbs step (van Dyk and Park, 2008). With the effects integrated out, the variances take
a Hamiltonian step, and the coefficients are drawn with Adler's (1981) over-relaxation. The effects are then drawn anew.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from inla_me.arrays import Floats, Ints
from inla_me.design.types import Design, Level
from inla_me.engines.builtin.cross_products import CrossProducts, Sums, products_needed
from inla_me.engines.builtin.regressions import Regression
from inla_me.integrate.algebra import Matrix, Vector, apply, dot, inverse_root, transposed
from inla_me.integrate.free import Free
from inla_me.integrate.graph import Graph, State
from inla_me.integrate.noise import normals
from inla_me.sample.steps import MOST_NEWTON_STEPS, OVERSHOOT, Dense, adapted_block_angle, climbed, is_accepted, leap

_DIFFERENCE = 1e-5
_FLATTEST = 0.25  # of a variance parameter's curvature, where a prior alone holds it
_FARTHEST = 40.0  # on the real line; a precision beyond it is a number that the algebra cannot use
_MOST_PRODUCTS_OF_A_ROW = 100
_PRODUCTS_THAT_ARE_ALWAYS_CHEAP = 100_000
_LEAST_SPREAD = 1e-4  # of a column, over its size; below it, rounding would tell in the cross-products


class _Groups:
    """Effects that belong to the same independent groups. Each group has `width` of them, its parts."""

    def __init__(self, design: Design, effects: Sequence[int]) -> None:
        fields = {at: design.fields[at] for at in effects}
        widths = {at: max(len(field.parts), 1) for at, field in fields.items()}
        self.width = sum(widths.values())
        self.count = sum(field.size for field in fields.values()) // max(self.width, 1)
        self.parameters = [at for field in fields.values() for at in field.parameters]
        self.places: dict[int, Ints] = {}
        self._structures, first = [], 0
        for at, field in fields.items():
            assert field.structure
            group, part = np.divmod(np.arange(field.size), widths[at])
            self.places[at], own = (first + part) * self.count + group, slice(first, first + widths[at])
            matrices = field.structure.matrices()
            of_a_group = np.zeros((len(matrices), self.width, self.width))
            of_a_group[:, own, own] = [each.tocsr()[: widths[at], : widths[at]].toarray() for each in matrices]
            self._structures.append((field.structure, list(field.parameters), of_a_group.reshape(len(matrices), -1)))
            first += widths[at]

    def prior(self, values: Floats) -> tuple[Floats, Floats]:
        """One group's precision matrix, as a row for each chain; and the log determinant for all the groups."""
        precision, determinant = np.zeros((len(values), self.width**2)), np.zeros(len(values))
        for structure, own, matrices in self._structures:
            precision += structure.weights(values[:, own]) @ matrices
            determinant += structure.log_determinant(values[:, own])
        return precision, determinant


@dataclass(frozen=True)
class _Residuals:
    """What the variances' density needs, at some coefficients and with no effects."""

    squares: Floats
    by_group: Vector  # their products with each part's column
    within: Floats


class ConjugateBlock:
    def __init__(self, graph: Graph, position: int, groups: _Groups, whole: Regression, *, may_restrict: bool) -> None:
        """With `may_restrict`, the graph loses the complete rows, which `complete_log_density` then stands for."""
        design, level = graph.design, graph.factors[position].level
        self._position, self._groups, self._rows = position, groups, len(level.rows)
        self._precision = next(iter(level.parameters), None)
        self._variances = Free(design, [*level.parameters, *groups.parameters])
        self._coefficients = Free(design, whole.coefficients.positions)
        self._free_rows = np.array([whole.coefficients.row_of[at] for at in self._coefficients.positions], dtype=int)
        self.parameters = np.concatenate([self._coefficients.positions, self._variances.positions])
        self.size = whole.effect_count + len(self.parameters)
        self._whitening, self._angle = Dense(np.eye(len(self._variances))), 2.0

        is_complete = np.full(self._rows, may_restrict)
        for product in level.predictor.all_products:
            is_complete &= ~graph.varies(product, level.rows, ignoring=groups.places)
        is_complete[0] = False  # a factor needs a row
        self._complete_rows = int(is_complete.sum())
        self._cells, self._products = whole.cells, CrossProducts(whole, level.response, groups.width, is_complete)
        self._regression = whole
        if self._complete_rows:
            graph.restrict(position, np.flatnonzero(~is_complete))
            self._regression = Regression(graph, graph.factors[position].level, groups.places, whole.cells)

    def _tau(self, values: Floats) -> Floats:
        return np.ones(len(values)) if self._precision is None else values[:, self._precision]

    def _residuals(self, sums: Sums, values: Floats) -> _Residuals:
        source = self._regression.coefficients.at(values)
        squares = np.einsum("iw,iw->w", np.einsum("ijw,jw->iw", sums.fixed, source), source)
        return _Residuals(squares, list(np.einsum("pjgw,jw->pgw", sums.across, source)), sums.within)

    def _roots(self, within: Floats, tau: Floats, prior: Floats) -> Matrix:
        """Of each group's covariance, given all else."""
        width = self._groups.width
        return inverse_root(
            [[tau * within[i, j] + prior[:, i * width + j] for j in range(width)] for i in range(width)]
        )

    def _log_density(self, point: Floats, values: Floats, residuals: _Residuals) -> tuple[Floats, Floats]:
        """Of the variances, and its gradient. By Fisher's identity, that needs only the effects' moments."""
        free, groups, (chains, size) = self._variances, self._groups, point.shape
        values = free.values(point, values)
        tau, (height, gradient) = self._tau(values), free.log_prior(point, values)
        squares, freedom = tau * residuals.squares, self._rows
        if groups.width:
            nudged = point + _DIFFERENCE * np.eye(size + 1, size, -1)[:, None]
            priors, determinants = groups.prior(free.values(nudged.reshape(-1, size), np.tile(values, (size + 1, 1))))
            priors, determinants = priors.reshape(size + 1, chains, -1), determinants.reshape(size + 1, chains)
            roots, ones = self._roots(residuals.within, tau, priors[0]), np.ones(groups.count)
            scores = [tau * each for each in apply(transposed(roots), residuals.by_group)]
            spreads = [[mean, *root] for mean, root in zip(apply(roots, scores), roots, strict=True)]
            moments = np.array([ones @ dot(one, other) for one in spreads for other in spreads]).T
            expected = determinants - np.vecdot(priors, moments)
            gradient += (expected[1:] - expected[0]).T / (2 * _DIFFERENCE)
            squares = squares - ones @ dot(scores, scores)
            height += determinants[0] / 2 + ones @ np.log(np.prod([row[at] for at, row in enumerate(roots)], axis=0))
            freedom += np.vecdot(priors[0], moments) - groups.count * groups.width
        if free.positions[0] == self._precision:
            gradient[:, 0] += (freedom - squares) / 2
        height += (self._rows * np.log(tau) - squares) / 2
        return np.where(np.abs(point).max(axis=1) < _FARTHEST, height, np.nan), gradient

    def _sums(self, state: State) -> tuple[Sums, Floats]:
        cells = self._cells.at(state.fields, len(state.values), remembers=True)
        return self._products.at(cells), cells

    def learn(self, state: State, rng: np.random.Generator, *, memory: float = 0.0, climbs: bool = False) -> None:
        """As in `HamiltonianBlock`, but only the variances have a shape to learn, and it needs no memory."""
        sums, cells = self._sums(state)
        if climbs:
            self._draw(state, sums, cells, rng, overshoot=0.0)
        if not len(self._variances):
            return
        density_at = partial(self._log_density, values=state.values, residuals=self._residuals(sums, state.values))
        point = self._variances.point(state.values)
        self._whitening = _whitening(point, density_at)
        for _ in range(MOST_NEWTON_STEPS * climbs):
            start, point = point, climbed(point, density_at, self._whitening, self._variances.is_bounded)
            if np.array_equal(start, point):
                break
            self._whitening = _whitening(point, density_at)
        state.values = self._variances.values(point, state.values)

    def update(self, state: State, rng: np.random.Generator, *, adapt: bool) -> None:
        sums, cells = self._sums(state)
        if len(self._variances):
            self._move_variances(state, self._residuals(sums, state.values), rng, adapt)
        self._draw(state, sums, cells, rng, OVERSHOOT)

    def _move_variances(self, state: State, residuals: _Residuals, rng: np.random.Generator, adapt: bool) -> None:
        start = self._variances.point(state.values)
        before, gradient = self._log_density(start, state.values, residuals)
        after = before

        def gradient_at(point: Floats) -> Floats:
            nonlocal after
            after, found = self._log_density(point, state.values, residuals)
            return found

        end, lost = leap(start, gradient, gradient_at, self._whitening, self._angle, rng)
        log_ratio = after - before + lost
        state.values = self._variances.values(np.where(is_accepted(log_ratio, rng)[:, None], end, start), state.values)
        if adapt:
            self._angle = adapted_block_angle(self._angle, log_ratio)

    def _draw(self, state: State, sums: Sums, cells: Floats, rng: np.random.Generator, overshoot: float) -> None:
        groups, regression, chains = self._groups, self._regression, len(state.values)
        tau = self._tau(state.values)
        precision = (tau * sums.fixed).T
        if groups.width:
            roots = self._roots(sums.within, tau, groups.prior(state.values)[0])
            loadings = np.array(apply([[tau * each for each in row] for row in transposed(roots)], list(sums.across)))
            loadings = np.ascontiguousarray(loadings.transpose(3, 1, 0, 2)).reshape(chains, len(sums.fixed), -1)
            precision = precision - loadings @ loadings.swapaxes(1, 2)
        if len(self._coefficients):
            self._draw_coefficients(state, precision, rng, overshoot)
        source = regression.coefficients.at(state.values)
        if groups.width:
            scores = normals(rng, chains, regression.effect_count) - (source.T[:, None] @ loadings)[:, 0]
            effects = apply(roots, list(scores.T.reshape(groups.width, groups.count, chains)))
            source = np.ascontiguousarray(np.concatenate([*effects, source]))
            for at, places in groups.places.items():
                state.fields[at] = source.take(places, axis=0).T
        state.etas[self._position] = regression.eta(source, cells).swapaxes(1, 2)

    def _draw_coefficients(self, state: State, precision: Floats, rng: np.random.Generator, overshoot: float) -> None:
        """`precision` is by the whole source, shape (chains, size, size)."""
        free, source = self._coefficients, self._regression.coefficients.at(state.values).T
        point, rows = free.point(state.values), precision[:, self._free_rows]
        pull = free.log_prior(point, state.values)[1] - (rows @ source[:, :, None])[:, :, 0]
        own = rows[:, :, self._free_rows] + np.diag(free.normal_precisions)
        noise = np.linalg.cholesky(own) @ rng.standard_normal((*point.shape, 1))
        step = np.linalg.solve(own, (1 + overshoot) * pull[:, :, None] + (1 - overshoot**2) ** 0.5 * noise)
        state.values = free.values(point + step[:, :, 0], state.values)

    def complete_log_density(self, state: State) -> Floats:
        """Of the rows that the graph has lost, up to a constant."""
        sums, tau, groups = self._products.of_complete_rows, self._tau(state.values), self._groups
        source = self._regression.coefficients.at(state.values)
        squares = np.sum(source * (sums.fixed[:, :, 0] @ source), axis=0)
        if groups.width:
            vector = np.empty((groups.width * groups.count, len(tau)))
            for at, places in groups.places.items():
                vector[places] = state.fields[at].T
            effects = vector.reshape(groups.width, groups.count, -1)
            pulls = 2 * sums.across[..., 0].swapaxes(1, 2) @ source + np.sum(sums.within * effects, axis=1)
            squares += np.sum(pulls * effects, axis=(0, 1))
        return (self._complete_rows * np.log(tau) - tau * squares) / 2


def _whitening(point: Floats, density_at: Callable[[Floats], tuple[Floats, Floats]]) -> Dense:
    """By the chains' mean curvature."""
    here, step = density_at(point)[1], 100 * _DIFFERENCE
    ahead = np.array([density_at(point + nudge)[1] for nudge in step * np.eye(point.shape[1])])
    curvature = np.nan_to_num(here - ahead).mean(axis=1) / step
    sizes, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    return Dense(axes / np.sqrt(np.maximum(np.abs(sizes), _FLATTEST)))


def conjugate_block(
    graph: Graph, position: int, effects: Sequence[int], *, may_restrict: bool
) -> ConjugateBlock | None:
    """Of a factor that shares no parameter with another, if it is of this kind."""
    design, level = graph.design, graph.factors[position].level
    if level.family.kernel != "gaussian" or not _has_one_grouping(design, level, effects):
        return None
    groups = _Groups(design, effects)
    whole = Regression(graph, level, groups.places)
    coefficients = whole.coefficients.positions
    derived = {at for each in design.derived for at in each.outputs}
    is_normal = all(design.parameters[at].support == "real" or design.parameters[at].is_fixed for at in coefficients)
    if not is_normal or derived & {*coefficients, *level.parameters, *groups.parameters}:
        return None
    is_cheap = products_needed(whole) <= _MOST_PRODUCTS_OF_A_ROW * len(level.rows) + _PRODUCTS_THAT_ARE_ALWAYS_CHEAP
    if not is_cheap or whole.places.min() < whole.effect_count or _loses_digits(whole.dense[0], level.response.value):
        return None
    return ConjugateBlock(graph, position, groups, whole, may_restrict=may_restrict)


def _has_one_grouping(design: Design, level: Level, effects: Sequence[int]) -> bool:
    if any(design.fields[at].kind not in ("iid", "slopes") for at in effects):
        return False
    widths = {at: max(len(design.fields[at].parts), 1) for at in effects}
    elements = (each for product in level.predictor.all_products for each in product.elements)
    groupings = [at // widths[field] for field, at in elements if field in widths]
    counts = {design.fields[at].size // width for at, width in widths.items()}
    return len(counts) <= 1 and all(np.array_equal(each, groupings[0]) for each in groupings)


def _loses_digits(columns: Floats, response: Floats) -> bool:
    """Whether some column hardly varies around a large mean, as times of day in seconds since 1970 would."""
    columns = np.column_stack([columns, response])
    spread = np.ptp(columns, axis=0)
    return bool(np.any((spread > 0) & (spread < _LEAST_SPREAD * np.abs(columns).max(axis=0))))
