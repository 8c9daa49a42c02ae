"""The second opinion is what calibration by hand and R's mice give, and it speaks only when it should."""

import pickle
import subprocess
from io import StringIO

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import inla_me as me
from broken_designs import BROKEN, RIGHT, of, study
from inla_me.opinion import second_opinion
from support import fit_quietly


def fitted(made):
    return fit_quietly(made.model(), draws=500)


def slopes(fit):
    marginals = second_opinion(fit._result).marginals
    return pd.DataFrame([(each.mean, each.sd) for each in marginals.values()], [name[5:-1] for name in marginals])


def assert_agrees(fit, estimates, standard_errors=None):
    mean, sd = slopes(fit).loc[list(estimates.index)].to_numpy().T
    assert np.abs((mean - estimates) / sd).max() < 0.25
    if standard_errors is not None:
        assert np.allclose(sd, standard_errors, rtol=0.15)


def finding(fit):
    return fit.checks().set_index("check").loc["second opinion"]


def in_r(code, data, folder):
    data.to_csv(folder / "data.csv", index=False)
    start = "d <- read.csv('data.csv', na.strings = '', stringsAsFactors = TRUE); set.seed(1)\n"
    (folder / "script.R").write_text(start + code)
    done = subprocess.run(["Rscript", "script.R"], cwd=folder, capture_output=True, text=True, check=True)
    return pd.read_csv(StringIO(done.stdout), index_col=0)


def calibrated(data, names=("w",), exact=("z",)):
    """The best linear prediction from two replicates of each covariate, with matrices as in the textbooks."""
    means = np.column_stack([(data[f"{name}1"] + data[f"{name}2"]) / 2 for name in names])
    noise = np.diag([np.mean((data[f"{name}1"] - data[f"{name}2"]) ** 2) / 4 for name in names])
    known = sm.add_constant(data[list(exact)].to_numpy())
    expected = known @ np.linalg.lstsq(known, means)[0]
    whole = np.atleast_2d(np.cov((means - expected).T))
    return expected + (means - expected) @ np.linalg.solve(whole, whole - noise)


def by_statsmodels(family, data, columns):
    if family == "cox":
        return pd.Series(sm.PHReg(data.t, data[columns], data.y, ties="efron").fit().params, columns)
    kinds = {"gaussian": sm.families.Gaussian, "binomial": sm.families.Binomial, "poisson": sm.families.Poisson}
    return sm.GLM(data.y, sm.add_constant(data[columns]), kinds[family]()).fit().params[columns]


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "cox"])
def test_it_is_calibration_by_hand(family):
    made = study(np.random.default_rng(0), 800, "twice", family, slope=0.8)
    fit = fitted(made)
    assert_agrees(fit, by_statsmodels(family, made.data.assign(x=calibrated(made.data)), ["x", "z"]))
    assert second_opinion(fit._result).method == "regression calibration"


def test_its_standard_errors_are_those_of_a_bootstrap_of_both_steps():
    made, rng = study(np.random.default_rng(1), 800, "twice", slope=2.0, error=1.3), np.random.default_rng(0)

    def estimate(data):
        return np.linalg.lstsq(np.column_stack([calibrated(data), data.z, np.ones(800)]), data.y)[0][:2]

    resampled = [estimate(made.data.iloc[rng.integers(800, size=800)]) for _ in range(400)]
    assert_agrees(fitted(made), pd.Series(estimate(made.data), ["x", "z"]), np.std(resampled, axis=0))


def test_two_noisy_covariates_are_calibrated_together():
    made = RIGHT["two covariates, Cox"](np.random.default_rng(0), 600)
    x, v = calibrated(made.data, "wv").T
    assert_agrees(fitted(made), by_statsmodels("cox", made.data.assign(x=x, v=v), ["x", "v", "z"]))


def test_a_square_is_replaced_by_its_expectation():
    made = of("known SD", outcome=lambda rng, d: rng.normal(d.truth**2), right="x + I(x^2)")(
        np.random.default_rng(0), 1000
    )
    data, reliability = made.data, 1 - 1 / made.data.x.var()
    mean = data.x.mean() + reliability * (data.x - data.x.mean())
    square = mean**2 + reliability
    by_hand = by_statsmodels("gaussian", data.assign(x=mean, square=square), ["x", "square"])
    assert np.allclose(slopes(fitted(made))[0], by_hand, atol=0.005)


def test_a_misread_category_is_replaced_by_its_predictive_value():
    rng = np.random.default_rng(0)
    x = rng.random(2000) < 0.4
    data = pd.DataFrame({"x": 1 * (rng.random(2000) < np.where(x, 0.8, 0.1)), "y": rng.normal(x)})
    priors = {"sensitivity": me.Fixed(value=0.8), "specificity": me.Fixed(value=0.9)}
    fit = fit_quietly(me.Model("y ~ x", data, covariates={"x": {"errors": "misclassification"}}, priors=priors))
    share = (data.x.mean() - 0.1) / 0.7
    predictive = np.where(data.x, 0.8 * share / data.x.mean(), 0.2 * share / (1 - data.x.mean()))
    assert_agrees(fit, by_statsmodels("gaussian", data.assign(x=predictive), ["x"]))


MICE = """
m <- mice::mice(d, m = 80, maxit = 3, printFlag = FALSE{settings})
s <- summary(mice::pool(with(m, {model})))
write.csv(data.frame(s$estimate, s$std.error, row.names = sub("^diet(.)$", "diet[T.\\\\1]", s$term)))
"""


