"""Checks R, rpy2, the INLA package and its binary, in that order."""

import platform
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from inla_me import pins
from inla_me.design.problem import load
from inla_me.engines.rinla import faults, locate
from inla_me.engines.rinla.faults import Fault
from inla_me.engines.rinla.render import render
from inla_me.engines.rinla.worker import WorkerError, call_r
from inla_me.errors import FitError
from inla_me.fitting import Options, python_versions, run_fit
from inla_me.spec.schema import ModelSpec, validate

_SECONDS_ALLOWED = 120
_REINSTALL = "inla-me install --force"


@dataclass(frozen=True)
class Check:
    name: str
    finding: str = ""
    fault: Fault | None = None

    def __str__(self) -> str:
        if self.fault:
            details = textwrap.indent(f"{self.finding}\nrepair: {self.fault.repair}".lstrip(), " " * 13)
            return f"{self.name:<12} FAULT  {self.fault.cause}\n{details}"
        return f"{self.name:<12} {self.finding}"


def _failed(name: str, said: str, otherwise: Fault) -> Check:
    """A fault that is not known is shown with all that was said, since its cause may be on any line."""
    return Check(name, fault=fault) if (fault := faults.recognise(said)) else Check(name, said.strip(), otherwise)


def check_rpy2(r_version: str) -> Check:
    try:
        return Check("rpy2", call_r(render("ping"), timeout=_SECONDS_ALLOWED).values["rpy2_version"][0])
    except WorkerError as error:
        return _failed("rpy2", f"{error.reason}\n{error.log}", faults.of_rpy2("It cannot start R.", r_version))


def check_binary() -> Check:
    """First with no model, so that a binary which cannot start is never mistaken for a model that is hard to fit."""
    try:
        call_r(render("binary"), timeout=_SECONDS_ALLOWED)
    except WorkerError as error:
        return _failed("INLA binary", f"{error.reason}\n{error.log}", Fault("It does not start.", _REINSTALL))
    return _tiny_fit()


def _tiny_fit() -> Check:
    """A model with classical error, whose answer the built-in engine confirms."""
    x, error, noise = np.random.default_rng(1).standard_normal((3, 80))
    data = pd.DataFrame({"y": 1 + x + noise, "x": x + 0.3 * error})
    spec = validate(ModelSpec, {"formula": "y ~ x", "covariates": {"x": {"errors": "classical", "error_sd": 0.3}}})
    try:
        result = run_fit(load(spec, data), Options("rinla", timeout=_SECONDS_ALLOWED))
    except FitError as failure:
        return _failed("INLA binary", str(failure), Fault("It fails on a small model that is easy to fit.", _REINSTALL))
    if result.warnings:
        return Check("INLA binary", fault=Fault(result.warnings[0], _REINSTALL))
    return Check("INLA binary", "a small fit agrees with the built-in engine")


def checks() -> Iterator[Check]:
    yield from (Check(name, version) for name, version in python_versions().items())
    yield Check("system", " ".join([platform.system(), platform.machine(), *platform.libc_ver()]).strip())
    found = locate.survey()
    if fault := locate.fault_of_r(found):
        yield Check("R", fault=fault)
        yield Check("the rest", "rpy2 and INLA need R; run this again once it works")
        return
    yield Check("R", found["R"])
    yield (bridge := check_rpy2(found["R"]))
    if "INLA" not in found:
        yield Check("INLA", fault=faults.NO_INLA)
        return
    other = (
        ""
        if found["INLA"] == pins.INLA_VERSION
        else f"; `inla-me install` brings {pins.INLA_VERSION}, the supported release"
    )
    yield Check("INLA", f"{found['INLA']}, in {found['place']}{other}")
    yield Check("INLA binary", "not tried, as rpy2 does not work") if bridge.fault else check_binary()


def show_versions() -> None:
    """Print the versions in use and the state of R, rpy2 and R-INLA, as `inla-me doctor` does."""
    for check in checks():
        print(check, flush=True)
