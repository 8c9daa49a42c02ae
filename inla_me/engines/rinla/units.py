"""Puts the outcome of a likelihood that only R-INLA knows into units in which it is about 1.

The design has done so already where the linear predictor shares the outcome's units. Elsewhere dividing the
outcome adds a constant to the predictor, which only R-INLA needs to know of.
"""

from dataclasses import dataclass, replace
from functools import singledispatch

import numpy as np

from inla_me.design.types import Design, Predictor
from inla_me.distributions import Family, InlaFamily
from inla_me.distributions.survival import events
from inla_me.spec.priors import Normal


@dataclass(frozen=True)
class Divided:
    design: Design
    divisor: float = 1.0  # of the design's outcome
    log_jacobian: float = 0.0
    # A loglogistic model's intercept, from which `shape * log(divisor)` has been taken.
    intercept: int | None = None

    @property
    def unit(self) -> float:
        """The user's outcome over R-INLA's."""
        return self.divisor * self.design.outcome_scale


def divide_outcome(design: Design, stretch: float = 1.0) -> Divided:
    """`stretch` makes the unit that many times larger."""
    return _divided(design.outcome.family, design, stretch)


@singledispatch
def _divided(family: Family, design: Design, stretch: float) -> Divided:
    return Divided(design)


@_divided.register
def _of_its_own_likelihood(family: InlaFamily, design: Design, stretch: float) -> Divided:
    if not (family.log_power or family.is_in_outcome_units):
        return Divided(design)
    level = design.levels[0]
    y, predictor, parameters = level.response.value, level.predictor, list(design.parameters)
    intercept, divisor = None, stretch * (float(np.median(np.abs(y[np.abs(y) > 0]))) if family.log_power else 1.0)
    if family.is_in_outcome_units:
        predictor = _times(predictor, 1 / divisor)
    elif family.base != "loglogistic":
        predictor = replace(predictor, offset=predictor.offset - family.log_power * np.log(divisor))
    elif (intercept := _intercept_with_default_prior(design)) is None:
        return Divided(design)
    else:
        shift, old = family.rough_shape(level.response) * float(np.log(divisor)), parameters[intercept]
        assert isinstance(old.prior, Normal)
        parameters[intercept] = replace(
            old, prior=Normal(old.prior.mean - shift, old.prior.sd), start=old.start - shift
        )
    entry = None if level.response.entry is None else level.response.entry / divisor
    outcome = replace(level, response=replace(level.response, value=y / divisor, entry=entry), predictor=predictor)
    has_density = ~np.isnan(y) & (events(level.response) > 0 if family.is_survival else True)
    count = np.sum(has_density & (y > 0) if family.base == "tweedie" else has_density)
    divided = replace(design, parameters=tuple(parameters), levels=(outcome, *design.levels[1:]))
    return Divided(divided, divisor, -float(count * np.log(divisor)), intercept)


def _times(predictor: Predictor, factor: float) -> Predictor:
    terms = tuple(replace(term, weight=factor * term.weight) for term in predictor.terms)
    products = tuple(replace(product, weight=factor * product.weight) for product in predictor.products)
    return Predictor(factor * predictor.offset, factor * predictor.columns, predictor.parameters, terms, products)


def _intercept_with_default_prior(design: Design) -> int | None:
    """A prior that the user gave is for the outcome as it stands."""
    for at in design.outcome.predictor.parameters:
        if design.parameters[at].name == "beta[Intercept]" and design.parameters[at].prior_is_default:
            return at
    return None
