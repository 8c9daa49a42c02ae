"""A binary or categorical covariate. Calibration replaces a misread category by its predictive values."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from inla_me.arrays import Floats, Ints
from inla_me.design.types import Design, Level, TrueValue
from inla_me.opinion.covariate import Belief, Covariate
from inla_me.opinion.matching import matched
from inla_me.opinion.maximum import maximised
from inla_me.opinion.multinomial import Multinomial

_PRIOR_PRECISION = 0.1  # of a log odds for each SD of a column; it keeps rare categories finite


class Categorical(Covariate):
    """Evidence is the chance of a holder's readings under each true category, scaled to sum to 1.

    A calibration is the coefficients of each category's log odds against the first.
    """

    def __init__(self, design: Design, true: TrueValue) -> None:
        levels = [level for level in design.levels if (level.kind, level.covariate) == ("error", true.name)]
        super().__init__(design, true, levels)
        possible = design.fields[self.field].possible
        assert possible is not None
        self._possible, self._count = possible, len(true.categories)
        self._is_known = possible.sum(axis=1) == 1
        self._regression: tuple[Ints, Multinomial] | None = None  # with the givers that it is of

    def _log_chances(self, level: Level, values: Floats) -> Floats:
        """Of each reading under each true category, shape (categories, readings)."""
        truths = np.repeat(np.arange(self._count, dtype=float)[:, None], len(level.rows), axis=1)
        own = np.tile(values[list(level.parameters)], (self._count, 1))
        return level.family.log_density(level.response, truths, own)

    def _evidence(self, levels: Sequence[Level], values: Floats, possible: np.ndarray) -> tuple[Floats, Floats]:
        heights, is_read = np.where(possible, 0.0, -np.inf), self._is_known.copy()
        for level in levels:
            holders = self.of_row[level.rows]
            is_read[holders] = True
            heights += np.column_stack([np.bincount(holders, x, self.size) for x in self._log_chances(level, values)])
        rest = np.logaddexp.reduce(heights, axis=1)
        return np.where(is_read[:, None], np.exp(heights - rest[:, None]), np.nan), rest

    def evidence(self, values: Floats) -> tuple[Floats, Floats]:
        return self._evidence(self.levels, values, self._possible)

    def as_columns(self, evidence: Floats) -> Floats:
        return evidence[:, 1:]

    def donors(self, columns: Floats, predictors: Floats, givers: Ints, takers: Ints, rng: np.random.Generator) -> Ints:
        """Two categories are matched. Of more, one is drawn, and then any giver who has it."""
        later, rows = columns[givers], predictors.take(givers, 0)
        read = np.column_stack([1 - later.sum(axis=1), later]).argmax(axis=1)
        _, codes, counts = np.unique(read, return_inverse=True, return_counts=True)
        if len(counts) <= 2:
            return givers[matched(1.0 * codes, rows, predictors.take(takers, 0), rng)]
        if self._regression is None or self._regression[0] is not givers:
            self._regression = givers, Multinomial(codes, rows)
        drawn = self._regression[1].draw(rows, predictors.take(takers, 0), rng)
        places = (np.cumsum(counts) - counts)[drawn] + rng.integers(counts[drawn])
        return givers[np.argsort(codes, kind="stable")[places]]

    def _shares(self, predictors: Floats, calibration: Floats) -> Floats:
        log_odds = predictors @ calibration.reshape(predictors.shape[1], -1)
        return special.softmax(np.column_stack([np.zeros(len(log_odds)), log_odds]), axis=1)

    def calibration(self, evidence: Floats, predictors: Floats, weight: Floats) -> Floats:
        def objective(point: Floats) -> tuple[float, Floats, Floats]:
            heights, scores = self.scores(evidence, predictors, point)
            pull = _PRIOR_PRECISION * point
            return float(weight @ heights - pull @ point / 2), weight @ scores - pull, scores * np.sqrt(weight)[:, None]

        return maximised(objective, np.zeros(predictors.shape[1] * (self._count - 1)))[0]

    def scores(self, evidence: Floats, predictors: Floats, calibration: Floats) -> tuple[Floats, Floats]:
        shares = self._shares(predictors, calibration)
        total = np.sum(shares * evidence, axis=1)
        residuals = (shares * evidence / total[:, None] - shares)[:, 1:]
        return np.log(total), (predictors[:, :, None] * residuals[:, None]).reshape(len(total), -1)

    def belief(self, evidence: Floats, predictors: Floats, calibration: Floats | None) -> Belief:
        if calibration is None:
            return Belief(evidence)
        chances = self._shares(predictors, calibration) * evidence
        return Belief(chances / chances.sum(axis=1, keepdims=True))

    def read_again(
        self,
        fields: dict[int, Floats],
        values: Floats,
        assumed: Floats,
        like: Ints,
        predictors: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        truth = fields[self.field].astype(int)
        is_true = truth[:, None] == np.arange(self._count)
        if not self.has_error:
            return np.where(self._is_known[like, None], is_true, np.nan)
        levels = [self._misread(level, truth, values, rng) for level in self.levels]
        return self._evidence(levels, assumed, is_true | ~self._is_known[:, None])[0]

    def _misread(self, level: Level, truth: Ints, values: Floats, rng: np.random.Generator) -> Level:
        each_reading = level.take(np.zeros(self._count, dtype=int))
        response = replace(each_reading.response, value=np.arange(self._count, dtype=float))
        chances = np.exp(self._log_chances(replace(each_reading, response=response), values))
        read = Belief(chances[truth[self.of_row[level.rows]]]).draw(rng)
        return replace(level, response=replace(level.response, value=read))
