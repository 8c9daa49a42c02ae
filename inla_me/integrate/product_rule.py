"""The likelihood where a true value is a function of several fields: a product Gauss-Hermite rule over all of them.

The levels that are normal and linear make a unit's fields normal, in closed form. The other levels are averaged over
nodes in that normal's standard scores, so the nodes follow the parameters. Each unit's are moved and stretched to where
those other levels put its mass (Naylor and Smith, 1982). The gradient is the mean of the gradients at the nodes, by
Fisher's identity.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import sparse

from inla_me.arrays import Floats, Ints
from inla_me.design.types import Basis, Design, Element, Feature, Level, Predictor, Rows, TrueValue
from inla_me.integrate.block import BlockState, Effects
from inla_me.integrate.cases import Cases, is_linear_given_categories
from inla_me.integrate.graph import Evaluator, terms_of
from inla_me.integrate.likelihood import Likelihood, over_draws
from inla_me.integrate.pieces import BlockPiece
from inla_me.integrate.spans import TooRough
from inla_me.integrate.support import has_cheap_integrals
from inla_me.progress import checkpoint

_MOST_FIELDS = 3
_NODE_COUNTS = (2, 3, 4, 5, 7, 9, 12, 16, 22, 30)
_FIRST_RUNGS = (3, 1, 1)
_RUNGS_FOR_MOMENTS = (4, 3, 2)
_MOST_NODES = 1000
_DRAWS_FOR_MOMENTS = 8
_NARROWEST = 0.15  # the share of a variance that one round must leave, as coarse nodes can miss a peak's width
_MOST_PLACINGS = 12


def _is_plain(design: Design, level: Level) -> bool:
    """Whether it has a closed form: it is normal and linear in the latent values, or holds none."""
    products = [product for predictor in level.predictors for product in predictor.all_products]
    if not all(is_linear_given_categories(design, product) for product in products):
        return False
    has_latent = any(design.fields[each.field].kind == "latent" for product in products for each in product.elements)
    return level.family.kernel == "gaussian" or not has_latent


def _plain_part(design: Design) -> Design:
    """The model of a function's last part comes first, which makes that the first unknown. It gets the most nodes."""
    levels = [level for level in design.levels if _is_plain(design, level)]
    odds = [true.parts[-1].field for true in design.true_values if true.function]
    levels.sort(key=lambda level: not (_models_a_field(level) and level.predictor.terms[0].field in odds))
    true_values = tuple(replace(true, function=None) for true in design.true_values)
    return replace(design, levels=tuple(levels), true_values=true_values)


def _models_a_field(level: Level) -> bool:
    return level.kind == "imputation" and level.category is None


def can_take_a_product_rule(design: Design) -> bool:
    products = (product for level in design.levels for each in level.predictors for product in each.products)
    if design.effects or any(feature.basis.is_partial for product in products for feature in product.features):
        return False
    jumps = (getattr(f.basis, "switches", ()) for x in design.levels for p in x.predictor.products for f in p.features)
    latents = sum(field.kind == "latent" for field in design.fields)
    is_normal = all(_is_plain(design, level) for level in design.levels if _models_a_field(level))
    has_density = all(level.family.has_density for level in design.levels)
    if latents > _MOST_FIELDS or any(jumps) or not (is_normal and has_density) or design.outcome_error:
        return False
    return has_cheap_integrals(_plain_part(design))


@dataclass(frozen=True, eq=False)
class _InCases:
    """A basis whose rows are cases."""

    whole: Basis
    data_rows: Ints

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.whole.inputs

    @property
    def is_partial(self) -> bool:
        return self.whole.is_partial

    def __call__(self, true: Mapping[str, np.ndarray], rows: Rows) -> Sequence[Floats]:
        return self.whole(true, self.data_rows[rows])


def _by_case(design: Design, cases: Cases) -> Design:
    """With a row, and an element of every field, for each way of filling in a row's unknown categories."""
    counts, own, bases = np.bincount(cases.rows), np.arange(len(cases.rows)), dict[Basis, Basis]()

    def moved(predictor: Predictor, rows: Ints) -> Predictor:
        products = tuple(
            replace(
                product,
                elements=tuple(Element(each.field, rows) for each in product.elements),
                features=tuple(
                    Feature(bases.setdefault(basis, _InCases(basis, cases.rows)), at) for basis, at in product.features
                ),
            )
            for product in predictor.products
        )
        return replace(predictor, terms=tuple(replace(term, index=rows) for term in predictor.terms), products=products)

    levels = []
    for level in design.levels:
        repeats = counts[level.rows]
        level = level.take(np.repeat(np.arange(len(level.rows)), repeats))
        rows = cases.first[level.rows] + np.arange(repeats.sum()) - np.repeat(np.cumsum(repeats) - repeats, repeats)
        first, *further = (moved(predictor, rows) for predictor in level.predictors)
        category = level.category and Element(level.category.field, rows)
        levels.append(replace(level, rows=rows, predictor=first, further=tuple(further), category=category))
    true_values = tuple(
        replace(true, parts=tuple(replace(part, index=own, weight=part.weight[cases.rows]) for part in true.parts))
        for true in design.true_values
    )
    fields = tuple(replace(field, size=len(own)) for field in design.fields)
    return replace(design, levels=tuple(levels), true_values=true_values, fields=fields, row_count=len(own))


