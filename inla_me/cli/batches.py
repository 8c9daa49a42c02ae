"""The commands that make many fits."""

import sys
from argparse import Namespace

import pandas as pd

from inla_me.analyses.simulation import with_truth
from inla_me.api.many import fit_batch
from inla_me.api.studies import Simulation
from inla_me.cli.inputs import seed_of
from inla_me.errors import InputError
from inla_me.output.files import Inputs, check_destination, csv_bytes, write_files

_MOST_FAILURES_SHOWN = 20
_STUDY_FILES = ("performance.csv", "estimates.csv", "simulation.png")


def _run(arguments: Namespace) -> tuple[pd.DataFrame, int]:
    flags = {key: value for key, value in vars(arguments).items() if key not in ("command", "truth")}
    status = fit_batch(**flags | {"seed": seed_of(arguments)})
    failed = status[status["status"] != "done"]
    for name, message in failed[["fit", "message"]].head(_MOST_FAILURES_SHOWN).itertuples(index=False):
        print(f"error: {name}: {message.splitlines()[0]}", file=sys.stderr)
    done, reused = len(status) - len(failed), int(status["reused"].sum())
    print(f"{done} of {len(status)} fits are done, {reused} of them from an earlier run. See status.csv.")
    if failed.empty:
        return status, 0
    # Where nothing at all could be tried, the fault is the input's.
    return status, 2 if (status["status"] == "invalid").all() else 1


def batch(arguments: Namespace) -> int:
    return _run(arguments)[1]


def simulate(arguments: Namespace) -> int:
    """The tables are made elsewhere, since a command takes no code to make them with."""
    from inla_me.plots.style import as_bytes

    if not arguments.truth or not (arguments.by or len(arguments.data) > 1):
        raise InputError(
            "Give the true values, such as --truth 'beta[x]=1', and the simulated tables: several files after --data, "
            "or one with --by and the column that numbers the runs."
        )
    inputs = Inputs([*arguments.models, *arguments.data])
    check_destination(arguments.out, _STUDY_FILES, inputs)
    status, code = _run(arguments)
    done = status[status["status"] == "done"]
    if done.empty:
        return code
    runs = done.groupby(["data", "group"], sort=False).ngroup()
    tables = [
        pd.read_csv(arguments.out / name / "summary.csv", keep_default_na=False).assign(run=run, model=model)
        for name, model, run in zip(done["fit"], done["model"], runs, strict=True)
    ]
    estimates = pd.concat(tables, ignore_index=True)
    estimates = with_truth(estimates[["run", "model", *estimates.columns[:-2]]], dict(arguments.truth))
    study = Simulation(estimates, pd.DataFrame())
    contents = csv_bytes(study.summary()), csv_bytes(estimates), as_bytes(study.plot())
    write_files(arguments.out, dict(zip(_STUDY_FILES, contents, strict=True)), inputs)
    print(study)
    return code
