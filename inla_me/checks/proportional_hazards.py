"""A hazard ratio must hold throughout follow-up: Schoenfeld's residuals must show no trend over the events."""

from collections.abc import Iterator

import numpy as np

from inla_me.arrays import Floats
from inla_me.checks.completed import Completed, known_share
from inla_me.checks.finding import Finding, rank_scores, skipped, two_sided
from inla_me.design.outcomes.partial_likelihood import CoxFit

NAME = "proportional hazards"
_LIMIT = 1.0
_SMALL_EFFECT = 0.3  # a log hazard ratio for one SD
_FEWEST_EVENTS = 20


def check(data: Completed) -> Iterator[Finding]:
    if not (fits := data.partial_likelihoods):
        return
    if data.is_survey or fits[0].risks.counts.sum() < _FEWEST_EVENTS or len(fits[0].risks.times) < 2:
        yield skipped(NAME, "", data.WHY_NO_SURVEY if data.is_survey else "too few events")
        return
    risks = fits[0].risks
    when = rank_scores(risks.exit[risks.event])
    scaled = np.array([_scaled_residuals(fit) for fit in fits])
    terms = when[:, None] * scaled.mean(axis=0)
    # A rare category has few large residuals, and by chance none; the information bounds their variance below.
    floor = (
        np.diag(fits[0].covariance) * (when @ when) * len(when) / np.sum(scaled[0] ** 2 * when[:, None] ** 2, axis=0)
    )
    z = terms.sum(axis=0) / np.sqrt(np.sum(terms**2, axis=0) * np.maximum(floor, 1))
    effects = np.linalg.lstsq(fits[0].columns, np.log(fits[0].risk), rcond=None)[0]
    for at, (name, values) in enumerate(data.columns.items()):
        change = terms[:, at].sum() / (when @ when) / known_share(values)
        yield Finding(
            NAME,
            name,
            "change of the log hazard ratio from the first event to the last, over its average",
            abs(change) / max(abs(effects[at]), _SMALL_EFFECT),
            _LIMIT,
            two_sided(z[at]),
            f"The hazards are not proportional for {name!r}. Its hazard ratio {'rises' if change > 0 else 'falls'} "
            "over follow-up, so the estimate is an average. If it is a confounder, put its categories in strata(). "
            "Or split follow-up into periods with surv(entry, time, event), and let its effect differ by period.",
        )


def _scaled_residuals(fit: CoxFit) -> Floats:
    """Each event's own estimate of the coefficients, less the common one."""
    risks = fit.risks
    return (fit.columns[risks.event] - fit.means[risks.end[risks.event] - 1]) @ fit.covariance * risks.counts.sum()
