"""A Matérn field's prior at its places: a dense Gaussian process at the knots, which are all of them or enough.

Any further place is kriged from the nearest knots, and keeps what they leave open as a residual of its own (the
modified predictive process of Finley, Sang, Banerjee and Gelfand 2009). So the cost grows with the places, no faster.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse, spatial

from inla_me.arrays import Bools, Floats, Ints
from inla_me.design.effects.matern import correlation
from inla_me.progress import checkpoint

_KNOTS = (128, 160, 200, 280, 400, 560, 800)
# Knots are enough if they leave open this share of the field's variance, and the data say next to nothing of that:
# the residuals' variance is this share of their noise's, summed over the places for each knot.
_LARGEST_OPEN_SHARE = 0.05
_LARGEST_INFORMATION = 0.01
_WORTHWHILE_SAVING = 0.7  # knots for each place
_NEIGHBOURS = 12
_KRIGING_RANGE = 0.25  # among close knots, the weights hardly depend on it
_JITTER = 1e-9  # for places that all but coincide
_RUNG = 0.2  # between the log ranges at which the precision is computed; it is a mixture of two in between
FARTHEST_RUNG = 35
_SHARES = np.linspace(0, 1, 5)
_PLACES_AT_ONCE = 2000


class Shift(NamedTuple):
    """A normal prior of what an intercept takes over from the whole field: its log's slope at 0, and its precision."""

    slope: Floats
    precision: float


class LogPrior(NamedTuple):
    """Of the knots' values, with its gradient by them and by the logarithms of the precision and the range."""

    height: Floats
    by_knots: Floats
    by_log_own: Floats
    shift: Floats  # the mean and the SD of a shift that was integrated out, shape (chains, 2)


class Rung(NamedTuple):
    """For each chain. Its precision matrix is `scale` times a mixture of those at the rungs around its range."""

    below: Ints
    share: Floats  # of the rung above
    rate: Floats  # the share's slope by the log range
    scale: Floats  # NaN for a range that is absurdly far from the size of the map


def locate(own: Floats) -> Rung:
    """`own` holds each chain's precision and range."""
    position = np.log(own[:, 1]) / _RUNG
    is_sane = np.abs(position) < FARTHEST_RUNG
    position, scale = np.where(is_sane, position, 0.0), np.where(is_sane, own[:, 0] * own[:, 1] ** 2, np.nan)
    below = np.floor(position).astype(int)
    # The precision is nearly a straight line in one over the squared range.
    fall, whole_fall = np.exp(-2 * _RUNG * (position - below)), -np.expm1(-2 * _RUNG)
    return Rung(below, (1 - fall) / whole_fall, 2 * fall / whole_fall, scale)


def nearest_rungs(own: Floats) -> Ints:
    return np.round(np.log(own[:, 1]) / _RUNG).astype(int)


def range_at(rungs: Ints) -> Floats:
    return np.exp(_RUNG * rungs)


