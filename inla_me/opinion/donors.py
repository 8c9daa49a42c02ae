"""`gaps: donors`: the outcome model on copies of the data that donors complete, in place of the joint model's.

A joint model fills gaps as if its formula were true. Donors do not, so the slopes stay near those that the complete
table would have given even where it is not. Each copy's posterior is taken as normal, and they are mixed equally.
"""

import math
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from inla_me.arrays import Floats
from inla_me.design.problem import Problem
from inla_me.engines.posterior import Posterior, marginal_from_draws
from inla_me.errors import FitError
from inla_me.integrate.graph import unknown_elements
from inla_me.opinion import Opinion, Unavailable, analysis_of, obstacle
from inla_me.opinion.analysis import Analysis
from inla_me.opinion.pooling import WARM_UP, is_close_enough
from inla_me.results.joint import numerics
from inla_me.results.result import BY_DONORS, Result
from inla_me.results.row_sample import RowSample

_FEWEST_COPIES, _MOST_COPIES = 30, 100
_MONTE_CARLO_ERROR = 0.07  # posterior SDs
_FIELD_CELLS, _FIELD_DRAWS = 4e6, 400


def has_gaps(problem: Problem) -> bool:
    return any(np.isnan(true.known).any() for true in problem.design.true_values if true.known is not None)


def cannot_use_donors(problem: Problem) -> str | None:
    spec, design = problem.spec, problem.design
    if noisy := [name for name, keys in spec.covariates.items() if keys.errors]:
        return f"{noisy[0]!r} has error, which donors cannot correct"
    if design.effects:
        return "the model has random effects or smooths"
    if design.whole_outcome or design.outcome_error:
        return "the outcome has error or limits"
    return obstacle(problem)


def keep_quick_opinion(earlier: Result, later: Result) -> None:
    """For two fits of a model that donors can serve, whose opinion does not depend on the fit."""
    opinion = earlier.recalled("quick opinion")
    if isinstance(opinion, Opinion):
        later.remembered("quick opinion", lambda: replace(opinion, rows=replace(opinion.rows, result=later)))


def from_donors(result: Result) -> Posterior:
    """The imputation models' parameters stay those of the joint fit. They serve only to predict rows with gaps."""
    rng = np.random.default_rng([result.seed, 4])
    try:
        with numerics():
            return _posterior(result, analysis_of(RowSample.whole(result)), rng)
    except (Unavailable, np.linalg.LinAlgError) as error:
        raise FitError(f"The gaps cannot be filled from donors: {error}. Set `gaps: joint`.") from None


class _Copy(NamedTuple):
    point: Floats
    covariance: Floats
    fields: dict[int, Floats]  # their unknown elements


def _copies(analysis: Analysis, rng: np.random.Generator) -> list[_Copy]:
    design, regression = analysis.design, analysis.regression
    evidence = {each.name: each.evidence(analysis.typical)[0] for each in analysis.covariates}
    elements, estimate, found = unknown_elements(design), None, list[_Copy]()
    for completed in islice(analysis.completions(evidence, WARM_UP, rng), _MOST_COPIES):
        beliefs = analysis.beliefs(completed)
        columns = regression.columns(beliefs)
        estimate, local = regression.fit(columns, estimate) if estimate else regression.first_fit(columns)
        covariance = regression.variances(columns, local, None) if design.sampling else local.covariance
        found.append(_Copy(estimate.point, covariance, {at: x.draw(rng)[elements[at]] for at, x in beliefs.items()}))
        points = np.array([each.point for each in found])
        if len(found) >= _FEWEST_COPIES and is_close_enough(points, covariance, _MONTE_CARLO_ERROR):
            break
    return found


def _posterior(result: Result, analysis: Analysis, rng: np.random.Generator) -> Posterior:
    design, joint, regression = result.design, result.posterior, analysis.regression
    copies = _copies(analysis, rng)
    count, points = len(copies), np.empty((len(joint.draws), len(regression.free)))
    for at, copy in enumerate(copies):
        sizes, axes = np.linalg.eigh(copy.covariance)
        points[at::count] = (
            copy.point + rng.standard_normal(points[at::count].shape) @ (axes * np.sqrt(np.abs(sizes))).T
        )
    draws = regression.free.values(points, joint.draws.copy())
    in_user_units, weights = design.to_user_units(draws), np.full(len(draws), 1 / len(draws))
    own = {design.parameters[at].name: at for at in regression.free.positions}
    held = int(np.clip(_FIELD_CELLS // sum(map(len, copies[0].fields.values())), count, _FIELD_DRAWS))
    return replace(
        joint,
        engine="builtin",
        marginals=joint.marginals | {n: marginal_from_draws(in_user_units[:, at], weights) for n, at in own.items()},
        draws=draws,
        log_marginal_likelihood=math.nan,
        warnings=(),
        diagnostics={"method": BY_DONORS, "copies": count},
        field_draws={at: np.array([copies[k % count].fields[at] for k in range(held)]) for at in copies[0].fields},
    )
