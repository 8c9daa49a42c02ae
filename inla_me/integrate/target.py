"""The posterior of the free parameters, each mapped to the real line."""

from copy import copy

import numpy as np

from inla_me.arrays import Floats
from inla_me.design.types import Design, TrueValue
from inla_me.integrate.cases import is_linear_given_categories
from inla_me.integrate.gridded import GriddedLikelihood
from inla_me.integrate.groups import GroupedLikelihood
from inla_me.integrate.likelihood import Likelihood
from inla_me.integrate.partial_correlations import PartialCorrelations
from inla_me.integrate.product_rule import ProductLikelihood
from inla_me.integrate.subjects.likelihood import SubjectLikelihood
from inla_me.integrate.weighted import row_likelihood
from inla_me.progress import checkpoint
from inla_me.sample.density import Layout
from inla_me.spec.priors import Fixed, Normal, from_free, slope_from_free, to_free

# The SD, over the posterior, of the error in the log-likelihood. It bounds the bias of a mean, in SDs.
_QUADRATURE_TOLERANCE = 0.015
PROBES = 32


def _likelihood(
    design: Design, gridded: TrueValue | None
) -> Likelihood | GroupedLikelihood | GriddedLikelihood | ProductLikelihood | SubjectLikelihood:
    if design.subjects is not None:
        return SubjectLikelihood(design)
    if gridded:
        return ProductLikelihood(design) if gridded.function else GriddedLikelihood(design, gridded)
    return GroupedLikelihood(design) if design.effects else row_likelihood(design)


class Target:
    """A `Density` for the samplers. The `bending` parameters come first in its points."""

    def __init__(self, design: Design, gridded: TrueValue | None = None) -> None:
        """`gridded` is the true value, if any, that is summed over fixed nodes."""
        self.design, self.gridded = design, gridded
        self.likelihood = _likelihood(design, gridded)
        parameters = design.parameters
        multipliers = {term.parameter for level in design.levels for term in level.predictor.terms}
        products = (product for level in design.levels for product in level.predictor.products)
        multipliers |= {product.parameter for product in products if not is_linear_given_categories(design, product)}

        def rank(at: int) -> int:
            if parameters[at].support != "real":
                return 0
            return 1 if at in multipliers else 2

        self._order = sorted(design.free.tolist(), key=rank)
        self._coordinates = {parameter: at for at, parameter in enumerate(self._order)}
        self.dimension = len(self._order)
        self._partials = PartialCorrelations(design, self.coordinate)
        # Variances, and coefficients of latent values: given these, the rest is close to normal.
        self.bending = sum(rank(at) < 2 for at in self._order)
        self.constrained = sum(rank(at) == 0 for at in self._order)
        self.parameters = [parameters[at] for at in self._order]
        self._precisions = tuple(at for at in range(self.constrained) if self.parameters[at].name.startswith("tau_"))
        self._starts = np.array([parameter.start for parameter in parameters])
        self._fixed = np.flatnonzero([parameter.is_fixed for parameter in parameters])
        shift = design.time_shift
        self._shift = shift if shift and not parameters[shift.intercept].prior_is_default else None
        self._slope: Floats = np.zeros(self.dimension)
        # Coefficients can be many, so their priors are taken together.
        normals = [each.scaled_prior for each in self.parameters[self.constrained :]]
        self._means, self._sds = np.array([(p.mean, p.sd) for p in normals if isinstance(p, Normal)]).reshape(-1, 2).T
        self._log_constant = float(np.sum(np.log(self._sds * np.sqrt(2 * np.pi))))

    @property
    def layout(self) -> Layout:
        rows, cost = self.design.row_count, self.likelihood.size
        return Layout(self.dimension, self.bending, self.constrained, self._precisions, rows, cost)

    def coordinate(self, parameter: int) -> int | None:
        """Where a parameter of the design lies in a point. None if it is fixed."""
        return self._coordinates.get(parameter)

    def tilted(self, slope: Floats) -> "Target":
        """This log density plus a linear function."""
        other = copy(self)
        other._slope = slope
        return other

    def start(self) -> Floats:
        return self._partials.from_plain(np.array([to_free(np.array(x.start), x.support) for x in self.parameters]))

    def values(self, points: Floats) -> Floats:
        checkpoint()
        # A parameter's draws lie together in memory, as that is how they are read.
        values = np.empty((len(self._starts), len(points)))
        values[self._fixed] = self._starts[self._fixed, None]
        values[self._order] = self.reported(points)
        return self.design.completed(values.T)

    def reported(self, points: Floats) -> Floats:
        """The free parameters on their own scales, shape (dimension, draws)."""
        values = np.array(self._partials.plain(points)[0].T, order="C")
        for at in range(self.constrained):
            values[at] = from_free(values[at], self.parameters[at].support)
        return values

    def tune(self, probes: Floats, *, afresh: bool = False, slack: float = 1.0) -> float:
        """Choose the quadrature's nodes at points from the posterior, and return the error that remains."""
        return self.likelihood.tune(self.values(probes), slack * _QUADRATURE_TOLERANCE, afresh=afresh)

    def _prior(self, points: Floats, values: Floats) -> tuple[Floats, Floats]:
        points = np.array(points.T, order="C")
        if shift := self._shift:
            intercept, moved = self._order.index(shift.intercept), values[:, shift.shape] * shift.log_divisor
            points[intercept] -= moved
        scores = (points[self.constrained :] - self._means[:, None]) / self._sds[:, None]
        density, slopes = -np.einsum("ij,ij->j", scores, scores) / 2 - self._log_constant, np.empty_like(points)
        slopes[self.constrained :] = -scores / self._sds[:, None]
        for at, parameter in enumerate(self.parameters[: self.constrained]):
            prior = parameter.scaled_prior
            assert not isinstance(prior, Fixed)
            part, slopes[at] = prior.free_log_density(points[at])
            density += part
        if shift and shift.shape in self._order:
            slopes[self._order.index(shift.shape)] -= slopes[intercept] * moved
        return density, slopes.T

    def log_density(self, points: Floats, power: float = 1.0) -> Floats:
        """With the likelihood raised to `power`. Minus infinity where numbers overflow, far outside the posterior."""
        values, (plain, log_jacobian) = self.values(points), self._partials.plain(points)
        density = power * self.likelihood.value(values) + self._prior(plain, values)[0] + points @ self._slope
        density += log_jacobian
        return np.where(np.isfinite(density), density, -np.inf)

    def gradient(self, points: Floats) -> Floats:
        values = self.values(points)
        gradient = self.design.pulled_back(self.likelihood.gradient(values), values)[:, self._order]
        for at in range(self.constrained):
            gradient[:, at] *= slope_from_free(values[:, self._order[at]], self.parameters[at].support)
        gradient = gradient + self._prior(self._partials.plain(points)[0], values)[1]
        return self._partials.pulled_back(gradient, points) + self._slope
