"""The second opinion's estimate and its covariance."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from inla_me.arrays import Floats
from inla_me.opinion.analysis import Analysis, Evidence, has_gaps
from inla_me.opinion.covariate import Belief, Covariate
from inla_me.opinion.errors import ErrorFit, fit_error
from inla_me.opinion.predictors import with_means
from inla_me.opinion.regression import Estimate

WARM_UP = 4
_FEWEST_COPIES, _COPIES_ALWAYS_AFFORDED, _MOST_COPIES = 8, 25, 150
_CLOSE_ENOUGH = 0.05  # the Monte Carlo error of a slope, in standard errors
_WORK = 500_000  # rows times regressions, where each regression costs as much as this many rows more:
_OVERHEAD = 1500
_REGRESSIONS_IN_A_FIT = 3
_MOST_DIRECTIONS = 16
_SHIFT = 0.01  # in standard errors


@dataclass(frozen=True)
class Pooled:
    """On the real line, for the regression's free parameters."""

    point: Floats
    covariance: Floats
    between: Floats  # each parameter's variance between imputations
    copies: int
    has_gaps: bool
    first: Estimate  # on the first copy
    beliefs: dict[int, Belief]  # likewise


def pooled(analysis: Analysis, rng: np.random.Generator, effort: int) -> Pooled:
    """By Rubin's rules, with the uncertainty of the calibration added by the delta method.

    `effort` multiplies the work that imputations may take. At 0 there are only a few.
    """
    regression = analysis.regression
    values, errors = _error_parameters(analysis)
    evidence = {each.name: each.evidence(values)[0] for each in analysis.covariates}
    is_incomplete = has_gaps(list(evidence.values()))
    completions = analysis.completions(evidence, WARM_UP, rng)
    completed = next(completions)
    beliefs = analysis.beliefs(completed)
    first = regression.first_fit(regression.columns(beliefs))[0]
    points, estimate = [], first
    withins: list[Floats] = []
    most = _most_copies(analysis, evidence, effort) if effort else _FEWEST_COPIES
    for given in chain([beliefs], map(analysis.beliefs, completions)):
        columns = regression.columns(given)
        estimate, local = regression.fit(columns, estimate)
        points.append(estimate.point)
        if len(withins) < _FEWEST_COPIES:
            withins.append(regression.variances(columns, local, analysis.subjects))
        if not is_incomplete or len(points) == most or is_close_enough(np.array(points), np.mean(withins, axis=0)):
            break
    between = np.cov(np.transpose(points)).reshape(withins[0].shape) if is_incomplete else np.zeros_like(withins[0])
    covariance = np.mean(withins, axis=0) + (1 + 1 / len(points)) * between
    for each in (each for each in analysis.covariates if each.name in errors):
        shifts = np.array(list(_shifts(analysis, each, errors[each.name], values, completed, first)))
        covariance += shifts.T @ shifts
    return Pooled(np.mean(points, axis=0), covariance, between.diagonal(), len(points), is_incomplete, first, beliefs)


def _error_parameters(analysis: Analysis) -> tuple[Floats, dict[str, ErrorFit]]:
    """They start from the design's rough values, which the outcome had no part in."""
    values = np.array([parameter.start for parameter in analysis.design.parameters])
    errors: dict[str, ErrorFit] = {}
    noisy = [each for each in analysis.covariates if each.has_error]
    rough = {each.name: with_means(each.evidence(values)[0]) for each in analysis.covariates} if noisy else {}
    for each in noisy:
        predictors = analysis.predictors(each, rough)
        errors[each.name] = fit_error(analysis.design, each, predictors, analysis.weight(each), values)
        values = errors[each.name].values(values)
    return values, errors


def _most_copies(analysis: Analysis, evidence: Mapping[str, Floats], effort: int) -> int:
    regressions = _REGRESSIONS_IN_A_FIT * (1 + 2 * len(analysis.design.effects))
    regressions += sum(each.has_error for each in analysis.covariates)
    regressions += sum(each.shape[1] - 1 for each in evidence.values() if has_gaps([each]))
    afforded = effort * _WORK // (regressions * (analysis.design.row_count + _OVERHEAD))
    return int(np.clip(afforded, _COPIES_ALWAYS_AFFORDED, _MOST_COPIES))


def is_close_enough(points: Floats, within: Floats, error: float = _CLOSE_ENOUGH) -> bool:
    if len(points) < _FEWEST_COPIES:
        return False
    between = points.var(axis=0, ddof=1)
    return bool(np.all(between / len(points) < error**2 * (within.diagonal() + between)))


def _shifts(
    analysis: Analysis, covariate: Covariate, error: ErrorFit, values: Floats, completed: Evidence, estimate: Estimate
) -> Iterator[Floats]:
    """How the estimate moves when the calibration moves by a standard error, in each of its directions."""
    regression, name, calibrated = analysis.regression, covariate.name, analysis.calibrated(completed)
    before, own = covariate.evidence(values)[0], calibrated[name]
    assert own.parameters is not None
    unmoved = regression.local(regression.columns(analysis.beliefs(completed, calibrated)), estimate)
    size = len(error.point)
    directions = np.linalg.qr(np.random.default_rng(0).standard_normal((size, size)))[0][:_MOST_DIRECTIONS]
    for direction in directions @ np.linalg.cholesky(error.covariance).T * np.sqrt(size / len(directions)):
        change = covariate.evidence(error.values(values, _SHIFT * direction))[0] - before
        # Readings from donors move as those of the others do on average.
        evidence = completed | {name: completed[name] + with_means(change) * (completed[name] != 0)}
        moved = replace(own, parameters=own.parameters + _SHIFT * direction[len(error.free) :])
        local = regression.local(regression.columns(analysis.beliefs(evidence, calibrated | {name: moved})), estimate)
        yield unmoved.covariance @ (local.gradient - unmoved.gradient) / _SHIFT
