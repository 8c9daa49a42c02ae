"""Figures of estimates: of one fit, of several, along a sweep, and over simulated data sets."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import plotnine as p9

from inla_me.analyses.sensitivity import are_ratios
from inla_me.analyses.variables import shown
from inla_me.plots import style
from inla_me.results.summary import INTERCEPT
from inla_me.results.wording import capitalised, cause_name

_NARROWEST_INTERVAL = 0.07  # of its axis


def _is_slope(table: pd.DataFrame) -> pd.Series:
    return table["parameter"].str.match(r"beta\[|\w*ratio\w*\[") & ~table["parameter"].str.endswith(INTERCEPT)


def _axis_title(level: float) -> str:
    return f"Posterior mean and {100 * level:g}% interval"


@dataclass(frozen=True)
class _Estimates:
    """Coefficients by their means, or a table's effects by their medians; either way named as a `parameter`."""

    table: pd.DataFrame
    centre: str
    title: str
    is_ratio: bool = False

    @classmethod
    def of(cls, table: pd.DataFrame, parameters: Iterable[str] | None, level: float) -> "_Estimates":
        if "measure" not in table:
            return cls(style.chosen(table, parameters, _is_slope(table)), "mean", _axis_title(level))
        table = table.assign(parameter=table["covariate"] + ", " + table["contrast"])
        title = f"{capitalised(min(table['measure'], key=len))}: posterior median and {100 * level:g}% interval"
        return cls(style.chosen(table, None, table["parameter"].notna()), "median", title, are_ratios(table))

    def scale(self, axis: str) -> object:
        if self.is_ratio:
            return getattr(p9, f"scale_{axis}_log10")(
                breaks=style.few_ratio_breaks, minor_breaks=[], labels=style.short_numbers
            )
        return getattr(p9, f"scale_{axis}_continuous")(breaks=style.few_breaks, labels=style.short_numbers)


def _by_model(count: int) -> list[object]:
    return [
        p9.scale_colour_manual(values=style.cycled(style.COLOURS, count)[::-1], guide=None),
        p9.scale_shape_manual(values=style.cycled(style.SHAPES, count)[::-1], guide=None),
    ]


def _collapses(ends: pd.DataFrame, null: float | None) -> bool:
    """Whether an interval would shrink to a dot on one axis with the others, and with `null`."""
    span = np.ptp(np.append(ends[["lower", "upper"]], [] if null is None else [null]))
    return bool(((ends["upper"] - ends["lower"]) < _NARROWEST_INTERVAL * span).any())


def forest(table: pd.DataFrame, parameters: Iterable[str] | None, level: float, *, ratios: bool) -> p9.ggplot:
    """On one axis if every interval stays legible there; otherwise each parameter has its own."""
    table, null = style.chosen(table, parameters, _is_slope(table)), float(ratios)
    on_log_scale = ratios and bool((table["lower"] > 0).all())
    ends = np.log(table[["lower", "upper"]]) if on_log_scale else table[["lower", "upper"]] - null
    is_shared = not _collapses(ends, 0)
    table["parameter"] = style.in_order(table["parameter"], 45, backwards=is_shared)
    with_null = table[[not _collapses(ends.iloc[[at]], 0) for at in range(len(table))]].assign(null=null)
    plot = p9.ggplot(table, p9.aes("median" if ratios else "mean", "parameter"))
    if len(with_null):
        plot += p9.geom_vline(p9.aes(xintercept="null"), with_null, colour=style.GREY, linetype="dashed")
    plot = (
        plot
        + p9.geom_segment(p9.aes(x="lower", xend="upper", yend="parameter"), colour=style.BLUE, size=0.9)
        + p9.geom_point(colour=style.BLUE, size=2.5)
        + (partial(p9.scale_x_log10, breaks=style.ratio_breaks) if on_log_scale else p9.scale_x_continuous)(
            labels=style.short_numbers
        )
        + p9.labs(x=_axis_title(level).replace("mean", "median" if ratios else "mean"), y="")
        + style.theme(6.5, min(24, 1.2 + (0.35 if is_shared else 0.55) * len(table)))
    )
    if is_shared:
        return plot
    no_strips = p9.theme(strip_background=p9.element_blank(), strip_text=p9.element_blank())
    return plot + p9.facet_wrap("parameter", ncol=1, scales="free") + no_strips


