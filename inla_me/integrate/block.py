"""A block's log-likelihood with its latent values integrated out, and the gradient of that.

The Gaussian factors make the unknowns normal: `mean + root @ xi`, with xi standard. The other factors
depend on a few orthonormal combinations z of xi, which are integrated numerically. By Fisher's identity the
gradient is the posterior mean of the gradient with the unknowns given, so it needs only their moments.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from operator import iadd

import numpy as np

from inla_me.arrays import Floats
from inla_me.design.types import FieldTerm
from inla_me.distributions import Terms
from inla_me.integrate import kernels, tilt
from inla_me.integrate.algebra import (
    Entry,
    Matrix,
    Vector,
    apply,
    dot,
    inverse_root,
    orthonormal_basis,
    times,
    total,
    transposed,
)
from inla_me.integrate.layout import Block, BlockFactor
from inla_me.integrate.tilt import Expectations, Tilt

# Draws of the random effects by field, each of shape (draws, size).
Effects = Mapping[int, Floats]

_LOG_TWO_PI = math.log(2 * math.pi)


def multiplier(values: Floats, parameter: int | None) -> Entry:
    return 1.0 if parameter is None else values[:, parameter, None]


def effect_value(term: FieldTerm, effects: Effects) -> Floats:
    return np.take(effects[term.field], term.index, axis=1) * term.weight


def _is_narrow(entry: Entry) -> bool:
    """Whether it is the same in every unit."""
    return np.shape(entry)[-1:] in ((), (1,))


@dataclass(frozen=True)
class _Linear:
    """A factor's predictor: `base + slopes . unknowns`."""

    factor: BlockFactor
    base: Entry
    slopes: Vector

    @classmethod
    def of(cls, factor: BlockFactor, unknowns: int, values: Floats, effects: Effects) -> "_Linear":
        parts = [
            factor.offset,
            *(times(multiplier(values, t.parameter), effect_value(t, effects)) for t in factor.effects),
        ]
        if factor.parameters:
            parts.append(values[:, factor.parameters] @ factor.columns)
        slopes = [
            total(
                times(multiplier(values, term.parameter), term.weight) for term in factor.latents if term.unknown == at
            )
            for at in range(unknowns)
        ]
        return cls(factor, total(parts), slopes)

    def at(self, unknowns: Vector) -> Entry:
        return total([self.base, *map(times, self.slopes, unknowns)])


