"""The factors that some unknowns touch, and how those factors change when the unknowns move."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from inla_me.arrays import Bools, Floats, Ints
from inla_me.design.types import Design, Element, Level, Product
from inla_me.integrate.graph import Evaluator, Factor, Graph, State, Term, as_slice, take


@dataclass(frozen=True)
class Move:
    """Each of these elements of a field changes by `gain` times its owner's step."""

    elements: Ints
    owners: Ints
    gain: Floats


class Owners:
    """Maps between the owners of a step and rows that are sorted by their owner."""

    def __init__(self, of_row: Ints, count: int) -> None:
        self._of_row = as_slice(of_row, count)
        present, starts = np.unique(of_row, return_index=True)
        self._starts = starts if len(present) < len(of_row) else None
        self._sizes = np.bincount(of_row, minlength=count) * 1.0
        self._place = as_slice(np.minimum(np.searchsorted(present, np.arange(count)), len(present) - 1), len(present))
        self._is_present = None if len(present) == count else self._sizes > 0

    def spread(self, by_owner: np.ndarray) -> np.ndarray:
        return take(by_owner, self._of_row)

    def total(self, by_row: Any) -> Any:
        if isinstance(self._of_row, slice):
            return by_row
        if np.shape(by_row)[-1:] in ((), (1,)):
            return by_row * self._sizes
        sums = take(by_row if self._starts is None else np.add.reduceat(by_row, self._starts, axis=-1), self._place)
        return sums if self._is_present is None else np.where(self._is_present, sums, 0.0)


class Reach:
    """Which owner's step, if any, moves each row of a level."""

    def __init__(self, design: Design, moves: Mapping[int, Move]) -> None:
        self._design, self._owner, self._gain = design, {}, {}
        for field, move in moves.items():
            self._owner[field], self._gain[field] = (
                np.full(design.fields[field].size, -1),
                np.zeros(design.fields[field].size),
            )
            self._owner[field][move.elements], self._gain[field][move.elements] = move.owners, move.gain

    def moved(self, product: Product, rows: Ints) -> list[Element]:
        return [each for each in self._design.elements_in(product, rows) if each.field in self._owner]

    def rows(self, level: Level, products: list[Product]) -> tuple[Ints, Ints]:
        """Those that move, sorted by their owners; and those owners."""
        elements = [each for product in products for each in self.moved(product, level.rows)]
        elements += [level.category] if level.category and level.category.field in self._owner else []
        owners = np.max([np.full(len(level.rows), -1), *(self._owner[field][at] for field, at in elements)], axis=0)
        rows = np.flatnonzero(owners >= 0)
        rows = rows[np.argsort(owners[rows], kind="stable")]
        return rows, owners[rows]

    def slope(self, product: Product, rows: Ints) -> Product | None:
        """The change in a product for each unit of the step, if that is constant."""
        moved, direct = self.moved(product, rows), [each for each in product.elements if each.field in self._owner]
        if len(moved) > 1 or not direct:
            return None
        others = tuple(each for each in product.elements if each.field not in self._owner)
        return replace(product, weight=product.weight * self._gain[moved[0].field][moved[0].at], elements=others)


class Neighbour:
    """The rows of one factor that a step moves. Its terms are split into those linear in the step, and the rest."""

    def __init__(self, graph: Graph, position: int, reach: Reach, rows: Ints, owners: Owners) -> None:
        whole = graph.factors[position].level
        self._design, self._position, self._rows = graph.design, position, as_slice(rows, len(whole.rows))
        self.factor, self.owners = Factor(level := whole.take(rows)), owners
        self._slopes: list[list[Term]] = []
        self._curved: list[list[Term]] = []
        for predictor in level.predictors:
            moved = [(p, reach.slope(p, level.rows)) for p in predictor.all_products if reach.moved(p, level.rows)]
            self._slopes.append([Term.of(self._design, slope) for _, slope in moved if slope])
            self._curved.append([Term.of(self._design, product) for product, slope in moved if not slope])
        terms = [term for each in (*self._slopes, *self._curved) for term in each]
        # Those whose draws follow these unknowns: their coefficients, or all of their own model's.
        self.parameters = [term.parameter for term in terms if term.parameter is not None]
        if len(self.parameters) < max(len(terms), 1):
            self.parameters += [*level.parameters, *level.predictor.parameters]
        self.is_linear, self.has_terms = not any(self._curved), any(self._slopes) or any(self._curved)
        # Most often a slope is one coefficient, which needs no field.
        slopes = self._slopes[0]
        is_plain = len(slopes) == 1 and not (level.further or slopes[0].elements or slopes[0].features)
        self._plain_slope = slopes[0] if is_plain else None

    def eta(self, state: State) -> Floats:
        return take(state.etas[self._position], self._rows)

    def store(self, state: State, eta: Floats) -> None:
        if isinstance(self._rows, slice):
            state.etas[self._position] = eta
        else:
            state.etas[self._position][:, :, self._rows] = eta

    def _totals(self, terms: list[list[Term]], state: State) -> Any:
        if not any(terms):
            return 0.0
        evaluator = Evaluator(self._design, state.fields, self.factor.level.rows)
        totals = [evaluator.total(each, state.values) for each in terms]
        if len(totals) == 1:
            return totals[0]
        return np.array([np.broadcast_to(each, (len(state.values), len(self.factor.level.rows))) for each in totals])

    def slope(self, state: State) -> Any:
        if plain := self._plain_slope:
            return plain.weight if plain.parameter is None else state.values[:, plain.parameter, None] * plain.weight
        return self._totals(self._slopes, state)

    def curved(self, state: State) -> Any:
        return self._totals(self._curved, state)


def find_neighbours(graph: Graph, reach: Reach, count: int) -> list[Neighbour]:
    found = []
    for position, factor in enumerate(graph.factors):
        rows, owners = reach.rows(factor.level, [p for each in factor.level.predictors for p in each.all_products])
        if len(rows):
            found.append(Neighbour(graph, position, reach, rows, Owners(owners, count)))
    return found


class Domain:
    """Where a function of a true value is undefined, that value is ruled out, even in a row with no response."""

    def __init__(self, design: Design, reach: Reach, count: int) -> None:
        self._design, self._checks = design, []
        for level in design.levels:
            partial = [
                p for each in level.predictors for p in each.products if any(f.basis.is_partial for f in p.features)
            ]
            if partial:
                unseen = np.flatnonzero(np.isnan(level.response.value))
                rows, owners = reach.rows(level.take(unseen), [product.take(unseen) for product in partial])
                bases = {feature.basis for product in partial for feature in product.features}
                self._checks += [
                    (basis, level.rows[unseen][rows], Owners(owners, count)) for basis in bases if len(rows)
                ]

    def admits(self, state: State) -> Bools | bool:
        inside: Any = True
        for basis, rows, owners in self._checks:
            inside = inside & np.isfinite(owners.total(Evaluator(self._design, state.fields, rows).columns(basis)[0]))
        return inside
