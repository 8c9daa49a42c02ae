"""A biased instrument must err by a line in the true value and by independent noise, and by nothing else.

Both tests are of its readings' gaps from that line at the unbiased readings, so no drawn true value can absorb a
departure.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from inla_me.arrays import Bools, Floats, Ints
from inla_me.checks.completed import Completed
from inla_me.checks.finding import Finding, one_sided, skipped, two_sided, worst_of
from inla_me.checks.pairs import View, is_selected, validated_views, views_of
from inla_me.design.types import Level, TrueValue

PREDICTORS, PERSONAL, OUTCOME = "bias predictors", "personal bias", "outcome reading"
_FEWEST = 30
_SHIFT = 0.1  # SDs of the true value, for each SD of a column
_SHARE = 0.05  # of the true value's variance


@dataclass(frozen=True)
class _Instrument:
    covariate: str
    name: str
    readings: list[View]  # in the true value's units
    slope_variance: float  # relative to the slope's square
    true_sd: float


def check(data: Completed) -> Iterator[Finding]:
    for true in data.continuous:
        keys, levels = data.spec.covariates[true.name], data.levels("classical", true.name)
        for name, columns in keys.biased.items():
            for level in (level for level in levels if level.columns == columns and len(level.observed)):
                instrument, references = _instrument(data, true, name, level), _references(data, true, levels)
                yield from _predictors(data, instrument, references)
                if len(instrument.readings) > 1 and name not in keys.personal_bias:
                    yield _personal(data, instrument, references)


def _instrument(data: Completed, true: TrueValue, name: str, level: Level) -> _Instrument:
    term, draws = level.predictor.terms[0], data.result.posterior.draws
    slopes = draws[:, term.parameter] * term.weight[0]
    slope = float(slopes.mean())
    views = [View(v.name, v.values / slope, v.variances, v.rows) for v in views_of(data, level)]
    return _Instrument(
        true.name, name, views, float(slopes.var()) / slope**2, float(data.joint.fields[term.field].std())
    )


def _references(data: Completed, true: TrueValue, levels: list[Level]) -> tuple[Floats, Floats, Floats]:
    """By unit: two unbiased views of the true value, and the covariance of their errors, which is NaN if unknown."""
    keys, size = data.spec.covariates[true.name], data.design.fields[true.parts[0].field].size
    first, second, shared = np.full((3, size), np.nan)
    biased = {column for columns in keys.biased.values() for column in columns}
    for level in (level for level in levels if biased.isdisjoint(level.columns)):
        for view in views_of(data, level):
            is_second = ~np.isnan(first) & np.isnan(second) & ~np.isnan(view.values)
            is_first = np.isnan(first) & ~np.isnan(view.values)
            first[is_first], second[is_second] = view.values[is_first], view.values[is_second]
            shared[is_first], shared[is_second] = np.nan if level.parameters else view.variances[is_first], 0.0
    for view in () if "berkson" in keys.errors else validated_views(data, true.name):
        has = ~np.isnan(view.values)
        first[has], second[has], shared[has] = view.values[has], view.values[has], 0.0
    return first, np.where(np.isnan(second), first, second), shared


def _columns(data: Completed, instrument: _Instrument, rows: Ints) -> dict[str, Floats]:
    """The exact columns of the outcome's model and of the imputation model."""
    found = data.main_effects(without=instrument.covariate)
    for level in data.levels("imputation", instrument.covariate):
        holder = data.design.true_by_name[instrument.covariate].parts[0].index
        found = {label: column[:, holder] for label, column in data.columns_of(level).items()} | found
    return {label: column[0, rows] for label, column in found.items() if np.ptp(column[0, rows]) > 0}


class _Rows:
    """Weighted least squares on some data rows, with the variance that a survey's design gives a mean."""

    def __init__(self, data: Completed, rows: Ints) -> None:
        self._sampling, self._rows = data.design.sampling, rows
        weight = self._sampling.weight[rows] if self._sampling else np.ones(len(rows))
        self._share = weight / weight.sum()

    def left(self, values: Floats, columns: list[Floats]) -> Floats:
        known, root = np.column_stack([np.ones(len(values)), *columns]), np.sqrt(self._share)
        return values - known @ np.linalg.lstsq(known * root[:, None], values * root)[0]

    def mean(self, terms: Floats) -> float:
        return float(self._share @ terms)

    def variance(self, terms: Floats) -> float:
        parts = self._share * (terms - self.mean(terms))
        if not self._sampling:
            return float(parts @ parts)
        totals = np.bincount(self._sampling.cluster[self._rows], parts, len(self._sampling.stratum)).astype(float)
        return float(self._sampling.covariance(totals[:, None])[0, 0]) * self._sampling.widening**2


def _counted(data: Completed, view: View, values: Floats) -> Bools:
    sampling = data.design.sampling
    return ~np.isnan(values) & (sampling.weight[view.rows] > 0 if sampling else True)


