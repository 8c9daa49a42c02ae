"""The built-in engine's spatial fields: their accuracy, their speed against R-INLA's, and how both grow.

python benchmarks/matern.py [accuracy] [recovery] [speed] [growth]
Times are processor seconds of a whole `fit`, with R's. Each timed fit has a process of its own.
"""

import multiprocessing
import resource
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd
import psutil

import inla_me as me

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import gaussian_process as dense
from accuracy import errors

# Places, family, range in metres, seed and towns.
SURVEYS = [
    (90, "gaussian", 3500, 8, 0),
    (300, "gaussian", 2000, 3, 8),
    (150, "binomial", 3500, 8, 0),
]
STUDIES = {
    "ordinal": {"family": "ordinal"},
    "ordinal, x with a spatial pattern": {"family": "ordinal", "spatial_sd": 0.8},
    "binary": {"family": "binomial"},
    "binary, 8 more covariates": {"family": "binomial", "idle": 8},
}
DATA_SETS = 10


def accuracy() -> bool:
    is_met = True
    for survey in SURVEYS:
        data, family = dense.surveyed(*survey), survey[1]
        truth = dense.gaussian_truth(data) if family == "gaussian" else dense.binary_truth(data)
        worst = errors(dense.model_of(data, family).fit("builtin").summary(), truth).max()
        print(f"{survey[0]} places, {family}: {worst.location:.3f} SD, {worst.spread:.1%}", flush=True)
        is_met &= worst.location < 0.1 and worst.spread < 0.08
    return is_met


def recovery() -> bool:
    """Of a slope of 1, with default priors and a default imputation model."""
    warnings.simplefilter("ignore", me.InlaMeWarning)
    covered = []
    for number, (name, study) in enumerate(STUDIES.items()):
        seeds = range(100 * number, 100 * number + DATA_SETS)
        fits = [dense.mismeasured(seed, **study).fit(draws=500) for seed in seeds]
        slopes = pd.concat(fit.summary().query("parameter == 'beta[x]'") for fit in fits)
        medians, is_covered = slopes["median"], (slopes["lower"] < 1) & (slopes["upper"] > 1)
        print(
            f"{name}: mean {medians.mean():.2f} ({medians.sem():.2f}); {medians.min():.2f} to {medians.max():.2f};",
            f"{is_covered.sum()} of {DATA_SETS} intervals hold it",
            [text[:70] for fit in fits for text in fit.warnings],
            flush=True,
        )
        covered += [*is_covered]
    return sum(covered) >= 0.85 * len(covered)


def monitors_model(monitors: int, homes: int) -> me.Model:
    """The example's own lines, up to its fit, at another size."""
    example = (Path(__file__).parents[1] / "examples" / "monitors" / "run.py").read_text()
    names: dict[str, Any] = {}
    exec(example.partition("fit = model")[0].replace("= 40, 400", f"= {monitors}, {homes}"), names)
    assert len(names["data"]) == monitors + homes
    return names["model"]


def _processor_seconds() -> float:
    own = psutil.Process()
    return sum(sum(each.cpu_times()[:4]) for each in (own, *own.children(recursive=True)))


def _timed(engine: str, monitors: int, homes: int) -> tuple[float, float]:
    warnings.simplefilter("ignore", me.InlaMeWarning)
    model = monitors_model(monitors, homes)
    start = _processor_seconds()
    fit = model.fit(engine, crosscheck=False)
    seconds, gigabytes = _processor_seconds() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    slope = fit.summary().set_index("parameter").loc["beta[no2]"]
    print(
        f"{engine}, {monitors} monitors and {homes:,} homes: {seconds:.1f} s, "
        f"{gigabytes:.2f} GB in Python, slope {slope['mean']:.3f} ({slope['sd']:.3f})",
        fit.diagnostics.get("sweeps", ""),
        *fit.warnings,
        flush=True,
    )
    return seconds, gigabytes


def timed(engine: str, monitors: int, homes: int) -> tuple[float, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_timed, engine, monitors, homes).result()


def speed() -> bool:
    ratio = timed("rinla", 40, 400)[0] / timed("builtin", 40, 400)[0]
    print(f"The built-in engine is {ratio:.1f} times as fast as R-INLA with no cross-check")
    return ratio >= 10


def growth() -> bool:
    (fewer, _), (more, gigabytes) = timed("builtin", 200, 5000), timed("builtin", 200, 20_000)
    print(f"Four times the homes take {more / fewer:.1f} times as long")
    return more <= 4 * fewer and gigabytes < 2


if __name__ == "__main__":
    parts = {"accuracy": accuracy, "recovery": recovery, "speed": speed, "growth": growth}
    met = [parts[name]() for name in sys.argv[1:] or parts]
    sys.exit(not all(met))
