"""How readings move within their subjects, by least squares. Dropout does not bias such comparisons."""

from typing import NamedTuple

import numpy as np
from scipy import special

from inla_me.arrays import Floats, Ints

_FEWEST_DEGREES_OF_FREEDOM = 10


class Trend(NamedTuple):
    size: float = 0.0  # the variance that it adds to a reading, over the error's
    p_value: float = 1.0

    def is_clear(self, size: float, level: float) -> bool:
        return self.size > size and self.p_value < level


class Trends(NamedTuple):
    common_slope: Trend
    own_slopes: Trend
    common_bend: Trend
    own_bends: Trend
    residuals: Floats  # from each subject's own line, each scaled to the error's variance; NaN where it fits exactly
    fitted: Floats


def trends(subject: Ints, time: Floats, values: Floats) -> Trends:
    """There must be no NaN."""

    def own_multiple(of: Floats, basis: Floats) -> Floats:
        return basis * np.bincount(subject, of * basis)[subject]

    def unit(column: Floats) -> Floats:
        lengths = np.bincount(subject, column**2)[subject] ** 0.5
        return np.where(lengths > 1e-6, column / np.maximum(lengths, 1e-6), 0.0)

    scaled, columns, bases = (time - time.mean()) / (time.std() or 1), list[Floats](), list[Floats]()
    for power in range(4):
        column = scaled**power
        for basis in bases[:2]:  # a common bend is sought beyond each subject's line alone
            column = column - own_multiple(column, basis)
        columns.append(column)
        bases.append(unit(column))
    left = [values - own_multiple(values, bases[0])]
    for basis in bases[1:3]:
        left.append(left[-1] - own_multiple(values, basis))
    freedoms = len(values) - np.cumsum([round(np.sum(basis**2)) for basis in bases[:3]])
    slope = _common_and_own(subject, np.column_stack(columns[1:2]), left[0], left[1], freedoms[:2])
    bend = _common_and_own(subject, np.column_stack(columns[2:]), left[1], left[2], freedoms[1:])
    room = 1 - bases[0] ** 2 - bases[1] ** 2
    residuals = np.where(room > 0.05, left[1] / np.maximum(room, 0.05) ** 0.5, np.nan)
    return Trends(*slope, *bend, residuals, values - left[1])


def _common_and_own(
    subject: Ints, columns: Floats, before: Floats, after: Floats, freedoms: Ints
) -> tuple[Trend, Trend]:
    """`before` and `after` are the residuals without and with each subject's own multiple of the first column."""
    if freedoms[0] < _FEWEST_DEGREES_OF_FREEDOM or not before.any():
        return Trend(), Trend()
    coefficients, _, rank, _ = np.linalg.lstsq(columns, before, rcond=1e-6)
    common = columns @ coefficients
    rest, has_error = before - common, freedoms[1] >= _FEWEST_DEGREES_OF_FREEDOM
    variance = max(after @ after / freedoms[1] if has_error else rest @ rest / freedoms[0], 1e-12 * (before @ before))
    # A score test that takes only the subjects as independent.
    scores = np.column_stack([np.bincount(subject, column * before) for column in columns.T])
    statistic = scores.sum(axis=0) @ np.linalg.pinv(scores.T @ scores, hermitian=True) @ scores.sum(axis=0)
    shared = Trend(common @ common / len(before) / variance, float(special.chdtrc(max(rank, 1), statistic)))
    own_freedom = freedoms[0] - freedoms[1] - rank
    if not has_error or own_freedom < _FEWEST_DEGREES_OF_FREEDOM:
        return shared, Trend()
    ratio = max(rest @ rest - after @ after, 0) / own_freedom / variance
    return shared, Trend((ratio - 1) * own_freedom / len(before), float(special.fdtrc(own_freedom, freedoms[1], ratio)))
