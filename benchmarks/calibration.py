"""Do 95% intervals cover 95% of the time? It fails unless each part meets the limits in docs/accuracy.md.

families: parameters are drawn from the prior, and data from them.
defaults: studies typed with no imputation model, beside complete cases, mice and smcfcs.
assumptions: studies whose model is a little off must warn, and right ones must not.
pbc: survival::pbc beside smcfcs. This part and `defaults` need R with mice, smcfcs and lme4.
"""

import argparse
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import calibration_assumptions
import calibration_defaults
import calibration_pbc
import inla_me as me

ROWS = 150
BREAK = 0.7
COMMON = {
    **dict.fromkeys(["beta[Intercept]", "beta[x]", "beta[z]"], me.Normal(0, 0.7)),
    **dict.fromkeys(["alpha[x, Intercept]", "alpha[x, z]"], me.Normal(0, 0.7)),
    "tau_imputation[x]": me.Gamma(6, 6),
    "tau_classical[x]": me.Gamma(6, 2),
}
OWN = {
    "gaussian": {"tau_outcome": me.Gamma(4, 4)},
    "binomial": {},
    "poisson": {},
    "negative_binomial": {"size": me.Gamma(6, 2)},
    "gamma": {"shape": me.Gamma(6, 2)},
    "weibull": {"shape": me.LogNormal(0.2, 0.3)},
    "cox": {"baseline[2]": me.Normal(0, 0.5)},
}


def draw(prior, rng):
    if isinstance(prior, me.Gamma):
        return rng.gamma(prior.shape, 1 / prior.rate)
    return (
        rng.normal(prior.mean, prior.sd) if isinstance(prior, me.Normal) else rng.lognormal(prior.meanlog, prior.sdlog)
    )


def outcome(family, eta, true, rng):
    mean = np.exp(eta)
    match family:
        case "gaussian":
            return rng.normal(eta, true["tau_outcome"] ** -0.5)
        case "binomial":
            return rng.binomial(1, special.expit(eta))
        case "poisson":
            return rng.poisson(mean)
        case "negative_binomial":
            return rng.negative_binomial(true["size"], true["size"] / (true["size"] + mean))
        case "gamma":
            return rng.gamma(true["shape"], mean / true["shape"])
    at_unit_hazard = rng.exponential(1 / mean)
    if family == "weibull":
        return at_unit_hazard ** (1 / true["shape"])
    return np.minimum(at_unit_hazard, BREAK) + np.maximum(at_unit_hazard - BREAK, 0) / np.exp(true["baseline[2]"])


def one_data_set(family, number):
    """The share of the parameters that are covered, and whether the engine warned of its own diagnostics."""
    rng, priors = np.random.default_rng([list(OWN).index(family), number]), COMMON | OWN[family]
    true = {name: draw(prior, rng) for name, prior in priors.items()}
    z = rng.standard_normal(ROWS)
    x = rng.normal(true["alpha[x, Intercept]"] + true["alpha[x, z]"] * z, true["tau_imputation[x]"] ** -0.5)
    readings = np.where(
        rng.random((2, ROWS)) < [[0.2], [0.6]], np.nan, rng.normal(x, true["tau_classical[x]"] ** -0.5, (2, ROWS))
    )
    y = outcome(family, true["beta[Intercept]"] + true["beta[x]"] * x + true["beta[z]"] * z, true, rng)
    data = pd.DataFrame(
        {"y": y, "time": np.minimum(y, 3), "event": y < 3, "z": z, "w1": readings[0], "w2": readings[1]}
    )
    left = "surv(time, event)" if family in ("weibull", "cox") else "y"
    keys = {
        "covariates": {"x": {"observed": ["w1", "w2"], "errors": "classical"}},
        "breaks": [BREAK] * (family == "cox"),
    }
    with warnings.catch_warnings(action="ignore", category=me.InlaMeWarning):
        fit = me.Model(f"{left} ~ x + z", data, family=family, priors=priors, **keys).fit(
            "builtin", seed=number, threads=1
        )
    summary = fit.summary().set_index("parameter")
    covered = pd.Series(true)[summary.index].between(summary["lower"], summary["upper"])
    return covered.mean(), any("did not converge" in text for text in fit.warnings)


def families(data_sets):
    print("| Family | Coverage | Standard error | Fits that did not converge |\n|---|---|---|---|")
    is_calibrated = True
    for family in OWN:
        shares, warned = np.array(Parallel(-1)(delayed(one_data_set)(family, number) for number in range(data_sets))).T
        print(
            f"| {family} | {shares.mean():.1%} | {shares.std() / data_sets**0.5:.1%} | {warned.sum():.0f} |", flush=True
        )
        is_calibrated &= 0.93 <= shares.mean() <= 0.97
    return is_calibrated


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "data_sets", nargs="?", type=int, help="by default 400 for a family, 200 for a study, 20 for an assumption"
    )
    parser.add_argument("--only", choices=["families", "defaults", "assumptions", "pbc"])
    parser.add_argument("--keep", type=Path, help="a folder for estimates, from which a run is resumed")
    parser.add_argument("--studies", default="", help="of the defaults, only those whose names match this pattern")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = given.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        parts = {
            "families": lambda: families(given.data_sets or 400),
            "defaults": lambda: calibration_defaults.main(given.data_sets or 200, folder, given.studies),
            "assumptions": lambda: calibration_assumptions.main(given.data_sets or 20, folder),
            "pbc": lambda: calibration_pbc.main(folder),
        }
        failed = [name for name, run in parts.items() if given.only in (None, name) and not run()]
    return f"Outside the limits: {', '.join(failed)}" if failed else 0


if __name__ == "__main__":
    sys.exit(main())
