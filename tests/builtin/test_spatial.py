"""Spatial fields in the chains: against a dense Gaussian process, and together with every other feature."""

import gzip
import json
import pickle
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
from inla_me.output.record import has_same_defaults
from inla_me.results.prior_checks import priors_frame
from inla_me.results.storage import fitted_keys
from support import DATA, ROOT, design_of, fit_quietly, row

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


def test_a_jump_of_the_range_keeps_the_prior_and_can_be_undone():
    """Of 60 places, 20 are kriged."""
    rng = np.random.default_rng(4)
    points = rng.uniform(0, 0.7, (60, 2))
    process, own = Process(points, np.arange(40)), np.tile([2.0, 0.33], (4000, 1))
    root = np.linalg.cholesky(dense.matern(points[:40], points[:40], 0.33) / 2)
    knots = rng.normal(size=(4000, 40)) @ root.T
    residuals = rng.normal(size=(4000, 20)) * process.residual_sds(own)
    places = np.hstack([knots, process.kriged(knots) + residuals])
    moved, other, log_ratio = process.at_other_range(places, own, np.full(4000, -11))
    np.testing.assert_allclose(other[:, 1], 0.33 / np.e)
    assert np.exp(log_ratio).mean() == pytest.approx(1, abs=0.03)
    assert np.std((moved[:, 40:] - process.kriged(moved[:, :40])) / process.residual_sds(other)) == pytest.approx(
        1, 0.02
    )
    back, _, opposite = process.at_other_range(moved, other, np.full(4000, -6))
    np.testing.assert_allclose(back, places, atol=1e-8)
    np.testing.assert_allclose(opposite, -log_ratio, atol=1e-8)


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


@pytest.mark.thorough
@pytest.mark.parametrize(("family", "idle"), [("ordinal", 0), ("binomial", 8)])
def test_a_slope_is_recovered_with_every_default(family, idle):
    """Under the wide prior of other fields, the binary one is 3.9 (1.8 to 6.7)."""
    fit = fit_quietly(dense.mismeasured(2, family, idle=idle), "auto", draws=500)
    slope = row(fit.summary(), "beta[x]")
    assert 0.3 < slope["lower"] < 1 < slope["upper"] < 1.7
    assert not fit.warnings


def field_prior(model, name="tau_matern[east, north]"):
    return row(model.priors(), name)["prior"]


def test_a_field_has_a_firm_prior_only_where_each_place_has_one_categorical_outcome():
    data, firm = dense.surveyed(40, "binomial"), "LogNormal(meanlog=0.6931, sdlog={})".format
    assert field_prior(me.Model(dense.FORMULA, data, family="binomial")) == firm(1)
    assert field_prior(dense.mismeasured(1, "binomial", idle=13)) == firm(0.5)
    assert field_prior(dense.mismeasured(1, "ordinal", idle=8)) == firm(0.5)
    gaps = data.assign(y=data.y.mask(data.index < 5))
    imputed = me.Model(f"z ~ y + {FIELD}", gaps, covariates=["y"])
    assert field_prior(imputed, "tau_matern[y, east, north]") == firm(1)
    for wide in (
        imputed,
        me.Model(dense.FORMULA, data, family="poisson"),
        me.Model(dense.FORMULA, data, family="binomial", trials=3),
        me.Model(dense.FORMULA, pd.concat([data, data.assign(y=1 - data.y)]), family="binomial"),
    ):
        assert field_prior(wide).endswith("sdlog=2)")
    assert field_prior(dense.model_of(data, "binomial")).startswith("Gamma")


def test_a_batch_record_without_the_firm_prior_is_of_earlier_defaults():
    problem = me.Model(dense.FORMULA, dense.surveyed(40, "binomial"), family="binomial")._problem
    keys = json.loads(json.dumps(fitted_keys(problem)))
    assert has_same_defaults({"format_version": 3, "fitted_model": keys}, problem)
    assert not has_same_defaults({"format_version": 3, "fitted_model": keys | {"priors": {}}}, problem)


def test_a_stored_fit_keeps_the_prior_of_its_field():
    """It was made when every field had the wide prior."""
    then = pickle.loads(gzip.decompress((DATA / "stored/binary-matern-format-3.pickle.gz").read_bytes()))
    for fit in (then["fit"], pickle.loads(pickle.dumps(then["fit"]))):
        assert priors_frame(fit._result.design)["prior"].tolist() == then["priors"]
        assert fit.summary()["mean"].tolist() == then["means"]
    now = me.Model(dense.FORMULA, then["fit"]._result.problem.table.frame, family="binomial")
    assert field_prior(pickle.loads(pickle.dumps(now))) == field_prior(now) not in then["priors"]
