"""A model of true values alone.

Every design has an outcome. This one gets a stand-in whose parameters are all fixed, with slopes of 0, so that it adds
only a constant to the likelihood.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from inla_me.design.problem import Problem, load
from inla_me.errors import InputError
from inla_me.fitting import Options, fit_unchecked
from inla_me.results.joint import numerics
from inla_me.results.result import Result
from inla_me.spec.expression import quoted
from inla_me.spec.formula import parse_right_side
from inla_me.spec.priors import Fixed
from inla_me.spec.schema import CovariateSpec, ModelSpec

DRAWS_FOR_A_DISTRIBUTION = 1000
_STAND_IN = "(no outcome)"
_FALSE_ALARMS = 0.01
_KEYS = {"formula", "covariates", "survey", "impute_missing", "error_correlations", "priors", "neighbours", "degrees"}
_KEYS_OF_THE_TABLE = {"missing_values", "as_is", "sheet", "decimal"}


def has_outcome(formula: str) -> bool:
    try:
        parse_right_side(formula)
    except InputError:
        return True
    return False


def without_outcome(
    spec: ModelSpec, data: Any, folder: Path = Path(), inputs: tuple[Path, ...] = (), *, by: str | None
) -> Problem:
    """`spec.formula` is a right-hand side: predictors of the true values. The groups of `by` join them."""
    if has_outcome(spec.formula):
        raise InputError(
            "`formula` lists only predictors here, as in '~ age + sex'. For a model with an outcome, fit it and call "
            "the fit's `distribution`."
        )
    for key in spec.model_dump(exclude_defaults=True).keys() - _KEYS - _KEYS_OF_THE_TABLE:
        raise InputError(f"`{key}` describes an outcome, and this model has none. Remove it.")
    if not spec.covariates:
        raise InputError("Say under `covariates` how the true values were read, as in {x: {observed: [w1, w2], ...}}.")
    side = parse_right_side(spec.formula)
    terms = [side.text, *(_own_form(name, keys) for name, keys in spec.covariates.items() if name not in side.columns)]
    covariates = dict(spec.covariates)
    if isinstance(by, str) and by not in covariates:
        terms += [f"C({quoted(by)})"] * (by not in side.columns)
        covariates = {name: _with_groups(keys, by) for name, keys in covariates.items()}
    fixed: Mapping[str, Any] = {"beta": Fixed(value=0), "tau_outcome": Fixed(sd=1)}
    formula = f"`{_STAND_IN}` ~ {' + '.join(terms)}"
    spec = spec.replace(formula=formula, covariates=covariates, priors={**spec.priors, **fixed})
    problem = load(spec, data, folder, inputs)
    noise = np.random.default_rng(0).standard_normal(len(problem.table))
    problem = replace(problem, table=problem.table.with_column(_STAND_IN, noise))
    # The imputation models now hold the predictors, and the stand-in needs none of them.
    written = problem.written
    own = " + ".join(_own_form(name, keys) for name, keys in written.spec.covariates.items())
    lean = written.spec.replace(formula=f"`{_STAND_IN}` ~ {own}")
    return replace(problem, stored=replace(written, spec=lean)).checked()


def _own_form(name: str, keys: CovariateSpec) -> str:
    return f"log({quoted(name)})" if keys.scale == "log" else quoted(name)


def _with_groups(keys: CovariateSpec, by: str) -> CovariateSpec:
    if keys.imputation is None or by in (side := parse_right_side(keys.imputation)).columns:
        return keys
    return keys.replace(imputation=f"{side.text} + C({quoted(by)})")


def fit_true_values(problem: Problem, options: Options) -> Result:
    """With those checks of assumptions that need no outcome."""
    # They load the compiled code, which is slow.
    from inla_me.checks import error_growth, error_sd, possible_values, replicates
    from inla_me.checks.completed import complete

    result = fit_unchecked(problem, options)
    data, checks = complete(result), (error_sd.check, replicates.check, error_growth.check, possible_values.check)
    with numerics():
        findings = [finding for check in checks for finding in check(data) if not finding.is_skipped]
    breaches = [each.message for each in findings if each.is_breached(_FALSE_ALARMS / len(findings))]
    return replace(result, warnings=(*result.warnings, *breaches))
