"""Fits that merely repeat one another, such as the complete-case and the joint model when nothing is missing."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from inla_me.results.census import is_censored
from inla_me.results.result import Result
from inla_me.spec.schema import plain_keys

_SAMPLING_ERROR = 0.3  # in posterior SDs


def _essence(result: Result) -> dict[str, Any]:
    """The model less the covariates that are read exactly and in every row, which might as well be exact."""
    keys, true_values = plain_keys(result.problem.spec), result.design.true_values
    is_known = {true.name for true in true_values if not (np.isnan(true.readings) | is_censored(true)).any()}
    uncertain = {
        name: each for name, each in keys.pop("covariates", {}).items() if name not in is_known or each.get("errors")
    }
    return keys | {"covariates": uncertain, "impute_missing": None, "engine": result.posterior.engine}


def _repeats(one: Result, other: Result) -> bool:
    if not one.row_labels.equals(other.row_labels) or _essence(one) != _essence(other):
        return False
    ours, theirs = one.posterior.marginals, other.posterior.marginals
    shared = [name for name in ours if name.startswith("beta[") and name in theirs]
    # The same model on other numbers, such as a corrected table, is no repeat.
    return all(abs(ours[name].mean - theirs[name].mean) <= _SAMPLING_ERROR * ours[name].sd for name in shared)


def without_repeats(results: Mapping[str, Result], reference: str | None) -> dict[str, str]:
    """The fits to draw, each with a title that also names those that repeat it. The reference is always drawn."""
    groups: dict[str, list[str]] = {}
    for name in sorted(results, key=lambda name: name != reference):
        original = next((kept for kept in groups if _repeats(results[kept], results[name])), name)
        groups.setdefault(original, []).append(name)
    return {name: " = ".join(map(str, groups[name])) for name in results if name in groups}
