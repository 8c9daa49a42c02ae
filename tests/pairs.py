"""A model with any features switched on, and data simulated from it, with known effects of x and z."""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy import special

import inla_me as me

ROWS, SLOPE = 240, -0.5
OUTCOMES = ["binomial", "poisson", "weibull", "cox", "outcome sd", "outcome limit", "misclassified outcome"]
STRATIFIED = ["strata", "causes", "matched"]
SHAPES = ["square", "cut-off", "smooth"]
DISTRIBUTIONS = ["t", "mixture"]
FEATURES = [
    *OUTCOMES,
    *SHAPES,
    *DISTRIBUTIONS,
    *("log scale", "berkson", "shared berkson", "validation", "biased", "subject", "limit", "error by", "correlated"),
    *("not at random", "second", "product", "binary", "factor", "misclassified", "interaction"),
    *("intercept", "crossed", "slope", "series", "clustered"),
]
# Each is drawn given its linear predictor. These and `survey` are paired in tests/outcomes/test_paired.py.
MORE_OUTCOMES = {
    "ordinal": lambda rng, eta: np.searchsorted([-1, 0.2, 1.5], rng.logistic(eta)),
    "student_t": lambda rng, eta: eta + 0.6 * rng.standard_t(3, ROWS),
    "beta": lambda rng, eta: rng.beta(9 * special.expit(eta), 9 * special.expit(-eta)).clip(1e-9, 1 - 1e-9),
    "zero_inflated_poisson": lambda rng, eta: rng.poisson(np.exp(1 + eta)) * (rng.random(ROWS) > 0.25),
    "zero_inflated_negative_binomial": lambda rng, eta: (
        rng.poisson(rng.gamma(4, np.exp(1 + eta) / 4)) * (rng.random(ROWS) > 0.25)
    ),
    "lognormal": lambda rng, eta: rng.lognormal(eta, 0.8),
    "loglogistic": lambda rng, eta: np.exp(rng.logistic(eta, 0.5)),
}
# These are paired in tests/instruments/test_paired_instruments.py.
INSTRUMENTS = [
    *("replicate weights", "daily", "episodic", "reading predictors", "questionnaire", "items", "reliability"),
    *("error ratio", "validated outcome"),
]
_RIVALS = [
    OUTCOMES,
    SHAPES,
    DISTRIBUTIONS,
    ["berkson", "shared berkson"],
    ["factor", "misclassified"],
    ["intercept", "slope"],
]
_REFUSED = [{"correlated", "limit"}, {"correlated", "error by"}]
PAIRS = [
    pair
    for pair in combinations(FEATURES, 2)
    if not any(set(pair) <= set(rivals) for rivals in _RIVALS) and set(pair) not in _REFUSED
]


def some_pairs(rounds):
    """Seeded, so that each feature is in at least `rounds` of them."""
    chosen, counts = [], dict.fromkeys(FEATURES, 0)
    for at in np.random.default_rng(11).permutation(len(PAIRS)):
        if all(counts[feature] < rounds for feature in PAIRS[at]):
            chosen.append(PAIRS[at])
            counts |= {feature: counts[feature] + 1 for feature in PAIRS[at]}
    return chosen + [
        next(p for p in PAIRS if feature in p and p not in chosen)
        for feature, count in counts.items()
        if count < rounds
    ]


