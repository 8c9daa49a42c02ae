"""What is derived from one fit, against closed forms and standard tools."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats

import inla_me as me
from inla_me.analyses.evidence import log_marginal_likelihood
from support import feature_model, replicated, row

KNOWN = {"alpha[x, Intercept]": 0, "alpha[x, z]": 5, "beta[x]": 0.15, "beta[z]": -0.4}


def nearly_known(data, outcome, family):
    """Every parameter is fixed but the intercept, which its prior pins at 0.5."""
    priors = {name: me.Fixed(value=value) for name, value in KNOWN.items()}
    priors |= {
        "tau_imputation": me.Fixed(sd=10),
        "tau_classical": me.Fixed(sd=6),
        "beta[Intercept]": me.Normal(0.5, 1e-5),
    }
    with pytest.warns(me.InlaMeWarning, match="repeats its prior"):
        return replicated(data, f"{outcome} ~ x + z", family=family, priors=priors).fit("builtin")


def on_a_grid(data):
    """Points x, and each row's density of x given its readings."""
    x = np.linspace(-80, 80, 4001)[:, None]
    density = stats.norm.pdf(x, 5 * data.z.to_numpy(), 10)
    for reading in (data.w1, data.w2):
        density *= np.nan_to_num(stats.norm.pdf(reading, x, 6), nan=1)
    return x, density / density.sum(axis=0), 0.5 + 0.15 * x - 0.4 * data.z.to_numpy()


@pytest.mark.parametrize(("outcome", "family"), [("case", "binomial"), ("catch", "poisson")])
@pytest.mark.filterwarnings("ignore::inla_me.InlaMeWarning")
def test_true_values_waic_and_imputations_against_a_grid(outcome, family, study):
    data = study.head(60).set_axis([f"p{n}" for n in range(60)])
    fit, (x, prior, eta) = nearly_known(data, outcome, family), on_a_grid(data)
    likelihood = (
        stats.bernoulli.pmf(data.case, special.expit(eta))
        if family == "binomial"
        else stats.poisson.pmf(data.catch, np.exp(eta))
    )
    posterior = prior * likelihood / (prior * likelihood).sum(axis=0)
    mean = (x * posterior).sum(axis=0)
    sd = np.sqrt(((x - mean) ** 2 * posterior).sum(axis=0))
    true = fit.true_values(0.9)
    assert list(true["row"]) == list(data.index) and list(true["imputed"]) == list(data.w1.isna() & data.w2.isna())
    np.testing.assert_allclose(true[["mean", "sd"]].T, [mean, sd], atol=0.02)
    for end, probability in (("lower", 0.05), ("upper", 0.95)):
        assert np.abs((true[end] - x[np.argmax(posterior.cumsum(axis=0) > probability, axis=0), 0]) / sd).max() < 0.05
    assert fit.waic()["waic"] == pytest.approx(-2 * np.log((prior * likelihood).sum(axis=0)).sum(), abs=0.05)
    scores = (np.array([copy.x for copy in fit.impute(600)]) - mean) / sd
    assert np.abs(scores.mean(axis=0)).max() < 0.17 and scores.std() == pytest.approx(1, abs=0.02)


def test_predictions_from_true_values_from_readings_and_from_none(study):
    fit, new = nearly_known(study.head(60), "case", "binomial"), study.tail(30)[["z", "w1", "w2"]]
    for given, readings in ((new, new), (new[["z"]], new.assign(w1=np.nan, w2=np.nan))):
        _, density, eta = on_a_grid(readings)
        predicted = fit.predict(given)
        assert predicted.index.equals(new.index)
        np.testing.assert_allclose(predicted["mean"], (density * special.expit(eta)).sum(axis=0), atol=0.015)
    exact = fit.predict(new.assign(x=3.0), scale="link")
    np.testing.assert_allclose(exact[["lower", "upper"]].T, [0.95 - 0.4 * new.z] * 2, atol=1e-3)


