"""`record.json`: enough to repeat a fit, and to tell whether its folder is complete and current."""

import hashlib
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from inla_me.design.problem import Problem
from inla_me.fitting import Options
from inla_me.results.census import Census
from inla_me.results.format_1 import with_defaults_of_format_1
from inla_me.results.format_2 import with_event_of_format_2
from inla_me.results.prior_checks import priors_frame
from inla_me.results.result import Result
from inla_me.results.storage import fitted_keys
from inla_me.spec.formula import parse_right_side
from inla_me.spec.schema import ModelSpec, plain_keys, validate

RECORD = "record.json"
FORMAT_VERSION = 3


def sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def data_hash(problem: Problem) -> str:
    """Of the file; for a frame or a group of rows, of its cells as CSV and of its columns' types."""
    frame = problem.table.frame
    types = repr(
        [list(map(str, dtype.categories)) if hasattr(dtype, "categories") else dtype.kind for dtype in frame.dtypes]
    )
    return problem.data_sha256 or sha256((frame.to_csv(lineterminator="\n") + types).encode(errors="replace"))


def request(problem: Problem, options: Options, group: Mapping[str, str] | None = None) -> dict[str, Any]:
    """All that decides a fit's numbers, but for the software's versions."""
    return {
        "model": plain_keys(problem.asked),
        "data_sha256": data_hash(problem),
        "group": group and dict(group),
        "options": {
            "engine": options.engine,
            "seed": options.seed,
            "crosscheck": options.crosscheck,
            "draws": options.draws,
        },
    }


def record_bytes(result: Result, asked: Mapping[str, Any], files: Mapping[str, bytes]) -> bytes:
    problem = result.problem
    imputations = {name: keys.imputation for name, keys in problem.spec.covariates.items()}
    diagnostics = result.posterior.diagnostics
    record = {
        "format_version": FORMAT_VERSION,
        **asked,
        "fitted_model": fitted_keys(problem),
        "data_path": problem.data_path and str(problem.data_path),
        "engine": result.posterior.engine,
        "versions": result.versions,
        "counts": Census(problem).counts(),
        "imputation_models": {name: text and parse_right_side(text).text for name, text in imputations.items()},
        "priors": dict(zip(result.priors["parameter"], result.priors["prior"], strict=True)),
        "diagnostics": {
            k: str(v) if isinstance(v, float) and not math.isfinite(v) else v for k, v in diagnostics.items()
        },
        "warnings": result.warnings,
        "notes": result.notes,
        "files": {name: sha256(content) for name, content in files.items()},
    }
    return (json.dumps(record, indent=2) + "\n").encode()


def read_record(folder: Path) -> dict[str, Any] | None:
    try:
        record = json.loads((folder / RECORD).read_bytes())
    except (OSError, ValueError):
        return None
    return record if isinstance(record, dict) and isinstance(record.get("files"), dict) else None


def has_same_defaults(record: Mapping[str, Any], problem: Problem) -> bool:
    """Whether a record of the same request is of the same model. Defaults change, also within a format."""
    now = plain_keys(validate(ModelSpec, fitted_keys(problem)))
    if record["format_version"] == FORMAT_VERSION:
        return plain_keys(validate(ModelSpec, record["fitted_model"])) == now
    if record["format_version"] == 1:
        spec = with_defaults_of_format_1(problem.asked, problem.table)
    else:
        spec = validate(ModelSpec, record["fitted_model"])
    if plain_keys(with_event_of_format_2(spec, problem.table)) != now:
        return False
    # Default priors follow the data, so these also tell whether its cells are still read in the same way.
    priors = priors_frame(problem.design)
    has_same_counts = all(problem.design.counts.get(name) == count for name, count in record["counts"].items())
    then = {name: prior.replace("=-0,", "=0,") for name, prior in record["priors"].items()}
    return has_same_counts and then == dict(zip(priors["parameter"], priors["prior"], strict=True))


def is_intact(folder: Path, record: Mapping[str, Any]) -> bool:
    try:
        return all(sha256((folder / name).read_bytes()) == digest for name, digest in record["files"].items())
    except OSError:
        return False