class BlockState:
    """A block at some draws of the parameters, shape (draws, parameters)."""

    def __init__(self, block: Block, values: Floats, effects: Effects) -> None:
        self.block, self._values, self._effects = block, values, effects
        self.shape = (len(values), len(block.units))
        size = range(len(block.unknowns))
        linears = [_Linear.of(factor, len(size), values, effects) for factor in block.factors]
        self._gaussian = [
            (linear, times(linear.factor.weight, values[:, linear.factor.own] if linear.factor.own else 1.0))
            for linear in linears
            if linear.factor.is_gaussian
        ]
        self._others = [
            (linear, linear.factor.family.terms(linear.factor.response, values[:, linear.factor.own]))
            for linear in linears
            if not linear.factor.is_gaussian
        ]
        pulls = [[times(precision, linear.slopes[k]) for linear, precision in self._gaussian] for k in size]
        self.root = inverse_root(
            [[dot(pull, [lin.slopes[k] for lin, _ in self._gaussian]) for k in size] for pull in pulls]
        )
        self._covariance = [apply(self.root, row) for row in self.root]
        gains = [apply(transposed(pulls), [-entry for entry in row]) for row in self._covariance]
        self.mean = apply(gains, [linear.base for linear, _ in self._gaussian])
        self.tilts, self.basis = self._tilts()

    def _argument(self, linear: _Linear, terms: Terms) -> Floats:
        eta, basis = linear.at(self.mean), self.block.basis
        if basis is None:
            scaled = times(terms.scale, eta)
        else:
            eta = eta + np.zeros(len(basis))
            scaled = times(terms.scale, eta) @ basis if _is_narrow(terms.scale) else eta @ basis * terms.scale
        argument = total([scaled, terms.shift])
        return argument if np.shape(argument) == self.shape else np.broadcast_to(argument, self.shape)

    def _tilts(self) -> tuple[list[Tilt], Matrix]:
        """The non-Gaussian factors in terms of z, and each z as a combination of xi."""
        tilting = [(linear, terms) for linear, terms in self._others if linear.factor.latents]
        directions = [
            [times(t.scale, entry) for entry in apply(transposed(self.root), lin.slopes)] for lin, t in tilting
        ]
        dimension = self.block.dimension
        if dimension == len({term.unknown for linear, _ in tilting for term in linear.factor.latents}):
            basis = [[float(i == j) for j in range(len(self.mean))] for i in range(dimension)]
        else:
            basis = orthonormal_basis(directions)
        tilts = [
            Tilt(
                str(linear.factor.family.kernel),
                terms.a,
                terms.b,
                self._argument(linear, terms),
                apply(basis, direction),
            )
            for (linear, terms), direction in zip(tilting, directions, strict=True)
        ]
        return tilts, basis

    def _at_known(self, linear: _Linear, terms: Terms, *, derivatives: bool) -> Floats:
        kernel = str(linear.factor.family.kernel)
        return kernels.at_points(kernel, self._argument(linear, terms), terms.a, terms.b, derivatives=derivatives)

    def _parts(self, nodes: int) -> tuple[Vector, list[tuple[Entry, Entry]]]:
        """The log-likelihood is the sum of the first list, less half of each precision times residual squared."""
        logs = [np.log(precision) / 2 for _, precision in self._gaussian]
        logs += [np.log(row[at]) for at, row in enumerate(self.root)]
        constant = total([*logs, _LOG_TWO_PI / 2 * (len(self.mean) - len(self._gaussian))])
        parts = [times(constant, self.block.counts), *(terms.constant for _, terms in self._others)]
        parts += [self._at_known(lin, t, derivatives=False)[0] for lin, t in self._others if not lin.factor.latents]
        if self.tilts:
            parts.append(tilt.integrate(self.tilts, nodes, moments=False).log_value)
        return parts, [(precision, linear.at(self.mean)) for linear, precision in self._gaussian]

    def by_unit(self, nodes: int) -> Floats:
        parts, residuals = self._parts(nodes)
        if self.block.basis is None or not residuals:
            squares = (-0.5 * precision * residual * residual for precision, residual in residuals)
            return np.broadcast_to(total([*parts, *squares]), self.shape)
        scaled = np.empty((len(residuals), len(self._values), len(self.block.basis)))
        for each, (precision, residual) in zip(scaled, residuals, strict=True):
            each[:] = np.sqrt(precision / 2) * residual
        spread = (scaled.reshape(-1, scaled.shape[2]) @ self.block.basis).reshape(-1, *self.shape)
        result = reduce(iadd, np.square(spread, out=spread))
        return np.subtract(total(parts), result, out=result)

    def summed(self, nodes: int) -> Floats:
        parts, residuals = self._parts(nodes)
        result = np.zeros(len(self._values))
        for part in parts:
            result += self._row_sum(part)
        for precision, residual in residuals:
            if self.block.basis is not None:
                residual = (residual + np.zeros((1, len(self.block.basis)))) @ self.block.basis_root
            if self.block.basis is not None or (np.shape(residual) == self.shape and _is_narrow(precision)):
                result -= 0.5 * np.ravel(precision) * np.vecdot(residual, residual)
            else:
                result -= 0.5 * self._row_sum(precision * residual * residual)
        return result

    def _row_sum(self, entry: Entry) -> Entry:
        entry = np.atleast_2d(entry)
        return entry.sum(axis=1) * (self.shape[1] / entry.shape[1])

    def z_loadings(self) -> Matrix:
        """How each unknown depends on z."""
        return [apply(self.basis, row) for row in self.root]

    def gradient(self, nodes: int, weights: Floats | float = 1.0) -> Floats:
        """Of the weighted sum of the units' log-likelihoods, shape (draws, parameters)."""
        mean, covariance, loadings = self.mean, self._covariance, self.z_loadings()
        expectations = []
        if self.tilts:
            integral = tilt.integrate(self.tilts, nodes, moments=True)
            z, expectations = integral.z, integral.factors
            mean = [centre + shift for centre, shift in zip(mean, apply(loadings, z), strict=True)]
            change = [[zz - z[i] * z[j] - (i == j) for j, zz in enumerate(row)] for i, row in enumerate(integral.zz)]
            covariance = [
                [entry + dot(loadings[k], apply(change, loadings[j])) for j, entry in enumerate(row)]
                for k, row in enumerate(covariance)
            ]
        gradient = np.zeros_like(self._values)
        for linear, precision in self._gaussian:
            self._add_gaussian(gradient, weights, linear, precision, mean, covariance)
        remaining = iter(expectations)
        for linear, terms in self._others:
            if linear.factor.latents:
                expected = next(remaining)
            else:
                expected = Expectations(*self._at_known(linear, terms, derivatives=True)[1:4], slope_times_z=[])  # type: ignore[misc]
            self._add_other(gradient, weights, linear, terms, expected, loadings)
        return gradient

    def _add_gaussian(
        self, gradient: Floats, weights: Entry, linear: _Linear, precision: Entry, mean: Vector, covariance: Matrix
    ) -> None:
        residual = linear.at(mean)
        spread = [times(self.block.counts, entry) for entry in apply(covariance, linear.slopes)]
        score = -precision * residual
        needed = {term.unknown for term in linear.factor.latents if term.parameter is not None}
        by_unknown = {at: score * mean[at] - precision * spread[at] for at in needed}
        self._add_coefficients(gradient, weights, linear.factor, score, by_unknown)
        for own in linear.factor.own:
            change = total([self.block.counts, score * residual, -precision * dot(spread, linear.slopes)])
            gradient[:, own] += self._row_sum(times(weights, change)) / (2 * self._values[:, own])

    def _add_other(
        self, gradient: Floats, weights: Entry, linear: _Linear, terms: Terms, expected: Expectations, loadings: Matrix
    ) -> None:
        factor = linear.factor
        slope_times_unknown = {
            term.unknown: expected.slope * self.mean[term.unknown] + dot(loadings[term.unknown], expected.slope_times_z)
            for term in factor.latents
        }
        by_unknown = {at: times(terms.scale, entry) for at, entry in slope_times_unknown.items()}
        self._add_coefficients(gradient, weights, factor, times(terms.scale, expected.slope), by_unknown)
        if factor.own:
            through_unknowns = (linear.slopes[at] * entry for at, entry in slope_times_unknown.items())
            by_scale = total([expected.slope * linear.base, *through_unknowns])
            by = Terms(*(times(weights, each) for each in (expected.f, expected.g, by_scale, expected.slope, 1.0)))
            gradient[:, factor.own] += factor.family.own_gradient(factor.response, self._values[:, factor.own], by)

    def _add_coefficients(
        self,
        gradient: Floats,
        weights: Entry,
        factor: BlockFactor,
        score: Entry,
        score_times_unknown: Mapping[int, Entry],
    ) -> None:
        score = np.broadcast_to(times(weights, score), self.shape)
        gradient[:, factor.parameters] += score @ factor.columns.T
        for term in factor.latents:
            if term.parameter is not None:
                gradient[:, term.parameter] += self._row_sum(
                    times(weights, term.weight * score_times_unknown[term.unknown])
                )
        for effect in factor.effects:
            if effect.parameter is not None:
                gradient[:, effect.parameter] += self._row_sum(score * effect_value(effect, self._effects))
