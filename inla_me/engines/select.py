"""Which engine fits a model, and the one way to each of them.

Each is imported on first use: one compiles code, and the other is not always installed.
"""

from collections.abc import Callable
from dataclasses import dataclass

from inla_me.design.types import Design
from inla_me.engines.posterior import Posterior
from inla_me.engines.rinla.failure import RinlaError
from inla_me.engines.rinla.locate import what_is_absent
from inla_me.engines.rinla.lowering import cannot_fit as rinla_cannot_fit
from inla_me.errors import FitError, InputError, suggest
from inla_me.integrate.support import cannot_evaluate

__all__ = [
    "ENGINES",
    "TITLES",
    "Choice",
    "RinlaError",
    "builtin_cannot_fit",
    "check_name",
    "choose",
    "choose_engine",
    "require_able",
    "rerun_rinla",
    "run_engine",
]

ENGINES = ("auto", "rinla", "builtin")
TITLES = {"rinla": "R-INLA", "builtin": "the built-in engine"}


@dataclass(frozen=True)
class Choice:
    engine: str
    reason: str | None = None  # why `auto` passed over an R-INLA that is installed and can fit the model


def check_name(engine: str) -> None:
    if engine not in ENGINES:
        raise InputError(f"There is no engine {engine!r}. {suggest(engine, ENGINES)}")


def builtin_cannot_fit(design: Design) -> str | None:
    return cannot_evaluate(design)


def require_able(design: Design, engine: str) -> None:
    obstacles = {"rinla": rinla_cannot_fit(design.for_engines), "builtin": builtin_cannot_fit(design)}
    if all(obstacles.values()):
        raise InputError(
            f"Neither engine can fit this model: R-INLA cannot fit {obstacles['rinla']}, and the built-in "
            f"engine cannot fit {obstacles['builtin']}. Remove one of the two."
        )
    if obstacles[engine]:
        other = "builtin" if engine == "rinla" else "rinla"
        raise InputError(
            f"This model has {obstacles[engine]}, which {TITLES[engine]} cannot fit. Use the engine {other!r}."
        )


def choose(design: Design, engine: str, timeout: float | None = None) -> Choice:
    check_name(engine)
    obstacle = builtin_cannot_fit(design)
    if engine == "auto" and not obstacle:
        if rinla_cannot_fit(design.for_engines) or what_is_absent():
            return Choice("builtin")
        from inla_me.engines.rinla.forecast import drawback

        reason = drawback(design, timeout)
        return Choice("builtin" if reason else "rinla", reason)
    engine = "rinla" if engine == "auto" else engine
    require_able(design, engine)
    if engine == "rinla" and (fault := what_is_absent()):
        need = f"Only R-INLA can fit {obstacle}." if obstacle else "The engine 'builtin' fits this model with no R."
        raise FitError(f"R-INLA cannot run. {fault}\n{need}")
    return Choice(engine)


def choose_engine(design: Design, engine: str) -> str:
    return choose(design, engine).engine


def run_engine(
    design: Design,
    engine: str,
    seed: int,
    draws: int,
    timeout: float | None,
    is_enough: Callable[[Posterior], bool] | None = None,
) -> Posterior:
    design = design.for_engines
    if engine == "builtin":
        from inla_me.engines.builtin.engine import fit

        return fit(design, seed, draws, timeout, is_enough)
    from inla_me.engines.rinla.engine import fit as fit_on_rinla

    try:
        return fit_on_rinla(design, seed, timeout)
    except FitError as error:
        if builtin_cannot_fit(design):
            raise
        first, *rest = str(error).split("\n", 1)
        raise type(error)("\n".join([first, "engine='builtin' can fit this model.", *rest])) from None


def rerun_rinla(design: Design, first: Posterior, seed: int, timeout: float | None) -> Posterior:
    """From another start and in other units. Only its marginals are of use."""
    from inla_me.engines.rinla.engine import fit_afresh

    return fit_afresh(design.for_engines, first, seed, timeout)
