"""The defaults: what they write out, and that the formula alone recovers the values that made the data."""

import pickle

import numpy as np
import pandas as pd
import pytest

import inla_me as me
from inla_me.design.problem import load
from inla_me.spec.schema import ModelSpec, validate
from support import fit_quietly

NOISY = {"observed": ["w1", "w2"], "errors": "classical"}


@pytest.fixture
def rng():
    return np.random.default_rng(12)


def read_twice(rng, x, sd=1.0, **columns):
    return pd.DataFrame({"w1": rng.normal(x, sd), "w2": rng.normal(x, sd), **columns})


def with_gaps(rng, values, share=0.3):
    return pd.Series(values).mask(rng.random(len(values)) < share).to_numpy()


def written(formula, data, **keys):
    return load(validate(ModelSpec, {"formula": formula, **keys}), data).written


def imputations(formula, data, **keys):
    return {name: each.imputation for name, each in written(formula, data, **keys).spec.covariates.items()}


def assert_recovers(model, **truth):
    summary = fit_quietly(model, draws=500).summary().set_index("parameter")
    for name, value in truth.items():
        row = summary.loc[f"beta[{name}]"]
        assert abs(row["mean"] - value) < 3 * row["sd"], (name, row["mean"], row["sd"])


@pytest.fixture
def confounded(rng):
    z = rng.normal(size=1500)
    x = rng.normal(0.5 * z)
    data = read_twice(rng, x, y=rng.normal(x), v=rng.normal(0.7 * x, 0.7), z=z, noise=rng.normal(size=1500))
    data.loc[0, "v"] = np.nan
    return data


@pytest.fixture
def visits(rng):
    """Four visits of 60 people at 6 sites."""
    person = np.repeat(np.arange(60), 4)
    x, n = rng.normal(size=60), len(person)
    people = read_twice(
        rng, x, person=np.arange(60), site=np.arange(60) // 10, sex=with_gaps(rng, rng.integers(1, 3, 60))
    )
    return (
        people.iloc[person]
        .reset_index(drop=True)
        .assign(
            y=rng.normal(size=n),
            visit=np.tile(np.arange(4), 60),
            age=rng.normal(50 + x[person]),
            z=rng.normal(size=n),
            t=rng.uniform(1, 2, n),
            u=with_gaps(rng, rng.normal(size=n)),
            group=rng.choice(["a", "b", "c"], n),
            row=np.arange(n),
            died=rng.integers(0, 2, n),
            one=1.0,
            half=np.arange(n) % 2,
        )
    )


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("y ~ u + z * group", "z + group + z:group"),
        ("y ~ u + u:z", "z"),
        ("y ~ 0 + u + group", "group"),
        ("y ~ u + z + offset(log(t))", "z + log(t)"),
        ("y ~ u + offset(2 * t)", "I(2 * t)"),
        ("y ~ u + log(t) + offset(2 * log(t))", "log(t) + t"),
        ("y ~ u + offset(one)", "1"),
        ("y ~ u + I(z > 0)", "I(z > 0) + z"),
        ("y ~ u + scale(z) + poly(t, 2) + C(visit)", "scale(z) + poly(t, 2) + C(visit)"),
        ("y ~ u + I(group == 'a')", "I(group == 'a')"),
        ("y ~ I(u / t)", "t"),
        ("surv(t, age, died) ~ u + z", "z + t"),
        ("surv(t, age, died) ~ u + t", "t"),
        ("y ~ u + (1 | site) + rw1(visit)", "(1 | site) + rw1(visit)"),
        ("y ~ u + (1 | row)", "1"),
        ("y ~ u + (1 | site/group)", "(1 | site) + (1 | site:group)"),
        ("y ~ u + (1 + u + z | site)", "z + (z | site)"),
        ("y ~ u + (1 | site) + (0 + u | site)", "(1 | site)"),
        ("y ~ u + s(z)", "s(z)"),
        ("surv(t, died) ~ u + strata(site)", "C(site)"),
        ("surv(t, died) ~ u + strata(half, group)", "C(half) + C(group) + C(half):C(group)"),
        ("surv(t, died) ~ u + strata(person)", "(1 | person)"),
    ],
)
def test_an_imputation_model_conditions_on_what_the_outcome_model_does(formula, expected, visits):
    family = "cox" if formula.startswith("surv") else "gaussian"
    assert imputations(formula, visits, family=family, covariates=["u"]) == {"u": expected}


