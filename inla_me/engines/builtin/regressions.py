"""With the true values given, each factor is a regression, linear in its coefficients and its random effects.

What is known of its columns is one dense matrix for all the chains. The rest is a list of entries, each a weight times
a cell, so that a column costs more only where it is unknown. Arrays have the chains last. The `source` of the
predictors is the effects' vector, then the coefficients, then the number 1.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from inla_me.arrays import Floats, Ints
from inla_me.design.types import Level, Product
from inla_me.integrate.abreast import Contraction
from inla_me.integrate.cells import Cells, Coefficients
from inla_me.integrate.graph import Graph


@dataclass(frozen=True)
class Entries:
    """Rows are numbered through all the predictors."""

    rows: Ints
    places: Ints  # in the source
    cells: Ints
    weights: Floats

    def take(self, chosen: np.ndarray) -> "Entries":
        return Entries(self.rows[chosen], self.places[chosen], self.cells[chosen], self.weights[chosen])


class Regression:
    def __init__(self, graph: Graph, level: Level, effects: Mapping[int, Ints], cells: Cells | None = None) -> None:
        """`effects` has each element's place in their vector, by field. Any other effects count as unknowns."""
        self._graph, self._level, self._effects = graph, level, effects
        self.effect_count, self.cells = sum(map(len, effects.values())), cells or Cells(graph.design)
        parameters = [at for each in level.predictors for at in each.parameters]
        multipliers = [product.parameter for each in level.predictors for product in each.all_products]
        self.coefficients = Coefficients([*parameters, *multipliers])
        self.size = self.effect_count + len(self.coefficients)
        self._columns: list[dict[int, Floats]] = [{} for _ in level.predictors]
        self._parts: list[tuple[np.ndarray, ...]] = [(np.arange(0), np.arange(0), np.arange(0), np.zeros(0))]
        for number, predictor in enumerate(level.predictors):
            self._add_column(number, self._place(None), predictor.offset)
            for at, column in zip(predictor.parameters, predictor.columns.T, strict=True):
                self._add_column(number, self._place(at), column)
            for product in predictor.all_products:
                self._add_product(number, product)
        self.dense, self.places = _stacked(self._columns, self.size - 1)
        self._has_repeats = bool(np.any(np.bincount(self.places.ravel())[: self.size - 1] > 1))
        entries = Entries(*map(np.concatenate, zip(*self._parts, strict=True)))
        kept = np.flatnonzero(entries.weights)
        self.entries = entries = entries.take(kept[np.argsort(entries.rows[kept], kind="stable")])
        self._forward = Contraction(entries.rows, entries.places, entries.cells, entries.weights)
        scaled = entries.take(entries.places < self.size - 1)
        self._backward = Contraction(scaled.places, scaled.rows, scaled.cells, scaled.weights)
        del self._columns, self._parts

    def _place(self, parameter: int | None) -> int:
        return self.effect_count + self.coefficients.row_of[parameter]

    def _add_column(self, predictor: int, place: int, column: Floats) -> None:
        columns = self._columns[predictor]
        columns[place] = columns[place] + column if place in columns else column

    def _add_product(self, predictor: int, product: Product) -> None:
        rows = self._level.rows
        effect = next((each for each in product.elements if each.field in self._effects), None)
        rest = replace(product, elements=tuple(each for each in product.elements if each is not effect))
        if effect is None:
            places = np.full(len(rows), self._place(product.parameter))
        else:
            assert product.parameter is None, "a coefficient times an effect is not linear in the source"
            places = self._effects[effect.field][effect.at]
        is_open = self._graph.varies(rest, rows)
        known, first = np.where(is_open, 0.0, self._graph.at_start(rest, rows)), predictor * len(rows)
        if np.ptp(places):
            self._parts.append((first + np.arange(len(rows)), places, np.zeros(len(rows), dtype=int), known))
        else:
            self._add_column(predictor, int(places[0]), known)
        chosen = np.flatnonzero(is_open)
        cells = self.cells.add(rest.take(chosen), rows[chosen])
        self._parts.append((first + chosen, places[chosen], cells, rest.weight[chosen]))

    def source(self, effects: Floats, values: Floats) -> Floats:
        """From the effects' vector and the parameters' values, which have the chains first."""
        coefficients = self.coefficients.at(values)
        if not self.effect_count:
            return coefficients
        source = np.empty((self.size, len(values)))
        source[: self.effect_count], source[self.effect_count :] = effects.T, coefficients
        return source

    def eta(self, source: Floats, cells: Floats) -> Floats:
        """Shape (predictors, rows, chains)."""
        return self._forward.add(self.dense @ source[self.places], source, cells)

    def gradient(self, slopes: Floats, cells: Floats) -> Floats:
        """By the source, from that by the predictors."""
        gradient, parts = np.zeros((self.size, slopes.shape[-1])), self.dense.swapaxes(1, 2) @ slopes
        if self._has_repeats:
            for places, part in zip(self.places, parts, strict=True):
                gradient[places] += part
        else:
            gradient[self.places] = parts
        return self._backward.add(gradient, slopes, cells)

    def jacobian(self, predictor: int, cells: Floats) -> tuple[Floats, sparse.csr_array | None]:
        """With the rows of some chains one after another: the columns at `places`, and those of the other effects."""
        rows, chains = self.dense.shape[1], cells.shape[1]
        entries = self.entries.take(self.entries.rows // rows == predictor)
        column_of = np.full(self.size, -1)
        column_of[self.places[predictor]] = np.arange(self.places.shape[1])
        own_rows = (entries.rows % rows)[:, None] + rows * np.arange(chains)
        numbers, columns = entries.weights[:, None] * cells[entries.cells], column_of[entries.places]
        dense, is_dense = np.tile(self.dense[predictor % len(self.dense)], (chains, 1)), columns >= 0
        flat = own_rows[is_dense] * dense.shape[1] + columns[is_dense, None]
        np.add.at(dense.ravel(), flat.ravel(), numbers[is_dense].ravel())
        if is_dense.all():
            return dense, None
        where = own_rows[~is_dense].ravel(), np.repeat(entries.places[~is_dense], chains)
        return dense, sparse.csr_array((numbers[~is_dense].ravel(), where), shape=(len(dense), self.effect_count))


def _stacked(predictors: list[dict[int, Floats]], constant: int) -> tuple[Floats, Ints]:
    """Shapes (predictors, rows, columns) and (predictors, columns). Predictors with equal columns share one matrix."""
    width, rows = max(map(len, predictors)), len(predictors[0][constant])
    dense, places = np.zeros((len(predictors), rows, width)), np.full((len(predictors), width), constant)
    for matrix, own_places, columns in zip(dense, places, predictors, strict=True):
        matrix[:, : len(columns)], own_places[: len(columns)] = np.array(list(columns.values())).T, list(columns)
    return (dense[:1].copy() if np.all(dense[1:] == dense[0]) else dense), places
