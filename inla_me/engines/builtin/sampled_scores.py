"""The mode of a survey's pseudo-posterior where the true values cannot be integrated out.

They are drawn given the parameters. A unit's score is then the mean of its scores with them known (Fisher's
identity), and its information is the mean information less the variance of those scores (Louis's).
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from inla_me.arrays import Floats
from inla_me.design.types import Design
from inla_me.integrate.chained import Chains
from inla_me.integrate.free import Free
from inla_me.integrate.graph import Evaluator, Graph, GraphFactor, State, terms_of
from inla_me.progress import checkpoint

_DIFFERENCE = 1e-7
_ROWS_TIMES_CHAINS, _CHAINS = 20_000, (8, 40)
_ROWS_TIMES_DRAWS, _DRAWS = 600, (200, 2000)  # the first is for each draw that the user asks for
_SWEEPS_AFTER_A_STEP, _SWEEPS_BETWEEN_DRAWS = 8, 2
# In each stage: its share of the draws, its most steps, the step in SDs that ends it, and the least share of the
# information that is taken to be left without the true values. A high one keeps steps short.
_STAGES = ((0.0, 25, 1.0, 0.25), (0.15, 6, 0.7, 0.05), (1.0, 4, 0.5, 0.002))
_LONGEST_LOG_STEP = 0.7
_LARGEST_ERROR = 0.25  # of the mode, in SDs


@dataclass(frozen=True)
class Peak:
    point: Floats
    root: Floats  # lower triangular, of the inverse curvature
    totals: Floats  # by cluster, its weighted scores along the root's columns
    diagnostics: dict[str, float | int | str]
    warnings: tuple[str, ...]


class _Known:
    """One factor, with the true values as one state has them."""

    def __init__(self, graph: Graph, factor: GraphFactor, state: State, weight: Floats) -> None:
        self._factor, self._response, self._weight = factor, factor.response(state.fields), weight[factor.level.rows]
        self._evaluator = Evaluator(graph.design, state.fields, factor.level.rows)
        self._terms = [(each, terms_of(graph.design, each)) for each in factor.level.predictors]
        held = (at for each, terms in self._terms for at in (*each.parameters, *(term.parameter for term in terms)))
        self.parameters = [*factor.own, *(at for at in held if at is not None)]

    def at(self, values: Floats) -> tuple[Floats, Floats]:
        """The rows' log densities, and the gradient of their weighted sum."""
        etas = np.array([self._evaluator.predictor(*each, values) for each in self._terms])
        own, gradient = values[:, self._factor.own], np.zeros_like(values)
        slopes, gradient[:, self._factor.own] = self._factor.family.derivatives(
            self._response, etas if len(etas) > 1 else etas[0], own, self._weight
        )
        for (predictor, terms), slope in zip(self._terms, slopes.reshape(etas.shape), strict=True):
            gradient[:, list(predictor.parameters)] += slope @ predictor.columns
            for term in (term for term in terms if term.parameter is not None):
                gradient[:, term.parameter] += np.sum(slope * self._evaluator.column(term), axis=1)
        return self._factor.log_density(self._response, etas, values), gradient


