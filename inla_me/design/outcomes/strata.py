"""`strata()`: sets of rows that are compared only within themselves."""

from collections.abc import Sequence

import numpy as np

from inla_me.arrays import Floats, Ints
from inla_me.design.draft import Draft, FitDraft
from inla_me.design.effects.request import grouping
from inla_me.design.outcomes.partial_likelihood import sums_by
from inla_me.design.terms.regression import Estimate
from inla_me.design.terms.variables import exact_factor
from inla_me.errors import InputError
from inla_me.spec.expression import Expression
from inla_me.tables.table import Factor

_CONSTANT = 1e-6  # the share of a column's spread that must be left within the strata


def read_strata(draft: Draft, variables: Sequence[Expression]) -> Factor:
    """The combinations of the variables' values that occur."""
    factors = []
    for variable in variables:
        groups = [grouping(draft, column) for column in variable.columns]
        as_factor = variable if variable.function in ("C", "factor") else Expression.parse(f"C({variable.code})")
        factors.append(groups[0] if variable.column else exact_factor(draft, as_factor))
    found, codes = np.unique(np.column_stack([factor.codes for factor in factors]), axis=0, return_inverse=True)
    labels = (":".join(factor.levels[code] for factor, code in zip(factors, row, strict=True)) for row in found)
    return Factor(codes.ravel(), tuple(labels))


def require_variation_within(fit: FitDraft, estimate: Estimate, rows: Ints, codes: Ints, noun: str) -> None:
    """`rows` are those that inform the coefficients."""
    columns: Floats = estimate.rough_columns[rows]
    size = int(codes.max()) + 1
    means = sums_by(codes[rows], columns, size) / np.maximum(np.bincount(codes[rows], minlength=size), 1)[:, None]
    parameters = [fit.registry.parameters[at] for at in estimate.parameters]
    free = [at for at, each in enumerate(parameters) if not each.is_fixed and np.ptp(columns[:, at]) > 0]
    root = np.linalg.qr((columns - means[codes[rows]])[:, free], mode="r")
    for at, left in zip(free, np.abs(np.diag(root)), strict=False):
        if left < _CONSTANT * columns[:, at].std() * np.sqrt(len(rows)):
            raise InputError(
                f"{parameters[at].name} cannot be estimated: within each {noun} its column is constant, or follows "
                "from the others. strata() already adjusts for it, so remove it from the formula."
            )
