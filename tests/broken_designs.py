"""Simulated studies whose model is a little off, and others that are right but hard for the second opinion.

Each returns a `Study`, whose table holds the true x as `truth`. The right slopes are those of the same formula on it.
"""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import inla_me as me

TWICE = {"observed": ["w1", "w2"], "errors": "classical"}


@dataclass
class Study:
    formula: str
    data: pd.DataFrame
    family: str = "gaussian"
    x: dict = field(default_factory=dict)
    keys: dict = field(default_factory=dict)
    others: dict = field(default_factory=dict)  # further covariates, each with its true values in `NAME_truth`

    def model(self):
        return me.Model(
            self.formula, self.data, family=self.family, covariates={"x": self.x, **self.others}, **self.keys
        )

    def on_true_values(self):
        true = {name: self.data[f"{name}_truth"] for name in self.others}
        keys = {key: value for key, value in self.keys.items() if key != "priors"}
        return me.Model(self.formula, self.data.assign(x=self.data.truth, **true), family=self.family, **keys)


def coin(rng, log_odds):
    return rng.binomial(1, special.expit(log_odds))


def censored(rng, time):
    end = np.quantile(time, rng.uniform(0.5, 0.95, len(time)))
    return {"t": np.minimum(time, end), "y": 1 * (time < end)}


def draw(rng, family, eta):
    if family in ("cox", "weibull"):
        return censored(rng, rng.exponential(np.exp(-eta)))
    if family == "ordinal":
        return {"y": np.digitize(rng.logistic(eta), [-1.5, 0, 1.5])}
    if family == "negative_binomial":
        return {"y": rng.poisson(rng.gamma(2, np.exp(eta) / 2))}
    if family == "gamma":
        return {"y": rng.gamma(3, np.exp(eta) / 3)}
    if family == "poisson":
        return {"y": rng.poisson(np.exp(eta))}
    return {"y": coin(rng, eta) if family == "binomial" else rng.normal(eta)}


def hide(rng, values, by, share=0.4):
    """Missing at random: more often where `by` is high."""
    ranks = pd.Series(by).rank(pct=True).to_numpy() - 0.5
    return pd.Series(values).mask(coin(rng, special.logit(share) + 2.5 * ranks) > 0)


def study(rng, rows, seen, family="gaussian", outcome=None, *, slope=0.5, true=None, right="x + z", error=1.0, **keys):
    """x goes with z and g. `seen` says how it is read, and `outcome` draws y where the family's own model does not."""
    z, g = rng.normal(size=rows), rng.integers(0, 2, rows)
    x = true(rng, z, g) if true else rng.normal(0.5 * z)
    data = pd.DataFrame({"z": z, "g": g, "truth": x})
    drawn = outcome(rng, data) if outcome else draw(rng, family, slope * x - 0.3 * z)
    data = data.assign(**drawn) if isinstance(drawn, dict) else data.assign(y=drawn)
    first, second = rng.normal(x, error, (2, rows))
    ways = {
        "twice": ({"w1": first, "w2": second}, TWICE),
        "some twice": ({"w1": first, "w2": pd.Series(second).where(rng.random(rows) < 0.25)}, TWICE),
        "twice or never": ({"w1": (w1 := hide(rng, first, data.y, 0.3)), "w2": w1 - first + second}, TWICE),
        "known SD": ({"x": first}, {"errors": "classical", "error_sd": error}),
        "validated": (
            {"x": first, "gold": data.truth.where(rng.random(rows) < 0.25)},
            {"errors": "classical", "validation": "gold"},
        ),
        "gaps": ({"x": hide(rng, x, data.y)}, {"scale": "linear"}),  # so that no default mends the model
    }
    columns, covariate = ways[seen]
    left = "surv(t, y)" if "t" in data else "y"
    return Study(f"{left} ~ {right}", data.assign(**columns), family, dict(covariate), keys)


def linear(data, slope=0.5):
    return slope * data.truth - 0.3 * data.z


def changed(make, edit=None, **x):
    """The study with other columns, or other keys for x."""

    def made(rng, rows):
        found = make(rng, rows)
        found.data, found.x = found.data.assign(**(edit(rng, found.data) if edit else {})), found.x | x
        return found

    return made


