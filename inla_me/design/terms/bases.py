"""Functions that turn one number into several columns, and learn their knots from the fitted data."""

import ast
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from formulaic import transforms

from inla_me.arrays import Floats
from inla_me.errors import InputError
from inla_me.spec.expression import Expression
from inla_me.tables.cells import format_number

_LARGEST_BASIS = 50
_SMOOTH_KNOTS = 10


@dataclass(frozen=True)
class Expansion:
    """`columns` maps values of any shape to a sequence of columns of that shape."""

    columns: Callable[[Floats], Sequence[Floats] | Floats]
    names: tuple[str, ...]
    is_factor: bool = False
    # Exact values must lie here. A true value may stray a little past it, so the columns go on beyond.
    range: tuple[float, float] = (-np.inf, np.inf)


def _numbered(count: int) -> tuple[str, ...]:
    return tuple(f"[{number}]" for number in range(1, count + 1))


def _size(variable: Expression, size: Expression | None, name: str, values: Floats, least: int = 1) -> int:
    if size is None or not size.code.isdigit() or not least <= int(size.code) <= _LARGEST_BASIS:
        raise InputError(f"In {variable.label}, {name} must be a whole number from {least} to {_LARGEST_BASIS}.")
    if len(np.unique(values)) <= int(size.code):
        raise InputError(f"{inside_of(variable).label} has too few distinct values for {variable.label}. Lower {name}.")
    return int(size.code)


def _rising(variable: Expression, listed: Expression) -> Floats:
    """The numbers of `c(...)`."""
    items = listed.tree.args if listed.function == "c" and isinstance(listed.tree, ast.Call) else [listed.tree]
    try:
        numbers = np.array([float(Expression.of(item).label) for item in items])
    except ValueError:
        numbers = np.empty(0)
    if not 0 < len(numbers) <= _LARGEST_BASIS or not np.all(np.diff(numbers) > 0):
        raise InputError(f"In {variable.label}, {listed.label} must be rising numbers, such as c(120, 140).")
    return numbers


def _is_true(variable: Expression, flag: Expression | None, default: bool) -> bool:
    if flag is not None and flag.label.upper() not in ("TRUE", "FALSE", "T", "F"):
        raise InputError(f"In {variable.label}, write TRUE or FALSE in place of {flag.label}.")
    return default if flag is None else flag.label.upper().startswith("T")


@dataclass(frozen=True)
class _Polynomials:
    degree: int
    state: dict[str, Any] | None  # of orthogonal ones

    def __call__(self, x: Floats) -> Sequence[Floats] | Floats:
        if self.state is None:
            return [x**power for power in range(1, self.degree + 1)]
        columns = np.asarray(transforms.poly(x.ravel(), degree=self.degree, _state=self.state).__wrapped__)
        return columns.T.reshape(-1, *x.shape)


def _poly(variable: Expression, values: Floats) -> Expansion:
    _, size, raw = variable.arguments("x", "degree", "raw", optional=1)
    degree = _size(variable, size, "degree", values)
    polynomials = _Polynomials(degree, None if _is_true(variable, raw, False) else {})
    polynomials(values)
    return Expansion(polynomials, _numbered(degree))


@dataclass(frozen=True)
class _Cubic:
    """Piecewise cubics that go on as straight lines, or else as their end pieces, past the outer knots."""

    knots: Floats
    heights: Floats  # shape (knots, columns)
    end_slopes: Floats | None = None

    @cached_property
    def _pieces(self) -> Any:
        from scipy import interpolate

        if self.end_slopes is not None:
            return interpolate.CubicSpline(self.knots, self.heights, bc_type=[(1, end) for end in self.end_slopes])
        pieces = interpolate.CubicSpline(self.knots, self.heights, bc_type="natural")
        for end, step in ((self.knots[0], -1.0), (self.knots[-1], 1.0)):
            slope, start = pieces(end, 1), pieces(end) + min(step, 0) * pieces(end, 1)
            pieces.extend(np.array([0 * slope, 0 * slope, slope, start])[:, None], np.array([end + step]))
        return pieces

    def __call__(self, x: Floats) -> Floats:
        return np.ascontiguousarray(np.moveaxis(self._pieces(x), -1, 0))


def _b_splines(variable: Expression, values: Floats, free: int) -> tuple[Floats, Any]:
    """The knots, and the cubic B-splines on them but the first. `free` columns need no inner knot."""
    from scipy import interpolate

    _, size, listed = variable.arguments("x", "df", "knots", optional=2)
    if listed is not None and size is None:
        knots = np.array([values.min(), *_rising(variable, listed), values.max()])
    else:
        knots = np.quantile(values, np.linspace(0, 1, _size(variable, size, "df", values, free) - free + 2))
    if not np.all(np.diff(knots) > 0):
        raise InputError(
            f"The knots of {variable.label} must differ, and lie inside the data's range. Lower df, or give "
            "`knots=c(...)`."
        )
    return knots, interpolate.BSpline(np.pad(knots, 3, mode="edge"), np.eye(len(knots) + 2)[:, 1:], 3)


