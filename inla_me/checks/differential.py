"""Error must be unrelated to all else: to the outcome, to the other covariates, and to their errors."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from inla_me.arrays import Floats
from inla_me.checks.completed import Completed
from inla_me.checks.finding import Finding, added_slope, rank_scores, skipped, worst_of
from inla_me.checks.pairs import Pairs, find_pairs, is_selected, unpaired
from inla_me.design.types import Level

NAME, TOGETHER = "differential error", "related errors"
_SHIFT = 0.1  # a partial correlation
_SPREAD, _SPREAD_THAT_BIASES = 1.6, 1.25
_ACCURACY = 0.05
_CORRELATION = 0.15
_FEWEST = 20
_FEWEST_ON_A_SIDE = 10


def check(data: Completed) -> Iterator[Finding]:
    by_covariate: dict[str, list[Pairs]] = {}
    for pairs in find_pairs(data):
        by_covariate.setdefault(pairs.covariate, []).append(pairs)
    for name, found in by_covariate.items():
        shifts = worst_of(finding for pairs in found for finding in _shifts(data, pairs))
        spreads = worst_of(finding for pairs in found for finding in _spreads(data, pairs))
        yield from [*shifts, *spreads] or [skipped(NAME, name, "too few pairs of readings, or nothing to compare by")]
    yield from unpaired(data, NAME)
    yield from _together(data, by_covariate)
    for misread in dict.fromkeys(level.covariate for level in _confusions(data)):
        levels = (level for level in _confusions(data) if level.covariate == misread)
        mistakes = worst_of(finding for level in levels for finding in _mistakes(data, level))
        yield from mistakes or [skipped(NAME, misread or data.outcome_label, "too few readings whose truth is known")]


def _related(data: Completed, first: str, second: str) -> bool:
    return any({first, second} == set(each.between) for each in data.spec.error_correlations)


def _candidates(data: Completed, name: str | None) -> dict[str, Floats]:
    """By data row, the outcome and the columns that the error could go with; never the covariate's own."""
    found = {label: values[0] for label, values in data.main_effects(without=name).items()}
    if name is None or any(_related(data, name, column) for column in data.outcome_columns):
        return found
    # A formula may hold the day's reading beside the usual value.
    if (set(data.spec.covariates[name].observed) - {name}).isdisjoint(data.side.columns):
        found[data.outcome_label] = data.outcome_scores
    return found


def _by_group(data: Completed, name: str, label: str) -> str:
    """The key that gives each group its own error."""
    if label == data.outcome_label:
        is_binary = len(np.unique(data.response.value)) == 2 and len(data.outcome_columns) == 1
        column = data.outcome_columns[0] if is_binary else None
    else:
        column = data.grouping_behind(label)
    return f"give {name!r} the key `error_by: {column}`" if column else f"give {name!r} `error_by`, with groups of it"


def _shifts(data: Completed, pairs: Pairs) -> Iterator[Finding]:
    name = pairs.covariate
    for label, values in _candidates(data, name).items():
        has = ~np.isnan(values[pairs.rows])
        # Replicates that differ by group show only an effect of their order, and no bias that they share.
        if has.sum() < _FEWEST or not (pairs.is_validation or label == data.outcome_label):
            continue
        scores = (pairs.difference / pairs.sd)[has]
        if found := added_slope(scores, rank_scores(values[pairs.rows][has]), [pairs.value[has]]):
            remedy = f"List its readings under `biased`, and {_by_group(data, name, label)}."
            if label == data.outcome_label and data.outcome.family.kernel == "gaussian":
                remedy = "If the outcome was computed from a reading, use the column that it came from; if they were "
                remedy += f"measured together, list them under `error_correlations`. Or {_by_group(data, name, label)}."
            yield Finding(
                NAME,
                name,
                f"correlation of {pairs.names[1]} less {pairs.names[0]} with {label}",
                abs(found.correlation),
                _SHIFT,
                found.p_value,
                f"The error in {name!r} goes with {label!r}. Their correlation is {found.correlation:.2f}, by the "
                f"differences between {pairs.names[1]!r} and {pairs.names[0]!r}, but the model takes them to be "
                f"unrelated. {remedy}",
            )


def _sides(values: Floats) -> Floats | None:
    """Half a unit either way for those over and under the middle, or None if one side is nearly empty."""
    is_high = rank_scores(values) > 0
    return is_high - 0.5 if min(is_high.sum(), np.sum(~is_high)) >= _FEWEST_ON_A_SIDE else None


