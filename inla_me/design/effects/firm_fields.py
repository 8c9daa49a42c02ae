"""A firmer default prior for a spatial field where each place has about one binary or categorical outcome.

There a huge field of tiny range acts as more of the link's own noise, so the data cannot refuse it: all the
coefficients grow with it by one factor s. Their wide priors give that a weight of s to the power of their number, which
overcomes a wide prior of the field. A posterior can then lie wholly at slopes several times too large.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from inla_me.design.effects.matern import holds, spatial_fields
from inla_me.design.types import Design, Predictor
from inla_me.spec.priors import LogNormal

_TYPICAL_PRECISION = 2.0
_WIDEST_SDLOG = 1.0
# The log prior then falls about twice as fast as the coefficients' weight rises, whatever their number.
_SDLOG_FOR_ONE_COEFFICIENT = 2.0
_ENOUGH_FOR_A_PLACE = 1.5  # outcomes, on average; those that differ within a place bound the field


def with_firm_fields(design: Design) -> Design:
    parameters, notes = list(design.parameters), []
    for at, prior in firm_priors(design).items():
        parameters[at] = replace(parameters[at], prior=prior)
        high, low = prior.quantile(np.array([0.025, 0.975])) ** -0.5
        notes.append(
            f"With about one outcome to a place, the data cannot rule out a huge field of tiny range. So the default "
            f"prior of {parameters[at].name} holds the field's SD to about {low:.2f} to {high:.2f}."
        )
    return replace(design, parameters=tuple(parameters), notes=(*design.notes, *notes)) if notes else design


def firm_priors(design: Design) -> dict[int, LogNormal]:
    """For the precisions that need one, and have no prior of the user's."""
    priors = {}
    for field, structure in spatial_fields(design).items():
        precision = design.fields[field].parameters[0]
        levels = [level for level in design.levels if holds(level, field)]
        if not design.parameters[precision].prior_is_default or not all(x.family.is_of_categories for x in levels):
            continue
        places = np.unique(np.vstack([structure.points[level.rows[level.observed]] for level in levels]), axis=0)
        outcomes = sum(level.response.weight[level.observed].sum() for level in levels)
        if outcomes >= _ENOUGH_FOR_A_PLACE * len(places):
            continue
        used = {at for level in levels for each in level.predictors if holds(each, field) for at in _parameters(each)}
        used |= {at for level in levels for at in level.parameters}  # such as an ordinal outcome's cuts
        count = sum(design.parameters[at].support == "real" for at in used.intersection(design.free))
        sdlog = min(_WIDEST_SDLOG, _SDLOG_FOR_ONE_COEFFICIENT / max(count, 1) ** 0.5)
        priors[precision] = LogNormal(float(np.log(_TYPICAL_PRECISION)), sdlog)
    return priors


def _parameters(predictor: Predictor) -> Iterator[int]:
    yield from predictor.parameters
    yield from (product.parameter for product in predictor.all_products if product.parameter is not None)
