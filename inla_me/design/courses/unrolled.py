"""The design that the engines fit: the table's rows, and then a row for each time at which the outcome is taken."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from inla_me.arrays import Floats, Ints, constant
from inla_me.design.covariates.course import Course, course_level
from inla_me.design.draft import Draft
from inla_me.design.outcomes.model import OutcomeModel
from inla_me.design.types import Design, Field, FieldTerm, Predictor, TrueValue
from inla_me.distributions import Response
from inla_me.errors import InputError
from inla_me.spec.formula import parse_formula, parse_right_side
from inla_me.spec.markers import Summary, clock, summaries

_SLOPE_STEP = 1e-4  # as a share of the longest time
_AVERAGE_NODES = 8


class _Extension(Draft):
    """Its terms use the fields that the table's own rows have."""

    def add_field(self, new: Field) -> int:
        names = [field.name for field in self.fields]
        return names.index(new.name) if new.name in names else super().add_field(new)


def extended(draft: Draft, rows: Ints, times: Floats) -> Draft:
    """With copies of these rows, at these times. Its true values are those of the rows that were copied."""
    table = draft.table.take(rows).with_column(clock(draft.spec)[1], times)
    longer = _Extension(draft.spec, table, draft.encoding, list(draft.fields), has_reading=draft.has_reading)
    longer.rough_values = {name: values[rows] for name, values in draft.rough_values.items()}
    for name, true in draft.true_values.items():
        parts, known = tuple(part.take(rows) for part in true.parts), np.asarray(true.known)[rows]
        sides = None if true.sides is None else true.sides[rows]
        longer.true_values[name] = replace(true, readings=true.readings[rows], parts=parts, known=known, sides=sides)
    return longer


def course_at(draft: Draft, name: str, course: Course, times: Floats | None = None) -> Predictor:
    side = parse_right_side(str(draft.spec.covariates[name].imputation))
    if times is not None:
        draft = replace(draft, table=draft.table.with_column(clock(draft.spec)[1], times))
    return course.regression.apply(draft, side).predictor


def summary_of(draft: Draft, summary: Summary, course: Course) -> Predictor:
    """In the user's units. The other columns of the course's model keep the values that each row has."""
    times = draft.table.numbers(clock(draft.spec)[1])
    if summary.kind == "slope":
        step = _SLOPE_STEP * float(np.abs(times).max() or 1)
        nodes, weights = [times - step, times + step], np.array([-0.5, 0.5]) / step
    else:
        places, weights = np.polynomial.legendre.leggauss(_AVERAGE_NODES)
        nodes, weights = [times * (1 + place) / 2 for place in places], weights / 2
    return _combined([course_at(draft, summary.marker, course, each) for each in nodes], weights * course.scale)


def _combined(predictors: Sequence[Predictor], weights: Floats) -> Predictor:
    """Of one model in the same rows, so they differ only in their numbers."""

    def total(arrays: Sequence[Floats]) -> Floats:
        return np.asarray(np.tensordot(weights, np.array(arrays), axes=1))

    terms = zip(*(each.terms for each in predictors), strict=True)
    products = zip(*(each.products for each in predictors), strict=True)
    return Predictor(
        total([each.offset for each in predictors]),
        total([each.columns for each in predictors]),
        predictors[0].parameters,
        tuple(replace(same[0], weight=total([each.weight for each in same])) for same in terms),
        tuple(replace(same[0], weight=total([each.weight for each in same])) for same in products),
    )


@dataclass(frozen=True)
class Unrolling:
    courses: Mapping[str, Course]
    outcome: OutcomeModel
    sizes: Mapping[str, float]  # the typical size of each `slope(x)` and `average(x)`

    def apply(
        self, draft: Draft, design: Design, subject: Ints, rows: Ints, times: Floats, response: Response
    ) -> Design:
        """`rows` and `times` are the table's own, followed by the added ones. `response` is for them all."""
        longer, index, levels = extended(draft, rows, times), np.arange(len(rows)), []
        for name, course in self.courses.items():
            true = longer.true_values[name]
            field, rough = true.parts[0].field, longer.rough_values[name]
            longer.fields[field] = replace(longer.fields[field], size=len(rows), start=rough)
            longer.true_values[name] = replace(true, parts=(FieldTerm(field, index, constant(1, len(rows))),))
            levels.append(course_level(name, field, course_at(longer, name, course)))
        for summary in summaries(draft.spec):
            name, size = summary.name, self.sizes[summary.name]
            predictor = _combined([summary_of(longer, summary, self.courses[summary.marker])], np.array([1 / size]))
            rough = draft.table.numbers(name)[rows]
            field = longer.add_field(Field(name, "latent", len(rows), size, start=rough / size))
            part, unknown = FieldTerm(field, index, constant(size, len(rows))), np.full(len(rows), np.nan)
            longer.true_values[name], longer.rough_values[name] = (
                TrueValue(name, unknown[:, None], (part,), unknown),
                rough,
            )
            levels.append(course_level(name, field, predictor))
        outcomes = self.outcome.levels(longer, parse_formula(draft.spec.formula)[1], response)
        others = [level for level in design.levels if level.kind not in ("outcome", "course")]
        return replace(
            design,
            fields=tuple(longer.fields),
            levels=(*(level.take(level.observed) for level in outcomes), *others, *levels),
            row_count=len(rows),
            true_values=tuple(longer.true_values.values()),
            is_copy=None,
            subjects=subject[rows],
        )


def require_separate_subjects(design: Design, subject_column: str) -> None:
    """The integrals take one subject at a time, and a course as linear in what is unknown."""
    assert design.subjects is not None
    for level in design.levels:
        for product in (product for predictor in level.predictors for product in predictor.all_products):
            for which, at in design.elements_in(product, level.rows):
                subjects, own = design.subjects[level.rows], design.fields[which]
                owner = np.zeros(own.size, dtype=int)
                owner[at] = subjects
                if np.any(owner[at] != subjects) or (own.is_effect and own.kind not in ("iid", "slopes")):
                    raise InputError(
                        f"{own.name} ties subjects together, which a model with `time` cannot fit. Random effects "
                        f"must be those of {subject_column!r}. For centres write strata() or a factor, and "
                        "for a curve ns()."
                    )
            bases = [feature.basis for feature in product.features]
            if any(basis.is_partial for basis in bases):
                raise InputError(
                    f"{product.label} is not defined for all the values that a true value can take. Give `scale: log`."
                )
            is_curved = any(not design.true_by_name[name].categories for basis in bases for name in basis.inputs)
            if level.kind == "course" and (is_curved or len(product.elements) > 1):
                raise InputError(
                    f"The course of {level.covariate!r} must be linear in the other true values, but holds "
                    f"{product.label}. Simplify that term."
                )
    for field in design.fields:
        if field.bounds is not None:
            raise InputError(
                f"{field.name} has exact readings past a limit, which a model with `time` cannot fit. Give the "
                "covariate classical error, with its `error_sd`."
            )
