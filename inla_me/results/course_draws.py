"""Draws of a fit's courses at its visits, and of whatever else is unknown of its subjects."""

from collections.abc import Sequence

from inla_me.arrays import Floats
from inla_me.integrate.subjects.likelihood import SubjectLikelihood
from inla_me.results.result import Result


def course_draws(result: Result, values: Floats, seed: Sequence[int]) -> dict[int, Floats]:
    """By field of the table's own design, whose elements come first in the unrolled one."""
    design, unrolled = result.design, result.design.unrolled
    assert unrolled
    likelihood = result.remembered("subjects", lambda: SubjectLikelihood(unrolled, result.posterior.draws.mean(axis=0)))
    drawn = likelihood.draw(values, seed)
    return {at: drawn[at][:, : field.size].copy() for at, field in enumerate(design.fields)}
