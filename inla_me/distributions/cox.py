"""Proportional hazards over a baseline that is constant between breaks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from inla_me.arrays import Floats, Ints
from inla_me.distributions.base import OwnParameter, Response, Terms, Weights, times
from inla_me.distributions.survival import Survival, entries, events, on_one_line
from inla_me.spec.priors import Normal


@dataclass(frozen=True)
class _Spells:
    """Matrices with a row for each row of a response, and at most four entries in it."""

    at_risk: sparse.csr_array  # see `Cox._up_to`
    ended: sparse.csr_array  # 1 in the interval of its event

    @cached_property
    def transposed(self) -> tuple[sparse.csc_array, sparse.csc_array]:
        """SciPy takes longer to make these than to multiply by them."""
        return self.at_risk.T, self.ended.T


@dataclass(frozen=True)
class Cox(Survival):
    """The hazard is `exp(eta)` in the first interval of all, and `exp(eta + baseline[k])` in the others.

    Intervals are numbered through all the strata.
    """

    # Where each stratum's intervals start. The first is its first entry: the data say nothing of the hazard before
    # that. A stratum with no events has no intervals, and no hazard.
    starts: tuple[tuple[float, ...], ...] = ((0.0,),)
    step_sd: float = 5.0  # of the default prior of each baseline[k]

    name = "cox"
    inla_name = "poisson"  # on one row for each interval that a person was at risk in

    @property
    def steps(self) -> tuple[tuple[float, ...], ...]:
        return self.starts

    def stratified(self, last_time: float) -> Survival:
        return self

    @property
    def breaks(self) -> tuple[float, ...]:
        """Where a new interval starts, in any stratum."""
        return tuple(sorted({time for each in self.starts for time in each[1:]}))

    @property
    def size(self) -> int:
        return len(self._starts)

    def own_parameters(self) -> tuple[OwnParameter, ...]:
        names = [
            f"baseline[{f'{label}, ' * bool(label)}{k + 1}]"
            for label, starts in zip(self.labels, self.starts, strict=True)
            for k in range(len(starts))
        ]
        return tuple(OwnParameter(name, "real", Normal(0, self.step_sd), start=0.0) for name in names[1:])

    @cached_property
    def _starts(self) -> Floats:
        return np.concatenate(self.starts)

    @cached_property
    def _strata(self) -> Ints:
        return np.repeat(np.arange(len(self.starts)), [len(each) for each in self.starts])

    @cached_property
    def _widths(self) -> Floats:
        return np.concatenate([np.diff(each, append=np.inf) for each in self.starts])

    @cached_property
    def _passed(self) -> Floats:
        """The time spent in each interval (a row) by whoever reaches another (a column)."""
        return np.where(np.triu(self._strata[:, None] == self._strata, 1), self._widths[:, None], 0.0)

    def interval(self, time: Floats, stratum: Ints | None = None) -> Ints:
        """A time at a break ends the interval before it."""
        stratum = self.checked(stratum)
        after = np.searchsorted(on_one_line(self._strata, self._starts), on_one_line(stratum, np.nan_to_num(time)))
        return np.minimum(np.maximum(after - 1, np.searchsorted(self._strata, stratum)), self.size - 1)

    def exposure(self, response: Response) -> Floats:
        """The time at risk in each interval, shape (rows, intervals)."""
        after, before = (
            np.clip(time[:, None] - self._starts, 0, self._widths) for time in (response.value, entries(response))
        )
        return (after - before) * (self.checked(response.stratum)[:, None] == self._strata)

    @staticmethod
    def _log_steps(own: Floats) -> Floats:
        return np.column_stack([np.zeros(len(own)), own])

    def _up_to(self, time: Floats, stratum: Ints | None) -> sparse.csr_array:
        """Maps the intervals' hazards, then the cumulative hazards at their starts, to that at each time."""
        interval = self.interval(time, stratum)
        has_hazard = 1.0 * (self._strata[interval] == self.checked(stratum))
        values = np.column_stack([np.maximum(time - self._starts[interval], 0) * has_hazard, has_hazard])
        columns, rows = np.column_stack([interval, self.size + interval]), len(interval)
        return sparse.csr_array((values.ravel(), columns.ravel(), 2 * np.arange(rows + 1)), (rows, 2 * self.size))

    def _through(self, matrix: sparse.csr_array, hazards: Floats) -> Floats:
        return (matrix @ np.hstack([hazards, hazards @ self._passed]).T).T

    def _spells(self, response: Response) -> _Spells:
        """Kept with the response, which samplers bring thousands of times."""
        kept = vars(response).setdefault("spells", {})
        if self not in kept:
            at_risk, last = (
                self._up_to(response.value, response.stratum),
                self.interval(response.value, response.stratum),
            )
            at_risk = at_risk if response.entry is None else at_risk - self._up_to(response.entry, response.stratum)
            ended = sparse.csr_array((events(response), last, np.arange(len(last) + 1)), (len(last), self.size))
            kept[self] = _Spells(at_risk, ended)
        return kept[self]

    def terms(self, response: Response, own: Floats) -> Terms:
        spells, log_steps = self._spells(response), self._log_steps(own)
        constant = (spells.ended @ log_steps.T).T
        return Terms(events(response), self._through(spells.at_risk, np.exp(log_steps)), 1.0, constant=constant)

    def own_gradient(self, response: Response, own: Floats, by: Terms) -> Floats:
        spells, row = self._spells(response), np.empty((1, len(response.value)))
        by_b, by_constant = (np.broadcast_arrays(each, row)[0] for each in (by.b, by.constant))
        at_risk, ended = spells.transposed
        within, reached = np.hsplit((at_risk @ by_b.T).T, 2)
        by_hazard = within + reached @ self._passed.T
        return ((ended @ by_constant.T).T + np.exp(self._log_steps(own)) * by_hazard)[:, 1:]

    def log_density(self, response: Response, eta: Floats, own: Floats) -> Floats:
        terms = self.terms(response, own)
        return terms.a * eta + terms.constant - terms.b * np.exp(eta)

    def derivatives(
        self, response: Response, eta: Floats, own: Floats, weights: Weights = 1.0
    ) -> tuple[Floats, Floats]:
        by_b, at_risk = times(weights, -np.exp(eta)), self._spells(response).at_risk
        slope = times(weights, events(response)) + by_b * self._through(at_risk, np.exp(self._log_steps(own)))
        return slope, self.own_gradient(response, own, Terms(b=by_b, constant=weights))

    def cumulative_hazard(self, time: Floats, eta: Floats, own: Floats, stratum: Ints | None = None) -> Floats:
        return self._through(self._up_to(time, stratum), np.exp(self._log_steps(own))) * np.exp(eta)

    def time_at(
        self, cumulative_hazard: Floats | float, eta: Floats, own: Floats, stratum: Ints | None = None
    ) -> Floats:
        wanted, hazards = cumulative_hazard * np.exp(-eta), np.exp(self._log_steps(own))
        reached, time = hazards @ self._passed, np.full(wanted.shape, np.inf)
        stratum = np.broadcast_to(self.checked(stratum), wanted.shape[1:])
        for at, start in enumerate(self._starts):
            rows = np.flatnonzero(stratum == self._strata[at])
            left = wanted[:, rows] - reached[:, [at]]
            time[:, rows] = np.where(left >= 0, start + left / hazards[:, [at]], time[:, rows])
        return time
