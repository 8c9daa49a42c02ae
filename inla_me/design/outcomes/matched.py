"""The level of a binary outcome in matched sets: `case ~ x + strata(set)`."""

from dataclasses import replace

import numpy as np

from inla_me.arrays import Bools
from inla_me.design.draft import Draft
from inla_me.design.effects.groups import independent_field
from inla_me.design.outcomes.strata import read_strata, require_variation_within
from inla_me.design.terms.labels import united
from inla_me.design.terms.regression import Regression, from_formula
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


def matched_level(draft: Draft, side: RightSide, family: Family, response: Response) -> Level:
    label = ":".join(variable.label for variable in side.strata)
    if family != LOGISTIC or not response.has_unit_weights:
        raise InputError(
            "strata() is for survival, and for matched sets with a 0/1 outcome and the logit link. To adjust for "
            f"{label} here, write C({label}), or give it a random intercept: (1 | {label})."
        )
    given = read_strata(draft, side.strata)
    sets = recoded(given, united(draft.learn("sets", by=lambda: given.levels), given.levels), "strata()")
    informs = np.zeros(len(sets.codes), dtype=bool) if draft.is_new_data else _informs(draft, sets, response, label)
    cases, first = np.where(informs, response.value, np.nan), len(draft.registry.parameters)
    target = Target("loglinear", cases, np.ones(len(cases)))
    regression = Regression("the outcome model", "beta[{}]".format, draft.all_rows, target)
    built = from_formula(draft, regression, replace(side, terms=tuple(dict.fromkeys([(), *side.terms])), strata=()))
    if not draft.is_new_data:
        # The sets' levels take the place of the intercept, which stays at its rough value only to centre them.
        intercept = draft.registry.parameters[first]
        draft.registry.parameters[first] = replace(intercept, prior=Fixed(value=intercept.start * intercept.scale))
        require_variation_within(draft, built, first, np.flatnonzero(informs), sets.codes, "matched set")
        draft.log_jacobian = np.nan  # each set's level is integrated only up to a constant factor
    name = f"sets[{label}]"
    precision = draft.registry.declare(f"tau_{name}", "positive", Fixed(sd=_FLAT_SD), start=_FLAT_SD**-2)
    field = draft.add_field(independent_field(name, sets.levels, 1.0, (precision,)))
    terms = (*built.predictor.terms, FieldTerm(field, sets.codes, np.ones(len(cases))))
    response = replace(response, value=cases, stratum=sets.codes)
    return Level("outcome", None, Matched("log"), response, replace(built.predictor, terms=terms), draft.all_rows)


def _informs(draft: Draft, sets: Factor, response: Response, label: str) -> Bools:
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
    draft.notes.append(
        f"This is conditional logistic regression on {is_useful.sum():,} matched sets, so there is no intercept."
        + f" Another {np.sum(~is_useful):,} lack a case or a control, and inform no odds ratio." * (not is_useful.all())
    )
    return is_useful[sets.codes] & ~np.isnan(response.value)
