"""The factors that some unknowns touch, and how those factors change when the unknowns move."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from inla_me.arrays import Bools, Floats, Ints
from inla_me.design.types import Design, Element, Level, Predictor, Product
from inla_me.integrate.abreast import by_row
from inla_me.integrate.cells import Cells, Sums
from inla_me.integrate.densities import FactorDensity
from inla_me.integrate.graph import Evaluator, Graph, GraphFactor, State, Term, as_slice, take


@dataclass(frozen=True)
class Move:
    """Each of these elements of a field changes by `gain` times its owner's step."""

    elements: Ints
    owners: Ints
    gain: Floats


class Owners:
    """Maps between the owners of a step and rows that are sorted by their owner."""

    def __init__(self, of_row: Ints, count: int) -> None:
        self.of_row, self._spreading = of_row, as_slice(of_row, count)
        self._sizes = np.bincount(of_row, minlength=count) * 1.0
        starts = np.searchsorted(of_row, np.arange(count + 1))
        self._summing = sparse.csr_array((np.ones(len(of_row)), np.arange(len(of_row)), starts), (count, len(of_row)))

    def spread(self, by_owner: np.ndarray) -> np.ndarray:
        return take(by_owner, self._spreading)

    def total(self, of_rows: Any) -> Any:
        if isinstance(self._spreading, slice):
            return of_rows
        if np.shape(of_rows)[-1:] in ((), (1,)):
            return of_rows * self._sizes
        return (self._summing @ of_rows.T).T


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
    """The rows of one factor that a step moves. Its terms are split into those linear in the step, and the rest.

    A site's neighbours share two sets of cells: those of their slopes, and those of their curved terms.
    """

    def __init__(
        self, graph: Graph, position: int, reach: Reach, rows: Ints, owners: Owners, cells: tuple[Cells, Cells]
    ) -> None:
        whole = graph.factors[position].level
        self.position, self.rows, self._rows = position, rows, as_slice(rows, len(whole.rows))
        first, *further = (_moved_part(each, reach, whole.rows) for each in whole.predictors)
        level = replace(whole, predictor=first, further=tuple(further)).take(rows)
        self.factor, self.owners = GraphFactor(graph.design, level), owners
        self.density = FactorDensity(self.factor)
        self.slopes: list[list[Product]] = []
        curved: list[list[Product]] = []
        for predictor in level.predictors:
            moved = [(product, reach.slope(product, level.rows)) for product in predictor.products]
            self.slopes.append([slope for _, slope in moved if slope])
            curved.append([product for product, slope in moved if not slope])
        terms = [term for each in (*self.slopes, *curved) for term in each]
        # Those whose draws follow these unknowns: their coefficients, and all of their own model's.
        self.parameters = [term.parameter for term in terms if term.parameter is not None]
        self.own_parameters = []
        if len(self.parameters) < max(len(terms), 1):
            self.own_parameters = [*whole.parameters, *(at for each in whole.predictors for at in each.parameters)]
        self.is_linear, self.has_terms = not any(curved), bool(terms)
        # Most often a slope is a coefficient times a number, which needs no field.
        is_plain = not (level.further or any(term.elements or term.features for term in self.slopes[0]))
        self.is_plain_gaussian = is_plain and self.is_linear and level.family.kernel == "gaussian"
        self._plain_slopes = [Term.of(graph.design, each) for each in self.slopes[0]] if is_plain else []
        self._slopes = Sums(cells[0], self.slopes, level.rows) if any(self.slopes) and not is_plain else None
        self._curved = Sums(cells[1], curved, level.rows) if any(curved) else None

    def eta(self, state: State) -> Floats:
        return take(state.etas[self.position], self._rows)

    def store(self, state: State, eta: Floats) -> None:
        if isinstance(self._rows, slice):
            state.etas[self.position] = eta
        else:
            state.etas[self.position].swapaxes(1, 2)[:, self._rows] = by_row(eta)

    def slope(self, values: Floats, cells: Floats) -> Any:
        if self._slopes:
            slopes = self._slopes.at(values, cells)
            return slopes if len(slopes) > 1 else slopes[0]
        total: Any = 0.0
        for term in self._plain_slopes:
            coefficient = 1.0 if term.parameter is None else values[:, term.parameter]
            total = total + np.multiply.outer(np.atleast_1d(term.weight), coefficient).T
        return total

    def curved(self, values: Floats, cells: Floats) -> Any:
        return self._curved.at(values, cells) if self._curved else 0.0


def _moved_part(predictor: Predictor, reach: Reach, rows: Ints) -> Predictor:
    products = tuple(product for product in predictor.all_products if reach.moved(product, rows))
    return Predictor(predictor.offset, np.empty((len(rows), 0)), products=products)


def find_neighbours(graph: Graph, reach: Reach, count: int, cells: tuple[Cells, Cells]) -> list[Neighbour]:
    found = []
    for position, factor in enumerate(graph.factors):
        rows, owners = reach.rows(factor.level, [p for each in factor.level.predictors for p in each.all_products])
        if len(rows):
            found.append(Neighbour(graph, position, reach, rows, Owners(owners, count), cells))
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

    def __len__(self) -> int:
        return len(self._checks)

    def admits(self, state: State) -> Bools | bool:
        inside: Any = True
        for basis, rows, owners in self._checks:
            inside = inside & np.isfinite(owners.total(Evaluator(self._design, state.fields, rows).columns(basis)[0]))
        return inside
