"""All that a Gaussian regression needs of its rows: the weighted products of its columns, in all and by group.

The columns are those of each group's effects, those of the coefficients, and last the offset less the response. So
the residual is the columns times the source. What is known is summed once; only the cells are summed in each sweep.
"""

from dataclasses import dataclass

import numpy as np

from inla_me.arrays import Floats, Ints
from inla_me.distributions import Response
from inla_me.engines.builtin.regressions import Regression
from inla_me.integrate.abreast import Contraction


@dataclass(frozen=True)
class Sums:
    """The chains are along the last axis, which may have length 1."""

    fixed: Floats  # of the coefficients' columns with each other
    across: Floats  # of those of the effects with those of the coefficients: shape (width, columns, groups, chains)
    within: Floats  # of those of the effects with each other: shape (width, width, groups, chains)


class CrossProducts:
    """An effect's place in the source must be `part * groups + group`, and each row must lie in one group."""

    def __init__(self, regression: Regression, response: Response, width: int, is_complete: np.ndarray) -> None:
        self._width, self._groups = width, regression.effect_count // max(width, 1)
        columns = width + len(regression.coefficients)
        # Where the product of each pair of columns is kept. One that holds an effect has a place for each group.
        first, second = np.triu_indices(columns)
        lengths = np.where(first < width, self._groups, 1)
        self._slots = np.empty((columns, columns), dtype=int)
        self._slots[first, second] = self._slots[second, first] = np.cumsum(lengths) - lengths
        self._size = int(lengths.sum())

        entries, known = regression.entries, np.zeros((len(response.value), columns))
        is_effect = entries.places < regression.effect_count
        column_of = np.where(
            is_effect, entries.places // max(self._groups, 1), entries.places - regression.effect_count + width
        )
        group = np.zeros(len(known), dtype=int)
        group[entries.rows[is_effect]] = entries.places[is_effect] % max(self._groups, 1)
        known[:, regression.places[0] - regression.effect_count + width] = regression.dense[0]
        known[:, -1] -= response.value
        is_known = entries.cells == 0
        np.add.at(known, (entries.rows[is_known], column_of[is_known]), entries.weights[is_known])

        self._known = self._summed(known, group, response.weight)
        self.of_complete_rows = self._unpacked(self._summed(known, group, response.weight * is_complete)[:, None])
        self._unknown = self._of_cells(regression, column_of[~is_known], known, group, response.weight)

    def _summed(self, known: Floats, group: Ints, weight: Floats) -> Floats:
        sums, width, weighted = np.zeros(self._size), self._width, known * weight[:, None]
        sums[self._slots[width:, width:]] = weighted[:, width:].T @ known[:, width:]
        for part in range(width):
            for column, start in enumerate(self._slots[part]):
                sums[start : start + self._groups] = np.bincount(
                    group, weighted[:, part] * known[:, column], self._groups
                )
        return sums

    def _of_cells(
        self, regression: Regression, columns: Ints, known: Floats, group: Ints, weight: Floats
    ) -> Contraction:
        """Each cell times what is known of its row, times itself, and times the cells that follow it in its row."""
        entries = regression.entries.take(regression.entries.cells > 0)
        rows, cells, weights = entries.rows, entries.cells, entries.weights
        parts = []

        def add(ones: Ints, other_columns: Ints, other_cells: Ints, other_weights: Floats, repeats: int = 2) -> None:
            """`repeats` is how often the product occurs if both are in one column."""
            own_columns, own_rows = columns[ones], rows[ones]
            is_by_group = np.minimum(own_columns, other_columns) < self._width
            slots = self._slots[own_columns, other_columns] + is_by_group * group[own_rows]
            products = weights[ones] * other_weights * weight[own_rows]
            products[own_columns == other_columns] *= repeats
            parts.append((slots.astype(np.int32), cells[ones].astype(np.int32), other_cells.astype(np.int32), products))

        ones, others = np.nonzero((known != 0)[rows])
        add(ones, others, np.zeros_like(ones), known[rows[ones], others])
        ones = np.arange(len(rows))
        add(ones, columns, cells, weights, repeats=1)
        for distance in range(1, int(np.bincount(rows).max(initial=0))):
            ones = np.flatnonzero(rows[:-distance] == rows[distance:])
            add(ones, columns[ones + distance], cells[ones + distance], weights[ones + distance])
        return Contraction(*map(np.concatenate, zip(*parts, strict=True)))

    def at(self, cells: Floats) -> Sums:
        sums = np.repeat(self._known[:, None], cells.shape[1], axis=1)
        return self._unpacked(self._unknown.add(sums, cells, cells))

    def _unpacked(self, sums: Floats) -> Sums:
        width = self._width
        by_group = sums.take(self._slots[:width, :, None] + np.arange(self._groups), axis=0)
        return Sums(sums.take(self._slots[width:, width:], axis=0), by_group[:, width:], by_group[:, :width])


def products_needed(regression: Regression) -> int:
    """At most, in each sweep."""
    cells = np.bincount(regression.entries.rows[regression.entries.cells > 0])
    return int(cells @ (regression.dense.shape[2] + (cells + 1) // 2))
