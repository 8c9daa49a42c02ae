"""Whether a Gaussian outcome's residuals are normal.

A regression needs no such thing, so this is no check. But a joint model fills gaps as if they were.
"""

from collections.abc import Iterator

import numpy as np

from inla_me.checks.completed import Completed
from inla_me.checks.finding import Finding, p_of_kurtosis, two_sided


def findings(data: Completed) -> Iterator[Finding]:
    if data.outcome.family.kernel != "gaussian" or data.why_no_score_test:
        return
    slopes, weights = data.scores
    residuals = slopes[0] / np.sqrt(np.maximum(weights[0], 1e-300))
    scores, count = (residuals - residuals.mean()) / residuals.std(), len(residuals)
    skewness, excess = float(np.mean(scores**3)), float(np.mean(scores**4)) - 3
    yield Finding("skewness", data.outcome_label, "", abs(skewness), 0.0, two_sided(skewness / np.sqrt(6 / count)), "")
    yield Finding("kurtosis", data.outcome_label, "", abs(excess), 0.0, p_of_kurtosis(excess, count), "")
