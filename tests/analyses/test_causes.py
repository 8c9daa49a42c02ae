"""Where the data show why a fit is off, a check names the cause and a remedy that works. None is skipped in silence."""

import numpy as np
import pandas as pd
import pytest

import inla_me as me
from broken_designs import BROKEN, RIGHT, changed, misread, of, some_zeros, study
from support import fit_quietly, row


def cases_recall_more(rng, rows):
    return misread(rng, rows, slope=0.0, sensitivity=lambda data: np.where(data.y, 0.95, 0.6))


def in_a_survey(make):
    def made(rng, rows):
        found = make(rng, rows)
        found.data["weight"] = rng.uniform(1, 2, len(found.data))
        found.keys["survey"] = {"weights": "weight"}
        return found

    return made


def wider_by_group(rng, data):
    return {name: rng.normal(data.truth, 0.4 + data.g) for name in ("w1", "w2")}


STUDIES = BROKEN | {
    "extra zeros, negative binomial, replicates": of(
        "twice", "negative_binomial", some_zeros(lambda rng, d: rng.poisson(rng.gamma(4, 4 * np.exp(0.2 * d.truth))))
    ),
    "cases recall more": cases_recall_more,
    "cases over-report, validation": changed(of("validated", "binomial"), lambda rng, d: {"x": d.x + 0.8 * d.y}),
    "classical called Berkson": changed(of("validated"), errors="berkson"),
    "error differs by the moderator": changed(of("twice", right="x * g + z"), wider_by_group),
    "copied column": changed(of("twice"), lambda rng, d: {"w2": d.w2.where(rng.random(len(d)) < 0.7, d.w1)}),
    "blanks under a stated limit": changed(
        of("gaps"), lambda rng, d: {"x": d.truth.where(d.truth > -1)}, lower_limit=-1
    ),
    "impossible SD in a survey": in_a_survey(changed(of("known SD"), error_sd=1.8)),
}
CAUSES = {
    "overdispersed counts, known SD": ("dispersion", "`family: negative_binomial`"),
    "overdispersed counts, gaps": ("dispersion", "`family: negative_binomial`"),
    "extra zeros, Poisson, replicates": ("dispersion", "zero_inflated_poisson"),
    "beta-binomial, validation": ("dispersion", "(1 | row)"),
    "extra zeros, negative binomial, replicates": ("extra zeros", "zero_inflated_negative_binomial"),
    "variance grows with x, gaps": ("unequal variance", "where that is high"),
    "cases over-report, validation": ("differential error", "`error_by: y`"),
    "one group over-reports, validation": ("differential error", "`error_by: g`"),
    "cases recall more": ("differential error", "`error_by: y`"),
    "error differs by the moderator": ("differential error", "`error_by: g`"),
    "classical called Berkson": ("Berkson error", "`errors: classical`"),
    "Berkson error called classical, validation": ("replicates", "`errors: berkson`"),
    "related errors, Cox": ("related errors", "`error_correlations: {between: [x, v]}`"),
    "copied column": ("replicates", "'w2' equals 'w1' in 3"),
    "readings carried forward": ("replicates", "look copied"),
    "one of two readings reversed": ("replicates", "run the other way"),
    "auxiliary follows the outcome, gaps": ("auxiliary columns", "'later'"),
    "percent change from a noisy baseline": ("change scores", "Make 'after' the outcome"),
    "blanks under a stated limit": ("non-detects", "<-0.99"),
    "non-detects blank, no limit given": ("non-detects", "<4.6"),
    "spread differs by the moderator, replicates": ("moderators", "`imputation_weights`"),
    "slope on z differs by the moderator, replicates": ("moderators", "goes with 'z' depends on 'g'"),
    "impossible SD in a survey": ("error SD", "above the SD of its readings"),
}
SLOW = ("extra zeros, negative binomial, replicates", "related errors, Cox", "beta-binomial, validation")


def fitted(made):
    return fit_quietly(made.model(), draws=500)


@pytest.mark.parametrize("name", [pytest.param(each, marks=[pytest.mark.thorough] * (each in SLOW)) for each in CAUSES])
def test_a_cause_is_named_with_its_remedy(name):
    (check, words), fit = CAUSES[name], fitted(STUDIES[name](np.random.default_rng(0), 1500))
    messages = fit.checks().query(f"breached and check == {check!r}")["message"]
    assert any(words in message and message in fit.warnings for message in messages)