@pytest.mark.r
@pytest.mark.thorough
@pytest.mark.parametrize("family", ["gaussian", "binomial", "cox"])
def test_it_is_mice(family, tmp_path):
    rng = np.random.default_rng(0)
    made = study(rng, 600, "gaps", family, right="x + z + v + diet")
    data, truth = made.data[[*(["t"] if family == "cox" else []), "y", "x", "z"]], made.data.truth
    diet = np.array(list("abc"))[np.argmax(np.outer(truth, [0, 0.5, -0.5]) + rng.gumbel(size=(600, 3)), axis=1)]
    data = data.assign(v=rng.normal(0.5 * truth), diet=diet)
    data[["v", "diet"]] = data[["v", "diet"]].mask(rng.random((600, 2)) < 0.2)
    code = MICE.format(model=f"glm(y ~ x + z + v + diet, family = {family})", settings="")
    if family == "cox":
        code = "library(survival); d$hazard <- mice::nelsonaalen(d, t, y); p <- mice::make.predictorMatrix(d); "
        code += "p[, 't'] <- 0; "
        code += MICE.format(model="coxph(Surv(t, y) ~ x + z + v + diet)", settings=", predictorMatrix = p")
    by_mice = in_r(code, data, tmp_path).drop("(Intercept)", errors="ignore")
    fit = fit_quietly(me.Model(made.formula, data, family=family, impute_missing=True), draws=500)
    assert_agrees(fit, by_mice.iloc[:, 0], by_mice.iloc[:, 1])


@pytest.mark.r
@pytest.mark.thorough
def test_with_random_effects_it_is_lmer_on_calibrated_values(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    y = rng.normal(rng.normal(x, 0.7)[:, None] + np.outer(0.2 * x, range(4)), 0.7)
    who, time = np.nonzero(np.cumprod(np.column_stack([np.ones(400), y[:, :3] < rng.logistic(1, 1, (400, 3))]), axis=1))
    people = pd.DataFrame({"id": range(400), "w1": rng.normal(x), "w2": rng.normal(x)})
    data = people.assign(x=calibrated(people, exact=())).iloc[who].assign(time=time, y=y[who, time])
    by_lmer = in_r("write.csv(lme4::fixef(lme4::lmer(y ~ x * time + (1 | id), d)))", data, tmp_path)
    keys = {"x": {"observed": ["w1", "w2"], "errors": "classical", "subject": "id"}}
    fit = fit_quietly(me.Model("y ~ x * time + (1 | id)", data.drop(columns="x"), covariates=keys), draws=500)
    assert_agrees(fit, by_lmer.iloc[1:, 0])


def test_in_a_survey_it_is_weighted_and_clustered():
    rng = np.random.default_rng(0)
    made = study(rng, 1200, "twice", outcome=lambda rng, d: rng.normal(d.truth * (1 + d.g)), error=0.1)
    data = made.data.assign(weight=1 + 4 * made.data.g, area=np.arange(1200) // 20)
    made.data = data = data.assign(y=data.y + rng.normal(size=60)[data.area] * data.z)
    made.keys = {"survey": {"weights": "weight", "cluster": "area"}}
    columns = sm.add_constant(data.assign(x=calibrated(data))[["x", "z"]])
    weighted = sm.WLS(data.y, columns, data.weight).fit(cov_type="cluster", cov_kwds={"groups": data.area})
    assert_agrees(fitted(made), weighted.params[1:], weighted.bse[1:])


@pytest.mark.parametrize(
    "name",
    ["long-tailed costs, gamma, replicates", "overdispersed counts, Berkson", "repeated counts, no random effect"],
)
def test_it_warns_when_the_true_values_absorb_a_misfit(name):
    fit = fitted(BROKEN[name](np.random.default_rng(0), 1500))
    assert finding(fit)["breached"] and "Likely causes" in fit.warnings[-1] == finding(fit)["message"]


def test_the_shrinkage_of_a_strong_hazard_ratio_is_no_alarm():
    fit = fitted(RIGHT["strong cox, twice"](np.random.default_rng(0), 2000))
    joint = fit.summary().set_index("parameter").loc["beta[x]"]
    assert joint["mean"] - slopes(fit).loc["x", 0] > 4 * joint["sd"]
    assert finding(fit)["size"] < 1 and "beyond what its approximations explain" in finding(fit)["measure"]


def test_many_rows_are_checked_on_a_sample_and_shown_whole():
    made = BROKEN["skewed outcome, gaps"](np.random.default_rng(0), 12_000)
    fit = fitted(made)
    assert "on 6,000 random rows" in finding(fit)["measure"]
    assert second_opinion(fit._result).rows.is_whole


def test_a_stored_fit_has_the_same_second_opinion():
    fit = fitted(study(np.random.default_rng(0), 200, "twice or never"))
    pd.testing.assert_frame_equal(slopes(pickle.loads(pickle.dumps(fit))), slopes(fit))
    assert second_opinion(fit._result).method == "regression calibration and chained imputation from donors"


@pytest.mark.parametrize(
    ("keys", "reason"), [({"missingness": "x"}, "missing not at random"), ({"lower_limit": -1}, "detection limit")]
)
def test_where_there_is_none_the_checks_say_why(keys, reason):
    made = study(np.random.default_rng(0), 200, "gaps")
    made.x = keys
    found = finding(fitted(made))
    assert found["measure"].startswith("skipped: ") and reason in found["measure"] and not found["breached"]
