"""A covariate that enters the outcome model as a straight line must not have a clearly curved effect."""

from collections.abc import Iterator

import numpy as np

from inla_me.arrays import Floats
from inla_me.checks.completed import Completed, known_share
from inla_me.checks.finding import Finding, skipped, two_sided

NAME = "curvature"
_LIMIT = 0.3
_SMALL_EFFECT = 0.4  # the SD of an effect, in units of the link or of the residual SD
_FEWEST_DISTINCT = 6
_OUTLYING = 2.5  # SDs; a few far values are no curve


def check(data: Completed) -> Iterator[Finding]:
    names, reason = _straight_terms(data), data.why_no_score_test
    if reason:
        yield from (skipped(NAME, name, reason) for name in names)
    if reason or not names:
        return
    slopes, weights = data.scores
    places = [list(data.columns).index(name) for name in names]
    by_draw = [_added(places, *each) for each in zip(data.matrices, data.eta, weights, strict=True)]
    squares, straight = (np.array(each) for each in zip(*by_draw, strict=True))
    scores, information = slopes[:, :, None] * squares, np.einsum("dr,drc->c", weights, squares**2) / len(weights)
    by_row, single = scores.mean(axis=0), np.sum(scores**2, axis=1).mean(axis=0)
    # The larger of the model's variance and the rows' own, less what averaging over the draws takes off.
    z = by_row.sum(axis=0) / np.sqrt(np.sum(by_row**2, axis=0) * np.maximum(information / single, 1))
    bends = by_row.sum(axis=0) / np.sqrt(information * weights.sum(axis=1).mean())
    for at, name in enumerate(names):
        bend = abs(bends[at]) / known_share(data.columns[name], 2)
        size = bend / max(abs(straight[:, at].mean()), _SMALL_EFFECT * data.effect_unit)
        yield Finding(
            NAME,
            name,
            "SD of the curved part of the effect over that of the straight part",
            size,
            _LIMIT,
            two_sided(z[at]),
            f"The effect of {name!r} is clearly curved, but the formula has a straight line. It bends "
            f"{'upwards' if bends[at] > 0 else 'downwards'}. {_remedy(names[name], name)}",
        )


def _remedy(text: str, label: str) -> str:
    return f"Add I({text}^2) to the formula" + ("." if "(" in label else f", or write s({text}).")


def _straight_terms(data: Completed) -> dict[str, str]:
    """The variables that are the only function of their column in the formula: each one's label and text."""
    variables = list(dict.fromkeys(variable for term in data.side.terms for variable in term))
    used = [*(column for variable in variables for column in variable.columns), *(e.column for e in data.side.effects)]
    return {
        each.label: each.text
        for each in variables
        if each.function != "s"
        and each.label in data.columns
        and all(used.count(column) == 1 for column in each.columns)
        and len(np.unique(data.columns[each.label][0, :1000])) >= _FEWEST_DISTINCT
    }


def _added(places: list[int], matrix: Floats, eta: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """What the columns leave unexplained of some of their squares; and the SDs of those ones' straight effects."""
    known = np.column_stack([np.ones(len(matrix)), matrix])
    added = np.column_stack([np.minimum(matrix[:, places] ** 2, _OUTLYING**2), eta])
    weighted = known.T * weight
    coefficients = np.linalg.lstsq(weighted @ known, weighted @ added, rcond=1e-10)[0]
    squares = (added - known @ coefficients)[:, :-1]
    # Each is taken given the others too, so that one curve is not blamed on a correlated covariate.
    inverse = np.linalg.pinv((squares.T * weight) @ squares, rcond=1e-10, hermitian=True)
    return squares @ (inverse / np.diag(inverse)), coefficients[1:][places, -1]
