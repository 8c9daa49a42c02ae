"""Simulated studies that meet every assumption, and others that each break one."""

import numpy as np
import pandas as pd
from scipy import special

import inla_me as me

NOISY = {"observed": ["w1", "w2"], "errors": "classical"}


def outcome(rng, family, eta):
    if family in ("cox", "weibull"):
        time, end = rng.weibull(1.4, len(eta)) * np.exp(-eta / 1.4), rng.uniform(0.2, 2.5, len(eta))
        return {"t": np.minimum(time, end), "e": time < end}
    draw = {"gaussian": rng.normal, "binomial": lambda m: rng.binomial(1, special.expit(m))}
    return {"y": draw.get(family, lambda m: rng.poisson(np.exp(m)))(eta)}


def study(rng, rows, family="gaussian", *, shape=None, effect=None, error=0.6, edit=None, right="x + z", **keys):
    """x depends on z, and is read twice. `edit` changes the table's columns, and `keys` are those of x."""
    z = rng.normal(size=rows)
    x = 0.5 * z + rng.normal(size=rows) if shape is None else shape(z)
    standard = (x - x.mean()) / x.std()
    eta = (0.6 * standard if effect is None else effect(standard)) - 0.3 * z
    readings = {name: x + error * rng.normal(size=rows) for name in ("w1", "w2")}
    data = pd.DataFrame({"z": z, "truth": x, **readings, **outcome(rng, family, eta)})
    data = data if edit is None else data.assign(**edit(data))
    left = "surv(t, e)" if "t" in data else "y"
    return me.Model(f"{left} ~ {right}", data, family=family, covariates={"x": {**NOISY, **keys}})


def gaps(rng, rows, family="gaussian", *, chance=lambda data: 0.3, **keys):
    """x is exact, where it is not missing."""

    def edit(data):
        return {"x": data.truth.mask(rng.random(rows) < chance(data))}

    return study(rng, rows, family, edit=edit, observed=[], errors=[], **keys)


def validated(rng, rows, slope=1.0):
    def edit(data):
        return {"gold": data.truth.where(rng.random(rows) < 0.3), "w1": data.w1 + (slope - 1) * data.truth}

    return study(rng, rows, edit=edit, observed="w1", validation="gold")


def over_a_limit(rng, rows):
    return study(
        rng,
        rows,
        shape=lambda z: rng.lognormal(z / 2),
        edit=lambda d: by_a_factor(rng, d),
        scale="log",
        lower_limit=0.5,
    )


def by_a_factor(rng, data):
    return {name: data.truth * rng.lognormal(0, 0.2, len(data)) for name in ("w1", "w2")}


def visits(rng, people):
    person, x = np.repeat(np.arange(people), 3), rng.normal(size=people)
    y = rng.normal(rng.normal(x, 0.5)[person])
    data = pd.DataFrame({"person": person, "x": rng.normal(x[person], 0.7), "y": y})
    return me.Model("y ~ x + (1 | person)", data, covariates={"x": {"errors": "classical", "subject": "person"}})


def clinics(rng, rows, family):
    clinic, x = rng.integers(0, 20, rows), rng.normal(size=rows)
    readings = {name: rng.normal(x, 0.6) for name in ("w1", "w2")}
    data = pd.DataFrame({"clinic": clinic, **readings, **outcome(rng, family, 0.6 * x + rng.normal(size=20)[clinic])})
    return me.Model("y ~ x + (1 | clinic)", data, family=family, covariates={"x": {**NOISY, "imputation": "1"}})


def many_columns(rng, rows, family):
    """Complete data, with skewed columns and a rare category."""
    columns = {f"a{at}": rng.normal(size=rows) if at % 2 else rng.gamma(2, 0.7, rows) - 1.4 for at in range(8)}
    data = pd.DataFrame(columns).assign(rare=1 * (np.arange(rows) % 20 == 0))
    data = data.assign(**outcome(rng, family, data.to_numpy() @ np.linspace(-0.4, 0.4, 9) - 1))
    left = "surv(t, e)" if "t" in data else "y"
    return me.Model(f"{left} ~ {' + '.join(columns)} + rare", data, family=family)


def fading(rng, rows, family):
    """The effect of x stops at time 0.5."""

    def edit(data):
        early = rng.exponential(size=rows) * np.exp(-data.truth)
        time = np.where(early < 0.5, early, 0.5 + rng.exponential(size=rows))
        return {"t": np.minimum(time, 2), "e": time < 2}

    return study(rng, rows, family, edit=edit)


def proportional_error(rng, rows, **keys):
    return study(rng, rows, shape=lambda z: rng.lognormal(3 + 0.2 * z, 0.4), edit=lambda d: by_a_factor(rng, d), **keys)


def in_periods(data):
    return {"t": np.ceil(2 * data.t), "e": data.e}


