"""The priors in force, and whether the data moved them."""

from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from inla_me.arrays import Floats
from inla_me.design.effects.firm_fields import firm_priors
from inla_me.design.effects.matern import holds, spatial_fields
from inla_me.design.types import Design, Parameter
from inla_me.engines.posterior import Posterior
from inla_me.results.summary import interval_scores
from inla_me.spec.priors import Fixed, to_free

_ENDS = np.array([0.025, 0.5, 0.975])
_UNSHRUNK_WIDTH = 0.9
_UNMOVED_MEDIAN = 0.07  # of the prior interval's width
# A prior that the user gives for one of these is an assumption, and is meant to stand.
_ASSUMED = ("tau_", "sensitivity", "specificity", "bias_", "gamma")


def is_on_divided_times(design: Design, parameter: Parameter) -> bool:
    shift = design.time_shift
    return bool(shift and design.parameters[shift.intercept] is parameter and parameter.prior_is_default)


def prior_quantiles(parameter: Parameter, probabilities: Floats) -> Floats:
    assert not isinstance(parameter.prior, Fixed)
    quantiles = parameter.prior.quantile(probabilities)
    if parameter.support == "over_two":
        return 2 + quantiles
    return 2 * quantiles - 1 if parameter.support == "correlation" else quantiles


def priors_frame(design: Design) -> pd.DataFrame:
    unit = f", for time in units of {design.outcome_scale:.4g}"
    rows = [
        (
            each.name,
            f"{each.prior}{unit * is_on_divided_times(design, each)}"
            + ", for its excess over 2" * (each.support == "over_two" and not each.is_fixed),
            "default" if each.prior_is_default else "given",
        )
        for each in (design.parameters[at] for at in design.in_reading_order)
    ]
    return pd.DataFrame(rows, columns=["parameter", "prior", "source"])


def _unmoved(design: Design, posterior: Posterior) -> Iterator[Parameter]:
    scores = interval_scores(0.95)
    for parameter in (design.parameters[at] for at in design.free):
        with np.errstate(all="ignore"):
            before = to_free(prior_quantiles(parameter, _ENDS), parameter.support)
            after = to_free(posterior.marginals[parameter.name].at_scores(scores), parameter.support)
            width = before[2] - before[0]
            if after[2] - after[0] > _UNSHRUNK_WIDTH * width and abs(after[1] - before[1]) < _UNMOVED_MEDIAN * width:
                yield parameter


def repeated_priors(design: Design, posterior: Posterior, held: Collection[str]) -> tuple[list[str], list[str]]:
    """Warnings and notes on estimates that only repeat their priors.

    The imputation models of the `held` covariates have firm priors, which rare categories are meant to repeat.
    """
    meant = tuple(f"alpha[{name}{after}" for name in held for after in ",[")
    unmoved = [each for each in _unmoved(design, posterior) if not each.name.startswith(meant)]
    assumed = [each.name for each in unmoved if each.name.startswith(_ASSUMED) and not each.prior_is_default]
    expected = [design.parameters[at].name for at in (*firm_priors(design), *_ranges_in_imputation(design))]
    foreseen = [each.name for each in unmoved if each.name in expected]
    unlearned = [each.name for each in unmoved if each.name not in (*assumed, *foreseen)]
    warning = f"The estimate of {', '.join(unlearned)} only repeats its prior: the data say next to nothing about it."
    note = f"The estimate of {', '.join(assumed)} only repeats the prior that you gave, so it is an assumption."
    of_field = f"The data say next to nothing about {', '.join(foreseen)}, as is usual where a field is faint."
    return [warning] * bool(unlearned), [note] * bool(assumed) + [of_field] * bool(foreseen)


def _ranges_in_imputation(design: Design) -> Iterator[int]:
    """A default imputation model gets the outcome's field, also where its covariate has no spatial pattern."""
    for field in spatial_fields(design):
        if all(level.kind == "imputation" for level in design.levels if holds(level, field)):
            yield design.fields[field].parameters[1]
