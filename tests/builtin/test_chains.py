"""The general way, and what follows from its draws, against closed forms and the integrals."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, sparse, stats

import inla_me as me
from accuracy import assert_close
from inla_me.design.effects.areas import Besag, Bym2
from inla_me.design.effects.autoregressive import Autoregressive
from inla_me.design.effects.groups import Correlated
from inla_me.design.effects.walks import Walk
from inla_me.distributions import Response
from inla_me.distributions.categories import Confusion, MisclassifiedBinary, Multinomial
from inla_me.distributions.censored import CensoredNormal
from inla_me.distributions.mixture import Mixture
from inla_me.distributions.student import Student
from inla_me.engines.builtin import engine
from inla_me.sample.metric import Bordered, Metric
from support import FEATURES, feature_model, fit_quietly, row

ETA = np.array([[-1.2, 0.3, 2.0, 0.7]])
VALUES = np.array([0.0, 1, 1, 0])
SIDES = np.array([-1.0, 1, -1, 1])
RISK = stats.norm.cdf(ETA)
DENSITIES = {
    "t": (Student(), ETA, [2, 5], stats.t.logpdf(VALUES, 5, ETA, 2**-0.5)),
    "censored": (CensoredNormal(), ETA, [4], stats.norm.logcdf(SIDES * (ETA - VALUES) * 2)),
    "mixture": (
        Mixture(),
        ETA,
        [4, 2, np.log(3), 1.4],
        np.log(0.25 * stats.norm.pdf(VALUES, ETA - 1.5, 0.5) + 0.75 * stats.norm.pdf(VALUES, ETA + 0.5, 0.7)),
    ),
    "multinomial": (Multinomial(), np.array([ETA, -ETA]), [], VALUES * ETA - np.log(1 + 2 * np.cosh(ETA))),
    "confusion": (
        Confusion(categories=3),
        np.array([[0.0, 0, 2, 1]]),
        [0.8, 0.25, 0.7, 0.5, 0.6, 0.1],
        np.log([[0.8, 0.05, 0.36, 0.15]]),
    ),
    "misclassified": (
        MisclassifiedBinary("probit"),
        ETA,
        [0.9, 0.8],
        stats.bernoulli.logpmf(VALUES, 0.8 * RISK + 0.1 * (1 - RISK)),
    ),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_densities_and_their_derivatives(name):
    family, eta, own, expected = DENSITIES[name]
    response, own, weights = (
        Response(VALUES, np.ones(4), side=SIDES),
        np.array([own], dtype=float),
        np.array([[1.0, 2, 3, 4]]),
    )
    np.testing.assert_allclose(family.log_density(response, eta, own), expected)
    slopes, by_own = family.derivatives(response, eta, own, weights)
    by_eta, step = np.cos(np.arange(eta.size)).reshape(eta.shape), np.sin(np.arange(1, own.size + 1))
    ahead, behind = (
        np.sum(weights * family.log_density(response, eta + h * by_eta, own + h * step)) for h in (1e-6, -1e-6)
    )
    assert np.sum(slopes * by_eta) + np.sum(by_own * step) == pytest.approx((ahead - behind) / 2e-6, rel=1e-5)


def precision_of(structure, own):
    return sum(
        w * m.toarray() for w, m in zip(structure.weights(np.array([own]))[0], structure.matrices(), strict=True)
    )


TWO_REGIONS_AND_AN_ISLAND = Besag(7, np.array([[0, 1], [1, 2], [2, 3], [4, 5]]))
STRUCTURES = {
    "rw1": (Walk(np.array([1.0, 2, 4, 9, 10]), 1), [2.0], [0.3]),
    "rw2": (Walk(np.array([1.0, 2, 4, 9, 10, 12]), 2), [2.0], [0.3]),
    "ar1": (Autoregressive(6), [2, 0.7], [0.3, -0.4]),
    "besag": (TWO_REGIONS_AND_AN_ISLAND, [2.0], [0.3]),
    "bym2": (Bym2(TWO_REGIONS_AND_AN_ISLAND), [2, 0.7], [0.3, 0.2]),
    "slopes": (Correlated(2, 3), [1, 2, 3, 0.5, 0.2, -0.1], [3, 1, 0.5, -0.3, 0, 0.6]),
}


@pytest.mark.parametrize("name", STRUCTURES)
def test_an_effects_determinant_is_that_of_its_precision(name):
    structure, *points = STRUCTURES[name]
    found = []
    for own in points:
        precision, constraints = precision_of(structure, own), structure.constraints()
        free = np.eye(len(precision)) if constraints is None else linalg.null_space(constraints)
        sizes = np.linalg.eigvalsh(free.T @ precision @ free)
        found.append(np.log(sizes[sizes > 1e-9]).sum() - structure.log_determinant(np.array([own]))[0])
    assert found[0] == pytest.approx(found[1])


@pytest.mark.parametrize("name", ["rw1", "rw2", "besag"])
def test_an_intrinsic_effects_typical_variance_is_one_over_its_precision(name):
    variances = np.diag(np.linalg.pinv(precision_of(STRUCTURES[name][0], [4.0]), rcond=1e-10))
    assert stats.gmean(variances) == pytest.approx(0.25)


def test_the_banded_factor_whitens_within_its_constraints():
    rng = np.random.default_rng(0)
    band = sparse.block_diag([precision_of(Autoregressive(6), [1, 0.5]), np.zeros((2, 2))]).toarray()
    columns = np.hstack([np.eye(6)[rng.integers(0, 6, 30)], rng.normal(size=(30, 2))])
    fixed, constraints, weights = columns.T @ columns, np.array([[1.0] * 6 + [0, 0]]), np.array([[0.5], [3.0]])
    metric = Metric(Bordered.of([fixed], 6, 1), Bordered.of([band], 6, 1), weights, constraints)
    gradient, free = rng.normal(size=(2, 8)), linalg.null_space(constraints)
    reduced = [free.T @ (fixed + weight * band) @ free for weight in weights]
    expected = [free @ np.linalg.solve(matrix, free.T @ each) for matrix, each in zip(reduced, gradient, strict=True)]
    np.testing.assert_allclose(metric.colour(metric.whiten(gradient)), expected)
    assert np.diff(metric.log_volume) == pytest.approx(np.diff(np.linalg.slogdet(reduced)[1]) / 2)


@pytest.fixture
def sampled(monkeypatch):
    """Fits a model by the chains, whatever the planner prefers."""

    def fit(model, **options):
        with monkeypatch.context() as patch:
            patch.setattr(engine, "cheapest", lambda design, by_integrals, by_chains: by_chains())
            return fit_quietly(model, **options)

    return fit


@pytest.mark.thorough
def test_results_from_sampled_unknowns_are_those_from_the_integrals(sampled, study, monkeypatch):
    covariates = {
        "x": {"observed": ["w1", "w2"], "errors": "classical", "imputation": "z"},
        "smokes": {"imputation": "z"},
    }
    model = me.Model("case ~ x + smokes + (1 | group)", study.head(150), family="binomial", covariates=covariates)
    exact, fit = fit_quietly(model), sampled(model, draws=1500)
    assert "Markov chains over" in fit.diagnostics["method"] and "over the" not in exact.diagnostics["method"]
    for found, wanted in ((fit.true_values(), exact.true_values()), (fit.effects(), exact.effects())):
        errors = (found[["mean", "lower", "upper"]] - wanted[["mean", "lower", "upper"]]).div(wanted["sd"], axis=0)
        assert errors.abs().mean().max() < 0.2 and errors["mean"].abs().max() < 0.2
    assert (fit.true_categories()["probability"] - exact.true_categories()["probability"]).abs().max() < 0.06
    waic, predicted = exact.waic(), exact.predict(study.tail(20))
    for module in ("analyses.waic", "results.joint"):
        monkeypatch.setattr(f"inla_me.{module}.has_cheap_integrals", lambda design: False)
    assert fit.waic()["waic"] == pytest.approx(waic["waic"], abs=1.5)
    assert fit.waic()["effective_parameters"] == pytest.approx(waic["effective_parameters"], rel=0.25)
    assert ((fit.predict(study.tail(20))["mean"] - predicted["mean"]).abs() / predicted["sd"]).max() < 0.2
    assert fit.log_marginal_likelihood == pytest.approx(exact.log_marginal_likelihood, abs=0.3)


@pytest.mark.parametrize(("term", "tolerance"), [("log(x)", 0.01), ("x", 0.12)], ids=["integrated", "sampled"])
def test_a_lognormal_true_value_has_a_lognormal_interval(term, tolerance):
    """With no outcome and every parameter of its model fixed, a missing value is standard lognormal."""
    data = pd.DataFrame({"x": [np.nan, *np.exp(np.linspace(-1, 1, 9))], "y": [np.nan, *np.sin(np.arange(9))]})
    priors = {"alpha": me.Fixed(value=0), "tau_imputation": me.Fixed(sd=1)}
    fit = fit_quietly(
        me.Model(f"y ~ {term}", data, covariates={"x": {"scale": "log", "imputation": "1"}}, priors=priors)
    )
    found = fit.true_values().iloc[0]
    np.testing.assert_allclose(
        found[["lower", "median", "upper"]].astype(float), np.exp([-1.96, 0, 1.96]), rtol=tolerance
    )
    assert found["mean"] == pytest.approx(np.exp(0.5), rel=tolerance)


def test_a_u_shaped_effect_gives_a_true_value_two_modes():
    rng = np.random.default_rng(1)
    x = np.append(2, rng.normal(size=80))
    data = pd.DataFrame({"x": np.append(np.nan, x[1:]), "y": x**2 + rng.normal(0, 0.2, 81)})
    model = me.Model("y ~ I(x^2)", data, covariates={"x": {"imputation": "1"}}, priors={"alpha": me.Fixed(value=0)})
    drawn = np.array([copy.x[0] for copy in fit_quietly(model, draws=1000).impute(400)])
    assert np.all(np.abs(np.abs(drawn) - 2) < 0.4) and 0.35 < np.mean(drawn > 0) < 0.65


def test_imputations_keep_to_their_limits_however_many_are_asked_for():
    fit = fit_quietly(feature_model("limits-in-cells"), draws=500)
    cells = pd.read_csv(FEATURES / "exposures.csv")["zinc"]
    drawn, limits = np.array([copy.zinc for copy in fit.impute(30)]), cells.str.lstrip("<>").astype(float).to_numpy()
    under, over = (cells.str.startswith(sign).to_numpy() for sign in "<>")
    assert np.all(drawn[:, under] <= limits[under]) and np.all(drawn[:, over] >= limits[over])
    np.testing.assert_array_equal(drawn[0, ~under & ~over], limits[~under & ~over])
    assert len(np.unique(drawn[:, under.argmax()])) == 30
    assert list(fit.true_values()["imputed"]) == list(under | over)


@pytest.fixture
def on_a_ridge(study):
    keys = {"x": {"observed": "w1", "errors": "classical", "imputation": "z"}}
    return me.Model("y ~ x + z", study, covariates=keys, priors={"tau_classical": me.Gamma(8, 200)})


@pytest.mark.thorough
def test_a_ridge_that_only_a_prior_identifies_is_followed(sampled, on_a_ridge):
    fit = sampled(on_a_ridge, draws=1000)
    assert not [text for text in fit.warnings if "converge" in text]
    # The ridge ends where tau_outcome is infinite, so that one's upper end would take far more draws.
    found, wanted = (each.summary().query("parameter != 'tau_outcome'") for each in (fit, fit_quietly(on_a_ridge)))
    assert_close(found, wanted, 0.15, 0.15)


def test_chains_that_have_not_mixed_are_a_warning(sampled, on_a_ridge, monkeypatch):
    monkeypatch.setattr("inla_me.engines.builtin.chains._SWEEPS", (10, 20))
    monkeypatch.setattr("inla_me.engines.builtin.chains._WORK", (1, 1))
    monkeypatch.setattr("inla_me.engines.builtin.ridges._SLOW", np.inf)
    assert any("did not converge: R-hat" in text for text in sampled(on_a_ridge, draws=500).warnings)


def test_twenty_binaries_that_some_rows_all_lack_are_not_enumerated():
    rng = np.random.default_rng(2)
    data = pd.DataFrame(1.0 * (rng.random((120, 20)) < 0.5), columns=[f"b{at}" for at in range(20)])
    names, y = list(data), rng.normal(data["b0"], 0.5)
    data.iloc[:5] = np.nan
    model = me.Model(
        f"y ~ {' + '.join(names)}", data.assign(y=y), covariates={name: {"imputation": "1"} for name in names}
    )
    slope = row(fit_quietly(model, draws=500).summary(), "beta[b0]")
    assert abs(slope["mean"] - 1) < 3 * slope["sd"] < 0.4


def test_the_chains_can_time_out_and_repeat_their_numbers():
    model = feature_model("cut-offs")
    with pytest.raises(me.FitError, match="timed out"):
        model.fit("builtin", timeout=0.05)
    first, second = (fit_quietly(model, draws=500, threads=threads).summary() for threads in (1, 2))
    pd.testing.assert_frame_equal(first, second)
