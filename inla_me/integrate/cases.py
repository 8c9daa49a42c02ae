"""Sums over unknown categories: each data row becomes one case for each way of filling them in."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from inla_me.arrays import Ints, run_starts
from inla_me.design.types import Design, FieldTerm, Level, Predictor, Product


@dataclass(frozen=True)
class Cases:
    """A row's likelihood is the sum over its cases. With no unknown category, the cases are the rows."""

    design: Design  # with a row for each case, and nothing but linear terms
    rows: Ints  # each case's data row, ascending
    categories: dict[int, Ints]  # by field, in each case

    @property
    def is_mixture(self) -> bool:
        return len(self.rows) > self.rows[-1] + 1

    @cached_property
    def first(self) -> Ints:
        """Each data row's first case."""
        return run_starts(self.rows)


def _possible(design: Design) -> dict[int, np.ndarray]:
    parts = [true.parts[0] for true in design.true_values if true.categories]
    return {part.field: np.asarray(design.fields[part.field].possible)[part.index] for part in parts}


def count_cases(design: Design) -> float:
    counts = np.ones(design.row_count)
    for possible in _possible(design).values():
        counts *= possible.sum(axis=1)
    return float(counts.sum())


def is_linear_given_categories(design: Design, product: Product) -> bool:
    inputs = (name for feature in product.features for name in feature.basis.inputs)
    return len(product.elements) < 2 and all(design.true_by_name[name].categories for name in inputs)


def enumerate_cases(design: Design) -> Cases:
    rows, categories = np.arange(design.row_count), dict[int, Ints]()
    for field, possible in _possible(design).items():
        cases, category = np.nonzero(possible[rows])
        rows, categories = rows[cases], {**{at: codes[cases] for at, codes in categories.items()}, field: category}
    by_name = {true.name: categories[true.parts[0].field] for true in design.true_values if true.categories}
    levels = tuple(_by_case(design, level, rows, by_name) for level in design.levels)
    continuous = tuple(true for true in design.true_values if not true.categories)
    if len(rows) > design.row_count:
        own = np.arange(len(rows))
        continuous = tuple(
            replace(t, parts=tuple(_per_case(design, p, own, rows) for p in t.parts)) for t in continuous
        )
    return Cases(replace(design, levels=levels, row_count=len(rows), true_values=continuous), rows, categories)


def _per_case(design: Design, term: FieldTerm, cases: Ints, rows: Ints | slice = slice(None)) -> FieldTerm:
    """Each case has latent values of its own, and shares the random effects."""
    index = term.index[rows] if design.fields[term.field].is_effect else cases
    return replace(term, index=index, weight=term.weight[rows])


def _by_case(design: Design, level: Level, rows: Ints, categories: Mapping[str, Ints]) -> Level:
    cases, is_mixture = level.rows, len(rows) > design.row_count
    if is_mixture:
        counts = np.bincount(rows)
        repeats = counts[level.rows]
        within = np.arange(repeats.sum()) - np.repeat(np.cumsum(repeats) - repeats, repeats)
        level = level.take(np.repeat(np.arange(len(level.rows)), repeats))
        cases = (np.cumsum(counts) - counts)[level.rows] + within
    true = {name: codes[cases] for name, codes in categories.items()}
    predictors = [_linear(design, predictor, true, level.rows) for predictor in level.predictors]
    if is_mixture:
        predictors = [replace(p, terms=tuple(_per_case(design, term, cases) for term in p.terms)) for p in predictors]
    response = replace(level.response, value=1.0 * true[str(level.covariate)]) if level.category else level.response
    return replace(
        level, response=response, predictor=predictors[0], further=(*predictors[1:],), rows=cases, category=None
    )


def _linear(design: Design, predictor: Predictor, true: Mapping[str, Ints], rows: Ints) -> Predictor:
    """Products that stay nonlinear are left out: they occur only in levels with no response."""
    if not predictor.products:
        return predictor
    offset, columns, parameters, terms = predictor.offset, [predictor.columns], [*predictor.parameters], []
    products = [each for each in predictor.products if is_linear_given_categories(design, each)]
    computed = {basis: basis(true, rows) for basis in {f.basis for product in products for f in product.features}}
    for product in products:
        weight = product.weight
        for basis, column in product.features:
            weight = weight * computed[basis][column]
        if product.elements:
            terms.append(FieldTerm(*product.elements[0], weight, product.parameter))
        elif product.parameter is None:
            offset = offset + weight
        else:
            columns.append(weight[:, None])
            parameters.append(product.parameter)
    return Predictor(offset, np.hstack(columns), tuple(parameters), (*predictor.terms, *terms))
