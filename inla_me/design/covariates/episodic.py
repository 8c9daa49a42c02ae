"""`distribution: episodic`: an amount that is 0 on some days (Tooze and others, 2006; Kipnis and others, 2009).

The amounts of the other days are those of `daily.py`. This adds each person's log odds of having any, whose residual
is correlated with the amount's: it is regressed on that, with a slope and a precision that are derived.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from inla_me.arrays import Bools, Floats, constant
from inla_me.design.covariates.links import link_level, with_multiple
from inla_me.design.covariates.reading_predictors import ReadingEffects, declare_effects
from inla_me.design.covariates.readings import Readings
from inla_me.design.draft import Draft, FitDraft
from inla_me.design.terms.coefficients import Regression
from inla_me.design.terms.regression import LinearModel, learn_regression
from inla_me.design.terms.rough_fit import Target
from inla_me.design.types import Field, FieldTerm, Level, Predictor
from inla_me.distributions import GAUSSIAN, LOGISTIC, Response
from inla_me.errors import InputError
from inla_me.spec.priors import Beta, LogNormal

_ROUGH_VARIANCE = 2.0  # of the log odds between people
_PRECISION_PRIOR = LogNormal(-float(np.log(_ROUGH_VARIANCE)), 1.2)  # an SD of 0.4 to 4.6
_DAYS_THAT_A_GUESS_BORROWS = 2
_CERTAIN = 40.0  # log odds


def _usual(scale: float, parts: Sequence[Floats]) -> Floats:
    """The logarithm of the chance times the mean amount, in the design's units."""
    amount, log_odds = parts
    return amount - np.log(1 + np.exp(-log_odds)) / scale


def _given_the_amount(inputs: Floats) -> Floats:
    """The slope of the log odds' residual on the amount's, and the precision that is left."""
    correlation, of_amount, of_odds = inputs.T
    return np.column_stack([correlation * np.sqrt(of_amount / of_odds), of_odds / (1 - correlation**2)])


def _days(readings: Readings) -> tuple[Floats, Floats]:
    """By unit: the days with any, and all that were read."""
    some, read = (
        np.bincount(readings.units.of_row, each.sum(axis=1)).astype(float)
        for each in (readings.counted > 0, ~np.isnan(readings.counted))
    )
    return some, read


def _amount_model(draft: Draft, name: str) -> int:
    return next(at for at, level in enumerate(draft.levels) if (level.covariate, level.kind) == (name, "imputation"))


def _less_effects(draft: Draft, predictor: Predictor) -> Predictor:
    """Random effects take no coefficient. So the amount's count as its residual, and carry over to the log odds."""
    terms = tuple(term for term in predictor.terms if not draft.fields[term.field].is_effect)
    products = (p for p in predictor.products if not any(draft.fields[each.field].is_effect for each in p.elements))
    return replace(predictor, terms=terms, products=tuple(products))


