"""Questionnaires, scales, errors of a stated size, and an outcome with a validated part."""

import numpy as np
import pandas as pd
import pytest

import inla_me as me
from accuracy import assert_close
from support import ROOT, fit_quietly, row

DIET = ROOT / "examples" / "diet" / "diet.csv"
ITEMS = {"observed": [f"item{k}" for k in (1, 2, 3, 4)], "errors": "classical"}
ITEMS["biased"] = {name: name for name in ITEMS["observed"][1:]}
STATED = {"observed": ["marker1", "marker2", "stated1", "stated2"], "errors": "classical"}
STATED["biased"] = {"form": ["stated1", "stated2"]}
BOTH_BIASES = {"bias_predictors": {"form": "bmi"}, "personal_bias": "form"}
VALIDATED = {"outcome_errors": "classical", "outcome_validation": "lab"}
SCORE = {"observed": "score", "errors": "classical"}

# Each as our formula and keys, and in lavaan's syntax with our parameters' names for its labels.
MODELS = {
    "items": (
        ("sleep ~ x + age", {"covariates": {"x": ITEMS}}),
        "x =~ item1 + a*item2 + b*item3 + c*item4; x ~ age; sleep ~ d*x + e*age; item1 ~~ f*item1",
        {"a": "bias_slope[x, item2]", "b": "bias_slope[x, item3]", "c": "bias_slope[x, item4]"}
        | {"d": "beta[x]", "e": "beta[age]", "f": "tau_classical[x]"},
    ),
    "questionnaire": (
        ("pressure ~ x + bmi", {"covariates": {"x": STATED | BOTH_BIASES}}),
        "x =~ 1*marker1 + 1*marker2 + a*stated1 + a*stated2; habit =~ 1*stated1 + 1*stated2; habit ~~ f*habit + 0*x;"
        "habit ~~ 0*pressure; x ~ bmi; stated1 ~ b*bmi + i*1; stated2 ~ b*bmi + i*1; marker1 ~ j*1; marker2 ~ j*1;"
        "marker1 ~~ m*marker1; marker2 ~~ m*marker2; stated1 ~~ s*stated1; stated2 ~~ s*stated2;"
        "pressure ~ d*x + e*bmi",
        {"a": "bias_slope[x, form]", "b": "bias_effect[x, form, bmi]", "d": "beta[x]", "e": "beta[bmi]"}
        | {"f": "tau_personal[x, form]"},
    ),
    "validated": (
        ("watch ~ item1 + age", VALIDATED),
        "lab ~ d*item1 + e*age; watch ~ a*lab + b*1; watch ~~ f*watch",
        {"a": "bias_slope[watch]", "b": "bias_intercept[watch]", "d": "beta[item1]", "e": "beta[age]"}
        | {"f": "tau_classical[watch]"},
    ),
}


@pytest.fixture
def diet():
    return pd.read_csv(DIET)


def model_of(name):
    formula, keys = MODELS[name][0]
    return me.Model(formula, DIET, **keys)


@pytest.fixture(scope="module")
def lavaan(run_in_r):
    fits = (
        f'write.csv(parameterEstimates(sem("{syntax}", data, missing = "ml")), "{name}.csv")'
        for name, (_, syntax, _) in MODELS.items()
    )
    start = f'suppressMessages(library(lavaan)); data <- read.csv("{DIET.as_posix()}")'
    return run_in_r("\n".join([start, *fits]), "lavaan")


@pytest.mark.r
@pytest.mark.thorough
@pytest.mark.parametrize("name", MODELS)
def test_estimates_and_errors_are_those_of_lavaan(name, lavaan):
    """Its fit is by maximum likelihood, on all the cells that are not missing."""
    fit, names = fit_quietly(model_of(name)), MODELS[name][2]
    theirs = pd.read_csv(lavaan / f"{name}.csv").drop_duplicates("label").set_index("label").loc[list(names)]
    draws = fit.draws()[list(names.values())].apply(lambda x: 1 / x if x.name.startswith("tau_") else x)
    gaps, ratios = (
        (draws.median().to_numpy() - theirs["est"]).abs() / theirs["se"],
        draws.std().to_numpy() / theirs["se"],
    )
    print(f"{name}: {gaps.max():.2f} SE apart; SD over SE from {ratios.min():.2f} to {ratios.max():.2f}")
    assert gaps.max() < 0.25 and ratios.between(0.9, 1.1).all() and not fit.warnings


@pytest.mark.rinla
@pytest.mark.thorough
@pytest.mark.parametrize("name", [*MODELS, "reliability", "reading predictors"])
def test_r_inla_fits_what_is_linear(name):
    weekends = {"observed": ["energy1", "energy2"], "errors": "classical", "scale": "log"}
    weekends["reading_predictors"] = {"weekend": ["weekend1", "weekend2"]}
    others = {
        "reliability": ("sleep ~ x", SCORE | {"reliability": 0.8}),
        "reading predictors": ("bmi ~ log(x)", weekends),
    }
    model = model_of(name) if name in MODELS else me.Model(others[name][0], DIET, covariates={"x": others[name][1]})
    assert_close(fit_quietly(model, "rinla", crosscheck=False).summary(), fit_quietly(model).summary(), 0.3, 0.25)