def test_predictions_match_least_squares_in_the_limit_of_no_error(study):
    formula, new = "y ~ high * group + poly(z, 2) + scale(dose)", study.tail(4).assign(group="b")
    fit = me.Model(formula, study, covariates={"high": {"errors": "classical", "error_sd": 1e-3}}).fit("builtin")
    standard = smf.ols("y ~ high * group + z + I(z**2) + dose", study).fit().get_prediction(new).summary_frame()
    for given in (None, "high"):
        np.testing.assert_allclose(
            fit.predict(new, true_values=given)[["lower", "upper"]],
            standard[["mean_ci_lower", "mean_ci_upper"]],
            atol=0.02,
        )
    np.testing.assert_allclose(
        fit.predict(new, scale="outcome")[["lower", "upper"]], standard[["obs_ci_lower", "obs_ci_upper"]], atol=0.08
    )
    with pytest.raises(me.InputError, match="'d', which the fit never saw"):
        fit.predict(new.assign(group="d"))


@pytest.mark.parametrize("engine", ["builtin", pytest.param("rinla", marks=pytest.mark.rinla)])
@pytest.mark.filterwarnings("ignore::inla_me.InlaMeWarning")
def test_a_missing_outcome_is_predicted_on_the_response_scale(engine, study):
    data = study.assign(count=study["count"].mask(study.index < 20))
    fit = me.Model("count ~ high + offset(log(tries))", data, family="poisson").fit(engine)
    standard = smf.glm(
        "count ~ high", data.iloc[20:], family=sm.families.Poisson(), exposure=data.tries.iloc[20:]
    ).fit()
    np.testing.assert_allclose(
        fit.predict()["mean"][:20], standard.predict(data[:20], exposure=data.tries[:20]), rtol=0.01
    )


def test_a_true_value_needs_no_berkson_sd():
    fit = feature_model("known-sds").fit("builtin")
    predicted = fit.predict(pd.DataFrame({"dose": [0]}), true_values="dose")
    assert predicted["sd"].item() == pytest.approx(row(fit.summary(), "beta[Intercept]")["sd"], rel=0.05)


def test_a_new_group_is_more_uncertain_than_a_fitted_one(study):
    fit = me.Model("y_crossed ~ high + (1 | clinic)", study).fit("builtin")
    standard = smf.mixedlm("y_crossed ~ high", study, groups=study.clinic).fit()
    effects = fit.effects()
    np.testing.assert_allclose(
        effects["mean"], [standard.random_effects[int(level)].iloc[0] for level in effects["level"]], atol=0.04
    )
    known, unknown = fit.predict(pd.DataFrame({"high": 0, "clinic": [3, 99]}))["sd"]
    assert known < 0.25 and unknown == pytest.approx(row(fit.summary(sds=True), "sd_group[clinic]")["mean"], rel=0.1)


@pytest.mark.parametrize("keys", [{"family": "weibull"}, {"family": "weibull", "variant": 1}, {"family": "cox"}])
def test_survival_curves_follow_kaplan_meier(keys):
    rng = np.random.default_rng(4)
    high = rng.integers(0, 2, 3000)
    death = 900 * rng.weibull(1.5, 3000) / (1 + high)
    data = pd.DataFrame({"high": high, "days": np.minimum(death, 1200), "died": death < 1200})
    fit, times = me.Model("surv(days, died) ~ high", data, **keys).fit("builtin"), [0, 300, 800]
    new = pd.DataFrame({"high": [0, 1]}, index=["low", "high"])
    curves, medians = fit.survival(new, times=times), fit.predict(new)["median"]
    for label, value in new["high"].items():
        estimate = sm.SurvfuncRight(data.days[data.high == value], data.died[data.high == value])
        expected = np.interp(times, [0, *estimate.surv_times], [1, *estimate.surv_prob])
        np.testing.assert_allclose(curves.loc[curves["row"] == label, "mean"], expected, atol=0.025)
        assert fit.survival(new.loc[[label]], times=[medians[label]])["median"].item() == pytest.approx(0.5, abs=0.01)


