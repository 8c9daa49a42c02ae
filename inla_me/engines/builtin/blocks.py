"""Markov steps for the parameters and the random effects, given the true values.

Factors that share no parameter are independent then, so each set of them is a block, of the quickest kind that suits.
"""

from inla_me.design.effects.matern import spatial_fields
from inla_me.engines.builtin.conjugate import ConjugateBlock, conjugate_block
from inla_me.engines.builtin.density import Part
from inla_me.engines.builtin.effect_priors import grouped
from inla_me.engines.builtin.ensembles import ensemble_block
from inla_me.engines.builtin.hamiltonian import HamiltonianBlock, parameters_of
from inla_me.integrate.abreast import can_run
from inla_me.integrate.graph import Graph, GraphFactor
from inla_me.progress import checkpoint

__all__ = ["Block", "make_blocks", "parameters_of"]

Block = HamiltonianBlock | ConjugateBlock


def _effects(graph: Graph, factor: GraphFactor) -> set[int]:
    """Spatial fields have steps of their own."""
    products = (product for predictor in factor.level.predictors for product in predictor.all_products)
    held = {field for product in products for field, _ in product.elements if graph.design.fields[field].is_effect}
    return held - spatial_fields(graph.design).keys()


def _independent_sets(graph: Graph) -> list[tuple[list[int], list[int]]]:
    """The factors' positions in each set, and its effects."""
    sets: list[tuple[list[int], set[int], set[int]]] = []
    for position, factor in enumerate(graph.factors):
        members, effects = [position], _effects(graph, factor)
        parameters = set(graph.design.underlying(parameters_of(factor)))
        for other in [other for other in sets if other[1] & effects or other[2] & parameters]:
            sets.remove(other)
            members, effects, parameters = other[0] + members, other[1] | effects, other[2] | parameters
        sets.append((members, effects, parameters))
    return [(members, sorted(effects)) for members, effects, _ in sets]


def make_blocks(graph: Graph, chains: int) -> list[Block]:
    """Conjugate blocks take their complete rows out of the graph, unless a spatial field's step needs them."""
    blocks, may_restrict = list[Block](), not spatial_fields(graph.design)
    for members, effects in _independent_sets(graph):
        checkpoint()
        block: Block | None = None
        if len(members) == 1:
            block = conjugate_block(graph, members[0], effects, may_restrict=may_restrict)
            if not block and can_run(chains):
                block = ensemble_block(graph, members[0], effects)
        if block:
            blocks.append(block)
            continue
        for priors in grouped(graph.design, [graph.factors[at] for at in members], effects):
            blocks.append(HamiltonianBlock(graph, [Part.of(graph, at, priors.places) for at in members], priors))
    return [block for block in blocks if block.size]
