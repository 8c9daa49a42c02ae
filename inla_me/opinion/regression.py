"""The outcome model as an ordinary regression on known columns, by Newton's method.

Random effects are taken at their mode, as in penalised quasi-likelihood, and the scale of each is estimated by the
update of Fellner and Schall (Wood and Fasiolo 2017).
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from inla_me.arrays import Floats
from inla_me.design.outcomes.partial_likelihood import sums_by
from inla_me.design.types import Design, Level
from inla_me.integrate.free import Free
from inla_me.integrate.likelihood import draw_slices
from inla_me.opinion.columns import Columns, OutcomeColumns
from inla_me.opinion.covariate import Belief, Unavailable

_NUDGE = 1e-5
_MOST_STEPS = 60
_CLOSE = 1.0  # the squared distance to the maximum, in standard errors, from which one more step reaches it
_NEAR, _SHORT = 25.0, 0.5  # within this distance, a step that moves no parameter by more needs no check
_NO_MAXIMUM = "the regression on calibrated and imputed values did not converge"
_SHORTEST = 1e-6  # of a step
_SCALE_ROUNDS = 12
_SCALE_SETTLED = 0.03
_PROBES = 16


@dataclass(frozen=True)
class Estimate:
    point: Floats  # the free parameters, on the real line
    effects: Floats
    penalty: sparse.csc_array | None  # the random effects' precision
    spent: float = 0.0  # the degrees of freedom that they take from a Gaussian outcome


@dataclass(frozen=True)
class Local:
    """The objective around an estimate. The random effects are profiled out of `gradient` and `covariance`."""

    gradient: Floats
    covariance: Floats
    effects_step: Floats  # with the parameters held
    effects_gain: float
    drag: Floats  # how the effects move against the parameters
    solve: Callable[[Floats], Floats] | None  # by the effects' own curvature
    by_row: list[tuple[Floats, Floats]]  # for each level: the derivative by the predictor, and minus the second

    @property
    def step(self) -> Floats:
        return self.covariance @ self.gradient


class Regression:
    def __init__(self, design: Design, typical: Floats) -> None:
        """`typical` values of the parameters give the form of the random effects' covariance, but no estimate."""
        self._design, self._typical = design, typical
        of_outcome = (x for x in design.levels if x.kind in ("outcome", "error") and x.covariate is None)
        self.levels = [_observed(level) for level in of_outcome if len(level.observed)]
        used = {e.field for level in self.levels for term in level.predictor.all_products for e in term.elements}
        self._effects = [at for at in design.effects if at in used]
        self._precisions = [self._precision(at) for at in self._effects]
        self._edges = np.cumsum([0, *(each.shape[0] for each in self._precisions)])
        first = dict(zip(self._effects, self._edges.tolist(), strict=False))
        self._columns = [OutcomeColumns(design, level, first, self._edges[-1]) for level in self.levels]
        self.coefficients = [each.coefficients for each in self._columns]  # by level
        coefficients = list(dict.fromkeys(at for each in self.coefficients for at in each))
        self.free = Free(design, [*coefficients, *(at for level in self.levels for at in level.parameters)])
        self._is_own = ~np.isin(self.free.positions, coefficients)
        # For each level, the map from its columns to the free parameters.
        self._places = [1.0 * np.equal.outer(each.coefficients, self.free.positions) for each in self._columns]
        weight = design.sampling.weight if design.sampling else None
        self._weights = [1.0 if weight is None else weight[level.rows] for level in self.levels]
        is_gaussian = self.levels[0].family.kernel == "gaussian"
        self._is_precision = np.isin(self.free.positions, self.levels[0].parameters) & is_gaussian

    def _precision(self, at: int) -> sparse.sparray:
        field = self._design.fields[at]
        assert field.structure is not None
        weights = field.structure.weights(self._typical[None, list(field.parameters)])[0]
        return sum(weight * matrix for weight, matrix in zip(weights, field.structure.matrices(), strict=True))

    def columns(self, beliefs: Mapping[int, Belief]) -> list[Columns]:
        return [each.given(beliefs, self._typical) for each in self._columns]

    def values(self, points: Floats) -> Floats:
        return self.free.values(points, np.tile(self._typical, (len(points), 1)))

    def predictors(self, columns: Sequence[Columns], estimate: Estimate) -> list[Floats]:
        values = self.values(estimate.point[None])[0]
        etas = []
        for each, layout in zip(columns, self._columns, strict=True):
            eta = each.offset + each.fixed @ values[layout.coefficients]
            etas.append(eta if each.random is None else eta + each.random @ estimate.effects)
        return etas

    def first_fit(self, columns: Sequence[Columns]) -> tuple[Estimate, Local]:
        """From the design's rough values. Later fits start from this one, and keep its scales of the random effects."""
        start = self.free.point(np.array([[parameter.start for parameter in self._design.parameters]]))[0]
        factors = np.ones(len(self._effects))
        estimate, local = self.fit(columns, Estimate(start, np.zeros(self._edges[-1]), self._penalty(factors)))
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (self._edges[-1], _PROBES))
        is_free = [
            not all(self._design.parameters[at].is_fixed for at in self._design.fields[field].parameters)
            for field in self._effects
        ]
        for _ in range(_SCALE_ROUNDS if any(is_free) else 0):
            assert local.solve is not None and estimate.penalty is not None
            shrunk = np.mean(probes * local.solve(estimate.penalty @ probes), axis=1)
            freedom = np.maximum(np.add.reduceat(1 - shrunk, self._edges[:-1]), 0)
            squares = np.add.reduceat(estimate.effects * (estimate.penalty @ estimate.effects), self._edges[:-1])
            change = np.where(is_free, (freedom + 1) / (squares + 1), 1.0)
            is_settled = np.abs(np.log(change)).max() < _SCALE_SETTLED and estimate.spent > 0
            factors = factors * change
            estimate = replace(estimate, penalty=self._penalty(factors), spent=float(freedom.sum()))
            estimate, local = self.fit(columns, estimate)
            if is_settled:
                break
        return estimate, local

    def _penalty(self, factors: Floats) -> sparse.csc_array | None:
        blocks = [factor * each for factor, each in zip(factors, self._precisions, strict=True)]
        return sparse.csc_array(sparse.block_diag(blocks)) if blocks else None

    def fit(self, columns: Sequence[Columns], estimate: Estimate) -> tuple[Estimate, Local]:
        for _ in range(_MOST_STEPS):
            local = self.local(columns, estimate)
            distance = local.step @ local.gradient + local.effects_gain
            if distance < _CLOSE:
                return _moved(estimate, local, 1.0), local
            is_safe = distance < _NEAR and np.abs(local.step).max() < _SHORT
            estimate = _moved(estimate, local, 1.0) if is_safe else self._climbed(columns, estimate, local)
        raise Unavailable(_NO_MAXIMUM)

    def _climbed(self, columns: Sequence[Columns], estimate: Estimate, local: Local) -> Estimate:
        height, length = self._height(columns, estimate), 1.0
        while not self._height(columns, moved := _moved(estimate, local, length)) > height:
            length /= 3
            if length < _SHORTEST:
                raise Unavailable(_NO_MAXIMUM)
        return moved

    def _height(self, columns: Sequence[Columns], estimate: Estimate) -> float:
        values = self.values(estimate.point[None])
        height = self.free.log_prior(estimate.point[None], values)[0][0]
        for level, eta, weight in zip(self.levels, self.predictors(columns, estimate), self._weights, strict=True):
            height += np.sum(weight * level.family.log_density(level.response, eta[None], values[:, level.parameters]))
        if estimate.penalty is not None:
            height -= estimate.effects @ (estimate.penalty @ estimate.effects) / 2
        return float(height - estimate.spent / 2 * estimate.point[self._is_precision].sum())

    def local(self, columns: Sequence[Columns], estimate: Estimate) -> Local:
        """Second derivatives by the predictor and by the family's own parameters are differences of the first."""
        count, is_own = len(self.free), self._is_own
        points = estimate.point + _NUDGE * np.vstack([np.zeros((2, count)), np.eye(count)[is_own]])
        values = self.values(points)
        by_values, by_effects = np.zeros_like(values), np.zeros((len(points), self._edges[-1]))
        curvature, across = np.diag(self.free.normal_precisions), np.zeros((self._edges[-1], count))
        own_curvature, by_row = estimate.penalty, []
        parts = zip(columns, self.predictors(columns, estimate), strict=True)
        for at, (each, eta) in enumerate(parts):
            slopes = self._slopes(at, each, eta, values, by_values, by_effects)
            bends = (slopes[0] - slopes[1]) / _NUDGE
            bends = bends if each.random is None else np.maximum(bends, 0)
            weighted = each.fixed * bends[:, None]
            curvature += self._places[at].T @ (each.fixed.T @ weighted) @ self._places[at]
            by_row.append((slopes[0], bends))
            if each.random is not None:
                across += each.random.T @ weighted @ self._places[at]
                own_curvature = own_curvature + each.random.T @ each.random.multiply(bends[:, None])
        gradients = self.free.pulled_back(by_values, values) + self.free.log_prior(points, values)[1]
        gradient = gradients[0] - estimate.spent / 2 * self._is_precision
        curvature[is_own] = (gradients[0] - gradients[2:]) / _NUDGE
        curvature[:, is_own] = curvature[is_own].T
        if not (np.isfinite(curvature).all() and np.isfinite(gradient).all()):
            raise Unavailable(_NO_MAXIMUM)
        if estimate.penalty is None:
            return Local(gradient, _inverse(curvature), np.empty(0), 0.0, across, None, by_row)
        from scipy.sparse.linalg import splu

        across[:, is_own] = (by_effects[0] - by_effects[2:]).T / _NUDGE
        pull = by_effects[0] - estimate.penalty @ estimate.effects
        solve = splu(sparse.csc_array(own_curvature + 1e-9 * sparse.eye_array(len(pull)))).solve
        drag, step = solve(across), solve(pull)
        covariance = _inverse(curvature - across.T @ drag)
        return Local(gradient - drag.T @ pull, covariance, step, float(step @ pull), drag, solve, by_row)

    def _slopes(
        self, at: int, columns: Columns, eta: Floats, values: Floats, by_values: Floats, by_effects: Floats
    ) -> Floats:
        """Adds a level's part to the gradients at each of `values`. The second is at a nudged predictor.

        Returns the first two derivatives by row.
        """
        level, kept = self.levels[at], []
        for some in draw_slices(len(values), len(eta)):
            numbers = np.arange(len(values))[some]
            nudged = eta + _NUDGE * (numbers[:, None] == 1)
            slopes, by_own = level.family.derivatives(
                level.response, nudged, values[some, level.parameters], self._weights[at]
            )
            by_values[some, level.parameters] += by_own
            by_values[some, self._columns[at].coefficients] += slopes @ columns.fixed
            if columns.random is not None:
                by_effects[some] += slopes @ columns.random
            kept.append(slopes[numbers < 2])
        return np.vstack(kept)

    def variances(self, columns: Sequence[Columns], local: Local, subjects: np.ndarray | None) -> Floats:
        """The covariance of the estimate: by a survey's design, or else the larger of the model's and the sandwich.

        Calibrated values leave an outcome more variable than its family says, and a subject's rows alike.
        """
        sampling = self._design.sampling
        if self._effects:
            return local.covariance
        clusters = sampling.cluster if sampling else subjects
        sums = np.zeros((self._design.row_count if clusters is None else clusters.max() + 1, len(self.free)))
        for level, each, places, (slopes, bends) in zip(self.levels, columns, self._places, local.by_row, strict=True):
            if each.fixed.size:
                # Centring stands in for the scores of cuts and baselines, which act as an intercept does.
                has_level = level.parameters or np.any(np.ptp(each.fixed, axis=0) == 0)
                centred = each.fixed - bends @ each.fixed / bends.sum() if has_level else each.fixed
                index = level.rows if clusters is None else clusters[level.rows]
                sums += sums_by(index, centred * slopes[:, None], len(sums)) @ places
        is_slope = np.abs(sums).max(axis=0) > 1e-9 * np.abs(sums).max()
        inner = local.covariance[np.ix_(is_slope, is_slope)]
        spread = sampling.covariance(sums[:, is_slope]) if sampling else sums[:, is_slope].T @ sums[:, is_slope]
        sandwich = inner @ spread @ inner
        # The intercept and the family's parameters keep their regression on the slopes.
        carried = local.covariance[:, is_slope] @ np.linalg.inv(inner)
        excess = sandwich - inner
        if not sampling:
            root = np.linalg.cholesky(inner)
            sizes, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, excess).T))
            excess = (root @ axes * np.maximum(sizes, 0)) @ (root @ axes).T
        return local.covariance + carried @ excess @ carried.T


def _observed(level: Level) -> Level:
    return level if len(level.observed) == len(level.rows) else level.take(level.observed)


def _moved(estimate: Estimate, local: Local, length: float) -> Estimate:
    effects = estimate.effects + length * (local.effects_step - local.drag @ local.step)
    return replace(estimate, point=estimate.point + length * local.step, effects=effects)


def _inverse(curvature: Floats) -> Floats:
    """Away from the maximum the curvature can have the wrong sign."""
    sds = np.sqrt(np.maximum(np.abs(curvature.diagonal()), 1e-12))
    sizes, axes = np.linalg.eigh(curvature / np.outer(sds, sds))
    return (axes / np.maximum(np.abs(sizes), 1e-12)) @ axes.T / np.outer(sds, sds)
