"""Families and links, crossed with kinds of term, on every scale: each number by hand, and each label from a list."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline
from scipy.special import expit, ndtr

import inla_me as me
from support import fit_quietly

ROWS, TIME = 160, 0.8
ENDS = [0.025, 0.5, 0.975]


def simulated():
    rng = np.random.default_rng(7)
    x, z = rng.standard_normal((2, ROWS))
    x = 2 * (x - np.median(x))
    dose, group, treated = rng.lognormal(0.5, 0.5, ROWS), rng.choice(list("abc"), ROWS), np.arange(ROWS) % 2
    eta = 0.3 * x + 0.3 * z**2 + 0.5 * np.log(dose) + 0.5 * (group == "c") - 0.6 * treated - 0.3
    time, race, sets = rng.exponential(np.exp(-eta)), eta + rng.gumbel(size=ROWS), np.arange(ROWS) // 4
    hits = rng.binomial(8, expit(eta))
    columns = {
        **{"x": x, "z": z, "dose": dose, "group": group, "treated": treated, "sets": sets},
        **{"w1": rng.normal(x, 0.4), "w2": rng.normal(x, 0.4), "level": rng.normal(10 + eta)},
        **{"amount": rng.lognormal(eta - 1, 0.5), "ill": 1 * (rng.logistic(size=ROWS) < eta), "hits": hits},
        "misses": 8 - hits,
        "count": rng.poisson(rng.gamma(5, np.exp(eta + 1) / 5)) * (rng.random(ROWS) > 0.2),
        "share": rng.beta(8 * expit(eta), 8 * expit(-eta)).clip(0.01, 0.99),
        "grade": 1 + np.searchsorted([-0.5, 1], rng.logistic(eta)),
        **{"time": np.minimum(time, 2), "died": 1 * (time < 2)},
        "case": 1 * (race == pd.Series(race).groupby(sets).transform("max")),
        "visits": rng.poisson(np.exp(eta)),
    }
    return pd.DataFrame(columns)


DATA = simulated()


def own(draws, name):
    return draws[[name]].to_numpy()


@dataclass(frozen=True)
class Family:
    outcome: str
    keys: dict
    auto: str
    # From the predictor and the draws: the expected outcome, or for survival the risk by a time.
    expected: Callable | None = None
    averages: tuple[str, str] = ("difference of means", "ratio of means")
    link: str = "difference in the linear predictor"
    log_ratio: Callable | None = lambda difference, draws: difference
    extra: str = ""

    @property
    def is_survival(self):
        return self.outcome.startswith("surv")


RISKS = ("risk difference", "risk ratio")
BY_TIME = ("risk difference by time 0.8", "risk ratio by time 0.8")
LOGGED = {
    "auto": "ratio of geometric means",
    "expected": lambda eta, draws: eta,
    "averages": ("difference of mean logarithms", "ratio of geometric means"),
    "link": "difference in the mean logarithm",
}
PLAIN = {"auto": "difference", "expected": lambda eta, draws: eta, "link": "difference", "log_ratio": None}


def logistic(eta, draws):
    return expit(eta)


def exponential(eta, draws):
    return np.exp(eta)


def inflated(eta, draws):
    return np.exp(eta) * (1 - own(draws, "zero_probability"))


def chances(eta, draws):
    below = [expit(own(draws, f"cut[{k}]") - eta) for k in (1, 2)]
    return np.array([below[0], below[1] - below[0], 1 - below[1]])


def surviving(keys, auto, risk, **more):
    return Family("surv(time, died)", keys, auto, risk, BY_TIME, **more)


def cox_risk(eta, draws, time):
    return 1 - np.exp(-np.exp(eta) * (np.minimum(time, 0.5) + np.exp(own(draws, "baseline[2]")) * (time - 0.5).clip(0)))


FAMILIES = {
    "gaussian": Family("level", {}, **PLAIN),
    "student": Family("level", {"family": "student_t"}, **PLAIN),
    "log": Family("log(amount)", {}, **LOGGED),
    "log2": Family("I(log2(amount))", {"family": "student_t"}, **LOGGED, log_ratio=lambda d, _: d * np.log(2)),
    "log10": Family("log10(amount)", {}, **LOGGED, log_ratio=lambda d, _: d * np.log(10)),
    "logit": Family("ill", {"family": "binomial"}, "odds ratio", logistic, RISKS),
    "trials": Family("cbind(hits, misses)", {"family": "binomial"}, "odds ratio", logistic, RISKS),
    "probit": Family(
        "ill",
        {"family": "binomial", "link": "probit"},
        "difference in the linear predictor",
        lambda eta, _: ndtr(eta),
        RISKS,
        log_ratio=None,
    ),
    "cloglog": Family(
        "ill", {"family": "binomial", "link": "cloglog"}, "hazard ratio", lambda eta, _: 1 - np.exp(-np.exp(eta)), RISKS
    ),
    "modified_poisson": Family("ill", {"family": "poisson", "survey": {}}, "risk ratio", exponential, RISKS),
    "poisson": Family("visits", {"family": "poisson"}, "rate ratio", exponential),
    "negative_binomial": Family("count", {"family": "negative_binomial"}, "rate ratio", exponential),
    "inflated": Family("count", {"family": "zero_inflated_poisson"}, "rate ratio", inflated),
    "inflated_negative": Family("count", {"family": "zero_inflated_negative_binomial"}, "rate ratio", inflated),
    "gamma": Family("amount", {"family": "gamma"}, "ratio of means", exponential),
    "beta": Family("share", {"family": "beta_regression"}, "odds ratio of the mean share", logistic),
    "ordinal": Family(
        "grade",
        {"family": "ordinal"},
        "odds ratio",
        lambda eta, draws: np.tensordot([1, 2, 3], chances(eta, draws), 1),
        ("difference of mean scores", "ratio of mean scores"),
    ),
    "matched": Family("case", {"family": "binomial"}, "odds ratio", extra=" + strata(sets)"),
    "weibull": surviving(
        {"family": "weibull"}, "hazard ratio", lambda eta, d, t: 1 - np.exp(-(t ** own(d, "shape")) * np.exp(eta))
    ),
    "accelerated": surviving(
        {"family": "weibull", "variant": 1},
        "hazard ratio",
        lambda eta, d, t: 1 - np.exp(-((t * np.exp(eta)) ** own(d, "shape"))),
        log_ratio=lambda difference, draws: difference * draws["shape"].to_numpy(),
    ),
    "cox": surviving({"family": "cox", "breaks": [0.5]}, "hazard ratio", cox_risk),
    "lognormal": surviving(
        {"family": "lognormal"}, "time ratio", lambda eta, d, t: ndtr((np.log(t) - eta) * own(d, "tau_outcome") ** 0.5)
    ),
    "loglogistic": surviving(
        {"family": "loglogistic"}, "time ratio", lambda eta, d, t: expit((np.log(t) - eta) * own(d, "shape"))
    ),
}


@dataclass(frozen=True)
class Terms:
    side: str
    columns: Callable  # from rows to each coefficient's column
    # The table's rows: covariate, contrast, and the settings whose predictions are added and subtracted.
    rows: list[tuple[str, str, list[dict], list[dict]]]
    asked: tuple[str, object, object]  # a covariate, a value and a reference
    stepped: str  # a covariate whose rows can each take a step of 1
    offset: Callable = lambda rows: 0.0
    keys: dict = field(default_factory=dict)


def spline(rows):
    knots = np.pad(np.quantile(DATA.z, [0, 0.5, 1]), 3, mode="edge")
    return BSpline.design_matrix(rows.z.to_numpy(dtype=float), knots, 3).toarray().T[1:]


def pair(name, label, after, before, **at):
    return name, label, [{name: after, **at}], [{name: before, **at}]


TERMS = {
    "lines_factors_and_curves": Terms(
        "dose + C(group, ref='b') + bs(z, df=4) + x + I(x^2)",
        lambda r: {
            **{"dose": r.dose, "x": r.x, "I(x ** 2)": r.x**2},
            **{f"C(group, ref='b')[T.{each}]": r.group == each for each in "ac"},
            **{f"bs(z, df=4)[{k}]": column for k, column in enumerate(spline(r), start=1)},
        },
        [
            pair("dose", "per 1", 2, 1),
            pair("group", "a vs b", "a", "b"),
            pair("group", "c vs b", "c", "b"),
            pair("z", "-1.3 vs 0", -1.3, 0),
            pair("z", "1.1 vs 0", 1.1, 0),
            pair("x", "-2 vs 0", -2, 0),
            pair("x", "2 vs 0", 2, 0),
        ],
        ("z", 1.5, 0),
        "x",
    ),
    "steps_logs_and_offsets": Terms(
        "I(group == 'a') + I(x > 1) + treated + log(dose) + offset(log(dose))",
        lambda r: {
            **{"I(group == 'a')": r.group == "a", "I(x > 1)": r.x > 1},
            **{"treated": r.treated, "log(dose)": np.log(r.dose)},
        },
        [
            pair("group", "a vs b or c", "a", "c"),
            pair("x", "> 1 vs ≤ 1", 3, 0),
            pair("treated", "1 vs 0", 1, 0),
            pair("dose", "per doubling, with the offset fixed", 2, 1),
        ],
        ("group", "a", "c"),
        "dose",
        offset=lambda rows: np.log(rows.dose.to_numpy()),
    ),
    "true_values_and_interactions": Terms(
        "x * treated",
        lambda r: {"x": r.x, "treated": r.treated, "x:treated": r.x * r.treated},
        [
            pair("x", "per 2, at treated = 0", 2, 0, treated=0),
            pair("x", "per 2, at treated = 1", 2, 0, treated=1),
            pair("treated", "1 vs 0, at x = 0", 1, 0, x=0),
            (
                "x × treated",
                "per 2 × 1 vs 0",
                [{"x": 2, "treated": 1}, {"x": 0, "treated": 0}],
                [{"x": 0, "treated": 1}, {"x": 2, "treated": 0}],
            ),
        ],
        ("x", 1, -1),
        "",
        keys={"covariates": {"x": {"observed": ["w1", "w2"], "errors": "classical", "imputation": "1"}}},
    ),
}
QUICK = {("log2", 0), ("poisson", 1), ("trials", 1), ("cox", 2)}
GRID = [
    pytest.param(family, terms, marks=[] if (family, at) in QUICK else [pytest.mark.thorough])
    for family, (at, terms) in product(FAMILIES, enumerate(TERMS))
]


class Case:
    def __init__(self, family, terms, folder):
        self.family, self.terms = FAMILIES[family], TERMS[terms]
        if family == "modified_poisson" and "offset" in terms:  # with a time at risk, it is a rate again
            self.family = Family("ill", self.family.keys, "rate ratio", exponential)
        formula = f"{self.family.outcome} ~ {self.terms.side}{self.family.extra}"
        self.fit = fit_quietly(me.Model(formula, DATA, **self.family.keys, **self.terms.keys), draws=500)
        self.fit.save(folder / "fit.inlame")
        self.loaded, self.draws = me.Fit.load(folder / "fit.inlame"), self.fit.draws()

    def ask(self, method, *arguments, **keys):
        """And the same of the fit that was saved and loaded."""
        ours, again = (getattr(fit, method)(*arguments, **keys) for fit in (self.fit, self.loaded))
        pd.testing.assert_frame_equal(again, ours, rtol=1e-5, atol=1e-9)
        return ours

    def eta(self, rows):
        """With no offset."""
        columns = self.terms.columns(rows)
        slopes = self.draws[[f"beta[{name}]" for name in columns]].to_numpy()
        intercept = own(self.draws, "beta[Intercept]") if "beta[Intercept]" in self.draws else 0
        return intercept + slopes @ np.array(list(columns.values()), dtype=float)

    def effect(self, added, subtracted, scale):
        first = DATA.head(1)
        ends = [sum(self.eta(first.assign(**each))[:, 0] for each in settings) for settings in (added, subtracted)]
        if scale == "link" or self.family.log_ratio is None:
            return ends[0] - ends[1]
        return np.exp(self.family.log_ratio(ends[0] - ends[1], self.draws))

    def expected(self, rows, offset, time=TIME):
        more = [np.asarray(time)] if self.family.is_survival else []
        return self.family.expected(self.eta(rows) + offset, self.draws, *more)

    def average(self, rows):
        return self.expected(rows, self.terms.offset(DATA)).mean(axis=1)


def assert_summarises(row, draws, tolerance=0.01):
    """In shares of the draws. One coefficient's effect comes from its marginal, which the draws only sample."""
    below = [np.mean(draws <= float(row[end])) for end in ("lower", "median", "upper")]
    assert (np.abs(np.subtract(below, ENDS)) <= np.multiply(tolerance, [0.4, 1, 0.4]) + 1 / len(draws)).all(), row