class _Study:
    def __init__(self, features, seed):
        self.has, self.rng = lambda *names: bool(set(names) & set(features)), np.random.default_rng(seed)
        rows = np.arange(ROWS)
        self.unit = rows // 2 if self.has("subject") else rows
        self.data = pd.DataFrame({"z": self.noise(), "person": rows // 2, "g": rows // 12, "year": rows % 10})
        self.keys, self.terms, self.eta = {"covariates": {}, "priors": {}}, ["z"], SLOPE * self.data.z.to_numpy()

    def noise(self, sd=1.0):
        """Shared by the rows of a subject."""
        return self.rng.normal(0, sd, ROWS)[self.unit]

    def by_group(self, column, sd):
        return self.rng.normal(0, sd, ROWS)[self.data[column]]

    def lose(self, values, share):
        return pd.Series(values).mask(self.rng.random(ROWS)[self.unit] < share)

    def add(self, term, part):
        self.terms.append(term)
        self.eta = self.eta + part

    def exposure(self):
        has, data, rng = self.has, self.data, self.rng
        keys = {"observed": ["w1", "w2"], "errors": ["classical"], "imputation": "z"}
        r = 0.4 * data.z.to_numpy() + (
            0.7 * rng.standard_t(4, ROWS)[self.unit] if has("t") else self.noise(0.5 if has("mixture") else 0.9)
        )
        if has("t", "mixture"):
            keys["distribution"] = "t" if has("t") else "mixture"
            r = r + has("mixture") * np.where(self.noise() > 0, 1.2, -1.2)
        if has("clustered"):
            r, keys["imputation"] = r + self.by_group("g", 0.6), "z + (1 | g)"
        x = r
        if has("berkson", "shared berkson"):
            x = r + (self.noise(0.3) if has("berkson") else self.by_group("g", 0.3))
            keys |= {"errors": ["classical", "berkson"], "berkson_sd": 0.3} | (
                {} if has("berkson") else {"berkson_group": "g"}
            )
        read = (lambda values: np.exp(values / 2)) if has("log scale") else (lambda values: values)
        keys |= {"scale": "log"} if has("log scale") else {}
        if has("log scale") and "berkson_sd" in keys:
            keys["berkson_sd"] /= 2
        data["site"] = data.person % 2
        self.errors = rng.normal(size=(2, ROWS))
        is_lost = rng.random(ROWS)[self.unit] < special.expit(-2 + 0.5 * has("not at random") * x)
        for column, error in zip(("w1", "w2"), self.errors, strict=True):
            data[column] = pd.Series(read(r + 0.4 * error * (1 + has("error by") * data.site))).mask(is_lost)
        if has("biased"):
            data["q"], keys["observed"], keys["biased"] = (
                read(1 + 0.6 * r + rng.normal(0, 0.5, ROWS)),
                ["w1", "w2", "q"],
                {"q": ["q"]},
            )
            data["q"] = data.q.mask(is_lost)
        data["gold"] = self.lose(read(x), 0.8)
        options = {
            "validation": {"validation": "gold"},
            "subject": {"subject": "person"},
            "error by": {"error_by": "site"},
        }
        options |= {
            "limit": {"lower_limit": read(-0.8)},
            "not at random": {"missingness": "log(x)" if has("log scale") else "x"},
        }
        for name, more in options.items():
            keys |= more if has(name) else {}
        if has("not at random"):
            self.keys["priors"]["gamma[x]"] = me.Normal(0, 2)
            self.keys["priors"][f"gamma[x, {keys['missingness']}]"] = me.Normal(0.5 + 0.5 * has("log scale"), 0.2)
        self.keys["covariates"]["x"] = keys
        return self.instruments(keys, r, read(x))

    def instruments(self, keys, r, x):
        """Other ways to read x, and the true value that they then stand for."""
        has, data, rng = self.has, self.data, self.rng
        if has("reading predictors"):
            data["w2"], keys["reading_predictors"] = data.w2 + 0.5, {"second": [0, 1]}
        if has("daily", "episodic"):
            keys["distribution"] = "episodic" if has("episodic") else "daily"
            chance = special.expit(0.5 + 0.5 * r + self.noise()) if has("episodic") else 1.0
            for column in ("w1", "w2"):
                data[column] = np.exp(0.7 * data[column]) * (rng.random(ROWS) < chance)
            if has("episodic"):  # so few people say little of the log odds' spread, which makes a fit slow
                self.keys["priors"] |= {"tau_imputation[x[any]]": me.Gamma(20, 24), "rho_imputation": me.Beta(20, 9)}
            return chance * np.exp(0.7 * r + (0.7 * 0.4) ** 2 / 2)
        if has("questionnaire"):
            data["q1"], data["q2"] = rng.normal(1 + 0.6 * r - 0.4 * data.z + self.noise(0.6), 0.4, (2, ROWS))
            keys |= {"observed": ["w1", "w2", "q1", "q2"], "biased": {"q": ["q1", "q2"]}}
            keys |= {"bias_predictors": {"q": "z"}, "personal_bias": "q"}
        if has("items"):
            data["i2"], data["i3"] = rng.normal(2 + np.outer([0.7, -1.2], r), 0.5)
            keys |= {"observed": ["w1", "i2", "i3"], "biased": {"i2": "i2", "i3": "i3"}}
        if has("reliability"):
            keys |= {"observed": "w1", "reliability": r.var() / (r.var() + 0.4**2)}
        if has("error ratio"):
            keys |= {"observed": "w1", "error_ratio": (0.8 / 0.4) ** 2}
        return x

    def covariates(self, x):
        has, data, covariates = self.has, self.data, self.keys["covariates"]
        own = {"subject": "person"} if has("subject") else {}
        if has("second", "product", "correlated"):
            v = 0.3 * x + self.noise()
            data["v"], covariates["v"] = self.lose(v, 0.2), {"imputation": "x", **own}
            self.add("v", 0.3 * v)
        if has("correlated"):
            data["v1"], data["v2"] = v + 0.25 * self.errors + self.rng.normal(0, 0.3, (2, ROWS))
            covariates["v"] |= {"observed": ["v1", "v2"], "errors": "classical"}
            self.keys["error_correlations"] = [{"between": ["x", "v"]}]
        if has("product"):
            self.add("x:v", 0.2 * x * v)
        if has("binary"):
            b = self.noise() > -0.5 * data.z
            data["b"], covariates["b"] = self.lose(1.0 + b, 0.25), {"imputation": "z", "type": "binary", **own}
            self.add("b", 0.5 * b)
        if has("factor", "misclassified"):
            codes, labels = self.rng.integers(0, 3, ROWS)[self.unit], np.array(["a", "b", "c"])
            data["f"], covariates["f"] = (
                self.lose(labels[codes], 0.25 + 0.25 * has("misclassified")),
                {"imputation": "z", **own},
            )
            self.add("f", 0.4 * codes)
        if has("misclassified"):
            data["f1"] = labels[np.where(self.rng.random(ROWS) < 0.7, codes, self.rng.integers(0, 3, ROWS))]
            covariates["f"] |= {"observed": "f1", "errors": "misclassification", "validation": "f"}

    def predictor(self, x):
        has = self.has
        shapes = {"square": ("x + I(x^2)", 0.3 * x + 0.15 * x**2), "cut-off": ("I(x > 0.8)", 1.0 * (x > 0.8))}
        shapes["smooth"] = ("s(x, 6)", np.tanh(x))
        self.add(*next((shape for name, shape in shapes.items() if has(name)), ("x", 0.5 * x)))
        effects = {
            "strata": ("strata(site)", 0),
            "matched": ("strata(set)", 0),
            "interaction": ("x:site", 0.3 * x * self.data.site),
            "intercept": ("(1 | g)", self.by_group("g", 0.6)),
            "crossed": ("(1 | year)", self.by_group("year", 0.6)),
            "slope": ("(1 + x | g)", self.by_group("g", 0.6) + x * self.by_group("g", 0.3)),
            "series": ("rw1(year)", 0.6 * np.sin(self.data.year / 1.5)),
        }
        for name, effect in effects.items():
            self.add(*effect) if has(name) else None

    def outcome(self):
        has, data, rng, eta, keys = self.has, self.data, self.rng, np.asarray(self.eta - np.mean(self.eta)), self.keys
        data["y"] = eta + rng.normal(0, 0.8, ROWS)
        if has("binomial", "misclassified outcome"):
            data["y"], keys["family"] = 1 * (rng.logistic(size=ROWS) < eta), "binomial"
        if has("misclassified outcome"):
            data["truth"], data["y"] = data.y.mask(rng.random(ROWS) < 0.5), data.y ^ (rng.random(ROWS) < 0.1)
            keys |= {"outcome_errors": "misclassification", "outcome_validation": "truth"}
        if has("poisson"):
            data["y"], keys["family"] = rng.poisson(np.exp(np.minimum(eta, 8))), "poisson"
        if has("outcome sd"):
            data["sd"], keys["outcome_sd"] = rng.choice([0, 0.5], ROWS), "sd"
            data["y"] += rng.normal(0, data.sd)
        if has("validated outcome"):
            data["truth"], data["y"] = data.y.mask(rng.random(ROWS) < 0.6), rng.normal(3 + 2 * data.y, 0.8)
            keys |= {"outcome_errors": "classical", "outcome_validation": "truth"}
        if has("outcome limit"):
            data["y"] = ["<-0.7" if value < -0.7 else f"{value:.4f}" for value in data.y]
        if has("survey"):
            data["weight"], keys["survey"] = 1 + data.person % 4, {"weights": "weight", "cluster": "g"}
        if has("replicate weights"):
            data["weight"] = 1 + data.person % 4
            for group in range(20):
                data[f"rw{group}"] = data.weight * (data.g != group) * 20 / 19
            keys["survey"] = {"weights": "weight", "replicate_weights": "rw0..rw19", "replicate_method": "jk1"}
        for family in filter(has, MORE_OUTCOMES):
            data["y"], keys["family"] = MORE_OUTCOMES[family](rng, eta), family
        if has("lognormal", "loglogistic"):
            data["t"], data["died"] = np.minimum(data.y, 2), 1 * (data.y < 2)
            return "surv(t, died)"
        if has("matched"):
            data["set"], keys["family"] = np.arange(ROWS) // 4, "binomial"
            utility = pd.Series(eta + rng.gumbel(size=ROWS))
            data["y"] = 1 * (utility == utility.groupby(data.set).transform("max"))
            return "y"
        if has("strata", "causes"):
            times = rng.exponential(size=(2, ROWS)) / np.exp([eta + has("strata") * data.site, 0 * eta - 1])
            data["t"], data["status"] = (
                np.minimum(times.min(axis=0), 2),
                (1 + times.argmin(axis=0)) * (times.min(axis=0) < 2),
            )
            keys |= {"family": "cox", "intervals": 3}
            return "surv(t, factor(status))" if has("causes") else "surv(t, status == 1)"
        if not has("weibull", "cox"):
            return "y"
        time = rng.exponential(size=ROWS) / np.exp(eta)
        data["t"], data["died"], keys["family"] = (
            np.minimum(time, 2),
            1 * (time < 2),
            "cox" if has("cox") else "weibull",
        )
        keys |= {"intervals": 3} if has("cox") else {}
        return "surv(t, died)"


def errors_in_sds(fit, features):
    """Of the estimated effects of the mismeasured x and the exact z. That of a diluted x is negative."""
    summary = fit.summary().set_index("parameter")
    if "smooth" in features:
        low, high = (0.6, 1.6) if "log scale" in features else (-1.0, 1.0)
        found = fit.contrast("x", high, reference=low, scale="link").iloc[0]
        truth = np.tanh(high) - np.tanh(low)
    elif "cut-off" in features:
        found, truth = summary.filter(like="beta[I(x > 0.8)", axis=0).iloc[0], 1.0
    else:
        found, truth = summary.loc["beta[x]"], 0.3 if "square" in features else 0.5
    exact = summary.loc["beta[z]"]
    return {"x": (found["mean"] - truth) / found["sd"], "z": (exact["mean"] - SLOPE) / exact["sd"]}


def paired_model(features, seed=0):
    study = _Study(
        features, [seed, *map([*FEATURES, *MORE_OUTCOMES, "survey", *STRATIFIED, *INSTRUMENTS].index, features)]
    )
    x = study.exposure()
    study.covariates(x)
    study.predictor(x)
    return me.Model(f"{study.outcome()} ~ {' + '.join(study.terms)}", study.data, **study.keys)