def test_a_subject_takes_the_means_that_differ_and_the_groups_that_hold_it(visits):
    formula = "y ~ x + u + age + visit + (1 | person) + (1 | site) + (1 | group)"
    assert imputations(formula, visits, covariates={"u": {}, "x": NOISY | {"subject": "person"}}) == {
        "u": "x + age + visit + (1 | person) + (1 | site) + (1 | group)",
        "x": "age + (1 | site)",
    }


def test_a_subject_takes_the_true_values_of_larger_subjects(rng, visits):
    data = visits.assign(area=with_gaps(rng, rng.normal(size=6))[visits["site"]])
    covariates = {"x": NOISY | {"subject": "person"}, "area": {"subject": "site"}}
    assert imputations("y ~ x + area + s(age)", data, covariates=covariates) == {"x": "area + age", "area": "age"}


def test_a_formula_that_needs_positive_values_sets_the_scale(rng, visits):
    data = visits.assign(**{name: np.exp(visits[name]) for name in ("w1", "w2")}, u=visits["u"] + 10)
    for formula, scales in [
        ("log(x) + u", ["log", "linear"]),
        ("I(x / u^2)", ["linear", "log"]),
        ("log(x) + sqrt(u)", ["log", "scores"]),
    ]:
        found = written(f"y ~ {formula}", data, covariates={"x": NOISY, "u": {}})
        assert [keys.scale for keys in found.spec.covariates.values()] == scales
        assert "their SDs are for the logarithm" in found.notes[-1]


def test_readings_that_long_data_repeat_belong_to_their_subject(visits):
    found = written("y ~ x + sex + u + (1 | person) + (1 | site)", visits, covariates={"x": NOISY}, impute_missing=True)
    assert {name: keys.subject for name, keys in found.spec.covariates.items()} == {
        "x": "person",
        "sex": "person",
        "u": None,
    }
    assert "'x' (person), 'sex' (person)" in found.notes[1]


def test_the_chain_puts_categories_first_and_ignores_the_order_of_listing(rng, confounded):
    data = confounded.assign(b=with_gaps(rng, rng.integers(0, 2, 1500)), c=with_gaps(rng, rng.choice([*"pqr"], 1500)))
    for names in (["x", "v", "b", "c"], ["b", "c", "v", "x"]):
        covariates = {name: NOISY if name == "x" else {} for name in names}
        assert imputations("y ~ x + v + b + c", data, covariates=covariates) == {
            "c": "1",
            "b": "c",
            "v": "b + c",
            "x": "v + b + c",
        }


def test_a_written_model_stays_and_the_defaults_follow_it(confounded):
    keys = {"x": NOISY | {"imputation": "z"}, "v": {}}
    assert imputations("y ~ x + v + z", confounded, covariates=keys) == {"x": "z", "v": "x + z"}
    keys = {"x": NOISY, "v": {"imputation": "x+z"}}
    assert imputations("y ~ x + v + z", confounded, covariates=keys) == {"x": "z", "v": "x+z"}


def test_an_assigned_dose_is_modelled_only_to_tell_of_another_covariate(confounded):
    dose = {"observed": "w1", "errors": "berkson", "berkson_sd": 0.5}
    assert imputations("y ~ x + z", confounded, covariates={"x": dose}) == {"x": None}
    assert imputations("y ~ x + v", confounded, covariates={"x": dose, "v": {}}) == {"x": "v", "v": "1"}


def test_writing_a_model_out_again_changes_nothing(visits):
    once = written("y ~ x * u + sex + log(t) + (1 | person)", visits, covariates={"x": NOISY}, impute_missing=True)
    assert load(once.spec, visits).spec == once.spec


def test_each_incomplete_column_is_imputed_by_its_type_on_a_scale_that_keeps_it_possible(rng):
    columns = {
        "normal": (rng.normal(size=300), "continuous", "linear"),
        "height": (rng.normal(170, 9, 300), "continuous", "linear"),
        "copper": (rng.lognormal(4, 0.9, 300), "continuous", "scores"),
        "logged": (rng.normal(10, 1, 300), "continuous", "log"),
        "share": (rng.beta(2, 1, 300), "continuous", "scores"),
        "percent": (100 * rng.beta(5, 1, 300), "continuous", "scores"),
        "arm": (rng.integers(1, 3, 300), "binary", None),
        "diet": (rng.choice([*"abc"], 300), "categorical", None),
        "stage": (rng.integers(1, 5, 300), "categorical", None),
    }
    data = pd.DataFrame({name: with_gaps(rng, values) for name, (values, *_) in columns.items()})
    lead = rng.lognormal(size=300).round(2)
    data = data.assign(y=rng.normal(size=300), z=rng.normal(size=300), lead=np.where(lead < 0.5, "<0.5", lead))
    formula = "y ~ normal + height + copper + log(logged) + share + percent + arm + diet + C(stage) + lead + z"
    found = written(formula, data, impute_missing=True)
    kinds = {name: (keys.type, keys.scale) for name, keys in found.spec.covariates.items()}
    assert kinds == {name: tuple(kind) for name, (_, *kind) in columns.items()} | {"lead": ("continuous", "log")}
    (note,) = found.notes
    assert "'logged', 'lead' as continuous on the log scale" in note
    on_rinla = me.Model(formula, data, impute_missing=True)._problem.for_engine("rinla").spec.covariates
    assert [on_rinla[name].scale for name in ("copper", "share", "percent")] == ["log", "logit", "logit"]
    assert on_rinla["percent"].bounds == (0, 100)


