"""A spatial field as standard scores, along axes on which both its prior and its data are nearly independent."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from inla_me.arrays import Bools, Floats
from inla_me.engines.builtin.spatial.process import LogPrior, Process, Shift
from inla_me.engines.builtin.spatial.scores import Evidence, Scored, with_one

_RANGE_FACTORS = (0.45, 1.0, 2.2)
_POWERS = np.array([2.0, 0.0, -2.0])  # of the range, in a Matérn field's precision at any one frequency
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
        precision, reach = typical.own[0]
        reaches, priors = zip(*(process.precision_near(reach * factor) for factor in _RANGE_FACTORS), strict=True)
        if typical.shift:
            slack, sums = typical.shift.precision / precision, [each.sum(axis=0) for each in priors]
            priors = tuple(
                each - np.outer(row, row) / (row.sum() + slack) for each, row in zip(priors, sums, strict=True)
            )
        both = precision * priors[1] + indirect
        self._axes = linalg.eigh(typical.sharpness[0, 0] * direct + _TIE_BREAK * indirect, both)[1]
        self._inverse = both @ self._axes
        diagonals = np.array([np.sum(self._axes * (each @ self._axes), axis=0) for each in (*priors, indirect, direct)])
        diagonals = np.abs(diagonals)
        powers = np.array(reaches)[:, None] ** _POWERS
        parts = np.maximum(np.linalg.lstsq(powers, diagonals[:3])[0], 0)
        self._precisions = np.vstack([parts * diagonals[1] / (powers[1] @ parts), diagonals[3:]])
        self._pulls = (
            np.vstack([evidence.pulls * chosen @ to_places for chosen in (~is_direct, is_direct)]) @ self._axes
        )
        read = evidence.precision * np.where(is_direct, typical.sharpness[0, 0], 1.0)
        self._narrowing = (1 + read[process.others] * process.residual_sds(typical.own)[0] ** 2) ** -0.5

    def _normals(self, given: Given) -> Scored:
        point, prior = with_one(given.point), given.own[:, :1] * given.own[:, 1:] ** _POWERS
        precision = np.column_stack([prior, point[:, 0], given.sharpness]) @ self._precisions
        return Scored(precision, np.hstack([point, given.sharpness * point]) @ self._pulls)

    def find(self, places: Floats, given: Given) -> tuple[Floats, Placed]:
        """The inverse of `place`."""
        process, normals = self._process, self._normals(given)
        knots = places.take(process.knots, axis=1)
        sized = places.take(process.others, axis=1) - process.kriged(knots)
        residuals = sized / process.residual_sds(given.own)
        prior = process.log_prior(knots, given.own, given.shift)
        scores = np.hstack([normals.scores_of(knots @ self._inverse), residuals / self._narrowing])
        return scores, Placed(places, sized, residuals, normals, prior, given)

    def place(self, scores: Floats, given: Given) -> Placed:
        process, normals, count = self._process, self._normals(given), len(self._axes)
        places = knots = normals.unknowns_at(scores[:, :count]) @ self._axes.T
        residuals = scores[:, count:] * self._narrowing
        sized = residuals * process.residual_sds(given.own)
        if len(process.others):
            places = np.hstack([knots, process.kriged(knots) + sized]).take(process.order, axis=1)
        return Placed(places, sized, residuals, normals, process.log_prior(knots, given.own, given.shift), given)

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
        by_parts = by_precision @ self._precisions.T
        by_indirect, by_direct = np.hsplit(by_pull @ self._pulls.T, 2)
        by_prior = by_parts[:, :3] * given.own[:, :1] * given.own[:, 1:] ** _POWERS
        by_log_own += np.column_stack([by_prior.sum(axis=1), by_prior @ _POWERS])
        by_sharpness = by_parts[:, 4] + np.vecdot(by_direct, with_one(given.point))
        by_given = Given(
            (by_indirect + given.sharpness * by_direct)[:, 1:], by_log_own / given.own, by_sharpness[:, None]
        )
        return np.hstack([by_scores, by_residuals]), by_given
