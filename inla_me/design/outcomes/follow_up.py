"""A survival outcome as people code it: the time, the status and the time of entry."""

import numpy as np

from inla_me.arrays import Bools, Floats
from inla_me.design.draft import Draft
from inla_me.design.outcomes.model import Observed
from inla_me.design.terms.variables import exact_factor, factor_parts, numbers
from inla_me.distributions import Response
from inla_me.errors import InputError
from inla_me.spec.expression import Expression
from inla_me.spec.formula import Outcome

_MOST_CAUSES = 10
_WORDS_FOR_CENSORED = ("0", "alive", "censor", "censored", "false", "no", "none")


def require(draft: Draft, variable: Expression, bad: Bools, requirement: str) -> None:
    if bad.any() and variable.columns:
        draft.table.refuse(variable.columns[0], bad, f"{variable.label} must be {requirement}.")


def read_follow_up(draft: Draft, outcome: Outcome) -> Observed:
    assert outcome.event
    rows = np.arange(len(draft.table))
    days = _days_followed(draft, outcome)
    time = numbers(draft, outcome.value, rows) if days is None else days
    if outcome.event.function in ("C", "factor"):
        event, causes = _causes(draft, outcome.event)
    else:
        event, causes = _status(draft, outcome.event), ()
    if half_known := int(np.sum(np.isnan(event) != np.isnan(time))):
        draft.warnings.append(f"{half_known:,} rows have only one of time and event; their outcome counts as missing.")
    time, event = np.where(np.isnan(event), np.nan, time), np.nan_to_num(event)
    for number, cause in enumerate(causes, start=1):
        if not np.any((event == number) & ~np.isnan(time)):
            raise InputError(f"The cause {cause!r} has no event with a known time. Remove that level.")
    require(draft, outcome.value, time < 0, "a time, 0 or more")
    if not outcome.entry or days is not None:
        return Observed(Response(_without_zeros(draft, outcome.value, time), np.ones(len(rows)), event), causes=causes)
    entry = np.where(np.isnan(time), 0.0, numbers(draft, outcome.entry, rows))
    require(draft, outcome.entry, ~(entry >= 0), "an entry time, 0 or more")
    is_instant = time == entry
    require(draft, outcome.value, (time < entry) | (is_instant & ~np.any(time > entry)), "later than the entry time")
    if is_instant.any():
        draft.notes.append(
            f"{is_instant.sum():,} rows, with {np.count_nonzero(event[is_instant]):,.0f} events, end on entry. "
            "They were never at risk, so as in R their outcome counts as missing. To count them, add to their times."
        )
    time, entry = np.where(is_instant, np.nan, time), np.where(is_instant, 0.0, entry)
    return Observed(Response(time, np.ones(len(rows)), event, entry), causes=causes)


def _days_followed(draft: Draft, outcome: Outcome) -> Floats | None:
    """Where entry and exit are dates. The calendar has no origin, so each row's clock starts at its entry."""
    entry, end, table = outcome.entry and outcome.entry.column, outcome.value.column, draft.table
    if not end or not table.has_dates(end):
        return None
    if not entry or not table.has_dates(entry):
        raise InputError(
            f"The time {end!r} holds dates, so follow-up needs a date to start from: surv(entry, {end}, event)."
        )
    first, last = table.days(entry, end)
    require(draft, outcome.entry or outcome.value, np.isnan(first) & ~np.isnan(last), "a date")
    require(draft, outcome.value, last < first, f"no earlier than {entry}")
    draft.notes.append(
        f"The time is the days from {entry!r} to {end!r}, so every row starts at 0. For another clock, such as age "
        f"or the time since a person's first row, subtract its date: surv({entry} - birth, {end} - birth, event)."
    )
    return last - first


def _causes(draft: Draft, variable: Expression) -> tuple[Floats, tuple[str, ...]]:
    """As in R, the first level of a factor means censored, and each other one is a cause. Also those, if several."""
    inside, listed = factor_parts(variable)
    if not inside.column:
        raise InputError(f"{variable.label} must be given a plain column. Compute it in the data.")
    factor = exact_factor(draft, variable)
    censored, *causes = factor.levels
    if not listed and censored.casefold() not in _WORDS_FOR_CENSORED:
        raise InputError(
            f"Say which value of {inside.label} means censored: factor({inside.text}, ref={censored!r}), or another of "
            f"{', '.join(causes[:_MOST_CAUSES])}."
        )
    if len(causes) > _MOST_CAUSES:
        raise InputError(f"{variable.label} has {len(causes):,} causes; the limit is {_MOST_CAUSES}. Merge some.")
    if len(causes) > 1:
        draft.notes.append(
            f"In {inside.label}, {censored} means censored, and the others are competing causes: {', '.join(causes)}. "
            "Each has its own hazard; beta[cause, term] is a log ratio of that hazard, not of the cause's risk."
        )
    return np.where(factor.codes < 0, np.nan, factor.codes), tuple(causes) if len(causes) > 1 else ()


def _status(draft: Draft, variable: Expression) -> Floats:
    status = numbers(draft, variable, np.arange(len(draft.table)), yes_no=True)
    known = ~np.isnan(status)
    if np.any(status == 2) and np.isin(status[known], (1, 2)).all():
        draft.notes.append(f"{variable.label} is coded 1 and 2, so as in R 1 means censored and 2 an event.")
        return status - 1
    requirement = (
        "1 or yes (an event), or 0 or no; or else 2 (an event) or 1 in every row. "
        f"To take one code as the event and the others as censoring, write {variable.label} == CODE; "
        f"for competing risks, write factor({variable.label})"
    )
    require(draft, variable, ~np.isin(status, (0, 1)) & known, requirement)
    return status


def _without_zeros(draft: Draft, variable: Expression, time: Floats) -> Floats:
    """A time of zero was rounded down. It keeps its place before all the others."""
    if not (is_zero := time == 0).any():
        return time
    if not np.any(time > 0):
        raise InputError(f"The time {variable.label} is 0 in every row. Check its column.")
    half = float(time[time > 0].min()) / 2
    draft.notes.append(
        f"{is_zero.sum():,} rows have a time of 0. It is taken as {half:.4g}, half of the next shortest."
    )
    return np.where(is_zero, half, time)
