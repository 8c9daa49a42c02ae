"""What a sweep can assume, and the model under each value of it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from inla_me.analyses.variables import covariate_names
from inla_me.design.parameters import canonical
from inla_me.design.problem import Problem
from inla_me.errors import InputError, suggest
from inla_me.spec.expression import quoted
from inla_me.spec.formula import RightSide, parse_formula, parse_right_side
from inla_me.spec.priors import Fixed
from inla_me.spec.schema import CovariateSpec

TITLES = {
    "error_sd": "Assumed SD of the classical error in {}",
    "berkson_sd": "Assumed SD of the Berkson error in {}",
    "missingness": "Assumed change in the log odds of a missing reading for each unit of {}",
    "sensitivity": "Assumed sensitivity for {}",
    "specificity": "Assumed specificity for {}",
}

_ACCURACIES = ("sensitivity", "specificity")


def _missingness_side(problem: Problem, name: str) -> str:
    """The imputation model's fixed terms; for a subject's value, those that are the subject's own."""
    imputation, subject = problem.blueprint.imputation(name), problem.spec.covariates[name].subject

    def is_shared(column: str) -> bool:
        if subject is None:
            return True
        if column in problem.spec.covariates:
            return problem.spec.covariates[column].subject == subject
        codes = pd.Series(problem.table.factor(column).codes)
        return bool(codes.groupby(problem.table.factor(subject).codes).nunique().max() == 1)

    terms = imputation.terms if imputation else ((),)
    return RightSide(tuple(term for term in terms if all(is_shared(c) for each in term for c in each.columns))).text


def _assuming(problem: Problem, name: str, assumption: str, value: float) -> Problem:
    keys, priors = problem.spec.covariates[name], dict(problem.spec.priors)
    if assumption == "missingness":
        side = keys.missingness or _missingness_side(problem, name)
        if name not in parse_right_side(side).columns:
            side = f"{side} + {quoted(name)}"
        strength = f"gamma[{name}, {name}]"
        priors = {key: prior for key, prior in priors.items() if canonical(key) != canonical(strength)}
        derived = problem.derive(
            covariates={**problem.spec.covariates, name: keys.replace(missingness=side)},
            priors={**priors, strength: Fixed(value=value)},
        )
        if strength not in [parameter.name for parameter in derived.design.parameters]:
            raise InputError(
                f"The missingness model has no single coefficient {strength} to sweep. Fix its priors in turn."
            )
        return Problem(derived.spec, derived.table, is_derived=True)
    if value < 0:
        raise InputError(f"`{assumption}` cannot be negative; got {value:g}.")
    error, weights = ("classical", "error_weights") if assumption == "error_sd" else ("berkson", "berkson_weights")
    if getattr(keys, weights):
        raise InputError(
            f"With `{weights}` there is no single SD to sweep. Fix tau_{error}[{name}] at each value in turn."
        )
    if value == 0 and error == "classical" and len(keys.observed) > 1:
        raise InputError(f"The replicate readings of {name!r} differ, so their error SD cannot be 0. Start above 0.")
    changes: dict[str, Any] = {
        assumption: value or None,
        "errors": [*(set(keys.errors) - {error}), *[error] * (value > 0)],
    }
    if error == "classical":
        changes |= {"reliability": None, "error_ratio": None}
    if value == 0 and error == "berkson":
        changes["berkson_group"] = None
    return problem.derive(covariates={**problem.spec.covariates, name: keys.replace(**changes)})


