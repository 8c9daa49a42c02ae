"""A binary outcome in matched sets: `case ~ x + strata(set)`."""

from dataclasses import dataclass, replace

import numpy as np

from inla_me.arrays import Bools
from inla_me.design.draft import Draft, FitDraft
from inla_me.design.effects.groups import independent_field
from inla_me.design.outcomes.model import Learned, Observed, OutcomeModel, outcome_regression, with_intercept
from inla_me.design.outcomes.strata import read_strata, require_variation_within
from inla_me.design.terms.labels import united
from inla_me.design.terms.regression import LinearModel, learn_regression
from inla_me.design.terms.rough_fit import Target
from inla_me.design.terms.variables import recoded
from inla_me.design.types import FieldTerm, Level
from inla_me.distributions import LOGISTIC, Family, Response
from inla_me.distributions.matched import Matched
from inla_me.errors import InputError
from inla_me.spec.formula import RightSide
from inla_me.spec.priors import Fixed
from inla_me.tables.table import Factor

_FLAT_SD = 1000.0  # of the sets' levels


@dataclass(frozen=True)
class _MatchedSets(OutcomeModel):
    regression: LinearModel
    name: str
    fitted: tuple[str, ...]
    precision: int

    def levels(self, draft: Draft, side: RightSide, response: Response) -> list[Level]:
        given = read_strata(draft, side.strata)
        sets = recoded(given, united(self.fitted, given.levels), "strata()")
        predictor = self.regression.apply(draft, with_intercept(side)).predictor
        field = draft.add_field(independent_field(self.name, sets.levels, 1.0, (self.precision,)))
        predictor = replace(predictor, terms=(*predictor.terms, FieldTerm(field, sets.codes, np.ones(len(sets.codes)))))
        response = replace(response, stratum=sets.codes)
        return [Level("outcome", None, Matched("log"), response, predictor, draft.all_rows)]


def describes(side: RightSide, family: Family, observed: Observed) -> bool:
    return bool(side.strata)


def learn(fit: FitDraft, side: RightSide, family: Family, observed: Observed) -> Learned:
    label, response = ":".join(variable.label for variable in side.strata), observed.response
    if family != LOGISTIC or not response.has_unit_weights:
        raise InputError(
            "strata() is for survival, and for matched sets with a 0/1 outcome and the logit link. To adjust for "
            f"{label} here, write C({label}), or give it a random intercept: (1 | {label})."
        )
    sets = read_strata(fit, side.strata)
    informs = _informs(fit, sets, response, label)
    cases = np.where(informs, response.value, np.nan)
    regression = outcome_regression(fit, Target("loglinear", cases, np.ones(len(cases))))
    estimate = learn_regression(fit, regression, with_intercept(side))
    # The sets' levels take the place of the intercept, which stays at its rough value only to centre them.
    parameters, first = fit.registry.parameters, estimate.parameters[0]
    parameters[first] = replace(parameters[first], prior=Fixed(value=parameters[first].start * parameters[first].scale))
    require_variation_within(fit, estimate, np.flatnonzero(informs), sets.codes, "matched set")
    fit.log_jacobian = np.nan  # each set's level is integrated only up to a constant factor
    name = f"sets[{label}]"
    precision = fit.registry.declare(f"tau_{name}", "positive", Fixed(sd=_FLAT_SD), start=_FLAT_SD**-2)
    model = _MatchedSets(estimate.model, name, sets.levels, precision)
    return Learned(model, model.levels(fit, side, replace(response, value=cases)))


def _informs(fit: FitDraft, sets: Factor, response: Response, label: str) -> Bools:
    """The rows of the sets that have both a case and a control."""
    cases, controls = (np.bincount(sets.codes, response.value == each) for each in (1, 0))
    is_useful = (cases > 0) & (controls > 0)
    if (crowded := is_useful & (cases > 1)).any():
        raise InputError(
            f"Each matched set must have one case, but {label} {sets.levels[int(crowded.argmax())]} has "
            f"{cases[crowded][0]:.0f}. Give each case a set of its own. If the sets are large, write C({label}) "
            "in place of strata()."
        )
    if not is_useful.any():
        raise InputError(f"No set of {label} has both a case and a control. Check that it names the matched sets.")
    fit.notes.append(
        f"This is conditional logistic regression on {is_useful.sum():,} matched sets, so there is no intercept."
        + f" Another {np.sum(~is_useful):,} lack a case or a control, and inform no odds ratio." * (not is_useful.all())
    )
    return is_useful[sets.codes] & ~np.isnan(response.value)
