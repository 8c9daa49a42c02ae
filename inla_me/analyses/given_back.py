"""The user's table as it goes back to them. A frame is as it was given; a file's cells lose nothing."""

import warnings
from collections.abc import Mapping
from numbers import Real

import numpy as np
import pandas as pd

from inla_me.design.defaults.kinds import variables_of
from inla_me.design.problem import Problem
from inla_me.errors import InlaMeWarning, listing
from inla_me.spec.checks import group_columns
from inla_me.spec.expression import FACTORS
from inla_me.spec.schema import ModelSpec
from inla_me.tables import cells
from inla_me.tables.column import are_identifiers
from inla_me.tables.table import Table

# Spellings that a number would lose: 007, +47, 1.10, 250. and 1E4.
_SPELT_AS_A_CODE = r"^\+|^-?0\d|[.,]\d+0$|[.,]$|[eE]\d"


def given_frame(problem: Problem) -> pd.DataFrame:
    table = problem.table.whole()
    frame = table.frame.copy()
    if table.file_rows is None:
        return frame
    others = _places_outside(table)
    for at in others:
        frame.isetitem(at, _outside_the_model(table, at).array)
    for name, at in table.named_positions().items():
        frame.isetitem(at, given_column(problem, name).array)
    # R writes NA for every gap. Only the numbers show whether this file does, or has a region of that name.
    numbers = [at for at, dtype in enumerate(frame.dtypes) if dtype.kind == "f"]
    if table.is_untyped and not table.as_is and any(_is_na(table.frame, at).any() for at in numbers):
        for at in others:
            if (is_gap := _is_na(frame, at)).any() and frame.iloc[:, at].notna().all():
                frame.isetitem(at, frame.iloc[:, at].mask(is_gap).array)
    return frame


def given_column(problem: Problem, name: str) -> pd.Series:
    """One of the model's columns. Of a file, it is as the model read it."""
    table = problem.table
    given = table.frame.iloc[:, table.position(name)]
    if table.file_rows is None or given.dtype.kind in "mMc":
        return given.copy()
    if name in _names_of_labels(problem.spec):
        table.factor(name)  # which keeps the spelling of numbers
    column = table.column(name)
    if column.texts is None:
        return pd.Series(column.values, given.index, copy=True)
    texts = pd.Series(np.array([*column.texts.levels, None], dtype=object)[column.texts.codes], given.index)
    if column.is_declared_factor:
        return texts.astype(pd.CategoricalDtype(list(dict.fromkeys(column.texts.levels)), _is_ordered(given)))
    is_code = name in _names_of_labels(problem.spec) and _as_numbers(texts, table.decimal) is None
    if column.words or is_code or are_identifiers(column.texts.levels, column.level_numbers):
        return texts
    return pd.Series(column.values, given.index, copy=True)


def with_numbers_as_written(problem: Problem, long: pd.DataFrame) -> pd.DataFrame:
    """For a CSV file of the long table, in which 250 beside 250.1 should not become 250.0."""
    table, long = problem.table.whole(), long.copy(deep=False)
    if alike := [name for at, name in enumerate(long.columns) if _is_na(long, at).any()]:
        doubt = f"In {listing(alike)}, NA is a value, but the file marks gaps so too. R will take it as missing."
        warnings.warn(doubt, InlaMeWarning, stacklevel=2)
    for at in _places_outside(table) if table.is_untyped else ():
        place = at + long.columns.get_loc(".id") + 1
        if (numbers := long.iloc[:, place]).dtype.kind == "f":
            written = table.frame.iloc[:, at].astype(str).str.strip().str.replace(",", ".")
            long.isetitem(place, pd.Series(np.tile(written, len(long) // len(table))).mask(numbers.isna()))
    return long


def _is_na(frame: pd.DataFrame, at: int) -> pd.Series:
    column = frame.iloc[:, at]
    return column.astype(object).isin(["NA"]) if column.dtype.kind == "O" else pd.Series(False, frame.index)


def _is_ordered(column: pd.Series) -> bool:
    return bool(getattr(column.dtype, "ordered", False))


def _places_outside(table: Table) -> list[int]:
    return sorted(set(range(len(table.headers))).difference(table.named_positions().values()))


def _names_of_labels(spec: ModelSpec) -> set[str]:
    """The columns whose cells name groups or categories, even where they look like numbers."""
    factors = {name for variable in variables_of(spec) if variable.function in FACTORS for name in variable.columns}
    categorical = (keys.observed or (name,) for name, keys in spec.covariates.items() if keys.type == "categorical")
    design = {spec.outcome_subject, *((spec.survey.strata, spec.survey.cluster) if spec.survey else ())}
    return factors.union(group_columns(spec), filter(None, design), *categorical)


def _outside_the_model(table: Table, at: int) -> pd.Series:
    column, header = table.frame.iloc[:, at], table.headers[at]
    if isinstance(table.missing_values, Mapping) and cells.folded(header) in map(cells.folded, table.missing_values):
        column = column.mask(table.is_missing(header))
    labels = table.value_labels.get(header, {})
    if labels and column.dtype.kind in "iuf" and not column.dropna().isin([0, 1]).all():
        codes = np.unique(column.dropna())
        if len(words := {labels[code]: code for code in codes if code in labels}) == len(codes):
            return column.map(labels).astype(pd.CategoricalDtype(list(words)))
    if not table.is_untyped or column.isna().all():
        return column
    if column.dtype == object:  # a workbook's cells have types of their own
        is_number = column.map(lambda cell: isinstance(cell, Real))
        is_gap = column.isna() | column.isin(cells.MISSING if is_number.any() else [""])
        return column.mask(is_gap).infer_objects() if (is_number | is_gap).all() else column.infer_objects()
    texts = column.astype(object).where(column.notna() & column.ne("").fillna(False), None).infer_objects()
    numbers = _as_numbers(texts, table.decimal)
    return texts if numbers is None else numbers


def _as_numbers(texts: pd.Series, decimal: str) -> pd.Series | None:
    """None unless these are numbers and gaps, and the numbers' spelling says nothing more."""
    codes, distinct = pd.factorize(texts)
    spelt = pd.Series(distinct, dtype=object).astype(str).str.strip()
    is_gap, numbers = spelt.isin(cells.MISSING).to_numpy(), cells.to_numbers(spelt, decimal)
    spelt, seen = spelt[~is_gap], numbers[~is_gap]
    if np.isnan(seen).any() or is_gap.all() != (not len(distinct)):
        return None
    if spelt.str.contains(_SPELT_AS_A_CODE).any() or are_identifiers((), seen) or len(set(seen)) < spelt.nunique():
        return None
    values = pd.Series(np.append(numbers, np.nan)[codes], texts.index)
    return values.astype(int) if values.notna().all() and spelt.str.fullmatch(r"-?\d+").all() else values
