"""The compiled parts of a sweep against NumPy, and the conjugate block against dense algebra."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import inla_me as me
from inla_me.distributions import LOGISTIC, Response
from inla_me.distributions.interval import IntervalNormal
from inla_me.engines.builtin import chains
from inla_me.engines.builtin.conjugate import ConjugateBlock
from inla_me.engines.builtin.sampler import Sampler
from inla_me.integrate import abreast
from inla_me.integrate.densities import FactorDensity
from inla_me.integrate.graph import Graph, GraphFactor
from inla_me.integrate.lattices import Lattices
from inla_me.integrate.noise import normals
from inla_me.threads import limited_to
from support import design_of


@pytest.fixture(scope="module")
def table():
    rng, rows = np.random.default_rng(27), 60
    x, g = rng.normal(size=rows), rng.integers(7, size=rows)
    data = pd.DataFrame({"x": x, "z": rng.normal(size=rows), "g": g, "y": x + g / 5 + rng.normal(size=rows)})
    data = data.assign(f=rng.choice([*"abcd"], rows), sick=rng.integers(2, size=rows), count=rng.poisson(3, rows))
    return data.assign(x=data.x.mask(rng.random(rows) < 0.2), f=data.f.mask(rng.random(rows) < 0.2), time=1.0 + g)


def sampler_of(formula, table, **keys):
    covariates = {"x": {"imputation": "z"}, "f": {"imputation": "z"}}
    design = design_of(me.Model(formula, table, covariates=covariates, **keys))
    sampler = Sampler(design, 8, np.random.default_rng(1))
    for block in sampler.blocks:
        block.learn(sampler.state, sampler._rng)
    for _ in range(3):
        sampler.sweep()
    return sampler


@pytest.mark.parametrize("is_compiled", [True, False])
@pytest.mark.parametrize("count", [1, 5, 8, 24])
def test_a_contraction_adds_up_its_entries(count, is_compiled, monkeypatch):
    monkeypatch.setattr(abreast, "_IS_COMPILED", is_compiled)
    rng = np.random.default_rng(1)
    (i, j, k), weights = rng.integers(6, size=(3, 40)), rng.normal(size=40)
    target, left, right = rng.normal(size=(3, 6, count))
    expected = target.copy()
    np.add.at(expected, i, weights[:, None] * left[j] * right[k])
    contraction = abreast.Contraction(i, j, k, weights)
    np.testing.assert_allclose(contraction.add(target, left, right), expected)
    with pytest.raises(AssertionError):
        contraction.add(target[:2], left, right)


def test_compiled_normal_draws_are_normal_and_independent():
    drawn = normals(np.random.default_rng(1), 8, 20_001)
    assert drawn.shape == (8, 20_001) and stats.kstest(drawn.ravel(), "norm").pvalue > 0.01
    pairs = drawn[:, :10_000].ravel(), drawn[:, 10_001:].ravel()  # each pair has a radius in common
    assert abs(np.corrcoef(pairs)[0, 1]) < 0.012 and abs(np.corrcoef(np.square(pairs))[0, 1]) < 0.012


OUTCOMES = {
    "logit": ("sick", {"family": "binomial"}),
    "probit": ("sick", {"family": "binomial", "link": "probit"}),
    "poisson": ("count", {"family": "poisson"}),
    "negative binomial": ("count", {"family": "negative_binomial"}),
    "gamma": ("time", {"family": "gamma"}),
    "cox": ("surv(time, sick)", {"family": "cox"}),
}


@pytest.mark.parametrize("name", OUTCOMES)
def test_compiled_densities_are_the_families_own(name, table):
    """With the multinomial model of `f`. Logits of hundreds make the running product overflow, unless it is scaled."""
    outcome, keys = OUTCOMES[name]
    sampler = sampler_of(f"{outcome} ~ x + f", table, **keys)
    state = sampler.state
    for factor, eta in zip(sampler.graph.factors, state.etas, strict=True):
        density, response = FactorDensity(factor), factor.response(state.fields)
        eta = 30 * eta if density._is_softmax else eta
        heights = factor.log_density(response, eta, state.values)
        np.testing.assert_allclose(density.heights(response, eta, state.values), heights, 1e-8, 1e-8)
        expected = heights.sum(axis=1), *factor.derivatives(response, eta, state.values)
        for found, wanted in zip(density.total(response, eta, state.values), expected, strict=True):
            np.testing.assert_allclose(found, wanted, 1e-8, 1e-8)


@pytest.mark.parametrize("effects", ["", " + (1 | g)", " + (1 + x | g)", " + (1 + z || g)"])
def test_cross_products_give_the_density_of_all_the_rows(effects, table):
    sampler = sampler_of(f"y ~ x * z + I(x^2) + f{effects}", table)
    block, state, whole = sampler.blocks[0], sampler.state, Graph(sampler.graph.design)
    assert isinstance(block, ConjugateBlock) and 10 < len(sampler.graph.factors[0].level.rows) < 30

    # The rows that the graph has kept, and those that it has lost.
    kept, factor = sampler.graph.factors[0], whole.factors[0]
    parts = kept.log_density(kept.level.response, state.etas[0], state.values).sum(axis=1)
    heights = factor.log_density(factor.level.response, whole.etas(state.values, state.fields)[0], state.values)
    assert np.ptp(parts + block.complete_log_density(state) - heights.sum(axis=1)) < 1e-8

    # The variances' density, with the effects integrated out.
    point, residuals = block._variances.point(state.values), block._residuals(block._sums(state)[0], state.values)
    found, gradient = block._log_density(point, state.values, residuals)
    expected = [dense_log_density(whole, state, chain) for chain in range(8)]
    assert np.ptp(found - block._variances.log_prior(point, state.values)[0] - expected) < 1e-8
    nudge = 1e-5 * np.random.default_rng(1).normal(size=point.shape)
    ahead, behind = (block._log_density(point + each, state.values, residuals)[0] for each in (nudge, -nudge))
    np.testing.assert_allclose(np.vecdot(gradient, nudge), (ahead - behind) / 2, rtol=2e-3, atol=1e-8)


def dense_log_density(graph, state, chain):
    """Of the outcome, as one multivariate normal."""
    design, factor, values = graph.design, graph.factors[0], state.values[[chain]]
    fields = {at: each[[chain]] * (at not in design.effects) for at, each in state.fields.items()}
    mean = graph.etas(values, fields)[0][0, 0]
    covariance = np.eye(len(mean)) / values[0, factor.own]
    for at in design.effects:
        field = design.fields[at]
        columns = np.array(
            [graph.etas(values, fields | {at: unit[None]})[0][0, 0] - mean for unit in np.eye(field.size)]
        )
        weights = field.structure.weights(values[:, list(field.parameters)])[0]
        precision = sum(
            weight * each.toarray() for weight, each in zip(weights, field.structure.matrices(), strict=True)
        )
        covariance += columns.T @ np.linalg.solve(precision, columns)
    return stats.multivariate_normal.logpdf(factor.level.response.value, mean, covariance)


def test_a_lattice_sums_to_the_integral_over_an_intercept():
    rng, groups = np.random.default_rng(1), np.repeat([0, 2, 3], [1, 4, 30])
    eta, precisions = rng.normal(size=(1, 8, len(groups))), rng.uniform(0.3, 2, (8, 1))
    response, lattices = Response(1.0 * rng.integers(2, size=len(groups)), np.ones(len(groups))), Lattices(groups, 4, 0)
    lattices.space(2.0)
    lattices.lay(rng.normal(size=(8, 4)), precisions, rng)
    height, slopes, by_precision = lattices.total(response, eta, precisions)

    scores, weights = np.polynomial.hermite_e.hermegauss(150)
    rows = LOGISTIC.log_density(response, eta + scores[:, None, None] * precisions**-0.5, precisions[:, :0])
    expected = sum(np.log(weights @ np.exp(rows[:, :, groups == each].sum(axis=2))) for each in (0, 2, 3))
    spacings = np.log(lattices._numbers[:, 1, None] * lattices._laid.chances[0]).sum(axis=0)
    np.testing.assert_allclose(height + spacings, expected, atol=0.03)

    nudge = 1e-6 * rng.normal(size=eta.shape)
    ahead, behind = (lattices.total(response, eta + s * nudge, precisions + s * 1e-6)[0] for s in (1, -1))
    np.testing.assert_allclose((ahead - behind) / 2, np.vecdot(slopes, nudge)[0] + 1e-6 * by_precision[:, 0], 1e-3)


def test_ties_have_their_familys_density():
    rng, level = np.random.default_rng(1), design_of(me.Model("y ~ 1", pd.DataFrame({"y": [1.0, 2, 4]}))).levels[0]
    eta, values = rng.normal(0, 2, (1, 8, 3)), rng.uniform(0.5, 3, (8, 2))
    for intervals in [((-np.inf, -0.5), (1.0, np.inf)), ((-np.inf, -0.5), (0.2, 0.9))]:
        response = Response(np.array([0.0, 1, 1]), np.ones(3))
        factor = GraphFactor(None, replace(level, family=IntervalNormal(intervals=intervals), response=response))
        heights, density = factor.log_density(response, eta, values), FactorDensity(factor)
        np.testing.assert_allclose(density.heights(response, eta, values), heights, 1e-8, 1e-8)
        expected = heights.sum(axis=1), *factor.derivatives(response, eta, values)
        for found, wanted in zip(density.total(response, eta, values), expected, strict=True):
            np.testing.assert_allclose(found, wanted, 1e-7, 1e-8)


def test_teams_of_chains_give_the_same_numbers_on_any_threads(table, monkeypatch):
    """With a lattice, a function of a true value and a category, each of which keeps something between calls."""
    monkeypatch.setattr(chains, "_CELLS_WORTH_THREADS", 0)
    monkeypatch.setattr(chains._Run, "finish", lambda run: None)
    covariates = {"x": {"imputation": "z"}, "f": {"imputation": "z"}}
    design, found = (
        design_of(me.Model("sick ~ I(x^2) + f + (1 | g)", table, family="binomial", covariates=covariates)),
        [],
    )
    for threads in (1, 2):
        with limited_to(threads):
            found.append(chains.fit(design, 1, 1000).draws)
    np.testing.assert_array_equal(*found)


def test_a_drawn_interval_has_its_chance():
    level = design_of(me.Model("y ~ 1", pd.DataFrame({"y": [1.0, 2, 4]}))).levels[0]
    family = IntervalNormal(intervals=((-np.inf, -0.5), (-0.5, 0.7), (0.7, np.inf)))
    density = FactorDensity(GraphFactor(None, replace(level, family=family)))
    drawn = density.draw(np.full((1, 8000, 3), 0.2), np.full((8000, 2), 4.0), np.random.default_rng(1))
    expected = np.diff(stats.norm.cdf([-np.inf, -0.5, 0.7, np.inf], 0.2, 0.5))
    np.testing.assert_allclose(np.bincount(drawn.astype(int).ravel()) / drawn.size, expected, atol=0.01)
