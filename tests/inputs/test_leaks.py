"""No default imputation model holds the outcome or a reading, and a subject's outcome counts once."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special

import inla_me as me
from support import design_of, fit_quietly, row

TWICE = {"observed": ["w1", "w2"], "errors": "classical"}
BY_PERSON = {"x": {**TWICE, "subject": "id"}}


def imputation(model, name="x"):
    return model._problem.spec.covariates[name].imputation


def said(model):
    return " ".join(design_of(model).warnings)


def assert_recovers(model, truth):
    fit = fit_quietly(model, draws=500)
    for name, value in truth.items():
        found = row(fit.summary(), f"beta[{name}]")
        assert abs(found["mean"] - value) < 3 * found["sd"] < 0.35
    assert not fit.warnings


def people(rng, count, mean=0.0):
    x = rng.normal(mean, size=count)
    return x, pd.DataFrame({"id": np.arange(count), "w1": rng.normal(x), "w2": rng.normal(x)})


def in_pieces(count=1000, latest_entry=0):
    """A row for each year at risk, in a random order. x rises with the year of entry."""
    rng = np.random.default_rng(1)
    entry = rng.integers(0, latest_entry + 1, count)
    x, table = people(rng, count, 0.5 * entry)
    death = entry + rng.exponential(np.exp(2 - 0.7 * x))
    end = np.minimum(death, entry + 5)
    who = np.repeat(table.id, np.ceil(end - entry).astype(int))
    start = entry[who] + who.groupby(who).cumcount().to_numpy()
    stop = np.minimum(start + 1, end[who])
    rows = table.iloc[who].assign(start=start, stop=stop, years=stop - start, died=1 * (stop == death[who]))
    return rows.sample(frac=1, random_state=0, ignore_index=True)


PIECES = {
    "start-stop": ("surv(start, stop, died) ~ x", {"family": "cox"}),
    "periods": ("died ~ x + C(start)", {"family": "binomial", "link": "cloglog"}),
    "person-time": ("died ~ x + start + offset(log(years))", {"family": "poisson"}),
}


@pytest.mark.parametrize("kind", PIECES)
@pytest.mark.parametrize(("latest_entry", "expected"), [(0, "1"), (3, "first(start, id, start)")])
def test_pieces_of_follow_up_give_a_default_only_the_first_entry(kind, latest_entry, expected):
    formula, keys = PIECES[kind]
    model = me.Model(formula, in_pieces(latest_entry=latest_entry), covariates=BY_PERSON, **keys)
    assert imputation(model) == expected and not said(model)


@pytest.mark.parametrize("kind", ["start-stop", pytest.param("periods", marks=pytest.mark.thorough)])
def test_pieces_of_follow_up_give_the_true_hazard_ratio(kind):
    formula, keys = PIECES[kind]
    assert_recovers(me.Model(formula, in_pieces(latest_entry=3), covariates=BY_PERSON, **keys), {"x": 0.7})


def test_periods_that_are_named_in_words_stay_out_too():
    rows = in_pieces()
    rows["period"] = np.array(["one", "two", "three", "four", "five"])[rows.start]
    for table in (rows, rows.sort_values(["id", "start"])):
        assert imputation(me.Model("died ~ x + period", table, family="binomial", covariates=BY_PERSON)) == "1"


def test_a_written_model_that_holds_the_later_starts_is_warned_of_and_none_is_advised():
    def model(text):
        covariates = {"x": {**BY_PERSON["x"], "imputation": text}}
        return me.Model("surv(start, stop, died) ~ x", in_pieces(), family="cox", covariates=covariates)

    assert "holds 'start', which brings the outcome" in said(model("start"))
    assert not said(model("1"))


def person_time(is_ended_by_death):
    rng = np.random.default_rng(2)
    years = rng.lognormal(1, 0.5, 2000)
    x = rng.normal(0 if is_ended_by_death else np.log(years), size=2000)
    death = rng.exponential(np.exp(2.5 - 0.5 * x))
    data = pd.DataFrame(
        {"died": 1 * (death < years), "years": np.minimum(death, years) if is_ended_by_death else years}
    )
    return data.assign(x=np.where(rng.random(2000) < 0.4, np.nan, x))


def test_time_at_risk_that_death_ends_is_neither_held_nor_advised():
    formula, data = "died ~ x + offset(log(years))", person_time(is_ended_by_death=True)
    model = me.Model(formula, data, family="poisson", impute_missing=True)
    assert imputation(model) == "1"
    assert_recovers(model, {"x": 0.5})
    assert not said(me.Model(formula, data, family="poisson", covariates={"x": {"imputation": "1"}}))
    assert "holds 'years'" in said(me.Model(formula, data, family="poisson", covariates={"x": {"imputation": "years"}}))
    months = data.assign(months=np.ceil(12 * data.years))
    assert not said(me.Model("died ~ x", months, family="binomial", trials="months", impute_missing=True))


@pytest.mark.parametrize("keys", [{"family": "poisson"}, {"family": "binomial", "link": "cloglog"}])
def test_a_true_exposure_is_held_even_when_the_outcome_is_0_or_1(keys):
    model = me.Model("died ~ x + offset(log(years))", person_time(False), impute_missing=True, **keys)
    assert imputation(model) == "log(years)"


def with_dropout(count=600):
    """`weather` goes with x and has no trend; `age` has one."""
    rng = np.random.default_rng(3)
    x, table = people(rng, count)
    y = rng.normal(rng.normal(0.5 * x, 0.7)[:, None] + np.outer(0.2 * x, range(5)), 0.7)
    stays = rng.random((count, 4)) > special.expit(y[:, :4] - 1.5)
    who, time = np.nonzero(np.cumprod(np.column_stack([np.ones(count), stays]), axis=1))
    rows = table.iloc[who].assign(time=time, y=y[who, time], weather=rng.normal(x[who]))
    rows = rows.assign(age=rng.normal(50 + x)[who] + time, before=np.where(time, y[who, time - 1], 0))
    return rows.reset_index(drop=True)


@pytest.mark.parametrize("is_shuffled", [False, True])
def test_after_dropout_a_column_with_a_trend_is_taken_at_the_first_visit(is_shuffled):
    rows = with_dropout().sample(frac=1, random_state=0) if is_shuffled else with_dropout()
    model = me.Model("y ~ x * time + weather + age + (1 | id)", rows, covariates=BY_PERSON)
    assert imputation(model) == "weather + first(age, id, time)"
    (level,) = (level for level in design_of(model).levels if level.kind == "imputation")
    at_first = rows.query("time == 0").sort_values("id")["age"]
    assert np.corrcoef(level.predictor.columns[:, 2], at_first)[0, 1] == pytest.approx(1)


def test_dropout_leaves_the_slopes_right_and_new_rows_can_be_predicted():
    model = me.Model("y ~ x * time + age + (1 | id)", with_dropout(), covariates=BY_PERSON)
    assert_recovers(model, {"x": 0.5, "time": 0, "age": 0, "x:time": 0.2})
    new = pd.DataFrame({"id": [9000, 9001], "time": 0, "age": 50, "w1": [-2, 2], "w2": [-2, 2]})
    low, high = fit_quietly(model, draws=500).predict(new)["mean"]
    assert high - low == pytest.approx(0.5 * 2, abs=0.25)  # given age, two readings have a reliability of a half


def test_the_outcome_of_the_visit_before_is_not_averaged():
    rows = with_dropout().groupby("id").filter(lambda visits: len(visits) == 5)
    assert imputation(me.Model("y ~ x + before + (1 | id)", rows, covariates=BY_PERSON)) == "1"


@pytest.mark.parametrize("column", ["day", "in_other_units"])
def test_a_covariates_own_reading_does_not_predict_it(column):
    rng = np.random.default_rng(4)
    who, usual = np.repeat(np.arange(500), 4), rng.normal(size=500)
    day = rng.normal(usual[who], 1.3)
    data = pd.DataFrame({"id": who, "day": day, "in_other_units": day + 10})
    data["y"] = rng.normal(0.2 * day + rng.normal(0.6 * usual, 0.5)[who])
    covariates = {"x": {"observed": "day", "errors": "classical", "subject": "id"}}
    model = me.Model(f"y ~ {column} + x + (1 | id)", data, covariates=covariates)
    assert imputation(model) == "1"
    assert_recovers(model, {"x": 0.6, column: 0.2})


def test_first_is_refused_on_a_true_value():
    with pytest.raises(me.InputError, match="It takes exact columns"):
        me.Model("y ~ x + first(x, id)", with_dropout(), covariates=BY_PERSON)


def wide_and_long():
    rng = np.random.default_rng(5)
    x, wide = people(rng, 150)
    time = rng.exponential(np.exp(-0.5 * x))
    wide = wide.assign(y=rng.normal(0.5 * x), count=rng.poisson(np.exp(0.5 * x)), t=time.clip(max=2), died=time < 2)
    wide = wide.assign(grade=np.digitize(wide.y, [-0.5, 0.5]), cause=wide.died * rng.integers(1, 3, 150))
    wide["limited"] = wide.y.round(2).astype(str).mask(wide.y < -1, "<-1")
    return wide, wide.melt(wide.columns.drop(["w1", "w2"]), value_name="x")


@pytest.mark.parametrize(
    ("left", "family"),
    [
        ("y", "gaussian"),
        ("limited", "gaussian"),
        ("I(y > 0)", "binomial"),
        ("count", "poisson"),
        pytest.param("grade", "ordinal", marks=pytest.mark.thorough),
        ("surv(t, died)", "cox"),
        ("surv(t, factor(cause))", "weibull"),
    ],
)
def test_a_copied_outcome_gives_the_fit_of_the_wide_table(left, family):
    wide, long = wide_and_long()
    keys = {"x": {"errors": "classical", "subject": "id"}}
    fit = fit_quietly(me.Model(f"{left} ~ x", long, family=family, covariates=keys), draws=1000)
    expected = fit_quietly(me.Model(f"{left} ~ x", wide, family=family, covariates={"x": TWICE}), draws=1000).summary()
    found = fit.summary()
    assert np.all(np.abs(found["mean"] - expected["mean"]) < 0.15 * expected["sd"])
    assert np.allclose(found["sd"], expected["sd"], rtol=0.15)
    assert any("counts once: 150 outcomes" in note for note in fit.notes) and not fit.warnings
    assert fit.counts["rows with no outcome"] == 0 and fit.counts["rows that repeat their subject's outcome"] == 150
    assert pickle.loads(pickle.dumps(fit)).counts == fit.counts


def test_a_stored_model_that_counted_each_copy_goes_on_doing_so():
    model = me.Model("y ~ x", wide_and_long()[1], covariates={"x": {"errors": "classical", "subject": "id"}})
    state = model.__getstate__()
    del state["model"]["outcome_subject"]
    model.__setstate__(state)
    assert len(design_of(model).outcome.observed) == 300


def test_what_differs_between_the_rows_of_a_copied_outcome_is_warned_of():
    long, keys = wide_and_long()[1], {"x": {"errors": "classical", "subject": "id"}}
    assert "'variable' differing between their rows" in said(
        me.Model("y ~ x + variable", long.sample(frac=1, random_state=0), covariates=keys)
    )
    assert "(1 | id) has nothing to explain" in said(me.Model("y ~ x + (1 | id)", long, covariates=keys))
    with pytest.raises(me.InputError, match="must be the same in all the rows"):
        me.Model("y ~ x", long.assign(y=long.y + long.index), covariates=keys, outcome_subject="id")


def test_a_repeated_outcome_needs_a_random_effect():
    assert "Add (1 | id) to the formula" in said(me.Model("y ~ x", with_dropout(), covariates=BY_PERSON))
    assert not said(me.Model("y ~ x + (1 + time | id)", with_dropout(), covariates=BY_PERSON))


def test_the_naive_fit_of_a_copied_outcome_is_that_of_the_first_readings():
    wide, long = wide_and_long()
    naive = me.Model("y ~ x", long, covariates={"x": {"errors": "classical", "subject": "id"}}).compare("builtin")
    found = row(naive.fits["naive"].summary(), "beta[x]")
    assert found["mean"] == pytest.approx(np.polyfit(wide.w1, wide.y, 1)[0], abs=0.1 * found["sd"])
