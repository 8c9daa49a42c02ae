"""What a paper needs: averages, joint tests, a first table, sweeps, and tables in other programs' formats."""

import io
import shutil
import subprocess
import zipfile
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import inla_me as me
from inla_me.integrate import tilt
from support import FEATURES, fit_quietly, replicated

STUDY = pd.read_csv(FEATURES / "study.csv")
HOSTILE = r"50% <b> a_b & \x | $y$ ~^{#} β ≥ 5 µg × m² Ω é"


def fitted(formula, data=STUDY, **keys):
    return fit_quietly(me.Model(formula, data, **keys), draws=500)


@pytest.fixture(scope="module")
def crossed():
    return fitted("y ~ z * group + poly(dose, 3)")


@pytest.fixture(scope="module")
def stratified():
    return fitted("surv(days, died) ~ z + z:ill + group + strata(ill)", family="cox")


def test_joint_tests_are_those_of_least_squares(crossed):
    peer = smf.ols("y ~ z * group + dose + I(dose**2) + I(dose**3)", STUDY).fit()
    wanted = {
        ("z", "no effect"): r"^z",
        ("group", "no effect"): "group",
        ("dose", "no effect"): "dose",
        ("dose", "a straight line"): r"\*\*",
        ("z × group", "no interaction"): ":",
    }
    ours = crossed.test().set_index(["terms", "hypothesis"])
    assert list(ours.index) == list(wanted)
    for key, pattern in wanted.items():
        chosen = np.eye(len(peer.params))[peer.params.index.str.contains(pattern)]
        assert ours.loc[key, "df"] == len(chosen)
        theirs = peer.wald_test(chosen, use_f=False, scalar=True).statistic
        assert np.sqrt(ours.loc[key, "statistic"]) == pytest.approx(np.sqrt(theirs), rel=0.05, abs=0.15)
    assert crossed.test("z:group", "poly(dose, 3)", "beta[z]")["df"][0] == 6
    with pytest.raises(me.InputError, match="Did you mean 'group'"):
        crossed.test("grop")


def test_a_test_does_not_depend_on_how_a_factor_is_coded(crossed):
    ours, theirs = (fit.test("group").iloc[0] for fit in (fitted("y ~ 0 + group + z:group + poly(dose, 3)"), crossed))
    assert ours["df"] == 4 and ours["statistic"] == pytest.approx(theirs["statistic"], rel=0.2)


def test_a_stratum_has_an_interaction_and_curves_but_no_ratio(stratified):
    assert stratified.table()["Covariate"].tolist() == ["z", "z", "group", "group", "z × ill"]
    row, slope = stratified.contrast("z:ill").iloc[0], stratified.summary().set_index("parameter").loc["beta[z:ill]"]
    assert row["measure"] == "ratio of hazard ratios" and row["median"] == pytest.approx(np.exp(slope["median"]))
    for method in (stratified.contrast, stratified.curve):
        with pytest.raises(me.InputError, match="no effect of its own"):
            method("ill")
    curves = stratified.standardise("ill", times=[300, 600])
    own = [
        stratified.survival(STUDY.assign(ill=ill), times=[300, 600]).groupby("time")["mean"].mean() for ill in (0, 1)
    ]
    assert (abs(curves["mean"][:4] - np.concatenate(own)) < 0.7 * curves["sd"][:4]).all()
    np.testing.assert_allclose(curves["mean"][4:], curves["mean"][2:4].to_numpy() - curves["mean"][:2].to_numpy())
    with pytest.raises(me.InputError, match="Follow-up ends"):
        stratified.standardise("ill", times=[1e6])


def test_incidence_is_that_of_constant_hazards():
    data = STUDY.head(150).assign(status=STUDY["died"] * (1 + (STUDY["z"] > 0.3)))
    fit = fitted("surv(days, factor(status)) ~ ill", data, family="cox", intervals=1)
    draws, risks = fit.draws(), []
    for ill in (0, 1):
        first, second = (np.exp(draws[f"beta[{k}, Intercept]"] + ill * draws[f"beta[{k}, ill]"]) for k in (1, 2))
        risks.append(second / (first + second) * -np.expm1(-400 * (first + second)))
    table = fit.standardise("ill", times=[400]).query("cause == '2'")
    np.testing.assert_allclose(table["mean"], [risks[0].mean(), risks[1].mean(), (risks[1] - risks[0]).mean()])
    ratio = fit.contrast("ill", scale="average_ratio", time=400, at={"status": 2}).iloc[0]
    assert ratio["mean"] == pytest.approx((risks[1] / risks[0]).mean())


