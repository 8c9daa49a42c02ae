"""Whether a fit keeps the joint model's imputations, or takes those of donors: the key `gaps`."""

from dataclasses import replace

from inla_me.checks import misfits, second_opinion, verdict_of_opinion
from inla_me.design.problem import Problem
from inla_me.errors import InputError
from inla_me.opinion import Opinion, quick_opinion
from inla_me.opinion.donors import cannot_use_donors, from_donors, has_gaps
from inla_me.results.result import Result
from inla_me.results.wording import in_words

_MATTERS = 0.3  # posterior SDs


def require_donors_if_asked(problem: Problem) -> None:
    """A derived model that cannot use them, as in a sweep of error SDs, stays joint."""
    is_asked = problem.spec.gaps == "donors" and not problem.is_derived and has_gaps(problem)
    if is_asked and (obstacle := cannot_use_donors(problem)):
        raise InputError(f"`gaps: donors` cannot be used here: {obstacle}. Remove it.")


def with_gaps_filled(result: Result, *, may_choose: bool) -> Result:
    """`result` is the joint fit. `auto` leaves it only where the data contradict it, and that moves a slope."""
    problem, choice = result.problem, result.problem.spec.gaps
    if choice not in ("donors", "auto") or not has_gaps(problem) or cannot_use_donors(problem):
        return result
    if choice == "donors":
        return _on_donors(result, {}, "Gaps were filled from donors, not by the joint model.")
    opinion = quick_opinion(result) if may_choose else None
    if not isinstance(opinion, Opinion):
        return result
    joint, second = result.posterior.marginals, opinion.marginals
    shifts = {name: abs(second[name].mean - joint[name].mean) / joint[name].sd for name in second}
    worst = max(shifts, key=lambda name: shifts[name])
    disagreement, signs = verdict_of_opinion(result), misfits(result)
    if not (disagreement or (signs and shifts[worst] > _MATTERS)):
        return result
    if disagreement:
        worst = f"beta[{disagreement.variable}]"
    evidence = f" ({in_words(signs[:3])})" if signs else ""
    note = (
        f"Gaps were filled from donors. The data contradict the formula{evidence}, and the joint model would impute as "
        f"if it were true: it gives {joint[worst].mean:.3g} (SD {joint[worst].sd:.2g}) for {worst}. "
        "`gaps: joint` keeps that fit."
    )
    return _on_donors(result, second_opinion.record(disagreement, joint[worst]) if disagreement else {}, note)


def _on_donors(result: Result, record: dict[str, float | int | str], note: str) -> Result:
    posterior = from_donors(result)
    posterior = replace(posterior, diagnostics=posterior.diagnostics | record)
    return replace(result, posterior=posterior, notes=(*result.notes, note), crosscheck=None)
