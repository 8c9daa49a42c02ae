"""Runs a batch. Workers only compute; this process reads every input and writes every file."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from inla_me.batch.jobs import TOP_FILES, Job
from inla_me.design.problem import Problem
from inla_me.errors import InputError
from inla_me.fitting import Options, run_fit
from inla_me.output.bundle import NAMES, REPORT, SUMMARY, fit_files, write_bundle
from inla_me.output.files import Inputs, check_destination, csv_bytes, write_files
from inla_me.output.record import FORMAT_VERSION, RECORD, has_same_defaults, is_intact, read_record, request
from inla_me.parallel import Failure, failure_of, progress_bar, run_tasks
from inla_me.results.summary import STATISTICS
from inla_me.threads import limited_to
from inla_me.version import __version__

Task = tuple[Problem, dict[str, Any]]

_TO_REFIT = "For a fit with today's, choose another folder, or delete this one."


def _fit(options: Options, report: bool, task: Task) -> dict[str, bytes]:
    problem, asked = task
    with limited_to(options.threads):
        # A copy, so that the design is not kept alive by the job that it came from.
        return fit_files(run_fit(replace(problem), options), asked, report=report)


def _current_record(folder: Path, problem: Problem, asked: Mapping[str, Any], report: bool) -> dict[str, Any] | None:
    record = read_record(folder)
    if record is None:
        return None
    if record.get("format_version", 0) > FORMAT_VERSION:
        raise InputError(f"{folder} was written by a later inla-me. Upgrade, or choose another folder.")
    is_same = (
        all(record.get(key) == value for key, value in asked.items()) and record["versions"]["inla-me"] == __version__
    )
    if not (is_same and is_intact(folder, record)):
        return None
    is_whole = REPORT in record["files"] or not report
    if has_same_defaults(record, problem):
        return record if is_whole else None
    # A stored fit keeps the model that it was fitted with, so it is never replaced by one with other defaults.
    if not is_whole:
        raise InputError(f"{folder} has no report, and was fitted with earlier defaults. {_TO_REFIT}")
    kept = f"This stored fit was made with earlier defaults, which could bias it, and is kept as it is. {_TO_REFIT}"
    return record | {"warnings": [*record["warnings"], kept]}


def run_batch(
    planned: Sequence[Job],
    out: Path,
    options: Options,
    *,
    report: bool,
    jobs: int | None,
    scheduler: Any,
    progress: bool,
) -> pd.DataFrame:
    inputs = Inputs(path for job in planned for path in job.inputs)
    check_destination(out, TOP_FILES, inputs)
    outcomes: dict[int, dict[str, Any] | Failure] = {}
    reused: set[int] = set()
    with progress_bar(len(planned), "Batch", shown=progress) as bar:

        def finish(at: int, outcome: dict[str, Any] | Failure) -> None:
            outcomes[at] = outcome
            bar.update()

        def unfinished() -> Iterator[tuple[int, Task]]:
            for at, job in enumerate(planned):
                try:
                    check_destination(out / job.name, NAMES, inputs)
                    problem = job.load()
                    asked = request(problem, options, job.group)
                    record = _current_record(out / job.name, replace(problem), asked, report)
                except Exception as error:  # one job's fault must not end the others
                    finish(at, failure_of(error))
                    continue
                if record:
                    reused.add(at)
                    finish(at, record)
                else:
                    yield at, (replace(problem), asked)

        for at, files in run_tasks(partial(_fit, options, report), unfinished(), jobs, scheduler):
            try:
                if not isinstance(files, Failure):
                    write_bundle(out / planned[at].name, files, inputs)
            except InputError as error:  # such as a file that is open in Excel
                files = failure_of(error)
            finish(at, files if isinstance(files, Failure) else json.loads(files[RECORD]))
    status = pd.DataFrame([_status(job, outcomes[at]) for at, job in enumerate(planned)])
    tables = {"summary.csv": _combined(out, status), "status.csv": status}
    write_files(out, {name: csv_bytes(table) for name, table in tables.items()}, inputs)
    return status.assign(reused=[at in reused for at in range(len(planned))])


def _status(job: Job, outcome: Mapping[str, Any] | Failure) -> dict[str, Any]:
    about = {"fit": job.name, "model": job.model, "data": job.data, "group": "".join((job.group or {}).values())}
    if isinstance(outcome, Failure):
        return about | {
            "status": "invalid" if outcome.is_bad_input else "failed",
            "engine": "",
            "message": outcome.message,
        }
    return about | {"status": "done", "engine": outcome["engine"], "message": " ".join(outcome["warnings"])}


def _combined(out: Path, status: pd.DataFrame) -> pd.DataFrame:
    """Numbers are copied as text, so that they keep every digit."""
    done = status[status["status"] == "done"]
    tables = [
        pd.read_csv(out / name / SUMMARY, dtype=str).assign(fit=name, group=group)
        for name, group in zip(done["fit"], done["group"], strict=True)
    ]
    columns = ["fit", "group", "parameter", *STATISTICS]
    return pd.concat(tables, ignore_index=True)[columns] if tables else pd.DataFrame(columns=columns)
