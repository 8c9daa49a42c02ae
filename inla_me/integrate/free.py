"""Some of a design's parameters, mapped to the real line, with their prior there."""

from collections.abc import Iterable

import numpy as np

from inla_me.arrays import Floats
from inla_me.design.types import Design
from inla_me.distributions.kernels import LOG_ROOT_TWO_PI
from inla_me.spec.priors import Beta, Gamma, LogNormal, Normal, from_free, slope_from_free, to_free


class Free:
    """A point has shape (draws, these parameters), and values have shape (draws, all parameters)."""

    def __init__(self, design: Design, positions: Iterable[int]) -> None:
        self._design = design
        order = [at for at in dict.fromkeys(design.underlying([*positions])) if not design.parameters[at].is_fixed]
        self.positions, parameters = np.array(order, dtype=int), [design.parameters[at] for at in order]
        supports = np.array([parameter.support for parameter in parameters])
        self.is_bounded = np.array([parameter.support != "real" for parameter in parameters], dtype=bool)
        self._bounded = [(support, np.flatnonzero(supports == support)) for support in sorted({*supports} - {"real"})]
        # Most priors are normal on the real line, and are evaluated together.
        self._means, self.normal_precisions = np.zeros((2, len(order)))
        self._others: list[tuple[int, Gamma | Beta]] = []
        for at, prior in enumerate(parameter.scaled_prior for parameter in parameters):
            match prior:
                case Normal(mean, sd) | LogNormal(mean, sd):
                    self._means[at], self.normal_precisions[at] = mean, sd**-2
                case Gamma() | Beta():
                    self._others.append((at, prior))
        self._constant = np.sum(np.log(self.normal_precisions[self.normal_precisions > 0]) / 2 - LOG_ROOT_TWO_PI)
        shift = design.time_shift
        is_shifted = shift and shift.intercept in order and not design.parameters[shift.intercept].prior_is_default
        self._shift, self._order = shift if is_shifted else None, order

    def __len__(self) -> int:
        return len(self.positions)

    def point(self, values: Floats) -> Floats:
        point = values.take(self.positions, axis=1)
        for support, at in self._bounded:
            point[:, at] = to_free(point[:, at], support)
        return point

    def values(self, point: Floats, others: Floats) -> Floats:
        values = others.copy()
        values[:, self.positions] = point
        for support, at in self._bounded:
            values[:, self.positions[at]] = from_free(point[:, at], support)
        return self._design.completed(values)

    def pulled_back(self, gradient: Floats, values: Floats) -> Floats:
        """From a gradient by the values to one by the point."""
        gradient = self._design.pulled_back(gradient, values).take(self.positions, axis=1)
        for support, at in self._bounded:
            gradient[:, at] *= slope_from_free(values.take(self.positions[at], axis=1), support)
        return gradient

    def log_prior(self, point: Floats, values: Floats) -> tuple[Floats, Floats]:
        """And its gradient."""
        gaps = self._means - point
        if shift := self._shift:
            intercept, moved = self._order.index(shift.intercept), values[:, shift.shape] * shift.log_divisor
            gaps[:, intercept] += moved
        gradient = gaps * self.normal_precisions
        density = self._constant - 0.5 * np.vecdot(gradient, gaps)
        for at, prior in self._others:
            part, gradient[:, at] = prior.free_log_density(point[:, at])
            density += part
        if shift and shift.shape in self._order:
            gradient[:, self._order.index(shift.shape)] -= gradient[:, intercept] * moved
        return density, gradient
