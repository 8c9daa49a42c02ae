"""The examples of the manual that read outcomes.csv."""

import pytest

import inla_me as me
from support import FEATURES, documented_models, fit_quietly, row

EXAMPLES = documented_models("outcomes.csv")
# What the table was simulated with, on the scale of the linear predictor.
SLOPES = {"beta[x]": 0.6, "beta[z]": -0.4}


@pytest.mark.thorough
@pytest.mark.parametrize("title", EXAMPLES)
def test_an_example_finds_the_truth_and_does_not_warn(title, tmp_path):
    (tmp_path / "model.yaml").write_text(EXAMPLES[title])
    fit = fit_quietly(me.Model.from_yaml(tmp_path / "model.yaml", data=FEATURES / "outcomes.csv"), seed=1, draws=500)
    assert not fit.warnings
    for name, slope in SLOPES.items():
        found, unit = row(fit.summary(), name), 10 if "level ~" in EXAMPLES[title] else 1
        assert abs(found["mean"] - unit * slope) < 3 * found["sd"] < unit * 0.6
    fit.report(tmp_path / "report.html")
    assert "Methods" in (tmp_path / "report.html").read_text()
