"""Simulated cohorts whose hazard follows a marker, with any features switched on."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import inla_me as me

STEP, END = 0.01, 6.0
COVARIANCE = np.array([[1, 0.1, 0.4, 0], [0.1, 0.08, 0, 0.02], [0.4, 0, 1, 0], [0, 0.02, 0, 0.05]])
TERMS = {
    "slope": ("slope(x)", 1.5),
    "average": ("average(x)", 0.3),
    "square": ("I(x ** 2)", 0.05),
    "cut-off": ("I(x > 2)", 0.4),
    "product": ("x:z", 0.2),
    "two markers": ("w", -0.4),
}


@dataclass
class Study:
    table: pd.DataFrame
    keys: dict
    truth: dict

    def model(self, **changes):
        keys = self.keys | changes
        return me.Model(keys.pop("formula"), self.table, **keys)


def simulate(features=(), count=300, seed=0, visits=6):
    """Visits come about yearly. With `dropout`, a high reading makes the subject leave, and so be censored."""
    rng, times, has = np.random.default_rng(seed), np.arange(STEP / 2, END, STEP), set(features).__contains__
    effects = rng.multivariate_normal(np.zeros(4), COVARIANCE, count)[:, :, None]
    z = 1.0 * (rng.random((count, 1)) < 0.5) if has("binary gaps") else rng.standard_normal((count, 1))
    centre, bend = rng.integers(2, size=(count, 1)), 1.5 * has("bend")
    own_bend = rng.normal(0, 1.0 * has("own bends"), (count, 1))

    def x(t):
        return 1 + 0.5 * z + effects[:, 0] + (0.2 + effects[:, 1]) * t + (bend + own_bend) * (np.exp(-t / 1.5) - 1)

    def w(t):
        return effects[:, 2] + (effects[:, 3] - 0.1) * t

    columns = {"slope(x)": 0.2 + effects[:, 1], "average(x)": x(times / 2), "I(x ** 2)": x(times) ** 2, "w": w(times)}
    columns |= {"I(x > 2)": x(times) > 2, "x:z": x(times) * z}
    slopes = {"x": 0.6, "z": -0.5} | dict(term for feature, term in TERMS.items() if has(feature))
    columns |= {"x": x(times), "z": z}
    eta = sum(slope * columns[term] for term, slope in slopes.items()) + 0.7 * centre * has("strata")
    hazard = 0.04 * np.exp(eta) * (1.3 * (times / 3) ** 0.3 if has("weibull") else 1)
    rival = 0.06 * np.exp(-0.3 * x(times)) * has("causes")
    ends = [_first_time(rng, each) for each in (hazard, rival)]
    visits = (np.arange(visits) + np.pad(rng.uniform(-0.2, 0.2, (count, visits - 1)), ((0, 0), (1, 0)))) * END / visits
    read = x(visits) + rng.normal(0, 0.6, visits.shape)
    censored = rng.uniform(3, 1.5 * END, count).clip(max=END)
    if has("dropout"):
        leaves = rng.random(visits.shape) < 1 / (1 + np.exp(4 - 0.8 * read))
        censored = np.minimum(censored, np.where(leaves, visits + 0.5, np.inf).min(axis=1))
    entry = rng.choice(3, count) * 1.0 * has("entry")
    stop, status = np.min([censored, *ends], axis=0), np.argmin([censored, *ends], axis=0)
    cells = {"id": np.arange(count)[:, None], "year": visits, "x": read, "z": z, "years": stop[:, None]}
    cells |= {"w": w(visits) + rng.normal(0, 0.5, visits.shape), "centre": centre, "status": status[:, None]}
    cells["entry"] = entry[:, None]
    if has("gaps") or has("binary gaps"):
        cells["z"] = np.where(rng.random((count, 1)) < 0.3, np.nan, z)
    if has("error"):
        cells["z"] = cells["z"] + rng.normal(0, 0.5, z.shape)
    is_seen = (visits < stop[:, None]) & (visits > entry[:, None] - 0.3) & (entry < stop)[:, None]
    table = pd.DataFrame({name: np.broadcast_to(values, visits.shape)[is_seen] for name, values in cells.items()})
    return _described(table, slopes, has)


def _first_time(rng, hazard):
    reached = np.cumsum(hazard, axis=1) * STEP > rng.exponential(size=(len(hazard), 1))
    return np.where(reached.any(axis=1), (reached.argmax(axis=1) + rng.random(len(hazard))) * STEP, np.inf)


def _described(table, slopes, has):
    marker = {"errors": "classical", "subject": "id", "time": "year"}
    covariates = {"x": dict(marker)} | ({"w": marker} if has("two markers") else {})
    if has("limit"):
        table["x"], covariates["x"]["lower_limit"] = table["x"].clip(lower=0.3), 0.3
    if has("log"):
        table["x"], slopes = np.exp(table["x"]), {term.replace("x", "log(x)"): each for term, each in slopes.items()}
    if has("error"):
        covariates["z"] = {"errors": "classical", "error_sd": 0.5}
    times, status = "entry, years" if has("entry") else "years", "factor(status)" if has("causes") else "status"
    if has("start-stop"):
        is_last = table["id"] != table["id"].shift(-1)
        table["start"] = table["year"].where(table["id"] == table["id"].shift(), table["entry"]).clip(table["entry"])
        table["stop"], table["status"] = (
            table["start"].shift(-1).mask(is_last, table["years"]),
            table["status"] * is_last,
        )
        times = "start, stop"
    formula = f"surv({times}, {status}) ~ {' + '.join([*slopes, *['strata(centre)'] * has('strata')])}"
    keys = {"formula": formula, "family": "weibull" if has("weibull") else "cox", "covariates": covariates}
    truth = {f"beta[{'1, ' * has('causes')}{term}]": each for term, each in slopes.items()}
    return Study(table, keys | {"impute_missing": True}, truth)
