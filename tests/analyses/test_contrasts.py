"""Contrasts, curves, averages and tables, against statsmodels and against the draws."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import inla_me as me
from inla_me.output.numbers import with_interval
from support import FEATURES, fit_quietly, replicated, row

STUDY = pd.read_csv(FEATURES / "study.csv")


def fitted(formula, data=STUDY, **keys):
    return fit_quietly(me.Model(formula, data, **keys))


def assert_summarises(result, draws):
    """To within the sampling error between a marginal and the draws."""
    wanted = np.quantile(draws, [0.025, 0.5, 0.975])
    np.testing.assert_allclose(result[["lower", "median", "upper"]].astype(float), wanted, atol=0.2 * np.std(draws))


@pytest.fixture(scope="module")
def logistic():
    return fit_quietly(replicated(STUDY, "case ~ x * group + z", family="binomial"))


def test_a_step_is_the_coefficient_times_it_and_agrees_with_the_summary(logistic):
    result, slope = logistic.contrast("z", step=-2).iloc[0], row(logistic.summary(), "beta[z]")
    assert (result["contrast"], result["measure"]) == ("per -2", "odds ratio")
    assert [result["upper"], result["lower"]] == pytest.approx(np.exp([-2 * slope["lower"], -2 * slope["upper"]]))
    assert result["probability_above"] == pytest.approx((logistic.draws()["beta[z]"] < 0).mean(), abs=0.02)


def test_an_interaction_is_quoted_for_each_category_and_equals_the_sum_of_coefficients(logistic):
    draws, table = logistic.draws(), logistic.contrast("x", scale="link")
    assert table["contrast"].tolist() == [f"per 10, at group = {level}" for level in "abc"]
    wanted = 10 * (draws["beta[x]"] + draws["beta[x:group[T.b]]"])
    assert_summarises(table.iloc[1], wanted)
    combined = logistic.contrast({"beta[x]": 10, "x:group[T.b]": 10}).iloc[0]
    assert combined["contrast"] == "10 beta[x] + 10 beta[x:group[T.b]]"
    assert_summarises(combined, np.exp(wanted))
    between = logistic.contrast("group", "c", reference="b", at={"x": 4}, scale="link").iloc[0]
    b, c = (draws[f"beta[group[T.{each}]]"] + 4 * draws[f"beta[x:group[T.{each}]]"] for each in "bc")
    assert_summarises(between, c - b)


def test_each_kind_of_term_gets_a_contrast_that_suits_it():
    data = STUDY.assign(grams=STUDY["cost"] * 1e4, code=STUDY["tries"] % 3, sex=1 + STUDY["ill"])
    fit = fitted("y ~ grams + log(days) + poly(z, 2) + I(dose > 6) + C(code, ref=2) + sex + (1 | clinic)", data)
    table, draws = fit.contrast().set_index("covariate"), fit.draws()
    assert table.loc[["days", "code", "sex"], "contrast"].tolist() == ["per doubling", "0 vs 2", "1 vs 2", "2 vs 1"]
    assert table.loc["grams", "contrast"] in ("per 1000000", "per 2000000", "per 5000000")
    assert table.loc["dose", "contrast"] == "> 6 vs ≤ 6"
    assert len(table.loc["z"]) == 2 and (table["measure"] == "difference").all()
    assert_summarises(table.loc["days"], np.log(2) * draws["beta[log(days)]"])
    assert_summarises(table.loc["dose"], draws.filter(like="dose").iloc[:, 0])


def test_contrasts_follow_true_values_through_their_scales_and_categories(small):
    data = small.assign(share=1 / (1 + np.exp(-small["z"])), sex=1 + small["sick"], lead=np.exp(small["w1"] / 3))
    data.loc[1:3, ["share", "sex", "g"]] = np.nan
    keys = {"share": {"scale": "logit"}, "lead": {"scale": "log"}, "sex": {}, "g": {}}
    model = me.Model(
        "y ~ share + log(lead) + sex + g", data, covariates={k: v | {"imputation": "1"} for k, v in keys.items()}
    )
    fit = fit_quietly(model, draws=500)
    means, table = fit.summary().set_index("parameter")["mean"], fit.contrast()
    assert table["contrast"].tolist() == ["per 0.2", "per doubling", "2 vs 1", "b vs a", "c vs a"]
    np.testing.assert_allclose(table["mean"], means.iloc[1:6] * [0.2, np.log(2), 1, 1, 1], rtol=1e-6)
    assert fit.contrast("share", step=3)["mean"][0] == pytest.approx(3 * means["beta[share]"])
    average = fit.contrast("sex", scale="average_difference").iloc[0]
    assert average["mean"] == pytest.approx(means["beta[sex]"], abs=0.2 * average["sd"])


@pytest.mark.thorough
def test_a_smooth_curve_finds_a_u():
    rng = np.random.default_rng(4)
    x = rng.uniform(-2, 2, 300)
    fit = fit_quietly(me.Model("y ~ s(x)", pd.DataFrame({"x": x, "y": x**2 + rng.normal(0, 0.3, 300)})), draws=500)
    np.testing.assert_allclose(fit.curve("x", reference=0, values=[-1.5, 1])["median"], [2.25, 1], atol=0.2)
    bend = fit.test().set_index("hypothesis").loc["a straight line"]
    assert bend["p_value"] < 1e-10 and 4 < bend["df"] < 8


def test_a_spline_curve_agrees_with_maximum_likelihood():
    curve = fitted("count ~ bs(z, 4) + group", family="poisson").curve("z", reference=0, values=[-1.5, 0, 1])
    peer = smf.poisson("count ~ bs(z, df=4) + group", STUDY).fit(disp=0)
    rates = peer.predict(pd.DataFrame({"z": [-1.5, 0, 1], "group": "a"}))
    assert (abs(curve["median"] - rates / rates[1]) <= 0.15 * curve["sd"]).all()
    assert curve.loc[1, ["lower", "upper", "measure"]].tolist() == [1, 1, "rate ratio"]


def test_an_accelerated_model_gives_the_same_hazard_ratio():
    first, second = (fitted("surv(days, died) ~ z", family="weibull", variant=v).contrast("z", step=1) for v in (0, 1))
    assert second["median"][0] == pytest.approx(first["median"][0], abs=0.15 * first["sd"][0])


def test_competing_risks_get_a_contrast_and_a_curve_for_each_cause():
    data = STUDY.assign(status=STUDY["died"] * (1 + (STUDY["z"] > 0.3)))
    fit = fitted("surv(days, factor(status)) ~ z", data, family="weibull")
    ratios = np.exp(fit.summary().set_index("parameter").loc[["beta[1, z]", "beta[2, z]"], "median"])
    table = fit.contrast()
    assert table["contrast"].tolist() == ["per 1, at status = 1", "per 1, at status = 2"]
    np.testing.assert_allclose(table["median"], ratios)
    assert fit.curve("z", reference=0, values=[1], at={"status": 2})["median"][0] == pytest.approx(ratios.iloc[1])


def test_an_average_risk_difference_agrees_with_the_marginal_effect():
    data = STUDY.assign(exposed=1 * (STUDY["w1"].fillna(0) > 5))
    margins = smf.logit("case ~ exposed + z", data).fit(disp=0).get_margeff(dummy=True)
    ours = fitted("case ~ exposed + z", data, family="binomial").contrast("exposed", scale="average_difference").iloc[0]
    assert ours["measure"] == "average risk difference"
    assert ours["mean"] == pytest.approx(margins.margeff[0], abs=0.15 * ours["sd"])
    assert ours["sd"] == pytest.approx(margins.margeff_se[0], rel=0.08)


def test_an_average_moves_each_row_from_its_own_true_values(small):
    keys = {"x": {"observed": ["w1", "w2"], "errors": "classical", "imputation": "z"}, "g": {"imputation": "1"}}
    data = small.assign(g=small["g"].mask(small.index < 20))
    fit = fit_quietly(me.Model("sick ~ x + g + z", data, family="binomial", covariates=keys), draws=500)
    draws = fit.draws().rename(columns=lambda name: name[5:-1]).head(400)
    differences = []
    for (_, beta), copy in zip(draws.iterrows(), fit.impute(400), strict=True):
        by_group = copy["g"].map({"a": 0, "b": beta["g[T.b]"], "c": beta["g[T.c]"]})
        link = (beta["Intercept"] + beta["x"] * copy["x"] + beta["z"] * copy["z"] + by_group).to_numpy()
        differences.append(np.mean(expit(link + 3 * beta["x"]) - expit(link)))
    ours = fit.contrast("x", step=3, scale="average_difference").iloc[0]
    assert ours["mean"] == pytest.approx(np.mean(differences), abs=0.15 * ours["sd"])
    assert ours["sd"] == pytest.approx(np.std(differences), rel=0.1)


@pytest.mark.parametrize("family", ["weibull", "cox"])
def test_an_average_risk_by_a_time_follows_the_survival_curves(family):
    data = STUDY.head(150)
    fit = fitted("surv(days, died) ~ z + group", data, family=family)
    risks = [1 - fit.survival(data.assign(z=z), times=[500])["mean"].mean() for z in (1.0, 0.0)]
    ours = fit.contrast("z", 1, reference=0, scale="average_difference", time=500).iloc[0]
    assert ours["mean"] == pytest.approx(risks[0] - risks[1], abs=0.1 * ours["sd"])


def test_a_made_up_value_may_equal_a_missing_code(small):
    fit = fitted("y ~ z", small, missing_values=[9])
    assert fit.contrast("z", 9, reference=0)["mean"][0] == pytest.approx(9 * row(fit.summary(), "beta[z]")["mean"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"covariate": "X"}, "Did you mean 'x'"),
        ({"covariate": "group", "value": "d"}, "no category 'd'"),
        ({"covariate": "group", "step": 1}, "holds categories"),
        ({"covariate": "x", "step": 0}, "other than 0"),
        ({"covariate": "x", "value": 1, "step": 1}, "either"),
        ({"covariate": "x", "value": np.nan}, "finite number"),
        ({"covariate": "x", "at": {"x": 1}}, "other covariates"),
        ({"covariate": "x", "time": 3}, "average"),
        ({"covariate": "x", "time": 3, "scale": "average_ratio"}, "for survival"),
        ({"covariate": {"beta[w]": 1}}, "no coefficient"),
        ({"step": 1}, "Name the covariate"),
    ],
)
def test_a_bad_contrast_is_explained(logistic, arguments, message):
    with pytest.raises(me.InputError, match=message):
        logistic.contrast(**arguments)


def test_a_comparison_draws_the_flatter_naive_curve_and_no_repeated_model():
    comparison = replicated(STUDY.dropna(subset="w1")).compare("builtin")
    ends = comparison.curve("x", reference=0, values=[10]).set_index("model")["mean"]
    slopes = comparison.summary().query("parameter == 'beta[x]'").set_index("model")["mean"]
    np.testing.assert_allclose(ends, 10 * slopes)
    assert ends["naive"] < 0.9 * ends["joint"]
    for plot in (comparison.plot(), comparison.plot_curve("x")):
        assert sorted(name.split()[0] for name in plot.data["model"].unique()) == ["joint", "naive"]
    comparison.plot_curve("x").draw()


def test_a_table_for_a_paper_keeps_the_users_text_as_text(small):
    fit, label = fit_quietly(replicated(small)), r"50% <b> a_b & \x | $y$"
    frame, slope = fit.table(steps={"x": 3}), row(fit.summary(), "beta[x]")
    assert list(frame.columns[2:]) == ["Corrected difference (95% CrI)", "Naive difference (95% CrI)"]
    assert frame.iloc[0, 2] == "{:.2f} ({:.2f} to {:.2f})".format(*3 * slope[["median", "lower", "upper"]])
    assert r"| 50% \<b\> a\_b \& \\x \| \$y\$ |" in fit.table("markdown", labels={"x": label}, naive=False)
    latex = fit.table("latex", labels={"x": label}, naive=False)
    assert r"50\% \textless{}b\textgreater{} a\_b \& \textbackslash{}x \textbar{} \$y\$ & per 2" in latex


@pytest.mark.parametrize(
    ("numbers", "is_ratio", "words"),
    [
        ((1.00001, 0.99953, 1.00046), True, "1.00001 (0.99953 to 1.00046)"),
        ((2.5, 0.004, 1234.5), True, "2.50 (0.004 to 1,234)"),
        ((-0.001, -52.2, 49.9), False, "0 (-52 to 50)"),
        ((3.2e-12, 1.1e-12, 5.3e-12), False, "3.20e-12 (1.10e-12 to 5.30e-12)"),
    ],
)
def test_the_ends_of_an_interval_never_print_alike(numbers, is_ratio, words):
    assert " ".join(with_interval(*numbers, is_ratio=is_ratio)) == words
