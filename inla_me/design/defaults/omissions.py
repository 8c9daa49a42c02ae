"""What a written imputation model leaves out, where the data show that it matters.

Leaving out a predictor with partial correlation r shifts a slope by about t * f * r standard errors, where t is the
covariate's own t statistic in the outcome model and f is the share of it that the readings leave unknown.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from inla_me.arrays import Bools, Floats, Ints
from inla_me.design.defaults.chain import Chain, available
from inla_me.design.defaults.kinds import listed
from inla_me.design.defaults.leaks import is_ended_by_events
from inla_me.design.defaults.predictors import default_side, independent, is_complete, leaking_columns
from inla_me.design.defaults.stand_in import StandIn, group_means
from inla_me.design.terms.variables import numbers
from inla_me.errors import InputError
from inla_me.spec.checks import log_size
from inla_me.spec.formula import Effect, RightSide, Term, parse_formula, parse_right_side

_SHIFT_THAT_MATTERS = 0.5  # in standard errors
_FALSE_ALARM = 1e-3  # for each covariate
_GUESSED_ERROR_SHARE = 0.25  # of the readings' variance, where only a prior or validation data speak of it
_FEWEST_SPARE_ROWS = 10
_MOST_MODELS_SHOWN = 3


def omissions(stand_in: StandIn, chain: Chain) -> list[str]:
    """At most one warning, however many models it concerns."""
    sides = {name: parse_right_side(chain.texts[name]) for name in chain.order if name in chain.texts}
    try:
        found = {name: _left_out(stand_in, name, side, _wanted(stand_in, chain, name)) for name, side in sides.items()}
    except InputError:
        return []  # The data have a fault. Building the design will name it in the user's terms.
    names = [name for name, left_out in found.items() if left_out.terms or left_out.effects]
    lacking, lines = [], []
    for name in names[:_MOST_MODELS_SHOWN]:
        side, left_out = sides[name], found[name]
        whole = replace(side, terms=side.terms + left_out.terms, effects=side.effects + left_out.effects)
        lacking.append(f"of {name!r} leaves out {replace(left_out, terms=((), *left_out.terms)).text}")
        lines.append(f"`imputation: {whole.text}` for {name!r}")
    others = names[_MOST_MODELS_SHOWN:]
    return [
        f"The imputation model {', and that '.join(lacking)}. The data show that this matters, so the slopes are "
        f"likely to be biased. Write {' and '.join(lines)}."
        + f" Those of {listed(others)} lack terms too: remove `imputation` to get the default."
        * bool(others)
    ] * bool(names)


def leaks(stand_in: StandIn) -> list[str]:
    """Written models that hold what a default leaves out because it would bias the slopes."""
    offsets, found = parse_formula(stand_in.spec.formula)[1].offsets, []
    for name, keys in stand_in.spec.covariates.items():
        if not keys.imputation:
            continue
        side = parse_right_side(keys.imputation)
        terms = [*side.terms, side.offsets]
        times = [offset for offset in offsets if set(offset.columns) & set(side.columns)]
        ended = [column for offset in times if is_ended_by_events(stand_in, offset) for column in offset.columns]
        if columns := list(dict.fromkeys([*ended, *leaking_columns(stand_in, name, terms)])):
            found.append(
                f"The imputation model of {name!r} holds {listed(columns)}, which brings the outcome or a reading of "
                f"{name!r} into it a second time, as a time at risk or a mean over the visits before dropout does. "
                "The slopes can then be far off. Take it out, or remove `imputation` to get the default."
            )
    return found


def _wanted(stand_in: StandIn, chain: Chain, name: str) -> RightSide:
    """The default model, and the rows' sizes. No default holds those, as a prediction must not need them."""
    spec = stand_in.spec
    if spec.covariates[name].imputation:
        side = default_side(stand_in, name, available(stand_in, chain.order, name))
    else:
        side = parse_right_side(chain.texts[name])
    size = log_size(spec)
    if not size or not is_complete(stand_in, size) or is_ended_by_events(stand_in, size):
        return side
    return side if leaking_columns(stand_in, name, [(size,)]) else replace(side, terms=(*side.terms, (size,)))


