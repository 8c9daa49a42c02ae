"""Printing, pickling, figures and the report."""

import gzip
import html
import pickle
import pickletools
import re

import numpy as np
import pandas as pd
import plotnine as p9
import pytest

import inla_me as me
from inla_me.analyses.predictive_check import predictive_check
from support import DATA, feature_model, fit_quietly, replicated

NAMES = ["blood pressure (mmHg)", "âge", "血圧", 'it\'s "x"', "function", "a$b$c^", "<script>alert(1)</script>", "=1+1"]


def test_a_fit_prints_its_engine_versions_rows_and_priors(small):
    fit = replicated(small, priors={"beta": me.Normal(0, 77)}).fit("builtin")
    for shown in (repr(fit), fit._repr_html_()):
        for part in (
            "builtin",
            f"inla-me {me.__version__}",
            "60 rows",
            "5 rows with no reading of x",
            "sd=77",
            "tau_classical[x]",
        ):
            assert part in shown


def test_a_pickle_holds_no_private_class_and_gives_the_same_results(study):
    model = replicated(study, "surv(days, died) ~ x + group", family="weibull", priors={"shape": me.Gamma(2, 1)})
    fit = model.fit("builtin")
    stored = pickle.dumps((model, fit))
    assert {text for _, text, _ in pickletools.genops(stored) if str(text).startswith("inla_me")} == {"inla_me"}
    model_again, fit_again = pickle.loads(stored)
    assert repr(fit_again) == repr(fit) == repr(model_again.fit("builtin"))
    pd.testing.assert_frame_equal(fit_again.predict(), fit.predict())
    assert fit_again.log_marginal_likelihood == pytest.approx(fit.log_marginal_likelihood)


def test_a_fit_that_was_saved_in_format_1_still_opens():
    fit = pickle.loads(gzip.decompress((DATA / "stored/fit-format-1.pickle.gz").read_bytes()))
    pd.testing.assert_frame_equal(fit.summary(), pd.read_csv(DATA / "stored/batch-format-1/model/summary.csv"))
    assert len(fit.true_values()) == 25 and len(fit.impute(2)) == 2


def test_a_later_format_is_refused(small):
    state = replicated(small).__getstate__() | {"format_version": 99}
    with pytest.raises(me.InputError, match="Upgrade"):
        me.Model.__new__(me.Model).__setstate__(state)


def test_any_column_name_works_from_formula_to_report_and_stays_text(study, tmp_path):
    columns = ["y", "w1", "z", "dose", "tries", "high", "group", "precision"]
    data = study[columns].set_axis(NAMES, axis=1).head(100)
    formula = f"`{NAMES[0]}` ~ " + " + ".join(f"`{name}`" for name in NAMES[1:])
    fit = me.Model(formula, data, covariates={NAMES[1]: {"imputation": NAMES[2]}}).fit("builtin")
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page + fit._repr_html_() and "&lt;script&gt;" in page
    assert not re.search(r'(src|href)="(?!#)', page)
    effects = html.unescape(page[page.index('id="effects"') : page.index('id="data"')])
    assert all(name in effects for name in NAMES[1:])


def test_the_report_gives_the_reliability_that_the_data_were_made_with(tmp_path):
    true, first, second, noise = np.random.default_rng(5).standard_normal((4, 2000))
    data = pd.DataFrame({"y": true + noise, "w1": 2 * true + first, "w2": 2 * true + second})
    replicated(data, "y ~ x").fit("builtin").report(tmp_path / "report.html")
    cells = re.search(r'id="reliability".*?w1</td>(.*?)</tr>', (tmp_path / "report.html").read_text(), re.S)[1]
    numbers = [float(number) for number in re.findall(r">([\d.]+)", cells)]
    assert numbers == pytest.approx([0.8, 1, 2], rel=0.05)


def test_the_report_says_which_assumption_the_data_contradict(study, tmp_path):
    fit = fit_quietly(me.Model("bent ~ z + dose", study.assign(bent=study["y"] + study["z"] ** 2)))
    fit.report(tmp_path / "report.html")
    text = " ".join(re.sub("<.*?>", "", (tmp_path / "report.html").read_text()).split())
    assert "Contradicted for z. No sign against it for dose." in text
    assert (
        text.index("Read the warning first") < text.index("z per 1") < text.index("Warning: ") < text.index("The data")
    )


def test_a_report_says_why_it_has_no_naive_fit(small, tmp_path):
    data = small.assign(w1=small["w1"].where(small.index < 30), t=small["t"].where(small.index >= 30))
    keys = {"w1": {"imputation": "z"}, "t": {"imputation": "z"}}
    fit_quietly(me.Model("y ~ w1 + t + z", data, covariates=keys)).report(tmp_path / "report.html")
    assert "There is no naive fit to compare with. No row has" in (tmp_path / "report.html").read_text()


def test_a_forest_plot_gives_intervals_that_would_be_dots_their_own_axes(study):
    fit = fit_quietly(me.Model("y ~ z + cost + days", study))
    axes = fit.plot_forest().draw().axes
    widths = (fit.summary()["upper"] - fit.summary()["lower"])[1:4]
    assert len(axes) == 3 and all(
        width > 0.06 * np.ptp(each.get_xlim()) for width, each in zip(widths, axes, strict=True)
    )


@pytest.mark.parametrize("name", ["binomial-trials", "negative-binomial", "cox", "missing-categories"])
def test_the_check_covers_data_that_follow_the_model(name):
    fit = feature_model(name).fit("builtin")
    table = predictive_check(fit._result, seed=1).table
    assert table["observed"].between(table["lower"], table["upper"]).mean() > 0.85
    fit.plot_check().draw()


def test_the_check_exposes_a_wrong_family(study):
    table = predictive_check(fit_quietly(me.Model("catch ~ z", study, family="poisson"))._result, seed=1).table
    assert table["observed"][0] > 2 * table["upper"][0]


def test_figures_show_the_results_and_can_be_edited(study):
    fit = replicated(study, "case ~ x + z", family="binomial").fit("builtin")
    forest = fit.plot_forest(ratios=True)
    np.testing.assert_allclose(forest.data["upper"], np.exp(fit.summary()["upper"][1:3]))
    assert fit.plot_true_values().data["imputed"].sum() == fit.counts["rows with no reading of x"]
    assert set(fit.plot_priors(["beta[x]"]).data["curve"]) == {"prior", "posterior"}
    assert "Mine" in [text.get_text() for text in (forest + p9.labs(title="Mine")).draw().texts]
    with pytest.raises(me.InputError, match="Did you mean"):
        fit.plot_forest(["beta[X]"])
