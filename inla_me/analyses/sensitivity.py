"""One model under a range of assumptions, and the values at which its conclusions change."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from inla_me.analyses import contrasts, shift
from inla_me.analyses.assumptions import Assumption, read_assumption
from inla_me.analyses.changes import Change
from inla_me.analyses.headline import Headline, headline
from inla_me.analyses.variables import check_steps, variables_of
from inla_me.design.problem import Problem
from inla_me.errors import FitError, InputError
from inla_me.fitting import Options, run_fit
from inla_me.parallel import Failure, progress_bar, run_tasks
from inla_me.results.result import Result
from inla_me.results.summary import INTERCEPT, tabulate
from inla_me.results.wording import outcome_words

_MOST_HALVINGS = 8
# A crossing is pinned down until the values either side of it differ by these shares.
_OF_THE_RANGE = 0.1
_OF_ITS_SIZE = 0.2


@dataclass(frozen=True)
class Sweep:
    covariate: str
    assumption: str
    table: pd.DataFrame
    warnings: tuple[str, ...]
    effects: pd.DataFrame  # the contrasts' columns, and each one's `value` and its name as a `parameter`
    crossings: pd.DataFrame
    subject: str  # what the effects are for
    title: str  # what the values are


@dataclass(frozen=True)
class _Fitted:
    summary: pd.DataFrame
    warnings: tuple[str, ...]
    changes: list[Change]
    effects: pd.DataFrame  # by their places among the changes


def _fit(
    options: Options, level: float, steps: Mapping[str, float] | None, changes: list[Change] | None, problem: Problem
) -> _Fitted:
    return _summarised(run_fit(problem, options), level, steps, changes)


def _summarised(
    result: Result, level: float, steps: Mapping[str, float] | None, changes: list[Change] | None
) -> _Fitted:
    """Without `changes`, this fit chooses them."""
    summary = tabulate(result.posterior.marginals, level).assign(engine=result.posterior.engine)
    try:
        main = (
            headline(result, steps, level)
            if changes is None
            else Headline(result, variables_of(result), changes, [], level)
        )
        effects = main.effects.assign(parameter=_parameter_names(main))
    except InputError as error:  # the coefficients are still worth having
        doubt = f"The effects could not be worked out. {error}"
        return _Fitted(summary, (*result.warnings, doubt), [], pd.DataFrame(columns=[*contrasts.COLUMNS, "parameter"]))
    effects["contrast"] = [contrast for _, contrast in main.names({})]
    return _Fitted(summary, result.warnings, main.changes, effects)


def _parameter_names(main: Headline) -> list[str]:
    """An effect that is a positive multiple of one coefficient crosses where that does, so it takes its name."""
    if main.effects.empty:
        return []
    differences = contrasts.differences_of(main.result, main.variables, [main.changes[at] for at in main.effects.index])
    pairs = zip(contrasts.multiples(main.result, differences), main.names({}), strict=True)
    return [multiple[0] if multiple and multiple[1] > 0 else ", ".join(words) for multiple, words in pairs]


def sweep(
    problem: Problem,
    covariate: str | None,
    assumptions: dict[str, Iterable[float] | None],
    options: Options,
    *,
    steps: Mapping[str, float] | None,
    level: float,
    jobs: int | None,
    scheduler: Any,
    progress: bool,
) -> Sweep:
    check_steps(problem, steps)
    assumed: Assumption | shift.Shift
    if assumptions.get(shift.NAME) is None:
        assumed = read_assumption(problem, covariate, assumptions)
        problems = {value: assumed.at(value) for value in assumed.values}
    else:
        assumed = shift.read_shift(problem, covariate, assumptions, options)
        problems = dict.fromkeys(assumed.values, problem)
    fits: dict[float, _Fitted] = {}

    def fit_at(values: Sequence[float], changes: list[Change] | None) -> None:
        if isinstance(assumed, shift.Shift):
            for value in values:
                fits[value] = _summarised(assumed.at(value), level, steps, changes)
                bar.update()
            return
        tasks = [(at, problems.get(value) or assumed.at(value)) for at, value in enumerate(values)]
        task = partial(_fit, replace(options, threads=1), level, steps, changes)
        for at, outcome in run_tasks(task, tasks, jobs, scheduler) if tasks else ():
            if isinstance(outcome, Failure):
                error = InputError if outcome.is_bad_input else FitError
                raise error(f"At {assumed.name} {values[at]:g}: {outcome.message}")
            fits[values[at]] = outcome
            bar.update()

    def bounds() -> pd.DataFrame:
        return pd.concat([_bounds(fits[value]).assign(value=value) for value in sorted(fits)])

    # The middle value's fit chooses the steps and the reference values, so that all the fits share them.
    guide, doubts = assumed.values[(len(problems) - 1) // 2], []
    with progress_bar(len(problems), "Sweep", shown=progress) as bar:
        fit_at([guide], None)
        fit_at([value for value in problems if value != guide], fits[guide].changes)
        try:
            for _ in range(_MOST_HALVINGS):
                middles = _middles(bounds(), float(np.ptp(assumed.values)))
                bar.total += len(middles)
                fit_at(middles, fits[guide].changes)
        except FitError as error:
            doubts.append(f"A crossing is only interpolated between distant values. {error}")
    table = pd.concat({value: fits[value].summary for value in problems}, names=["value"]).reset_index("value")
    effects = pd.concat({value: fits[value].effects for value in problems}, names=["value"]).reset_index("value")
    return Sweep(
        assumed.covariate,
        assumed.name,
        table.reset_index(drop=True),
        (*_once_each(assumed.name, {value: fits[value].warnings for value in problems}), *doubts),
        effects.sort_index(kind="stable").reset_index(drop=True),
        crossings(bounds()),
        outcome_words(problem, {}).subject,
        assumed.title,
    )


def _once_each(assumption: str, by_value: dict[float, tuple[str, ...]]) -> tuple[str, ...]:
    """Warnings that open with the same sentence differ only in their figures. The first speaks for them all."""
    alike: dict[str, dict[float, str]] = {}
    for value, texts in by_value.items():
        for text in texts:
            kin = alike.setdefault(text.partition(". ")[0], {})
            (alike.setdefault(text, {}) if value in kin else kin)[value] = text
    return tuple(
        f"At {assumption} {', '.join(f'{value:g}' for value in texts)}: {next(iter(texts.values()))}"
        for texts in alike.values()
    )


def slopes_in(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["parameter"].str.startswith("beta[") & ~table["parameter"].str.endswith(INTERCEPT)]


def are_ratios(effects: pd.DataFrame) -> bool:
    return bool(effects["measure"].str.contains("ratio").any())


def _bounds(fitted: _Fitted) -> pd.DataFrame:
    """The ends of each slope's interval and of each other effect's, on a scale where no effect is 0."""
    slopes, ends = slopes_in(fitted.summary), ["lower", "upper"]
    others = fitted.effects[~fitted.effects["parameter"].isin(slopes["parameter"])]
    if are_ratios(others):
        others = others.assign(**{end: np.log(others[end].clip(1e-300, 1e300)) for end in ends})
    return pd.concat([each[["parameter", *ends]] for each in (slopes, others) if len(each)] or [slopes])


def _brackets(bounds: pd.DataFrame) -> Iterator[tuple[str, str, float, float, float]]:
    """Each crossing's parameter and end; the values either side of it; and where a line between them has it."""
    for name, group in bounds.groupby("parameter", sort=False):
        values = group["value"].to_numpy()
        for end in ("lower", "upper"):
            bound = group[end].to_numpy()
            for at in np.flatnonzero(np.diff(bound > 0)):
                low, high = map(float, values[at : at + 2])
                yield name, end, low, high, low + (high - low) * bound[at] / (bound[at] - bound[at + 1])


def _middles(bounds: pd.DataFrame, span: float) -> list[float]:
    """An interval's end seldom moves in a straight line, so the stretch that holds a crossing is halved."""
    pairs = {(low, high) for _, _, low, high, _ in _brackets(bounds)}
    return sorted(
        (low + high) / 2
        for low, high in pairs
        if high - low > 1.001 * min(_OF_THE_RANGE * span, _OF_ITS_SIZE * max(abs(low), abs(high), span / 20))
    )


def crossings(bounds: pd.DataFrame) -> pd.DataFrame:
    rows = [(name, end, value) for name, end, _, _, value in _brackets(bounds)]
    return pd.DataFrame(rows, columns=["parameter", "end", "value"]).astype({"value": float})
