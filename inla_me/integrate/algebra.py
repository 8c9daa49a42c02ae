"""Tiny matrices as nested lists, whose entries are arrays that broadcast over draws and rows.

An entry that is the same in every row stays one column wide, so constant variances cost nothing.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from operator import add
from typing import Any

import numpy as np

Entry = Any  # an array or a number
Vector = list[Entry]
Matrix = list[Vector]


def times(left: Entry, right: Entry) -> Entry:
    """Known zeros and ones cost no pass over an array."""
    if left.__class__ is float and (left == 1 or not left):
        return right if left else 0.0
    if right.__class__ is float and (right == 1 or not right):
        return left if right else 0.0
    return left * right


def total(entries: Iterable[Entry]) -> Entry:
    """Adds the narrow entries first, which spares passes over the wide ones."""
    kept = [entry for entry in entries if entry.__class__ is not float or entry]
    if len(kept) > 2:
        kept.sort(key=lambda entry: getattr(entry, "size", 0))
    return reduce(add, kept) if kept else 0.0


def dot(left: Sequence[Entry], right: Sequence[Entry]) -> Entry:
    return times(left[0], right[0]) if len(left) == 1 and len(right) else total(map(times, left, right))


def apply(matrix: Matrix, vector: Vector) -> Vector:
    return [dot(row, vector) for row in matrix]


def transposed(matrix: Matrix) -> Matrix:
    return [list(column) for column in zip(*matrix, strict=True)]


def inverse_root(precision: Matrix) -> Matrix:
    """The lower triangular L for which L L' is the inverse of `precision`."""
    size = len(precision)
    # precision = U U' with U upper triangular, so that L is the inverse of U'.
    upper: Matrix = [[0.0] * size for _ in range(size)]
    for j in reversed(range(size)):
        upper[j][j] = np.sqrt(precision[j][j] - dot(upper[j][j + 1 :], upper[j][j + 1 :]))
        for i in range(j):
            upper[i][j] = times(total([precision[i][j], -dot(upper[i][j + 1 :], upper[j][j + 1 :])]), 1 / upper[j][j])
    root: Matrix = [[0.0] * size for _ in range(size)]
    for i in range(size):
        root[i][i] = 1 / upper[i][i]
        for j in range(i):
            root[i][j] = times(dot([upper[k][i] for k in range(j, i)], [root[k][j] for k in range(j, i)]), -root[i][i])
    return root


def orthonormal_basis(vectors: Matrix) -> Matrix:
    """Gram-Schmidt. A vector that adds no direction gives a zero."""
    basis: Matrix = []
    for vector in vectors:
        original = dot(vector, vector)
        for earlier in basis:
            along = dot(vector, earlier)
            vector = [total([entry, -times(along, other)]) for entry, other in zip(vector, earlier, strict=True)]
        length = dot(vector, vector)
        inverse = (length > 1e-20 * original) / np.sqrt(length + 1e-300)
        basis.append([times(entry, inverse) for entry in vector])
    return basis
