"""A fit's assumptions against its data. Each check is one file, and one entry in a list below."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import pandas as pd

from inla_me.checks import (
    auxiliary,
    berkson,
    change_scores,
    coarse_times,
    courses,
    curvature,
    differential,
    dispersion,
    error_growth,
    error_sd,
    instruments,
    moderators,
    non_detects,
    observed_range,
    possible_values,
    proportional_hazards,
    replicates,
    residual_shape,
    second_opinion,
    shape,
    unequal_variance,
    unlike_visits,
)
from inla_me.checks.completed import Completed, complete
from inla_me.checks.finding import Finding
from inla_me.results.joint import numerics
from inla_me.results.result import Result

Check = Callable[[Completed], Iterator[Finding]]
OF_COVARIATES: tuple[Check, ...] = (
    error_sd.check,
    replicates.check,
    error_growth.check,
    differential.check,
    instruments.check,
    instruments.of_the_outcome,
    berkson.check,
    change_scores.check,
    non_detects.check,
    possible_values.check,
    observed_range.check,
    shape.check,
    moderators.check,
    auxiliary.check,
)
# With competing risks, these are run for each cause.
OF_OUTCOMES: tuple[Check, ...] = (
    dispersion.check,
    unequal_variance.check,
    unlike_visits.check,
    curvature.check,
    proportional_hazards.check,
    coarse_times.check,
)
COLUMNS = ["check", "variable", "measure", "size", "limit", "p_value", "breached", "message"]
_FALSE_ALARMS = 0.01  # of fits: once for the second opinion, and once shared between all the other findings
_DOUBTFUL = 0.02  # a p-value, with no allowance for the number of checks
_MOST_MESSAGES_OF_A_CHECK = 2


def _of_cause(finding: Finding, cause: str) -> Finding:
    if not cause:
        return finding
    return replace(
        finding, variable=f"{cause}, {finding.variable}", message=f"For the cause {cause}: {finding.message}"
    )


def _judged(result: Result) -> list[tuple[Finding, bool]]:
    return result.remembered("checks", lambda: _run(result))


def _completed(result: Result) -> Completed:
    return result.remembered("completed", lambda: complete(result))


def _of_outcomes(result: Result) -> list[Finding]:
    def run() -> list[Finding]:
        with numerics():
            views = _completed(result).by_cause()
            return [_of_cause(each, view.cause) for view in views for check in OF_OUTCOMES for each in check(view)]

    return result.remembered("checks of outcomes", run)


def misfits(result: Result) -> list[str]:
    """In words, the clear departures from the outcome model, however small: the clearest first."""
    with numerics():
        findings = [*_of_outcomes(result), *residual_shape.findings(_completed(result))]
    findings = [each for each in findings if not each.is_skipped]
    clear = sorted((each for each in findings if each.p_value < _FALSE_ALARMS / len(findings)), key=lambda x: x.p_value)
    return list(dict.fromkeys(f"{each.check} of {each.variable!r}" for each in clear))


def verdict_of_opinion(result: Result) -> Finding | None:
    """The second opinion's finding, if it is a breach."""
    return next((each for each, is_bad in _judged(result) if is_bad and each.check == second_opinion.NAME), None)


def _run(result: Result) -> list[tuple[Finding, bool]]:
    if result.design.unrolled:
        found = list(courses.check(result))
        return [(each, each.is_breached(_FALSE_ALARMS / len(found))) for each in found]
    data = _completed(result)
    with numerics():
        findings = [finding for check in OF_COVARIATES for finding in check(data)] + _of_outcomes(result)
        opinions = list(second_opinion.check(data))
    level = _FALSE_ALARMS / max(sum(not each.is_skipped for each in findings), 1)
    judged = [(each, each.is_breached(level)) for each in findings]
    return judged + [(each, each.is_breached(_FALSE_ALARMS)) for each in opinions]


def checks_frame(result: Result) -> pd.DataFrame:
    rows = [
        (each.check, each.variable, each.measure, each.size, each.limit, each.p_value, bad, each.message * bad)
        for each, bad in _judged(result)
    ]
    return pd.DataFrame(rows, columns=COLUMNS).astype(
        {"size": float, "limit": float, "p_value": float, "breached": bool}
    )


def breaches(result: Result) -> list[str]:
    """The warnings. Where many variables fail one check, the worst speaks for them all."""
    failed: dict[str, dict[str, Finding]] = {}
    for finding, is_breached in _judged(result):
        if is_breached:
            failed.setdefault(finding.check, {}).setdefault(finding.variable, finding)
    messages = []
    for by_variable in failed.values():
        worst, *others = sorted(by_variable.values(), key=lambda each: -each.size / each.limit)
        if len(others) < _MOST_MESSAGES_OF_A_CHECK:
            messages += [each.message for each in by_variable.values()]
        else:
            names = ", ".join(repr(each.variable) for each in others)
            messages.append(f"{worst.message} The same check fails for {names}: see `checks()`.")
    return messages


def doubts(result: Result) -> list[str]:
    """A note on departures that would matter, but are not clear enough for a warning."""
    found = [each for each, is_breached in _judged(result) if not is_breached and each.is_breached(_DOUBTFUL)]
    listed = "; ".join(f"{each.check} of {each.variable!r} (p = {each.p_value:.1g})" for each in found)
    return [f"The checks leave a doubt, too weak for a warning: {listed}. See `checks()`."] if found else []
