"""A factor's log density in many chains, compiled where its family allows. Its own NumPy code does the rest."""

import math
import threading
from functools import cache
from typing import Any

import numpy as np

from inla_me.arrays import Floats
from inla_me.design.types import Level
from inla_me.distributions import LOGISTIC, Response, Terms
from inla_me.distributions.base import times
from inla_me.integrate.abreast import RowFunction, can_run, over_rows
from inla_me.integrate.graph import GraphFactor
from inla_me.integrate.kernels import KERNELS, Lanes, exp, log, normal_tail, where
from inla_me.integrate.noise import normals

# A running product of the rows' normalisers spares a logarithm in each row. These two keep it finite.
_LARGEST_LOG_ODDS = 300.0
_RESCALING = 2.0**500
_FAR = 1e6  # it stands for an infinite end of an interval


def _softmax(inputs: list[Lanes]) -> tuple[Lanes, Lanes, list[Lanes]]:
    """The chosen category's log odds, the sum of all the odds, and the slopes. The last input is the category."""
    *etas, category = inputs
    etas = [where(eta > _LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS, eta) for eta in etas]
    chosen = [where(abs(category - (at + 1.0)) < 0.5, 1.0, 0.0) for at in range(len(etas))]
    odds = [exp(eta) for eta in etas]
    total = sum(odds[1:], odds[0] + 1.0)
    parts, share = [is_it * eta for is_it, eta in zip(chosen, etas, strict=True)], 1.0 / total
    return sum(parts[1:], parts[0]), total, [is_it - each * share for is_it, each in zip(chosen, odds, strict=True)]


def _softmax_heights(inputs: list[Lanes], _: list[Lanes]) -> tuple[list[Lanes], list[Lanes]]:
    chosen, total, _ = _softmax(inputs)
    return [chosen - log(total)], []


def _softmax_total(inputs: list[Lanes], sums: list[Lanes]) -> tuple[list[Lanes], list[Lanes]]:
    chosen, total, slopes = _softmax(inputs)
    linear, product = sums[0] + chosen, sums[1] * total
    is_large = product > _RESCALING
    linear = where(is_large, linear - math.log(_RESCALING), linear)
    return slopes, [linear, where(is_large, product * (1 / _RESCALING), product)]


def _softmax_draws(inputs: list[Lanes], _: list[Lanes]) -> tuple[list[Lanes], list[Lanes]]:
    """The last input is uniform between 0 and 1."""
    *etas, share = inputs
    reached: list[Any] = [1.0]
    for eta in etas:
        reached.append(exp(where(eta > _LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS, eta)) + reached[-1])
    passed = [where(share * reached[-1] > each, 1.0, 0.0) for each in reached[:-1]]
    return [sum(passed[1:], passed[0])], []


@cache
def _of_kernel(name: str, wanted: tuple[str, ...]) -> RowFunction:
    def function(inputs: list[Lanes], sums: list[Lanes]) -> tuple[list[Lanes], list[Lanes]]:
        s, a, b, constant = inputs
        f, g, slope, _ = KERNELS[name](s, a, b)
        found = {"height": a * f + b * g + constant, "slope": slope, "f": f, "g": g}
        return [found[each] for each in wanted], [each + found["height"] for each in sums]

    return function


@cache
def _of_intervals(*, has_two_ends: bool, has_slopes: bool) -> RowFunction:
    """Of a normal value within an interval. The sums are of the heights, and of the slopes by the log of the root."""

    def function(inputs: list[Lanes], sums: list[Lanes]) -> tuple[list[Lanes], list[Lanes]]:
        eta, low, high, root = inputs
        is_above = low - eta > eta - high  # such an interval is mirrored, as lower tails keep their digits
        near = where(is_above, eta - low, high - eta) * root
        ratio, bell = normal_tail(near)
        chance, moment = where(near > 0.0, 1 - ratio * bell, ratio * bell), near * bell
        if has_two_ends:
            far = where(is_above, eta - high, low - eta) * root
            ratio, far_bell = normal_tail(far)
            chance, bell, moment = chance - ratio * far_bell, bell - far_bell, moment - far * far_bell
        height = where(chance > 1e-300, log(chance), -math.inf)
        if not has_slopes:
            return [height], []
        share = (2 * math.pi) ** -0.5 / chance
        return [where(is_above, root, -root) * bell * share], [sums[0] + height, sums[1] + moment * share]

    return function


def is_bernoulli(level: Level) -> bool:
    """With the logit link."""
    return level.family == LOGISTIC and level.response.has_unit_weights


