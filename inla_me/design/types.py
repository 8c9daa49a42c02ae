"""The numeric design: all that an engine needs to know, in scaled units.

A model is a graph. Its unknown nodes are the fields: true values, true categories and random effects, each with an
element for every row, subject or group. Its edges are in the levels: each is a regression of its own, with a
response, a distribution and a predictor, whose terms are coefficients times columns times functions of fields.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple, Protocol

import numpy as np

from inla_me.arrays import Bools, Floats, Ints, take_last, taken
from inla_me.design.sampling import Sampling
from inla_me.design.scales import LINEAR, Scale
from inla_me.design.structure import Structure
from inla_me.distributions import Family, Response
from inla_me.spec.priors import Fixed, Prior, Support

# The last three are pseudo-readings, which only R-INLA gets.
LevelKind = Literal[
    "outcome",
    "berkson",
    "classical",
    "validation",
    "imputation",
    "course",
    "missingness",
    "missing outcome",
    "error",
    "limit",
    "correction",
    "gap",
]
Rows = Ints | slice


@dataclass(frozen=True)
class Parameter:
    """One named quantity. In the user's units its value is `scale` times its value in the design."""

    name: str
    support: Support
    prior: Prior  # in the user's units
    scale: float
    start: float  # a rough estimate, in the design's units
    prior_is_default: bool

    @property
    def kind(self) -> str:
        return self.name.partition("[")[0]

    @property
    def is_fixed(self) -> bool:
        return isinstance(self.prior, Fixed)

    @cached_property
    def scaled_prior(self) -> Prior:
        """The prior in the design's units. A fixed precision comes back as `Fixed(value=precision)`."""
        return self.prior.divided_by(self.scale)


@dataclass(frozen=True)
class Field:
    """A vector of unknowns: a random effect; or `latent` values, a `category` or a `response`, which levels shape.

    A `response` is whatever the level that names it as its `category` can draw.
    """

    name: str
    kind: str
    size: int
    scale: Floats | float  # user's units per design unit
    centre: float = 0.0  # roughly where latent values lie
    labels: tuple[str, ...] = ()  # of an effect's elements
    # An effect's parameters: its precision, then any others. With none, the precision is 1.
    parameters: tuple[int, ...] = ()
    positions: Floats | None = None  # rw1, rw2: where the elements lie, increasing
    neighbours: Ints | None = None  # besag, bym2: each pair of neighbouring elements once, shape (pairs, 2)
    structure: Structure | None = None  # an effect's prior
    parts: tuple[str, ...] = ()  # the names of effects that share the field; each label has one element of each
    start: Floats | None = None  # a guess at each latent value or category
    bounds: Floats | None = None  # the least and the most that each latent value can be, shape (2, size)
    possible: Bools | None = None  # the categories that each element can have, shape (size, categories)

    @property
    def is_effect(self) -> bool:
        return self.structure is not None

    @property
    def is_intrinsic(self) -> bool:
        """Its prior leaves its overall level free, so it is made to sum to zero."""
        return self.structure is not None and self.structure.is_intrinsic


class Element(NamedTuple):
    """Which element of a field each row of a level has."""

    field: int
    at: Ints


@dataclass(frozen=True)
class FieldTerm:
    """`parameter * weight * field[index]` in each row of a level; with no parameter, the factor is 1."""

    field: int
    index: Ints
    weight: Floats
    parameter: int | None = None

    def take(self, rows: Ints) -> "FieldTerm":
        return FieldTerm(self.field, self.index[rows], taken(self.weight, rows), self.parameter)


class Basis(Protocol):
    """Columns that are functions of true values."""

    @property
    def inputs(self) -> tuple[str, ...]: ...

    @property
    def is_partial(self) -> bool:
        """Whether it is undefined for some values, as a root is."""

    def __call__(self, true: Mapping[str, np.ndarray], rows: Rows) -> Sequence[Floats]:
        """`true` holds those data rows' values in the user's units, or their categories' numbers."""


class Feature(NamedTuple):
    basis: Basis
    column: int


@dataclass(frozen=True)
class Product:
    """The general term: `parameter * weight`, times elements of fields, times functions of true values."""

    label: str  # the term, as the user would name it
    weight: Floats
    parameter: int | None = None
    elements: tuple[Element, ...] = ()
    features: tuple[Feature, ...] = ()

    def take(self, rows: Ints) -> "Product":
        elements = tuple(Element(each.field, each.at[rows]) for each in self.elements)
        return Product(self.label, self.weight[rows], self.parameter, elements, self.features)


