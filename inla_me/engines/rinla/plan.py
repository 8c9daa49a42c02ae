"""A design in R-INLA's terms: what the templates render, and the names that results come back under."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, singledispatch

import numpy as np
from scipy import sparse, special

from inla_me.arrays import Floats, Ints
from inla_me.design.types import Design, Level
from inla_me.distributions import Family, InlaFamily
from inla_me.distributions.other import DISPERSION_SDLOG
from inla_me.distributions.survival import events
from inla_me.engines.rinla.centring import Coupling, centre
from inla_me.engines.rinla.doubts import find_limits
from inla_me.engines.rinla.hazards import surplus
from inla_me.engines.rinla.lowering import EXACT_PRECISION, FAINTEST_PRECISION, lower
from inla_me.engines.rinla.stack import Use, field_name, stack_levels
from inla_me.engines.rinla.units import divide_outcome
from inla_me.spec.priors import Beta, Fixed, Gamma, LogNormal, Normal, Prior, to_free

# True values get their shape from the levels alone, so their own prior is as good as flat.
_LATENT_LOG_PRECISION = -15.0
_NEGLIGIBLE_PULL = 0.01
_HESSIAN_STEPS = (0.005, 0.0012, 0.0003, 0.02)  # the first is R-INLA's own
# A second run takes units this many times larger, and starts this far away on the log or logit scale.
_STRETCH = 3.0
_NUDGE = 0.5
_NEARLY_ZERO = 1e-9  # R-INLA takes a copy's scale of 0 to mean 1
_FIRST_SHAPE = 0.1  # not 0, where a skew-normal likelihood is flat

_FAMILY_LABELS = {
    "gaussian": "Log precision for the Gaussian observations",
    "weibullsurv": "alpha_intern for weibullsurv",
    "nbinomial": "log size for the nbinomial observations (1/overdispersion)",
    "gamma": "Intern precision-parameter for the Gamma observations",
}
_MODELS = {"latent": "iid", "smooth": "iid", **{kind: kind for kind in ("iid", "rw1", "rw2", "ar1", "besag", "bym2")}}
R_TRANSFORMS = {
    "real": "",
    "positive": "exp",
    "unit": "stats::plogis",
    "correlation": "(function(t) tanh(t / 2))",
    "over_two": "(function(t) 2 + exp(t))",
}
_FIELD_HYPERS = {
    "positive": ("prec", "Log precision"),
    "correlation": ("rho", "Rho_intern"),
    "unit": ("phi", "Logit phi"),
}


@dataclass(frozen=True)
class Hyper:
    key: str
    initial: float
    fixed: bool = True
    prior: str = ""
    param: tuple[float, ...] = ()


@dataclass(frozen=True)
class Likelihood:
    kind: str
    family: str
    link: str
    is_survival: bool
    variant: int | None
    hypers: list[Hyper]
    uses: list[str]  # the fixed effects and the components that its predictor holds


@dataclass(frozen=True)
class Component:
    name: str
    hypers: list[Hyper]
    size: int
    slots: tuple[str, ...]
    model: str = ""
    copy_of: str = ""
    same_as: str = ""
    positions: Floats | None = None
    graph: Ints | None = None
    is_intrinsic: bool = False
    # For an effect that R-INLA has no model of: its kind, and its parameters and their log prior, as R code in theta.
    structure: str = ""
    own: tuple[str, ...] = ()
    log_prior: str = ""


@dataclass(frozen=True)
class FixedEffect:
    name: str
    mean: float
    precision: float


@dataclass(frozen=True)
class Source:
    """Where R-INLA reports a parameter. Its value on the real line is `origin + factor * reported`."""

    label: str
    factor: float = 1.0
    origin: float = 0.0


class Plan:
    exact_precision, faintest_precision = EXACT_PRECISION, FAINTEST_PRECISION

    def __init__(
        self,
        design: Design,
        start: Floats,
        sds: Floats | None = None,
        rerun_step: float | None = None,
        bias: Mapping[str, float] | None = None,
    ) -> None:
        """`start` has a value for every parameter, at or near the mode; `sds`, the SDs that its curvature gives.

        `bias` is that of Laplace's method, where it could be worked out.
        A rerun has the same posterior and the first run's Hessian step, but other units and another start.
        """
        is_rerun = rerun_step is not None
        self.design, self._sds, self.is_rerun = design, sds, is_rerun
        self.steps = (rerun_step,) if is_rerun else _HESSIAN_STEPS
        self.divided = divide_outcome(design, _STRETCH if is_rerun else 1.0)
        self._parameters, self.start = self.divided.design.parameters, start.copy()
        if (intercept := self.divided.intercept) is not None:
            self.start[intercept] = self._parameters[intercept].start
        lowered = lower(self.divided.design, self.start)
        centred, self._fields = centre(lowered.design), lowered.design.fields
        self.centres, self.couplings = centred.centres, centred.couplings
        self.stack = stack_levels(
            centred.design, {at: m - self.centres.get(at, 0) for at, m in lowered.anchors.items()}
        )
        if is_rerun:
            latent = [use for use in self.stack.uses.values() if self._fields[use.field].kind == "latent"]
            for name in [*(slot for use in latent for slot in use.slots), *(each.name for each in self.stack.slopes)]:
                self.stack.columns[f"{name}_weight"] *= _STRETCH
        self.sources: dict[int, Source] = {}
        self.hyper_labels: list[str] = []
        self.likelihoods = [self._likelihood(level, number) for number, level in enumerate(self.stack.levels, start=1)]
        self.components = [
            self._field(name, use) if use.parameter is None else self._copy(name, use, use.parameter)
            for name, use in self.stack.uses.items()
        ]
        self.fixed_effects = [self._fixed_effect(name, at) for name, at in self.stack.fixed_effects.items()]
        self.limits = find_limits(design, lowered.design, self.stack, self.start, bias)

    @cached_property
    def matrices(self) -> dict[str, Floats]:
        """The upper triangles of the matrices that make up the precisions of effects which R-INLA has no model of."""
        entries = [
            np.column_stack([np.tile([at + 1, number], (each.nnz, 1)), each.row + 1, each.col + 1, each.data])
            for at, field in enumerate(self._fields)
            if field.structure and field.kind not in _MODELS
            for number, each in enumerate(map(sparse.triu, field.structure.matrices()), start=1)
        ]
        return dict(zip(("field", "matrix", "i", "j", "x"), np.vstack(entries).T, strict=True)) if entries else {}

    @property
    def spread_terms(self) -> list[Component]:
        """Those of which a row holds several elements."""
        return [component for component in self.components if len(component.slots) > 1]

    @property
    def corrections(self) -> dict[str, int]:
        """The numbers of the levels that correct the expansion of random slopes, by the field that each reads."""
        levels = enumerate(self.stack.levels, start=1)
        return {field_name(each.predictor.terms[0].field): at for at, each in levels if each.kind == "correction"}

    @property
    def is_refined(self) -> bool:
        return bool(self.stack.slopes) or any(name in self.stack.columns for name in ("limit", "category_size"))

    @property
    def is_tweedie(self) -> bool:
        return self.likelihoods[0].family == "tweedie"

    @property
    def expected_sds(self) -> dict[str, float]:
        """Of the hyperparameters, as R-INLA reports them. Empty where the guidance has none."""
        sds, hypers = self._sds, {at: s for at, s in self.sources.items() if s.label in self.hyper_labels}
        return {} if sds is None else {source.label: sds[at] / source.factor for at, source in hypers.items()}

    @property
    def widest_sds(self) -> dict[int, float]:
        """Of the hyperparameters, as R-INLA reports them."""
        return {at: sd / self.sources[at].factor for at, sd in self.limits.widest.items() if at in self.sources}

    @property
    def evidence_correction(self) -> float:
        """Takes out of the log marginal likelihood the latent fields' stand-in priors, and Cox's exposures."""
        size = sum(field.size for field in self._fields if field.kind == "latent")
        correction = size * (math.log(2 * math.pi) - _LATENT_LOG_PRECISION) / 2
        for level in (level for level in self.design.levels if level.family.is_survival):
            family, response = level.family, level.response
            ended = response.take((events(response) > 0) & ~np.isnan(response.value))
            correction -= surplus(family, ended)
        return float(correction) + self.divided.log_jacobian

    # Centring and divided times make R-INLA's intercept the sum of the one that the prior is for and
    # multiples of hyperparameters. R-INLA takes no joint prior, so each of them gets the prior's factor with
    # the others at their modes. The mode and every one-way curvature are then exact.

    @property
    def _prior_couplings(self) -> list[Coupling]:
        shift = self.design.time_shift
        if not shift or self.design.parameters[shift.intercept].prior_is_default:
            return list(self.couplings)
        return [*self.couplings, Coupling(shift.intercept, shift.shape, shift.log_divisor)]

    def _fixed_effect(self, name: str, at: int) -> FixedEffect:
        """It is measured from its start: R-INLA begins at zero, and rounds least there."""
        prior = self._normal_prior(at)
        origin = float(
            self.start[at] + sum(each.amount * self.start[each.by] for each in self.couplings if each.moved == at)
        )
        self.sources[at] = Source(name, origin=origin)
        self.stack.columns["offset"] += origin * self.stack.columns[name]
        shift = sum(each.amount * self.start[each.by] for each in self._prior_couplings if each.moved == at)
        return FixedEffect(name, prior.mean + shift - origin, prior.sd**-2)

    def _normal_prior(self, at: int) -> Normal:
        prior = self._parameters[at].scaled_prior
        assert isinstance(prior, Normal)
        return prior

    def _pulls(self, at: int, value: str) -> list[str]:
        """The log factors that coupled priors put on a hyperparameter, each 0 at its start."""
        pulls = []
        for coupling in (each for each in self._prior_couplings if each.by == at):
            prior = self._normal_prior(coupling.moved)
            timed = [each for each in self._prior_couplings[len(self.couplings) :] if each.moved == coupling.moved]
            own = self.start[coupling.moved] - sum(each.amount * self.start[each.by] for each in timed)
            z, rate = float(own - prior.mean) / prior.sd, coupling.amount / prior.sd
            if abs(rate) * (1 + abs(z)) > _NEGLIGIBLE_PULL:
                pulls.append(f"({z * z!r} - (({z!r}) - ({rate!r}) * ({value} - ({float(self.start[at])!r})))^2) / 2")
        return pulls

    def _hyper(self, at: int, key: str, label: str, factor: float = 1.0) -> Hyper:
        parameter = self.design.parameters[at]
        initial, prior = float(to_free(self.start[at], parameter.support)) / factor, parameter.scaled_prior
        if isinstance(prior, Fixed):
            return Hyper(key, initial)
        self.sources[at] = Source(label, factor)
        self.hyper_labels.append(label)
        if self.is_rerun and parameter.support == "real":
            initial *= math.exp(-_NUDGE)
        elif self.is_rerun:
            initial += (-1) ** len(self.hyper_labels) * _NUDGE / factor
        if isinstance(prior, Beta):
            return Hyper(
                key,
                initial,
                False,
                "logitbeta" if parameter.support == "unit" else "betacorrelation",
                (prior.a, prior.b),
            )
        if isinstance(prior, LogNormal):
            prior = Normal(prior.meanlog / factor, prior.sdlog / factor)
        pulls = self._pulls(at, "theta" if parameter.support == "real" else f"exp({factor!r} * theta)")
        if isinstance(prior, Normal) and not pulls:
            return Hyper(key, initial, False, "normal", (prior.mean, prior.sd**-2))
        if isinstance(prior, Gamma) and factor == 1 and not pulls:
            return Hyper(key, initial, False, "loggamma", (prior.shape, prior.rate))
        log_density = " + ".join([_log_density(prior, factor), *pulls])
        return Hyper(key, initial, False, f"expression: logdens = {log_density}; return(logdens);")

    def _likelihood(self, level: Level, number: int) -> Likelihood:
        family = level.family
        name = family.inla_likelihood
        if not family.has_density:
            hypers = _own_hypers(family, self.divided.divisor, is_rerun=self.is_rerun)
        elif family.own:
            declared = zip(level.parameters, family.own, strict=True)
            hypers = [self._hyper(at, own.inla_key, own.inla_internal_label) for at, own in declared]
        elif level.parameters:
            key, factor = family.inla_hyper
            label = _FAMILY_LABELS[name] + (f"[{number}]" if number > 1 else "")
            hypers = [self._hyper(level.parameters[0], key, label, factor)]
        else:
            hypers = [Hyper("prec", 0.0)] if family.kernel == "gaussian" else []
        columns, rows = self.stack.columns, self.stack.columns["level"] == number
        uses = [name for name in self.stack.fixed_effects if columns[name][rows].any()]
        uses += [name for name in self.stack.uses if not np.isnan(columns[name][rows]).all()]
        return Likelihood(level.kind, name, family.inla_link, family.is_survival, family.inla_variant, hypers, uses)

    def _field(self, name: str, use: Use) -> Component:
        field = self._fields[use.field]
        if field.kind not in _MODELS:
            return self._generic(name, use)
        named = [(at, *_FIELD_HYPERS[self.design.parameters[at].support]) for at in field.parameters]
        hypers = [self._hyper(at, key, f"{label} for {name}") for at, key, label in named]
        return Component(
            name,
            hypers or [Hyper("prec", _LATENT_LOG_PRECISION if field.kind == "latent" else 0.0)],
            field.size,
            use.slots,
            _MODELS[field.kind],
            positions=field.positions,
            graph=None if field.neighbours is None else field.neighbours + 1,
            is_intrinsic=field.is_intrinsic,
        )

    def _generic(self, name: str, use: Use) -> Component:
        field, hypers, own, priors = self._fields[use.field], list[Hyper](), [], ["0"]
        for at in field.parameters:
            parameter, theta = self.design.parameters[at], f"theta[{len(hypers) + 1}]"
            if parameter.is_fixed:
                own.append(repr(parameter.start))
                continue
            hypers.append(self._hyper(at, "theta", f"Theta{len(hypers) + 1} for {name}"))
            own.append(f"{R_TRANSFORMS[parameter.support]}({theta})")
            priors.append(_log_density(parameter.scaled_prior, 1.0).replace("theta", theta))
        return Component(
            name, hypers, field.size, use.slots, structure=field.kind, own=(*own,), log_prior=" + ".join(priors)
        )

    def _copy(self, name: str, use: Use, parameter: int) -> Component:
        """A coefficient times a latent value is a product of unknowns: the scale of a copy of the field."""
        if parameter in self.sources:
            first = next(other for other, each in self.stack.uses.items() if each.parameter == parameter)
            hyper = Hyper("beta", 1.0)  # left free it would be as good, but R-INLA would then take no given mode
        else:
            first, hyper = "", self._hyper(parameter, "beta", f"Beta_intern for {name}")
        hyper = replace(hyper, initial=hyper.initial or _NEARLY_ZERO)
        size = self._fields[use.field].size
        return Component(name, [hyper], size, use.slots, copy_of=field_name(use.field), same_as=first)


@singledispatch
def _own_hypers(family: Family, divisor: float, *, is_rerun: bool) -> list[Hyper]:
    """Those of a likelihood that only R-INLA knows, unless they keep its default priors."""
    return []


@_own_hypers.register
def _shape_and_dispersion(family: InlaFamily, divisor: float, *, is_rerun: bool) -> list[Hyper]:
    hypers = [Hyper(family.widened, _FIRST_SHAPE, False, "normal", (0.0, 1.0))] if family.widened else []
    if dispersion := family.dispersion:
        rough = math.log(family.rough_dispersion / divisor**dispersion.power) / dispersion.factor
        initial, root = rough - is_rerun * _NUDGE / dispersion.factor, dispersion.factor / DISPERSION_SDLOG
        hypers.append(Hyper(dispersion.key, initial, False, "normal", (rough, root**2)))
    return hypers


def _log_density(prior: Prior, factor: float) -> str:
    """Of theta, in the language of R-INLA's expression priors. A gamma prior is on `exp(factor * theta)`."""
    if isinstance(prior, LogNormal):
        prior = Normal(prior.meanlog / factor, prior.sdlog / factor)
    if isinstance(prior, Beta):
        constant = -float(special.betaln(prior.a, prior.b))
        return f"({constant!r}) + {prior.a!r} * theta - {prior.a + prior.b!r} * log(1 + exp(theta))"
    if isinstance(prior, Gamma):
        constant = prior.shape * math.log(prior.rate) - math.lgamma(prior.shape) + math.log(factor)
        return f"({constant!r}) + {prior.shape * factor!r} * theta - {prior.rate!r} * exp({factor!r} * theta)"
    assert isinstance(prior, Normal)
    return f"({-float(np.log(prior.sd * np.sqrt(2 * np.pi)))!r}) - ((theta - ({prior.mean!r})) / {prior.sd!r})^2 / 2"
