"""What a user can do with a marker that changes over time."""

import pickle
import subprocess

import numpy as np
import pandas as pd
import pytest

import inla_me as me
from accuracy import assert_close
from marker_studies import simulate
from support import design_of, fit_quietly, reference_model, reference_table, reference_truth

MARKER = {"errors": "classical", "subject": "id", "time": "year"}


@pytest.fixture(scope="module")
def cohort():
    return simulate(count=150).table


@pytest.fixture(scope="module")
def fit():
    return reference_model("marker").fit("builtin", draws=1000)


def model(table, formula="surv(years, status) ~ x + z", x=(), family="cox", **keys):
    covariates = {"x": MARKER | dict(x), **keys.pop("covariates", {})}
    return me.Model(formula, table, family=family, covariates=covariates, **keys)


def course_of(study):
    return study.model()._problem.spec.covariates["x"].imputation


def test_a_fit_is_the_reference_and_warns_of_nothing(fit):
    assert_close(fit.summary(), reference_truth("marker"), 0.1, 0.08)
    assert not fit.warnings


def test_it_speaks_of_subjects_and_courses(fit, tmp_path):
    table = pd.read_csv(reference_table("marker"))
    events = table.groupby("id")["died"].first().sum()
    assert f"of {table['id'].nunique()} subjects and {events} events" in fit.methods()
    assert "followed a true course over year" in fit.methods()
    assert "shared one true value" not in fit.methods()
    fit.report(tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text()
    assert "Some fitted courses" in text
    assert "takes the last reading of x as true until the next visit" in text


@pytest.mark.thorough
def test_true_values_lie_on_each_subjects_line_and_survive_storage(fit):
    table, drawn = pd.read_csv(reference_table("marker")), fit.true_values()
    effects, means = fit.effects().pivot(index="level", columns="effect", values="mean"), fit.draws().mean()
    own = effects.loc[table["id"].astype(str)].to_numpy()
    line = means["alpha[x, Intercept]"] + means["alpha[x, z]"] * table["z"] + own[:, 0]
    assert np.abs(drawn["mean"] - line - (means["alpha[x, year]"] + own[:, 1]) * table["year"]).max() < 0.05
    assert np.std(drawn["reading"] - drawn["mean"]) == pytest.approx(0.52, abs=0.04)  # a little under the error's 0.6
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).true_values(), drawn, atol=1e-6)


def test_a_forecast_is_a_weighted_simulation_of_patients_like_this_one(fit):
    patient = pd.DataFrame({"id": "new", "year": [0, 1.0], "x": [2.2, 3.1], "z": 1})
    found = fit.forecast(patient, times=[1, 3, 5], alive_at=2).set_index(["quantity", "time"])["mean"]
    draws, rng = fit.draws().sample(100_000, replace=True, random_state=0), np.random.default_rng(0)
    a, b, rho = *rng.standard_normal((2, len(draws))), draws["rho_group[x, id, Intercept, year]"]
    level = draws["alpha[x, Intercept]"] + draws["alpha[x, z]"] + a * draws["tau_group[x, id]"] ** -0.5
    slope = draws["alpha[x, year]"] + (rho * a + (1 - rho**2) ** 0.5 * b) * draws["tau_slope[x, id, year]"] ** -0.5
    rate, first = draws["beta[x]"] * slope, draws["beta[Intercept]"] + draws["beta[z]"] + draws["beta[x]"] * level

    def through(start, stop, step=0.0):
        return np.exp(-np.exp(first + step) * (np.exp(rate * stop) - np.exp(rate * start)) / rate)

    tau = draws["tau_classical[x]"]
    weights = tau * np.exp(-tau * ((2.2 - level) ** 2 + (3.1 - level - slope) ** 2) / 2) * through(0, 2)
    to_five = through(2, 4, draws["baseline[2]"]) * through(4, 5, draws["baseline[3]"])
    assert found["x", 5] == pytest.approx(np.average(level + 5 * slope, weights=weights), abs=0.07)
    assert found["survival", 3] == pytest.approx(
        np.average(through(2, 3, draws["baseline[2]"]), weights=weights), abs=0.01
    )
    assert found["survival", 5] == pytest.approx(np.average(to_five, weights=weights), abs=0.015)
    assert ("survival", 1) not in found.index


def test_the_naive_fit_carries_the_last_value_forward():
    from inla_me.analyses.compare import naive_version

    long, rows = (simulate(["causes", "entry", *more], 60) for more in ([], ["start-stop"]))
    found = naive_version(long.model(breaks=[3])._problem).design
    expected = design_of(rows.model(covariates={}, breaks=[3]))
    for ours, theirs in zip(found.levels, expected.levels, strict=True):
        for part in ("value", "entry", "event"):
            seen = [getattr(level.response, part)[level.observed] for level in (ours, theirs)]
            np.testing.assert_allclose(*seen)
        np.testing.assert_allclose(ours.predictor.columns, theirs.predictor.columns)


