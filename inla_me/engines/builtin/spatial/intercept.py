"""The intercept beside a spatial field. The data see only their sum, so a field's step integrates the split out.

Otherwise the chains would stick where a long range lets the intercept stray.
"""

from dataclasses import dataclass

import numpy as np

from inla_me.arrays import Floats, Ints
from inla_me.design.types import Design, Level
from inla_me.integrate.graph import Graph, State
from inla_me.spec.priors import Normal


@dataclass(frozen=True)
class Intercept:
    """No likelihood changes if the field falls by a `shift`, and each of these parameters rises by `sign` times it."""

    field: int
    parameters: Ints
    means: Floats  # of their priors
    precisions: Floats
    cut_factor: int | None = None  # if the parameters are an ordinal factor's cuts, and so no part of its predictor

    @property
    def sign(self) -> float:
        return 1.0 if self.cut_factor is None else -1.0

    def shift(self, state: State, by: Floats) -> None:
        state.fields[self.field] = state.fields[self.field] - by[:, None]
        state.values = state.values.copy()
        state.values[:, self.parameters] += self.sign * by[:, None]
        if self.cut_factor is not None:
            state.etas[self.cut_factor] = state.etas[self.cut_factor] - by[:, None]

    def prior_slope(self, values: Floats) -> Floats:
        """Of the parameters' log prior, by the shift."""
        return self.sign * (self.means - values[:, self.parameters]) @ self.precisions


def find_intercept(graph: Graph, field: int) -> Intercept | None:
    design, levels = graph.design, [factor.level for factor in graph.factors]
    holding = [level for level in levels if _weights(level, field)]
    if any(level.further or not all(np.all(each == 1) for each in _weights(level, field)) for level in holding):
        return None
    if len(holding) == 1 and holding[0].family.has_cuts:
        return _of(design, field, list(holding[0].parameters), list(map(id, levels)).index(id(holding[0])))
    for at in holding[0].predictor.parameters:
        using = [level for level in levels if at in level.predictor.parameters]
        is_ones = all(np.all(each.predictor.columns[:, each.predictor.parameters.index(at)] == 1) for each in using)
        is_multiplier = any(product.parameter == at for level in levels for product in level.predictor.all_products)
        if is_ones and not is_multiplier and list(map(id, using)) == list(map(id, holding)):
            return _of(design, field, [at], None)
    return None


def _weights(level: Level, field: int) -> list[Floats]:
    products = (product for predictor in level.predictors for product in predictor.products)
    return [product.weight for product in products if any(each.field == field for each in product.elements)]


def _of(design: Design, field: int, parameters: list[int], cut_factor: int | None) -> Intercept | None:
    priors = [prior for at in parameters if isinstance(prior := design.parameters[at].scaled_prior, Normal)]
    shift = design.time_shift
    has_joint_prior = (
        shift and shift.intercept in parameters and not design.parameters[shift.intercept].prior_is_default
    )
    if len(priors) < len(parameters) or has_joint_prior:
        return None
    means, sds = np.transpose([(prior.mean, prior.sd) for prior in priors])
    return Intercept(field, np.array(parameters), means, sds**-2, cut_factor)
