"""What a pickled model or fit holds: plain values in the user's units, under a format version.

No class of ours and nothing in the design's units is stored, so later releases are free to change both. The
model is stored with its defaults written out, so they are free to change those too.
"""

from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from inla_me.design.defaults import Written, write_out
from inla_me.design.effects.firm_fields import firm_priors
from inla_me.design.outcomes.baseline import written_baseline
from inla_me.design.problem import Problem
from inla_me.engines.posterior import SCORES, Marginal, Posterior
from inla_me.errors import InputError
from inla_me.results.format_1 import with_defaults_of_format_1
from inla_me.results.format_2 import as_read_in_format_2, with_event_of_format_2
from inla_me.results.result import Result
from inla_me.spec.priors import LogNormal, Prior
from inla_me.spec.schema import ModelSpec, plain_keys, validate
from inla_me.tables.table import Table

FORMAT_VERSION = 3

State = dict[str, Any]

_WIDE_FIELD_PRIOR = LogNormal(float(np.log(4)), 2.0)
_TABLE_FIELDS = (
    "has_thousands",
    "has_first_rules",
    "as_is",
    "is_untyped",
    "last_year",
    "named",
    "settled",
    "notes",
    "warnings",
)


def fitted_keys(problem: Problem) -> dict[str, Any]:
    """The keys that give this very model, whatever the defaults become."""
    spec = _with_priors(problem, firm_priors(problem.design))
    return plain_keys(spec) | written_baseline(spec, problem.design)


def _with_priors(problem: Problem, priors: Mapping[int, Prior]) -> ModelSpec:
    named = {problem.design.parameters[at].name: prior for at, prior in priors.items()}
    return problem.spec.replace(priors={**problem.spec.priors, **named}) if named else problem.spec


def _table_state(table: Table) -> State:
    """From which this release and later ones read the cells as they are read now."""
    fields = {f"table_{key}": getattr(table, key) for key in _TABLE_FIELDS} | {"table_settled": table.all_settled()}
    own = {"frame": table.whole().frame, "file_rows": table.file_rows, "decimal": table.decimal}
    return fields | own | {"value_labels": dict(table.value_labels)}


def _restore_table(state: State, spec: ModelSpec) -> Table:
    fields = {key: state[f"table_{key}"] for key in _TABLE_FIELDS if f"table_{key}" in state}
    first = (state["frame"], state["file_rows"], state["decimal"], spec.missing_values, state["value_labels"])
    table = Table(*first, **{"has_first_rules": True, **fields})
    return table if state["format_version"] >= 3 else as_read_in_format_2(table, state)


def problem_state(problem: Problem) -> State:
    return {
        "format_version": FORMAT_VERSION,
        "model": fitted_keys(problem),
        "model_notes": problem.written.notes,
        "model_warnings": problem.written.warnings,
        **_table_state(problem.table),
        "data_path": problem.data_path and str(problem.data_path),
        "data_sha256": problem.data_sha256,
        "inputs": [str(path) for path in problem.inputs],
        "is_derived": problem.is_derived,
    }


def restore_problem(state: State) -> Problem:
    if state["format_version"] > FORMAT_VERSION:
        raise InputError(f"This was saved in format {state['format_version']}, by a later inla-me. Upgrade to open it.")
    spec = validate(ModelSpec, state["model"])
    has_field = "matern(" in str(state["model"]).replace(" ", "")
    if spec.degrees is None and has_field:  # coordinates were always lengths
        spec = spec.replace(degrees=())
    table = _restore_table(state, spec)
    if state["format_version"] < 3:
        spec = with_event_of_format_2(spec, table)
    if state["format_version"] == 1:
        spec = with_defaults_of_format_1(spec, table)
        # Whoever fits this model again should hear of what its old defaults leave out.
        written = Written(spec, warnings=write_out(spec, table, is_derived=state["is_derived"]).warnings)
    else:
        written = Written(spec, tuple(state["model_notes"]), tuple(state["model_warnings"]))
    data_path, inputs = state["data_path"] and Path(state["data_path"]), tuple(map(Path, state["inputs"]))
    problem = Problem(spec, table, data_path, state["data_sha256"], inputs, state["is_derived"], written)
    # Firm priors are stored written out. A model that lacks them was stored before there were any.
    if has_field and (lacking := firm_priors(problem.design)):
        spec = _with_priors(problem, dict.fromkeys(lacking, _WIDE_FIELD_PRIOR))
        return replace(problem, asked=spec, stored=replace(written, spec=spec))
    return problem


def result_state(result: Result) -> State:
    design, posterior = result.design, result.posterior
    names = [parameter.name for parameter in design.parameters]
    return problem_state(result.problem) | {
        "engine": posterior.engine,
        "scores": SCORES,
        "marginals": {name: asdict(marginal) for name, marginal in posterior.marginals.items()},
        "draws": dict(zip(names, design.to_user_units(posterior.draws).T, strict=True)),
        "extra_draws": posterior.extra_draws,
        "field_draws": {
            design.fields[at].name: draws * design.fields[at].scale for at, draws in posterior.field_draws.items()
        },
        "log_marginal_likelihood": result.log_marginal_likelihood,
        "diagnostics": posterior.diagnostics,
        **{key: getattr(result, key) for key in ("seed", "versions", "warnings", "notes", "priors", "crosscheck")},
    }


def restore_result(state: State) -> Result:
    problem = restore_problem(state)
    design, fields = problem.design, state["field_draws"]
    # A likelihood that only R-INLA knew may since have become a family, whose parameters have the same names.
    draws, names = state["draws"] | state["extra_draws"], [each.name for each in design.parameters]
    posterior = Posterior(
        engine=state["engine"],
        marginals={
            name: Marginal(each["mean"], each["sd"], np.interp(SCORES, state["scores"], each["quantiles"]))
            for name, each in state["marginals"].items()
        },
        draws=design.from_user_units(np.column_stack([draws[name] for name in names])),
        log_marginal_likelihood=state["log_marginal_likelihood"] - design.log_jacobian,
        diagnostics=state["diagnostics"],
        extra_draws={name: each for name, each in state["extra_draws"].items() if name not in names},
        field_draws={at: fields[field.name] / field.scale for at, field in enumerate(design.fields) if fields},
    )
    kept = {key: state[key] for key in ("seed", "versions", "warnings", "notes", "priors", "crosscheck")}
    return Result(problem, posterior, **kept)
