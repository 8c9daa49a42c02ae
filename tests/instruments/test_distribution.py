"""The distribution of true values in the population."""

import pickle

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import special, stats

import inla_me as me
from inla_me.analyses.distribution import Question
from support import fit_quietly, replicated

TWICE = {"x": {"observed": ["w1", "w2"], "errors": "classical"}}


def figures(found, statistic, group="all"):
    table = found.summary()
    return table[(table["statistic"] == statistic) & (table["group"] == group)].set_index("at")


def read_twice(rng, x, sd=1.0, **columns):
    return pd.DataFrame({"w1": rng.normal(x, sd), "w2": rng.normal(x, sd), **columns})


def test_percentiles_and_shares_are_those_of_the_fitted_normal():
    """With no predictor they are functions of two parameters, so the simulation's own noise must be gone."""
    rng = np.random.default_rng(0)
    x = rng.normal(10, 2, 3000)
    fit = fit_quietly(replicated(read_twice(rng, x, y=rng.normal(x)), "y ~ x"), draws=1000)
    found, draws = fit.distribution("x", percentiles=[10, 50], cutoffs=9), fit.draws()
    true = stats.norm(draws[["alpha[x, Intercept]"]], draws[["tau_imputation[x]"]] ** -0.5)
    for statistic, expected in (("percentile", true.ppf([0.1, 0.5])), ("share under", true.cdf(9))):
        ours = figures(found, statistic)
        np.testing.assert_allclose((ours["mean"] - expected.mean(axis=0)) / ours["sd"], 0, atol=0.15)
        np.testing.assert_allclose(ours["sd"], expected.std(axis=0), rtol=0.12)
    assert figures(found, "percentile")["one_reading"][10] == pytest.approx(10 - 1.28 * 5**0.5, abs=0.15)
    assert not found.warnings and "in a joint model with the outcome" in found.methods()
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(found)).summary(), found.summary())


@pytest.mark.thorough
def test_a_survey_mean_has_the_design_variance_of_its_covariates_too():
    """Most of the variance lies in a predictor that clusters share. The weights undo an oversampling of its low end."""
    rng, psu = np.random.default_rng(1), np.arange(600) % 60
    z = rng.normal(size=60)[psu] + 0.3 * rng.normal(size=600)
    data = read_twice(rng, rng.normal(2 * z), z=z, psu=psu, weight=np.exp(z / 3))
    found = me.distribution("x", data, covariates=TWICE, formula="~ z", survey={"weights": "weight", "cluster": "psu"})
    read, share = (data.w1 + data.w2) / 2, data.weight / data.weight.sum()
    totals = (share * (read - share @ read)).groupby(psu).sum()
    mean = figures(found, "mean").iloc[0]
    assert mean["mean"] == pytest.approx(share @ read, abs=0.15 * mean["sd"])
    assert mean["sd"] == pytest.approx(np.sqrt(60 * totals.var()), rel=0.1)


@pytest.mark.thorough
def test_a_prevalence_is_corrected_as_by_rogan_and_gladen_at_the_command_line(tmp_path, cli):
    rng, town = np.random.default_rng(2), np.arange(1600) % 2
    sick = rng.random(1600) < 0.15 + 0.25 * town
    data = pd.DataFrame({"test": 1 * (rng.random(1600) < np.where(sick, 0.8, 0.1)), "town": np.where(town, "b", "a")})
    data.to_csv(tmp_path / "data.csv", index=False)
    keys = {"data": "data.csv", "formula": "~ 1"}
    keys["covariates"] = {"sick": {"observed": "test", "errors": "misclassification"}}
    keys["priors"] = {"sensitivity": {"dist": "fixed", "value": 0.8}, "specificity": {"dist": "fixed", "value": 0.9}}
    (tmp_path / "model.yaml").write_text(yaml.safe_dump(keys))
    arguments = ("--covariate", "sick", "--by", "town", "--out", tmp_path / "out")
    status, printed, warned = cli("distribution", tmp_path / "model.yaml", *arguments)
    assert (status, warned) == (0, "") and "True values of sick" in printed
    ours = pd.read_csv(tmp_path / "out" / "distribution.csv").query("at == 1").set_index("group").loc[["a", "b"]]
    read = data.groupby("town").test.mean()
    np.testing.assert_allclose(ours["one_reading"], read)
    np.testing.assert_allclose(ours["mean"], (read - 0.1) / 0.7, atol=0.004)
    np.testing.assert_allclose(ours["sd"], np.sqrt(read * (1 - read) / 800) / 0.7, rtol=0.12)
    assert (tmp_path / "out" / "distribution.png").stat().st_size > 5000