def of(seen, family="gaussian", outcome=None, **options):
    return partial(study, seen=seen, family=family, outcome=outcome, **options)


def assigned(rng, rows, family, outcome=None, slope=0.5):
    """Berkson error of a known SD."""
    found = study(rng, rows, "gaps", family)
    dose = rng.normal(0.5 * found.data.z)
    data = found.data.assign(x=dose, truth=rng.normal(dose, 0.8))
    drawn = {"y": outcome(rng, data)} if outcome else draw(rng, family, linear(data, slope))
    return Study(found.formula, data.assign(**drawn), family, {"errors": "berkson", "berkson_sd": 0.8})


def misread(rng, rows, family="binomial", outcome=None, slope=0.8, sensitivity=lambda data: 0.8):
    found = study(rng, rows, "validated", family, outcome, slope=slope, true=lambda rng, z, g: coin(rng, z - 0.5))
    data = found.data
    said = rng.random(rows) < np.where(data.truth, sensitivity(data), 0.1)
    return Study(found.formula, data.assign(x=1 * said), family, {"errors": "misclassification", "validation": "gold"})


def two_covariates(rng, rows, family, correlation):
    found = study(rng, rows, "twice", family, right="x + v + z")
    data, v = found.data, rng.normal(0.3 * found.data.truth)
    noise = {k: rng.normal(correlation * (data[f"w{k}"] - data.truth), (1 - correlation**2) ** 0.5) for k in (1, 2)}
    found.data = data.assign(v_truth=v, v1=v + noise[1], v2=v + noise[2])
    found.others = {"v": {**TWICE, "observed": ["v1", "v2"]}}
    return found


def visits(rng, rows, family, right, intercept_sd, slope_sd=0.0, carried=0.0):
    """Four rows a person, each with a reading."""
    people = rows // 4
    person, time, x = np.repeat(np.arange(people), 4), np.tile(np.arange(4), people), rng.normal(size=people)
    eta = rng.normal(0.5 * x, intercept_sd)[person] + rng.normal(0, slope_sd, people)[person] * time
    read = pd.Series(rng.normal(x[person], 1.5)).mask((time > 0) & (rng.random(len(time)) < carried)).ffill()
    data = pd.DataFrame({"id": person, "time": time, "truth": x[person], "x": read, **draw(rng, family, eta)})
    return Study(f"y ~ {right}", data, family, {"errors": "classical", "subject": "id"})


def percent_change(rng, rows):
    x = rng.normal(100, 12, rows)
    before, after = rng.normal(x, 8, (2, rows))
    data = pd.DataFrame({"x": before, "after": after, "y": (100 * (after - before) / before).round(1)})
    # With no effect, the change from the true baseline is unrelated to it.
    return Study("y ~ x", data.assign(truth=rng.permutation(x)), x={"errors": "classical", "error_sd": 8})


def noisy_counts(rng, data):
    return rng.poisson(rng.gamma(1.5, np.exp(1 + linear(data, 0.3)) / 1.5))


def some_zeros(counts):
    return lambda rng, data: counts(rng, data) * (rng.random(len(data)) < 0.7)


def skewed(rng, data):
    return np.exp(rng.normal(linear(data, 0.3), 0.8))


def follows_outcome(rng, data):
    return {"later": rng.normal(data.y)}


def wider_in_a_group(rng, z, g):
    return rng.normal(0.5 * z, np.where(g, 1.5, 0.7))


