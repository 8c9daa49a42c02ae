"""Coverage of 95% intervals in simulated dietary surveys with two recalls, beside the two-day mean's.

Usage: python benchmarks/diet.py [SURVEYS [DESIGN ...]]. It fails unless each of ours covers 92% to 98%.

A survey has about 800 people in 40 strata of two clusters, with Fay's replicate weights. Clusters share a part of the
intake, and big eaters are sampled more often. `daily` has no zeros; `episodic` has about 55%. `ratio` is grams of a
daily food for each 1,000 kcal, and has its true values sampled rather than integrated out.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import linalg, special, stats

import inla_me as me

STRATA, LISTED, REPLICATES, FAY = 40, 18, 64, 0.3
SURVEY = {"weights": "weight", "replicate_weights": f"rw1..rw{REPLICATES}", "replicate_method": "brr", "fay": FAY}
PERCENTILES, SLOPE, DAY_SD, ENERGY_SD = [10, 50, 90], 0.8, 0.6, 0.3
DESIGNS = {"daily": "food", "episodic": "food", "ratio": "1000 * food / energy"}
TARGETS = [*(f"{each}th percentile" for each in PERCENTILES), "slope"]


def people(design, cluster, rng):
    """Their covariate, the parts of their intake, and the true value that is studied."""
    own, shared = rng.standard_normal((4, len(cluster))), rng.standard_normal((4, cluster.max() + 1))[:, cluster]
    z, appetite, liking, noise = 0.9**0.5 * own + 0.1**0.5 * shared
    amount, energy = 0.15 * z + 0.45 * appetite, np.log(1000) + 0.1 * z + 0.2 * rng.standard_normal(len(z))
    chance = special.expit(-0.3 + 0.4 * z + 0.6 * appetite + liking) if design == "episodic" else 1.0
    true = chance * np.exp(amount + DAY_SD**2 / 2)
    if design == "ratio":
        true = 1000 * true / np.exp(energy + ENERGY_SD**2 / 2)
    return z, amount, chance, energy, true, SLOPE * true - 0.4 * z + noise


def truths(design):
    return [*np.percentile(people(design, np.arange(1_000_000), np.random.default_rng(0))[4], PERCENTILES), SLOPE]


def survey(design, rng):
    cluster = np.repeat(np.arange(2 * STRATA), LISTED)
    z, amount, chance, energy, _, y = people(design, cluster, rng)
    sampled = np.where(amount > 0, 0.7, 0.4)
    data = {"z": z, "y": y, "weight": 1 / sampled}
    for day in "12":
        data[f"food{day}"] = (rng.random(len(z)) < chance) * rng.lognormal(amount, DAY_SD)
        data[f"energy{day}"] = rng.lognormal(energy, ENERGY_SD)
    signs = linalg.hadamard(REPLICATES)[:, 1 + cluster // 2] * (-1) ** cluster
    data |= {f"rw{number}": (1 + (1 - FAY) * each) / sampled for number, each in enumerate(signs, start=1)}
    return pd.DataFrame(data)[rng.random(len(z)) < sampled]


def two_day_mean(design, data):
    """The ends of its intervals, from the same replicate weights."""
    mean = (data.food1 + data.food2).to_numpy() / 2
    if design == "ratio":
        mean = 2000 * mean / (data.energy1 + data.energy2).to_numpy()
    columns = np.column_stack([mean, data.z, np.ones(len(data))])

    def estimates(weight):
        slope = np.linalg.solve(columns.T * weight @ columns, columns.T * weight @ data.y)[0]
        return np.append(np.percentile(mean, PERCENTILES, weights=weight, method="inverted_cdf"), slope)

    whole = estimates(data.weight.to_numpy())
    deviations = [estimates(weight) - whole for weight in data.filter(like="rw").to_numpy().T]
    half = stats.t.ppf(0.975, STRATA) * np.sqrt(np.mean(np.square(deviations), axis=0)) / (1 - FAY)
    return whole - half, whole + half


def one_survey(design, truth, number):
    """Whether each target is covered by our interval and by the two-day mean's; our error in SDs; and a failure."""
    data = survey(design, np.random.default_rng([list(DESIGNS).index(design), number]))
    food = {"observed": ["food1", "food2"], "errors": "classical", "distribution": design.replace("ratio", "daily")}
    covariates = {"food": food | {"imputation": "z"}}
    if design == "ratio":
        energy = {"observed": ["energy1", "energy2"], "errors": "classical", "distribution": "daily", "imputation": "z"}
        covariates = {"food": food | {"imputation": "z + log(energy)"}, "energy": energy}
    with warnings.catch_warnings(action="ignore", category=me.InlaMeWarning):
        model = me.Model(f"y ~ I({DESIGNS[design]}) + z", data, covariates=covariates, survey=SURVEY)
        fit = model.fit("builtin", seed=number, draws=500, threads=1)
        found = fit.distribution(DESIGNS[design], percentiles=PERCENTILES).summary().iloc[1:]
    ours = pd.concat([found, fit.summary().iloc[[1]]])
    lower, upper = two_day_mean(design, data)
    return [
        (ours["lower"] < truth) & (ours["upper"] > truth),
        (lower <= truth) & (upper >= truth),
        (ours["median"] - truth) / ours["sd"],
        np.full(len(truth), "did not converge" in " ".join(fit.warnings)),
    ]


def main(surveys=400, *designs):
    print("| Design | Target | Coverage | By the two-day mean | Bias, in SDs | Not converged |\n|" + "---|" * 6)
    outside = []
    for design in designs or DESIGNS:
        truth = truths(design)
        jobs = (delayed(one_survey)(design, truth, number) for number in range(int(surveys)))
        runs = np.array(Parallel(-1)(jobs), float)
        for target, (ours, theirs, bias, failed) in zip(TARGETS, runs.mean(axis=0).T, strict=True):
            print(f"| {design} | {target} | {ours:.1%} | {theirs:.1%} | {bias:+.2f} | {failed:.1%} |", flush=True)
            outside += [f"{design}, {target}"] * (not 0.92 <= ours <= 0.98)
    return f"Outside the limits: {'; '.join(outside)}" if outside else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
