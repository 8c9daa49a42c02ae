"""A factor's predictors, and the way back from them to the gradient by parameters and by fields."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from inla_me.arrays import Floats, Ints
from inla_me.design.types import Design, Predictor
from inla_me.integrate.graph import Evaluator, Fields, Term, as_slice

_DIFFERENCE = 1e-5


@dataclass
class Gradient:
    """By all the parameters' values, and by some fields."""

    values: Floats
    fields: dict[int, Floats]

    def add(self, field: int, part: Floats) -> None:
        self.fields[field] = self.fields[field] + part if field in self.fields else part


class _Scatter:
    """Sums rows into the elements that they hold."""

    def __init__(self, index: Ints, size: int) -> None:
        rows, self._is_identity = np.arange(len(index)), isinstance(as_slice(index, size), slice)
        self._members = sparse.csr_array((np.ones(len(index)), (index, rows)), (size, len(index)))
        self._row_of = np.full(size, len(index))
        self._row_of[index] = rows
        self._has_repeats = np.count_nonzero(self._row_of < len(index)) < len(index)

    def __call__(self, by_row: Floats) -> Floats:
        if self._is_identity:
            return by_row
        if self._has_repeats:
            return np.ascontiguousarray((self._members @ by_row.T).T)
        return np.column_stack([by_row, np.zeros(len(by_row))]).take(self._row_of, axis=1)


class Differentiable:
    """A predictor, some of whose fields move."""

    def __init__(self, design: Design, predictor: Predictor, rows: Ints, moving: Collection[int]) -> None:
        self._design, self._rows, self._parameters = design, rows, np.array(predictor.parameters, dtype=int)
        self._columns, self._offset = np.ascontiguousarray(predictor.columns.T), predictor.offset
        self._terms = [Term.of(design, product) for product in predictor.all_products]
        # For each term that holds a moving field: that field, and the term's slope if it is a straight line in it.
        self._uses: list[tuple[int, _Scatter, Term, Term | None]] = []
        for product, term in zip(predictor.all_products, self._terms, strict=True):
            held = [each for each in design.elements_in(product, rows) if each.field in moving]
            for field, index in dict(held).items():
                rest = replace(product, elements=tuple(each for each in product.elements if each.field != field))
                is_straight = len(held) == 1 and len(rest.elements) < len(product.elements)
                scatter = _Scatter(index, design.fields[field].size)
                self._uses.append((field, scatter, term, Term.of(design, rest) if is_straight else None))

    @property
    def is_moved(self) -> bool:
        return bool(self._uses)

    @property
    def is_straight(self) -> bool:
        return all(slope for _, _, _, slope in self._uses)

    def evaluator(self, fields: Fields) -> Evaluator:
        return Evaluator(self._design, fields, self._rows)

    def eta(self, evaluator: Evaluator, values: Floats) -> Floats:
        eta = values.take(self._parameters, axis=1) @ self._columns
        eta += self._offset
        eta += evaluator.total(self._terms, values)
        return eta

    def add_gradient(
        self, gradient: Gradient, slope: Floats, evaluator: Evaluator, fields: Fields, values: Floats
    ) -> None:
        """From a gradient by the predictor."""
        np.add.at(gradient.values.T, self._parameters, self._columns @ slope.T)
        for term in self._terms:
            if term.parameter is not None:
                gradient.values[:, term.parameter] += np.sum(slope * evaluator.column(term), axis=1)
        for field, scatter, term, straight in self._uses:
            if straight:
                rate = evaluator.total([straight], values)
            else:
                nudged = self.evaluator({**fields, field: fields[field] + _DIFFERENCE})
                rate = (nudged.total([term], values) - evaluator.total([term], values)) / _DIFFERENCE
            gradient.add(field, scatter(slope if isinstance(rate, float) and rate == 1 else slope * rate))
