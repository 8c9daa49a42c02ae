"""A logistic factor's density, with each group's random intercept summed over a lattice of standard scores.

The lattice is laid at random through the present score. So its points are an ensemble (Neal, 2011b): a step that keeps
the sum's density, followed by a draw from among the points, keeps the posterior exactly. The sum is also the trapezoid
rule, so the parameters move nearly as freely as if the intercepts were integrated out.
"""

import threading
from functools import cache
from typing import Any

import numpy as np

from inla_me.arrays import Floats, Ints
from inla_me.distributions import Response
from inla_me.integrate.abreast import WIDTH, address, by_row
from inla_me.integrate.lanes import Function, Lanes, Memory, Variable, exp, intrinsic, log, place, repeat, where

_REACH = 3.6  # of a lattice, to either side of 0
_SPACING = 2.0  # in a score's SDs given its rows. The rule's error falls as exp(-2 pi^2 / this^2)
_WIDEST_SPACING = 1.3
_INFORMATION = 0.17  # of a binary row, roughly; it is at most 1/4
_MOST_POINTS = 48
_LARGEST_SD = 50.0  # beyond it the odds overflow


class Lattices:
    """It has a factor's `total`, for predictors without the intercepts. Its own parameter is their precision."""

    def __init__(self, group_of_row: Ints, groups: int, precision: int) -> None:
        sizes = np.bincount(group_of_row, minlength=groups)
        self._precision, self._seen, self._unseen = precision, np.flatnonzero(sizes), np.flatnonzero(sizes == 0)
        self._sizes, self._rows = sizes[self._seen], np.argsort(group_of_row, kind="stable").astype(np.int32)
        self._laid = threading.local()  # as each thread has chains of its own

    def space(self, sd: float) -> None:
        """For intercepts with about this SD. A group with more rows gets more points."""
        spacings = np.minimum(_SPACING / np.sqrt(1 + sd**2 * _INFORMATION * self._sizes), _WIDEST_SPACING)
        points = np.minimum(np.ceil(2 * _REACH / spacings), _MOST_POINTS)
        self._counts = np.column_stack([np.cumsum(self._sizes) - self._sizes, self._sizes, points]).astype(np.int32)
        self._numbers = np.column_stack([points, 2 * _REACH / points])

    def lay(self, intercepts: Floats, values: Floats, rng: np.random.Generator) -> None:
        """A new spacing each time lets the scores reach any value, and a new shift any window."""
        self._laid.scores = by_row(intercepts)[self._seen] * np.sqrt(values[:, self._precision])
        self._laid.chances = rng.uniform([[0.9], [-0.5]], [[1.1], [0.5]], (2, len(values)))

    def _run(self, response: Response, eta: Floats, values: Floats, shares: Floats | None) -> tuple[Floats, ...]:
        eta, outcomes = by_row(eta[0]), by_row(np.atleast_2d(response.value))
        chains = eta.shape[1]
        assert (
            not chains % WIDTH and len(eta) == len(outcomes) == len(self._rows) and self._laid.scores.shape[1] == chains
        )
        # By chain: the SD, the spacing's factor and the shift; then the two sums.
        by_chain = np.vstack([values[:, self._precision] ** -0.5, self._laid.chances, np.zeros((2, chains))])
        slopes, scratch = np.empty_like(eta), np.empty((_MOST_POINTS, 3, WIDTH))
        drawn = scratch if shares is None else shares
        arrays = (
            self._counts,
            self._numbers,
            self._rows,
            self._laid.scores,
            eta,
            outcomes,
            by_chain,
            slopes,
            scratch,
            drawn,
        )
        loop = _loop(is_by_chain=outcomes.shape[1] > 1, draws=shares is not None)
        loop.run(len(self._seen), chains // WIDTH, *map(address, arrays))
        return by_chain[0], by_chain[3], by_chain[4], slopes

    def total(self, response: Response, eta: Floats, values: Floats) -> tuple[Floats, Floats, Floats]:
        sd, height, by_sd, slopes = self._run(response, eta, values, None)
        return np.where(sd < _LARGEST_SD, height, np.nan), slopes.T[None], (-by_sd * sd**3 / 2)[:, None]

    def draw(self, response: Response, eta: Floats, values: Floats, rng: np.random.Generator) -> Floats:
        """The intercepts, by chain and group."""
        scores, drawn = (
            np.empty((len(self._seen) + len(self._unseen), len(values))),
            rng.random(self._laid.scores.shape),
        )
        sd = self._run(response, eta, values, drawn)[0]
        scores[self._seen], scores[self._unseen] = drawn, rng.standard_normal((len(self._unseen), len(values)))
        return (scores * sd).T


class _Group:
    """Records the work on one group in some chains. Only the first point of a lattice needs exponentials."""

    def __init__(self, group: Any, lanes: tuple[Any, Any], arrays: list[Memory], is_by_chain: bool) -> None:
        counts, numbers, self._rows, scores, self._eta, self._outcomes, self._by_chain, *rest = arrays
        self._slopes, self._scratch, self._drawn = rest
        (self._chains, self._lane), self._is_by_chain = lanes, is_by_chain
        self._start, self._size, self._points = (counts.index(place(group, 3, at)) for at in range(3))
        self._own = self._at(group)
        self._sd, factor, shift = (self._by_chain.load(self._at(at)) for at in range(3))
        points, self._spacing = numbers.number(place(group, 2)), numbers.number(place(group, 2, 1)) * factor
        # Windows of so many points tile the line, and the lattice fills the one that holds the present score.
        self._score = scores.load(self._own)
        number = intrinsic("floor", self._score / self._spacing + 0.5 * points + shift)
        self._first = self._score - self._spacing * (number - points * intrinsic("floor", (number + 0.5) / points))

    def _at(self, line: Any) -> Any:
        return place(line, self._chains, self._lane)

    def _row(self, number: Any) -> tuple[Any, Lanes]:
        """Its place in the arrays, and whether its outcome is 1."""
        row = self._rows.index(place(number, 1, self._start))
        outcome = self._outcomes.load(self._at(row)) if self._is_by_chain else self._outcomes.number(row)
        return self._at(row), outcome > 0.5

    def _kept(self, point: Any) -> list[Any]:
        """The places of its odds, their inverse, and its weight."""
        return [place(place(point, 3, at), WIDTH) for at in range(3)]

    def _add(self, line: int, amount: Lanes) -> None:
        self._by_chain.store(self._at(line), self._by_chain.load(self._at(line)) + amount)

    def weigh(self) -> Lanes:
        """Keeps each point's weight, and returns their sum. Meanwhile `slopes` has the odds against each outcome."""
        for number in repeat(self._size):
            at, is_one = self._row(number)
            eta = self._eta.load(at)
            self._slopes.store(at, exp(where(is_one, -eta, eta)))
        first, spacing = self._first, self._spacing
        odds, growth = Variable(exp(self._sd * first)), exp(self._sd * spacing)
        prior, rise = Variable(exp(-0.5 * first * first)), Variable(exp(-spacing * (first + 0.5 * spacing)))
        bend, mass = exp(-spacing * spacing), Variable(0.0)
        for point in repeat(self._points):
            up, product = odds.get(), Variable(1.0)
            down = 1 / up
            for number in repeat(self._size):
                at, is_one = self._row(number)
                product.set(product.get() * (1 + self._slopes.load(at) * where(is_one, down, up)))
            weight = prior.get() / product.get()
            for at, value in zip(self._kept(point), (up, down, weight), strict=True):
                self._scratch.store(at, value)
            mass.set(mass.get() + weight)
            odds.set(up * growth)
            prior.set(prior.get() * rise.get())
            rise.set(rise.get() * bend)
        return mass.get()

    def add_total(self, mass: Lanes) -> None:
        by_sd, share = Variable(0.0), 1 / mass
        for number in repeat(self._size):
            at, is_one = self._row(number)
            against, score = self._slopes.load(at), Variable(self._first)
            missed, moment = Variable(0.0), Variable(0.0)
            for point in repeat(self._points):
                up, down, weight = map(self._scratch.load, self._kept(point))
                part = weight - weight / (1 + against * where(is_one, down, up))
                missed.set(missed.get() + part)
                moment.set(moment.get() + part * score.get())
                score.set(score.get() + self._spacing)
            signed = where(is_one, share, -share)
            self._slopes.store(at, signed * missed.get())
            by_sd.set(by_sd.get() + signed * moment.get())
        self._add(3, where(mass > 1e-300, log(mass), -np.inf))
        self._add(4, by_sd.get())

    def draw(self, mass: Lanes) -> None:
        """In place of the uniform number that chooses it. Where all the weights underflow, the score stays."""
        left, score = Variable(self._drawn.load(self._own) * mass), Variable(self._first)
        for point in repeat(self._points):
            left.set(left.get() - self._scratch.load(self._kept(point)[2]))
            score.set(score.get() + where(left.get() > 0.0, self._spacing, 0.0))
        self._drawn.store(self._own, where(mass > 1e-300, score.get(), self._score))


@cache
def _loop(*, is_by_chain: bool, draws: bool) -> Function:
    def record(groups: Any, vectors: Any, *addresses: Any) -> None:
        for number in repeat(groups):
            for vector in repeat(vectors):
                lanes = place(vectors, WIDTH), place(vector, WIDTH)
                group = _Group(number, lanes, list(map(Memory, addresses)), is_by_chain)
                if draws:
                    group.draw(group.weigh())
                else:
                    group.add_total(group.weigh())

    return Function(record, 12, WIDTH)
