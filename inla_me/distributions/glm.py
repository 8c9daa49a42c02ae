"""Generalised linear outcomes."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from inla_me.arrays import Bools, Floats
from inla_me.distributions.base import Family, Kernel, OwnParameter, Response, Terms, Weights, times
from inla_me.distributions.kernels import LOG_ROOT_TWO_PI, expit, softplus
from inla_me.spec.priors import LogNormal

_LARGEST_SIMULATED_MEAN = 1e15  # NumPy refuses a Poisson mean far above this
_BINOMIAL_KERNELS: dict[str, Kernel] = {"logit": "logit", "probit": "probit", "cloglog": "cloglog"}


def _not_counts(values: Floats) -> Bools:
    return (values < 0) | (values != np.round(values))


def _by_distinct_count(function: Callable[[Floats], Floats], counts: Floats, size: Floats) -> Floats:
    """`function(counts + size)`. Counts repeat, and these functions are slow."""
    distinct, position = np.unique(counts, return_inverse=True)
    return function(distinct + size)[:, position]


class Gaussian(Family):
    """Its precision has a unit, so the design declares it."""

    name = inla_name = "gaussian"
    links = ("identity",)

    @property
    def kernel(self) -> Kernel:
        return "gaussian"

    def divisor(self, values: Floats) -> float:
        return float(np.std(values))

    def normal_precision(self, response: Response, own: Floats) -> Floats:
        """Equal weights stay one column wide, which spares passes over the rows."""
        weight = response.weight if response.has_unequal_weights else response.weight[:1]
        return own * weight if own.shape[1] else weight

    def log_density(self, response: Response, eta: Floats, own: Floats) -> Floats:
        precision, squares = self.normal_precision(response, own), response.value - eta
        squares *= squares
        squares *= -0.5 * precision
        return squares + (0.5 * np.log(precision) - LOG_ROOT_TWO_PI)

    def derivatives(
        self, response: Response, eta: Floats, own: Floats, weights: Weights = 1.0
    ) -> tuple[Floats, Floats]:
        residual = response.value - eta
        slope = times(weights, self.normal_precision(response, own) * residual)
        count = weights * eta.shape[1] if isinstance(weights, float) else np.sum(weights, axis=-1)
        return slope, (count - np.vecdot(slope, residual))[:, None] / (2 * own)

    def simulate(self, rng: np.random.Generator, eta: Floats, own: Floats, response: Response) -> Floats:
        return rng.normal(eta, (own * response.weight) ** -0.5)


class Binomial(Family):
    name = inla_name = "binomial"
    links = ("logit", "probit", "cloglog")
    is_of_categories = True

    @property
    def kernel(self) -> Kernel:
        return _BINOMIAL_KERNELS[self.link]

    @property
    def takes_trials(self) -> bool:
        return True

    def invalid(self, response: Response) -> Iterator[tuple[Bools, str]]:
        yield (
            _not_counts(response.value) | (response.value > response.weight),
            "0 or 1 (or yes/no), or with `trials` a whole number from 0 to the number of trials",
        )

    def terms(self, response: Response, own: Floats) -> Terms:
        y, n = response.value, response.weight
        ways = 0.0 if response.has_unit_weights else -np.log1p(n) - special.betaln(y + 1, n - y + 1)
        return Terms(a=y, b=n if self.link == "logit" else n - y, scale=1.0, constant=ways)

    def log_density(self, response: Response, eta: Floats, own: Floats) -> Floats:
        if self.link == "logit" and response.has_unit_weights:
            return response.value * eta - softplus(eta)
        return super().log_density(response, eta, own)

    def derivatives(
        self, response: Response, eta: Floats, own: Floats, weights: Weights = 1.0
    ) -> tuple[Floats, Floats]:
        if self.link == "logit" and response.has_unit_weights:
            return times(weights, response.value - expit(eta)), np.zeros_like(own)
        return super().derivatives(response, eta, own, weights)

    def simulate(self, rng: np.random.Generator, eta: Floats, own: Floats, response: Response) -> Floats:
        return rng.binomial(response.weight.astype(int), self.centre(eta, own)).astype(float)


class Poisson(Family):
    name = inla_name = "poisson"

    def invalid(self, response: Response) -> Iterator[tuple[Bools, str]]:
        yield _not_counts(response.value), "a whole number, 0 or more"

    def terms(self, response: Response, own: Floats) -> Terms:
        return Terms(a=response.value, b=1.0, scale=1.0, constant=-special.gammaln(response.value + 1))

    def simulate(self, rng: np.random.Generator, eta: Floats, own: Floats, response: Response) -> Floats:
        return rng.poisson(np.minimum(np.exp(eta), _LARGEST_SIMULATED_MEAN)).astype(float)


class NegativeBinomial(Poisson):
    """Variance `mean + mean**2 / size`."""

    name = "negative_binomial"
    inla_name = "nbinomial"
    inla_hyper = ("size", 1.0)

    @property
    def kernel(self) -> Kernel:
        return "logit"

    def own_parameters(self) -> tuple[OwnParameter, ...]:
        return (OwnParameter("size", "positive", LogNormal(1, 2), start=2.0),)

    def terms(self, response: Response, own: Floats) -> Terms:
        y = response.value
        ways = _by_distinct_count(special.gammaln, y, own) - special.gammaln(own) - special.gammaln(y + 1)
        return Terms(a=y, b=y + own, scale=1.0, shift=-np.log(own), constant=ways)

    def term_derivatives(self, response: Response, own: Floats) -> list[Terms]:
        ways = _by_distinct_count(special.digamma, response.value, own) - special.digamma(own)
        return [Terms(b=1.0, shift=-1 / own, constant=ways)]

    def simulate(self, rng: np.random.Generator, eta: Floats, own: Floats, response: Response) -> Floats:
        mean = rng.gamma(own, np.exp(eta) / own)
        return rng.poisson(np.minimum(mean, _LARGEST_SIMULATED_MEAN)).astype(float)


class GammaFamily(Family):
    """Variance `mean**2 / shape`."""

    name = inla_name = "gamma"

    @property
    def ratio(self) -> str:
        return "ratio of means"

    def own_parameters(self) -> tuple[OwnParameter, ...]:
        return (OwnParameter("shape", "positive", LogNormal(1, 2), start=2.0),)

    def invalid(self, response: Response) -> Iterator[tuple[Bools, str]]:
        yield response.value <= 0, "above 0"

    def terms(self, response: Response, own: Floats) -> Terms:
        log_y = np.log(response.value)
        constant = own * np.log(own) - special.gammaln(own) - log_y
        return Terms(a=own, b=own, scale=-1.0, shift=log_y, constant=constant)

    def term_derivatives(self, response: Response, own: Floats) -> list[Terms]:
        return [Terms(a=1.0, b=1.0, constant=np.log(own) + 1 - special.digamma(own))]

    def simulate(self, rng: np.random.Generator, eta: Floats, own: Floats, response: Response) -> Floats:
        return rng.gamma(own, np.exp(eta) / own)
