"""`scale: scores`: an exact column of any shape, as a Gaussian copula (Hoff 2007) with its observed margin.

Its normal score follows the imputation model, and the true value is the observed one whose interval holds that score.
An observed value is taken to have the mean score of its interval, which keeps complete rows free of unknowns. Where
many rows share a value that would be too crude, and every row counts by the chance of its whole interval.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from inla_me.arrays import Floats
from inla_me.design.covariates import continuous
from inla_me.design.covariates.exact import ExactReadings
from inla_me.design.covariates.readings import Readings
from inla_me.design.draft import Draft, FitDraft
from inla_me.design.scales import Intervals, Scores
from inla_me.design.types import Element
from inla_me.distributions.interval import IntervalNormal
from inla_me.errors import InputError

# Mean scores weaken a column's relations by the variance that ties lose. That must be slight in the whole column,
# and not gross even where the gaps are few.
_SLIGHT_LOSS, _GROSS_LOSS = 0.01, 0.2


@dataclass(frozen=True)
class Scored:
    scale: Scores
    score: continuous.Continuous
    is_tied: bool

    def apply(self, draft: Draft, readings: Readings) -> None:
        readings = replace(readings, scale=self.scale.holding(readings.values))
        self.score.apply(draft, readings)
        if self.is_tied:
            by_number = Intervals(values=self.scale.values, shares=self.scale.shares).holding(readings.values)
            readings = replace(readings, scale=by_number)
            self._keep_only_intervals(draft, readings)
        ExactReadings().apply(draft, readings)

    def _keep_only_intervals(self, draft: Draft, readings: Readings) -> None:
        """The field then holds their numbers. A score within a wide one would only slow the chains."""
        true, level, units = draft.true_values[readings.name], draft.levels[-1], readings.units
        at, read = true.parts[0].field, readings.measured.rough_values()
        guess = self.scale.intervals(draft.rough_values[true.name][units.first_row] * true.scale)
        start = np.where(np.isnan(read), guess, read)
        draft.fields[at] = replace(draft.fields[at], kind="response", scale=1.0, start=start)
        draft.true_values[true.name] = replace(true, scale=1.0, transform=readings.scale)
        draft.rough_values[true.name] = start[units.of_row]
        draft.levels[-1] = replace(
            level,
            family=IntervalNormal(intervals=tuple(pairwise((self.scale.edges / true.scale).tolist()))),
            response=replace(level.response, value=start),
            predictor=replace(level.predictor, terms=level.predictor.terms[1:]),
            category=Element(at, np.arange(len(units))),
        )


def _within(readings: Readings, values: Floats) -> Floats:
    """A value outside `impute_within` leaves its share to the nearest one inside."""
    low, high = readings.spec.impute_within or (-np.inf, np.inf)
    inside = np.unique(values[(values >= low) & (values <= high)])
    if readings.spec.impute_within and len(inside) < 2:
        raise InputError(f"Fewer than two values of {readings.name!r} lie in its `impute_within`. Widen that.")
    return np.clip(values, inside[0], inside[-1])


def learn(fit: FitDraft, readings: Readings) -> Scored:
    if readings.sides.any():
        problem = f"{readings.name!r} has `scale: scores`, which takes no detection limit. Give it another `scale`."
        fit.table.refuse(readings.columns[0], readings.sides[:, 0] != 0, problem)
    values = readings.values[readings.units.first_known(readings.values[:, 0]), 0]
    scale = Scores.of(_within(readings, values)).holding(values)
    is_tied = scale.lost_to_ties > _GROSS_LOSS or scale.lost_to_ties * np.isnan(values).mean() > _SLIGHT_LOSS
    return Scored(scale, continuous.learn(fit, replace(readings, scale=scale)), bool(is_tied))
