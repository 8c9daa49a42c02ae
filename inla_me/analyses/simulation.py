"""Simulation studies: many data sets, each fitted by several models."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from inla_me.design.parameters import canonical
from inla_me.design.problem import Problem
from inla_me.errors import FitError, InlaMeError, InputError, suggest
from inla_me.fitting import Options, run_fit
from inla_me.parallel import Failure, progress_bar, run_tasks
from inla_me.results.summary import tabulate

Generate = Callable[[np.random.Generator], Any]
Models = Mapping[str, Callable[[Any], Problem]]
Run = tuple[list[pd.DataFrame], list[tuple[Any, ...]]]  # its estimates, and its problems

PROBLEM_COLUMNS = ["run", "model", "failed", "message"]


def _one_run(generate: Generate, models: Models, options: Options, level: float, run: int) -> Run:
    """Its randomness depends on the seed and the run's number alone."""
    for_data, for_fits = np.random.SeedSequence([options.seed, run]).spawn(2)
    data = generate(np.random.default_rng(for_data))
    options = replace(options, seed=int(for_fits.generate_state(1)[0]))
    tables, problems = [], []
    for name, make in models.items():
        try:
            result = run_fit(make(data.copy() if isinstance(data, pd.DataFrame) else data), options)
        except InlaMeError as error:
            problems.append((run, name, True, str(error)))
            continue
        tables.append(tabulate(result.posterior.marginals, level).assign(run=run, model=name))
        problems += [(run, name, False, text) for text in result.warnings]
    return tables, problems


def run_study(
    generate: Generate,
    models: Models,
    runs: int,
    options: Options,
    truth: Mapping[str, float],
    *,
    level: float,
    jobs: int | None,
    scheduler: Any,
    progress: bool,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Every estimate, and every failure or warning."""
    task = partial(_one_run, generate, models, replace(options, threads=1), level)
    done: dict[int, Run] = {}
    is_truth_checked = False
    with progress_bar(runs, "Simulation", shown=progress) as bar:
        for run, outcome in run_tasks(task, ((run, run) for run in range(runs)), jobs, scheduler):
            if isinstance(outcome, Failure):
                outcome = [], [(run, name, True, outcome.message) for name in models]
            if not is_truth_checked and len(outcome[0]) == len(models):
                with_truth(pd.concat(outcome[0]), truth)  # a mistyped name should not cost a whole study
                is_truth_checked = True
            done[run] = outcome
            bar.update()
    tables = [table for run in range(runs) for table in done[run][0]]
    problems = pd.DataFrame([problem for run in range(runs) for problem in done[run][1]], columns=PROBLEM_COLUMNS)
    for name in models.keys() - {table["model"].iloc[0] for table in tables}:
        first = problems.loc[problems["model"] == name, "message"].iloc[0]
        raise FitError(f"The model {name!r} failed in every run. In the first: {first}")
    estimates = pd.concat(tables, ignore_index=True)
    return estimates[["run", "model", *estimates.columns[:-2]]], problems


def with_truth(estimates: pd.DataFrame, truth: Mapping[str, float]) -> pd.DataFrame:
    names = {canonical(name): name for name in estimates["parameter"].unique()}
    for name in truth:
        if canonical(name) not in names:
            raise InputError(f"No model has the parameter {name!r} of `truth`. {suggest(name, names.values())}")
    values = {names[canonical(name)]: float(value) for name, value in truth.items()}
    return estimates.assign(truth=estimates["parameter"].map(values))


def performance(estimates: pd.DataFrame) -> pd.DataFrame:
    known = estimates.dropna(subset="truth")
    error = known["mean"] - known["truth"]
    covered = (known["lower"] <= known["truth"]) & (known["truth"] <= known["upper"])
    table = (
        known.assign(error=error, square=error**2, covered=covered, width=known["upper"] - known["lower"])
        .groupby(["model", "parameter"], sort=False)
        .agg(
            truth=("truth", "first"),
            mean=("mean", "mean"),
            bias=("error", "mean"),
            bias_se=("error", "sem"),
            rmse=("square", "mean"),
            coverage=("covered", "mean"),
            width=("width", "mean"),
            runs=("run", "size"),
        )
    )
    return table.assign(rmse=np.sqrt(table["rmse"])).reset_index()