def _in_single_precision(true: TrueValue) -> TrueValue:
    """So that its parts' weights, which are 1, leave the precision of the fields as it is."""
    return replace(true, parts=tuple(replace(part, weight=part.weight.astype(np.float32)) for part in true.parts))


class _Factor:
    """A level at one draw of the parameters. Fields have the nodes along their first axis."""

    def __init__(self, design: Design, level: Level, unit_of_row: Ints, categories: Mapping[int, Floats]) -> None:
        self._design, self._level, self._own = design, level, list(level.parameters)
        self._terms = [(predictor, terms_of(design, predictor)) for predictor in level.predictors]
        self._response, self._units = level.response, unit_of_row[level.rows]
        if level.category:
            self._response = replace(level.response, value=categories[level.category.field][0, level.category.at])
        is_in_order = np.array_equal(self._units, np.arange(unit_of_row.max() + 1))
        self._members = None if is_in_order else sparse.eye_array(unit_of_row.max() + 1, format="csr")[self._units]
        products = [product for predictor in level.predictors for product in predictor.all_products]
        self.fields = {each.field for product in products for each in design.elements_in(product, level.rows)}

    def _eta(self, evaluator: Evaluator, values: Floats) -> Floats:
        etas = [evaluator.predictor(*each, values) for each in self._terms]
        return np.array(np.broadcast_arrays(*etas)) if etas[1:] else etas[0]

    def by_unit(self, fields: Mapping[int, Floats], values: Floats, precision: type) -> Floats:
        eta: Floats = self._eta(Evaluator(self._design, fields, self._level.rows), values.astype(precision)).astype(
            precision, copy=False
        )
        heights = self._level.family.log_density(self._response, eta, values[:, self._own])
        return heights if self._members is None else heights @ self._members

    def gradient(self, fields: Mapping[int, Floats], values: Floats, weights: Floats) -> Floats:
        evaluator, gradient = Evaluator(self._design, fields, self._level.rows), np.zeros(values.shape[1])
        eta = self._eta(evaluator, values)
        weights = weights if eta.shape[-2] > 1 else weights.sum(axis=0, keepdims=True)
        own = np.repeat(values[:, self._own], len(weights), axis=0)
        slopes, by_own = self._level.family.derivatives(self._response, eta, own, weights.take(self._units, axis=1))
        gradient[self._own] = by_own.sum(axis=0)
        for (predictor, terms), slope in zip(self._terms, slopes.reshape(-1, *slopes.shape[-2:]), strict=True):
            np.add.at(gradient, list(predictor.parameters), slope.sum(axis=0) @ predictor.columns)
            for term in (term for term in terms if term.parameter is not None):
                gradient[term.parameter] += np.sum(slope * evaluator.column(term))
        return gradient


@dataclass(frozen=True)
class _Rule:
    """The first score varies slowest, and only with the first axis's nodes."""

    rungs: tuple[int, ...]
    scores: Floats  # shape (fields, nodes, units)
    log_weights: Floats  # shape (nodes, units)

    @classmethod
    def of(cls, rungs: tuple[int, ...], mean: Floats, root: Floats) -> "_Rule":
        """`mean` and the lower triangular `root` have the units along their first axis."""
        if max(rungs) == len(_NODE_COUNTS) or np.prod([_NODE_COUNTS[rung] for rung in rungs]) > _MOST_NODES:
            raise TooRough
        points, weights = zip(*(hermegauss(_NODE_COUNTS[rung]) for rung in rungs), strict=True)
        plain = np.array([each.ravel() for each in np.meshgrid(*points, indexing="ij")])
        shares = reduce(np.multiply.outer, [each / each.sum() for each in weights]).ravel()
        scores = np.ascontiguousarray((mean[:, :, None] + root @ plain).transpose(1, 2, 0), np.float32)
        area = np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
        return cls(rungs, scores, (np.log(shares) + np.sum(plain**2, 0) / 2)[:, None] - np.sum(scores**2, 0) / 2 + area)

    @property
    def stride(self) -> int:
        return len(self.log_weights) // _NODE_COUNTS[self.rungs[0]]


