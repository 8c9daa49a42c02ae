"""What a batch has to fit, and what each fit's folder is called."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from inla_me.design.problem import Problem, load, load_file, paths_named_in
from inla_me.errors import InputError
from inla_me.output.record import sha256
from inla_me.tables.cells import MISSING
from inla_me.tables.table import Table

# A model file, or a model that was made in Python with its name.
ModelSource = Path | tuple[str, Problem]

TOP_FILES = ("summary.csv", "status.csv")
_LONGEST_NAME = 60
_MOST_GROUPS = 100_000


@dataclass(frozen=True)
class Job:
    name: str
    model: str
    data: str
    inputs: tuple[Path, ...]
    load: Callable[[], Problem]  # put off, so that only the tables in use are in memory
    group: dict[str, str] | None = None


def _slug(text: str) -> str:
    """A folder's name. If the text had to change, a hash keeps it apart from others."""
    safe = re.sub(r"[^\w.+=-]+", "_", text).strip(".-")[:_LONGEST_NAME]
    return safe if safe == text and safe and safe.casefold() not in TOP_FILES else f"{safe}-{_mark(text)}".lstrip("-")


def _mark(text: str) -> str:
    return sha256(text.encode(errors="replace"))[:8]


def _names(paths: Sequence[Path]) -> list[str]:
    """Each file's stem, led by its folder's name where stems are shared."""
    stems = [Path(path.name.removesuffix(".gz")).stem for path in paths]
    counts = Counter(stem.casefold() for stem in stems)
    return [
        stem if counts[stem.casefold()] == 1 else f"{path.absolute().parent.name}-{stem}"
        for path, stem in zip(paths, stems, strict=True)
    ]


def _distinct(paths: Sequence[Path]) -> list[Path]:
    return list({path.absolute(): path for path in paths}.values())


def plan_jobs(sources: Sequence[ModelSource], data: Sequence[Path], by: str | None) -> list[Job]:
    if not sources:
        raise InputError("The batch is empty. Give it at least one model file.")
    files, data = _distinct([source for source in sources if isinstance(source, Path)]), _distinct(data)
    tables: list[tuple[str, Path | None]] = [*zip(_names(data), data, strict=True)] or [("", None)]
    models: list[tuple[str, Path | Problem]] = [
        *zip(_names(files), files, strict=True),
        *(source for source in sources if not isinstance(source, Path)),
    ]
    jobs = []
    for model_name, model in models:
        for data_name, table in tables:
            name = data_name if table and len(models) == 1 else "-".join(filter(None, [model_name, data_name]))
            job = _job(name, model_name, model, table)
            jobs += list(_by_group(job, by)) if by else [job]
    counts = Counter(_slug(job.name).casefold() for job in jobs)
    return [
        replace(
            job,
            name=_slug(job.name)
            + (f"-{_mark(repr((job.model, job.data, job.group)))}" if counts[_slug(job.name).casefold()] > 1 else ""),
        )
        for job in jobs
    ]


def _job(name: str, model_name: str, model: Path | Problem, table: Path | None) -> Job:
    given = (table,) if table else ()
    if isinstance(model, Path):
        return Job(
            name,
            str(model),
            str(table or ""),
            (model, *paths_named_in(model), *given),
            partial(load_file, model, table),
        )
    return Job(
        name,
        model_name,
        str(table or ""),
        (*model.inputs, *given),
        partial(load, model.asked, table) if table else lambda: model,
    )


def _by_group(job: Job, column: str) -> Iterator[Job]:
    try:
        whole = job.load()
        table = _with_marks_as_groups(whole.table, column)
        if (missing := table.is_missing(column)).any():
            table.refuse(column, missing, "Every row needs a group. Fill it in, or drop those rows.")
        factor = table.factor(column)
        if len(factor.levels) > _MOST_GROUPS:
            raise InputError(f"Column {column!r} has over {_MOST_GROUPS:,} groups. Is it an identifier?")
    except InputError as error:
        yield replace(job, load=partial(_raise, error))
        return
    for code, level in enumerate(factor.levels):
        yield replace(
            job, name=f"{job.name}-{level}", load=partial(_part, whole, factor.codes, code), group={column: level}
        )


def _with_marks_as_groups(table: Table, column: str) -> Table:
    """The less usual marks of a missing value, such as - and ?, name groups like any other text."""
    settled = replace(table).column(column).settled  # of a copy, so that the model's table gets no remark on it
    kept = {text: text for text, level in settled.items() if level is None and text not in MISSING}
    return replace(table, settled={**table.settled, table.headers[table.position(column)]: kept})


def _raise(error: InputError) -> Problem:
    raise error


def _part(whole: Problem, codes: np.ndarray, code: int) -> Problem:
    return Problem(whole.asked, whole.table.take(codes == code), whole.data_path)
