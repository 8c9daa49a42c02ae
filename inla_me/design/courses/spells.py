"""The stretches of time for which a row of the table holds, and points in them at which to take the hazard."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from inla_me.arrays import Floats, Ints
from inla_me.design.draft import Draft
from inla_me.design.effects.request import grouping
from inla_me.distributions import Response
from inla_me.distributions.survival import entries, events
from inla_me.errors import InputError
from inla_me.spec.markers import clock

_FURTHEST_FOLLOW_UP = 6  # times the last reading's time
_SEGMENTS_IN_THE_LONGEST = 6
_SHORT = 1 / 24  # of the longest follow-up: one node integrates such a segment nearly as well as two do a long one
# Where the nodes lie in a segment, and where each one's piece of it ends. In Radau's rule the last node is the event.
_MIDPOINT = (np.array([0.5]), np.array([1.0]))
_GAUSS = (0.5 + np.array([-0.5, 0.5]) / 3**0.5, np.array([0.5, 1.0]))
_RADAU = (np.array([0.4 - 6**0.5 / 10, 0.4 + 6**0.5 / 10, 1.0]), np.array([(16 - 6**0.5) / 36, 8 / 9, 1.0]))


class Visits(NamedTuple):
    """By data row."""

    subject: Ints
    time: Floats

    @property
    def order(self) -> Ints:
        return np.lexsort((self.time, self.subject))


class Spells(NamedTuple):
    row: Ints  # whose covariates hold
    start: Floats
    stop: Floats
    event: Floats  # at the stop: 0, or a cause's number

    def take(self, chosen: np.ndarray | slice) -> "Spells":
        return Spells(self.row[chosen], self.start[chosen], self.stop[chosen], self.event[chosen])


def read_visits(draft: Draft) -> Visits:
    subject, time = clock(draft.spec)
    if draft.table.has_dates(time):
        raise InputError(f"`time` must be on the outcome's time scale, but {time!r} holds dates. Subtract the start.")
    times = draft.table.numbers(time)
    if (missing := np.isnan(times)).any():
        draft.table.refuse(time, missing, "It is the time of a visit, so every row needs one. Fill it in.")
    return Visits(np.unique(grouping(draft, subject).codes, return_inverse=True)[1], times)


def between_visits(visits: Visits, response: Response) -> Response:
    """From one outcome for each subject to start-stop rows: a visit holds until the next, and the first from entry."""
    has, count = ~np.isnan(response.value), visits.subject.max() + 1
    entry, end, event = np.zeros(count), np.full(count, np.nan), np.zeros(count)
    for own, given in ((entry, entries(response)), (end, response.value), (event, events(response))):
        own[visits.subject[has]] = given[has]
    order = visits.order
    subject, time = visits.subject[order], visits.time[order]
    is_first, is_last = np.diff(subject, prepend=-1) > 0, np.diff(subject, append=count) > 0
    start, stop = np.empty((2, len(order)))
    start[order] = np.where(is_first, entry[subject], np.maximum(time, entry[subject]))
    stop[order] = np.minimum(np.where(is_last, np.inf, np.roll(time, -1)), end[subject])
    is_at_risk = stop > start
    ended = np.where(is_at_risk & (stop == end[visits.subject]), event[visits.subject], 0.0)
    return Response(np.where(is_at_risk, stop, np.nan), response.weight, ended, np.where(is_at_risk, start, 0.0))


def spells_of(response: Response) -> Spells:
    rows = np.flatnonzero(~np.isnan(response.value))
    return Spells(rows, entries(response)[rows], response.value[rows], events(response)[rows])


def check_follow_up(draft: Draft, visits: Visits, spells: Spells, end_column: str) -> None:
    time, subject = clock(draft.spec)[1], visits.subject[spells.row]
    order = np.lexsort((spells.start, subject))
    overlaps = np.zeros(len(visits.time), dtype=bool)
    overlaps[spells.row[order[1:]]] = (np.diff(subject[order]) == 0) & (
        spells.start[order[1:]] < spells.stop[order[:-1]]
    )
    if overlaps.any():
        problem = (
            "A subject's rows must either all hold the same outcome, or be start-stop rows that do not overlap: "
            "surv(start, stop, event)."
        )
        draft.table.refuse(end_column, overlaps, problem)
    ends = np.full(visits.subject.max() + 1, -np.inf)
    np.maximum.at(ends, subject, spells.stop)
    is_late = (visits.time > ends[visits.subject] * (1 + 1e-9)) & np.isfinite(ends[visits.subject])
    if is_late.any():
        problem = (
            f"That is after the subject's follow-up ended. If {time!r} and {end_column!r} are on different time "
            "scales, put them on one. Otherwise remove the visits after the event or the censoring."
        )
        draft.table.refuse(time, is_late, problem)
    last, first_entry = visits.time.max(), np.quantile(spells.start, 0.1)
    if _FURTHEST_FOLLOW_UP * last < spells.stop.max() or last < first_entry:
        raise InputError(
            f"{time!r} runs up to {last:.4g}, but follow-up from {spells.start.min():.4g} to {spells.stop.max():.4g}, "
            "so they seem to be on different time scales. Give them one unit and one origin. If they have, the "
            "readings say little of the later course: censor the follow-up sooner."
        )


def merged(spells: Spells, subject: Ints, covariates: Floats) -> Spells:
    """Joins a subject's adjacent spells that have the same `covariates`, shape (data rows, columns)."""
    spells = spells.take(np.lexsort((spells.start, subject[spells.row])))
    before, after = spells.take(slice(-1)), spells.take(slice(1, None))
    goes_on = (subject[before.row] == subject[after.row]) & (before.stop == after.start) & (before.event == 0)
    goes_on &= np.all(covariates[before.row] == covariates[after.row], axis=1)
    first, last = spells.take(np.append(True, ~goes_on)), spells.take(np.append(~goes_on, True))
    return Spells(first.row, first.start, last.stop, last.event)


