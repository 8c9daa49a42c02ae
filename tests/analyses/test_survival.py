"""Survival outcomes as people code them, against the partial likelihood and the truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import inla_me as me
from coxph import ENGINES, assert_agrees, from_r, slopes
from inla_me.design.outcomes.baseline import written_baseline
from inla_me.distributions import Cox, Family, Response, StratifiedWeibull, Weibull
from support import design_of, fit_quietly, row

# R code that makes a table from the survival package's data, and a formula for it.
IN_R = {
    "flchain": ("flchain", "Surv(futime, death) ~ age + sex + kappa + lambda"),
    "flchain by age": (
        "transform(flchain, exit = age + futime / 365.25, born = sample.yr - age)",
        "Surv(age, exit, death) ~ sex + born + log(kappa)",
    ),
    "lung": ("na.omit(lung[-c(1, 9)])", "Surv(time, status) ~ age + sex + ph.ecog + wt.loss"),
    "lung by half years": ("transform(lung, time = floor(time / 183))", "Surv(time, status) ~ age + sex"),
    "pbc": ("subset(pbc, protime > 0)", "Surv(time, status == 2) ~ age + edema + log(bili) + log(protime)"),
}


@pytest.fixture(scope="module")
def fitted_in_r():
    code = [each for table, formula in IN_R.values() for each in (table, f"coef(summary(coxph({formula}, {table})))")]
    tables = from_r(*code)
    return {name: tables[2 * at : 2 * at + 2] for at, name in enumerate(IN_R)}


@pytest.mark.r
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", IN_R)
def test_the_default_baseline_agrees_with_coxph(name, engine, fitted_in_r):
    data, standard = fitted_in_r[name]
    fit = fit_quietly(me.Model(IN_R[name][1], data, family="cox"), engine, crosscheck=False)
    assert_agrees(fit, standard["coef"], standard["se(coef)"])


def whole_years(rows=2000, slope=0.7):
    rng = np.random.default_rng(0)
    x = rng.normal(size=rows)
    time = rng.exponential(size=rows) / np.exp(-1 + slope * x)
    return pd.DataFrame({"t": np.minimum(np.ceil(time), 5), "e": 1 * (time < 5), "x": x})


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("leaves_between_visits", [False, True])
def test_times_in_whole_years_follow_efrons_rule(leaves_between_visits, engine):
    data = whole_years()
    if leaves_between_visits:
        leaves = np.random.default_rng(1).exponential(4 * np.exp(-data.x))
        data = data.assign(t=np.minimum(data.t, leaves), e=data.e * (data.t < leaves))
    fit = fit_quietly(me.Model("surv(t, e) ~ x", data, family="cox"), engine)
    standard = sm.PHReg(data.t, data[["x"]], data.e, ties="efron").fit()
    assert_agrees(fit, standard.params, standard.bse)
    assert abs(slopes(fit)["mean"].item() - 0.7) < 3 * slopes(fit)["sd"].item()


def test_given_breaks_take_times_as_they_are_and_say_when_that_matters():
    data = whole_years()
    with pytest.warns(me.InlaMeWarning) as said:
        fit = me.Model("surv(t, e) ~ x", data, family="cox", breaks=[2.5]).fit("builtin")
    assert any("too coarse" in str(each.message) for each in said)
    early, late = data.assign(late=0, time=data.t.clip(0, 2.5)), data.assign(late=1, time=data.t - 2.5)
    split = pd.concat([early.assign(e=data.e * (data.t < 2.5)), late[late.time > 0]])
    standard = sm.GLM(split.e, sm.add_constant(split[["x", "late"]]), sm.families.Poisson(), exposure=split.time).fit()
    assert np.abs((fit.summary()["mean"] - standard.params.to_numpy()) / standard.bse.to_numpy()).max() < 0.1


def ageing_cohort(rows):
    rng = np.random.default_rng(0)
    entry = rng.uniform(40, 80, rows)
    x = rng.normal(0.06 * (entry - 60), 0.7)
    death = 85 * ((entry / 85) ** 8 + rng.exponential(size=rows) / np.exp(0.4 * x)) ** (1 / 8)
    return pd.DataFrame({"x": x, "entry": entry, "exit": np.minimum(death, entry + 12), "died": death < entry + 12})


def test_survival_starts_at_the_first_entry():
    fit, times = me.Model("surv(entry, exit, died) ~ x", ageing_cohort(6000), family="cox").fit("builtin"), [30, 60, 80]
    truth = np.exp((40 / 85) ** 8 - (np.maximum(times, 40) / 85) ** 8)
    new = pd.DataFrame({"x": [0.0]})
    np.testing.assert_allclose(fit.survival(new, times=times)["mean"], truth, atol=0.025)
    assert fit.predict(new)["mean"].item() == pytest.approx(85 * (np.log(2) + (40 / 85) ** 8) ** (1 / 8), abs=0.6)
    assert any("before 40" in note for note in fit.notes)


@pytest.mark.thorough
def test_age_as_the_time_scale_invents_no_effect_of_the_year_of_birth():
    data = ageing_cohort(12_000)
    data = data.assign(born=np.random.default_rng(1).uniform(1995, 2000, len(data)) - data.entry)
    standard = sm.PHReg(data.exit, data[["x", "born"]], data.died, entry=data.entry).fit()
    formula = "surv(entry, exit, died) ~ x + born"
    assert_agrees(me.Model(formula, data, family="cox").fit("builtin"), standard.params, standard.bse)
    with pytest.warns(me.InlaMeWarning, match="too coarse.*Remove `intervals`"):
        me.Model(formula, data, family="cox", intervals=10).fit("builtin")


@pytest.mark.parametrize(
    ("formula", "data"),
    [
        ("surv(t, e) ~ x", whole_years(300)),
        ("surv(t, e) ~ x", whole_years(5)),
        ("surv(entry, exit, died) ~ x + entry", ageing_cohort(1500)),
    ],
)
def test_the_written_baseline_gives_the_same_fit(formula, data):
    model = me.Model(formula, data, family="cox")
    keys = written_baseline(model._problem.spec, design_of(model))
    fit, again = fit_quietly(model, seed=1), fit_quietly(me.Model(formula, data, family="cox", **keys), seed=1)
    pd.testing.assert_frame_equal(fit.summary(), again.summary())
    pd.testing.assert_series_equal(fit.waic(), pickle.loads(pickle.dumps(fit)).waic())


@pytest.mark.parametrize("family", ["cox", "weibull"])
def test_status_one_and_two_and_times_of_zero(family, small):
    def fitted(data):
        return fit_quietly(me.Model("surv(t, sick) ~ z", data, family=family), seed=1)

    is_first = small.index < 2
    fit = fitted(small.assign(sick=small.sick + 1, t=small.t.mask(is_first, 0)))
    plain = fitted(small.assign(t=small.t.mask(is_first, small.t[2:].min() / 2)))
    pd.testing.assert_frame_equal(fit.summary(), plain.summary())
    assert "coded 1 and 2" in fit.notes[0] and "2 rows have a time of 0" in fit.notes[1]


def test_a_row_that_ends_at_its_entry_is_never_at_risk(small):
    data = small.assign(entry=small.t.where(small.index < 3, 0.5))
    fit, without = (
        fit_quietly(me.Model("surv(entry, t, sick) ~ z", each, family="weibull")) for each in (data, data[3:])
    )
    assert "3 rows" in fit.notes[0] and fit.counts["rows with no outcome"] == 3
    assert row(fit.summary(), "beta[z]")["mean"] == pytest.approx(row(without.summary(), "beta[z]")["mean"], abs=0.01)


@pytest.mark.parametrize("is_late", [False, True])
@pytest.mark.parametrize(
    "family",
    [
        Cox("log", ((0.0, 0.5, 1.0, 2.0),)),
        Cox("log", ((0.0, 1.0), (0.0,), (0.0, 0.5, 2.0)), labels=("a", "b", "c")),
        Weibull("log", 0),
        Weibull("log", 1),
        StratifiedWeibull("log", 3.0, labels=("a", "b", "c")),
    ],
)
def test_densities_and_derivatives_follow_from_the_cumulative_hazard(family, is_late):
    rng = np.random.default_rng(0)
    time, eta, weights = rng.uniform(0.1, 3, 40), rng.normal(size=(3, 40)), rng.random((3, 40))
    entry = time * rng.random(40) * (rng.random(40) < 0.7) if is_late else None
    stratum, event = rng.integers(len(family.labels), size=40), 1.0 * (rng.random(40) < 0.6)
    response = Response(time, np.ones(40), event, entry, stratum=stratum)
    own, step = rng.uniform(0.5, 2, (3, len(family.own_parameters()))), 1e-7

    def hazard(at):
        return family.cumulative_hazard(at, eta, own, stratum)

    def height(eta, own):
        return family.log_density(response, eta, own)

    expected = event * np.log((hazard(time) - hazard(time - step)) / step) - hazard(time)
    expected += hazard(entry) if is_late else 0
    for density in (height(eta, own), Family.log_density(family, response, eta, own)):
        np.testing.assert_allclose(density, expected, atol=1e-4)
    np.testing.assert_allclose(family.time_at(hazard(time), eta, own, stratum), [time] * 3)
    for each in (1.0, weights, weights[0]):
        by_eta = each * (height(eta + step, own) - height(eta, own)) / step
        by_own = [
            np.sum(each * (height(eta, own + x) - height(eta, own)), axis=1) / step for x in step * np.eye(own.shape[1])
        ]
        for found in (
            family.derivatives(response, eta, own, each),
            Family.derivatives(family, response, eta, own, each),
        ):
            np.testing.assert_allclose(np.hstack(found), np.column_stack([by_eta, *by_own]), rtol=1e-4, atol=1e-4)


def test_new_rows_need_no_entry_time():
    data = ageing_cohort(500)
    data = data.assign(x=data.x.mask(data.index < 100))
    fit = me.Model("surv(entry, exit, died) ~ x", data, family="weibull", covariates={"x": {}}).fit("builtin")
    new = pd.DataFrame({"x": [0.0, np.nan]})
    pd.testing.assert_frame_equal(fit.predict(new), fit.predict(new.assign(entry=data.entry.median())))