@dataclass(frozen=True)
class _Trial:
    """A written model, on the holders that have readings of all its covariates."""

    stand_in: StandIn
    name: str
    side: RightSide
    rows: Bools

    def matrix(self, terms: Sequence[Term]) -> Floats:
        """Centred, within the groups of each of the model's random effects."""
        values = self.stand_in.matrix([(), *terms], self.stand_in.spec.covariates[self.name].subject)[self.rows, 1:]
        values = values - values.mean(axis=0)
        for effect in self.side.effects if values.size else ():
            groups = self.groups(effect)
            values = values - group_means(values, groups)[groups]
        return values

    def groups(self, effect: Effect) -> Ints:
        of_unit = np.empty(len(self.rows), dtype=int)
        of_unit[self.stand_in.units(self.name)] = self.stand_in.groups(*effect.columns)
        return np.unique(of_unit[self.rows], return_inverse=True)[1]


def _left_out(stand_in: StandIn, name: str, side: RightSide, default: RightSide) -> RightSide:
    written = [term for term in side.terms if term] + [(offset,) for offset in side.offsets]
    terms = [term for term in default.terms if term and set(term) not in map(set, written)]
    effects = [effect for effect in default.effects if not set(effect.columns) <= set(side.columns)]
    if not (terms or effects):
        return RightSide(())
    parents = [other for other in side.columns if other in stand_in.spec.covariates]
    is_read = np.all([_has_reading(stand_in, each) for each in (name, *parents)], axis=0)
    trial = _Trial(stand_in, name, side, np.bincount(stand_in.units(name), is_read) > 0)
    noise = _noise(trial, written, parents) if trial.rows.any() else None
    if noise is None:
        return RightSide(())
    given, own = trial.matrix(written), trial.matrix([(stand_in.own_form(name),)])
    spare = len(own) - given.shape[1] - 1 - sum(trial.groups(effect).max() for effect in side.effects)
    if spare < _FEWEST_SPARE_ROWS:
        return RightSide(())
    residual = _residual(own, given, noise)
    stake = _strength(stand_in, name, default) * _unknown_share(stand_in, name, residual)
    alarm = _FALSE_ALARM / (len(terms) + len(effects))

    def term_matters(term: Term) -> bool:
        columns = trial.matrix([term])
        other = _residual(columns, given, noise)
        # What the errors of the model's true values add to both residuals is no sign of a relation.
        slopes = [_slopes(each, given, noise) for each in (own, columns)]
        shared = residual.T @ other / len(own) - slopes[0].T @ (noise[:, None] * slopes[1])
        whitened = _whitener(residual, own).T @ shared @ _whitener(other, columns)
        statistic, freedom = spare * np.sum(whitened**2), whitened.size
        correlation = np.sqrt(max(statistic - freedom, 0) / spare)
        return bool(
            freedom and special.chdtrc(freedom, statistic) < alarm and stake * correlation > _SHIFT_THAT_MATTERS
        )

    def effect_matters(effect: Effect) -> bool:
        groups = trial.groups(effect)
        between, within = groups.max(), spare - groups.max()
        unexplained = np.sum((residual - group_means(residual, groups)[groups]) ** 2)
        if not between or within < _FEWEST_SPARE_ROWS or not unexplained:
            return False
        ratio = (np.sum(residual**2) / unexplained - 1) * within / between
        share = (ratio - 1) / (ratio - 1 + len(groups) / (between + 1))
        return bool(special.fdtrc(between, within, ratio) < alarm and stake * share > _SHIFT_THAT_MATTERS)

    found = [term for term in terms if term_matters(term)]
    addable = independent(stand_in, name, [*written, *found], written)
    return RightSide(tuple(term for term in found if term in addable), (), tuple(filter(effect_matters, effects)))


def _has_reading(stand_in: StandIn, name: str) -> Bools:
    units = stand_in.units(name)
    return np.asarray(np.bincount(units, stand_in.is_read(name))[units] > 0)


def _noise(trial: _Trial, written: Sequence[Term], parents: Sequence[str]) -> Floats | None:
    """The error variance in each column of the model; None where it is not known, so that nothing can be told."""
    stand_in, columns = trial.stand_in, trial.matrix(written)
    noise = np.zeros(columns.shape[1])
    for parent in parents:
        variance, own = _error_variance(stand_in, parent), (stand_in.own_form(parent),)
        if variance == 0:
            continue
        if variance is None or [term for term in written if any(parent in v.columns for v in term)] != [own]:
            return None
        noise[np.isclose(columns, trial.matrix([own])).all(axis=0)] = variance
    return noise


def _slopes(values: Floats, given: Floats, noise: Floats) -> Floats:
    """Of a regression on the true values, of which `given` holds readings with these error variances."""
    sds = np.where(given.std(axis=0) > 0, given.std(axis=0), 1.0)
    products = (given.T @ given / len(given) - np.diag(noise)) / np.outer(sds, sds)
    return np.linalg.lstsq(products, given.T @ values / len(given) / sds[:, None], rcond=1e-10)[0] / sds[:, None]


