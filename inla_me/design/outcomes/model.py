"""What every kind of outcome is given, and what it gives back."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from inla_me.design.draft import Draft, FitDraft
from inla_me.design.terms.coefficients import Regression
from inla_me.design.terms.rough_fit import Target
from inla_me.design.types import (
    Level,
    TimeShift,
)
from inla_me.distributions import Response
from inla_me.spec.formula import RightSide


@dataclass(frozen=True)
class Observed:
    """An outcome as the table has it: in the user's units, with one entry for each data row."""

    response: Response
    categories: tuple[str, ...] = ()  # where it is words or grades
    causes: tuple[str, ...] = ()  # of competing risks; `response.event` numbers them from 1


@dataclass(frozen=True, kw_only=True)
class OutcomeModel:
    scale: float = 1.0  # the user's outcome, or survival time, is the design's times this
    time_shift: TimeShift | None = None

    def levels(self, draft: Draft, side: RightSide, response: Response) -> list[Level]:
        raise NotImplementedError

    def as_fitted(self, fit: FitDraft, level: Level) -> Level:
        """What the engines get in place of the outcome's level, which the analyses keep."""
        return level


class Learned(NamedTuple):
    model: OutcomeModel
    levels: list[Level]  # of the fitted rows, whose outcomes a kind may have adjusted


def outcome_regression(fit: FitDraft, target: Target, scale: float = 1.0, unit: float = 1.0) -> Regression:
    return Regression("the outcome model", "beta[{}]".format, fit.all_rows, target, scale, unit)


def with_intercept(side: RightSide) -> RightSide:
    """So that factors lose a level, where something else takes the intercept's place."""
    return replace(side, terms=((), *filter(None, side.terms)), strata=())
