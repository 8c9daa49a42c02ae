"""Markers over time: against JMbayes2 and stan_jm on survival::pbcseq, in simulations, and on a large cohort.

    python benchmarks/markers.py peers [--keep DIR] | coverage [--runs N] | growth | rinla

Times are processor seconds, with one thread. `--keep` stores the peers' results, and takes them from there next time.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

import inla_me as me

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from marker_studies import simulate
from support import fit_quietly, reference_model, reference_truth

PATIENT, LANDMARK, HORIZONS = 21, 5.0, [6.0, 8.0, 10.0]
MARKERS = {"one": ["lbili"], "three": ["lbili", "albumin", "last"]}
DATA = """
d <- transform(survival::pbcseq, year = day / 365.25, years = futime / 365.25, died = 1 * (status == 2),
               lbili = log(bili), last = log(ast), age = (age - 50) / 10)
first <- d[!duplicated(d$id), ]
"""
JMBAYES2 = f"""
suppressMessages(library(JMbayes2))
models <- lapply(markers, function(m) do.call(lme, list(reformulate("year", m), random = ~ year | id, data = quote(d),
                                                        control = lmeControl(opt = "optim"))))
cox <- coxph(Surv(years, died) ~ age + trt, first)
seconds <- system.time(fit <- jm(cox, models, time_var = "year", cores = 1, n_iter = iterations))[["user.self"]]
draws <- function(part) do.call(rbind, fit$mcmc[[part]])
all <- cbind(draws("alphas"), draws("gammas"), do.call(cbind, lapply(paste0("betas", seq_along(markers)), draws)))
colnames(all) <- c(sprintf("beta[%s]", c(markers, "age", "trt")),
                   sprintf("alpha[%s, %s]", rep(markers, each = 2), c("Intercept", "year")))
found <- data.frame(parameter = colnames(all), mean = colMeans(all), sd = apply(all, 2, sd))
new <- transform(subset(d, id == {PATIENT} & year < {LANDMARK}), years = {LANDMARK}, died = 0)
risk <- predict(fit, new, process = "event", times = c{tuple(HORIZONS)}, cores = 1, n_samples = 1000)
at <- match(c{tuple(HORIZONS)}, risk$times)
found <- rbind(found, data.frame(parameter = paste("survival", c{tuple(HORIZONS)}), mean = 1 - risk$pred[at], sd = NA))
size <- coda::effectiveSize(fit$mcmc$alphas)[[1]]
"""
STAN_JM = """
suppressMessages(library(rstanarm))
seconds <- system.time(fit <- stan_jm(lbili ~ year + (year | id), d, survival::Surv(years, died) ~ age + trt, first,
                                      time_var = "year", chains = 1, refresh = 0, seed = 1))[["user.self"]]
