"""What a model with courses adds to the building of a design."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from inla_me.arrays import Floats, Ints
from inla_me.design.courses.joined import Joined, learn_joined
from inla_me.design.courses.spells import (
    Spells,
    Visits,
    between_visits,
    check_follow_up,
    cut,
    merged,
    pieces,
    read_visits,
    spells_of,
    with_pieces,
)
from inla_me.design.courses.unrolled import Unrolling, course_at, extended, require_separate_subjects, summary_of
from inla_me.design.covariates.course import Course
from inla_me.design.draft import Draft, FitDraft
from inla_me.design.outcomes.model import OutcomeModel
from inla_me.design.types import Design, Predictor
from inla_me.distributions import Response
from inla_me.errors import InputError
from inla_me.spec.formula import parse_formula, parse_right_side
from inla_me.spec.markers import clock, summaries
from inla_me.tables.table import Table


@dataclass(frozen=True)
class Courses:
    unrolling: Unrolling
    joined: Joined
    rough: dict[str, Floats]  # each `slope(x)` and `average(x)` at the fitted visits
    rows: Ints  # the data row behind each row of the fit's unrolled design
    longest: float  # follow-up

    def with_stand_ins(self, table: Table) -> Table:
        """The table's own design takes a slope or an average as a column, which other rows need not have."""
        for name in (name for name in self.rough if name not in table):
            table = table.with_column(name, np.zeros(len(table)))
        return table

    def design_with(self, draft: Draft, design: Design, visits: Visits, found: Spells, times: Floats) -> Design:
        """The unrolled design, whose outcome is these start-stop rows."""
        rows, response = np.append(draft.all_rows, found.row), with_pieces(design.outcome.response, found)
        unrolled = self.unrolling.apply(draft, design, visits.subject, rows, np.append(visits.time, times), response)
        return self.joined.apply(unrolled)

    def at_risk(self, draft: Draft, design: Design, visits: Visits, spells: Spells) -> Spells:
        """As few spells as the covariates allow, cut where a baseline hazard steps."""
        sides = [parse_formula(draft.spec.formula)[1]]
        sides += [parse_right_side(str(draft.spec.covariates[name].imputation)) for name in self.unrolling.courses]
        unknown = {*draft.spec.covariates, *self.rough, clock(draft.spec)[1]}
        exact = sorted({column for side in sides for column in side.columns} - unknown)
        codes = np.column_stack([visits.subject, *(draft.table.factor(column).codes for column in exact)])
        steps = [time for level in design.levels for each in level.family.steps for time in each]
        return cut(merged(spells, visits.subject, codes), steps)


def row_labels(courses: Courses | None, table: Table) -> pd.Index:
    """Of the design that the engines fit."""
    return table.frame.index[courses.rows] if courses else table.frame.index


class CourseLearner:
    """Before the outcome is learned, it stands each course in by rough values at the visits."""

    def __init__(self, fit: FitDraft, courses: Mapping[str, Course], response: Response) -> None:
        self._fit, self._courses, self._visits = fit, courses, read_visits(fit)
        self._rough = _stand_in(fit, courses, self._visits.time)
        self._joined, outcome = learn_joined(fit), parse_formula(fit.spec.formula)[0]
        self._is_survival, self.response = outcome.event is not None, response
        if self._is_survival:
            self.response = between_visits(self._visits, response) if fit.spec.outcome_subject else response
            check_follow_up(fit, self._visits, spells_of(self.response), outcome.value.columns[0])

    @classmethod
    def of(
        cls, fit: FitDraft, covariates: Mapping[str, Sequence[object]], response: Response
    ) -> "CourseLearner | None":
        """From each covariate's steps."""
        courses = {name: steps[0] for name, steps in covariates.items() if isinstance(steps[0], Course)}
        return cls(fit, courses, response) if courses else None

    def finished(self, design: Design, outcome: OutcomeModel, once: Response) -> tuple[Design, Courses]:
        """`once` has each outcome in one row, which is how the table's own design counts them."""
        fit, visits = self._fit, self._visits
        if design.whole_outcome:
            raise InputError("An outcome with values past a limit cannot be combined with `time`. Recode them.")
        sizes = {name: float(np.std(values)) for name, values in self._rough.items()}
        courses = Courses(Unrolling(self._courses, outcome, sizes), self._joined, self._rough, fit.all_rows, 0.0)
        if self._is_survival:
            spells = courses.at_risk(fit, design, visits, spells_of(self.response))
            longest = float(spells.stop.max() - spells.start.min())
            found, times = pieces(spells, longest)
            unrolled = courses.design_with(fit, design, visits, found, times)
            courses = replace(courses, rows=np.append(fit.all_rows, found.row), longest=longest)
            same = extended(fit, fit.all_rows, visits.time)
            counted = outcome.levels(same, parse_formula(fit.spec.formula)[1], once)
            design = replace(design, levels=(*counted, *design.levels[len(counted) :]))
        else:
            unrolled = courses.unrolling.apply(fit, design, visits.subject, fit.all_rows, visits.time, self.response)
            unrolled = self._joined.apply(unrolled)
        require_separate_subjects(unrolled, clock(fit.spec)[0])
        return replace(self._joined.apply(design), unrolled=unrolled), courses


