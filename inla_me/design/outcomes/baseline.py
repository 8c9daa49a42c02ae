"""Where Cox's baseline hazard steps, and how tied times are taken.

A stepped baseline stands in for the free one of the partial likelihood. So by default it starts with few steps,
and gains more until a rough fit with it agrees with a rough partial likelihood.
"""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from inla_me.arrays import Bools, Floats, Ints
from inla_me.design.draft import FitDraft
from inla_me.design.outcomes.partial_likelihood import CoxFit, fit_cox
from inla_me.design.outcomes.steps import Steps
from inla_me.design.types import Design
from inla_me.distributions import Cox, Family, Response
from inla_me.distributions.survival import entries, events, strata
from inla_me.errors import InputError, suggest
from inla_me.spec.schema import ModelSpec, plain_keys

_FIRST_INTERVALS = 10
_EVENTS_IN_A_FIRST_INTERVAL = 10
_MOST_BREAKS_SHOWN = 12
_WIDEST_STEP_SD = 20.0
_SHIFT_ALARM = 1.0  # standard errors


def written_baseline(spec: ModelSpec, design: Design) -> dict[str, Any]:
    """The keys that give a model this design's baseline, whatever the default becomes."""
    families = [cast(Cox, level.family) for level in design.levels if level.family.steps]
    if not families or not _is_default(spec):
        return {}
    family, keys = families[0], dict[str, Any](ties=spec.ties or "efron")
    if family.labels[0]:
        pairs = (pair for each in families for pair in zip(each.labels, each.starts, strict=True))
        return keys | {"breaks": {label: list(starts[1:]) for label, starts in pairs}}
    if family.step_sd != Cox.step_sd:
        keys["priors"] = {"baseline": {"dist": "normal", "mean": 0, "sd": family.step_sd}, **plain_keys(spec)["priors"]}
    return keys | ({"breaks": list(family.breaks)} if family.breaks else {"intervals": 1})


def _is_default(spec: ModelSpec) -> bool:
    return not (spec.breaks or spec.intervals)


def uses_efron(spec: ModelSpec) -> bool:
    return spec.ties == "efron" if spec.ties else _is_default(spec)


def with_baseline(
    draft: FitDraft, stepped: Family, response: Response, columns: Floats, offset: Floats
) -> tuple[Cox, Response]:
    """The family with its steps, and the times that it is to be fitted to. `columns` hold rough true values."""
    spec, family, observed = draft.spec, cast(Cox, stepped), ~np.isnan(response.value)
    seen = response.take(observed)
    parts = (seen.take(strata(seen) == at) for at in range(len(family.labels)))
    starts = [_first_starts(spec, family, label, part) for label, part in zip(family.labels, parts, strict=True)]
    fit, count = fit_cox(seen, columns[observed], offset[observed]), sum(map(len, starts))
    if uses_efron(spec) and fit.risks.counts.max() > 1:
        seen = _untied(seen, fit, np.array([each[0] if len(each) else 0.0 for each in starts]))
        response = replace(response, value=_put(response.value, observed, seen.value))
        if response.entry is not None:
            response = replace(response, entry=_put(response.entry, observed, entries(seen)))
        _note_once(draft, "Tied event times are taken by Efron's rule, as R's coxph takes them.")
    steps = Steps(fit, seen, starts)
    starts = steps.refined(starts) if _is_default(spec) else starts
    family = replace(family, starts=tuple(tuple(each.tolist()) for each in starts))
    for note in _notes(family, is_refined=family.size > count):
        _note_once(draft, note)
    if (shift := steps.shift(starts)) > _SHIFT_ALARM:
        draft.warnings.append(_too_coarse(spec, shift))
    return replace(family, step_sd=_step_sd(spec, family)), response


def _note_once(draft: FitDraft, note: str) -> None:
    draft.notes += [note] * (note not in draft.notes)


def _step_sd(spec: ModelSpec, family: Cox) -> float:
    """The priors of many steps would together flatten the baseline, and so bias a covariate that follows time."""
    if family.labels[0]:
        return _WIDEST_STEP_SD
    widened = Cox.step_sd * (family.size / _FIRST_INTERVALS) ** 2 * _is_default(spec)
    return float(np.clip(widened, Cox.step_sd, _WIDEST_STEP_SD))


def _put(whole: Floats, where: Bools, part: Floats) -> Floats:
    whole = whole.copy()
    whole[where] = part
    return whole


