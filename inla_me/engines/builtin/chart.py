"""The coordinates that importance sampling works in."""

from dataclasses import dataclass, replace

import numpy as np

from inla_me.arrays import Floats, Ints
from inla_me.engines.builtin.mode import Laplace
from inla_me.engines.builtin.target import Target

_ROOT_EIGHT = np.sqrt(8)


@dataclass(frozen=True)
class Chart:
    """It whitens the Laplace approximation, and measures small variances by their SDs.

    Where the data allow a variance to vanish, its log precision has a long arm that no proposal from the mode
    would find. Measured by its SD, that arm is a short stretch before zero.
    """

    mode: Floats
    root: Floats
    precisions: Ints

    @classmethod
    def at(cls, target: Target, laplace: Laplace) -> "Chart":
        precisions = np.flatnonzero([parameter.name.startswith("tau_") for parameter in target.parameters])
        return cls(laplace.mode, laplace.root, precisions)

    def points(self, z: Floats) -> tuple[Floats, Floats]:
        """The target's points, and the log of the volume that the map gives them: minus infinity past zero."""
        steps = z @ self.root.T
        # The SD over that at the mode is sinh(angle), which is linear near zero and exponential far above.
        angle = np.arcsinh(1) - steps[:, self.precisions] / _ROOT_EIGHT
        is_inside = np.all(angle > 0, axis=1)
        angle[~is_inside] = 1.0
        steps[:, self.precisions] = -2 * np.log(np.sinh(angle))
        volume = np.linalg.slogdet(self.root)[1] - np.log(np.tanh(angle) * _ROOT_EIGHT / 2).sum(axis=1)
        return self.mode + steps, np.where(is_inside, volume, -np.inf)

    def along_principal_axes(self, count: int) -> tuple["Chart", Floats]:
        """The first `count` coordinates turned so that the widest direction leads; and those directions' SDs."""
        _, sds, axes = np.linalg.svd(self.root[:count, :count])
        return replace(self, root=np.hstack([self.root[:, :count] @ axes.T, self.root[:, count:]])), sds