def check_contrasts_and_curves(case):
    family, plain = case.family, [row for row in case.terms.rows if len(row[2]) == 1]
    name, value, reference = case.terms.asked
    at = {"treated": 1} if case.terms.keys else {}
    for scale, label in {"auto": family.auto, "link": family.link, "ratio": family.auto}.items():
        if scale == "ratio" and family.log_ratio is None:
            for method in (case.fit.contrast, case.fit.curve):
                with pytest.raises(me.InputError, match="not log ratios"):
                    method(name, scale=scale)
            continue
        table = case.ask("contrast", scale=scale)
        assert table[["covariate", "contrast", "measure"]].to_numpy().tolist() == [[*row[:2], label] for row in plain]
        for (_, ours), (_, _, added, subtracted) in zip(table.iterrows(), plain, strict=True):
            assert_summarises(ours, case.effect(added, subtracted, scale), 0.05)
        curve = case.ask("curve", name, reference=reference, values=[value, reference], at=at, scale=scale)
        assert_summarises(curve.iloc[0], case.effect([{name: value, **at}], [{name: reference, **at}], scale), 0.05)
        assert curve["measure"][0] == label and curve["upper"][1] == float(scale != "link" and bool(family.log_ratio))


def check_table(case):
    table, name = case.ask("table", naive=bool(case.terms.keys)), case.family.auto
    names = [f"Corrected {name}", f"Naive {name}"] if case.terms.keys else [name[0].upper() + name[1:]]
    assert list(table.columns) == ["Covariate", "Contrast", *(f"{each} (95% CrI)" for each in names)]
    for cells, (covariate, label, added, subtracted) in zip(table.to_numpy(), case.terms.rows, strict=True):
        if len(added) > 1:
            label += " (ratio of ratios)" if case.family.log_ratio else " (difference of differences)"
        if case.family.outcome == "grade":
            label += ", for higher grade (1 < 2 < 3)"
        assert list(cells[:2]) == [covariate, label]
        wanted = np.quantile(case.effect(added, subtracted, "auto"), ENDS)
        median, lower, upper = map(float, cells[2].replace("to", "").translate(str.maketrans("", "", "(),")).split())
        np.testing.assert_allclose([lower, median, upper], wanted, rtol=0.08, atol=0.05 * np.ptp(wanted))


