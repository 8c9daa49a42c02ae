"""`gaps: donors`: the outcome model on copies of the data that donors complete, in place of the joint model's.

A joint model fills gaps as if its formula were true. Donors do not, so the slopes stay near those that the complete
table would have given even where it is not. Each copy's posterior is taken as normal, and they are mixed equally.
"""

import math
from dataclasses import replace
from itertools import islice

import numpy as np

from inla_me.arrays import Floats
from inla_me.design.problem import Problem
from inla_me.engines.posterior import Posterior, marginal_from_draws
from inla_me.errors import FitError
from inla_me.integrate.graph import unknown_elements
from inla_me.opinion import Unavailable, analysis_of, obstacle
from inla_me.opinion.analysis import Analysis
from inla_me.opinion.pooling import WARM_UP
from inla_me.progress import checkpoint
from inla_me.results.joint import numerics
from inla_me.results.result import BY_DONORS, Result
from inla_me.results.row_sample import RowSample

_COPIES = (25, 100)
_ROWS_IN_ALL_COPIES = 2_000_000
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


def from_donors(result: Result) -> Posterior:
    """The imputation models' parameters stay those of the joint fit. They serve only to predict rows with gaps."""
    rng = np.random.default_rng([result.seed, 4])
    try:
        with numerics():
            return _posterior(result, analysis_of(RowSample.whole(result)), rng)
    except (Unavailable, np.linalg.LinAlgError) as error:
        raise FitError(f"The gaps cannot be filled from donors: {error}. Set `gaps: joint`.") from None


def _posterior(result: Result, analysis: Analysis, rng: np.random.Generator) -> Posterior:
    design, joint, regression = result.design, result.posterior, analysis.regression
    count = int(np.clip(_ROWS_IN_ALL_COPIES // design.row_count, *_COPIES))
    evidence = {each.name: each.evidence(analysis.typical)[0] for each in analysis.covariates}
    elements, estimate = unknown_elements(design), None
    points = np.empty((len(joint.draws), len(regression.free)))
    fields: dict[int, list[Floats]] = {at: [] for at in elements}
    for copy, completed in enumerate(islice(analysis.completions(evidence, WARM_UP, rng), count)):
        checkpoint("imputing", copy / count)
        beliefs = analysis.beliefs(completed)
        columns = regression.columns(beliefs)
        estimate, local = regression.fit(columns, estimate) if estimate else regression.first_fit(columns)
        covariance = regression.variances(columns, local, None) if design.sampling else local.covariance
        points[copy::count] = rng.multivariate_normal(
            estimate.point, covariance, len(points[copy::count]), check_valid="ignore", method="eigh"
        )
        for at, belief in beliefs.items():
            fields[at].append(belief.draw(rng)[elements[at]])
    draws = regression.free.values(points, joint.draws.copy())
    in_user_units, weights = design.to_user_units(draws), np.full(len(draws), 1 / len(draws))
    own = {design.parameters[at].name: at for at in regression.free.positions}
    held = int(np.clip(_FIELD_CELLS // sum(map(len, elements.values())), count, _FIELD_DRAWS))
    return replace(
        joint,
        engine="builtin",
        marginals=joint.marginals | {n: marginal_from_draws(in_user_units[:, at], weights) for n, at in own.items()},
        draws=draws,
        log_marginal_likelihood=math.nan,
        diagnostics={"method": BY_DONORS, "copies": count},
        field_draws={at: np.array(copies)[np.arange(held) % count] for at, copies in fields.items()},
    )