REMEDIES = {
    "overdispersed counts, known SD": (lambda made: setattr(made, "family", "negative_binomial"), "x", 0.3),
    "cases recall more": (lambda made: made.x.update(error_by="y"), "x", 0.0),
    "classical called Berkson": (lambda made: made.x.update(errors="classical"), "x", 0.5),
    "one group over-reports, validation": (lambda made: made.x.update(error_by="g", biased={"own": ["x"]}), "g", 0.0),
    "related errors, Cox": (lambda made: made.keys.update(error_correlations={"between": ["x", "v"]}), "v", 0.0),
    "slope on z differs by the moderator, replicates": (lambda made: made.x.update(imputation="z * g"), "x:g", 0.0),
    "spread differs by the moderator, replicates": (
        lambda made: made.x.update(imputation_weights="weight"),
        "x:g",
        0.0,
    ),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", REMEDIES)
def test_the_remedy_gives_the_true_slope_and_no_warning(name):
    (mend, slope, truth), made = REMEDIES[name], STUDIES[name](np.random.default_rng(0), 1500)
    made.data["weight"] = np.where(made.data.g, 1.5, 0.7) ** -2
    mend(made)
    fit = fitted(made)
    found = row(fit.summary(), f"beta[{slope}]")
    assert abs(found["mean"] - truth) < 3 * found["sd"] and not fit.warnings


@pytest.mark.parametrize("name", ["auxiliary, twice", "trials, twice", "strong poisson, twice", "poisson, Berkson"])
def test_a_right_model_is_quiet(name):
    assert not fitted(RIGHT[name](np.random.default_rng(0), 800)).warnings


def test_readings_that_agree_because_they_are_rounded_are_no_copies():
    made = changed(of("twice", error=0.4), lambda rng, d: {"w1": d.w1.round(), "w2": d.w2.round()})(
        np.random.default_rng(0), 1500
    )
    assert (made.data.w1 == made.data.w2).mean() > 0.5 and not fitted(made).warnings


@pytest.mark.parametrize("term", ["log2(x)", "log10(x)", "scale(log(x))", "center(log(x))", "I(log(x) / 2)"])
def test_curvature_is_checked_under_any_transform(term):
    made = study(np.random.default_rng(0), 600, "twice", outcome=lambda rng, d: rng.normal(0.5 * d.truth**2), error=0.3)
    data = made.data.assign(w1=np.exp(made.data.w1), w2=np.exp(made.data.w2))
    fit = fit_quietly(me.Model(f"y ~ {term} + z", data, covariates={"x": made.x}), draws=500)
    assert list(fit.checks().query("breached and check == 'curvature'")["variable"]) == [term]


def skipped_in(made):
    table = fitted(made).checks()
    skipped = table[table["measure"].str.startswith("skipped: ")]
    assert skipped[["size", "p_value"]].isna().all().all() and not skipped["breached"].any()
    return set(skipped["check"])


def test_checks_that_cannot_be_run_are_listed():
    rng = np.random.default_rng(0)
    assert skipped_in(study(rng, 300, "twice")) == set()
    assert skipped_in(study(rng, 300, "known SD")) == {"replicates", "error growth", "differential error"}
    assert skipped_in(in_a_survey(of("twice", "cox"))(rng, 300)) == {"shape", "curvature", "proportional hazards"}
    assert skipped_in(RIGHT["poisson, Berkson"](rng, 300)) >= {"Berkson error"}


@pytest.mark.parametrize("left", ["log(amount)", "y"])
def test_another_form_of_the_outcome_is_no_change_score(left):
    made = study(np.random.default_rng(0), 300, "twice")
    made.data, made.formula = made.data.assign(amount=np.exp(made.data.y)), f"{left} ~ x + z"
    assert not fitted(made).warnings


def test_a_change_score_is_found_even_if_the_baseline_is_precise():
    rng = np.random.default_rng(0)
    before, after = rng.normal(rng.normal(80, 15, 500), 1, (2, 500)).round(1)
    data = pd.DataFrame({"before": before, "after": after})
    model = me.Model(
        "I(after - before) ~ x", data, covariates={"x": {"observed": "before", "errors": "classical", "error_sd": 1}}
    )
    assert any("computed from 'after'" in each for each in fit_quietly(model, draws=500).warnings)
