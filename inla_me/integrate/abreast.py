"""Compiled loops over rows, with the chains abreast: each vector instruction serves one row in several chains.

The chains' arrays have shape (chains, rows), but lie in memory row by row, so that a row is gathered as one piece.
"""

import ctypes
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from inla_me.arrays import Floats, Ints
from inla_me.integrate.kernels import Lanes
from inla_me.integrate.machine_code import obstacle

_IS_COMPILED = not obstacle()
if _IS_COMPILED:
    from inla_me.integrate.lanes import Function, Memory, place, repeat

WIDTH = 8  # the loops are quickest for a multiple of so many chains


def by_row(values: Floats) -> Floats:
    """With shape (..., rows, chains), and contiguous. It is a view of what the chains themselves hold."""
    return np.ascontiguousarray(values.swapaxes(-1, -2), dtype=float)


def by_chain(values: Floats) -> Floats:
    """The same shape and values, laid out as the chains hold them."""
    return by_row(values).swapaxes(-1, -2)


def address(array: np.ndarray) -> int:
    """Of a contiguous array. `array.ctypes` takes longer than many a loop."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except TypeError:
        assert array.flags.c_contiguous  # so it is only that it cannot be written to
        return array.ctypes.data


class Contraction:
    """`target[i] += weight * left[j] * right[k]` for each of some entries, where each row has a number for each chain.

    Predictors, their gradients and cross-products are all sums of this form.
    """

    def __init__(self, targets: Ints, lefts: Ints, rights: Ints, weights: Floats) -> None:
        self._places = np.empty((len(weights), 3), dtype=np.int32)
        self._places[:, 0], self._places[:, 1], self._places[:, 2] = targets, lefts, rights
        self._weights = np.array(weights, dtype=float)
        self._lengths = [int(np.max(each, initial=-1)) + 1 for each in (targets, lefts, rights)]
        self._addresses = self._places.ctypes.data, self._weights.ctypes.data

    def add(self, target: Floats, left: Floats, right: Floats) -> Floats:
        """All three are contiguous, with the chains last. Their other axes count as one. Returns the target."""
        chains, count = target.shape[-1], len(self._weights)
        for array, length in zip((target, left, right), self._lengths, strict=False):
            assert array.size >= length * chains and array.itemsize == 8  # the loop checks no bounds
        if count and _IS_COMPILED:
            width = 1 if chains % WIDTH else WIDTH
            run = _contraction(width).run
            run(count, chains // width, *self._addresses, address(target), address(left), address(right))
        elif count:
            self._add_by_numpy(*(array.reshape(-1, chains) for array in (target, left, right)))
        return target

    def _add_by_numpy(self, target: Floats, left: Floats, right: Floats) -> None:
        targets, lefts, rights = self._places.T
        summing = sparse.csc_array((self._weights, targets, np.arange(len(targets) + 1)), (len(target), len(targets)))
        target += summing @ (left[lefts] * right[rights])


@cache
def _contraction(width: int) -> "Function":
    def record(count: Any, groups: Any, *addresses: Any) -> None:
        places, weights, target, left, right = map(Memory, addresses)
        chains = place(groups, width)
        for entry in repeat(count):
            starts = [place(places.index(place(entry, 3, at)), chains) for at in range(3)]
            weight = weights.number(entry)
            for group in repeat(groups):
                i, j, k = (place(group, width, start) for start in starts)
                target.store(i, target.load(i) + weight * left.load(j) * right.load(k))

    return Function(record, 7, width)


# From one row's inputs and the sums so far, to its outputs and the new sums.
RowFunction = Callable[[list[Lanes], list[Lanes]], tuple[list[Lanes], list[Lanes]]]


def can_run(chains: int) -> bool:
    return _IS_COMPILED and not chains % WIDTH


def over_rows(
    function: RowFunction, eta: Floats, others: Sequence[Floats | float], sums: Sequence[float] = ()
) -> tuple[Floats, Floats]:
    """The outputs, shape (outputs, chains, rows), and each chain's sums, which start at `sums`.

    The inputs are the predictors in `eta`, then the `others`, which broadcast to one of those. It needs `can_run`.
    """
    eta, arrays = by_row(eta), [by_row(np.atleast_2d(each)) for each in others]
    predictors, rows, chains = eta.shape
    assert all(each.shape[0] in (1, rows) and each.shape[1] in (1, chains) for each in arrays)
    loop, count = _row_loop(function, predictors, tuple(each.shape[1] > 1 for each in arrays), len(sums))
    outputs, totals = np.empty((count, rows, chains)), np.empty((len(sums) + 1, chains))
    totals.T[:] = [*sums, 0.0]
    inputs = [number for each in arrays for number in (address(each), each.shape[1] * (len(each) > 1))]
    loop.run(rows, chains // WIDTH, address(outputs), address(totals), address(eta), *inputs)
    return outputs.swapaxes(1, 2), totals[:-1]


@cache
def _row_loop(function: RowFunction, predictors: int, by_chain: tuple[bool, ...], sums: int) -> tuple["Function", int]:
    """And how many outputs it has. Each of the other inputs comes as its address, and its step from row to row."""
    outputs: list[Lanes] = []

    def record(rows: Any, groups: Any, target: Any, totals: Any, eta: Any, *others: Any) -> None:
        chains = place(groups, WIDTH)
        for row in repeat(rows):
            for group in repeat(groups):
                first = place(group, WIDTH)

                def here(plane: int, row: Any = row, first: Any = first) -> Any:
                    return place(place(plane, rows, row), chains, first)

                inputs = [Memory(eta).load(here(at)) for at in range(predictors)]
                for start, step, is_by_chain in zip(others[::2], others[1::2], by_chain, strict=True):
                    other = Memory(start)
                    inputs.append(
                        other.load(place(row, step, first)) if is_by_chain else other.number(place(row, step))
                    )
                places = [place(at, chains, first) for at in range(sums)]
                outputs[:], new_sums = function(inputs, [Memory(totals).load(at) for at in places])
                for at, output in enumerate(outputs):
                    Memory(target).store(here(at), output)
                for at, total in zip(places, new_sums, strict=True):
                    Memory(totals).store(at, total)

    return Function(record, 5 + 2 * len(by_chain), WIDTH), len(outputs)
