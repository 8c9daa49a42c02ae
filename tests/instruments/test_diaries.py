"""Amounts that vary from day to day, and that may be 0."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import inla_me as me
from inla_me.analyses.scenarios import MadeUpRows
from inla_me.engines.builtin.planner import true_to_grid
from inla_me.integrate.graph import Graph
from inla_me.integrate.target import Target
from support import ROOT, design_of, fit_quietly, row

DIET = ROOT / "examples" / "diet" / "diet.csv"
DAYS = {"reading_predictors": {"weekend": ["weekend1", "weekend2"]}, "reading_reference": {"weekend": 3 / 7}}
FISH = {"observed": ["fish1", "fish2"], "errors": "classical", "distribution": "episodic"}
ENERGY = {"observed": ["energy1", "energy2"], "errors": "classical", "distribution": "daily"}


@pytest.fixture
def diet():
    return pd.read_csv(DIET)


def by_hand(data, p, energy, amount, odds):
    """The log density of the data and of each person's mean log energy, mean log amount and log odds."""

    def sd(name):
        return p[f"tau_{name}"] ** -0.5

    usual_energy = np.exp(energy + sd("classical[energy]") ** 2 / 2)
    usual_fish = special.expit(odds) * np.exp(amount + sd("classical[fish]") ** 2 / 2)
    eta = p["beta[Intercept]"] + p["beta[I(1000 * fish / energy)]"] * 1000 * usual_fish / usual_energy
    total = stats.bernoulli.logpmf(data.sick, special.expit(eta)).sum()
    total += stats.norm.logpdf(energy, p["alpha[energy, Intercept]"], sd("imputation[energy]")).sum()
    left = [
        (value - p[f"alpha[{part}, Intercept]"] - p[f"alpha[{part}, log(energy)]"] * np.log(usual_energy))
        / sd(f"imputation[{part}]")
        for part, value in (("fish", amount), ("fish[any]", odds))
    ]
    rho, together = p["rho_imputation[fish]"], p["rho_classical[fish, energy]"]
    total += stats.multivariate_normal.logpdf(np.column_stack(left), cov=[[1, rho], [rho, 1]]).sum()
    total -= len(data) * np.log(sd("imputation[fish]") * sd("imputation[fish[any]]"))
    for day in "12":
        weekend, has = data[f"weekend{day}"] - 3 / 7, data[f"fish{day}"] > 0
        chance = special.expit(odds + p["reading_effect[fish[any], weekend]"] * weekend)
        error = np.log(data[f"energy{day}"]) - energy - p["reading_effect[energy, weekend]"] * weekend
        total += stats.bernoulli.logpmf(has, chance).sum() + stats.norm.logpdf(error, 0, sd("classical[energy]")).sum()
        expected = amount + p["reading_effect[fish, weekend]"] * weekend
        expected += together * sd("classical[fish]") * error / sd("classical[energy]")
        spread = sd("classical[fish]") * np.sqrt(1 - together**2)
        total += stats.norm.logpdf(np.log(data[f"fish{day}"][has]), expected[has], spread).sum()
    return total


@pytest.mark.parametrize("order", [("fish", "energy"), ("energy", "fish")])
def test_the_graph_has_the_density_of_the_two_part_model(diet, order):
    """With energy, errors that a day's two readings share, and weekends. It may differ by a constant."""
    data, rng = diet.head(80), np.random.default_rng(0)
    keys = {"fish": FISH | DAYS | {"imputation": "log(energy)"}, "energy": ENERGY | DAYS | {"imputation": "1"}}
    model = me.Model(
        "sick ~ I(1000 * fish / energy)",
        data,
        family="binomial",
        covariates={name: keys[name] for name in order},
        error_correlations={"between": ["fish", "energy"]},
    )
    design, gaps = design_of(model), []
    graph, places = Graph(design), {field.name: at for at, field in enumerate(design.fields)}
    for _ in range(3):
        values = np.array([[parameter.start for parameter in design.parameters]])
        values[:, design.free] += 0.3 * rng.random(len(design.free)) * np.maximum(np.abs(values[:, design.free]) / 9, 1)
        values = design.completed(values)
        p = dict(zip((each.name for each in design.parameters), design.to_user_units(values)[0], strict=True))
        fields = {at: rng.normal(field.start, 0.3)[None] for at, field in enumerate(design.fields)}
        pairs = zip(graph.factors, graph.etas(values, fields), strict=True)
        ours = sum(factor.log_density(factor.response(fields), eta, values).sum() for factor, eta in pairs)
        energy, amount = (
            fields[places[f"x[{name}]"]][0] * design.true_by_name[name].scale - 0.5 / p[f"tau_classical[{name}]"]
            for name in ("energy", "fish")
        )
        gaps.append(ours - by_hand(data, p, energy, amount, fields[places["any[fish]"]][0]))
    assert np.ptp(gaps) < 1e-6


