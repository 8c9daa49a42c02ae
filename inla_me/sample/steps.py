"""Single transitions of many chains at once, for use inside a Gibbs sweep. Points have shape (chains, dimension)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from inla_me.arrays import Bools, Floats

# A quarter turn gives an independent draw from a normal. A little more offsets the lag of Gibbs sampling.
_TURNS = (1.6, 2.3)
_TURNS_FAR_FROM_NORMAL = (2.0, 3.0)  # there the mean curvature makes the density seem narrower than it is
_HAMILTONIAN_ACCEPTANCE = 0.8
_ACCEPTANCE_OF_FEW_LEAPS = 0.92
_MOST_LEAPS = 24
_LATTICE_POINTS = 20
_MOST_HALVINGS = 8
MOST_NEWTON_STEPS = 6
# Landing a little on the far side of the mean keeps a normal as it is, and offsets the lag of Gibbs sampling.
OVERSHOOT = 0.4
_LATTICE_OVERSHOOT = 0.55


class Whitening(Protocol):
    """See `Metric`."""

    def allowed(self, whitened: Floats) -> Floats: ...

    def whiten(self, gradient: Floats) -> Floats: ...

    def colour(self, whitened: Floats) -> Floats: ...


@dataclass(frozen=True)
class Diagonal:
    """The whitening of independent coordinates."""

    sds: Floats

    def allowed(self, whitened: Floats) -> Floats:
        return whitened

    def whiten(self, gradient: Floats) -> Floats:
        return self.sds * gradient

    colour = whiten


@dataclass(frozen=True)
class Dense:
    """The whitening of coordinates whose covariance is `root @ root.T`."""

    root: Floats

    def allowed(self, whitened: Floats) -> Floats:
        return whitened

    def whiten(self, gradient: Floats) -> Floats:
        return gradient @ self.root

    def colour(self, whitened: Floats) -> Floats:
        return whitened @ self.root.T


def climbed(
    start: Floats, density_at: Callable[[Floats], tuple[Floats, Floats]], metric: Whitening, is_bounded: Bools
) -> Floats:
    """A damped Newton step of each chain that is too far out to be a draw. It is no Markov step: it is for warming up.

    `density_at` gives the log density and its gradient. The coordinates that stand for bounded parameters move by
    at most 1, as their far tails can be higher than the start, and yet too flat to come back from.
    """
    height, gradient = density_at(start)
    whitened, end = metric.whiten(gradient), start.copy()
    is_waiting = np.vecdot(whitened, whitened) > 2 * start.shape[1] + 20
    step = metric.colour(whitened)
    step /= np.abs(step[:, is_bounded]).max(axis=1, keepdims=True, initial=1.0)
    for halvings in range(_MOST_HALVINGS):
        if not is_waiting.any():
            break
        tried = np.where(is_waiting[:, None], start + step / 2**halvings, end)
        is_higher = is_waiting & (density_at(tried)[0] > height)
        end[is_higher] = tried[is_higher]
        is_waiting &= ~is_higher
    return end


def is_accepted(log_ratio: Floats, rng: np.random.Generator) -> Bools:
    """Metropolis's rule. A ratio that is not a number is a rejection."""
    return np.isfinite(log_ratio) & (log_ratio > -rng.standard_exponential(len(log_ratio)))


def acceptance(log_ratio: Floats) -> float:
    return float(np.mean(np.where(np.isfinite(log_ratio), np.exp(np.minimum(log_ratio, 0)), 0.0)))


def leap(
    point: Floats,
    gradient: Floats,
    gradient_at: Callable[[Floats], Floats],
    metric: Whitening,
    largest_angle: float,
    rng: np.random.Generator,
    turns: tuple[float, float] | None = None,
) -> tuple[Floats, Floats]:
    """A Hamiltonian trajectory's end, and the kinetic energy lost on the way. `gradient_at` is last called there.

    These are leapfrog steps (Neal, 2011), sized to turn a normal with the metric's precision by an exact angle.
    So the error comes only from where the target differs from it, and one step is often enough.
    """
    turn = rng.uniform(*(turns or (_TURNS if largest_angle > 1 else _TURNS_FAR_FROM_NORMAL)))
    leaps = min(math.ceil(turn / largest_angle), _MOST_LEAPS)
    # An occasional short step gets a chain out of a region that is narrower than the metric expects.
    angle = min(turn / leaps, largest_angle) * np.minimum(1.0, 12 * rng.random((len(point), 1)))
    kick, drift = np.tan(angle / 2), np.sin(angle)
    first = metric.allowed(rng.standard_normal(point.shape))
    momentum = first + kick * metric.whiten(gradient)
    for left in reversed(range(leaps)):
        point = point + metric.colour(drift * momentum)
        momentum += (2 if left else 1) * kick * metric.whiten(gradient_at(point))
    return point, (np.vecdot(first, first) - np.vecdot(momentum, momentum)) / 2


