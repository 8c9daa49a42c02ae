"""What the second opinion needs of each kind of covariate."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from inla_me.arrays import Floats, Ints
from inla_me.design.outcomes.partial_likelihood import sums_by
from inla_me.design.types import Design, Level, TrueValue


class Unavailable(Exception):
    """There is no second opinion. The text says why, and follows a colon."""


@dataclass(frozen=True)
class Belief:
    """True values given all but the outcome, by holder: a normal distribution, or each category's chance."""

    mean: Floats  # for categories, shape (holders, categories)
    sd: Floats | None = None

    def draw(self, rng: np.random.Generator) -> Floats:
        if self.sd is not None:
            return rng.normal(self.mean, self.sd)
        return 1.0 * np.sum(rng.random((len(self.mean), 1)) > np.cumsum(self.mean, axis=1)[:, :-1], axis=1)


class Covariate(ABC):
    """Its *evidence* has a row for each holder, which sums up their readings, or is NaN if they have none.

    Its *calibration* is a regression of the true value on other columns, with parameters of its own.
    """

    def __init__(self, design: Design, true: TrueValue, levels: Sequence[Level]) -> None:
        self.name, self.field, self.of_row = true.name, true.parts[0].field, true.parts[0].index
        self.size = design.fields[self.field].size
        self.levels = [level.take(level.observed) for level in levels if not level.exact and len(level.observed)]

    @property
    def has_error(self) -> bool:
        return bool(self.levels)

    @property
    def error_parameters(self) -> list[int]:
        found: list[int | None] = []
        for level in self.levels:
            found += [*level.parameters, *level.predictor.parameters, *(t.parameter for t in level.predictor.terms)]
        return [at for at in found if at is not None]

    def by_holder(self, by_row: Floats) -> Floats:
        """The means over each holder's rows, shape (holders, columns)."""
        if self.size == len(self.of_row):
            return by_row
        return sums_by(self.of_row, by_row, self.size) / np.bincount(self.of_row)[:, None]

    def by_row(self, by_holder: np.ndarray) -> np.ndarray:
        return by_holder if self.size == len(self.of_row) else by_holder[self.of_row]

    @abstractmethod
    def evidence(self, values: Floats) -> tuple[Floats, Floats]:
        """At these values of the error's parameters; and the part of each log-likelihood that it leaves out."""

    @abstractmethod
    def as_columns(self, evidence: Floats) -> Floats:
        """The readings, as predictors of other covariates."""

    @abstractmethod
    def donors(self, columns: Floats, predictors: Floats, givers: Ints, takers: Ints, rng: np.random.Generator) -> Ints:
        """A giver for each taker. `columns` are those of `as_columns`."""

    @abstractmethod
    def calibration(self, evidence: Floats, predictors: Floats, weight: Floats) -> Floats:
        """Its parameters' maximum likelihood."""

    @abstractmethod
    def scores(self, evidence: Floats, predictors: Floats, calibration: Floats) -> tuple[Floats, Floats]:
        """Each holder's log-likelihood, and its gradient by the calibration's parameters."""

    @abstractmethod
    def belief(self, evidence: Floats, predictors: Floats, calibration: Floats | None) -> Belief:
        """Without error there is no calibration."""

    @abstractmethod
    def read_again(
        self,
        fields: dict[int, Floats],
        values: Floats,
        assumed: Floats,
        like: Ints,
        predictors: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        """The evidence of new readings of the true values in `fields`.

        They are made with `values` and summed up with `assumed`. Each holder is read as well as the one in `like` was.
        """


def least_squares(columns: Floats, values: Floats, weight: Floats | float = 1.0) -> Floats:
    """The columns are standardised, and may be collinear."""
    weighted = columns.T * weight
    return np.linalg.solve(ridged(weighted @ columns), weighted @ values)


def ridged(products: Floats) -> Floats:
    return products + np.eye(len(products)) * (1e-8 * products.diagonal().max())