@dataclass(frozen=True)
class Predictor:
    """`offset + columns @ parameters + the terms + the products`, one value for each row of a level."""

    offset: Floats
    columns: Floats
    parameters: tuple[int, ...] = ()
    terms: tuple[FieldTerm, ...] = ()
    products: tuple[Product, ...] = ()  # whatever is not linear in a single field

    @cached_property
    def all_products(self) -> tuple[Product, ...]:
        plain = (Product("", t.weight, t.parameter, (Element(t.field, t.index),)) for t in self.terms)
        return (*plain, *self.products)

    def take(self, rows: Ints) -> "Predictor":
        terms = tuple(term.take(rows) for term in self.terms)
        products = tuple(product.take(rows) for product in self.products)
        return Predictor(taken(self.offset, rows), self.columns[rows], self.parameters, terms, products)


@dataclass(frozen=True)
class Level:
    """One likelihood. A row whose response is NaN adds nothing to it.

    A Gaussian level's precision is `response.weight`, times its parameter if it has one. An `exact` level
    is Gaussian with no error: its predictor, whose first term is a latent value, equals its response.
    """

    kind: LevelKind
    covariate: str | None
    family: Family
    response: Response
    predictor: Predictor
    rows: Ints  # the data row that each of its rows belongs to; for a subject, the first
    parameters: tuple[int, ...] = ()  # the family's own: a precision, a shape, Cox's baseline steps
    exact: bool = False
    columns: tuple[str, ...] = ()  # the columns of readings, whose rows follow one another
    column_index: Ints | None = None  # which of them each row holds
    further: tuple[Predictor, ...] = ()  # for a family that has several predictors
    category: Element | None = None  # where the response is unknown: a category, an interval or a missing outcome

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        return (self.predictor, *self.further)

    @property
    def observed(self) -> Ints:
        return np.flatnonzero(~np.isnan(self.response.value))

    def take(self, chosen: Ints) -> "Level":
        return replace(
            self,
            response=self.response.take(chosen),
            predictor=self.predictor.take(chosen),
            rows=self.rows[chosen],
            column_index=None if self.column_index is None else self.column_index[chosen],
            further=tuple(predictor.take(chosen) for predictor in self.further),
            category=self.category and Element(self.category.field, self.category.at[chosen]),
        )


@dataclass(frozen=True)
class TrueValue:
    """Where a covariate's true value lies in each data row: a function of field terms, or one category."""

    name: str
    # The readings of each data row, shape (rows, readings): in the user's units, or as category numbers.
    readings: Floats
    parts: tuple[FieldTerm, ...]  # the first one's index says whose value each row has
    known: Floats | None = None  # by data row, in the user's units; NaN where it is not known exactly
    scale: float = 1.0
    transform: Scale = LINEAR  # the combined parts times `scale` are on this scale
    sides: Ints | None = None  # like `readings`: -1 where it is a limit that the reading lay under, 1 over, else 0
    categories: tuple[str, ...] = ()
    is_factor: bool = False  # otherwise the categories are two numbers, and enter formulas as those
    # From the parts' values, each of shape (draws, rows), to one value. With none they add up.
    function: Callable[[Sequence[Floats]], Floats] | None = None
    shared_error: int | None = None  # the field of a part that is a Berkson error, which groups of rows share

    @property
    def linear_scale(self) -> str | None:
        """The name of the scale on which it is the sum of its parts, if there is one."""
        return None if self.categories or self.function else self.transform.name

    def to_user_units(self, latent: Floats) -> Floats:
        return self.transform.inverse(latent * self.scale)

    def at(self, fields: Mapping[int, np.ndarray], rows: Rows = slice(None)) -> np.ndarray:
        """In the user's units, or as category numbers: shape (draws, rows)."""
        if self.categories:
            return take_last(fields[self.parts[0].field], self.parts[0].index[rows]).astype(np.intp)
        parts = [take_last(fields[part.field], part.index[rows]) * part.weight[rows] for part in self.parts]
        return self.to_user_units(self.combined(parts))

    def combined(self, parts: Sequence[Floats]) -> Floats:
        return self.function(parts) if self.function else sum(parts[1:], parts[0])


@dataclass(frozen=True)
class TimeShift:
    """Weibull variant 0 on divided times: the user's intercept is the design's minus `shape * log_divisor`.

    A prior that the user gave is on the user's intercept. A default prior is on the design's.
    """

    intercept: int
    shape: int
    log_divisor: float


@dataclass(frozen=True)
class Derivation:
    """Parameters that are functions of others. They count as fixed, and no summary shows them.

    An input may be the output of an earlier derivation.
    """

    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    function: Callable[[Floats], Floats]  # it must take complex numbers too
    feature: str  # what needs them, as a refusal would name it


