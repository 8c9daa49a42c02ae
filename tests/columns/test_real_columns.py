"""Defaults for columns that are no bell curve, blanks that are no gaps, donors, and auxiliary columns."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import inla_me as me
from inla_me.cli.init import model_text
from inla_me.design.scales import Scores
from inla_me.distributions import Response
from inla_me.distributions.interval import IntervalNormal
from support import design_of, fit_quietly, row


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def with_gaps(rng, values, share=0.3):
    return pd.Series(values).mask(rng.random(len(values)) < share).to_numpy()


def spec_of(formula, data, **keys):
    return me.Model(formula, pd.DataFrame(data), **keys)._problem.spec


def quick(formula, data, **keys):
    return fit_quietly(me.Model(formula, pd.DataFrame(data), **keys), draws=500)


def test_every_score_stands_for_an_observed_value_with_its_share(rng):
    column = np.r_[np.zeros(3000), rng.lognormal(size=2000), np.nan]
    scale = Scores.of(column)
    np.testing.assert_array_equal(scale.inverse(scale.forward(scale.values)), scale.values)
    scores = rng.normal(size=(4, 20_000)) * [[1], [1], [1], [9]]
    by_definition = np.quantile(column[:-1], special.ndtr(scores), method="inverted_cdf")
    np.testing.assert_array_equal(scale.inverse(scores), by_definition)
    others = np.array([-5, 0.001, 1.2345, 1e6])
    np.testing.assert_array_equal(scale.holding(others).inverse(scale.forward(others)), others)


def test_the_chance_of_an_interval_and_its_slopes():
    family = IntervalNormal(intervals=((-np.inf, -0.3), (-0.3, 0.4), (0.4, np.inf)))
    response, eta = Response(np.tile([0.0, 1, 2], 3), np.ones(9)), np.repeat([[-7.0, 0.1, 7]], 3, axis=1)
    own, (low, high) = np.array([[4.0]]), np.tile(family.intervals, (3, 1)).T
    normal = stats.norm(eta, 0.5)
    chances = np.where(eta < 0, normal.sf(low) - normal.sf(high), normal.cdf(high) - normal.cdf(low))
    height = family.log_density(response, eta, own)
    np.testing.assert_allclose(height, np.log(chances), atol=1e-9)
    by_eta, by_own = family.derivatives(response, eta, own)
    np.testing.assert_allclose(by_eta, (family.log_density(response, eta + 1e-6, own) - height) / 1e-6, atol=1e-4)
    np.testing.assert_allclose(
        by_own[0, 0], np.sum(family.log_density(response, eta, own + 1e-6) - height) / 1e-6, 1e-4
    )


def test_a_column_keeps_the_normal_model_only_if_that_suits_it(rng):
    group = rng.integers(0, 2, 400)
    normal = {
        "height": rng.normal(170, 9, 400).round(),
        "two_humps_by_group": rng.normal(6 * group),
    }
    others = {
        "count": rng.poisson(20, 400),
        "zeros": rng.binomial(1, 0.4, 400) * rng.gamma(9, 1, 400),
        "grade": rng.integers(1, 6, 400) / 2,
        "left_tail": -rng.lognormal(size=400),
        "outlier": np.r_[60, 70, 80, rng.normal(size=397)],
        "percent": 100 * rng.beta(6, 2, 400),
        "two_humps": rng.normal(6 * rng.integers(0, 2, 400)),
    }
    for name, values in (normal | others).items():
        data = {"y": rng.normal(size=400), "x": with_gaps(rng, values), "group": group}
        scale = spec_of("y ~ x + group", data, impute_missing=True).covariates["x"].scale
        assert scale == ("linear" if name in normal else "scores"), name


@pytest.fixture(scope="module")
def smokers():
    rng = np.random.default_rng(0)
    z = rng.normal(size=400)
    packs = np.maximum(np.ceil(rng.normal(z, 2)), 0)
    return pd.DataFrame({"y": rng.normal(0.5 * packs + z), "packs": with_gaps(rng, packs), "z": z})


@pytest.fixture(scope="module")
def scored(smokers):
    return quick("y ~ packs + z", smokers, impute_missing=True)


def test_only_observed_values_are_imputed_also_after_storing(smokers, scored):
    filled = scored.impute(1)[0]
    assert set(filled.packs) == set(smokers.packs.dropna())
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(scored)).impute(1)[0], filled)
    assert abs(row(scored.summary(), "beta[packs]")["mean"] - 0.5) < 0.1
    assert not scored.warnings


def test_values_that_were_never_observed_are_predicted_as_they_are(scored):
    packs, slope = np.array([0, 0.5, -2, 40]), row(scored.summary(), "beta[packs]")["mean"]
    predicted = scored.predict(pd.DataFrame({"packs": packs, "z": 0.0}))["mean"]
    np.testing.assert_allclose(predicted - predicted[0], slope * packs, rtol=0.02)


def test_what_the_user_wrote_and_what_r_inla_gets_stay_normal(smokers):
    for keys in (
        {"covariates": {"packs": {"imputation": "z"}}},
        {"covariates": "packs", "priors": {"alpha": me.Normal(0, 1)}},
    ):
        assert spec_of("y ~ packs + z", smokers, **keys).covariates["packs"].scale == "linear"
    assert len(me.Model("y ~ packs + z", smokers, impute_missing=True).stack())
    with pytest.raises(me.InputError, match="scale: scores"):
        me.Model("y ~ packs + z", smokers, covariates={"packs": {"scale": "scores"}}).stack()
    with pytest.raises(me.InputError, match="Remove `errors`"):
        me.Model("y ~ packs", smokers, covariates={"packs": {"scale": "scores", "errors": "classical", "error_sd": 1}})


def test_no_tail_has_a_hold_on_another_model(rng):
    data = {name: rng.lognormal(0, 1.5, 400) for name in ("y", "a", "b", "exact")}
    data |= {"a": with_gaps(rng, data["a"], 0.1), "b": with_gaps(rng, data["b"])}
    covariates = spec_of("y ~ log1p(a) + b + exact", data, impute_missing=True).covariates
    assert set(covariates["b"].imputation.split(" + ")) == {"scores(a)", "exact", "scores(exact)"}


def test_a_value_that_does_not_apply_is_refused_until_the_user_says_what_it_is(rng):
    smokes = rng.integers(0, 2, 200)
    data = {"y": rng.normal(size=200), "smokes": smokes, "amount": np.where(smokes, rng.gamma(6, 3, 200), np.nan)}
    with pytest.raises(me.InputError, match=r"blank in all \d+ rows where 'smokes' is 0.*put 0"):
        spec_of("y ~ smokes + amount", data, impute_missing=True)
    assert spec_of("y ~ smokes + amount", data, covariates={"amount": {"imputation": "1"}})


def test_one_centre_that_did_not_measure_is_a_warning(rng):
    centre = np.repeat([*"abcdefghij"], 30)
    data = {
        "y": rng.normal(size=300),
        "centre": centre,
        "x": with_gaps(rng, rng.normal(size=300), 0.2 + (centre == "c")),
    }
    (warning,) = design_of(me.Model("y ~ x + centre", pd.DataFrame(data), impute_missing=True)).warnings
    assert "all 30 rows where 'centre' is c" in warning


def test_a_value_on_the_first_row_alone_is_the_subjects(rng):
    who, x = np.repeat(np.arange(60), 4), rng.normal(size=240)
    for is_blank, subject in ((np.arange(240) % 4 > 0, "id"), (rng.random(240) < 0.75, None)):
        data = pd.DataFrame({"y": rng.normal(size=240), "id": who, "x": np.where(is_blank, np.nan, x)})
        model = me.Model("y ~ x + (1 | id)", data, impute_missing=True)
        assert model._problem.spec.covariates["x"].subject == subject
        assert any("`subject: id`" in each for each in design_of(model).warnings) == bool(subject)


def test_a_rare_category_gets_no_wider_a_prior_than_a_common_one(rng):
    data = {"y": rng.normal(size=400), "rare": np.arange(400) < 4, "common": np.arange(400) % 2}
    data["kind"] = with_gaps(rng, rng.choice([*"ab"], 400))
    design = design_of(me.Model("y ~ kind + rare + common", pd.DataFrame(data), impute_missing=True))
    sds = {each.name: each.prior.sd for each in design.parameters if each.kind == "alpha"}
    assert [sds["alpha[kind, rare]"], sds["alpha[kind, common]"]] == pytest.approx([2.5, 2.5], rel=0.02)


def test_the_outcome_cannot_be_separated_by_a_rare_category_that_is_imputed(rng):
    kind = with_gaps(rng, np.repeat([*"abc"], [200, 190, 10]), 0.2)
    data = pd.DataFrame({"y": rng.binomial(1, 0.3 * (np.arange(400) < 390)), "kind": kind})
    design = design_of(me.Model("y ~ kind", data, family="binomial", impute_missing=True))
    sds = {each.name: each.prior.sd for each in design.parameters}
    assert sds["beta[kind[T.c]]"] == pytest.approx(2.5) and sds["beta[kind[T.b]]"] > 5


def test_where_the_formula_is_wrong_donors_keep_the_complete_tables_slope(rng):
    x = rng.normal(size=600)
    y = rng.poisson(np.exp(0.3 * x + 1) * rng.gamma(2, 1 / 2, 600))  # more spread than the family allows
    data = {"y": y, "x": with_gaps(rng, x, 0.4)}
    whole = row(quick("y ~ x", {"y": y, "x": x}, family="poisson").summary(), "beta[x]")["mean"]
    keys = {"family": "poisson", "covariates": "x"}
    fits = {gaps: quick("y ~ x", data, gaps=gaps, **keys) for gaps in (None, "joint", "donors")}
    errors = {
        gaps: abs((slope := row(fit.summary(), "beta[x]"))["mean"] - whole) / slope["sd"] for gaps, fit in fits.items()
    }
    assert errors["joint"] > 3 and errors[None] == errors["donors"] < 1.5
    said = {gaps: " ".join(each for each in fit.warnings if "second opinion" in each) for gaps, fit in fits.items()}
    assert "This fit uses donors" in said[None] and "set `gaps: donors`" in said["joint"] and not said["donors"]
    stored = pickle.loads(pickle.dumps(fits[None]))
    pd.testing.assert_frame_equal(stored.checks(), fits[None].checks())
    assert set(stored.impute(1)[0].x.round(9)) <= set(x.round(9))


def test_donors_are_no_default_for_curves_and_are_refused_where_they_cannot_serve(smokers):
    assert spec_of("y ~ packs + z", smokers, impute_missing=True).gaps == "auto"
    for formula in ("y ~ packs * z", "y ~ packs + I(packs^2)"):
        assert spec_of(formula, smokers, impute_missing=True).gaps is None
    with pytest.raises(me.InputError, match="random effects"):
        quick("y ~ packs + (1 | g)", smokers.assign(g=np.arange(400) % 9), impute_missing=True, gaps="donors")


def test_an_auxiliary_column_that_follows_the_outcome_leaves_the_slope_its_meaning(rng):
    x = rng.normal(size=1000)
    helper = rng.normal(0.6 * x, 0.8)
    data = {"y": rng.normal(helper - 0.6 * x, 0.5), "x": with_gaps(rng, x, np.where(helper > 0, 0.6, 0.1))}
    fit = quick("y ~ x", data | {"helper": with_gaps(rng, helper, 0.02)}, impute_missing=True, auxiliary="helper")
    slope = row(fit.summary(), "beta[x]")
    assert abs(slope["mean"]) < 3 * slope["sd"] < 0.12 and not fit.warnings
    assert fit.predict(pd.DataFrame({"x": [0, np.nan]})).notna().all().all()


def test_auxiliary_columns_complete_the_outcome(rng):
    arm = np.arange(600) % 2
    early = rng.normal(arm)
    y = rng.normal(early, 0.3)
    data = {"arm": arm, "early": early, "y": with_gaps(rng, y, 0.7 * (early > 1))}
    assert np.corrcoef(quick("y ~ arm", data, auxiliary="early").impute(1)[0].y, y)[0, 1] > 0.97


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"auxiliary": "z"}, "in the formula, so it cannot also be `auxiliary`"),
        ({"auxiliary": "a", "covariates": {"packs": {"imputation": "z + a"}}}, "in the model of 'packs'"),
        ({"auxiliary": "a", "covariates": {"a": {"errors": "classical", "error_sd": 1}}}, "taken as it stands"),
        ({"auxiliary": "absent"}, "absent"),
    ],
)
def test_a_column_that_cannot_be_auxiliary_is_refused(smokers, keys, message):
    with pytest.raises(me.InputError, match=message):
        spec_of("y ~ packs + z", smokers.assign(a=smokers.y**2), impute_missing=True, **keys)


def test_init_suggests_auxiliary_columns_and_notices_what_does_not_apply(rng, tmp_path):
    x, smokes = rng.normal(size=300), rng.choice(["yes", "no"], 300)
    data = {"y": rng.normal(x), "x": with_gaps(rng, x), "helper": rng.normal(x), "noise": rng.normal(size=300)}
    data |= {"id": [f"p{at}" for at in range(300)], "smokes": smokes}
    pd.DataFrame(data | {"packs": np.where(smokes == "yes", rng.gamma(3, size=300), np.nan)}).to_csv(tmp_path / "d.csv")
    text = model_text(tmp_path / "d.csv", "y ~ x + packs", None, None, tmp_path / "m.yaml")
    assert "\n# auxiliary: [helper]\n" in text
    assert "always blank where 'smokes' is no" in text


def test_an_outlier_counts_as_it_is_but_is_not_imputed_under_a_log_link(rng):
    x = np.r_[80, with_gaps(rng, rng.gamma(2, size=199))]
    data = pd.DataFrame({"y": rng.poisson(2, 200), "x": x})
    for family, highest in (("gaussian", 80), ("poisson", np.nanmax(x[1:]))):
        design = design_of(me.Model("y ~ x", data, family=family, impute_missing=True))
        true = design.true_by_name["x"]
        assert true.to_user_units(np.linspace(-5, 5, 999)).max() == highest
        assert true.at({0: design.fields[0].start[None]})[0, 0] == 80


def test_years_in_which_nothing_was_measured_are_reached_by_the_line_through_the_others(rng):
    year = np.repeat(np.arange(2001, 2007), 40)
    data = {"y": rng.normal(size=240), "year": year, "x": np.where(year > 2002, rng.normal(size=240), np.nan)}
    assert not design_of(me.Model("y ~ x + year", pd.DataFrame(data), impute_missing=True)).warnings
    with pytest.raises(me.InputError, match="where 'year' is 2001 or 2002"):
        spec_of("y ~ x + C(year)", data, impute_missing=True)


@pytest.mark.parametrize("hides_the_extremes", [True, False])
def test_gaps_that_lie_past_the_observed_values_are_warned_of(hides_the_extremes):
    rng = np.random.default_rng(0)
    x = np.sinh(1.3 * rng.normal(size=300))
    y, is_gap = x + rng.normal(size=300), (rng.random(300) < 0.2) & (np.abs(x) < 2)
    is_gap |= hides_the_extremes & (x > np.quantile(x, 0.98))
    data = pd.DataFrame({"y": y, "x": np.where(is_gap, np.nan, x)})
    fit = fit_quietly(me.Model("y ~ x", data, impute_missing=True, gaps="joint"), draws=500)
    assert any("past what any observed value" in each for each in fit.warnings) == hides_the_extremes
    slope = fit.summary().iloc[1]
    assert (slope["mean"] - 1 > 2 * slope["sd"]) == hides_the_extremes
