"""One level's linear predictor: scaled columns, their coefficients and their default priors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from inla_me.arrays import Floats, Ints
from inla_me.design.columns import INTERCEPT, Column, expand
from inla_me.design.draft import Draft
from inla_me.design.effects import add_effect
from inla_me.design.rough_fit import BLOCK_ROWS, RoughFit, Target, rough_fit
from inla_me.design.types import Predictor
from inla_me.design.variables import evaluate
from inla_me.errors import InputError
from inla_me.spec.formula import RightSide
from inla_me.spec.priors import Fixed, LogNormal, Normal

# Default prior SDs, in SDs of a linear response (or units of a link) for each SD of a column.
_LINEAR_PRIOR_SD = 5.0
_LINK_PRIOR_SD = 2.5
_INTERCEPT_WIDENING = 4.0
_PRECISION_PRIOR_SDLOG = 2.0
_COLLINEAR = 1e-6  # the share of a column's length that the earlier ones must leave unexplained


@dataclass(frozen=True)
class Regression:
    """What is being regressed, on which cases."""

    title: str  # for messages, such as "the outcome model"
    name: Callable[[str], str]  # a coefficient's name, from its column's
    cases: Ints
    target: Target  # in the design's units
    scale: float = 1.0  # what the user's response was divided by
    unit: float = 1.0  # the response's SD after that, which default priors scale with
    # An imputation model also serves the rows that have no value to regress.
    serves_all_rows: bool = False


@dataclass(frozen=True)
class Built:
    predictor: Predictor
    rough_values: Floats
    residual_variance: float


@dataclass(frozen=True)
class _Learned:
    parameters: tuple[int, ...]
    rough: RoughFit


def declare_precision(draft: Draft, name: str, variance: float, scale: float, start: float | None = None) -> int:
    """By default its SD is within a factor of 7 of the rough `variance`'s, with probability 0.95."""
    default = LogNormal(-float(np.log(variance)), _PRECISION_PRIOR_SDLOG)
    return draft.registry.declare(name, "positive", default, scale=scale**-2, start=start or 1 / variance)


def from_formula(draft: Draft, regression: Regression, side: RightSide, owner: str | None = None) -> Built:
    """`owner` is the covariate whose model this is, and goes into the names of its random effects."""
    offset = np.zeros(len(regression.cases))
    for variable in side.offsets:
        values = evaluate(draft, variable)
        if not isinstance(values, dict) or "" not in values:
            raise InputError(f"The offset {variable.label} must be one column of numbers.")
        offset += values[""][regression.cases] / regression.scale
    built = from_columns(draft, regression, expand(draft, side.terms), offset)

    def declare(name: str) -> int:
        return declare_precision(draft, name, built.residual_variance / 4, regression.scale)

    effects = [add_effect(draft, effect, regression.cases, regression.scale, owner, declare) for effect in side.effects]
    return replace(built, predictor=replace(built.predictor, terms=(*built.predictor.terms, *effects)))


def from_columns(draft: Draft, regression: Regression, columns: Sequence[Column], offset: Floats) -> Built:
    cases = regression.cases
    divisors = draft.learn(
        "divisors", regression.title, by=lambda: np.array([_divisor(c.values[cases]) for c in columns])
    )
    matrix = np.empty((len(cases), len(columns)), order="F")
    for at, column in enumerate(columns):
        rough = draft.rough_values[column.latent][cases] if column.latent else 1
        matrix[:, at] = column.values[cases] * (rough / divisors[at])
    learned = draft.learn(
        "regression", regression.title, by=lambda: _learn(draft, regression, columns, divisors, matrix, offset)
    )
    terms = [
        replace(part, index=part.index[cases], weight=(part.weight * column.values)[cases] / divisor, parameter=at)
        for column, divisor, at in zip(columns, divisors, learned.parameters, strict=True)
        if column.latent
        for part in draft.true_values[column.latent].parts
    ]
    exact = [at for at, column in enumerate(columns) if not column.latent]
    predictor = Predictor(
        offset, matrix[:, exact] if terms else matrix, tuple(learned.parameters[at] for at in exact), tuple(terms)
    )
    return Built(predictor, offset + matrix @ learned.rough.coefficients, learned.rough.residual_variance)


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
    latent_scales = np.array([draft.true_values[c.latent].scale if c.latent else 1.0 for c in columns])
    scales = regression.scale / (divisors * latent_scales)
    starts = np.array([prior.number if isinstance(prior, Fixed) else 0.0 for prior in given]) / scales
    if not free.all():
        offset, matrix = offset + matrix @ starts, matrix[:, free]
    estimated = [column for column, is_free in zip(columns, free, strict=True) if is_free]
    known = ~np.isnan(regression.target.values)
    root = _checked_root(
        matrix if regression.serves_all_rows or known.all() else matrix[known], estimated, regression.title
    )
    rough = rough_fit(regression.target, matrix, offset)
    if rough.separated.any():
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
