"""Finding R and the INLA package, without starting the worker."""

import os
import shutil
import subprocess
from importlib.util import find_spec
from pathlib import Path

from inla_me.engines.rinla import faults
from inla_me.engines.rinla.render import render

_SECONDS_TO_ANSWER = 60
_was_found = False


def rscript() -> str | None:
    """The same R that rpy2 will choose."""
    home = os.environ.get("R_HOME")
    return shutil.which("Rscript", path=Path(home, "bin") if home else None)


def survey() -> dict[str, str]:
    """R's version and, if INLA is installed, its version and place. Empty if R does not run."""
    if not (program := rscript()):
        return {}
    try:
        run = subprocess.run(
            [program, "-"], input=render("survey"), capture_output=True, text=True, timeout=_SECONDS_TO_ANSWER
        )
    except (OSError, subprocess.TimeoutExpired):
        return {}
    return dict(
        line.removeprefix("found ").split("=", 1) for line in run.stdout.splitlines() if line.startswith("found ")
    )


def what_is_absent() -> faults.Fault | None:
    global _was_found
    if _was_found:
        return None
    if os.name != "posix":
        return faults.NOT_POSIX
    if not rscript():
        return faults.NO_R
    if not find_spec("rpy2"):
        return faults.NO_RPY2
    _was_found = "INLA" in survey()
    return None if _was_found else faults.NO_INLA
