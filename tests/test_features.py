"""The manual's examples against JAGS, and features in combination on both engines."""

import numpy as np
import pandas as pd
import pytest

import inla_me as me
from accuracy import assert_close
from inla_me.engines.builtin.planner import prefers_integrals
from inla_me.engines.rinla.lowering import cannot_fit as rinla_cannot_fit
from support import DATA, SHARED_DATA, design_of, feature_examples, feature_model, fit_quietly, replicated, row

BUILTIN_ONLY = [name for name in feature_examples() if rinla_cannot_fit(design_of(feature_model(name)))]


def from_jags(name):
    return pd.read_csv(DATA / "jags" / f"{name}.csv")


def test_the_manual_has_an_example_for_each_posterior_from_jags():
    assert set(feature_examples()) == {path.stem for path in (DATA / "jags").glob("*.csv")}


def thorough_if_sampled(name):
    return pytest.param(name, marks=[] if prefers_integrals(design_of(feature_model(name))) else [pytest.mark.thorough])


@pytest.mark.parametrize("name", [thorough_if_sampled(name) for name in feature_examples()])
def test_builtin_agrees_with_jags(name):
    fit = fit_quietly(feature_model(name), draws=6000)
    assert not [text for text in fit.warnings if "converge" in text]
    assert_close(fit.summary(), from_jags(name), 0.1, 0.08)


@pytest.mark.rinla
@pytest.mark.thorough
@pytest.mark.parametrize("name", [name for name in feature_examples() if name not in BUILTIN_ONLY])
def test_rinla_agrees_with_jags(name):
    fit = fit_quietly(feature_model(name), "rinla")
    assert not fit.warnings
    assert_close(fit.summary(), from_jags(name), 0.3, 0.25)


@pytest.mark.parametrize("name", BUILTIN_ONLY)
def test_rinla_names_the_engine_that_can_fit(name):
    with pytest.raises(me.InputError, match="Use the engine 'builtin'"):
        feature_model(name).fit("rinla")


def test_builtin_names_the_engine_that_can_fit(study):
    with pytest.raises(me.InputError, match="Use the engine 'rinla'"):
        me.Model("cost ~ z", study, family="tweedie").fit("builtin")


def test_a_model_that_neither_engine_fits_says_so(study):
    with pytest.raises(me.InputError, match="Neither engine"):
        me.Model("cost ~ smokes", study, family="tweedie", covariates={"smokes": {}}).fit()


NOISY = {"observed": ["w1", "w2"], "errors": "classical"}
COMBINATIONS = {
    "both errors, identified by validation": {
        "formula": "y ~ x + z",
        "covariates": {"x": {**NOISY, "errors": ["berkson", "classical"], "validation": "gold"}},
        "priors": {"tau_berkson": me.Gamma(5, 5)},
    },
    "three incomplete covariates": {
        "formula": "y_two ~ x + x1 + local * z",
        "covariates": {"x": NOISY, "x1": {"imputation": "x + z"}, "local": {"imputation": "x + x1"}},
    },
    "a noisy covariate that is missing not at random": {
        "formula": "count ~ x + z",
        "family": "poisson",
        "covariates": {"x": {**NOISY, "missingness": "x"}},
    },
    "subjects with a random intercept": {
        "formula": "y ~ habit + z + (1 | person)",
        "covariates": {"habit": {"observed": "diary", "errors": "classical", "subject": "person"}},
        "priors": {"tau_group": me.Gamma(5, 0.5)},
    },
    "weighted Berkson error with missing readings": {
        "formula": "y ~ stated + z",
        "covariates": {"stated": {"errors": "berkson", "berkson_weights": "precision"}},
        "priors": {"tau_berkson": me.Gamma(20, 200)},
    },
    "survival in days with a firm prior on the intercept": {
        "formula": "surv(days, died, entry=entry) ~ x + z",
        "family": "weibull",
        "covariates": {"x": NOISY},
        "priors": {"beta[Intercept]": me.Normal(-8, 0.7), "shape": me.Gamma(3, 2)},
    },
    "no intercept, and a fixed coefficient": {
        "formula": "y ~ 0 + group + x + z",
        "covariates": {"x": NOISY},
        "priors": {"beta[z]": me.Fixed(value=-0.4)},
    },
}