def check_averages(case):
    family, (name, value, reference) = case.family, case.terms.asked
    if family.expected is None:
        with pytest.raises(me.InputError, match="absolute risk"):
            case.fit.contrast(name, scale="average_difference")
        return
    time = {"time": TIME} if family.is_survival else {}
    arms = [case.average(DATA.assign(**{name: each})) for each in (value, reference)]
    asked = [(name, {"value": value, "reference": reference}, arms)]
    if stepped := case.terms.stepped:
        asked.append(
            (stepped, {"step": 1}, [case.average(DATA.assign(**{stepped: DATA[stepped] + by})) for by in (1, 0)])
        )
    is_logged = family.auto == "ratio of geometric means"
    for covariate, keys, (after, before) in asked:
        ratio = np.exp(family.log_ratio(after - before, None)) if is_logged else after / before
        scales = zip(("average_difference", "average_ratio"), family.averages, (after - before, ratio), strict=True)
        for scale, label, wanted in scales:
            ours = case.ask("contrast", covariate, scale=scale, **keys, **time).iloc[0]
            assert ours["measure"] == f"average {label}"
            assert_summarises(ours, wanted)
    ours = case.ask("standardise", name, [reference, value], times=[TIME] if time else None).iloc[0]
    if family.outcome == "grade":
        eta = case.eta(DATA.assign(**{name: reference})) + case.terms.offset(DATA)
        label, wanted = "probability", chances(eta, case.draws)[0].mean(axis=1)
    elif family.is_survival:
        label, wanted = "survival", 1 - arms[1]
    elif is_logged:
        label, wanted = "geometric mean", np.exp(family.log_ratio(arms[1], None))
    else:
        label, wanted = "risk" if family.averages == RISKS else "mean", arms[1]
    assert (ours["measure"], ours["value"]) == (label, reference)
    assert_summarises(ours, wanted)


