"""Measures speed beside accuracy, and prints the tables of docs/speed.md. It needs Linux.

Each part stands alone, and ends with its ratios. `recipe` needs R-INLA, `jags` rjags, `numpyro` NumPyro, and `peers`
brms and smcfcs.
"""

import argparse
import compileall
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from itertools import count
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from scipy.stats import gmean

import inla_me as me
from inla_me.engines.posterior import DRAWS
from inla_me.engines.rinla.worker import WorkerError
from inla_me.integrate import kernels, lanes
from jags_runner import run_jags
from textbook import fit_textbook

FOLDER = Path(__file__).parent
sys.path.insert(0, str(FOLDER.parent / "tests"))

from accuracy import errors
from support import (
    CASES,
    DATA,
    NEWER_CASES,
    design_of,
    fit_quietly,
    reference_keys,
    reference_model,
    reference_table,
    reference_truth,
)

BASELINE_TIMEOUT = 300
SEEDS = 7
NUMPYRO_DRAWS = 1000
PEERS = {"brms": ["counts", "quadratic", "ordinal"], "smcfcs": ["quadratic", "many_incomplete"]}
Ratio = tuple[str, float, str]  # what it is, its value, and its target


def now() -> float:
    """With --cpu, the time used by this process and those that it has waited for."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system if options.cpu else time.perf_counter()


def timed(function: Callable, repeats: int | None = None) -> tuple[float, object]:
    """The median time, and the last result."""
    times = []
    for _ in range(repeats or options.repeats):
        started = now()
        result = function()
        times.append(now() - started)
    return float(np.median(times)), result


def cell(seconds: float, summary: pd.DataFrame, case: str) -> str:
    truth = reference_truth(case)
    worst = errors(summary, truth[truth["parameter"].isin(summary["parameter"])]).max()
    return f"{seconds:.3g} s ({worst['location']:.2f}, {worst['spread']:.0%})"


def show(*cells: object, header: bool = False) -> None:
    line = "| " + " | ".join(map(str, cells)) + " |"
    print(f"\n{line}\n{'|---' * len(cells)}|" if header else line, flush=True)


def run(*arguments: object, **environment: str) -> str:
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=os.environ | environment, stdout=subprocess.PIPE, text=True, check=True).stdout


def chosen(cases: list[str]) -> list[str]:
    return [case for case in cases if case in (options.cases or cases) and reference_table(case)]


@cache
def builtin(case: str) -> tuple[float, me.Fit]:
    """From a frame in memory to the summary. A first fit loads the code; a quick one is then timed on several seeds."""
    keys, seeds = {**reference_keys(case), "data": pd.read_csv(reference_table(case))}, count()

    def fit() -> me.Fit:
        found = fit_quietly(me.Model(**keys), draws=options.draws, seed=next(seeds))
        found.summary()
        return found

    return timed(fit, SEEDS if timed(fit, 1)[0] < 2 else None)


def recipe() -> list[Ratio]:
    """The twelve earlier cases, against the paper's recipe on R-INLA."""
    show("Case", "Recipe on R-INLA", "Built-in engine", "Ratio", header=True)
    gains = {}
    for case in chosen(CASES):
        seconds, fit = builtin(case)
        try:
            runs = [fit_textbook(design_of(reference_model(case)), BASELINE_TIMEOUT) for _ in range(options.repeats)]
        except WorkerError:
            show(case, "fails", cell(seconds, fit.summary(), case), "")
            continue
        baseline = float(np.median([clocks[options.cpu] for clocks, _ in runs]))
        gains[case] = baseline / seconds
        show(case, cell(baseline, runs[-1][1], case), cell(seconds, fit.summary(), case), f"{gains[case]:.3g}")
    return [
        ("The recipe over the built-in engine, geometric mean", gmean(list(gains.values())), "at least 50"),
        ("the same, on `blood_pressure`", gains.get("blood_pressure", np.nan), "at least 100"),
        ("the same, on the worst case", min(gains.values()), "at least 10"),
    ]


