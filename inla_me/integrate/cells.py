"""The parts of terms that differ between chains, side by side in one array, for contractions to read."""

import threading
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from inla_me.arrays import Floats, Ints, take_last
from inla_me.design.types import Design, Element, Product
from inla_me.integrate.abreast import Contraction
from inla_me.integrate.graph import Evaluator, Fields, Term


class _Computed:
    """The terms that have the same rows. They are computed again only once something that they depend on has moved."""

    def __init__(self, design: Design, rows: Ints) -> None:
        self._design, self._rows = design, rows
        self._terms: list[tuple[slice, Term]] = []
        self._inputs: dict[Hashable, Element] = {}
        self._last = threading.local()

    def add(self, cells: slice, product: Product) -> None:
        self._terms.append((cells, Term.of(self._design, replace(product, weight=np.ones(1)))))
        self._inputs |= {
            (each.field, each.at.tobytes()): each for each in self._design.elements_in(product, self._rows)
        }

    def fill(self, cells: Floats, fields: Fields, *, remembers: bool) -> None:
        inputs = [take_last(fields[field], at) for field, at in self._inputs.values()] if remembers else []
        last_inputs, columns = getattr(self._last, "found", ([], []))
        is_same = remembers and len(columns) == len(self._terms) and all(map(np.array_equal, inputs, last_inputs))
        if not is_same:
            evaluator = Evaluator(self._design, fields, self._rows)
            columns = [evaluator.column(term).T for _, term in self._terms]
        if remembers:
            self._last.found = inputs, columns
        for (own, _), column in zip(self._terms, columns, strict=True):
            cells[own] = column


class Cells:
    """A cell is a product of unknowns and their functions, in one row. Terms share it. Cell 0 is the number 1."""

    def __init__(self, design: Design) -> None:
        self._design, self._count = design, 1
        self._starts: dict[Hashable, int] = {}
        self._elements: list[tuple[slice, int, Ints]] = []  # of the cells that are just that
        self._computed: dict[Hashable, _Computed] = {}

    def add(self, product: Product, rows: Ints) -> Ints:
        """Its cell in each of its rows, which are these data rows. Its weight and coefficient are left out."""
        if not (product.elements or product.features) or not len(rows):
            return np.zeros(len(rows), dtype=int)
        of_rows = rows.tobytes() if product.features else len(rows)
        key = (of_rows, product.features, *((field, at.tobytes()) for field, at in product.elements))
        if key not in self._starts:
            own = slice(self._count, self._count + len(rows))
            self._starts[key], self._count = own.start, own.stop
            if len(product.elements) == 1 and not product.features:
                self._elements.append((own, *product.elements[0]))
            else:
                self._computed.setdefault(of_rows, _Computed(self._design, rows)).add(own, product)
        return self._starts[key] + np.arange(len(rows))

    def at(self, fields: Fields, chains: int, *, remembers: bool = False) -> Floats:
        """Shape (cells, chains). It pays if it `remembers` where the fields have often stayed as they were."""
        cells = np.empty((self._count, chains))
        cells[0] = 1
        for own, field, at in self._elements:
            fields[field].T.take(at, axis=0, out=cells[own], mode="clip")  # the default mode would make a copy
        for computed in self._computed.values():
            computed.fill(cells, fields, remembers=remembers)
        return cells


class Coefficients:
    """Some parameters, as the rows of an array. Its last row is 1, and stands for a term that has none."""

    def __init__(self, parameters: Sequence[int | None]) -> None:
        distinct = [at for at in dict.fromkeys(parameters) if at is not None]
        self.positions = np.array(distinct, dtype=int)
        self._padded = np.append(self.positions, 0)
        self.row_of = {at: row for row, at in enumerate([*distinct, None])}

    def __len__(self) -> int:
        return len(self.row_of)

    def at(self, values: Floats) -> Floats:
        rows = np.ascontiguousarray(values.T[self._padded])
        rows[-1] = 1
        return rows


class Sums:
    """Of some products in each of a level's predictors."""

    def __init__(self, cells: Cells, products: list[list[Product]], rows: Ints) -> None:
        numbered = [(at, product) for at, each in enumerate(products) for product in each]
        self._coefficients, self._shape = Coefficients([p.parameter for _, p in numbered]), (len(products), len(rows))
        self._contraction = by_target(
            np.array([at * len(rows) + np.arange(len(rows)) for at, _ in numbered]),
            np.array([[self._coefficients.row_of[p.parameter]] for _, p in numbered]),
            np.array([cells.add(product, rows) for _, product in numbered]),
            np.array([product.weight for _, product in numbered]),
        )

    def at(self, values: Floats, cells: Floats) -> Floats:
        """Shape (predictors, chains, rows)."""
        sums = np.zeros((*self._shape, len(values)))
        return self._contraction.add(sums, self._coefficients.at(values), cells).swapaxes(1, 2)


def by_target(targets: Ints, lefts: Ints, rights: Ints, weights: Floats) -> Contraction:
    """Of entries that broadcast together, in an order that passes over the target once."""
    parts = [each.ravel() for each in np.broadcast_arrays(targets, lefts, rights, weights)]
    kept = np.flatnonzero(parts[3])
    order = kept[np.argsort(parts[0][kept], kind="stable")]
    return Contraction(*(each[order] for each in parts))
