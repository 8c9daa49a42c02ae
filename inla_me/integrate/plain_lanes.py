"""What `lanes.py` offers, done by NumPy as it is called, for systems that run no freshly compiled code."""

from collections.abc import Callable, Sequence

import numpy as np

from inla_me.arrays import Bools, Floats

Lanes = Floats
log, where, repeat = np.log, np.where, range
# So that a loop's many intermediate arrays stay in the processor's cache.
_ELEMENTS_AT_ONCE = 4096


class Variable:
    def __init__(self, first: Floats | float) -> None:
        self._value = first

    def get(self) -> Floats | float:
        return self._value

    def set(self, value: Floats | float) -> None:
        self._value = value


class Table:
    def __init__(self, rows: Floats) -> None:
        self._rows, self.length = rows, rows.shape[1]

    def at(self, row: int, index: int) -> float:
        return float(self._rows[row, index])


def exp(x: Floats) -> Floats:
    return np.exp(np.clip(x, -700.0, 700.0))


def intrinsic(name: str, x: Floats) -> Floats:
    return getattr(np, name)(x)


def is_nowhere(condition: Bools) -> bool:
    return not condition.any()


def polynomial(coefficients: Sequence[float], x: Floats) -> Floats:
    return np.polynomial.polynomial.polyval(x, coefficients)


class Loop:
    def __init__(self, function: Callable[..., Sequence[Floats]], inputs: int) -> None:
        self._function = function

    def __call__(self, arrays: Sequence[Floats | float], table: Floats | None = None) -> Floats:
        whole, rows = np.broadcast_arrays(*arrays), None if table is None else Table(table)
        lines, parts = [np.ravel(array).astype(float, copy=False) for array in whole], []
        # Both branches of a `where` are computed, and the one that is not taken may overflow.
        with np.errstate(all="ignore"):
            for start in range(0, max(1, whole[0].size), _ELEMENTS_AT_ONCE):
                parts.append(self._function(rows, *(line[start : start + _ELEMENTS_AT_ONCE] for line in lines)))
        return np.concatenate(parts, axis=1).reshape(len(parts[0]), *whole[0].shape)
