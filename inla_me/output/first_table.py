"""A paper's first table: the data as they were recorded, by group of an exposure."""

from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise

import numpy as np
import pandas as pd

from inla_me.analyses.variables import Variable, shown, variables_of
from inla_me.arrays import Bools, Floats
from inla_me.errors import InputError
from inla_me.output.formats import TextTable
from inla_me.output.numbers import brief, decimals_for, percent, with_quartiles
from inla_me.results.census import Census, comparable_columns, is_censored, mean_reading
from inla_me.results.measure import causes_of, logarithm_in, ratio_of
from inla_me.results.result import Result
from inla_me.results.wording import Labels, cause_name, in_words, outcome_words, spoken
from inla_me.spec.formula import parse_formula

_MOST_GROUPS = 12
_FEW_VALUES = 5

# A line of the table: what it is called, and its cell for a group of rows.
Line = tuple[str, Callable[[Bools], str]]


def _recorded(result: Result, name: str, variable: Variable | None) -> tuple[Floats, tuple[str, ...]]:
    """By row, NaN where there is none; and the labels of a column that holds codes."""
    problem = result.problem
    if true := result.design.true_by_name.get(name):
        by_row = pd.Series(true.readings[:, 0] if true.categories else mean_reading(problem, true))
        by_holder = by_row.groupby(true.parts[0].index).transform("first" if true.categories else "mean")
        return by_holder.to_numpy(), true.categories
    if not (variable.is_factor if variable else problem.table.is_factor(name)):
        return problem.table.numbers(name), ()
    factor = problem.table.factor(name)
    return np.where(factor.codes < 0, np.nan, factor.codes), factor.levels


def _coded(values: Floats, levels: tuple[str, ...], most: int) -> tuple[Floats, tuple[str, ...]]:
    """Numbers that take at most so many values are categories too."""
    distinct = np.unique(values[~np.isnan(values)])
    if levels or len(distinct) > most:
        return values, levels
    return np.where(np.isnan(values), np.nan, np.searchsorted(distinct, values)), tuple(map(shown, distinct))


def _checked_breaks(breaks: Iterable[float]) -> Floats:
    try:
        cuts = np.atleast_1d(np.array(breaks, dtype=float))
    except (TypeError, ValueError):
        cuts = np.empty(0)
    if cuts.ndim > 1 or not len(cuts) or not np.isfinite(cuts).all() or np.any(np.diff(cuts) <= 0):
        raise InputError(f"`breaks` must be rising numbers, such as [120, 140]; got {breaks!r:.60}.")
    return cuts


def _groups(
    census: Census, by: str, values: Floats, levels: tuple[str, ...], breaks: Iterable[float] | None
) -> dict[str, Bools]:
    if levels and breaks is not None:
        raise InputError(f"{by!r} holds categories, so it takes no `breaks`. Leave them out.")
    codes, levels = _coded(values, levels, _FEW_VALUES if breaks is None else 0)
    if not levels:
        if breaks is None:
            quartiles = np.nanquantile(values[census.included], [0.25, 0.5, 0.75])
            decimals = decimals_for(quartiles[0], quartiles[-1], is_ratio=False)
            breaks = np.unique(np.round(quartiles, decimals) + 0.0).tolist()
        cuts = _checked_breaks(breaks)
        codes, ends = np.where(np.isnan(values), np.nan, np.searchsorted(cuts, values, "right")), list(map(shown, cuts))
        levels = (f"< {ends[0]}", *(f"{low} to < {high}" for low, high in pairwise(ends)), f"≥ {ends[-1]}")
    groups = {level: codes == code for code, level in enumerate(levels)} | {"not recorded": np.isnan(codes)}
    groups = {level: rows for level, rows in groups.items() if census.count(rows)}
    if len(groups) > _MOST_GROUPS:
        raise InputError(f"{by!r} makes {len(groups):,} groups; the limit is {_MOST_GROUPS}. Merge some.")
    return groups


def _share(count: float, total: float) -> str:
    return f"{count:,.0f} ({percent(count / total)})" if total else "0"


def _lines_of(name: str, values: Floats, levels: tuple[str, ...]) -> Iterator[Line]:
    values, levels = _coded(values, levels, 2)
    has = ~np.isnan(values)
    if not levels:
        yield name, lambda rows: with_quartiles(values[rows & has], values[has])
    for code, level in enumerate(levels):
        if np.any(is_level := values == code):
            yield f"{name}: {level}", _share_of(is_level, has)
    if not has.all():
        yield f"{name}: missing", lambda rows: f"{np.sum(rows & ~has):,}"


def _share_of(chosen: Bools, among: Bools) -> Callable[[Bools], str]:
    return lambda rows: _share(int(np.sum(rows & chosen)), int(np.sum(rows & among)))


def _rate_lines(name: str, events: Floats, time: Floats, unit: str, per: int) -> Iterator[Line]:
    yield name, lambda rows: f"{events[rows].sum():,.0f}"
    yield (
        f"{name} per {per:,} of {unit}",
        lambda rows: brief(per * events[rows].sum() / time[rows].sum()) if time[rows].any() else "",
    )