def test_a_step_of_a_yes_or_no_goes_from_no_to_yes():
    fit = fitted("case ~ ill", family="binomial")
    draws, ours = fit.draws(), fit.contrast("ill", step=1, scale="average_ratio").iloc[0]
    wanted = expit(draws["beta[Intercept]"] + draws["beta[ill]"]) / expit(draws["beta[Intercept]"])
    assert ours["contrast"] == "1 vs 0" and ours["mean"] == pytest.approx(wanted.mean())
    with pytest.raises(me.InputError, match="only ever 0 or 1"):
        fit.contrast("ill", step=2, scale="average_ratio")
    assert fit.contrast({"Intercept": 1, "ill": 1})["measure"][0] == "exponential of the sum"


@pytest.mark.parametrize("kernel", ["logit", "exp", "probit", "cloglog"])
def test_the_draws_behind_an_average_have_the_moments_of_the_integral(kernel):
    loadings = np.array([[0.2, 1.0, 3.0]])
    one = tilt.Tilt(kernel, 1.0, 2.0, np.full((1, 3), -0.5), [loadings])
    exact = tilt.integrate([one], 31, moments=True)
    (z,) = tilt.sample_by_rejection([replace(one, mean=np.full((20_000, 3), -0.5))], np.random.default_rng(0))
    np.testing.assert_allclose(z.mean(axis=0), exact.z[0][0], atol=0.025)
    np.testing.assert_allclose((z**2).mean(axis=0), exact.zz[0][0][0], rtol=0.04)


def test_a_ratio_of_means_around_zero_is_refused():
    with pytest.raises(me.InputError, match="ratio of means says nothing"):
        fitted("scale(y) ~ ill").contrast("ill", scale="average_ratio")


@pytest.mark.thorough
def test_a_population_average_integrates_correlated_effects_out():
    rng, group = np.random.default_rng(1), np.arange(300) % 20
    x, (level, slope) = rng.normal(size=300), rng.normal(0, 0.5, (2, 20))
    data = pd.DataFrame({"x": x, "g": group, "y": rng.poisson(np.exp(1 + level[group] + (0.3 + slope[group]) * x))})
    fit = fitted("y ~ x + (x | g)", data, family="poisson")
    draws = fit.draws()
    first, second = draws["tau_group[g]"] ** -0.5, draws["tau_slope[g, x]"] ** -0.5
    variance = first**2 + second**2 + 2 * draws["rho_group[g, Intercept, x]"] * first * second
    wanted = np.exp(draws["beta[Intercept]"] + draws["beta[x]"] + variance / 2)
    ours, within = (fit.standardise("x", [1], groups=groups).iloc[0] for groups in ("population", "fitted"))
    assert ours["median"] == pytest.approx(wanted.median(), abs=0.1 * ours["sd"]) and within["sd"] < ours["sd"] / 2
    assert [ours["measure"], within["measure"]] == ["mean, in the population of groups", "mean, in the fitted groups"]


def test_the_first_table_counts_each_group(stratified):
    table = stratified.describe("z", breaks=[0]).set_index("Characteristic")
    assert list(table.columns) == ["All", "z: < 0", "z: ≥ 0"]
    high, cells = STUDY[STUDY["z"] >= 0], table["z: ≥ 0"]
    assert cells["Rows"] == str(len(high)) and cells["Events"] == str(high["died"].sum())
    assert float(cells["Total person-time (days)"].replace(",", "")) == pytest.approx(high["days"].sum(), abs=0.5)
    assert cells["Events per 10,000 of person-time"] == f"{10_000 * high['died'].sum() / high['days'].sum():.3g}"
    assert cells["group: b"] == f"{(high['group'] == 'b').sum()} ({(high['group'] == 'b').mean():.0%})"
    with pytest.raises(me.InputError, match="rising numbers"):
        stratified.describe("z", breaks=[1, 0])


def test_a_word_table_holds_the_cells_as_text(crossed, tmp_path):
    crossed.table(labels={"z": HOSTILE}, path=tmp_path / "table.docx")
    with zipfile.ZipFile(tmp_path / "table.docx") as package:
        document = ElementTree.fromstring(package.read("word/document.xml"))
    rows = [["".join(cell.itertext()) for cell in row.iterfind("{*}tc")] for row in document.iterfind(".//{*}tr")]
    frame = crossed.table(labels={"z": HOSTILE})
    assert rows == [list(frame.columns), *frame.to_numpy().tolist()]
    assert "<b>" not in crossed.table("html", labels={"z": HOSTILE})
    with pytest.raises(me.InputError, match="which format"):
        crossed.table(path=tmp_path / "table.doc")


@pytest.mark.thorough
def test_the_latex_tables_compile_and_fit_the_page(crossed, stratified, tmp_path):
    if not shutil.which("pdflatex"):
        pytest.skip("needs Debian's texlive-latex-recommended")
    noisy = fit_quietly(replicated(STUDY, "log(cost) ~ x * group + I(z > 0)"), draws=500)
    tables = [crossed.table("latex", labels={"z": HOSTILE}), noisy.table("latex"), stratified.describe("ill", "latex")]
    body = "\n".join(rf"\begin{{table}}{each}\end{{table}}" for each in tables)
    page = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "paper.tex").write_text(page, encoding="utf-8")
    run = subprocess.run(["pdflatex", "-interaction=nonstopmode", "paper.tex"], cwd=tmp_path, capture_output=True)
    assert run.returncode == 0 and b"Overfull" not in run.stdout, run.stdout.decode(errors="replace")


