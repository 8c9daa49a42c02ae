"""The factors of some cases' likelihood. Those that are normal in the slots are integrated exactly."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from inla_me.arrays import Floats, Ints
from inla_me.design.types import Field, Level
from inla_me.distributions import Terms
from inla_me.distributions.kernels import LOG_ROOT_TWO_PI
from inla_me.distributions.survival import events
from inla_me.integrate.subjects.forms import Form, monomials, pull_monomials
from inla_me.integrate.subjects.layout import SlotLayout, Slots

_NUDGE = 1e-6  # relative, for the derivatives of an effect's prior

# From the adjoint of a log density, it adds to those of the parameters and of the slots.
Pull = Callable[[Floats, Floats, Floats], None]


class Quadratic(NamedTuple):
    """`constant + pull @ slots - slots @ precision @ slots / 2`. Each ends in the axes (cases, draws)."""

    constant: Floats
    pull: Floats
    precision: Floats


class SlotMoments(NamedTuple):
    """The adjoints of a quadratic, which are nearly the slots' posterior moments times each case's `share`."""

    share: Floats
    first: Floats
    second: Floats


def _summing(case: Ints, cases: int, weights: Floats) -> sparse.csr_array:
    return sparse.csr_array((weights, (case, np.arange(len(case)))), (cases, len(case)))


class PointFactor:
    """Some rows of a level, to be evaluated at points."""

    def __init__(self, layout: SlotLayout, level: Level, case: Ints, cases: range) -> None:
        self.family, self.own, self.case = level.family, list(level.parameters), case
        self.forms = [Form(layout, predictor, level.rows, case, cases) for predictor in level.predictors]
        self.response = level.response
        if level.category:
            self.response = replace(level.response, value=self.forms[0].category(level.category.field))
        self.sums = _summing(case, len(cases), np.ones(len(case)))

    @property
    def is_normal(self) -> bool:
        return self.family.kernel == "gaussian" and self.forms[0].is_linear

    def at(self, values: Floats, slots: Floats) -> tuple[Floats, Pull]:
        """Each case's log density, shape (cases, points, draws), and the way back for its adjoint."""
        if self.family.hazard and self.family.kernel == "exp" and not self.family.ratio_takes_shape:
            return self._of_a_hazard(values, slots)
        # As a family takes them: each point of each draw counts as a draw.
        etas = np.array([form.at(values, slots).reshape(len(self.case), -1).T for form in self.forms])
        given = (self.response, etas if len(etas) > 1 else etas[0], np.tile(values[self.own].T, (slots.shape[2], 1)))

        def pull(weights: Floats, gradient: Floats, by_slot: Floats) -> None:
            by_row = weights[self.case].reshape(len(self.case), -1).T
            slopes, by_own = self.family.derivatives(*given, by_row)
            gradient[self.own] += by_own.reshape(*slots.shape[2:], len(self.own)).sum(axis=0).T
            for form, slope in zip(self.forms, slopes.reshape(etas.shape), strict=True):
                form.pull(slope.T.reshape(-1, *slots.shape[2:]), values, slots, gradient, by_slot)

        return self._by_case(self.family.log_density(*given).T.reshape(-1, *slots.shape[2:])), pull

    def _by_case(self, by_row: Floats) -> Floats:
        return np.asarray(self.sums @ by_row.reshape(len(by_row), -1)).reshape(-1, *by_row.shape[1:])

    def _of_a_hazard(self, values: Floats, slots: Floats) -> tuple[Floats, Pull]:
        """`constant + event s - b exp(s)`, with `s = eta + shift`. It is most of the work, so passes are spared."""
        own, ended = values[self.own].T, np.flatnonzero(events(self.response))
        terms, shape = self.family.terms(self.response, own), (len(own), len(self.case))
        b, shift, constant = (
            np.broadcast_to(each, shape).T[:, None] for each in (terms.b, terms.shift, terms.constant)
        )
        b, s = np.ascontiguousarray(b), self.forms[0].at(values, slots)
        if np.any(terms.shift):
            s += np.ascontiguousarray(shift)
        # Single precision is four times as fast, and its error is far below the rule's.
        at_events, relative = s[ended], np.exp(s, dtype=np.float32)
        minus = np.multiply(relative, b, out=s)
        minus[ended] -= at_events

        def pull(weights: Floats, gradient: Floats, by_slot: Floats) -> None:
            slopes = weights[self.case]
            by_constant, at_events = weights.sum(axis=1)[self.case], slopes[ended]
            slopes *= relative
            by_b = -slopes.sum(axis=1)
            slopes *= -b
            slopes[ended] += at_events
            by = Terms(b=by_b.T, shift=slopes.sum(axis=1).T if np.any(terms.shift) else 0.0, constant=by_constant.T)
            gradient[self.own] += self.family.own_gradient(self.response, own, by).T
            self.forms[0].pull(slopes, values, slots, gradient, by_slot)

        return self._by_case(constant) - self._by_case(minus), pull


