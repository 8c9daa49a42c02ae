"""A fit's main results: one sensible contrast for each covariate, beside the naive fit's."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from inla_me.analyses import contrasts
from inla_me.analyses.changes import Change, checked_step, in_formula, usual_changes, usual_interactions
from inla_me.analyses.compare import corrects_anything, naive_version
from inla_me.analyses.variables import Variable, check_steps, checked_labels, find_covariate, variables_of
from inla_me.engines.select import builtin_cannot_fit
from inla_me.errors import InlaMeError, InputError
from inla_me.fitting import Options, run_fit
from inla_me.results.result import Result
from inla_me.results.wording import Labels


@dataclass(frozen=True)
class Headline:
    result: Result
    variables: dict[str, Variable]
    changes: list[Change]
    bent: list[str]  # the covariates whose effects are no straight line
    level: float

    @cached_property
    def effects(self) -> pd.DataFrame:
        """By their places among the changes, less those that the formula makes exactly null."""
        table = contrasts.estimate(self.result, self.variables, self.changes, "auto", self.level)
        return table[table["lower"] < table["upper"]]

    def names(self, labels: Labels) -> list[tuple[str, str]]:
        """Each effect's covariate and contrast, for a reader."""
        names, as_ratio = [], contrasts.is_ratio(self.result, "auto")
        for change in (self.changes[at] for at in self.effects.index):
            label = change.label(self.variables, labels)
            if change.crossed:
                label += " (ratio of ratios)" if as_ratio else " (difference of differences)"
            names.append((change.name(labels), label))
        return names

    def effects_of(self, other: Result) -> pd.DataFrame:
        """Row for row with `effects`, and empty where the other fit cannot tell, as for a category that it lacks."""
        variables = variables_of(other)
        rows = [at for at in self.effects.index if is_known(variables, self.changes[at])]
        table = contrasts.estimate(other, variables, [self.changes[at] for at in rows], "auto", self.level)
        return table.set_axis(rows).reindex(self.effects.index)


def is_known(variables: Mapping[str, Variable], change: Change) -> bool:
    used = [pair for _, setting in change.corners() for pair in setting.items()]
    if not all(
        name in variables and (v in variables[name].present or not variables[name].is_factor) for name, v in used
    ):
        return False
    return bool(change.crossed) or not variables[change.covariate].is_absorbed


def headline(result: Result, steps: Mapping[str, float] | None = None, level: float = 0.95) -> Headline:
    variables = variables_of(result)
    check_steps(result.problem, steps)
    sizes = {name: checked_step(find_covariate(variables, name), step) for name, step in (steps or {}).items()}
    chosen = [each for each in in_formula(result, variables) if not each.is_absorbed]
    changes, bent = usual_changes(result, variables, chosen, sizes, {})
    return Headline(result, variables, [*changes, *usual_interactions(result, variables, sizes)], bent, level)


@dataclass(frozen=True)
class Naive:
    """The ordinary regression, with no correction of any kind; or the `obstacle` to it."""

    result: Result | None = None
    effects: pd.DataFrame | None = None
    obstacle: str = ""

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those that put its numbers in doubt. That its assumptions fail is no news."""
        return (*self.result.design.warnings, *self.result.posterior.warnings) if self.result else ()


def naive_beside(main: Headline) -> Naive:
    result = main.result
    if not corrects_anything(result.problem):
        return Naive()
    engine = "rinla" if builtin_cannot_fit(result.design) else "builtin"  # by far the faster
    try:
        naive = run_fit(naive_version(result.problem), Options(engine, result.seed, crosscheck=False))
        return Naive(naive, main.effects_of(naive))
    except InlaMeError as error:
        return Naive(obstacle=str(error))


@dataclass(frozen=True)
class Findings:
    """What a report or a printout opens with. If the effects cannot be worked out, the `obstacle` says why."""

    main: Headline
    naive: Naive
    labels: dict[str, str]
    obstacle: str = ""


def findings_of(
    result: Result,
    steps: Mapping[str, float] | None = None,
    labels: Mapping[str, str] | None = None,
    *,
    with_naive: bool,
) -> Findings:
    try:
        main = headline(result, steps)
        has_effects = not main.effects.empty
    except InputError as error:
        if steps:
            raise
        # A fit that took an hour must still be shown and written.
        return Findings(
            Headline(result, {}, [], [], 0.95), Naive(), {}, f"The effects could not be worked out. {error}"
        )
    names = checked_labels(result.problem, labels)
    return Findings(main, naive_beside(main) if with_naive and has_effects else Naive(), names)
