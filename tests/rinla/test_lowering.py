"""What R-INLA fits only after it has been rewritten, and what it refuses."""

import subprocess

import numpy as np
import pandas as pd
import pytest

import inla_me as me
from accuracy import assert_close
from inla_me.engines.rinla.collect import _within
from inla_me.engines.rinla.lowering import lower
from support import design_of, fit_quietly, reference_model, reference_truth, replicated

NOISY = {"observed": ["w1", "w2"], "errors": "classical", "imputation": "z"}


@pytest.fixture
def schools():
    """Twenty schools of ten, with a slope for each. The true value is far from zero."""
    rng, g = np.random.default_rng(4), np.repeat(np.arange(20), 10)
    z, v, e, first, second = rng.standard_normal((5, 200))
    x, (intercepts, slopes) = 0.5 * z + e, 0.5 * rng.standard_normal((2, 20))
    y = rng.normal(0.7 * x - 0.4 * z, 0.7)
    columns = {
        "y": y,
        "y_low": np.where(y < -0.5, "<-0.5", y.round(3).astype(str)),
        "y_sd": rng.uniform(0.1, 0.6, 200),
        "y_curved": y + np.sin(2 * v),
        "y_grouped": y + intercepts[g] + slopes[g] * v,
        "count": rng.poisson(np.exp(1.5 + intercepts[g] + (0.4 + slopes[g] / 2) * x)),
    }
    return pd.DataFrame({**columns, "w1": 8 + x + first / 2, "w2": 8 + x + second / 2, "z": z, "v": v, "g": g})


@pytest.mark.parametrize(
    ("formula", "covariate", "named"),
    [
        ("y ~ x + I(x^2)", {}, r"the term I\(x\s*(\^|\*\*)\s*2\)"),
        ("y ~ x", {"scale": "log"}, "the term x"),
        ("y ~ s(x)", {}, r"the term s\(x\)"),
        ("y ~ x", {"distribution": "t"}, "distribution of 'x'"),
    ],
)
def test_what_it_cannot_fit_is_named(schools, formula, covariate, named):
    with pytest.raises(me.InputError, match=f"{named}.*Use the engine 'builtin'"):
        replicated(schools, formula, covariate).fit("rinla")


def test_a_slopes_anchor_is_the_mean_given_the_readings(schools):
    design = design_of(me.Model("y ~ x + (0 + x | g)", schools, covariates={"x": NOISY}))
    start = np.array([parameter.start for parameter in design.parameters])
    value = dict(zip((each.name for each in design.parameters), design.to_user_units(start[None])[0], strict=True))
    prior, read = value["tau_imputation[x]"], value["tau_classical[x]"]
    mean = value["alpha[x, Intercept]"] + value["alpha[x, z]"] * schools.z
    expected = (prior * mean + read * (schools.w1 + schools.w2)) / (prior + 2 * read)
    np.testing.assert_allclose(lower(design, start).anchors[0] * design.fields[0].scale, expected, rtol=1e-6)


def test_draws_of_a_bounded_value_keep_their_moments_within_the_bound():
    normal = np.random.default_rng(1).normal([2.8, -3.0, 5.0], [0.6, 1.0, 2.0], (20_000, 3))
    draws = _within(np.array([[2, -np.inf, -np.inf], [np.inf, 0, np.inf]]), normal.copy())
    assert draws[:, 0].min() > 2 and draws[:, 1].max() < 0
    np.testing.assert_allclose([draws.mean(0), draws.std(0)], [normal.mean(0), normal.std(0)], rtol=0.02)


@pytest.mark.rinla
@pytest.mark.thorough
@pytest.mark.parametrize("case", ["detection_limit", "random_slopes", "both_axes"])
def test_reference_cases(case):
    fit = fit_quietly(reference_model(case), "rinla", crosscheck=False)
    assert_close(fit.summary(), reference_truth(case), 0.3, 0.25)


COMBINATIONS = {
    "noisy readings under a limit, centred": ("y ~ center(x) + z", {"lower_limit": 7.5}, {}),
    "an outcome past a limit": ("y_low ~ x + z", {}, {}),
    "a known SD of the outcome": ("y ~ x + z", {}, {"outcome_sd": "y_sd"}),
    "a smooth": ("y_curved ~ x + s(v)", {}, {}),
    "correlated slopes on an exact covariate": ("y_grouped ~ x + v + (1 + v | g)", {}, {}),
    "independent slopes on a true value, for counts": ("count ~ x + (1 + I(x - 8) || g)", {}, {"family": "poisson"}),
}


def combination(name, data):
    formula, covariate, keys = COMBINATIONS[name]
    return me.Model(formula, data, covariates={"x": NOISY | covariate}, **keys)


@pytest.mark.rinla
@pytest.mark.thorough
@pytest.mark.parametrize("name", COMBINATIONS)
def test_the_engines_agree(name, schools):
    model = combination(name, schools)
    theirs, ours = fit_quietly(model, "rinla", crosscheck=False), fit_quietly(model, draws=2000)
    assert_close(theirs.summary(), ours.summary(), 0.3, 0.25)
    np.testing.assert_allclose(theirs.true_values()["mean"], ours.true_values()["mean"], atol=0.15)


@pytest.mark.rinla
@pytest.mark.thorough
@pytest.mark.parametrize("formula", ["y_grouped ~ v + (1 + v | g)", "y_low ~ z"])
def test_the_inlabru_script_takes_correlated_slopes_and_limits(formula, schools, tmp_path):
    if subprocess.run(["Rscript", "-e", "find.package('inlabru')"], capture_output=True).returncode:
        pytest.skip("needs the R package inlabru")
    model = me.Model(formula, schools)
    model.export_inlabru(tmp_path)
    run = subprocess.run(["Rscript", "model.R"], cwd=tmp_path, capture_output=True, text=True)
    assert not run.returncode, run.stderr
    assert_close(pd.read_csv(tmp_path / "summary.csv"), model.fit("builtin").summary(), 0.3, 0.25)
