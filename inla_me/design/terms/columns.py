"""From the terms of a formula to named columns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from itertools import product

import numpy as np
import pandas as pd
from formulaic import Formula, model_matrix

from inla_me import limits
from inla_me.arrays import Floats
from inla_me.design.draft import Draft
from inla_me.design.terms.bases import EXPANSIONS, inside_of
from inla_me.design.terms.first_rows import first_values
from inla_me.design.terms.true_terms import Computed, Line, Lookup, as_line, by_category, factor_by_category
from inla_me.design.terms.variables import (
    exact_factor,
    factor_parts,
    is_factor,
    is_logical,
    numbers,
    ordered_levels,
    recoded,
    require_complete,
    true_names,
)
from inla_me.design.types import Basis, Element, Feature, Product
from inla_me.errors import InputError
from inla_me.spec.expression import Expression
from inla_me.spec.formula import Term
from inla_me.tables.table import Factor

INTERCEPT = "Intercept"
_MOST_FACTORS_CROSSED = 8
_FALSE = "[FALSE]"

# A product of variables by their numbers, each with whether a factor loses its reference level there.
Coding = tuple[tuple[int, bool], ...]


@dataclass(frozen=True)
class Column:
    """One coefficient's column, by data row: `values`, times lines in true values, times functions of them."""

    name: str
    values: Floats
    lines: tuple[Line, ...] = ()
    features: tuple[Feature, ...] = ()

    @property
    def is_exact(self) -> bool:
        return not (self.lines or self.features)

    def times(self, other: "Column") -> "Column":
        name, values = f"{self.name}:{other.name}", self.values * other.values
        return Column(name, values, self.lines + other.lines, self.features + other.features)

    def unit(self, draft: Draft) -> float:
        """The lines' true values are in the design's units. This takes the column to the user's."""
        return math.prod(draft.true_values[line.name].scale for line in self.lines)

    def rough(self, draft: Draft) -> Floats:
        """With guesses for the true values."""
        lines = (
            line.slope * draft.rough_values[line.name] + line.constant / draft.true_values[line.name].scale
            for line in self.lines
        )
        return reduce(np.multiply, (*lines, *(_rough_feature(draft, each) for each in self.features)), self.values)

    def multiplier(self, draft: Draft) -> Floats:
        """Roughly, all but the lines' true values, which are in design units already."""
        return reduce(np.multiply, (line.slope for line in self.lines), replace(self, lines=()).rough(draft))

    def products(self, draft: Draft, divisor: float = 1.0, parameter: int | None = None) -> list[Product]:
        """Multiplied out, for every data row."""
        found = [Product(self.name, self.values / divisor, parameter, (), self.features)]
        for line in self.lines:
            true = draft.true_values[line.name]
            summands: list[tuple[Floats | float, tuple[Element, ...]]] = [
                (line.slope * part.weight, (Element(part.field, part.index),)) for part in true.parts
            ]
            summands += [(line.constant / true.scale, ())] if np.any(line.constant) else []
            found = [
                replace(each, weight=each.weight * weight, elements=each.elements + elements)
                for each in found
                for weight, elements in summands
            ]
        return found


def _rough_feature(draft: Draft, feature: Feature) -> Floats:
    basis = feature.basis
    if not isinstance(basis, Lookup):
        return basis({name: draft.rough_truth(name) for name in basis.inputs}, slice(None))[feature.column]
    # An unknown category counts as the average of the others, which cannot make columns look collinear.
    part, table = draft.true_values[basis.name].parts[0], basis.table[feature.column]
    field = draft.fields[part.field]
    assert field.start is not None
    values, is_open = table[field.start.astype(int)], ~draft.has_reading[basis.name]
    return np.where(is_open, table.mean() if is_open.all() else values[~is_open].mean(), values)[part.index]


