"""The samplers, against closed forms, standard fits and ArviZ."""

import arviz
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats

import inla_me as me
from accuracy import assert_close
from inla_me.sample import adaptation, hamiltonian, interpolant, normal, psis
from support import design_of, fit_quietly, reference_model, reference_truth, replicated, row


def summarised(draws):
    names = {"std": "sd", "2.5%": "lower", "50%": "median", "97.5%": "upper"}
    return (
        draws.describe(percentiles=[0.025, 0.5, 0.975]).T.rename(columns=names).rename_axis("parameter").reset_index()
    )


def test_normal_model_with_known_variances_has_a_closed_form(small):
    """With Berkson error and a fixed slope, y is normal with both variances added."""
    data = small.dropna(subset="w1")
    priors = {"beta": me.Normal(0.5, 2), "beta[w1]": me.Fixed(value=0.9), "tau_outcome": me.Fixed(sd=1.1)}
    fit = me.Model("y ~ w1 + z", data, covariates={"w1": {"errors": "berkson", "berkson_sd": 0.6}}, priors=priors).fit(
        "builtin"
    )
    columns, y, variance = np.column_stack([np.ones(len(data)), data.z]), data.y - 0.9 * data.w1, 1.1**2 + 0.54**2
    covariance = np.linalg.inv(columns.T @ columns / variance + np.eye(2) / 4)
    summary = fit.summary(0.8)
    mean, sd = covariance @ (columns.T @ y / variance + 0.5 / 4), np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(
        summary[["mean", "sd", "upper"]].T, [mean, sd, stats.norm.ppf(0.9, mean, sd)], atol=0.03 * sd.min()
    )
    evidence = stats.multivariate_normal.logpdf(
        y, columns @ [0.5, 0.5], variance * np.eye(len(y)) + 4 * columns @ columns.T
    )
    assert fit._result.log_marginal_likelihood == pytest.approx(evidence, abs=0.02)  # given the readings
    density = fit.marginals().query("parameter == 'beta[z]'")
    np.testing.assert_allclose(
        density["density"], stats.norm.pdf(density["value"], mean[1], sd[1]), atol=0.05 * density["density"].max()
    )


