"""The parameters' posterior as frames."""

from collections.abc import Callable, Mapping
from numbers import Real

import numpy as np
import pandas as pd
from scipy import special

from inla_me.arrays import Floats
from inla_me.engines.posterior import SCORES, Marginal, marginal_from_draws
from inla_me.errors import InputError
from inla_me.results.measure import ratio_of
from inla_me.results.result import Result

STATISTICS = ["mean", "sd", "lower", "median", "upper"]
INTERCEPT = ("[Intercept]", ", Intercept]")  # how its name ends; competing risks have one for each cause

_SCORE_WEIGHTS = special.softmax(-(SCORES**2) / 2)
_WIDEST_LEVEL = 0.999
_DENSITY_REACH = 3.1  # in normal scores; sampled quantiles are noisy beyond it
_SMOOTHER = special.softmax(-((np.arange(-16, 17) / 4) ** 2) / 2)  # normal, with an SD of 4 steps of the quantiles


def interval_scores(level: float) -> Floats:
    """The normal scores of the lower end, the median and the upper end."""
    if not isinstance(level, Real) or not 0 < level <= _WIDEST_LEVEL:
        raise InputError(f"`level` must be above 0 and at most {_WIDEST_LEVEL}, such as 0.95; got {level!r}.")
    return special.ndtri(0.5 + level / 2 * np.array([-1.0, 0.0, 1.0]))


def describe_draws(draws: Floats, level: float) -> pd.DataFrame:
    """One row of statistics for each column of draws."""
    quantiles = np.quantile(draws, special.ndtr(interval_scores(level)), axis=0)
    return pd.DataFrame(np.column_stack([draws.mean(axis=0), draws.std(axis=0), *quantiles]), columns=STATISTICS)


def tabulate(marginals: Mapping[str, Marginal], level: float = 0.95) -> pd.DataFrame:
    scores = interval_scores(level)
    numbers = np.array([[each.mean, each.sd, *each.at_scores(scores)] for each in marginals.values()])
    return pd.DataFrame({"parameter": list(marginals), **dict(zip(STATISTICS, numbers.T, strict=True))})


def transformed(marginal: Marginal, function: Callable[[Floats], Floats]) -> Marginal:
    with np.errstate(over="ignore", invalid="ignore"):
        values, weights = np.sort(function(marginal.quantiles)), _SCORE_WEIGHTS
        mean = float(weights @ values)
        return Marginal(mean, float(np.sqrt(weights @ (values - mean) ** 2)), values)


def shown_marginals(result: Result, *, sds: bool = False, ratios: bool = False) -> dict[str, Marginal]:
    family, ratio = result.design.outcome.family, ratio_of(result.problem) if ratios else None
    if ratios and ratio is None:
        raise InputError(f"Coefficients of the {family.label} family with the {family.link} link are not log ratios.")
    shown = {}
    for name, marginal in result.posterior.marginals.items():
        if sds and name.startswith("tau_"):
            name, marginal = (name.replace("tau_", "sd_", 1), transformed(marginal, lambda precision: precision**-0.5))
        elif ratio and name.startswith("beta[") and not name.endswith(INTERCEPT):
            if family.ratio_takes_shape:
                marginal = _times_shape(result, name)
            name = ratio.name.replace(" ", "_") + name.removeprefix("beta")
            marginal = transformed(marginal, lambda slope: np.exp(ratio.factor * slope))
        shown[name] = marginal
    return shown


def _times_shape(result: Result, name: str) -> Marginal:
    """Under variant 1 the log hazard ratio is the coefficient times the shape."""
    design = result.design
    values = design.to_user_units(result.posterior.draws)
    at = [parameter.name for parameter in design.parameters].index(name)
    return marginal_from_draws(
        values[:, at] * values[:, design.outcome.parameters[0]], np.full(len(values), 1 / len(values))
    )


def densities(marginals: Mapping[str, Marginal]) -> pd.DataFrame:
    """A density is the normal's at a quantile's score, over the slope of the quantile function there."""
    inside, frames = np.abs(SCORES) <= _DENSITY_REACH, []
    for name, marginal in marginals.items():
        steps = np.convolve(np.pad(np.gradient(marginal.quantiles), len(_SMOOTHER) // 2, "edge"), _SMOOTHER, "valid")
        slopes = np.maximum(steps, 1e-300) / (SCORES[1] - SCORES[0])
        density = np.exp(-(SCORES**2) / 2) / np.sqrt(2 * np.pi) / slopes
        values = np.cumsum(steps)
        values += marginal.at_scores(np.zeros(1))[0] - values[len(values) // 2]
        frames.append(pd.DataFrame({"parameter": name, "value": values[inside], "density": density[inside]}))
    return pd.concat(frames, ignore_index=True)


def draws_frame(result: Result) -> pd.DataFrame:
    design = result.design
    values = design.to_user_units(result.posterior.draws)
    columns = {design.parameters[at].name: values[:, at] for at in design.free}
    return pd.DataFrame(columns | result.posterior.extra_draws).rename_axis("draw")