class _Tally:
    """Sums over draws of the true values, at one point."""

    def __init__(self, graph: Graph, free: Free, point: Floats, values: Floats) -> None:
        assert graph.design.sampling
        self._graph, self._free, self._sampling = graph, free, graph.design.sampling
        points = point + _DIFFERENCE * np.vstack([np.zeros(len(free)), np.eye(len(free))])
        self._nudged = free.values(points, np.tile(values[0], (len(points), 1)))
        prior = free.log_prior(points, self._nudged)[1]
        self.prior_slope, self._prior_information = prior[0], (prior[0] - prior[1:]) / _DIFFERENCE
        self.weight, self.cluster = self._sampling.by_part(self._sampling.unit)
        units = sparse.eye_array(len(self.weight), format="csr")
        self._members = [units[self._sampling.unit[factor.level.rows]] for factor in graph.factors]
        self._scores, self._by_chain = np.zeros((len(free), len(self.weight))), np.zeros((len(values), len(free)))
        self._information, self._squares = np.zeros((2, len(free), len(free)))
        self._draws = 0

    def add(self, state: State) -> None:
        chains, free = len(state.values), self._free
        scores = np.zeros((chains, *self._scores.shape))
        for factor, members in zip(self._graph.factors, self._members, strict=True):
            known = _Known(self._graph, factor, state, self._sampling.weight)
            height, gradient = known.at(state.values)
            gradient = free.pulled_back(gradient, state.values)
            changes = self._nudged[1:, known.parameters] != self._nudged[0, known.parameters]
            for at in np.flatnonzero(changes.any(axis=1)):
                checkpoint()
                values = np.tile(self._nudged[1 + at], (chains, 1))
                moved, moved_gradient = known.at(values)
                scores[:, at] += (moved - height) @ members / _DIFFERENCE
                self._information[at] += (gradient - free.pulled_back(moved_gradient, values)).sum(axis=0) / _DIFFERENCE
        self._scores += scores.sum(axis=0)
        self._by_chain += scores @ self.weight
        self._squares += sum((each * self.weight) @ each.T for each in scores)
        self._draws += chains

    @property
    def scores(self) -> Floats:
        return self._scores / self._draws

    @property
    def slopes(self) -> Floats:
        """Of the log pseudo-posterior, as each chain has it."""
        return self._by_chain * len(self._by_chain) / self._draws + self.prior_slope

    def root(self, least_share: float) -> tuple[Floats, float]:
        """Of the inverse information; and the least share of it that is left, in any direction."""
        complete = self._information / self._draws + self._prior_information
        lost = (self._squares - (self._scores * self.weight) @ self.scores.T) / (self._draws - 1)
        scales = np.abs(np.diag(complete)) ** -0.5
        sizes, axes = np.linalg.eigh((complete + complete.T) / 2 * np.outer(scales, scales))
        whitening = scales[:, None] * axes / np.sqrt(np.abs(sizes))
        shares, directions = np.linalg.eigh(whitening.T @ lost @ whitening)
        root = whitening @ directions / np.sqrt(np.maximum(1 - shares, least_share))
        return np.linalg.cholesky(root @ root.T), float(1 - shares.max())


def find_peak(design: Design, free: Free, draws: Floats, rng: np.random.Generator, size: int) -> Peak:
    """By Newton's method, from the unweighted posterior that these are draws of."""
    chains, point = Chains(design, rng), np.median(free.point(draws), axis=0)
    count = int(np.clip(_ROWS_TIMES_CHAINS // design.row_count, *_CHAINS))
    wanted = np.clip(_ROWS_TIMES_DRAWS * size / design.row_count, *_DRAWS)
    is_bounded = np.array([design.parameters[at].support != "real" for at in free.positions])

    def values_at(point: Floats) -> Floats:
        return free.values(np.tile(point, (count, 1)), draws[:count])

    state = chains.warmed_up(values_at(point), {})
    for share, most_steps, short_step, least_share in _STAGES:
        for _ in range(most_steps):
            checkpoint("weighting")
            state = chains.advance(chains.graph.state(values_at(point), state.fields), _SWEEPS_AFTER_A_STEP)
            tally = _Tally(chains.graph, free, point, state.values)
            for _ in range(max(1, round(share * wanted / count))):
                tally.add(chains.advance(state, _SWEEPS_BETWEEN_DRAWS))
            root, left = tally.root(least_share)
            steps, sds = tally.slopes @ root @ root.T, np.linalg.norm(root, axis=1)
            step, error = steps.mean(axis=0), float(np.max(steps.std(axis=0, ddof=1) / sds) / np.sqrt(count))
            length = float(np.max(np.abs(step) / sds))
            step /= max(1.0, np.abs(step[is_bounded]).max(initial=0) / _LONGEST_LOG_STEP)
            while not _is_possible(chains.graph, values_at(point + step), state) and np.abs(step).max() > _DIFFERENCE:
                step /= 2
            point = point + step
            if length < short_step:
                break
    totals = np.array([np.bincount(tally.cluster, tally.weight * each) for each in root.T @ tally.scores], float).T
    problems = {
        f"its last step was {length:.2g} SDs": not length < short_step,
        f"its simulation error is {error:.2g} SDs": error > _LARGEST_ERROR,
        "the curvature there is too slight to measure": left < least_share,
    }
    failed = "; ".join(text for text, has_failed in problems.items() if has_failed)
    warning = (
        f"The built-in engine did not converge on the weighted mode: {failed}. Do not rely on this fit. The data may "
        "barely identify the model: simplify it, give informative priors, or raise `draws`."
    )
    method = "normal approximation, from scores averaged over sampled true values"
    return Peak(point, root, totals, {"method": method, "simulation_error": error}, (warning,) * bool(failed))


def _is_possible(graph: Graph, values: Floats, state: State) -> bool:
    """A step can put an ordinal outcome's cuts out of order."""
    etas = zip(graph.factors, graph.etas(values, state.fields), strict=True)
    return all(np.isfinite(each.log_density(each.response(state.fields), eta, values)).all() for each, eta in etas)
