"""Titles, counts and methods say what was done, and in words."""

import re

import numpy as np
import pytest

import inla_me as me
from inla_me.analyses.compare import naive_version
from inla_me.output.methods_of_errors import error_sentences, missing_sentences
from inla_me.results.describe import regression_name, size_phrase
from inla_me.results.wording import outcome_words, spoken_term
from inla_me.spec.formula import parse_right_side
from support import fit_quietly, replicated

CODE = re.compile(
    r"\b(?:surv|factor|ordered|cbind|log|scale|ns|cut|strata|offset|[CI]|Normal|Fixed)\(|==|>=|\*\*|[\[|~]"
)


@pytest.fixture
def data(small):
    rows = np.arange(60)
    return small.assign(
        w1=small["w1"].fillna(5),
        state=np.where(small["sick"], "diabetic", "healthy"),
        pain=np.array(["mild", "none", "severe"])[rows % 3],
        status=np.array(["censored", "relapse", "death", "death"])[rows % 4],
        coded=1 + small["sick"],
        sets=rows // 3,
        case=1 * ((rows % 3 == 0) & (rows >= 6)),
        weight=1.0 * (rows < 40),
        gappy=small["sick"].mask(rows < 5),
        read=small["w1"].fillna(5).mask(rows < 12),
        gold=(small["w1"].fillna(5) + small["z"] / 4).where((rows >= 8) & (rows < 28)),
        survey=10 * small["w1"].fillna(5) + 3 * small["t"],
    )


@pytest.mark.parametrize(
    ("formula", "keys", "subject", "size"),
    [
        ("state ~ z", {"family": "binomial"}, "state (healthy vs diabetic)", "60 rows, {well} events"),
        ("I(t >= 99 - 94) ~ z", {"family": "binomial"}, "t ≥ 99 − 94", "60 rows, {late} events"),
        ("gappy ~ z", {"family": "binomial"}, "gappy", "60 rows (55 with an outcome), {known} events"),
        ("pain ~ z", {"family": "ordinal"}, "higher pain (none < mild < severe)", "60 rows"),
        ("log2(t) ~ z", {}, "t", "60 rows"),
        ("sqrt(t) ~ z", {}, "the square root of t", "60 rows"),
        ("surv(t, coded) ~ z", {"family": "weibull"}, "the event coded = 2", "60 rows, {sick} events"),
        (
            "surv(t, factor(status)) ~ z",
            {"family": "weibull"},
            "death and relapse",
            "60 rows, 45 events (30 of death and 15 of relapse)",
        ),
        (
            "case ~ z + strata(sets)",
            {"family": "binomial"},
            "case",
            "60 rows, 18 matched sets (18 cases and 36 controls)",
        ),
        (
            "sick ~ z",
            {"family": "binomial", "survey": {"weights": "weight"}},
            "sick",
            "40 rows in a subpopulation of the 60 sampled, {inside} events",
        ),
    ],
)
def test_the_outcome_is_named_and_counted(formula, keys, subject, size, data):
    problem, sick = me.Model(formula, data, **keys)._problem, data["sick"]
    counts = {"sick": sick.sum(), "well": 60 - sick.sum(), "known": sick[5:].sum(), "inside": sick[:40].sum()}
    assert outcome_words(problem, {}).subject == subject
    assert size_phrase(problem) == size.format(late=(data["t"] >= 5).sum(), **counts)


def test_a_copied_outcome_is_counted_for_subjects(data):
    long = data.loc[data.index.repeat(2)].assign(id=np.repeat(np.arange(60), 2)).reset_index(drop=True)
    problem = me.Model("gappy ~ z", long, family="binomial", outcome_subject="id")._problem
    assert size_phrase(problem) == f"120 rows of 60 subjects (55 with an outcome), {data['gappy'].sum():.0f} events"
    assert "the outcome (5 subjects, 8.3%)" in missing_sentences(problem, {})[0]


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("I((a - b) / c^2)", "(a − b) / c²"),
        ("I(a - (b - c))", "a − (b − c)"),
        ("log(a + 1):C(g, ref='u')", "the interaction of the logarithm of (a + 1) and g"),
        ("ns(a, knots=c(1, 2))", "a natural cubic spline of a (knots at 1 and 2)"),
        ("I(g != 'u')", "an indicator of g ≠ u"),
    ],
)
def test_a_term_in_words(term, words):
    assert spoken_term(parse_right_side(term).terms[1], {}) == words


ACCURATE = {"sensitivity": me.Fixed(value=0.9), "specificity": me.Beta(9, 1)}


