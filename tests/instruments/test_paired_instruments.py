"""Each instrument together with other features."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest

import inla_me as me
from pairs import errors_in_sds, paired_model
from support import ROOT, design_of, documented_models, fit_quietly, row

PARTNERS = {
    "replicate weights": ("cox", "subject"),
    "daily": ("weibull", "correlated"),
    "episodic": ("cox", "survey"),
    "reading predictors": ("error by", "correlated"),
    "questionnaire": ("binomial", "subject", "survey"),
    "items": ("poisson", "square"),
    "reliability": ("binary", "survey"),
    "error ratio": ("second", "intercept"),
    "validated outcome": ("intercept", "subject", "survey"),
}
PAIRS = [(feature, other) for feature, others in PARTNERS.items() for other in others]


@pytest.mark.thorough
@pytest.mark.parametrize("pair", PAIRS, ids=" + ".join)
def test_the_truth_is_recovered_and_everything_after_a_fit_works(pair, tmp_path):
    fit = fit_quietly(paired_model(pair), draws=500)
    assert errors_in_sds(fit, pair) == pytest.approx({"x": 0, "z": 0}, abs=3.5)
    assert 3.5 * row(fit.summary(), "beta[z]")["sd"] < 1
    assert not [text for text in fit.warnings if "converge" in text]
    (completed,) = fit.impute(1)
    assert np.isfinite(fit.predict(completed.drop(columns="x").head(12), scale="link")).all(axis=None)
    true, mean = fit.true_values().query("covariate == 'x'"), fit.distribution("x").summary().iloc[0]
    assert mean["lower"] < true["mean"].mean() < mean["upper"]
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).summary(), fit.summary())
    if pair[1] == PARTNERS[pair[0]][0]:
        fit.report(tmp_path / "report.html")
        assert not re.search(r"\bnan\b", (tmp_path / "report.html").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", documented_models("diet.csv"))
def test_an_example_of_the_manual_is_a_model(name, tmp_path):
    (tmp_path / "model.yaml").write_text(documented_models("diet.csv")[name])
    model = me.Model.from_yaml(tmp_path / "model.yaml", data=ROOT / "examples" / "diet" / "diet.csv")
    assert not design_of(model).warnings and repr(pickle.loads(pickle.dumps(model))) == repr(model)
