"""Times that are recorded coarsely shrink hazard ratios: a little under Efron's rule, and much if taken as exact."""

from collections.abc import Callable, Iterator

import numpy as np

from inla_me.arrays import Floats
from inla_me.checks.completed import Completed
from inla_me.checks.finding import Finding, skipped
from inla_me.design.outcomes.baseline import uses_efron
from inla_me.design.outcomes.partial_likelihood import CoxFit

NAME = "coarse times"
_LIMIT = 1.0
_ROUNDS = 12
_FEW_TIES = 0.01  # of a risk set, at a typical event


def check(data: Completed) -> Iterator[Finding]:
    if not data.partial_likelihoods:
        return
    fit, spec = data.partial_likelihoods[0], data.spec
    risks, is_cox = fit.risks, bool(data.outcome.family.steps)
    at_risk = risks.at_risk(np.ones((len(fit.risk), 1)))[:, 0]
    if np.average((risks.counts - 1) / at_risk, weights=risks.counts) < _FEW_TIES:
        return
    if is_cox and not uses_efron(spec):
        return  # the design has measured its baseline against the partial likelihood
    if data.is_survey:
        yield skipped(NAME, "", data.WHY_NO_SURVEY)
        return
    score = fit.score if is_cox else _score(fit, np.ones_like)
    gap = _score(fit, lambda hazard: hazard / -np.expm1(-hazard)) - score
    shifts = np.abs(gap @ fit.in_standard_errors) * np.sqrt(data.result.design.row_count / data.design.row_count)
    name = list(data.columns)[int(shifts.argmax())]
    remedy = (
        "Fit one row for each period at risk, with the binomial family, the cloglog link and the period as a factor."
        if is_cox
        else "Use the cox family with its default baseline, which allows for ties."
    )
    yield Finding(
        NAME,
        name,
        "standard errors by which tied times move its coefficient",
        float(shifts.max()),
        _LIMIT,
        0.0,
        f"The times are so coarse that their ties shrink the hazard ratios. They move that of {name!r} by about "
        f"{shifts.max():.2g} standard errors{', as they do in coxph' * is_cox}. {remedy}",
    )


def _score(fit: CoxFit, credit: Callable[[Floats], Floats]) -> Floats:
    """Of a likelihood with a free hazard at each event time, in which an event counts as `credit(its hazard)`.

    With 1 that is Breslow's, which takes ties as exact. The other is that of an event somewhere in a period.
    """
    risks, jumps = fit.risks, fit.jumps
    time, whole = risks.end[risks.event] - 1, risks.at_risk(fit.risk[:, None])[:, 0]
    for _ in range(_ROUNDS):
        credits = credit(jumps[time] * fit.risk[risks.event])
        jumps = np.bincount(time, credits) / whole
    return credits @ fit.columns[risks.event] - (fit.risk * risks.while_at_risk(jumps)) @ fit.columns
