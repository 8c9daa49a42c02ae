"""Many fits in one call."""

import os
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from inla_me.analyses.simulation import run_study, with_truth
from inla_me.api.fit import warn_of
from inla_me.api.model import Engine, Model, problem_of
from inla_me.api.studies import Simulation
from inla_me.batch.jobs import ModelSource, plan_jobs
from inla_me.batch.run import run_batch
from inla_me.design.problem import Problem
from inla_me.errors import InputError
from inla_me.fitting import Options, chosen_seed, whole_number

PathLike = str | os.PathLike[str]


def _problem_from(make: Callable[[Any], Model], data: Any) -> Problem:
    return problem_of(make(data))


def simulate(
    generate: Callable[[np.random.Generator], Any],
    models: Mapping[str, Callable[[Any], Model]],
    truth: Mapping[str, float],
    *,
    runs: int = 100,
    engine: Engine = "auto",
    seed: int | None = 1,
    level: float = 0.95,
    jobs: int | None = None,
    scheduler: Any = None,
    progress: bool = True,
) -> Simulation:
    """Fit each model to each of many simulated data sets. Results do not depend on where the fits run.

    Args:
        generate: Makes one data set from the NumPy random generator that it is given.
        models: Functions by name, each of which makes a `Model` from a data set.
        truth: True values by parameter.
        runs: How many data sets.
        engine: As in `Model.fit`.
        seed: For the data sets and the fits.
        level: The probability inside each interval.
        jobs: How many runs go at once; by default one a core.
        scheduler: The address of a Dask scheduler, or a Dask client, to run them on.
        progress: Show a progress bar.
    """
    if not callable(generate) or not models or not all(map(callable, models.values())):
        raise InputError(
            "`generate` must be a function of a random generator, and `models` named functions of the data."
        )
    makers = {name: partial(_problem_from, make) for name, make in models.items()}
    options, runs = Options(engine, chosen_seed(seed)), whole_number("runs", runs, 1)
    estimates, problems = run_study(
        generate, makers, runs, options, truth, level=level, jobs=jobs, scheduler=scheduler, progress=progress
    )
    for failed, verb in ((True, "failed, and are left out of the summary"), (False, "warned")):
        if count := len(problems[problems["failed"] == failed].drop_duplicates(["run", "model"])):
            warn_of([f"{count} of {runs * len(models)} fits {verb}. The study's `problems` say why."])
    return Simulation(with_truth(estimates, truth), problems)


def fit_batch(
    models: PathLike | Iterable[PathLike] | Mapping[str, Model],
    out: PathLike,
    *,
    data: PathLike | Iterable[PathLike] = (),
    by: str | None = None,
    engine: Engine = "auto",
    seed: int = 1,
    crosscheck: bool = True,
    timeout: float | None = None,
    report: bool = False,
    jobs: int | None = None,
    scheduler: Any = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Fit many models, each into a folder of its own, and return the status table.

    A fit that fails does not stop the others, and one that is already there and current is not made again.

    Args:
        models: Paths of model files, or models by name.
        out: The folder for all the results.
        data: Paths of tables; each model is fitted to each.
        by: A column; each of its groups is fitted apart.
        engine: As in `Model.fit`.
        seed: As in `Model.fit`.
        crosscheck: As in `Model.fit`.
        timeout: As in `Model.fit`.
        report: Write `report.html` for each fit.
        jobs: How many fits run at once; by default one a core.
        scheduler: The address of a Dask scheduler, or a Dask client, to run them on.
        progress: Show a progress bar.
    """
    sources: list[ModelSource]
    if isinstance(models, Mapping):
        sources = [(str(name), problem_of(model)) for name, model in models.items()]
    else:
        sources = list(_paths(models))
    options = Options(engine, whole_number("seed", seed, 0), crosscheck, timeout, threads=1)
    planned = plan_jobs(sources, _paths(data), by)
    status = run_batch(planned, Path(out), options, report=report, jobs=jobs, scheduler=scheduler, progress=progress)
    if failures := int((status["status"] != "done").sum()):
        warn_of([f"{failures} of {len(status)} fits failed. The status table says why."])
    if warned := int(((status["status"] == "done") & (status["message"] != "")).sum()):
        warn_of([f"{warned} of {len(status)} fits have warnings. The status table lists them."])
    return status


def _paths(given: Any) -> list[Path]:
    listed = [given] if isinstance(given, str | os.PathLike) or not isinstance(given, Iterable) else list(given)
    if isinstance(given, pd.DataFrame) or not all(isinstance(path, str | os.PathLike) for path in listed):
        raise InputError("A batch takes paths of files. For models made in Python, give them by name: {'name': model}.")
    return [Path(path) for path in listed]
