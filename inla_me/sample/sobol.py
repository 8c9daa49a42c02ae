"""Sobol points, with Joe and Kuo's (2008) direction numbers and a random digital shift.

The numbers are read from SciPy's copy. Its own generator is not used, as importing scipy.stats takes longer than
most fits.
"""

from functools import cache
from pathlib import Path

import numpy as np
import scipy
from scipy import special

from inla_me.arrays import Floats, Ints

_BITS = 30
_BLOCK_BITS = 8
_MOST_DIMENSIONS = 48  # further coordinates gain nothing from being even, and are plainly random
_TABLE = Path(scipy.__file__).parent / "stats" / "_sobol_direction_numbers.npz"


class Scores:
    """A stream of points. Blocks of 256 are evenest."""

    def __init__(self, rng: np.random.Generator, dimension: int) -> None:
        self.rng, self._dimension, self._position = rng, dimension, 0
        self._directions = direction_numbers()[:dimension]
        self._block = _combinations(self._directions[:, :_BLOCK_BITS], np.arange(2**_BLOCK_BITS))
        self._block ^= rng.integers(2**_BITS, size=(len(self._block), 1))

    def normal(self, count: int) -> Floats:
        """Standard normal, shape (dimension, count)."""
        first, skipped = divmod(self._position, 2**_BLOCK_BITS)
        self._position += count
        blocks = np.arange(first, (self._position - 1 >> _BLOCK_BITS) + 1)
        digits = _combinations(self._directions[:, _BLOCK_BITS:], blocks)[:, :, None] ^ self._block[:, None, :]
        digits = digits.reshape(len(digits), len(blocks) << _BLOCK_BITS)[:, skipped : skipped + count]
        even = special.ndtri((digits + 0.5) / 2**_BITS)
        return np.vstack([even, self.rng.standard_normal((self._dimension - len(even), count))])


def _combinations(directions: Ints, numbers: Ints) -> Ints:
    """For each number, the exclusive or of the directions that its bits select."""
    bits = numbers[:, None] >> np.arange(directions.shape[1]) & 1
    return np.bitwise_xor.reduce(directions[:, None, :] * bits, axis=2)


@cache
def direction_numbers() -> Ints:
    """Shape (dimensions, bits). Should a later SciPy move its table, there are none, and all points are random."""
    try:
        with np.load(_TABLE) as table:
            polynomials, starts = table["poly"][1:_MOST_DIMENSIONS], table["vinit"][1:_MOST_DIMENSIONS]
    except (OSError, KeyError):
        return np.zeros((0, _BITS), dtype=np.int64)
    further = map(_continued, polynomials.tolist(), starts.tolist())
    return np.array([[1] * _BITS, *further], dtype=np.int64) << np.arange(_BITS)[::-1]


def _continued(polynomial: int, start: list[int]) -> list[int]:
    """Sobol's recurrence. The polynomial's coefficients, 0 or 1, are the bits of an integer."""
    degree = polynomial.bit_length() - 1
    numbers = start[:degree]
    lags = [lag for lag in range(1, degree + 1) if polynomial >> (degree - lag) & 1]
    while len(numbers) < _BITS:
        number = numbers[-degree]
        for lag in lags:
            number ^= numbers[-lag] << lag
        numbers.append(number)
    return numbers
