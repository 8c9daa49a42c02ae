"""A survival outcome whose baseline is stepped, or that has strata or several causes."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from inla_me.arrays import compact
from inla_me.design.draft import Draft, FitDraft
from inla_me.design.outcomes.baseline import with_baseline
from inla_me.design.outcomes.model import Learned, Observed, OutcomeModel, outcome_regression
from inla_me.design.outcomes.strata import read_strata, require_variation_within
from inla_me.design.terms.regression import LinearModel, learn_regression
from inla_me.design.terms.rough_fit import Target
from inla_me.design.terms.variables import recoded
from inla_me.design.types import Level
from inla_me.distributions import Family, Response, Survival
from inla_me.distributions.survival import events, strata
from inla_me.errors import InputError
from inla_me.spec.formula import RightSide

_MOST_STRATA = 100


class _Cause(NamedTuple):
    family: Survival
    regression: LinearModel
    parameters: tuple[int, ...]


@dataclass(frozen=True)
class _Hazards(OutcomeModel):
    strata: tuple[str, ...]
    causes: tuple[_Cause, ...]

    def levels(self, draft: Draft, side: RightSide, response: Response) -> list[Level]:
        response, levels = _with_strata(draft, side, self.strata, response), []
        for number, (family, regression, own) in enumerate(self.causes, start=1):
            predictor = regression.apply(draft, side).predictor
            levels.append(Level("outcome", None, family, _of_cause(response, number), predictor, draft.all_rows, own))
        return levels


def describes(side: RightSide, family: Family, observed: Observed) -> bool:
    return family.is_survival and bool(family.steps or side.strata or observed.causes)


def learn(fit: FitDraft, side: RightSide, family: Family, observed: Observed) -> Learned:
    last_time = float(np.nanmax(observed.response.value))
    hazard = family.hazard and family.hazard.stratified(last_time)
    if hazard is None:
        raise InputError(
            f"Strata and competing risks need proportional hazards, not the {family.label} family. "
            "Set `family` to cox, or to weibull with no `variant`."
        )
    names = _checked(side, read_strata(fit, side.strata).levels) if side.strata else ("",)
    response = _with_strata(fit, side, names, observed.response)
    if not hazard.steps:
        fit.notes.append(
            f"The intercept is the log cumulative hazard at the last time, {last_time:.4g}"
            + (f", in stratum {names[0]}; baseline[...] is another's log ratio to it then." if side.strata else ".")
        )
    causes, responses = [], []
    for number, cause in enumerate(observed.causes or ("",), start=1):
        labels = tuple(", ".join(filter(None, (cause, name))) for name in names)
        own_hazard = replace(hazard, labels=labels, cause=cause)
        learned, untied = _learn_cause(fit, replace(side, strata=()), own_hazard, _of_cause(response, number))
        causes.append(learned)
        responses.append(untied)
    model = _Hazards(names, tuple(causes))
    levels = zip(model.levels(fit, side, response), responses, strict=True)
    return Learned(model, [replace(level, response=untied) for level, untied in levels])


def _with_strata(draft: Draft, side: RightSide, names: tuple[str, ...], response: Response) -> Response:
    response = replace(response, weight=compact(response.weight))
    if not side.strata:
        return response
    return replace(response, stratum=recoded(read_strata(draft, side.strata), names, "strata()").codes)


def _of_cause(response: Response, number: int) -> Response:
    """The other causes' events are censoring."""
    return replace(response, event=1.0 * (events(response) == number))


def _checked(side: RightSide, names: tuple[str, ...]) -> tuple[str, ...]:
    label = ":".join(variable.label for variable in side.strata)
    if len(names) < 2:
        raise InputError(f"strata({label}) has only one stratum. Remove it.")
    if len(names) > _MOST_STRATA:
        raise InputError(
            f"strata({label}) has {len(names):,} strata; the limit is {_MOST_STRATA}. Merge them, or give them a "
            f"shared baseline and a random intercept: (1 | {label})."
        )
    return names


def _learn_cause(fit: FitDraft, side: RightSide, family: Survival, response: Response) -> tuple[_Cause, Response]:
    """Also the times that it is to be fitted to."""
    cause, is_seen = family.cause, ~np.isnan(response.value)
    regression = outcome_regression(fit, Target(*family.rough(response)[:3]))
    if cause:
        title = f"the model of cause {cause!r}"
        regression = replace(regression, title=title, name=lambda column: f"beta[{cause}, {column}]")
    estimate = learn_regression(fit, regression, side, owner=cause or None)
    if response.stratum is not None:
        has_events = np.bincount(strata(response), is_seen * events(response)) > 0
        rows = np.flatnonzero(is_seen & has_events[strata(response)])
        require_variation_within(fit, estimate, rows, strata(response), "stratum")
    if family.steps:
        family, response = with_baseline(fit, family, response, estimate.rough_columns, estimate.exact_offset)
    return _Cause(family, estimate.model, fit.declare_own(family.own_parameters())), response
