"""With the true values given, each factor is a regression, linear in its coefficients and its random effects.

The `source` of a predictor is a row for each chain: the effects' vector, followed by all the parameters' values.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from inla_me.arrays import Floats, Ints
from inla_me.design.types import Design, Predictor
from inla_me.distributions.base import times
from inla_me.engines.builtin.effect_priors import EffectPriors
from inla_me.integrate.graph import Evaluator, Term


class Layout:
    """Sorts a predictor's terms by how they are best multiplied."""

    def __init__(self, design: Design, predictor: Predictor, effects: EffectPriors) -> None:
        exact = list(zip((effects.size + at for at in predictor.parameters), predictor.columns.T, strict=True))
        self.varying: list[tuple[int, Term]] = []
        self.indexed: list[tuple[Ints, Term]] = []
        self.offsets: list[Term] = []
        for product in predictor.all_products:
            own = next((each for each in product.elements if each.field in effects.places), None)
            rest = replace(product, elements=tuple(each for each in product.elements if each is not own))
            if own is not None and np.ptp(own.at):
                self.indexed.append((effects.places[own.field][own.at], Term.of(design, rest)))
            elif own is None and product.parameter is None:
                self.offsets.append(Term.of(design, product))
            else:
                at = int(effects.places[own.field][own.at[0]]) if own else effects.size + int(product.parameter or 0)
                if rest.elements or rest.features:
                    self.varying.append((at, Term.of(design, rest)))
                else:
                    exact.append((at, product.weight))
        self.offset = predictor.offset if predictor.offset.any() else None
        self.exact = np.array([column for _, column in exact]).reshape(len(exact), len(predictor.offset))
        self.places = np.array([at for at, _ in (*exact, *self.varying)], dtype=int)
        # Each sums rows into the effects that they belong to.
        rows, shape = np.arange(len(predictor.offset)), (effects.size, len(predictor.offset))
        self.members = [sparse.csr_array((np.ones(len(rows)), (places, rows)), shape) for places, _ in self.indexed]
        self.has_repeats = len(set(self.places)) < len(self.places)

    def given(self, evaluator: Evaluator, values: Floats) -> "Regression":
        varying = np.empty((len(values), len(self.varying), self.exact.shape[1]))
        for at, (_, term) in enumerate(self.varying):
            varying[:, at] = evaluator.column(term)
        offset = evaluator.total(self.offsets, values) if self.offsets else None
        if self.offset is not None:
            offset = self.offset if offset is None else offset + self.offset
        return Regression(self, offset, varying, [(at, evaluator.column(term)) for at, term in self.indexed])


@dataclass(frozen=True)
class Regression:
    layout: Layout
    offset: Floats | None
    varying: Floats  # the columns that differ between chains, shape (chains, columns, rows)
    indexed: list[tuple[Ints, Floats | float]]  # each row's place in the source, and its weight

    def eta(self, source: Floats) -> Floats:
        exact, coefficients = self.layout.exact, source.take(self.layout.places, axis=1)
        eta = coefficients[:, : len(exact)] @ exact
        if self.varying.size:
            eta += (coefficients[:, None, len(exact) :] @ self.varying)[:, 0]
        if self.offset is not None:
            eta += self.offset
        for places, weight in self.indexed:
            eta += times(weight, source.take(places, axis=1))
        return eta

    def add_gradient(self, gradient: Floats, slope: Floats) -> None:
        """Adds to a gradient by the source, from one by the predictor."""
        parts = slope @ self.layout.exact.T
        if self.varying.size:
            parts = np.concatenate([parts, (self.varying @ slope[:, :, None])[:, :, 0]], axis=1)
        if self.layout.has_repeats:
            np.add.at(gradient.T, self.layout.places, parts.T)
        else:
            gradient[:, self.layout.places] += parts
        by_row = np.ascontiguousarray(slope.T) if self.indexed else slope
        for members, (_, weight) in zip(self.layout.members, self.indexed, strict=True):
            weighted = by_row if isinstance(weight, float) and weight == 1 else (slope * weight).T
            gradient[:, : members.shape[0]] += (members @ weighted).T

    def jacobian(self, width: int) -> tuple[Floats, sparse.csr_array | None]:
        """With all the chains' rows one after another: the dense columns, transposed, and the indexed ones."""
        chains, count, rows = self.varying.shape
        dense = np.vstack(
            [np.tile(self.layout.exact, chains), self.varying.swapaxes(0, 1).reshape(count, chains * rows)]
        )
        if not self.indexed:
            return dense, None
        places = np.concatenate([np.tile(places, chains) for places, _ in self.indexed])
        weights = np.concatenate([np.broadcast_to(weight, (chains, rows)).ravel() for _, weight in self.indexed])
        each = np.tile(np.arange(chains * rows), len(self.indexed))
        return dense, sparse.csr_array((weights, (each, places)), shape=(chains * rows, width))
