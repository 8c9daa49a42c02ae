"""A covariate's readings, and whether they are continuous or categories."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np

from inla_me.arrays import Bools, Floats, Ints, constant
from inla_me.design.covariates.measurements import Measurements
from inla_me.design.defaults.event import event_by_wording
from inla_me.design.draft import Draft, FitDraft
from inla_me.design.scales import LINEAR, Scale
from inla_me.design.terms.labels import united
from inla_me.design.terms.units import Units, find_units
from inla_me.design.terms.variables import check_level_count, recoded
from inla_me.errors import InputError
from inla_me.spec.formula import RightSide, parse_right_side
from inla_me.spec.schema import CovariateSpec
from inla_me.tables.cells import TRUTH, format_number

_CONTINUOUS_KEYS = ("imputation_weights", "distribution", "lower_limit", "upper_limit")


class Categories(NamedTuple):
    """None for a continuous covariate."""

    labels: tuple[str, ...] = ()
    is_factor: bool = False  # otherwise they are two numbers


@dataclass(frozen=True)
class Readings:
    """By data row, in the user's units, NaN where there is none. A categorical covariate's are category numbers."""

    name: str
    spec: CovariateSpec
    columns: tuple[str, ...]
    units: Units
    values: Floats  # shape (rows, columns)
    counted: Floats  # the same, but a reading that is copied onto all of a subject's rows stands in one alone
    offsets: Floats | float  # the known part of each reading's error
    validated: Floats
    sides: Ints  # like `values`: -1 where it is a limit that the reading lay under, 1 over, else 0
    scale: Scale = LINEAR
    categories: tuple[str, ...] = ()
    is_factor: bool = False

    @property
    def has_reading(self) -> Bools:
        return np.asarray(~np.isnan(self.values).all(axis=1))

    @property
    def imputation(self) -> RightSide:
        return parse_right_side(self.spec.imputation or "1")

    @cached_property
    def measured(self) -> Measurements:
        """Of a continuous covariate."""
        instruments = {name: list(map(self.columns.index, columns)) for name, columns in self.spec.biased.items()}
        validated = self.units.mean(self.scale.forward(self.validated)[:, None])
        amounts = np.where(self.counted > 0, self.counted, np.nan) if self.spec.is_long_run_mean else self.counted
        values = self.scale.forward(amounts) - self.offsets
        return Measurements(self.units, values, self.sides, validated, instruments)

    def known_sds(self, draft: Draft) -> Floats:
        """`error_sd`, by data row and column."""
        return _by_reading(draft.known_sd, self.spec.error_sd, self.values, f"`error_sd` of {self.name!r}")

    def weights(self, draft: Draft) -> Floats:
        """`error_weights`, by data row and column."""
        sources = self.spec.error_weights or (1.0,)
        return _by_reading(draft.by_row, sources, self.values, f"`error_weights` of {self.name!r}")


def learn_categories(fit: FitDraft, name: str, formula: RightSide) -> Categories:
    """The fitted table must also have the columns that other rows may lack."""
    spec = fit.spec.covariates[name]
    sources = (*(spec.observed or (name,)), *filter(None, [spec.validation]))
    for column in (*sources, spec.subject, spec.lower_limit, spec.upper_limit):
        if isinstance(column, str):
            fit.table.position(column)
    return Categories(*_categories(fit, name, spec, sources, formula))


def read(draft: Draft, name: str, categories: Categories) -> Readings:
    spec, table = draft.spec.covariates[name], draft.table
    columns, scale = spec.observed or (name,), Scale(spec.scale or "linear", spec.bounds)

    def values(column: str | None, is_reading: bool = True) -> tuple[Floats, Ints]:
        plain = np.zeros(len(table), dtype=np.int8)
        if column is None or column not in table:
            return constant(np.nan, len(table)), plain
        if categories.labels:
            return _codes(draft, column, *categories), plain
        found, sides = _censored(draft, column, spec) if is_reading else (table.numbers(column), plain)
        if spec.is_long_run_mean and spec.errors and is_reading:
            _require_amounts(draft, name, column, found, sides)
        else:
            _require_on_scale(draft, name, column, found, scale)
        return found, sides

    matrix, sides = (np.column_stack(each) for each in zip(*map(values, columns), strict=True))
    validated, units = (
        values(spec.validation, is_reading=False)[0],
        find_units(draft, None if spec.time else spec.subject),
    )
    is_plain_category = categories.labels and not spec.errors
    counted = matrix if is_plain_category else units.counted_once(draft, columns, matrix)
    offsets: Floats | float = 0.0
    if spec.reading_offset:
        any_number = partial(draft.by_row, positive=False)
        offsets = _by_reading(any_number, spec.reading_offset, matrix, f"`reading_offset` of {name!r}")
    return Readings(name, spec, columns, units, matrix, counted, offsets, validated, sides, scale, *categories)


def _by_reading(
    by_row: Callable[[float | str, Bools, str], Floats], sources: Sequence[float | str], values: Floats, what: str
) -> Floats:
    """One source serves all the columns, or each has its own."""
    has = ~np.isnan(values)
    return np.column_stack([by_row(sources[at % len(sources)], needed, what) for at, needed in enumerate(has.T)])


def _codes(draft: Draft, column: str, categories: tuple[str, ...], is_factor: bool) -> Floats:
    if is_factor:
        codes = recoded(draft.table.factor(column), categories, column).codes
        return np.where(codes < 0, np.nan, codes)
    found, (low, high) = draft.table.numbers(column, yes_no=True), map(float, categories)
    if (bad := ~np.isin(found, (low, high)) & ~np.isnan(found)).any():
        words = ", or yes or no" if (low, high) == (0, 1) else ""
        draft.table.refuse(column, bad, f"A binary covariate must be {' or '.join(categories)}{words}. Recode it.")
    return (found - low) / (high - low)


def _censored(draft: Draft, column: str, spec: CovariateSpec) -> tuple[Floats, Ints]:
    """A reading at or past a limit is known only to be so, and is replaced by the limit."""
    values, sides = draft.table.censored_numbers(column)
    for key, side, source in (("lower_limit", -1, spec.lower_limit), ("upper_limit", 1, spec.upper_limit)):
        lacks_limit = (sides == side) & np.isnan(values)
        if source is not None and (not isinstance(source, str) or source in draft.table):
            limit = draft.table.numbers(source) if isinstance(source, str) else np.full(len(values), source)
            is_past = lacks_limit | ((sides == 0) & (side * (values - limit) >= 0))
            values, sides = np.where(is_past, limit, values), np.where(is_past, side, sides)
            lacks_limit &= np.isnan(values)
        if lacks_limit.any():
            draft.table.refuse(
                column, lacks_limit, f"That does not say what the limit is. Give it as `{key}`: a number or a column."
            )
    return values, sides.astype(np.int8)


def _require_amounts(draft: Draft, name: str, column: str, values: Floats, sides: Ints) -> None:
    if (bad := (values < 0) | (values > 1e100) | (sides != 0)).any():
        draft.table.refuse(column, bad, f"A day's amount of {name!r} must be a number, 0 or above. Correct it.")


def _require_on_scale(draft: Draft, name: str, column: str, values: Floats, scale: Scale) -> None:
    if (bad := np.abs(values) > 1e100).any():
        draft.table.refuse(column, bad, "That is too large to compute with. Correct it.")
    if draft.spec.covariates[name].is_long_run_mean and (bad := values <= 0).any():
        draft.table.refuse(column, bad, f"Nobody's usual {name!r} is 0 or less in this model. Take a value above 0.")
    low, high = scale.range
    for bad, key, rule in (
        (values <= low, "lower_limit", f"above {low:g}"),
        (values >= high, "upper_limit", f"below {high:g}"),
    ):
        if bad.any():
            other = "give `scale: linear`" if scale.name == "log" else "widen its `bounds`"
            may_be_days = scale.name == "log" and len(draft.spec.covariates[name].observed) > 1
            days = "If a 0 is a day with none, give it `distribution: episodic`. " if may_be_days else ""
            draft.table.refuse(
                column,
                bad,
                f"{name!r} is on the {scale.name} scale, so it must be {rule}. {days}If that stands for a value past a "
                f"detection limit, give the limit as `{key}`; otherwise {other}.",
            )


def _in_order(levels: tuple[str, ...], first: tuple[str, ...]) -> tuple[str, ...]:
    """The first column's order, if it has them all."""
    return first if len(first) == len(levels) else tuple(sorted(levels))


