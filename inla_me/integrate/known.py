"""The design that is left when one continuous true value is known. Any function of that value is then a column."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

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


class _RowIndex:
    """Finds a level's observed rows by their data rows."""

    def __init__(self, level: Level, row_count: int) -> None:
        observed = level.observed
        self._order = observed[np.argsort(level.rows[observed], kind="stable")]
        self._counts = np.bincount(level.rows[observed], minlength=row_count)
        self._starts = np.cumsum(self._counts) - self._counts

    def of(self, rows: Ints) -> tuple[Ints, Ints]:
        """Those of each of these data rows in turn, and which of them they belong to."""
        repeats = self._counts[rows]
        owners, shifts = np.repeat(np.arange(len(rows)), repeats), self._starts[rows] - np.cumsum(repeats) + repeats
        return self._order[np.arange(len(owners)) + shifts[owners]], owners


class Known:
    """Every field of the design must have one element for each data row."""

    def __init__(self, design: Design, true: TrueValue) -> None:
        self._design, self._true, self._field = design, true, true.parts[0].field
        levels = (each for each in design.levels if not (each.exact and each.predictor.terms[0].field == self._field))
        self._levels = [(level, _RowIndex(level, design.row_count)) for level in levels]

    def at(self, rows: Ints, values: Floats) -> Design:
        """Its rows are these data rows, which may repeat. In them the true value is `values`, in the design's units."""
        design, own, levels = self._design, np.arange(len(rows)), []
        partly = cache(partial(_Partly, name=self._true.name, values=self._true.to_user_units(values), data_rows=rows))
        for level, index in self._levels:
            chosen, new_rows = index.of(rows)
            some = level.take(chosen)
            first, *further = (self._predictor(each, new_rows, values[new_rows], partly) for each in some.predictors)
            category = some.category and Element(some.category.field, new_rows)
            levels.append(replace(some, rows=new_rows, predictor=first, further=tuple(further), category=category))
        fields = [
            each if each.possible is None else replace(each, possible=each.possible[rows]) for each in design.fields
        ]
        fields[self._field] = replace(fields[self._field], bounds=None)
        others = tuple(
            replace(true, parts=(replace(true.parts[0], index=own, weight=true.parts[0].weight[rows]),))
            for true in design.true_values
            if true is not self._true
        )
        sampling = (s := design.sampling) and replace(s, unit=own, weight=s.weight[rows], cluster=s.cluster[rows])
        return replace(
            design,
            fields=tuple(fields),
            levels=tuple(levels),
            row_count=len(rows),
            true_values=others,
            sampling=sampling,
        )

    def _predictor(self, old: Predictor, rows: Ints, values: Floats, partly: Callable[..., Basis]) -> Predictor:
        terms = tuple(replace(term, index=rows) for term in old.terms if term.field != self._field)
        products = tuple(
            Product(
                each.label,
                each.weight * values ** sum(element.field == self._field for element in each.elements),
                each.parameter,
                tuple(Element(element.field, rows) for element in each.elements if element.field != self._field),
                tuple(Feature(partly(basis), column) for basis, column in each.features),
            )
            for each in replace(old, terms=tuple(term for term in old.terms if term.field == self._field)).all_products
        )
        return replace(old, terms=terms, products=products)