@pytest.mark.thorough
def test_a_ratio_by_an_imputed_group():
    rng = np.random.default_rng(3)
    is_man = rng.random(2000) < 0.5
    energy = rng.normal(7.5 + 0.3 * is_man, 0.25)
    fat = rng.normal(energy - 3.2 - 0.2 * is_man, 0.2)
    data = pd.DataFrame(
        {f"{name}{day}": rng.lognormal(x, 0.3) for name, x in (("e", energy), ("f", fat)) for day in "12"}
    )
    data["sex"] = pd.Series(np.where(is_man, "man", "woman")).mask(rng.random(2000) < 0.2)
    on_logs = {"errors": "classical", "scale": "log"}
    covariates = {
        "sex": {},
        "energy": {"observed": ["e1", "e2"], **on_logs},
        "fat": {"observed": ["f1", "f2"], **on_logs},
    }
    found = me.distribution("1000 * fat / energy", data, covariates=covariates, by="sex", percentiles=[10, 90])
    for group, shift in (("man", -0.2), ("woman", 0)):
        ours, truth = figures(found, "percentile", group), 1000 * np.exp(-3.2 + shift + 0.2 * special.ndtri([0.1, 0.9]))
        np.testing.assert_allclose((ours["mean"] - truth) / ours["sd"], 0, atol=3)
        assert ours["one_reading"][90] > ours["upper"][90]
    found.plot().draw()


@pytest.mark.thorough
def test_a_group_outside_a_subpopulation_is_left_out(small):
    data = small.assign(weight=1.0 * (small.g != "a"), w1=np.exp(small.w1 / 3), w2=np.exp(small.w2 / 3))
    keys = {"x": TWICE["x"] | {"scale": "log"}}
    found = me.distribution("x", data, covariates=keys, by="g", survey={"weights": "weight"}, draws=500)
    assert set(found.summary()["group"]) == {"all", "b", "c"} and "geometric mean" in repr(found)


@pytest.mark.thorough
def test_a_column_on_scores_keeps_its_ties_and_an_auxiliary_one_is_refused():
    rng = np.random.default_rng(6)
    x = np.maximum(rng.normal(1, 2, 300), 0) ** 2
    data = pd.DataFrame({"y": rng.normal(x / 5), "x": x, "a": rng.normal(x)}).mask(rng.random((300, 3)) < [0, 0.2, 0.2])
    fit = fit_quietly(me.Model("y ~ x", data, covariates={"x": {"scale": "scores"}}), draws=500)
    ours = figures(fit.distribution("x", percentiles=[10, 75]), "percentile")
    assert ours["median"][10] == pytest.approx(0, abs=1e-6)
    assert ours["lower"][75] < np.quantile(x, 0.75) < ours["upper"][75]
    with pytest.raises(me.InputError, match="auxiliary"):
        Question(me.Model("y ~ x", data, covariates=["x"], auxiliary=["a"])._problem, "a", None, None, None, 0.95)


@pytest.mark.thorough
def test_berkson_error_widens_the_assigned_values():
    data = pd.DataFrame({"x": np.tile([-1.0, 1.0], 300)})
    data["y"] = np.random.default_rng(4).normal(data.x)
    fit = fit_quietly(me.Model("y ~ x", data, covariates={"x": {"errors": "berkson", "berkson_sd": 0.5}}), draws=500)
    under = figures(fit.distribution("x", cutoffs=[-1]), "share under")
    assert under["mean"][-1] == pytest.approx(0.25, abs=0.003)


@pytest.mark.thorough
def test_a_wrong_shape_and_an_unmodelled_group_are_warned_of():
    rng = np.random.default_rng(5)
    x = rng.lognormal(0, 0.8, 1500)
    data = read_twice(rng, x, 0.3, y=rng.normal(x), g=rng.choice(["a", "b"], 1500))
    with pytest.warns(me.InlaMeWarning, match="does not fit the distribution of x"):
        me.distribution("x", data, covariates=TWICE, survey={})
    with pytest.warns(me.InlaMeWarning) as caught:
        fit_quietly(replicated(data, "y ~ x"), draws=500).distribution("x", by="g")
    assert "'g' is not in the imputation model of 'x'" in str(caught[0].message)


@pytest.mark.parametrize(
    ("covariate", "keys", "message"),
    [
        ("w1", {}, "not under `covariates`"),
        ("x", {"percentiles": [0]}, "between 0 and 100"),
        ("x", {"cutoffs": "high"}, "must be numbers"),
        ("x", {"by": "x"}, "is continuous"),
        ("x", {"by": "t"}, "up to 20 groups"),
        ("x", {"by": ["g", "sick"]}, "names one column"),
        ("log(x - 5)", {}, "undefined for some true values"),
        ("x", {"formula": "y ~ x"}, "only predictors"),
        ("x", {"family": "binomial"}, "describes an outcome"),
    ],
)
def test_what_cannot_be_estimated_is_refused(small, covariate, keys, message):
    with pytest.raises(me.InputError, match=message):
        me.distribution(covariate, small, covariates=TWICE, draws=500, **keys)