def _predictors(data: Completed, instrument: _Instrument, references: tuple[Floats, ...]) -> Iterator[Finding]:
    view, reference = instrument.readings[0], (references[0] + references[1]) / 2
    reading = pd.DataFrame(np.column_stack([each.values for each in instrument.readings])).mean(axis=1).to_numpy()
    reading = np.where(np.isnan(view.values), np.nan, reading)  # the first view gives each unit's data row
    has = _counted(data, view, reading - reference)
    if has.sum() < _FEWEST:
        yield skipped(PREDICTORS, instrument.covariate, f"too few rows have {instrument.name} and an unbiased reading")
        return
    if is_selected(reading, has):
        # Whoever was read high was read again, or the like. The drawn true values serve in every row.
        true = data.design.true_by_name[instrument.covariate]
        reference, has = data.joint.fields[true.parts[0].field][0], _counted(data, view, reading)
    rows, columns, findings = _Rows(data, view.rows[has]), _columns(data, instrument, view.rows[has]), []
    for label, column in columns.items():
        others = [each for other, each in columns.items() if other != label]
        own, gap, truth = (rows.left(each, others) for each in (column, (reading - reference)[has], reference[has]))
        if not (spread := rows.mean(own**2)) > 1e-10 * column.var():
            continue
        slope = rows.mean(own * gap) / spread
        # An error in the instrument's own slope would pass for a slope on whatever goes with the true value.
        variance = rows.variance(own * gap) + instrument.slope_variance * rows.mean(own * truth) ** 2
        size = abs(slope) * column.std() / instrument.true_sd
        message = (
            f"The bias of the instrument {instrument.name!r} depends on {label}. At the same true "
            f"{instrument.covariate!r}, its readings differ by {size:.2g} SDs of the true value for each SD of that, "
            f"which biases the slopes. List such columns under `bias_predictors: {{{instrument.name}: ...}}`."
        )
        measure = f"shift of {instrument.name} for each SD of {label}, in SDs of the true value"
        p_value = two_sided(slope * spread / np.sqrt(variance))
        findings.append(Finding(PREDICTORS, instrument.covariate, measure, size, _SHIFT, p_value, message))
    yield from worst_of(findings)


def _personal(data: Completed, instrument: _Instrument, references: tuple[Floats, ...]) -> Finding:
    (one, other, *_), (first, second, shared) = instrument.readings, references
    has = _counted(data, one, one.values + other.values + first + shared)
    if has.sum() < _FEWEST:
        reason = f"too few rows have {instrument.name} twice, and two unbiased readings or the true value"
        return skipped(PERSONAL, instrument.covariate, reason)
    rows, columns = _Rows(data, one.rows[has]), list(_columns(data, instrument, one.rows[has]).values())
    gaps = rows.left((one.values - first)[has], columns) * rows.left((other.values - second)[has], columns)
    share = rows.mean(gaps - shared[has]) / instrument.true_sd**2
    return Finding(
        PERSONAL,
        instrument.covariate,
        f"variance of the error that {instrument.name} repeats, over the true value's",
        share,
        _SHARE,
        one_sided(rows.mean(gaps - shared[has]) / np.sqrt(rows.variance(gaps - shared[has]))),
        f"Each person errs the same way in the readings of the instrument {instrument.name!r}. That error's variance "
        f"is about {share:.0%} of the true value's, and the fit takes it for truth, which biases the slopes. Give "
        f"{instrument.covariate!r} the key `personal_bias: [{instrument.name}]`.",
    )


def of_the_outcome(data: Completed) -> Iterator[Finding]:
    """A cheap outcome may depend on the covariates only through the true one.

    If rows were chosen for validation by their readings, all the rows count, with drawn true outcomes.
    """
    if data.spec.outcome_errors != "classical":
        return
    (level,) = (each for each in data.design.levels if (each.kind, each.covariate) == ("error", None))
    has = (
        level.observed if not data.design.sampling else level.observed[data.design.sampling.weight[level.observed] > 0]
    )
    is_known = ~data.table.is_missing(str(data.spec.outcome_validation))
    if not is_selected(level.response.value, is_known):
        has = has[is_known[has]]
    if len(has) < _FEWEST:
        yield skipped(OUTCOME, data.outcome_label, "too few rows have both the outcome and its true value")
        return
    rows, true, findings = _Rows(data, has), data.predictor(level)[0, has], []
    columns = {label: column[0, has] for label, column in data.main_effects(without=None).items()}
    for label, column in columns.items():
        others = [true, *(each for other, each in columns.items() if other != label)]
        own, gap = rows.left(column, others), rows.left(level.response.value[has], others)
        if (spread := rows.mean(own**2)) > 1e-10 * column.var() > 0:
            size = abs(rows.mean(own * gap)) / spread * column.std() / true.std()
            message = (
                f"At the same true outcome, {data.outcome_label!r} differs with {label}: by {size:.2g} SDs of the true "
                "outcome for each SD of it. The fit takes that for an effect. Analyse the validated rows alone."
            )
            measure = f"shift of its reading for each SD of {label}, in SDs of the true outcome"
            p_value = two_sided(rows.mean(own * gap) / np.sqrt(rows.variance(own * gap)))
            findings.append(Finding(OUTCOME, data.outcome_label, measure, size, _SHIFT, p_value, message))
    yield from worst_of(findings)