@dataclass(frozen=True)
class _Variable:
    """Its columns, each named by its level or by the ending of its name. An exact factor's are made when needed."""

    label: str
    columns: Sequence[Column] | Factor
    is_factor: bool = False
    is_logical: bool = False  # a factor whose columns are named as numbers are

    def width(self, reduced: bool) -> int:
        count = len(self.columns.levels if isinstance(self.columns, Factor) else self.columns)
        return count - (reduced and self.is_factor)

    def pieces(self, reduced: bool) -> list[Column]:
        columns = self.columns
        if isinstance(columns, Factor):
            columns = [Column(level, 1.0 * (columns.codes == code)) for code, level in enumerate(columns.levels)]
        if self.is_logical or not self.is_factor:
            return [replace(column, name=self.label + column.name) for column in columns[reduced and self.is_logical :]]
        return [replace(each, name=f"{self.label}[{'T.' * reduced}{each.name}]") for each in columns[reduced:]]


def expand(draft: Draft, terms: Sequence[Term]) -> list[Column]:
    expressions = list(dict.fromkeys(variable for term in terms for variable in term))
    variables = [_straight_part(draft, each) if each.function == "s" else _coded(draft, each) for each in expressions]
    numbered = tuple(tuple(expressions.index(variable) for variable in term) for term in terms)
    for term in numbered:
        if sum(variables[at].is_factor for at in term) > _MOST_FACTORS_CROSSED:
            label = ":".join(variables[at].label for at in term)
            raise InputError(f"{label} crosses over {_MOST_FACTORS_CROSSED} factors. Cross fewer.")
    codings, rows = _codings(numbered, tuple(variable.is_factor for variable in variables)), len(draft.table)
    _check_size(sum(math.prod(variables[at].width(reduced) for at, reduced in coding) for coding in codings), rows)
    columns = [
        reduce(Column.times, reversed(backwards)) if backwards else Column(INTERCEPT, np.ones(rows))
        for coding in codings
        for backwards in product(*(variables[at].pieces(reduced) for at, reduced in reversed(coding)))
    ]
    return [column for column in columns if not _is_empty_complement(draft, column)]


def _coded(draft: Draft, variable: Expression) -> _Variable:
    """As in R, a logical variable has a column for FALSE too, where no other term stands for that."""
    found = _variable(draft, variable)
    if found.is_factor or not is_logical(draft, variable):
        return found
    (complement,) = variable_columns(draft, Expression.parse(f"I(1 - {variable.code})"))
    columns = [replace(complement, name=_FALSE), replace(found.pieces(reduced=False)[0], name="")]
    return _Variable(variable.label, columns, is_factor=True, is_logical=True)


def _is_empty_complement(draft: Draft, column: Column) -> bool:
    """In `I(dose > 0):dose`, nothing is left for FALSE."""
    return _FALSE in column.name and draft.encoding.is_empty.setdefault(column.name, not column.values.any())


def variable_columns(draft: Draft, variable: Expression) -> list[Column]:
    """Those of a variable that must be numeric."""
    found = _variable(draft, variable)
    if found.is_factor:
        raise InputError(f"{variable.label} must hold numbers, not categories.")
    return found.pieces(reduced=False)


def _straight_part(draft: Draft, smooth: Expression) -> _Variable:
    """The rest of a smooth is a random effect."""
    return _Variable(smooth.label, [replace(each, name="") for each in variable_columns(draft, inside_of(smooth))])


def _variable(draft: Draft, variable: Expression) -> _Variable:
    if not variable.columns:
        raise InputError(f"{variable.label} holds no column, so it is constant. Remove it.")
    if variable.function == "first":
        return _Variable(variable.label, [Column("", first_values(draft, variable))])
    for name in variable.columns:
        if name not in draft.true_values:
            require_complete(draft, name)
    if is_factor(draft, variable):
        columns = _true_factor(draft, variable) if true_names(draft, variable) else exact_factor(draft, variable)
        return _Variable(variable.label, columns, is_factor=True)
    if variable.function in EXPANSIONS:
        return _expanded(draft, variable)
    values = numbers(draft, variable, draft.all_rows)
    if not true_names(draft, variable):
        return _Variable(variable.label, [Column("", values)])
    if line := as_line(draft, variable):
        return _Variable(variable.label, [Column("", np.ones(len(values)), (line,))])
    table = by_category(draft, variable)
    basis = Computed.of(draft, variable) if table is None else Lookup(variable.columns[0], table[None])
    return _Variable(variable.label, _features(draft, basis, [""]))


