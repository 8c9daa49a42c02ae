"""Draws of what the integrals leave out, at fixed parameters, against grids and Bayes's rule."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import inla_me as me
from inla_me.integrate import tilt
from inla_me.integrate.conditional import Conditional
from inla_me.integrate.groups import GroupedLikelihood
from support import design_of

DRAWS = 10_000
GRID = np.linspace(-12, 12, 601)


def assert_follows(drawn, heights):
    """`heights` are those of the density on the grid, up to a factor."""
    below = (np.cumsum(heights) - heights / 2) / heights.sum()
    assert stats.kstest(drawn, lambda values: np.interp(values, GRID, below)).pvalue > 1e-4


def values_of(design, given):
    values = np.array([[given[parameter.name] for parameter in design.parameters]], dtype=float)
    return np.tile(design.from_user_units(values), (DRAWS, 1))


@pytest.mark.parametrize("loadings", [[3.0], [2.5, -1.5]], ids=["one", "two"])
def test_true_values_under_a_count_of_zero(loadings):
    """Their standard normal prior is cut off on one side."""
    ones = np.ones((DRAWS, 1))
    count = tilt.Tilt("exp", 0.0, 1.0, -ones, [each * ones for each in loadings])
    drawn = np.hstack(tilt.sample([count], np.random.default_rng(26)))
    length = np.linalg.norm(loadings)
    assert_follows(drawn @ loadings / length, stats.norm.pdf(GRID) * np.exp(-np.exp(length * GRID - 1)))


def test_the_effects_of_groups_with_few_binary_rows():
    data = pd.DataFrame({"y": [1, 1, 1, 0, 1, 0], "g": [*"aaabbb"]})
    design = design_of(me.Model("y ~ 1 + (1 | g)", data, family="binomial"))
    values = values_of(design, {"beta[Intercept]": 0.5, "tau_group[g]": 2.5**-2})
    drawn = GroupedLikelihood(design).draw_effects(values, 26) * design.fields[0].scale
    for effects, events in zip(drawn.T, (3, 1), strict=True):
        assert_follows(effects, stats.norm.pdf(GRID, 0, 2.5) * stats.binom.pmf(events, 3, special.expit(0.5 + GRID)))


def test_a_missing_category_follows_bayes_rule():
    data = pd.DataFrame({"y": [1.2, 0.1, 0.8, -0.3, 1.1, 0.4], "b": [np.nan, 0, 1, 0, 1, 1]})
    design = design_of(me.Model("y ~ b", data, covariates={"b": {"imputation": "1"}}))
    values = values_of(design, {"beta[Intercept]": 0, "beta[b]": 1, "tau_outcome": 1, "alpha[b, Intercept]": 0.4})
    drawn = Conditional(design, values, {}).draw(values, {}, np.random.default_rng(26))[0]
    log_odds = 0.4 + stats.norm.logpdf(1.2, 1) - stats.norm.logpdf(1.2, 0)
    assert drawn[:, 0].mean() == pytest.approx(special.expit(log_odds), abs=0.016)
