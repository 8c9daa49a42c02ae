"""The outcome level."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from inla_me.arrays import Floats, compact
from inla_me.design.draft import Draft
from inla_me.design.outcomes.baseline import with_baseline
from inla_me.design.outcomes.categories import outcome_values
from inla_me.design.outcomes.follow_up import read_follow_up, require
from inla_me.design.outcomes.hazards import has_several_hazards, hazard_levels
from inla_me.design.outcomes.matched import matched_level
from inla_me.design.outcomes.ordinal import add_scaled_outcome
from inla_me.design.terms.columns import INTERCEPT
from inla_me.design.terms.regression import Regression, declare_precision, from_formula
from inla_me.design.terms.rough_fit import Target
from inla_me.design.terms.variables import numbers
from inla_me.design.types import Level, TimeShift
from inla_me.distributions import Cox, Family, InlaFamily, Ordinal, Response, ScaledFamily, Weibull
from inla_me.distributions.survival import entries, events
from inla_me.errors import InputError
from inla_me.spec.formula import Outcome, RightSide
from inla_me.spec.priors import Fixed


@dataclass(frozen=True)
class OutcomeLevel:
    level: Level
    scale: float
    time_shift: TimeShift | None


def read_response(draft: Draft, outcome: Outcome, family: Family) -> Response:
    """In the user's units, one entry for each data row."""
    rows, spec = np.arange(len(draft.table)), draft.spec
    if draft.is_new_data:
        source = spec.trials or spec.weights or 1.0
        is_given = not isinstance(source, str) or source in draft.table
        weight = draft.by_row(source if is_given else 1.0, rows >= 0, "`trials` or `weights`")
        return Response(np.full(len(rows), np.nan), weight, np.zeros(len(rows)))
    response = read_follow_up(draft, outcome) if outcome.event else _read_values(draft, outcome, family)
    observed = ~np.isnan(response.value)
    for bad, requirement in family.invalid(response):
        require(draft, outcome.value, bad & observed, f"{requirement}, for the {family.label} family")
    _require_variation(outcome, family, response.take(observed))
    return response


def _read_values(draft: Draft, outcome: Outcome, family: Family) -> Response:
    rows, spec = np.arange(len(draft.table)), draft.spec
    value = outcome_values(draft, outcome.value, family)
    weight: Floats = np.ones(len(rows))
    observed = ~np.isnan(value)
    if outcome.failures:
        weight = np.where(observed, value + numbers(draft, outcome.failures, rows), 1.0)
        require(draft, outcome.failures, ~(weight >= 1) | (weight % 1 > 0), "a count that leaves at least one trial")
    elif spec.trials is not None:
        has_trials = ~draft.table.is_missing(spec.trials) if isinstance(spec.trials, str) else observed
        weight = draft.by_row(spec.trials, observed | has_trials, "`trials`")
        if np.any(weight % 1 > 0):
            raise InputError(f"`trials` must be whole numbers; got {weight[weight % 1 > 0][0]:g}.")
    elif spec.weights is not None:
        weight = draft.by_row(spec.weights, np.ones(len(rows), dtype=bool), "`weights`")
    return Response(value, weight)


def _require_variation(outcome: Outcome, family: Family, response: Response) -> None:
    if not len(response.value):
        raise InputError(f"The outcome {outcome.label} is missing in every row. Check its column.")
    if not np.any(events(response) if family.is_survival else response.value) and family.link != "identity":
        raise InputError(f"The outcome {outcome.label} has no events: it is 0 in every row. Check its coding.")
    share = response.value / response.weight if family.takes_trials else response.value
    if not family.is_survival and np.ptp(share) == 0:
        raise InputError(f"The outcome {outcome.label} is constant, so there is nothing to explain. Check its column.")