def _spreads(data: Completed, pairs: Pairs) -> Iterator[Finding]:
    name, moderators = pairs.covariate, data.moderators(pairs.covariate)
    roots = np.sqrt(np.abs(pairs.difference - np.median(pairs.difference)) / pairs.sd)
    for label, values in _candidates(data, name).items():
        has = ~np.isnan(values[pairs.rows])
        sides = _sides(values[pairs.rows][has])
        if sides is None:
            continue
        # It must show by itself, and also beside the value, as error that grows with that has a check of its own.
        both = [added_slope(roots[has], sides, given) for given in ([], [rank_scores(pairs.value[has])])]
        if not (both[0] and both[1]):
            continue
        found = max(both[0], both[1], key=lambda each: each.p_value)
        low, high = np.maximum(roots[has].mean() + found.slope * (np.array([-0.5, 0.5]) - sides.mean()), 1e-3) ** 2
        factor = max(high / low, low / high)
        yield Finding(
            NAME,
            name,
            f"factor between the errors where {label} is high and low",
            factor,
            _SPREAD_THAT_BIASES if label in (*moderators, data.outcome_label) else _SPREAD,
            found.p_value,
            f"The size of the error in {name!r} depends on {label!r}. It is {factor:.2g} times as large where that is "
            f"{'high' if high > low else 'low'}, but the model has one error for all. To allow for it, "
            f"{_by_group(data, name, label)}, or give each row's `error_sd` or `error_weights`.",
        )


def _together(data: Completed, by_covariate: dict[str, list[Pairs]]) -> Iterator[Finding]:
    noisy = [name for name, keys in data.spec.covariates.items() if "classical" in keys.errors]
    for first, second in combinations(noisy, 2):
        if _related(data, first, second):
            continue
        both = zip(by_covariate.get(first, ()), by_covariate.get(second, ()), strict=False)
        found = worst_of(finding for own, other in both for finding in _correlation(own, other))
        yield from found or [skipped(TOGETHER, f"{first}, {second}", "too few rows have two views of both")]


def _correlation(own: Pairs, other: Pairs) -> Iterator[Finding]:
    _, mine, theirs = np.intersect1d(own.rows, other.rows, return_indices=True)
    first, second = (own.difference / own.sd)[mine], (other.difference / other.sd)[theirs]
    if len(mine) >= _FEWEST and (found := added_slope(first, second, [])):
        yield Finding(
            TOGETHER,
            f"{own.covariate}, {other.covariate}",
            "correlation between their errors",
            abs(found.correlation),
            _CORRELATION,
            found.p_value,
            f"The errors in {own.covariate!r} and {other.covariate!r} go together. Their correlation is "
            f"{found.correlation:.2f}, which moves the effect of each onto the other. Add "
            f"`error_correlations: {{between: [{own.covariate}, {other.covariate}]}}`.",
        )


def _confusions(data: Completed) -> list[Level]:
    """The levels of misread categories, a validated outcome's among them."""
    return [level for level in data.design.levels if level.family.name == "misclassification"]


def _mistakes(data: Completed, level: Level) -> Iterator[Finding]:
    name, truth, read = level.covariate, np.rint(data.predictor(level)[0]), level.response.value
    rows, labels = np.arange(len(read)), tuple("01")
    if name is not None:
        true = data.design.true_by_name[name]
        assert true.known is not None
        is_known, labels = ~np.isnan(true.known[level.rows]), true.categories
        # Drawn categories only dilute the test, but they keep it right where a reading led to its validation.
        if is_known.sum() >= _FEWEST and not is_selected(read, is_known):
            rows = rows[is_known]
        elif not is_known.any() and np.bincount(true.parts[0].index[level.rows]).max() < 2:
            return
    for label, values in _candidates(data, name).items():
        for code, category in enumerate(labels):
            chosen = rows[(truth[rows] == code) & ~np.isnan(values[level.rows[rows]])]
            sides, is_right = _sides(values[level.rows[chosen]]), 1.0 * (read[chosen] == code)
            if sides is None or not (found := added_slope(is_right, sides, [])):
                continue
            remedy = f"To allow for it, {_by_group(data, name, label)}." if name else "Use the validated rows alone."
            yield Finding(
                NAME,
                name or data.outcome_label,
                f"change in the chance that {category} is read right, from low to high {label}",
                abs(found.slope),
                _ACCURACY,
                found.p_value,
                f"The misclassification of {name or data.outcome_label!r} depends on {label!r}. A true {category} is "
                f"read right in {is_right[sides > 0].mean():.0%} of the rows where that is high, and in "
                f"{is_right[sides < 0].mean():.0%} of the others, which can make or hide an effect. {remedy}",
            )
