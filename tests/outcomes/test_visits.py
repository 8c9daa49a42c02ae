"""Repeated outcomes with dropout: `us(visit | id)`, and the sweep that shifts the unseen ones."""

import pickle
import subprocess
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import inla_me as me
from inla_me.distributions import Response
from inla_me.distributions.visits import Covariance, Subject
from support import fit_quietly, row

FORMULA = "y ~ 0 + visit + visit:arm + us(visit | id)"
LAST = "beta[visit[d]:arm]"


def trial(people=300, seed=0, visits=4, growth=3.0, correlation=0.8):
    """The last visit's effect is -1, and that of x 0.5. Those who do badly drop out, more often if untreated."""
    rng, at = np.random.default_rng(seed), np.arange(visits)
    arm, x, sds = np.arange(people) % 2, rng.normal(size=people), np.linspace(1, growth, visits)
    y = rng.multivariate_normal(0 * sds, correlation ** abs(at - at[:, None]) * np.outer(sds, sds), people)
    y += 0.5 * x[:, None] - np.outer(arm, at / at[-1])
    goes_on = rng.random((people, visits - 1)) < special.expit(visits / 2 - 0.8 * y[:, :-1] + arm[:, None])
    y[:, 1:][np.cumprod(goes_on, axis=1) == 0] = np.nan
    y[rng.random(people) < 0.1, 1] = np.nan
    own = {"id": np.arange(people), "arm": arm, "x": x, "w1": rng.normal(x, 0.7), "w2": rng.normal(x, 0.7)}
    table = pd.DataFrame({name: np.repeat(values, visits) for name, values in own.items()})
    return table.assign(visit=np.tile(list("abcdefghijkl"[:visits]), people), y=y.ravel())


@cache
def fitted():
    return me.Model(FORMULA, trial()).fit(draws=2000)


def test_the_density_is_the_multivariate_normal_and_has_its_slopes():
    rng, family = np.random.default_rng(1), Subject(visits=3)
    own, eta = np.array([[0.5, 2, 1, 0.6, 0.3, 0.5], [1, 1, 1, 0.9, 1, -0.9]]), rng.normal(size=(3, 2, 4))
    response, matrix = Response(np.array([7.0, 5, 2, 7]), np.ones(4)), Covariance(own, 3).matrices[0]
    np.testing.assert_allclose(matrix[0], [2, 0.6, 0.3 * 2**0.5])
    given_first = np.linalg.inv(np.linalg.inv(matrix)[1:, 1:])
    assert given_first[0, 1] / np.sqrt(given_first[0, 0] * given_first[1, 1]) == pytest.approx(0.5)
    heights = family.log_density(response, eta, own)
    for subject, seen in enumerate([[0, 1, 2], [0, 2], [1], [0, 1, 2]]):
        normal = stats.multivariate_normal(cov=matrix[np.ix_(seen, seen)])
        assert heights[0, subject] == pytest.approx(normal.logpdf(eta[seen, 0, subject]))
    assert np.all(heights[1] == -np.inf)
    eta, own, weights = eta[:, :1], own[:1], rng.random((1, 4))
    (by_eta, by_own), nudges = family.derivatives(response, eta, own, weights), 1e-7 * rng.normal(size=18)
    rise = family.log_density(response, eta + nudges[:12].reshape(eta.shape), own + nudges[12:]) - heights[:1]
    assert np.sum(weights * rise) == pytest.approx(np.append(by_eta, by_own) @ nudges, rel=1e-4)


GLS = """
data <- na.omit(read.csv("trial.csv")); data$at <- as.integer(factor(data$visit))
fit <- nlme::gls(y ~ 0 + visit + visit:arm + x, data, correlation = nlme::corSymm(form = ~ at | id),
                 weights = nlme::varIdent(form = ~ 1 | visit))
write.csv(summary(fit)$tTable, "gls.csv")
"""


@pytest.mark.r
@pytest.mark.thorough
@pytest.mark.parametrize(("people", "visits", "correlation"), [(300, 4, 0.8), (50, 3, 0.9), (120, 6, 0.85)])
def test_it_agrees_with_gls(people, visits, correlation, tmp_path):
    data = trial(people, 1, visits, correlation=correlation)
    data.to_csv(tmp_path / "trial.csv", index=False)
    subprocess.run(["Rscript", "-e", GLS], cwd=tmp_path, check=True)
    theirs = pd.read_csv(tmp_path / "gls.csv", index_col=0)
    fit = me.Model(f"{FORMULA} + x", data.dropna().sample(frac=1, random_state=1)).fit()
    names = "beta[" + theirs.index.str.replace(r"visit(.)", r"visit[\1]", regex=True) + "]"
    ours = fit.summary().set_index("parameter").loc[names]
    gaps = (ours["mean"].to_numpy() - theirs["Value"]) / theirs["Std.Error"]
    ratios = ours["sd"].to_numpy() / theirs["Std.Error"]
    print(f"{visits} visits: {gaps.abs().max():.2f} SE; SD over SE {ratios.min():.2f} to {ratios.max():.2f}")
    assert gaps.abs().max() < 0.25 and 0.95 < ratios.min() < ratios.max() < 1.2


def test_the_table_has_each_visits_effect():
    effects = fitted().contrast("arm")
    assert len(effects) == 4 and effects["median"].iloc[-1] == pytest.approx(
        row(fitted().summary(), LAST)["median"], 0.02
    )
    assert "unstructured covariance" in fitted().methods()