def _residual(values: Floats, given: Floats, noise: Floats) -> Floats:
    return values - given @ _slopes(values, given, noise)


def _whitener(residual: Floats, whole: Floats) -> Floats:
    """Maps residuals to uncorrelated ones of variance 1, less those that are only rounding errors."""
    sds = np.where(whole.std(axis=0) > 1e-12, whole.std(axis=0), np.inf)
    variances, directions = np.linalg.eigh((residual / sds).T @ (residual / sds) / len(residual))
    return directions[:, variances > 1e-8] / np.sqrt(variances[variances > 1e-8]) / sds[:, None]


def _error_variance(stand_in: StandIn, name: str) -> float | None:
    """Of the mean reading, on the covariate's scale."""
    keys = stand_in.spec.covariates[name]
    if not {"classical", "misclassification"} & set(keys.errors):
        return 0.0
    if keys.type != "continuous" or keys.scale == "logit":
        return None
    readings = stand_in.readings(name)
    if keys.scale == "log":
        readings = np.log(np.where(readings > 0, readings, np.nan))
    units, values = _distinct_readings(stand_in, name, readings)
    counts = np.bincount(units)
    squares = np.bincount(units, (values - (np.bincount(units, values) / np.maximum(counts, 1))[units]) ** 2)
    variance = np.mean(squares[counts > 1] / (counts[counts > 1] - 1)) if np.any(counts > 1) else np.nan
    if keys.error_sd:
        sds = [stand_in.table.numbers(sd) if isinstance(sd, str) else np.array([sd]) for sd in keys.error_sd]
        variance = pd.Series(np.concatenate(sds) ** 2).mean()
    return float(variance * np.mean(1 / counts[counts > 0])) if variance > 0 and len(units) else None


def _distinct_readings(stand_in: StandIn, name: str, readings: Floats) -> tuple[Ints, Floats]:
    """Their holders, and their values less their column's mean. One repeated on a subject's rows counts once."""
    found = [np.empty((2, 0))]
    for column in readings.T:
        if (is_read := ~np.isnan(column)).any():
            pairs = np.array([stand_in.units(name)[is_read], column[is_read] - column[is_read].mean()])
            found.append(np.unique(pairs, axis=1) if stand_in.spec.covariates[name].subject else pairs)
    units, values = np.hstack(found)
    return units.astype(int), values


def _unknown_share(stand_in: StandIn, name: str, residual: Floats) -> float:
    missing, variance = 1 - _has_reading(stand_in, name).mean(), _error_variance(stand_in, name)
    in_error = (
        _GUESSED_ERROR_SHARE if variance is None else variance / max(float(np.mean(residual**2)), variance, 1e-300)
    )
    return float(missing + (1 - missing) * in_error)


def _strength(stand_in: StandIn, name: str, default: RightSide) -> float:
    """Roughly, the covariate's t statistic in the outcome model. A curved effect counts too."""
    outcome, rows = parse_formula(stand_in.spec.formula)[0], np.arange(len(stand_in.table))
    y = stand_in.outcome_numbers(outcome.value)
    if (size := log_size(stand_in.spec)) and not stand_in.spec.weights:
        y = y / np.exp(numbers(stand_in.draft, size, rows))
    if outcome.event:
        status = stand_in.outcome_numbers(outcome.event)
        event = np.where(np.isnan(status), np.nan, status > np.nanmin(status))  # of any cause
        # Near enough, the events less those that each row's time would lead one to expect.
        y = event - np.nanmean(event) * 2 * pd.Series(y).rank(pct=True).to_numpy()
    used = ~np.isnan(y) & _has_reading(stand_in, name)
    given, own = stand_in.matrix(default.terms)[used], stand_in.matrix([(), (stand_in.own_form(name),)])[used, 1:]
    if used.sum() < given.shape[1] + _FEWEST_SPARE_ROWS:
        return np.inf  # With no way to tell, as with external validation data, it is taken to be strong.
    given, own = given[:, 1:] - given[:, 1:].mean(axis=0), own - own.mean(axis=0)
    own = np.hstack([own, own**2 - np.mean(own**2, axis=0)])
    exact = np.zeros(given.shape[1])
    y, other = _residual((y[used] - y[used].mean())[:, None], given, exact), _residual(own, given, exact)
    explained = np.sum((other @ _slopes(y, other, np.zeros(other.shape[1]))) ** 2)
    return float(np.sqrt(len(stand_in.table) * explained / max(np.sum(y**2) - explained, 1e-300)))
