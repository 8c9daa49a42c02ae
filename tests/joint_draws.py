"""Exact draws of a design's parameters, unknowns and data together, for Geweke's test.

Each chain gets data of its own, so it starts at an exact draw from its own posterior. A right move leaves the joint
distribution as it was, however badly it mixes; so any statistic has the same mean after the move as before it.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import cdist

import inla_me as me
from inla_me.design.types import Element, Field, Product
from inla_me.distributions.categories import Confusion
from inla_me.distributions.censored import CensoredNormal
from inla_me.integrate.abreast import WIDTH, by_chain
from inla_me.integrate.free import Free
from inla_me.integrate.graph import State, take

# In the design's units. They are wide enough to matter, and keep the simulated data tame.
PRIORS = {
    "real": me.Normal(0.3, 0.6),
    "positive": me.Gamma(4, 2),
    "unit": me.Beta(4, 2),
    "correlation": me.Beta(4, 3),
    "over_two": me.LogNormal(1, 0.4),
}
# A wrong Jacobian shifts a log precision by its variance, so this one is wider.
EFFECT_PRECISION = me.LogNormal(1, 1.5)
OF_UNKNOWNS = ("imputation", "berkson")
DATA = "each chain's data"


def with_tame_priors(design):
    parameters = list(design.parameters)
    of_effects = {at for field in design.fields for at in field.parameters}
    for at in design.free:
        is_of_effects = at in of_effects and parameters[at].kind.startswith("tau_")
        prior = EFFECT_PRECISION if is_of_effects else PRIORS[parameters[at].support]
        parameters[at] = replace(parameters[at], prior=prior, scale=1.0)
    return replace(design, parameters=tuple(parameters))


def with_room_for_data(design):
    """The steps sum a Gaussian response once for all chains. So each chain's data are an offset that no step moves."""
    fields, levels = list(design.fields), list(design.levels)
    for at, level in enumerate(levels):
        if level.family.kernel == "gaussian" and not level.exact and level.kind not in OF_UNKNOWNS:
            rows = len(level.rows)
            offset = Product(DATA, -np.ones(rows), None, (Element(len(fields), np.arange(rows)),))
            fields.append(Field(DATA, "latent", rows, 1.0, possible=np.ones((rows, 1), dtype=bool)))
            levels[at] = replace(
                level, predictor=replace(level.predictor, products=(*level.predictor.products, offset))
            )
    return replace(design, fields=tuple(fields), levels=tuple(levels))


def nothing_known(graph):
    """In place of `Graph._is_unknown`, as here even the values that were observed differ between chains."""
    return {at: np.ones(field.size, dtype=bool) for at, field in enumerate(graph.design.fields)}


def _parameters(design, count, rng):
    values = np.tile([each.start for each in design.parameters], (count, 1))
    for at in design.free:
        parameter = design.parameters[at]
        values[:, at] = parameter.prior.quantile(rng.random(count)) + 2 * (parameter.support == "over_two")
        if parameter.support == "correlation":
            values[:, at] = 2 * values[:, at] - 1
    return design.completed(values)


def _effect_roots(field, own):
    """For each chain, a matrix that turns standard normal noise into the effect and its helpers."""
    structure = field.structure
    if field.kind == "matern":
        scaled = np.sqrt(8) * cdist(structure.points, structure.points) / own[:, 1, None, None] + 1e-12
        return np.linalg.cholesky(scaled * special.k1(scaled) / own[:, 0, None, None])
    precisions = np.tensordot(structure.weights(own), [each.toarray() for each in structure.matrices()], 1)
    constraints = structure.constraints()
    basis = np.eye(precisions.shape[1]) if constraints is None else linalg.null_space(constraints)
    return basis @ np.linalg.cholesky(np.linalg.inv(basis.T @ precisions @ basis))


def _latent_term(level, fields):
    """The term of the true value, or of the shared error, whose distribution this level is."""
    (term,) = (term for term in level.predictor.terms if term.field not in fields)
    return term


def _is_ready(graph, level, fields):
    """Whether the level's own unknown is the only one that is still to be drawn."""
    products = (product for predictor in level.predictors for product in predictor.all_products)
    needed = {each.field for product in products for each in graph.design.elements_in(product, level.rows)}
    return len(needed - fields.keys()) == (0 if level.category else 1)


def _unknowns(graph, values, rng):
    design, fields, helpers = graph.design, {}, {}
    for at in design.effects:
        field = design.fields[at]
        roots = _effect_roots(field, values[:, list(field.parameters)])
        drawn = np.vecdot(roots, rng.standard_normal((len(values), 1, roots.shape[2])))
        fields[at], helpers[at] = (part.copy() for part in np.hsplit(drawn, [field.size]))
    zeros = {at: np.zeros((len(values), field.size)) for at, field in enumerate(design.fields)}
    fields |= {at: zeros[at].copy() for at, field in enumerate(design.fields) if field.name == DATA}
    waiting = [at for at, factor in enumerate(graph.factors) if _is_of_an_unknown(factor)]
    while waiting:
        at = next(at for at in waiting if _is_ready(graph, graph.factors[at].level, fields))
        waiting.remove(at)
        level, eta = graph.factors[at].level, graph.etas(values, zeros | fields)[at]
        drawn = _simulated(graph.factors[at], eta, values, rng)
        if level.category:
            field, index = level.category
        else:
            term = _latent_term(level, fields)
            field, index, drawn = term.field, term.index, (level.response.value - drawn) / term.weight
        fields[field] = zeros[field].copy()
        fields[field][:, index] = drawn
    return fields, helpers


