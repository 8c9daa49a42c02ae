"""Under Berkson error, validated values must scatter around their readings, and as widely as was stated."""

from collections.abc import Iterator

import numpy as np

from inla_me.checks.completed import Completed
from inla_me.checks.error_sd import LIMIT, scatter_of
from inla_me.checks.finding import Finding, added_slope, skipped

NAME = "Berkson error"
_STRETCH = 0.1
_FEWEST = 10


def check(data: Completed) -> Iterator[Finding]:
    for true in data.continuous:
        name, keys = true.name, data.spec.covariates[true.name]
        if "berkson" not in keys.errors:
            continue
        assert true.known is not None
        levels = data.levels("berkson", name)
        gold, read = true.transform.forward(true.known), true.transform.forward(true.readings[:, 0])
        has = ~np.isnan(gold + read)[levels[0].rows] if levels else np.zeros(0, dtype=bool)
        if "classical" in keys.errors or has.sum() < _FEWEST:
            yield skipped(NAME, name, "too few rows have both the true value and a reading with no other error")
            continue
        rows = levels[0].rows[has]
        errors = (gold - read)[rows]
        if found := added_slope(errors, read[rows], []):
            remedy = "That is what classical error looks like: set `errors: classical`."
            yield Finding(
                NAME,
                name,
                "slope of the true value less the reading, on the reading",
                abs(found.slope),
                _STRETCH,
                found.p_value,
                f"The error in {name!r} is not Berkson error. In {keys.validation!r} the true value rises by "
                f"{1 + found.slope:.2g} for each unit of the reading, where it should rise by 1. "
                + (remedy if found.slope < 0 else "Set `errors: classical`, and list the reading under `biased`."),
            )
        if keys.berkson_sd is not None:
            ratio, p_value = scatter_of(errors / true.scale * np.sqrt(levels[0].response.weight[has]))
            yield Finding(
                NAME,
                name,
                f"factor between its known SD and what {keys.validation} shows",
                max(ratio, 1 / ratio),
                LIMIT,
                p_value,
                f"The known Berkson SD of {name!r} is contradicted by the data. The true values scatter {ratio:.2g} "
                "times as widely. Remove `berkson_sd`, and it is estimated.",
            )
