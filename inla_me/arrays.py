"""Names for the array types in signatures, and small helpers for arrays."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]
Ints = NDArray[np.integer]
Bools = NDArray[np.bool_]


def constant(value: float, count: int) -> Floats:
    """One repeated number, which takes no memory and cannot be written to."""
    return np.ndarray((count,), float, np.float64(value).tobytes(), strides=(0,))


def compact(values: Floats) -> Floats:
    return constant(values[0], len(values)) if len(values) and (values == values[0]).all() else values


def taken(values: np.ndarray, rows: Ints | Bools) -> np.ndarray:
    """`values[rows]`, but a constant stays one."""
    is_constant = values.strides == (0,) and len(values) and rows.dtype != bool
    return constant(values[0], len(rows)) if is_constant else values[rows]


def take_last(values: np.ndarray, index: Ints) -> np.ndarray:
    """`values[..., index]`, laid out in memory as `values` is. Markov chains keep their last axis outermost."""
    if values.ndim > 1 and values.strides[-1] > values.strides[-2]:
        return values.swapaxes(-1, -2).take(index, axis=-2).swapaxes(-1, -2)
    return values.take(index, axis=-1)


def run_starts(numbers: Ints) -> Ints:
    """Where each run of equal numbers begins. None of them may be negative."""
    return np.flatnonzero(np.diff(numbers, prepend=-1))
