"""Curved effects, mixtures and errors in the outcome, against other packages and against simulated truths.

Usage: python benchmarks/exposures.py [PART ...], with parts smcfcs, metafor, smooth, mixture and coverage.
"""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import inla_me as me

NOISY = {"observed": ["w1", "w2"], "errors": "classical"}
CURVES = {"U-shaped": lambda x: 0.6 * x**2, "plateau": lambda x: 1.5 * np.tanh(1.5 * x)}
CURVE_RUNS, MIXTURE_RUNS, COVERAGE_RUNS, ROWS = 25, 25, 400, 300
NAMES = {"(Intercept)": "Intercept", "xsq": "I(x ** 2)"}

SLOPES = {"x": 0.5, "z": -0.5}
DESIGNS = {
    **dict.fromkeys(
        ("outcome SD", "outcome past a limit", "correlated errors", "error by case"), ("y ~ x + z", SLOPES)
    ),
    "misclassified categories": ("y ~ x + z + stage", SLOPES | {"stage[T.b]": 0.5, "stage[T.c]": 1}),
    "strata": ("surv(first, died) ~ x + z + strata(site)", SLOPES),
    "competing risks": ("surv(t, factor(y)) ~ x + z", {"1, x": 0.5, "1, z": -0.5, "2, x": -0.5, "2, z": 0}),
    "matched sets": ("y ~ x + z + strata(set)", SLOPES),
    "misclassified outcome": ("y ~ x + z", SLOPES),
}


def quick(formula, data, seed=1, **keys):
    return me.Model(formula, data, **keys).fit("builtin", seed=seed, draws=500, threads=1)


def beside_peer(package, models):
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R").absolute(), package], cwd=folder, check=True)
        print(f"| Data | Rows | Estimates, in {package}'s SEs | SEs |\n|---|---|---|---|")
        for name, (formula, keys) in models.items():
            data, peer = (pd.read_csv(Path(folder, f"{name}{end}.csv")) for end in ("", " peer"))
            ours = me.Model(formula, data, **keys).fit("builtin", draws=2000).summary().set_index("parameter")
            ours = ours.loc[[f"beta[{NAMES.get(term, term)}]" for term in peer["term"]]].reset_index()
            gap, ratio = (ours["mean"] - peer["estimate"]) / peer["se"], ours["sd"] / peer["se"] - 1
            print(f"| {name} | {len(data)} | {gap.abs().max():.2f} | {ratio.abs().max():.0%} |", flush=True)


def smcfcs():
    side, keys = "~ z + x + I(x^2)", {"covariates": ["x"]}
    models = {"ex_linquad": (f"y {side}", keys), "ex_logisticquad": (f"y {side}", {**keys, "family": "binomial"})}
    beside_peer("smcfcs", models | {"ex_coxquad": (f"surv(t, d) {side}", {**keys, "family": "cox"})})


def metafor():
    names = ["dat.bangertdrowns2004", "dat.konstantopoulos2011", "dat.assink2016", "dat.bcg"]
    beside_peer("metafor", dict.fromkeys(names, ("y ~ x", {"outcome_sd": "sd"})))


def read_twice(rng, x, sd, **columns):
    return pd.DataFrame({"w1": rng.normal(x, sd), "w2": rng.normal(x, sd), **columns})


def smooth():
    """The share of points from -2 to 2 at which the band holds the true curve, against its value at 0."""
    points = np.delete(np.linspace(-2, 2, 21), 10)
    print("| Curve | s(x) | Naive |\n|---|---|---|")
    for name, curve in CURVES.items():
        shares = []
        for run in range(CURVE_RUNS):
            rng = np.random.default_rng([1, run])
            x = rng.normal(size=400)
            data = read_twice(rng, x, 0.6, y=rng.normal(curve(x), 0.7))
            fits = quick("y ~ s(x)", data, run, covariates={"x": NOISY}), quick("y ~ s(x)", data.assign(x=data.w1), run)
            bands = [fit.curve("x", values=points, reference=0) for fit in fits]
            shares.append(
                [np.mean((band["lower"] <= curve(points)) & (curve(points) <= band["upper"])) for band in bands]
            )
        print(f"| {name} | {' | '.join(f'{share:.1%}' for share in np.mean(shares, axis=0))} |", flush=True)


def mixture():
    """A true value with peaks at -1.5 and 1.5, two noisy readings, and a quadratic effect of 0.3."""
    print("| Distribution | Mean estimate | Its standard error | Bias in posterior SDs |\n|---|---|---|---|")
    for distribution in ("normal", "mixture"):
        rows = []
        for run in range(MIXTURE_RUNS):
            rng = np.random.default_rng([2, run])
            x = rng.normal(rng.choice([-1.5, 1.5], 400, p=[0.6, 0.4]), 0.7)
            data = read_twice(rng, x, 1.0, y=rng.normal(0.3 * x + 0.3 * x**2))
            fit = quick("y ~ x + I(x^2)", data, run, covariates={"x": {**NOISY, "distribution": distribution}})
            rows.append(fit.summary().set_index("parameter").loc["beta[I(x ** 2)]"])
        found = pd.DataFrame(rows)
        bias = (found["mean"].mean() - 0.3) / found["sd"].mean()
        print(f"| {distribution} | {found['mean'].mean():.3f} | {found['mean'].sem():.3f} | {bias:.2f} |", flush=True)


