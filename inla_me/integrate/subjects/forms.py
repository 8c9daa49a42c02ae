"""Predictors as functions of the parameters and the slots, with each course put in place of its true value.

Arrays have the draws along their last axis: parameters are (parameters, draws), slots (slots, cases, points, draws)
and predictors (rows, points, draws). Adjoints are derivatives of the log-likelihood, in the same shapes.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import mul
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from inla_me.arrays import Floats, Ints
from inla_me.design.terms.true_terms import Lookup
from inla_me.design.types import Element, Feature, Predictor, Product, TrueValue
from inla_me.integrate.subjects.layout import SlotLayout

_NUDGE = 1e-4  # for a derivative by differences, in SDs of a true value
_NUDGE_ACROSS_JUMPS = 0.1
_NO_SLOT = -1

Monomial = tuple[int, ...]  # parameters that multiply each other


class Summand(NamedTuple):
    """In each row: the monomial, times a weight, times a slot if it has one."""

    monomial: Monomial
    weight: Floats
    slot: Ints | None = None


def monomials(each: Sequence[Monomial], values: Floats) -> Floats:
    products = np.ones((len(each), values.shape[1]))
    for row, monomial in zip(products, each, strict=True):
        for at in monomial:
            row *= values[at]
    return products


def pull_monomials(each: Sequence[Monomial], adjoints: Floats, values: Floats, gradient: Floats) -> None:
    for monomial, adjoint in zip(each, adjoints, strict=True):
        for place, at in enumerate(monomial):
            others = monomial[:place] + monomial[place + 1 :]
            gradient[at] += reduce(mul, (values[other] for other in others), adjoint)


class Linear:
    """`columns @ monomials`, plus for each of some other monomials a matrix of loadings on the slots."""

    def __init__(self, summands: Iterable[Summand], case: Ints, slots: int, cases: int) -> None:
        columns, loadings = dict[Monomial, Floats](), dict[Monomial, sparse.csr_array]()
        shape = (len(case), slots * cases)
        for monomial, weight, slot in summands:
            key = tuple(sorted(monomial))
            if slot is None:
                columns[key] = columns.get(key, 0.0) + weight
            else:
                rows = np.flatnonzero((slot != _NO_SLOT) & (weight != 0))
                matrix = sparse.csr_array((weight[rows], (rows, slot[rows] * cases + case[rows])), shape)
                loadings[key] = loadings[key] + matrix if key in loadings else matrix
        self.of_columns, self.of_loadings = list(columns), list(loadings)
        self.columns = np.column_stack([np.empty((len(case), 0)), *columns.values()])
        self.loadings = list(loadings.values())
        # Side by side, and only for the slots that each one loads on, they take a single pass over the rows.
        self._used = [np.unique(matrix.indices // cases) for matrix in self.loadings]
        kept = [(used[:, None] * cases + np.arange(cases)).ravel() for used in self._used]
        parts = [matrix[:, at] for matrix, at in zip(self.loadings, kept, strict=True)]
        self._joined = sparse.csr_array(sparse.hstack(parts)) if parts else None

    def fixed_part(self, values: Floats) -> Floats:
        """Shape (rows, draws)."""
        return self.columns @ monomials(self.of_columns, values)

    def pull_fixed_part(self, adjoint: Floats, values: Floats, gradient: Floats) -> None:
        pull_monomials(self.of_columns, self.columns.T @ adjoint, values, gradient)

    def at(self, values: Floats, slots: Floats) -> Floats:
        fixed = self.fixed_part(values)[:, None]
        if self._joined is None:
            return np.repeat(fixed, slots.shape[2], axis=1)
        factors = monomials(self.of_loadings, values)
        scaled = np.concatenate([slots[used] * factor for used, factor in zip(self._used, factors, strict=True)])
        total = (self._joined @ scaled.reshape(-1, scaled[0, 0].size)).reshape(-1, *slots.shape[2:])
        total += fixed
        return np.asarray(total)

    def pull(self, adjoint: Floats, values: Floats, slots: Floats, gradient: Floats, by_slot: Floats) -> None:
        """Adds to the adjoints of the parameters and of the slots."""
        self.pull_fixed_part(adjoint.sum(axis=1), values, gradient)
        if self._joined is None:
            return
        pulled = (self._joined.T @ adjoint.reshape(len(adjoint), -1)).reshape(-1, *slots.shape[1:])
        parts = np.split(pulled, np.cumsum([len(used) for used in self._used])[:-1])
        by_factor = []
        for used, part, factor in zip(self._used, parts, monomials(self.of_loadings, values), strict=True):
            by_slot[used] += part * factor
            by_factor.append(np.einsum("sckd,sckd->d", part, slots[used]))
        pull_monomials(self.of_loadings, np.array(by_factor), values, gradient)


@dataclass(frozen=True)
class _Curve:
    """A term that is not linear in the slots. Its factors and its true values are given by their inputs' places."""

    monomial: Monomial
    weight: Floats
    factors: list[int]
    features: list[Feature]
    true: list[tuple[TrueValue, int]]
    categories: dict[str, Ints]

    def column(self, inputs: Sequence[Floats], rows: Ints) -> Floats:
        true: dict[str, Any] = {each.name: each.to_user_units(inputs[at]).T for each, at in self.true}
        true |= self.categories
        features = (feature.basis(true, rows)[feature.column].T for feature in self.features)
        return reduce(mul, [*(inputs[at] for at in self.factors), *features], self.weight[:, None, None])