@pytest.mark.filterwarnings("ignore::inla_me.InlaMeWarning")
def test_a_sweep_of_accuracy_undoes_misclassification_by_the_matrix_method():
    cells = pd.DataFrame({"y": [1, 1, 0, 0], "x": [1, 0, 1, 0]})
    model = me.Model("y ~ x", cells.loc[cells.index.repeat([400, 600, 250, 750])], family="binomial")
    sweep = model.sensitivity("x", sensitivity=[0.7, 1], specificity=0.9, engine="builtin")
    shares = (np.array([[0.4], [0.25]]) - 0.1) / (np.array([0.7, 1]) - 0.1)
    np.testing.assert_allclose(sweep.contrast()["median"], np.divide(*(shares / (1 - shares))), rtol=0.03)
    assert "at a specificity of 0.9" in repr(sweep) and "Odds ratio" in repr(sweep)
    shares = (np.array([400 / 650, 600 / 1350]) - 0.2) / 0.8
    of_outcome = model.sensitivity("y", specificity=[0.8], engine="builtin").contrast()
    assert of_outcome["median"][0] == pytest.approx(np.divide(*(shares / (1 - shares))), rel=0.03)
    with pytest.raises(me.InputError, match="add up to more than 1"):
        model.sensitivity("x", sensitivity=[0.4], specificity=0.5)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::inla_me.InlaMeWarning")
def test_a_crossing_between_two_distant_values_is_where_the_interval_touches_zero():
    rng = np.random.default_rng(0)
    x = rng.normal(size=800)
    z = rng.normal(0.7 * x, 0.7)
    data = pd.DataFrame({"y": rng.normal(x + 0.2 * z), "x": rng.normal(x, 0.4), "z": z})
    model = me.Model("y ~ x + z", data, covariates=["x"])
    sweep = model.sensitivity(error_sd=[0, 0.7], engine="builtin")
    there = model.sensitivity(error_sd=[sweep.crossings()["value"][0]], engine="builtin").contrast().iloc[1]
    assert abs(there["lower"]) < 0.15 * there["sd"] and set(sweep.summary()["value"]) == {0, 0.7}
    sweep.plot().draw()


def test_the_second_opinion_stands_beside_the_fit_on_its_scale(small):
    data = small.dropna(subset=["w1", "w2"])
    comparison = replicated(data, "y ~ x").compare("builtin")
    mean, error = (data["w1"] + data["w2"]) / 2, ((data["w1"] - data["w2"]) ** 2).mean() / 4
    calibrated = 3 * mean.cov(data["y"]) / (mean.var() - error)
    ours = comparison.contrast(steps={"x": 3}).set_index("model").loc["second_opinion"]
    assert ours["median"] == pytest.approx(calibrated, abs=0.1 * ours["sd"])
    table = comparison.fits["joint"].table(steps={"x": 3}, second_opinion=True)
    assert table.iloc[0]["Second opinion: difference (95% CI)"].startswith(f"{ours['median']:.1f}")
    assert "regression calibration" in repr(comparison) and "beta[" not in repr(comparison)


def test_the_commands_give_what_python_gives(stratified, cli, tmp_path):
    stratified.save(saved := tmp_path / "fit.inlame")
    assert cli("describe", saved, "--by", "group")[1] == stratified.describe("group", "markdown")
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(cli("test", saved, "z", "--csv")[1])), stratified.test("z"))
    assert "Give --out" in cli("table", saved, "--format", "docx")[2]
    assert cli("table", saved, "--format", "docx", "--out", tmp_path)[0] == 0
    assert (tmp_path / "table.docx").read_bytes() == stratified.table("docx")
    assert cli("standardise", saved, "--covariate", "group", "--times", 100, 400, "--out", tmp_path)[0] == 0
    wanted = stratified.standardise("group", times=[100, 400])
    np.testing.assert_allclose(pd.read_csv(tmp_path / "standardised.csv")["median"], wanted["median"])


def test_a_printout_ends_with_the_answer(crossed, cli, tmp_path):
    assert repr(crossed).index("tau_outcome") < repr(crossed).index("Difference (95% CrI)")
    model = FEATURES.parent / "cholesterol/model.yaml"
    printed = cli("fit", model, "--out", tmp_path, "--no-report", "--engine", "builtin")[1]
    assert "alpha[" not in printed and "(95% CrI)" in "".join(printed.splitlines()[-8:])
