"""The coefficients of some columns: what the columns are divided by, rough estimates and default priors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from inla_me.arrays import Floats, Ints, compact
from inla_me.design.draft import Draft, FitDraft
from inla_me.design.effects.groups import simplest
from inla_me.design.terms.columns import INTERCEPT, Column
from inla_me.design.terms.rough_fit import BLOCK_ROWS, Target, rough_fit
from inla_me.design.terms.true_terms import Lookup
from inla_me.design.terms.units import Units
from inla_me.design.types import FieldTerm, Predictor, Product
from inla_me.errors import InputError
from inla_me.spec.priors import Fixed, Normal

# Default prior SDs, in SDs of a linear response (or units of a link) for each SD of a column.
_LINEAR_PRIOR_SD = 5.0
_LINK_PRIOR_SD = 2.5
_INTERCEPT_WIDENING = 4.0
_RARE = 20  # rows
COLLINEAR = 1e-6  # the share of a column's length that the earlier ones must leave unexplained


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
    slope_sd: float | None = None  # a firmer default prior: for a column's two values, or else for two SDs of it


@dataclass(frozen=True)
class Built:
    predictor: Predictor
    rough_values: Floats


@dataclass(frozen=True)
class Coefficients:
    """One entry for each column."""

    parameters: tuple[int, ...]
    divisors: Floats
    rough: Floats
    residual_variance: float

    def apply(self, draft: Draft, columns: Sequence[Column], rows: Ints, offset: Floats) -> Built:
        matrix = _rough_matrix(draft, columns, rows)
        matrix /= self.divisors
        exact, unknown = [], list[FieldTerm | Product]()
        for at, column in enumerate(columns):
            if column.is_exact:
                exact.append(at)
            else:
                unknown += map(simplest, column.products(draft, self.divisors[at], self.parameters[at]))
        parameters = tuple(self.parameters[at] for at in exact)
        predictor = Predictor(offset, matrix[:, exact] if unknown else matrix, parameters)
        return Built(with_terms(predictor, unknown, rows), offset + matrix @ self.rough)


def with_terms(predictor: Predictor, extra: Sequence[FieldTerm | Product], rows: Ints) -> Predictor:
    """`extra` is given for every data row."""
    terms = (replace(t, weight=compact(t.weight)).take(rows) for t in extra if isinstance(t, FieldTerm))
    products = (each.take(rows) for each in extra if isinstance(each, Product))
    return replace(predictor, terms=(*predictor.terms, *terms), products=(*predictor.products, *products))


def learn_coefficients(
    fit: FitDraft, regression: Regression, columns: Sequence[Column], offset: Floats
) -> tuple[Coefficients, Floats]:
    """Also the divided columns, with guesses for the true values."""
    divisors = np.array([_divisor(column.multiplier(fit)[regression.rows]) for column in columns])
    matrix = _rough_matrix(fit, columns, regression.rows)
    matrix /= divisors
    return _declare(fit, regression, columns, divisors, matrix, offset), matrix


def _rough_matrix(draft: Draft, columns: Sequence[Column], rows: Ints) -> Floats:
    matrix = np.empty((len(rows), len(columns)), order="F")
    for at, column in enumerate(columns):
        matrix[:, at] = column.rough(draft)[rows]
    return matrix


def _divisor(values: Floats) -> float:
    largest = float(np.abs(values).max())
    if largest == 0:
        return 1.0
    sd = float(np.std(values / largest))
    return largest * (sd if sd > 1e-12 else 1.0)


def _declare(
    fit: FitDraft, regression: Regression, columns: Sequence[Column], divisors: Floats, matrix: Floats, offset: Floats
) -> Coefficients:
    names = [regression.name(column.name) for column in columns]
    given = [fit.registry.given(name) for name in names]
    free = np.array([not isinstance(prior, Fixed) for prior in given], dtype=bool)
    scales = regression.scale / (divisors * np.array([column.unit(fit) for column in columns]))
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
        fit.warnings.append(
            f"Separation in {regression.title}: some rows are predicted perfectly, so only the prior "
            f"bounds {listed}. Merge rare categories, or give an informative prior."
        )
    starts[free] = rough.coefficients
    means, sds = np.zeros(len(columns)), np.ones(len(columns))
    means[free], sds[free] = _default_priors(regression, estimated, matrix, root, rough.null_intercept)
    if regression.target.kind != "linear" and not regression.serves_all_rows:
        sds = np.minimum(sds, np.array([_widest_prior(fit, column) for column in columns]) / scales)
    parameters = tuple(
        fit.registry.declare(name, "real", Normal(mean, sd), scale=float(scale), start=start)
        for name, mean, sd, scale, start in zip(names, means, sds, scales, starts, strict=True)
    )
    return Coefficients(parameters, divisors, starts, rough.residual_variance)


def _widest_prior(fit: FitDraft, column: Column) -> float:
    """Of a contrast with a rare category that is imputed, whose separation would stall the chains."""
    if len(column.features) != 1 or column.lines or np.any(column.values != 1):
        return np.inf
    basis, at = column.features[0]
    if not isinstance(basis, Lookup) or not (slope_sd := fit.spec.covariates[basis.name].slope_sd):
        return np.inf
    known, levels = np.asarray(fit.true_values[basis.name].known), basis.table[at]
    counts = np.bincount(known[~np.isnan(known)].astype(int), minlength=len(levels))
    is_own = levels == levels.max()
    is_reference = basis.table[0] > 0 if len(basis.table) > 1 else ~is_own
    is_rare = min(counts[is_own].sum(), counts[is_reference].sum()) < _RARE
    is_contrast = bool(np.ptp(levels)) and not np.array_equal(is_own, is_reference)
    return slope_sd / float(np.ptp(levels)) if is_rare and is_contrast else np.inf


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
    if regression.slope_sd:
        sds *= [regression.slope_sd * _sd_in_contrasts(each) / spread if np.ptp(each) else 1.0 for each in matrix.T]
    if columns[0].name == INTERCEPT:
        sds[0] *= _INTERCEPT_WIDENING
        return null * np.eye(len(columns))[0], sds
    constant = np.linalg.lstsq(matrix, np.ones(len(matrix)), rcond=None)[0]
    unexplained = null * np.sqrt(np.mean((1 - matrix @ constant) ** 2))
    return null * constant, sds * np.hypot(1, unexplained / regression.unit)


def _sd_in_contrasts(column: Floats) -> float:
    """As in Gelman and others (2008), so that a rare category gets no wider a prior than a common one."""
    return min(float(column.std() / np.ptp(column)), 0.5) if _is_indicator(column) else 0.5


def _is_indicator(column: Floats) -> bool:
    """A third value is the guess for an unknown category."""
    return len(np.unique(column)) <= 3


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
        if abs(root[at, at]) > COLLINEAR * lengths[at]:
            continue
        if np.ptp(matrix[:, at]) == 0:
            raise InputError(f"{column.name} is constant in the rows that inform {title}. Remove it.")
        shares = np.abs(linalg.solve_triangular(root[:at, :at], root[:at, at])) * lengths[:at] / lengths[at]
        others = ", ".join(other.name for other, share in zip(columns, shares, strict=False) if share > COLLINEAR)
        raise InputError(
            f"{column.name} is collinear with {others} in {title}, so their effects cannot be told apart. "
            "Remove one of them, or centre a column whose values are huge against their spread."
        )
    return root
