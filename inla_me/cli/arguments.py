"""The commands and their flags."""

from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable
from pathlib import Path

from inla_me.version import __version__

Command = Callable[[str, str], ArgumentParser]


def _named_text(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals or not name.strip():
        raise ArgumentTypeError(f"write it as NAME=VALUE; got {text!r}")
    return name.strip(), value.strip()


def _named_number(text: str) -> tuple[str, float]:
    try:
        name, value = text.rsplit("=", 1)
        return name.strip(), float(value)
    except ValueError:
        raise ArgumentTypeError(f"write it as NAME=NUMBER; got {text!r}") from None


def _add_pairs(parser: ArgumentParser, flag: str, kind: Callable[[str], object], metavar: str, text: str) -> None:
    parser.add_argument(flag, type=kind, action="append", default=[], metavar=metavar, help=f"{text}; repeat for more")


def _add_level(parser: ArgumentParser) -> None:
    parser.add_argument("--level", type=float, default=0.95, metavar="P", help="of the intervals; default: 0.95")


def _add_steps(parser: ArgumentParser) -> None:
    _add_pairs(parser, "--step", _named_number, "NAME=SIZE", "the step that a covariate's effect is quoted for")


def _add_labels(parser: ArgumentParser) -> None:
    _add_pairs(parser, "--label", _named_text, "NAME=TEXT", "what to call a covariate")


def _add_wording(parser: ArgumentParser) -> None:
    _add_steps(parser)
    _add_labels(parser)
    parser.add_argument("--title", metavar="TEXT", help="of the report")


def _add_out(parser: ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder to write to")


def _add_engine(parser: ArgumentParser) -> None:
    engines = ("auto", "rinla", "builtin")
    parser.add_argument("--engine", choices=engines, default="auto", help="auto takes R-INLA where it does well")
    parser.add_argument("--seed", type=int, metavar="N", help="by default 1, or a saved fit's own")


def _add_fitting(parser: ArgumentParser) -> None:
    _add_engine(parser)
    parser.add_argument("--timeout", type=float, metavar="SECONDS", help="fail a fit whose engine runs longer")
    parser.add_argument(
        "--no-crosscheck",
        dest="crosscheck",
        action="store_false",
        help="do not check R-INLA against the built-in engine",
    )


def _add_model(parser: ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL", help="a model file, or a saved fit")
    parser.add_argument("--data", type=Path, metavar="FILE", help="a table to use in place of the model file's")


def _add_workers(parser: ArgumentParser) -> None:
    parser.add_argument("--jobs", type=int, metavar="N", help="fits at once; by default, one a core")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster with this scheduler")


def _add_batch(parser: ArgumentParser) -> None:
    parser.add_argument("models", type=Path, nargs="+", metavar="MODEL.yaml")
    _add_out(parser)
    _add_fitting(parser)
    text = "fit each model to each of these tables"
    parser.add_argument("--data", type=Path, nargs="+", action="extend", default=[], metavar="FILE", help=text)
    parser.add_argument("--by", metavar="COLUMN", help="fit each group of this column apart")
    _add_workers(parser)


def _add_model_commands(command: Command) -> None:
    init = command("init", "write a commented model file from what a table holds")
    init.add_argument("data", type=Path, metavar="DATA")
    init.add_argument("--formula", required=True, metavar="FORMULA", help="such as 'y ~ x + age'")
    init.add_argument("--family", metavar="NAME", help="by default it is guessed from the outcome")
    init.add_argument("--sheet", metavar="NAME", help="of a workbook")
    init.add_argument("--out", type=Path, default=Path("model.yaml"), metavar="FILE", help="default: model.yaml")

    fit = command("fit", "fit a model; write its tables and a report")
    compare = command("compare", "fit the naive, complete-case and joint models; write a table and a forest plot")
    sweep = command("sensitivity", "fit a model at each value of one assumption; write a table and a plot")
    for parser in (fit, compare, sweep):
        _add_model(parser)
        _add_out(parser)
        (_add_engine if parser is sweep else _add_fitting)(parser)
    fit.add_argument("--no-report", dest="report", action="store_false", help="do not write report.html")
    fit.add_argument("--save", action="store_true", help="write fit.inlame, for later commands; it holds the data")
    fit.add_argument(
        "--draws", type=int, metavar="N", help="the built-in engine's effective sample size; default: 4000"
    )
    _add_wording(fit)
    compare.add_argument("--curve", metavar="COVARIATE", help="also write the models' curves for this covariate")
    sweep.add_argument("--covariate", metavar="NAME", help="needed if the model has several")
    for flag, text in (
        ("--error-sd", "SDs of the classical error"),
        ("--berkson-sd", "SDs of the Berkson error"),
        ("--missingness", "changes in the log odds of having no reading, for each unit of the true value"),
        ("--sensitivity", "chances that a true 1 is read as 1; or one, to hold while the specificity is swept"),
        ("--specificity", "likewise, for a true 0"),
        ("--shift", "with us(), amounts added to the unseen outcomes, except in the reference arm of --covariate"),
    ):
        sweep.add_argument(flag, type=float, nargs="+", metavar="X", help=text)
    _add_steps(sweep)
    _add_level(sweep)
    _add_workers(sweep)


def _add_fit_commands(command: Command) -> None:
    """These reuse a saved fit, or else fit the model first."""
    report = command("report", "write the report")
    table = command("table", "print the effects as a table for a paper")
    contrast = command("contrast", "print the effect of a change in a covariate, or of a sum of coefficients")
    curve = command("curve", "write a covariate's exposure-response curve as a table and a plot")
    impute = command("impute", "write completed copies of the data as a long table, as mice's as.mids reads it")
    predict = command("predict", "write predictions, or survival probabilities")
    forecast = command("forecast", "write patients' courses and chances of survival, given their visits so far")
    describe = command("describe", "print a paper's first table: the data by group, with events and person-time")
    standardise = command("standardise", "write standardised risks, means or survival curves, and their differences")
    test = command("test", "print a joint test of a factor, a spline or several terms")
    for parser in (report, table, contrast, curve, impute, predict, forecast, describe, standardise, test):
        _add_model(parser)
        _add_fitting(parser)
    for parser in (report, curve, impute, predict, forecast, standardise):
        _add_out(parser)
    for parser in (table, contrast, curve, predict, forecast, standardise):
        _add_level(parser)
    _add_wording(report)
    _add_steps(table)
    for parser in (table, describe):
        _add_labels(parser)
        formats = ("markdown", "latex", "csv", "html", "docx")
        parser.add_argument("--format", choices=formats, default="markdown", help="default: markdown")
        parser.add_argument("--out", type=Path, metavar="DIR", help="a folder to write it to, as docx needs")
    describe.add_argument("--by", metavar="NAME", help="the covariate or column whose groups get a column each")
    describe.add_argument("--breaks", type=float, nargs="+", metavar="X", help="by default, near its quartiles")
    test.add_argument("terms", nargs="*", metavar="TERM", help="tested together; by default each is tested in turn")
    standardise.add_argument(
        "--values", nargs="+", metavar="X", help="the arms; by default its categories or quartiles"
    )
    standardise.add_argument("--times", type=float, nargs="+", metavar="T", help="for survival; by default 41 times")
    for parser in (contrast, standardise):
        text = "with random effects: average over the fitted groups (the default), or their population"
        parser.add_argument("--groups", choices=("fitted", "population"), default="fitted", help=text)
    table.add_argument("--second-opinion", action="store_true", help="add a column by calibration, or from donors")
    table.add_argument("--no-naive", dest="naive", action="store_false", help="leave out the naive fit's column")
    for parser in (contrast, curve, standardise):
        parser.add_argument("--covariate", required=parser is not contrast, metavar="NAME", help="the one that changes")
        parser.add_argument(
            "--reference", metavar="X", help="where it starts; by default near the median, or the first category"
        )
        _add_pairs(parser, "--at", _named_text, "NAME=VALUE", "the value of another covariate")
    contrast.add_argument("--value", metavar="X", help="the number or category to set against the reference")
    contrast.add_argument("--step", type=float, metavar="SIZE", help="the size of the change, in place of a value")
    _add_pairs(contrast, "--weight", _named_number, "COEFFICIENT=X", "a coefficient of a sum, in place of a covariate")
    scales = ("auto", "ratio", "link", "average_difference", "average_ratio")
    contrast.add_argument("--scale", choices=scales, default="auto", help="auto gives a ratio where the family has one")
    contrast.add_argument(
        "--time", type=float, metavar="T", help="for an average in a survival model: the risk by this time"
    )
    for parser in (contrast, test):
        parser.add_argument("--csv", action="store_true", help="print CSV, with every digit")
    curve.add_argument("--values", nargs="+", metavar="X", help="by default, over the middle 96%% of the true values")
    curve.add_argument(
        "--scale", choices=scales[:3], default="auto", help="auto gives a ratio where the family has one"
    )
    impute.add_argument("-m", "--copies", type=int, default=20, metavar="N", help="default: 20")
    forecast.add_argument("--new", type=Path, metavar="FILE", required=True, help="the patients' visits so far")
    forecast.add_argument("--times", type=float, nargs="+", metavar="TIME", help="by default 41 over the follow-up")
    forecast.add_argument("--alive-at", metavar="TIME", help="a time or a column; by default each one's last visit")
    predict.add_argument("--new", type=Path, metavar="FILE", help="the rows to predict; by default the fitted ones")
    predict.add_argument("--true-values", nargs="*", metavar="NAME", help="covariates whose columns hold true values")
    quantity = predict.add_mutually_exclusive_group()
    quantity.add_argument(
        "--scale", choices=("response", "link", "outcome", "categories"), default="response", help="default: response"
    )
    quantity.add_argument("--times", type=float, nargs="+", metavar="T", help="give the survival beyond these times")
    quantity.add_argument(
        "--incidence", type=float, nargs="+", metavar="T", help="give each competing risk by these times"
    )


def _add_distribution(command: Command) -> None:
    parser = command("distribution", "write the distribution of true values in the population; it needs no outcome")
    _add_model(parser)
    _add_fitting(parser)
    _add_out(parser)
    _add_level(parser)
    parser.add_argument("--covariate", required=True, metavar="NAME", help="or arithmetic, such as 'fish / energy'")
    parser.add_argument("--by", metavar="NAME", help="a column of groups")
    parser.add_argument("--percentiles", type=float, nargs="+", metavar="P", help="default: 5 10 25 50 75 90 95")
    parser.add_argument("--cutoffs", type=float, nargs="+", metavar="X", help="give the shares under and over these")


def _add_batch_commands(command: Command) -> None:
    batch = command("batch", "fit many models, tables or groups; run it again to finish what is left")
    _add_batch(batch)
    batch.add_argument("--report", action="store_true", help="write report.html for each fit")

    simulate = command("simulate", "fit models to many simulated tables; write their bias and coverage")
    _add_batch(simulate)
    _add_pairs(simulate, "--truth", _named_number, "PARAMETER=X", "a true value")


def _add_other_commands(command: Command) -> None:
    export = command("export", "write the R script and the stacked data, to run with plain Rscript")
    _add_model(export)
    _add_out(export)
    export.add_argument("--inlabru", action="store_true", help="write the script in the style of inlabru")

    example = command("example", "write an example's model file and data")
    example.add_argument(
        "name", nargs="?", default="cholesterol", metavar="NAME", help="cholesterol (the default) or fibre"
    )
    _add_out(example)
    command("schema", "print the JSON Schema of a model file")
    command("doctor", "check R, rpy2 and R-INLA, and say how to repair them")

    install = command("install", "install the supported R-INLA release into a library of its own")
    source = install.add_mutually_exclusive_group()
    source.add_argument("--mirror", metavar="URL", help="a copy of R-INLA's repository: a URL or a folder")
    source.add_argument("--tarball", metavar="FILE", help="the INLA package itself: a URL or a file")
    install.add_argument(
        "--repository", metavar="URL", help="where its dependencies come from; by default R's own setting, or CRAN"
    )
    install.add_argument(
        "--binary", metavar="SYSTEM", help="also fetch INLA's build for this Linux, such as Ubuntu-22.04"
    )
    install.add_argument("--force", action="store_true", help="install it again even if it is there")


def make_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="inla-me",
        description="Bayesian regression when a covariate is mismeasured, missing or both.",
        epilog="Exit status: 0 done, 2 bad input, 1 a fit failed.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"inla-me {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> ArgumentParser:
        return commands.add_parser(name, help=text, description=text, allow_abbrev=False)

    for add in (_add_model_commands, _add_fit_commands, _add_distribution, _add_batch_commands, _add_other_commands):
        add(command)
    return parser
