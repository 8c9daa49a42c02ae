"""The kinds of true value, each with the kinds of reading that it can have.

A covariate is built in steps. Each is a function that learns from the fitted rows, and returns a `Step` for any rows,
or nothing if it has no part in this covariate. Other rows may give true values in place of readings, so a step
goes by the keys of the readings that it is applied to.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from inla_me.design.covariates import (
    berkson,
    categorical,
    classical,
    continuous,
    course,
    daily,
    episodic,
    exact,
    misclassification,
    personal_bias,
    reading_predictors,
    scores,
)
from inla_me.design.covariates.readings import Readings
from inla_me.design.draft import Draft, FitDraft


class Step(Protocol):
    def apply(self, draft: Draft, readings: Readings) -> None:
        """Adds fields and levels. The first step sets the covariate's entry in `draft.true_values`."""


class Kind(NamedTuple):
    describes: Callable[[Readings], bool]
    steps: Sequence[Callable[[FitDraft, Readings], Step | None]]


_CONTINUOUS: list[Callable[[FitDraft, Readings], Step | None]] = [
    continuous.learn,
    exact.learn_readings,
    classical.learn,
    reading_predictors.learn,
    personal_bias.learn,
    berkson.learn,
    exact.learn_validation,
]
# The first that describes a covariate is its kind.
_KINDS = (
    Kind(course.describes, [course.learn, classical.learn]),
    Kind(
        lambda readings: bool(readings.categories),
        [categorical.learn, misclassification.learn, categorical.learn_imputation],
    ),
    Kind(lambda readings: readings.spec.scale == "scores", [scores.learn]),
    Kind(lambda readings: readings.spec.distribution == "episodic", [*_CONTINUOUS, daily.learn, episodic.learn]),
    Kind(lambda readings: readings.spec.distribution == "daily", [*_CONTINUOUS, daily.learn]),
    Kind(lambda readings: True, _CONTINUOUS),
)
# A covariate's levels stand in the paper's order, and then any others.
_PLACES = {"berkson": 0, "classical": 1, "imputation": 2}


def learn_covariate(fit: FitDraft, readings: Readings) -> tuple[Step, ...]:
    """Each step is applied at once, so that the next can learn from what it adds."""
    readings.units.require_model_of_subjects(fit, readings.imputation)
    first, steps = len(fit.levels), []
    for learn in next(kind for kind in _KINDS if kind.describes(readings)).steps:
        if step := learn(fit, readings):
            step.apply(fit, readings)
            steps.append(step)
    _put_in_order(fit, first)
    return tuple(steps)


def add_covariate(draft: Draft, readings: Readings, steps: Sequence[Step]) -> None:
    readings.units.require_model_of_subjects(draft, readings.imputation)
    first = len(draft.levels)
    for step in steps:
        step.apply(draft, readings)
    _put_in_order(draft, first)


def _put_in_order(draft: Draft, first: int) -> None:
    draft.levels[first:] = sorted(draft.levels[first:], key=lambda level: _PLACES.get(level.kind, len(_PLACES)))
