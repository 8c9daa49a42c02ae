"""Right-censored and left-truncated survival times."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from inla_me.arrays import Floats, Ints
from inla_me.distributions.base import Family, OwnParameter, Response, Rough, Terms, Weights, times
from inla_me.spec.priors import LogNormal, Normal


def events(response: Response) -> Floats:
    assert response.event is not None
    return response.event


def entries(response: Response) -> Floats:
    return np.zeros_like(response.value) if response.entry is None else response.entry


def strata(response: Response) -> Ints:
    return np.zeros(len(response.value), dtype=int) if response.stratum is None else response.stratum


def on_one_line(stratum: Ints, time: Floats) -> np.ndarray:
    """Keys that sort by stratum and then by time, with no rounding: NumPy orders complex numbers so."""
    return stratum + 1j * time


@dataclass(frozen=True)
class Survival(Family):
    """Each stratum has a baseline hazard of its own. With competing risks, each cause has a family of its own."""

    labels: tuple[str, ...] = field(default=("",), kw_only=True)  # of the strata, after the cause if there is one
    cause: str = field(default="", kw_only=True)

    is_proportional: ClassVar[bool] = True

    def checked(self, stratum: Ints | None) -> Ints:
        assert stratum is not None or len(self.labels) == 1, "a stratified hazard needs each row's stratum"
        return np.zeros(1, dtype=int) if stratum is None else stratum

    @property
    def is_survival(self) -> bool:
        return True

    @property
    def ratio(self) -> str | None:
        return "hazard ratio"

    @property
    def hazard(self) -> "Survival":
        return self

    def stratified(self, last_time: float) -> "Survival | None":
        """The form in which each stratum and cause can have a baseline of its own, if it has one."""
        return None

    def rough(self, response: Response) -> Rough:
        """A constant hazard."""
        ended = np.where(np.isnan(response.value), np.nan, events(response))
        return Rough("loglinear", ended, response.value - entries(response))

    def log_relative_hazard(self, eta: Floats, own: Floats) -> Floats:
        return eta

    def cumulative_hazard(self, time: Floats, eta: Floats, own: Floats, stratum: Ints | None = None) -> Floats:
        raise NotImplementedError

    def time_at(
        self, cumulative_hazard: Floats | float, eta: Floats, own: Floats, stratum: Ints | None = None
    ) -> Floats:
        raise NotImplementedError

    def centre(self, eta: Floats, own: Floats, stratum: Ints | None = None) -> Floats:
        return self.time_at(np.log(2), eta, own, stratum)

    def simulate(self, rng: np.random.Generator, eta: Floats, own: Floats, response: Response) -> Floats:
        """Event times after entry, uncensored."""
        at_entry = self.cumulative_hazard(entries(response), eta, own, response.stratum)
        return self.time_at(at_entry + rng.exponential(size=eta.shape), eta, own, response.stratum)


@dataclass(frozen=True)
class Weibull(Survival):
    """Cumulative hazard `t**shape * exp(eta)` (variant 0) or `(t * exp(eta))**shape` (variant 1)."""

    variant: int = 0

    name = "weibull"
    inla_name = "weibullsurv"
    inla_hyper = ("alpha", 0.1)
    time_power = 1

    @property
    def label(self) -> str:
        return f"weibull (variant {self.variant})"

    @property
    def ratio_takes_shape(self) -> bool:
        return self.variant == 1

    @property
    def rescales_by_intercept(self) -> bool:
        return self.variant == 0

    @property
    def inla_variant(self) -> int:
        return self.variant

    def divisor(self, values: Floats) -> float:
        return float(values.max())

    def stratified(self, last_time: float) -> Survival | None:
        return StratifiedWeibull(self.link, last_time) if self.variant == 0 else None

    def own_parameters(self) -> tuple[OwnParameter, ...]:
        return (OwnParameter("shape", "positive", LogNormal(0, 1), start=1.0),)

    def _power(self, own: Floats) -> Floats | float:
        return own if self.variant else 1.0

    def log_relative_hazard(self, eta: Floats, own: Floats) -> Floats:
        return self._power(own) * eta

    def terms(self, response: Response, own: Floats) -> Terms:
        event, log_time = events(response), np.log(response.value)
        at_risk = 1.0 if response.entry is None else 1 - (response.entry / response.value) ** own
        constant = event * (np.log(own) - log_time)
        return Terms(a=event, b=at_risk, scale=self._power(own), shift=own * log_time, constant=constant)

    def term_derivatives(self, response: Response, own: Floats) -> list[Terms]:
        at_risk: Floats | float = 0.0
        if response.entry is not None:
            fraction = response.entry / response.value
            at_risk = -(fraction**own) * np.log(np.where(fraction > 0, fraction, 1.0))
        shift = np.log(response.value)
        return [Terms(b=at_risk, scale=float(self.variant), shift=shift, constant=events(response) / own)]

    def derivatives(
        self, response: Response, eta: Floats, own: Floats, weights: Weights = 1.0
    ) -> tuple[Floats, Floats]:
        event, log_time, power = events(response), np.log(response.value), self._power(own)
        moved = eta if self.variant else 0.0
        residual = event - np.exp(own * log_time + power * eta)
        by_shape = residual * (log_time + moved) + event / own
        if response.entry is not None:
            log_entry = np.log(np.where(response.entry > 0, response.entry, 1.0))
            before = np.exp(own * log_entry + power * eta) * (response.entry > 0)
            residual, by_shape = residual + before, by_shape + before * (log_entry + moved)
        return times(weights, times(power, residual)), times(weights, by_shape).sum(axis=1, keepdims=True)

    def cumulative_hazard(self, time: Floats, eta: Floats, own: Floats, stratum: Ints | None = None) -> Floats:
        return time**own * np.exp(self._power(own) * eta)

    def time_at(
        self, cumulative_hazard: Floats | float, eta: Floats, own: Floats, stratum: Ints | None = None
    ) -> Floats:
        return np.exp((np.log(cumulative_hazard) - self._power(own) * eta) / own)


@dataclass(frozen=True)
class StratifiedWeibull(Survival):
    """In each stratum, cumulative hazard `(t / unit)**shape * exp(eta + baseline)`; the first has no `baseline`."""

    unit: float = 1.0

    name = "weibull"
    inla_name = "weibullsurv"  # one likelihood for each stratum

    def rough(self, response: Response) -> Rough:
        constant = super().rough(response)
        return constant._replace(size=constant.size / self.unit)

    def own_parameters(self) -> tuple[OwnParameter, ...]:
        shapes = (OwnParameter(f"shape[{label}]", "positive", LogNormal(0, 1), start=1.0) for label in self.labels)
        levels = (OwnParameter(f"baseline[{label}]", "real", Normal(0, 5), start=0.0) for label in self.labels[1:])
        return (*shapes, *levels)

    def _by_row(self, own: Floats, stratum: Ints | None) -> tuple[Floats, Floats]:
        """The shape and the baseline."""
        count, stratum = len(self.labels), self.checked(stratum)
        levels = np.column_stack([np.zeros(len(own)), own[:, count:]])
        return own.take(stratum, axis=1), levels.take(stratum, axis=1)

    def terms(self, response: Response, own: Floats) -> Terms:
        event, (shape, level) = events(response), self._by_row(own, response.stratum)
        at_risk = 1.0 if response.entry is None else 1 - (response.entry / response.value) ** shape
        shift = shape * np.log(response.value / self.unit) + level
        return Terms(a=event, b=at_risk, scale=1.0, shift=shift, constant=event * np.log(shape / response.value))

    def own_gradient(self, response: Response, own: Floats, by: Terms) -> Floats:
        shape, size = self._by_row(own, response.stratum)[0], (len(own), len(response.value))
        by_shape = by.shift * np.log(response.value / self.unit) + by.constant * events(response) / shape
        if response.entry is not None:
            fraction = response.entry / response.value
            by_shape = by_shape - by.b * fraction**shape * np.log(np.where(fraction > 0, fraction, 1.0))
        members = 1.0 * (strata(response)[:, None] == np.arange(len(self.labels)))
        return np.hstack([np.broadcast_to(by_shape, size) @ members, np.broadcast_to(by.shift, size) @ members[:, 1:]])

    def cumulative_hazard(self, time: Floats, eta: Floats, own: Floats, stratum: Ints | None = None) -> Floats:
        shape, level = self._by_row(own, stratum)
        return (time / self.unit) ** shape * np.exp(eta + level)

    def time_at(
        self, cumulative_hazard: Floats | float, eta: Floats, own: Floats, stratum: Ints | None = None
    ) -> Floats:
        shape, level = self._by_row(own, stratum)
        return self.unit * np.exp((np.log(cumulative_hazard) - eta - level) / shape)
