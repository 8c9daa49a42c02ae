"""Likelihoods that only R-INLA knows, asked for by its names."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import special

from inla_me.arrays import Bools, Floats
from inla_me.distributions.base import Family, Response, Rough
from inla_me.distributions.survival import entries, events

_ZERO_INFLATED = [f"zeroinflated{base}{kind}" for base in ("poisson", "nbinomial") for kind in "02"]
_COUNTS = ["nzpoisson", "gpoisson", "poisson.special1", "bell", "gammacount", *_ZERO_INFLATED]
_OF_TRIALS = [
    "betabinomial",
    "betabinomialna",
    "nbinomial2",
    "zeroninflatedbinomial2",
    "zeroninflatedbinomial3",
    *(f"zeroinflated{base}{kind}" for base in ("binomial", "betabinomial") for kind in "012"),
]
_POSITIVE = ["exponential", "gammajw", "gompertz", "loglogistic", "mgamma"]
_PROPORTIONS = ["simplex"]
_SURVIVAL = [f"{base}surv" for base in (*_POSITIVE, "gamma") if base != "loglogistic"]
_VOLATILITY = ["stochvol", "stochvolln", "stochvolnig", "stochvolsn", "stochvolt"]
_SYMMETRIC = ["exppower", "logistic", "sn", "stdgaussian"]

# R-INLA's default link for each likelihood that needs no data or settings beyond an outcome and its trials.
INLA_LINKS = {
    **dict.fromkeys([*_SYMMETRIC, "lognormal"], "identity"),
    **dict.fromkeys([*_COUNTS, *_POSITIVE, *_SURVIVAL, *_VOLATILITY, "tweedie", "xpoisson", "npoisson"], "log"),
    **dict.fromkeys([*_OF_TRIALS, *_PROPORTIONS, "obeta"], "logit"),
}

# The rest of R-INLA's likelihoods: they need further columns or settings, which a model cannot give.
NEED_MORE = {
    *("0binomial", "0binomialS", "0poisson", "0poissonS", "agaussian", "bgev", "binomialmix", "cbinomial"),
    *("cennbinomial2", "cenpoisson", "cenpoisson2", "cloglike", "dgompertzsurv", "dgp", "egp", "fl", "fmri"),
    *("fmrisurv", "gammasv", "gaussianjw", "ggaussian", "ggaussianS", "gp", "nmix", "nmixnb", "occupancy"),
    *("qkumar", "qloglogistic", "qloglogisticsurv", "rcpoisson", "sem", "tpoisson", "tstrata", "vm"),
    "xbinomial",
}


DISPERSION_SDLOG = 2.0  # of its default prior
_LOGISTIC_SD = np.pi / np.sqrt(3)
_GOMPERTZ_GROWTHS = np.geomspace(0.5, 50, 40)  # of the log hazard, over the whole range of times


@dataclass(frozen=True)
class Dispersion:
    """The hyperparameter that says how widely an outcome scatters. No constant prior suits all data."""

    key: str  # R-INLA's name for it
    # A rough estimate, from the rough regression's response and its linear predictor.
    estimate: Callable[[Floats, Floats], float]
    power: float = 0.0  # its unit is the outcome's, to this power
    factor: float = 1.0  # it is exp(factor * theta), where theta is what R-INLA works with
    position: int = 0  # among the likelihood's hyperparameters


def _precision(y: Floats, eta: Floats) -> float:
    return 1 / max(float(np.var(y - eta)), 1e-12 * float(np.var(y)))


def _beta_precision(y: Floats, eta: Floats) -> float:
    mean = special.expit(eta)
    return max(float(np.mean(mean * (1 - mean))) * _precision(y, mean) - 1, 0.5)


def _tweedie_dispersion(y: Floats, eta: Floats) -> float:
    return float(np.sum((y - np.exp(eta)) ** 2) / np.sum(np.exp(1.5 * eta)))


# By likelihood, less any ending "surv". The shapes of the last two are multiples of their `rough_shape`.
_DISPERSIONS = {
    **dict.fromkeys(["sn", "exppower"], Dispersion("prec", _precision, power=-2)),
    "logistic": Dispersion("prec", lambda y, eta: _precision(y, eta) ** 0.5, power=-1),
    **dict.fromkeys(["lognormal", "gamma", "mgamma"], Dispersion("prec", _precision)),
    "obeta": Dispersion("phi", _beta_precision),
    "tweedie": Dispersion("phi", _tweedie_dispersion, power=0.5, position=1),
    "loglogistic": Dispersion("alpha", lambda y, eta: _LOGISTIC_SD * _precision(y, eta) ** 0.5),
    "gompertz": Dispersion("alpha", lambda y, eta: 1.0, power=-1, factor=0.1),
}
# Multiplying the outcome by c adds this times log(c) to the linear predictor; for loglogistic, times its shape.
_LOG_POWERS = {
    **dict.fromkeys(["lognormal", "gamma", "mgamma", "tweedie", "loglogistic"], 1),
    **dict.fromkeys(["exponential", "gompertz"], -1),
    **dict.fromkeys(["stochvol", "stochvolnig", "stochvolsn", "stochvolt"], 2),
}


@dataclass(frozen=True)
class InlaFamily(Family):
    """Its hyperparameters keep R-INLA's names and, but for `dispersion` and `widened`, its priors."""

    likelihood: str = ""
    rough_dispersion: float = 1.0  # in the design's units

    name = "other"

    @property
    def label(self) -> str:
        return self.likelihood

    @property
    def inla_likelihood(self) -> str:
        return self.likelihood

    @property
    def kernel(self) -> None:
        return None

    @property
    def is_survival(self) -> bool:
        return self.likelihood.endswith("surv")

    @property
    def takes_trials(self) -> bool:
        return self.likelihood in _OF_TRIALS

    @property
    def base(self) -> str:
        return self.likelihood.removesuffix("surv")

    @property
    def is_in_outcome_units(self) -> bool:
        """Whether the linear predictor and the outcome can be divided by any one number."""
        return self.likelihood in _SYMMETRIC and self.likelihood != "stdgaussian"

    @property
    def log_power(self) -> int:
        """0 where the outcome has no unit, or shares it with the linear predictor."""
        return _LOG_POWERS.get(self.base, 0)

    @property
    def widened(self) -> str | None:
        """The key of a shape that R-INLA's own prior would hold: Tweedie's power at 1.5, or a skewness at 0."""
        return {"tweedie": "p", "sn": "skew", "stochvolsn": "skew"}.get(self.base)

    @property
    def dispersion(self) -> Dispersion | None:
        return _DISPERSIONS.get(self.base)

    @property
    def is_count(self) -> bool:
        return self.likelihood in _COUNTS

    @property
    def ratio(self) -> str | None:
        return super().ratio if self.is_count or self.link == "logit" else None

    def invalid(self, response: Response) -> Iterator[tuple[Bools, str]]:
        y = response.value
        if self.is_count or self.takes_trials:
            yield (y < 0) | (y != np.round(y)), "a whole number, 0 or more"
        if self.takes_trials and self.likelihood != "nbinomial2":
            yield y > response.weight, "at most the number of `trials`"
        if self.is_survival or self.likelihood in (*_POSITIVE, "lognormal"):
            yield y <= entries(response), "above 0, and later than any entry time"
        if self.likelihood in _PROPORTIONS:
            yield (y <= 0) | (y >= 1), "strictly between 0 and 1"

    def _events(self, response: Response) -> Floats:
        return np.where(np.isnan(response.value), np.nan, events(response) if self.is_survival else 1.0)

    def rough_shape(self, response: Response) -> float:
        """Of a loglogistic or a Gompertz outcome, with no regard to covariates. Any other has 1."""
        seen = response.take(~np.isnan(response.value))
        y, ended = seen.value, self._events(seen)
        if self.base == "loglogistic" and len(y):
            return float(_LOGISTIC_SD / (np.std(np.log(y)) or 1.0))
        if self.base == "gompertz" and len(y):
            shapes = _GOMPERTZ_GROWTHS / y.max()
            profile = [a * (ended @ y) - ended.sum() * np.log(_gompertz_exposure(seen, a).sum()) for a in shapes]
            return float(shapes[np.argmax(profile)])
        return 1.0

    def inla_units(self) -> dict[int, float]:
        return {self.dispersion.position: self.dispersion.power} if self.dispersion else {}

    def divisor(self, values: Floats) -> float:
        return float(np.std(values)) if self.is_in_outcome_units else 1.0

    def rough(self, response: Response) -> Rough:
        kind, values, sizes = self._rough_target(response)
        return Rough(kind, values, sizes, float(np.nanstd(values)) if self.link == "identity" else 1.0)

    def _rough_target(self, response: Response) -> tuple[Literal["linear", "logistic", "loglinear"], Floats, Floats]:
        y, ones = response.value, np.ones(len(response.value))
        if self.likelihood in _SYMMETRIC:
            return "linear", y, ones
        if self.base in ("lognormal", "gamma", "mgamma", "loglogistic"):
            return "linear", self.rough_shape(response) * np.log(y), ones
        if self.base == "gompertz":
            return "loglinear", self._events(response), _gompertz_exposure(response, self.rough_shape(response))
        if self.base == "exponential":
            return "loglinear", self._events(response), y - entries(response)
        if self.link == "log":
            return "loglinear", y**2 if self.likelihood in _VOLATILITY else np.abs(y), ones
        return "logistic", np.minimum(y, response.weight), response.weight

    def tuned(self, response: Response, eta: Floats) -> "InlaFamily":
        """With its dispersion estimated from the rough regression."""
        if not self.dispersion:
            return self
        estimate = self.dispersion.estimate(self.rough(response).values, eta)
        return replace(self, rough_dispersion=float(estimate * self.rough_shape(response)))

    def prior_notes(self, hyperparameters: list[str]) -> list[str]:
        names, notes = list(hyperparameters), []
        if self.dispersion:
            name = names.pop(self.dispersion.position)
            notes.append(
                f"The prior of {name!r} is lognormal around a rough estimate, with sdlog {DISPERSION_SDLOG:g}."
            )
        if self.widened:
            notes.append(f"The prior of {names.pop()!r} is standard normal on R-INLA's logit scale.")
        if self.base == "loglogistic":
            notes.append("A default prior of the intercept is moved to apply to the outcome in units of its median.")
        return notes + [f"R-INLA's default priors apply to: {'; '.join(names)}."] * bool(names)


def _gompertz_exposure(response: Response, shape: float) -> Floats:
    return (np.exp(shape * response.value) - np.exp(shape * entries(response))) / shape
