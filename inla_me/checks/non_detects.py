"""Blanks must not stand for values past a detection limit. Those are not missing at random."""

from collections.abc import Iterator

import numpy as np

from inla_me.arrays import Floats
from inla_me.checks.completed import Completed
from inla_me.checks.finding import Finding, added_slope
from inla_me.design.types import TrueValue

NAME = "non-detects"
_LIMIT = 0.4
_EDGE = 0.1  # of the readings
_FEWEST_DISTINCT = 20
_FEWEST_BLANKS = 0.02


def check(data: Completed) -> Iterator[Finding]:
    for true in data.continuous:
        keys, holders = data.spec.covariates[true.name], true.parts[0].index
        is_blank = (np.bincount(holders, ~np.isnan(true.readings).all(axis=1)) == 0)[holders]
        readings = np.sort(true.readings[~np.isnan(true.readings)])
        if is_blank.mean() < _FEWEST_BLANKS or len(np.unique(readings)) < _FEWEST_DISTINCT:
            continue
        for side, key in ((-1, "lower_limit"), (1, "upper_limit")):
            limit = getattr(keys, key)
            # With no limit stated, only the usual case is looked for: the low end of a positive amount.
            is_usual = side < 0 and readings[0] > 0 and not keys.missingness
            if not np.any(true.sides == side) and (limit is not None or is_usual):
                yield _finding(data, true, readings, is_blank, side, key)


def _sharpness(values: Floats) -> float:
    """The density at the low end of sorted values, over that in their middle half. A normal's is under a third."""
    first, low, high = np.quantile(values, [_EDGE, 0.25, 0.75])
    return float(_EDGE / 0.5 * (high - low) / max(first - values[0], 1e-3 * (high - low), 1e-300))


def _finding(data: Completed, true: TrueValue, readings: Floats, is_blank: np.ndarray, side: int, key: str) -> Finding:
    name, limit = true.name, getattr(data.spec.covariates[true.name], key)
    # A skewed amount is dense at its low end anyway, but its logarithm is not.
    values = np.log(readings) if readings[0] > 0 else readings
    values, edge = (values, readings[0]) if side < 0 else (-values[::-1], readings[-1])
    sharpness, p_value = _sharpness(values), 1.0
    if limit is not None:
        # Were the limit beyond all these readings by chance, it would not lie so close to the last of them.
        step = np.ptp(np.quantile(readings, [0, _EDGE] if side < 0 else [1 - _EDGE, 1]))
        p_value = 0.0 if isinstance(limit, str) or abs(limit - edge) <= step else 1.0
    elif _sharpness(-values[::-1]) < _LIMIT:  # an age range, say, is cut at both ends
        drawn = data.joint.fields[true.parts[0].field].mean(axis=0)[true.parts[0].index]
        found = added_slope(drawn, 1.0 * is_blank, [])
        p_value = found.p_value if found and found.slope < 0 else 1.0
    end, sign = ("lowest", "<") if side < 0 else ("highest", ">")
    return Finding(
        NAME,
        name,
        f"density of the readings at their {end}, over that in their middle",
        sharpness,
        _LIMIT,
        p_value,
        f"The blanks of {name!r} look like values past a detection limit. Its readings stop short at {edge:.3g}, and "
        f"{is_blank.mean():.0%} of the rows are blank, which the fit takes as missing at random. If they are "
        f"non-detects, write the limit in those cells, as in {sign}{edge:.3g}.",
    )
