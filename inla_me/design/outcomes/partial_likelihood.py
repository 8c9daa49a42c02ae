"""Cox's partial likelihood with Efron's rule for ties, on covariates that are taken as known.

It guides the default baseline and the checks of a survival model. No estimate is taken from it.
"""

from dataclasses import dataclass

import numpy as np

from inla_me.arrays import Floats, Ints
from inla_me.distributions import Response
from inla_me.distributions.survival import entries, events, on_one_line, strata

_MOST_STEPS = 25
_SETTLED = 1e-4  # the squared distance to the maximum, in standard errors
_RIDGE = 0.01  # keeps constant and separating columns finite
_LONGEST_STEP = 2.0  # on the scale of the linear predictor, for a typical row
_LARGEST_ETA = 15.0


def sums_by(index: Ints, values: Floats, size: int) -> Floats:
    """Column by column, shape (size, columns)."""
    return np.array([np.bincount(index, column, size) for column in values.T]).reshape(-1, size).T


class RiskSets:
    """Row i is at risk at the event times `times[first[i]:end[i]]`, which run through one stratum after another."""

    def __init__(self, response: Response) -> None:
        self.exit, self.event = response.value, events(response) > 0
        entered, left = (on_one_line(strata(response), each) for each in (entries(response), self.exit))
        self.keys, self.counts = np.unique(left[self.event], return_counts=True)
        self.times, self.strata = self.keys.imag, self.keys.real.astype(int)
        self.first, self.end = (np.searchsorted(self.keys, each, side="right") for each in (entered, left))
        # Efron's rule takes tied events one after another, each with a growing share of them out of the risk set.
        self.time_of_event = np.repeat(np.arange(len(self.times)), self.counts)
        earlier = np.arange(len(self.time_of_event)) - (np.cumsum(self.counts) - self.counts)[self.time_of_event]
        self.share_gone = earlier / self.counts[self.time_of_event]

    def at_risk(self, values: Floats) -> Floats:
        """Sums over each event time's risk set, shape (times, columns)."""
        size = len(self.times) + 1
        changes = sums_by(self.end, values, size) - sums_by(self.first, values, size)
        return np.cumsum(changes[:0:-1], axis=0)[::-1]

    def of_events(self, values: Floats) -> Floats:
        """Sums over the rows that have their event at each time."""
        return sums_by(self.end[self.event] - 1, values[self.event], len(self.times))

    def by_time(self, by_event: Floats) -> Floats:
        return np.add.reduceat(by_event, np.cumsum(self.counts) - self.counts)

    def while_at_risk(self, by_time: Floats) -> Floats:
        """Each row's sum over the event times at which it is at risk."""
        so_far = np.concatenate([[0.0], np.cumsum(by_time)])
        return so_far[self.end] - so_far[self.first]


@dataclass(frozen=True)
class CoxFit:
    risks: RiskSets
    columns: Floats  # centred
    risk: Floats  # each row's relative hazard
    jumps: Floats  # of the cumulative baseline hazard, at each event time
    means: Floats  # of the columns over each risk set, weighted by hazard: shape (times, columns)
    share_gone: Floats  # the one share of the tied events out of the risk set that does what Efron's rule does
    score: Floats
    information: Floats

    @classmethod
    def at(cls, risks: RiskSets, columns: Floats, eta: Floats) -> "CoxFit":
        columns = columns - columns.mean(axis=0)
        risk = np.exp(np.clip(eta - eta.mean(), -_LARGEST_ETA, _LARGEST_ETA))
        weighted, time = risk[:, None] * np.column_stack([np.ones(len(risk)), columns]), risks.time_of_event
        tied = risks.of_events(weighted)
        whole = risks.at_risk(weighted)
        whole[:, 0] = np.maximum(whole[:, 0], tied[:, 0])  # rounding must not empty a risk set
        sums = whole[time] - risks.share_gone[:, None] * tied[time]
        means = sums[:, 1:] / sums[:, :1]
        jumps, spared = risks.by_time(1 / sums[:, 0]), risks.by_time(risks.share_gone / sums[:, 0])
        expected = risk * (risks.while_at_risk(jumps) - risks.event * spared[risks.end - 1])
        information = (columns.T * expected) @ columns - means.T @ means
        by_time = risks.by_time(means) / risks.counts[:, None]
        return cls(
            risks, columns, risk, jumps, by_time, spared / jumps, (risks.event - expected) @ columns, information
        )

    @property
    def covariance(self) -> Floats:
        return np.linalg.inv(self.information + _RIDGE * np.eye(len(self.score)))

    @property
    def in_standard_errors(self) -> Floats:
        """A score times this is how far it moves each coefficient, in standard errors."""
        covariance = self.covariance
        return covariance / np.sqrt(np.abs(np.diag(covariance)))


def fit_cox(response: Response, columns: Floats, offset: Floats) -> CoxFit:
    risks, coefficients = RiskSets(response), np.zeros(columns.shape[1])
    for _ in range(_MOST_STEPS):
        fit = CoxFit.at(risks, columns, offset + columns @ coefficients)
        score = fit.score - _RIDGE * coefficients
        step = fit.covariance @ score
        if step @ score < _SETTLED:
            break
        coefficients = coefficients + step / max(1.0, float(np.std(columns @ step)) / _LONGEST_STEP)
    return fit
