"""Simulated tables of any size, and one fit in a process of its own, so that its peak memory can be read.

speed.py runs it. Usage: python benchmarks/growth.py logistic ROWS, or incomplete ROWS COVARIATES GROUPS
"""

import ctypes
import json
import re
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import inla_me as me

DRAWS = 1000


def logistic(rows: int) -> tuple[pd.DataFrame, dict, dict]:
    """Five exact covariates, and two readings, of which a fifth of the rows have neither."""
    rng, slopes = np.random.default_rng(rows), {"z0": 0.3, "z1": 0.2, "z2": -0.3, "z3": 0.1, "z4": 0.0}
    z = rng.standard_normal((rows, 5))
    x = z @ [0.4, -0.3, 0.2, 0, 0] + rng.standard_normal(rows)
    data, lacks = pd.DataFrame(z, columns=list(slopes)), rng.random(rows) < 0.2
    for name in ("w1", "w2"):
        data[name] = np.where(lacks, np.nan, rng.normal(x, 0.6))
    data["y"] = 1 * (rng.logistic(size=rows) < -0.5 + 0.6 * x + z @ list(slopes.values()))
    keys = {
        "formula": f"y ~ x + {' + '.join(slopes)}",
        "covariates": {"x": {"observed": ["w1", "w2"], "errors": "classical"}},
    }
    return data, keys, {"x": 0.6, **slopes}


def incomplete(rows: int, covariates: int, groups: int) -> tuple[pd.DataFrame, dict, dict]:
    """Related covariates, every third binary, each missing in a tenth of the rows; and maybe a random intercept."""
    rng, slopes = np.random.default_rng(rows), {f"x{at}": 0.3 * (-1) ** at for at in range(covariates)}
    data, previous = pd.DataFrame({"g": rng.integers(max(groups, 1), size=rows)}), np.zeros(rows)
    for at, name in enumerate(slopes):
        previous = 0.5 * previous + rng.standard_normal(rows)
        data[name] = previous = 1.0 * (previous > 0) if at % 3 == 2 else previous
    eta = data[list(slopes)] @ list(slopes.values()) + (rng.normal(0, 0.5, groups)[data.g] if groups else 0)
    data["y"] = 1 * (rng.logistic(size=rows) < eta)
    data[list(slopes)] = data[list(slopes)].mask(rng.random((rows, covariates)) < 0.1)
    keys = {
        "formula": f"y ~ {' + '.join(slopes)}" + " + (1 | g)" * bool(groups),
        "covariates": {name: {"imputation": " + ".join(["1", *list(slopes)[:at]])} for at, name in enumerate(slopes)},
    }
    return data, keys, slopes


def saved(path: Path, kind: str, *sizes: int) -> tuple[dict, dict]:
    data, keys, slopes = {"logistic": logistic, "incomplete": incomplete}[kind](*sizes)
    data.to_parquet(path)
    return keys, slopes


def megabytes(key: str) -> float:
    return int(re.findall(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def measure(kind: str, *sizes: int) -> dict:
    """From a Parquet file to the summary, after a small fit has loaded the code."""
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1) as writer:
        path = Path(folder, "table.parquet")
        keys, _ = writer.submit(saved, path, "logistic", 300).result()
        me.Model(data=path, family="binomial", **keys).fit("builtin")
        keys, slopes = writer.submit(saved, path, kind, *sizes).result()
        # Memory that was freed but not handed back would hide the first tens of megabytes that the fit takes.
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        before, started = megabytes("VmRSS"), (time.perf_counter(), time.process_time())
        fit = me.Model(data=path, family="binomial", **keys).fit("builtin", draws=DRAWS)
        summary = fit.summary().set_index("parameter").loc[[f"beta[{name}]" for name in slopes]]
        seconds = [time.perf_counter() - started[0], time.process_time() - started[1]]
    return {
        "seconds": seconds,
        "peak": megabytes("VmHWM"),
        "added": megabytes("VmHWM") - before,
        "worst": float(np.max(np.abs(summary["mean"] - list(slopes.values())) / summary["sd"])),
        "sweeps": fit.diagnostics.get("sweeps", ""),
    }


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], *map(int, sys.argv[2:]))))
