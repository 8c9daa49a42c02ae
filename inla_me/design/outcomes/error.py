"""Error in the outcome: a known SD, values past a limit, and a binary outcome that is sometimes wrong."""

from dataclasses import dataclass, replace

import numpy as np

from inla_me.arrays import Floats
from inla_me.design.covariates.links import link_level
from inla_me.design.covariates.misclassification import accuracy
from inla_me.design.draft import FitDraft
from inla_me.design.outcomes.validated import Line, validated
from inla_me.design.types import Field, FieldTerm, Level, Predictor
from inla_me.distributions import Family, Response
from inla_me.distributions.categories import Confusion, MisclassifiedBinary
from inla_me.errors import InputError
from inla_me.spec.formula import Outcome

_RISING = (None, "log", "log2", "log10", "log1p", "sqrt")


@dataclass(frozen=True)
class KnownError:
    sd: Floats  # by data row, in the user's units

    def __call__(self, outcome: Floats, values: Floats, rng: np.random.Generator) -> Floats:
        return rng.normal(outcome, self.sd)


@dataclass(frozen=True)
class Mistakes:
    parameters: tuple[int, ...]  # the specificity and the sensitivity

    def __call__(self, outcome: Floats, values: Floats, rng: np.random.Generator) -> Floats:
        specificity, sensitivity = values[:, self.parameters].T[:, :, None]
        return 1.0 * (rng.random(outcome.shape) < np.where(outcome > 0, sensitivity, 1 - specificity))


OutcomeError = KnownError | Mistakes | Line


def with_error(fit: FitDraft, level: Level, name: str, scale: float) -> tuple[list[Level], OutcomeError | None]:
    """The levels that stand for the true outcome's, and how outcomes are misread."""
    if fit.spec.outcome_validation and not fit.spec.outcome_errors:
        raise InputError(
            "`outcome_validation` needs `outcome_errors`: misclassification or classical. Add that, or remove it."
        )
    levels, error = [level], None
    if fit.spec.outcome_sd is not None:
        levels, error = _with_known_sd(fit, level, scale)
    if fit.spec.outcome_errors == "classical":
        return validated(fit, level, name, scale)
    if fit.spec.outcome_errors:
        return _misclassified(fit, level, name)
    return levels, error


def take_limits(fit: FitDraft, outcome: Outcome, family: Family) -> Floats | None:
    """Puts the limit in place of each outcome such as `<0.6`, and returns on which side of it each row lies."""
    table, value = fit.table, outcome.value
    if (
        outcome.event
        or family.has_cuts  # where >2 is a category
        or not (columns := [name for name in value.columns if table.has_limits(name)])
    ):
        return None
    limits, sides = table.censored_numbers(column := columns[0])
    is_rising = value.function in _RISING and (value.only_argument() if value.function else value).column
    if family.kernel != "gaussian" or not is_rising:
        problem = "Values past a limit need the gaussian family; the outcome can be the column, its root or its log."
        table.refuse(column, sides != 0, problem)
    if (unknown := (sides != 0) & np.isnan(limits)).any():
        table.refuse(column, unknown, "That does not say what the limit is. Write the limit in the cell, as in <0.6.")
    fit.table = table.with_column(column, limits)
    return 1.0 * sides


def _with_known_sd(fit: FitDraft, level: Level, scale: float) -> tuple[list[Level], KnownError]:
    """The outcome with an error term, and that term's own level. The error is a standard normal times its SD."""
    if level.family.kernel != "gaussian":
        raise InputError(f"`outcome_sd` belongs to the gaussian family, not to {level.family.label}. Remove it.")
    source, rows = fit.spec.outcome_sd, fit.all_rows
    assert source is not None
    sd = np.where(has := ~np.isnan(level.response.value), fit.known_sd(source, has, "`outcome_sd`"), 0.0)
    field = fit.add_field(Field("error[outcome]", "latent", len(rows), 1.0))
    predictor = replace(level.predictor, terms=(*level.predictor.terms, FieldTerm(field, rows, sd / scale)))
    own = link_level("error", None, np.zeros(len(rows)), [FieldTerm(field, rows, -np.ones(len(rows)))], rows)
    return [replace(level, predictor=predictor), own], KnownError(sd)


def _misclassified(fit: FitDraft, level: Level, name: str) -> tuple[list[Level], Mistakes]:
    """Where the truth is known, the outcome and its reading are levels of their own. Elsewhere it is summed out."""
    family, read, column = level.family, level.response.value, fit.spec.outcome_validation
    if not (family.takes_trials and family.kernel) or not level.response.has_unit_weights:
        raise InputError(
            "`outcome_errors` is for a binomial outcome of one trial a row. Remove it, or change `family`."
        )
    truth = fit.table.numbers(column, yes_no=True) if column else np.full(len(read), np.nan)
    if column and (bad := ~np.isin(truth, (0, 1)) & ~np.isnan(truth)).any():
        fit.table.refuse(column, bad, "The true outcome must be 0 or 1, or yes or no. Recode it.")
    both, ways = np.flatnonzero(~np.isnan(truth + read)), "or give rows with the true outcome (`outcome_validation`)"
    sensitivity, specificity = (
        accuracy(fit, f"{kind}[{name}]", bool(np.any(truth[both] == code)), ways)
        for kind, code in (("sensitivity", 1), ("specificity", 0))
    )
    own, unchecked = (specificity, sensitivity), replace(level.response, value=np.where(np.isnan(truth), read, np.nan))
    checked = replace(level, response=replace(level.response, value=truth))
    predictor, readings = Predictor(truth[both], np.empty((len(both), 0))), Response(read[both], np.ones(len(both)))
    return [
        replace(level, family=MisclassifiedBinary(family.link), response=unchecked, parameters=own),
        checked.take(checked.observed),
        Level("error", None, Confusion(categories=2), readings, predictor, both, own),
    ], Mistakes(own)