def _is_of_an_unknown(factor):
    return factor.level.kind in OF_UNKNOWNS


def _misread(factor, eta, values, rng):
    response, categories = factor.level.response, range(factor.family.categories)
    readings = [replace(response, value=np.full(len(response.value), 1.0 * each)) for each in categories]
    heights = np.array([factor.log_density(each, eta, values) for each in readings])
    return 1.0 * np.argmax(heights + rng.gumbel(size=heights.shape), axis=0)


def _simulated(factor, eta, values, rng):
    if isinstance(factor.family, Confusion):
        return _misread(factor, eta, values, rng)
    eta, own = eta if len(eta) > 1 else eta[0], values[:, factor.own]
    if factor.family.kernel == "gaussian" and not own.size:
        own = np.ones((len(values), 1))  # a known SD is all in the weights
    return 1.0 * factor.family.simulate(rng, eta, own, factor.level.response)


def _within_limits(graph, count, rng):
    """What is known only to lie beyond a limit stays so in all chains: draws that break it are dropped."""
    values = _parameters(graph.design, count, rng)
    fields, helpers = _unknowns(graph, values, rng)
    is_kept = np.ones(count, dtype=bool)
    for at, field in enumerate(graph.design.fields):
        if field.bounds is not None:
            is_kept &= np.all((field.bounds[0] <= fields[at]) & (fields[at] <= field.bounds[1]), axis=1)
    for factor, eta in zip(graph.factors, graph.etas(values, fields), strict=True):
        if isinstance(factor.family, CensoredNormal):
            is_kept &= np.log(rng.random(count)) < factor.log_density(factor.level.response, eta, values).sum(axis=1)
    is_kept[np.flatnonzero(is_kept)[: is_kept.sum() % WIDTH]] = False  # or the compiled loops would not run
    fields, helpers = ({at: by_chain(drawn[is_kept]) for at, drawn in each.items()} for each in (fields, helpers))
    return State(values[is_kept], fields, graph.etas(values[is_kept], fields), helpers)


def _give(factor, data):
    response = replace(factor.level.response, value=data)
    factor.response = lambda fields: response


def joint_draws(sampler, count, rng):
    """A state of about `count` chains. The sampler's factors are given each chain's own data, in place."""
    graph = sampler.graph
    share_kept = len(_within_limits(graph, 500, rng).values) / 500
    state = _within_limits(graph, round(count / share_kept), rng)
    neighbours = [neighbour for site in sampler._sites for neighbour in site.neighbours]
    for at, factor in enumerate(graph.factors):
        if _is_of_an_unknown(factor) or isinstance(factor.family, CensoredNormal):
            continue
        data = _simulated(factor, state.etas[at], state.values, rng)
        if factor.family.kernel == "gaussian":
            (offset,) = (each.elements[0] for each in factor.level.predictor.products if each.label == DATA)
            state.fields[offset.field][:, offset.at] = data - factor.level.response.value
            continue
        _give(factor, data)
        for part in (part for block in sampler.blocks for part in getattr(block, "_parts", ())):
            if part.position == at:
                _give(part.factor, data)
        for neighbour in (each for each in neighbours if each.position == at):
            _give(neighbour.factor, take(data, neighbour.rows))
    state.etas = graph.etas(state.values, state.fields)
    return state


def statistics(graph, state):
    """By name, one number for each chain. The log densities tie the unknowns to the parameters and the data."""
    design, free = graph.design, Free(graph.design, graph.design.free)
    found = dict(zip((design.parameters[at].name for at in free.positions), free.point(state.values).T, strict=True))
    for at, field in enumerate(design.fields):
        drawn = state.fields[at]
        found[f"first element of field {at}, {field.name}"] = drawn[:, 0].copy()
        found[f"squares of field {at}, {field.name}"] = np.log1p(np.vecdot(drawn, drawn))
        if not field.is_intrinsic:
            found[f"mean of field {at}, {field.name}"] = drawn.mean(axis=1)
        if field.is_effect:
            precision = state.values[:, field.parameters[0]]
            found[f"scaled squares of field {at}, {field.name}"] = np.log(precision * np.vecdot(drawn, drawn))
    for at, (factor, eta) in enumerate(zip(graph.factors, graph.etas(state.values, state.fields), strict=True)):
        heights = factor.log_density(factor.response(state.fields), eta, state.values)
        found[f"log density of factor {at}, {factor.level.kind}"] = heights.sum(axis=1)
    return found


def drifts(before, afters):
    """The z score of the mean change in each statistic's place and spread. Both are bounded, so z is nearly normal.

    `afters` are the ends of runs from the same start, over which each chain's change is averaged.
    """
    found = {}
    for name, start in before.items():
        ends = np.array([after[name] for after in afters])
        old, new = (np.tanh((each - start.mean()) / (2 * start.std() + 1e-12)) for each in (start, ends))
        for aspect, changes in (("place", new - old), ("spread", new**2 - old**2)):
            if not np.all(np.abs(change := changes.mean(axis=0)) < 1e-9):
                found[f"{aspect} of {name}"] = change.sum() / np.sqrt(change @ change)
    return found
