"""Random numbers in the chains' own layout, with shape (chains, count)."""

import math

import numpy as np

from inla_me.arrays import Floats
from inla_me.integrate.abreast import can_run, over_rows
from inla_me.integrate.kernels import Lanes, intrinsic, log, polynomial

_WORTH_A_LOOP = 6000
_SINE_SERIES = [(-1) ** at / math.factorial(2 * at + 1) for at in range(8)]
_COSINE_SERIES = [(-1) ** at / math.factorial(2 * at) for at in range(9)]


def _box_muller(uniforms: list[Lanes], _: list[Lanes]) -> tuple[list[Lanes], list[Lanes]]:
    radius = intrinsic("sqrt", abs(2 * log(1 - uniforms[0])))
    half = math.pi * (uniforms[1] - 0.5)  # of the angle, which keeps the series short
    sine, cosine = half * polynomial(_SINE_SERIES, half * half), polynomial(_COSINE_SERIES, half * half)
    return [radius * (cosine * cosine - sine * sine), 2 * radius * sine * cosine], []


def normals(rng: np.random.Generator, chains: int, count: int) -> Floats:
    """Many are drawn by Box and Muller's (1958) transformation, which in vectors beats NumPy's method."""
    if chains * count < _WORTH_A_LOOP or not can_run(chains):
        return rng.standard_normal((count, chains)).T
    uniforms = rng.random((2, (count + 1) // 2, chains)).swapaxes(1, 2)
    return over_rows(_box_muller, uniforms, [])[0].swapaxes(1, 2).reshape(-1, chains)[:count].T


def _minus_log(uniforms: list[Lanes], _: list[Lanes]) -> tuple[list[Lanes], list[Lanes]]:
    return [abs(log(1 - uniforms[0]))], []


def exponentials(rng: np.random.Generator, chains: int, count: int) -> Floats:
    if chains * count < _WORTH_A_LOOP or not can_run(chains):
        return rng.standard_exponential((count, chains)).T
    return over_rows(_minus_log, rng.random((1, count, chains)).swapaxes(1, 2), [])[0][0]
