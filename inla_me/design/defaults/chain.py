"""The joint distribution of the true values, as a chain: each is modelled given those before it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from graphlib import TopologicalSorter

import numpy as np
from scipy.sparse import csgraph

from inla_me.design.defaults.kinds import listed
from inla_me.design.defaults.predictors import default_side, independent, is_complete, usable, without
from inla_me.design.defaults.shapes import needs_scores, without_outliers
from inla_me.design.defaults.stand_in import StandIn
from inla_me.spec.formula import RightSide, parse_formula, parse_right_side

# Categories go first: a normal value given categories has a closed form, and the reverse has none.
_TYPES = ("categorical", "binary", "continuous")


@dataclass(frozen=True)
class Chain:
    order: tuple[str, ...]
    texts: dict[str, str]  # each imputation model; a covariate that needs none is absent
    notes: tuple[str, ...]
    stand_in: StandIn  # with the scales that the models showed to be needed


def parents_first(imputations: Mapping[str, RightSide]) -> list[str]:
    parents = {name: [other for other in side.columns if other in imputations] for name, side in imputations.items()}
    return list(TopologicalSorter(parents).static_order())


def chained(stand_in: StandIn) -> Chain:
    covariates, notes = stand_in.spec.covariates, []
    texts = {name: keys.imputation for name, keys in covariates.items() if keys.imputation}
    preferred = _preferred_order(stand_in)
    cycles = _cycles(preferred, texts)
    for cycle in cycles:
        texts |= _joined(stand_in, cycle, [parse_right_side(texts[name]) for name in cycle])
    if cycles:
        models = "; ".join(f"{name} ~ {texts[name]}" for cycle in cycles for name in cycle)
        notes.append(f"Imputation models that name each other are fitted as one joint model: {models}.")
    order = _ordered(preferred, texts)
    defaults = [name for name in order if name not in texts and _needs_model(stand_in, name)]
    for name in defaults:
        side = default_side(stand_in, name, available(stand_in, order, name))
        if name in stand_in.shaped and covariates[name].type == "continuous" and needs_scores(stand_in, name, side):
            stand_in = stand_in.with_scores(name, without_outliers(stand_in, name))
            side = default_side(stand_in, name, available(stand_in, order, name))
        texts[name] = side.text
    entry = parse_formula(stand_in.spec.formula)[0].entry
    if defaults and entry and entry.columns and not is_complete(stand_in, entry):
        notes.append(f"The imputation models leave out the entry time {entry.label}, as some rows lack it.")
    return Chain(tuple(order), texts, (*notes, *_unrelated(order, texts)), stand_in)


def available(stand_in: StandIn, order: Sequence[str], name: str) -> list[str]:
    """The earlier true values that its model can hold."""
    return [other for other in order[: order.index(name)] if stand_in.can_hold(name, other)]


def _is_assigned(stand_in: StandIn, name: str) -> bool:
    """Whether the true value scatters around a reading that every holder has."""
    if set(stand_in.spec.covariates[name].errors) != {"berkson"}:
        return False
    return bool(np.bincount(stand_in.units(name), stand_in.is_read(name)).all())


def _needs_model(stand_in: StandIn, name: str) -> bool:
    """An assigned value needs one only to tell of other covariates, which are not assigned."""
    return not _is_assigned(stand_in, name) or not all(
        _is_assigned(stand_in, each) for each in stand_in.spec.covariates if each not in stand_in.spec.auxiliary
    )


def _preferred_order(stand_in: StandIn) -> list[str]:
    """It does not depend on the order in which the user listed the covariates or the terms."""
    side = parse_formula(stand_in.spec.formula)[1]
    variables = [variable for term in side.terms for variable in term]

    def rank(name: str) -> tuple[object, ...]:
        keys = stand_in.spec.covariates[name]
        # Later models can hold a curve in this value, but earlier ones cannot.
        is_curved = any(name in v.columns and not v.column and v != stand_in.own_form(name) for v in variables)
        return (
            name in stand_in.spec.auxiliary,
            stand_in.units(name).max() if keys.subject else np.inf,
            not keys.imputation,
            name not in side.columns,
            "berkson" in keys.errors,  # that error is unrelated to the other covariates, so they must not hold it
            _TYPES.index(keys.type or "continuous"),
            keys.distribution == "episodic",  # its two parts can be linear in other values, but none can be in it
            not is_curved,
            bool(keys.errors),
            -stand_in.is_read(name).sum(),
            name,
        )

    names = list(stand_in.spec.covariates)
    return sorted(names, key=rank) if len(names) > 1 else names


def _names(names: Sequence[str], texts: Mapping[str, str]) -> np.ndarray:
    """Entry (i, j) says whether the model of the i-th covariate holds the j-th."""
    held = [set(parse_right_side(texts.get(name, "1")).columns) for name in names]
    return np.array([[other in columns for other in names] for columns in held])


def _cycles(names: Sequence[str], texts: Mapping[str, str]) -> list[list[str]]:
    if len(texts) < 2:
        return []
    count, labels = csgraph.connected_components(_names(names, texts), connection="strong")
    sets = [[name for name, label in zip(names, labels, strict=True) if label == at] for at in range(count)]
    return [each for each in sets if len(each) > 1]


def _joined(stand_in: StandIn, cycle: Sequence[str], sides: Sequence[RightSide]) -> dict[str, str]:
    """Taking a value out of a model brings in all that predicted it, so each gets the predictors of all."""
    terms = [term for side in sides for term in side.terms]
    effects = [effect for side in sides for effect in side.effects]
    texts = {}
    for name, side in zip(cycle, sides, strict=True):
        earlier = available(stand_in, cycle, name)
        unknown = {*cycle, *(other for other in stand_in.spec.covariates if not stand_in.can_hold(name, other))}
        held = without([*side.terms, *terms], unknown - set(earlier))
        named = {column for term in held for variable in term for column in variable.columns}
        held += [(stand_in.own_form(other),) for other in earlier if other not in named]
        offsets = tuple(offset for offset in side.offsets if unknown.isdisjoint(offset.columns))
        texts[name] = RightSide(independent(stand_in, name, held), offsets, usable(stand_in, name, effects)).text
    return texts


def _ordered(preferred: Sequence[str], texts: Mapping[str, str]) -> list[str]:
    """As preferred, but never ahead of a covariate that the written model holds."""
    holds, waiting, order = _names(preferred, texts), list(range(len(preferred))), []
    while waiting:
        ready = next(at for at in waiting if not holds[at, waiting].any())
        waiting.remove(ready)
        order.append(preferred[ready])
    return order


def _unrelated(order: Sequence[str], texts: Mapping[str, str]) -> list[str]:
    names = [name for name in order if name in texts]
    if len(names) < 2:
        return []
    holds = _names(names, texts)
    apart = [name for name, links in zip(names, holds | holds.T, strict=True) if links.sum() < len(names) - 1]
    return [
        f"Among {listed(apart)}, two covariates of which neither is in the other's imputation model are taken "
        "to be unrelated, given their predictors."
    ] * bool(apart)