def test_models_that_name_each_other_are_one_joint_model(confounded):
    mutual = {"x": NOISY | {"imputation": "v + z"}, "v": {"imputation": "x"}}
    found = written("y ~ x + v + z", confounded, covariates=mutual)
    assert found.notes == ("Imputation models that name each other are fitted as one joint model: v ~ z; x ~ v + z.",)
    assert_recovers(me.Model("y ~ x + v + z", confounded, covariates=mutual), x=1, v=0, z=0)


def test_many_covariates_get_one_note_and_one_warning(rng):
    x = rng.normal(size=(2000, 1)) + rng.normal(size=(2000, 25))
    data = pd.DataFrame({f"x{at}": with_gaps(rng, x[:, at]) for at in range(25)})
    formula, covariates = f"y ~ {' + '.join(data)}", {name: {"imputation": "1"} for name in data}
    found = written(formula, data.assign(y=rng.normal(x.sum(axis=1))), covariates=covariates)
    assert len(found.notes) == len(found.warnings) == 1 and len(found.warnings[0]) < 1500


def test_an_omission_that_matters_is_a_warning_with_the_line_that_mends_it(confounded):
    def model(imputation):
        return me.Model(
            "y ~ x + v + z + noise", confounded.dropna(), covariates={"x": NOISY | {"imputation": imputation}}
        )

    with pytest.warns(me.InlaMeWarning) as said:
        model("z").fit("builtin", draws=500)
    omission, opinion = (str(each.message) for each in said)
    assert "'x' leaves out v." in omission and "`imputation: z + v` for 'x'" in omission
    assert opinion.startswith("A second opinion disagrees")
    assert not model("z + v").fit("builtin", draws=500).warnings


def test_an_omission_that_biases_nothing_is_quiet(rng, confounded):
    unrelated = confounded.assign(y=rng.normal(size=1500))
    assert not written("y ~ x + z", unrelated, covariates={"x": NOISY | {"imputation": "1"}}).warnings
    one_gap = {"x": NOISY | {"imputation": "z"}, "v": {"imputation": "x"}}
    # v is related to z given a reading of x, but not given x itself.
    data = confounded.assign(v=with_gaps(rng, confounded["v"]), y=confounded["y"] + confounded["v"])
    assert not written("y ~ x + v + z", data, covariates=one_gap).warnings


@pytest.mark.parametrize("left", ["hits", "cbind(hits, misses)"])
def test_a_covariate_that_follows_the_trials_is_a_warning(left, rng):
    tries = np.ceil(rng.lognormal(2, 1, 1000)).astype(int)
    x = rng.normal(np.log(tries) - 2, 0.7)
    hits = rng.binomial(tries, 1 / (1 + np.exp(-x)))
    data = read_twice(rng, x, hits=hits, misses=tries - hits, tries=tries)
    keys = {"family": "binomial", "trials": "tries" if left == "hits" else None}
    (warning,) = written(f"{left} ~ x", data, covariates={"x": NOISY}, **keys).warnings
    line = warning.split("`imputation: ")[1].split("`")[0]
    assert line == ("log(tries)" if left == "hits" else "log(hits + misses)")
    assert_recovers(me.Model(f"{left} ~ x", data, covariates={"x": NOISY | {"imputation": line}}, **keys), x=1)


def clustered(rng, groups=40, size=20):
    g = np.repeat(np.arange(groups), size)
    x = rng.normal(rng.normal(size=groups)[g], 0.7)
    return pd.DataFrame({"y": rng.normal(x + rng.normal(size=groups)[g]), "x": with_gaps(rng, x, 0.4), "g": g})


