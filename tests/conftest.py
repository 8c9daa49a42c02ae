import os
import subprocess
from functools import cache
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

from inla_me.cli import main
from inla_me.engines.rinla import locate
from support import FEATURES, reference_table

os.environ["MPLBACKEND"] = "Agg"
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@cache
def lacking(marker):
    if marker == "rinla":
        return (fault := locate.what_is_absent()) and f"needs R-INLA: {fault.cause}"
    if not locate.rscript():
        return "needs R, which is not on the PATH"
    return marker == "rpy2" and not find_spec("rpy2") and "needs rpy2, which is not installed"


def pytest_addoption(parser):
    parser.addoption("--require-rinla", action="store_true", help="fail, not skip, where R-INLA is absent")


def pytest_runtest_setup(item):
    for marker in ("rinla", "rpy2", "r"):
        if item.get_closest_marker(marker) and (reason := lacking(marker)):
            (pytest.fail if item.config.getoption("--require-rinla") else pytest.skip)(reason)
    case = getattr(item, "callspec", None) and item.callspec.params.get("case")
    if case and not reference_table(case):
        pytest.skip("its table may not be redistributed, and ../shared/data is absent")


@pytest.fixture
def study():
    return pd.read_csv(FEATURES / "study.csv")


@pytest.fixture
def small():
    """Sixty rows, with two readings of x."""
    rng = np.random.default_rng(3)
    z, e, first, second, noise = rng.standard_normal((5, 60))
    x = 5 + z + 2 * e
    table = {
        "y": 1 + x - z + noise,
        "w1": x + first / 2,
        "w2": x + second / 2,
        "z": z,
        "g": rng.choice(["a", "b", "c"], 60),
    }
    frame = pd.DataFrame(table).round(4).assign(sick=1 * (rng.random(60) < 0.4), t=rng.uniform(1, 9, 60).round(2))
    frame.loc[::4, "w2"] = frame.loc[::12, "w1"] = np.nan
    return frame


@pytest.fixture
def cli(capsys):
    """Runs the command line in this process: its status, standard output and standard error."""

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return (status, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def run_in_r(tmp_path_factory):
    """Runs a script in a new folder, and returns that. The test is skipped if one of the packages is absent."""

    def run(script, *packages):
        listed = ", ".join(map(repr, packages))
        if subprocess.run(["Rscript", "-e", f"find.package(c({listed}))"], capture_output=True).returncode:
            pytest.skip(f"needs R's packages {listed}")
        folder = tmp_path_factory.mktemp("r")
        (folder / "fits.R").write_text(script)
        subprocess.run(["Rscript", "fits.R"], cwd=folder, check=True)
        return folder

    return run
