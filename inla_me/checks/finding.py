"""What a check returns."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from inla_me.arrays import Floats


@dataclass(frozen=True)
class Finding:
    """An assumption is breached if the departure is both clear, by `p_value`, and larger than `limit`."""

    check: str
    variable: str
    measure: str  # what `size` is
    size: float
    limit: float
    p_value: float
    message: str  # for a breach: what is wrong, and the remedy

    @property
    def is_skipped(self) -> bool:
        return self.measure.startswith("skipped: ")

    def is_breached(self, level: float) -> bool:
        return bool(self.size > self.limit and self.p_value < level)


def skipped(check: str, variable: str, reason: str) -> Finding:
    """A check that bears on the model, but could not be run."""
    return Finding(check, variable, f"skipped: {reason}", math.nan, math.nan, math.nan, "")


def worst_of(findings: Iterable[Finding]) -> list[Finding]:
    """The clearest of those that are over their limit, or else of all. Its p-value allows for the search."""
    found = list(findings)
    if not found:
        return []
    worst = min(found, key=lambda each: (not each.size > each.limit, each.p_value))
    return [replace(worst, p_value=min(worst.p_value * len(found), 1.0))]


class Slope(NamedTuple):
    slope: float
    correlation: float
    p_value: float


def added_slope(values: Floats, column: Floats, given: Sequence[Floats]) -> Slope | None:
    """Of a regression that also has a constant and the `given` columns. None if either has nothing left to vary."""
    known, both = np.column_stack([np.ones(len(values)), *given]), np.column_stack([values, column])
    left = both - known @ np.linalg.lstsq(known.T @ known, known.T @ both, rcond=1e-12)[0]
    squares = np.sum(left**2, axis=0)
    if not np.all(squares > 1e-14 * np.sum(both**2, axis=0)):
        return None
    terms = left[:, 0] * left[:, 1]
    # The larger of the usual variance and the rows' own.
    variance = max(terms @ terms, squares.prod() / max(len(values) - known.shape[1], 1))
    total = terms.sum()
    return Slope(total / squares[1], total / np.sqrt(squares.prod()), two_sided(total / np.sqrt(variance)))


def one_sided(z: float) -> float:
    return math.erfc(z / math.sqrt(2)) / 2


def two_sided(z: float) -> float:
    return math.erfc(abs(z) / math.sqrt(2))


def p_of_kurtosis(excess: float, count: int, variance_factor: float = 1.0) -> float:
    """A sample's kurtosis is itself skewed, which a cube root mends."""
    z, lean = excess / np.sqrt(24 * variance_factor / count), np.sqrt(216 / count)
    return two_sided(min(z, 6 / lean * (np.cbrt(1 + lean * z / 2) - 1) + lean / 6, key=abs))


def p_of_zero_mean(terms: Floats) -> float:
    """For independent terms, whatever their distribution. It errs on the side of caution when they are few."""
    return two_sided(terms.sum() / np.sqrt(terms @ terms))


def rank_scores(values: Floats) -> Floats:
    """From -0.5 to 0.5. Equal values have equal scores."""
    _, position, counts = np.unique(values, return_inverse=True, return_counts=True)
    return ((np.cumsum(counts) - counts / 2) / len(values) - 0.5)[position]
