"""Which way a model is fitted: with its unknowns integrated out, or sampled along with the parameters."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from inla_me.design.types import Design, TrueValue
from inla_me.engines.builtin.signs import is_well_read
from inla_me.engines.posterior import Posterior
from inla_me.errors import FitError
from inla_me.integrate.cases import count_cases
from inla_me.integrate.graph import unknown_elements
from inla_me.integrate.product_rule import can_take_a_product_rule
from inla_me.integrate.spans import TooRough
from inla_me.integrate.support import can_grid, cannot_integrate, has_cheap_integrals, has_stacked_factors
from inla_me.progress import checkpoint

# Importance sampling needs ever more draws as the dimension grows, and each is dear where true values are many.
_MOST_PARAMETERS = 40
_FEW_COVARIATES = 2
_COVARIATES_WORTH_THE_WAIT = 5
_MANY_ROWS = 1500  # from which integrals that visit every row for every draw lose to the chains


def cheapest(
    design: Design, by_integrals: Callable[[TrueValue | None], Posterior], by_chains: Callable[[], Posterior]
) -> Posterior:
    """`by_integrals` is told which true value, if any, to sum over fixed nodes. It may give up, with `TooRough`."""
    tried = []
    if true := true_to_grid(design):
        try:
            return by_integrals(true)
        except (TooRough, FitError):
            checkpoint()  # raises again if the error was a time-out
            tried.append(f"importance sampling, with {true.name!r} summed over fitted nodes")
    posterior = None
    if prefers_integrals(design):
        try:
            posterior = by_integrals(None)
        except TooRough:
            tried.append("importance sampling")
    posterior = posterior or by_chains()
    if not tried:
        return posterior
    return replace(posterior, diagnostics=posterior.diagnostics | {"tried_first": "; ".join(tried)})


def prefers_integrals(design: Design) -> bool:
    """Integrals leave a posterior of few dimensions, which is nearly normal and quick to sample."""
    if cannot_integrate(design):
        return False
    if _may_have_two_modes(design):
        return True  # only the integrals can weigh two modes, which is worth their price
    is_small = len(design.true_values) <= _FEW_COVARIATES or len(design.free) <= _MOST_PARAMETERS
    if not (is_small and has_cheap_integrals(design)):
        return False
    has_dear_groups = bool(design.effects) and design.outcome.family.kernel != "gaussian"
    visits_every_row = has_dear_groups or count_cases(design) > design.row_count
    return not (visits_every_row and design.row_count > _MANY_ROWS and suits_chains(design))


def suits_chains(design: Design) -> bool:
    """Whether they would beat Hamiltonian steps on the integrals, and no mode could hide from them."""
    if _may_have_two_modes(design) or design.sampling or not (design.true_values or design.effects):
        return False
    start = np.array([parameter.start for parameter in design.parameters])
    is_well_known = all(is_well_read(design, true, start) for true in design.true_values)
    return is_well_known and (bool(design.effects) or _has_only_gaps(design))


def _has_only_gaps(design: Design) -> bool:
    """Whether each true value is known in most rows. The chains then pay only for the others, and mix quickly."""
    return all(2 * len(own) < design.fields[at].size for at, own in unknown_elements(design).items())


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
    if len(design.true_values) > 1 and suits_chains(design):
        return None
    start, unknown = np.array([parameter.start for parameter in design.parameters]), unknown_elements(design)
    candidates = sorted(design.true_values, key=lambda true: len(unknown[true.parts[0].field]))
    return next((true for true in candidates if can_grid(design, true) and is_well_read(design, true, start)), None)


def _may_have_two_modes(design: Design) -> bool:
    """Whether the high or the low values went missing is often open."""
    terms = (term for level in design.levels if level.kind == "missingness" for term in level.predictor.terms)
    is_open = any(term.parameter is not None and not design.parameters[term.parameter].is_fixed for term in terms)
    return is_open and len(design.true_values) <= _COVARIATES_WORTH_THE_WAIT
