"""How far a stepped baseline hazard is from the free one of the partial likelihood, and where a step helps most."""

from collections.abc import Sequence

import numpy as np

from inla_me.arrays import Floats, Ints
from inla_me.design.outcomes.partial_likelihood import CoxFit, sums_by
from inla_me.distributions import Response
from inla_me.distributions.survival import entries, on_one_line, strata

_MOST_BREAKS = 99
_FEWEST_EVENTS = 3
_MOST_CANDIDATES = 500
# How far the stepped baseline may be from the free one.
_SHIFT = 0.08  # of a coefficient, in standard errors
_EXCESS_INFORMATION = 0.1  # which narrows an interval by 5%
_SURVIVAL_GAP = 0.01  # of a typical row's curve, beyond 1.5 of that curve's standard errors

Starts = Sequence[Floats]  # of each stratum's intervals


def _keys(starts: Starts) -> np.ndarray:
    return np.concatenate([on_one_line(np.full(len(each), at), each) for at, each in enumerate(starts)])


class Steps:
    """Running totals at each edge, where the baseline could step. Any interval's misfit follows from two of them.

    The strata lie end to end, and are always cut apart.
    """

    def __init__(self, fit: CoxFit, response: Response, starts: Starts) -> None:
        risks, self._count = fit.risks, len(starts)
        ends = np.zeros(len(starts))
        np.maximum.at(ends, strata(response), risks.exit)
        self._ends = on_one_line(np.arange(len(starts)), ends)
        candidates = risks.keys[:-1][np.diff(risks.strata) == 0][:: -(-len(risks.keys) // _MOST_CANDIDATES)]
        self._edges = np.unique(np.concatenate([_keys(starts), candidates, self._ends]))
        reached = np.searchsorted(risks.keys, self._edges, side="right")

        def so_far(by_time: Floats) -> Floats:
            return np.cumsum(np.insert(by_time, 0, 0.0, axis=0), axis=0)[reached]

        scaling = fit.in_standard_errors
        means, counts = fit.means @ scaling, risks.counts[:, None]
        self._events, self._sums, self._squares = (so_far(counts * each) for each in (1.0, means, means**2))
        weighted = fit.risk[:, None] * np.column_stack([np.ones(len(fit.risk)), fit.columns @ scaling])
        left, entered = (on_one_line(strata(response), each) for each in (response.value, entries(response)))
        self._exposure = self._time_spent(left, weighted) - self._time_spent(entered, weighted)
        origin = np.searchsorted(self._edges.real, self._edges.real)
        hazard, variance = so_far(fit.jumps), so_far(fit.jumps**2 / risks.counts)
        self._hazard, self._variance = hazard - hazard[origin], variance - variance[origin]

    def _time_spent(self, until: np.ndarray, weights: Floats) -> Floats:
        """The weighted sum of `min(until, edge)` for each edge."""
        at, span = np.searchsorted(self._edges, until), self._ends.imag.max()
        edges, until = (each.real * span + each.imag for each in (self._edges, until))
        ended, time = (np.cumsum(sums_by(at, each, len(edges)), axis=0) for each in (weights, weights * until[:, None]))
        return time + edges[:, None] * (ended[-1] - ended)

    def _misfits(self, low: Ints, high: Ints) -> Floats:
        """What each interval adds to each coefficient's shift and to its excess information, in tolerances."""
        count, sums, squares, exposure = (
            each[high] - each[low] for each in (self._events, self._sums, self._squares, self._exposure)
        )
        shift = sums - count * exposure[:, 1:] / np.maximum(exposure[:, :1], 1e-300)
        return np.hstack([shift / _SHIFT, (squares - sums**2 / np.maximum(count, 1)) / _EXCESS_INFORMATION])

    def _cuts(self, starts: Starts) -> Ints:
        return np.unique(np.searchsorted(self._edges, np.append(_keys(starts), self._ends)))

    def shift(self, starts: Starts) -> float:
        """The most that these intervals move a coefficient, in standard errors."""
        cuts = self._cuts(starts)
        shifts, excess = np.split(self._misfits(cuts[:-1], cuts[1:]).sum(axis=0), 2)
        return float(np.max(np.abs(shifts) * _SHIFT / (1 + excess * _EXCESS_INFORMATION), initial=0))

    def refined(self, starts: Starts) -> list[Floats]:
        cuts, most = self._cuts(starts), _MOST_BREAKS + 2 * self._count
        for best_cut in (self._for_the_curve, self._for_the_coefficients):
            while len(cuts) < most and (cut := best_cut(cuts, *self._splits(cuts))):
                cuts = np.union1d(cuts, [cut])
        chosen = self._edges[cuts]
        return [chosen.imag[chosen.real == at][:-1] for at in range(self._count)]

    def _splits(self, cuts: Ints) -> tuple[Ints, Ints, Ints]:
        """Each way to split an interval that leaves events on both sides: its start, the new cut and its end."""
        new = np.setdiff1d(np.arange(len(self._edges)), cuts)
        after = np.searchsorted(cuts, new)
        low, high, count = cuts[after - 1], cuts[after], self._events[:, 0]
        allowed = np.minimum(count[new] - count[low], count[high] - count[new]) >= _FEWEST_EVENTS
        return low[allowed], new[allowed], high[allowed]

    def _for_the_curve(self, cuts: Ints, low: Ints, new: Ints, high: Ints) -> int | None:
        edges, hazard = self._edges.imag, self._hazard
        stepped = hazard[low] + (hazard[high] - hazard[low]) * (edges[new] - edges[low]) / (edges[high] - edges[low])
        surviving = np.exp(-hazard[new])
        gaps = np.abs(np.exp(-stepped) - surviving) - 1.5 * surviving * np.sqrt(self._variance[new])
        return int(new[gaps.argmax()]) if gaps.max(initial=0) > _SURVIVAL_GAP else None

    def _for_the_coefficients(self, cuts: Ints, low: Ints, new: Ints, high: Ints) -> int | None:
        now = self._misfits(cuts[:-1], cuts[1:]).sum(axis=0)
        if not len(new) or np.abs(now).max(initial=0) <= 1:
            return None
        after = now - self._misfits(low, high) + self._misfits(low, new) + self._misfits(new, high)
        badness = np.sum(after**4, axis=1)
        return int(new[badness.argmin()]) if badness.min() < 0.99 * np.sum(now**4) else None
