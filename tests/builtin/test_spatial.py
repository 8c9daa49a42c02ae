"""Spatial fields in the chains: against a dense Gaussian process, and together with every other feature."""

import runpy
import sys

import numpy as np
import pandas as pd
import pytest

import gaussian_process as dense
import inla_me as me
import pairs
from accuracy import assert_close
from inla_me.engines.builtin.chains import Sampler
from inla_me.engines.builtin.spatial.places import at_places
from inla_me.engines.builtin.spatial.process import Process, Processes, Shift
from inla_me.results.storage import fitted_keys
from support import ROOT, design_of, fit_quietly, row

FIELD = "matern(east, north)"
# One of each way in which a field's step can meet the rest of a model.
FEATURES = [
    *("ordinal", "berkson", "square", "weibull", "causes", "matched", "outcome limit", "misclassified outcome"),
    *("cut-off", "mixture", "log scale", "shared berkson", "subject", "limit", "correlated", "not at random"),
    *("product", "factor", "crossed", "zero_inflated_poisson"),
]
OFTEN_TESTED = FEATURES[:3]


def grouped_and_spatial(feature, **priors):
    """A model with groups in its outcome and imputation models, and the same with a place for each group."""
    grouped = pairs.paired_model(["intercept", "clustered", feature])
    keys, data = fitted_keys(grouped._problem), grouped._problem.table.frame
    keys["covariates"]["x"]["imputation"] = keys["covariates"]["x"]["imputation"].replace("(1 | g)", FIELD)
    formula, priors = keys.pop("formula").replace("(1 | g)", FIELD), keys.pop("priors") | priors
    return grouped, me.Model(formula, data.assign(east=data.g % 5, north=data.g // 5), priors=priors, **keys)


@pytest.mark.parametrize(
    "feature", [pytest.param(each, marks=[pytest.mark.thorough] * (each not in OFTEN_TESTED)) for each in FEATURES]
)
def test_a_step_has_the_slope_of_its_density_and_keeps_the_predictors(feature):
    rng, design = np.random.default_rng(1), at_places(design_of(grouped_and_spatial(feature)[1]))
    with np.errstate(all="ignore"):
        sampler = Sampler(design, 3, rng)
        for step in sampler._spatial:
            state = sampler.state
            step.learn(state, rng)
            for _ in range(3):
                step.update(state, rng, adapt=True)
            for kept, fresh in zip(state.etas, sampler.graph.etas(state.values, state.fields), strict=True):
                np.testing.assert_allclose(kept, fresh, atol=1e-8)
            step._anchor(state)
            start = step._point(state)[0]
            visit, nudge = step._visit(start, state), 1e-7 * rng.standard_normal(start.shape)
            np.testing.assert_allclose(visit.found.fields[step._field], state.fields[step._field], atol=1e-8)
            ahead, behind = (step._height(step._visit(start + sign * nudge, state)) for sign in (1, -1))
            np.testing.assert_allclose((ahead - behind) / 2, np.vecdot(visit.gradient, nudge), rtol=1e-3, atol=1e-9)


def compare_with_groups(feature, draws):
    grouped, spatial = grouped_and_spatial(feature, range=me.Fixed(value=0.1))
    found = fit_quietly(spatial, draws=draws).summary()
    names = found["parameter"].str.replace("tau_matern", "tau_group").str.replace("east, north", "g")
    return found.assign(parameter=names), fit_quietly(grouped, draws=draws).summary()


@pytest.mark.thorough
def test_places_far_beyond_the_range_are_independent_groups():
    assert_close(*compare_with_groups("berkson", 2000), 0.15, 0.2)


def test_the_prior_is_the_dense_one_between_its_rungs():
    """With an intercept of SD 3 integrated out."""
    rng = np.random.default_rng(2)
    points = rng.uniform(0, 0.7, (60, 2))
    own = np.column_stack([np.geomspace(0.3, 4, 25), np.geomspace(0.05, 2, 25)])
    covariances = [dense.matern(points, points, reach) / precision + 9 for precision, reach in own]
    values = np.array([np.linalg.cholesky(each) @ rng.normal(size=60) for each in covariances])
    exact = [
        -(np.linalg.slogdet(c)[1] + u @ np.linalg.solve(c, u)) / 2 for c, u in zip(covariances, values, strict=True)
    ]
    found = Process(points, np.arange(60)).log_prior(values, own, Shift(np.zeros(25), 1 / 9)).height
    np.testing.assert_allclose(found - np.log(3), exact, atol=0.25)


def test_knots_are_spared_only_where_the_field_is_smooth_and_faintly_read():
    points = np.random.default_rng(3).uniform(0, 0.7, (500, 2))
    processes = Processes(points, np.arange(500) < 30)

    def knots(information, reach):
        processes.choose(np.full(500, information), np.array([[1.0, reach]]))
        return processes.chosen.knots

    assert len(knots(5.0, 0.5)) == len(knots(0.01, 0.1)) == 500
    assert len(few := knots(0.1, 0.5)) < 250 and set(range(30)) <= set(few)


def test_a_gaussian_outcome_matches_a_dense_gaussian_process():
    data = dense.surveyed(90)
    new = pd.DataFrame(np.array([[5000, 3500], [9900, 200], [90_000, 0]]) + dense.CORNER, ["inside", "edge", "far"])
    new = new.set_axis(["east", "north"], axis=1).assign(z=1.0)
    fit, truth = dense.model_of(data).fit(), dense.gaussian_truth(data, new)
    assert fit.engine == "builtin"
    assert_close(fit.summary(), truth[:5], 0.1, 0.08)
    assert_close(fit.predict(new).reset_index(names="parameter"), truth[5:], 0.12, 0.1)
    grid = fit.map(resolution=12)
    predicted = fit.predict(grid[["east", "north"]].assign(z=0.0))["mean"]
    np.testing.assert_allclose(grid["mean"], predicted - row(fit.summary(), "beta[Intercept]")["mean"], atol=0.06)


@pytest.mark.thorough
def test_a_binary_outcome_matches_a_dense_gaussian_process():
    data = dense.surveyed(150, "binomial")
    assert_close(dense.model_of(data, "binomial").fit().summary(), dense.binary_truth(data), 0.1, 0.08)


@pytest.mark.thorough
def test_an_exposure_at_monitors_is_inferred_at_homes(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["run.py", str(tmp_path)])
    example = runpy.run_path(str(ROOT / "examples/monitors/run.py"))
    slope, homes, truth = row(example["fit"].summary(), "beta[no2]"), example["homes"], example["truth"]
    assert slope["lower"] < -0.5 < slope["upper"] < -0.3
    assert np.corrcoef(homes["mean"], truth)[0, 1] > 0.9
    assert np.mean((homes["lower"] < truth) & (truth < homes["upper"])) > 0.88
    assert (tmp_path / "map.png").stat().st_size > 10_000


def ordinal_study(seed, rows=300):
    """The true slope of x is 1. Default priors and a second field, in its imputation model, would take minutes."""
    data, rng = dense.surveyed(rows, seed=seed), np.random.default_rng(seed + 1000)
    x = rng.normal(0.4 * data.z)
    first, second = rng.normal(x, 0.6, (2, rows))
    data = data.assign(w1=first, w2=second, y=pd.qcut(rng.logistic(x + data.y - data.z), 7, labels=False))
    priors = {"range": me.LogNormal(np.log(3000), 0.3), "tau_matern": me.Gamma(4, 4)}
    covariates = {"x": {"observed": ["w1", "w2"], "errors": "classical", "imputation": "z"}}
    return me.Model(f"y ~ x + z + {FIELD}", data, family="ordinal", covariates=covariates, priors=priors)


@pytest.mark.thorough
def test_an_ordinal_outcome_recovers_its_slope_on_the_default_engine():
    slope = row(fit_quietly(ordinal_study(1, 200), "auto", draws=500).summary(), "beta[x]")
    assert 0.5 < slope["lower"] < 1 < slope["upper"]