def add_outcome(draft: Draft, side: RightSide, family: Family, response: Response) -> OutcomeLevel:
    if has_several_hazards(draft, side, family):
        first, *others = hazard_levels(draft, side, family, response)
        draft.levels[:0] = others
        return OutcomeLevel(first, 1.0, None)
    if side.strata:
        return OutcomeLevel(matched_level(draft, side, family, response), 1.0, None)
    if isinstance(family, ScaledFamily | Ordinal):
        return OutcomeLevel(*add_scaled_outcome(draft, side, family, response))
    observed = ~np.isnan(response.value)
    intercept = f"beta[{INTERCEPT}]"
    has_free_intercept = () in side.terms and not isinstance(draft.registry.given(intercept), Fixed)
    scale = draft.learn("outcome scale", by=lambda: _scale(family, response.value[observed], has_free_intercept))
    draft.rescaled(observed & (events(response) > 0) if family.is_survival else observed, scale)
    is_gaussian = family.kernel == "gaussian"
    typical_weight = draft.learn("outcome weight", by=lambda: float(np.median(response.weight))) if is_gaussian else 1.0
    entry = None if response.entry is None else response.entry / scale
    scaled = Response(response.value / scale, compact(response.weight / typical_weight), response.event, entry)
    # Dividing the times of an accelerated model adds a constant to its predictor, and nothing else.
    is_accelerated = isinstance(family, Weibull) and family.variant == 1
    shift = float(np.log(scale)) if is_accelerated else 0.0
    target, unit = _target(draft, family, scaled, shift)
    name = "beta[{}]".format
    regression = Regression(
        "the outcome model", name, draft.all_rows, target, 1.0 if family.is_survival else scale, unit=unit
    )
    built = from_formula(draft, regression, side)
    if isinstance(family, Cox):
        family, scaled = with_baseline(draft, family, scaled, built.rough_columns, built.predictor.offset)
    if isinstance(family, InlaFamily):
        family = draft.learn(
            "tuned family", by=partial(family.tuned, scaled.take(observed), built.rough_values[observed])
        )
    own = [
        draft.registry.declare(parameter.name, parameter.support, parameter.default_prior, start=parameter.start)
        for parameter in family.own_parameters()
    ]
    if is_gaussian:
        own = [declare_precision(draft, "tau_outcome", built.residual_variance, scale * typical_weight**0.5)]
    predictor = replace(built.predictor, offset=compact(built.predictor.offset + shift))
    level = Level("outcome", None, family, scaled, predictor, draft.all_rows, tuple(own))
    is_shifted = isinstance(family, Weibull) and not is_accelerated and has_free_intercept
    time_shift = TimeShift(predictor.parameters[0], own[0], float(np.log(scale))) if is_shifted else None
    return OutcomeLevel(level, scale, time_shift)


def _scale(family: Family, values: Floats, has_free_intercept: bool) -> float:
    if family.kernel == "gaussian" or (isinstance(family, InlaFamily) and family.is_in_outcome_units):
        return float(np.std(values))
    # Under variant 0 only an intercept can absorb a change in the unit of time.
    if isinstance(family, Weibull) and (family.variant == 1 or has_free_intercept):
        return float(values.max())
    return 1.0


def _target(draft: Draft, family: Family, response: Response, shift: float) -> tuple[Target, float]:
    """The rough regression that stands in for this family, and the typical size of its linear predictor."""
    y = response.value
    if isinstance(family, InlaFamily):
        rough = Target(*family.rough(response)[:3])
        is_linear = family.link == "identity"
        return rough, draft.learn("outcome unit", by=lambda: float(np.nanstd(rough.values)) if is_linear else 1.0)
    if family.is_survival:
        exposure = (y - entries(response)) * np.exp(shift)
        return Target("loglinear", np.where(np.isnan(y), np.nan, events(response)), exposure), 1.0
    if family.link == "identity":
        return Target("linear", y, response.weight), 1.0
    if family.link == "log":
        return Target("loglinear", np.abs(y), np.ones(len(y))), 1.0
    return Target("logistic", np.minimum(y, response.weight), response.weight), 1.0