@pytest.mark.parametrize(
    ("outcome", "keys", "family"),
    [
        ("y", {}, sm.families.Gaussian()),
        ("case", {"family": "binomial"}, sm.families.Binomial()),
        ("case", {"family": "binomial", "link": "probit"}, sm.families.Binomial(sm.families.links.Probit())),
        ("case", {"family": "binomial", "link": "cloglog"}, sm.families.Binomial(sm.families.links.CLogLog())),
        ("count", {"family": "poisson"}, sm.families.Poisson()),
        ("cost", {"family": "gamma"}, sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_no_error_gives_the_standard_fit(outcome, keys, family, study):
    formula, covariates = f"{outcome} ~ high * z + group", {"high": {"errors": "classical", "error_sd": 1e-3}}
    summary = fit_quietly(me.Model(formula, study, covariates=covariates, **keys)).summary()
    standard = smf.glm(formula, study, family=family).fit()
    for name, estimate in standard.params.items():
        ours = row(summary, f"beta[{name}]")
        assert abs(ours["median"] - estimate) < 0.3 * ours["sd"]
        assert ours["sd"] == pytest.approx(standard.bse[name], rel=0.12)


def test_cox_is_close_to_the_partial_likelihood(study):
    summary = me.Model("surv(entry, days, died) ~ high + z", study, family="cox", intervals=20).fit("builtin").summary()
    standard = sm.PHReg(study.days, study[["high", "z"]], study.died, entry=study.entry).fit()
    for name, estimate, error in zip(["high", "z"], standard.params, standard.bse, strict=True):
        assert row(summary, f"beta[{name}]")["mean"] == pytest.approx(estimate, abs=0.2 * error)


@pytest.mark.parametrize("engine", ["builtin", pytest.param("rinla", marks=pytest.mark.rinla)])
@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_the_unit_of_time_moves_only_the_weibull_intercept(engine, unit, study):
    def fit(data, method):
        return replicated(data, "surv(days, died) ~ x + z", family="weibull", priors={"beta": me.Normal(0, 1000)}).fit(
            method
        )

    draws = fit(study, "builtin").draws()
    draws["beta[Intercept]"] -= draws["shape"] * np.log(unit)
    assert_close(fit(study.assign(days=study.days * unit), engine).summary(), summarised(draws), 0.15, 0.1)


def test_the_same_seed_gives_the_same_numbers_on_any_number_of_threads():
    model = reference_model("counts")
    one, two, other = (
        model.fit("builtin", seed=seed, threads=threads).summary() for seed, threads in [(7, 1), (7, 2), (8, 1)]
    )
    pd.testing.assert_frame_equal(one, two, check_exact=True)
    assert not one.equals(other)


def test_a_fresh_seed_is_recorded(small):
    fit = replicated(small).fit("builtin", seed=None)
    assert replicated(small).fit("builtin", seed=fit.seed).summary().equals(fit.summary())


@pytest.mark.parametrize("freedom", [1.5, 4, 30])
def test_pareto_smoothing_agrees_with_arviz(freedom):
    z = np.random.default_rng(1).standard_normal(4000)
    log_weights = stats.t.logpdf(z, freedom) - stats.norm.logpdf(z)
    theirs, their_k = arviz.psislw(log_weights.copy(), reff=1)
    ours, k = psis.smooth(log_weights)
    assert k == pytest.approx(float(their_k), abs=0.01)
    np.testing.assert_allclose(ours, np.exp(theirs), rtol=0.01)


def test_markov_chains_take_over_when_importance_sampling_fails(monkeypatch):
    model = reference_model("cholesterol")
    evidence = model.fit("builtin").log_marginal_likelihood
    monkeypatch.setattr(adaptation, "LARGEST_PARETO_K", -np.inf)
    fit = model.fit("builtin")
    assert fit.diagnostics["method"] == "Hamiltonian Monte Carlo"
    assert_close(fit.summary(), reference_truth("cholesterol"), 0.1, 0.08)
    assert fit.log_marginal_likelihood == pytest.approx(evidence, abs=0.1)


def test_failed_diagnostics_are_a_warning(monkeypatch):
    monkeypatch.setattr(adaptation, "LARGEST_PARETO_K", -np.inf)
    monkeypatch.setattr(hamiltonian, "_MOST_ITERATIONS", 8)
    with pytest.warns(me.InlaMeWarning, match="did not converge"):
        fit = reference_model("cholesterol").fit("builtin")
    assert fit.diagnostics["effective_sample_size"] < 1000


def test_many_rows_need_no_sampling_and_get_the_same_answer(monkeypatch):
    rng = np.random.default_rng(2)
    x, z, first, second = rng.standard_normal((4, 15_000))
    data = pd.DataFrame(
        {"y": rng.poisson(np.exp(0.3 * x + 0.2 * z)), "z": z, "w1": x + first / 2, "w2": x + second / 2}
    )
    model = replicated(data, family="poisson")
    quick = model.fit("builtin")
    assert quick.diagnostics["method"].startswith("normal approximation")
    monkeypatch.setattr(normal, "_NEARLY_CONSTANT", 0)
    assert_close(quick.summary(), model.fit("builtin", draws=2000).summary(), 0.08, 0.06)


def test_interpolation_is_used_and_changes_nothing(monkeypatch):
    model = reference_model("counts")
    interpolated = model.fit("builtin")
    monkeypatch.setattr(interpolant, "_LARGEST_RESIDUAL", 0)
    evaluated = model.fit("builtin", draws=8000)
    assert "interpolation_error" in interpolated.diagnostics and "interpolation_error" not in evaluated.diagnostics
    assert_close(interpolated.summary(), evaluated.summary(), 0.04, 0.04)
    assert interpolated.log_marginal_likelihood == pytest.approx(evaluated.log_marginal_likelihood, abs=0.02)


def reduced_form_posterior(data, priors):
    """With one reading, the data identify two ordinary regressions, and only the priors split their variances."""
    rng, count = np.random.default_rng(1), 1_000_000
    reading, outcome = smf.ols("x ~ z", data).fit(), smf.ols("y ~ x + z", data).fit()
    of_reading, of_outcome = (fit.ssr / rng.chisquare(len(data), count) for fit in (reading, outcome))
    naive = rng.normal(outcome.params["x"], outcome.bse["x"], count)
    largest_error_share, free = of_outcome / (of_outcome + naive**2 * of_reading), rng.normal(1, 3, count)
    share = largest_error_share * special.expit(free)
    residual = of_outcome - naive**2 * of_reading * share / (1 - share)
    draws = {
        "beta[x]": naive / (1 - share),
        "tau_outcome": 1 / residual,
        "tau_classical[x]": 1 / (of_reading * share),
        "tau_imputation[x]": 1 / (of_reading * (1 - share)),
    }
    log_weights = np.log(of_outcome / residual / (1 - share) ** 2 * special.expit(-free)) + (free - 1) ** 2 / 18
    log_weights += sum(priors[name].free_log_density(np.log(draws[name]))[0] for name in list(draws)[1:])
    chosen = rng.choice(count, count, p=special.softmax(log_weights))
    return summarised(pd.DataFrame(draws).iloc[chosen])


@pytest.mark.thorough
@pytest.mark.parametrize("rows", [3000, 60_000])
def test_a_thin_ridge_that_ends_where_a_variance_vanishes(rows):
    z, unexplained, error, noise = np.random.default_rng(6).standard_normal((4, rows))
    data = pd.DataFrame({"z": z, "x": z + unexplained + 0.7 * error, "y": 2 * z + unexplained + noise})
    priors = dict.fromkeys(["tau_outcome", "tau_imputation[x]"], me.LogNormal(0, 2)) | {
        "tau_classical[x]": me.Gamma(10, 5)
    }
    model = me.Model(
        "y ~ x + z", data, covariates={"x": {"errors": "classical"}}, priors=priors | {"beta": me.Normal(0, 99)}
    )
    truth = reduced_form_posterior(data, priors)
    for seed in (1, 2, 3):
        summary = model.fit("builtin", seed=seed).summary()
        assert_close(summary[summary["parameter"].isin(truth["parameter"])], truth, 0.1, 0.08)


def test_the_builtin_engine_can_time_out():
    with pytest.raises(me.FitError, match="timed out"):
        reference_model("noisy_logistic").fit("builtin", timeout=1e-6)


def test_default_priors_scale_with_the_data(small):
    plain, scaled = (
        replicated(data) for data in (small, small.assign(y=small.y * 1e5, w1=small.w1 / 1e3, w2=small.w2 / 1e3))
    )
    for before, after in zip(design_of(plain).parameters, design_of(scaled).parameters, strict=True):
        assert vars(before.scaled_prior) == pytest.approx(vars(after.scaled_prior))
    assert row(scaled.fit("builtin").summary(), "beta[x]")["mean"] == pytest.approx(
        1e8 * row(plain.fit("builtin").summary(), "beta[x]")["mean"]
    )


def test_default_priors_stay_weak_for_uncentred_interactions(study):
    data = study.assign(y=study.y + 0.01 * study.high * (study.year - 2008))
    summary, standard = (
        me.Model("y ~ high * year", data).fit("builtin").summary(),
        smf.ols("y ~ high * year", data).fit(),
    )
    for name, estimate in standard.params.items():
        assert row(summary, f"beta[{name}]")["mean"] == pytest.approx(estimate, abs=0.1 * standard.bse[name])


@pytest.mark.parametrize("seed", [1, pytest.param(4, marks=pytest.mark.thorough)])
def test_a_coarse_quadrature_does_not_hide_a_long_tail(seed):
    """One reading and a binary outcome. The truth is from a grid over the slope: Laplace's method, on 41 nodes."""
    rng = np.random.default_rng(2)
    z, unexplained, error = rng.normal(size=(3, 2000))
    y = 1 * (rng.logistic(size=2000) < z + unexplained)
    data = pd.DataFrame({"z": z, "x": z + unexplained + 0.7 * error, "y": y})
    priors = {"tau_classical": me.Gamma(10, 5), "tau_imputation": me.Gamma(1, 1)}
    priors |= dict.fromkeys(["beta", "alpha"], me.Normal(0, 5))
    covariates = {"x": {"errors": "classical", "imputation": "z"}}
    fit = fit_quietly(me.Model("y ~ x + z", data, family="binomial", covariates=covariates, priors=priors), seed=seed)
    slope = row(fit.summary(), "beta[x]")
    assert list(slope[["lower", "median", "upper"]]) == pytest.approx([0.772, 1.33, 7.84], rel=0.05)
