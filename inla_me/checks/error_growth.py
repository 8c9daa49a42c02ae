"""Classical error must be as large for low values as for high ones."""

from collections.abc import Iterator

import numpy as np

from inla_me.checks.completed import Completed
from inla_me.checks.finding import Finding, p_of_zero_mean, rank_scores, skipped
from inla_me.checks.pairs import find_pairs, unpaired

NAME = "error growth"
_LIMIT = 1.6


def check(data: Completed) -> Iterator[Finding]:
    yield from unpaired(data, NAME)
    for pairs in find_pairs(data):
        name, ranks = pairs.covariate, rank_scores(pairs.value)
        centred = pairs.value - pairs.value.mean()
        # A difference in mean or in scale is another check's business.
        left = pairs.difference - pairs.difference.mean() - centred * (centred @ pairs.difference) / (centred @ centred)
        errors, is_high, is_low = np.abs(left / pairs.sd), ranks > 1 / 6, ranks < -1 / 6
        if not (is_high.any() and is_low.any()):
            yield skipped(NAME, name, "the readings take too few values")
            continue
        ratio = errors[is_high].mean() / errors[is_low].mean()
        factor, roots = max(ratio, 1 / ratio), np.sqrt(errors)
        yield Finding(
            NAME,
            name,
            f"factor between the errors in the top and bottom thirds, from {' and '.join(pairs.names)}",
            factor,
            _LIMIT,
            p_of_zero_mean(ranks * (roots - roots.mean())),
            f"The error in {name!r} {'grows' if ratio > 1 else 'shrinks'} with its value. It is {factor:.2g} times as "
            f"large in one outer third of the values as in the other. {_remedy(data, name, ratio > 1)}",
        )


def _remedy(data: Completed, name: str, grows: bool) -> str:
    is_linear = data.spec.covariates[name].scale in (None, "linear")
    readings = next(true.readings for true in data.continuous if true.name == name)
    if grows and is_linear and np.nanmin(readings) > 0:
        return f"If it is in proportion to the value, give {name!r} the key `scale: log`."
    if grows and is_linear and np.nanmin(readings) == 0:
        return f"If its zeros are days with none, give {name!r} `distribution: episodic`, or `daily` if they are rare."
    if not grows and not is_linear and not data.spec.covariates[name].is_long_run_mean:
        return f"If it is constant in the readings' own units, give {name!r} the key `scale: linear`."
    return "Transform the readings so that it is even, or give each row's `error_sd` or `error_weights`."
