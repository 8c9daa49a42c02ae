"""An ordinal outcome as binomial rows. R-INLA's own likelihood for it takes only a Dirichlet prior on the cuts.

A category's probability is `expit(upper - eta) * expit(eta - lower) * (1 - exp(lower - upper))`: two logistic trials,
and a factor that holds the gap between two cuts alone. So the cuts are fixed effects, with their normal priors.

That factor is no use as a likelihood: R-INLA's correction of the means evaluates it at negative gaps, and goes far
astray. Each gap gets a normal pseudo-reading instead, which R refines as `with_gaps_revised` explains.
"""

from dataclasses import replace

import numpy as np

from inla_me.arrays import Floats
from inla_me.design.types import Design, Level, Predictor
from inla_me.distributions import GAUSSIAN, LOGISTIC, Response

_NARROWEST_FIRST_GAP = 1e-3


def with_ordinal_as_binomial(design: Design, start: Floats) -> Design:
    level, *others = design.levels
    if not level.family.has_cuts:
        return design
    level, cuts = level.take(level.observed), np.eye(len(level.parameters))
    codes = level.family.codes(level.response)
    below, above = np.flatnonzero(codes < len(cuts)), np.flatnonzero(codes > 0)
    both, is_above = level.take(np.concatenate([below, above])), np.repeat([0.0, 1.0], [len(below), len(above)])
    predictor = replace(
        both.predictor,
        columns=np.hstack([both.predictor.columns, -cuts[np.concatenate([codes[below], codes[above] - 1])]]),
        parameters=both.predictor.parameters + level.parameters,
    )
    levels = [Level("outcome", None, LOGISTIC, Response(is_above, np.ones(len(is_above))), predictor, both.rows)]
    if len(counts := np.bincount(codes)[1:-1]):
        rows = level.rows[np.unique(codes, return_index=True)[1][1:-1]]
        gaps = Predictor(np.zeros(len(counts)), cuts[1:] - cuts[:-1], level.parameters)
        readings = _first_readings(np.diff(start[list(level.parameters)]), counts.astype(float))
        levels.append(Level("gap", None, GAUSSIAN, readings, gaps, rows))
    return replace(design, levels=(*levels, *others))


def _first_readings(gaps: Floats, counts: Floats) -> Response:
    """Their `event` is the number of rows in each gap's category."""
    gaps = np.maximum(gaps, _NARROWEST_FIRST_GAP)
    return Response(gaps - np.expm1(-gaps), (counts + 1) / (2 * np.sinh(gaps / 2)) ** 2, event=counts)
