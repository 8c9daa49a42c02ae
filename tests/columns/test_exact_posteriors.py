"""Scores and auxiliary columns against posteriors that share no code with the package.

Every unknown is summed over all that it could be, and the parameters are drawn by importance sampling.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import inla_me as me
from support import fit_quietly

ROWS = 240
PRIOR_SD = 2.0
PRIORS = {"beta": me.Normal(0, PRIOR_SD), "alpha": me.Normal(0, PRIOR_SD)}


def log_normal(value, mean, log_precision):
    return (log_precision - np.exp(log_precision) * (value - mean) ** 2) / 2


def log_outcome(family, y, eta, own):
    if family == "gaussian":
        return log_normal(y, eta, own)
    return y * eta - (np.exp(eta) if family == "poisson" else np.logaddexp(0, eta))


def drawn_outcome(rng, family, eta):
    if family == "gaussian":
        return rng.normal(eta)
    return rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, special.expit(eta))


def hidden(rng, values, driver):
    return np.where(rng.random(len(values)) < np.where(driver > np.median(driver), 0.5, 0.2), np.nan, values)


def posterior(names, log_likelihood):
    """Each parameter's mean and SD. A precision is taken by its logarithm, whose prior is that of a coefficient."""

    def height(point):
        return log_likelihood(*point) - point @ point / 2 / PRIOR_SD**2

    mode = optimize.minimize(lambda point: -height(point), np.zeros(len(names)))
    centre, spread = mode.x, mode.hess_inv
    for count in (1000, 1500, 2000, 8000):
        proposal = stats.multivariate_t(centre, spread, df=10, seed=count)
        points = proposal.rvs(count)
        weights = special.softmax(np.array([height(each) for each in points]) - proposal.logpdf(points))
        centre, spread = weights @ points, np.cov(points.T, aweights=weights)
    assert 1 / (weights @ weights) > 3000
    return pd.DataFrame({"mean": centre, "sd": np.sqrt(spread.diagonal())}, index=names)


def assert_agrees(formula, data, names, log_likelihood, **keys):
    priors = PRIORS | {name: me.LogNormal(0, PRIOR_SD) for name in names if name.startswith("tau")}
    draws = fit_quietly(me.Model(formula, data, priors=priors, **keys), draws=4000).draws()[names]
    draws = draws.apply(lambda column: np.log(column) if column.name.startswith("tau") else column)
    truth = posterior(names, log_likelihood)
    location, spread = (draws.mean() - truth["mean"]) / truth["sd"], draws.std() / truth["sd"] - 1
    print(f"location {location.abs().max():.3f}, spread {spread.abs().max():.3f}")
    assert location.abs().max() < 0.1, location
    assert spread.abs().max() < 0.08, spread


class Ranked:
    """A column on the scale of scores, with a case for each value that each row could have.

    Observed values count by their intervals if `has_ties`, and otherwise by their mean scores.
    """

    def __init__(self, column, has_ties):
        values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        shares, edges = counts / counts.sum(), stats.norm.ppf(np.r_[0, np.cumsum(counts) / counts.sum()])
        self.rows, codes = np.nonzero(np.isnan(column)[:, None] | (column[:, None] == values))
        self.values, self.scores = values[codes], (-np.diff(stats.norm.pdf(edges)) / shares)[codes]
        self.ends = np.array([edges[codes], edges[codes + 1]])
        self.by_interval = np.isnan(column)[self.rows] | has_ties

    def log_likelihood(self, mean, log_precision, rest):
        """`mean` is that of the score, and `rest` the log-likelihood of all else; both by case."""
        low, high = special.ndtr((self.ends - mean) * np.exp(log_precision / 2))
        own = np.where(self.by_interval, high - low, np.exp(log_normal(self.scores, mean, log_precision)))
        return np.log(np.bincount(self.rows, own * np.exp(rest)) + 1e-300).sum()


def zeros(rng, u):
    return (u > 0.5) * np.ceil(np.exp(u) * 2) / 4


COLUMNS = {
    "mostly zeros": (zeros, "x", lambda x: x, "binomial", True),
    "count": (lambda rng, u: np.floor(np.exp(1 + 0.7 * u)), "log1p(x)", np.log1p, "gaussian", True),
    "grade": (lambda rng, u: 1.0 + np.digitize(u, [-0.6, 0.5, 1.3]), "I(x == 1)", lambda x: x == 1, "binomial", True),
    "bounded": (lambda rng, u: special.expit(2 * u).round(2), "sqrt(x)", np.sqrt, "poisson", False),
    "long tails": (lambda rng, u: np.sinh(1.3 * u).round(1) / 2, "x", lambda x: x, "gaussian", False),
}


