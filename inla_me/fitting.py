"""From a problem to a result."""

import platform
import secrets
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from importlib import metadata
from numbers import Integral, Real

import pandas as pd

from inla_me.design.effects.matern import unresolved
from inla_me.design.problem import Problem
from inla_me.design.types import Design
from inla_me.engines import select
from inla_me.engines.posterior import DRAWS, Posterior
from inla_me.errors import FitError, InputError
from inla_me.integrate.machine_code import fallback_notes
from inla_me.results import crosscheck
from inla_me.results.prior_checks import priors_frame, repeated_priors
from inla_me.results.result import Result
from inla_me.threads import limited_to, serial_blas
from inla_me.version import __version__

# Asked of slow chains after their first stretch, to say whether they may stop there.
_IsEnough = Callable[[Posterior], bool]


def whole_number(name: str, value: object, least: int, most: float = 2**63) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or not least <= int(value) <= most:
        bounds = f"{least} or more" if most == 2**63 else f"from {least} to {most:,}"
        raise InputError(f"`{name}` must be a whole number, {bounds}; got {value!r}.")
    return int(value)


def chosen_seed(seed: int | None) -> int:
    return secrets.randbits(31) if seed is None else whole_number("seed", seed, 0)


@dataclass(frozen=True)
class Options:
    engine: str = "auto"
    seed: int = 1
    crosscheck: bool = True
    timeout: float | None = None
    draws: int = DRAWS
    threads: int | None = None

    def __post_init__(self) -> None:
        select.check_name(self.engine)
        whole_number("draws", self.draws, 500, 1_000_000)
        whole_number("threads", 1 if self.threads is None else self.threads, 1, 1024)
        if self.timeout is not None and not (isinstance(self.timeout, Real) and 0 < self.timeout < 1e6):
            raise InputError(
                f"`timeout` must be a number of seconds, above 0 and under a million; got {self.timeout!r}."
            )


@cache
def python_versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("numpy", "scipy", "pandas", "llvmlite", "formulaic")}
    return {"inla-me": __version__, "Python": platform.python_version(), **libraries}


@dataclass(frozen=True)
class _Checked:
    """A posterior, with all that is to be said of how far it can be trusted."""

    posterior: Posterior
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    table: pd.DataFrame | None = None


def fit_unchecked(problem: Problem, options: Options) -> Result:
    """With no check of its assumptions."""
    with limited_to(options.threads), serial_blas():
        return _result(problem, _fit(problem.design, options), options.seed)


def run_fit(problem: Problem, options: Options) -> Result:
    """Warnings are recorded in the result, not raised."""
    with limited_to(options.threads), serial_blas():
        from inla_me.checks import breaches, doubts, gaps  # it loads the compiled code, which is slow

        problem = problem.for_engine(options.engine)
        if gaps.may_use_donors(problem, options.engine):
            result = _joint_or_from_donors(problem, options)
        else:
            result = _result(problem, _fit(problem.design, options), options.seed)
        return replace(result, warnings=(*result.warnings, *breaches(result)), notes=(*result.notes, *doubts(result)))


def _joint_or_from_donors(problem: Problem, options: Options) -> Result:
    """Slow chains stop as soon as it is clear that donors will take their place."""
    from inla_me.checks.gaps import switch_from
    from inla_me.opinion.donors import keep_quick_opinion

    rough, switch = None, None

    def is_enough(posterior: Posterior) -> bool:
        nonlocal rough, switch
        rough = _result(problem, _Checked(posterior), options.seed)
        switch = switch_from(rough, is_rough=True)
        return switch is not None

    joint = _result(problem, _fit(problem.design, options, is_enough), options.seed)
    if rough and not switch:
        keep_quick_opinion(rough, joint)
    if switch := switch or switch_from(joint):
        return _result(problem, _Checked(switch.posterior(), notes=(switch.note,)), options.seed)
    return joint


def _result(problem: Problem, checked: _Checked, seed: int) -> Result:
    design, posterior = problem.design, checked.posterior
    held = [name for name, keys in problem.spec.covariates.items() if keys.slope_sd]
    warnings, notes = repeated_priors(design, posterior, held)
    notes += design.outcome.family.prior_notes(list(posterior.extra_draws))
    return Result(
        problem=problem,
        posterior=posterior,
        seed=seed,
        versions=python_versions() | posterior.versions,
        warnings=(*design.warnings, *checked.warnings, *unresolved(design, posterior.draws), *warnings),
        notes=(*design.notes, *checked.notes, *notes, *fallback_notes()),
        priors=priors_frame(design),
        crosscheck=checked.table,
    )


def run_engine(design: Design, engine: str, options: Options, draws: int | None = None) -> Posterior:
    with limited_to(options.threads):
        return select.run_engine(design, engine, options.seed, draws or options.draws, options.timeout)


