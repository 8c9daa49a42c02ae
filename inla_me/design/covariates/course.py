"""`time`: a true value that follows a course. It is its imputation model's predictor, with no residual."""

from dataclasses import dataclass, replace

import numpy as np

from inla_me.arrays import Floats, constant
from inla_me.design.covariates.continuous import spread
from inla_me.design.covariates.readings import Readings
from inla_me.design.draft import Draft, FitDraft
from inla_me.design.terms.coefficients import Regression
from inla_me.design.terms.regression import LinearModel, learn_regression
from inla_me.design.terms.rough_fit import Target
from inla_me.design.types import Field, FieldTerm, Level, Predictor, TrueValue
from inla_me.distributions import GAUSSIAN, Response
from inla_me.errors import InputError

_NO_RESIDUAL = 1e6  # the precision that stands for none in R-INLA; the built-in engine needs no stand-in


@dataclass(frozen=True)
class Course:
    scale: float
    centre: float
    regression: LinearModel

    def apply(self, draft: Draft, readings: Readings) -> None:
        """Its field has the course's value at each row's time."""
        name, rows = readings.name, draft.all_rows
        field = draft.add_field(Field(f"x[{name}]", "latent", len(rows), self.scale, self.centre))
        rough = readings.measured.rough_values() / self.scale
        known = readings.values[:, 0]  # where made-up rows give the true value itself
        if readings.spec.time:
            built = self.regression.apply(draft, readings.imputation)
            draft.levels.append(course_level(name, field, built.predictor))
            rough, known = np.where(np.isnan(rough), built.rough_values, rough), np.full(len(rows), np.nan)
        draft.fields[field], draft.rough_values[name] = replace(draft.fields[field], start=rough), rough
        part = FieldTerm(field, rows, constant(1, len(rows)))
        draft.true_values[name] = TrueValue(
            name, readings.values, (part,), known, self.scale, readings.scale, readings.sides
        )


def course_level(name: str, field: int, predictor: Predictor) -> Level:
    """`0 = -x + predictor`, in every row."""
    rows = np.arange(len(predictor.offset))
    terms = (FieldTerm(field, rows, constant(-1, len(rows))), *predictor.terms)
    response = Response(constant(0, len(rows)), constant(_NO_RESIDUAL, len(rows)))
    return Level("course", name, GAUSSIAN, response, replace(predictor, terms=terms), rows)


def describes(readings: Readings) -> bool:
    return bool(readings.spec.time)


def learn(fit: FitDraft, readings: Readings) -> Course:
    name, scale = readings.name, spread(readings)
    rough = readings.measured.rough_values() / scale
    regression = Regression(
        f"the course of {name!r}",
        lambda column: f"alpha[{name}, {column}]",
        fit.all_rows,
        Target("linear", rough, np.ones(len(rough))),
        scale,
    )
    estimate = learn_regression(fit, regression, readings.imputation, owner=name)
    _require_identified(fit, readings, rough)
    fit.rough_variances[name] = estimate.residual_variance
    return Course(scale, float(np.nanmean(rough)), estimate.model)


def _require_identified(fit: FitDraft, readings: Readings, rough: Floats) -> None:
    name, spec = readings.name, readings.spec
    if not readings.imputation.effects:
        raise InputError(
            f"The course of {name!r} is the same for all subjects with the same covariates. Add their own to its "
            f"`imputation`: (1 + {spec.time} | {spec.subject})."
        )
    counts = np.bincount(fit.table.factor(str(spec.subject)).codes, ~np.isnan(rough))
    if counts.max() < 3 and not (spec.error_sd or fit.rests_on_prior(f"tau_classical[{name}]")):
        has_slopes = any(term for effect in readings.imputation.effects for term in effect.terms)
        if counts.max() < 2 or has_slopes:
            raise InputError(
                f"No subject has over {counts.max():.0f} readings of {name!r}, so nothing tells their error from the "
                f"differences between courses. Give `error_sd`, or an informative prior on tau_classical[{name}]."
            )