@pytest.mark.thorough
@pytest.mark.parametrize("kind", COLUMNS)
def test_a_column_on_the_scale_of_scores(kind):
    make, term, function, family, has_ties = COLUMNS[kind]
    rng = np.random.default_rng(1)
    z = rng.normal(size=ROWS)
    x = make(rng, rng.normal(0.5 * z))
    y = drawn_outcome(rng, family, 0.7 * function(x) - 0.3 * z - 0.3)
    ranked = Ranked(x := hidden(rng, x, y), has_ties)

    def log_likelihood(b0, bx, bz, a0, az, tau, own=None):
        eta = b0 + bz * z[ranked.rows] + bx * function(ranked.values)
        return ranked.log_likelihood(a0 + az * z[ranked.rows], tau, log_outcome(family, y[ranked.rows], eta, own))

    names = ["beta[Intercept]", f"beta[{term}]", "beta[z]", "alpha[x, Intercept]", "alpha[x, z]", "tau_imputation[x]"]
    names += ["tau_outcome"] * (family == "gaussian")
    data, keys = pd.DataFrame({"y": y, "x": x, "z": z}), {"x": {"scale": "scores", "imputation": "z"}}
    assert_agrees(f"y ~ {term} + z", data, names, log_likelihood, family=family, covariates=keys)


@pytest.mark.thorough
def test_a_grade_with_an_auxiliary_column():
    rng = np.random.default_rng(2)
    x = np.digitize(rng.normal(size=ROWS), [0, 0.8, 1.4])
    y = rng.normal(0.5 * x)
    helper = rng.normal(0.6 * x + 0.4 * y, 0.7)
    ranked = Ranked(x := hidden(rng, x, helper), has_ties=True)

    def log_likelihood(b0, bx, own, a0, tau, h0, hx, hy, tau_helper):
        rest = log_normal(y[ranked.rows], b0 + bx * ranked.values, own)
        rest += log_normal((helper - hy * y)[ranked.rows], h0 + hx * ranked.scores, tau_helper)
        return ranked.log_likelihood(a0, tau, rest)

    names = ["beta[Intercept]", "beta[x]", "tau_outcome", "alpha[x, Intercept]", "tau_imputation[x]"]
    names += ["alpha[helper, Intercept]", "alpha[helper, scores(x)]", "alpha[helper, outcome y]"]
    data, keys = pd.DataFrame({"y": y, "x": x, "helper": helper}), {"x": {"scale": "scores"}}
    assert_agrees(
        "y ~ x", data, [*names, "tau_imputation[helper]"], log_likelihood, covariates=keys, auxiliary="helper"
    )


@pytest.mark.thorough
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_an_outcome_with_gaps_and_an_auxiliary_column(family):
    rng, arm = np.random.default_rng(3), np.arange(ROWS) % 2
    y = drawn_outcome(rng, family, 0.6 * arm)
    form, label = (np.log1p, "log1p(y)") if family == "poisson" else (np.positive, "y")
    early = rng.normal(form(y) + 0.3 * arm, 0.7)
    y = hidden(rng, y, early)
    grid = {"gaussian": np.linspace(-7, 8, 76), "binomial": np.arange(2), "poisson": np.arange(30)}[family]
    is_gap = np.isnan(y)

    def log_likelihood(b0, b1, h0, h1, hy, tau, own=None):
        def heights(rows, values):
            outcome = log_outcome(family, values, b0 + b1 * arm[rows, None], own)
            outcome -= special.gammaln(values + 1) if family == "poisson" else 0
            return outcome + log_normal(early[rows, None], h0 + h1 * arm[rows, None] + hy * form(values), tau)

        return heights(~is_gap, y[~is_gap, None]).sum() + np.logaddexp.reduce(heights(is_gap, grid), axis=1).sum()

    names = ["beta[Intercept]", "beta[arm]", "alpha[early, Intercept]", "alpha[early, arm]", f"alpha[early, {label}]"]
    names += ["tau_imputation[early]"] + ["tau_outcome"] * (family == "gaussian")
    data = pd.DataFrame({"y": y, "arm": arm, "early": early})
    assert_agrees("y ~ arm", data, names, log_likelihood, family=family, auxiliary="early")
