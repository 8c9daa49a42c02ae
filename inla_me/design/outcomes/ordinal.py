"""An outcome of ordered grades, which has cuts in place of an intercept."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from inla_me.arrays import Floats, Ints
from inla_me.design.draft import Draft, FitDraft
from inla_me.design.outcomes.model import Learned, Observed, OutcomeModel, outcome_regression, with_intercept
from inla_me.design.terms.columns import INTERCEPT
from inla_me.design.terms.regression import Estimate, LinearModel, learn_regression
from inla_me.design.terms.rough_fit import Target
from inla_me.design.types import (
    Level,
)
from inla_me.distributions import Family, Ordinal, Response
from inla_me.errors import InputError
from inla_me.spec.formula import RightSide
from inla_me.spec.priors import Normal

_CUT_PRIOR_SD = 10.0  # as an intercept's, for columns that are centred
_GRID = np.linspace(-5, 5, 201)  # in a prior's SDs


@dataclass(frozen=True)
class _Grades(OutcomeModel):
    """The regression is built with an intercept, whose parameter becomes the first cut."""

    family: Ordinal
    regression: LinearModel
    cuts: tuple[int, ...]

    def levels(self, draft: Draft, side: RightSide, response: Response) -> list[Level]:
        predictor = self.regression.apply(draft, with_intercept(side)).predictor
        predictor = replace(predictor, columns=predictor.columns[:, 1:], parameters=predictor.parameters[1:])
        return [Level("outcome", None, self.family, response, predictor, draft.all_rows, self.cuts)]


def describes(side: RightSide, family: Family, observed: Observed) -> bool:
    return family.has_cuts


def learn(fit: FitDraft, side: RightSide, family: Family, observed: Observed) -> Learned:
    response = observed.response
    has = ~np.isnan(response.value)
    graded = Ordinal(family.link, observed.categories, tuple(np.unique(response.value[has]).tolist()))
    codes, cut_count = graded.codes(response), len(graded.scores) - 1
    target = Target("logistic", np.where(has, codes, np.nan), np.full(len(codes), float(cut_count)))
    regression = replace(outcome_regression(fit, target), name=_name_among_cuts)
    estimate = learn_regression(fit, regression, with_intercept(side))
    model = _Grades(graded, estimate.model, _declare_cuts(fit, estimate, np.where(has, codes, -1)))
    return Learned(model, model.levels(fit, side, response))


def _name_among_cuts(column: str) -> str:
    return "cut[1]" if column == INTERCEPT else f"beta[{column}]"


def _declare_cuts(fit: FitDraft, estimate: Estimate, codes: Ints) -> tuple[int, ...]:
    registry, seen, first = fit.registry, codes >= 0, estimate.parameters[0]
    plain = special.logit(np.cumsum(np.bincount(codes[seen]))[:-1] / seen.sum())
    means = plain + estimate.exact_offset[seen].mean()
    starts = plain + estimate.rough_values[seen].mean() - registry.parameters[first].start
    # The further the columns lie from zero, the further the cuts can.
    sd = _CUT_PRIOR_SD * float(np.linalg.norm(np.linalg.pinv(estimate.rough_columns[seen])[0]) * np.sqrt(seen.sum()))
    intercept = registry.parameters[first]
    registry.parameters[first] = replace(
        intercept,
        prior=Normal(means[0], sd) if intercept.prior_is_default else intercept.prior,
        start=intercept.start if intercept.is_fixed else float(starts[0]),
    )
    cuts = [first]
    for number, (mean, start) in enumerate(zip(means[1:], starts[1:], strict=True), start=2):
        cuts.append(registry.declare(f"cut[{number}]", "real", Normal(mean, sd), start=start))
    _start_in_order(fit, cuts, plain)
    # The evidence needs the constant of the priors, of which only the part with increasing cuts counts.
    fit.log_jacobian -= _log_chance_of_order([registry.parameters[at].prior for at in cuts])
    return tuple(cuts)


def _start_in_order(fit: FitDraft, cuts: list[int], plain: Floats) -> None:
    """Free cuts start between the fixed ones."""
    parameters = fit.registry.parameters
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