all <- summary(fit)[c("Assoc|Long1|etavalue", "Event|age", "Event|trt", "Long1|(Intercept)", "Long1|year"), ]
names <- c("beta[lbili]", "beta[age]", "beta[trt]", "alpha[lbili, Intercept]", "alpha[lbili, year]")
found <- data.frame(parameter = names, mean = all[, "mean"], sd = all[, "sd"])
size <- all[1, "n_eff"]
"""
DESIGNS = [
    ("dropout",),
    ("dropout", "bend", "weibull"),
    ("dropout", "entry", "causes"),
    ("dropout", "limit", "binary gaps"),
    ("dropout", "own bends"),
]


def in_r(path, script):
    if not path.exists():
        subprocess.run(["Rscript", "-", str(path)], input=DATA + script, text=True, check=True)
    return pd.read_csv(path)


def peer(folder, name, case, script):
    settings = f"markers <- c({', '.join(map(repr, MARKERS[case]))}); iterations <- 5500\n"
    ending = "write.csv(cbind(found, seconds, size), commandArgs(TRUE)[1], row.names = FALSE)"
    return in_r(folder / f"{name}-{case}.csv", settings + script + ending).set_index("parameter")


def peers(folder):
    data = in_r(folder / "pbcseq.csv", "write.csv(d, commandArgs(TRUE)[1], row.names = FALSE)")
    keys = {"errors": "classical", "subject": "id", "time": "year", "imputation": "year + (1 + year | id)"}
    runs = {"one": {"JMbayes2": JMBAYES2, "stan_jm": STAN_JM}, "three": {"JMbayes2": JMBAYES2}}
    for case, names in MARKERS.items():
        start, formula = time.process_time(), f"surv(years, died) ~ {' + '.join(names)} + age + trt"
        fit = fit_quietly(me.Model(formula, data, family="cox", covariates=dict.fromkeys(names, keys)), threads=1)
        seconds, size = time.process_time() - start, fit.diagnostics["effective_sample_size"]
        print(f"\n{case}: {seconds:.1f} s for {size:,.0f} effective draws")
        ahead = fit.forecast(data.query(f"id == {PATIENT} and year < {LANDMARK}"), times=HORIZONS, alive_at=LANDMARK)
        ahead = ahead.query("quantity == 'survival'").assign(parameter=[f"survival {each:g}" for each in HORIZONS])
        ours = pd.concat([fit.summary(), ahead]).set_index("parameter")
        for name, script in runs[case].items():
            theirs = peer(folder, name, case, script)
            table = ours.loc[theirs.index, ["mean", "sd"]].assign(theirs=theirs["mean"], their_sd=theirs["sd"])
            print(table.assign(gap=(table["mean"] - table["theirs"]) / table["sd"]).round(3).to_string())
            took, reached = theirs[["seconds", "size"]].iloc[0]
            print(
                f"{name}: {took:.0f} s for {reached:,.0f}; we are {size / seconds * took / reached:,.0f} times as fast"
            )


def coverage(runs):
    """The table so far is printed every ten runs."""
    rows = []
    for seed in range(runs):
        for features in DESIGNS:
            study = simulate(features, 150, seed)
            fit, (name, truth) = fit_quietly(study.model(), draws=500), next(iter(study.truth.items()))
            row = fit.summary().set_index("parameter").loc[name]
            found = {"covers": row["lower"] < truth < row["upper"], "bias": (row["mean"] - truth) / row["sd"]}
            rows.append({"design": ", ".join(features), **found, "warns": bool(fit.warnings)})
        if (seed + 1) % 10 == 0 or seed + 1 == runs:
            table = pd.DataFrame(rows)
            table = pd.concat([table, table.assign(design="all")]).groupby("design", sort=False).mean()
            print(f"{seed + 1} runs of each\n{table.round(3)}", flush=True)


def growth():
    took = {}
    for count in (100, 3000, 30_000):  # the first only loads the code
        study, start = simulate(count=count, visits=8), time.process_time()
        fit = fit_quietly(study.model(), threads=1)
        took[count], peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        slope = fit.summary().set_index("parameter").loc["beta[x]"]
        print(f"{count:,} subjects, {len(study.table):,} rows: {took[count]:.1f} s, {peak:.2f} GB", end="; ")
        print(
            f"beta[x] {slope['mean']:.3f} ({slope['sd']:.3f}); {fit.diagnostics['method']}; {fit.warnings}", flush=True
        )
    print(f"Ten times the subjects take {took[30_000] / took[3000]:.1f} times as long.")


def rinla():
    fit, truth = reference_model("marker").fit("rinla"), reference_truth("marker").set_index("parameter")
    ours = fit.summary().set_index("parameter")
    widths = (ours["upper"] - ours["lower"]) / (truth["upper"] - truth["lower"]) - 1
    print(pd.DataFrame({"location": (ours["mean"] - truth["mean"]) / truth["sd"], "spread": widths}).round(3))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["peers", "coverage", "growth", "rinla"])
    parser.add_argument("--keep", type=Path)
    parser.add_argument("--runs", type=int, default=200)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        (kept := given.keep or Path(scratch)).mkdir(exist_ok=True)
        parts = {
            "peers": lambda: peers(kept),
            "coverage": lambda: coverage(given.runs),
            "growth": growth,
            "rinla": rinla,
        }
        parts[given.what]()
