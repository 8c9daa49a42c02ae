"""The levels of a survival outcome that has strata, or several causes."""

from dataclasses import replace

import numpy as np

from inla_me.design.draft import Draft
from inla_me.design.outcomes.baseline import with_baseline
from inla_me.design.outcomes.follow_up import causes_of
from inla_me.design.outcomes.strata import read_strata, require_variation_within
from inla_me.design.terms.regression import Regression, from_formula
from inla_me.design.terms.rough_fit import Target
from inla_me.design.terms.variables import recoded
from inla_me.design.types import Level
from inla_me.distributions import Cox, Family, Response, StratifiedWeibull, Weibull
from inla_me.distributions.survival import entries, events, strata
from inla_me.errors import InputError
from inla_me.spec.formula import RightSide

_MOST_STRATA = 100


def has_several_hazards(draft: Draft, side: RightSide, family: Family) -> bool:
    return family.is_survival and bool(side.strata or causes_of(draft))


def hazard_levels(draft: Draft, side: RightSide, family: Family, response: Response) -> list[Level]:
    """One for each cause, to which the others' events are censoring. `response.event` numbers the causes."""
    if not isinstance(family, Cox) and not (isinstance(family, Weibull) and family.variant == 0):
        raise InputError(
            f"Strata and competing risks need proportional hazards, not the {family.label} family. "
            "Set `family` to cox, or to weibull with no `variant`."
        )
    names: tuple[str, ...] = ("",)
    if side.strata:
        factor = read_strata(draft, side.strata)
        names = draft.learn("strata", by=lambda: _checked(side, factor.levels))
        response = replace(response, stratum=recoded(factor, names, "strata()").codes)
    if isinstance(family, Weibull):
        unit = draft.learn("time unit", by=lambda: float(np.nanmax(response.value)))
        family = StratifiedWeibull(family.link, unit)
        draft.notes.append(
            f"The intercept is the log cumulative hazard at the last time, {unit:.4g}"
            + (f", in stratum {names[0]}; baseline[...] is another's log ratio to it then." if side.strata else ".")
        )
    levels = []
    for number, cause in enumerate(causes_of(draft) or ("",), start=1):
        labels = tuple(", ".join(filter(None, (cause, name))) for name in names)
        own = replace(response, event=1.0 * (events(response) == number))
        levels.append(_level(draft, replace(side, strata=()), replace(family, labels=labels, cause=cause), own))
    return levels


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


def _level(draft: Draft, side: RightSide, family: Cox | StratifiedWeibull, response: Response) -> Level:
    cause, is_seen, first = family.cause, ~np.isnan(response.value), len(draft.registry.parameters)
    exposure = (response.value - entries(response)) / (1.0 if isinstance(family, Cox) else family.unit)
    regression = Regression(
        f"the model of cause {cause!r}" if cause else "the outcome model",
        lambda column: f"beta[{cause}, {column}]" if cause else f"beta[{column}]",
        draft.all_rows,
        Target("loglinear", np.where(is_seen, events(response), np.nan), exposure),
    )
    built = from_formula(draft, regression, side, owner=cause or None)
    if response.stratum is not None and not draft.is_new_data:
        has_events = np.bincount(strata(response), is_seen * events(response)) > 0
        rows = np.flatnonzero(is_seen & has_events[strata(response)])
        require_variation_within(draft, built, first, rows, strata(response), "stratum")
    if isinstance(family, Cox):
        family, response = with_baseline(draft, family, response, built.rough_columns, built.predictor.offset)
    own = (
        draft.registry.declare(each.name, each.support, each.default_prior, start=each.start)
        for each in family.own_parameters()
    )
    return Level("outcome", None, family, response, built.predictor, draft.all_rows, tuple(own))