@dataclass(frozen=True)
class Episodic:
    regression: LinearModel
    precision: int
    multiples: dict[int | None, int]  # the slope times each parameter of the amount's model, and the slope itself
    effects: ReadingEffects | None
    share: float  # of the days with any

    def apply(self, draft: Draft, readings: Readings) -> None:
        name, units, true = readings.name, readings.units, draft.true_values[readings.name]
        some, days = _days(readings)
        chance = (some + _DAYS_THAT_A_GUESS_BORROWS * self.share) / (days + _DAYS_THAT_A_GUESS_BORROWS)
        start, is_given = special.logit(chance), ~np.isnan(units.mean(np.asarray(true.known)[:, None]))
        field = draft.add_field(Field(f"any[{name}]", "latent", len(units), 1.0, float(start.mean()), start=start))
        odds = FieldTerm(field, units.of_row, constant(1, len(units.of_row)))
        draft.true_values[name] = replace(true, parts=(*true.parts, odds), function=partial(_usual, true.scale))
        draft.rough_values[name] = draft.rough_values[name] + (~is_given * np.log(chance))[units.of_row] / true.scale
        draft.levels.append(self._imputation(draft, readings, odds))
        if readings.spec.errors:
            draft.levels.append(self._occurrences(draft, readings, odds))
        if is_given.any():
            _take_as_given(draft, readings, odds, is_given)

    def _imputation(self, draft: Draft, readings: Readings, odds: FieldTerm) -> Level:
        """`0 = -odds + predictor + slope * (the amount's residual) + residual`."""
        rows, amounts = readings.units.first_row, draft.levels[_amount_model(draft, readings.name)]
        own = self.regression.apply(draft, readings.imputation, readings.units).predictor
        own = replace(own, terms=(FieldTerm(odds.field, odds.index[rows], constant(-1, len(rows))), *own.terms))
        # The amount's predictor is minus its residual.
        predictor = with_multiple(own, _less_effects(draft, amounts.predictor), -np.ones(len(rows)), self.multiples)
        return Level("imputation", readings.name, GAUSSIAN, amounts.response, predictor, rows, (self.precision,))

    def _occurrences(self, draft: Draft, readings: Readings, odds: FieldTerm) -> Level:
        """A unit's days are one binomial count, unless they have predictors of their own."""
        if self.effects is None:
            some, days = _days(readings)
            rows, response = readings.units.first_row[days > 0], Response(some[days > 0], days[days > 0])
            return replace(link_level("error", readings.name, some, [odds], rows), family=LOGISTIC, response=response)
        rows, columns = np.nonzero(~np.isnan(readings.counted))
        level = link_level("error", readings.name, 1.0 * (readings.counted[rows, columns] > 0), [odds], rows)
        return replace(level, family=LOGISTIC, predictor=self.effects.added(draft, readings, level, columns))


def _take_as_given(draft: Draft, readings: Readings, odds: FieldTerm, is_given: Bools) -> None:
    """Other rows may give the true value. That is then all amount, and tells nothing of the two parts' models."""
    for at, level in enumerate(draft.levels):
        if (level.covariate, level.kind) == (readings.name, "imputation"):
            unseen = replace(level.response, value=np.where(is_given, np.nan, 0.0))
            draft.levels[at] = replace(level, response=unseen)
    rows = readings.units.first_row[is_given]
    draft.levels.append(link_level("validation", readings.name, np.full(len(rows), _CERTAIN), [odds], rows, exact=True))


def learn(fit: FitDraft, readings: Readings) -> Episodic:
    name, label, (some, days) = readings.name, f"{readings.name}[any]", _days(readings)
    if some.sum() == days.sum():
        raise InputError(f"No reading of {name!r} is 0, so it is not episodic. Give it `distribution: daily`.")
    regression = Regression(
        f"the imputation model of {label!r}",
        lambda column: f"alpha[{label}, {column}]",
        readings.units.first_row,
        Target("logistic", np.where(days > 0, some, np.nan), np.maximum(days, 1)),
        serves_all_rows=True,
        units=readings.units,
    )
    model = learn_regression(fit, regression, readings.imputation, owner=label).model
    amounts, declare = fit.levels[_amount_model(fit, name)], fit.registry.declare
    inputs = (
        declare(f"rho_imputation[{name}]", "correlation", Beta(2, 2), start=0.0),
        *amounts.parameters,
        declare(f"tau_imputation[{label}]", "positive", _PRECISION_PRIOR, start=1 / _ROUGH_VARIANCE),
    )
    feature = f"the episodic distribution of {name!r}"
    slope, precision = fit.derive([f"slope[{label}]", f"precision[{label}]"], inputs, _given_the_amount, feature)
    effects = declare_effects(fit, readings, label, 1.0, 0.5) if readings.spec.reading_predictors else None
    multiples = fit.multiples(slope, _less_effects(fit, amounts.predictor))
    return Episodic(model, precision, multiples, effects, float(some.sum() / days.sum()))