def _exposure(census: Census) -> tuple[str, Floats] | None:
    """Person-time, or the column whose logarithm is a count's offset."""
    problem, offsets = census.problem, parse_formula(census.problem.spec.formula)[1].offsets
    if problem.design.outcome.family.is_survival:
        return "person-time", census.person_time
    ratio = ratio_of(problem)
    if len(offsets) != 1 or offsets[0].function != "log" or not ratio or ratio.name != "rate ratio":
        return None
    column = offsets[0].only_argument().column
    if column is None or column in problem.spec.covariates:
        return None
    return column, np.where(census.is_counted, problem.table.numbers(column), 0.0)


def _outcome_lines(census: Census, labels: Labels) -> Iterator[Line]:
    problem, recorded, events = census.problem, census.recorded, census.events()
    family, outcome = problem.design.outcome.family, parse_formula(problem.spec.formula)[0]
    has, name = ~np.isnan(recorded.value), spoken(outcome.value, labels)
    if exposure := _exposure(census):
        unit, time = labels.get(exposure[0], exposure[0]), exposure[1]
        yield (
            f"Total {unit}" + f" ({name})" * (family.is_survival and name != "time"),
            lambda rows: brief(float(time[rows].sum()), 4),
        )
        # A power of ten that leaves the overall rate at 1 or more.
        per = 10 ** max(0, int(np.ceil(np.log10(time.sum() / max(events.sum(), 1)))))
        for number, cause in enumerate(causes_of(problem) or ("",), start=1):
            title = f"Events of {cause_name(cause)}" if cause else "Events"
            yield from _rate_lines(title, census.events(number), time, unit, per)
    elif census.has_events:
        events, trials = np.nan_to_num(recorded.value), recorded.weight * has
        if np.any(trials > 1):
            yield "Trials", lambda rows: f"{trials[rows].sum():,.0f}"
        yield (
            "Cases" if family.is_conditional else "Events",
            lambda rows: _share(events[rows].sum(), trials[rows].sum()),
        )
    elif family.grades:
        yield from _lines_of(name, np.where(has, family.codes(recorded), np.nan), family.grades)
        return
    elif logarithm_in(problem) and (ratio := ratio_of(problem)):
        yield from _lines_of(outcome_words(problem, labels).subject, np.exp(ratio.factor * recorded.value), ())
        return
    else:
        yield from _lines_of(name, recorded.value, ())
        return
    if not has.all():
        yield "Outcome missing", lambda rows: f"{np.sum(rows & ~has):,}"


def _notes(result: Result, names: list[str], labels: Labels) -> Iterator[str]:
    problem = result.problem
    yield "Numbers are counts, with their shares of the recorded values; or medians, with quartiles."
    yield outcome_words(problem, labels).coding
    for true in (each for each in result.design.true_values if each.name in names):
        label, keys = labels.get(true.name, true.name), problem.spec.covariates[true.name]
        columns = list(keys.observed[:1]) if true.categories else comparable_columns(problem, true.name)
        if keys.errors:
            source = f"the mean of {in_words(columns)}" if len(columns) > 1 else in_words(columns or [true.name])
            yield f"For {label}, these are readings ({source}), not true values."
        if is_censored(true).any():
            yield f"A reading of {label} past a detection limit is counted at that limit."
    if result.design.outcome.response.side is not None:
        yield "An outcome past a detection limit is counted at that limit."
    if problem.spec.survey and problem.spec.survey.weights:
        yield "Nothing is weighted, and rows with a sampling weight of 0 are left out."


def first_table(result: Result, by: str | None, breaks: Iterable[float] | None, labels: Labels) -> TextTable:
    census, variables = Census(result.problem), variables_of(result)
    variables = {name: each for name, each in variables.items() if not each.is_cause}
    groups = {"All": census.included}
    if by is not None:
        if not isinstance(by, str):
            raise InputError(f"`by` is the name of a covariate or a column; got {by!r:.60}.")
        found = _groups(census, by, *_recorded(result, by, variables.get(by)), breaks)
        groups |= {f"{labels.get(by, by)}: {level}": rows for level, rows in found.items()}
    elif breaks is not None:
        raise InputError("`breaks` cut the covariate that `by` names. Give that too.")
    spec, is_own = result.problem.spec, census.included & ~census.is_copy
    lines: list[Line] = [("Subjects" if census.is_copy.any() else "Rows", lambda rows: f"{rows.sum():,}")]
    subjects = {keys.subject for keys in spec.covariates.values() if keys.subject} - {spec.outcome_subject}
    subjects |= {each.column for each in parse_formula(spec.formula)[1].effects if each.kind == "iid"}
    for column in sorted(subjects):
        lines.append((f"Distinct values of {labels.get(column, column)}", _distinct(result, column)))
    lines += _outcome_lines(census, labels)
    for name, variable in variables.items():
        values, levels = _recorded(result, name, variable)
        if name != by or not _coded(values, levels, _FEW_VALUES)[1]:
            lines += _lines_of(labels.get(name, name), np.where(is_own, values, values[np.argmax(is_own)]), levels)
    cells = [[title, *(cell(rows & is_own) for rows in groups.values())] for title, cell in lines]
    notes = list(_notes(result, list(variables), labels))
    return TextTable(pd.DataFrame(cells, columns=["Characteristic", *groups]), notes, numbers_from=1)


def _distinct(result: Result, column: str) -> Callable[[Bools], str]:
    codes = result.problem.table.factor(column).codes
    return lambda rows: f"{len(np.unique(codes[rows])):,}"
