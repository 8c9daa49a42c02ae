"""Comparisons, sweeps and simulation studies."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import inla_me as me
from accuracy import assert_close
from support import feature_model, reference_model, reference_table, replicated, row


@pytest.mark.parametrize("engine", ["builtin", pytest.param("rinla", marks=pytest.mark.rinla)])
def test_the_naive_fit_is_ordinary_regression_on_the_first_reading(engine, study):
    comparison = replicated(study).compare(engine)
    table, standard = comparison.summary(), smf.ols("y ~ w1 + z", study).fit()
    assert table.groupby("model", sort=False)["rows"].first().to_dict() == {
        "naive": standard.nobs,
        "complete_case": standard.nobs,
        "joint": 400,
    }
    assert row(table.query("model == 'naive'"), "beta[x]")["mean"] == pytest.approx(
        standard.params["w1"], abs=0.1 * standard.bse["w1"]
    )
    assert {fit.engine for fit in comparison.fits.values()} == {engine}


@pytest.mark.parametrize("case", ["blood_pressure"])
def test_the_blood_pressure_comparison(case, cli, tmp_path):
    model = reference_model(case)._problem.inputs[0]
    assert cli("compare", model, "--data", reference_table(case), "--out", tmp_path, "--engine", "builtin")[0] == 0
    slope = pd.read_csv(tmp_path / "comparison.csv").query("parameter == 'beta[sbp]'").set_index("model")
    assert slope["rows"].to_dict() == {"naive": 2667, "complete_case": 2667, "joint": 3433}
    assert slope.loc["naive", "mean"] < 0.8 * slope.loc["joint", "mean"]
    assert (tmp_path / "forest.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "name", ["missing-categories", "misclassification", "fixed-strength", "subjects", "known-sds", "validation-data"]
)
@pytest.mark.filterwarnings("ignore::inla_me.InlaMeWarning")
def test_every_kind_of_covariate_can_be_compared(name):
    table = feature_model(name).compare("builtin").summary()
    coefficients = table[table["parameter"].str.startswith("beta")].groupby("model")["parameter"].agg(tuple)
    assert len(coefficients) == 3 and coefficients.nunique() == 1


def test_a_sweep_of_the_error_sd_follows_the_attenuation_formula(study):
    sweep = me.Model("y ~ high + z", study, covariates={"high": {}}).sensitivity(error_sd=[4, 0, 2], engine="builtin")
    slopes = sweep.summary().query("parameter == 'beta[high]'").set_index("value")["median"]
    naive, variance = smf.ols("y ~ high + z", study).fit().params["high"], smf.ols("high ~ z", study).fit().scale
    np.testing.assert_allclose(slopes, naive * variance / (variance - np.array([0, 2, 4]) ** 2), rtol=0.01)


def test_a_sweep_of_missingness_is_the_model_with_that_coefficient_fixed(study):
    model = me.Model("y ~ stated + z", study, covariates={"stated": {}})
    table = model.sensitivity(missingness=[0, 0.05], engine="builtin").summary()
    assert_close(table.query("value == 0.05"), feature_model("fixed-strength").fit("builtin").summary(), 0.06, 0.06)
    assert_close(
        table.query("value == 0 and not parameter.str.startswith('gamma')"), model.fit("builtin").summary(), 0.06, 0.06
    )


def test_the_reported_crossing_is_where_the_interval_touches_zero(study):
    # Taken at face value, the reading leaves z no effect; correcting for error uncovers one.
    y = study.y - smf.ols("y ~ high + z", study).fit().params["z"] * study.z
    model = me.Model("y ~ high + z", study.assign(y=y), covariates={"high": {}})
    sweep = model.sensitivity(error_sd=np.arange(0, 6.1, 0.5), engine="builtin")
    ((parameter, end, value),) = sweep.crossings().itertuples(index=False)
    assert (parameter, end) == ("beta[z]", "upper") and "crosses zero at" in repr(sweep)
    there = row(model.sensitivity(error_sd=[value], engine="builtin").summary(), "beta[z]")
    assert abs(there["upper"]) < 0.1 * there["sd"]
    sweep.plot().draw()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "exactly one of"),
        ({"error_sd": [0]}, "cannot be 0"),
        ({"error_sd": [-1]}, "negative"),
        ({"error_sd": 1}, "list of finite"),
        ({"covariate": "w"}, "Name the covariate"),
    ],
)
def test_a_bad_sweep(arguments, message, small):
    with pytest.raises(me.InputError, match=message):
        replicated(small).sensitivity(**arguments)


def generate(rng):
    z = rng.standard_normal(40)
    return pd.DataFrame({"z": z, "y": 2 * z + rng.standard_normal(40)})


@pytest.mark.thorough
def test_a_study_reports_what_its_runs_show_whatever_the_number_of_workers():
    models = {
        "right": lambda data: me.Model("y ~ z", data),
        "halved": lambda data: me.Model("y ~ z", data.assign(z=2 * data.z)),
    }
    one, two = (
        me.simulate(generate, models, {"beta[z]": 2}, runs=20, engine="builtin", jobs=jobs, progress=False)
        for jobs in (1, 2)
    )
    pd.testing.assert_frame_equal(one.estimates, two.estimates, check_exact=True)
    table = one.summary().set_index("model")
    errors = one.estimates.query("model == 'right' and parameter == 'beta[z]'")["mean"] - 2
    assert table.loc["right", ["bias", "rmse"]].tolist() == pytest.approx([errors.mean(), np.sqrt((errors**2).mean())])
    assert table.loc["halved", "bias"] == pytest.approx(-1, abs=0.08)
    assert table.loc["halved", "coverage"] == 0 and table.loc["right", "coverage"] >= 0.8


def test_failed_runs_are_counted_aloud():
    models = {"fragile": lambda data: me.Model("y ~ z", data if data.z[0] > 0 else data.assign(z=1))}
    with pytest.warns(me.InlaMeWarning, match="of 8 fits failed"):
        study = me.simulate(generate, models, {"beta[z]": 2}, runs=8, engine="builtin", jobs=1, progress=False)
    assert study.summary()["runs"].item() + len(study.problems) == 8 and "constant" in study.problems["message"][0]
    with pytest.raises(me.InputError, match=r"Did you mean 'beta\[z\]'"):
        me.simulate(generate, models, {"beta[Z]": 2}, runs=8, engine="builtin", jobs=1, progress=False)
