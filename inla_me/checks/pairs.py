"""Two views of one true value, whose difference shows the error of measurement."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from weakref import WeakKeyDictionary

import numpy as np

from inla_me.arrays import Bools, Floats, Ints
from inla_me.checks.completed import Completed
from inla_me.checks.finding import Finding, skipped
from inla_me.design.types import Level

_FEWEST_PAIRS = 10
_SELECTED = 3.0  # standard errors
_REVERSED = 4.5  # standard errors
_CLEAR_OF_A_LIMIT = 2.5  # SDs of a difference


@dataclass(frozen=True)
class Pairs:
    """In the design's units. If the model is right, `difference` has mean 0 and is independent of `value`."""

    covariate: str
    names: tuple[str, str]  # of the reference and of the reading that is compared with it
    difference: Floats
    value: Floats  # their mean, weighted by precision
    sd: Floats  # of each difference: known, or up to a factor
    is_sd_known: bool
    is_reference_drawn: bool  # which hides a part of any departure
    rows: Ints  # a data row for each pair
    is_validation: bool  # the reference is the true value


@dataclass(frozen=True)
class View:
    """By unit, NaN where there is none."""

    name: str
    values: Floats
    variances: Floats
    rows: Ints


_FOUND: WeakKeyDictionary[Completed, list[Pairs]] = WeakKeyDictionary()  # several checks share them


def find_pairs(data: Completed) -> list[Pairs]:
    if data not in _FOUND:
        _FOUND[data] = list(_all_pairs(data))
    return _FOUND[data]


def unpaired(data: Completed, check: str) -> Iterator[Finding]:
    """For the covariates whose classical error a check of pairs cannot see."""
    paired = {pairs.covariate for pairs in find_pairs(data)}
    for name, keys in data.spec.covariates.items():
        if "classical" in keys.errors and name not in paired:
            yield skipped(check, name, "too few rows have two comparable readings, or a reading and the true value")


def _all_pairs(data: Completed) -> Iterator[Pairs]:
    for true in data.continuous:
        for level in data.levels("classical", true.name):
            if level.exact:
                continue
            term, views = level.predictor.terms[0], views_of(data, level)
            compared = list(pairwise(views))
            if term.parameter is None and "berkson" not in data.spec.covariates[true.name].errors:
                compared += [(truth, view) for truth in validated_views(data, true.name) for view in views]
            for reference, view in compared:
                if pairs := _paired(data, level, reference, view):
                    yield pairs


def validated_views(data: Completed, name: str) -> Iterator[View]:
    for level in data.levels("validation", name):
        term = level.predictor.terms[0]
        values = np.full(data.design.fields[term.field].size, np.nan)
        values[term.index] = level.response.value
        yield View(
            str(data.spec.covariates[name].validation), values, np.zeros(len(values)), np.zeros(len(values), int)
        )


def views_of(data: Completed, level: Level) -> list[View]:
    """One for each column of readings; and where a subject has several in a column, one for its second."""
    term, response = level.predictor.terms[0], level.response
    size, views = data.design.fields[term.field].size, []
    # What the model allows for, such as a weekend's effect, is no departure.
    read = response.value - _exact_part(data, level)

    def view(name: str, rows: Ints) -> View:
        values, variances = np.full((2, size), np.nan)
        values[term.index[rows]], variances[term.index[rows]] = read[rows], 1 / response.weight[rows]
        data_rows = np.zeros(size, dtype=int)
        data_rows[term.index[rows]] = level.rows[rows]
        return View(name, values, variances, data_rows)

    for at, column in enumerate(level.columns):
        rows = np.flatnonzero((level.column_index == at) & ~np.isnan(response.value))[::-1]
        views.append(view(column, rows))
        if len(level.columns) == 1 and data.spec.covariates[str(level.covariate)].subject:
            earliest = np.zeros(size, dtype=int)
            earliest[term.index[rows]] = rows
            views.append(view(column, rows[earliest[term.index[rows]] != rows]))
    return views


def _exact_part(data: Completed, level: Level) -> Floats:
    return level.predictor.columns @ data.result.posterior.draws[:, list(level.predictor.parameters)].mean(axis=0)


def is_selected(values: Floats, chosen: Bools) -> bool:
    """Whether having a second view depends on the first, as when high readings are taken again."""
    has = ~np.isnan(values)
    if chosen[has].all():
        return False
    values, chosen = values[has] - values[has].mean(), chosen[has] - chosen[has].mean()
    scores = [chosen @ each / np.sqrt(chosen @ chosen * each.var()) for each in (values, np.abs(values))]
    return bool(np.max(np.abs(scores)) > _SELECTED)


def _paired(data: Completed, level: Level, reference: View, view: View) -> Pairs | None:
    both, name = ~np.isnan(reference.values + view.values), str(level.covariate)
    if both.sum() < _FEWEST_PAIRS:
        return None
    if np.corrcoef(reference.values[both], view.values[both])[0, 1] * np.sqrt(both.sum()) < -_REVERSED:
        return None  # It differs in every way, and has a check of its own.
    limits = [each for each in data.design.levels if each.covariate == name and each.response.side is not None]
    is_drawn = not limits and is_selected(reference.values, both) and bool(reference.variances[both].any())
    if is_drawn:
        # The second reading still scatters around the true value as the model says.
        drawn = np.full(len(both), np.nan)
        drawn[level.predictor.terms[0].index] = data.predictor(level)[0] - _exact_part(data, level)
        reference = View(reference.name, drawn, np.zeros(len(both)), reference.rows)
    elif not limits and is_selected(view.values, both):
        return None
    difference, variance = (view.values - reference.values)[both], (view.variances + reference.variances)[both]
    value = reference.values[both] + difference * reference.variances[both] / variance
    kept, margin = np.ones(len(value), dtype=bool), _CLEAR_OF_A_LIMIT * difference.std()
    for response in (each.response for each in limits):
        assert response.side is not None
        kept &= value > response.value[response.side < 0].max(initial=-np.inf) + margin
        kept &= value < response.value[response.side > 0].min(initial=np.inf) - margin
    if kept.sum() < _FEWEST_PAIRS:
        return None
    names, sd = (reference.name, view.name), np.sqrt(variance[kept])
    rows, is_validation = view.rows[both][kept], reference.name == data.spec.covariates[name].validation
    return Pairs(name, names, difference[kept], value[kept], sd, not level.parameters, is_drawn, rows, is_validation)
