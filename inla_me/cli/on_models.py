"""The commands that take a model, and fit it or versions of it."""

from argparse import Namespace

from inla_me.analyses.headline import findings_of
from inla_me.analyses.variables import checked_labels, require_covariates
from inla_me.api.fit import Fit, warn_of
from inla_me.cli.inputs import options_of, problem_for, seed_of
from inla_me.fitting import run_fit
from inla_me.output import prose
from inla_me.output.files import csv_bytes, write_files
from inla_me.results import describe


def fit(arguments: Namespace) -> int:
    from inla_me.output.bundle import NAMES, REPORT, SUMMARY, fit_files, write_bundle
    from inla_me.output.record import request
    from inla_me.output.text import command_text

    problem, inputs, seed = problem_for(arguments, NAMES)
    options, steps, labels = options_of(arguments, seed), dict(arguments.step), dict(arguments.label)
    require_covariates(problem, steps)  # a mistyped name should not cost a fit
    checked_labels(problem, labels)
    result = run_fit(problem, options)
    warn_of(result.warnings)
    findings, page = findings_of(result, steps, labels, with_naive=arguments.report), {}
    if arguments.report:
        from inla_me.output.report import report_bytes

        page[REPORT] = report_bytes(findings, arguments.title)
    files = fit_files(result, request(problem, options), report=False, save=arguments.save, more=page)
    write_bundle(arguments.out, files, inputs)
    where = f"Every parameter is in {arguments.out / SUMMARY}"
    print(command_text(findings, f"{where}, and the report is {REPORT} beside it." if page else f"{where}."))
    return 0


def compare(arguments: Namespace) -> int:
    from inla_me.analyses.compare import fit_versions, warnings_of
    from inla_me.api.studies import Comparison
    from inla_me.plots.style import as_bytes

    name = arguments.curve
    problem, inputs, seed = problem_for(
        arguments, ["comparison.csv", "contrasts.csv", "forest.png", *["curves.csv", "curves.png"] * bool(name)]
    )
    require_covariates(problem, [name] * bool(name))
    results = fit_versions(problem, options_of(arguments, seed))
    warn_of(warnings_of(results))
    comparison = Comparison(
        {title: Fit(result) for title, result in results.items()}, reference="joint", second_opinion=True
    )
    files = {"comparison.csv": csv_bytes(comparison.summary()), "forest.png": as_bytes(comparison.plot())}
    files["contrasts.csv"] = csv_bytes(comparison.contrast())
    if name:
        files |= {"curves.csv": csv_bytes(comparison.curve(name)), "curves.png": as_bytes(comparison.plot_curve(name))}
    write_files(arguments.out, files, inputs)
    print(describe.engine_sentence(results["joint"]), prose.title_of(results["joint"], {}), comparison, sep="\n\n")
    return 0


def sensitivity(arguments: Namespace) -> int:
    from inla_me.api.model import model_of
    from inla_me.plots.style import as_bytes

    names = ("sensitivity.csv", "contrasts.csv", "crossings.csv", "sensitivity.png")
    problem, inputs, seed = problem_for(arguments, names)
    keys = (
        "covariate",
        "error_sd",
        "berkson_sd",
        "missingness",
        "sensitivity",
        "specificity",
        "shift",
        "engine",
        "level",
        "jobs",
        "scheduler",
    )
    sweep = model_of(problem).sensitivity(
        **{key: getattr(arguments, key) for key in keys},
        steps=dict(arguments.step),
        seed=seed_of(arguments, seed),
        progress=True,
    )
    contents = (
        csv_bytes(sweep.summary()),
        csv_bytes(sweep.contrast()),
        csv_bytes(sweep.crossings()),
        as_bytes(sweep.plot()),
    )
    write_files(arguments.out, dict(zip(names, contents, strict=True)), inputs)
    print(sweep)
    return 0


def export(arguments: Namespace) -> int:
    from inla_me.api.model import model_of

    model = model_of(problem_for(arguments, ())[0])
    (model.export_inlabru if arguments.inlabru else model.export_r)(arguments.out)
    print(f"Wrote model.R and its data. In {arguments.out}, run: Rscript model.R")
    return 0
