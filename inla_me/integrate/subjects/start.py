"""A start at the posterior's mode. The integrals are precise only near their sites, so those follow the climb."""

from dataclasses import replace
from itertools import islice

import numpy as np

from inla_me.design.types import Design
from inla_me.errors import FitError
from inla_me.integrate.subjects.likelihood import SubjectLikelihood
from inla_me.integrate.target import Target
from inla_me.progress import checkpoint
from inla_me.sample.mode import Laplace, climb, measured
from inla_me.threads import serial_blas

_MOST_ROUNDS = 30
_FOOTHOLDS_IN_A_ROUND = 3
_NEAR = 1.0  # the squared distance to the mode, in posterior SDs


def at_its_mode(design: Design) -> tuple[Design, Target, Laplace]:
    checkpoint("finding the mode")
    with serial_blas(), np.errstate(all="ignore"):
        try:
            target, laplace = _climbed(design)
        except np.linalg.LinAlgError:
            raise FitError(
                "The built-in engine found no mode. Look for extreme readings, or give a course fewer random effects."
            ) from None
    starts = target.values(laplace.mode[None])[0]
    parameters = (replace(each, start=float(start)) for each, start in zip(design.parameters, starts, strict=True))
    return replace(design, parameters=tuple(parameters)), target, laplace


def _climbed(design: Design) -> tuple[Target, Laplace]:
    target = Target(design)
    assert isinstance(target.likelihood, SubjectLikelihood)
    point, root = target.start(), np.eye(target.dimension) / np.sqrt(target.layout.rows) / 10
    for _ in range(_MOST_ROUNDS):
        here = measured(target, point, float(target.log_density(point[None])[0]), root)
        *_, top = islice(climb(target, here), _FOOTHOLDS_IN_A_ROUND)
        point, root = top.point, top.root
        if here.distance < _NEAR * target.dimension:
            break
        target.likelihood.fit_sites(target.values(point[None])[0])
    return target, Laplace(point, top.triangle(slice(None)), top.height, top.distance < _NEAR)
