"""What the outcome model conditions on, but an imputation model must not: it holds the outcome, or a reading."""

from collections.abc import Sequence

import numpy as np

from inla_me.arrays import Floats
from inla_me.design.defaults.stand_in import StandIn
from inla_me.design.terms.rough_fit import Target, rough_fit
from inla_me.design.terms.variables import numbers
from inla_me.errors import InputError
from inla_me.spec.checks import family_of, log_size
from inla_me.spec.expression import Expression
from inla_me.spec.formula import parse_formula

_SAME = 0.9999  # a correlation
_CLEAR = 2.0  # standard errors


def is_ended_by_events(stand_in: StandIn, log_time: Expression) -> bool:
    """Whether an offset, or a number of trials, is time at risk that an event cuts short.

    Events grow in proportion to a true exposure. They do not where it is the event that stops the clock.
    """
    spec, family = stand_in.spec, family_of(stand_in.spec)
    is_trials = log_time == log_size(spec)
    is_log_odds = family.takes_trials and not is_trials
    has_trials = spec.trials is not None or log_size(spec) is not None
    if family.is_survival or not (family.link == "log" or family.takes_trials) or (is_log_odds and has_trials):
        return False
    outcome, side = parse_formula(spec.formula)
    try:
        events = stand_in.outcome_numbers(outcome.value)
        time = numbers(stand_in.draft, log_time, stand_in.draft.all_rows)
        others = stand_in.matrix(list(dict.fromkeys([(), *side.terms])))
    except InputError:
        return False  # The data have a fault. Building the design will name it in the user's terms.
    used = ~np.isnan(events + time)
    events, time, others = events[used], time[used], others[used]
    if not np.any(events > 0) or events.min() < 0:
        return False
    others = others / np.maximum(np.abs(others).max(axis=0), 1e-300)
    own = time - others @ np.linalg.lstsq(others, time)[0]
    if own.std() < 1e-8:
        return False  # the formula holds it too, with a free coefficient
    target = Target("logistic" if is_log_odds else "loglinear", events, np.ones(len(events)))
    power = rough_fit(target, np.column_stack([own, others]), np.zeros(len(events))).coefficients[0]
    standard_error = 1 / (own.std() * np.sqrt(events.sum()))
    return bool(power < min(0.5, 1 - _CLEAR * standard_error))


def readings_among(stand_in: StandIn, name: str, columns: Sequence[str]) -> set[str]:
    """The columns that are the covariate's own readings or their mean, under whatever name and in whatever unit."""
    keys = stand_in.spec.covariates[name]
    own = {*keys.observed, *filter(None, [keys.validation])} - {name}
    found = own & set(columns)
    if not keys.errors or keys.type != "continuous":
        return found
    views = [*stand_in.readings(name).T, stand_in.mean_reading(name)]
    for column in set(columns) - found - stand_in.spec.covariates.keys():
        values = stand_in.numbers(column)
        if values is not None and any(_is_same(values, view) for view in views):
            found.add(column)
    return found


def _is_same(first: Floats, second: Floats) -> bool:
    both = (np.abs(first) < 1e100) & (np.abs(second) < 1e100)
    first, second = first[both], second[both]
    if len(first) < 10 or not (np.ptp(first) and np.ptp(second)):
        return False
    return bool(abs(np.corrcoef(first, second)[0, 1]) > _SAME)
