"""What a family declares, for both engines and for the analyses that follow a fit."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple

import numpy as np
from scipy import special

from inla_me.arrays import Bools, Floats, Ints, taken
from inla_me.distributions import kernels
from inla_me.spec.priors import Prior, Support

if TYPE_CHECKING:
    from inla_me.distributions.survival import Survival

# Each kernel but the Gaussian is a pair of functions (f, g); see `Terms`.
Kernel = Literal["gaussian", "exp", "logit", "probit", "cloglog"]

Weights = Floats | float

INVERSE_LINKS: dict[str, Callable[[Floats], Floats]] = {
    "identity": lambda eta: eta,
    "log": np.exp,
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
}


@dataclass(frozen=True)
class Response:
    """A level's data, one entry a row. For survival, `value` is the time at which follow-up ended."""

    value: Floats
    weight: Floats  # binomial trials, or the relative precision of a Gaussian row
    event: Floats | None = None
    entry: Floats | None = None
    stratum: Ints | None = None
    side: Floats | None = None  # -1 where `value` is a limit that the truth lies under, and 1 where it lies over it
    cell: Ints | None = None  # with `us()`: the subject's number times the number of visits, plus the visit's

    @cached_property
    def has_unequal_weights(self) -> bool:
        return bool(np.any(self.weight != self.weight[:1]))

    @cached_property
    def has_unit_weights(self) -> bool:
        return not np.count_nonzero(self.weight - 1)

    def take(self, rows: Ints | Bools) -> "Response":
        return replace(
            self, **{name: taken(part, rows) for name, part in vars(self).items() if isinstance(part, np.ndarray)}
        )


def times(weights: Weights, values: Floats) -> Floats:
    """A factor of 1 costs no pass over the array."""
    return values if isinstance(weights, float) and weights == 1 else weights * values


def row_sums(by_row: Sequence[Floats | float], weights: Weights, like: Floats) -> Floats:
    """Each of the own parameters' derivatives by row, weighted and summed: shape (draws, parameters)."""
    sums = np.empty((like.shape[-2], len(by_row)))
    for at, part in enumerate(by_row):
        sums[:, at] = np.broadcast_to(times(weights, np.asarray(part)), like.shape[-2:]).sum(axis=1)
    return sums


@dataclass(frozen=True)
class Terms:
    """A log-likelihood written as `constant + a f(s) + b g(s)`, with `s = scale * eta + shift`.

    Each entry broadcasts to (draws, rows). Kernel by kernel, f and g are:
    exp: s, -exp(s). logit: s, -log(1 + exp(s)). probit and cloglog: log p(s), log(1 - p(s)).
    """

    a: Floats | float = 0.0
    b: Floats | float = 0.0
    scale: Floats | float = 0.0
    shift: Floats | float = 0.0
    constant: Floats | float = 0.0


@dataclass(frozen=True)
class OwnParameter:
    """A parameter of the family itself. Its prior and its start are in the design's units."""

    name: str
    support: Support
    default_prior: Prior
    start: float
    power: float = 0.0  # its unit is the outcome's, to this power


class Own(NamedTuple):
    """One of a family's own parameters, with R-INLA's key for it and R-INLA's labels of its two scales."""

    name: str
    support: Support
    inla_key: str
    inla_label: str
    inla_internal_label: str
    power: float = 0.0  # its unit is the outcome's, to this power


class Rough(NamedTuple):
    """An ordinary regression with much the same coefficients."""

    kind: Literal["linear", "logistic", "loglinear"]
    values: Floats
    size: Floats
    unit: float = 1.0  # the typical size of its linear predictor


