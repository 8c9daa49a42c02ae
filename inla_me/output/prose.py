"""What a fit corrects for, and what the correction changed."""

import numpy as np
import pandas as pd

from inla_me.analyses.contrasts import is_ratio, measure
from inla_me.analyses.headline import Headline, Naive
from inla_me.analyses.second import Second
from inla_me.output.numbers import estimates_in_words
from inla_me.results.census import Census, is_censored
from inla_me.results.measure import plural
from inla_me.results.result import Result
from inla_me.results.wording import Labels, capitalised, counted, in_words, outcome_words
from inla_me.spec.formula import parse_formula
from inla_me.spec.markers import markers

_NOTABLE_SHIFT = 0.5  # in posterior SDs
_NOTABLE_WIDENING = 0.05
_MOST_NAMED = 4
_LIMITS = {
    "regression calibration": "calibration shrinks strong odds and hazard ratios",
    "chained imputation from donors": "donors flatten curves",
}


def title_of(result: Result, labels: Labels) -> str:
    words, measured = outcome_words(result.problem, labels), plural(measure(result))
    return f"{capitalised(measured)} for {words.subject}"


def some(names: list[str], noun: str) -> str:
    return in_words(names) if len(names) <= _MOST_NAMED else counted(len(names), noun)


def _with_error(result: Result) -> list[str]:
    return [name for name, keys in result.problem.spec.covariates.items() if keys.errors]


def _with_limits(result: Result) -> list[str]:
    return [true.name for true in result.design.true_values if is_censored(true).any()]


def _has_outcome_error(result: Result) -> bool:
    return result.problem.spec.outcome_sd is not None or bool(result.problem.spec.outcome_errors)


def correction_phrase(result: Result, labels: Labels) -> str:
    """What the fit corrects for; nothing if it is an ordinary regression."""
    census = Census(result.problem)
    kinds = {
        "measurement error": _with_error(result),
        "detection limits": _with_limits(result),
        "missing values": [true.name for true in result.design.true_values if census.count(census.lacks(true))],
    }
    by_names: dict[str, list[str]] = {}
    for kind, names in kinds.items():
        if names:
            by_names.setdefault(some([labels.get(name, name) for name in names], "covariate"), []).append(kind)
    if _has_outcome_error(result):
        by_names["the outcome"] = ["error"]
    if result.design.outcome.response.side is not None:
        by_names.setdefault("the outcome", []).append("detection limits")
    return ", and for ".join(f"{in_words(kinds)} in {names}" for names, kinds in by_names.items())


def naive_sentence(main: Headline, naive: Naive) -> str:
    if naive.result is None:
        return naive.obstacle and f"There is no naive fit to compare with. {naive.obstacle}"
    result, ours, theirs = main.result, Census(main.result.problem), Census(naive.result.problem)
    rows, kept, acts = ours.outcomes, theirs.outcomes - theirs.count(theirs.lacks_outcome), []
    if found := markers(result.problem.spec):
        lasting = ", and the first reading of any other covariate" * (len(found) < len(result.problem.spec.covariates))
        return (
            f"The naive fit takes the last reading of {in_words(found)} as true until the next visit{lasting}. It "
            "leaves out the time for which there is none."
        )
    if _with_error(result):
        firsts = ((keys, (keys.observed or (name,))[0]) for name, keys in result.problem.spec.covariates.items())
        biased = [first for keys, first in firsts if any(first in group for group in keys.biased.values())]
        units = f" (in the biased units of {in_words(biased)})" if biased else ""
        acts.append(f"takes the first reading as true{units}")
    if _has_outcome_error(result):
        spec = result.problem.spec
        units = (
            f" (in the units of {parse_formula(spec.formula)[0].label})" if spec.outcome_errors == "classical" else ""
        )
        acts.append(f"takes the outcome as recorded{units}")
    if _with_limits(result) or result.design.outcome.response.side is not None:
        acts.append("takes a detection limit as the value")
    if kept < rows:
        unit = "subject" if ours.is_copy.any() else "row"
        acts.append(f"drops {counted(rows - kept, f'incomplete {unit}')} of {rows:,}")
    return f"The naive fit {in_words(acts) if acts else 'uses the same rows and values'}."


def second_sentence(second: Second) -> str:
    if second.result is None:
        return f"There is no second opinion: {second.obstacle}."
    limits = ", and ".join(_LIMITS[method] for method in second.methods if method in _LIMITS)
    return (
        f"The second opinion is by {in_words(second.methods)}, in which the outcome model does not shape the true "
        f"values; its intervals are confidence intervals (CI). {capitalised(limits)}. The check of the second opinion "
        "says whether a gap is more than that and chance explain."
    )


def change_sentences(main: Headline, naive: Naive, labels: Labels) -> list[str]:
    if naive.effects is None or not naive.effects["median"].notna().any():
        return []
    as_ratio, ends = is_ratio(main.result, "auto"), ["lower", "median", "upper"]
    with np.errstate(all="ignore"):
        ours, theirs = (np.log(t[ends].astype(float)) if as_ratio else t[ends] for t in (main.effects, naive.effects))
    width, null = ours["upper"] - ours["lower"], int(as_ratio)
    names, contrasts = (pd.Series(each, main.effects.index) for each in zip(*main.names(labels), strict=True))
    names = names.where(~names.duplicated(keep=False), names + " (" + contrasts + ")")
    shift = ((ours["median"] - theirs["median"]).abs() / width * 2 * 1.96).fillna(0)
    before, after = (
        estimates_in_words(table, main.effects, is_ratio=as_ratio) for table in (naive.effects, main.effects)
    )

    def largest_move(among: pd.Series) -> str:
        at = int(shift.where(among, -1).argmax())
        if before[at][0] == after[at][0]:
            return f"{names.iloc[at]} by less than its last digit"
        return f"{names.iloc[at]} from {before[at][0]} to {after[at][0]}"

    # The mismeasured exposure is what the reader came for, even if a confounder moves more.
    has_both = theirs["median"].notna()
    is_noisy = main.effects["covariate"].isin([*_with_error(main.result), *_with_limits(main.result)]) & has_both
    is_notable = ~is_noisy & (shift >= _NOTABLE_SHIFT)
    if moves := [largest_move(among) for among in (is_noisy, is_notable) if among.any()]:
        opening = (
            "The correction moves" if is_noisy.any() or len(names) == 1 else "The correction's largest change takes"
        )
        sentences = [f"{opening} {', and '.join(moves)}."]
    else:
        sentences = [
            f"The correction changes little: {'at most ' * (len(names) > 1)}it moves {largest_move(has_both)}."
        ]
    widening = float((width / (theirs["upper"] - theirs["lower"])).median()) - 1
    if abs(widening) >= _NOTABLE_WIDENING:
        subject = "Intervals are typically" if len(names) > 1 else "The interval is"
        sentences.append(f"{subject} {abs(widening):.0%} {'wider' if widening > 0 else 'narrower'}.")
    now, then = _excludes_zero(ours), _excludes_zero(theirs)
    for changed, verb in ((now & ~then & has_both, "now excludes"), (then & ~now, "now includes")):
        if changed.any():
            sentences.append(f"The interval {verb} {null} for {some(names[changed].tolist(), 'effect')}.")
    return sentences


def _excludes_zero(table: pd.DataFrame) -> pd.Series:
    return (table["lower"] > 0) | (table["upper"] < 0)
