"""An outcome with Student's t residuals, which outliers barely move."""

from dataclasses import dataclass

import numpy as np

from inla_me.arrays import Floats
from inla_me.distributions.base import Own, Response, Rough, Weights
from inla_me.distributions.scaled import Guess, ScaledFamily, dispersion
from inla_me.distributions.student import Student
from inla_me.spec.priors import LogNormal

_STUDENT = Student()
_FENCE = 5.0  # in interquartile ranges, beyond the quartiles
_TYPICAL_DF = 7.0
_SDS_IN_A_MEDIAN_DEVIATION = 0.6  # at those degrees of freedom


def _fenced(values: Floats) -> Floats:
    """Gross outliers would set the scale, the start and the default priors."""
    low, high = np.nanquantile(values, [0.25, 0.75])
    return np.clip(values, low - _FENCE * (high - low), high + _FENCE * (high - low)) if high > low else values


def _by_scale(own: Floats) -> Floats:
    precision, df = own.T
    return np.column_stack([precision * df / (df - 2), df])


@dataclass(frozen=True)
class StudentOutcome(ScaledFamily):
    """As in R-INLA, its precision is one over the residuals' variance, so it has over 2 degrees of freedom."""

    name, inla_name, links = "student_t", "t", ("identity",)
    own = (
        Own(
            "tau_outcome",
            "positive",
            "prec",
            "precision for the student-t observations",
            "log precision for the student-t observations",
            power=-2,
        ),
        Own("df_outcome", "over_two", "dof", "degrees of freedom for student-t", "dof_intern for student-t"),
    )

    def divisor(self, values: Floats) -> float:
        return float(np.std(_fenced(values)))

    def rough(self, response: Response) -> Rough:
        return Rough("linear", _fenced(response.value), response.weight)

    def guesses(self, response: Response, eta: Floats) -> tuple[Guess, ...]:
        residuals = response.value - eta
        sd = np.median(np.abs(residuals - np.median(residuals))) / _SDS_IN_A_MEDIAN_DEVIATION or np.std(residuals)
        return dispersion(max(float(sd), 1e-6) ** -2), (LogNormal(float(np.log(_TYPICAL_DF - 2)), 1.5), _TYPICAL_DF)

    def normal_precision(self, response: Response, own: Floats) -> Floats:
        return _STUDENT.normal_precision(response, _by_scale(own))

    def log_density(self, response: Response, eta: Floats, own: Floats) -> Floats:
        return _STUDENT.log_density(response, eta, _by_scale(own))

    def derivatives(
        self, response: Response, eta: Floats, own: Floats, weights: Weights = 1.0
    ) -> tuple[Floats, Floats]:
        slope, by_own = _STUDENT.derivatives(response, eta, _by_scale(own), weights)
        (precision, df), (by_scale, by_df) = own.T, by_own.T
        return slope, np.column_stack([by_scale * df / (df - 2), by_df - 2 * by_scale * precision / (df - 2) ** 2])

    def simulate(self, rng: np.random.Generator, eta: Floats, own: Floats, response: Response) -> Floats:
        return _STUDENT.simulate(rng, eta, _by_scale(own), response)