def _first_starts(spec: ModelSpec, family: Cox, label: str, response: Response) -> Floats:
    """Where one stratum's intervals start, before any is split."""
    times = response.value[events(response) > 0]
    if not len(times):
        return np.empty(0)
    start, end = entries(response).min(), response.value.max()
    if not spec.breaks:
        share = -(-_FIRST_INTERVALS // len(family.labels))
        count = spec.intervals or min(share, len(times) // _EVENTS_IN_A_FIRST_INTERVAL)
        breaks = np.unique(np.quantile(times, np.linspace(0, 1, count + 1)[1:-1], method="lower"))
        return np.append(start, breaks[breaks < times.max()])
    if isinstance(spec.breaks, dict) and label not in spec.breaks:
        problem = f"lacks the baseline {label!r}. {suggest(label, spec.breaks)}" if label else "must be one list here."
        raise InputError(f"`breaks` {problem}")
    breaks = np.array(spec.breaks[label] if isinstance(spec.breaks, dict) else spec.breaks)
    if np.any(np.diff(breaks, prepend=0) <= 0) or (not label and breaks[-1] >= end):
        raise InputError(f"`breaks` must increase, from above 0 to below the last time, {end:g}.")
    # Strata that share a list each take the part of it in which they have anyone at risk.
    return np.append(start, breaks[(start < breaks) & (breaks < end)] if label else np.maximum(breaks, start))


def _untied(response: Response, fit: CoxFit, origins: Floats) -> Response:
    """Tied events happened somewhere since the event time before. They move to where Efron's rule has them.

    That stretch then belongs to their risk set alone: whoever entered or left within it does so at its start.
    """
    risks = fit.risks
    before = np.where(np.diff(risks.strata, prepend=-1) > 0, origins[risks.strata], np.roll(risks.times, 1))
    tied_in = np.append(np.where(risks.counts > 1, risks.strata, -1), -1)

    def moved(values: Floats, following: Ints) -> Floats:
        return np.where(tied_in[following] == strata(response), np.append(before, 0.0)[following], values)

    within = (risks.times - fit.share_gone * (risks.times - before))[risks.end - 1]
    value = np.where(risks.event, within, moved(response.value, risks.end))
    return replace(response, value=value, entry=moved(entries(response), risks.first))


def _listed(times: tuple[float, ...]) -> str:
    return ", ".join(f"{time:.4g}" for time in times)


def _notes(family: Cox, *, is_refined: bool) -> list[str]:
    advice = " To compare marginal likelihoods, give the models the same `breaks`." * is_refined
    by_label = dict(zip(family.labels, family.starts, strict=True))
    if family.labels[0]:
        steps = "; ".join(f"{label}: {_listed(each[1:])}" for label, each in by_label.items() if each[1:])
        notes = [
            f"The baseline hazards step at these times: {steps or 'none'}. baseline[..., k] is the log ratio of one's "
            f"k-th interval to the first interval of {next(label for label in by_label if by_label[label])}.{advice}"
        ]
    elif breaks := family.starts[0][1:]:
        where = f"{len(breaks)} times, at" if len(breaks) > _MOST_BREAKS_SHOWN else "at times"
        meaning = "baseline[k] is its log ratio in the k-th interval to the first."
        notes = [f"The baseline hazard steps {where} {_listed(breaks)}; {meaning}{advice}"]
    else:
        notes = ["The baseline hazard is constant: there is only one interval."]
    if empty := [label for label, each in by_label.items() if not each]:
        notes.append(f"There are no events in {'; '.join(empty)}. As in R, the hazard there is taken to be 0.")
    origins = [each[0] for each in family.starts if each]
    if max(origins) > 0:
        when = f"{origins[0]:.4g}" if min(origins) == max(origins) else "a stratum's first entry"
        notes.append(f"No one is at risk before {when}, so survival is given being alive at that time.")
    return notes


def _too_coarse(spec: ModelSpec, shift: float) -> str:
    if _is_default(spec):
        remedy = "Give `breaks` where the hazard changes fast, merge small strata, or count the time from entry."
    else:
        remedy = f"Remove `{'breaks' if spec.breaks else 'intervals'}`: the default suits its steps to the data."
    return (
        "The baseline hazard is too coarse for these data, or their times are tied: it moves a coefficient by about "
        f"{shift:.1f} standard errors from Cox's partial likelihood. {remedy}"
    )