def _stand_in(fit: FitDraft, courses: Mapping[str, Course], times: Floats) -> dict[str, Floats]:
    """Smooths each marker's rough values, and gives the table a column for each `slope(x)` and `average(x)`."""
    same, starts, rough = extended(fit, fit.all_rows, times), np.array([p.start for p in fit.registry.parameters]), {}
    for name, course in courses.items():
        predictor = course_at(same, name, course)
        is_read = ~np.isnan(fit.true_values[name].readings).all(axis=1)
        residuals = fit.rough_values[name] - _fixed_part(same, predictor, starts)
        effects = _shrunk_effects(_loadings(same, predictor)[is_read], residuals[is_read])
        fit.rough_values[name] = _fixed_part(same, predictor, starts) + _loadings(same, predictor) @ effects
        for summary in (each for each in summaries(fit.spec) if each.marker == name):
            predictor = summary_of(same, summary, course)
            rough[summary.name] = _fixed_part(same, predictor, starts) + _loadings(same, predictor) @ effects
            if np.ptp(_loadings(same, predictor) @ effects) < 1e-6 * np.abs(rough[summary.name]).max():
                subject, time = clock(fit.spec)
                raise InputError(
                    f"{summary.name} is the same for all subjects with the same covariates. Give each a slope of "
                    f"their own in the `imputation` of {name!r}: (1 + {time} | {subject})."
                )
    for name, values in rough.items():
        fit.table = fit.table.with_column(name, values)
    return rough


def _fixed_part(draft: Draft, predictor: Predictor, starts: Floats) -> Floats:
    """Roughly: it leaves out categories that may be unknown."""
    total = predictor.offset + predictor.columns @ starts[list(predictor.parameters)]
    for term in predictor.terms:
        if (guess := draft.fields[term.field].start) is not None:
            total += (1.0 if term.parameter is None else starts[term.parameter]) * term.weight * guess[term.index]
    return total


def _loadings(draft: Draft, predictor: Predictor) -> sparse.csr_array:
    """Of the rows on the elements of all the random effects, one field after another."""
    rows: Ints = draft.all_rows
    firsts = np.cumsum([0, *(field.size * field.is_effect for field in draft.fields)])
    total = sparse.csr_array((len(rows), firsts[-1]))
    for product in predictor.all_products:
        if len(product.elements) == 1 and draft.fields[product.elements[0].field].is_effect:
            field, at = product.elements[0]
            total = total + sparse.csr_array((product.weight, (rows, firsts[field] + at)), total.shape)
    return total


def _shrunk_effects(loadings: sparse.csr_array, residuals: Floats) -> Floats:
    """As if each effect, whose column has been scaled, varied as much as the error."""
    from scipy.sparse.linalg import spsolve

    precision = sparse.csc_array(loadings.T @ loadings + sparse.eye_array(loadings.shape[1]))
    return np.asarray(spsolve(precision, loadings.T @ residuals))
