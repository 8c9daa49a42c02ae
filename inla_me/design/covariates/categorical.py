"""The levels of a missing or misclassified category."""

import numpy as np

from inla_me.arrays import Bools, Floats, Ints
from inla_me.design.covariates.readings import Readings
from inla_me.design.draft import Draft
from inla_me.design.terms.regression import Regression, from_formula
from inla_me.design.terms.rough_fit import Target
from inla_me.design.terms.true_terms import Lookup
from inla_me.design.terms.units import Units, error_groups
from inla_me.design.types import Element, Feature, Field, FieldTerm, Level, Predictor, Product, TrueValue
from inla_me.distributions import LOGISTIC, Response
from inla_me.distributions.categories import Confusion, Multinomial
from inla_me.errors import InputError
from inla_me.spec.formula import RightSide
from inla_me.spec.priors import Beta, Fixed

# Better than a coin, which also says which category is which.
_DEFAULT_ACCURACY = Beta(3, 1)
_READINGS_THAT_IDENTIFY_ACCURACY = 3


def add_categorical(draft: Draft, readings: Readings, units: Units, imputation: RightSide) -> None:
    name, count, rows = readings.name, len(readings.categories), units.first_row
    is_misclassified = "misclassification" in readings.spec.errors
    known = _known(draft, readings, units, is_misclassified)
    possible = np.isnan(known)[:, None] | (known[:, None] == np.arange(count))
    seen, confusions = known, []
    if is_misclassified:
        values = units.counted_once(draft, readings.columns, readings.values)
        tally = np.column_stack([np.bincount(units.of_row, np.sum(values == code, axis=1)) for code in range(count)])
        seen = np.where(np.isnan(known) & tally.any(axis=1), np.argmax(tally, axis=1), known)
        confusions = _confusions(draft, readings, units, values, known)
        _rule_out(draft, readings, units, confusions, possible)
    elif readings.spec.error_by:
        raise InputError(f"`error_by` of {name!r} needs an error. Add misclassification to its `errors`, or remove it.")
    has_reading = ~np.isnan(seen)
    if len(np.unique(seen[has_reading])) < 2 and not draft.is_new_data:
        raise InputError(f"Covariate {name!r} is constant: all its readings are equal. Remove it.")
    shares = np.bincount(seen[has_reading].astype(int), minlength=count) + 1.0
    start = np.argmax(possible * (shares + 2 * shares.max() * (seen[:, None] == np.arange(count))), axis=1)
    field = draft.add_field(
        Field(f"category[{name}]", "category", len(units), 1.0, start=1.0 * start, possible=possible)
    )
    part = FieldTerm(field, units.of_row, np.ones(len(units.of_row)))
    draft.has_reading[name] = has_reading
    draft.true_values[name] = TrueValue(
        name,
        readings.values,
        (part,),
        known[units.of_row],
        categories=readings.categories,
        is_factor=readings.is_factor,
    )
    first, *further = (_log_odds(draft, readings, units, imputation, seen, category) for category in range(1, count))
    family, response = Multinomial() if further else LOGISTIC, Response(1.0 * start, np.ones(len(rows)))
    category = Element(field, np.arange(len(rows)))
    draft.levels.append(
        Level("imputation", name, family, response, first, rows, further=(*further,), category=category)
    )
    draft.levels += confusions


def _known(draft: Draft, readings: Readings, units: Units, is_misclassified: bool) -> Floats:
    """Each unit's category, where that is certain."""
    values = readings.validated if is_misclassified else readings.values[:, 0]
    if (bad := units.differs(values)).any():
        column = str(readings.spec.validation) if is_misclassified else readings.columns[0]
        draft.table.refuse(column, bad, f"It must be the same in all the rows of a {units.subject!r}. Correct it.")
    return values[units.first_known(values)]


