"""Integrates a standard normal vector z against non-Gaussian factors that depend on it linearly."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from inla_me.arrays import Floats
from inla_me.integrate import kernels
from inla_me.integrate.algebra import Entry, Matrix, Vector, apply, dot, inverse_root, total, transposed
from inla_me.integrate.rules import product_rule

_MOST_NEWTON_STEPS = 60
_SETTLED = 0.02
_METROPOLIS_STEPS = 12
_PROPOSAL_FREEDOM = 5


@dataclass(frozen=True)
class Tilt:
    """One factor: `a f(s) + b g(s)` at `s = mean + loadings . z`."""

    kernel: str
    a: Entry
    b: Entry
    mean: Floats
    loadings: Vector

    def at(self, z: Vector, *, derivatives: bool = False) -> Floats:
        return kernels.at_points(
            self.kernel, self.mean + dot(self.loadings, z), self.a, self.b, derivatives=derivatives
        )


@dataclass(frozen=True)
class Expectations:
    """Posterior means that concern one factor."""

    slope: Floats
    f: Floats
    g: Floats
    slope_times_z: Vector


@dataclass(frozen=True)
class Integral:
    log_value: Floats
    z: Vector
    zz: Matrix
    factors: list[Expectations]


def integrate(tilts: list[Tilt], nodes: int, *, moments: bool) -> Integral:
    if len(tilts) == 1:
        (tilt,) = tilts
        out = kernels.integrate(tilt.kernel, tilt.mean, tilt.loadings[0], tilt.a, tilt.b, nodes, moments=moments)
        if not moments:
            return Integral(out[0], [], [], [])
        return Integral(out[0], [out[4]], [[out[5]]], [Expectations(out[1], out[2], out[3], [out[6]])])
    log_value, z, weights = weighted_points(tilts, nodes)
    if not moments:
        return Integral(log_value, [], [], [])

    def mean(values: Floats) -> Floats:
        return np.sum(np.where(weights > 0, weights * values, 0.0), axis=0)

    factors = [
        Expectations(mean(slope), mean(f), mean(g), [mean(slope * each) for each in z])
        for _, slope, f, g, _ in (tilt.at(z, derivatives=True) for tilt in tilts)
    ]
    return Integral(log_value, [mean(each) for each in z], [[mean(one * other) for other in z] for one in z], factors)


def weighted_points(tilts: list[Tilt], nodes: int) -> tuple[Floats, Vector, Floats]:
    """The log integral; and points z, shape (points, draws, rows), with their posterior weights."""
    mode, root = _mode(tilts)
    standard, log_weights = product_rule(nodes, len(mode))
    z = _placed(mode, root, list(standard[:, :, None, None]))
    height = _log_height(tilts, z) + log_weights[:, None, None]
    peak = height.max(axis=0)
    weights = np.exp(height - peak)
    mass = weights.sum(axis=0)
    return peak + np.log(mass * np.prod([row[at] for at, row in enumerate(root)], axis=0)), z, weights / mass


def spread_points(tilts: list[Tilt], shares: Vector, nodes: int) -> tuple[Vector, Floats]:
    """Points z at these quantiles of a Student distribution at the mode, and weights whose mean is 1."""
    mode, root = _mode(tilts)
    standard, half = [special.stdtrit(_PROPOSAL_FREEDOM, each) for each in shares], (_PROPOSAL_FREEDOM + 1) / 2
    z = _placed(mode, root, standard)
    constant = np.log(_PROPOSAL_FREEDOM / (2 * np.pi)) / 2 + special.betaln(0.5, _PROPOSAL_FREEDOM / 2)
    thinning = total(constant + half * np.log1p(each**2 / _PROPOSAL_FREEDOM) for each in standard)
    volume = total(np.log(row[at]) for at, row in enumerate(root)) - integrate(tilts, nodes, moments=False).log_value
    return z, np.exp(_log_height(tilts, z) + thinning + volume)


def sample(tilts: list[Tilt], rng: np.random.Generator) -> Vector:
    """One posterior draw of z, by Metropolis steps with a Student proposal at the mode."""
    mode, root = _mode(tilts)
    current, current_ratio = mode, np.full(mode[0].shape, -np.inf)
    for _ in range(_METROPOLIS_STEPS):
        stretch = np.sqrt(_PROPOSAL_FREEDOM / rng.chisquare(_PROPOSAL_FREEDOM, mode[0].shape))
        standard = [stretch * rng.standard_normal(mode[0].shape) for _ in mode]
        z = _placed(mode, root, standard)
        ratio = _log_height(tilts, z) + (_PROPOSAL_FREEDOM + len(z)) / 2 * np.log1p(
            dot(standard, standard) / _PROPOSAL_FREEDOM
        )
        accepted = ratio + rng.exponential(size=ratio.shape) > current_ratio
        current = [np.where(accepted, new, old) for new, old in zip(z, current, strict=True)]
        current_ratio = np.where(accepted, ratio, current_ratio)
    return current


def sample_by_rejection(tilts: list[Tilt], rng: np.random.Generator) -> Vector:
    """Like `sample`, and several times as fast where the factors are gentle.

    A factor is concave, so it lies under its tangent, and a normal times that tangent is a shifted normal. A proposal
    from it that is accepted is an exact draw. The rest are left to `sample`.
    """
    mode, _ = _mode(tilts)
    shape, at_mode = mode[0].shape, [tilt.at(mode, derivatives=True) for tilt in tilts]
    slope = [total(x[1] * tilt.loadings[i] for x, tilt in zip(at_mode, tilts, strict=True)) for i in range(len(mode))]
    z = [each + rng.standard_normal(shape) for each in slope]
    tangent = total(x[0] for x in at_mode) + dot(slope, [new - old for new, old in zip(z, mode, strict=True)])
    is_left = ~(tangent - total(tilt.at(z)[0] for tilt in tilts) < rng.exponential(size=shape))

    def left(values: Entry) -> Floats:
        return np.broadcast_to(values, shape)[is_left][None]

    if is_left.any():
        rest = [Tilt(x.kernel, left(x.a), left(x.b), left(x.mean), [left(each) for each in x.loadings]) for x in tilts]
        for whole, part in zip(z, sample(rest, rng), strict=True):
            whole[is_left] = part[0]
    return z


def _placed(mode: Vector, root: Matrix, standard: Vector) -> Vector:
    return [centre + shift for centre, shift in zip(mode, apply(root, standard), strict=True)]


def _log_height(tilts: list[Tilt], z: Vector) -> Floats:
    return total(tilt.at(z)[0] for tilt in tilts) - 0.5 * dot(z, z)


def _mode(tilts: list[Tilt]) -> tuple[Vector, Matrix]:
    """The mode, and a root of the inverse curvature there. Each row halves its own step until it gains."""
    shape = np.broadcast_shapes(*(tilt.mean.shape for tilt in tilts))
    size = range(len(tilts[0].loadings))
    z = [np.zeros(shape) for _ in size]
    last, last_height, reach = z, np.full(shape, -np.inf), np.full(shape, 2.0)
    for _ in range(_MOST_NEWTON_STEPS):
        values = [tilt.at(z, derivatives=True) for tilt in tilts]
        height = total(value[0] for value in values) - 0.5 * dot(z, z)
        pull = [total(value[1] * t.loadings[i] for value, t in zip(values, tilts, strict=True)) - z[i] for i in size]
        curvature = [
            [
                (i == j) - total(v[4] * t.loadings[i] * t.loadings[j] for v, t in zip(values, tilts, strict=True))
                for j in size
            ]
            for i in size
        ]
        root = inverse_root(curvature)
        whitened = apply(transposed(root), pull)
        step = apply(root, whitened)
        lost = height < last_height - 1e-9
        if not np.any(lost | (dot(whitened, whitened) > _SETTLED)):
            return [at + move for at, move in zip(z, step, strict=True)], root
        longest = np.max([np.abs(dot(tilt.loadings, step)) + np.zeros(shape) for tilt in tilts], axis=0)
        fraction = reach / np.maximum(longest, reach)
        moved = [
            np.where(lost, (old + at) / 2, at + fraction * move) for old, at, move in zip(last, z, step, strict=True)
        ]
        last = [np.where(lost, old, at) for old, at in zip(last, z, strict=True)]
        z, last_height, reach = moved, np.where(lost, last_height, height), reach * np.where(lost, 0.5, 1.5)
    return z, root