def cut(spells: Spells, times: Sequence[float] | Floats) -> Spells:
    edges = np.unique(times)
    first, last = np.searchsorted(edges, spells.start, "right"), np.searchsorted(edges, spells.stop, "left")
    source, number = _repeated(last - first + 1)
    parts, place = spells.take(source), first[source] + number
    padded, is_last = np.concatenate([[-np.inf], edges, [np.inf]]), place == last[source]
    start, stop = np.maximum(parts.start, padded[place]), np.minimum(parts.stop, padded[place + 1])
    return Spells(parts.row, start, stop, parts.event * is_last)


def pieces(spells: Spells, longest: float) -> tuple[Spells, Floats]:
    """Start-stop rows, and for each the time whose hazard ratio stands for all of it.

    Their lengths are the weights of Gauss's rule. So any survival family integrates the hazard as it stands.
    """
    lengths = spells.stop - spells.start
    counts = np.ceil(lengths / longest * _SEGMENTS_IN_THE_LONGEST).astype(int)
    source, number = _repeated(counts)
    segments, width = spells.take(source), (lengths / counts)[source]
    is_last = number + 1 == counts[source]
    start = segments.start + number * width
    stop, event = np.where(is_last, segments.stop, start + width), segments.event * is_last
    found, times = [], []
    is_short = width < _SHORT * longest
    rules = ((_MIDPOINT, (event == 0) & is_short), (_GAUSS, (event == 0) & ~is_short), (_RADAU, event > 0))
    for (nodes, ends), chosen in rules:
        for node, begin, end in zip(nodes, [0.0, *ends], ends, strict=False):
            # Counted from the nearer end, so that no rounding carries a piece over a step of the baseline.
            piece = Spells(segments.row, start + begin * width, stop - (1 - end) * width, event * (end == 1))
            found.append(piece.take(chosen))
            times.append((stop - (1 - node) * width)[chosen])
    return Spells(*map(np.concatenate, zip(*found, strict=True))), np.concatenate(times)


def with_pieces(response: Response, found: Spells) -> Response:
    """The data rows with no outcome, and then the pieces."""
    count, ones = len(response.value), np.ones(len(response.value) + len(found.row))
    value, entry = np.append(np.full(count, np.nan), found.stop), np.append(np.zeros(count), found.start)
    return replace(response, value=value, weight=ones, event=np.append(np.zeros(count), found.event), entry=entry)


def _repeated(counts: Ints) -> tuple[Ints, Ints]:
    """Each position as often as its count, and the number of each repeat."""
    source = np.repeat(np.arange(len(counts)), counts)
    return source, np.arange(len(source)) - (np.cumsum(counts) - counts)[source]
