"""A design made ready for Markov chains: its factors, its known values, and the state that the chains move."""

from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import mul
from typing import Any

import numpy as np

from inla_me.arrays import Bools, Floats, Ints, take_last
from inla_me.design.terms.true_terms import Lookup
from inla_me.design.types import Basis, Design, Element, Feature, FieldTerm, Level, Predictor, Product, Rows
from inla_me.distributions import GAUSSIAN, Response

Fields = Mapping[int, Floats]


@dataclass
class State:
    """Every array has the chains along its first axis, or along its second where predictors are stacked.

    In memory, the fields and the predictors are best laid out row by row, with each row's chains side by side.
    """

    values: Floats
    fields: dict[int, Floats]
    etas: list[Floats]  # by factor, shape (predictors, chains, rows)
    helpers: dict[int, Floats] = field(default_factory=dict)  # the elements of effects that no predictor sees
    sweeps: int = 0  # taken so far; some steps are taken only in some sweeps

    def copy(self) -> "State":
        fields = {at: each.copy(order="K") for at, each in self.fields.items()}
        etas = [each.copy(order="K") for each in self.etas]
        return State(self.values.copy(), fields, etas, dict(self.helpers), self.sweeps)

    def of_chains(self, chains: Ints) -> "State":
        """They may repeat."""
        fields = {at: _of_chains(each, chains) for at, each in self.fields.items()}
        helpers = {at: each[chains] for at, each in self.helpers.items()}
        etas = [_of_chains(each, chains) for each in self.etas]
        return State(self.values[chains], fields, etas, helpers, self.sweeps)

    def adopt(self, other: "State", chains: Bools) -> None:
        self.values = np.where(chains[:, None], other.values, self.values)
        self.fields = {at: np.where(chains[:, None], other.fields[at], each) for at, each in self.fields.items()}
        self.etas = [np.where(chains[:, None], new, old) for new, old in zip(other.etas, self.etas, strict=True)]


def _of_chains(values: Floats, chains: Ints) -> Floats:
    """Laid out row by row."""
    return values.swapaxes(-1, -2).take(chains, axis=-1).swapaxes(-1, -2)


def as_slice(index: Ints, size: int) -> Rows:
    """Taking everything in order needs no copy."""
    return slice(None) if len(index) == size and np.array_equal(index, np.arange(size)) else index


def take(values: Floats, index: Rows) -> Floats:
    return values if isinstance(index, slice) else take_last(values, index)


@dataclass(frozen=True)
class Term:
    """A product, in a form that is quick to evaluate."""

    weight: Floats | float
    parameter: int | None
    elements: tuple[tuple[int, Rows], ...]
    features: tuple[Feature, ...]

    @classmethod
    def of(cls, design: Design, product: Product) -> "Term":
        weight = product.weight if np.any(product.weight != product.weight[0]) else float(product.weight[0])
        elements = tuple((which, as_slice(at, design.fields[which].size)) for which, at in product.elements)
        return cls(weight, product.parameter, elements, product.features)


class Evaluator:
    """Terms in some data rows. It computes each function of true values once, so the fields must not change."""

    def __init__(self, design: Design, fields: Fields, rows: Ints) -> None:
        self._design, self._fields, self._rows = design, fields, rows
        self._computed: dict[Basis, Sequence[Floats]] = {}

    def columns(self, basis: Basis) -> Sequence[Floats]:
        if basis not in self._computed:
            true = {name: self._design.true_by_name[name].at(self._fields, self._rows) for name in basis.inputs}
            self._computed[basis] = basis(true, self._rows)
        return self._computed[basis]

    def _factors(self, term: Term) -> Iterator[Floats]:
        yield from (take(self._fields[which], at) for which, at in term.elements)
        yield from (self.columns(basis)[column] for basis, column in term.features)

    def column(self, term: Term) -> Any:
        """The term without its coefficient. It may be a field itself, so it must not be changed."""
        factors: list[Any] = [*self._factors(term)]
        is_one = isinstance(term.weight, float) and term.weight == 1
        return reduce(mul, factors if is_one and factors else [term.weight, *factors])

    def total(self, terms: Sequence[Term], values: Floats) -> Any:
        total: Any = None
        for term in terms:
            scaled = term.weight if term.parameter is None else values[:, term.parameter, None] * term.weight
            part = reduce(mul, self._factors(term), scaled)
            total = part if total is None else total + part
        return 0.0 if total is None else total

    def predictor(self, predictor: Predictor, terms: Sequence[Term], values: Floats) -> Floats:
        return (
            predictor.offset + values[:, list(predictor.parameters)] @ predictor.columns.T + self.total(terms, values)
        )