def _rule_out(draft: Draft, readings: Readings, units: Units, confusions: list[Level], possible: Bools) -> None:
    """A category that is always read right cannot be the truth behind another reading."""
    for level in confusions:
        for truth, at in enumerate(level.parameters[:: possible.shape[1] - 1]):
            prior = draft.registry.parameters[at].prior
            if isinstance(prior, Fixed) and prior.number == 1:
                possible[units.of_row[level.rows[level.response.value != truth]], truth] = False
    if (impossible := possible.sum(axis=1) == 0).any():
        problem = f"That contradicts a sensitivity, specificity or accuracy of 1 for {readings.name!r}. Lower it."
        draft.table.refuse(readings.columns[0], impossible[units.of_row], problem)


def _log_odds(
    draft: Draft, readings: Readings, units: Units, side: RightSide, seen: Floats, category: int
) -> Predictor:
    """Of one category against the first."""
    label = readings.name + (f"[{readings.categories[category]}]" if len(readings.categories) > 2 else "")
    target = Target("logistic", np.select([seen == category, seen == 0], [1.0, 0.0], np.nan), np.ones(len(seen)))
    title, coefficient = f"the imputation model of {label!r}", lambda column: f"alpha[{label}, {column}]"
    regression = Regression(title, coefficient, units.first_row, target, serves_all_rows=True, units=units)
    return from_formula(draft, regression, side, owner=label).predictor


def _confusions(draft: Draft, readings: Readings, units: Units, values: Floats, known: Floats) -> list[Level]:
    """A level for each group of `error_by`, with a row for each reading."""
    name, count, levels = readings.name, len(readings.categories), []
    is_replicated = np.bincount(units.of_row, np.sum(~np.isnan(values), axis=1)) >= _READINGS_THAT_IDENTIFY_ACCURACY
    truth = Feature(Lookup(name, np.arange(count, dtype=float)[None]), 0)
    for group, members in error_groups(draft, name, readings.has_reading).items():
        rows, columns = np.nonzero(~np.isnan(values) & members[:, None])
        ones, holders = np.ones(len(rows)), units.of_row[rows]
        identified = (
            np.arange(count) if is_replicated[holders].any() else np.unique(np.nan_to_num(known[holders], nan=-1))
        )
        own = _chances(draft, readings, group, identified.astype(int))
        predictor = Predictor(0 * ones, np.empty((len(rows), 0)), products=(Product(name, ones, features=(truth,)),))
        levels.append(
            Level(
                "error", name, Confusion(categories=count), Response(values[rows, columns], ones), predictor, rows, own
            )
        )
    return levels


def _chances(draft: Draft, readings: Readings, group: str, identified: Ints) -> tuple[int, ...]:
    """In the order that `Confusion` takes them."""
    name, labels = readings.name, readings.categories
    ways = "or give rows with the true value (`validation`), or three or more readings"
    if len(labels) == 2:
        kinds = (("sensitivity", 1), ("specificity", 0))
        return tuple(
            [accuracy(draft, f"{kind}[{name}{group}]", code in identified, ways) for kind, code in kinds][::-1]
        )
    own = []
    for code, label in enumerate(labels):
        own.append(accuracy(draft, f"accuracy[{name}, {label}{group}]", code in identified, ways))
        others = [other for other in labels if other != label]
        # By default all ways of sharing the mistakes among the other categories are equally likely.
        own += [
            draft.registry.declare(
                f"confusion[{name}, {label}, {other}{group}]", "unit", Beta(1, later), start=1 / (1 + later)
            )
            for other, later in zip(others, range(len(others) - 1, 0, -1), strict=False)
        ]
    return tuple(own)


def accuracy(draft: Draft, parameter: str, is_identified: bool, ways: str) -> int:
    """The chance that a category is read right. `ways` names the data that would identify it."""
    prior = draft.registry.given(parameter)
    if not (prior or is_identified or draft.is_new_data):
        raise InputError(
            f"Nothing identifies {parameter}. Fix it ({{dist: fixed, value: 0.9}}) or give it a beta prior under "
            f"`priors`; {ways}."
        )
    start = prior.a / (prior.a + prior.b) if isinstance(prior, Beta) else 0.85
    return draft.registry.declare(parameter, "unit", _DEFAULT_ACCURACY, start=start)
