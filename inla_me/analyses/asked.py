"""From the arguments of `contrast` to the changes that they ask for, and their effects."""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from inla_me.analyses import changes as usual
from inla_me.analyses import contrasts
from inla_me.analyses.changes import Change
from inla_me.analyses.scenarios import Setting
from inla_me.analyses.standardised import average_effects
from inla_me.analyses.variables import Variable, find_covariate, shown, variables_of
from inla_me.errors import InputError, suggest
from inla_me.results.result import Result


def contrast(
    result: Result,
    name: str | None,
    value: object,
    reference: object,
    step: object,
    at: Mapping[str, object] | None,
    scale: str,
    time: float | None,
    groups: str,
    level: float,
) -> pd.DataFrame:
    if scale not in (scales := (*contrasts.SCALES, *contrasts.AVERAGES)):
        raise InputError(f"There is no scale {scale!r}. {suggest(scale, scales)}")
    is_average, is_spelled_out = scale in contrasts.AVERAGES, value is not None or step is not None
    if time is not None and not is_average:
        raise InputError("`time` is for a risk that is averaged over the data. Add scale='average_difference'.")
    if groups != "fitted" and not is_average:
        raise InputError("`groups` is for an effect that is averaged over the data. Add scale='average_difference'.")
    if name is None and (is_spelled_out or reference is not None or at):
        raise InputError("Name the covariate that changes, such as contrast('age', step=10).")
    variables, held = variables_of(result), dict[str, float | str]()
    if name is None:
        chosen = [each for each in usual.in_formula(result, variables) if not each.is_absorbed]
        changes = usual.usual_changes(result, variables, chosen, {}, {})[0]
    elif isinstance(name, str) and name not in variables and ":" in name:
        if is_spelled_out or reference is not None or is_average:
            raise InputError("An interaction takes only `at`, `level`, and a `scale` that is no average.")
        changes = _interaction(result, variables, name, at)
    else:
        variable = find_covariate(variables, name)
        usual.require_own_effect(variable)
        held |= usual.checked_setting(variables, variable, at)
        changes = _of_one(result, variables, variable, value, reference, step, held)
    if not is_spelled_out and changes:
        has_effect = [each.any() for each in contrasts.differences_of(result, variables, changes).T]
        # On average over the rows, a change has an effect if it has one at any values of its partners.
        changes = [each for each, has in zip(changes, has_effect, strict=True) if has or (is_average and each.at)]
    if not is_average:
        return contrasts.estimate(result, variables, changes, scale, level)
    is_from_own_values = reference is None and value is None
    averaged = [_averaged(each, held, variables, step, is_from_own_values) for each in changes]
    distinct = list({(each.covariate, each.label(variables)): (each, size) for each, size in averaged}.values())
    as_ratio = scale == "average_ratio"
    return average_effects(result, variables, distinct, as_ratio=as_ratio, time=time, groups=groups, level=level)


def _interaction(
    result: Result, variables: dict[str, Variable], term: str, at: Mapping[str, object] | None
) -> list[Change]:
    names = [find_covariate(variables, name.strip(" `")).name for name in term.split(":")]
    if not any(len(names) == len(set(names) & set(each)) for each in usual.interactions_in(result)):
        raise InputError(f"The formula has no interaction {term!r}. Add it, as in {' * '.join(names)}.")
    settings = [usual.checked_setting(variables, variables[name], at) for name in names]
    return usual.interaction_changes(result, variables, names, {}, settings[0])


def _of_one(
    result: Result,
    variables: dict[str, Variable],
    variable: Variable,
    value: object,
    reference: object,
    step: object,
    held: Setting,
) -> list[Change]:
    if value is not None or step is not None:
        return [usual.change_of(result, variables, variable, value, reference, step, held)]
    if reference is None:
        return usual.usual_changes(result, variables, [variable], {}, held)[0]
    if not variable.levels:
        raise InputError("Give a `value` or a `step` to go with the `reference`.")
    start, setting = variable.checked(reference), usual.with_partners(variables, variable, held)
    return [Change(variable.name, each, start, setting) for each in variable.present if each != start]


def _averaged(
    change: Change, held: Setting, variables: Mapping[str, Variable], step: object, is_from_own_values: bool
) -> tuple[Change, float | None]:
    """The change with other covariates left at each row's values; and its step, if each row starts from its own."""
    variable = variables[change.covariate]
    change = replace(
        change, at={name: each for name, each in change.at.items() if name in held or variables[name].is_cause}
    )
    if is_from_own_values and step is not None and variable.levels:
        return _between_its_values(change, variable, usual.checked_step(variable, step)), None
    if is_from_own_values and (step is not None or change.wording == f"per {shown(variable.step)}"):
        size = variable.step if step is None else usual.checked_step(variable, step)
        return replace(change, wording=f"per {shown(size)}"), size
    return replace(change, wording="" if change.wording.startswith("per ") else change.wording), None


def _between_its_values(change: Change, variable: Variable, step: float) -> Change:
    """A row that has the higher of two values cannot step up, so all rows take the one and then the other."""
    low, high = variable.limits
    if abs(abs(step) / (high - low) - 1) > 1e-9:
        raise InputError(
            f"{variable.name!r} is only ever {shown(low)} or {shown(high)}, so its step is {shown(high - low)}. "
            "For other values, give a `value` and a `reference`."
        )
    value, reference = (high, low) if step > 0 else (low, high)
    return Change(change.covariate, value, reference, change.at)
