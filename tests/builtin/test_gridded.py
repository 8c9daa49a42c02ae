"""A true value that is summed over fitted nodes: against plain quadrature, the closed forms and the chains."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import inla_me as me
from accuracy import assert_close
from inla_me.engines.builtin import chains, marginal, planner
from inla_me.integrate.spans import Spans, TooRough, survey
from inla_me.integrate.target import Target
from inla_me.results.summary import tabulate
from pairs import paired_model
from support import design_of, fit_quietly, replicated

ROWS = 12
# Each term, its columns, and where they jump or have a corner.
TERMS = {
    "x + I(x^2)": (lambda x, z: [x, x**2], lambda z: []),
    "I(x > 50.3)": (lambda x, z: [x > 50.3], lambda z: [50.3]),
    "cut(x, c(-Inf, 49.9, 50, Inf))": (lambda x, z: [49.9 < x <= 50, x > 50], lambda z: [49.9, 50]),
    "abs(x - 50 - z)": (lambda x, z: [abs(x - 50 - z)], lambda z: [50 + z]),
}


def small_table():
    rng = np.random.default_rng(4)
    x = np.append([49.95, 48], rng.normal(50, 1, ROWS - 2))
    data = pd.DataFrame({"z": rng.normal(size=ROWS), "w1": x, "w2": rng.normal(x, 0.01), "y": np.arange(ROWS) % 2})
    data.loc[5:, "w2"], data.loc[10:, "w1"] = np.nan, np.nan
    return data


@pytest.mark.parametrize("term", TERMS)
def test_the_likelihood_is_that_of_plain_quadrature(term):
    data, (columns, corners) = small_table(), TERMS[term]
    covariate = {"imputation": "1", "error_sd": 0.6}
    design = design_of(replicated(data, f"y ~ {term}", covariate, family="binomial"))
    names = [parameter.name for parameter in design.parameters]
    slopes = [0.4, -0.008][: len(columns(0, 0))] if "^" in term else [0.8, -0.5][: len(columns(0, 0))]
    given = dict(zip([name for name in names if name.startswith("beta[")], [-0.3, *slopes], strict=True))
    given |= {"alpha[x, Intercept]": 50.2, "tau_imputation[x]": 0.8}
    values = design.from_user_units(np.array([[given[name] for name in names]]))

    def density(x, row):
        risk = special.expit(-0.3 + np.dot(slopes, columns(x, row.z)))
        readings = np.nanprod(np.exp(-((np.array([row.w1, row.w2]) - x) ** 2) / 0.72) / np.sqrt(0.72 * np.pi))
        return np.exp(-0.4 * (x - 50.2) ** 2) * np.sqrt(0.4 / np.pi) * readings * (risk if row.y else 1 - risk)

    rows = (integrate.quad(density, 40, 60, (row,), points=[50, *corners(row.z)])[0] for row in data.itertuples())
    likelihood = Target(design, design.true_values[0]).likelihood
    likelihood.tune(np.repeat(values, 2, axis=0), 0.01, afresh=True)
    assert likelihood.value(values)[0] + design.log_jacobian == pytest.approx(np.log(list(rows)).sum(), abs=2e-3)


def test_an_exact_reading_past_a_limit_counts_by_its_probability():
    data = pd.DataFrame({"x": ["<-0.5", ">2", "0.3", "1.1", "-0.2", None], "y": [0.1, 1.9, 0.2, 1.5, -0.4, 0.7]})
    design = design_of(me.Model("y ~ x", data, covariates={"x": {"imputation": "1"}}))
    given = {"beta[Intercept]": 0, "beta[x]": 1, "tau_outcome": 4, "alpha[x, Intercept]": 0, "tau_imputation[x]": 1}
    values = design.from_user_units(np.array([[given[parameter.name] for parameter in design.parameters]], float))
    likelihood = Target(design, design.true_values[0]).likelihood
    likelihood.tune(np.repeat(values, 2, axis=0), 0.01, afresh=True)
    x = stats.norm(0.8 * data.y, 0.2**0.5)  # given y
    given_y = [x.logcdf(-0.5)[0], x.logsf(2)[1], *x.logpdf([0, 0, 0.3, 1.1, -0.2, 0])[2:5]]
    expected = stats.norm.logpdf(data.y, 0, 1.25**0.5).sum() + sum(given_y)
    assert likelihood.value(values)[0] + design.log_jacobian == pytest.approx(expected, abs=1e-3)


def test_two_narrow_peaks_are_both_found_and_one_too_narrow_is_refused():
    spans = Spans(np.arange(1), *np.array([[-np.inf], [np.inf], [0.0], [1.0]]))

    def peaks(sd):
        return lambda rows, x: np.logaddexp(stats.norm.logpdf(x, -1.3, sd), stats.norm.logpdf(x, 2.1, sd))[None]

    found = survey(spans, peaks(0.06), 1, 4)
    nodes, shares = found.gauss_rule(4)
    assert found.log_totals[0, 0] == pytest.approx(np.log(2), abs=1e-3)
    assert shares[nodes < 0].sum() == pytest.approx(0.5, abs=1e-3)
    with pytest.raises(TooRough):
        survey(spans, peaks(0.001), 1, 4)


GRIDDED = [
    ("binomial", "square"),
    ("cut-off", "validation"),
    ("poisson", "product"),
    ("ordinal", "berkson"),
    ("t", "factor"),
    ("cox", "log scale"),
    ("student_t", "limit"),
    ("weibull", "mixture"),
    ("misclassified outcome", "error by"),
    ("outcome sd", "square"),
    ("zero_inflated_poisson", "cut-off"),
    ("lognormal", "limit"),
    ("square", "correlated"),
    ("beta", "binary"),
    ("causes", "square"),
]


@pytest.mark.parametrize("pair", [*GRIDDED, ("survey", "square")], ids=" + ".join)
def test_the_gradient_is_that_of_the_density(pair):
    design = design_of(paired_model(pair))
    with np.errstate(all="ignore"):
        target = Target(design, planner.true_to_grid(design))
        direction = np.random.default_rng(0).standard_normal(target.dimension)
        ahead, behind = target.log_density(target.start() + np.outer([1e-5, -1e-5], direction))
        slope = target.gradient(target.start()[None])[0] @ direction
    assert target.gridded and slope == pytest.approx((ahead - behind) / 2e-5, rel=1e-3, abs=0.02)


@pytest.mark.parametrize("pair", [("binomial", "validation"), ("berkson", "binary")], ids=" + ".join)
def test_a_linear_model_gets_the_posterior_and_the_evidence_of_the_closed_forms(pair):
    design = design_of(paired_model(pair))
    exact, gridded = marginal.fit(design, 1), marginal.fit(design, 2, gridded=design.true_by_name["x"])
    assert_close(tabulate(gridded.marginals), tabulate(exact.marginals), 0.06, 0.06)
    assert gridded.log_marginal_likelihood == pytest.approx(exact.log_marginal_likelihood, abs=0.05)


@pytest.mark.thorough
@pytest.mark.parametrize("pair", GRIDDED, ids=" + ".join)
def test_nodes_and_chains_agree(pair):
    design = design_of(paired_model(pair))
    gridded, sampled = marginal.fit(design, 1, gridded=planner.true_to_grid(design)), chains.fit(design, 1, 2000)
    assert "fitted nodes" in gridded.diagnostics["method"] and not gridded.warnings and not sampled.warnings
    # The chains are asked for few draws of a mixture's peaks.
    found, wanted = (tabulate(x.marginals).query("~parameter.str.startswith('mixture')") for x in (gridded, sampled))
    assert_close(found, wanted, 0.17, 0.17)


def test_a_true_value_that_is_always_known_gives_the_fit_of_an_exact_covariate():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"x": (x := rng.normal(size=200)), "y": 1 * (rng.logistic(size=200) < x + x**2 - 1)})
    models = (me.Model("y ~ x + I(x^2)", data, family="binomial", covariates=each) for each in (["x"], []))
    listed, exact = (fit_quietly(model).summary().head(3) for model in models)
    assert_close(listed, exact, 0.06, 0.06)


def test_chains_take_over_where_no_rule_serves(monkeypatch):
    model = paired_model(("binomial", "square"))
    usual = fit_quietly(model, draws=1000)
    monkeypatch.setattr("inla_me.integrate.gridded._NODE_COUNTS", (2,))
    monkeypatch.setattr("inla_me.integrate.gridded._FIRST_NODES", 2)
    rescued = fit_quietly(model, draws=1000)
    assert "fitted nodes" in usual.diagnostics["method"] and "Markov chains" in rescued.diagnostics["method"]
    assert_close(rescued.summary(), usual.summary(), 0.2, 0.2)


def test_nodes_are_not_used_where_the_readings_leave_a_sign_open():
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    data = pd.DataFrame({"x": x, "y": rng.normal(x + x**2)})
    for read, is_gridded in [(200, True), (8, False)]:
        model = me.Model("y ~ x + I(x^2)", data.assign(x=data.x[:read]), covariates=["x"])
        assert bool(planner.true_to_grid(design_of(model))) == is_gridded
