"""The further outcomes, and a survey, each together with other features."""

import numpy as np
import pytest

from pairs import errors_in_sds, paired_model
from support import fit_quietly, row

PAIRS = [
    *(("ordinal", other) for other in ("slope", "factor")),
    *(("student_t", other) for other in ("log scale", "subject")),
    ("beta", "limit"),
    ("zero_inflated_poisson", "crossed"),
    ("zero_inflated_negative_binomial", "berkson"),
    ("lognormal", "square"),
    ("loglogistic", "correlated"),
    *(("survey", other) for other in ("student_t", "lognormal", "poisson", "outcome limit", "misclassified outcome")),
    *(("survey", other) for other in ("log scale", "cut-off", "subject", "correlated", "misclassified", "product")),
]


@pytest.mark.thorough
@pytest.mark.parametrize("pair", PAIRS, ids=" + ".join)
def test_the_truth_is_recovered(pair):
    fit = fit_quietly(paired_model(pair), seed=1, draws=500)
    assert errors_in_sds(fit, pair) == pytest.approx({"x": 0, "z": 0}, abs=3.5)
    assert 3.5 * row(fit.summary(), "beta[z]")["sd"] < 1
    assert not [text for text in fit.warnings if "converge" in text]
    (completed,) = fit.impute(1)
    assert np.isfinite(fit.predict(completed.drop(columns="x").head(12))).all(axis=None)