def terms_of(design: Design, predictor: Predictor) -> list[Term]:
    return [Term.of(design, product) for product in predictor.all_products]


class GraphFactor:
    """Some rows of a level, all with a response."""

    def __init__(self, design: Design, level: Level) -> None:
        self.level, self.family, self.own = level, level.family, np.array(level.parameters, dtype=int)
        if level.category:
            self._elements = as_slice(level.category.at, design.fields[level.category.field].size)

    def response(self, fields: Fields) -> Response:
        if (category := self.level.category) is None:
            return self.level.response
        return Response(take(fields[category.field], self._elements), self.level.response.weight)

    def log_density(self, response: Response, eta: Floats, values: Floats) -> Floats:
        return self.family.log_density(response, eta if len(eta) > 1 else eta[0], values.take(self.own, axis=1))

    def derivatives(self, response: Response, eta: Floats, values: Floats) -> tuple[Floats, Floats]:
        slopes, by_own = self.family.derivatives(
            response, eta if len(eta) > 1 else eta[0], values.take(self.own, axis=1)
        )
        return slopes.reshape(eta.shape), by_own


@dataclass(frozen=True)
class Pins:
    """Latent values that are known: `value`, less a shared error's part if there is one."""

    units: Ints
    value: Floats
    shared: FieldTerm | None


def find_pins(design: Design) -> dict[int, Pins]:
    pins = {}
    for level in (level.take(level.observed) for level in design.levels if level.exact):
        own, *others = level.predictor.terms
        pins[own.field] = Pins(own.index, level.response.value, others[0] if others else None)
    return pins


def unknown_elements(design: Design) -> dict[int, Ints]:
    """By field, the elements that the data leave open."""
    pins, found = find_pins(design), dict[int, Ints]()
    for at, each in enumerate(design.fields):
        is_open = np.ones(each.size, dtype=bool) if each.possible is None else each.possible.sum(axis=1) > 1
        if at in pins and pins[at].shared is None:
            is_open[pins[at].units] = False
        found[at] = np.flatnonzero(is_open)
    return found


def starting_fields(design: Design) -> dict[int, Floats]:
    """Exact wherever an element is known."""
    fields = {
        at: np.zeros(each.size) if each.start is None else each.start.copy() for at, each in enumerate(design.fields)
    }
    for at, pins in find_pins(design).items():
        fields[at][pins.units] = pins.value
    return fields


