"""Which way a model is fitted: with its unknowns integrated out, or sampled along with the parameters."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from inla_me.design.types import Design, TrueValue
from inla_me.engines.builtin.signs import is_well_read
from inla_me.engines.posterior import Posterior
from inla_me.errors import FitError
from inla_me.integrate.graph import unknown_elements
from inla_me.integrate.product_rule import can_take_a_product_rule
from inla_me.integrate.spans import TooRough
from inla_me.integrate.support import can_grid, cannot_integrate, has_cheap_integrals, has_stacked_factors
from inla_me.progress import checkpoint

# Importance sampling needs ever more draws as the dimension grows, and each is dear where true values are many.
_MOST_PARAMETERS = 40
_FEW_COVARIATES = 2
_COVARIATES_WORTH_THE_WAIT = 5


def cheapest(
    design: Design, by_integrals: Callable[[TrueValue | None], Posterior], by_chains: Callable[[], Posterior]
) -> Posterior:
    """`by_integrals` is told which true value, if any, to sum over fixed nodes. Those may fail, and give way."""
    if true := true_to_grid(design):
        with suppress(TooRough, FitError):
            return by_integrals(true)
        checkpoint()  # raises again if the error was a time-out
    return by_integrals(None) if prefers_integrals(design) else by_chains()


def prefers_integrals(design: Design) -> bool:
    """Integrals leave a posterior of few dimensions, which is nearly normal and quick to sample."""
    is_small = len(design.true_values) <= _FEW_COVARIATES or len(design.free) <= _MOST_PARAMETERS
    if cannot_integrate(design):
        return False
    # Only the integrals can weigh two modes, which is worth their price.
    return _may_have_two_modes(design) or (is_small and has_cheap_integrals(design))


def true_to_grid(design: Design) -> TrueValue | None:
    """Of those that would serve, the one that is unknown in the fewest rows.

    Nodes that suit one mode would hide another, so the readings must leave no sign open.
    """
    if len(design.free) > _MOST_PARAMETERS or _may_have_two_modes(design):
        return None
    if combined := [true for true in design.true_values if true.function]:
        return combined[0] if can_take_a_product_rule(design) else None
    if not (has_stacked_factors(design) or cannot_integrate(design)):
        return None
    start, unknown = np.array([parameter.start for parameter in design.parameters]), unknown_elements(design)
    candidates = sorted(design.true_values, key=lambda true: len(unknown[true.parts[0].field]))
    return next((true for true in candidates if can_grid(design, true) and is_well_read(design, true, start)), None)


def _may_have_two_modes(design: Design) -> bool:
    """Whether the high or the low values went missing is often open."""
    terms = (term for level in design.levels if level.kind == "missingness" for term in level.predictor.terms)
    is_open = any(term.parameter is not None and not design.parameters[term.parameter].is_fixed for term in terms)
    return is_open and len(design.true_values) <= _COVARIATES_WORTH_THE_WAIT