class Process:
    def __init__(self, points: Floats, knots: Ints) -> None:
        self.knots = np.sort(knots)
        self.others = np.setdiff1d(np.arange(len(points)), self.knots)
        self.order = np.argsort(np.concatenate([self.knots, self.others]))
        self.kriging, variances = _kriging(points[self.knots], points[self.others])
        self._gathering = self.kriging.T.tocsr()
        self._residual_sds = _KRIGING_RANGE * np.sqrt(variances)
        self._distances = spatial.distance.pdist(points[self.knots])
        self._precisions: dict[int, Floats] = {}
        self._roots: dict[int, Floats] = {}
        self._spans: dict[int, tuple[Floats, Floats]] = {}

    def kriged(self, knots: Floats) -> Floats:
        return np.ascontiguousarray((self.kriging @ knots.T).T)

    def gathered(self, by_others: Floats) -> Floats:
        """The transpose of `kriged`."""
        return np.ascontiguousarray((self._gathering @ by_others.T).T)

    def residual_sds(self, own: Floats) -> Floats:
        """Of the places that are no knots. `own` holds each chain's precision and range."""
        return self._residual_sds * (own[:, :1] ** -0.5 / own[:, 1:])

    def at_other_range(self, places: Floats, own: Floats, rungs: Ints) -> tuple[Floats, Floats, Floats]:
        """The field that the same white noise gives at a range that is as close to these rungs as it is now to its
        nearest; its precision and range; and the log ratio of its priors, with the change of volume."""
        knots, nearest, other = places.take(self.knots, axis=1), nearest_rungs(own), own.copy()
        other[:, 1] *= range_at(rungs - nearest)
        noise, moved, log_ratio = np.empty_like(knots), np.empty_like(knots), np.zeros(len(own))
        for rung in np.unique(nearest).tolist():
            root, chains = self._root(rung), nearest == rung
            noise[chains] = linalg.solve_triangular(root, knots[chains].T, lower=True, check_finite=False).T
            log_ratio[chains] -= np.log(root.diagonal()).sum()
        for rung in np.unique(rungs).tolist():
            root, chains = self._root(rung), rungs == rung
            moved[chains] = noise[chains] @ root.T
            log_ratio[chains] += np.log(root.diagonal()).sum()
        log_ratio += self.log_prior(moved, other, None).height - self.log_prior(knots, own, None).height
        if len(self.others):
            # The residuals keep their standard scores, so their prior and their volume cancel.
            scores = (places.take(self.others, axis=1) - self.kriged(knots)) / self.residual_sds(own)
            moved = np.hstack([moved, self.kriged(moved) + scores * self.residual_sds(other)]).take(self.order, axis=1)
        return moved, other, log_ratio

    def _root(self, rung: int) -> Floats:
        if rung not in self._roots:
            self._roots[rung] = self._cholesky(rung)
        return self._roots[rung]

    def _cholesky(self, rung: int) -> Floats:
        """The lower factor of the knots' correlations."""
        checkpoint()
        correlations = spatial.distance.squareform(correlation(self._distances, np.exp(_RUNG * rung)))
        np.fill_diagonal(correlations, 1 + _JITTER)
        return np.linalg.cholesky(correlations)

    def precision(self, rung: int) -> Floats:
        """The knots' precision matrix over the squared range, which leaves most of it the same from rung to rung."""
        if rung not in self._precisions:
            root = self._roots[rung] if rung in self._roots else self._cholesky(rung)
            lower = linalg.lapack.dpotri(root, lower=True)[0] / np.exp(2 * _RUNG * rung)
            self._precisions[rung] = lower + np.tril(lower, -1).T
        return self._precisions[rung]

    def _span(self, rung: int) -> tuple[Floats, Floats]:
        """As polynomials in the next rung's share: the precision's log determinant, and its rows' sums."""
        if rung not in self._spans:
            low, high = self.precision(rung), self.precision(rung + 1)
            roots = (np.linalg.cholesky(low + share * (high - low)) for share in _SHARES)
            heights = [2 * np.log(root.diagonal()).sum() for root in roots]
            determinant = np.linalg.solve(np.vander(_SHARES, increasing=True), heights)
            self._spans[rung] = determinant, np.array([low.sum(axis=0), (high - low).sum(axis=0)])
        return self._spans[rung]

    def log_prior(self, knots: Floats, own: Floats, shift: Shift | None) -> LogPrior:
        rungs, share, rate, scale = locate(own)
        powers = np.vander(share, len(_SHARES), increasing=True)
        distinct, which = np.unique(rungs, return_inverse=True)
        determinants, sums = (np.array(each)[which] for each in zip(*map(self._span, distinct.tolist()), strict=True))
        height = (knots.shape[1] * np.log(scale) + np.vecdot(determinants, powers)) / 2
        by_share = np.vecdot(determinants[:, 1:] * np.arange(1, len(_SHARES)), powers[:, :-1]) / 2
        by_scale, mean, variance = knots.shape[1] / 2, np.zeros(len(own)), np.zeros(len(own))
        if shift:
            rows = scale[:, None] * (sums[:, 0] + share[:, None] * sums[:, 1])
            variance = 1 / (shift.precision + rows.sum(axis=1))
            mean = (shift.slope + np.vecdot(rows, knots)) * variance
            knots = knots - mean[:, None]
            height += (shift.slope - shift.precision * mean / 2) * mean + np.log(variance) / 2
            by_scale -= variance * rows.sum(axis=1) / 2
            by_share -= variance * scale * sums[:, 1].sum(axis=1) / 2
        low, rise = self._products(knots, rungs)
        pull = (low + share[:, None] * rise) * -scale[:, None]
        square = np.vecdot(pull, knots) / 2
        by_scale, by_share = by_scale + square, by_share - scale * np.vecdot(rise, knots) / 2
        by_log_own = np.column_stack([by_scale, 2 * by_scale + by_share * rate])
        return LogPrior(height + square, pull, by_log_own, np.column_stack([mean, variance**0.5]))

    def _products(self, knots: Floats, rungs: Ints) -> tuple[Floats, Floats]:
        """Each chain's values times the precision at its rung, and how much more that is at the next."""
        order = np.argsort(rungs)
        ordered, (low, high) = knots[order], np.empty((2, *knots.shape))
        needed = np.union1d(rungs, rungs + 1)
        edges = np.searchsorted(rungs[order], needed[:, None] + np.array([-1, 0, 1]))
        for rung, (start, middle, end) in zip(needed.tolist(), edges.tolist(), strict=True):
            products = ordered[start:end] @ self.precision(rung)
            high[start:middle], low[middle:end] = products[: middle - start], products[middle - start :]
        back = np.argsort(order)
        return low[back], (high - low)[back]


