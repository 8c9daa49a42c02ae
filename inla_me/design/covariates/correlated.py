"""Correlated errors, as a chain of regressions: each error on those of the same row that come before it.

So every level stays Gaussian and linear. Its new coefficients and precision are derived from the model's own.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np

from inla_me.arrays import Bools, Floats, Ints
from inla_me.design.draft import Draft
from inla_me.design.types import FieldTerm, Level
from inla_me.errors import InputError, suggest
from inla_me.spec.priors import Beta

_MOST_ESTIMATED = 5  # covariates in one set; each subset of them has parameters of its own

Pair = tuple[str, str]


@dataclass(frozen=True)
class _Set:
    """Errors that are tied to each other, the outcome's last. Each pair is known by data row, or is a parameter."""

    names: list[str]
    known: dict[Pair, Floats]
    estimated: dict[Pair, int]
    precisions: dict[str, tuple[int, ...]]


def correlate(draft: Draft, outcome: str, levels: list[Level]) -> list[Level]:
    """`levels` are all the model's. New rows keep the correlations between the readings that they have."""
    own = {
        name: _error_level(draft, name, outcome, levels)
        for each in draft.spec.error_correlations
        for name in each.between
    }
    errors = {name: level for name, level in own.items() if level is not None}
    replaced: dict[int, list[Level]] = {}
    for names in _connected(
        [each.between for each in draft.spec.error_correlations], [*draft.spec.covariates, outcome]
    ):
        tied = _tied(draft, names, errors)
        for at, name in enumerate(names):
            if at and name in errors:
                replaced[id(errors[name])] = _regressed(draft, tied, name, errors)
    return [part for level in levels for part in replaced.get(id(level), [level])]


def _error_level(draft: Draft, name: str, outcome: str, levels: Sequence[Level]) -> Level | None:
    if name == outcome:
        if draft.is_new_data:
            return None
        level = next((level for level in levels if level.kind == "error" and level.covariate is None), levels[0])
        if level.family.kernel != "gaussian" or level.response.side is not None:
            raise InputError(
                f"Only a Gaussian outcome with no values past a limit can have a correlated error. "
                f"Remove {name!r} from `error_correlations`."
            )
        return level
    if name not in draft.spec.covariates:
        allowed = suggest(name, [*draft.spec.covariates, outcome])
        raise InputError(
            f"`error_correlations` names {name!r}, which is neither under `covariates` nor the outcome. {allowed}"
        )
    keys, sides = draft.spec.covariates[name], draft.true_values[name].sides
    found = [
        x for x in levels if x.kind == "classical" and x.covariate == name and not (x.exact or x.predictor.parameters)
    ]
    if not found and not draft.is_new_data:
        raise InputError(
            f"{name!r} has no unbiased reading with classical error to correlate. Add classical to its `errors`."
        )
    if found and (keys.error_by or (sides is not None and sides.any())):
        raise InputError(
            f"The error of {name!r} cannot be both correlated and censored or split by `error_by`. Remove one."
        )
    return found[0] if found else None


def _connected(pairs: Sequence[Pair], order: Sequence[str]) -> list[list[str]]:
    if len({frozenset(pair) for pair in pairs}) < len(pairs) or any(first == second for first, second in pairs):
        raise InputError("Each entry of `error_correlations` must name another pair of two different errors.")
    sets: list[set[str]] = []
    for pair in map(set, pairs):
        sets = [*(each for each in sets if not each & pair), pair.union(*(each for each in sets if each & pair))]
    return [[name for name in order if name in each] for each in sets]


def _is_read(level: Level, slots: Ints) -> Bools:
    """A level's rows are the data rows, once for each of its readings; so equal numbers were taken together."""
    return np.append(~np.isnan(level.response.value), False)[np.minimum(slots, len(level.rows))]