@pytest.mark.thorough
def test_a_daily_amount_has_the_mean_of_its_days_and_not_their_median():
    rng = np.random.default_rng(1)
    days = rng.lognormal(rng.normal(2, 0.4, (1500, 1)) - np.array([0, 0.3]), 0.7) * (rng.random((1500, 2)) > 0.04)
    keys = {"observed": ["w1", "w2"], "errors": "classical", "distribution": "daily"}
    keys["reading_predictors"] = {"second day": [0, 1]}
    found = me.distribution("x", pd.DataFrame(days, columns=["w1", "w2"]), covariates={"x": keys}, percentiles=[10, 90])
    ours, usual = found.summary(), stats.lognorm(0.4, scale=0.96 * np.exp(2 + 0.7**2 / 2))
    np.testing.assert_allclose((ours["mean"] - [usual.mean(), *usual.ppf([0.1, 0.9])]) / ours["sd"], 0, atol=3)
    fitted = found.parameters().set_index("parameter")["median"]
    variance = 1 / fitted["tau_classical[x]"] + 1 / fitted["tau_imputation[x]"]
    expected = np.mean(days > 0) * np.exp(fitted["alpha[x, Intercept]"] + variance / 2)
    assert ours["median"][0] == pytest.approx(expected, rel=0.006)
    assert row(found.parameters(), "reading_effect[x, second day]")["mean"] == pytest.approx(-0.3, abs=0.08)
    assert not found.warnings and "long-run arithmetic mean" in found.methods() and "second day = 0" in found.methods()


@pytest.mark.thorough
def test_an_episodic_fit_predicts_from_readings_or_from_true_values(diet, tmp_path):
    model = me.Model("sick ~ fish + age", diet, family="binomial", covariates={"fish": FISH | DAYS})
    fit = fit_quietly(model, draws=500)
    assert not fit.warnings and "two correlated parts" in fit.methods()
    draws, new = fit.draws(), diet.head(3).assign(fish=[20, 70, np.nan], fish1=0, fish2=0)
    line = draws["beta[Intercept]"].mean() + draws["beta[age]"].mean() * new.age
    implied = (fit.predict(new, scale="link")["mean"] - line) / draws["beta[fish]"].mean()
    never = fit.true_values()["mean"][(diet.fish1 + diet.fish2 == 0) & ((diet.age - new.age[2]).abs() < 8)]
    np.testing.assert_allclose(implied, [20, 70, never.mean()], rtol=0.12)
    ratio = fit.contrast("fish", 40, reference=20)["median"][0]
    assert ratio == pytest.approx(np.exp(20 * draws["beta[fish]"].median()), rel=0.01)
    risk = special.expit(draws["beta[Intercept]"] + 40 * draws["beta[fish]"] + 50 * draws["beta[age]"]).mean()
    assert fit.standardise("fish", [40, 20], at={"age": 50})["mean"][0] == pytest.approx(risk, rel=0.01)
    step = fit.contrast("fish", step=10, scale="average_difference")["median"][0]
    assert step == pytest.approx(10 * draws["beta[fish]"].median() * diet.sick.var(), rel=0.15)
    with pytest.raises(me.InputError, match="Nobody's usual 'fish' is 0"):
        fit.contrast("fish", 40, reference=0)
    fit.save(tmp_path / "fit.inlame")
    pd.testing.assert_frame_equal(me.Fit.load(tmp_path / "fit.inlame").summary(), fit.summary())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (FISH | {"distribution": "daily"}, "`distribution: episodic`"),
        (FISH | {"distribution": None, "scale": "log"}, "`distribution: episodic`"),
        (ENERGY | {"distribution": "episodic"}, "`distribution: daily`"),
        (FISH | {"observed": ["fish1", "negative"]}, "0 or above"),
        (FISH | {"observed": "fish1"}, "Nothing identifies"),
        (FISH | {"scale": "linear"}, "on the log scale"),
        (FISH | {"errors": ["classical", "berkson"]}, "and no other"),
        (FISH | {"lower_limit": 1}, "cannot be combined with `lower_limit`"),
        (FISH | {"imputation": "offset(age)"}, "no offset"),
        (FISH | {"reading_predictors": {"old": "age"}}, "does not vary between one person's readings"),
        (FISH | {"reading_predictors": {"late": [0, 1], "early": [1, 0]}}, "'early' does not vary"),
        (FISH | {"reading_predictors": {"late": [0, 1, 2]}}, "each of the 2 readings"),
        (FISH | {"reading_predictors": {"late": [0, "lab"]}}, "needs its 'late'"),
        (FISH | {"reading_reference": {"weekend": 1}}, "not under `reading_predictors`"),
    ],
)
def test_days_that_cannot_be_fitted_are_refused(diet, keys, message):
    with pytest.raises(me.InputError, match=message):
        me.Model("sick ~ x", diet.assign(negative=-diet.fish2), family="binomial", covariates={"x": keys})


@pytest.mark.parametrize("keys", [FISH, ENERGY])
def test_r_inla_refuses_by_name(diet, keys):
    with pytest.raises(me.InputError, match=f"the {keys['distribution']} distribution of 'x'"):
        me.Model("pressure ~ log(x)", diet, covariates={"x": keys}).r_script()


