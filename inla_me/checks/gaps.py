"""Whether a fit keeps the joint model's imputations, or takes those of donors: the key `gaps`."""

from dataclasses import dataclass, replace

from inla_me.checks import misfits, second_opinion, verdict_of_opinion
from inla_me.design.problem import Problem
from inla_me.engines.posterior import Posterior
from inla_me.errors import InputError
from inla_me.opinion import Opinion, quick_opinion
from inla_me.opinion.donors import cannot_use_donors, from_donors, has_gaps
from inla_me.results.result import Result
from inla_me.results.wording import in_words

_MATTERS = 0.3  # posterior SDs
_MOST_SIGNS_NAMED = 3


@dataclass(frozen=True)
class Switch:
    """The reason to leave a joint fit."""

    joint: Result
    note: str
    record: dict[str, float | int | str]

    def posterior(self) -> Posterior:
        found = from_donors(self.joint)
        return replace(found, diagnostics=found.diagnostics | self.record)


def may_use_donors(problem: Problem, engine: str) -> bool:
    """A derived model that cannot use them, as in a sweep of error SDs, stays joint."""
    choice = problem.spec.gaps
    if choice not in ("donors", "auto") or (choice, engine) == ("auto", "rinla") or not has_gaps(problem):
        return False
    obstacle = cannot_use_donors(problem)
    if obstacle and choice == "donors" and not problem.is_derived:
        raise InputError(f"`gaps: donors` cannot be used here: {obstacle}. Remove it.")
    return not obstacle


def switch_from(result: Result, *, is_rough: bool = False) -> Switch | None:
    """`auto` leaves the joint fit only where the data contradict it, and that moves a slope.

    Where the chains have only begun, a disagreement is no evidence by itself.
    """
    if result.problem.spec.gaps == "donors":
        return Switch(result, "Gaps were filled from donors, not by the joint model.", {})
    signs = misfits(result)
    opinion = quick_opinion(result) if signs or not is_rough else None
    if not isinstance(opinion, Opinion):
        return None
    joint, second = result.posterior.marginals, opinion.marginals
    shifts = {name: abs(second[name].mean - joint[name].mean) / joint[name].sd for name in second}
    worst = max(shifts, key=lambda name: shifts[name])
    disagreement = verdict_of_opinion(result) if shifts[worst] > _MATTERS else None
    if not (disagreement or (signs and shifts[worst] > _MATTERS)):
        return None
    if disagreement:
        worst = f"beta[{disagreement.variable}]"
    evidence = f" ({in_words(signs[:_MOST_SIGNS_NAMED])})" if signs else ""
    note = (
        f"Gaps were filled from donors. The data contradict the formula{evidence}, and the joint model would impute as "
        f"if it were true: it gives {joint[worst].mean:.3g} (SD {joint[worst].sd:.2g}) for {worst}. "
        "`gaps: joint` keeps that fit."
    )
    return Switch(result, note, second_opinion.record(disagreement, joint[worst]) if disagreement else {})