def _features(draft: Draft, basis: Basis, names: Sequence[str]) -> list[Column]:
    ones = np.ones(len(draft.table))
    return [Column(name, ones, features=(Feature(basis, at),)) for at, name in enumerate(names)]


def _true_factor(draft: Draft, variable: Expression) -> list[Column]:
    inside = factor_parts(variable)[0]
    if (factor := factor_by_category(draft, inside)) is None:
        raise InputError(
            f"{variable.label} would make a category of each true value. Set `type: categorical` for "
            f"{true_names(draft, variable)[0]!r}, or write cut(...) or I(... > ...)."
        )
    levels = ordered_levels(draft, variable, factor.levels)
    table = 1.0 * (recoded(factor, levels, variable.label).codes == np.arange(len(levels))[:, None])
    return _features(draft, Lookup(inside.columns[0], table), levels)


def _expanded(draft: Draft, variable: Expression) -> _Variable:
    inside, learned = inside_of(variable), draft.encoding.expansions
    values, is_true = numbers(draft, inside, draft.all_rows), bool(true_names(draft, inside))
    if variable.code not in learned:
        learned[variable.code] = EXPANSIONS[str(variable.function)](variable, values)
    expansion, must_cover = learned[variable.code], draft.encoding.is_first_use(variable) or not is_true
    low, high = expansion.range
    if (outside := (values < low) | (values > high)).any() and must_cover:
        remedy = "Widen its breaks: c(-Inf, ..., Inf)." if expansion.is_factor else "Use ns(), which goes on past them."
        raise InputError(
            f"{variable.label} covers only values from {low:g} to {high:g}, and has {values[outside][0]:g} in "
            f"{draft.table.row_name(int(np.argmax(outside)))}. {remedy}"
        )
    if is_true:
        columns = _features(draft, Computed.of(draft, inside, expansion), expansion.names)
    else:
        columns = [Column(*each) for each in zip(expansion.names, expansion.columns(values), strict=True)]
    return _Variable(variable.label, columns, expansion.is_factor)


def _check_size(columns: int, rows: int) -> None:
    if columns > limits.DESIGN_COLUMNS or columns * rows > limits.DESIGN_CELLS:
        raise InputError(
            f"The formula expands to {columns:,} columns of {rows:,} rows; the limits are "
            f"{limits.DESIGN_COLUMNS} columns and {limits.DESIGN_CELLS:,} cells. Remove terms, merge "
            "categories, or turn a factor with many levels into a random intercept."
        )


@lru_cache(maxsize=256)
def _codings(terms: tuple[tuple[int, ...], ...], is_factor: tuple[bool, ...]) -> tuple[Coding, ...]:
    """Formulaic's choice of contrasts for full rank. It depends on no data, so two rows stand in for them."""
    if not any(is_factor):
        return tuple(tuple((at, False) for at in term) for term in terms)
    if terms[0] == () and all(len(term) == 1 for term in terms[1:]) and len(set(terms)) == len(terms):
        return tuple(tuple((at, is_factor[at]) for at in term) for term in terms)
    stand_in = {f"v{at}": pd.Categorical(["a", "b"]) if factor else [0.0, 1.0] for at, factor in enumerate(is_factor)}
    formula = Formula([":".join(f"v{at}" for at in term) or "1" for term in terms])
    structure = model_matrix(formula, pd.DataFrame(stand_in), output="numpy").model_spec.structure
    return tuple(
        tuple((int(part.factor.expr[1:]), part.reduced) for part in scoped.factors)
        for term in structure
        for scoped in term.scoped_terms
    )
