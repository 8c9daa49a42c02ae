"""The scale on which a continuous covariate's errors add up and its imputation model is linear."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special

from inla_me.arrays import Floats, Ints

_CELLS = (4096, 2**22)
_CELLS_FOR_A_VALUE = 64
_SAME_SCORE = 1e-12


@dataclass(frozen=True)
class Scale:
    name: str = "linear"
    bounds: tuple[float, float] = (0.0, 1.0)  # of a logit scale

    @property
    def range(self) -> tuple[float, float]:
        """The values that it admits lie strictly between these."""
        return {"log": (0.0, np.inf), "logit": self.bounds}.get(self.name, (-np.inf, np.inf))

    def forward(self, values: Floats) -> Floats:
        if self.name == "linear":
            return values
        low, high = self.bounds
        return np.log(values) if self.name == "log" else special.logit((values - low) / (high - low))

    def inverse(self, values: Floats) -> Floats:
        if self.name == "linear":
            return values
        low, high = self.bounds
        return np.exp(values) if self.name == "log" else low + (high - low) * special.expit(values)

    def log_jacobian(self, values: Floats) -> float:
        """Added to a log density of these values on the scale, it gives that in the user's units."""
        if self.name == "linear":
            return 0.0
        low, high = self.bounds
        stretch = values if self.name == "log" else (values - low) * (high - values) / (high - low)
        return -float(np.log(stretch).sum())

    def holding(self, values: Floats) -> "Scale":
        """One on which `inverse` undoes `forward` for these values."""
        return self


LINEAR = Scale()


@dataclass(frozen=True, eq=False, kw_only=True)
class Scores(Scale):
    """Normal scores. Each observed value owns as much of a standard normal as it has of the column.

    So any number on this scale stands for a value that was observed.
    """

    name: str = "scores"
    values: Floats  # distinct, and rising
    shares: Floats
    # Values that are never drawn: outliers, and those of a prediction. Each owns only the score that `forward` gives.
    others: Floats = field(default_factory=lambda: np.empty(0))

    __eq__, __hash__ = object.__eq__, object.__hash__

    @classmethod
    def of(cls, column: Floats) -> "Scores":
        values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        return cls(values=values, shares=counts / counts.sum())

    @cached_property
    def edges(self) -> Floats:
        """Each value's interval runs from one to the next."""
        return special.ndtri(np.concatenate([[0], np.cumsum(self.shares[:-1]), [1]]))

    @cached_property
    def scores(self) -> Floats:
        """The normal's mean over each value's interval."""
        means = -np.diff(np.exp(-(self.edges**2) / 2)) / np.sqrt(2 * np.pi) / self.shares
        # Rounding can spoil that in a very narrow interval.
        middles = (self.edges[:-1] + self.edges[1:]) / 2 if len(means) > 1 else means
        return np.where(np.diff(self.edges) < 1e-3, middles, means)

    @property
    def lost_to_ties(self) -> float:
        """The share of the normal's variance that lies within the intervals."""
        return float(1 - self.shares @ self.scores**2)

    @property
    def range(self) -> tuple[float, float]:
        """The lowest value and the highest, both of which it admits."""
        ends = np.concatenate([self.values[[0, -1]], self.others])
        return float(ends.min()), float(ends.max())

    def forward(self, values: Floats) -> Floats:
        return self.scores_of(values)

    def scores_of(self, values: Floats) -> Floats:
        return self._interpolated(values, self.scores)

    def _interpolated(self, values: Floats, marks: Floats) -> Floats:
        """Past the observed values the marks go on rising, by less than 1."""
        low, high = self.values[[0, -1]]
        beyond = values - np.clip(values, low, high)
        return np.interp(values, self.values, marks) + beyond / (np.abs(beyond) + (high - low or 1.0))

    def inverse(self, values: Floats) -> Floats:
        found = self.values.take(self.intervals(values))
        if not len(self.others):
            return found
        own, is_low = self._scores_of_others, self.others < self.values[0]
        # Outliers lie at the ends, so few values need the search.
        low, high = own[is_low].max(initial=-np.inf), own[~is_low].min(initial=np.inf)
        near = np.nonzero((values < low + _SAME_SCORE) | (values > high - _SAME_SCORE))
        nearest = np.searchsorted((own[:-1] + own[1:]) / 2, values[near])
        found[near] = np.where(np.abs(own[nearest] - values[near]) < _SAME_SCORE, self.others[nearest], found[near])
        return found

    @cached_property
    def _scores_of_others(self) -> Floats:
        return self.forward(self.others)

    def log_jacobian(self, values: Floats) -> float:
        """It has none, as its values are discrete."""
        return 0.0

    def holding(self, values: Floats) -> "Scores":
        others = np.setdiff1d(values[~np.isnan(values)], self.values)
        return replace(self, others=np.union1d(self.others, others)) if len(others) else self

    @cached_property
    def _grid(self) -> tuple[float, float, Ints]:
        """Where even cells start, how many go to a unit, and each one's interval: -1 where it touches an edge."""
        count = int(np.clip(_CELLS_FOR_A_VALUE * len(self.values), *_CELLS))
        start, end = self.scores[0] - 1, self.scores[-1] + 1
        corners, slack = np.linspace(start, end, count + 1), 1e-9
        first, last = (np.searchsorted(self.edges[1:-1], each) for each in (corners[:-1] - slack, corners[1:] + slack))
        return start, count / (end - start), np.where(first == last, first, -1).astype(np.int32)

    def intervals(self, scores: Floats) -> Ints:
        """A table answers for nearly all, several times as fast as a search."""
        start, density, table = self._grid
        with np.errstate(invalid="ignore"):
            found = np.asarray(table.take(((scores - start) * density).astype(np.intp), mode="clip"))
        is_open = found < 0
        found[is_open] = np.searchsorted(self.edges[1:-1], np.asarray(scores)[is_open])
        return found


@dataclass(frozen=True, eq=False, kw_only=True)
class Intervals(Scores):
    """The same intervals, where only their numbers are kept, and not where in them a score lies."""

    def forward(self, values: Floats) -> Floats:
        return self._interpolated(values, np.arange(len(self.values), dtype=float))

    def intervals(self, scores: Floats) -> Ints:
        return np.fmin(np.fmax(scores, 0), len(self.values) - 1).astype(np.intp)