class NormalFactor:
    def __init__(self, factor: PointFactor, slots: int) -> None:
        self._own, self._case, self._linear = factor.own, factor.case, factor.forms[0].linear
        self._value, self._weight = factor.response.value[:, None], np.array(factor.response.weight)
        self._shape = (slots, cases := factor.sums.shape[0])
        self._sums, self._counts = _summing(factor.case, cases, self._weight), np.bincount(factor.case, minlength=cases)
        self._constant = factor.sums @ (np.log(self._weight) / 2 - LOG_ROOT_TWO_PI)
        self._gather = [sparse.csr_array(each.T * self._weight) for each in self._linear.loadings]
        dense = [self._dense(each) for each in self._linear.loadings]
        grams = [
            (self._sums @ (first[:, :, None] * second[:, None]).reshape(len(first), -1)).T.ravel()
            for first in dense
            for second in dense
        ]
        self._grams = np.array(grams).reshape(len(grams), slots * slots * cases).T
        self._pairs = [first + second for first in self._linear.of_loadings for second in self._linear.of_loadings]

    def _dense(self, loadings: sparse.csr_array) -> Floats:
        """Shape (rows, slots)."""
        entries, dense = loadings.tocoo(), np.zeros((len(self._case), self._shape[0]))
        dense[entries.row, entries.col // self._shape[1]] = entries.data
        return dense

    def _precision(self, values: Floats) -> Floats:
        return values[self._own[0]] if self._own else np.ones(values.shape[1])

    def add_to(self, quadratic: Quadratic, values: Floats) -> None:
        tau, residuals = self._precision(values), self._value - self._linear.fixed_part(values)
        constant, pull, precision = quadratic
        constant += (
            self._constant[:, None] + (self._counts[:, None] * np.log(tau) - tau * (self._sums @ residuals**2)) / 2
        )
        for gather, factor in zip(self._gather, monomials(self._linear.of_loadings, values), strict=True):
            pull += (gather @ residuals).reshape(pull.shape) * (tau * factor)
        precision += (self._grams @ (monomials(self._pairs, values) * tau)).reshape(precision.shape)

    def pull(self, moments: SlotMoments, values: Floats, gradient: Floats) -> None:
        linear, tau = self._linear, self._precision(values)
        residuals, first = self._value - linear.fixed_part(values), moments.first.reshape(-1, len(tau))
        factors = monomials(linear.of_loadings, values)
        fitted = [loadings @ first for loadings in linear.loadings]
        left = moments.share[self._case] * residuals - sum(x * each for x, each in zip(factors, fitted, strict=True))
        linear.pull_fixed_part(tau * self._weight[:, None] * left, values, gradient)
        by_factor = np.array([self._weight @ (residuals * each) for each in fitted]).reshape(factors.shape)
        by_pair = -self._grams.T @ moments.second.reshape(-1, len(tau)) / 2
        pull_monomials(linear.of_loadings, tau * by_factor, values, gradient)
        pull_monomials(self._pairs, tau * by_pair, values, gradient)
        if self._own:
            squares = np.sum(moments.share * (self._sums @ residuals**2), axis=0)
            by_tau = (self._counts @ moments.share / tau - squares) / 2 + np.sum(factors * by_factor, axis=0)
            gradient[self._own[0]] += by_tau + np.sum(monomials(self._pairs, values) * by_pair, axis=0)


class EffectPrior:
    """Of random effects that are independent between subjects."""

    def __init__(self, field: Field, slots: Slots) -> None:
        assert field.structure
        self._structure, self._own = field.structure, list(field.parameters)
        self._slots, self._width = slice(slots.first, slots.first + slots.width), slots.width
        self._part = slots.width / field.size  # of the whole field's determinant
        blocks = (sparse.csr_array(each)[: slots.width, : slots.width] for each in field.structure.matrices())
        self._blocks = np.array([each.toarray() for each in blocks])

    def at(self, own: Floats) -> tuple[Floats, Floats]:
        """A subject's log normalising constant, and their precision, shape (slots, slots, draws)."""
        constant = self._part * self._structure.log_determinant(own.T) / 2 - self._width * LOG_ROOT_TWO_PI
        return constant, np.einsum("dm,mij->ijd", self._structure.weights(own.T), self._blocks)

    def quadratic(self, values: Floats, dimension: int) -> Quadratic:
        """The same for every case."""
        constant, block = self.at(values[self._own])
        precision = np.zeros((dimension, dimension, 1, values.shape[1]))
        precision[self._slots, self._slots, 0] = block
        return Quadratic(constant[None], np.zeros((dimension, 1, 1)), precision)

    def pull(self, count: int, second: Floats, values: Floats, gradient: Floats) -> None:
        """`second` is summed over all the `count` subjects."""
        own = values[self._own]
        for place, at in enumerate(self._own):
            step = np.zeros_like(own)
            step[place] = _NUDGE * (np.abs(own[place]) + 1e-2)
            (high, ahead), (low, behind) = self.at(own + step), self.at(own - step)
            change = count * (high - low) - np.sum((ahead - behind) * second[self._slots, self._slots], axis=(0, 1)) / 2
            gradient[at] += change / (2 * step[place])
