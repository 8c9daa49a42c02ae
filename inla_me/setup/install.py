"""Installs R-INLA and what it imports, into a library of our own."""

import os
import subprocess
import sys
import tempfile
from collections import deque
from pathlib import Path

from inla_me import pins
from inla_me.engines.rinla import faults, locate
from inla_me.engines.rinla.render import render
from inla_me.errors import FitError, InputError
from inla_me.threads import cores

_LINES_SEARCHED = 400
_SYSTEM_LIBRARIES = "sudo apt-get install r-base-dev libgdal-dev libgeos-dev libproj-dev libudunits2-dev cmake"


def _address(given: str) -> str:
    if "://" in given:
        return given.rstrip("/")
    if not Path(given).exists():
        raise InputError(f"{given} does not exist. Give a URL, or the path of a local file or folder.")
    return f"file://{Path(given).absolute()}"


def install(
    *,
    repository: str | None = None,
    mirror: str | None = None,
    tarball: str | None = None,
    binary: str | None = None,
    force: bool = False,
) -> str:
    """Returns the library's path. R's own messages go to standard error as they come."""
    program = locate.rscript()
    if not program:
        raise FitError(str(faults.NO_R))
    source = (
        _address(tarball)
        if tarball
        else f"{_address(mirror or pins.INLA_REPOSITORY)}/src/contrib/INLA_{pins.INLA_VERSION}.tar.gz"
    )
    # Addresses travel in the environment, never in R code.
    settings = {
        "INLA_ME_SOURCE": source,
        "INLA_ME_REPOSITORY": _address(repository) if repository else "",
        "INLA_ME_BINARY": binary or "",
        "INLA_ME_FORCE": "yes" if force or tarball else "",
        "LANGUAGE": "en",
    }
    log: deque[str] = deque(maxlen=_LINES_SEARCHED)
    with tempfile.TemporaryDirectory(prefix="inla-me-") as folder:
        script = Path(folder, "install.R")
        script.write_text(render("install", version=pins.INLA_VERSION, cran=pins.CRAN, cores=cores()))
        environment = {**os.environ, **settings, "TMPDIR": folder}
        with subprocess.Popen(
            [program, str(script)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
            env=environment,
        ) as run:
            for line in run.stdout or ():
                log.append(line)
                print(line, end="", file=sys.stderr)
    if run.returncode:
        raise FitError(f"The installation failed, and any earlier INLA is still in place. {_advice(''.join(log))}")
    return locate.survey()["library"]


def _advice(log: str) -> str:
    if "cannot open URL" in log or "unable to access index" in log:
        return "A download failed. Check the network, or give local copies with --mirror, --tarball and --repository."
    if "configuration failed" in log or "compilation failed" in log or "make: not found" in log:
        return f"An R package could not be compiled. On Debian or Ubuntu: {_SYSTEM_LIBRARIES}"
    return "R's messages above give the cause."
