"""Figures for checking one fit."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import plotnine as p9

from inla_me.analyses.predictive_check import Check
from inla_me.errors import InputError
from inla_me.plots import style
from inla_me.results.prior_checks import is_on_divided_times
from inla_me.results.result import Result
from inla_me.results.summary import densities
from inla_me.spec.priors import Fixed, to_free

_MOST_POINTS = 400
_MOST_PANELS_BY_DEFAULT = 24


def priors(result: Result, parameters: Iterable[str] | None) -> p9.ggplot:
    posterior = densities(result.posterior.marginals)
    by_default = posterior["parameter"].isin(
        sorted(result.posterior.marginals, key=lambda name: name.startswith("alpha"))[:_MOST_PANELS_BY_DEFAULT]
    )
    posterior, curves = style.chosen(posterior, parameters, by_default), []
    for parameter in result.design.parameters:
        values = posterior.loc[posterior["parameter"] == parameter.name, "value"].to_numpy()
        if isinstance(parameter.prior, Fixed) or not len(values) or is_on_divided_times(result.design, parameter):
            continue
        with np.errstate(all="ignore"):
            free = to_free(values, parameter.support)
            density = np.exp(parameter.prior.free_log_density(free)[0]) * np.gradient(free, values)
        curves.append(
            pd.DataFrame({"parameter": parameter.name, "value": values, "density": density, "curve": "prior"}).dropna()
        )
    table = pd.concat([posterior.assign(curve="posterior"), *curves], ignore_index=True)
    table["density"] /= table.groupby("parameter")["density"].transform("max")
    table["parameter"] = style.in_order(table["parameter"])
    return (
        p9.ggplot(table, p9.aes("value", "density", colour="curve", linetype="curve"))
        + p9.geom_line(size=0.8)
        + p9.scale_colour_manual(values={"posterior": style.BLUE, "prior": style.ORANGE})
        + p9.scale_linetype_manual(values={"posterior": "solid", "prior": "dashed"})
        + p9.scale_x_continuous(breaks=style.few_breaks, labels=style.short_numbers)
        + p9.scale_y_continuous(breaks=[0])
        + p9.labs(x="Where the two curves coincide, the data added nothing", y="Density", colour="", linetype="")
        + style.panels("parameter", table["parameter"].nunique(), "free_x", 1.5)
    )


def true_values(table: pd.DataFrame, level: float) -> p9.ggplot:
    """A row with no reading is drawn on the diagonal, at its imputed value."""
    if table.empty:
        raise InputError(
            "The model has no continuous covariate under `covariates`, so there are no true values to plot."
        )
    rows = int(table.groupby("covariate").size().max())
    table = table.sample(frac=min(1.0, _MOST_POINTS / rows), random_state=1).sort_index()
    table = table.assign(
        reading=table["reading"].fillna(table["mean"]),
        kind=np.where(table["imputed"], "imputed (drawn on the diagonal)", "observed"),
        covariate=style.in_order(table["covariate"]),
    ).sort_values("imputed", kind="stable")
    kinds = ("observed", "imputed (drawn on the diagonal)")
    shown = f" ({_MOST_POINTS} of {rows:,} rows, at random)" if rows > _MOST_POINTS else ""
    return (
        p9.ggplot(table, p9.aes("reading", "mean", colour="kind", shape="kind"))
        + p9.geom_abline(colour=style.GREY, linetype="dashed")
        + p9.geom_linerange(p9.aes(ymin="lower", ymax="upper"), alpha=0.2 if rows > 100 else 0.5, show_legend=False)
        + p9.geom_point(size=1.3 if rows > 100 else 2.2, stroke=0)
        + p9.scale_colour_manual(values=dict(zip(kinds, (style.BLUE, style.ORANGE), strict=True)))
        + p9.scale_shape_manual(values=dict(zip(kinds, "o^", strict=True)))
        + p9.guides(colour=p9.guide_legend(override_aes={"size": 3}))
        + p9.labs(x=f"Mean reading{shown}", y=f"True value: mean and {100 * level:g}% interval", colour="", shape="")
        + style.panels("covariate", table["covariate"].nunique(), "free", 3.4)
    )


def predictive(check: Check) -> p9.ggplot:
    simulated = "simulated from the fit: 95% range"
    table = check.table.assign(band=simulated, line="observed")
    band = p9.aes(ymin="lower", ymax="upper", **{"colour" if check.is_binned else "fill": "band"})
    if check.is_binned:
        layers = [p9.geom_linerange(band, size=4, alpha=0.4), p9.geom_point(p9.aes(shape="line"), size=2.5)]
        layers.append(p9.scale_colour_manual(values=[style.BLUE]))
    else:
        # Doubling each point turns the band into steps, like the line.
        steps = pd.concat(
            [table, table.assign(x=table["x"].shift(-1) - 1e-9 * np.ptp(table["x"])).dropna()]
        ).sort_values("x")
        layers = [p9.geom_ribbon(band, steps, alpha=0.35), p9.geom_step(p9.aes(linetype="line"))]
        layers.append(p9.scale_fill_manual(values=[style.BLUE]))
    titles = p9.labs(
        x=style.plain(check.x_title), y=style.plain(check.y_title, 45), colour="", fill="", shape="", linetype=""
    )
    return p9.ggplot(table, p9.aes("x", "observed")) + layers + titles + style.theme(6, 4)