def _fit(design: Design, options: Options, is_enough: _IsEnough | None = None) -> _Checked:
    choice = select.choose(design, options.engine, options.timeout)
    if choice.engine == "builtin":
        return _on_builtin(design, options, choice.reason, is_enough)
    may_switch = options.engine == "auto" and not select.builtin_cannot_fit(design)
    try:
        posterior = run_engine(design, "rinla", options)
    except select.RinlaError as error:
        if not may_switch:
            raise
        return _on_builtin(design, options, str(error).partition("\n")[0])
    checked = _check(design, posterior, options)
    if may_switch and checked.table is not None and (apart := crosscheck.disagreements(checked.table)):
        return replace(_on_builtin(design, options, f"R-INLA disagreed with it: {apart}."), table=checked.table)
    return checked


def _on_builtin(design: Design, options: Options, reason: str | None, is_enough: _IsEnough | None = None) -> _Checked:
    posterior = select.run_engine(design, "builtin", options.seed, options.draws, options.timeout, is_enough)
    return _Checked(posterior, posterior.warnings, (f"`auto` took the built-in engine. {reason}",) * bool(reason))


def _check(design: Design, posterior: Posterior, options: Options) -> _Checked:
    """R-INLA's own doubts are warnings, unless the built-in engine confirms its numbers."""
    obstacle = select.builtin_cannot_fit(design)
    advice = "Confirm it with firmer priors." if obstacle else "Confirm it with engine='builtin'."
    if not options.crosscheck:
        return _Checked(posterior, tuple(f"{doubt} {advice}" for doubt in posterior.warnings))
    if obstacle:
        return _check_by_rerun(design, posterior, options, f"The built-in engine cannot fit {obstacle}.")
    try:
        table, modes = _against_builtin(design, posterior, options)
    except FitError as error:
        checked = _check_by_rerun(design, posterior, options, "The built-in engine gave no answer.")
        return replace(checked, warnings=(*checked.warnings, f"This fit could not be cross-checked. {error}"))
    if apart := crosscheck.disagreements(table):
        advice = "The built-in engine passed its diagnostics, so prefer engine='builtin' for this model."
        warning = f"R-INLA disagrees with the built-in engine: {apart}. {advice}"
        return _Checked(posterior, (*posterior.warnings, warning, *modes), table=table)
    notes = tuple(f"{doubt} Yet the built-in engine agrees with its numbers." for doubt in posterior.warnings)
    return _Checked(posterior, modes, notes, table)


def _against_builtin(design: Design, posterior: Posterior, options: Options) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The table, and the built-in engine's word of a second mode, which R-INLA cannot see."""

    def sampled(draws: int) -> Posterior:
        other = run_engine(design, "builtin", options, draws)
        if len(other.warnings) > ("modes" in other.diagnostics):
            raise FitError(other.warnings[0])
        return other

    other = sampled(crosscheck.EFFECTIVE_DRAWS)
    if crosscheck.is_close_call(crosscheck.crosscheck_table(posterior, other)):
        with suppress(FitError):
            # Chains, which hold draws of the fields, make each draw far dearer.
            other = sampled(DRAWS if other.field_draws else crosscheck.DRAWS_FOR_A_CLOSE_CALL)
    return crosscheck.crosscheck_table(posterior, other), other.warnings


def _check_by_rerun(design: Design, posterior: Posterior, options: Options, reason: str) -> _Checked:
    """A second run shows a false mode or a wrong curvature, though not a bias of the method itself."""
    advice = "Do not rely on this fit: simplify the model, or give firmer priors."
    doubts = tuple(f"{doubt} {advice}" for doubt in posterior.warnings)
    rerun = f"This fit was not cross-checked. {reason} R-INLA was run again, from another start and in other units"
    try:
        second = select.rerun_rinla(design, posterior, options.seed, options.timeout)
    except FitError as error:
        return _Checked(posterior, (*doubts, f"{rerun}, and gave no answer. {str(error).splitlines()[0]}"))
    table = crosscheck.crosscheck_table(posterior, second)
    if apart := crosscheck.disagreements(table):
        return _Checked(posterior, (*doubts, f"{rerun}, and the two runs differ: {apart}. {advice}"))
    return _Checked(posterior, doubts, (f"{rerun}; the two runs differ by {crosscheck.largest_differences(table)}.",))


def crosscheck_now(result: Result) -> pd.DataFrame:
    """For a fit that was not checked when it was made."""
    engine = "builtin" if result.posterior.engine == "rinla" else "rinla"
    select.choose(result.design, engine)
    other = run_engine(result.design, engine, Options(seed=result.seed))
    return crosscheck.crosscheck_table(*((other, result.posterior) if engine == "rinla" else (result.posterior, other)))