class Graph:
    def __init__(self, design: Design) -> None:
        self.design = design = _with_shared_errors_as_latent(design)
        levels = [_observed(level) for level in design.levels if not level.exact]
        self.factors = [
            GraphFactor(design, _with_plain_categories(design, level)) for level in levels if len(level.rows)
        ]
        self.pins, self.unknown = find_pins(design), unknown_elements(design)

    def restrict(self, position: int, rows: Ints) -> None:
        """Keeps only these rows of a factor. The caller answers for the others, which must hold no unknown value."""
        self.factors[position] = GraphFactor(self.design, self.factors[position].level.take(rows))

    @cached_property
    def _is_unknown(self) -> dict[int, Bools]:
        return {
            at: np.bincount(self.unknown[at], minlength=each.size) > 0 for at, each in enumerate(self.design.fields)
        }

    def varies(self, product: Product, rows: Ints, ignoring: Container[int] = ()) -> Bools:
        """Where it differs between chains, in a level whose data rows these are."""
        is_open = np.zeros(len(rows), dtype=bool)
        for which, at in self.design.elements_in(product, rows):
            if which not in ignoring:
                is_open |= self._is_unknown[which][at]
        return is_open

    @cached_property
    def _start(self) -> Fields:
        return {at: start[None] for at, start in starting_fields(self.design).items()}

    def at_start(self, product: Product, rows: Ints) -> Floats:
        """Without its coefficient. It is exact where the product does not vary."""
        return np.ravel(Evaluator(self.design, self._start, rows).column(Term.of(self.design, product)))

    @property
    def cells(self) -> int:
        """A measure of the work in one pass over the factors, for one chain."""
        return sum(len(f.level.rows) * (4 + len(p.all_products)) for f in self.factors for p in f.level.predictors)

    def state(self, values: Floats, given: Fields) -> State:
        """Fields that are not `given` start at their rough guesses."""
        fields = {at: start.T.repeat(len(values), axis=1).T for at, start in self._start.items() if at not in given}
        fields |= {at: np.array(each, dtype=float, order="F") for at, each in given.items()}
        self.pin(fields)
        return State(values, fields, self.etas(values, fields))

    def pin(self, fields: dict[int, Floats]) -> None:
        for at, pins in self.pins.items():
            if shared := pins.shared:
                fields[at][:, pins.units] = pins.value - shared.weight * fields[shared.field][:, shared.index]

    def etas(self, values: Floats, fields: Fields) -> list[Floats]:
        etas: list[Floats] = []
        for level in (factor.level for factor in self.factors):
            evaluator = Evaluator(self.design, fields, level.rows)
            eta = np.empty((len(level.predictors), len(level.rows), len(values))).swapaxes(1, 2)
            for at, predictor in enumerate(level.predictors):
                eta[at] = evaluator.predictor(predictor, terms_of(self.design, predictor), values)
            etas.append(eta)
        return etas


def _observed(level: Level) -> Level:
    observed = level.observed
    return level if len(observed) == len(level.rows) else level.take(observed)


def _with_shared_errors_as_latent(design: Design) -> Design:
    """An effect that is part of a true value can enter any function of it, so it is sampled as true values are."""
    fields, levels = list(design.fields), list(design.levels)
    for true in design.true_values:
        if (at := true.shared_error) is None:
            continue
        effect, size = fields[at], fields[at].size
        fields[at] = replace(effect, kind="latent", structure=None, parameters=())
        own = Predictor(np.zeros(size), np.empty((size, 0)), (), (FieldTerm(at, np.arange(size), np.ones(size)),))
        response, rows = Response(np.zeros(size), np.ones(size)), np.zeros(size, dtype=int)
        levels.append(Level("berkson", true.name, GAUSSIAN, response, own, rows, effect.parameters))
    return replace(design, fields=tuple(fields), levels=tuple(levels))


@dataclass(frozen=True)
class _Indicators:
    """Of each category. Unlike those of the design's own bases, its columns are shared by all the levels."""

    name: str
    categories: int

    is_partial = False

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self.name,)

    def __call__(self, true: Mapping[str, np.ndarray], rows: Rows) -> Sequence[Floats]:
        is_each = np.equal(true[self.name].T, np.arange(self.categories)[:, None, None])
        return list(is_each.astype(float).swapaxes(1, 2))


def _with_plain_categories(design: Design, level: Level) -> Level:
    """Any function of a 0 or a 1 is a straight line, and most functions of further categories pick out one."""

    def multiplied_out(product: Product) -> list[Product]:
        for at, (basis, column) in enumerate(product.features):
            if not isinstance(basis, Lookup):
                continue
            rest = replace(product, features=product.features[:at] + product.features[at + 1 :])
            table, (part,) = basis.table[column], design.true_by_name[basis.name].parts
            if len(table) == 2:
                elements = (*rest.elements, Element(part.field, part.index[level.rows]))
                parts = [replace(rest, weight=rest.weight * (table[1] - table[0]), elements=elements)]
                parts += [replace(rest, weight=rest.weight * table[0])] if table[0] else []
            elif np.count_nonzero(table) == 1:
                features = (*rest.features, Feature(_Indicators(basis.name, len(table)), int(np.argmax(table != 0))))
                parts = [replace(rest, weight=rest.weight * table.sum(), features=features)]
            else:
                continue
            return [each for part in parts for each in multiplied_out(part)]
        return [product]

    first, *further = (
        replace(predictor, products=tuple(each for product in predictor.products for each in multiplied_out(product)))
        for predictor in level.predictors
    )
    return replace(level, predictor=first, further=tuple(further))
