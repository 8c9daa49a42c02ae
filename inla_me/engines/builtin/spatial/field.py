"""A spatial field as standard scores, along axes on which both its prior and its data are nearly independent."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from inla_me.arrays import Bools, Floats
from inla_me.engines.builtin.spatial.process import FARTHEST_RUNG, LogPrior, Process, Shift, locate
from inla_me.engines.builtin.spatial.scores import Evidence, Scored, with_one

_TIE_BREAK = 1e-3


@dataclass(frozen=True)
class Given:
    """What the scores depend on, for each chain."""

    point: Floats  # the free parameters on the real line
    own: Floats  # the field's precision and range
    sharpness: Floats  # the precision of its direct readings, shape (chains, 1)
    shift: Shift | None = None


@dataclass(frozen=True)
class Placed:
    places: Floats
    residuals: Floats
    scores: Floats
    normals: Scored
    along: tuple[Floats, Floats]  # see `Axes._prior_along_axes`
    prior: LogPrior
    given: Given


class Axes:
    """The precision of direct readings may range over orders of magnitude, so theirs is exactly diagonal here.

    At the places that have them, `evidence` is for each unit of that precision.
    """

    def __init__(self, process: Process, evidence: Evidence, is_direct: Bools, typical: Given) -> None:
        self._process, count = process, len(process.knots)
        to_places = sparse.vstack([sparse.eye_array(count), process.kriging], format="csr")[process.order]
        indirect, direct = (
            (to_places.T @ sparse.diags_array(evidence.precision * chosen) @ to_places).toarray()
            for chosen in (~is_direct, is_direct)
        )
        rung = locate(typical.own)
        self._slack = typical.shift.precision / rung.scale[0] if typical.shift else np.inf
        both = rung.scale[0] * self._prior_at(int(rung.below[0]), rung.share[0]) + indirect
        self._axes = linalg.eigh(typical.sharpness[0, 0] * direct + _TIE_BREAK * indirect, both)[1]
        self._inverse = both @ self._axes
        self._precisions = np.array([self._along_axes(each) for each in (indirect, direct)])
        # The prior's precisions along the axes, filled in for each rung that a chain comes to.
        self._priors, self._filled = np.zeros((2 * FARTHEST_RUNG + 1, count)), set[int]()
        self._pulls = (
            np.vstack([evidence.pulls * chosen @ to_places for chosen in (~is_direct, is_direct)]) @ self._axes
        )
        read = evidence.precision * np.where(is_direct, typical.sharpness[0, 0], 1.0)
        self._narrowing = (1 + read[process.others] * process.residual_sds(typical.own)[0] ** 2) ** -0.5

    def _prior_at(self, rung: int, share: float = 0.0) -> Floats:
        """The knots' precision, with any intercept integrated out."""
        prior = self._process.precision(rung)
        if share:
            prior = prior + share * (self._process.precision(rung + 1) - prior)
        sums = prior.sum(axis=0)
        return prior - np.outer(sums, sums / (sums.sum() + self._slack))

    def _along_axes(self, precision: Floats) -> Floats:
        return np.abs(np.sum(self._axes * (precision @ self._axes), axis=0))

    def _prior_along_axes(self, own: Floats) -> tuple[Floats, Floats]:
        """Its precisions, and a part of their slopes by the log range. The rest is twice the precisions."""
        rung = locate(own)
        for each in {*rung.below.tolist(), *(rung.below + 1).tolist()} - self._filled:
            self._priors[each] = self._along_axes(self._prior_at(each))
            self._filled.add(each)
        low = self._priors[rung.below]
        rise = self._priors[rung.below + 1] - low
        return rung.scale[:, None] * (low + rung.share[:, None] * rise), (rung.scale * rung.rate)[:, None] * rise

    def count_seen(self, typical: Given) -> float:
        """The field's effective number of parameters."""
        data = self._precisions[0] + typical.sharpness[0, 0] * self._precisions[1]
        return float(np.sum(data / (data + self._prior_along_axes(typical.own)[0])))

    def _normals(self, given: Given) -> tuple[Scored, tuple[Floats, Floats]]:
        point, along = with_one(given.point), self._prior_along_axes(given.own)
        precision = along[0] + self._precisions[0] + given.sharpness * self._precisions[1]
        return Scored(precision, np.hstack([point, given.sharpness * point]) @ self._pulls), along

    def find(self, places: Floats, given: Given) -> tuple[Floats, Placed]:
        """The inverse of `place`."""
        process, (normals, along) = self._process, self._normals(given)
        knots = places.take(process.knots, axis=1)
        sized = places.take(process.others, axis=1) - process.kriged(knots)
        residuals = sized / process.residual_sds(given.own)
        prior = process.log_prior(knots, given.own, given.shift)
        scores = np.hstack([normals.scores_of(knots @ self._inverse), residuals / self._narrowing])
        return scores, Placed(places, sized, residuals, normals, along, prior, given)

    def place(self, scores: Floats, given: Given) -> Placed:
        process, (normals, along), count = self._process, self._normals(given), len(self._axes)
        places = knots = normals.unknowns_at(scores[:, :count]) @ self._axes.T
        residuals = scores[:, count:] * self._narrowing
        sized = residuals * process.residual_sds(given.own)
        if len(process.others):
            places = np.hstack([knots, process.kriged(knots) + sized]).take(process.order, axis=1)
        return Placed(places, sized, residuals, normals, along, process.log_prior(knots, given.own, given.shift), given)

    def log_density(self, placed: Placed) -> Floats:
        """The prior of the scores."""
        return placed.prior.height + placed.normals.log_volume() - np.vecdot(placed.scores, placed.scores) / 2

    def pulled_back(self, placed: Placed, by_places: Floats) -> tuple[Floats, Given]:
        """From the likelihood's gradient by the places, to that of the posterior by the scores and what is given."""
        process, given, by_log_own = self._process, placed.given, placed.prior.by_log_own.copy()
        by_knots, by_residuals = by_places, np.empty((len(by_places), 0))
        if len(process.others):
            by_others = by_places.take(process.others, axis=1)
            by_knots = by_places.take(process.knots, axis=1) + process.gathered(by_others)
            by_residuals = (by_others * process.residual_sds(given.own) - placed.scores) * self._narrowing
            by_log_own -= np.vecdot(by_others, placed.residuals)[:, None] * np.array([0.5, 1.0])
        by_scores, by_precision, by_pull = placed.normals.pulled_back((by_knots + placed.prior.by_knots) @ self._axes)
        by_indirect, by_direct = np.hsplit(by_pull @ self._pulls.T, 2)
        by_scale, by_share = (np.vecdot(by_precision, each) for each in placed.along)
        by_log_own += np.column_stack([by_scale, 2 * by_scale + by_share])
        by_sharpness = by_precision @ self._precisions[1] + np.vecdot(by_direct, with_one(given.point))
        by_given = Given(
            (by_indirect + given.sharpness * by_direct)[:, 1:], by_log_own / given.own, by_sharpness[:, None]
        )
        return np.hstack([by_scores, by_residuals]), by_given