def test_the_order_of_the_rows_and_their_form_do_not_matter():
    from inla_me.integrate.subjects.likelihood import SubjectLikelihood

    long, rows = simulate(count=40), simulate(["start-stop"], 40)
    long.table = long.table.sample(frac=1, random_state=0)
    heights, values = [], None
    for design in (design_of(study.model(breaks=[3])).unrolled for study in (long, rows)):
        values = (
            design.to_user_units(np.array([[each.start for each in design.parameters]])) if values is None else values
        )
        heights.append(SubjectLikelihood(design).value(design.from_user_units(values), 3)[0] + design.log_jacobian)
    assert heights[0] == pytest.approx(heights[1], abs=0.01)


def test_the_default_course_bends_only_where_the_readings_do():
    assert course_of(simulate()) == "year + z + year:z + (1 + year | id)"
    assert course_of(simulate(["bend"])) == "ns(year, knots=c(1.9, 3.1)) + z + year:z + (1 + year | id)"
    study = simulate()
    study.table["x"] += 0.3 * (-1) ** study.table["id"] * (study.table["year"] - 2.5) ** 2
    assert "(1 + ns(year" in course_of(study)
    assert any("The course of 'x' is year + z" in note for note in design_of(simulate().model()).notes)


def test_a_bent_course_takes_a_factor():
    study = simulate(["bend"])
    study.table["arm"] = np.array(["a", "b", "c"])[study.table["id"] % 3]
    names = study.model(formula="surv(years, status) ~ x + arm").priors()["parameter"]
    assert names.str.contains(r"alpha\[x, ns.*:arm").sum() == 6


@pytest.mark.parametrize(
    ("features", "keys", "check"),
    [
        (["bend"], {"imputation": "year + (1 + year | id)"}, "bend over 'year'"),
        ([], {"imputation": "year + (1 | id)"}, "rise faster in some subjects"),
        ([], {"imputation": "1 + (1 + year | id)"}, "its course is level"),
        (["log"], {"imputation": "year + (1 + year | id)"}, "scale: log"),
    ],
)
def test_a_written_course_is_checked_against_the_readings(features, keys, check):
    from types import SimpleNamespace

    from inla_me.checks import courses

    problem = model(simulate(features).table, x=keys)._problem
    findings = courses.check(SimpleNamespace(problem=problem, design=problem.design))
    assert any(check in each.message for each in findings if each.is_breached(0.001))


def test_one_true_value_for_drifting_readings_is_warned_of(cohort):
    assert any("give it `time: year`" in each for each in design_of(model(cohort, x={"time": None})).warnings)
    level = cohort.assign(x=cohort["z"] + np.random.default_rng(0).normal(size=len(cohort)))
    assert not any("drift" in each for each in design_of(model(level, x={"time": None})).warnings)


@pytest.mark.parametrize(
    ("change", "keys", "message"),
    [
        ({"year": lambda d: d["year"] + 1}, {}, "after the subject's follow-up ended"),
        ({"year": lambda d: d["year"] * 365}, {}, "different time scales"),
        ({"years": lambda d: d["years"] * 12}, {}, "different time scales"),
        ({"year": lambda d: d["year"].mask(d.index == 3)}, {}, "every row needs one"),
        ({"years": lambda d: d["years"] + d["year"]}, {}, "must either all hold the same outcome"),
        ({"x": lambda d: d["x"].where(d["year"] < 1.5)}, {}, "nothing tells their error"),
        (
            {"w": lambda d: d["w"].mask(d.index == 3)},
            {"formula": "surv(years, status) ~ x + w", "impute_missing": True},
            "changes between",
        ),
        ({}, {"x": {"subject": None}}, "needs `subject`"),
        ({}, {"x": {"errors": "berkson"}}, "Set `errors` to classical"),
        ({}, {"x": {"distribution": "t"}}, "cannot be combined with `time`"),
        ({}, {"x": {"imputation": "year"}}, "same for all subjects"),
        (
            {},
            {"x": {"imputation": "year + (1 | id)"}, "formula": "surv(years, status) ~ slope(x)"},
            "a slope of their own",
        ),
        ({}, {"formula": "surv(years, status) ~ x + slope(z)"}, "is of a course over time"),
        ({}, {"formula": "surv(years, status) ~ log(x) + slope(x)"}, "on the log scale, so slope"),
        ({}, {"formula": "surv(years, status) ~ x + (1 | centre)"}, "ties subjects together"),
        ({}, {"formula": "surv(years, status) ~ s(x)"}, "ties subjects together"),
        ({}, {"survey": {"cluster": "id"}}, "cannot be combined"),
    ],
)
def test_what_cannot_be_right_is_refused(cohort, change, keys, message):
    with pytest.raises(me.InputError, match=message):
        model(cohort.assign(**change), **keys)