@pytest.mark.parametrize(
    ("covariate", "priors", "words"),
    [
        ({"observed": ["w1", "w2"]}, {}, "SD was estimated from the repeated readings of 45 rows."),
        ({"observed": ["w1", "w2"]}, {"tau_classical": me.Fixed(sd=0.5)}, "SD was taken as known (0.5)."),
        ({"observed": "w1"}, {"tau_classical": me.Gamma(40, 10)}, "SD was given a prior."),
        ({"observed": "read", "validation": "gold"}, {}, "known in a validation sample of 20 rows."),
        ({"observed": ["survey", "w1", "w2"], "biased": {"form": "survey"}}, {}, "Readings of x (w1 and w2) were"),
        (
            {"observed": "sick", "errors": "misclassification"},
            ACCURATE,
            "sensitivity was taken as known (0.9) and whose specificity was given a prior.",
        ),
    ],
)
def test_the_methods_say_where_an_error_came_from(covariate, priors, words, data):
    model = me.Model("y ~ x", data, covariates={"x": {"errors": "classical", **covariate}}, priors=priors)
    assert words in " ".join(error_sentences(model._problem, {}))


def test_a_validated_row_is_not_missing(data):
    x = {"observed": "read", "validation": "gold", "errors": "classical"}
    assert "x (8 rows, 13%)" in missing_sentences(me.Model("y ~ x", data, covariates={"x": x})._problem, {})[0]


def test_a_biased_instrument_is_not_averaged_with_the_others(data):
    x = {"observed": ["survey", "w1", "w2"], "biased": {"form": "survey"}, "errors": "classical"}
    fit = fit_quietly(me.Model("y ~ scale(x)", data, covariates={"x": x}), draws=500)
    readings = data[["w1", "w2"]].mean(axis=1)
    np.testing.assert_allclose(fit.true_values()["reading"], readings)
    assert f"by the SD of the rows' mean readings ({readings.std():.3g})" in fit.methods()
    assert any(f"scale(x) divides by {readings.std():.4g}" in note for note in fit.notes)


def test_robust_variance_is_no_survey(data):
    model = me.Model("sick ~ z", data, family="poisson", survey={"cluster": "sets"})
    fit = fit_quietly(model, draws=500)
    assert regression_name(model._problem) == "modified Poisson regression"
    assert "sandwich variance of 20 clusters (sets)" in fit.methods() and "survey" not in " ".join(
        [fit.methods(), *fit.notes]
    )
    assert fit.summary(ratios=True)["parameter"][1] == "risk_ratio[z]"


def test_no_code_stands_in_a_title_or_in_the_methods(data):
    formula = "surv(t, factor(status)) ~ log(w1 + 9) + I(z^2) + C(g, ref='b') + strata(sick)"
    priors = {"beta[death, C(g, ref='b')[T.a]]": me.Normal(0, 2), "beta[relapse, I(z ** 2)]": me.Fixed(value=0)}
    fit = fit_quietly(me.Model(formula, data, family="cox", intervals=2, priors=priors), draws=500)
    methods, table = fit.methods(), fit.table("markdown")
    assert not CODE.search(methods), methods
    for words in ("b for g", "each cause in each of the 2 strata of sick was piecewise constant", "z² was fixed at 0"):
        assert words in methods
    assert "Cause-specific hazard ratios for death and relapse" in table and "a vs b, for relapse" in table


def test_the_event_is_named_in_every_form_of_the_table(data):
    fit = fit_quietly(me.Model("state ~ z", data, family="binomial"), draws=500)
    for shown in (fit.table().to_csv(), fit.table("markdown"), fit.table("latex"), fit.table("html"), repr(fit)):
        assert "state (healthy vs diabetic)" in shown
    assert "The event was state = healthy, against diabetic." in fit.methods()


def test_the_naive_model_corrects_nothing(data):
    censored = data.assign(y=[f"{each:.3f}" if each > 4 else "<4" for each in data["y"]])
    models = [
        replicated(censored, outcome_sd=0.2),
        me.Model("y ~ z", censored),
        me.Model("sick ~ z", data, family="binomial", outcome_errors="misclassification", priors=ACCURATE),
    ]
    for model, outcome in zip(models, [data["y"].clip(4), data["y"].clip(4), data["sick"]], strict=True):
        design = naive_version(model._problem).design
        assert len(design.levels) == 1 and not design.fields and design.outcome_error is None
        np.testing.assert_allclose(design.outcome.response.value * design.outcome_scale, outcome, atol=1e-3)
