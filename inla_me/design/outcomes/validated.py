"""`outcome_errors: classical`: the outcome's column is a noisy line in the true outcome, which some rows give.

The true outcome is then a field, as a covariate's true value is: modelled by one level, and read by two.
"""

from dataclasses import dataclass, replace

import numpy as np

from inla_me.arrays import Floats, constant
from inla_me.design.covariates.links import link_level, with_columns
from inla_me.design.draft import FitDraft
from inla_me.design.terms.coefficients import Regression, learn_coefficients
from inla_me.design.terms.columns import INTERCEPT, Column
from inla_me.design.terms.rough_fit import Target
from inla_me.design.types import Field, FieldTerm, Level
from inla_me.distributions import Response
from inla_me.errors import InputError

_FEWEST_PAIRS = 4


@dataclass(frozen=True)
class Line:
    parameters: tuple[int, ...]  # the intercept, the slope and the precision
    divisor: float  # of the true outcome, in the slope's column
    scale: float  # of the readings

    def __call__(self, outcome: Floats, values: Floats, rng: np.random.Generator) -> Floats:
        intercept, slope, precision = values[:, self.parameters].T[:, :, None]
        return self.scale * rng.normal(intercept + slope * outcome / self.divisor, precision**-0.5)


def in_true_units(fit: FitDraft, read: Response) -> Response:
    """The true outcome, or a guess from its reading. The outcome model takes its units and its start from these."""
    if fit.spec.outcome_errors != "classical":
        return read
    column = str(fit.spec.outcome_validation)
    truth = fit.table.numbers(column)
    both = ~np.isnan(truth + read.value)
    if both.sum() < _FEWEST_PAIRS or not np.ptp(truth[both]) or not np.ptp(read.value[both]):
        raise InputError(
            f"Nothing identifies the outcome's error. At least {_FEWEST_PAIRS} rows need both the outcome and its true "
            f"value in {column!r}, and those must vary."
        )
    if abs(np.corrcoef(truth[both], read.value[both])[0, 1]) > 1 - 1e-12:
        raise InputError(f"The outcome is an exact line in {column!r}, so it has no error. Remove `outcome_errors`.")
    guess = np.polynomial.Polynomial.fit(read.value[both], truth[both], 1)(read.value)
    return replace(read, value=np.where(np.isnan(truth), guess, truth))


def validated(fit: FitDraft, level: Level, name: str, scale: float) -> tuple[list[Level], Line]:
    """`level` is the true outcome's model, but its response is the reading, over `scale`."""
    if level.response.side is not None:
        raise InputError(
            "`outcome_errors: classical` takes no outcome past a limit. Remove that key, or give their values."
        )
    rows, truth = fit.all_rows, fit.table.numbers(str(fit.spec.outcome_validation))
    read = level.response.value * scale
    guess = in_true_units(fit, replace(level.response, value=read)).value / scale
    centre, is_known, read_scale = float(np.nanmean(guess)), ~np.isnan(truth), float(np.nanstd(read))
    start = np.where(np.isnan(guess), centre, guess)
    field = fit.add_field(Field("true[outcome]", "latent", len(rows), scale, centre, start=start))
    true = FieldTerm(field, rows, constant(1, len(rows)))
    fit.rescaled(~np.isnan(guess) & ~is_known, 1 / scale)  # a guess is no datum
    fit.rescaled(~np.isnan(read), read_scale)

    both = np.flatnonzero(is_known & ~np.isnan(read))
    target = Target("linear", read[both] / read_scale, np.ones(len(both)))
    title, coefficient = f"the calibration of {name!r}", lambda column: f"bias_{column.lower()}[{name}]"
    columns = [Column(INTERCEPT, np.ones(len(rows))), Column("slope", start * scale)]
    regression = Regression(title, coefficient, both, target, read_scale)
    line = learn_coefficients(fit, regression, columns, np.zeros(len(both)))[0]
    (intercept, slope), divisor = line.parameters, float(line.divisors[1])
    precision = fit.declare_precision(f"tau_classical[{name}]", line.residual_variance, read_scale)

    sloped = FieldTerm(field, rows, constant(scale / divisor, len(rows)), slope)
    reading = link_level("error", None, read / read_scale, [sloped], rows)
    predictor = with_columns(reading.predictor, np.ones((len(rows), 1)), [intercept])
    residual = replace(level.predictor, terms=(replace(true, weight=-true.weight), *level.predictor.terms))
    return [
        replace(level, response=replace(level.response, value=np.zeros(len(rows))), predictor=residual),
        replace(reading, predictor=predictor, parameters=(precision,)),
        link_level("validation", None, truth[is_known] / scale, [true], rows[is_known], exact=True),
    ], Line((intercept, slope, precision), divisor, read_scale)
