"""With no cross-check, a fit or an exported script is right, or it says that it may not be."""

import subprocess

import numpy as np
import pandas as pd
import pytest

import inla_me as me
from accuracy import assert_close
from lowerings import Case, model_of
from support import fit_quietly, replicated

PAST_A_LIMIT = "lie past a limit"


def ordinal_model(rows, categories):
    rng = np.random.default_rng(5)
    x = rng.normal(size=rows)
    data = pd.DataFrame({"x": x, "y": pd.qcut(rng.logistic(x), categories, labels=False)})
    return me.Model("y ~ x", data, family="ordinal")


def run_script(folder):
    return subprocess.run(["Rscript", "model.R"], cwd=folder, capture_output=True, text=True, check=True).stderr


@pytest.mark.rinla
@pytest.mark.parametrize(("rows", "categories"), [(100, 5), (300, 11), (60, 2)])
def test_an_ordinal_outcome_is_right(rows, categories):
    model = ordinal_model(rows, categories)
    fit, truth = model.fit("rinla", crosscheck=False), model.fit("builtin")
    assert_close(fit.summary(), truth.summary(), 0.15, 0.1)
    assert fit.log_marginal_likelihood == pytest.approx(truth.log_marginal_likelihood, abs=0.3)


@pytest.mark.rinla
@pytest.mark.thorough
def test_an_exported_ordinal_model_is_right(tmp_path):
    model = ordinal_model(300, 11)
    model.export_r(tmp_path)
    assert "Warning" not in run_script(tmp_path)
    assert_close(pd.read_csv(tmp_path / "summary.csv"), model.fit("builtin").summary(), 0.15, 0.1)


@pytest.mark.parametrize(
    ("study", "text", "is_said"),
    [
        (Case("exact_limit", parts="many"), PAST_A_LIMIT, True),
        (Case("outcome_limit", parts="many"), PAST_A_LIMIT, True),
        (Case("noisy_limit"), PAST_A_LIMIT, False),
        (Case("ordinal_without_error", parts="many"), "have few rows", True),
        (Case("ordinal_without_error", "large"), "have few rows", False),
        (Case("random_slopes"), "only approximates a random slope", True),
        (Case("random_slopes_without_error"), "only approximates a random slope", False),
    ],
    ids=str,
)
def test_a_script_carries_the_doubts_that_its_model_raises(study, text, is_said):
    assert (text in model_of(study).r_script()) == is_said


@pytest.mark.rinla
@pytest.mark.thorough
@pytest.mark.parametrize(
    ("study", "text"),
    [
        (Case("outcome_error", parts="many", effect="strong"), "say little about tau_outcome,"),
        (Case("ordinal", parts="many", effect="strong", seed=2), "their effects strong"),
    ],
    ids=str,
)
def test_a_doubt_that_the_fit_raises_is_a_warning_in_python_and_in_r(study, text, tmp_path):
    model = model_of(study)
    assert any(text in warning for warning in fit_quietly(model, "rinla", crosscheck=False).warnings)
    model.export_r(tmp_path)
    assert text in run_script(tmp_path)


@pytest.mark.rinla
def test_an_unchecked_fit_says_so_before_any_number(small, tmp_path):
    fit = replicated(small, family="logistic").fit(crosscheck=False)
    assert "unchecked: only R-INLA can fit" in "".join(repr(fit).splitlines()[:3])
    fit.report(tmp_path / "report.html")
    assert "unchecked" in (tmp_path / "report.html").read_text().partition("</header>")[0]
    assert "unchecked" not in repr(replicated(small).fit("rinla"))
