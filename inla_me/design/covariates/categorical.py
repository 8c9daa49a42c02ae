"""A true category, and its imputation model."""

from dataclasses import dataclass, replace

import numpy as np

from inla_me.arrays import Bools, Floats
from inla_me.design.covariates.readings import Readings
from inla_me.design.draft import Draft, FitDraft
from inla_me.design.terms.coefficients import Regression
from inla_me.design.terms.regression import LinearModel, learn_regression
from inla_me.design.terms.rough_fit import Target
from inla_me.design.types import Element, Field, FieldTerm, Level, TrueValue
from inla_me.distributions import LOGISTIC, Response
from inla_me.distributions.categories import Multinomial
from inla_me.errors import InputError


class Category:
    def apply(self, draft: Draft, readings: Readings) -> None:
        name, units = readings.name, readings.units
        column, values = _certain(readings)
        if (bad := units.differs(values)).any():
            draft.table.refuse(column, bad, f"It must be the same in all the rows of a {units.subject!r}. Correct it.")
        known, seen = known_categories(readings), likeliest_categories(readings)
        possible = np.isnan(known)[:, None] | (known[:, None] == np.arange(len(readings.categories)))
        start = first_guess(seen, possible)
        field = draft.add_field(Field(f"category[{name}]", "category", len(units), 1.0, start=start, possible=possible))
        part = FieldTerm(field, units.of_row, np.ones(len(units.of_row)))
        draft.has_reading[name] = ~np.isnan(seen)
        draft.true_values[name] = TrueValue(
            name,
            readings.values,
            (part,),
            known[units.of_row],
            categories=readings.categories,
            is_factor=readings.is_factor,
        )


def learn(fit: FitDraft, readings: Readings) -> Category:
    return Category()


@dataclass(frozen=True)
class LogOdds:
    regressions: tuple[LinearModel, ...]  # of each category against the first

    def apply(self, draft: Draft, readings: Readings) -> None:
        name, units = readings.name, readings.units
        first, *further = (each.apply(draft, readings.imputation, units).predictor for each in self.regressions)
        field = draft.true_values[name].parts[0].field
        family = Multinomial() if further else LOGISTIC
        response = Response(np.array(draft.fields[field].start), np.ones(len(units)))
        level = Level("imputation", name, family, response, first, units.first_row, further=tuple(further))
        draft.levels.append(replace(level, category=Element(field, np.arange(len(units)))))


def learn_imputation(fit: FitDraft, readings: Readings) -> LogOdds:
    seen = likeliest_categories(readings)
    if len(np.unique(seen[~np.isnan(seen)])) < 2:
        raise InputError(f"Covariate {readings.name!r} is constant: all its readings are equal. Remove it.")
    return LogOdds(tuple(_log_odds(fit, readings, seen, code) for code in range(1, len(readings.categories))))


def _log_odds(fit: FitDraft, readings: Readings, seen: Floats, category: int) -> LinearModel:
    label = readings.name
    if len(readings.categories) > 2:
        label += f"[{readings.categories[category]}]"
    regression = Regression(
        f"the imputation model of {label!r}",
        lambda column: f"alpha[{label}, {column}]",
        readings.units.first_row,
        Target("logistic", np.select([seen == category, seen == 0], [1.0, 0.0], np.nan), np.ones(len(seen))),
        serves_all_rows=True,
        units=readings.units,
        slope_sd=readings.spec.slope_sd,
    )
    return learn_regression(fit, regression, readings.imputation, owner=label).model


def _certain(readings: Readings) -> tuple[str, Floats]:
    """The column that holds true categories, and those."""
    if "misclassification" in readings.spec.errors:
        return str(readings.spec.validation), readings.validated
    return readings.columns[0], readings.values[:, 0]


def known_categories(readings: Readings) -> Floats:
    """Each unit's category, where that is certain."""
    values = _certain(readings)[1]
    return values[readings.units.first_known(values)]


def likeliest_categories(readings: Readings) -> Floats:
    """Each unit's known category, or else the one that it was read as most often; NaN if it has neither."""
    known = known_categories(readings)
    if "misclassification" not in readings.spec.errors:
        return known
    by_row = (np.sum(readings.counted == code, axis=1) for code in range(len(readings.categories)))
    tally = np.column_stack([np.bincount(readings.units.of_row, counts) for counts in by_row])
    return np.where(np.isnan(known) & tally.any(axis=1), np.argmax(tally, axis=1), known)


def first_guess(seen: Floats, possible: Bools) -> Floats:
    """The category that was seen if it is possible, and otherwise the most common one that is."""
    codes = np.arange(possible.shape[1])
    counts = np.bincount(seen[~np.isnan(seen)].astype(int), minlength=len(codes)) + 1.0
    preference = counts + 2 * counts.max() * (seen[:, None] == codes)
    return 1.0 * np.argmax(possible * preference, axis=1)
