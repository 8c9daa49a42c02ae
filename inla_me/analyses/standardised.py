"""Standardised outcomes: what the rows would have on average under each value of a covariate, and the differences."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from inla_me.analyses import survival
from inla_me.analyses.averages import Arm, Expectations, arm_means, groups_phrase, require_averages
from inla_me.analyses.changes import Change, checked_setting, held, usual_changes
from inla_me.analyses.contrasts import COLUMNS, effect_frame, equally_weighted, one_or_more
from inla_me.analyses.free_baseline import FreeBaseline, is_free
from inla_me.analyses.variables import Value, Variable, find_covariate, stratum_variable, variables_of
from inla_me.arrays import Floats
from inla_me.design.types import Design
from inla_me.errors import InputError
from inla_me.results.census import Census
from inla_me.results.measure import causes_of, logarithm_in, ratio_of
from inla_me.results.result import Result
from inla_me.results.summary import STATISTICS, describe_draws

_MOST_ARMS = 100
_STRAY_DRAWS = 0.001  # the share of a mean's draws that may lie below 0, for its ratio still to mean something


def _own(design: Design, values: Floats) -> Floats:
    return values[:, list(design.outcome.parameters)]


def _mean(design: Design, etas: Floats, values: Floats) -> list[Floats]:
    return [design.outcome.family.centre(etas[0], _own(design, values)) * design.outcome_scale]


def _chances(design: Design, etas: Floats, values: Floats) -> Iterator[Floats]:
    return design.outcome.family.probabilities(etas[0], _own(design, values))


def _risks(times: Floats, free: FreeBaseline | None = None) -> Expectations:
    """By each time in turn, of each cause."""

    def expectations(design: Design, etas: Floats, values: Floats) -> Iterator[Floats]:
        hazards = (free.hazards if free else survival.cumulative_hazards)(design, etas, values)
        if len(etas) == 1:
            return (-np.expm1(-hazards(time)[0]) for time in times)
        return (risk for _, risks in survival.cumulative_incidences(design, hazards, times) for risk in risks)

    return expectations


def _risk_cost(result: Result, times: Floats) -> int:
    causes = len(causes_of(result.problem))
    return causes * (len(times) + len(survival.steps(result.design, times.max()))) if causes else len(times)


def _are_positive(means: Floats) -> bool:
    return bool(np.mean(means <= 0) <= _STRAY_DRAWS)


def _refuse_time(result: Result, key: str) -> InputError:
    label = result.design.outcome.family.label
    return InputError(f"`{key}` is for survival outcomes, not for the {label} family. Leave it out.")


def _compared(result: Result, time: float | None, *, as_ratio: bool) -> tuple[Expectations, str]:
    """What an average contrast compares, and what to call it."""
    problem, family, kind = result.problem, result.design.outcome.family, "ratio" if as_ratio else "difference"
    if family.is_survival:
        if not isinstance(time, Real) or not 0 < time < np.inf:
            raise InputError(f"A risk needs the `time` by which the event happens, above 0; got {time!r}.")
        return _risks(np.array([time], dtype=float)), f"risk {kind} by time {time:g}"
    if time is not None:
        raise _refuse_time(result, "time")
    if family.grades:
        if as_ratio and not all(label.replace(".", "").isdigit() for label in family.grades):
            raise InputError(
                "The outcome's categories are no amounts, so a ratio of their mean scores means nothing. "
                "`standardise` gives each category's probability, with differences and ratios."
            )
        return _mean, f"{kind} of mean scores"
    if logarithm_in(problem):
        return _mean, "ratio of geometric means" if as_ratio else "difference of mean logarithms"
    return _mean, f"risk {kind}" if Census(problem).has_events else f"{kind} of means"


def _ratios(result: Result, after: Floats, before: Floats) -> Floats:
    if logarithm_in(result.problem) and (ratio := ratio_of(result.problem)):
        return np.exp(ratio.factor * (after - before))
    if not (_are_positive(after) and _are_positive(before)):
        raise InputError(
            "The outcome's mean may be 0 or below, so a ratio of means says nothing. Use scale='average_difference'."
        )
    return after / before


def average_effects(
    result: Result,
    variables: Mapping[str, Variable],
    changes: Sequence[tuple[Change, float | None]],
    *,
    as_ratio: bool,
    time: float | None,
    groups: str,
    level: float,
) -> pd.DataFrame:
    """With a step, each row moves from its own value; otherwise all rows take the change's two values."""
    require_averages(result)
    expectations, noun = _compared(result, time, as_ratio=as_ratio)
    measure = f"average {noun}{groups_phrase(result, groups)}"
    if not changes:
        return pd.DataFrame(columns=COLUMNS)
    arms, causes = [], []
    for change, step in changes:
        name, at = change.covariate, {name: value for name, value in change.at.items() if not variables[name].is_cause}
        causes.append(sum(variables[name].levels.index(value) for name, value in change.at.items() if name not in at))
        if step is None:
            arms += [Arm({**at, name: change.value}), Arm({**at, name: change.reference})]
        else:
            arms += [Arm(at, {name: step}), Arm(at)]
    cost = 1 if time is None else _risk_cost(result, np.array([time]))
    means = arm_means(result, variables, arms, expectations, groups, cost)
    pairs = (
        (after[cause], before[cause]) for after, before, cause in zip(means[::2], means[1::2], causes, strict=True)
    )
    effects = [equally_weighted(_ratios(result, *pair) if as_ratio else np.subtract(*pair)) for pair in pairs]
    return effect_frame(effects, float(as_ratio), level).assign(
        covariate=[change.covariate for change, _ in changes],
        contrast=[change.label(variables) for change, _ in changes],
        measure=measure,
    )[COLUMNS]