def lattice_step(
    heights_at: Callable[[Floats], Floats], chains: int, sd: float, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """A step of one coordinate, whose SD is roughly known, and that SD as each chain found it.

    `heights_at` gives the log density after steps of shape (chains, points). The points are a lattice that is laid at
    random around the present one, so a draw from among them is exact. It leans to the far side of their median.
    This is a griddy Gibbs step (Ritter and Tanner, 1992), with Adler's (1981) over-relaxation of its normal score.
    """
    own, chain = rng.integers(_LATTICE_POINTS, size=chains), np.arange(chains)
    steps = (np.arange(_LATTICE_POINTS) - own[:, None]) * sd * rng.uniform(0.5, 0.9, (chains, 1))
    heights = np.fmax(heights_at(steps), -1e300)
    shares = np.exp(heights - heights.max(axis=1, keepdims=True))
    shares /= shares.sum(axis=1, keepdims=True)
    below = np.cumsum(shares, axis=1)
    score = special.ndtri(np.clip(below[chain, own] - shares[chain, own] * rng.random(chains), 1e-15, 1 - 1e-15))
    score = (1 - _LATTICE_OVERSHOOT**2) ** 0.5 * rng.standard_normal(chains) - _LATTICE_OVERSHOOT * score
    chosen = np.sum(below[:, :-1] < special.ndtr(score)[:, None] * below[:, -1:], axis=1)
    spread = np.vecdot(shares, (steps - np.vecdot(shares, steps)[:, None]) ** 2)
    return np.where(shares[chain, chosen] > shares[chain, own] * 1e-30, steps[chain, chosen], 0.0), np.sqrt(spread)


def adapted_angle(angle: float, log_ratio: Floats, aim: float = _HAMILTONIAN_ACCEPTANCE) -> float:
    return float(np.clip(angle * math.exp(0.6 * (acceptance(log_ratio) - aim)), 1e-3, 2.5))


def adapted_block_angle(angle: float, log_ratio: Floats) -> float:
    """For a step that is often taken in one leap. Its rejections gather in the tails, where a second leap pays well."""
    aim = _ACCEPTANCE_OF_FEW_LEAPS if angle > 1 else _HAMILTONIAN_ACCEPTANCE
    return float(np.clip(angle * math.exp(1.3 * (acceptance(log_ratio) - aim)), 1e-3, 2.5))


@dataclass(frozen=True)
class Walk:
    """A random-walk proposal, whose steps are `stride * root @ noise`."""

    root: Floats
    stride: float = 1.0

    def step(self, chains: int, rng: np.random.Generator) -> Floats:
        """Steps of nearly equal length waste fewer proposals than normal ones."""
        noise = rng.standard_normal((chains, self.root.shape[1]))
        lengths = self.stride * rng.uniform(0.5, 1.5, (chains, 1))
        return noise * (lengths / np.linalg.norm(noise, axis=1, keepdims=True)) @ self.root.T

    def adapted(self, log_ratio: Floats) -> "Walk":
        return Walk(self.root, self.stride * math.exp(0.8 * (acceptance(log_ratio) - 0.35)))

    def shaped_like(self, points: Floats) -> "Walk":
        """With the covariance of these points, and steps of about the same size as before."""
        covariance = np.atleast_2d(np.cov(points.T))
        root = np.linalg.cholesky(0.9 * covariance + np.diag(0.1 * np.diag(covariance) + 1e-8))
        return Walk(root, self.stride * math.exp(np.mean(np.log(np.diag(self.root) / np.diag(root)))))