@pytest.mark.thorough
def test_imputations_follow_the_subjects_other_visits_and_a_shift_is_that_of_rubins_rules():
    copies, data = fitted().impute(400), trial()
    is_last, is_shifted = data.visit == "d", data.y.isna() & (data.arm == 1)
    sweep = me.Model(FORMULA, data).sensitivity("arm", shift=[0, 6])
    for shift in (0, 6):
        last = np.array([(copy.y + shift * is_shifted)[is_last] for copy in copies])
        treated, control = last[:, 1::2], last[:, ::2]
        estimates = treated.mean(axis=1) - control.mean(axis=1)
        within = (treated.var(axis=1, ddof=1) + control.var(axis=1, ddof=1)).mean() / treated.shape[1]
        found = row(sweep.summary().query("value == @shift"), LAST)
        assert found["mean"] == pytest.approx(estimates.mean(), abs=0.15 * found["sd"])
        assert found["sd"] == pytest.approx(np.sqrt(within + estimates.var()), rel=0.06)
    assert "unseen outcomes where arm is 1" in repr(sweep)
    assert sweep.crossings().query("parameter == @LAST and end == 'upper'")["value"].between(0, 6).sum() == 1


def test_a_random_intercept_warns_only_of_visits_that_are_unlike():
    formula = FORMULA.replace("us(visit | id)", "(1 | id)")
    with pytest.warns(me.InlaMeWarning, match=r"Write us\(visit \| id\)"):
        me.Model(formula, trial()).fit("builtin", draws=500)
    alike = fit_quietly(me.Model(formula, trial(growth=1.0, correlation=0.5)), draws=500)
    assert not alike.warnings and "unlike visits" in set(alike.checks()["check"])


@pytest.mark.thorough
def test_everything_after_a_fit_works(tmp_path):
    fit, new = pickle.loads(pickle.dumps(fitted())), pd.DataFrame({"visit": ["a", "d"], "arm": 0})
    np.testing.assert_allclose(fit.predict(new, scale="outcome")["sd"], [1.12, 3.04], rtol=0.15)
    assert fit.waic()["points"] == 300 and 14 < fit.waic()["effective_parameters"] < 22
    in_tens = me.Model(FORMULA, trial().eval("y = 10 * y")).fit(draws=2000)
    jacobian = trial().y.count() * np.log(10)
    assert in_tens.waic()["waic"] - fit.waic()["waic"] == pytest.approx(2 * jacobian, abs=2)
    assert fit.log_marginal_likelihood - in_tens.log_marginal_likelihood == pytest.approx(jacobian, abs=0.3)
    assert len(fit.standardise("arm"))
    fit.report(tmp_path / "report.html")
    with pytest.raises(me.InputError, match="Use the engine 'builtin'"):
        me.Model(FORMULA, trial()).fit("rinla")


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["error", "gaps", "category"])
def test_a_baseline_covariate_can_have_error_or_gaps(kind):
    data = trial(400, 2)
    data["high"] = np.where(data.x > 0, "yes", "no")
    term, name = ("high", "beta[high[T.yes]]") if kind == "category" else ("x", "beta[x]")
    whole = fit_quietly(me.Model(f"{FORMULA} + {term}", data), draws=1000).summary()
    if kind == "error":
        data, keys = data.drop(columns="x"), {"covariates": {"x": {"observed": ["w1", "w2"], "errors": "classical"}}}
    else:
        data, keys = data.assign(**{term: data[term].mask(data.id % 3 == 0)}), {"impute_missing": True}
    model = me.Model(f"{FORMULA} + {term}", data, **keys)
    fit = model.fit(draws=1000)
    for each, distance in ((name, 1.5), (LAST, 0.5)):
        found = row(fit.summary(), each)
        assert found["mean"] == pytest.approx(row(whole, each)["mean"], abs=distance * found["sd"])
    assert row(fit.summary(), name)["sd"] > row(whole, name)["sd"]
    assert not fit.impute(1)[0][["y", term]].isna().any(axis=None)


TIME_VARYING = {"covariates": {"v": {"errors": "classical", "error_sd": 0.3}}}
BASELINE = {"covariates": {"x": {"subject": "id"}}}


@pytest.mark.parametrize(
    ("formula", "keys", "message"),
    [
        ("I(x > 0) ~ us(visit | id)", {"family": "binomial"}, "is for the gaussian family"),
        ("y ~ us(visit | id) + (1 | arm)", {}, "cannot be combined with"),
        ("y ~ us(visit | id)", {"survey": {}}, "cannot be combined with `survey`"),
        ("y ~ us(visit | arm)", {}, "takes one row for each visit"),
        ("y ~ us(v | id)", {}, "needs 2 to 12 planned visits"),
        ("y ~ us(visit + arm | id)", {}, "two plain columns"),
        ("y ~ us(visit | id) + us(id | visit)", {}, "only one us"),
        ("y ~ v + us(visit | id)", TIME_VARYING, "must be the same at all of a subject's visits"),
        ("y ~ I((x - v)^2) + us(visit | id)", BASELINE, "cannot join a true value"),
        ("y ~ x", {"covariates": {"x": {"imputation": "us(visit | id)"}}}, "is for the outcome's formula"),
    ],
)
def test_what_it_cannot_fit_is_refused(formula, keys, message):
    with pytest.raises(me.InputError, match=message):
        me.Model(formula, trial(40).assign(v=np.sin(np.arange(160))), **keys)


def test_a_shift_needs_a_row_for_each_unseen_outcome():
    with pytest.raises(me.InputError, match="needs a row for every 'id' at every 'visit'"):
        me.Model(FORMULA, trial(40).dropna()).sensitivity("arm", shift=[0, 1])
    with pytest.raises(me.InputError, match=r"Put us\(visit \| id\) in the formula"):
        me.Model("y ~ arm", trial(40)).sensitivity("arm", shift=[0, 1])
