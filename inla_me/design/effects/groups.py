"""Effects of independent groups: `(1 | g)`, and random slopes, `(1 + x | g)` and `(1 + x || g)`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import sparse

from inla_me.arrays import Floats, Ints
from inla_me.design.draft import Draft, FitDraft
from inla_me.design.effects.request import Request, grouping, require_elements
from inla_me.design.structure import Structure
from inla_me.design.terms.columns import INTERCEPT, Column, expand
from inla_me.design.terms.labels import united
from inla_me.design.terms.variables import recoded
from inla_me.design.types import Element, Field, FieldTerm, Product
from inla_me.errors import InputError
from inla_me.spec.formula import Effect
from inla_me.spec.priors import Beta
from inla_me.tables.table import Factor

_MOST_CORRELATED = 6


@dataclass(frozen=True)
class Independent(Structure):
    size: int

    def matrices(self) -> list[sparse.sparray]:
        return [sparse.eye_array(self.size)]

    def weights(self, own: Floats) -> Floats:
        return own if own.shape[1] else np.ones((len(own), 1))

    def log_determinant(self, own: Floats) -> Floats:
        return self.size * np.log(self.weights(own)[:, 0])

    def draw_new(self, known: Floats, own: Floats, count: int, rng: np.random.Generator) -> Floats:
        return rng.standard_normal((len(own), count)) / np.sqrt(self.weights(own))


@dataclass(frozen=True)
class Correlated(Structure):
    """Each group has `width` elements. The parameters are their precisions, then each pair's correlation."""

    groups: int
    width: int

    @cached_property
    def _pairs(self) -> tuple[Ints, ...]:
        return np.triu_indices(self.width, 1)

    @cached_property
    def _entries(self) -> tuple[Ints, ...]:
        return np.triu_indices(self.width)

    def _covariance(self, own: Floats) -> Floats:
        """Shape (width, width, draws)."""
        correlation, (first, second) = np.ones((self.width, self.width, len(own))), self._pairs
        correlation[first, second] = correlation[second, first] = own[:, self.width :].T
        sds = own[:, : self.width].T ** -0.5
        return correlation * sds[:, None] * sds

    def _swept(self, own: Floats) -> tuple[Floats, Floats]:
        """The precision matrices, and the pivots, by the sweep operator. LAPACK is slow on many tiny matrices."""
        matrix, pivots = self._covariance(own), np.empty((self.width, len(own)))
        for at in range(self.width):
            pivots[at] = matrix[at, at]
            row = matrix[at] / pivots[at]
            matrix -= matrix[:, at, None] * row
            matrix[at] = matrix[:, at] = row
            matrix[at, at] = -1 / pivots[at]
        return -matrix, pivots

    def matrices(self) -> list[sparse.sparray]:
        units = np.eye(self.width)
        pairs = (np.outer(units[a], units[b]) for a, b in zip(*self._entries, strict=True))
        return [sparse.kron(sparse.eye_array(self.groups), np.maximum(pair, pair.T), "csr") for pair in pairs]

    def weights(self, own: Floats) -> Floats:
        return self._swept(own)[0][self._entries].T

    def log_determinant(self, own: Floats) -> Floats:
        pivots = self._swept(own)[1]
        is_positive = (pivots > 1e-12 * np.max(1 / own[:, : self.width], axis=1)).all(axis=0)
        return -self.groups * np.log(np.where(is_positive, pivots, np.nan)).sum(axis=0)

    def draw_new(self, known: Floats, own: Floats, count: int, rng: np.random.Generator) -> Floats:
        sizes, axes = np.linalg.eigh(self._covariance(own).T)
        noise = rng.standard_normal((len(own), count // self.width, self.width)) * np.sqrt(np.abs(sizes))[:, None]
        return (noise @ axes.swapaxes(1, 2)).reshape(len(own), count)


def _crossed(draft: Draft, columns: Sequence[str]) -> Factor:
    """The combinations of several columns' groups that occur."""
    factors = [grouping(draft, column) for column in columns]
    if len(factors) == 1:
        return factors[0]
    found, codes = np.unique(np.column_stack([factor.codes for factor in factors]), axis=0, return_inverse=True)
    labels = (":".join(factor.levels[code] for factor, code in zip(factors, row, strict=True)) for row in found)
    return Factor(codes.ravel(), tuple(labels))


@dataclass(frozen=True)
class Groups:
    name: str
    columns: tuple[str, ...]
    fitted: tuple[str, ...]

    @classmethod
    def learn(cls, fit: FitDraft, name: str, columns: Sequence[str]) -> "Groups":
        levels = _crossed(fit, columns).levels
        require_elements(name, ":".join(columns), len(levels), 2)
        return cls(name, tuple(columns), levels)

    def memberships(self, draft: Draft) -> Factor:
        """Other rows may bring new groups. They follow the fitted ones."""
        factor = _crossed(draft, self.columns)
        return recoded(factor, united(self.fitted, factor.levels), self.name)


def independent_field(name: str, labels: tuple[str, ...], scale: float, parameters: tuple[int, ...]) -> Field:
    return Field(name, "iid", len(labels), scale, 0.0, labels, parameters, structure=Independent(len(labels)))


@dataclass(frozen=True)
class _GroupEffects:
    """The lists have an entry for each column."""

    effect: Effect
    groups: Groups
    names: list[str]
    divisors: list[float]
    scales: list[float]
    precisions: list[int]
    correlations: list[int]

    def terms(self, draft: Draft) -> list[FieldTerm | Product]:
        factor = self.groups.memberships(draft)
        elements = self._in_one_field(draft, factor) if self.correlations else self._in_a_field_each(draft, factor)
        products = [
            replace(product, label=self.effect.text, elements=(element, *product.elements))
            for column, divisor, element in zip(expand(draft, self.effect.terms), self.divisors, elements, strict=True)
            for product in column.products(draft, divisor)
        ]
        shares_a_field = len(products) > len({element.field for element in elements})
        return [each if shares_a_field else simplest(each) for each in products]

    def _in_one_field(self, draft: Draft, factor: Factor) -> list[Element]:
        count, width, parameters = len(factor.levels), len(self.names), (*self.precisions, *self.correlations)
        scales = np.tile(self.scales, count)
        field = Field(self.names[0], "slopes", count * width, scales, 0.0, factor.levels, parameters)
        at = draft.add_field(replace(field, structure=Correlated(count, width), parts=tuple(self.names)))
        return [Element(at, factor.codes * width + part) for part in range(width)]

    def _in_a_field_each(self, draft: Draft, factor: Factor) -> list[Element]:
        return [
            Element(draft.add_field(independent_field(name, factor.levels, scale, (precision,))), factor.codes)
            for name, scale, precision in zip(self.names, self.scales, self.precisions, strict=True)
        ]


def learn(request: Request, effect: Effect) -> _GroupEffects:
    fit, label = request.fit, ":".join(effect.columns)
    groups = Groups.learn(fit, "group" + request.subscript(label), effect.columns)
    columns = expand(fit, effect.terms)
    names = [groups.name if c.name == INTERCEPT else "slope" + request.subscript(label, c.name) for c in columns]
    # A slope's column is divided by its spread, so that the same default prior suits it as suits an intercept.
    divisors = [_divisor(column.rough(fit)) for column in columns]
    scales = [request.scale / divisor / column.unit(fit) for column, divisor in zip(columns, divisors, strict=True)]
    precisions = [request.precision(name, scale) for name, scale in zip(names, scales, strict=True)]
    correlations = _correlations(request, label, columns) if effect.is_correlated else []
    return _GroupEffects(effect, groups, names, divisors, scales, precisions, correlations)


def simplest(product: Product) -> FieldTerm | Product:
    if product.features or len(product.elements) != 1:
        return product
    return FieldTerm(*product.elements[0], product.weight, product.parameter)


def _divisor(values: Floats) -> float:
    return float(np.std(values)) or float(np.abs(values).max()) or 1.0


def _correlations(request: Request, label: str, columns: Sequence[Column]) -> list[int]:
    if len(columns) > _MOST_CORRELATED:
        raise InputError(
            f"The groups of {label!r} have {len(columns)} correlated effects; the limit is {_MOST_CORRELATED}. "
            "Write || for independent ones, or use fewer."
        )
    return [
        request.fit.registry.declare(
            "rho_group" + request.subscript(label, first.name, second.name), "correlation", Beta(2, 2), start=0.0
        )
        for first, second in combinations(columns, 2)
    ]