def _tied(draft: Draft, names: list[str], errors: Mapping[str, Level]) -> _Set:
    subjects = {keys.subject if (keys := draft.spec.covariates.get(name)) else None for name in names if name in errors}
    if len(subjects) > 1:
        raise InputError(f"The errors of {', '.join(names)} are correlated, so they need the same `subject`, or none.")
    precisions = draft.learn("error precisions", *names, by=lambda: {name: errors[name].parameters for name in names})
    tied = _Set(names, {}, {}, precisions)
    for entry in (each for each in draft.spec.error_correlations if each.between[0] in names):
        together = np.zeros(len(draft.table), dtype=bool)
        if set(entry.between) <= errors.keys():
            first, second = (errors[name] for name in entry.between)
            together[first.rows[first.observed[_is_read(second, first.observed)]]] = True
        if entry.value is None:
            tied.estimated[entry.between] = _estimated(draft, entry.between, together, errors)
            continue
        what = f"the correlation of {' and '.join(entry.between)}"
        tied.known[entry.between] = values = together * draft.by_row(entry.value, together, what, positive=False)
        if (bad := np.abs(values) >= 1).any():
            raise InputError(
                f"{what.capitalize()} is {values[bad][0]:g} in {draft.table.row_name(int(np.argmax(bad)))}. "
                "It must lie between -1 and 1."
            )
    if tied.estimated and (tied.known or len(names) > _MOST_ESTIMATED):
        raise InputError(
            f"Among {', '.join(names)}, give every correlation a `value`; or estimate them all, for up to "
            f"{_MOST_ESTIMATED} errors, and fix any that you know under `priors`."
        )
    return tied


def _estimated(draft: Draft, pair: Pair, together: Bools, errors: Mapping[str, Level]) -> int:
    name, can_compare = f"rho_classical[{', '.join(pair)}]", False
    for true in (draft.true_values[each] for each in pair if each in draft.true_values and each in errors):
        units = true.parts[0].index
        counts = np.bincount(units[errors[true.name].rows[errors[true.name].observed]], minlength=len(units))[units]
        can_compare |= bool(np.any(together & ((counts > 1) | ~np.isnan(np.asarray(true.known)))))
    if not (can_compare or draft.is_new_data or draft.registry.given(name)):
        raise InputError(
            f"Nothing identifies {name}. Give its `value` or a prior; or rows where both were read and one has a "
            "replicate or its true value."
        )
    return draft.registry.declare(name, "correlation", Beta(2, 2), start=0.0)


def _matrices(names: Sequence[str], pairs: Sequence[Pair], values: Floats) -> Floats:
    matrices = np.tile(np.eye(len(names), dtype=values.dtype), (len(values), 1, 1))
    for (first, second), each in zip(pairs, values.T, strict=True):
        matrices[:, names.index(first), names.index(second)] = matrices[:, names.index(second), names.index(first)] = (
            each
        )
    return matrices


def _is_possible(matrices: Floats) -> Bools:
    return np.linalg.eigvalsh(np.nan_to_num(matrices.real))[:, 0] > 1e-10


def _regression(matrices: Floats, own: int, others: list[int]) -> tuple[Floats, Floats]:
    """Of one standardised error on others: the slopes, and the variance that is left."""
    shared = matrices[:, others, own]
    slopes = np.linalg.solve(matrices[:, others][:, :, others], shared[:, :, None])[:, :, 0]
    return slopes, 1 - np.sum(slopes * shared, axis=1)


def _derive(tied: _Set, name: str, others: list[str], inputs: Floats) -> Floats:
    """The slopes and the precision, from the correlations and then the precisions of `others` and of `name`."""
    columns, matrices = (
        iter(inputs.T[len(tied.estimated) :]),
        _matrices(tied.names, [*tied.estimated], inputs[:, : len(tied.estimated)]),
    )
    *theirs, own = (next(columns) if tied.precisions[each] else np.ones(len(inputs)) for each in (*others, name))
    ratios = np.sqrt(np.column_stack(theirs) / own[:, None])
    if not tied.estimated:
        return np.column_stack([ratios, own])
    is_possible = _is_possible(matrices)
    matrices[~is_possible] = np.eye(len(tied.names))
    slopes, left = _regression(matrices, tied.names.index(name), [tied.names.index(each) for each in others])
    return np.where(is_possible[:, None], np.column_stack([slopes * ratios, own / left]), np.nan)


