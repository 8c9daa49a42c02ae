"""`missingness`: a model of which rows lack a reading, which may depend on the true value."""

import numpy as np

from inla_me.design.covariates.readings import Readings
from inla_me.design.draft import FitDraft
from inla_me.design.terms.coefficients import Regression
from inla_me.design.terms.regression import learn_regression
from inla_me.design.terms.rough_fit import Target
from inla_me.design.types import Level
from inla_me.distributions import LOGISTIC, Response
from inla_me.errors import InputError
from inla_me.spec.formula import RightSide


def missingness_level(fit: FitDraft, readings: Readings, side: RightSide) -> Level:
    name, units = readings.name, readings.units
    lacks, ones = 1.0 * np.isnan(units.mean(readings.values)), np.ones(len(units))
    if not lacks.any():
        raise InputError(f"Covariate {name!r} has a reading in every row, so remove its `missingness` model.")
    units.require_model_of_subjects(fit, side)
    regression = Regression(
        f"the missingness model of {name!r}",
        lambda column: f"gamma[{name}, {column}]",
        units.first_row,
        Target("logistic", lacks, ones),
        units=units,
    )
    model = learn_regression(fit, regression, side, owner=f"missing {name}").model
    predictor = model.apply(fit, side, units).predictor
    return Level("missingness", name, LOGISTIC, Response(lacks, ones), predictor, units.first_row)
