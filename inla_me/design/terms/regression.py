"""One level's linear predictor: scaled columns, their coefficients and their default priors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from inla_me.arrays import Floats, Ints, compact
from inla_me.design.draft import Draft
from inla_me.design.effects import KINDS, smooth
from inla_me.design.effects.groups import simplest
from inla_me.design.effects.request import Request, declare_precision
from inla_me.design.terms.columns import INTERCEPT, Column, expand, variable_columns
from inla_me.design.terms.rough_fit import BLOCK_ROWS, RoughFit, Target, rough_fit
from inla_me.design.terms.units import Units
from inla_me.design.types import FieldTerm, Predictor, Product
from inla_me.errors import InputError
from inla_me.spec.formula import RightSide
from inla_me.spec.priors import Fixed, Normal

__all__ = ["Built", "Regression", "declare_precision", "from_columns", "from_formula"]

# Default prior SDs, in SDs of a linear response (or units of a link) for each SD of a column.
_LINEAR_PRIOR_SD = 5.0
_LINK_PRIOR_SD = 2.5
_INTERCEPT_WIDENING = 4.0
_COLLINEAR = 1e-6  # the share of a column's length that the earlier ones must leave unexplained


@dataclass(frozen=True)
class Regression:
    """What is being regressed, on which data rows."""

    title: str  # for messages, such as "the outcome model"
    name: Callable[[str], str]  # a coefficient's name, from its column's
    rows: Ints
    target: Target  # in the design's units
    scale: float = 1.0  # what the user's response was divided by
    unit: float = 1.0  # the response's SD after that, which default priors scale with
    # An imputation model also serves the rows that have no value to regress.
    serves_all_rows: bool = False
    units: Units | None = None  # with subjects, `rows` has the first of each


@dataclass(frozen=True)
class Built:
    predictor: Predictor
    rough_values: Floats
    residual_variance: float
    rough_columns: Floats  # one for each coefficient, with guesses for the true values


@dataclass(frozen=True)
class _Learned:
    parameters: tuple[int, ...]
    rough: RoughFit


def from_formula(draft: Draft, regression: Regression, side: RightSide, owner: str | None = None) -> Built:
    """`owner` is the covariate whose model this is, and goes into the names of its random effects."""
    if side.strata:
        raise InputError(f"{regression.title.capitalize()} cannot take strata(). Write C({side.strata[0].text}).")
    rows, extra = regression.rows, list[FieldTerm | Product]()
    exact, rough = np.zeros((2, len(rows)))
    for variable in side.offsets:
        column, *others = variable_columns(draft, variable)
        if others:
            raise InputError(f"The offset {variable.label} must be one column of numbers.")
        column = _by_unit(column, regression.units)
        divisor = regression.scale / column.unit(draft)
        rough += column.rough(draft)[rows] / divisor
        if column.is_exact:
            exact += column.values[rows] / divisor
        else:
            extra += column.products(draft, divisor)
    built = from_columns(draft, regression, _columns(draft, regression, side), rough)
    request = Request(draft, owner, regression.scale, built.residual_variance / 4)
    for effect in side.effects:
        extra += KINDS[effect.kind](request, effect)
    for term in side.terms:
        extra += smooth.add(request, term[0]) if term and term[0].function == "s" else []
    return replace(built, predictor=_with(replace(built.predictor, offset=compact(exact)), extra, rows))


def _with(predictor: Predictor, extra: Sequence[FieldTerm | Product], rows: Ints) -> Predictor:
    """`extra` is given for every data row."""
    terms = (replace(t, weight=compact(t.weight)).take(rows) for t in extra if isinstance(t, FieldTerm))
    products = (each.take(rows) for each in extra if isinstance(each, Product))
    return replace(predictor, terms=(*predictor.terms, *terms), products=(*predictor.products, *products))


def _by_unit(column: Column, units: Units | None) -> Column:
    """A column that varies within a subject is replaced by the subject's mean."""
    if not (units and units.subject and units.differs(column.values).any()):
        return column
    return replace(column, name=f"mean({column.name})", values=units.mean(column.values[:, None])[units.of_row])


def _columns(draft: Draft, regression: Regression, side: RightSide) -> list[Column]:
    given = expand(draft, side.terms)
    columns = [_by_unit(column, regression.units) for column in given]

    def informative() -> dict[int, str]:
        """In a balanced study such a mean is the same for everyone, or repeats another column."""
        if all(column is own for column, own in zip(columns, given, strict=True)):
            return dict(enumerate(column.name for column in columns))
        kept = [at for at, column in enumerate(columns) if column is given[at]]
        matrix = np.column_stack([column.rough(draft)[regression.rows] for column in columns])
        for at in sorted(set(range(len(columns))) - set(kept)):
            left = matrix[:, at] - matrix[:, kept] @ np.linalg.lstsq(matrix[:, kept], matrix[:, at])[0]
            size = np.linalg.norm(given[at].rough(draft)[regression.rows]) + np.linalg.norm(matrix[:, at])
            if np.linalg.norm(left) > _COLLINEAR * size:
                kept.append(at)
            else:
                draft.notes.append(f"{columns[at].name} adds nothing to {regression.title}, so it is left out.")
        return {at: columns[at].name for at in sorted(kept)}

    names = draft.learn("columns", regression.title, by=informative)
    return [replace(columns[at], name=name) for at, name in names.items()]


