"""What an effect is called. That depends on the outcome and its transform, as well as on the family."""

import math
from dataclasses import dataclass

import numpy as np

from inla_me.design.problem import Problem
from inla_me.spec.expression import Expression
from inla_me.spec.formula import parse_formula

_LOG_BASES = {"log": 1.0, "log1p": 1.0, "log2": math.log(2), "log10": math.log(10)}
_GEOMETRIC = "ratio of geometric means"


@dataclass(frozen=True)
class Ratio:
    name: str
    factor: float = 1.0  # takes a difference in the linear predictor to the ratio's natural logarithm


def unwrapped(expression: Expression) -> Expression:
    return unwrapped(expression.only_argument()) if expression.function == "I" else expression


def causes_of(problem: Problem) -> tuple[str, ...]:
    """Of competing risks; any other outcome has none."""
    return problem.blueprint.causes


def models_a_mean(problem: Problem) -> bool:
    """Whether the linear predictor is itself the outcome's mean."""
    family = problem.design.outcome.family
    return family.link == "identity" and family.has_density and not family.is_survival


def logarithm_in(problem: Problem) -> Expression | None:
    """The outcome, if it is a logarithm whose mean is modelled."""
    outcome = unwrapped(parse_formula(problem.spec.formula)[0].value)
    return outcome if models_a_mean(problem) and outcome.function in _LOG_BASES else None


def is_modified_poisson(problem: Problem) -> bool:
    """The mean of an outcome that is 0 or 1 is a risk, unless an offset gives it a time at risk."""
    outcome = problem.design.outcome
    if outcome.family.name != "poisson" or parse_formula(problem.spec.formula)[1].offsets:
        return False
    return bool(np.nanmax(outcome.response.value) <= 1)


def ratio_of(problem: Problem) -> Ratio | None:
    family = problem.design.outcome.family
    if logarithm := logarithm_in(problem):
        return Ratio(_GEOMETRIC, _LOG_BASES[str(logarithm.function)])
    if family.label == "lognormal":
        return Ratio(_GEOMETRIC)
    if is_modified_poisson(problem):
        return Ratio("risk ratio")
    return Ratio(family.ratio) if family.ratio else None


def measure_name(problem: Problem, *, as_ratio: bool) -> str:
    ratio = ratio_of(problem)
    if not (as_ratio and ratio):
        if logarithm_in(problem):
            return "difference in the mean logarithm"
        return "difference" if models_a_mean(problem) else "difference in the linear predictor"
    if causes_of(problem):
        return f"cause-specific {ratio.name}"
    is_of_shares = problem.design.outcome.family.name == "beta_regression"
    return f"{ratio.name} of the mean share" if is_of_shares else ratio.name


def plural(measure: str) -> str:
    for word in (" of ", " in "):
        if word in measure:
            return measure.replace(word, f"s{word}", 1)
    return f"{measure}s"