@dataclass(frozen=True)
class Family:
    """In every method, `own` holds the family's own parameters, shape (draws, parameters).

    `eta` is the linear predictor, shape (draws, rows); a level with several has them stacked along a first axis.
    A family gives either a `kernel` with its `terms`, which the fast integrals need, or `log_density` and
    `derivatives`.
    """

    link: str

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]] = ("log",)
    # Cuts between ordered grades take the place of its intercept.
    has_cuts: ClassVar[bool] = False
    # Its outcome says only which category won, which would not change if the predictor and the noise grew together.
    is_of_categories: ClassVar[bool] = False
    has_extra_zeros: ClassVar[bool] = False
    # Its predictors are the log odds of each further category against the first.
    is_softmax: ClassVar[bool] = False
    # Its likelihood is given each set's total, so it has no absolute risks and no marginal likelihood.
    is_conditional: ClassVar[bool] = False
    # The outcomes of a subject's rows are correlated, even given their predictors.
    ties_rows: ClassVar[bool] = False
    # Dividing survival times by d adds this times log(d) to the linear predictor.
    time_power: ClassVar[int] = 0

    inla_name: ClassVar[str] = ""  # of the likelihood that R-INLA fits it with; empty where there is none
    own: ClassVar[tuple[Own, ...]] = ()  # where R-INLA has a name for each
    # R-INLA's name for the family's first parameter, and the factor c in `parameter = exp(c * theta)`.
    inla_hyper: ClassVar[tuple[str, float]] = ("prec", 1.0)

    @property
    def label(self) -> str:
        return self.name

    @property
    def kernel(self) -> Kernel | None:
        return "exp"

    @property
    def has_density(self) -> bool:
        """False where only R-INLA knows the likelihood."""
        return self.kernel is not None or type(self).log_density is not Family.log_density

    @property
    def is_survival(self) -> bool:
        return False

    @property
    def takes_trials(self) -> bool:
        return False

    @property
    def ratio(self) -> str | None:
        """What the exponential of a coefficient is called, if it has a meaning."""
        return {"logit": "odds ratio", "log": "rate ratio", "cloglog": "hazard ratio"}.get(self.link)

    @property
    def ratio_takes_shape(self) -> bool:
        """Whether a coefficient is the logarithm of its `ratio` only once it is multiplied by the first parameter."""
        return False

    @property
    def hazard(self) -> "Survival | None":
        """Of a survival family, unless only R-INLA knows it."""
        return None

    @property
    def steps(self) -> tuple[tuple[float, ...], ...]:
        """Of a stepped baseline hazard: where each stratum's intervals start."""
        return ()

    @property
    def grades(self) -> tuple[str, ...]:
        """The labels of ordered categories, from the lowest."""
        return ()

    @property
    def rescales_by_intercept(self) -> bool:
        """Whether the shape multiplies what `time_power` adds, so that only a free intercept can absorb it."""
        return False

    @property
    def inla_likelihood(self) -> str:
        return self.inla_name

    @property
    def inla_link(self) -> str:
        return self.link

    @property
    def inla_variant(self) -> int | None:
        return None

    def inla_units(self) -> dict[int, float]:
        """Of hyperparameters that only R-INLA knows, by position: the power of the outcome's unit that each has."""
        return {}

    def prior_notes(self, hyperparameters: list[str]) -> list[str]:
        """On the priors of hyperparameters that only R-INLA knows. The names come in its order."""
        return []

    def divisor(self, values: Floats) -> float:
        """What takes the observed outcomes to the design's units."""
        return 1.0

    def rough(self, response: Response) -> Rough:
        if self.link == "identity":
            return Rough("linear", response.value, response.weight)
        if self.link == "log":
            return Rough("loglinear", np.abs(response.value), np.ones(len(response.value)))
        return Rough("logistic", np.minimum(response.value, response.weight), response.weight)

    def tuned(self, response: Response, eta: Floats) -> "Family":
        """With what it learns from the observed rows and their rough linear predictor."""
        return self

    def own_parameters(self) -> tuple[OwnParameter, ...]:
        return ()

    def parameters_for(self, response: Response, eta: Floats) -> tuple[OwnParameter, ...]:
        """Likewise, with priors and starts that suit those rows."""
        return self.own_parameters()

    def invalid(self, response: Response) -> Iterator[tuple[Bools, str]]:
        """Rows outside the family's range, with what is required of them."""
        yield from ()

    def terms(self, response: Response, own: Floats) -> Terms:
        raise NotImplementedError

    def term_derivatives(self, response: Response, own: Floats) -> list[Terms]:
        """The derivative of `terms` with respect to each own parameter."""
        return []

    def own_gradient(self, response: Response, own: Floats, by: Terms) -> Floats:
        """From the derivatives of a sum of log densities by each row's terms, its gradient by the own parameters."""
        gradient, shape = np.zeros_like(own), (len(own), len(response.value))
        for at, change in enumerate(self.term_derivatives(response, own)):
            for name, entry in vars(change).items():
                if not isinstance(entry, float) or entry:
                    gradient[:, at] += np.broadcast_to(entry * getattr(by, name), shape).sum(axis=1)
        return gradient

    def log_density(self, response: Response, eta: Floats, own: Floats) -> Floats:
        terms = self.terms(response, own)
        f, g = kernels.values(str(self.kernel), times(terms.scale, eta) + terms.shift)
        return terms.a * f + times(terms.b, g) + terms.constant

    def derivatives(
        self, response: Response, eta: Floats, own: Floats, weights: Weights = 1.0
    ) -> tuple[Floats, Floats]:
        """Of the rows' log densities times `weights`: by each row's predictor, and in sum by the own parameters."""
        terms, kernel = self.terms(response, own), str(self.kernel)
        s = times(terms.scale, eta) + terms.shift
        f_slope, g_slope = kernels.slopes(kernel, s)
        slope = times(weights, terms.a * f_slope + times(terms.b, g_slope))
        if not own.shape[1]:
            return times(terms.scale, slope), own
        f, g = kernels.values(kernel, s)
        by = Terms(times(weights, f), times(weights, g), slope * eta, slope, weights)
        return times(terms.scale, slope), self.own_gradient(response, own, by)

    def normal_precision(self, response: Response, own: Floats) -> Floats | float | None:
        """For a distribution of `value - eta`: the precision of a normal that is like it. Samplers propose from it."""
        return None

    def codes(self, response: Response) -> Ints:
        """Which of the `grades` each row has."""
        raise NotImplementedError

    def probabilities(self, eta: Floats, own: Floats) -> Iterator[Floats]:
        """Of each of the `grades` in turn."""
        raise NotImplementedError

    def identified(self, eta: Floats, response: Response) -> Floats:
        """The part of the linear predictor that the likelihood speaks of."""
        return eta

    def centre(self, eta: Floats, own: Floats, stratum: Ints | None = None) -> Floats:
        """The response scale: the mean for one trial, or the median survival time."""
        return INVERSE_LINKS[self.link](eta)

    def simulate(self, rng: np.random.Generator, eta: Floats, own: Floats, response: Response) -> Floats:
        raise NotImplementedError
