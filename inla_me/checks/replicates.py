"""Readings of one true value must agree in their mean and in their scale, with each other and with the truth."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from inla_me.checks.completed import Completed
from inla_me.checks.finding import Finding, added_slope, p_of_zero_mean, worst_of
from inla_me.checks.pairs import Pairs, View, find_pairs, unpaired, views_of

NAME = "replicates"
_SHIFT = 0.25  # SDs of the values
_STRETCH = 0.1
_COPIED = 0.05
_PEAKED = 1.5  # how much commoner no difference may be than the commonest other size of it
_FEWEST = 10


def check(data: Completed) -> Iterator[Finding]:
    yield from unpaired(data, NAME)
    yield from _reversals(data)
    for pairs in find_pairs(data):
        yield from _findings(data, pairs)
        yield from _copies(data, pairs)


def _reversals(data: Completed) -> Iterator[Finding]:
    for true in data.continuous:
        levels = (level for level in data.levels("classical", true.name) if len(level.columns) > 1)
        yield from worst_of(each for level in levels for each in _reversed(true.name, views_of(data, level)))


def _reversed(name: str, views: list[View]) -> Iterator[Finding]:
    values = np.array([view.values - np.nansum(view.values) / np.sum(~np.isnan(view.values)) for view in views])
    for at, view in enumerate(views):
        others = np.delete(values, at, axis=0)
        has = ~np.isnan(values[at]) & ~np.isnan(others).all(axis=0)
        if has.sum() >= _FEWEST and (found := added_slope(values[at, has], np.nanmean(others[:, has], axis=0), [])):
            yield Finding(
                NAME,
                name,
                f"1 less the correlation of {view.name} with the other readings",
                1 - found.correlation,
                1.0,
                found.p_value if found.correlation < 0 else 1.0,
                f"The readings of {name!r} in {view.name!r} run the other way from "
                f"{'the others' if views[2:] else repr(views[1 - at].name)}. Their correlation is "
                f"{found.correlation:.2f}. If it is an item that is keyed in reverse, reverse it in the data.",
            )


def _copies(data: Completed, pairs: Pairs) -> Iterator[Finding]:
    """Rounding makes some readings equal too, but then about as many lie one step apart."""
    # Two zeros, or two scores at the top of a scale, are no copies.
    inside = (pairs.value > pairs.value.min()) & (pairs.value < pairs.value.max())
    if pairs.is_reference_drawn or inside.sum() < _FEWEST:
        return
    gaps, counts = np.unique(np.round(np.abs(pairs.difference[inside]), 9), return_counts=True)
    equal, name, (first, second) = int(counts[gaps == 0].sum()), pairs.covariate, pairs.names
    step = gaps[gaps > 0].min(initial=np.inf)
    by_rounding = special.erf(step / np.sqrt(8 * np.mean(pairs.difference[inside] ** 2))) * inside.sum()
    expected = max(by_rounding, _PEAKED * counts[gaps > 0].max(initial=1))
    who = f"{second!r} equals {first!r}" if first != second else f"A subject's second {second!r} equals their first"
    remedy = "Leave such cells blank in the later reading."
    yield Finding(
        NAME,
        name,
        f"share of the pairs in which {second} is a copy of {first}",
        max(equal - expected, 0) / inside.sum(),
        _COPIED,
        float(special.pdtrc(equal - 1, expected)) if equal else 1.0,
        f"Some readings of {name!r} look copied. {who} in {equal / inside.sum():.0%} of the pairs, too many for "
        f"rounding, so the error looks smaller than it is. {remedy}",
    )


def _findings(data: Completed, pairs: Pairs) -> Iterator[Finding]:
    name, (first, second), weight = pairs.covariate, pairs.names, pairs.sd**-2
    who, whom = f"The readings of {name!r} in {second!r}", f"those in {first!r}"
    if first == second:
        who, whom = f"A subject's later readings of {name!r}", "the first"
    shift = float(np.average(pairs.difference, weights=weight))
    centred = pairs.value - np.average(pairs.value, weights=weight)
    size = abs(shift) / pairs.value.std()
    yield Finding(
        NAME,
        name,
        f"mean of {second} less {first}, in SDs of the values",
        size,
        _SHIFT,
        p_of_zero_mean(weight * pairs.difference),
        f"{who} are {'higher' if shift > 0 else 'lower'} than {whom}. They differ by {size:.2g} SDs of the values "
        f"on average, which the model takes for noise. {_by_offset(data, pairs, shift) or _as_biased(data, pairs)}",
    )
    products = weight * centred * (pairs.difference - shift)
    slope = products.sum() / (weight @ centred**2)
    yield Finding(
        NAME,
        name,
        f"slope of {second} less {first} on the value",
        abs(slope),
        _STRETCH,
        p_of_zero_mean(products),
        f"{who} vary {'more' if slope > 0 else 'less'} than they should beside {whom}. Their scales differ by about "
        f"{abs(slope):.0%}, or else their errors do. {_as_biased(data, pairs)}"
        + " If the true values scatter around the readings, set `errors: berkson`."
        * bool(pairs.is_validation and slope < 0),
    )


def _by_offset(data: Completed, pairs: Pairs, shift: float) -> str | None:
    """The remedy that needs no further data, where the shift is measured well enough to be written down."""
    keys, (first, second) = data.spec.covariates[pairs.covariate], pairs.names
    if keys.biased or keys.reading_offset or pairs.is_reference_drawn or first in (second, keys.validation):
        return None
    shift *= data.design.true_by_name[pairs.covariate].scale
    offsets = ", ".join(f"{shift:.3g}" if column == second else "0" for column in keys.observed)
    return f"If {first!r} is the unbiased one, give {pairs.covariate!r} the key `reading_offset: [{offsets}]`."


def _as_biased(data: Completed, pairs: Pairs) -> str:
    keys, (first, second) = data.spec.covariates[pairs.covariate], pairs.names
    if first == second:
        return "Put them in a column of their own, and list it under `biased`."
    is_left_alone = len(keys.observed) == 2 and not (keys.validation or keys.error_sd or keys.subject)
    return (
        f"To estimate their intercept, slope and precision, make them an instrument: `biased: {{other: [{second}]}}`."
        + f" {first!r} then has no replicate, so give its `error_sd`, or a prior on its precision." * is_left_alone
    )
