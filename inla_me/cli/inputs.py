"""From the arguments to a problem or a fit. Wherever a model file is taken, so is a saved fit."""

from argparse import Namespace
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

from inla_me.analyses.no_outcome import DRAWS_FOR_A_DISTRIBUTION, fit_true_values, has_outcome, without_outcome
from inla_me.api.fit import warn_of
from inla_me.design.problem import Problem, load_file
from inla_me.engines.posterior import DRAWS
from inla_me.errors import InputError
from inla_me.fitting import Options, chosen_seed, run_fit
from inla_me.output.files import Inputs, check_destination
from inla_me.output.saved import is_saved_fit, load_saved
from inla_me.results.result import Result
from inla_me.spec.model_file import read_model_file


def seed_of(arguments: Namespace, default: int = 1) -> int:
    return chosen_seed(default if arguments.seed is None else arguments.seed)


def options_of(arguments: Namespace, default_seed: int = 1) -> Options:
    draws = getattr(arguments, "draws", None)
    return Options(
        arguments.engine,
        seed_of(arguments, default_seed),
        arguments.crosscheck,
        arguments.timeout,
        DRAWS if draws is None else draws,
    )


def _saved(arguments: Namespace) -> Result | None:
    if not is_saved_fit(arguments.model):
        return None
    if arguments.data:
        raise InputError("A saved fit holds its own data, so it takes no --data. Give the model file instead.")
    return load_saved(arguments.model)


def _guarded(problem: Problem, arguments: Namespace, names: Iterable[str]) -> Inputs:
    """Before any fit, so that a long one is not lost to a folder that cannot be written."""
    inputs = Inputs([*problem.inputs, *filter(None, [getattr(arguments, "new", None)])])
    if getattr(arguments, "out", None):
        check_destination(arguments.out, names, inputs)
    return inputs


def problem_for(arguments: Namespace, names: Iterable[str]) -> tuple[Problem, Inputs, int]:
    """With the files to spare when `names` are written, and the seed to take if none is given."""
    saved = _saved(arguments)
    problem = saved.problem if saved else load_file(arguments.model, arguments.data).checked()
    return problem, _guarded(problem, arguments, names), saved.seed if saved else 1


def result_for(arguments: Namespace, names: Iterable[str] = ()) -> tuple[Result, Inputs]:
    """The saved fit as it is, or else a new fit of the model file."""
    if result := _saved(arguments):
        if arguments.engine not in ("auto", result.posterior.engine):
            raise InputError(
                f"The saved fit's engine is {result.posterior.engine!r}. Leave out --engine, or fit it again first."
            )
        inputs = _guarded(result.problem, arguments, names)
    else:
        problem, inputs, _ = problem_for(arguments, names)
        result = run_fit(problem, options_of(arguments))
    warn_of(result.warnings)
    return result, inputs


def true_values_for(arguments: Namespace, names: Iterable[str]) -> tuple[Result, Inputs]:
    """Like `result_for`, but a model file's formula may be a right-hand side alone."""
    if is_saved_fit(arguments.model) or has_outcome(read_model_file(arguments.model).formula):
        return result_for(arguments, names)
    if arguments.engine == "rinla":
        raise InputError("R-INLA is not used for a model with no outcome. Leave out --engine.")
    problem = load_file(arguments.model, arguments.data, partial(without_outcome, by=arguments.by))
    inputs = _guarded(problem, arguments, names)
    result = fit_true_values(problem, replace(options_of(arguments), engine="builtin", draws=DRAWS_FOR_A_DISTRIBUTION))
    warn_of(result.warnings)
    return result, inputs