def _bs(variable: Expression, values: Floats) -> Expansion:
    knots, splines = _b_splines(variable, values, 3)
    cubic = _Cubic(knots, splines(knots), splines(knots[[0, -1]], 1))
    return Expansion(cubic, _numbered(len(knots) + 1), range=(knots[0], knots[-1]))


def _ns(variable: Expression, values: Floats) -> Expansion:
    """The combinations of B-splines that have no curvature at either end, chosen as in R."""
    knots, splines = _b_splines(variable, values, 1)
    straight = np.linalg.qr(splines(knots[[0, -1]], 2).T, mode="complete").Q[:, 2:]
    return Expansion(_Cubic(knots, splines(knots) @ straight), _numbered(len(knots) - 1))


def _cr(variable: Expression, values: Floats) -> Expansion:
    df, state = _size(variable, variable.arguments("x", "df")[1], "df", values), dict[str, Any]()

    def at(x: Floats) -> Floats:
        columns = transforms.natural_cubic_spline(x, df=df, constraints="center", _state=state).__wrapped__
        return np.column_stack(list(columns.values()))

    try:
        at(values)
    except ValueError as error:
        raise InputError(f"Cannot compute {variable.label}: {error}") from None
    knots = np.array(state["knots"])
    return Expansion(_Cubic(knots, at(knots)), _numbered(df))


def _smooth(variable: Expression, values: Floats) -> Expansion:
    """Natural splines with no linear part, such that independent coefficients penalise the squared curvature."""
    size, distinct = variable.arguments("x", "k", optional=1)[1], np.unique(values)
    count = _size(variable, size, "k", values, 3) if size else min(_SMOOTH_KNOTS, len(distinct))
    if count < 3:
        raise InputError(f"{inside_of(variable).label} has too few distinct values for {variable.label}. Remove s().")
    # Halfway between quantiles and even spacing: the knots follow the data, and still reach into its tails.
    steps = np.linspace(0, 1, count)
    knots = (np.quantile(distinct, steps) + distinct[0] + np.ptp(distinct) * steps) / 2
    gaps = np.diff(knots) / np.ptp(knots)
    bends = np.diff(np.diff(np.eye(count), axis=0) / gaps[:, None], axis=0)
    overlap = np.diag(gaps[1:] + gaps[:-1]) / 3 + (np.diag(gaps[1:-1], 1) + np.diag(gaps[1:-1], -1)) / 6
    heights = np.linalg.pinv(bends) @ np.linalg.cholesky(overlap)
    centre, spread = values.mean(), values.std()
    line = np.polynomial.polynomial.polyfit((values - centre) / spread, _Cubic(knots, heights)(values).T, 1)
    heights -= line[0] + np.outer((knots - centre) / spread, line[1])
    heights /= np.sqrt(np.mean(np.sum(_Cubic(knots, heights)(values) ** 2, axis=0)))
    return Expansion(_Cubic(knots, heights), _numbered(count - 2))


@dataclass(frozen=True)
class _Intervals:
    inner: Floats
    is_closed_on_the_right: bool

    def __call__(self, x: Floats) -> list[Floats]:
        codes = np.searchsorted(self.inner, x, side="left" if self.is_closed_on_the_right else "right")
        return [1.0 * (codes == code) for code in range(len(self.inner) + 1)]


def _cut(variable: Expression, values: Floats) -> Expansion:
    _, listed, right = variable.arguments("x", "breaks", "right", optional=1)
    assert listed is not None
    if listed.function == "c":
        breaks = _rising(variable, listed)
    else:
        breaks = np.linspace(values.min(), values.max(), _size(variable, listed, "breaks", values, 2) + 1)
        breaks[[0, -1]] += np.ptp(values) * np.array([-1e-3, 1e-3])
    if len(breaks) < 3:
        raise InputError(f"{variable.label} needs two or more intervals. Add the outer ends: c(-Inf, ..., Inf).")
    is_right = _is_true(variable, right, True)
    ends = [format_number(float(f"{end:.6g}")) if np.isfinite(end) else f"{end:g}".title() for end in breaks]
    names = tuple(f"({low},{high}]" if is_right else f"[{low},{high})" for low, high in pairwise(ends))
    return Expansion(_Intervals(breaks[1:-1], is_right), names, is_factor=True, range=(breaks[0], breaks[-1]))


EXPANSIONS: dict[str, Callable[[Expression, Floats], Expansion]] = {
    "poly": _poly,
    "bs": _bs,
    "ns": _ns,
    "cr": _cr,
    "s": _smooth,
    "cut": _cut,
}


def inside_of(variable: Expression) -> Expression:
    """A call's first argument."""
    assert isinstance(variable.tree, ast.Call)
    given = [*variable.tree.args[:1], *(each.value for each in variable.tree.keywords if each.arg == "x")]
    if not given:
        raise InputError(f"Cannot use {variable.label}. Name a column first in its brackets.")
    return Expression.of(given[0])
