"""The commands and their flags."""

from argparse import ArgumentParser
from pathlib import Path

from inla_me.version import __version__


def _add_out(parser: ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder to write to")


def _add_fitting(parser: ArgumentParser) -> None:
    _add_out(parser)
    engines = ("auto", "rinla", "builtin")
    parser.add_argument("--engine", choices=engines, default="auto", help="auto (the default) takes R-INLA if it can")
    parser.add_argument("--seed", type=int, default=1, metavar="N", help="default: 1")
    parser.add_argument("--timeout", type=float, metavar="SECONDS", help="fail a fit whose engine runs longer")
    parser.add_argument(
        "--no-crosscheck",
        dest="crosscheck",
        action="store_false",
        help="do not check R-INLA against the built-in engine",
    )


def _add_model(parser: ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL.yaml")
    parser.add_argument("--data", type=Path, metavar="FILE", help="a table to use in place of the model file's")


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

    fit = command("fit", "fit a model; write its tables and a report")
    _add_model(fit)
    _add_fitting(fit)
    fit.add_argument("--no-report", dest="report", action="store_false", help="do not write report.html")

    compare = command("compare", "fit the naive, complete-case and joint models; write a table and a forest plot")
    _add_model(compare)
    _add_fitting(compare)

    batch = command("batch", "fit many models, tables or groups; run it again to finish what is left")
    batch.add_argument("models", type=Path, nargs="+", metavar="MODEL.yaml")
    _add_fitting(batch)
    batch.add_argument(
        "--data",
        type=Path,
        nargs="+",
        action="extend",
        default=[],
        metavar="FILE",
        help="fit each model to each of these tables",
    )
    batch.add_argument("--by", metavar="COLUMN", help="fit each group of this column apart")
    batch.add_argument("--jobs", type=int, metavar="N", help="fits at once; by default, one a core")
    batch.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster with this scheduler")
    batch.add_argument("--report", action="store_true", help="write report.html for each fit")

    export = command("export", "write the R script and the stacked data, to run with plain Rscript")
    _add_model(export)
    _add_out(export)

    _add_out(command("example", "write the cholesterol example's model file and data"))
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
    return parser