@pytest.mark.rinla
@pytest.mark.thorough
@pytest.mark.parametrize("name", COMBINATIONS)
@pytest.mark.filterwarnings("ignore:The outcome is overdispersed")
def test_engines_agree_on_combinations(name, study):
    model = me.Model(data=study, **COMBINATIONS[name])
    builtin, rinla = model.fit("builtin"), fit_quietly(model, "rinla", crosscheck=False)
    assert_close(rinla.summary(), builtin.summary(), 0.3, 0.25)
    assert rinla.log_marginal_likelihood == pytest.approx(builtin.log_marginal_likelihood, abs=1)


@pytest.mark.rinla
@pytest.mark.parametrize("priors", [{}, {"beta[Intercept]": me.Normal(-400, 30)}])
def test_a_covariate_far_from_zero_is_fitted_by_rinla(study, priors):
    model = replicated(study.assign(w1=study.w1 + 1e4, w2=study.w2 + 1e4), priors=priors)
    assert_close(model.fit("rinla").summary(), model.fit("builtin").summary(), 0.15, 0.08)


@pytest.mark.rinla
def test_a_vanishing_error_sd_is_no_error(study):
    tiny = me.Model("y ~ high", study, covariates={"high": {"errors": "classical", "error_sd": 1e-9}})
    assert_close(
        tiny.fit("rinla").summary(),
        me.Model("y ~ high", study, covariates={"high": {}}).fit("builtin").summary(),
        0.1,
        0.08,
    )


def test_names_that_contain_each_other_stay_apart(study):
    renamed = study.assign(x10=study.local)
    covariates = {"x": NOISY, "x1": {"imputation": "x"}, "x10": {"imputation": "x1"}}
    priors = {"alpha[x1]": me.Normal(0, 7)}
    fit = fit_quietly(me.Model("y_two ~ x + x1 + x10", renamed, covariates=covariates, priors=priors))
    other = {"x": NOISY, "x1": {"imputation": "x"}, "local": {"imputation": "x1"}}
    same = fit_quietly(me.Model("y_two ~ x + x1 + local", study, covariates=other, priors=priors))
    np.testing.assert_allclose(fit.summary()["mean"], same.summary()["mean"])
    given = fit.priors().query("source == 'given'")["parameter"]
    assert list(given) == ["alpha[x1, Intercept]", "alpha[x1, x]"]


def test_a_reading_repeated_on_a_subjects_rows_counts_once(study):
    once = study["diary"].where(study.index % 4 == 0)
    keys = {"habit": {"observed": "diary", "errors": "classical", "error_sd": 8, "subject": "person"}}
    sparse, repeated = (
        me.Model("y ~ habit + (1 | person)", study.assign(diary=diary), covariates=keys).fit("builtin", draws=500)
        for diary in (once, once.groupby(study["person"]).transform("first"))
    )
    pd.testing.assert_frame_equal(sparse.summary(), repeated.summary())
    assert "counts as one reading" in repeated.notes[0]


@pytest.mark.skipif(not SHARED_DATA.exists(), reason="its table may not be redistributed, and ../shared/data is absent")
def test_everyone_in_the_blood_pressure_study_is_fitted():
    covariates = {
        "sbp": {"observed": ["sbp1", "sbp2"], "errors": "classical", "imputation": "sex + age + smoke + diabetes"},
        "smoke": {},
    }
    formula = "surv(t, d) ~ sbp + sex + age + smoke + diabetes"
    fit = me.Model(formula, SHARED_DATA / "nhanes_survival.csv", family="weibull", covariates=covariates).fit(
        draws=1000
    )
    assert fit.counts["rows"] == 6519 and fit.counts["rows with no reading of smoke"] == 3086
    # The 3,433 people with smoking known give 0.114, with an SD of 0.049.
    slope = row(fit.summary(), "beta[sbp]")
    assert abs(slope["mean"] - 0.114) < 0.04 and slope["sd"] < 0.04
