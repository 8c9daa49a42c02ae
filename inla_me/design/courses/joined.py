"""Several markers' random effects as one field, so that a subject's courses are correlated."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from inla_me.design.draft import FitDraft
from inla_me.design.effects.groups import Correlated
from inla_me.design.terms.columns import INTERCEPT
from inla_me.design.types import Design, Element, FieldTerm, Level, Predictor
from inla_me.errors import InputError
from inla_me.spec.markers import clock
from inla_me.spec.priors import Beta

_MOST_CORRELATED = 9

Move = Callable[[Element], Element]


@dataclass(frozen=True)
class Joined:
    fields: tuple[int, ...] = ()  # one for each marker, in order; the first becomes the joint one
    parameters: tuple[int, ...] = ()

    def apply(self, design: Design) -> Design:
        if not self.fields:
            return design
        own = [design.fields[at] for at in self.fields]
        groups, widths = len(own[0].labels), [len(each.parts) or 1 for each in own]
        width, firsts = sum(widths), np.cumsum(widths) - widths
        kept = [at for at in range(len(design.fields)) if at not in self.fields[1:]]

        def move(element: Element) -> Element:
            if element.field not in self.fields:
                return Element(kept.index(element.field), element.at)
            place = self.fields.index(element.field)
            group, part = np.divmod(element.at, widths[place])
            return Element(kept.index(self.fields[0]), group * width + firsts[place] + part)

        scales = np.concatenate(
            [np.broadcast_to(each.scale, each.size)[:w] for each, w in zip(own, widths, strict=True)]
        )
        joint = replace(
            own[0],
            kind="slopes",
            size=groups * width,
            scale=np.tile(scales, groups),
            parameters=self.parameters,
            structure=Correlated(groups, width),
            parts=tuple(part for each in own for part in each.parts or (each.name,)),
        )
        return replace(
            design,
            fields=tuple(joint if at == self.fields[0] else design.fields[at] for at in kept),
            levels=tuple(_moved_level(level, move) for level in design.levels),
            true_values=tuple(replace(true, parts=_moved_terms(true.parts, move)) for true in design.true_values),
        )


def learn_joined(fit: FitDraft) -> Joined:
    """A marker whose effects were written as independent, with ||, stays apart."""
    subject, fields, columns = clock(fit.spec)[0], [], list[tuple[str, str]]()
    for level in (level for level in fit.levels if level.kind == "course"):
        used = {each.field for product in level.predictor.all_products for each in product.elements}
        if len(effects := [at for at in used if fit.fields[at].is_effect]) == 1:
            fields += effects
            field, start = fit.fields[effects[0]], f"slope[{level.covariate}, {subject}, "
            parts = [part.removeprefix(start)[:-1] if part.startswith(start) else INTERCEPT for part in field.parts]
            columns += [(str(level.covariate), part) for part in parts or [INTERCEPT]]
    if len(fields) < 2:
        return Joined()
    if len(columns) > _MOST_CORRELATED:
        raise InputError(
            f"The markers have {len(columns)} correlated random effects; the limit is {_MOST_CORRELATED}. "
            "Use fewer markers, or give some of them simpler courses."
        )
    precisions, within = list[int](), list[int]()
    for field in (fit.fields[at] for at in fields):
        width = len(field.parts) or 1
        precisions += field.parameters[:width]
        within += field.parameters[width:]
    correlations, declared = [], iter(within)
    for first, second in combinations(columns, 2):
        if first[0] == second[0]:
            correlations.append(next(declared))
        else:
            name = f"rho_group[{', '.join([*first, *second])}]"
            correlations.append(fit.registry.declare(name, "correlation", Beta(2, 2), start=0.0))
    return Joined(tuple(fields), (*precisions, *correlations))


def _moved_terms(terms: tuple[FieldTerm, ...], move: Move) -> tuple[FieldTerm, ...]:
    return tuple(FieldTerm(*move(Element(each.field, each.index)), each.weight, each.parameter) for each in terms)


def _moved_level(level: Level, move: Move) -> Level:
    def moved(predictor: Predictor) -> Predictor:
        products = tuple(replace(each, elements=tuple(map(move, each.elements))) for each in predictor.products)
        return replace(predictor, terms=_moved_terms(predictor.terms, move), products=products)

    first, *further = map(moved, level.predictors)
    return replace(level, predictor=first, further=tuple(further), category=level.category and move(level.category))
