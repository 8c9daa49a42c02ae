"""Gradients against finite differences, and the likelihood against brute-force integration."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import inla_me as me
from inla_me.integrate import kernels
from inla_me.integrate.likelihood import Likelihood
from inla_me.integrate.rules import NODE_COUNTS
from inla_me.integrate.support import cannot_integrate
from inla_me.integrate.target import Target
from inla_me.sample.mode import find_mode
from support import design_of, feature_examples, feature_model, replicated

LOG_LIKELIHOODS = {
    "exp": lambda s, a, b: a * s - b * np.exp(np.minimum(s, 600)),
    "logit": lambda s, a, b: a * s - b * np.logaddexp(0, s),
    "probit": lambda s, a, b: a * special.log_ndtr(s) + b * special.log_ndtr(-s),
    "cloglog": lambda s, a, b: (
        a * np.where(s < -30, s, np.log(-np.expm1(-np.exp(np.clip(s, -31, 600))))) - b * np.exp(np.minimum(s, 600))
    ),
}
NOISY = {"observed": ["w1", "w2"], "errors": "classical"}
TANGLED = {
    "two dimensions": {
        "formula": "case ~ x + x1 + local",
        "family": "binomial",
        "covariates": {"x": NOISY, "x1": {"imputation": "x", "missingness": "x1 + x"}, "local": {}},
    },
    "three dimensions": {
        "formula": "count ~ x + x1 + local",
        "family": "negative_binomial",
        "covariates": {"x": NOISY, "x1": {"missingness": "x1"}, "local": {"missingness": "local + x"}},
        "priors": {"gamma[x1, x1]": me.Normal(0, 1), "gamma[local]": me.Normal(0, 0.1)},
    },
    "categories in groups": {
        "formula": "y_habits ~ x * smokes + (1 | clinic)",
        "covariates": {"x": {**NOISY, "imputation": "1"}, "smokes": {"imputation": "1"}},
    },
    "both errors and a divided time": {
        "formula": "surv(entry, days, died) ~ x",
        "family": "weibull",
        "covariates": {"x": {**NOISY, "errors": ["classical", "berkson"], "berkson_sd": 3}},
        "priors": {"beta": me.Normal(0, 3)},
    },
    "shared Berkson error with validation": {
        "formula": "y ~ x",
        "covariates": {
            "x": {**NOISY, "errors": ["classical", "berkson"], "berkson_group": "clinic", "validation": "gold"}
        },
    },
}


def assert_gradient_matches(design):
    target = Target(design)
    with np.errstate(all="ignore"):
        laplace = find_mode(target, target.start())
        rng = np.random.default_rng(0)
        points = laplace.mode + np.array([[1], [6]]) * rng.standard_normal((2, target.dimension)) @ laplace.root.T
        target.tune(points, slack=1e-3)
        for point, gradient in zip(points, target.gradient(points), strict=True):
            ahead, behind = (target.log_density(point + sign * 0.01 * laplace.root.T) for sign in (1, -1))
            np.testing.assert_allclose(gradient @ laplace.root, (ahead - behind) / 0.02, rtol=2e-3, atol=5e-3)


@pytest.mark.parametrize(
    "name", [name for name in feature_examples() if not cannot_integrate(design_of(feature_model(name)))]
)
def test_gradient_of_each_feature(name):
    assert_gradient_matches(design_of(feature_model(name)))


@pytest.mark.parametrize("name", TANGLED)
def test_gradient_of_tangled_models(name, study):
    assert_gradient_matches(design_of(me.Model(data=study.head(120), **TANGLED[name])))


@pytest.mark.parametrize("kernel", LOG_LIKELIHOODS)
def test_kernels_and_their_derivatives_far_into_the_tails(kernel):
    s, function = np.array([[-200, -35, -9.3, -2, 0.0, 0.3, 4, 35, 200]]), LOG_LIKELIHOODS[kernel]
    value, slope, *_, curve = kernels.at_points(kernel, s, 3.0, 5.0, derivatives=True)
    np.testing.assert_allclose(value, function(s, 3, 5), rtol=1e-9)
    np.testing.assert_allclose(slope, (function(s + 1e-4, 3, 5) - function(s - 1e-4, 3, 5)) / 2e-4, rtol=1e-6)
    second = (function(s + 1e-2, 3, 5) - 2 * function(s, 3, 5) + function(s - 1e-2, 3, 5)) / 1e-4
    np.testing.assert_allclose(curve, second, rtol=1e-3, atol=1e-5)


def brute_force(kernel, mean, sd, a, b):
    z = np.linspace(-400, 400, 80_001)
    for _ in range(3):  # each pass zooms in on where the mass is
        height = LOG_LIKELIHOODS[kernel](mean + sd * z, a, b) - z**2 / 2
        inside = z[height > height.max() - 40]
        step, z = z[1] - z[0], np.linspace(inside[0] - 2 * (z[1] - z[0]), inside[-1] + 2 * (z[1] - z[0]), 80_001)
    return special.logsumexp(height) + np.log(step / np.sqrt(2 * np.pi))


@pytest.mark.parametrize("kernel", LOG_LIKELIHOODS)
@pytest.mark.parametrize(
    ("mean", "sd", "a", "b", "nodes", "tolerance"),
    [
        (0.3, 0.0, 1, 1, 3, 1e-9),
        (-1, 0.1, 1, 1, 3, 1e-5),
        (-1, 1.3, 1, 1, 13, 1e-4),
        (0, 2, 0, 1, 27, 1e-3),
        (-40, 1, 1, 1, 9, 1e-5),
        (25, 0.5, 0, 1, 9, 1e-4),
        (0, 3, 40_000, 100_000, 5, 1e-4),
        (-30, 8, 500, 2000, 7, 1e-4),
        (2, 30, 0, 1, NODE_COUNTS[1][-1], 1e-3),
        (-5, 100, 1, 1, NODE_COUNTS[1][-1], 5e-3),
    ],
)
def test_quadrature_against_brute_force(kernel, mean, sd, a, b, nodes, tolerance):
    for moments in (False, True):
        found = kernels.integrate(kernel, np.array([[mean]]), np.array([[sd]]), a, b, nodes, moments=moments)
        assert found[0, 0, 0] == pytest.approx(brute_force(kernel, mean, sd, a, b), abs=tolerance)


def test_a_row_with_three_levels_against_direct_integration(study):
    """In the user's units, from the model's definition, with nothing of the engine's."""
    data = study.head(80)
    design = design_of(replicated(data, "count ~ x + z", {"missingness": "x"}, family="poisson"))
    values = {"beta[Intercept]": 1, "beta[x]": 0.06, "beta[z]": -0.3, "alpha[x, Intercept]": 1, "alpha[x, z]": 4}
    values |= {"tau_imputation[x]": 0.01, "tau_classical[x]": 0.05, "gamma[x, Intercept]": -2, "gamma[x, x]": 0.1}
    x, expected = np.linspace(-90, 90, 6001)[:, None], 0
    density = stats.norm.pdf(x, 1 + 4 * data.z.to_numpy(), 10)
    density *= stats.poisson.pmf(data["count"], np.exp(1 + 0.06 * x - 0.3 * data.z.to_numpy()))
    density *= stats.bernoulli.pmf(data.w1.isna() & data.w2.isna(), special.expit(-2 + 0.1 * x))
    for reading in (data.w1, data.w2):
        density *= np.nan_to_num(stats.norm.pdf(reading, x, 0.05**-0.5), nan=1)
    expected = np.log(integrate.trapezoid(density, x[:, 0], axis=0)).sum()
    scaled = design.from_user_units(
        np.array([[values[parameter.name] for parameter in design.parameters]], dtype=float)
    )
    assert Likelihood(design).value(scaled)[0] + design.log_jacobian == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    "keys",
    [
        {"formula": "y ~ x + group", "covariates": {"x": NOISY}},
        {
            "formula": "case ~ tries",
            "family": "binomial",
            "covariates": {"tries": {"errors": "berkson", "berkson_sd": 1}},
        },
    ],
)
def test_compressed_rows_have_the_same_likelihood(keys, study):
    design = design_of(me.Model(data=study, **keys))
    values = np.array([[parameter.start for parameter in design.parameters]]) * np.array([[0.9], [1.2]])
    full, compressed = Likelihood(design), Likelihood(design, sums_only=True)
    assert compressed.size < full.size / 5
    np.testing.assert_allclose(compressed.value(values), full.value(values), rtol=1e-8)
    np.testing.assert_allclose(compressed.gradient(values), full.gradient(values), rtol=1e-6, atol=1e-6)
