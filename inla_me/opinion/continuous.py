"""A continuous covariate. Its calibration is the best linear prediction of Carroll and others (2006, section 4.4)."""

import numpy as np

from inla_me.arrays import Floats, Ints
from inla_me.design.types import Design, TrueValue
from inla_me.integrate.graph import find_pins
from inla_me.opinion.covariate import Belief, Covariate, Unavailable, least_squares
from inla_me.opinion.matching import matched

_ROUNDS = 20
_SETTLED = 1e-3
_LEAST_TRUE_SHARE = 0.01  # of the readings' unexplained variance


class Continuous(Covariate):
    """Evidence is a holder's weighted mean reading and its error variance.

    A calibration is the coefficients, and then the logarithm of the residual variance.
    """

    def __init__(self, design: Design, true: TrueValue, values: Floats) -> None:
        own = [level for level in design.levels if level.covariate == true.name]
        super().__init__(design, true, [level for level in own if level.kind == "classical"])
        self._true, self._spread = true, np.nanstd(true.readings)
        # With Berkson error the readings are of another field, around which the true value scatters.
        berkson = next((level for level in own if level.kind == "berkson"), None)
        self._read_field, self._scatter = self.field, np.zeros(self.size)
        self._exact, self._validated = np.full((2, self.size), np.nan)
        pins = find_pins(design)
        if berkson:
            self._scatter = 1 / (berkson.response.weight * np.prod(values[list(berkson.parameters)]))
            if self.field in pins:
                self._validated[pins[self.field].units] = pins[self.field].value
            if not berkson.predictor.terms[1:]:
                self._exact = -berkson.response.value
                return
            self._read_field = berkson.predictor.terms[1].field
        if self._read_field in pins:
            self._exact[pins[self._read_field].units] = pins[self._read_field].value

    @property
    def has_scatter(self) -> bool:
        return bool(self._scatter.any())

    def evidence(self, values: Floats) -> tuple[Floats, Floats]:
        information, total, rest = np.zeros((3, self.size))
        parts = []
        for level in self.levels:
            predictor, term = level.predictor, level.predictor.terms[0]
            left = level.response.value - predictor.offset - predictor.columns @ values[list(predictor.parameters)]
            slope = term.weight * (1.0 if term.parameter is None else values[term.parameter])
            precision = level.response.weight * np.prod(values[list(level.parameters)])
            information += np.bincount(term.index, precision * slope**2, self.size)
            total += np.bincount(term.index, precision * slope * left, self.size)
            parts.append((term.index, left, slope, precision))
        is_exact = ~np.isnan(self._exact)
        mean = np.where(is_exact, self._exact, total / information)
        variance = np.where(is_exact, 0.0, 1 / information)
        for index, left, slope, precision in parts:
            rest += np.bincount(index, np.log(precision) - precision * (left - slope * mean[index]) ** 2, self.size) / 2
        rest += np.log(np.where(is_exact, 1.0, variance)) / 2
        return np.column_stack([mean, np.where(np.isnan(mean), np.nan, variance)]), rest

    def as_columns(self, evidence: Floats) -> Floats:
        """Scores give way to their values, as the slopes depend on the values' own means and products."""
        if self._true.linear_scale != "scores":
            return evidence[:, :1]
        values = self._true.to_user_units(evidence[:, :1]) / self._spread
        return np.where(np.isnan(evidence[:, :1]), np.nan, values)

    def donors(self, columns: Floats, predictors: Floats, givers: Ints, takers: Ints, rng: np.random.Generator) -> Ints:
        return givers[matched(columns[givers, 0], predictors.take(givers, 0), predictors.take(takers, 0), rng)]

    def calibration(self, evidence: Floats, predictors: Floats, weight: Floats) -> Floats:
        mean, noise = evidence.T
        precision, variance = np.ones(len(mean)), np.inf
        spare = max(1 - predictors.shape[1] / np.count_nonzero(weight), 0.1)
        for _ in range(_ROUNDS):
            coefficients = least_squares(predictors, mean, weight * precision)
            squares, before = (mean - predictors @ coefficients) ** 2 / spare, variance
            least = _LEAST_TRUE_SHARE * np.average(squares, weights=weight * precision**2)
            variance = max(np.average(squares - noise, weights=weight * precision**2), least)
            if abs(variance - before) < _SETTLED * variance:
                break
            precision = 1 / (variance + noise)
        if not variance > least:
            raise Unavailable(f"the error of {self.name!r} accounts for all the variation of its readings")
        return np.append(coefficients, np.log(variance))

    def scores(self, evidence: Floats, predictors: Floats, calibration: Floats) -> tuple[Floats, Floats]:
        variance = np.exp(calibration[-1])
        left, whole = evidence[:, 0] - predictors @ calibration[:-1], variance + evidence[:, 1]
        by_variance = (left**2 / whole - 1) * variance / whole / 2
        gradient = np.column_stack([predictors * (left / whole)[:, None], by_variance])
        return -(np.log(whole) + left**2 / whole) / 2, gradient

    def belief(self, evidence: Floats, predictors: Floats, calibration: Floats | None) -> Belief:
        mean, variance = evidence.T
        if calibration is not None:
            reliability = 1 / (1 + variance / np.exp(calibration[-1]))
            mean = reliability * mean + (1 - reliability) * (predictors @ calibration[:-1])
            variance = reliability * variance
        is_open = np.isnan(self._validated)
        return Belief(np.where(is_open, mean, self._validated), np.sqrt(variance + self._scatter) * is_open)

    def read_again(
        self,
        fields: dict[int, Floats],
        values: Floats,
        assumed: Floats,
        like: Ints,
        predictors: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        read = fields[self.field]
        if self.has_scatter:
            # What might have been assigned to a holder who received this true value.
            assigned = self._exact if self._read_field == self.field else fields[self._read_field]
            expected = predictors @ least_squares(predictors, assigned)
            share = 1 / (1 + self._scatter / np.var(assigned - expected))
            read = rng.normal(expected + share * (read - expected), np.sqrt(share * self._scatter))
        noise, assumed_noise = (self.evidence(each)[0][like, 1] for each in (values, assumed))
        return np.column_stack([read + np.sqrt(noise) * rng.standard_normal(self.size), assumed_noise])