def _regressed(draft: Draft, tied: _Set, name: str, errors: Mapping[str, Level]) -> list[Level]:
    """The rows that were read alone; then a level for each set of earlier errors that others were read with."""
    level, earlier = errors[name], tied.names[: tied.names.index(name)]
    slots, absent = np.arange(len(level.rows)), np.zeros(len(level.rows), dtype=bool)
    is_read = np.array([_is_read(errors[other], slots) if other in errors else absent for other in earlier])
    levels = [
        replace(
            level, response=replace(level.response, value=np.where(is_read.any(axis=0), np.nan, level.response.value))
        )
    ]
    subsets = (list(each) for count in range(1, len(earlier) + 1) for each in combinations(earlier, count))
    if not tied.estimated and not any(tied.precisions.values()):
        subsets = (
            [other for other, has in zip(earlier, each, strict=True) if has]
            for each in np.unique(is_read.T, axis=0)
            if each.any()
        )
    elif len(earlier) > 2 * _MOST_ESTIMATED:
        raise InputError(
            f"At most {2 * _MOST_ESTIMATED + 1} errors of unknown size can be correlated. Give their `error_sd`."
        )
    for others in subsets:
        inputs = (*tied.estimated.values(), *(at for each in (*others, name) for at in tied.precisions[each]))
        # New rows may bring any pattern, so each is declared now.
        names = [
            *(f"slope[{name}, {other} | {', '.join(others)}]" for other in others),
            f"precision[{name} | {', '.join(others)}]",
        ]
        derived = draft.derive(names, inputs, partial(_derive, tied, name, others)) if inputs else ()
        rows = np.flatnonzero(np.all(np.isin(earlier, others) == is_read.T, axis=1) & _is_read(level, slots))
        if len(rows):
            levels.append(_given(draft, tied, name, others, errors, rows, derived))
    return levels


def _given(
    draft: Draft,
    tied: _Set,
    name: str,
    others: list[str],
    errors: Mapping[str, Level],
    rows: Ints,
    derived: Sequence[int],
) -> Level:
    level = errors[name].take(rows)
    slopes: Floats = np.ones((len(rows), len(others)))
    left: Floats = np.ones(len(rows))
    predictor = level.predictor
    if tied.known:
        matrices = _matrices(
            tied.names, [*tied.known], np.column_stack([each[level.rows] for each in tied.known.values()])
        )
        if (bad := ~_is_possible(matrices)).any():
            row = draft.table.row_name(int(level.rows[np.argmax(bad)]))
            raise InputError(
                f"The correlations among {', '.join(tied.names)} cannot all hold at once in {row}. "
                "Check them; a pair that is not listed counts as 0."
            )
        slopes, left = _regression(matrices, tied.names.index(name), [tied.names.index(each) for each in others])
    for at, other in enumerate(errors[each].take(rows) for each in others):
        weight, parameter = (
            slopes[:, at] * np.sqrt(other.response.weight / level.response.weight),
            derived[at] if derived else None,
        )
        terms = (FieldTerm(term.field, term.index, -weight * term.weight, parameter) for term in other.predictor.terms)
        predictor, seen = replace(predictor, terms=(*predictor.terms, *terms)), weight * other.response.value
        if parameter is None:
            predictor = replace(predictor, offset=predictor.offset + seen)
        else:
            predictor = replace(
                predictor,
                columns=np.column_stack([predictor.columns, seen]),
                parameters=(*predictor.parameters, parameter),
            )
    response = replace(level.response, weight=level.response.weight / left)
    return replace(level, response=response, predictor=predictor, parameters=tuple(derived[-1:]))
