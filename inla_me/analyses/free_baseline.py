"""Cox's baseline hazard, free to jump at each event as Breslow's does, given a draw of everything else.

The fit's few steps give the right coefficients, but between their breaks they smooth a curve by up to half its SE.
"""

from dataclasses import dataclass

import numpy as np

from inla_me.analyses.predict import causes
from inla_me.analyses.survival import Hazards
from inla_me.arrays import Floats, Ints
from inla_me.design.outcomes.baseline import uses_efron
from inla_me.design.types import Design
from inla_me.distributions.survival import entries, strata
from inla_me.results.census import Census
from inla_me.results.joint import JointDraws
from inla_me.results.result import Result


def is_free(result: Result) -> bool:
    """Breaks that the user chose are part of the model, and a survey's jumps would not reflect its design."""
    design = result.design
    return bool(design.outcome.family.steps) and uses_efron(result.problem.spec) and not design.sampling


@dataclass(frozen=True)
class _RiskSets:
    """Of one stratum. Tied events leave one by one, which is Efron's rule on average."""

    leaving: Ints  # its rows, in the order in which they leave
    entering: Ints
    times: Floats  # of leaving
    causes: Floats  # of leaving, or 0
    entered: Ints  # how many rows have entered before each leaves

    def cumulative(self, risks: Floats, cause: int, times: Floats, rng: np.random.Generator) -> Floats:
        """Under a flat prior for its logarithm, each jump is exponential, with its risk set's total as the rate."""
        ended = np.flatnonzero(self.causes == cause)
        at_risk = _from_the_end(risks[:, self.leaving])[:, ended]
        at_risk -= _from_the_end(risks[:, self.entering])[:, self.entered[ended]]
        jumps = rng.exponential(size=at_risk.shape) / np.maximum(at_risk, risks[:, self.leaving[ended]])
        return np.pad(np.cumsum(jumps, axis=1), ((0, 0), (1, 0)))[:, np.searchsorted(self.times[ended], times, "right")]


def _from_the_end(values: Floats) -> Floats:
    return np.cumsum(np.pad(values, ((0, 0), (0, 1)))[:, ::-1], axis=1)[:, ::-1]


class FreeBaseline:
    def __init__(self, result: Result, times: Floats) -> None:
        census, self._times, self._strata = Census(result.problem), np.union1d(times, [0.0]), []
        end, start, stratum = census.recorded.value, entries(census.recorded), strata(result.design.outcome.response)
        cause = np.asarray(census.recorded.event)
        for code in range(stratum.max() + 1):
            rows = np.flatnonzero(census.is_counted & (stratum == code))
            leaving, entering = rows[np.lexsort((cause[rows] == 0, end[rows]))], rows[np.argsort(start[rows])]
            entered = np.searchsorted(start[entering], end[leaving])
            self._strata.append(_RiskSets(leaving, entering, end[leaving], cause[leaving], entered))

    def draw(self, joint: JointDraws, rng: np.random.Generator) -> Floats:
        """Cumulative hazards, shape (causes, strata, draws, times)."""
        found = []
        for number, level in enumerate(causes(joint.design), start=1):
            risks = np.exp(joint.predictor(level.predictor))
            found.append([each.cumulative(risks, number, self._times, rng) for each in self._strata])
        return np.array(found)

    def hazards(self, design: Design, etas: Floats, drawn: Floats) -> Hazards:
        risks, stratum = np.exp(etas), strata(design.outcome.response)
        return lambda time: drawn[..., np.searchsorted(self._times, time)].swapaxes(1, 2)[:, :, stratum] * risks