def check_predictions(case):
    family, rows = case.family, DATA.head(4)
    offset = case.terms.offset(rows)
    eta, ours = (
        case.eta(rows) + offset,
        {each: case.ask("predict", rows, scale=each) for each in ("link", "response", "outcome")},
    )
    if family.expected is None:  # the four rows are one matched set
        eta, expected = eta - eta.mean(axis=1, keepdims=True), np.exp(eta) / np.exp(eta).sum(axis=1, keepdims=True)
    else:
        expected = case.expected(rows, offset)
    assert_summarises(ours["link"].iloc[0], eta[:, 0])
    if family.is_survival:
        # The median time is below a value just when the risk by then is over a half.
        risks = case.expected(rows, offset, ours["response"]["lower"].to_numpy())
        np.testing.assert_allclose(np.mean(risks > 0.5, axis=0), 0.025, atol=0.005)
        risks = case.expected(rows, offset, ours["outcome"]["median"].to_numpy())
        np.testing.assert_allclose(risks.mean(axis=0), 0.5, atol=2 / np.sqrt(len(risks)))
        return
    assert_summarises(ours["response"].iloc[0], expected[:, 0])
    trials = 8 if family.outcome.startswith("cbind") else 1
    assert (
        abs(ours["outcome"]["mean"] - trials * expected.mean(axis=0)) < 4 * ours["outcome"]["sd"] / np.sqrt(len(eta))
    ).all()
    if family.outcome == "grade":
        table = case.ask("predict", rows.head(1), scale="categories")
        assert table["category"].tolist() == ["1", "2", "3"]
        assert_summarises(table.iloc[2], chances(eta, case.draws)[2][:, 0])


@pytest.mark.parametrize(("family", "terms"), GRID)
def test_each_number_is_what_its_label_says(family, terms, tmp_path):
    case = Case(family, terms, tmp_path)
    for check in (check_contrasts_and_curves, check_table, check_averages, check_predictions):
        check(case)
    assert case.loaded.methods() == case.fit.methods()
