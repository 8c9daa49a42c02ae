"""Features two at a time: the integrals against the chains, and both against the truth."""

import pickle
from functools import cache
from itertools import product

import numpy as np
import pytest

from accuracy import assert_close
from inla_me.engines.builtin import chains, marginal
from inla_me.engines.builtin.hamiltonian import HamiltonianBlock
from inla_me.integrate.support import cannot_integrate
from inla_me.results.summary import tabulate
from pairs import PAIRS, ROWS, STRATIFIED, errors_in_sds, paired_model, some_pairs
from support import design_of, fit_quietly

PARTNERS = ["smooth", "log scale", "mixture", "limit", "berkson", "correlated", "product", "factor", "clustered"]
INTEGRABLE = [
    ("binomial", "intercept"),
    ("berkson", "factor"),
    ("poisson", "not at random"),
    ("shared berkson", "validation"),
    ("cox", "second"),
    ("weibull", "binary"),
    ("subject", "clustered"),
    ("biased", "limit"),
    ("outcome sd", "correlated"),
    ("outcome limit", "error by"),
    ("misclassified", "interaction"),
    ("strata", "validation"),
    ("causes", "binary"),
    ("matched", "biased"),
]


OF_INSTRUMENTS = [
    *product(["daily", "episodic"], ["clustered", "correlated", "square"]),
    ("questionnaire", "crossed"),
    ("error ratio", "square"),
    ("validated outcome", "crossed"),
]


def thorough_but(count, pairs):
    return [
        pytest.param(p, id=" + ".join(p), marks=[pytest.mark.thorough] * (at >= count)) for at, p in enumerate(pairs)
    ]


@pytest.mark.parametrize("pair", thorough_but(0, [*PAIRS, *product(STRATIFIED, PARTNERS), *OF_INSTRUMENTS]))
def test_a_sweep_keeps_its_books(pair):
    """The predictors that the steps update are those of the new state, and each gradient is its density's."""
    with np.errstate(all="ignore"):
        sampler = chains.Sampler(design_of(paired_model(pair)), 8, np.random.default_rng(0))
        for block in sampler.blocks:
            block.learn(sampler.state, sampler._rng)
        for _ in range(3):
            sampler.sweep(adapt=True)
        state = sampler.state
        for kept, fresh in zip(state.etas, sampler.graph.etas(state.values, state.fields), strict=True):
            np.testing.assert_allclose(kept, fresh, atol=1e-8)
        for density in (block.density(state) for block in sampler.blocks if type(block) is HamiltonianBlock):
            point, gradient = density.point, density.gradient()
            direction, heights = np.random.default_rng(1).standard_normal(point.shape), []
            for sign in (1, -1):
                density.move_to(point + sign * 1e-6 * direction)
                heights.append(density.log_density())
            np.testing.assert_allclose(
                np.vecdot(gradient, direction), (heights[0] - heights[1]) / 2e-6, rtol=1e-4, atol=1e-3
            )


@pytest.mark.parametrize("pair", thorough_but(2, INTEGRABLE))
def test_integrals_and_chains_agree(pair):
    design = design_of(paired_model(pair))
    assert not cannot_integrate(design)
    integrated, sampled = marginal.fit(design, 1, 4000), chains.fit(design, 1, 2000)
    assert not integrated.warnings and not sampled.warnings
    assert_close(tabulate(sampled.marginals), tabulate(integrated.marginals), 0.17, 0.17)


@cache
def fitted(pair):
    return fit_quietly(paired_model(pair), draws=500)


@pytest.mark.parametrize("pair", thorough_but(2, some_pairs(2)))
def test_the_truth_is_recovered_and_everything_after_a_fit_works(pair):
    fit = fitted(pair)
    assert errors_in_sds(fit, pair) == pytest.approx({"x": 0, "z": 0}, abs=3.5)
    assert not [text for text in fit.warnings if "converge" in text]
    true = fit.true_values()
    assert (true["lower"] <= true["median"]).all() and (true["median"] <= true["upper"]).all()
    assert not fit.impute(2)[1][[*true["covariate"].unique()]].isna().any(axis=None)
    predicted = fit.predict(fit.impute(1)[0].drop(columns="x").head(12), scale="link")
    assert np.isfinite(predicted).all(axis=None)
    assert ROWS // 2 <= (waic := fit.waic())["points"] <= ROWS and waic["effective_parameters"] > 1
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).true_values()["mean"], true["mean"], atol=1e-5)


@pytest.mark.thorough
def test_the_mismeasured_slope_is_unbiased_over_the_pairs():
    """Ignoring the error would dilute a slope by less than its SD, which shows only in many studies together."""
    errors = np.array([errors_in_sds(fitted(pair), pair)["x"] for pair in some_pairs(2)])
    assert abs(errors.mean()) < 3 / np.sqrt(len(errors))
    assert 0.6 < errors.std() < 1.4
