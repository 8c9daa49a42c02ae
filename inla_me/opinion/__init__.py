"""A second opinion: the slopes by methods in which the outcome model does not shape the true values.

The joint model lets its true values absorb whatever the outcome model cannot explain. Regression calibration and
imputation from donors cannot do that, so where they part from it an assumption is at work.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from inla_me.arrays import Floats
from inla_me.design.defaults.stand_in import StandIn
from inla_me.design.problem import Problem
from inla_me.design.terms.columns import INTERCEPT
from inla_me.engines.posterior import SCORES, Marginal
from inla_me.errors import InputError
from inla_me.opinion.analysis import Analysis
from inla_me.opinion.covariate import Unavailable
from inla_me.opinion.pooling import Pooled, pooled
from inla_me.opinion.rehearsal import REHEARSALS, Rehearsed, rehearsed
from inla_me.results.joint import numerics
from inla_me.results.result import Result
from inla_me.results.row_sample import RowSample, sample_rows
from inla_me.spec.formula import parse_formula, parse_right_side
from inla_me.spec.schema import ModelSpec

__all__ = ["Opinion", "Unavailable", "analysis_of", "obstacle", "quick_opinion", "rough_opinion", "second_opinion"]

_DRAWS = 4000
_EFFORT_TO_SHOW = 4
# The rows that are always afforded, and of more, one in how many.
_SAMPLE, _SAMPLE_WITH_GAPS = (25_000, 8), (6000, 30)
_MOST_CASES = 64  # combinations of misclassified categories


@dataclass(frozen=True)
class Opinion:
    rows: RowSample
    analysis: Analysis
    pooled: Pooled

    @property
    def method(self) -> str:
        has_error = any(keys.errors for keys in self.rows.result.problem.spec.covariates.values())
        methods = ["regression calibration"] * has_error + ["chained imputation from donors"] * self.pooled.has_gaps
        return " and ".join(methods)

    @cached_property
    def slopes(self) -> dict[int, int]:
        """By their places among the regression's parameters, their places in the design."""
        parameters = self.analysis.design.parameters
        return {
            place: at
            for place, at in enumerate(self.analysis.regression.free.positions.tolist())
            if parameters[at].kind == "beta" and not parameters[at].name.endswith((f"[{INTERCEPT}]", f" {INTERCEPT}]"))
        }

    @property
    def marginals(self) -> dict[str, Marginal]:
        """Of the slopes, in the user's units."""
        found = {}
        for place, at in sorted(self.slopes.items(), key=lambda pair: pair[1]):
            parameter = self.analysis.design.parameters[at]
            mean, sd = self.pooled.point[place], np.sqrt(self.pooled.covariance[place, place])
            mean, sd = float(mean * parameter.scale), float(sd * parameter.scale)
            found[parameter.name] = Marginal(mean, sd, mean + sd * SCORES)
        return found

    @cached_property
    def draws(self) -> Floats:
        """Like a posterior's, from a normal distribution with exactly the estimate's mean and covariance.

        Parameters outside the outcome model, and those of random effects, stand at the joint model's medians.
        """
        noise = np.random.default_rng(0).standard_normal((_DRAWS // 2, len(self.pooled.point)))
        noise = np.linalg.qr(noise)[0] * np.sqrt(len(noise))
        sizes, axes = np.linalg.eigh(self.pooled.covariance)
        with numerics():
            points = self.pooled.point + np.vstack([noise, -noise]) @ (axes * np.sqrt(np.abs(sizes))).T
            return self.analysis.regression.values(points)

    def rehearsals(self) -> Iterator[Rehearsed]:
        """Ever more precise. They end early if the method fails on data that come from the joint model."""
        rng = np.random.default_rng([self.rows.result.seed, 3])
        with suppress(Unavailable, np.linalg.LinAlgError):
            yield from rehearsed(self.analysis, self.pooled, self.rows.joint_draws(REHEARSALS), rng)


def second_opinion(result: Result) -> Opinion | Unavailable:
    """The one that is shown: of all the rows. It follows the fit's seed, so a stored fit gives the same."""
    return result.remembered("second opinion", lambda: _opinion(RowSample.whole(result), _EFFORT_TO_SHOW))


def quick_opinion(result: Result) -> Opinion | Unavailable:
    """The one that checks a fit: with fewer imputations, and of a sample of the rows where they are many."""

    def compute() -> Opinion | Unavailable:
        has_gaps = any(np.isnan(true.readings).all(axis=1).any() for true in result.design.true_values)
        rows = sample_rows(result, *(_SAMPLE_WITH_GAPS if has_gaps else _SAMPLE))
        return second_opinion(result) if rows.is_whole and not has_gaps else _opinion(rows, effort=1)

    return result.remembered("quick opinion", compute)


def rough_opinion(problem: Problem, result: Result) -> Opinion | Unavailable:
    """Of the fit's model with more terms. It serves only a test, so it gets few imputations."""
    return _opinion(RowSample(result, problem.design, problem.table), effort=0, wider=problem.spec)


def analysis_of(rows: RowSample, wider: ModelSpec | None = None) -> Analysis:
    result = rows.result
    names = (parameter.name for parameter in result.design.parameters)
    medians = dict(zip(names, np.median(result.posterior.draws[:500], axis=0), strict=True))
    typical = np.array([medians.get(parameter.name, parameter.start) for parameter in rows.design.parameters])
    return Analysis(rows.design, StandIn(wider or result.problem.spec, rows.table), typical)


def _opinion(rows: RowSample, effort: int, wider: ModelSpec | None = None) -> Opinion | Unavailable:
    result = rows.result
    if reason := obstacle(result.problem):
        return Unavailable(reason)
    try:
        with numerics():
            analysis = analysis_of(rows, wider)
            rng = np.random.default_rng([result.seed, 2])
            opinion = Opinion(rows, analysis, pooled(analysis, rng, effort))
    except Unavailable as failure:
        return failure
    except (np.linalg.LinAlgError, InputError):
        return Unavailable("its equations have no solution for these data")
    if not opinion.method:
        return Unavailable("no covariate has error or gaps")
    return opinion if opinion.slopes else Unavailable("the formula has no slope to estimate")


def obstacle(problem: Problem) -> str | None:
    spec, design = problem.spec, problem.design
    outcome = parse_formula(spec.formula)[0]
    if not spec.covariates:
        return "no covariate has error or gaps"
    if design.unrolled:
        return "neither calibration nor donors can follow a course over time"
    if not design.outcome.family.has_density:
        return f"only R-INLA knows the {design.outcome.family.label} likelihood"
    if design.outcome.family.ties_rows:
        return "its regression cannot follow the correlations between a subject's visits"
    if any(field.kind == "matern" for field in design.fields):
        return "neither calibration nor donors can follow a spatial field"
    if spec.error_correlations or spec.outcome_sd is not None:
        return "calibration takes the errors to be unrelated, and the outcome to have none of a known size"
    if spec.outcome_errors == "classical":
        return "calibration takes the outcome to be read in its true units"
    if design.completed_outcome:
        return "donors fill no gaps in the outcome, so they cannot use the auxiliary columns for those"
    cases = 1
    for true in design.true_values:
        keys, name = spec.covariates[true.name], true.name
        cases *= len(true.categories) if "misclassification" in keys.errors else 1
        if keys.missingness and not spec.covariates.keys().isdisjoint(parse_right_side(keys.missingness).columns):
            return f"donors cannot stand for values of {name!r} that are missing not at random"
        if true.sides is not None and true.sides.any():
            return f"no donor has a value of {name!r} past its detection limit"
        if true.function:
            return f"calibration takes {name!r} to have one part, and it has two"
        if keys.error_ratio:
            return f"only the outcome model identifies the error of {name!r}"
        biasing = {column for text in keys.bias_predictors.values() for column in parse_right_side(text).columns}
        if keys.personal_bias or not biasing.isdisjoint(spec.covariates):
            return f"calibration takes the errors of {name!r} to be independent of each other, and of other true values"
        if keys.error_by in outcome.columns:
            return f"calibration takes the error of {name!r} to be unrelated to the outcome"
        if keys.berkson_group or (keys.validation and len(set(keys.errors)) > 1):
            return f"calibration does not cover the Berkson error of {name!r}, which is shared or validated"
    return "the misclassified covariates have too many combinations" if cases > _MOST_CASES else None