class _Normal(NamedTuple):
    """The units' fields given the plain levels, at one draw of the parameters."""

    values: Floats  # shape (1, parameters)
    heights: Floats  # each unit's log-likelihood of those levels
    mean: Floats  # shape (fields, units)
    root: Floats  # shape (fields, scores, units)


class _Masses(NamedTuple):
    masses: Floats  # shape (nodes, units), up to a factor for each unit
    totals: Floats
    by_unit: Floats  # the log-likelihoods
    fields: dict[int, Floats]


class ProductLikelihood:
    def __init__(self, design: Design) -> None:
        self._plain = plain = Likelihood(_plain_part(design))
        self.cluster_of_row, cases = plain.cluster_of_row, plain.cases
        self._weights = design.sampling.by_part(self.cluster_of_row)[0] if design.sampling else None
        self._latents = [at for at, field in enumerate(design.fields) if field.kind == "latent"]
        self._categories = {at: 1.0 * codes[None] for at, codes in cases.categories.items()}
        wide = _by_case(design, cases) if plain.is_mixture else design
        if not plain.is_mixture:
            self._categories = {at: np.asarray(design.fields[at].start)[None] for at in cases.categories}
        wide = replace(wide, true_values=tuple(map(_in_single_precision, wide.true_values)))
        levels = [level.take(level.observed) for level in wide.levels if not level.exact and len(level.observed)]
        self._factors = [_Factor(wide, level, plain.unit_of_case, self._categories) for level in levels]
        self._curved = [each for each, level in zip(self._factors, levels, strict=True) if not _is_plain(wide, level)]
        firsts = {piece.block.unknowns[:1] for piece in plain.blocks}
        self._first: set[int] = set(*firsts) if len(firsts) == 1 else set()
        count, self._placings = len(self._latents), 0
        self._mean, self._root = np.zeros((plain.unit_count, count)), np.tile(np.eye(count), (plain.unit_count, 1, 1))
        start = design.completed(np.array([[parameter.start for parameter in design.parameters]]))
        self._move(start)
        self._rule = _Rule.of(_FIRST_RUNGS[:count], self._mean, self._root)

    @property
    def size(self) -> int:
        return self._rule.log_weights.size

    def nodes(self) -> tuple[int, ...]:
        """It rises whenever the rule changes."""
        return (self._placings,)

    def _normals(self, values: Floats) -> list[_Normal]:
        """One for each draw."""
        count, units = len(self._latents), self._plain.unit_count
        mean, root = np.zeros((len(values), count, units)), np.zeros((len(values), count, count, units))
        heights = np.zeros((len(values), units))
        for piece in self._plain.pieces:
            if not isinstance(piece, BlockPiece):
                np.add.at(heights.T, piece.units, piece.by_unit(values, {}).T)
                continue
            block, state = piece.block, BlockState(piece.block, values, {})
            heights[:, block.units] += state.by_unit(1)
            for field, centre, row in zip(block.unknowns, state.mean, state.root, strict=True):
                mean[:, self._latents.index(field), block.units] = centre
                for score, entry in enumerate(row):
                    root[:, self._latents.index(field), score, block.units] = entry
            for field, pin in block.pins.items():
                mean[:, self._latents.index(field), block.units] = pin.value
        return [_Normal(*each) for each in zip(values[:, None], heights, mean, root, strict=True)]

    def _masses(self, rule: _Rule, normal: _Normal, precision: type = np.float32) -> _Masses:
        """Single precision is ample for a value, and twice as fast. Gradients are differenced, and need double."""
        checkpoint()
        placed = np.einsum("fsu,snu->fnu", normal.root.astype(precision), rule.scores)
        placed += normal.mean.astype(precision)[:, None]
        fields = dict(zip(self._latents, placed, strict=True)) | self._categories
        heights: Floats = rule.log_weights.astype(precision)
        for factor in self._curved:
            if factor.fields == self._first:  # it has one value for each node of the first axis
                own = factor.by_unit({at: fields[at][:: rule.stride] for at in self._first}, normal.values, precision)
                heights.reshape(len(own), rule.stride, -1)[:] += own[:, None]
            else:
                heights += factor.by_unit(fields, normal.values, precision)
        peak = heights.max(axis=0)
        masses = np.exp(np.subtract(heights, peak, out=heights), out=heights)
        totals = masses.sum(axis=0)
        return _Masses(masses, totals, normal.heights + peak + np.log(totals), fields)

    def _mixed(self, by_unit: Floats) -> tuple[Floats, Floats]:
        """Each cluster's log-likelihood, and each unit's share of its cluster."""
        if not self._plain.is_mixture:
            return by_unit, np.ones_like(by_unit)
        by_row = np.logaddexp.reduceat(by_unit, self._plain.cases.first, axis=1)
        return by_row, np.exp(by_unit - by_row[:, self._plain.cases.rows])

    def _by_cluster(self, rule: _Rule, values: Floats) -> Floats:
        def of_batch(at: slice) -> Floats:
            return self._mixed(np.array([self._masses(rule, each).by_unit for each in self._normals(values[at])]))[0]

        return over_draws(of_batch, len(values), 2 * self._plain.unit_count)

    def by_cluster(self, values: Floats, effects: Effects) -> Floats:
        return self._by_cluster(self._rule, values)

    def _summed(self, rule: _Rule, values: Floats) -> Floats:
        parts = (self._by_cluster(rule, values[at : at + 256]) for at in range(0, len(values), 256))
        return np.concatenate([each.sum(axis=1) if self._weights is None else each @ self._weights for each in parts])

    def value(self, values: Floats) -> Floats:
        return self._summed(self._rule, values)

    def gradient(self, values: Floats) -> Floats:
        weights = 1.0 if self._weights is None else self._weights
        if self._plain.is_mixture and self._weights is not None:
            weights = self._weights[self._plain.cases.rows]

        def at_draw(normal: _Normal) -> Floats:
            masses, totals, by_unit, fields = self._masses(self._rule, normal, np.float64)
            masses *= weights * self._mixed(by_unit[None])[1] / totals
            return np.sum([factor.gradient(fields, normal.values, masses) for factor in self._factors], axis=0)

        def of_batch(at: slice) -> Floats:
            return np.array([at_draw(each) for each in self._normals(values[at])])

        return over_draws(of_batch, len(values), 8 * self._plain.unit_count)

    def _move(self, values: Floats) -> None:
        """To the moments of the scores that the nodes show, over these draws."""
        rule = _Rule.of(_RUNGS_FOR_MOMENTS[: len(self._latents)], self._mean, self._root)
        found = [self._masses(rule, each, np.float64) for each in self._normals(values)]
        shares = np.mean([each.masses / each.totals for each in found], axis=0)
        if not np.isfinite(shares).all():
            raise TooRough
        mean = np.einsum("nu,snu->su", shares, rule.scores)
        gaps = rule.scores - mean[:, None]
        covariance, least = np.einsum("snu,tnu->ust", gaps * shares, gaps), _NARROWEST * self._root @ self._root.mT
        is_lost = np.linalg.eigvalsh(covariance - least)[:, 0] < 0
        self._mean, self._root = mean.T, np.linalg.cholesky(covariance + is_lost[:, None, None] * least)

    def _finer(self, values: Floats, own: Floats) -> tuple[list[_Rule], Floats]:
        """The rule with more nodes along each axis in turn, and what that adds to `own` at each draw."""
        rungs = np.array(self._rule.rungs) + np.eye(len(self._latents), dtype=int)
        rules = [_Rule.of(tuple(each), self._mean, self._root) for each in rungs.tolist()]
        gaps = np.array([self._summed(rule, values) - own for rule in rules])
        if not np.isfinite(gaps).all():
            raise TooRough
        return rules, gaps

    def tune(self, values: Floats, tolerance: float, *, afresh: bool) -> float:
        """The axis with the largest error gets more nodes, until the error varies little over these draws.

        Raises `TooRough` if no rule is good enough.
        """
        if afresh or not self._placings:
            self._move(values[:_DRAWS_FOR_MOMENTS])
            self._rule, self._placings = _Rule.of(self._rule.rungs, self._mean, self._root), self._placings + 1
        own = self.value(values)
        values, own = values[np.isfinite(own)], own[np.isfinite(own)]  # an ordinal outcome's cuts may be out of order
        if len(values) < 2 or self._placings > _MOST_PLACINGS:
            raise TooRough
        before = self._rule
        while True:
            rules, gaps = self._finer(values, own)
            if (error := float(np.linalg.norm(gaps.std(axis=1)))) <= tolerance:
                self._placings += self._rule is not before
                return error
            worst = int(gaps.std(axis=1).argmax())
            self._rule, own = rules[worst], own + gaps[worst]