class Form:
    """One predictor, in some rows of its level. `case` numbers each row's case within those from `first_case` on."""

    def __init__(self, layout: SlotLayout, predictor: Predictor, rows: Ints, case: Ints, cases: range) -> None:
        self._layout, self._rows, self._case, self._cases = layout, rows, case, cases
        self._inputs: list[Linear] = []
        self._nudges: list[float] = []
        self._curves: list[_Curve] = []
        self.linear = self._linear(self._summands(predictor, predictor.all_products, rows))

    @property
    def is_linear(self) -> bool:
        return not self._curves

    def _linear(self, summands: Iterable[Summand]) -> Linear:
        return Linear(summands, self._case, self._layout.dimension, len(self._cases))

    def category(self, field: int) -> Floats:
        return self._layout.categories[field][self._cases.start + self._case]

    def _summands(self, predictor: Predictor, products: Sequence[Product], rows: Ints) -> list[Summand]:
        summands = [Summand((), np.asarray(predictor.offset))]
        summands += [Summand((at,), x) for at, x in zip(predictor.parameters, predictor.columns.T, strict=True)]
        for product in products:
            monomial = () if product.parameter is None else (product.parameter,)
            weight, factors, features = self._known_factors(product, rows)
            if features or len(factors) > 1:
                self._add_curve(monomial, weight, factors, features)
            else:
                inner = factors[0] if factors else [Summand((), np.ones(len(rows)))]
                summands += [Summand(monomial + each.monomial, weight * each.weight, each.slot) for each in inner]
        return summands

    def _known_factors(self, product: Product, rows: Ints) -> tuple[Floats, list[list[Summand]], list[Feature]]:
        """The weight, times whatever a case's categories settle; and the rest."""
        weight, features = product.weight, []
        for feature in product.features:
            if isinstance(feature.basis, Lookup):
                codes = self.category(self._layout.design.true_by_name[feature.basis.name].parts[0].field)
                weight = weight * feature.basis.table[feature.column, codes.astype(int)]
            else:
                features.append(feature)
        return weight, [self._element(each) for each in product.elements], features

    def _element(self, element: Element) -> list[Summand]:
        if course := self._layout.courses.get(element.field):
            predictor = course.predictor.take(element.at)
            # Its level is 0 = -x + predictor.
            return self._summands(predictor, predictor.all_products[1:], course.rows[element.at])
        slot = self._layout.slots[element.field].slot[element.at]
        known = Summand((), np.where(slot == _NO_SLOT, self._layout.known[element.field][element.at], 0.0))
        return [known, Summand((), np.ones(len(slot)), slot)] if np.any(slot != _NO_SLOT) else [known]

    def _add_input(self, summands: Iterable[Summand], nudge: float = _NUDGE) -> int:
        self._inputs.append(self._linear(summands))
        self._nudges.append(nudge)
        return len(self._inputs) - 1

    def _add_curve(
        self, monomial: Monomial, weight: Floats, factors: list[list[Summand]], features: list[Feature]
    ) -> None:
        names = dict.fromkeys(name for feature in features for name in feature.basis.inputs)
        has_jumps = any(getattr(feature.basis, "switches", ()) for feature in features)
        continuous, categories = [], {}
        for true in map(self._layout.design.true_by_name.__getitem__, names):
            (part,) = (each.take(self._rows) for each in true.parts)
            if true.categories:
                categories[true.name] = self.category(part.field).astype(int)
                continue
            summands = [
                x._replace(weight=x.weight * part.weight) for x in self._element(Element(part.field, part.index))
            ]
            nudge = (_NUDGE_ACROSS_JUMPS if has_jumps else _NUDGE) * float(part.weight[0])
            continuous.append((true, self._add_input(summands, nudge)))
        places = [self._add_input(each) for each in factors]
        self._curves.append(_Curve(monomial, weight, places, features, continuous, categories))

    def at(self, values: Floats, slots: Floats) -> Floats:
        total, inputs = self.linear.at(values, slots), [each.at(values, slots) for each in self._inputs]
        for curve in self._curves:
            total += curve.column(inputs, self._rows) * monomials([curve.monomial], values)[0]
        return total

    def pull(self, adjoint: Floats, values: Floats, slots: Floats, gradient: Floats, by_slot: Floats) -> None:
        self.linear.pull(adjoint, values, slots, gradient, by_slot)
        inputs = [each.at(values, slots) for each in self._inputs]
        for curve in self._curves:
            by_monomial = np.sum(adjoint * curve.column(inputs, self._rows), axis=(0, 1))
            pull_monomials([curve.monomial], by_monomial[None], values, gradient)
            scaled = adjoint * monomials([curve.monomial], values)[0]
            for at in [*curve.factors, *(place for _, place in curve.true)]:
                nudge = self._nudges[at]
                ahead, behind = (
                    curve.column([*inputs[:at], inputs[at] + step, *inputs[at + 1 :]], self._rows)
                    for step in (nudge, -nudge)
                )
                self._inputs[at].pull(scaled * (ahead - behind) / (2 * nudge), values, slots, gradient, by_slot)