def curve(table: pd.DataFrame, level: float, *, is_ratio: bool, reference: str | None = None) -> p9.ggplot:
    """Of one fit; or of several, with a band for the `reference` alone."""
    first, is_numeric = table.iloc[0], pd.api.types.is_numeric_dtype(table["value"])
    table = table.assign(model=table.get("model", ""))
    banded = table if reference is None else table[table["model"] == reference]
    others = [name for name in table["model"].unique() if name != reference]
    order = [*[reference] * (reference is not None), *others]
    colours = dict(zip(map(style.plain, order), style.cycled(style.CURVE_COLOURS, len(order)), strict=True))
    table["model"] = pd.Categorical(table["model"].map(style.plain), list(colours))
    if is_numeric:
        layers = [
            p9.geom_ribbon(
                p9.aes(ymin="lower", ymax="upper", fill="model"),
                table.loc[banded.index],
                alpha=0.2,
                colour="none",
                show_legend=False,
            ),
            p9.geom_line(p9.aes(linetype="model"), size=0.9),
            p9.scale_fill_manual(values=colours),
        ]
    else:
        table["value"] = style.in_order(table["value"], 15)
        layers = [p9.geom_pointrange(p9.aes(ymin="lower", ymax="upper"), position=p9.position_dodge(0.4))]
    against = f"against {first['reference']:.6g}" if is_numeric else f"against {first['reference']}"
    y_title = f"{capitalised(first['measure'])} {against}, with its {100 * level:g}% interval"
    x_title = first["covariate"] + f" (at {first['at']})" * bool(first["at"])
    return (
        p9.ggplot(table, p9.aes("value", "median", colour="model"))
        + p9.geom_hline(yintercept=int(is_ratio), colour="#BBBBBB")
        + layers
        + p9.scale_colour_manual(values=colours)
        + (partial(p9.scale_y_log10, breaks=style.ratio_breaks) if is_ratio else p9.scale_y_continuous)(
            labels=style.short_numbers
        )
        + p9.labs(x=style.plain(x_title), y=style.plain(y_title, 45), colour="", linetype="")
        + style.theme(6, 4.2)
        + p9.theme(legend_position="bottom" if len(order) > 1 else "none")
    )


def comparison(table: pd.DataFrame, parameters: Iterable[str] | None, level: float, reference: str | None) -> p9.ggplot:
    """A panel for each parameter, since their units differ."""
    estimates = _Estimates.of(table, parameters, level)
    table, centre, null = estimates.table, estimates.centre, float(estimates.is_ratio)
    is_reference = table["model"] == reference
    labels = table["model"].map(lambda name: style.plain(name, 28)) + table["rows"].map("\n{:,} rows".format)
    table["model"] = pd.Categorical(labels, labels.unique()[::-1])
    table["parameter"], models = style.in_order(table["parameter"]), table["model"].nunique()
    plot = p9.ggplot(table, p9.aes(centre, "model", colour="model", shape="model"))
    spans_zero = (
        table.groupby("parameter", observed=True)
        .agg(lower=("lower", "min"), upper=("upper", "max"))
        .query(f"lower < {null} < upper")
    )
    if len(spans_zero):
        plot += p9.geom_vline(p9.aes(xintercept="zero"), spans_zero.reset_index().assign(zero=null), colour="#BBBBBB")
    if is_reference.any():
        plot += p9.geom_vline(p9.aes(xintercept=centre), table[is_reference], colour=style.GREY, linetype="dotted")
    marked = f"; dotted: {style.plain(reference)}" if is_reference.any() else ""
    return (
        plot
        + p9.geom_segment(p9.aes(x="lower", xend="upper", yend="model"), size=0.9)
        + p9.geom_point(size=2.8)
        + _by_model(models)
        + estimates.scale("x")
        + p9.labs(x=estimates.title + marked, y="")
        + style.panels("parameter", table["parameter"].nunique(), "free_x", 0.7 + 0.3 * models)
    )