class Processes:
    """A field's processes, with ever more knots."""

    def __init__(self, points: Floats, is_preferred: Bools) -> None:
        most = min(len(points), _KNOTS[-1])
        self._counts = [*(count for count in _KNOTS[:-1] if count < _WORTHWHILE_SAVING * len(points)), most]
        self._points, self._order, self._made = points, _spread_out(points, is_preferred, most), dict[int, Process]()

    def choose(self, information: Floats, own: Floats) -> None:
        """`information` is the data's precision at each place, and `own` has each chain's precision and range."""
        shortest = np.column_stack([np.ones(1), own[:, 1].min()])
        for count in self._counts:
            if count not in self._made:
                self._made[count] = Process(self._points, self._order[:count])
            self.chosen = process = self._made[count]
            read = np.mean(process.residual_sds(own) ** 2, axis=0) @ information[process.others] / count
            open_share = np.sum(process.residual_sds(shortest) ** 2) / max(len(process.others), 1)
            if read < _LARGEST_INFORMATION and open_share < _LARGEST_OPEN_SHARE:
                return


def _spread_out(points: Floats, is_preferred: Bools, count: int) -> Ints:
    """Each is the place farthest from those before it. Preferred places come first, unless they are many."""
    knots, gaps = list[int](), np.full(len(points), np.inf)
    first = is_preferred.sum() if is_preferred.sum() <= _KNOTS[-1] / 2 else 0
    while len(knots) < count:
        knots.append(int(np.argmax(np.where(is_preferred | (len(knots) >= first), gaps, -1.0))))
        gaps = np.minimum(gaps, np.hypot(*(points - points[knots[-1]]).T))
    return np.array(knots)


def _kriging(knots: Floats, others: Floats) -> tuple[sparse.csr_array, Floats]:
    """The weights of the knots in each other place, and the variance that they leave. The weights add up to 1, as a
    field's level is all but free where its range is long."""
    nearest = spatial.KDTree(knots).query(others, _NEIGHBOURS)[1] if len(others) else np.empty((0, 0), int)
    among = correlation(spatial.distance_matrix(knots, knots), _KRIGING_RANGE) if len(others) else np.empty((0, 0))
    weights, variances = np.empty(nearest.shape), np.empty(len(others))
    for start in range(0, len(others), _PLACES_AT_ONCE):
        some = slice(start, start + _PLACES_AT_ONCE)
        system, sides = (
            np.ones((len(others[some]), *[_NEIGHBOURS + 1] * 2)),
            np.ones((len(others[some]), _NEIGHBOURS + 1)),
        )
        system[:, :-1, :-1] = among[nearest[some, :, None], nearest[some, None]] + _JITTER * np.eye(_NEIGHBOURS)
        system[:, -1, -1] = 0
        sides[:, :-1] = correlation(np.linalg.norm(knots[nearest[some]] - others[some, None], axis=2), _KRIGING_RANGE)
        solved = np.linalg.solve(system, sides[:, :, None])[:, :, 0]
        weights[some], variances[some] = solved[:, :-1], np.maximum(1 - np.vecdot(solved, sides), _JITTER)
    rows = np.repeat(np.arange(len(others)), nearest.shape[1])
    return sparse.csr_array((weights.ravel(), (rows, nearest.ravel())), (len(others), len(knots))), variances
