"""Changes in covariates, and the ones that suit each kind of term."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise, product
from math import prod
from numbers import Real

import numpy as np

from inla_me.analyses.scenarios import Action, Setting, actions
from inla_me.analyses.variables import Value, Variable, find_variable, shown
from inla_me.arrays import Floats
from inla_me.errors import InputError
from inla_me.results.result import Result
from inla_me.results.wording import Labels, cause_name, in_words
from inla_me.spec.formula import parse_formula

_MOST_SETTINGS = 6
_MOST_ROWS_OF_AN_INTERACTION = 12
_MOST_MERGED_NAMED = 3
_CURVE_QUANTILES = (0.1, 0.9)


@dataclass(frozen=True)
class Change:
    """A covariate goes from `reference` to `value`, while others are held `at` some values."""

    covariate: str
    value: Value
    reference: Value
    at: Setting = field(default_factory=dict)
    wording: str = ""  # such as "per 10", where the start makes no difference
    times: float = 1.0  # a straight line's step is a multiple of this change
    crossed: tuple["Change", ...] = ()  # in an interaction: the changes that alter this one's effect

    @property
    def covariates(self) -> list[str]:
        return [each.covariate for each in (self, *self.crossed)]

    def name(self, labels: Labels) -> str:
        return " × ".join(labels.get(name, name) for name in self.covariates)

    def label(self, variables: Mapping[str, Variable], labels: Labels | None = None) -> str:
        """With `labels`, it is for a reader; without, it holds others as `at` takes them."""
        sizes = (each.wording or f"{shown(each.value)} vs {shown(each.reference)}" for each in (self, *self.crossed))
        offset = ", with the offset fixed" if variables[self.covariate].is_in_offset else ""
        return (
            " × ".join(sizes)
            + offset
            + (held(self.at) if labels is None else held_in_words(self.at, variables, labels))
        )

    def corners(self) -> Iterator[tuple[float, Setting]]:
        """The effect is the sum of the predictions at these settings, each times its weight."""
        sides = (
            ((each.times, each.covariate, each.value), (-each.times, each.covariate, each.reference))
            for each in (self, *self.crossed)
        )
        for corner in product(*sides):
            yield prod(weight for weight, _, _ in corner), {**self.at, **{name: value for _, name, value in corner}}


def held(at: Setting) -> str:
    return ", at " + ", ".join(f"{name} = {shown(value)}" for name, value in at.items()) if at else ""


def held_in_words(at: Setting, variables: Mapping[str, Variable], labels: Labels) -> str:
    others = {labels.get(name, name): value for name, value in at.items() if not variables[name].is_cause}
    causes = (f", for {cause_name(shown(value))}" for name, value in at.items() if variables[name].is_cause)
    return held(others) + "".join(causes)


def checked_setting(variables: dict[str, Variable], variable: Variable, at: Mapping[str, object] | None) -> Setting:
    if at is not None and (not isinstance(at, Mapping) or variable.name in at):
        raise InputError(f"`at` holds other covariates than {variable.name!r}, with their values: at={{'age': 60}}.")
    return {name: find_variable(variables, name).checked(value) for name, value in (at or {}).items()}


def with_partners(variables: Mapping[str, Variable], variable: Variable, at: Setting) -> Setting:
    """An effect depends on the covariates that it interacts with, so their values are always stated."""
    return {name: variables[name].typical for name in variable.partners} | dict(at)


def require_own_effect(variable: Variable) -> None:
    if variable.is_absorbed:
        raise InputError(
            f"{variable.name!r} is constant within each stratum or matched set, and those have baselines of their own, "
            "so it has no effect of its own. Ask for an interaction that holds it, such as 'x:site'; or for "
            "survival, use `standardise`."
        )


def checked_step(variable: Variable, step: object) -> float:
    if variable.is_factor:
        raise InputError(f"{variable.name!r} holds categories, so it has no step. Give a `value` and a `reference`.")
    if not isinstance(step, Real) or not np.isfinite(float(step)) or step == 0:
        raise InputError(f"The step of {variable.name!r} must be a number other than 0; got {step!r:.60}.")
    return float(step)


def stepped(variable: Variable, step: float, start: Value | None, at: Setting, *, is_linear: bool) -> Change:
    if is_linear:
        # Measured inside the data, since a step from anywhere may leave the values that are possible.
        low, high = variable.limits
        return Change(variable.name, high, low, at, f"per {shown(step)}", step / (high - low))
    if start is None:
        start = variable.levels[-1] if variable.levels and step < 0 else variable.typical
    return Change(variable.name, float(start) + step, float(start), at)


def change_of(
    result: Result,
    variables: dict[str, Variable],
    variable: Variable,
    value: object,
    reference: object,
    step: object,
    at: Setting,
) -> Change:
    """The change that the user spelled out."""
    if (value is None) == (step is None):
        raise InputError("Give either a `step`, or a `value` to set against the `reference`.")
    at, start = with_partners(variables, variable, at), None if reference is None else variable.checked(reference)
    if step is None:
        return Change(variable.name, variable.checked(value), variable.typical if start is None else start, at)
    size = checked_step(variable, step)
    is_linear = start is None and actions(result, variables, [(variable, at)])[0].shape == "linear"
    return stepped(variable, size, start, at, is_linear=is_linear)


def in_formula(result: Result, variables: Mapping[str, Variable]) -> list[Variable]:
    terms = parse_formula(result.problem.spec.formula)[1].terms
    names = {name for term in terms for part in term for name in part.columns}
    return [variable for name, variable in variables.items() if name in names]


def interactions_in(result: Result) -> list[tuple[str, ...]]:
    """The sets of covariates that the formula crosses."""
    found: dict[frozenset[str], tuple[str, ...]] = {}
    for term in parse_formula(result.problem.spec.formula)[1].terms:
        names = tuple(dict.fromkeys(name for part in term for name in part.columns))
        if len(term) > 1 and len(names) > 1:
            found.setdefault(frozenset(names), names)
    return list(found.values())


def _settings(variables: Mapping[str, Variable], partners: Sequence[str], at: Setting) -> list[Setting]:
    """One for each category of the factors among the partners, if those are few."""
    base = {name: variables[name].typical for name in partners} | dict(at)
    open_factors = [variables[name] for name in partners if variables[name].levels and name not in at]
    if np.prod([float(len(each.levels)) for each in open_factors if not each.is_visit]) > _MOST_SETTINGS:
        open_factors = [each for each in open_factors if each.is_cause or each.is_visit]
    names = [each.name for each in open_factors]
    return [{**base, **dict(zip(names, chosen, strict=True))} for chosen in product(*(f.present for f in open_factors))]


def _ranges(variable: Variable, flats: Sequence[Floats]) -> list[str]:
    """Each step in words: by the formula's cut-offs where it names them, and else by the values seen on it."""
    ends: list[list[tuple[str, str]]] = [[] for _ in flats]
    for at, (below, above) in enumerate(pairwise(flats)):
        if below[-1] in variable.constants:
            signs, cut = "≤>", below[-1]
        elif above[0] in variable.constants:
            signs, cut = "<≥", above[0]
        else:
            return [" to ".join(dict.fromkeys(f"{each:.4g}" for each in flat[[0, -1]])) for flat in flats]
        ends[at].append((signs[0], shown(cut)))
        ends[at + 1].append((signs[1], shown(cut)))
    return [
        each[0][1] if len(each) == 2 and each[0][1] == each[1][1] else " to ".join(map(" ".join, each)) for each in ends
    ]