def numpyro() -> list[Ratio]:
    """The newer cases, against NumPyro's NUTS. Its times are scaled to the effective sample size that ours aims for."""
    show("Case", "NumPyro, sampling", "with warm-up and compiling", "Built-in engine", "Ratio", header=True)
    gains = []
    for case in chosen(NEWER_CASES):
        peer = json.loads(run(FOLDER / "speed_numpyro.py", case, NUMPYRO_DRAWS))
        table = pd.DataFrame(peer["summary"])
        size = table.loc[table["parameter"].isin(reference_truth(case)["parameter"]), "ess"].min()
        warm_up = peer["sampling"][options.cpu] * peer["warm_up"]
        sampling = (peer["sampling"][options.cpu] - warm_up) * options.draws / size
        seconds, fit = builtin(case)
        gains.append(sampling / seconds)
        whole = f"{sampling + warm_up + peer['compiling'][options.cpu]:.3g} s"
        show(case, cell(sampling, table, case), whole, cell(seconds, fit.summary(), case), f"{gains[-1]:.3g}")
    return [
        ("NumPyro's sampling over the built-in engine, geometric mean", gmean(gains), "at least 30"),
        ("the same, on the worst case", min(gains), "at least 3"),
    ]


def peers() -> list[Ratio]:
    """brms, at the effective sample size that ours aims for; and smcfcs, with 20 imputations."""
    show("Peer", "Case", "Sampling", "with warm-up and compiling", "Built-in engine", "Ratio", header=True)
    gains = {}
    for package, case in ((package, case) for package, cases in PEERS.items() for case in chosen(cases)):
        with tempfile.NamedTemporaryFile() as file:
            arguments = [FOLDER / "speed_peers.R", package, case, reference_table(case), file.name]
            subprocess.run(["Rscript", *arguments], stdout=subprocess.DEVNULL, check=True)
            table = pd.read_csv(file.name).assign(parameter=lambda found: "beta[" + found["term"] + "]")
        sampling, whole = table["whole"][0], ""
        if package == "brms":
            sampling = table["sampling"][0] * options.draws / table["ess"].min()
            whole = f"{table['whole'][0] - table['sampling'][0] + sampling:.3g} s"
        seconds, fit = builtin(case)
        gains[package, case] = gain = sampling / seconds
        show(package, case, cell(sampling, table, case), whole, cell(seconds, fit.summary(), case), f"{gain:.3g}")
    return [("These peers over the built-in engine, at the least", min(gains.values()), "")]


