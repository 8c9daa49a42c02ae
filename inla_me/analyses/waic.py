"""WAIC for the outcome given the readings, with the true values integrated out."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse, special
from scipy.sparse import csgraph

from inla_me.arrays import Floats, Ints
from inla_me.design.types import Design, Level
from inla_me.errors import InputError
from inla_me.integrate.chained import Chains
from inla_me.integrate.conditional import Conditional
from inla_me.integrate.graph import Fields, Graph
from inla_me.integrate.likelihood import effects_at, over_draws
from inla_me.integrate.support import MOST_ROWS_OF_A_SUBJECT, cannot_evaluate, has_cheap_integrals
from inla_me.results.joint import affordable_draws, numerics, parameters_and_effects
from inla_me.results.result import Result

_CELLS = 2e7
_FEWEST_DRAWS = 100
_SAMPLED_DRAWS = 200
_SWEEPS = 40
_LARGEST_RELIABLE_PENALTY = 0.4


def _reads_the_outcome(level: Level) -> bool:
    """The level of a known error belongs to no data, and stays."""
    return level.kind == "outcome" or (level.covariate is None and level.family.kernel is None)


def waic(result: Result) -> pd.Series:
    design = result.design
    if design.sampling:
        raise InputError("A survey's weighted likelihood has no WAIC. Compare models by their intervals.")
    if obstacle := cannot_evaluate(design):
        raise InputError(f"WAIC needs the true values integrated out, which cannot be done with {obstacle}.")
    if result.problem.spec.outcome_errors == "classical":
        raise InputError("There is no WAIC with `outcome_errors: classical`. Compare models by their intervals.")
    if design.outcome.family.is_conditional:
        raise InputError("WAIC does not suit matched sets. Fit the larger model, and see its intervals.")
    count = affordable_draws(result, design.row_count, _CELLS, _FEWEST_DRAWS)
    unseen = [
        replace(level, response=replace(level.response, value=np.full(len(level.rows), np.nan)))
        if _reads_the_outcome(level)
        else level
        for level in design.levels
    ]
    is_exact = has_cheap_integrals(design)
    values, effects = parameters_and_effects(result, count if is_exact else min(count, _SAMPLED_DRAWS), result.seed)
    with numerics():
        readings = replace(design, levels=tuple(unseen))
        cluster, fit, penalty = (
            _exact(design, readings, values, effects)
            if is_exact
            else _sampled(design, readings, values, effects, result.seed)
        )
    has_outcome, densities = np.zeros((2, len(fit)))
    for level in (level.take(level.observed) for level in design.levels if level.kind == "outcome"):
        # A censored value has a probability, not a density, so its unit does not matter.
        is_density = (level.response.side is None) * (1.0 if level.response.event is None else level.response.event)
        has_outcome += np.bincount(cluster[level.rows], minlength=len(fit))
        densities += np.bincount(cluster[level.rows], is_density * np.ones(len(level.rows)), len(fit))
    penalty = penalty[has_outcome > 0]
    deviance = -2 * ((fit - densities * np.log(design.outcome_scale))[has_outcome > 0] - penalty)
    return pd.Series(
        {
            "waic": deviance.sum(),
            "se": np.sqrt(len(deviance) * deviance.var()),
            "effective_parameters": penalty.sum(),
            "points": len(deviance),
            "unreliable_points": np.sum(penalty > _LARGEST_RELIABLE_PENALTY),
        }
    )


def _exact(design: Design, readings: Design, values: Floats, effects: Fields) -> tuple[Ints, Floats, Floats]:
    """Each row's cluster; and each cluster's log mean density over the draws, and the variance of its logarithm."""
    joint, alone = (Conditional(each, values, effects).likelihood for each in (design, readings))

    def given_readings(at: slice) -> Floats:
        given = effects_at(effects, at)
        return joint.by_cluster(values[at], given) - alone.by_cluster(values[at], given)

    pointwise = over_draws(given_readings, len(values), joint.size)
    return joint.cluster_of_row, _log_mean(pointwise), pointwise.var(axis=0, ddof=1)


def _log_mean(logarithms: Floats) -> Floats:
    return special.logsumexp(logarithms, axis=0) - np.log(len(logarithms))


def _clusters(design: Design) -> Ints:
    """Rows that share a true value belong together."""
    rows, ties = np.arange(design.row_count), sparse.eye_array(design.row_count, format="csr")
    for index in (true.parts[0].index for true in design.true_values):
        first = np.unique(index, return_index=True)[1][index]
        ties = ties + sparse.csr_array((np.ones(len(rows)), (rows, first)), shape=ties.shape)
    cluster = csgraph.connected_components(ties, directed=False)[1]
    if np.bincount(cluster).max() > MOST_ROWS_OF_A_SUBJECT:
        raise InputError(
            f"WAIC needs the true values integrated out, which cannot be done where over {MOST_ROWS_OF_A_SUBJECT} rows "
            "are tied together by `subject`. Compare such models by their predictions."
        )
    return np.asarray(cluster)


def _sampled(
    design: Design, readings: Design, values: Floats, effects: Fields, seed: int
) -> tuple[Ints, Floats, Floats]:
    """The outcome's density is averaged over true values drawn given the readings alone.

    The noise of that average would pass for variance over the parameters. So it is taken twice, independently, and
    the variance comes from the product of the two.
    """
    cluster, chains = _clusters(design), Chains(readings, np.random.default_rng([seed, 4]))
    outcomes = Graph(replace(design, levels=tuple(filter(_reads_the_outcome, design.levels))))
    factors = [(at, factor) for at, factor in enumerate(outcomes.factors) if _reads_the_outcome(factor.level)]
    members = [sparse.eye_array(cluster.max() + 1, format="csr")[cluster[factor.level.rows]] for _, factor in factors]

    def averaged() -> Floats:
        batches = []
        for state in chains.draws(values, effects):
            total: Floats | float = -np.inf
            for _ in range(_SWEEPS):
                etas = outcomes.etas(state.values, chains.advance(state, 1).fields)
                heights = (f.log_density(f.level.response, etas[at], state.values) for at, f in factors)
                total = np.logaddexp(total, sum(height @ each for height, each in zip(heights, members, strict=True)))
            batches.append(total - np.log(_SWEEPS))
        return np.vstack(batches)

    first, second = averaged(), averaged()
    penalty = (_log_mean(first + second) - _log_mean(first) - _log_mean(second)) * len(values) / (len(values) - 1)
    return cluster, _log_mean(np.vstack([first, second])), penalty