BROKEN = {
    "skewed outcome, replicates": of("twice", outcome=skewed),
    "skewed outcome, gaps": of("gaps", outcome=skewed),
    "outliers, validation": of("validated", outcome=lambda rng, d: linear(d) + rng.standard_t(2.2, len(d))),
    "variance grows with x, gaps": of("gaps", outcome=lambda rng, d: rng.normal(linear(d), np.exp(0.5 * d.truth))),
    "outcome has a floor, gaps": of("gaps", outcome=lambda rng, d: np.maximum(rng.normal(linear(d, 1)), 0.5)),
    "curved effect, gaps": of("gaps", outcome=lambda rng, d: rng.normal(linear(d) + 0.3 * d.truth**2)),
    "omitted interaction, gaps": of("gaps", outcome=lambda rng, d: rng.normal(linear(d) + 0.6 * d.truth * d.z)),
    "overdispersed counts, known SD": of("known SD", "poisson", noisy_counts),
    "overdispersed counts, gaps": of("gaps", "poisson", noisy_counts),
    "overdispersed counts, Berkson": partial(assigned, family="poisson", outcome=noisy_counts),
    "overdispersed counts, misclassification": partial(misread, family="poisson", outcome=noisy_counts),
    "slightly overdispersed counts, replicates": of(
        "twice", "poisson", lambda rng, d: rng.poisson(rng.gamma(8, np.exp(1 + linear(d, 0.3)) / 8))
    ),
    "extra zeros, Poisson, replicates": of(
        "twice", "poisson", some_zeros(lambda rng, d: rng.poisson(np.exp(1 + linear(d, 0.3))))
    ),
    "extra zeros, negative binomial, replicates": of(
        "twice", "negative_binomial", some_zeros(lambda rng, d: draw(rng, "negative_binomial", 2 + linear(d))["y"])
    ),
    "beta-binomial, validation": of(
        "validated",
        "binomial",
        lambda rng, d: rng.binomial(15, rng.beta(4 * special.expit(linear(d)), 4 * special.expit(-linear(d)))),
        trials=15,
    ),
    "long-tailed costs, gamma, replicates": of("twice", "gamma", lambda rng, d: rng.lognormal(linear(d, 0.3), 1.3)),
    "lognormal times, Weibull, replicates": of(
        "twice", "weibull", lambda rng, d: {"t": rng.lognormal(-linear(d, 0.3)), "y": 1}
    ),
    "frailty, Cox, replicates": of(
        "twice", "cox", lambda rng, d: draw(rng, "cox", linear(d, 0.8) + rng.normal(0, 1.5, len(d)))
    ),
    "threshold effect, logistic, gaps": of("gaps", "binomial", lambda rng, d: coin(rng, 3 * (d.truth > 1) - 1.5)),
    "x curved in z, logistic, replicates": of(
        "twice", "binomial", true=lambda rng, z, g: rng.normal(0.6 * z**2, 0.7), slope=0.8
    ),
    "skewed x, gaps": of("gaps", true=lambda rng, z, g: rng.lognormal(0.3 * z, 0.8)),
    "skewed x, Poisson, replicates": of(
        "twice", "poisson", true=lambda rng, z, g: rng.gamma(1, size=len(z)), slope=0.4
    ),
    "spread differs by the moderator, replicates": of("twice", true=wider_in_a_group, right="x * g + z", slope=1.0),
    "slope on z differs by the moderator, replicates": of(
        "twice", true=lambda rng, z, g: rng.normal(1.5 * z * g), right="x * g + z", slope=1.0
    ),
    "imputation lacks the confounder, logistic": changed(
        of("twice", "binomial", true=lambda rng, z, g: rng.normal(z, 0.7), slope=1.0), imputation="1"
    ),
    "auxiliary follows the outcome, gaps": changed(of("gaps", slope=0.2), follows_outcome, imputation="z + later"),
    "auxiliary follows the outcome, Poisson": changed(of("twice", "poisson"), follows_outcome, imputation="z + later"),
    "cases over-report, validation": changed(of("validated", "binomial"), lambda rng, d: {"x": d.x + 0.5 * d.y}),
    "one group over-reports, validation": changed(
        of("validated", right="x + z + g"), lambda rng, d: {"x": d.x + d.g - 0.5}
    ),
    "sensitivity differs by z": partial(
        misread, family="gaussian", slope=1.5, sensitivity=lambda data: np.where(data.z > 0, 0.5, 0.95)
    ),
    "related errors, Cox": partial(two_covariates, family="cox", correlation=0.6),
    "one of two readings reversed": changed(of("twice", "binomial"), lambda rng, d: {"w2": -d.w2}),
    "readings carried forward": partial(visits, family="gaussian", right="x + (1 | id)", intercept_sd=0.3, carried=0.5),
    "repeated counts, no random effect": partial(visits, family="poisson", right="x", intercept_sd=0.6),
    "omitted random slope": partial(visits, family="gaussian", right="x + (1 | id)", intercept_sd=0.3, slope_sd=0.6),
    "percent change from a noisy baseline": percent_change,
    "Berkson error called classical, validation": lambda rng, rows: changed(
        partial(assigned, family="gaussian"),
        lambda rng, d: {"gold": d.truth.where(rng.random(len(d)) < 0.15)},
        errors="classical",
        berkson_sd=None,
        validation="gold",
    )(rng, rows),
    "non-detects blank, no limit given": changed(
        of("gaps", true=lambda rng, z, g: rng.normal(5 + 0.5 * z), slope=1.0),
        lambda rng, d: {"x": d.truth.where(d.truth > 4.6)},
    ),
}
# The same data could have come from the model as it is written, with other slopes.
HIDDEN = {
    "high values are missing": changed(of("gaps"), lambda rng, d: {"x": hide(rng, d.truth, 2 * d.truth - d.y)}),
    "wrong error SD, one reading": changed(of("known SD"), error_sd=0.5),
    "replicates share an error": changed(
        of("twice"), lambda rng, d: {"w1": (shared := rng.normal(0, 0.8, len(d))) + d.w1, "w2": shared + d.w2}
    ),
    "cases over-report, no validation": changed(
        of("twice", "binomial"), lambda rng, d: {"w1": d.w1 + 0.5 * d.y, "w2": d.w2 + 0.5 * d.y}
    ),
    "classical error called Berkson, no validation": changed(
        of("known SD"), errors="berkson", error_sd=None, berkson_sd=1.0
    ),
}
RIGHT = {
    **{
        f"{family}, {seen}": of(seen, family)
        for family, ways in {
            "gaussian": ("twice", "some twice", "twice or never", "validated", "gaps"),
            "poisson": ("twice", "twice or never", "gaps"),
            "negative_binomial": ("known SD",),
            "gamma": ("some twice",),
            "ordinal": ("gaps",),
            "weibull": ("validated",),
        }.items()
        for seen in ways
    },
    **{
        f"strong {family}, {seen}": of(seen, family, slope=slope)
        for family, slope in (("binomial", 2.0), ("cox", 1.5))
        for seen in ("twice", "known SD", "validated", "twice or never", "gaps")
    },
    "strong poisson, twice": of("twice", "poisson", slope=1.0),
    "strong poisson, gaps": of("gaps", "poisson", slope=1.0),
    "strong gaussian, gaps": of("gaps", slope=3.0),
    "strong binomial, Berkson": partial(assigned, family="binomial", slope=2.0),
    "poisson, Berkson": partial(assigned, family="poisson"),
    "strong binomial, misclassification": partial(misread, slope=2.5),
    "trials, twice": of("twice", "binomial", lambda rng, d: rng.binomial(15, special.expit(linear(d, 1))), trials=15),
    "quadratic, twice or never": of(
        "twice or never", outcome=lambda rng, d: rng.normal(linear(d) + 0.4 * d.truth**2), right="x + I(x^2) + z"
    ),
    "interaction, gaps": of("gaps", outcome=lambda rng, d: rng.normal(linear(d) + d.truth * d.g), right="x * g + z"),
    "two covariates, Cox": partial(two_covariates, family="cox", correlation=0.0),
    "auxiliary, twice": changed(of("twice"), lambda rng, d: {"proxy": rng.normal(d.truth)}, imputation="z + proxy"),
    "auxiliary, gaps": changed(
        of("gaps", "binomial"), lambda rng, d: {"proxy": rng.normal(d.truth)}, imputation="z + proxy"
    ),
    "positive amount, gaps": changed(of("gaps", true=lambda rng, z, g: rng.lognormal(0.3 * z, 0.5)), scale="log"),
    "visits": partial(visits, family="gaussian", right="x + time + (1 | id)", intercept_sd=0.6),
}