@pytest.mark.parametrize("keys", [FISH | DAYS, ENERGY | DAYS])
def test_a_made_up_row_has_the_true_value_that_it_was_given(diet, keys):
    """Every contrast and curve rests on that."""
    problem = me.Model("pressure ~ x", diet, covariates={"x": keys})._problem
    rows = MadeUpRows(SimpleNamespace(problem=problem), problem.table.with_column("x", 1.0 + diet.age))
    values = rows.design.completed(np.array([[parameter.start for parameter in rows.design.parameters]]))
    intercept, slope = rows.design.to_user_units(values)[0, rows.design.free[:2]]
    for given, expected in (({}, 1.0 + diet.age), ({"x": diet.bmi.to_numpy()[None]}, diet.bmi)):
        found = rows.predictors(values, {}, given)[0, 0] * rows.design.outcome_scale
        np.testing.assert_allclose(found, intercept + slope * expected)


def test_by_default_an_episodic_food_is_modelled_given_energy(diet):
    model = me.Model("sick ~ I(fish / kcal)", diet, family="binomial", covariates={"fish": FISH, "kcal": ENERGY})
    assert "alpha[fish[any], log(kcal)]" in model.priors()["parameter"].tolist()


def test_init_recognises_recalls_with_zeros(tmp_path, cli):
    status, printed, warned = cli("init", DIET, "--formula", "sick ~ fish + energy", "--out", tmp_path / "model.yaml")
    assert (status, warned) == (0, "") and printed.count("\n    distribution: episodic") == 1
    assert "rho_imputation[fish]" in me.Model.from_yaml(tmp_path / "model.yaml").priors()["parameter"].tolist()


@pytest.mark.thorough
@pytest.mark.parametrize("keys", [{}, {"survey": {"weights": "age"}}])
def test_the_product_rule_has_the_gradient_of_its_value(diet, keys):
    """With a category and some readings of another value missing."""
    data = diet.head(150).assign(sex=diet.sex.mask(diet.index % 5 == 0), bmi=diet.bmi.mask(diet.index % 7 == 0))
    covariates = {"sex": {}, "bmi": {"scale": "linear"}, "fish": FISH}
    design = design_of(me.Model("sick ~ fish * sex + bmi", data, family="binomial", covariates=covariates, **keys))
    target = Target(design, true_to_grid(design))
    rng = np.random.default_rng(0)
    points = target.start() + 0.05 * rng.standard_normal((8, target.dimension))
    target.tune(points, afresh=True, slack=0.1)
    steps = 0.003 * rng.standard_normal(points.shape)
    changes = (target.log_density(points + steps) - target.log_density(points - steps)) / 2
    np.testing.assert_allclose(np.vecdot(target.gradient(points), steps), changes, rtol=0.01, atol=0.002)


@pytest.mark.thorough
def test_the_product_rule_is_the_mean_over_draws_from_the_imputation_models(diet):
    """Of each row's likelihood, with its category summed over too."""
    data = diet.head(60).assign(sex=diet.sex.mask(diet.index % 3 == 0))
    design = design_of(me.Model("sick ~ fish * sex", data, family="binomial", covariates={"sex": {}, "fish": FISH}))
    target, rng = Target(design, true_to_grid(design)), np.random.default_rng(0)
    point = target.start() + 0.2 * rng.random((2, target.dimension))
    target.tune(point, afresh=True, slack=0.1)
    values = target.values(point[:1])
    p = dict(zip((each.name for each in design.parameters), design.to_user_units(values)[0], strict=True))
    first, second = rng.standard_normal((2, 20_000, 1))
    rho, day_sd, total = p["rho_imputation[fish]"], p["tau_classical[fish]"] ** -0.5, 0.0
    for is_woman in (0, 1):
        amount, odds = (
            p[f"alpha[{part}, Intercept]"] + p[f"alpha[{part}, sex[T.woman]]"] * is_woman + left / p[tau] ** 0.5
            for part, left, tau in (
                ("fish", first, "tau_imputation[fish]"),
                ("fish[any]", rho * first + (1 - rho**2) ** 0.5 * second, "tau_imputation[fish[any]]"),
            )
        )
        chance, days = special.expit(odds), data[["fish1", "fish2"]].to_numpy().T
        slope = p["beta[fish]"] + p["beta[fish:sex[T.woman]]"] * is_woman
        eta = (
            p["beta[Intercept]"] + p["beta[sex[T.woman]]"] * is_woman + slope * chance * np.exp(amount + day_sd**2 / 2)
        )
        each = special.expit(eta * (2 * data.sick.to_numpy() - 1)) * stats.binom.pmf(np.sum(days > 0, 0), 2, chance)
        for day in days:
            density = stats.norm.pdf(np.log(day + (day == 0)), amount, day_sd) * design.true_by_name["fish"].scale
            each *= np.where(day > 0, density, 1)
        is_possible = data.sex != ("man" if is_woman else "woman")
        total += is_possible * each.mean(axis=0) * special.expit((2 * is_woman - 1) * p["alpha[sex, Intercept]"])
    np.testing.assert_allclose(target.likelihood.by_cluster(values, {})[0], np.log(total), atol=0.06)
