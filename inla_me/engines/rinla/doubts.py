"""Where R-INLA is known to miss the posterior. `doubts.R.j2` applies these limits, in a fit and in an exported script.

Each lies short of where `benchmarks/rinla_lowerings.py` finds errors of 0.3 SD, or of 25% in an interval's width.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from inla_me.arrays import Floats
from inla_me.design.types import Design, Level
from inla_me.engines.rinla.lowering import variances_given_readings
from inla_me.engines.rinla.stack import Stack

_LARGEST_BIAS = 0.25
_LARGEST_SHARE_PAST_A_LIMIT = 0.25
_FEWEST_FOR_EACH_CATEGORY = 10
_FEWEST_IN_AN_OUTER_CATEGORY = 5
# The posterior SD of a hyperparameter on R-INLA's scale. Beyond it, its posterior may be too skewed for R-INLA.
_WIDEST_OF_A_LEVEL = 0.22
_WIDEST_OF_AN_EFFECT = 0.45
_WIDEST_OF_A_SHARE = 0.6
# A precision is skewed in a milder way if it is about as well known as its rows' residuals would make it.
_LEEWAY = 1.6
# The variance that true values add to a predictor which is not Gaussian. With more rows the bias stays, as SDs shrink.
_LARGEST_BLUR = 0.28
_LARGEST_BLUR_WITH_EXTRA_ZEROS = 0.15  # a zero then leaves a true value with two peaks
_LARGEST_BLUR_TIMES_ROOT_ROWS = 7.5


@dataclass(frozen=True)
class Limits:
    """Parameters go by their positions in the design."""

    biased: list[int]  # by Laplace's method, as worked out beforehand
    has_many_past_a_limit: bool
    has_sparse_categories: bool
    widest: dict[int, float]
    # The square of each coefficient of a true value, times its number here, may add up to 1.
    blurs: dict[int, float]


def find_limits(
    design: Design, lowered: Design, stack: Stack, start: Floats, bias: Mapping[str, float] | None
) -> Limits:
    biased = [at for at, each in enumerate(design.parameters) if abs((bias or {}).get(each.name, 0)) > _LARGEST_BIAS]
    blurs = _blurs(design, lowered, start, is_bias_known=bias is not None and not design.effects)
    has_many_past_a_limit = _share_past_a_limit(design) > _LARGEST_SHARE_PAST_A_LIMIT
    return Limits(biased, has_many_past_a_limit, _has_sparse_categories(design.outcome), _widest(design, stack), blurs)


def _has_sparse_categories(outcome: Level) -> bool:
    if not outcome.family.has_cuts:
        return False
    counts = np.bincount(outcome.family.codes(outcome.response)[outcome.observed])
    return bool(counts.mean() < _FEWEST_FOR_EACH_CATEGORY or counts[[0, -1]].min() < _FEWEST_IN_AN_OUTER_CATEGORY)


def _share_past_a_limit(design: Design) -> float:
    sides = [true.sides[~np.isnan(true.readings)] for true in design.true_values if true.sides is not None]
    if (outcome := design.outcome).response.side is not None:
        sides.append(outcome.response.side[outcome.observed].astype(int))
    return max((float(np.mean(each != 0)) for each in sides if each.size), default=0.0)


def _widest(design: Design, stack: Stack) -> dict[int, float]:
    widest = {at: _WIDEST_OF_AN_EFFECT for field in design.fields for at in field.parameters}
    for level in stack.levels:
        least = _LEEWAY * (2 / max(len(level.observed), 1)) ** 0.5
        widest |= dict.fromkeys(level.parameters, float(np.clip(least, _WIDEST_OF_A_LEVEL, _WIDEST_OF_A_SHARE)))
    return widest | {at: _WIDEST_OF_A_SHARE for at in widest if design.parameters[at].support != "positive"}


def _blurs(design: Design, lowered: Design, start: Floats, *, is_bias_known: bool) -> dict[int, float]:
    outcome = design.outcome
    terms = [term for term in outcome.predictor.terms if not design.fields[term.field].is_effect]
    if outcome.family.link == "identity" or not terms or not len(rows := outcome.observed):
        return {}
    most = _LARGEST_BLUR_WITH_EXTRA_ZEROS if outcome.family.has_extra_zeros else _LARGEST_BLUR
    if not is_bias_known:
        most = min(most, _LARGEST_BLUR_TIMES_ROOT_ROWS / len(rows) ** 0.5)
    variances, blurs = variances_given_readings(lowered, start), dict[int, float]()
    for level in (level for level in design.levels if level.kind == "outcome"):
        for term in level.predictor.terms:
            if term.parameter is not None and not design.fields[term.field].is_effect:
                added = np.mean((term.weight**2 * variances[term.field][term.index])[level.observed])
                blurs[term.parameter] = float(added / most)
    return blurs
