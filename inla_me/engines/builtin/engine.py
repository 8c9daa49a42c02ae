"""One fit on the built-in engine."""

from collections.abc import Callable

from inla_me.design.types import Design, TrueValue
from inla_me.engines.builtin import marginal
from inla_me.engines.builtin.planner import cheapest, suits_chains
from inla_me.engines.posterior import DRAWS, Posterior
from inla_me.integrate.subjects.start import at_its_mode
from inla_me.progress import watched


def fit(
    design: Design,
    seed: int,
    size: int = DRAWS,
    timeout: float | None = None,
    is_enough: Callable[[Posterior], bool] | None = None,
) -> Posterior:
    """`size` is the effective sample size to reach. Slow chains stop early if their first stretch `is_enough`."""

    def by_integrals(gridded: TrueValue | None) -> Posterior:
        return marginal.fit(design, seed, size, gridded, may_give_up=suits_chains(design))

    def by_chains() -> Posterior:
        from inla_me.engines.builtin import chains

        return chains.fit(design, seed, size, is_enough)

    with watched("The built-in engine", timeout):
        if design.subjects is not None:
            return marginal.fit(at_its_mode(design)[0], seed, size)
        if design.sampling:
            from inla_me.engines.builtin import survey

            return survey.fit(design, seed, size)
        return cheapest(design, by_integrals, by_chains)
