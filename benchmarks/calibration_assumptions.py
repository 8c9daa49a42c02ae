"""Does a fit warn when a broken assumption biases it, and keep quiet when none is broken?"""

import sys
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import numpy as np
import pandas as pd

from broken_designs import BROKEN, HIDDEN, RIGHT
from support import fit_quietly

ROWS, ROWS_FOR_THE_TRUTH = 1500, 60_000
RIGHT_ROWS = (300, 1500)  # by turns
BIASED, FEWEST_CAUGHT, MOST_FALSE_ALARMS = 2.0, 0.9, 0.05
STUDIES = BROKEN | HIDDEN | RIGHT


def made(name, run, rows):
    return STUDIES[name](np.random.default_rng([run, rows, *name.encode()]), rows)


def slopes_of(fit):
    table = fit.summary().set_index("parameter")
    return table[table.index.str.startswith("beta[") & (table.index != "beta[Intercept]")]


def one_run(name, run, truth):
    """Each slope's error in posterior SDs, and the checks that were breached."""
    fit = fit_quietly(made(name, run, ROWS if truth is not None else RIGHT_ROWS[run % 2]).model(), seed=run, draws=500)
    slopes, checks = slopes_of(fit), fit.checks().query("breached")["check"].unique()
    errors = 0.0 if truth is None else (slopes["mean"] - truth) / slopes["sd"]
    failed = ", ".join(checks) or ("another warning" if fit.warnings else "")
    return pd.DataFrame({"run": run, "slope": slopes.index, "error": errors, "failed": failed})


def runs_of(name, runs, folder):
    """Each run is kept as it ends, so that the benchmark can be resumed."""
    path, truth = folder / f"assumptions, {name}.csv", None
    for run in range(pd.read_csv(path)["run"].max() + 1 if path.exists() else 0, runs):
        if truth is None and name not in RIGHT:
            truth = slopes_of(fit_quietly(made(name, 0, ROWS_FOR_THE_TRUTH).on_true_values(), draws=500))["mean"]
        one_run(name, run, truth).to_csv(path, mode="a", header=not run, index=False)
    return pd.read_csv(path, keep_default_na=False).query("run < @runs")


def row_of(name, found):
    """The worst slope's mean error, and how many of the fits warned."""
    bias, failed = found.groupby("slope")["error"].mean().abs().max(), found.groupby("run")["failed"].first()
    by_check = Counter(check for checks in failed for check in checks.split(", ") if check)
    listed = ", ".join(f"{check} {count}" for check, count in by_check.most_common())
    warned = int((failed != "").sum())
    print(f"| {name} | {'' if name in RIGHT else f'{bias:.1f}'} | {warned} of {len(failed)} | {listed} |", flush=True)
    return bias, warned, len(failed)


def main(runs, folder, word=""):
    """Whether each design that is biased by over 2 SD warns in 90% of its fits, and at most 5% of right fits warn."""
    print("| Design | Bias, in posterior SDs | Fits that warned | By check |\n|---|---|---|---|")
    rows = {name: row_of(name, runs_of(name, runs, folder)) for name in STUDIES if word in name}
    missed = [
        name
        for name, (bias, warned, fits) in rows.items()
        if name in BROKEN and bias > BIASED and warned < FEWEST_CAUGHT * fits
    ]
    alarms, fits = (sum(row[at] for name, row in rows.items() if name in RIGHT) for at in (1, 2))
    print(
        f"\nRight models: {alarms} of {fits} fits warned. Biased and too often silent: {', '.join(missed) or 'none'}."
    )
    return not missed and alarms <= MOST_FALSE_ALARMS * fits
