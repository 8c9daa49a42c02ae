"""Is the formula alone enough? Bias and coverage of the default models, beside complete cases, mice and smcfcs."""

import re
import subprocess
import warnings
from pathlib import Path

import pandas as pd

import inla_me as me
from default_designs import STUDIES, data_set

OURS, PEERS = "inla-me", ("complete cases", "mice", "smcfcs")
MOST_BIAS, COVERAGE = 0.25, (0.92, 0.98)


def one_run(name, run):
    study = STUDIES[name]
    with warnings.catch_warnings(action="ignore", category=me.InlaMeWarning):
        model = me.Model(study.formula, data_set(name, run), family=study.family, **study.keys)
        fit = model.fit("builtin", seed=run, draws=500, threads=1)
    rows = fit.summary().set_index("parameter").loc[[f"beta[{slope}]" for slope in study.slopes]]
    about = {"run": run, "method": OURS, "slope": list(study.slopes), "warnings": " ".join(fit.warnings)}
    return rows[["mean", "lower", "upper"]].assign(**about)


def own_estimates(name, runs, folder):
    """Each run is kept as it ends, so that the benchmark can be resumed."""
    path = folder / f"{name}.csv"
    for run in range(pd.read_csv(path)["run"].max() + 1 if path.exists() else 0, runs):
        one_run(name, run).to_csv(path, mode="a", header=not run, index=False)
    return pd.read_csv(path).query("run < @runs")


def peer_estimates(name, runs, folder):
    study, data, path = STUDIES[name], folder / "data.csv", folder / f"{name}, {runs} runs of peers.csv"
    if not path.exists():
        pd.concat(data_set(name, run).assign(run=run) for run in range(runs)).to_csv(data, index=False)
        script = Path(__file__).with_name("calibration_peers.R")
        subprocess.run(["Rscript", script, data, path, study.formula, study.family], check=True)
    return pd.read_csv(path)


def scores(estimates, slopes):
    """For each method and slope: the bias in SDs of the estimates, and the coverage."""
    estimates = estimates[estimates["slope"].isin(slopes)]
    truth = estimates["slope"].map(slopes)
    errors = estimates.assign(
        error=estimates["mean"] - truth, covers=truth.between(estimates["lower"], estimates["upper"])
    )
    groups = errors.groupby(["method", "slope"])
    return pd.DataFrame({"bias": groups["error"].mean() / groups["error"].std(), "coverage": groups["covers"].mean()})


def cell(score):
    return f"{score['bias'].abs().max():.2f}, {score['coverage'].mean():.1%}"


def main(runs, folder, pattern=""):
    """Whether every design has no slope biased by 0.25 SD, and a coverage of 92% to 98% over its slopes."""
    print(f"| Design | {OURS} | Coverage by slope | {' | '.join(PEERS)} |\n{'|---' * 6}|")
    holds = True
    for name, study in STUDIES.items():
        if not re.search(pattern, name):
            continue
        by_peers = [peer_estimates(name, runs, folder)] if study.has_peers else []
        score = scores(pd.concat([own_estimates(name, runs, folder), *by_peers]), study.slopes)
        ours = score.loc[OURS]
        absent = "cannot" if study.has_peers else "not run"
        peers = [cell(score.loc[peer]) if peer in score.index else absent for peer in PEERS]
        span = f"{ours['coverage'].min():.1%} to {ours['coverage'].max():.1%}"
        print(f"| {name} | {cell(ours)} | {span} | {' | '.join(peers)} |", flush=True)
        holds &= ours["bias"].abs().max() < MOST_BIAS and COVERAGE[0] <= ours["coverage"].mean() <= COVERAGE[1]
    return holds
