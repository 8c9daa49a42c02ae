"""A covariate's readings, and whether they are continuous or categories."""

from dataclasses import dataclass

import numpy as np

from inla_me.arrays import Bools, Floats
from inla_me.design.draft import Draft
from inla_me.design.variables import check_level_count, recoded
from inla_me.errors import InputError
from inla_me.spec.formula import RightSide
from inla_me.spec.schema import CovariateSpec


@dataclass(frozen=True)
class Readings:
    """By data row, NaN where there is none. A categorical covariate's are numbers of its `categories`."""

    name: str
    spec: CovariateSpec
    columns: tuple[str, ...]
    values: Floats  # shape (rows, columns)
    validated: Floats
    categories: tuple[str, ...] = ()
    is_factor: bool = False

    @property
    def has_reading(self) -> Bools:
        return np.asarray(~np.isnan(self.values).all(axis=1))


def read(draft: Draft, name: str, spec: CovariateSpec, formula: RightSide) -> Readings:
    columns, table = spec.observed or (name,), draft.table
    sources = (*columns, spec.validation) if spec.validation else columns
    categories, is_factor = draft.learn("categories", name, by=lambda: _categories(draft, name, spec, sources, formula))

    def values(column: str | None) -> Floats:
        if column is None or (draft.is_new_data and column not in table):
            return np.full(len(table), np.nan)
        if is_factor:
            codes = recoded(table.factor(column), categories, column).codes
            return np.where(codes < 0, np.nan, codes)
        found = table.numbers(column, yes_no=bool(categories))
        if categories and (bad := ~np.isin(found, (0, 1)) & ~np.isnan(found)).any():
            table.refuse(column, bad, "A binary covariate must be 0 or 1, or yes or no. Recode it.")
        if (bad := np.abs(found) > 1e100).any():
            table.refuse(column, bad, "That is too large to compute with. Correct it.")
        return found

    matrix = np.column_stack([values(column) for column in columns])
    return Readings(name, spec, columns, matrix, values(spec.validation), categories, is_factor)


def _categories(
    draft: Draft, name: str, spec: CovariateSpec, sources: tuple[str, ...], formula: RightSide
) -> tuple[tuple[str, ...], bool]:
    """A covariate's categories, none if it is continuous, and whether they are a factor or just 0 and 1."""
    table, first = draft.table, sources[0]
    if np.all([table.is_missing(column) for column in spec.observed or (name,)]):
        raise InputError(f"Covariate {name!r} has no readings: {first!r} is empty. Check `observed`.")
    is_continuous = spec.type == "continuous" or bool({"classical", "berkson"} & set(spec.errors))
    if is_continuous and spec.type in (None, "continuous"):
        return (), False
    as_factor = any(v.function in ("C", "factor") and v.columns == (name,) for term in formula.terms for v in term)
    categories: tuple[str, ...]
    if "misclassification" in spec.errors:
        categories, is_factor = ("0", "1"), False
    elif spec.type == "categorical" or as_factor or table.is_factor(first):
        categories, is_factor = table.factor(first).levels, True
    elif spec.type == "binary" or np.isin(table.numbers(first)[~table.is_missing(first)], (0, 1)).all():
        categories, is_factor = ("0", "1"), False
    else:
        return (), False
    if is_continuous or spec.subject or spec.imputation_weights:
        raise InputError(
            f"Covariate {name!r} is categorical, so it cannot take classical or berkson error, `subject` or "
            "`imputation_weights`. Remove those, or set `type: continuous`."
        )
    check_level_count(name, len(categories))
    if spec.type == "binary" and len(categories) > 2:
        raise InputError(f"Covariate {name!r} has {len(categories)} categories. Set `type: categorical`.")
    return categories, is_factor
