"""The commands that work from one fit."""

from argparse import Namespace
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import pandas as pd

from inla_me.analyses.given_back import with_numbers_as_written
from inla_me.analyses.variables import variables_of
from inla_me.api.fit import Fit, warn_of
from inla_me.cli.inputs import result_for, true_values_for
from inla_me.errors import InputError
from inla_me.output.files import Inputs, csv_bytes, write_files
from inla_me.output.formats import SUFFIXES, file_bytes
from inla_me.results.describe import as_text
from inla_me.results.result import Result


def _write(arguments: Namespace, files: Mapping[str, bytes], inputs: Inputs) -> int:
    write_files(arguments.out, files, inputs)
    print(*(arguments.out / name for name in files), sep="\n")
    return 0


def _typed(result: Result, arguments: Namespace) -> dict[str, Any]:
    """The values of covariates, which arrive as text. A category's stays text."""
    variables = variables_of(result)

    def value(name: str, text: str | None) -> float | str | None:
        try:
            return text if text is None or variables[name].is_factor else float(text)
        except (KeyError, ValueError):
            return text  # the analysis says what is wrong with it

    name = arguments.covariate
    typed: dict[str, Any] = {"at": {other: value(other, text) for other, text in arguments.at} or None}
    typed |= {key: value(name, getattr(arguments, key)) for key in ("value", "reference") if key in arguments}
    if getattr(arguments, "values", None):
        typed["values"] = [value(name, text) for text in arguments.values]
    return typed | {key: getattr(arguments, key) for key in ("scale", "level") if key in arguments}


def report(arguments: Namespace) -> int:
    result, _ = result_for(arguments, ["report.html"])
    path = arguments.out / "report.html"
    Fit(result).report(path, title=arguments.title, steps=dict(arguments.step), labels=dict(arguments.label))
    print(path)
    return 0


def _table(arguments: Namespace, stem: str, make: Callable[..., Any]) -> int:
    """To standard output, or with --out to a file. `make` takes the fit and a format."""
    if arguments.format == "docx" and arguments.out is None:
        raise InputError("A Word document cannot be printed. Give --out, the folder to write it to.")
    format = "frame" if arguments.format == "csv" else arguments.format
    name = stem + next(suffix for suffix, each in SUFFIXES.items() if each == format)
    result, inputs = result_for(arguments, [name])
    content = file_bytes(make(Fit(result), format=format, labels=dict(arguments.label)))
    if arguments.out is not None:
        return _write(arguments, {name: content}, inputs)
    print(content.decode(), end="")
    return 0


def table(arguments: Namespace) -> int:
    keys = {"steps": dict(arguments.step), "naive": arguments.naive, "level": arguments.level}
    return _table(arguments, "table", partial(Fit.table, second_opinion=arguments.second_opinion, **keys))


def describe(arguments: Namespace) -> int:
    return _table(arguments, "description", partial(Fit.describe, by=arguments.by, breaks=arguments.breaks))


def _print(frame: pd.DataFrame, arguments: Namespace) -> int:
    print(csv_bytes(frame).decode().removesuffix("\n") if arguments.csv else as_text(frame))
    return 0


def test(arguments: Namespace) -> int:
    return _print(Fit(result_for(arguments)[0]).test(*arguments.terms), arguments)


def standardise(arguments: Namespace) -> int:
    from inla_me.plots.estimates import standardised
    from inla_me.plots.style import as_bytes

    names = ("standardised.csv", "standardised.png")
    result, inputs = result_for(arguments, names)
    keys = _typed(result, arguments)
    frame = Fit(result).standardise(arguments.covariate, times=arguments.times, groups=arguments.groups, **keys)
    contents = csv_bytes(frame), as_bytes(standardised(frame, arguments.level))
    return _write(arguments, dict(zip(names, contents, strict=True)), inputs)


def contrast(arguments: Namespace) -> int:
    if arguments.weight and arguments.covariate:
        raise InputError("Give either --covariate or --weight, not both.")
    result, _ = result_for(arguments)
    subject = dict(arguments.weight) or arguments.covariate
    keys = {"step": arguments.step, "time": arguments.time, "groups": arguments.groups}
    return _print(Fit(result).contrast(subject, **keys, **_typed(result, arguments)), arguments)


def curve(arguments: Namespace) -> int:
    from inla_me.plots.style import as_bytes

    result, inputs = result_for(arguments, ["curve.csv", "curve.png"])
    fit, name, keys = Fit(result), arguments.covariate, _typed(result, arguments)
    files = {"curve.csv": csv_bytes(fit.curve(name, **keys)), "curve.png": as_bytes(fit.plot_curve(name, **keys))}
    return _write(arguments, files, inputs)


def distribution(arguments: Namespace) -> int:
    from inla_me.analyses.distribution import Question
    from inla_me.api.distribution import Distribution
    from inla_me.plots.style import as_bytes

    names = ("distribution.csv", "distribution.png", "distribution_methods.txt")
    result, inputs = true_values_for(arguments, names)
    keys = (arguments.covariate, arguments.by, arguments.percentiles, arguments.cutoffs, arguments.level)
    found = Distribution(result, Question(result.problem, *keys))
    warn_of(each for each in found.warnings if each not in result.warnings)
    contents = csv_bytes(found.summary()), as_bytes(found.plot()), f"{found.methods()}\n".encode()
    print(found)
    return _write(arguments, dict(zip(names, contents, strict=True)), inputs)


def impute(arguments: Namespace) -> int:
    result, inputs = result_for(arguments, ["imputations.csv"])
    long = Fit(result).impute(arguments.copies, seed=arguments.seed, long=True)
    # R would read an empty cell among words as a category.
    return _write(
        arguments, {"imputations.csv": csv_bytes(with_numbers_as_written(result.problem, long), missing="NA")}, inputs
    )


def predict(arguments: Namespace) -> int:
    name = "incidence.csv" if arguments.incidence else "predictions.csv"
    if arguments.times:
        name = "survival.csv"
    result, inputs = result_for(arguments, [name])
    fit, keys = Fit(result), {key: getattr(arguments, key) for key in ("new", "level", "true_values", "seed")}
    if arguments.times:
        frame = fit.survival(times=arguments.times, **keys)
    elif arguments.incidence:
        frame = fit.incidence(times=arguments.incidence, **keys)
    else:
        frame = fit.predict(scale=arguments.scale, **keys)
        frame.insert(0, "row", frame.index.to_flat_index())
    return _write(arguments, {name: csv_bytes(frame)}, inputs)


def forecast(arguments: Namespace) -> int:
    from inla_me.plots.courses import MOST_PATIENTS
    from inla_me.plots.style import as_bytes

    result, inputs = result_for(arguments, ["forecast.csv", "forecast.png"])
    fit, keys = Fit(result), {key: getattr(arguments, key) for key in ("times", "alive_at", "level")}
    with suppress(TypeError, ValueError):  # otherwise it names a column
        keys["alive_at"] = float(keys["alive_at"])
    frame = fit.forecast(arguments.new, **keys)
    files = {"forecast.csv": csv_bytes(frame)}
    if frame["subject"].nunique() <= MOST_PATIENTS:
        files["forecast.png"] = as_bytes(fit.plot_forecast(arguments.new, **keys))
    return _write(arguments, files, inputs)