@dataclass(frozen=True)
class _Outcomes:
    """Draws of shape (arms, quantities, draws), a row of `keys` for each quantity, and what to call things."""

    draws: Floats
    keys: pd.DataFrame
    name: str
    difference: str
    ratio: str | None


def _free_baseline(result: Result, grid: Floats) -> FreeBaseline | None:
    if not is_free(result):
        return None
    last = np.nanmax(Census(result.problem).recorded.value)
    if grid.max() > last:
        raise InputError(f"Follow-up ends at {last:g}, and Cox's model says nothing past it. Give earlier `times`.")
    return FreeBaseline(result, np.union1d(grid, survival.steps(result.design, grid.max())))


def _outcomes(
    result: Result, variables: Mapping[str, Variable], arms: list[Arm], times: Iterable[float] | None, groups: str
) -> _Outcomes:
    problem, family = result.problem, result.design.outcome.family
    if family.is_survival:
        grid = np.unique(survival.time_grid(result, times))
        free = _free_baseline(result, grid)
        cost, redraw = _risk_cost(result, grid), free.draw if free else None
        risks = arm_means(result, variables, arms, _risks(grid, free), groups, cost, redraw)
        if causes := causes_of(problem):
            keys = pd.DataFrame({"cause": np.tile(causes, len(grid)), "time": np.repeat(grid, len(causes))})
            order = np.argsort(np.arange(len(keys)) % len(causes), kind="stable")
            name = "cumulative incidence"
            return _Outcomes(risks[:, order], keys.iloc[order], name, f"difference in {name}", None)
        return _Outcomes(1 - risks, pd.DataFrame({"time": grid}), "survival", "difference in survival", None)
    if times is not None:
        raise _refuse_time(result, "times")
    if family.grades:
        chances = arm_means(result, variables, arms, _chances, groups, len(family.grades))
        names = ("probability", "difference in probability", "ratio of probabilities")
        return _Outcomes(chances, pd.DataFrame({"category": family.grades}), *names)
    means, one = arm_means(result, variables, arms, _mean, groups), pd.DataFrame(index=[0])
    if Census(problem).has_events:
        return _Outcomes(means, one, "risk", "risk difference", "risk ratio")
    if (logarithm := logarithm_in(problem)) and (ratio := ratio_of(problem)):
        of = " of 1 + the outcome" if logarithm.function == "log1p" else ""
        names = (f"geometric mean{of}", f"difference of geometric means{of}", f"ratio of geometric means{of}")
        return _Outcomes(np.exp(ratio.factor * means), one, *names)
    return _Outcomes(means, one, "mean", "difference of means", "ratio of means" if _are_positive(means) else None)


def _arm_values(
    result: Result, variables: dict[str, Variable], variable: Variable, values: object, reference: object
) -> list[Value]:
    """The reference comes first."""
    chosen: list[Value]
    if values is not None:
        chosen = [variable.checked(each) for each in one_or_more(values)]
    elif variable.levels:
        chosen = list(variable.present)
    else:
        changes = usual_changes(result, variables, [variable], {}, {})[0]
        if changes and all(" vs " in change.wording for change in changes):  # a value on each step
            chosen = [value for change in changes for value in (change.reference, change.value)]
        else:
            chosen = [variable.round_quantile(share) for share in (0.25, 0.5, 0.75)]
    if not 0 < len(chosen) <= _MOST_ARMS:
        raise InputError(f"`values` must hold from 1 to {_MOST_ARMS} values of {variable.name!r}.")
    return list(dict.fromkeys(chosen if reference is None else [variable.checked(reference), *chosen]))


def standardise(
    result: Result,
    name: str,
    values: object,
    reference: object,
    at: Mapping[str, object] | None,
    times: Iterable[float] | None,
    groups: str,
    level: float,
) -> pd.DataFrame:
    require_averages(result)
    variables, conditional = variables_of(result), groups_phrase(result, groups)
    if (stratum := stratum_variable(result, name)) and name not in variables:
        variables[name] = stratum
    variable = find_covariate(variables, name)
    if variable.is_absorbed and not stratum:
        raise InputError(f"{name!r} follows from the strata, so it cannot change alone. Name the column in strata().")
    setting = checked_setting(variables, variable, at)
    if any(variables[each].is_cause for each in setting):
        raise InputError("Every cause gets its own rows, so leave the cause out of `at`.")
    first, *others = arms = _arm_values(result, variables, variable, values, reference)
    found = _outcomes(result, variables, [Arm({**setting, name: value}) for value in arms], times, groups)

    def rows(measure: str, value: Value, against: Value | None, draws: Floats) -> pd.DataFrame:
        table = pd.concat([found.keys.reset_index(drop=True), describe_draws(draws.T, level)], axis=1)
        return table.assign(
            value=value, reference=np.nan if against is None else against, measure=measure + conditional
        )

    frames = [rows(found.name, value, None, draws) for value, draws in zip(arms, found.draws, strict=True)]
    # Two values that the formula cannot tell apart have no difference to quote.
    compared = [pair for pair in zip(others, found.draws[1:], strict=True) if np.any(pair[1] != found.draws[0])]
    frames += [rows(found.difference, value, first, draws - found.draws[0]) for value, draws in compared]
    if found.ratio:
        frames += [rows(found.ratio, value, first, draws / found.draws[0]) for value, draws in compared]
    table = pd.concat(frames, ignore_index=True).assign(covariate=name, at=held(setting).removeprefix(", at "))
    return table[["covariate", "value", "reference", "at", *found.keys.columns, "measure", *STATISTICS]]
