"""Correlated errors, as a chain of regressions: each error on those of the same row that come before it.

So every level stays Gaussian and linear. Its new coefficients and precision are derived from the model's own.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, combinations, compress

import numpy as np

from inla_me.arrays import Bools, Floats, Ints
from inla_me.design.covariates.links import with_columns, with_multiple
from inla_me.design.draft import Draft, FitDraft
from inla_me.design.types import Level, TrueValue
from inla_me.errors import InputError, suggest
from inla_me.spec.priors import Beta

_MOST_ESTIMATED = 5  # covariates in one set; each subset of them has parameters of its own
_FEATURE = "correlated errors whose size or correlation is estimated"

Pair = tuple[str, str]
# For an error and the earlier ones that it was read with: its slopes on them, and then its precision.
_Derived = dict[tuple[str, tuple[str, ...]], tuple[int, ...]]
# For each of those slopes, its products with the parameters of the earlier error's level.
_Multiples = dict[int, dict[int | None, int]]


@dataclass(frozen=True)
class _Set:
    """Errors that are tied to each other, the outcome's last. Their correlations are all given, or all estimated."""

    names: list[str]
    given: dict[Pair, float | str]
    estimated: dict[Pair, int]
    precisions: dict[str, tuple[int, ...]]


@dataclass(frozen=True)
class Correlations:
    sets: list[_Set]
    derived: _Derived
    multiples: _Multiples

    def apply(self, draft: Draft, levels: Sequence[Level], outcome: Mapping[str, Level]) -> list[Level]:
        """`levels` are all the model's. `outcome` holds the level of its error, by its name, if these rows have it."""
        replaced: dict[int, list[Level]] = {}
        for tied in self.sets:
            errors = _error_levels(draft, tied.names, levels, outcome)
            known = {pair: _known(draft, pair, source, errors) for pair, source in tied.given.items()}
            for name in tied.names[1:]:
                if name in errors:
                    replaced[id(errors[name])] = self._regressed(draft, tied, known, name, errors)
        return [part for level in levels for part in replaced.get(id(level), [level])]

    def _regressed(
        self, draft: Draft, tied: _Set, known: Mapping[Pair, Floats], name: str, errors: Mapping[str, Level]
    ) -> list[Level]:
        """The rows that were read alone; then a level for each set of earlier errors that others were read with."""
        level, earlier = errors[name], tied.names[: tied.names.index(name)]
        slots = np.arange(len(level.rows))
        is_read = np.zeros((len(slots), len(earlier)), dtype=bool)
        for at, other in enumerate(earlier):
            if other in errors:
                is_read[:, at] = _is_read(errors[other], slots)
        alone = np.where(is_read.any(axis=1), np.nan, level.response.value)
        levels = [replace(level, response=replace(level.response, value=alone))]
        declared = [others for own, others in self.derived if own == name]
        occurring = [tuple(compress(earlier, pattern)) for pattern in np.unique(is_read, axis=0) if pattern.any()]
        for others in dict.fromkeys([*declared, *occurring]):
            rows = np.flatnonzero(np.all(np.isin(earlier, others) == is_read, axis=1) & _is_read(level, slots))
            if len(rows):
                own = level.take(rows)
                slopes, left = _known_regression(draft, tied.names, known, name, others, own.rows)
                theirs = [errors[other].take(rows) for other in others]
                derived = self.derived.get((name, others), ())
                levels.append(_given_others(own, theirs, slopes, left, derived, self.multiples))
        return levels


def learn_correlations(fit: FitDraft, levels: Sequence[Level], outcome: Mapping[str, Level]) -> Correlations:
    pairs, allowed = [each.between for each in fit.spec.error_correlations], [*fit.spec.covariates, *outcome]
    for name in (name for pair in pairs for name in pair):
        if name not in allowed:
            raise InputError(
                f"`error_correlations` names {name!r}, which is neither under `covariates` nor the outcome. "
                f"{suggest(name, allowed)}"
            )
    sets, derived, multiples = [], _Derived(), _Multiples()
    for names in _connected(pairs, allowed):
        errors = _error_levels(fit, names, levels, outcome)
        sets.append(_tied(fit, names, errors))
        for (name, others), own in _declare_regressions(fit, sets[-1]).items():
            derived[name, others] = own
            multiples |= {
                at: fit.multiples(at, errors[other].predictor) for other, at in zip(others, own, strict=False)
            }
    return Correlations(sets, derived, multiples)


