"""What only the real R-INLA can show."""

import pickle
import subprocess

import numpy as np
import pandas as pd
import pytest

import inla_me as me
from accuracy import assert_close
from inla_me.engines.rinla import engine, plan
from support import feature_model, fit_quietly, reference_model, reference_truth, replicated, row

pytestmark = pytest.mark.rinla


@pytest.mark.parametrize("name", ["cholesterol", "other-likelihoods", "hostile"])
def test_the_exported_script_gives_the_same_numbers_in_plain_rscript(name, study, tmp_path):
    if name == "hostile":
        column = 'if"); stop("boom'
        data = study.rename(columns={"z": column}).assign(group=study.group + "\\'\"); q(status=9) #é")
        model = replicated(data, f"surv(days, died) ~ x + `{column}` + group", family="weibull")
    else:
        model = reference_model(name) if name == "cholesterol" else feature_model(name)
    model.export_r(tmp_path)
    assert (tmp_path / "model.R").read_text() == model.r_script()
    subprocess.run(["Rscript", "model.R"], cwd=tmp_path, check=True, capture_output=True)
    assert_close(pd.read_csv(tmp_path / "summary.csv"), model.fit("rinla").summary(), 0.03, 0.02)


@pytest.mark.thorough
@pytest.mark.parametrize("case", ["cholesterol", "blood_pressure", "both_errors"])
def test_the_inlabru_script_agrees_with_the_engine_on_the_papers_analyses(case, tmp_path):
    if subprocess.run(["Rscript", "-e", "find.package('inlabru')"], capture_output=True).returncode:
        pytest.skip("needs the R package inlabru")
    model = reference_model(case)
    model.export_inlabru(tmp_path)
    assert "inlabru::bru(" in (tmp_path / "model.R").read_text()
    subprocess.run(["Rscript", "model.R"], cwd=tmp_path, check=True, capture_output=True)
    fit = fit_quietly(model, "rinla", crosscheck=False)
    assert_close(pd.read_csv(tmp_path / "summary.csv"), fit.summary(), 0.05, 0.05)


@pytest.mark.thorough
def test_a_hessian_step_that_distorts_a_ridge_is_passed_over(monkeypatch):
    monkeypatch.setattr(plan, "_HESSIAN_STEPS", (0.05, 0.002))
    fit = fit_quietly(reference_model("both_errors"), "rinla", crosscheck=False)
    assert fit.diagnostics["hessian_step"] == 0.002
    assert_close(fit.summary(), reference_truth("both_errors"), 0.3, 0.25)


def test_a_coefficient_that_is_fixed_at_zero_is_zero(small):
    model = replicated(small, priors={"beta[x]": me.Fixed(value=0)})
    assert_close(model.fit("rinla", crosscheck=False).summary(), model.fit("builtin").summary(), 0.3, 0.25)


def test_a_time_out_shows_the_log_so_far_and_never_switches_engines(monkeypatch):
    def time_is_up_once_inla_runs(stage):
        if stage in ("searching for the mode", "measuring the curvature", "integrating"):
            raise me.FitError("R-INLA timed out.")

    monkeypatch.setattr(engine, "checkpoint", time_is_up_once_inla_runs)
    with pytest.raises(me.FitError, match=r"timed out.\nengine='builtin'.*\nIts log so far:(\n.+){10}"):
        reference_model("two_covariates").fit("auto")


def test_analyses_agree_between_the_engines(study):
    model, new = replicated(study, "surv(days, died) ~ x + z", family="weibull"), study.head(5)
    theirs, ours = model.fit("rinla"), model.fit("builtin")
    np.testing.assert_allclose(theirs.draws().corr(), ours.draws().corr(), atol=0.1)
    found, wanted = theirs.true_values(), ours.true_values()
    worst = (found[["mean", "upper"]] - wanted[["mean", "upper"]]).abs().div(wanted["sd"], axis=0).max()
    # In the worst of 400 rows, each engine's Monte Carlo error at an interval's end is up to 0.07 SD.
    assert worst["mean"] < 0.05 and worst["upper"] < 0.15
    np.testing.assert_allclose(theirs.predict(new)["median"], ours.predict(new)["median"], rtol=0.04)
    assert theirs.waic()["waic"] == pytest.approx(ours.waic()["waic"], abs=1)


@pytest.mark.thorough
def test_a_fit_with_a_structured_effect_can_be_analysed_and_pickled(study):
    fit = pickle.loads(pickle.dumps(feature_model("bym2").fit("rinla")))
    residual = (study.y_map - study.y).groupby(study.region).mean()
    effects = fit.effects().astype({"level": int}).set_index("level")["mean"].sort_index()
    assert np.corrcoef(effects, residual)[0, 1] > 0.9
    assert (fit.predict()["mean"] - study.y_map).std() < 0.6
    true = fit.true_values()
    validated = study.gold.notna()
    assert ((true["lower"] < study.gold) & (study.gold < true["upper"]))[validated].mean() > 0.88
    slopes = [
        np.linalg.lstsq(np.column_stack([copy.x, copy.z, pd.get_dummies(copy.region)]).astype(float), copy.y_map)[0][0]
        for copy in fit.impute(20)
    ]
    assert np.mean(slopes) == pytest.approx(row(fit.summary(), "beta[x]")["mean"], abs=0.002)
    assert 10 < fit.waic()["effective_parameters"] < 35
    with pytest.warns(me.InlaMeWarning, match="leaves out a constant"):
        assert np.isfinite(fit.log_marginal_likelihood)


@pytest.mark.thorough
def test_an_unevenly_spaced_walk_follows_its_curve(study):
    place = np.round(study.dose**1.3 / 3, 1) * 1.1
    data = study.assign(place=place, y=study.y + np.sin(place))
    fit = replicated(data, "y ~ x + z + rw2(place)", {"imputation": "z"}).fit("rinla")
    assert fit.crosscheck()["agrees"].all()
    effects = fit.effects()
    curve = np.sin(effects["level"].astype(float))
    assert np.abs(effects["mean"] - (curve - curve.mean())).max() < 0.3


def test_doctor_passes(cli):
    status, out, _ = cli("doctor")
    assert status == 0 and "a small fit agrees" in out