def _with_accuracy(problem: Problem, name: str, chances: Mapping[str, float]) -> Problem:
    """Where the model has no misclassification, the chance that is not given is 1."""
    spec, changes = problem.spec, dict[str, Any]()
    for kind, value in chances.items():
        if not 0 < value <= 1:
            raise InputError(f"`{kind}` must be above 0 and at most 1, such as 0.9; got {value:g}.")
    if keys := spec.covariates.get(name):
        if len(problem.design.true_by_name[name].categories) != 2:
            raise InputError(f"{name!r} does not have two categories, so it has no sensitivity. Sweep `error_sd`.")
        has_errors = bool(keys.errors)
        changes["covariates"] = {**spec.covariates, name: keys.replace(errors="misclassification")}
    elif spec.outcome_errors == "classical":
        raise InputError(f"{name!r} has classical error, so it has no sensitivity. Sweep something else.")
    else:
        has_errors, changes["outcome_errors"] = bool(spec.outcome_errors), "misclassification"
    fixed = dict(chances) if has_errors else dict.fromkeys(_ACCURACIES, 1.0) | dict(chances)
    if sum(fixed.values()) <= len(fixed) - 1:
        raise InputError("The sensitivity and the specificity must add up to more than 1, or a reading says nothing.")
    replaced = tuple(canonical(f"{kind}[{name}{ending}") for kind in fixed for ending in "]|")
    priors = {key: prior for key, prior in spec.priors.items() if not canonical(key).startswith(replaced)}
    return problem.derive(priors=priors | {f"{kind}[{name}]": Fixed(value=x) for kind, x in fixed.items()}, **changes)


@dataclass(frozen=True)
class Assumption:
    problem: Problem
    covariate: str
    name: str
    values: list[float]  # rising
    held: dict[str, float]  # the specificity, while the sensitivity is swept; or the reverse

    @property
    def title(self) -> str:
        held = "".join(f", at a {kind} of {value:g}" for kind, value in self.held.items())
        return TITLES[self.name].format(self.covariate) + held

    def at(self, value: float) -> Problem:
        if self.name in _ACCURACIES:
            return _with_accuracy(self.problem, self.covariate, {**self.held, self.name: value})
        return _assuming(self.problem, self.covariate, self.name, value)


def numbers_to_sweep(name: str, listed: Iterable[float]) -> list[float]:
    try:
        values = np.unique(
            np.array([listed] if name in _ACCURACIES and isinstance(listed, Real) else list(listed), dtype=float)
        )
    except (TypeError, ValueError):
        values = np.empty(0)
    if not len(values) or not np.isfinite(values).all():
        raise InputError(f"`{name}` must be a list of finite numbers; got {listed!r:.80}.")
    return [float(value) for value in values]


def _swept_column(problem: Problem, covariate: str | None, *, is_of_accuracy: bool) -> str:
    spec, outcome = problem.spec, parse_formula(problem.spec.formula)[0].value.columns[0]
    names = covariate_names(problem)
    likely = [name for name in spec.covariates if name not in spec.auxiliary]
    if is_of_accuracy:
        names.append(outcome)
        misclassified = [name for name, keys in spec.covariates.items() if "misclassification" in keys.errors]
        likely = [*misclassified, *[outcome] * bool(spec.outcome_errors)] or likely
    covariate = likely[0] if covariate is None and len(likely) == 1 else covariate
    if covariate is None or covariate not in names:
        raise InputError(f"Name the covariate to sweep, one of the model's. {suggest(covariate, names)}")
    return covariate


def read_assumption(
    problem: Problem, covariate: str | None, assumptions: Mapping[str, Iterable[float] | None]
) -> Assumption:
    given = {name: values for name, values in assumptions.items() if values is not None}
    is_of_accuracy = bool(given) and given.keys() <= set(_ACCURACIES)
    covariate = _swept_column(problem, covariate, is_of_accuracy=is_of_accuracy)
    if len(given) != 1 and not is_of_accuracy:
        raise InputError(f"Give the values of exactly one of {', '.join(assumptions)}, such as error_sd=[0.1, 0.2].")
    values = {name: numbers_to_sweep(name, listed) for name, listed in given.items()}
    name = max(values, key=lambda each: len(values[each]))
    if any(len(each) > 1 for other, each in values.items() if other != name):
        raise InputError("Sweep the sensitivity or the specificity, and give the other a single value.")
    if name != "missingness":
        problem = problem.with_normal_defaults()
    if covariate in covariate_names(problem) and covariate not in problem.spec.covariates:
        problem = problem.derive(covariates={**problem.spec.covariates, covariate: CovariateSpec()})
    held = {other: each[0] for other, each in values.items() if other != name}
    return Assumption(problem, covariate, name, values[name], held)