def _error_levels(
    draft: Draft, names: Sequence[str], levels: Sequence[Level], outcome: Mapping[str, Level]
) -> dict[str, Level]:
    errors = {name: level for name, level in outcome.items() if name in names}
    for name, level in errors.items():
        if level.family.kernel != "gaussian" or level.response.side is not None:
            raise InputError(
                f"Only a Gaussian outcome with no values past a limit can have a correlated error. "
                f"Remove {name!r} from `error_correlations`."
            )
    for level in levels:
        name = str(level.covariate)
        if level.kind != "classical" or name not in names or level.exact:
            continue
        if level.columns in draft.spec.covariates[name].biased.values():
            continue
        if draft.spec.covariates[name].error_by or np.any(draft.true_values[name].sides):
            raise InputError(
                f"The error of {name!r} cannot be both correlated and censored or split by `error_by`. Remove one."
            )
        errors[name] = level
    return errors


def _connected(pairs: Sequence[Pair], order: Sequence[str]) -> list[list[str]]:
    if len({frozenset(pair) for pair in pairs}) < len(pairs) or any(first == second for first, second in pairs):
        raise InputError("Each entry of `error_correlations` must name another pair of two different errors.")
    sets: list[set[str]] = []
    for pair in map(set, pairs):
        joined = pair.union(*(each for each in sets if each & pair))
        sets = [*(each for each in sets if not each & pair), joined]
    return [[name for name in order if name in each] for each in sets]


def _is_read(level: Level, slots: Ints) -> Bools:
    """A level's rows are the data rows, once for each of its readings; so equal numbers were taken together."""
    return np.append(~np.isnan(level.response.value), False)[np.minimum(slots, len(level.rows))]


def _read_together(draft: Draft, pair: Pair, errors: Mapping[str, Level]) -> Bools:
    """By data row."""
    together = np.zeros(len(draft.table), dtype=bool)
    if set(pair) <= errors.keys():
        first, second = (errors[name] for name in pair)
        together[first.rows[first.observed[_is_read(second, first.observed)]]] = True
    return together


def _tied(fit: FitDraft, names: list[str], errors: Mapping[str, Level]) -> _Set:
    if lacking := [name for name in names if name not in errors]:
        raise InputError(
            f"{lacking[0]!r} has no unbiased reading with classical error to correlate. Add classical to its `errors`."
        )
    covariates = fit.spec.covariates
    if len({covariates[name].subject if name in covariates else None for name in names}) > 1:
        raise InputError(f"The errors of {', '.join(names)} are correlated, so they need the same `subject`, or none.")
    entries = [each for each in fit.spec.error_correlations if each.between[0] in names]
    given = {each.between: each.value for each in entries if each.value is not None}
    estimated = {each.between: _estimated(fit, each.between, errors) for each in entries if each.value is None}
    if estimated and (given or len(names) > _MOST_ESTIMATED):
        raise InputError(
            f"Among {', '.join(names)}, give every correlation a `value`; or estimate them all, for up to "
            f"{_MOST_ESTIMATED} errors, and fix any that you know under `priors`."
        )
    return _Set(names, given, estimated, {name: errors[name].parameters for name in names})


def _known(draft: Draft, pair: Pair, source: float | str, errors: Mapping[str, Level]) -> Floats:
    """A correlation in each data row."""
    together, what = _read_together(draft, pair, errors), f"the correlation of {' and '.join(pair)}"
    values = together * draft.by_row(source, together, what, positive=False)
    if (bad := np.abs(values) >= 1).any():
        raise InputError(
            f"{what.capitalize()} is {values[bad][0]:g} in {draft.table.row_name(int(np.argmax(bad)))}. "
            "It must lie between -1 and 1."
        )
    return values


def _estimated(fit: FitDraft, pair: Pair, errors: Mapping[str, Level]) -> int:
    name, together = f"rho_classical[{', '.join(pair)}]", _read_together(fit, pair, errors)
    covariates = [each for each in pair if each in fit.true_values]
    can_compare = any(np.any(together & _shows_its_error(fit.true_values[each], errors[each])) for each in covariates)
    if not (can_compare or fit.registry.given(name)):
        raise InputError(
            f"Nothing identifies {name}. Give its `value` or a prior; or rows where both were read and one has a "
            "replicate or its true value."
        )
    return fit.registry.declare(name, "correlation", Beta(2, 2), start=0.0)


def _shows_its_error(true: TrueValue, level: Level) -> Bools:
    """The data rows whose unit has a replicate or its true value."""
    units = true.parts[0].index
    counts = np.bincount(units[level.rows[level.observed]], minlength=len(units))
    return np.asarray((counts[units] > 1) | ~np.isnan(np.asarray(true.known)))


