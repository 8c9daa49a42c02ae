"""Categories: their imputation model, and readings that misclassify them."""

from dataclasses import dataclass

import numpy as np

from inla_me.arrays import Floats, Ints
from inla_me.distributions.base import INVERSE_LINKS, Family, Response, Weights, row_sums
from inla_me.distributions.kernels import expit, slopes


@dataclass(frozen=True)
class Multinomial(Family):
    """It has a predictor for each category but the first: the log odds against that one."""

    link: str = "logit"

    name = "multinomial"
    is_softmax = True
    is_of_categories = True

    @property
    def kernel(self) -> None:
        return None

    @staticmethod
    def _log_total(eta: Floats) -> Floats:
        peak = np.maximum(eta.max(axis=0), 0)
        return peak + np.log(np.exp(-peak) + np.exp(eta - peak).sum(axis=0))

    @staticmethod
    def _is_chosen(response: Response, eta: Floats) -> Floats:
        return response.value == np.arange(1, len(eta) + 1)[:, None, None]

    def log_density(self, response: Response, eta: Floats, own: Floats) -> Floats:
        return np.sum(self._is_chosen(response, eta) * eta, axis=0) - self._log_total(eta)

    def derivatives(
        self, response: Response, eta: Floats, own: Floats, weights: Weights = 1.0
    ) -> tuple[Floats, Floats]:
        residuals = self._is_chosen(response, eta) - np.exp(eta - self._log_total(eta))
        return residuals * weights, np.zeros_like(own)

    def simulate(self, rng: np.random.Generator, eta: Floats, own: Floats, response: Response) -> Floats:
        at_least = np.cumsum(np.exp(eta - self._log_total(eta))[::-1], axis=0)
        return 1.0 * np.sum(rng.random(eta.shape[1:]) < at_least, axis=0)


@dataclass(frozen=True)
class Confusion(Family):
    """The category that was read, given the true one, whose number is the predictor.

    Each true category has one parameter fewer than there are categories: the chance of reading it right; and for each
    other category in turn but the last, the chance of reading that one if none of the earlier ones was read.
    """

    link: str = "identity"
    categories: int = 2

    name = "misclassification"

    @property
    def kernel(self) -> None:
        return None

    def _cells(self, response: Response, eta: Floats) -> Ints:
        """Places in a table by draw, true category and turn."""
        truth, read = np.rint(eta).astype(np.intp), response.value.astype(np.intp)
        turn = np.where(read == truth, 0, read + (read < truth))
        return (np.arange(len(eta))[:, None] * self.categories + truth) * self.categories + turn

    def log_density(self, response: Response, eta: Floats, own: Floats) -> Floats:
        chances, table = own.reshape(len(own), self.categories, -1), np.zeros((len(own), *[self.categories] * 2))
        table[:, :, 1:] = np.cumsum(np.log(np.maximum(1 - chances, 1e-300)), axis=2)
        table[:, :, :-1] += np.log(chances)
        return table.take(self._cells(response, eta))

    def derivatives(
        self, response: Response, eta: Floats, own: Floats, weights: Weights = 1.0
    ) -> tuple[Floats, Floats]:
        chances, size = own.reshape(len(own), self.categories, -1), len(own) * self.categories**2
        counts = np.bincount(self._cells(response, eta).ravel(), np.broadcast_to(weights, eta.shape).ravel(), size)
        counts = counts.reshape(len(own), self.categories, -1)
        later = np.cumsum(counts[:, :, :0:-1], axis=2)[:, :, ::-1]
        return np.zeros_like(eta), (counts[:, :, :-1] / chances - later / np.maximum(1 - chances, 1e-300)).reshape(
            own.shape
        )


@dataclass(frozen=True)
class MisclassifiedBinary(Family):
    """A binary outcome as it was read. Its parameters are the specificity and the sensitivity."""

    name = "misclassified binomial"
    is_of_categories = True

    @property
    def kernel(self) -> None:
        return None

    def _parts(self, response: Response, eta: Floats, own: Floats) -> tuple[Floats, Floats, Floats]:
        """The chance of a true 1; and that of what was read, if the truth is 0 and if it is 1."""
        sign = 2 * response.value - 1
        risk = np.clip(expit(eta) if self.link == "logit" else INVERSE_LINKS[self.link](eta), 1e-15, 1 - 1e-15)
        return risk, response.value - sign * own[:, :1], 1 - response.value + sign * own[:, 1:]

    def log_density(self, response: Response, eta: Floats, own: Floats) -> Floats:
        risk, if_zero, if_one = self._parts(response, eta, own)
        return np.log(if_zero * (1 - risk) + if_one * risk)

    def derivatives(
        self, response: Response, eta: Floats, own: Floats, weights: Weights = 1.0
    ) -> tuple[Floats, Floats]:
        risk, if_zero, if_one = self._parts(response, eta, own)
        share, sign = weights / (if_zero * (1 - risk) + if_one * risk), 2 * response.value - 1
        rise = risk * (1 - risk if self.link == "logit" else slopes(self.link, eta)[0])
        return share * (if_one - if_zero) * rise, row_sums([sign * (risk - 1), sign * risk], share, eta)
