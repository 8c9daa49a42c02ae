"""Which designs have unknowns that closed forms, sums and quadrature can remove."""

import numpy as np
import pandas as pd

from inla_me import limits
from inla_me.design.types import Design, Level, TrueValue
from inla_me.integrate.cases import count_cases, is_linear_given_categories
from inla_me.integrate.groups import group_of_unit
from inla_me.integrate.known import Known
from inla_me.integrate.layout import patterns, unit_of_case
from inla_me.integrate.rules import NODE_COUNTS

MOST_ROWS_OF_A_SUBJECT = 100
_MOST_CASES_FOR_A_ROW = 4.0
_CASES_THAT_ARE_ALWAYS_CHEAP = 3000
_MOST_PATTERNS_TIMES_LEVELS = 120


def cannot_evaluate(design: Design) -> str | None:
    """What keeps anything but R-INLA from computing the likelihood at all."""
    outcome = design.outcome
    return None if outcome.family.has_density or not len(outcome.observed) else f"the {outcome.family.label} likelihood"


def _latent_fields(design: Design, level: Level) -> set[int]:
    products = (product for predictor in level.predictors for product in predictor.all_products)
    return {each.field for p in products for each in p.elements if design.fields[each.field].kind == "latent"}


def _beyond_integrals(design: Design, level: Level) -> str | None:
    is_observed = bool(len(level.observed))
    for product in (product for predictor in level.predictors for product in predictor.products):
        # A function that is undefined for some true values rules them out, even where it predicts nothing seen.
        matters = is_observed or any(feature.basis.is_partial for feature in product.features)
        if matters and not is_linear_given_categories(design, product):
            return f"the term {product.label}"
    if is_observed and level.family.kernel is None and _latent_fields(design, level):
        return f"a true value in a {level.family.label} model"
    return None


def cannot_condition(design: Design) -> str | None:
    """What keeps the true values from being integrated out, even with the random effects given."""
    if obstacle := cannot_evaluate(design) or next(
        filter(None, (_beyond_integrals(design, x) for x in design.levels)), None
    ):
        return obstacle
    if combined := [true.name for true in design.true_values if true.function]:
        return f"the true value of {combined[0]!r}, which is not linear in its parts"
    if design.completed_outcome or any(field.kind == "response" for field in design.fields):
        return "missing outcomes that auxiliary columns tell of, or tied scores"
    if any(field.bounds is not None for field in design.fields):
        return "exact readings past a limit"
    if (cases := count_cases(design)) > max(limits.ROWS, design.row_count):
        return f"over {limits.ROWS:,} combinations of row and category"
    is_by_row = all(np.array_equal(true.parts[0].index, np.arange(design.row_count)) for true in design.true_values)
    if cases > design.row_count and not is_by_row:
        return "unknown categories together with `subject`"
    units = unit_of_case(design)
    if units is None:
        return "covariates whose true values are shared by different sets of rows (`subject`)"
    if (
        design.outcome_error
        and any(_latent_fields(design, x) for x in design.levels if x.kind == "error")
        and not is_by_row
    ):
        return "an error in each row's outcome together with `subject`"
    if np.bincount(units).max() > MOST_ROWS_OF_A_SUBJECT:
        return f"a subject with over {MOST_ROWS_OF_A_SUBJECT} rows"
    factors, latents = np.zeros(len(units), dtype=int), set()
    for level in design.levels:
        if (fields := _latent_fields(design, level)) and level.family.kernel != "gaussian":
            factors += np.bincount(units[level.rows[level.observed]], minlength=len(units))
            latents |= fields
    if min(factors.max(), len(latents)) > max(NODE_COUNTS):
        return f"over {max(NODE_COUNTS)} true values that share over {max(NODE_COUNTS)} non-Gaussian models"
    return None


def has_cheap_integrals(design: Design) -> bool:
    """Of the true values. Their cost grows with the patterns of gaps and the combinations of unknown categories."""
    if cannot_condition(design):
        return False
    if count_cases(design) > max(_MOST_CASES_FOR_A_ROW * design.row_count, _CASES_THAT_ARE_ALWAYS_CHEAP):
        return False
    units, levels = unit_of_case(design), [level for level in design.levels if level.family.kernel]
    assert units is not None
    return len(pd.unique(patterns(levels, units)[0])) * len(levels) <= _MOST_PATTERNS_TIMES_LEVELS


def cannot_integrate(design: Design) -> str | None:
    """What keeps all the unknowns from being integrated out, so that only the parameters remain."""
    if structured := [design.fields[at].name for at in design.effects if design.fields[at].kind != "iid"]:
        return f"the structured effect {structured[0]}"
    if len(design.effects) > 1:
        return "several random effects at once"
    if (obstacle := cannot_condition(design)) or not design.effects:
        return obstacle
    units = unit_of_case(design)
    assert units is not None
    return "a subject whose rows lie in different groups" if group_of_unit(design, units) is None else None


def has_stacked_factors(design: Design) -> bool:
    """Whether some row's latent values meet several non-Gaussian factors. No compiled kernel integrates those."""
    levels = [level for level in design.levels if level.family.kernel != "gaussian" and _latent_fields(design, level)]
    return bool(
        levels and np.bincount(np.concatenate([level.rows[level.observed] for level in levels])).max(initial=0) > 1
    )


def can_grid(design: Design, true: TrueValue) -> bool:
    """Whether the other unknowns would have cheap integrals if this one were known; see `GriddedLikelihood`."""
    rows = np.arange(design.row_count)
    is_by_row = all(len(t.parts) == 1 and np.array_equal(t.parts[0].index, rows) for t in design.true_values)
    products = (product for level in design.levels for each in level.predictors for product in each.products)
    if (
        design.effects
        or true.categories
        or true.linear_scale == "scores"
        or not is_by_row
        or any(f.basis.is_partial for p in products for f in p.features)
    ):
        return False
    rest = Known(design, true).at(rows, np.zeros(len(rows)))
    return not has_stacked_factors(rest) and has_cheap_integrals(rest)
