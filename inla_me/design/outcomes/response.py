"""Reads the left side of a formula."""

import numpy as np

from inla_me.arrays import Floats
from inla_me.design.draft import Draft, FitDraft
from inla_me.design.outcomes.categories import outcome_values
from inla_me.design.outcomes.follow_up import read_follow_up, require
from inla_me.design.outcomes.model import Observed
from inla_me.design.terms.variables import numbers
from inla_me.distributions import Family, Response
from inla_me.distributions.survival import events
from inla_me.errors import InputError
from inla_me.spec.formula import Outcome


def read_outcome(fit: FitDraft, outcome: Outcome, family: Family) -> Observed:
    observed = read_follow_up(fit, outcome) if outcome.event else _read_values(fit, outcome, family)
    has = ~np.isnan(observed.response.value)
    for bad, requirement in family.invalid(observed.response):
        require(fit, outcome.value, bad & has, f"{requirement}, for the {family.label} family")
    _require_variation(outcome, family, observed.response.take(has))
    return observed


def unknown_response(draft: Draft) -> Response:
    """Of rows to predict. Those that do not give their trials or their weight have 1."""
    source, count = draft.spec.trials or draft.spec.weights or 1.0, len(draft.table)
    if isinstance(source, str) and source not in draft.table:
        source = 1.0
    weight = draft.by_row(source, draft.all_rows >= 0, "`trials` or `weights`")
    return Response(np.full(count, np.nan), weight, np.zeros(count))


def _read_values(fit: FitDraft, outcome: Outcome, family: Family) -> Observed:
    rows, spec = np.arange(len(fit.table)), fit.spec
    value, categories = outcome_values(fit, outcome.value, family)
    weight: Floats = np.ones(len(rows))
    observed = ~np.isnan(value)
    if outcome.failures:
        weight = np.where(observed, value + numbers(fit, outcome.failures, rows), 1.0)
        require(fit, outcome.failures, ~(weight >= 1) | (weight % 1 > 0), "a count that leaves at least one trial")
    elif spec.trials is not None:
        has_trials = ~fit.table.is_missing(spec.trials) if isinstance(spec.trials, str) else observed
        weight = fit.by_row(spec.trials, observed | has_trials, "`trials`")
        if np.any(weight % 1 > 0):
            raise InputError(f"`trials` must be whole numbers; got {weight[weight % 1 > 0][0]:g}.")
    elif spec.weights is not None:
        weight = fit.by_row(spec.weights, np.ones(len(rows), dtype=bool), "`weights`")
    return Observed(Response(value, weight), categories)


def _require_variation(outcome: Outcome, family: Family, response: Response) -> None:
    if not len(response.value):
        raise InputError(f"The outcome {outcome.label} is missing in every row. Check its column.")
    counts_events = family.is_survival or family.link != "identity"
    if counts_events and not np.any(events(response) if family.is_survival else response.value):
        raise InputError(f"The outcome {outcome.label} has no events: it is 0 in every row. Check its coding.")
    share = response.value / response.weight if family.takes_trials else response.value
    if not family.is_survival and np.ptp(share) == 0:
        raise InputError(f"The outcome {outcome.label} is constant, so there is nothing to explain. Check its column.")