def revision() -> list[Ratio]:
    """The twelve earlier cases, against the package as it was at --revision. The two take turns."""
    show("Case", "Engine then", "Engine now", "Whole fit then", "Whole fit now", header=True)
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        archive = subprocess.run(
            ["git", "archive", options.revision], cwd=FOLDER.parent, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        start = partial(subprocess.Popen, [sys.executable, FOLDER / "speed_worker.py"], stdin=-1, stdout=-1, text=True)
        workers = [
            stack.enter_context(start(env=os.environ | {"PYTHONPATH": str(at)})) for at in (folder, FOLDER.parent)
        ]

        def ask(worker: subprocess.Popen, case: str, seed: int) -> list[float]:
            print(json.dumps([reference_keys(case), str(reference_table(case)), seed]), file=worker.stdin, flush=True)
            return json.loads(worker.stdout.readline())

        rows = []
        for case in chosen(CASES):
            times = [[[ask(each, case, seed) for each in workers] for seed in range(3 * SEEDS)] for _ in range(2)]
            rows.append(np.median(np.min(times, axis=0), axis=0).T)
            show(case, *(f"{1000 * each:.0f} ms" for each in rows[-1].ravel()))
    then, now = np.moveaxis(rows, 2, 0)
    return [
        (f"{what} now over then, {how}", ratio, "at most 1")
        for at, what in enumerate(["The engine", "A whole fit"])
        for how, ratio in [
            ("geometric mean", gmean(now[:, at] / then[:, at])),
            ("worst case", max(now[:, at] / then[:, at])),
        ]
    ]


def many_incomplete_in_jags() -> dict:
    terms, lines = {"Intercept": "1", "z": "z[i]"}, ["odds[i, 1] <- 1"]

    def regression(name: str) -> str:
        return " + ".join(f"<{name.format(term)}> * {value}" for term, value in terms.items())

    lines += [f"log(odds[i, {at}]) <- {regression(f'alpha[stage[{s}], {{}}]')}" for at, s in [(2, "b"), (3, "c")]]
    lines.append("stage[i] ~ dcat(odds[i, 1:3])")
    terms |= {"stage[T.b]": "(stage[i] == 2)", "stage[T.c]": "(stage[i] == 3)"}
    for name in list(reference_keys("many_incomplete")["covariates"])[1:]:
        eta = regression(f"alpha[{name}, {{}}]")
        is_binary = name.startswith("sign")
        lines.append(
            f"{name}[i] ~ " + (f"dbern(ilogit({eta}))" if is_binary else f"dnorm({eta}, <tau_imputation[{name}]>)")
        )
        terms[name] = f"{name}[i]"
    return {"module": "glm", "rows": "\n".join([*lines, f"y[i] ~ dbern(ilogit({regression('beta[{}]')}))"])}


def jags() -> list[Ratio]:
    """`many_incomplete`: effective draws a second of the outcome model's coefficients, against one JAGS chain."""
    case = "many_incomplete"
    design, frame = design_of(reference_model(case)), pd.read_csv(reference_table(case))
    theirs, table = timed(lambda: run_jags(many_incomplete_in_jags(), design, frame, 300), 1)
    ours, fit = builtin(case)
    rates = (
        table.loc[table["parameter"].str.startswith("beta["), "ess"].min() / theirs,
        fit.diagnostics["effective_sample_size"] / ours,
    )
    show("`many_incomplete`", "Time", "Least effective sample size", "A second", header=True)
    for name, seconds, summary, rate in [
        ("JAGS", theirs, table, rates[0]),
        ("Built-in", ours, fit.summary(), rates[1]),
    ]:
        show(name, cell(seconds, summary, case), f"{rate * seconds:.0f}", f"{rate:.3g}")
    return [("Effective draws a second on `many_incomplete`, over JAGS's", rates[1] / rates[0], "at least 20")]


def command() -> list[Ratio]:
    """Whole commands on `framingham`. A first one finds an empty home folder, and so no cache of any library."""
    model = [DATA / "reference/framingham/model.yaml", "--data", reference_table("framingham"), "--engine", "builtin"]
    sds = np.linspace(0.02, 0.12, 20)
    compileall.compile_dir(Path(me.__file__).parent, quiet=1)  # as pip does
    with tempfile.TemporaryDirectory() as folder:
        fit = ["-m", "inla_me", "fit", *model, "--out", folder]

        def first() -> None:
            with tempfile.TemporaryDirectory() as home:
                run(*fit, HOME=home, XDG_CACHE_HOME=home)

        commands = {
            'python -c "import pandas"': partial(run, "-c", "import pandas"),
            "inla-me --help": partial(run, "-m", "inla_me", "--help"),
            "inla-me schema": partial(run, "-m", "inla_me", "schema"),
            "inla-me fit --no-report": partial(run, *fit, "--no-report"),
            "inla-me fit": partial(run, *fit),
            "HOME=$(mktemp -d) inla-me fit": first,
            "inla-me sensitivity": partial(
                run, "-m", "inla_me", "sensitivity", *model, "--out", folder, "--error-sd", *sds
            ),
        }
        # In turns, so that a change in the machine's load falls on all alike.
        rounds = [[timed(each, 1)[0] for each in commands.values()] for _ in range(options.repeats)]
    pandas, _, _, bare, whole, cold, swept = seconds = np.median(rounds, axis=0)
    show("Command", "Time", header=True)
    for name, each in zip(commands, seconds, strict=True):
        show(f"`{name}`", f"{each:.3g} s")
    one = builtin("framingham")[0]
    sweep = timed(lambda: reference_model("framingham").sensitivity(error_sd=sds, engine="builtin"))[0]
    return [
        ("`inla-me fit` of `framingham`, over importing pandas", whole / pandas, "at most 8"),
        ("the same, with `--no-report`", bare / pandas, "at most 4"),
        ("The first such command, over a later one", cold / whole, "at most 1.5"),
        ("A sweep of 20 values over one fit, as whole commands", swept / whole, "at most 8"),
        ("the same, within a running Python", sweep / one, "at most 8"),
    ]


def grown(kind: str, *sizes: tuple[int, ...]) -> pd.DataFrame:
    names = "Rows" if kind == "logistic" else "Rows, incomplete covariates, groups"
    show(names, "Time", "Peak memory", "Added by the fit", "Sweeps", "Worst slope, in SDs from the truth", header=True)
    runs = []
    for size in sizes:
        found = json.loads(run(FOLDER / "growth.py", kind, *size))
        runs.append(found := found | {"seconds": found["seconds"][options.cpu]})
        cells = f"{found['seconds']:.3g} s", f"{found['peak']:.0f} MB", f"{found['added']:.0f} MB"
        show("; ".join(f"{each:,}" for each in size), *cells, found["sweeps"], f"{found['worst']:.1f}")
    return pd.DataFrame(runs)[["seconds", "peak", "added"]]


def millions() -> list[Ratio]:
    """A million logistic rows, and ten million."""
    runs = grown("logistic", (1_000_000,), (10_000_000,))
    return [
        ("Ten million logistic rows, over one million", runs.seconds[1] / runs.seconds[0], "at most 11"),
        ("the same, its peak memory in GB", runs.peak[1] / 1024, "at most 6"),
    ]


def growth() -> list[Ratio]:
    """Four times the rows, and twice the incomplete covariates."""
    runs = grown("incomplete", (500, 10, 0), (2000, 10, 0), (500, 20, 0))
    return [
        (f"{what} for {change}", runs[key][at] / runs[key][0], target)
        for at, change, target in [
            (1, "four times the rows", "at most 4"),
            (2, "twice the incomplete covariates", "at most 8"),
        ]
        for what, key in [("Time", "seconds"), ("Added memory", "added")]
    ]


def groups() -> list[Ratio]:
    """Ten incomplete covariates and a random intercept, in 10,000 rows and in 100,000."""
    runs = grown("incomplete", (10_000, 10, 100), (100_000, 10, 1000))
    return [("100,000 rows in 1,000 groups, over 10,000 in 100", runs.seconds[1] / runs.seconds[0], "at most 11")]


def million_with_gaps() -> list[Ratio]:
    """The model of `groups` in a million rows, against 100,000."""
    runs = grown("incomplete", (100_000, 10, 1000), (1_000_000, 10, 10_000))
    return [
        ("A million rows in 10,000 groups, over 100,000 in 1,000", runs.seconds[1] / runs.seconds[0], "at most 11"),
        ("the same, its peak memory in GB", runs.peak[1] / 1024, "at most 8"),
    ]


def arithmetic() -> list[Ratio]:
    """The kernels' own exp and log, against the C library's."""
    means = np.random.default_rng(1).normal(size=(100, 1000))

    def nanoseconds(kernel: str) -> float:
        kernels._integral_loop.cache_clear()
        integrate = partial(kernels.integrate, kernel, means, np.ones(1), 1.0, 1.0, 7, moments=False)
        return timed(integrate, 9)[0] / means.size * 1e9

    show("Kernel, for an integral of 7 nodes", "Own exp and log", "The C library's", header=True)
    gains = []
    for kernel in ("exp", "logit", "probit", "cloglog"):
        ours = nanoseconds(kernel)
        with mock.patch.multiple(kernels, exp=partial(lanes.intrinsic, "exp"), log=partial(lanes.intrinsic, "log")):
            gains.append(nanoseconds(kernel) / ours)
        show(kernel, f"{ours:.0f} ns", f"{ours * gains[-1]:.0f} ns")
    kernels._integral_loop.cache_clear()
    return [("A kernel with the C library's exp and log over ours, at the least", min(gains), "at least 1")]


PARTS = {
    part.__name__: part
    for part in (
        recipe,
        revision,
        numpyro,
        peers,
        jags,
        command,
        millions,
        growth,
        groups,
        million_with_gaps,
        arithmetic,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="\n".join(f"{name:19}{part.__doc__}" for name, part in PARTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="by default, all")
    parser.add_argument("--cases", nargs="+", help="only these reference cases")
    parser.add_argument("--repeats", type=int, default=3, help="how many runs a median is taken of")
    parser.add_argument("--draws", type=int, default=DRAWS, help="the effective sample size, for reference cases")
    parser.add_argument("--revision", default="eb8dd84", help="for part `revision`; by default, the first release")
    parser.add_argument("--cpu", action="store_true", help="CPU time on one thread, for a machine that is busy")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    warnings.simplefilter("ignore", me.InlaMeWarning)
    if options.cpu:
        os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    for name in options.parts or PARTS:
        ratios = PARTS[name]()
        show("Ratio", "Measured", "Target", header=True)
        for label, value, target in ratios:
            show(label, f"{value:.3g}", target)
