"""The checks of a fit with courses over time. The others take one row for each outcome, and so do not apply."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from inla_me.checks.finding import Finding, skipped
from inla_me.design.courses.trends import Trend, Trends
from inla_me.design.defaults.courses import BEND, trends_of
from inla_me.results.result import Result
from inla_me.spec.formula import RightSide, Term, parse_right_side
from inla_me.spec.markers import markers

NAME = "course"
_OWN_SLOPES = 0.05
_GROWTH = 2.0  # of the error's SD, from the lowest third of the true values to the highest
_FEWEST_RESIDUALS = 60
_TAKE_THE_DEFAULT = "Remove its `imputation`, to get a course that fits."
_OWN_BENDS = 0.15
_WHY_NOT = "it is not available with `time`"


def check(result: Result) -> Iterator[Finding]:
    spec = result.problem.spec
    for name, keys in markers(spec).items():
        found = trends_of(spec, result.problem.table, name)
        yield from _shape(name, str(keys.time), parse_right_side(str(keys.imputation)), found)
        if keys.scale == "linear" and not (keys.error_weights or keys.error_by or keys.error_sd):
            yield from _error_growth(name, found)
    survival = ["proportional hazards"] * result.design.outcome.family.is_survival
    for other in ("curvature", *survival, "second opinion"):
        yield skipped(other, "", _WHY_NOT)


def _shape(name: str, time: str, side: RightSide, found: Trends) -> Iterator[Finding]:
    def timed(terms: tuple[Term, ...]) -> list[bool]:
        """For each use of the time, whether it is a plain one."""
        return [part.column == time for term in terms for part in term if time in part.columns]

    def finding(trend: Trend, limit: float, measure: str, fault: str, advice: str = _TAKE_THE_DEFAULT) -> Finding:
        message = f"The readings of {name!r} {fault}. That can bias its effect. {advice}"
        return Finding(
            NAME, name, f"variance of {measure}, over the error's", trend.size, limit, trend.p_value, message
        )

    own = timed(tuple(term for effect in side.effects for term in effect.terms))
    if not timed(side.terms):
        yield finding(found.common_slope, BEND[0], "a common slope", f"move with {time!r}, but its course is level")
    elif all(timed(side.terms)):
        yield finding(found.common_bend, BEND[0], "a common bend", f"bend over {time!r}, but its course is straight")
    if not own:
        yield finding(
            found.own_slopes, _OWN_SLOPES, "own slopes", "rise faster in some subjects, but all share a slope"
        )
    elif all(own):
        advice = f"Write its random effects with a spline: (1 + ns({time}, 2) | ...)."
        fault = "bend in ways that differ between subjects, which its course takes for error"
        yield finding(found.own_bends, _OWN_BENDS, "own bends", fault, advice)


def _error_growth(name: str, found: Trends) -> Iterator[Finding]:
    has = ~np.isnan(found.residuals)
    if has.sum() < _FEWEST_RESIDUALS:
        return
    sizes = np.abs(found.residuals[has])[np.argsort(found.fitted[has])]
    low, _, high = np.array_split(sizes, 3)
    if not low.any():
        return
    # A subject's residuals go together, so each counts as half.
    error = np.sqrt(2 * sum(each.var() / len(each) for each in (low, high)))
    ratio, p_value = float(high.mean() / low.mean()), float(special.ndtr((low.mean() - high.mean()) / error))
    message = (
        f"The readings of {name!r} scatter {ratio:.1f} times as widely at high values as at low, but the model takes "
        "their error as constant. Give it `scale: log`."
    )
    yield Finding("error growth", name, "ratio of error SDs", ratio, _GROWTH, p_value, message)
