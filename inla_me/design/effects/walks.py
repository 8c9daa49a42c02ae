"""Random walks along a line: `rw1(t)` and `rw2(t)`."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from inla_me.arrays import Floats
from inla_me.design.effects.intrinsic import typical_variance
from inla_me.design.effects.request import Labelled, Request, along_a_line, require_elements
from inla_me.design.structure import Structure
from inla_me.design.types import Field
from inla_me.errors import InputError
from inla_me.spec.formula import Effect

_MOST_UNEVEN_SPACING = 1000
_POSITION_STEPS = 256


@dataclass(frozen=True)
class Walk(Structure):
    positions: Floats
    order: int

    is_intrinsic = True

    def matrices(self) -> list[sparse.sparray]:
        def differences(size: int) -> sparse.sparray:
            return sparse.eye_array(size - 1, size, k=1) - sparse.eye_array(size - 1, size)

        gaps, steps = np.diff(self.positions), differences(len(self.positions))
        if self.order == 2:
            steps, gaps = differences(len(gaps)) @ sparse.diags_array(1 / gaps) @ steps, (gaps[1:] + gaps[:-1]) / 2
        precision = steps.T @ sparse.diags_array(1 / gaps) @ steps
        return [precision * typical_variance(precision, np.vander(self.positions, self.order))]

    def weights(self, own: Floats) -> Floats:
        return own

    def log_determinant(self, own: Floats) -> Floats:
        return (len(self.positions) - self.order) * np.log(own[:, 0])

    def constraints(self) -> Floats:
        return np.ones((1, len(self.positions)))


def learn(request: Request, effect: Effect) -> Labelled:
    name, order = effect.kind + request.subscript(effect.column), int(effect.kind[-1])
    parameters = (request.precision(name),)
    values, factor = along_a_line(request.fit, effect.column)
    require_elements(name, effect.column, len(values), 2 * order + 1)
    gaps = np.diff(values)
    if gaps.max() / gaps.min() > _MOST_UNEVEN_SPACING:
        raise InputError(f"Some values of {effect.column!r} lie too close together for {name}. Round them.")
    # R-INLA matches positions after printing them, which only short binary fractions survive.
    positions = np.round((values - values[0]) / gaps.min() * _POSITION_STEPS) / _POSITION_STEPS + 1
    structure, labels = Walk(positions, order), factor.levels
    field = Field(name, effect.kind, len(values), request.scale, 0.0, labels, parameters, positions, None, structure)
    return Labelled(field, effect.column, is_numeric=True)