class _Kept(threading.local):
    """What the last call made of its response, in this thread."""

    terms: tuple[Response, Floats, Terms] | None = None
    ends: tuple[Response, Floats] | None = None


class FactorDensity:
    """Predictors have shape (predictors, chains, rows), and `values` are those of all the parameters."""

    def __init__(self, factor: GraphFactor) -> None:
        self._factor, family = factor, factor.family
        self._is_softmax = family.is_softmax or is_bernoulli(factor.level)
        self._has_terms = family.kernel in KERNELS and not factor.level.further
        self._kept = _Kept()
        self._intervals: Floats = np.clip(getattr(family, "intervals", ()), -_FAR, _FAR)

    def _terms(self, response: Response, own: Floats) -> Terms:
        kept = self._kept.terms
        if not (kept and kept[0] is response and np.array_equal(kept[1], own)):
            kept = self._kept.terms = response, own, self._factor.family.terms(response, own)
        return kept[2]

    def _within_intervals(self, response: Response, eta: Floats, own: Floats, *sums: float) -> tuple[Floats, Floats]:
        kept = self._kept.ends
        if not (kept and kept[0] is response):
            numbers = np.atleast_2d(response.value).T.astype(np.intp)
            kept = self._kept.ends = response, self._intervals.T.take(numbers, axis=1).swapaxes(1, 2)
        low, high = kept[1]
        root = np.sqrt(own if response.has_unit_weights else own * response.weight)
        has_two_ends = bool(np.any(np.abs(self._intervals).max(axis=1) < _FAR))
        return over_rows(_of_intervals(has_two_ends=has_two_ends, has_slopes=bool(sums)), eta, [low, high, root], sums)

    def _over_rows(self, terms: Terms, eta: Floats, wanted: tuple[str, ...], *sums: float) -> tuple[Floats, Floats]:
        s = times(terms.scale, eta)
        if np.ndim(terms.shift) or terms.shift:
            s = s + terms.shift
        function = _of_kernel(str(self._factor.family.kernel), wanted)
        return over_rows(function, s, [terms.a, terms.b, terms.constant], sums)

    def heights(self, response: Response, eta: Floats, values: Floats) -> Floats:
        """By chain and row."""
        if self._is_softmax and can_run(len(values)):
            return over_rows(_softmax_heights, eta, [response.value])[0][0]
        if self._has_terms and can_run(len(values)):
            return self._over_rows(self._terms(response, values[:, self._factor.own]), eta, ("height",))[0][0]
        if len(self._intervals) and can_run(len(values)):
            return self._within_intervals(response, eta, values[:, self._factor.own])[0][0]
        return self._factor.log_density(response, eta, values)

    def draw(self, eta: Floats, values: Floats, rng: np.random.Generator) -> Floats:
        """Of the response, by chain and row."""
        factor = self._factor
        if len(self._intervals) and factor.level.response.has_unit_weights:
            scores = eta[0] + normals(rng, *eta.shape[1:]) * values[:, factor.own] ** -0.5
            return 1.0 * np.searchsorted(self._intervals[1:, 0], scores.T).T
        if self._is_softmax and can_run(len(values)):
            return over_rows(_softmax_draws, eta, [rng.random((eta.shape[2], len(values))).T])[0][0]
        return factor.family.simulate(
            rng, eta if len(eta) > 1 else eta[0], values[:, factor.own], factor.level.response
        )

    def total(self, response: Response, eta: Floats, values: Floats) -> tuple[Floats, Floats, Floats]:
        """The sum over the rows; its slopes by the predictors; and those by the family's own parameters."""
        factor, own = self._factor, values[:, self._factor.own]
        if self._is_softmax and can_run(len(values)):
            slopes, (linear, product) = over_rows(_softmax_total, eta, [response.value], (0.0, 1.0))
            return linear - np.log(product), slopes, own
        if len(self._intervals) and can_run(len(values)):
            slopes, (height, by_log_root) = self._within_intervals(response, eta, own, 0.0, 0.0)
            return height, slopes, by_log_root[:, None] / (2 * own)
        if not (self._has_terms and can_run(len(values))):
            heights = factor.log_density(response, eta, values)
            return heights @ np.ones(heights.shape[1]), *factor.derivatives(response, eta, values)
        terms = self._terms(response, own)
        outputs, (height,) = self._over_rows(terms, eta, ("slope", "f", "g") if own.size else ("slope",), 0.0)
        if own.size:
            slope, f, g = outputs
            own = factor.family.own_gradient(response, own, Terms(f, g, slope * eta[0], slope, 1.0))
        return height, times(terms.scale, outputs[:1]), own
