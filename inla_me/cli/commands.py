"""One function for each command. Each returns the exit status, and imports only what it needs."""

import json
import sys
from argparse import Namespace

from inla_me.api.fit import warn_of
from inla_me.design.problem import load_file
from inla_me.output.files import Inputs, check_destination, csv_bytes, write_files
from inla_me.results import describe
from inla_me.results.run import Options, chosen_seed, run_fit

_MOST_FAILURES_SHOWN = 20


def _options(arguments: Namespace) -> Options:
    return Options(arguments.engine, chosen_seed(arguments.seed), arguments.crosscheck, arguments.timeout)


def fit(arguments: Namespace) -> int:
    from inla_me.output.bundle import NAMES, fit_files, write_bundle
    from inla_me.output.record import request

    options, problem = _options(arguments), load_file(arguments.model, arguments.data).checked()
    inputs = Inputs(problem.inputs)
    check_destination(arguments.out, NAMES, inputs)
    result = run_fit(problem, options)
    warn_of(result.warnings)
    write_bundle(arguments.out, fit_files(result, request(problem, options), report=arguments.report), inputs)
    print(describe.fit_text(result, with_warnings=False))
    return 0


def compare(arguments: Namespace) -> int:
    from inla_me.analyses.compare import comparison_table, fit_versions, warnings_of
    from inla_me.plots.estimates import comparison
    from inla_me.plots.style import as_bytes

    options, problem = _options(arguments), load_file(arguments.model, arguments.data).checked()
    inputs = Inputs(problem.inputs)
    check_destination(arguments.out, ("comparison.csv", "forest.png"), inputs)
    results = fit_versions(problem, options)
    warn_of(warnings_of(results))
    table = comparison_table(results, 0.95, sds=False, ratios=False)
    files = {"comparison.csv": csv_bytes(table), "forest.png": as_bytes(comparison(table, None, 0.95, "joint"), "png")}
    write_files(arguments.out, files, inputs)
    print(describe.as_text(table), describe.engine_sentence(results["joint"]), sep="\n\n")
    return 0


def batch(arguments: Namespace) -> int:
    from inla_me.api.many import fit_batch

    flags = {key: value for key, value in vars(arguments).items() if key != "command"}
    status = fit_batch(**flags)
    failed = status[status["status"] != "done"]
    for name, message in failed[["fit", "message"]].head(_MOST_FAILURES_SHOWN).itertuples(index=False):
        print(f"error: {name}: {message.splitlines()[0]}", file=sys.stderr)
    done, reused = len(status) - len(failed), int(status["reused"].sum())
    print(f"{done} of {len(status)} fits are done, {reused} of them from an earlier run. See status.csv.")
    # Where nothing at all could be tried, the fault is the input's.
    return 0 if failed.empty else 2 if (status["status"] == "invalid").all() else 1


def export(arguments: Namespace) -> int:
    from inla_me.api.model import Model

    Model.from_yaml(arguments.model, data=arguments.data).export_r(arguments.out)
    print(f"Wrote model.R and its data. In {arguments.out}, run: Rscript model.R")
    return 0


def example(arguments: Namespace) -> int:
    from inla_me.resources import example_path

    files = {
        path.name: path.read_bytes() for path in example_path().parent.iterdir() if path.suffix in (".yaml", ".csv")
    }
    # The user may have edited an earlier copy.
    edited = [path for name in files if (path := arguments.out / name).is_file() and path.read_bytes() != files[name]]
    write_files(arguments.out, files, Inputs(edited))
    print(arguments.out / example_path().name)
    return 0


def schema(arguments: Namespace) -> int:
    from inla_me.spec.schema import json_schema

    print(json.dumps(json_schema(), indent=2))
    return 0


def doctor(arguments: Namespace) -> int:
    from inla_me.setup.doctor import checks

    has_fault = False
    for check in checks():
        print(check, flush=True)
        has_fault |= check.fault is not None
    print("R-INLA cannot run yet. The built-in engine needs none of this." if has_fault else "Both engines are ready.")
    return int(has_fault)


def install(arguments: Namespace) -> int:
    from inla_me.setup.install import install as install_inla

    library = install_inla(**{key: value for key, value in vars(arguments).items() if key != "command"})
    print(f"R-INLA is installed in {library}. Check it with: inla-me doctor")
    return 0