def test_both_weibull_variants_give_the_same_hazard_ratios_and_links_in_the_users_units(study):
    fits = [
        me.Model("surv(days, died) ~ z", study, family="weibull", variant=variant).fit("builtin") for variant in (0, 1)
    ]
    ratios = [row(fit.summary(ratios=True), "hazard_ratio[z]") for fit in fits]
    np.testing.assert_allclose(*ratios, atol=0.006)
    for fit in fits:
        intercept = row(fit.summary(), "beta[Intercept]")
        assert fit.predict(pd.DataFrame({"z": [0]}), scale="link")["mean"].item() == pytest.approx(
            intercept["mean"], abs=0.05 * intercept["sd"]
        )


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "formula", "family"),
    [
        ("several-covariates", "y_two ~ x + x1 + z", sm.families.Gaussian()),
        ("cloglog", "case ~ x + z", sm.families.Binomial(sm.families.links.CLogLog())),
        ("missing-categories", "y_habits ~ x + smokes + diet + z", sm.families.Gaussian()),
    ],
)
def test_rubins_rules_reproduce_the_joint_fit(name, formula, family):
    fit = feature_model(name).fit("builtin")
    fits = [smf.glm(formula, copy, family=family, missing="raise").fit() for copy in fit.impute(150)]
    estimates, variances = pd.DataFrame([each.params for each in fits]), pd.DataFrame([each.bse**2 for each in fits])
    for term, sd in np.sqrt(variances.mean() + estimates.var()).items():
        joint = row(fit.summary(), f"beta[{term}]")
        assert estimates[term].mean() == pytest.approx(joint["mean"], abs=0.2 * joint["sd"])
        assert sd == pytest.approx(joint["sd"], rel=0.1)


def test_imputations_keep_what_was_observed():
    data = pd.read_csv(me.example_path().with_name("nhanes2.csv")).astype({"hyp": "category"}).iloc[::-1]
    copies = me.Model("chl ~ bmi + hyp", data, covariates={"bmi": {}, "hyp": {}}).fit("builtin").impute(2)
    for copy in copies:
        assert copy.notna().all().all()
        pd.testing.assert_frame_equal(copy.where(data.notna()), data, check_exact=True)
    assert not copies[0].equals(copies[1])


def test_category_probabilities_follow_bayes_rule(study):
    priors = {
        "sensitivity": me.Fixed(value=0.8),
        "specificity": me.Fixed(value=1),
        "alpha": me.Fixed(value=0),
        "beta[admits]": me.Fixed(value=0),
    }
    covariates = {"admits": {"errors": "misclassification", "imputation": "1"}}
    table = me.Model("y ~ admits", study, covariates=covariates, priors=priors).fit("builtin").true_categories()
    np.testing.assert_allclose(table.query("category == '1'")["probability"], np.where(study.admits, 1, 0.2 / 1.2))


def test_other_scales_and_arviz(study):
    fit = replicated(study, "case ~ x + z", family="binomial").fit("builtin")
    draws, shown = fit.draws(), fit.summary(sds=True, ratios=True)
    for name, values in {
        "odds_ratio[z]": np.exp(draws["beta[z]"]),
        "sd_classical[x]": draws["tau_classical[x]"] ** -0.5,
    }.items():
        np.testing.assert_allclose(
            row(shown, name)[["mean", "sd", "lower"]], [values.mean(), values.std(), values.quantile(0.025)], rtol=0.03
        )
    np.testing.assert_array_equal(fit.to_arviz().posterior["beta[x]"][0], draws["beta[x]"])
    with pytest.raises(me.InputError, match="not log ratios"):
        replicated(study).fit("builtin").summary(ratios=True)
    with pytest.raises(me.InputError, match=r"such as 0\.95"):
        fit.summary(95)


def test_waic_is_near_aic_and_in_the_users_units(study):
    data = study.assign(y=study.y * 1000)
    assert me.Model("y ~ z", data).fit("builtin").waic()["waic"] == pytest.approx(
        smf.ols("y ~ z", data).fit().aic + 2, abs=1
    )


def test_a_fitted_row_is_predicted_without_its_own_outcome(study):
    fit = replicated(study, "case ~ x + z", family="binomial").fit("builtin")
    for scale in ("response", "outcome"):
        pd.testing.assert_frame_equal(fit.predict(scale=scale), fit.predict(study[["z", "w1", "w2"]], scale=scale))


def test_the_marginal_likelihoods_of_berkson_and_classical_error_are_of_the_same_data(study):
    def evidence(formula, **keys):
        return log_marginal_likelihood(
            me.Model(formula, study, covariates={"high": keys} if keys else {}).fit("builtin")._result
        )

    # With next to no error, both are the regression of the outcome times that of the reading.
    factored = evidence("y ~ high + z") + evidence("high ~ z")
    assert evidence("y ~ high + z", errors="berkson", berkson_sd=1e-3) == pytest.approx(factored, abs=0.2)
    assert evidence("y ~ high + z", errors="classical", error_sd=1e-3) == pytest.approx(factored, abs=0.2)