@pytest.mark.parametrize("method", ["predict", "survival", "impute", "waic", "describe", "plot_check"])
def test_what_takes_one_row_at_a_time_is_refused(fit, method):
    with pytest.raises(me.InputError, match="changes over `time`"):
        getattr(fit, method)()


def test_a_standardised_risk_is_refused(fit):
    with pytest.raises(me.InputError, match="changes over `time`"):
        fit.standardise("z")


@pytest.mark.thorough
def test_a_simulation_is_recovered_and_its_forecast_adds_up(tmp_path):
    study = simulate(["two markers", "causes"], 300)
    fit, patients = fit_quietly(study.model(), draws=500), study.table[study.table["id"] < 2]
    summary = fit.summary().set_index("parameter")
    assert not fit._result.posterior.warnings
    assert all(
        abs(summary.loc[name, "mean"] - each) < 3 * summary.loc[name, "sd"] for name, each in study.truth.items()
    )
    ahead = fit.forecast(patients, times=[6]).pivot(index="subject", columns="quantity", values="mean")
    np.testing.assert_allclose(ahead.filter(regex="survival|risk").sum(axis=1), 1)
    assert summary.loc["rho_group[x, Intercept, w, Intercept]", "mean"] == pytest.approx(0.4, abs=0.15)
    fit.plot_forecast(patients).save(tmp_path / "forecast.png", verbose=False)
    fit.report(tmp_path / "report.html")


@pytest.mark.thorough
def test_a_cut_off_that_the_rule_cannot_integrate_is_warned_of():
    fit = fit_quietly(simulate(["cut-off", "weibull"], 300).model(), draws=500)
    assert any("the quadrature's error" in text for text in fit.warnings)


@pytest.mark.thorough
def test_a_repeated_outcome_follows_the_course(cohort):
    rng, subject, year = np.random.default_rng(0), np.repeat(np.arange(300), 5), np.tile(np.arange(5.0), 300)
    true = rng.normal(size=300)[subject] + rng.normal(0.2, 0.3, 300)[subject] * year
    table = {
        "id": subject,
        "year": year,
        "x": rng.normal(true, 0.8),
        "y": rng.normal(0.8 * true + rng.normal(size=300)[subject]),
    }
    slope = fit_quietly(model(pd.DataFrame(table), "y ~ x + (1 | id)", family="gaussian"), draws=500).summary().iloc[1]
    assert abs(slope["mean"] - 0.8) < 3 * slope["sd"] < 0.15


@pytest.mark.rinla
@pytest.mark.thorough
def test_rinla_is_near_the_reference_and_is_cross_checked():
    fit = reference_model("marker").fit("rinla")
    assert_close(fit.summary(), reference_truth("marker"), 0.3, 0.25)
    assert fit.crosscheck()["agrees"].all()
    assert len(fit.true_values()) == fit.counts["rows"]


@pytest.mark.rinla
@pytest.mark.thorough
@pytest.mark.parametrize(
    "style", ["export_r", pytest.param("export_inlabru", marks=pytest.mark.xfail(reason="the script stops in inlabru"))]
)
def test_an_exported_script_gives_the_built_in_engines_numbers(style, tmp_path):
    if (
        style == "export_inlabru"
        and subprocess.run(["Rscript", "-e", "library(inlabru)"], capture_output=True).returncode
    ):
        pytest.skip("needs the R package inlabru")
    study = simulate(["weibull"] if style == "export_r" else [], 100)
    exported = study.model(covariates={"x": MARKER | {"imputation": "year + (1 + year | id)"}})
    getattr(exported, style)(tmp_path)
    subprocess.run(["Rscript", "model.R"], cwd=tmp_path, check=True, capture_output=True)
    ours, theirs = fit_quietly(exported, draws=1000).summary(), pd.read_csv(tmp_path / "summary.csv")
    assert_close(*(each[each["parameter"].isin(study.truth)] for each in (theirs, ours)), 0.3, 0.25)


@pytest.mark.thorough
def test_the_command_forecasts_from_a_saved_fit(fit, cli, tmp_path):
    fit.save(tmp_path / "fit.inlame")
    (tmp_path / "new.csv").write_text("id,year,x,z\nA,0,1,0\nA,1,2,0\nB,0,,1\n")
    status, *_ = cli(
        "forecast", tmp_path / "fit.inlame", "--new", tmp_path / "new.csv", "--times", 3, "--out", tmp_path
    )
    written, expected = pd.read_csv(tmp_path / "forecast.csv"), fit.forecast(tmp_path / "new.csv", times=[3])
    assert status == 0
    assert list(written["subject"] + written["quantity"]) == ["Ax", "Asurvival", "Bx", "Bsurvival"]
    np.testing.assert_allclose(written["mean"], expected["mean"], rtol=1e-4)
    assert (tmp_path / "forecast.png").exists()