def test_an_omitted_random_effect_is_a_warning(rng):
    (warning,) = written("y ~ x + (1 | g)", clustered(rng), covariates={"x": {"imputation": "1"}}).warnings
    assert "`imputation: (1 | g)`" in warning


def test_one_blank_in_a_confounder(confounded):
    assert_recovers(me.Model("y ~ x + v", confounded, covariates={"x": NOISY, "v": {}}), x=1, v=0)


@pytest.mark.thorough
def test_a_clustered_covariate(rng):
    assert_recovers(me.Model("y ~ x + (1 | g)", clustered(rng), covariates=["x"]), x=1)


def test_age_at_each_visit(rng):
    person, x = np.repeat(np.arange(400), 3), rng.normal(size=400)
    data = read_twice(rng, x, person=np.arange(400), age=rng.normal(50 + 7 * x, 7)).iloc[person]
    data = data.assign(age=data["age"] + np.tile(np.arange(3), 400), y=rng.normal(rng.normal(x, 0.5)[person]))
    model = me.Model("y ~ x + age + (1 | person)", data, covariates={"x": NOISY | {"subject": "person"}})
    assert_recovers(model, x=1, age=0)


def test_a_covariate_that_follows_the_offset(rng):
    years = rng.lognormal(0, 1, 2000)
    x = rng.normal(np.log(years), 0.7)
    data = read_twice(rng, x, y=rng.poisson(years * np.exp(0.4 * x - 1)), years=years)
    assert_recovers(me.Model("y ~ x + offset(log(years))", data, family="poisson", covariates={"x": NOISY}), x=0.4)


@pytest.mark.thorough
def test_a_covariate_that_rises_with_the_age_at_entry(rng):
    entry = rng.uniform(40, 80, 40_000)
    x = rng.normal(0.06 * (entry - 60), 0.7)
    death = 85 * ((entry / 85) ** 8 + rng.exponential(size=len(x)) / np.exp(0.4 * x)) ** (1 / 8)
    data = read_twice(rng, x, 0.8, entry=entry, exit=np.minimum(death, entry + 12), died=1 * (death < entry + 12))
    assert_recovers(me.Model("surv(entry, exit, died) ~ x", data, family="weibull", covariates={"x": NOISY}), x=0.4)


@pytest.mark.parametrize("kind", ["biased", "unbiased", "misclassified"])
def test_external_validation(kind, rng):
    """No row has both an outcome and a true value."""
    x, is_main = rng.normal(size=1300), np.arange(1300) < 1000
    keys = {"observed": "w", "errors": "classical", "validation": "gold"}
    w = rng.normal(0.5 + 0.7 * x if kind == "biased" else x, 0.5)
    if kind == "misclassified":
        x, w, keys = 1 * (x > 0), 1 * (w > 0), keys | {"errors": "misclassification"}
    data = pd.DataFrame({"y": np.where(is_main, rng.normal(x), np.nan), "w": w, "gold": np.where(is_main, np.nan, x)})
    assert_recovers(
        me.Model("y ~ x", data, covariates={"x": keys | {"biased": {"q": "w"} if kind == "biased" else {}}}), x=1
    )


@pytest.mark.thorough
def test_all_that_follows_a_fit_works_with_the_defaults(rng, visits):
    data = visits.assign(u=np.exp(visits["u"]), group=with_gaps(rng, visits["group"], 0.1))
    model = me.Model("y ~ x + sex + u + group + age + (1 | person)", data, covariates={"x": NOISY}, impute_missing=True)
    fit = fit_quietly(model, draws=500)
    opened = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(opened.true_values(), fit.true_values())
    pd.testing.assert_frame_equal(opened.predict(data.head(8)), fit.predict(data.head(8)))
    assert "alpha[x, mean(age)]" in set(fit.summary()["parameter"]) and "mean" in opened.contrast("x")
    for copy in opened.impute(3):
        assert (copy["u"] > 0).all() and set(copy["sex"]) == {1, 2} and set(copy["group"]) == {"a", "b", "c"}
        assert copy.groupby("person")["sex"].nunique().max() == 1


def test_comparisons_and_sweeps_keep_the_written_model(confounded):
    model = me.Model("y ~ x + v", confounded.head(300), covariates={"x": NOISY}, impute_missing=True)
    fits = model.compare("builtin").fits
    assert "alpha[x, v]" in set(fits["complete_case"].summary()["parameter"])
    assert not fits["naive"].summary()["parameter"].str.startswith("alpha").any()
    swept = model.sensitivity("x", error_sd=[1.0], engine="builtin").summary()
    assert {"alpha[x, v]", "alpha[v, Intercept]"} <= set(swept["parameter"])
