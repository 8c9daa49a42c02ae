"""The outcome level of a family that scales its own data, or has cuts in place of an intercept."""

from dataclasses import replace

import numpy as np
from scipy import special

from inla_me.arrays import Floats
from inla_me.design.draft import Draft
from inla_me.design.outcomes.categories import CATEGORIES
from inla_me.design.terms.columns import INTERCEPT
from inla_me.design.terms.regression import Built, Regression, from_formula
from inla_me.design.terms.rough_fit import Target, rough_fit
from inla_me.design.types import Level, TimeShift
from inla_me.distributions import Response
from inla_me.distributions.accelerated import SurvivalOdds
from inla_me.distributions.base import Rough
from inla_me.distributions.ordinal import Ordinal
from inla_me.distributions.scaled import ScaledFamily
from inla_me.distributions.survival import entries, events
from inla_me.errors import InputError
from inla_me.spec.formula import RightSide
from inla_me.spec.priors import Fixed, Normal

_TITLE = "the outcome model"
_CUT_PRIOR_SD = 10.0  # as an intercept's, for columns that are centred
_GRID = np.linspace(-5, 5, 201)  # in a prior's SDs


def add_scaled_outcome(
    draft: Draft, side: RightSide, family: ScaledFamily | Ordinal, response: Response
) -> tuple[Level, float, TimeShift | None]:
    """Also what the outcome was divided by."""
    if isinstance(family, Ordinal):
        return _ordinal(draft, side, family, response), 1.0, None
    observed = ~np.isnan(response.value)
    has_density = observed & (events(response) > 0) if family.is_survival else observed
    if not (draft.is_new_data or has_density.any()):
        raise InputError("The outcome has no events: it is 0 in every row. Check its coding.")
    # In this form only an intercept can absorb a change in the unit of time.
    is_odds = isinstance(family, SurvivalOdds)
    has_free_intercept = () in side.terms and not isinstance(draft.registry.given(f"beta[{INTERCEPT}]"), Fixed)
    can_divide = has_free_intercept or not is_odds
    scale = draft.learn("outcome scale", by=lambda: family.divisor(response.value[observed]) if can_divide else 1.0)
    draft.rescaled(has_density, scale)
    scaled = replace(
        response, value=response.value / scale, entry=None if response.entry is None else response.entry / scale
    )
    shift = -float(np.log(scale)) if family.is_survival and not is_odds else 0.0
    rough = Rough("linear", scaled.value, scaled.weight) if draft.is_new_data else family.rough(scaled)
    target, divisor = Target(rough.kind, rough.values - shift, rough.size), 1.0 if family.is_survival else scale
    built = from_formula(
        draft, Regression(_TITLE, "beta[{}]".format, draft.all_rows, target, divisor, unit=rough.unit), side
    )
    declared = draft.learn(
        "own parameters", by=lambda: family.parameters_for(scaled.take(observed), built.rough_values[observed] + shift)
    )
    own = tuple(
        draft.registry.declare(each.name, each.support, each.default_prior, scale=scale**kind.power, start=each.start)
        for each, kind in zip(declared, family.own, strict=True)
    )
    if family.is_survival and not draft.is_new_data:
        _warn_of_no_events(draft, built, scaled)
    predictor = replace(built.predictor, offset=built.predictor.offset + shift)
    time_shift = TimeShift(predictor.parameters[0], own[0], -float(np.log(scale))) if is_odds and can_divide else None
    return Level("outcome", None, family, scaled, predictor, draft.all_rows, own), scale, time_shift


def _warn_of_no_events(draft: Draft, built: Built, response: Response) -> None:
    """A regression of the log times cannot see that a group has none."""
    ended = np.where(np.isnan(response.value), np.nan, events(response))
    target = Target("loglinear", ended, response.value - entries(response))
    if rough_fit(target, built.rough_columns, np.zeros(len(ended))).separated.any():
        draft.warnings.append(
            f"Separation in {_TITLE}: a group of rows has no events, so only the prior bounds its coefficient. "
            "Merge rare categories, or give an informative prior."
        )


