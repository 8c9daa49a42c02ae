"""Readings of a category that are sometimes wrong."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from inla_me.arrays import Ints
from inla_me.design.covariates.categorical import first_guess, known_categories, likeliest_categories
from inla_me.design.covariates.error_groups import ErrorGroups
from inla_me.design.covariates.readings import Readings
from inla_me.design.draft import Draft, FitDraft
from inla_me.design.terms.true_terms import Lookup
from inla_me.design.types import Feature, Level, Predictor, Product
from inla_me.distributions import Response
from inla_me.distributions.categories import Confusion
from inla_me.errors import InputError
from inla_me.spec.priors import Beta, Fixed

# Better than a coin, which also says which category is which.
_DEFAULT_ACCURACY = Beta(3, 1)
_READINGS_THAT_IDENTIFY_ACCURACY = 3


class _Chances(NamedTuple):
    parameters: tuple[int, ...]
    always_right: list[int]  # the categories whose accuracy is fixed at 1


@dataclass(frozen=True)
class Misclassification:
    groups: ErrorGroups
    chances: dict[str, _Chances]

    def apply(self, draft: Draft, readings: Readings) -> None:
        """A level for each group, with a row for each reading."""
        if "misclassification" not in readings.spec.errors:
            return
        name, count = readings.name, len(readings.categories)
        truth = Feature(Lookup(name, np.arange(count, dtype=float)[None]), 0)
        for group, members in self.groups.members(draft, readings).items():
            rows, columns = np.nonzero(~np.isnan(readings.counted) & members[:, None])
            response, chances = Response(readings.counted[rows, columns], np.ones(len(rows))), self.chances[group]
            product = Product(name, np.ones(len(rows)), features=(truth,))
            predictor = Predictor(np.zeros(len(rows)), np.empty((len(rows), 0)), products=(product,))
            family = Confusion(categories=count)
            draft.levels.append(Level("error", name, family, response, predictor, rows, chances.parameters))
            for category in chances.always_right:
                _rule_out(draft, readings, category, rows[response.value != category])


def _rule_out(draft: Draft, readings: Readings, category: int, rows: Ints) -> None:
    """A category that is always read right cannot be the truth behind another reading."""
    at, unit = draft.true_values[readings.name].parts[0].field, readings.units.of_row
    possible = np.array(draft.fields[at].possible)
    possible[unit[rows], category] = False
    if (impossible := possible.sum(axis=1) == 0).any():
        problem = f"That contradicts a sensitivity, specificity or accuracy of 1 for {readings.name!r}. Lower it."
        draft.table.refuse(readings.columns[0], impossible[unit], problem)
    start = first_guess(likeliest_categories(readings), possible)
    draft.fields[at] = replace(draft.fields[at], start=start, possible=possible)


def learn(fit: FitDraft, readings: Readings) -> Misclassification | None:
    if "misclassification" not in readings.spec.errors:
        if readings.spec.error_by:
            raise InputError(
                f"`error_by` of {readings.name!r} needs an error. Add misclassification to its `errors`, or remove it."
            )
        return None
    groups, count, unit = ErrorGroups.learn(fit, readings), len(readings.categories), readings.units.of_row
    is_read, known, chances = ~np.isnan(readings.counted), known_categories(readings), {}
    is_replicated = np.bincount(unit, is_read.sum(axis=1)) >= _READINGS_THAT_IDENTIFY_ACCURACY
    for group, members in groups.members(fit, readings).items():
        holders = unit[is_read.any(axis=1) & members]
        identified = np.arange(count) if is_replicated[holders].any() else np.unique(known[holders])
        parameters = _chances(fit, readings, group, identified)
        priors = [fit.registry.parameters[at].prior for at in parameters[:: count - 1]]
        always_right = [at for at, prior in enumerate(priors) if isinstance(prior, Fixed) and prior.number == 1]
        chances[group] = _Chances(parameters, always_right)
    return Misclassification(groups, chances)


def _chances(fit: FitDraft, readings: Readings, group: str, identified: np.ndarray) -> tuple[int, ...]:
    """In the order that `Confusion` takes them."""
    name, labels = readings.name, readings.categories
    ways = "or give rows with the true value (`validation`), or three or more readings"
    if len(labels) == 2:
        sensitivity = accuracy(fit, f"sensitivity[{name}{group}]", 1 in identified, ways)
        return accuracy(fit, f"specificity[{name}{group}]", 0 in identified, ways), sensitivity
    own = []
    for code, label in enumerate(labels):
        own.append(accuracy(fit, f"accuracy[{name}, {label}{group}]", code in identified, ways))
        others = [other for other in labels if other != label]
        # By default all ways of sharing the mistakes among the other categories are equally likely.
        own += [
            fit.registry.declare(
                f"confusion[{name}, {label}, {other}{group}]", "unit", Beta(1, later), start=1 / (1 + later)
            )
            for other, later in zip(others, range(len(others) - 1, 0, -1), strict=False)
        ]
    return tuple(own)


def accuracy(fit: FitDraft, parameter: str, is_identified: bool, ways: str) -> int:
    """The chance that a category is read right. `ways` names the data that would identify it."""
    prior = fit.registry.given(parameter)
    if not (prior or is_identified):
        raise InputError(
            f"Nothing identifies {parameter}. Fix it ({{dist: fixed, value: 0.9}}) or give it a beta prior under "
            f"`priors`; {ways}."
        )
    start = prior.a / (prior.a + prior.b) if isinstance(prior, Beta) else 0.85
    return fit.registry.declare(parameter, "unit", _DEFAULT_ACCURACY, start=start)
