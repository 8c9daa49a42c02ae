"""A stationary series: `ar1(t)`."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from inla_me.arrays import Floats
from inla_me.design.effects.request import Labelled, Request, along_a_line, position_labels, require_elements
from inla_me.design.structure import Structure
from inla_me.design.types import Field
from inla_me.errors import InputError
from inla_me.spec.formula import Effect
from inla_me.spec.priors import Beta

_LONGEST_SERIES = 1_000_000


@dataclass(frozen=True)
class Autoregressive(Structure):
    """Its parameters are one element's precision, and the correlation of neighbours."""

    size: int

    def matrices(self) -> list[sparse.sparray]:
        inner = sparse.diags_array(np.pad(np.ones(self.size - 2), 1))
        return [
            sparse.eye_array(self.size),
            sparse.eye_array(self.size, k=1) + sparse.eye_array(self.size, k=-1),
            inner,
        ]

    def weights(self, own: Floats) -> Floats:
        precision, rho = own[:, :1], own[:, 1:]
        return precision / (1 - rho**2) * (-rho) ** np.arange(3)

    def log_determinant(self, own: Floats) -> Floats:
        room = 1 - own[:, 1] ** 2
        return self.size * np.log(own[:, 0]) - (self.size - 1) * np.log(np.where(room > 1e-10, room, np.nan))


def learn(request: Request, effect: Effect) -> Labelled:
    subscript = request.subscript(effect.column)
    name, declare = "ar1" + subscript, request.fit.registry.declare
    parameters = (request.precision(name), declare("rho" + subscript, "correlation", Beta(1, 1), start=0.3))
    values = along_a_line(request.fit, effect.column)[0]
    require_elements(name, effect.column, len(values), 3)
    gap = np.diff(values).min()
    steps = (values - values[0]) / gap
    if np.abs(steps - np.round(steps)).max() > 1e-6 or steps[-1] > _LONGEST_SERIES:
        raise InputError(f"{name} needs equally spaced values of {effect.column!r}, gaps allowed. Round them.")
    grid = values[0] + gap * np.arange(round(steps[-1]) + 1)
    grid[np.round(steps).astype(int)] = values
    labels, structure = position_labels(grid), Autoregressive(len(grid))
    field = Field(name, "ar1", len(grid), request.scale, 0.0, labels, parameters, structure=structure)
    return Labelled(field, effect.column, is_numeric=True)
