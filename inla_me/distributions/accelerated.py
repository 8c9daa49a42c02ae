"""Survival times whose logarithm is a linear predictor plus normal or logistic noise."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from inla_me.arrays import Floats, Ints
from inla_me.distributions.base import Own, Response, Rough, Weights, row_sums, times
from inla_me.distributions.kernels import LOG_ROOT_TWO_PI, expit, normal_hazard, softplus
from inla_me.distributions.scaled import Guess, ScaledFamily, dispersion
from inla_me.distributions.survival import Survival, events

_LOGISTIC_SD = float(np.pi / np.sqrt(3))
_STEPS = 60


def _completed(response: Response) -> tuple[Floats, float]:
    """Log times, with each censored one at its mean under one normal for all rows; and the variance that this omits."""
    log_time = np.log(response.value)
    seen = ~np.isnan(log_time)
    censored = np.flatnonzero(seen & (events(response) == 0))
    limits, omitted = log_time[censored], 0.0
    for _ in range(_STEPS if len(censored) else 0):
        mean, sd = log_time[seen].mean(), np.sqrt(log_time[seen].var() + omitted) or 1.0
        z = (limits - mean) / sd
        hazard = normal_hazard(-z)
        log_time[censored] = mean + sd * hazard
        omitted = float(sd**2 * np.sum(1 - hazard * (hazard - z)) / seen.sum())
    return log_time, omitted


@dataclass(frozen=True)
class Accelerated(ScaledFamily, Survival):
    """A subclass gives the distribution of `z = steepness * (log(time) - eta)`, and the steepness is `own**power`."""

    steepness_power: ClassVar[float] = 1.0
    noise_sd: ClassVar[float] = 1.0
    time_power = -1
    is_proportional = False

    @property
    def ratio(self) -> str:
        return "time ratio"

    def _log_height(self, z: Floats) -> tuple[Floats, Floats]:
        """The log density of the noise, and its slope."""
        raise NotImplementedError

    def _log_tail(self, z: Floats) -> Floats:
        raise NotImplementedError

    def _hazard(self, z: Floats) -> Floats:
        raise NotImplementedError

    def _at_log_tail(self, log_tail: Floats | float) -> Floats:
        raise NotImplementedError

    def divisor(self, values: Floats) -> float:
        return float(np.median(values))

    def rough(self, response: Response) -> Rough:
        log_time, omitted = _completed(response)
        return Rough("linear", log_time, response.weight, float(np.sqrt(np.nanvar(log_time) + omitted)) or 1.0)

    def guesses(self, response: Response, eta: Floats) -> tuple[Guess, ...]:
        log_time, omitted = _completed(response)
        sd = max(float(np.sqrt(np.var(log_time - eta) + omitted)), 1e-6)
        return (dispersion((self.noise_sd / sd) ** (1 / self.steepness_power)),)

    def _location(self, eta: Floats, own: Floats) -> Floats:
        return eta

    def _z(self, time: Floats, eta: Floats, own: Floats) -> Floats:
        return own**self.steepness_power * (np.log(time) - self._location(eta, own))

    def log_density(self, response: Response, eta: Floats, own: Floats) -> Floats:
        z, censored = self._z(response.value, eta, own), np.flatnonzero(events(response) == 0)
        density = self._log_height(z)[0] + (self.steepness_power * np.log(own) - np.log(response.value))
        density[:, censored] = self._log_tail(z[:, censored])
        if response.entry is not None:
            late = np.flatnonzero(response.entry > 0)
            density[:, late] -= self._log_tail(self._z(response.entry[late], eta[:, late], own))
        return density

    def derivatives(
        self, response: Response, eta: Floats, own: Floats, weights: Weights = 1.0
    ) -> tuple[Floats, Floats]:
        z, censored = self._z(response.value, eta, own), np.flatnonzero(events(response) == 0)
        by_z = self._log_height(z)[1]
        by_z[:, censored] = -self._hazard(z[:, censored])
        by_log_steepness = by_z * z + events(response)
        if response.entry is not None:
            late = np.flatnonzero(response.entry > 0)
            hazard = self._hazard(z := self._z(response.entry[late], eta[:, late], own))
            by_z[:, late] += hazard
            by_log_steepness[:, late] += hazard * z
        by_own = row_sums([by_log_steepness], weights, eta) * self.steepness_power / own
        return times(weights, -(own**self.steepness_power) * by_z), by_own

    def cumulative_hazard(self, time: Floats, eta: Floats, own: Floats, stratum: Ints | None = None) -> Floats:
        with np.errstate(divide="ignore"):
            return -self._log_tail(self._z(time, eta, own))

    def time_at(
        self, cumulative_hazard: Floats | float, eta: Floats, own: Floats, stratum: Ints | None = None
    ) -> Floats:
        return np.exp(self._location(eta, own) + self._at_log_tail(-cumulative_hazard) / own**self.steepness_power)


@dataclass(frozen=True)
class LogNormalSurvival(Accelerated):
    name, inla_name, links = "lognormal_survival", "lognormalsurv", ("identity",)
    own = (
        Own(
            "tau_outcome",
            "positive",
            "prec",
            "Precision for the lognormalsurv observations",
            "Log precision for the lognormalsurv observations",
        ),
    )
    steepness_power = 0.5

    def _log_height(self, z: Floats) -> tuple[Floats, Floats]:
        return -0.5 * z * z - LOG_ROOT_TWO_PI, -z

    def _log_tail(self, z: Floats) -> Floats:
        return special.log_ndtr(-z)

    def _hazard(self, z: Floats) -> Floats:
        return normal_hazard(-z)

    def _at_log_tail(self, log_tail: Floats | float) -> Floats:
        return -special.ndtri_exp(log_tail)


@dataclass(frozen=True)
class LogLogisticSurvival(Accelerated):
    name, inla_name = "loglogistic_survival", "loglogisticsurv"
    own = (
        Own(
            "shape",
            "positive",
            "alpha",
            "alpha for qloglogisticsurv observations",  # the q is R-INLA's own slip
            "log alpha for qloglogisticsurv observations",
        ),
    )
    noise_sd = _LOGISTIC_SD
    inla_variant = 1

    @property
    def inla_link(self) -> str:
        return "neglog"

    def _log_height(self, z: Floats) -> tuple[Floats, Floats]:
        return z - 2 * softplus(z), -np.tanh(z / 2)

    def _log_tail(self, z: Floats) -> Floats:
        return -softplus(z)

    def _hazard(self, z: Floats) -> Floats:
        return expit(z)

    def _at_log_tail(self, log_tail: Floats | float) -> Floats:
        return np.log(-np.expm1(log_tail)) - log_tail


@dataclass(frozen=True)
class SurvivalOdds(LogLogisticSurvival):
    """R-INLA's default form of the log-logistic: its predictor is the shape times the accelerated one."""

    inla_variant = 0

    @property
    def ratio(self) -> str:
        return "survival odds ratio"

    @property
    def rescales_by_intercept(self) -> bool:
        return True

    @property
    def inla_link(self) -> str:
        return "log"

    def _location(self, eta: Floats, own: Floats) -> Floats:
        return eta / own

    def rough(self, response: Response) -> Rough:
        kind, log_time, size, sd = super().rough(response)
        # The closer the covariates predict the times, the larger are their coefficients.
        return Rough(kind, log_time * _LOGISTIC_SD / sd, size, 3 * _LOGISTIC_SD)

    def guesses(self, response: Response, eta: Floats) -> tuple[Guess, ...]:
        shape = _LOGISTIC_SD / super().rough(response).unit
        return ((super().guesses(response, eta / shape)[0][0], shape),)

    def derivatives(
        self, response: Response, eta: Floats, own: Floats, weights: Weights = 1.0
    ) -> tuple[Floats, Floats]:
        by_location, by_own = super().derivatives(response, eta, own, weights)
        return by_location / own, by_own - np.vecdot(by_location, eta)[:, None] / own**2