CLEAN = {
    "Gaussian, 40 rows": lambda rng: study(rng, 40),
    "Gaussian, 500 rows": lambda rng: study(rng, 500),
    "Gaussian, 20,000 rows": lambda rng: study(rng, 20_000),
    "large error": lambda rng: study(rng, 400, error=1.5),
    "logistic": lambda rng: study(rng, 300, "binomial"),
    "rare outcome": lambda rng: study(rng, 600, "binomial", effect=lambda x: 0.8 * x - 3.2),
    "Poisson": lambda rng: study(rng, 200, "poisson"),
    "Weibull": lambda rng: study(rng, 200, "weibull"),
    "Cox": lambda rng: study(rng, 300, "cox"),
    "known SD": lambda rng: study(rng, 100, observed="w1", error_sd=0.6),
    "known SD and replicates": lambda rng: study(rng, 60, error_sd=0.6),
    "high readings repeated": lambda rng: study(rng, 500, edit=lambda d: {"w2": d.w2.where(d.w1 > 0.3)}),
    "validation data": lambda rng: validated(rng, 300),
    "positive by chance": lambda rng: gaps(rng, 80, shape=lambda z: rng.normal(2.3, 1, len(z))),
    "missing by the outcome": lambda rng: gaps(rng, 500, chance=lambda d: special.expit(2 * d.y)),
    "subjects": lambda rng: visits(rng, 100),
    "clinics": lambda rng: clinics(rng, 300, "gaussian"),
    "nine columns, logistic": lambda rng: many_columns(rng, 300, "binomial"),
    "nine columns, Cox": lambda rng: many_columns(rng, 300, "cox"),
}
# Breaches below, with the remedies that their warnings give.
MENDED = {
    "biased": lambda rng: study(
        rng, 500, edit=lambda d: {"w2": 1.3 * d.w2 - 0.5}, biased={"other": ["w2"]}, error_sd=0.6
    ),
    "reading_offset": lambda rng: study(rng, 500, edit=lambda d: {"w2": d.w2 - 0.5}, reading_offset=[0, -0.5]),
    "scale: log": lambda rng: proportional_error(rng, 300, scale="log"),
    "scale: log, with a limit": lambda rng: over_a_limit(rng, 300),
    "scale: logit": lambda rng: gaps(
        rng, 300, shape=lambda z: 100 * special.expit(rng.normal(1.5 + z / 2)), scale="logit", bounds=[0, 100]
    ),
    "distribution: t": lambda rng: study(rng, 300, shape=lambda z: rng.standard_t(3, len(z)), distribution="t"),
    "I(x^2)": lambda rng: study(rng, 300, effect=lambda x: 0.6 * x + 0.3 * x**2, right="x + I(x^2) + z"),
    "s(x)": lambda rng: study(rng, 300, effect=lambda x: 0.6 * x + 0.3 * x**2, right="s(x) + z"),
}
# Each with the check that must catch it, and some words of the remedy.
BREACHED = {
    "variance given for an SD": (
        "error SD",
        "not a variance",
        lambda rng: study(rng, 100, error=2, observed="w1", error_sd=4),
    ),
    "SD above the unexplained spread": (
        "error SD",
        "too large",
        lambda rng: study(rng, 150, shape=lambda z: rng.normal(2 * z, 0.5), observed="w1", error_sd=1.2),
    ),
    "SD half of the replicates'": ("error SD", "contradicted", lambda rng: study(rng, 500, error_sd=0.3)),
    "second reading lower": (
        "replicates",
        "reading_offset: [0, -0.5",
        lambda rng: study(rng, 500, edit=lambda d: {"w2": d.w2 - 0.5}),
    ),
    "second reading stretched": (
        "replicates",
        "biased",
        lambda rng: study(rng, 500, edit=lambda d: {"w2": 1.3 * d.w2}),
    ),
    "readings flatter than the truth": ("replicates", "biased", lambda rng: validated(rng, 500, 0.6)),
    "proportional error": ("error growth", "scale: log", lambda rng: proportional_error(rng, 500)),
    "negative concentrations": (
        "possible values",
        "scale: log",
        lambda rng: gaps(rng, 500, shape=lambda z: rng.lognormal(4, 0.9, len(z)), scale="linear"),
    ),
    "percentages over 100": (
        "possible values",
        "bounds: [0, 100]",
        lambda rng: gaps(rng, 500, shape=lambda z: 100 * rng.beta(4, 1, len(z)), scale="linear"),
    ),
    "skewed values": ("shape", "mixture", lambda rng: study(rng, 1000, shape=lambda z: rng.exponential(size=len(z)))),
    "heavy tails": ("shape", "distribution", lambda rng: study(rng, 1000, shape=lambda z: rng.standard_t(3, len(z)))),
    "two groups": (
        "shape",
        "mixture",
        lambda rng: study(rng, 1000, shape=lambda z: rng.normal(rng.choice([-1.5, 1.5], len(z)), 0.5)),
    ),
    "curved, Gaussian": ("curvature", "I(x^2)", lambda rng: study(rng, 500, effect=lambda x: 0.6 * x + 0.3 * x**2)),
    "U-shaped, logistic": (
        "curvature",
        "I(x^2)",
        lambda rng: study(rng, 1000, "binomial", effect=lambda x: 0.6 * x**2 - 1),
    ),
    "U-shaped, Cox": ("curvature", "I(x^2)", lambda rng: study(rng, 1000, "cox", effect=lambda x: 0.3 * x**2)),
    "fading effect, Cox": ("proportional hazards", "periods", lambda rng: fading(rng, 500, "cox")),
    "fading effect, Weibull": ("proportional hazards", "periods", lambda rng: fading(rng, 500, "weibull")),
    "coarse times, Weibull": ("coarse times", "cox family", lambda rng: study(rng, 1000, "weibull", edit=in_periods)),
}