def from_columns(draft: Draft, regression: Regression, columns: Sequence[Column], offset: Floats) -> Built:
    rows = regression.rows
    matrix = np.empty((len(rows), len(columns)), order="F")
    for at, column in enumerate(columns):
        matrix[:, at] = column.rough(draft)[rows]
    divisors = draft.learn(
        "divisors", regression.title, by=lambda: np.array([_divisor(c.multiplier(draft)[rows]) for c in columns])
    )
    matrix /= divisors
    learned = draft.learn(
        "regression", regression.title, by=lambda: _learn(draft, regression, columns, divisors, matrix, offset)
    )
    extra = [
        simplest(product)
        for column, divisor, at in zip(columns, divisors, learned.parameters, strict=True)
        if not column.is_exact
        for product in column.products(draft, divisor, at)
    ]
    exact = [at for at, column in enumerate(columns) if column.is_exact]
    predictor = Predictor(offset, matrix[:, exact] if extra else matrix, tuple(learned.parameters[at] for at in exact))
    rough = learned.rough
    return Built(_with(predictor, extra, rows), offset + matrix @ rough.coefficients, rough.residual_variance, matrix)


def _divisor(values: Floats) -> float:
    largest = float(np.abs(values).max())
    if largest == 0:
        return 1.0
    sd = float(np.std(values / largest))
    return largest * (sd if sd > 1e-12 else 1.0)


def _learn(
    draft: Draft, regression: Regression, columns: Sequence[Column], divisors: Floats, matrix: Floats, offset: Floats
) -> _Learned:
    names = [regression.name(column.name) for column in columns]
    given = [draft.registry.given(name) for name in names]
    free = np.array([not isinstance(prior, Fixed) for prior in given], dtype=bool)
    scales = regression.scale / (divisors * np.array([column.unit(draft) for column in columns]))
    starts = np.array([prior.number if isinstance(prior, Fixed) else 0.0 for prior in given]) / scales
    if not free.all():
        offset, matrix = offset + matrix @ starts, matrix[:, free]
    estimated = [column for column, is_free in zip(columns, free, strict=True) if is_free]
    known = ~np.isnan(regression.target.values)
    root = _checked_root(
        matrix if regression.serves_all_rows or known.all() else matrix[known], estimated, regression.title
    )
    rough = rough_fit(regression.target, matrix, offset)
    # Among rare categories an imputation model nearly always has it, and its prior is remedy enough.
    if rough.separated.any() and not regression.serves_all_rows:
        listed = ", ".join(regression.name(c.name) for c, bad in zip(estimated, rough.separated, strict=True) if bad)
        draft.warnings.append(
            f"Separation in {regression.title}: some rows are predicted perfectly, so only the prior "
            f"bounds {listed}. Merge rare categories, or give an informative prior."
        )
    starts[free] = rough.coefficients
    means, sds = np.zeros(len(columns)), np.ones(len(columns))
    means[free], sds[free] = _default_priors(regression, estimated, matrix, root, rough.null_intercept)
    parameters = tuple(
        draft.registry.declare(name, "real", Normal(mean, sd), scale=float(scale), start=start)
        for name, mean, sd, scale, start in zip(names, means, sds, scales, starts, strict=True)
    )
    return _Learned(parameters, replace(rough, coefficients=starts))


def _default_priors(
    regression: Regression, columns: Sequence[Column], matrix: Floats, root: Floats, null: float
) -> tuple[Floats, Floats]:
    """Centred on "no effect", and wide against the part of each column that the others do not explain.

    So they stay weak for uncentred columns, polynomials and interactions, whose coefficients can be large.
    """
    if not columns:
        return np.empty(0), np.empty(0)
    inverse = linalg.solve_triangular(root, np.eye(len(root)))
    spread = _LINEAR_PRIOR_SD if regression.target.kind == "linear" else _LINK_PRIOR_SD
    sds = spread * regression.unit * np.linalg.norm(inverse, axis=1)
    if columns[0].name == INTERCEPT:
        sds[0] *= _INTERCEPT_WIDENING
        return null * np.eye(len(columns))[0], sds
    constant = np.linalg.lstsq(matrix, np.ones(len(matrix)), rcond=None)[0]
    unexplained = null * np.sqrt(np.mean((1 - matrix @ constant) ** 2))
    return null * constant, sds * np.hypot(1, unexplained / regression.unit)


def _checked_root(matrix: Floats, columns: Sequence[Column], title: str) -> Floats:
    """The triangular root of the columns' mean cross-products, if they are linearly independent."""
    rows, count = matrix.shape
    if rows < count:
        raise InputError(f"There are {count} coefficients in {title} but only {rows} rows for it. Remove terms.")
    if not count:
        return np.empty((0, 0))
    roots = [np.linalg.qr(block, mode="r") for block in np.array_split(matrix, -(-rows // BLOCK_ROWS))]
    root = np.linalg.qr(np.vstack(roots), mode="r") / np.sqrt(rows)
    lengths = np.linalg.norm(root, axis=0)
    for at, column in enumerate(columns):
        if abs(root[at, at]) > _COLLINEAR * lengths[at]:
            continue
        if np.ptp(matrix[:, at]) == 0:
            raise InputError(f"{column.name} is constant in the rows that inform {title}. Remove it.")
        shares = np.abs(linalg.solve_triangular(root[:at, :at], root[:at, at])) * lengths[:at] / lengths[at]
        others = ", ".join(other.name for other, share in zip(columns, shares, strict=False) if share > _COLLINEAR)
        raise InputError(
            f"{column.name} is collinear with {others} in {title}, so their effects cannot be told apart. "
            "Remove one of them, or centre a column whose values are huge against their spread."
        )
    return root
