"""Surveys that come with replicate weights."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import inla_me as me
from accuracy import assert_close
from support import design_of, fit_quietly, replicated

FAY = {"weights": "weight", "replicate_weights": "rw01..rw32", "replicate_method": "brr", "fay": 0.3}


@pytest.fixture
def halves():
    """31 strata of two clusters, with their balanced half-samples."""
    rng, psu = np.random.default_rng(0), np.arange(372) % 62
    x = rng.normal(size=372) + rng.normal(size=62)[psu]
    data = pd.DataFrame({"z": rng.normal(size=372), "w1": rng.normal(x, 0.6), "w2": rng.normal(x, 0.6)})
    data = data.assign(y=rng.normal(x) + rng.normal(size=62)[psu], weight=rng.uniform(50, 200, 372))
    signs = linalg.hadamard(32)[:, 1 + psu // 2] * (-1) ** psu
    replicates = {f"rw{at + 1:02}": data.weight * (1 + 0.7 * each) for at, each in enumerate(signs)}
    return data.assign(psu=psu, stratum=psu // 2, **replicates)


def test_balanced_half_samples_give_what_their_strata_and_clusters_do(halves):
    by_clusters = replicated(halves, survey={"weights": "weight", "strata": "stratum", "cluster": "psu"})
    expected, fit = fit_quietly(by_clusters, draws=500), fit_quietly(replicated(halves, survey=FAY), draws=500)
    assert not fit.warnings and fit.diagnostics["design_degrees_of_freedom"] == 31
    assert_close(fit.summary(), expected.summary(), 0.01, 0.01)
    assert "32 replicate weights (balanced repeated replication, with Fay's factor 0.3)" in fit.methods()
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).summary(), fit.summary())


@pytest.mark.parametrize("keys", [FAY, {"weights": "weight", "strata": "stratum", "cluster": "psu"}])
def test_perturbed_weights_vary_a_total_as_the_design_does(halves, keys):
    sampling = design_of(me.Model("y ~ z", halves, survey=keys)).sampling
    totals = np.bincount(sampling.cluster, sampling.weight * halves.y)
    perturbed = sampling.perturbations(np.random.default_rng(0), 4000) @ totals
    assert perturbed.var() == pytest.approx(sampling.covariance(totals[:, None])[0, 0], rel=0.08)


@pytest.mark.parametrize(("wrong", "ratio"), [({"fay": 0}, "0.7"), ({"fay": 0, "replicate_method": "jk2"}, "4")])
def test_a_wrong_method_or_factor_is_noticed(halves, wrong, ratio):
    (warning,) = design_of(me.Model("y ~ z", halves, survey=FAY | wrong)).warnings
    assert f"standard errors come out {ratio} times" in warning


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"weights": None}, "full sample's `weights`"),
        ({"cluster": "psu"}, "one or the other"),
        ({"replicate_weights": "rw01"}, "two or more"),
        ({"replicate_weights": ["rw01", "rw02", "weight"]}, "beside `weights`"),
        ({"replicate_weights": "rw01..rw33"}, "rw33"),
        ({"replicate_weights": ()}, "lists none"),
        ({"replicate_method": None}, "need their `replicate_method`"),
        ({"replicate_method": "jk1"}, "`fay` only with"),
        ({"replicate_method": "jkn", "fay": 0}, "need `replicate_scale`"),
        ({"replicate_scale": [1, 2], "fay": 0}, "each of the 32"),
        ({"weights": "psu1"}, "if they are factors"),
        ({"replicate_weights": ["rw01", "gap"]}, "needs every replicate weight"),
    ],
)
def test_replicates_that_cannot_be_right_are_refused(halves, keys, message):
    data = halves.assign(psu1=1.0, gap=halves.rw02.mask(halves.index == 3))
    with pytest.raises(me.InputError, match=message):
        me.Model("y ~ z", data, survey=FAY | keys)


SCRIPT = """
suppressMessages(library(survey)); data(api); data(nhanes); set.seed(1)
keep <- function(name, design, formula, family) {
  weights <- weights(design, "analysis"); colnames(weights) <- paste0("rw", seq_len(ncol(weights)))
  write.csv(cbind(design$variables, weights), paste0(name, ".csv"), row.names = FALSE)
  fit <- svyglm(formula, design, family = family)
  write.csv(data.frame(estimate = coef(fit), se = SE(fit), freedom = degf(design)), paste0(name, ".fit.csv"))
  write.csv(data.frame(scale = design$scale * design$rscales), paste0(name, ".scale.csv"))
}
seen <- subset(nhanes, !is.na(HI_CHOL)); seen$SDMVPSU <- pmin(seen$SDMVPSU, 2)
paired <- svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, nest = TRUE, data = seen)
cholesterol <- HI_CHOL ~ factor(race) + RIAGENDR
keep("fay", as.svrepdesign(paired, "Fay", fay.rho = 0.3), cholesterol, quasibinomial())
keep("brr", as.svrepdesign(paired, "BRR"), cholesterol, quasibinomial())
strat <- svydesign(~1, strata = ~stype, weights = ~pw, data = apistrat)
keep("jkn", as.svrepdesign(strat, "JKn"), api00 ~ ell + meals, gaussian())
keep("bootstrap", as.svrepdesign(strat, "subbootstrap", replicates = 100), api00 ~ ell + meals, gaussian())
keep("jk1", as.svrepdesign(svydesign(~dnum, weights = ~pw, data = apistrat), "JK1"), api00 ~ ell + meals, gaussian())
"""
CHOLESTEROL = ("HI_CHOL ~ factor(race) + RIAGENDR", "binomial", "WTMEC2YR")
SCHOOLS = ("api00 ~ ell + meals", "gaussian", "pw")
MODELS = {"fay": CHOLESTEROL, "brr": CHOLESTEROL, "jkn": SCHOOLS, "bootstrap": SCHOOLS, "jk1": SCHOOLS}


@pytest.fixture(scope="module")
def folder(run_in_r):
    return run_in_r(SCRIPT, "survey")


@pytest.mark.r
@pytest.mark.thorough
@pytest.mark.parametrize("name", MODELS)
def test_estimates_and_errors_are_those_of_r(name, folder):
    """R fits the model again with each replicate's weights."""
    (formula, family, weights), theirs = MODELS[name], pd.read_csv(folder / f"{name}.fit.csv")
    scales = pd.read_csv(folder / f"{name}.scale.csv")["scale"].tolist()
    keys = {"weights": weights, "replicate_weights": f"rw1..rw{len(scales)}", "replicate_method": name}
    keys |= {"fay": {"replicate_method": "brr", "fay": 0.3}, "jkn": {"replicate_scale": scales}}.get(name, {})
    fit = fit_quietly(me.Model(formula, folder / f"{name}.csv", family=family, survey=keys))
    ours, freedom = fit.summary().head(len(theirs)), fit.diagnostics["design_degrees_of_freedom"]
    assert freedom == theirs["freedom"][0] and not [text for text in fit.warnings if "replicate" in text]
    gaps = (ours["mean"] - theirs["estimate"]).abs() / theirs["se"]
    ratios = ours["sd"] / theirs["se"] * stats.norm.ppf(0.975) / stats.t.ppf(0.975, freedom)
    print(f"{name}: {gaps.max():.2f} SE apart; SD over SE, less the t factor, {ratios.min():.2f} to {ratios.max():.2f}")
    assert gaps.max() < 0.25 and ratios.between(0.9, 1.1).all()
