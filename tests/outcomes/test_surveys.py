"""Sampling weights, strata and clusters."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import inla_me as me
from accuracy import assert_close
from inla_me.engines.builtin import survey
from support import FEATURES, design_of, fit_quietly, replicated, row

DESIGN = {"weights": "weight", "strata": "stratum", "cluster": "psu"}


@pytest.fixture
def cohort():
    return pd.read_csv(FEATURES / "outcomes.csv")


@pytest.mark.parametrize(("strata", "freedom"), [(None, 30), (2, 6)])
def test_a_linear_model_has_the_sandwich_of_its_design(strata, freedom, cohort):
    """With 6 degrees of freedom, Student's interval is a quarter wider than the normal one."""
    cohort = cohort.assign(stratum=cohort.stratum % strata) if strata else cohort
    columns, weight = np.column_stack([np.ones(len(cohort)), cohort.z]), cohort.weight.to_numpy()
    bread = np.linalg.inv(columns.T * weight @ columns)
    estimate = bread @ (columns.T * weight @ cohort.level)
    scores = pd.DataFrame(columns * (weight * (cohort.level - columns @ estimate)).to_numpy()[:, None])
    totals = scores.groupby([cohort.stratum, cohort.psu]).sum()
    filling = sum(len(each) * each.cov().to_numpy() for _, each in totals.groupby(level=0))
    half_width = stats.t.ppf(0.975, freedom) * np.sqrt(np.diag(bread @ filling @ bread))
    fit = fit_quietly(me.Model("level ~ z", cohort, survey=DESIGN), seed=1)
    assert bool(fit.warnings) == bool(strata)
    found = fit.summary().head(2)
    np.testing.assert_allclose((found["mean"] - estimate) / half_width, 0, atol=0.03)
    np.testing.assert_allclose((found["upper"] - found["lower"]) / 2, half_width, rtol=0.05)
    assert fit.diagnostics["design_degrees_of_freedom"] == freedom
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).summary(), fit.summary())


def test_copies_of_a_row_in_one_cluster_add_nothing(cohort):
    """Nor does the unit of the weights, nor rows that have none."""
    data = cohort.head(200).assign(person=np.arange(200))
    others = data.assign(weight=0, level=-data.level)
    keys = {"survey": {"weights": "weight", "cluster": "person"}}
    once, more = (
        fit_quietly(replicated(each, "level ~ x + z", **keys), seed=1).summary()
        for each in (data, pd.concat([data, data, others]).assign(weight=lambda table: table.weight * 1e6))
    )
    assert_close(more, once, 0.25, 0.12)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("risk ~ x + z", "binomial"),
        pytest.param("level ~ x + z + town", "gaussian", marks=pytest.mark.thorough),
        pytest.param("surv(days, died) ~ x + z", "weibull", marks=pytest.mark.thorough),
    ],
)
def test_sampled_true_values_give_what_integrals_do(formula, family, cohort, monkeypatch):
    data = cohort.assign(town=np.where(cohort.index % 7, np.random.default_rng(1).choice([*"abc"], 400), None))
    model = replicated(data, formula, family=family, survey=DESIGN, impute_missing=True)
    exact = fit_quietly(model, seed=1).summary()
    monkeypatch.setattr(survey, "cheapest", lambda design, by_integrals, by_chains: by_chains())
    sampled = fit_quietly(model, seed=1, draws=1500)
    assert not any("converge" in text for text in sampled.warnings)
    assert_close(sampled.summary(), exact, 0.35, 0.15)


def test_what_only_a_prior_identifies_keeps_its_spread(cohort):
    prior = me.LogNormal(np.log(4), 0.15)
    keys = {"covariates": {"w1": {"errors": "classical"}}, "priors": {"tau_classical": prior}}
    found = row(
        fit_quietly(me.Model("level ~ w1", cohort, survey=DESIGN, **keys), seed=1).summary(), "tau_classical[w1]"
    )
    np.testing.assert_allclose(found[["lower", "upper"]].to_numpy(float), prior.quantile([0.025, 0.975]), rtol=0.06)


def test_a_subject_is_one_unit(cohort):
    people = cohort.head(150).assign(person=np.arange(150))
    visits = pd.concat([people, people.assign(level=cohort.level[150:300].array, w1=np.nan, w2=np.nan)])
    model = replicated(visits, "level ~ x", {"subject": "person"}, survey={"weights": "weight"})
    assert fit_quietly(model, seed=1, draws=500).diagnostics["design_degrees_of_freedom"] == 149
    with pytest.raises(me.InputError, match="the same in all the rows of a subject"):
        replicated(visits.assign(weight=np.arange(300)), "level ~ x", {"subject": "person"}, survey=DESIGN)


@pytest.mark.parametrize(
    ("formula", "keys", "message"),
    [
        ("level ~ z + (1 | stratum)", DESIGN, "cannot be combined with.*a random effect"),
        ("level ~ z", {"weights": "z"}, "0 or more"),
        ("level ~ z", {"cluster": "w2"}, "Every row needs its `survey.cluster`"),
        ("level ~ z", {"strata": "psu", "cluster": "psu"}, "No stratum of the survey has two clusters"),
        ("level ~ z", {"weight": "weight"}, "Did you mean 'weights'"),
        ("level ~ z", {"strata": "stratun"}, "Did you mean 'stratum'"),
    ],
)
def test_a_bad_design_is_refused(formula, keys, message, cohort):
    with pytest.raises(me.InputError, match=message):
        me.Model(formula, cohort, survey=keys)


def test_what_a_weighted_likelihood_lacks_is_refused(cohort):
    model = me.Model("level ~ z", cohort, survey=DESIGN)
    fit = model.fit(seed=1, draws=500)
    for asked in (fit.waic, fit.plot_check, lambda: fit.log_marginal_likelihood, lambda: model.fit("rinla")):
        with pytest.raises(me.InputError, match="survey"):
            asked()


@pytest.mark.parametrize(
    ("formula", "keys", "message"),
    [
        ("level ~ z", {"strata": "part", "cluster": "stratum"}, "1 of the survey's strata have a single cluster"),
        ("level ~ z", {"cluster": "psu"}, "only 3 degrees of freedom"),
        ("level ~ 0 + C(stratum)", {"cluster": "stratum"}, "rests on only one or two clusters"),
    ],
)
def test_a_thin_design_earns_a_warning(formula, keys, message, cohort):
    fit = fit_quietly(me.Model(formula, cohort.assign(part=cohort.stratum > 1), survey=keys), seed=1, draws=500)
    assert any(message in text for text in fit.warnings)


@pytest.mark.parametrize(
    ("column", "power", "key"),
    [("n", -1, None), ("inverse_var", -1, None), ("n", 0, "survey"), ("n", 2, "outcome_sd"), ("se", -1, "outcome_sd")],
)
def test_weights_of_another_kind_point_to_their_key(column, power, key):
    """The outcome's variance is the weight to this power."""
    rng = np.random.default_rng(2)
    weight, z = rng.lognormal(0, 0.8, 300), rng.normal(size=300)
    data = pd.DataFrame({"y": rng.normal(z, weight ** (power / 2)), "z": z, column: weight})
    design = design_of(me.Model("y ~ z", data, weights=column))
    assert [key in text for text in design.warnings] == [True] * bool(key)


def test_weights_in_another_family_point_to_the_survey(cohort):
    with pytest.raises(me.InputError, match=r"survey: \{weights: weight\}"):
        me.Model("risk ~ z", cohort, family="binomial", weights="weight")
