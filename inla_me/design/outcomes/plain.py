"""An outcome with one linear predictor and one level, whatever its family."""

from dataclasses import dataclass, replace

import numpy as np

from inla_me.arrays import compact
from inla_me.design.draft import Draft, FitDraft
from inla_me.design.outcomes.model import Learned, Observed, OutcomeModel, outcome_regression
from inla_me.design.terms.columns import INTERCEPT
from inla_me.design.terms.regression import Estimate, LinearModel, learn_regression
from inla_me.design.terms.rough_fit import Target, rough_fit
from inla_me.design.types import (
    Level,
    TimeShift,
)
from inla_me.distributions import Family, Response
from inla_me.distributions.survival import entries, events
from inla_me.spec.formula import RightSide
from inla_me.spec.priors import Fixed


@dataclass(frozen=True)
class _Plain(OutcomeModel):
    family: Family
    regression: LinearModel
    parameters: tuple[int, ...]
    typical_weight: float
    shift: float  # what dividing survival times adds to the predictor

    def levels(self, draft: Draft, side: RightSide, response: Response) -> list[Level]:
        predictor = self.regression.apply(draft, side).predictor
        predictor = replace(predictor, offset=compact(predictor.offset + self.shift))
        scaled = _scaled(response, self.scale, self.typical_weight)
        return [Level("outcome", None, self.family, scaled, predictor, draft.all_rows, self.parameters)]


def learn(fit: FitDraft, side: RightSide, family: Family, observed: Observed) -> Learned:
    response, is_gaussian = observed.response, family.kernel == "gaussian"
    has = ~np.isnan(response.value)
    has_free_intercept = () in side.terms and not isinstance(fit.registry.given(f"beta[{INTERCEPT}]"), Fixed)
    can_divide = has_free_intercept or not family.rescales_by_intercept
    scale = family.divisor(response.value[has]) if can_divide else 1.0
    fit.rescaled(has & (events(response) > 0) if family.is_survival else has, scale)
    typical_weight = float(np.median(response.weight)) if is_gaussian else 1.0
    scaled = _scaled(response, scale, typical_weight)
    log_divisor = family.time_power * float(np.log(scale))
    shift = 0.0 if family.rescales_by_intercept else log_divisor

    kind, values, size, unit = family.rough(scaled)
    target = Target(kind, values - shift, size) if kind == "linear" else Target(kind, values, size * np.exp(shift))
    regression = outcome_regression(fit, target, 1.0 if family.is_survival else scale, unit)
    estimate = learn_regression(fit, regression, side)
    if family.is_survival and kind == "linear":
        _warn_of_no_events(fit, estimate, scaled)

    own: tuple[int, ...]
    if is_gaussian:
        own = (fit.declare_precision("tau_outcome", estimate.residual_variance, scale * typical_weight**0.5),)
    else:
        seen, eta = scaled.take(has), estimate.rough_values[has] + shift
        family = family.tuned(seen, eta)
        own = fit.declare_own(family.parameters_for(seen, eta), scale)
    time_shift = None
    if family.rescales_by_intercept and can_divide:
        time_shift = TimeShift(estimate.parameters[0], own[0], log_divisor)
    model = _Plain(family, estimate.model, own, typical_weight, shift, scale=scale, time_shift=time_shift)
    return Learned(model, model.levels(fit, side, response))


def _scaled(response: Response, scale: float, typical_weight: float) -> Response:
    entry = None if response.entry is None else response.entry / scale
    return Response(response.value / scale, compact(response.weight / typical_weight), response.event, entry)


def _warn_of_no_events(fit: FitDraft, estimate: Estimate, response: Response) -> None:
    """A regression of the log times cannot see that a group has none."""
    ended = np.where(np.isnan(response.value), np.nan, events(response))
    target = Target("loglinear", ended, response.value - entries(response))
    if rough_fit(target, estimate.rough_columns, np.zeros(len(ended))).separated.any():
        fit.warnings.append(
            "Separation in the outcome model: a group of rows has no events, so only the prior bounds its "
            "coefficient. Merge rare categories, or give an informative prior."
        )
