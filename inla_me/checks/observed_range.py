"""`scale: scores` imputes nothing past the observed values. A gap whose outcome asks for more then bends the slope."""

from collections.abc import Iterator

import numpy as np

from inla_me.arrays import Bools, Floats
from inla_me.checks.completed import Completed
from inla_me.checks.finding import Finding

NAME = "observed range"
_LIMIT = 0.5  # standard errors
_END = 0.05  # the share of the observed values that lie near either end
_UNEXPLAINED = 2.0  # residual SDs past what any observed value would give


def check(data: Completed) -> Iterator[Finding]:
    if data.outcome.family.kernel != "gaussian" or data.design.whole_outcome:
        return
    for true in data.continuous:
        is_gap = np.isnan(np.asarray(true.known))[data.outcome.rows[data.observed]]
        if data.spec.covariates[true.name].scale != "scores" or is_gap.all() or not is_gap.any():
            continue
        for term in data.side.terms:
            if len(term) == 1 and term[0].columns == (true.name,) and term[0].label in data.columns:
                yield from _findings(data, true.name, term[0].label, is_gap)


def _findings(data: Completed, name: str, label: str, is_gap: Bools) -> Iterator[Finding]:
    names = [parameter.name for parameter in data.design.parameters]
    slope, column = data.joint.values[:, [names.index(f"beta[{label}]")]], data.columns[label]
    root = np.broadcast_to(data.precision(data.outcome), (len(slope), len(data.outcome.rows)))[:, data.observed] ** 0.5
    residuals: Floats = (data.response.value - data.eta) * root
    # How far any observed value in its place could move each row's residual.
    ends = [slope * (end(column[:, ~is_gap]) - column) * root for end in (np.min, np.max)]
    beyond = np.maximum(residuals - np.maximum(*ends), np.minimum(*ends) - residuals).mean(axis=0)
    # Where many rows share an end, as zeros do, it is a bound of the column and not of the sample.
    low, high = np.quantile(column[0, ~is_gap], [_END, 1 - _END])
    rows = is_gap & (beyond > _UNEXPLAINED) & np.any((column < low) | (column > high), axis=0)
    centred = (column - column.mean(axis=1, keepdims=True)) * root
    shift = np.mean(np.sum(residuals * centred, axis=1, where=rows) / np.linalg.norm(centred, axis=1))
    yield Finding(
        NAME,
        name,
        "shift of the slope, in standard errors",
        abs(float(shift)),
        _LIMIT,
        0.0,
        f"In {rows.sum():,} of the rows that lack {name!r}, the outcome lies past what any observed value of it would "
        f"give. Imputations stay within those values, so its slope may be off by {abs(shift):.1f} standard errors or "
        f"more. Give {name!r} the keys `scale: linear` and `distribution: t`, or check those outcomes.",
    )
