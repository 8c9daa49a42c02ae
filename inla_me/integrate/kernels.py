"""The compiled inner loops: a likelihood kernel at points, and integrated against a normal density."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from inla_me.arrays import Floats
from inla_me.integrate.machine_code import obstacle
from inla_me.integrate.rules import rule

if TYPE_CHECKING or not obstacle():
    from inla_me.integrate import lanes
else:
    from inla_me.integrate import plain_lanes as lanes

Lanes = lanes.Lanes
Loop = lanes.Loop
Table = lanes.Table
Variable, repeat, is_nowhere, where = lanes.Variable, lanes.repeat, lanes.is_nowhere, lanes.where
exp, log, polynomial, intrinsic = lanes.exp, lanes.log, lanes.polynomial, lanes.intrinsic

_MOST_NEWTON_STEPS = 80
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_TAIL_DEGREE = 21

# Each kernel returns f and g (see `Terms`), and the first two derivatives of a f + b g. What is not used of them
# is not compiled.
_Values = tuple[Lanes, Lanes, Lanes, Lanes]
_Kernel = Callable[[Lanes, Lanes, Lanes], _Values]


def _exp_kernel(s: Lanes, a: Lanes, b: Lanes) -> _Values:
    rate = exp(s)
    return s, -rate, a - b * rate, -b * rate


def _logit_kernel(s: Lanes, a: Lanes, b: Lanes) -> _Values:
    small = exp(-abs(s))
    larger = 1 / (1 + small)
    share = where(s > 0, larger, small * larger)
    return s, -where(s > 0, s, 0.0) - log(1 + small), a - b * share, -b * small * larger * larger


@cache
def _tail_series() -> list[float]:
    """The normal tail beyond x is `t exp(-x^2 / 2)` times this polynomial in `2 t - 1`, with `t = 4 / (4 + x)`."""
    u = np.polynomial.chebyshev.chebpts1(_TAIL_DEGREE + 1)
    t = (u + 1) / 2
    series = np.polynomial.chebyshev.chebfit(u, special.erfcx((4 / t - 4) / math.sqrt(2)) / (2 * t), _TAIL_DEGREE)
    return np.polynomial.chebyshev.cheb2poly(series).tolist()


def normal_tail(s: Lanes) -> tuple[Lanes, Lanes]:
    """Two numbers whose product is the tail beyond `abs(s)`. The second is `exp(-s^2 / 2)`."""
    t = 4 / (4 + abs(s))
    return t * polynomial(_tail_series(), 2 * t - 1), exp(-0.5 * s * s)


def _probit_kernel(s: Lanes, a: Lanes, b: Lanes) -> _Values:
    ratio, bell = normal_tail(s)
    larger = 1 - ratio * bell
    log_smaller, log_larger = log(ratio) - 0.5 * s * s, log(larger)
    # The normal density over each of the two probabilities.
    steep, gentle = math.exp(-_LOG_ROOT_TWO_PI) / ratio, math.exp(-_LOG_ROOT_TWO_PI) * bell / larger
    f, g = where(s > 0, log_larger, log_smaller), where(s > 0, log_smaller, log_larger)
    up, down = where(s > 0, gentle, steep), where(s > 0, steep, gentle)
    return f, g, a * up - b * down, -a * up * (s + up) - b * down * (down - s)


def _cloglog_kernel(s: Lanes, a: Lanes, b: Lanes) -> _Values:
    rate = exp(s)
    is_small = rate < 1e-4
    share = 1 - exp(-rate)
    f = where(is_small, s - rate * (0.5 - rate / 24), log(share))
    slope = where(is_small, 1 - rate * (0.5 - rate / 12), exp(s - rate) / share)
    curve = where(is_small, -0.5 * rate, where(rate > 500, 0.0, slope * (1 - rate - slope)))
    return f, -rate, a * slope - b * rate, a * curve - b * rate


KERNELS = {"exp": _exp_kernel, "logit": _logit_kernel, "probit": _probit_kernel, "cloglog": _cloglog_kernel}


def _at_point(kernel: _Kernel, derivatives: bool, _: Table, s: Lanes, a: Lanes, b: Lanes) -> list[Lanes]:
    f, g, slope, curve = kernel(s, a, b)
    return [a * f + b * g, *([slope, f, g, curve] if derivatives else [])]


def _peak(kernel: _Kernel, mean: Lanes, sd: Lanes, a: Lanes, b: Lanes) -> tuple[Lanes, Lanes]:
    """The integrand's mode in z, and its width there. It is log-concave; Newton's steps are capped and bracketed."""
    mode, spread, low, high, longest = map(Variable, (0.0, 1.0, -1e300, 1e300, 2.0))
    for _step in repeat(_MOST_NEWTON_STEPS):
        z, reach = mode.get(), longest.get()
        _, _, slope, curve = kernel(mean + sd * z, a, b)
        pull, variance = sd * slope - z, 1 / (1 - sd * sd * curve)
        step = pull * variance
        move = abs(sd * step)
        below, above = where(pull > 0, z, low.get()), where(pull > 0, high.get(), z)
        z = z + step * where(move > reach, reach / move, 1.0)
        mode.set(where((z < below) | (z > above), 0.5 * (below + above), z))
        for variable, value in [(spread, variance), (low, below), (high, above), (longest, 1.5 * reach)]:
            variable.set(value)
        if is_nowhere((move > 0.15) | (move * move * step * step > 0.0025 * variance)):
            break
    return mode.get(), intrinsic("sqrt", spread.get())


def _integral(kernel: _Kernel, moments: bool, table: Table, mean: Lanes, sd: Lanes, a: Lanes, b: Lanes) -> list[Lanes]:
    mode, width = _peak(kernel, mean, sd, a, b)

    def weighted(weight: Lanes, z: Lanes, f: Lanes, g: Lanes, slope: Lanes) -> list[Lanes]:
        return [weight, *(weight * value for value in (slope, f, g, z, z * z, slope * z) if moments)]

    f, g, slope, _ = kernel(mean + sd * mode, a, b)
    peak = a * f + b * g - 0.5 * mode * mode
    sums = [Variable(each) for each in weighted(table.at(2, 0), mode, f, g, slope)]
    for node in repeat(table.length):
        z = mode + width * table.at(0, node)
        f, g, slope, _ = kernel(mean + sd * z, a, b)
        height = a * f + b * g - 0.5 * z * z - peak + table.at(1, node)
        weight = where(height < -690, 0.0, exp(height)) if moments else exp(height)
        for total, value in zip(sums, weighted(weight, z, f, g, slope), strict=True):
            total.set(total.get() + value)
    mass = sums[0].get()
    return [where(width > 0, peak + log(mass * width), -math.inf), *(total.get() / mass for total in sums[1:])]


def _one_trial_integral(table: Table, mean: Lanes, sd: Lanes, a: Lanes, b: Lanes) -> list[Lanes]:
    """With one logistic trial a row, the likelihood is a plain ratio, which spares a logarithm at each node."""
    mode, width = _peak(_logit_kernel, mean, sd, a, b)

    def exponent(z: Lanes) -> Lanes:
        s = mean + sd * z
        return a * s - where(s > 0, s, 0.0) - 0.5 * z * z

    peak, mass = exponent(mode), Variable(table.at(2, 0) / (1 + exp(-abs(mean + sd * mode))))
    for node in repeat(table.length):
        z = mode + width * table.at(0, node)
        mass.set(mass.get() + exp(exponent(z) - peak + table.at(1, node)) / (1 + exp(-abs(mean + sd * z))))
    return [where(width > 0, peak + log(mass.get() * width), -math.inf)]


@cache
def _point_loop(name: str, derivatives: bool) -> Loop:
    return Loop(partial(_at_point, KERNELS[name], derivatives), inputs=3)


@cache
def _integral_loop(name: str, moments: bool, is_one_trial: bool) -> Loop:
    return Loop(_one_trial_integral if is_one_trial else partial(_integral, KERNELS[name], moments), inputs=4)


@cache
def _table(count: int) -> Floats:
    """A rule's outer nodes, their log weights, and the weight of the middle node, whose height is known."""
    nodes, log_weights = rule(count)
    outer = np.delete([nodes, log_weights], count // 2, axis=1) if count > 1 else np.array([[0.0], [-np.inf]])
    return np.vstack([outer, np.full(outer.shape[1], np.exp(log_weights[count // 2]))])


def at_points(kernel: str, s: Floats, a: Floats | float, b: Floats | float, *, derivatives: bool) -> Floats:
    """Stacked: `a f(s) + b g(s)`; with `derivatives`, then its slope, f, g and its second derivative."""
    return _point_loop(kernel, derivatives)([s, a, b])


def integrate(
    kernel: str,
    mean: Floats,
    sd: Floats,
    a: Floats | float,
    b: Floats | float,
    nodes: int,
    *,
    moments: bool,
) -> Floats:
    """The log of the mean of `exp(a f(s) + b g(s))` over `s = mean + sd z`, with z standard normal.

    With `moments`, it is followed by the posterior means of the slope, f, g, z, z squared and slope times z.
    """
    is_one_trial = kernel == "logit" and not moments and bool(np.equal(b, 1).all())
    return _integral_loop(kernel, moments, is_one_trial)([mean, sd, a, b], _table(nodes))