def _declare_regressions(fit: FitDraft, tied: _Set) -> _Derived:
    """Other rows may bring any pattern of readings, so each is declared now."""
    if not tied.estimated and not any(tied.precisions.values()):
        return {}
    if len(tied.names) > 2 * _MOST_ESTIMATED + 1:
        raise InputError(
            f"At most {2 * _MOST_ESTIMATED + 1} errors of unknown size can be correlated. Give their `error_sd`."
        )
    derived = {}
    for position, name in enumerate(tied.names):
        earlier = tied.names[:position]
        for others in chain.from_iterable(combinations(earlier, count + 1) for count in range(position)):
            precisions = [at for each in (*others, name) for at in tied.precisions[each]]
            inputs, listed = (*tied.estimated.values(), *precisions), ", ".join(others)
            names = [*(f"slope[{name}, {other} | {listed}]" for other in others), f"precision[{name} | {listed}]"]
            function = partial(_derive, tied, name, others)
            derived[name, others] = fit.derive(names, inputs, function, _FEATURE) if inputs else ()
    return derived


def _matrices(names: Sequence[str], pairs: Sequence[Pair], values: Floats) -> Floats:
    matrices = np.tile(np.eye(len(names), dtype=values.dtype), (len(values), 1, 1))
    for pair, correlations in zip(pairs, values.T, strict=True):
        first, second = map(names.index, pair)
        matrices[:, first, second] = matrices[:, second, first] = correlations
    return matrices


def _is_possible(matrices: Floats) -> Bools:
    return np.linalg.eigvalsh(np.nan_to_num(matrices.real))[:, 0] > 1e-10


def _regression(matrices: Floats, own: int, others: list[int]) -> tuple[Floats, Floats]:
    """Of one standardised error on others: the slopes, and the variance that is left."""
    shared = matrices[:, others, own]
    slopes = np.linalg.solve(matrices[:, others][:, :, others], shared[:, :, None])[:, :, 0]
    return slopes, 1 - np.sum(slopes * shared, axis=1)


def _derive(tied: _Set, name: str, others: Sequence[str], inputs: Floats) -> Floats:
    """The slopes and the precision, from the correlations and then the precisions of `others` and of `name`."""
    correlations, estimated_precisions = np.split(inputs, [len(tied.estimated)], axis=1)
    # A known error has its precision in its rows' weights, so here it is 1.
    precisions = np.ones((len(inputs), len(others) + 1), dtype=inputs.dtype)
    precisions[:, [bool(tied.precisions[each]) for each in (*others, name)]] = estimated_precisions
    own = precisions[:, -1]
    ratios = np.sqrt(precisions[:, :-1] / own[:, None])
    if not tied.estimated:
        return np.column_stack([ratios, own])
    matrices = _matrices(tied.names, [*tied.estimated], correlations)
    is_possible = _is_possible(matrices)
    matrices[~is_possible] = np.eye(len(tied.names))
    slopes, left = _regression(matrices, tied.names.index(name), [tied.names.index(each) for each in others])
    return np.where(is_possible[:, None], np.column_stack([slopes * ratios, own / left]), np.nan)


def _known_regression(
    draft: Draft, names: list[str], known: Mapping[Pair, Floats], name: str, others: Sequence[str], rows: Ints
) -> tuple[Floats, Floats]:
    """As `_regression`, in these data rows. Where the correlations are estimated, derived parameters hold it."""
    if not known:
        return np.ones((len(rows), len(others))), np.ones(len(rows))
    matrices = _matrices(names, [*known], np.column_stack([each[rows] for each in known.values()]))
    if (bad := ~_is_possible(matrices)).any():
        row = draft.table.row_name(int(rows[np.argmax(bad)]))
        raise InputError(
            f"The correlations among {', '.join(names)} cannot all hold at once in {row}. "
            "Check them; a pair that is not listed counts as 0."
        )
    return _regression(matrices, names.index(name), [names.index(each) for each in others])


def _given_others(
    level: Level, others: Sequence[Level], slopes: Floats, left: Floats, derived: Sequence[int], multiples: _Multiples
) -> Level:
    """Each other error, which is its reading less its predictor, joins the level's predictor."""
    predictor = level.predictor
    for at, other in enumerate(others):
        weight = slopes[:, at] * np.sqrt(other.response.weight / level.response.weight)
        parameter = derived[at] if derived else None
        predictor = with_multiple(predictor, other.predictor, -weight, multiples[derived[at]] if derived else None)
        reading = weight * other.response.value
        if parameter is None:
            predictor = replace(predictor, offset=predictor.offset + reading)
        else:
            predictor = with_columns(predictor, reading[:, None], [parameter])
    response = replace(level.response, weight=level.response.weight / left)
    return replace(level, response=response, predictor=predictor, parameters=tuple(derived[-1:]))