def _against_the_first(
    name: str, values: Sequence[Value], words: Sequence[str], heights: Sequence[int], at: Setting
) -> list[Change]:
    """Categories or steps that the formula cannot tell apart count as one."""
    merged: dict[int, list[int]] = {}
    for place, height in enumerate(heights):
        merged.setdefault(height, []).append(place)

    def title(places: list[int]) -> str:
        is_the_rest = len(places) > _MOST_MERGED_NAMED and sum(len(each) > 1 for each in merged.values()) == 1
        return "the rest" if is_the_rest else in_words((words[place] for place in places), "or")

    first, *others = merged.values()
    return [Change(name, values[each[0]], values[first[0]], at, f"{title(each)} vs {title(first)}") for each in others]


def _suited(variable: Variable, at: Setting, action: Action, step: float | None) -> list[Change]:
    name, levels = variable.name, variable.present
    if step is not None:
        return [stepped(variable, step, None, at, is_linear=action.shape == "linear")]
    if levels:
        heights = action.heights[: len(levels)] or range(len(levels))
        return _against_the_first(name, levels, [shown(level) for level in levels], heights, at)
    middle = float(variable.typical)
    if action.shape == "linear":
        return [stepped(variable, variable.step, None, at, is_linear=True)]
    if action.shape == "logarithmic":
        is_wide = np.ptp(np.log2(np.quantile(variable.seen, [0.05, 0.95]))) >= 1
        factor, wording = (2.0, "per doubling") if is_wide else (1.1, "per 10% more")
        return [Change(name, middle, middle / factor, at, wording)]
    if action.shape == "steps":
        middles = [float(flat[len(flat) // 2]) for flat in action.flats]
        return _against_the_first(name, middles, _ranges(variable, action.flats), action.heights, at)
    # Both ends against the middle, since one end against the other would hide a U.
    ends = [value for value in map(variable.round_quantile, _CURVE_QUANTILES) if value != middle]
    return [Change(name, value, middle, at) for value in ends or [each for each in variable.limits if each != middle]]


def usual_changes(
    result: Result,
    variables: dict[str, Variable],
    chosen: Sequence[Variable],
    steps: Mapping[str, float],
    at: Setting,
) -> tuple[list[Change], list[str]]:
    """And the covariates whose effects are no straight line."""
    asked = [(each, setting) for each in chosen if each.varies for setting in _settings(variables, each.partners, at)]
    changes, bent = [], []
    for (variable, setting), action in zip(asked, actions(result, variables, asked), strict=True):
        changes += _suited(variable, setting, action, steps.get(variable.name))
        if not variable.levels and action.shape != "linear":
            bent.append(variable.name)
    return changes, list(dict.fromkeys(bent))


def interaction_changes(
    result: Result, variables: dict[str, Variable], names: Sequence[str], steps: Mapping[str, float], at: Setting
) -> list[Change]:
    """How each change in the first covariate's effect is altered by each change in the others."""
    partners = [
        each for each in dict.fromkeys(p for name in names for p in variables[name].partners) if each not in names
    ]
    sides = [_changes_when_crossed(result, variables, variables[name], steps.get(name)) for name in names]
    return [
        replace(first, at=setting, crossed=tuple(others))
        for setting in _settings(variables, _modifiers(result, variables, names, partners), at)
        for first, *others in product(*sides)
    ]


def _modifiers(
    result: Result, variables: Mapping[str, Variable], names: Sequence[str], partners: Sequence[str]
) -> list[str]:
    """The partners that the interaction itself depends on."""
    larger = [each for each in interactions_in(result) if set(names) < set(each)]
    return [name for name in partners if variables[name].is_cause or any(name in each for each in larger)]


def _changes_when_crossed(
    result: Result, variables: Mapping[str, Variable], variable: Variable, step: float | None
) -> list[Change]:
    """Its shape is read where no partner is at its reference, as a term that it is crossed in vanishes there."""
    if not variable.varies:
        return []
    partners = (variables[name] for name in variable.partners)
    far = {each.name: each.present[-1] if each.levels else each.round_quantile(0.9) for each in partners}
    return _suited(variable, {}, actions(result, variables, [(variable, far)])[0], step)


def usual_interactions(result: Result, variables: dict[str, Variable], steps: Mapping[str, float]) -> list[Change]:
    found = (interaction_changes(result, variables, names, steps, {}) for names in interactions_in(result))
    return [change for changes in found if len(changes) <= _MOST_ROWS_OF_AN_INTERACTION for change in changes]
