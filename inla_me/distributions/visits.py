"""A Gaussian outcome at several visits of a subject, with a variance for each visit and a correlation for each pair.

The parameters are the visits' precisions, then for each pair its correlation given the visits before both. Any such
partial correlations can hold together (Lewandowski, Kurowicka and Joe 2009), and their posterior is nearly normal.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from inla_me.arrays import Bools, Floats, Ints
from inla_me.distributions.base import Family, Response, Weights
from inla_me.errors import InputError

_LOG_TWO_PI = float(np.log(2 * np.pi))
_LEAST_SHARE = 1e-12  # of a visit's variance, that the earlier ones leave


class Covariance:
    """Its arrays have shape (draws, visits, visits). Draws too extreme to compute with get the identity."""

    def __init__(self, own: Floats, visits: int) -> None:
        self._pairs = earlier, later = np.triu_indices(visits, 1)
        precisions, partials = own[:, :visits], np.zeros((len(own), visits, visits))
        partials[:, later, earlier] = own[:, visits:]
        is_sane = (precisions > 1e-100) & (precisions < 1e100) & (np.prod(1 - partials**2, axis=2) > _LEAST_SHARE)
        self.is_sane = is_sane.all(axis=1)
        self._precisions = np.where(self.is_sane[:, None], precisions, 1.0)
        self._partials = np.where(self.is_sane[:, None, None], partials, 0.0)
        # Each visit's SD given those before another.
        shares = np.sqrt(1 - self._partials**2)
        self._left = self._precisions[:, :, None] ** -0.5 * np.cumprod(shares, axis=2) / shares
        self._root = self._left * (self._partials + np.eye(visits))
        self.matrices = self._root @ self._root.mT

    def pulled_back(self, by_matrices: Floats) -> Floats:
        """From a symmetric gradient by the matrices to that by the parameters."""
        by_root, (earlier, later) = 2 * by_matrices @ self._root, self._pairs
        by_logs = by_root * self._root
        whole = by_logs.sum(axis=2, keepdims=True)
        further = whole - np.cumsum(by_logs, axis=2)
        by_partials = by_root * self._left - further * self._partials / (1 - self._partials**2)
        return np.hstack([-whole[:, :, 0] / (2 * self._precisions), by_partials[:, later, earlier]])


def pattern_numbers(is_seen: Bools) -> Ints:
    """For each subject, a number whose bits say which visits have an outcome."""
    return is_seen @ 2 ** np.arange(is_seen.shape[1])


def _patterns(numbers: Floats | Ints, visits: int) -> Iterator[tuple[Bools, Ints]]:
    """The visits that were seen, and the subjects who have just those."""
    for number in np.unique(numbers):
        yield (int(number) >> np.arange(visits)) % 2 == 1, np.flatnonzero(numbers == number)


@dataclass(frozen=True)
class _OfVisits(Family):
    link: str = "identity"
    visits: int = 2

    name, links = "gaussian", ("identity",)
    ties_rows = True

    @property
    def label(self) -> str:
        return "unstructured Gaussian"

    @property
    def kernel(self) -> None:
        return None


@dataclass(frozen=True)
class Subject(_OfVisits):
    """A row is a subject, and its response a pattern's number. Each visit's predictor is its mean less its outcome."""

    def _whitened(
        self, response: Response, eta: Floats, matrices: Floats
    ) -> Iterator[tuple[Ints, Ints, Floats, Floats]]:
        """By pattern: its visits and subjects, its covariance's inverse root, and that times the residuals."""
        for is_seen, subjects in _patterns(response.value, self.visits):
            seen = np.flatnonzero(is_seen)
            inverse = np.linalg.inv(np.linalg.cholesky(matrices[:, seen[:, None], seen]))
            residuals = np.stack([eta[visit].take(subjects, axis=1) for visit in seen], axis=1)
            yield seen, subjects, inverse, inverse @ residuals

    def log_density(self, response: Response, eta: Floats, own: Floats) -> Floats:
        covariance = Covariance(own, self.visits)
        heights = np.empty((max(len(own), eta.shape[1]), eta.shape[2]))
        for seen, subjects, inverse, scores in self._whitened(response, eta, covariance.matrices):
            constant = np.log(np.diagonal(inverse, axis1=1, axis2=2)).sum(axis=1) - len(seen) * _LOG_TWO_PI / 2
            heights[:, subjects] = constant[:, None] - np.einsum("dvs,dvs->ds", scores, scores) / 2
        return np.where(covariance.is_sane[:, None], heights, -np.inf)

    def derivatives(
        self, response: Response, eta: Floats, own: Floats, weights: Weights = 1.0
    ) -> tuple[Floats, Floats]:
        covariance = Covariance(own, self.visits)
        slopes, by_matrix = np.zeros(eta.shape), np.zeros((eta.shape[1], self.visits, self.visits))
        for seen, subjects, inverse, scores in self._whitened(response, eta, covariance.matrices):
            shares = np.broadcast_to(weights, eta.shape[1:])[:, None, subjects]
            pulls = inverse.mT @ scores
            weighted = pulls * shares
            for place, visit in enumerate(seen):
                slopes[visit][:, subjects] = -weighted[:, place]
            expected = shares.sum(axis=2, keepdims=True) * (inverse.mT @ inverse)
            by_matrix[:, seen[:, None], seen] += (weighted @ pulls.mT - expected) / 2
        return slopes, np.where(covariance.is_sane[:, None], covariance.pulled_back(by_matrix), np.nan)


@dataclass(frozen=True)
class Visit(_OfVisits):
    """The same model with a row for each visit, as the analyses after a fit want it."""

    def log_density(self, response: Response, eta: Floats, own: Floats) -> Floats:
        """Of each row by itself."""
        precision = own[:, self._cells(response) % self.visits]
        return (np.log(precision) - _LOG_TWO_PI - precision * (response.value - eta) ** 2) / 2

    def simulate(self, rng: np.random.Generator, eta: Floats, own: Floats, response: Response) -> Floats:
        """The unseen outcomes of a subject are drawn together, given the seen ones. A seen one is drawn given those
        before it, so that it is like the data even where earlier outcomes decide who stays."""
        subject, visit = np.divmod(self._cells(response), self.visits)
        has, matrices = ~np.isnan(response.value), Covariance(own, self.visits).matrices
        is_seen = np.zeros((subject.max() + 1, self.visits), dtype=bool)
        is_seen[subject, visit] = has
        residuals = np.zeros((len(own), *is_seen.shape))
        residuals[:, subject[has], visit[has]] = response.value[has] - eta[:, has]
        for seen, subjects in _patterns(pattern_numbers(is_seen), self.visits):
            order, count = np.argsort(~seen, kind="stable"), seen.sum()
            root, given = np.linalg.cholesky(matrices[:, order[:, None], order]), residuals[:, subjects[:, None], order]
            scores = given[:, :, :count] @ np.linalg.inv(root[:, :count, :count]).mT
            noise = rng.standard_normal(given.shape)
            drawn = np.concatenate([scores, noise[:, :, count:]], axis=2) @ root.mT
            drawn[:, :, :count] += (noise[:, :, :count] - scores) * np.diagonal(root, axis1=1, axis2=2)[:, None, :count]
            residuals[:, subjects[:, None], order] = drawn
        return eta + residuals[:, subject, visit]

    @staticmethod
    def _cells(response: Response) -> Ints:
        if response.cell is None:
            raise InputError("An outcome's spread depends on its visit. Give each new row one of the fitted visits.")
        return response.cell
