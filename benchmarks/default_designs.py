"""Simulated studies in which a careless imputation model is biased, each typed with no `imputation`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

ROWS = 300
NOISY = {"observed": ["w1", "w2"], "errors": "classical"}


@dataclass(frozen=True)
class Study:
    make: Callable[[np.random.Generator], pd.DataFrame]
    formula: str
    family: str
    slopes: dict[str, float]
    keys: dict = field(default_factory=lambda: {"impute_missing": True})
    has_peers: bool = True


def outcome(rng, family, eta):
    if family == "cox":
        time = rng.exponential(np.exp(-eta))
        return {"time": np.minimum(time, 1.5), "y": 1 * (time < 1.5)}
    if family == "binomial":
        return {"y": rng.binomial(1, special.expit(eta))}
    return {"y": rng.poisson(np.exp(eta)) if family == "poisson" else rng.normal(eta)}


def gaps(rng, y, share, sign=1):
    """Missing at random: more often where the outcome is high, or with sign -1 where it is low."""
    return rng.random(len(y)) < special.expit(special.logit(share) + sign * 0.7 * (y - y.mean()) / y.std())


def hidden(values, where):
    return pd.Series(values).mask(where).to_numpy()


def read_twice(rng, x, where):
    return {name: hidden(rng.normal(x, 0.7), where) for name in ("w1", "w2")}


def confounded(family, is_noisy, rng):
    z = rng.normal(size=ROWS)
    x = rng.normal(0.4 * z)
    v = rng.normal(0.6 * x + 0.3 * z, 0.8)
    seen = outcome(rng, family, 0.5 * x + 0.3 * z)
    lacks_x = gaps(rng, seen["y"], 0.1 if is_noisy else 0.3)
    readings = read_twice(rng, x, lacks_x) if is_noisy else {"x": hidden(x, lacks_x)}
    return pd.DataFrame({**seen, **readings, "v": hidden(v, gaps(rng, seen["y"], 0.25, -1)), "z": z})


def exposure_time(rng):
    z, years = rng.normal(size=ROWS), rng.lognormal(0, 0.7, ROWS)
    x = rng.normal(np.log(years) + 0.3 * z, 0.7)
    y = rng.poisson(years * np.exp(0.4 * x - 0.3 * z))
    return pd.DataFrame({"y": y, "x": hidden(x, gaps(rng, np.log1p(y), 0.4)), "z": z, "years": years})


def clustered(family, is_noisy, rng):
    g, z = np.repeat(np.arange(25), 10), rng.normal(size=250)
    x = rng.normal(rng.normal(size=25)[g] + 0.3 * z, 0.7)
    y = outcome(rng, family, 0.5 * x - 0.3 * z + rng.normal(0, 0.8, 25)[g])["y"]
    lacks = gaps(rng, y, 0.1 if is_noisy else 0.4)
    return pd.DataFrame(
        {"y": y, **(read_twice(rng, x, lacks) if is_noisy else {"x": hidden(x, lacks)}), "z": z, "g": g}
    )


def repeated(family, is_noisy, rng):
    """One true value for each of 100 people, with three visits each."""
    g, x = np.repeat(np.arange(100), 3), rng.normal(size=100)
    age = rng.normal(5 + 0.6 * x, 0.8)[g] + np.tile([0, 0.1, 0.2], 100)
    y = outcome(rng, family, 0.5 * x[g] + rng.normal(0, 0.4, 100)[g])["y"]
    lacks = gaps(rng, np.arcsinh(y).reshape(100, 3).mean(axis=1), 0.1 if is_noisy else 0.3)
    readings = read_twice(rng, x, lacks) if is_noisy else {"x": hidden(x, lacks)}
    return pd.DataFrame({"y": y, **{name: values[g] for name, values in readings.items()}, "age": age, "g": g})


def late_entry(rng):
    entry, z = rng.uniform(55, 85, ROWS), rng.normal(size=ROWS)
    x = rng.normal(0.08 * (entry - 70) + 0.3 * z, 0.7)
    death = 85 * ((entry / 85) ** 8 + rng.exponential(size=ROWS) / np.exp(0.4 * x - 0.3 * z)) ** (1 / 8)
    y = 1 * (death < entry + 12)
    readings = read_twice(rng, x, gaps(rng, y, 0.2))
    return pd.DataFrame({"entry": entry, "time": np.minimum(death, entry + 12), "y": y, **readings, "z": z})


def in_pieces(rng):
    """A row for each year at risk, with late entry, and one true value for each person."""
    entry, z = rng.integers(0, 3, ROWS), rng.normal(size=ROWS)
    x = rng.normal(0.4 * (entry - 1) + 0.3 * z, 0.9)
    death = entry + rng.exponential(np.exp(1.2 - 0.6 * x + 0.3 * z))
    end = np.minimum(death, entry + 4)
    people = pd.DataFrame({"id": range(ROWS), **read_twice(rng, x, gaps(rng, death == end, 0.1)), "z": z})
    who = np.repeat(people.id, np.ceil(end - entry).astype(int))
    start = entry[who] + who.groupby(who).cumcount().to_numpy()
    stop = np.minimum(start + 1, end[who])
    return people.iloc[who].assign(start=start, stop=stop, y=1 * (stop == death[who])).reset_index(drop=True)


def person_time(rng):
    z = rng.normal(size=ROWS)
    x = rng.normal(0.4 * z)
    death, end = rng.exponential(np.exp(1.2 - 0.5 * x + 0.3 * z)), rng.uniform(2, 6, ROWS)
    y = 1 * (death < end)
    return pd.DataFrame({"y": y, "x": hidden(x, gaps(rng, y, 0.35)), "z": z, "years": np.minimum(death, end)})


def dropout(rng):
    """Whoever has a bad visit is less likely to come to the next."""
    x = rng.normal(size=200)
    age = rng.normal(5 + 0.6 * x, 0.8)
    y = rng.normal(rng.normal(0.5 * x, 0.6)[:, None] + np.outer(0.2 * x, range(4)), 0.7)
    stays = rng.random((200, 3)) > special.expit(y[:, :3] - 1.5)
    who, time = np.nonzero(np.cumprod(np.column_stack([np.ones(200), stays]), axis=1))
    readings = {name: values[who] for name, values in read_twice(rng, x, np.zeros(200, dtype=bool)).items()}
    return pd.DataFrame({"y": y[who, time], **readings, "age": age[who] + 0.5 * time, "time": time, "g": who})


def mixed_types(family, rng):
    """The categories depend on x, which is the reverse of the default order."""
    x = rng.normal(size=ROWS)
    smokes = rng.binomial(1, special.expit(x))
    diet = np.argmax(np.outer(x, [0, 0.5, -0.5]) + rng.gumbel(size=(ROWS, 3)), axis=1)
    y = outcome(rng, family, 0.5 * x + 0.4 * smokes - 0.4 * (diet == 1) - 0.2)["y"]
    return pd.DataFrame(
        {
            "y": y,
            "x": hidden(x, gaps(rng, y, 0.25)),
            "smokes": hidden(1.0 + smokes, gaps(rng, y, 0.2, -1)),
            "diet": hidden(np.array(["a", "b", "c"])[diet], gaps(rng, y, 0.15)),
        }
    )


SHAPES = {
    "mostly zeros": lambda u: np.maximum(np.ceil(4 * u - 2), 0) / 2,
    "count": lambda u: np.floor(np.exp(1 + 0.8 * u)),
    "grade": lambda u: 1.0 + np.digitize(u, [-0.6, 0.5, 1.4]),
    "bounded score": lambda u: (10 * special.expit(2 * u + 1)).round(1),
    "long tails": lambda u: np.sinh(1.3 * u) / 2,
}


def shaped(shape, function, family, rng):
    z = rng.normal(size=ROWS)
    x = SHAPES[shape](rng.normal(0.5 * z))
    seen = outcome(rng, family, 0.5 * function(x) - 0.3 * z - 0.3)
    return pd.DataFrame({**seen, "x": hidden(x, gaps(rng, seen["y"], 0.3)), "z": z})


def two_parts(rng):
    """Whether and how much someone smokes are separate matters, which no single score describes."""
    z = rng.normal(size=ROWS)
    x = rng.binomial(1, special.expit(z - 1)) * np.ceil(rng.gamma(3, 5, ROWS)) / 10
    y = outcome(rng, "binomial", 0.5 * x - 0.3 * z - 0.3)["y"]
    return pd.DataFrame({"y": y, "x": hidden(x, gaps(rng, y, 0.3)), "z": z})


def helped_covariate(family, rng):
    """The gaps depend on a column that follows both the covariate and the outcome."""
    z = rng.normal(size=ROWS)
    x = rng.normal(0.4 * z)
    seen = outcome(rng, family, 0.5 * x - 0.3 * z)
    helper = rng.normal(0.7 * x + 0.6 * seen["y"], 0.7)
    return pd.DataFrame({**seen, "x": hidden(x, gaps(rng, helper, 0.35)), "z": z, "helper": helper})


def helped_outcome(family, rng):
    """An early result tells of the final one, and in one arm of who leaves."""
    x, z = np.arange(ROWS) % 2, rng.normal(size=ROWS)
    y = outcome(rng, family, 0.5 * x - 0.3 * z)["y"]
    helper = rng.normal(y + 0.3 * x, 0.7)
    leaves = rng.random(ROWS) < np.where((helper > 1) & (x == 1), 0.6, 0.15)
    return pd.DataFrame({"y": hidden(y, leaves), "x": x, "z": z, "helper": helper})


def of_shape(shape, term, function, family):
    left = "surv(time, y)" if family == "cox" else "y"
    make = partial(shaped, shape, function, family)
    return Study(make, f"{left} ~ {term} + z", family, {term: 0.5, "z": -0.3}, has_peers=False)


def helped(make, family):
    left, keys = "surv(time, y)" if family == "cox" else "y", {"impute_missing": True, "auxiliary": "helper"}
    return Study(partial(make, family), f"{left} ~ x + z", family, {"x": 0.5, "z": -0.3}, keys, has_peers=False)


WITH_ERROR = {"covariates": {"x": NOISY}, "impute_missing": True}
CONFOUNDED, CLUSTERED, REPEATED = {"x": 0.5, "v": 0, "z": 0.3}, {"x": 0.5, "z": -0.3}, {"x": 0.5, "age": 0}
MIXED = {"x": 0.5, "smokes": 0.4, "diet[T.b]": -0.4, "diet[T.c]": 0}
STUDIES = {
    "confounded gaussian": Study(
        partial(confounded, "gaussian", True), "y ~ x + v + z", "gaussian", CONFOUNDED, WITH_ERROR
    ),
    "confounded logistic": Study(partial(confounded, "binomial", False), "y ~ x + v + z", "binomial", CONFOUNDED),
    "confounded poisson": Study(
        partial(confounded, "poisson", True), "y ~ x + v + z", "poisson", CONFOUNDED, WITH_ERROR
    ),
    "confounded cox": Study(partial(confounded, "cox", False), "surv(time, y) ~ x + v + z", "cox", CONFOUNDED),
    "offset poisson": Study(exposure_time, "y ~ x + z + offset(log(years))", "poisson", {"x": 0.4, "z": -0.3}),
    "late entry cox": Study(late_entry, "surv(entry, time, y) ~ x + z", "cox", {"x": 0.4, "z": -0.3}, WITH_ERROR),
    "start-stop cox": Study(
        in_pieces,
        "surv(start, stop, y) ~ x + z",
        "cox",
        {"x": 0.6, "z": -0.3},
        {"covariates": {"x": NOISY | {"subject": "id"}}},
        has_peers=False,
    ),
    "person-time poisson": Study(person_time, "y ~ x + z + offset(log(years))", "poisson", {"x": 0.5, "z": -0.3}),
    "dropout gaussian": Study(
        dropout,
        "y ~ x * time + age + (1 | g)",
        "gaussian",
        {"x": 0.5, "time": 0, "age": 0, "x:time": 0.2},
        {"covariates": {"x": NOISY | {"subject": "g"}}},
        has_peers=False,
    ),
    "mixed gaussian": Study(partial(mixed_types, "gaussian"), "y ~ x + smokes + diet", "gaussian", MIXED),
    "mixed logistic": Study(partial(mixed_types, "binomial"), "y ~ x + smokes + diet", "binomial", MIXED),
    "repeated gaussian": Study(
        partial(repeated, "gaussian", True),
        "y ~ x + age + (1 | g)",
        "gaussian",
        REPEATED,
        {"covariates": {"x": NOISY | {"subject": "g"}}},
    ),
    "repeated poisson": Study(partial(repeated, "poisson", False), "y ~ x + age + (1 | g)", "poisson", REPEATED),
    "clustered gaussian": Study(partial(clustered, "gaussian", False), "y ~ x + z + (1 | g)", "gaussian", CLUSTERED),
    "clustered poisson": Study(
        partial(clustered, "poisson", True), "y ~ x + z + (1 | g)", "poisson", CLUSTERED, WITH_ERROR
    ),
    "mostly zeros gaussian": of_shape("mostly zeros", "x", np.positive, "gaussian"),
    "two-part amount logistic": Study(two_parts, "y ~ x + z", "binomial", {"x": 0.5, "z": -0.3}, has_peers=False),
    "count cox": of_shape("count", "log1p(x)", np.log1p, "cox"),
    "grade logistic": of_shape("grade", "I(x == 1)", lambda x: x == 1, "binomial"),
    "bounded score poisson": of_shape("bounded score", "sqrt(x)", np.sqrt, "poisson"),
    "long tails gaussian": of_shape("long tails", "x", np.positive, "gaussian"),
    "auxiliary gaussian": helped(helped_covariate, "gaussian"),
    "auxiliary cox": helped(helped_covariate, "cox"),
    "auxiliary, gaussian outcome": helped(helped_outcome, "gaussian"),
    "auxiliary, binary outcome": helped(helped_outcome, "binomial"),
}


def data_set(name, run):
    return STUDIES[name].make(np.random.default_rng([run, *name.encode()]))