@pytest.mark.parametrize(
    ("given", "warned"),
    [
        ({}, ["depends on bmi", "personal_bias: [form]"]),
        ({"personal_bias": "form"}, ["depends on bmi"]),
        (BOTH_BIASES, []),
    ],
)
def test_a_questionnaire_warns_of_the_biases_that_it_lacks(diet, given, warned):
    diet.loc[::9, "stated1"] = diet.loc[::6, "stated2"] = np.nan
    fit = fit_quietly(me.Model("pressure ~ x + bmi", diet, covariates={"x": STATED | given}), draws=500)
    ours = [text for text in fit.warnings if "instrument 'form'" in text]
    assert len(ours) == len(warned) and all(part in text for part, text in zip(warned, ours, strict=True))
    assert ("normally distributed bias" in fit.methods()) == bool(given)


def test_a_reliability_divides_the_slope(diet):
    fit = fit_quietly(me.Model("sleep ~ x", diet, covariates={"x": SCORE | {"reliability": 0.8}}), draws=500)
    ours, naive = row(fit.summary(), "beta[x]"), np.polyfit(diet.score, diet.sleep, 1)[0]
    assert ours["median"] == pytest.approx(naive / 0.8, abs=0.15 * ours["sd"])
    assert "derived from a reliability of 0.8" in fit.methods()


def test_a_reliability_is_of_the_population_that_a_survey_stands_for(diet):
    data = diet.assign(weight=1.0 * (diet.score > 50))
    model = me.Model("sleep ~ x", data, covariates={"x": SCORE | {"reliability": 0.75}}, survey={"weights": "weight"})
    assert f"error SD of {diet.score[diet.score > 50].std() / 2:.4g}" in " ".join(model._problem.design.notes)


def test_a_known_ratio_gives_the_slope_of_deming(diet):
    ratio, ((xx, xy), (_, yy)) = 0.03, np.cov(diet.score, diet.sleep)
    deming = (yy - ratio * xx + np.sqrt((yy - ratio * xx) ** 2 + 4 * ratio * xy**2)) / (2 * xy)
    model = me.Model("sleep ~ x", diet, covariates={"x": SCORE | {"error_ratio": ratio}})
    fit = fit_quietly(model, draws=500)
    ours = row(fit.summary(), "beta[x]")
    assert ours["median"] == pytest.approx(deming, abs=0.15 * ours["sd"]) and abs(xy / xx - deming) > ours["sd"]
    assert "Deming regression" in fit.methods() and not fit.warnings
    with pytest.raises(me.InputError, match="`error_ratio` of 'x'"):
        model.r_script()


def test_a_validated_outcome_is_predicted_as_true_and_imputed_as_read(diet):
    data = diet.assign(watch=diet.watch.mask(diet.index < 200))
    fit = fit_quietly(me.Model("watch ~ item1", data, **VALIDATED), draws=500)
    assert not fit.warnings and "read by watch as a linear function" in fit.methods()
    assert fit.predict()["mean"].mean() == pytest.approx(diet.sleep.mean(), abs=0.1)
    assert fit.impute(1)[0].watch.head(200).mean() == pytest.approx(diet.watch.mean(), abs=0.2)
    assert "in the units of watch" in fit.table("markdown") and "of lab on item1" in fit.methods()


def test_an_outcome_that_is_read_differently_by_group_is_warned_of(diet):
    data = diet.assign(watch=diet.watch + 0.5 * (diet.sex == "man"))
    with pytest.warns(me.InlaMeWarning, match=r"At the same true outcome, 'watch' differs with sex"):
        me.Model("watch ~ sex", data, **VALIDATED).fit("builtin", draws=500)


PLAUSIBLE = [f"PV{k}MATH" for k in (1, 2)], [f"BSMMAT0{k}" for k in range(1, 6)], [f"math_pv{k}" for k in range(1, 6)]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (ITEMS | {"observed": ["item1", "item2"], "biased": {"item2": "item2"}}, "three or more items"),
        (SCORE | {"reliability": 0.8, "error_sd": 1}, "Keep one"),
        (SCORE | {"reliability": 80}, "less than or equal to 1"),
        (SCORE | {"reliability": 0.8, "lower_limit": 40}, "past a limit"),
        ({"observed": "score", "reliability": 0.8}, "Add classical"),
        (STATED | {"personal_bias": "from"}, "not under `biased`"),
        (ITEMS | {"personal_bias": "item2"}, "Nobody has two readings"),
        (STATED | {"bias_predictors": {"form": "sleep"}}, "cannot hold 'sleep'"),
        (STATED | {"bias_predictors": {"form": "(1 | sex)"}}, "plain terms"),
        *(({"observed": names, "errors": "classical"}, "plausible values") for names in PLAUSIBLE),
    ],
)
def test_instruments_that_cannot_be_fitted_are_refused(diet, keys, message):
    with pytest.raises(me.InputError, match=message):
        me.Model("sleep ~ x", diet, covariates={"x": keys})


@pytest.mark.parametrize(
    ("formula", "keys", "message"),
    [
        ("watch ~ age", {"outcome_validation": None}, "needs rows with the true outcome"),
        ("sick ~ age", {"family": "binomial"}, "gaussian family"),
        ("log(watch) ~ age", {}, "plain column"),
        ("watch ~ age", {"outcome_sd": 1}, "Keep one"),
        ("watch ~ age", {"outcome_validation": "few"}, "Nothing identifies"),
        ("sleep ~ age", {}, "exact line"),
        ("capped ~ age", {}, "past a limit"),
    ],
)
def test_validated_outcomes_that_cannot_be_fitted_are_refused(diet, formula, keys, message):
    data = diet.assign(few=diet.sleep.head(3), capped=diet.watch.astype(str).mask(diet.watch > 7, ">7"))
    with pytest.raises(me.InputError, match=message):
        me.Model(formula, data, **(VALIDATED | keys))