@dataclass(frozen=True)
class Design:
    parameters: tuple[Parameter, ...]
    fields: tuple[Field, ...]
    levels: tuple[Level, ...]  # the outcome first
    row_count: int
    true_values: tuple[TrueValue, ...] = ()
    derived: tuple[Derivation, ...] = ()
    # Where error in the outcome has split or changed its levels: the true outcome's model, with the data as given.
    whole_outcome: Level | None = None
    # From true outcomes in the user's units, and the parameters' values, to outcomes as they would be read.
    outcome_error: Callable[[Floats, Floats, np.random.Generator], Floats] | None = None
    # Added to a log density of the design's data, it gives that of the user's.
    log_jacobian: float = 0.0
    # The user's outcome, or survival time, is the design's times this.
    outcome_scale: float = 1.0
    time_shift: TimeShift | None = None
    sampling: Sampling | None = None  # of a survey
    is_copy: Bools | None = None  # the data rows that repeat their subject's outcome, and so have no response
    # With courses over time, the engines fit this in its place. It has further rows, for times between the visits.
    unrolled: "Design | None" = None
    subjects: Ints | None = None  # of an unrolled design: whose each row is
    # Sentences for the user: `notes` on how the data were taken, `warnings` on what threatens the fit.
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    counts: dict[str, int] = field(default_factory=dict)
    # Where auxiliary columns tell of missing outcomes, those are unknowns too.
    completed_outcome: TrueValue | None = None

    @property
    def outcome(self) -> Level:
        return self.whole_outcome or self.levels[0]

    @property
    def for_engines(self) -> "Design":
        return self.unrolled or self

    def completed(self, values: Floats) -> Floats:
        """Fills in the derived parameters, in place."""
        for each in self.derived:
            values[:, each.outputs] = each.function(values[:, each.inputs])
        return values

    def pulled_back(self, gradient: Floats, values: Floats) -> Floats:
        """Passes the derived parameters' part of a gradient on to their inputs, in place."""
        for each in reversed(self.derived):
            if gradient[:, each.outputs].any():
                for at, nudge in zip(each.inputs, 1e-30j * np.eye(len(each.inputs)), strict=True):
                    slopes = each.function(values[:, each.inputs] + nudge).imag * 1e30
                    gradient[:, at] += np.vecdot(gradient[:, each.outputs], slopes)
        return gradient

    def underlying(self, parameters: Sequence[int]) -> list[int]:
        """With each derived parameter replaced by its inputs."""
        inputs = {at: each.inputs for each in self.derived for at in each.outputs}
        return [source for at in parameters for source in (self.underlying(inputs[at]) if at in inputs else [at])]

    @property
    def effects(self) -> list[int]:
        return [at for at, each in enumerate(self.fields) if each.is_effect]

    @cached_property
    def true_by_name(self) -> dict[str, TrueValue]:
        return {true.name: true for true in (*self.true_values, *filter(None, [self.completed_outcome]))}

    def elements_in(self, product: Product, rows: Ints) -> Iterator[Element]:
        """All that a product depends on, in a level whose data rows these are."""
        yield from product.elements
        for name in dict.fromkeys(name for feature in product.features for name in feature.basis.inputs):
            yield from (Element(part.field, part.index[rows]) for part in self.true_by_name[name].parts)

    @cached_property
    def in_reading_order(self) -> list[int]:
        """The parameters' positions in the order of a summary: the outcome model's first."""
        outcome, kinds = self.outcome.parameters, [parameter.kind for parameter in self.parameters]
        shown = set(range(len(kinds))) - {at for each in self.derived for at in each.outputs}
        return sorted(sorted(shown), key=lambda at: (kinds[at] != "beta", at not in outcome))

    @cached_property
    def free(self) -> Ints:
        """The positions of the parameters that are estimated, in reading order."""
        return np.array([at for at in self.in_reading_order if not self.parameters[at].is_fixed], dtype=int)

    def to_user_units(self, values: Floats) -> Floats:
        """Map values of all the parameters, shape (draws, parameters), from the design's units."""
        mapped = values * np.array([parameter.scale for parameter in self.parameters])
        if shift := self.time_shift:
            mapped[:, shift.intercept] -= values[:, shift.shape] * shift.log_divisor
        return mapped

    def from_user_units(self, values: Floats) -> Floats:
        mapped = values / np.array([parameter.scale for parameter in self.parameters])
        if shift := self.time_shift:
            mapped[:, shift.intercept] += mapped[:, shift.shape] * shift.log_divisor
        return mapped

    def link_to_user_units(self, eta: Floats, values: Floats) -> Floats:
        """Map the outcome's linear predictor, shape (draws, rows), from the design's units."""
        if not self.outcome.family.is_survival:
            return eta * self.outcome_scale
        if shift := self.time_shift:
            return eta - values[:, [shift.shape]] * shift.log_divisor
        return eta - self.outcome.family.time_power * np.log(self.outcome_scale)
