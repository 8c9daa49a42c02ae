"""The right side of a formula as a linear predictor: its offsets, its columns and its random effects."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from inla_me.arrays import Floats, Ints, compact
from inla_me.design.draft import Draft, FitDraft
from inla_me.design.effects import KINDS, smooth
from inla_me.design.effects.request import Layout, Request
from inla_me.design.terms.coefficients import COLLINEAR, Built, Coefficients, Regression, learn_coefficients, with_terms
from inla_me.design.terms.columns import Column, expand, variable_columns
from inla_me.design.terms.units import Units
from inla_me.design.types import FieldTerm, Product
from inla_me.errors import InputError
from inla_me.spec.formula import RightSide


class _Offset(NamedTuple):
    exact: Floats
    rough: Floats  # with guesses for the true values
    unknown: list[FieldTerm | Product]


@dataclass(frozen=True)
class LinearModel:
    scale: float  # what the user's response was divided by
    names: dict[int, str]  # of the columns that are kept, by position
    coefficients: Coefficients
    effects: tuple[Layout, ...]

    def apply(self, draft: Draft, side: RightSide, units: Units | None = None) -> Built:
        """With a row for each data row, or for each of the `units`."""
        rows = draft.all_rows if units is None else units.first_row
        offset, given = _offset(draft, side, self.scale, rows, units), expand(draft, side.terms)
        columns = [replace(_by_unit(given[at], units), name=name) for at, name in self.names.items()]
        built = self.coefficients.apply(draft, columns, rows, offset.rough)
        extra = offset.unknown + [term for effect in self.effects for term in effect.terms(draft)]
        predictor = replace(built.predictor, offset=compact(offset.exact))
        return replace(built, predictor=with_terms(predictor, extra, rows))


@dataclass(frozen=True)
class Estimate:
    """A learned model, and its rough fit to the rows that it was learned from."""

    model: LinearModel
    rough_values: Floats
    rough_columns: Floats  # one for each coefficient, with guesses for the true values
    exact_offset: Floats

    @property
    def residual_variance(self) -> float:
        return self.model.coefficients.residual_variance

    @property
    def parameters(self) -> tuple[int, ...]:
        return self.model.coefficients.parameters


def learn_regression(fit: FitDraft, regression: Regression, side: RightSide, owner: str | None = None) -> Estimate:
    """`owner` is the covariate whose model this is, and goes into the names of its random effects."""
    if side.strata:
        raise InputError(f"{regression.title.capitalize()} cannot take strata(). Write C({side.strata[0].text}).")
    offset = _offset(fit, side, regression.scale, regression.rows, regression.units)
    columns = _informative(fit, regression, expand(fit, side.terms))
    coefficients, matrix = learn_coefficients(fit, regression, list(columns.values()), offset.rough)
    request = Request(fit, owner, regression.scale, coefficients.residual_variance / 4)
    effects = [KINDS[effect.kind](request, effect) for effect in side.effects]
    effects += [smooth.learn(request, term[0]) for term in side.terms if term and term[0].function == "s"]
    names = {at: column.name for at, column in columns.items()}
    model = LinearModel(regression.scale, names, coefficients, tuple(effects))
    return Estimate(model, offset.rough + matrix @ coefficients.rough, matrix, offset.exact)


def _offset(draft: Draft, side: RightSide, scale: float, rows: Ints, units: Units | None) -> _Offset:
    exact, rough = np.zeros((2, len(rows)))
    unknown: list[FieldTerm | Product] = []
    for variable in side.offsets:
        column, *others = variable_columns(draft, variable)
        if others:
            raise InputError(f"The offset {variable.label} must be one column of numbers.")
        column = _by_unit(column, units)
        divisor = scale / column.unit(draft)
        rough += column.rough(draft)[rows] / divisor
        if column.is_exact:
            exact += column.values[rows] / divisor
        else:
            unknown += column.products(draft, divisor)
    return _Offset(exact, rough, unknown)


def _by_unit(column: Column, units: Units | None) -> Column:
    """A column that varies within a subject is replaced by the subject's mean."""
    if not (units and units.subject and units.differs(column.values).any()):
        return column
    return replace(column, name=f"mean({column.name})", values=units.mean(column.values[:, None])[units.of_row])


def _informative(fit: FitDraft, regression: Regression, given: list[Column]) -> dict[int, Column]:
    """In a balanced study a subject's mean is the same for everyone, or repeats another column."""
    columns = [_by_unit(column, regression.units) for column in given]
    kept = [at for at, column in enumerate(columns) if column is given[at]]
    if len(kept) == len(columns):
        return dict(enumerate(columns))
    matrix = np.column_stack([column.rough(fit)[regression.rows] for column in columns])
    for at in sorted(set(range(len(columns))) - set(kept)):
        left = matrix[:, at] - matrix[:, kept] @ np.linalg.lstsq(matrix[:, kept], matrix[:, at])[0]
        size = np.linalg.norm(given[at].rough(fit)[regression.rows]) + np.linalg.norm(matrix[:, at])
        if np.linalg.norm(left) > COLLINEAR * size:
            kept.append(at)
        else:
            fit.notes.append(f"{columns[at].name} adds nothing to {regression.title}, so it is left out.")
    return {at: columns[at] for at in sorted(kept)}
