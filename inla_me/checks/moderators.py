"""Where a true value interacts with a column, its spread and its imputation slopes must not differ by that column."""

from collections.abc import Iterator

import numpy as np

from inla_me.arrays import Floats
from inla_me.checks.completed import Completed, known_share
from inla_me.checks.finding import Finding, added_slope, rank_scores, skipped, worst_of
from inla_me.design.types import Level

NAME = "moderators"
_SPREAD = 1.25
_SLOPE = 0.1  # a partial correlation


def check(data: Completed) -> Iterator[Finding]:
    for true in data.continuous:
        if not (moderators := data.moderators(true.name)):
            continue
        found = []
        for level in () if data.is_survey else data.levels("imputation", true.name):
            residuals = -data.predictor(level) * np.sqrt(level.response.weight)
            columns = {label: values[0] for label, values in data.columns_of(level).items() if np.ptp(values[0])}
            held = [label for label in moderators if label in columns]
            found += worst_of(each for label in held for each in _spread(true.name, residuals, label, columns[label]))
            found += worst_of(each for label in held for each in _slopes(level, residuals, label, columns))
        reason = data.WHY_NO_SURVEY if data.is_survey else "no normal imputation model holds the moderator"
        yield from found or [skipped(NAME, true.name, reason)]


def _spread(name: str, residuals: Floats, label: str, moderator: Floats) -> Iterator[Finding]:
    is_high, squares = rank_scores(moderator) > 0, np.mean(residuals**2, axis=0)
    if not (found := added_slope(np.sqrt(squares), 1.0 * is_high, [])):
        return
    log_ratio = np.log(squares[is_high].mean() / squares[~is_high].mean()) / 2
    factor = np.exp(abs(log_ratio) / known_share(residuals, 2))
    yield Finding(
        NAME,
        name,
        f"factor between the SDs of its true values where {label} is high and low",
        factor,
        _SPREAD,
        found.p_value,
        f"The spread of {name!r} depends on {label!r}, which it interacts with. Its SD is about {factor:.2g} times as "
        f"large where that is {'high' if log_ratio > 0 else 'low'}, which can make or hide an interaction. Give "
        f"{name!r} `imputation_weights`, a column of one over each group's variance; or fit the groups apart.",
    )


def _slopes(level: Level, residuals: Floats, label: str, columns: dict[str, Floats]) -> Iterator[Finding]:
    name = str(level.covariate)
    for other, values in columns.items():
        found = added_slope(residuals[0], values * columns[label], list(columns.values()))
        if found and other != label:
            yield Finding(
                NAME,
                name,
                f"correlation of its true values with {other}:{label}, given their imputation model",
                abs(found.correlation) / known_share(residuals),
                _SLOPE,
                found.p_value,
                f"How {name!r} goes with {other!r} depends on {label!r}, which it interacts with. That can make or "
                f"hide an interaction. Add the product of those two columns to the `imputation` of {name!r}.",
            )
