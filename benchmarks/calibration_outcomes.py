"""Coverage of the slopes' 95% intervals for the further outcome families and for surveys, with default priors.

Usage: python benchmarks/calibration_outcomes.py [DATA_SETS [DESIGN ...]]. It fails unless each covers 92% to 98%.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special, stats

import calibration
import inla_me as me

SLOPES = pd.Series({"beta[x]": 0.6, "beta[z]": -0.4, "beta[v]": 0.3})
TIME = "surv(time, event)"
SURVEY = {"weights": "weight", "strata": "stratum", "cluster": "psu"}
STRATA, CLUSTERS, LISTED = 10, 50, 16


def inflated(u, counts):
    return np.where(u < 0.25, 0, counts.ppf(np.maximum(u - 0.25, 1e-12) / 0.75))


# The outcome at the quantile u, given the linear predictor.
QUANTILES = {
    "gaussian": lambda u, eta: stats.norm.ppf(u, eta),
    "binomial": lambda u, eta: 1 * (stats.logistic.ppf(u, eta) > 0.5),
    "cox": lambda u, eta: stats.weibull_min.ppf(u, 1.5, scale=2 * np.exp(-eta / 1.5)),
    "ordinal": lambda u, eta: np.searchsorted([-1, 0.3, 1.8], stats.logistic.ppf(u, eta)),
    "student_t": lambda u, eta: stats.t.ppf(u, 3, eta, 0.7),
    "beta": lambda u, eta: stats.beta.ppf(u, 10 * special.expit(eta), 10 * special.expit(-eta)).clip(1e-12, 1 - 1e-12),
    "zero_inflated_poisson": lambda u, eta: inflated(u, stats.poisson(np.exp(1 + eta))),
    "zero_inflated_negative_binomial": lambda u, eta: inflated(u, stats.nbinom(3, 3 / (3 + np.exp(1 + eta)))),
    "lognormal": lambda u, eta: stats.lognorm.ppf(u, 0.8, scale=np.exp(eta)),
    "loglogistic": lambda u, eta: stats.fisk.ppf(u, 2, scale=np.exp(eta)),
}
DESIGNS = [*list(QUANTILES)[3:], *(f"survey_{family}" for family in list(QUANTILES)[:4])]


def generate(family, is_survey, rng):
    """In a survey, clusters share part of x and of the outcome's noise, and high outcomes are sampled more often."""
    psu = np.repeat(np.arange(CLUSTERS), LISTED) if is_survey else np.arange(calibration.ROWS)
    own, shared = rng.standard_normal((2, len(psu))), rng.standard_normal((2, psu.max() + 1))[:, psu]
    residual, noise = 0.8**0.5 * own + 0.2**0.5 * shared
    z, v = rng.standard_normal((2, len(psu)))
    x = 0.4 * z + residual
    y = QUANTILES[family](special.ndtr(noise), SLOPES.to_numpy() @ [x, z, v])
    readings = np.where(rng.random((2, len(psu))) < [[0.15], [0.5]], np.nan, rng.normal(x, 0.55, (2, len(psu))))
    end, chance = rng.uniform(1, 5, len(psu)), np.where(y > np.median(y), 0.8, 0.3) * (1 - 0.3 * (psu % STRATA < 3))
    columns = {"y": y, "time": np.minimum(y, end), "event": y < end, "z": z, "v": v, "w1": readings[0]}
    data = pd.DataFrame(columns).assign(w2=readings[1], weight=1 / chance, psu=psu, stratum=psu % STRATA)
    return data[rng.random(len(psu)) < chance] if is_survey else data


def one_data_set(design, number):
    """The share of the slopes that are covered, the error of x's, and whether the engine warned of its diagnostics."""
    family, is_survey = design.removeprefix("survey_"), design.startswith("survey_")
    data = generate(family, is_survey, np.random.default_rng([DESIGNS.index(design), number]))
    left = TIME if family in ("cox", "lognormal", "loglogistic") else "y"
    keys = {"covariates": {"x": {"observed": ["w1", "w2"], "errors": "classical"}}, "family": family}
    with warnings.catch_warnings(action="ignore", category=me.InlaMeWarning):
        model = me.Model(f"{left} ~ x + z + v", data, survey=SURVEY if is_survey else None, **keys)
        fit = model.fit("builtin", seed=number, draws=500, threads=1)
    found = fit.summary().set_index("parameter").loc[SLOPES.index]
    covered, has_failed = SLOPES.between(found["lower"], found["upper"]), "did not converge" in " ".join(fit.warnings)
    return covered.mean(), (found["median"] - SLOPES).iloc[0], has_failed


def main(data_sets=400, *designs):
    print("| Design | Coverage | Standard error | Bias of x's slope | Fits that did not converge |\n|" + "---|" * 5)
    outside = []
    for design in designs or DESIGNS:
        runs = Parallel(-1)(delayed(one_data_set)(design, number) for number in range(int(data_sets)))
        shares, errors, failed = np.array(runs).T
        cells = f"{shares.mean():.1%} | {stats.sem(shares):.1%} | {errors.mean():+.3f} | {failed.sum():.0f}"
        print(f"| {design} | {cells} |", flush=True)
        outside += [design] * (not 0.92 <= shares.mean() <= 0.98)
    return f"Outside the limits: {', '.join(outside)}" if outside else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