def _categories(
    fit: FitDraft, name: str, spec: CovariateSpec, sources: tuple[str, ...], formula: RightSide
) -> tuple[tuple[str, ...], bool]:
    """A covariate's categories, none if it is continuous, and whether they are a factor or just two numbers."""
    table, first = fit.table, sources[0]
    if np.all([table.is_missing(column) for column in spec.observed or (name,)]):
        raise InputError(f"Covariate {name!r} has no readings: {first!r} is empty. Check `observed`.")
    is_continuous = spec.type == "continuous" or bool({"classical", "berkson"} & set(spec.errors))
    if (is_continuous or table.has_limits(first)) and spec.type in (None, "continuous"):
        return (), False
    as_factor = any(v.function in ("C", "factor") and v.columns == (name,) for term in formula.terms for v in term)
    categories: tuple[str, ...]
    if "misclassification" in spec.errors:
        seen_levels = reduce(united, (table.factor(column).levels for column in sources))
        is_factor = not {level.casefold() for level in seen_levels} <= {"0", "1", *TRUTH}
        categories = _in_order(seen_levels, table.factor(first).levels) if is_factor else ("0", "1")
        if len(categories) == 2 and event_by_wording(categories)[0] == categories[0]:
            fit.warnings.append(
                f"sensitivity[{name}] is the chance that {categories[1]!r} is read right, and specificity[{name}] that "
                f"{categories[0]!r} is. If that is the wrong way round, code the readings as 0 and 1, or no and yes."
            )
    elif spec.type == "categorical" or as_factor or table.is_factor(first):
        categories, is_factor = table.factor(first).levels, True
    else:
        seen = np.unique(table.numbers(first)[~table.is_missing(first)])
        if np.isin(seen, (0, 1)).all():
            seen = np.arange(2.0)
        elif spec.type != "binary":
            return (), False
        categories, is_factor = tuple(map(format_number, seen.tolist())), False
    if (
        is_continuous
        or spec.scale not in (None, "linear")
        or any(getattr(spec, k) is not None for k in _CONTINUOUS_KEYS)
    ):
        raise InputError(
            f"Covariate {name!r} is categorical, so it cannot take classical or berkson error, a scale, a "
            "distribution, limits or `imputation_weights`. Remove those, or set `type: continuous`."
        )
    if spec.type == "binary" and len(categories) > 2:
        raise InputError(f"Covariate {name!r} has {len(categories)} categories. Set `type: categorical`.")
    check_level_count(name, len(categories))
    return categories, is_factor
