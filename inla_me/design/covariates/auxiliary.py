"""`auxiliary`: columns that are modelled given the formula's variables and the outcome.

They come last in the chain, so they leave the outcome model its meaning. Each is a covariate whose imputation model
also holds the outcome. Where that has gaps it becomes an unknown, which the auxiliary columns then tell of.
"""

from dataclasses import replace

import numpy as np

from inla_me.arrays import Floats, constant
from inla_me.design.covariates.kinds import learn_covariate
from inla_me.design.covariates.links import link_level
from inla_me.design.covariates.readings import Readings
from inla_me.design.defaults.shapes import has_long_tail
from inla_me.design.draft import FitDraft
from inla_me.design.outcomes.model import Observed
from inla_me.design.types import Element, Field, FieldTerm, Level, TrueValue
from inla_me.distributions.drawn import DrawnResponse
from inla_me.errors import InputError
from inla_me.spec.expression import quoted
from inla_me.spec.formula import parse_formula

_MOST_CAUSES = 10


def add_auxiliaries(
    fit: FitDraft, readings: list[Readings], observed: Observed, level: Level, scale: float
) -> TrueValue | None:
    """`level` is the outcome's, and `scale` what that was divided by. Returns the outcome, if it is now an unknown."""
    if not readings:
        return None
    outcome, unknown = parse_formula(fit.spec.formula)[0], None
    name, is_gap = outcome.value.label, np.isnan(level.response.value)
    if is_gap.any() and _can_be_drawn(fit, level):
        _require_values_by_row(readings)
        unknown = _as_unknown(fit, name, level, scale)
        terms = [f"log1p({quoted(name)})" if _is_of_counts(level) else quoted(name)]
    else:
        terms = _as_columns(fit, name, observed, level)
    for each in readings:
        keys = each.spec.replace(imputation=" + ".join([each.imputation.text, *terms]))
        learn_covariate(fit, replace(each, spec=keys))
    return unknown


def _can_be_drawn(fit: FitDraft, level: Level) -> bool:
    """Whether the outcome's level is by itself a distribution for each missing outcome."""
    spec, family = fit.spec, level.family
    is_involved = bool(spec.outcome_errors or spec.outcome_subject or spec.error_correlations)
    is_involved |= spec.outcome_sd is not None or level.response.side is not None
    lacks_trials = parse_formula(spec.formula)[0].failures is not None
    return family.has_density and not (is_involved or lacks_trials or family.is_survival or family.is_conditional)


def _is_of_counts(level: Level) -> bool:
    return level.family.link == "log" and bool(np.nanmin(level.response.value) >= 0)


def _require_values_by_row(readings: list[Readings]) -> None:
    for each in readings:
        if each.units.subject:
            raise InputError(
                f"The auxiliary column {each.name!r} has one value for each {each.units.subject!r}, so it cannot be "
                "modelled given outcomes that are missing row by row. If it was measured at baseline, add it to the "
                "formula. Otherwise take it out of `auxiliary`."
            )


def _as_unknown(fit: FitDraft, name: str, level: Level, scale: float) -> TrueValue:
    """A field with an element for each row, which is pinned where the outcome is known."""
    values, rows = level.response.value, fit.all_rows
    gaps, is_normal = np.flatnonzero(np.isnan(values)), level.family.kernel == "gaussian"
    start = values.copy()
    start[gaps] = np.nanmean(values) if is_normal else np.nanquantile(values, 0.5, method="lower")
    if level.family.takes_trials:
        start[gaps] = np.minimum(start[gaps], level.response.weight[gaps])
    kind = "latent" if is_normal else "response"
    at = fit.add_field(Field(f"outcome[{name}]", kind, len(rows), scale, float(start.mean()), start=start))
    whole, missing = FieldTerm(at, rows, constant(1, len(rows))), level.take(gaps)
    fit.levels.append(link_level("validation", None, values, [whole], rows, exact=True))
    if not is_normal and (level.parameters or not level.family.kernel):
        missing = replace(missing, family=DrawnResponse(level.family.link, family=level.family))
    if is_normal:
        negated = FieldTerm(at, gaps, constant(-1, len(gaps)))
        missing = replace(missing, predictor=replace(missing.predictor, terms=(negated, *missing.predictor.terms)))
    response = replace(missing.response, value=np.zeros(len(gaps)) if is_normal else start[gaps])
    category = None if is_normal else Element(at, gaps)
    fit.levels.append(replace(missing, kind="missing outcome", response=response, category=category))
    # Successes enter as a share of their trials.
    part = replace(whole, weight=1 / level.response.weight) if level.family.takes_trials else whole
    fit.rough_values[name] = start * part.weight
    known = values * part.weight * scale
    if name not in fit.table:
        fit.table = fit.table.with_column(name, known)
    fit.true_values[name] = TrueValue(name, known[:, None], (part,), known, scale)
    return fit.true_values[name]


def _as_columns(fit: FitDraft, name: str, observed: Observed, level: Level) -> list[str]:
    """Adds exact columns that sum up the outcome to the table. Returns their terms."""
    response, is_gap = observed.response, np.isnan(level.response.value)
    values = response.value / response.weight if level.family.takes_trials else response.value
    columns: dict[str, Floats] = {name: np.log1p(values) if _is_of_counts(level) else values}
    if level.family.is_survival:
        # As in White and Royston (2009): the event, and a flexible function of the time, for the cumulative hazard.
        assert response.event is not None
        causes = dict(enumerate(observed.causes[:_MOST_CAUSES] or ("event",), start=1))
        columns = {name: values} | {cause: 1.0 * (response.event == code) for code, cause in causes.items()}
    terms = []
    for label, column in columns.items():
        if np.ptp(column[~is_gap]):
            title = f"outcome {label}"
            fit.table = fit.table.with_column(title, np.where(is_gap, np.mean(column[~is_gap]), column))
            is_curved = has_long_tail(column) or (level.family.is_survival and len(np.unique(column[~is_gap])) > 10)
            terms += [quoted(title), *[f"scores({quoted(title)})"] * is_curved]
    if is_gap.any():
        fit.table = fit.table.with_column("no outcome", 1.0 * is_gap)
        terms.append(quoted("no outcome"))
        if not fit.spec.outcome_subject:
            fit.warnings.append(
                f"Auxiliary columns cannot fill the {is_gap.sum():,} gaps in an outcome of this kind, so they help "
                "only with the covariates. The outcome is taken to be missing at random given the formula alone."
            )
    return terms