def with_errors(name, rng):
    """Each has a noisy x with gaps."""
    z, keys = rng.normal(size=ROWS), {"covariates": {"x": NOISY}}
    x = rng.normal(0.5 * z)
    eta = 0.5 * x - 0.5 * z
    data, case = read_twice(rng, x, 0.6, z=z, y=rng.normal(eta)), 1 * (rng.logistic(size=ROWS) < eta)
    if name == "outcome SD":
        data["sd"], keys["outcome_sd"] = rng.choice([0, 0.5, 2], ROWS), "sd"
        data["y"] = rng.normal(data.y, data.sd)
    elif name == "outcome past a limit":
        data["y"] = ["<-0.6" if value < -0.6 else repr(value) for value in data.y.tolist()]
    elif name == "misclassified outcome":
        data["y"], data["true"] = case ^ (rng.random(ROWS) < 0.15), np.where(rng.random(ROWS) < 0.4, case, np.nan)
        keys |= {"family": "binomial", "outcome_errors": "misclassification", "outcome_validation": "true"}
    elif name == "correlated errors":
        data["z1"], data["z2"] = (rng.normal(z + 0.6 * (data[column] - x), 0.5) for column in ("w1", "w2"))
        keys["covariates"]["z"] = {"observed": ["z1", "z2"], "errors": "classical"}
        keys["error_correlations"] = [{"between": ["x", "z"]}]
    elif name == "error by case":
        data["y"], data["w1"], data["w2"] = case, *rng.normal(x, 0.4 + 0.5 * case, (2, ROWS))
        keys |= {"family": "binomial", "covariates": {"x": {**NOISY, "error_by": "y"}}}
    elif name == "matched sets":
        utility, data["set"] = pd.Series(eta + rng.gumbel(size=ROWS)), np.arange(ROWS) // 4
        data["y"], keys["family"] = 1 * (utility == utility.groupby(data.set).transform("max")), "binomial"
    elif name in ("strata", "competing risks"):
        data["site"], keys["family"] = np.arange(ROWS) % 2, "cox"
        times = rng.exponential(size=(2, ROWS)) / np.exp([eta + (name == "strata") * data.site, -0.5 * x - 0.5])
        data["t"], data["y"] = np.minimum(times.min(axis=0), 2), (1 + times.argmin(axis=0)) * (times.min(axis=0) < 2)
        data["first"], data["died"] = np.minimum(times[0], 2), 1 * (times[0] < 2)
    else:
        stage, labels = np.argmax(rng.gumbel(size=(3, ROWS)), axis=0), np.array(["a", "b", "c"])
        data["y"], data["true"] = data.y + 0.5 * stage, pd.Series(labels[stage]).mask(rng.random(ROWS) < 0.6)
        data["stage"] = labels[np.where(rng.random(ROWS) < 0.65, stage, rng.integers(0, 3, ROWS))]
        keys["covariates"]["stage"] = {"errors": "misclassification", "validation": "true"}
    data.loc[rng.random(ROWS) < 0.15, ["w1", "w2"]] = np.nan
    return data, keys


def one_study(name, run):
    """Each slope's error, whether its interval holds the truth, and whether the fit failed to converge."""
    (formula, truth), (data, keys) = DESIGNS[name], with_errors(name, np.random.default_rng([3, run]))
    with warnings.catch_warnings(action="ignore", category=me.InlaMeWarning):
        fit = quick(formula, data, run, **keys)
    truth = pd.Series(truth).rename("beta[{}]".format)
    rows = fit.summary().set_index("parameter").loc[truth.index]
    return (
        rows["mean"] - truth,
        truth.between(rows["lower"], rows["upper"]),
        "did not converge" in " ".join(fit.warnings),
    )


def coverage():
    """It fails unless each design covers 92% to 98%."""
    print("| Design | Worst bias, in SDs of the estimates | Coverage | By slope | Fits that did not converge |")
    print("|---" * 5 + "|")
    outside = []
    for name in DESIGNS:
        errors, covers, failed = zip(
            *Parallel(-1)(delayed(one_study)(name, run) for run in range(COVERAGE_RUNS)), strict=True
        )
        bias, shares = np.abs(np.mean(errors, axis=0) / np.std(errors, axis=0)).max(), np.mean(covers, axis=0)
        print(
            f"| {name} | {bias:.2f} | {shares.mean():.1%} | {shares.min():.1%} to {shares.max():.1%} | {sum(failed)} |",
            flush=True,
        )
        outside += [name] * (not 0.92 <= shares.mean() <= 0.98)
    if outside:
        sys.exit(f"Outside the limits: {', '.join(outside)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", me.InlaMeWarning)
    for part in (smcfcs, metafor, smooth, mixture, coverage):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