def _ordinal(draft: Draft, side: RightSide, family: Ordinal, response: Response) -> Level:
    """The regression is built with an intercept, so that factors lose a level. That parameter becomes the first cut."""
    observed = ~np.isnan(response.value)
    family = draft.learn(
        "ordinal",
        by=lambda: replace(
            family, labels=draft.memory[CATEGORIES,], scores=tuple(np.unique(response.value[observed]).tolist())
        ),
    )
    codes, count = family.codes(response), len(family.scores) - 1
    target = Target("logistic", np.where(observed, codes, np.nan), np.full(len(codes), float(count)))
    regression = Regression(_TITLE, _name_among_cuts, draft.all_rows, target)
    built = from_formula(draft, regression, replace(side, terms=((), *filter(None, side.terms))))
    (first, *slopes), columns = built.predictor.parameters, built.predictor.columns
    cuts = draft.learn("cuts", by=lambda: _declare_cuts(draft, built, np.where(observed, codes, -1), first))
    predictor = replace(built.predictor, columns=columns[:, 1:], parameters=tuple(slopes))
    return Level("outcome", None, family, response, predictor, draft.all_rows, cuts)


def _name_among_cuts(column: str) -> str:
    return "cut[1]" if column == INTERCEPT else f"beta[{column}]"


def _declare_cuts(draft: Draft, built: Built, codes: np.ndarray, first: int) -> tuple[int, ...]:
    registry, seen = draft.registry, codes >= 0
    plain = special.logit(np.cumsum(np.bincount(codes[seen]))[:-1] / seen.sum())
    means = plain + built.predictor.offset[seen].mean()
    starts = plain + built.rough_values[seen].mean() - registry.parameters[first].start
    # The further the columns lie from zero, the further the cuts can.
    sd = _CUT_PRIOR_SD * float(np.linalg.norm(np.linalg.pinv(built.rough_columns[seen])[0]) * np.sqrt(seen.sum()))
    intercept = registry.parameters[first]
    registry.parameters[first] = replace(
        intercept,
        prior=Normal(means[0], sd) if intercept.prior_is_default else intercept.prior,
        start=intercept.start if intercept.is_fixed else float(starts[0]),
    )
    cuts = [first]
    for number, (mean, start) in enumerate(zip(means[1:], starts[1:], strict=True), start=2):
        cuts.append(registry.declare(f"cut[{number}]", "real", Normal(mean, sd), start=start))
    _start_in_order(draft, cuts, plain)
    # The evidence needs the constant of the priors, of which only the part with increasing cuts counts.
    draft.log_jacobian -= _log_chance_of_order([registry.parameters[at].prior for at in cuts])
    return tuple(cuts)


def _start_in_order(draft: Draft, cuts: list[int], plain: Floats) -> None:
    """Free cuts start between the fixed ones."""
    parameters = draft.registry.parameters
    fixed = np.flatnonzero([parameters[at].is_fixed for at in cuts])
    if not len(fixed):
        return
    values = np.array([parameters[cuts[k]].start for k in fixed])
    if np.any(np.diff(values) <= 0):
        raise InputError("Cuts that are fixed must increase. Give each its own value, under cut[1], cut[2] and so on.")
    for k in np.setdiff1d(np.arange(len(cuts)), fixed):
        start = plain[k] + np.interp(plain[k], plain[fixed], values - plain[fixed])
        parameters[cuts[k]] = replace(parameters[cuts[k]], start=float(start))


def _log_chance_of_order(priors: list[object]) -> float:
    """That independent draws from these priors increase."""
    normals = [prior for prior in priors if isinstance(prior, Normal)]
    if len(normals) < 2:
        return 0.0
    edges = np.unique([prior.mean + prior.sd * _GRID for prior in normals])
    below, total = np.ones(len(edges) - 1), 0.0
    for prior in normals:
        mass = below * np.diff(special.ndtr((edges - prior.mean) / prior.sd)) + 1e-300
        below, total = (np.cumsum(mass) - mass / 2) / mass.sum(), total + float(np.log(mass.sum()))
    return total
