"""The design that is left when one continuous true value is known. Any function of that value is then a column."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from inla_me.arrays import Floats, Ints
from inla_me.design.types import Basis, Design, Element, Feature, Level, Predictor, Product, Rows, TrueValue


@dataclass(frozen=True, eq=False)
class _Partly:
    """A basis in the new rows, with one of its inputs filled in."""

    whole: Basis
    name: str
    values: Floats  # in the user's units
    data_rows: Ints

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(name for name in self.whole.inputs if name != self.name)

    @property
    def is_partial(self) -> bool:
        return self.whole.is_partial

    def __call__(self, true: Mapping[str, np.ndarray], rows: Rows) -> Sequence[Floats]:
        return self.whole({**true, self.name: self.values[rows]}, self.data_rows[rows])


def with_known(design: Design, true: TrueValue, rows: Ints, values: Floats) -> Design:
    """Its rows are these data rows, which may repeat, and `true` has these values in them, in the design's units.

    Every field must have one element for each data row.
    """
    known, own, in_user_units = true.parts[0].field, np.arange(len(rows)), true.to_user_units(values)
    bases: dict[Basis, Basis] = {}

    def product(old: Product, new_rows: Ints) -> Product:
        weight = old.weight * values[new_rows] ** sum(each.field == known for each in old.elements)
        elements = tuple(Element(each.field, new_rows) for each in old.elements if each.field != known)
        features = tuple(
            Feature(bases.setdefault(basis, _Partly(basis, true.name, in_user_units, rows)), column)
            for basis, column in old.features
        )
        return Product(old.label, weight, old.parameter, elements, features)

    def predictor(old: Predictor, new_rows: Ints) -> Predictor:
        terms = tuple(replace(term, index=new_rows) for term in old.terms if term.field != known)
        others = replace(old, terms=tuple(term for term in old.terms if term.field == known)).all_products
        return replace(old, terms=terms, products=tuple(product(each, new_rows) for each in others))

    def level(old: Level) -> Level:
        chosen, new_rows = _rows_of(old, rows, design.row_count)
        some = old.take(chosen)
        first, *further = (predictor(each, new_rows) for each in some.predictors)
        category = some.category and Element(some.category.field, new_rows)
        return replace(some, rows=new_rows, predictor=first, further=tuple(further), category=category)

    fields = [replace(f, possible=f.possible[rows]) if f.possible is not None else f for f in design.fields]
    fields[known] = replace(fields[known], bounds=None)
    others = tuple(
        replace(each, parts=(replace(each.parts[0], index=own, weight=each.parts[0].weight[rows]),))
        for each in design.true_values
        if each is not true
    )
    levels = (each for each in design.levels if not (each.exact and each.predictor.terms[0].field == known))
    sampling = (s := design.sampling) and replace(s, unit=own, weight=s.weight[rows], cluster=s.cluster[rows])
    return replace(
        design,
        fields=tuple(fields),
        levels=tuple(map(level, levels)),
        row_count=len(rows),
        true_values=others,
        sampling=sampling,
    )


def _rows_of(level: Level, rows: Ints, row_count: int) -> tuple[Ints, Ints]:
    """The level's observed rows that belong to each of these data rows in turn, and which of them they belong to."""
    observed = level.observed
    order = observed[np.argsort(level.rows[observed], kind="stable")]
    counts = np.bincount(level.rows[observed], minlength=row_count)
    repeats = counts[rows]
    owners = np.repeat(np.arange(len(rows)), repeats)
    shifts = (np.cumsum(counts) - counts)[rows] - (np.cumsum(repeats) - repeats)
    return order[np.arange(len(owners)) + shifts[owners]], owners