def sweep(
    table: pd.DataFrame, crossings: pd.DataFrame, parameters: Iterable[str] | None, level: float, title: str
) -> p9.ggplot:
    estimates = _Estimates.of(table, parameters, level)
    table = estimates.table
    crossings = crossings[crossings["parameter"].isin(table["parameter"])]
    labels = style.in_order(table["parameter"])
    crossings = crossings.assign(parameter=pd.Categorical(style.in_order(crossings["parameter"]), labels.categories))
    table["parameter"] = labels
    plot = (
        p9.ggplot(table, p9.aes("value", estimates.centre))
        + p9.geom_hline(yintercept=int(estimates.is_ratio), colour=style.GREY, linetype="dashed")
        + p9.geom_ribbon(p9.aes(ymin="lower", ymax="upper"), fill=style.BLUE, alpha=0.2)
        + p9.geom_line(colour=style.BLUE)
        + p9.geom_point(colour=style.BLUE)
    )
    if len(crossings):
        plot += p9.geom_vline(p9.aes(xintercept="value"), crossings, colour=style.ORANGE, linetype="dotted", size=0.9)
        title += "\nDotted: where the interval crosses no effect"
    return (
        plot
        + p9.scale_x_continuous(breaks=style.few_breaks, labels=style.short_numbers)
        + p9.labs(x="\n".join(map(style.plain, title.split("\n"))), y=style.plain(estimates.title, 40))
        + estimates.scale("y")
        + style.panels("parameter", table["parameter"].nunique(), "free_y", 2.6)
    )


def standardised(table: pd.DataFrame, level: float) -> p9.ggplot:
    """A panel for each measure, and for each cause: curves over time, or else a point for each arm."""
    first, panels = table.iloc[0], table["measure"].map(capitalised)
    if "cause" in table:
        panels += ": " + table["cause"].map(cause_name)
    is_compared = table["reference"].notna()
    panels = panels.where(~is_compared, panels + ", against " + table["reference"].map(shown))
    table = table.assign(panel=style.in_order(panels), arm=style.in_order(table["value"].map(shown), 15))
    table["null"] = 1.0 * table["measure"].str.contains("ratio")
    if "time" in table:
        layers = [
            p9.aes(x="time"),
            p9.geom_ribbon(p9.aes(fill="arm"), alpha=0.15, colour="none", show_legend=False),
            p9.geom_line(p9.aes(linetype="arm"), size=0.9),
        ]
    else:
        table["along"] = style.in_order(table["category"], 12) if "category" in table else table["arm"]
        layers = [p9.aes(x="along"), p9.geom_pointrange(position=p9.position_dodge(0.5))]
    arms, name = table["arm"].cat.categories, style.plain(first["covariate"])
    colours = dict(zip(arms, style.cycled(style.CURVE_COLOURS, len(arms)), strict=True))
    plot = p9.ggplot(table, p9.aes(y="median", ymin="lower", ymax="upper", colour="arm"))
    if is_compared.any():
        plot += p9.geom_hline(p9.aes(yintercept="null"), table[is_compared].drop_duplicates("panel"), colour="#BBBBBB")
    return (
        plot
        + layers
        + p9.scale_colour_manual(values=colours)
        + ([p9.scale_fill_manual(values=colours)] if "time" in table else [])
        + p9.labs(x="Time" * ("time" in table), y=f"Median and {100 * level:g}% interval", colour=name, linetype=name)
        + style.panels("panel", table["panel"].nunique(), "free_y", 2.8)
    )


def simulation(estimates: pd.DataFrame, parameters: Iterable[str] | None) -> p9.ggplot:
    table = style.chosen(estimates, parameters, estimates["truth"].notna())
    table["model"], table["parameter"] = (
        style.in_order(table["model"], backwards=True),
        style.in_order(table["parameter"]),
    )
    ranges = table.groupby(["parameter", "model"], observed=True)["mean"]
    ranges = ranges.agg(
        mean="mean", lower=lambda means: means.quantile(0.025), upper=lambda means: means.quantile(0.975)
    ).reset_index()
    models = table["model"].nunique()
    return (
        p9.ggplot(table, p9.aes("mean", "model"))
        + p9.geom_vline(
            p9.aes(xintercept="truth"),
            table.dropna(subset="truth").drop_duplicates("parameter"),
            colour=style.GREY,
            linetype="dashed",
        )
        + p9.geom_jitter(
            p9.aes(colour="model", shape="model"), width=0, height=0.25, alpha=0.5, size=1.3, stroke=0, random_state=1
        )
        + p9.geom_segment(p9.aes(x="lower", xend="upper", yend="model"), ranges, size=0.7)
        + p9.geom_point(data=ranges, size=1.8)
        + _by_model(models)
        + p9.scale_x_continuous(breaks=style.few_breaks, labels=style.short_numbers)
        + p9.labs(x="Each run's posterior mean, with their mean and 95% range; dashed: the truth", y="")
        + style.panels("parameter", table["parameter"].nunique(), "free_x", 0.7 + 0.55 * models)
    )
