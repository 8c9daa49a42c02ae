"""A random intercept alone gives every visit of a subject the same variance.

If later visits scatter more, it predicts too little of them from earlier ones, which biases a study with dropout.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from inla_me.arrays import Ints
from inla_me.checks.completed import Completed
from inla_me.checks.finding import Finding
from inla_me.design.outcomes.visits import MOST_VISITS
from inla_me.spec.expression import quoted

NAME = "unlike visits"
_LIMIT = 1.25
_FEWEST_AT_A_VISIT = 10


def check(data: Completed) -> Iterator[Finding]:
    if data.outcome.family.kernel != "gaussian" or data.design.whole_outcome:
        return
    effects = [effect for effect in data.side.effects if effect.kind == "iid" and not effect.further]
    with_slopes = {effect.column for effect in effects if any(effect.terms)}
    for subject in (effect.column for effect in effects if effect.column not in with_slopes):
        for column, visit in _visits(data, subject):
            yield _finding(data, subject, column, visit)


def _visits(data: Completed, subject: str) -> Iterator[tuple[str, Ints]]:
    """The formula's columns of a few values, none of which a subject has twice."""
    subjects = data.table.factor(subject).codes[data.observed]
    columns = dict.fromkeys(name for term in data.side.terms for variable in term for name in variable.columns)
    for column in (column for column in columns if column not in data.spec.covariates):
        _, visit, counts = np.unique(data.table.factor(column).codes[data.observed], False, True, True)
        is_once = len(np.unique(subjects * len(counts) + visit)) == len(visit)
        if is_once and 2 <= len(counts) <= MOST_VISITS and counts.min() >= _FEWEST_AT_A_VISIT:
            yield column, visit


def _finding(data: Completed, subject: str, column: str, visit: Ints) -> Finding:
    """Levene's test, on the residuals around one draw of the subjects' intercepts."""
    sizes = np.abs(data.response.value - data.eta[0]) * np.sqrt(data.response.weight)
    counts = np.bincount(visit)
    means, freedom = np.bincount(visit, sizes) / counts, (len(counts) - 1, len(sizes) - len(counts))
    between, within = counts @ (means - sizes.mean()) ** 2, np.sum((sizes - means[visit]) ** 2)
    factor, ratio = means.max() / means.min(), between / freedom[0] / (within / freedom[1])
    return Finding(
        NAME,
        column,
        "factor between the largest and the smallest residual SD of a visit",
        factor,
        _LIMIT,
        float(special.fdtrc(*freedom, ratio)),
        f"The outcome scatters about {factor:.2g} times as widely at one value of {column!r} as at another, but "
        f"(1 | {quoted(subject)}) gives all the same variance. That makes intervals wrong, and with dropout it biases "
        f"the effects. Write us({quoted(column)} | {quoted(subject)}) in its place.",
    )
