"""`scale: scores`: an exact column of any shape, as a Gaussian copula (Hoff 2007) with its observed margin.

Its normal score follows the imputation model, and the true value is the observed one whose interval holds that score.
An observed value is taken to have the mean score of its interval, which keeps complete rows free of unknowns. Where
many rows share a value that would be too crude, and they count by the chance of the whole interval.
"""

from dataclasses import dataclass, replace

import numpy as np

from inla_me.arrays import Ints
from inla_me.design.covariates import continuous
from inla_me.design.covariates.exact import ExactReadings
from inla_me.design.covariates.readings import Readings
from inla_me.design.draft import Draft, FitDraft
from inla_me.design.scales import Scores
from inla_me.design.types import Level
from inla_me.distributions.interval import IntervalNormal

_WIDE = 0.05  # a value's share of the column
# Mean scores weaken a column's relations by the variance that ties lose. That must be slight in the whole column,
# and not gross even where the gaps are few.
_SLIGHT_LOSS, _GROSS_LOSS = 0.01, 0.2


@dataclass(frozen=True)
class Scored:
    scale: Scores
    score: continuous.Continuous
    ties: Ints  # the numbers of the values that count by their intervals

    def apply(self, draft: Draft, readings: Readings) -> None:
        readings, at = replace(readings, scale=self.scale.holding(readings.values)), len(draft.levels)
        self.score.apply(draft, readings)
        if len(self.ties):
            draft.levels[at : at + 1] = self._split(draft.levels[at], readings)
            draft.tied.add(readings.name)
        ExactReadings().apply(draft, readings)

    def _split(self, level: Level, readings: Readings) -> list[Level]:
        """The imputation level with no response in the tied rows, and a level for those."""
        values, tied = (
            readings.values[readings.units.first_known(readings.values[:, 0]), 0],
            self.scale.values[self.ties],
        )
        is_tied = np.isin(values, tied)
        others = replace(level, response=replace(level.response, value=np.where(is_tied, np.nan, 0.0)))
        edges, own = (self.scale.edges / self.score.scale).tolist(), level.take(np.flatnonzero(is_tied))
        by_interval = replace(
            own,
            kind="ties",
            family=IntervalNormal(intervals=tuple((edges[at], edges[at + 1]) for at in self.ties)),
            response=replace(own.response, value=1.0 * np.searchsorted(tied, values[is_tied])),
            predictor=replace(own.predictor, terms=own.predictor.terms[1:]),
        )
        return [others, by_interval]


def learn(fit: FitDraft, readings: Readings) -> Scored:
    if readings.sides.any():
        problem = f"{readings.name!r} has `scale: scores`, which takes no detection limit. Give it another `scale`."
        fit.table.refuse(readings.columns[0], readings.sides[:, 0] != 0, problem)
    values = readings.values[readings.units.first_known(readings.values[:, 0]), 0]
    scale = Scores.of(values)
    matter = scale.lost_to_ties > _GROSS_LOSS or scale.lost_to_ties * np.isnan(values).mean() > _SLIGHT_LOSS
    ties = np.flatnonzero((scale.shares >= _WIDE) & matter)
    return Scored(scale, continuous.learn(fit, replace(readings, scale=scale)), ties)
