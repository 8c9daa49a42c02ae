"""One fit on R-INLA. Its warnings state facts alone, since only the caller knows what else could be tried."""

import re
from dataclasses import replace

import numpy as np

from inla_me.design.types import Design
from inla_me.engines.posterior import Posterior
from inla_me.engines.rinla.collect import collect
from inla_me.engines.rinla.failure import RinlaError, explain, log_tail
from inla_me.engines.rinla.guidance import Guidance, guide
from inla_me.engines.rinla.lowering import EXACT_PRECISION
from inla_me.engines.rinla.output import Output
from inla_me.engines.rinla.plan import Plan
from inla_me.engines.rinla.render import render
from inla_me.engines.rinla.worker import Reply, WorkerError, call_r
from inla_me.errors import FitError
from inla_me.integrate.support import cannot_evaluate, cannot_integrate
from inla_me.progress import checkpoint, watched
from inla_me.threads import serial_blas, thread_count

_FIELD_DRAWS = 2000
_FEWEST_FIELD_DRAWS = 200
_FIELD_DRAW_CELLS = 2e7
_LARGEST_HARMLESS_VARIANCE = 0.5
_LARGEST_SHARE_OF_EXACT = 0.02
# What R-INLA's log says, and what that means.
_STAGES = {
    r"Optimise using|maxld=": "searching for the mode",
    r"Compute the Hessian": "measuring the curvature",
    r"config +\d+/": "integrating",
}


def make_plan(design: Design, guidance: Guidance | None = None) -> Plan:
    guidance = guidance or guide(design)
    return Plan(design, guidance.start, guidance.sds, bias=guidance.bias)


def fit(design: Design, seed: int, timeout: float | None = None) -> Posterior:
    with watched("R-INLA", timeout):
        checkpoint("finding a start")
        guidance = guide(design)
        posterior = _posterior(make_plan(design, guidance), seed)
    doubts = [_bias_warning(design, guidance, posterior), _exactness_warning(design, posterior)]
    return replace(posterior, warnings=(*posterior.warnings, *filter(None, doubts)))


def fit_afresh(design: Design, first: Posterior, seed: int, timeout: float | None = None) -> Posterior:
    start = np.array([parameter.start for parameter in design.parameters])
    with watched("R-INLA's second run", timeout):
        return _posterior(Plan(design, start, rerun_step=float(first.diagnostics["hessian_step"])), seed)


def _posterior(plan: Plan, seed: int) -> Posterior:
    reply = run(plan, seed)
    with serial_blas():
        return collect(plan, Output(reply.values), reply.log, seed)


def run(plan: Plan, seed: int) -> Reply:
    design, size = plan.design, sum(field.size for field in plan.design.fields)
    needs_fields = (
        size
        and not plan.is_rerun
        and design.subjects is None
        and (cannot_evaluate(design) or (design.effects and cannot_integrate(design)))
    )
    field_draws = int(np.clip(_FIELD_DRAW_CELLS // size, _FEWEST_FIELD_DRAWS, _FIELD_DRAWS)) if needs_fields else 0
    settings = {"threads": thread_count(), "field_draws": field_draws, "seed": seed % 2**31}
    try:
        return call_r(
            render("worker", plan=plan, style="inla"),
            plan.stack.columns,
            plan.matrices,
            settings,
            on_wait=_show_progress,
        )
    except WorkerError as error:
        raise RinlaError(explain(error)) from None


def _show_progress(log: str) -> None:
    """This is also where the time runs out."""
    reached = {found.start(): stage for pattern, stage in _STAGES.items() for found in re.finditer(pattern, log)}
    try:
        checkpoint(reached[max(reached)] if reached else "setting up")
    except FitError as error:
        raise FitError(f"{error}\nIts log so far:\n{log_tail(log)}") from None


def _bias_warning(design: Design, guidance: Guidance, posterior: Posterior) -> str | None:
    """Laplace's method is biased when a few discrete outcomes inform each widely uncertain latent value."""
    if guidance.bias is not None or design.outcome.family.link == "identity" or not posterior.field_draws:
        return None
    variance = sum(
        (1 if term.parameter is None else np.mean(posterior.draws[:, term.parameter]) ** 2)
        * np.mean(term.weight**2 * posterior.field_draws[field].var(axis=0)[index])
        for term in design.outcome.predictor.all_products
        for field, index in term.elements[:1]
    )
    if variance <= _LARGEST_HARMLESS_VARIANCE:
        return None
    return (
        f"R-INLA's approximation may be poor here: uncertain true values and random effects add a variance of "
        f"{variance:.2g} to the linear predictor."
    )


def _exactness_warning(design: Design, posterior: Posterior) -> str | None:
    """Exact readings and copies have a tiny variance, which must stay tiny against the real ones."""
    for level in design.levels:
        if level.parameters and level.family.kernel == "gaussian" and level.predictor.terms:
            precision = np.median(posterior.draws[:, level.parameters[0]]) * np.median(level.response.weight)
            if precision > _LARGEST_SHARE_OF_EXACT * EXACT_PRECISION:
                name = design.parameters[level.parameters[0]].name
                return f"{name} is too large for R-INLA to tell from no error at all."
    return None
