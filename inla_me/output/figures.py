"""The report's figures, from a fit."""

from dataclasses import dataclass
from itertools import groupby

import numpy as np
import pandas as pd

from inla_me.analyses import contrasts
from inla_me.analyses.changes import held_in_words
from inla_me.analyses.headline import Headline, Naive
from inla_me.analyses.measurement import Measured
from inla_me.analyses.predictive_check import Check
from inla_me.analyses.variables import shown, variables_of
from inla_me.arrays import Bools, Floats
from inla_me.errors import InputError
from inla_me.output.charts import Axis, Chart
from inla_me.output.numbers import decimals_for, fixed
from inla_me.results.wording import Labels, capitalised

_NARROWEST_INTERVAL = 7  # percent of its axis
_STRIP_CELLS = 250
_MOST_BINS = 24
_TAIL = 0.003
_MOST_CATEGORIES_NAMED = 8


@dataclass(frozen=True)
class ForestRow:
    """Positions in percent: of each fit's lower end, median and upper end, and of no effect."""

    intervals: dict[str, list[float]]
    null: float | None
    ticks: list[tuple[float, str]]  # only if the row has an axis of its own


def forest(fits: dict[str, pd.DataFrame], *, is_ratio: bool) -> tuple[list[ForestRow], list[tuple[float, str]]]:
    """The rows, and the ticks of the axis that they share. A row that would collapse on it has its own."""
    ends = np.stack([table[["lower", "median", "upper"]].to_numpy(dtype=float) for table in fits.values()], axis=1)
    null = float(is_ratio)

    def axis_for(values: Floats, *more: float) -> Axis:
        return Axis.around(np.append(values, more), is_log=is_ratio)

    def is_legible(axis: Axis, row: Floats) -> bool:
        return bool(np.ptp(axis.at(row[0])) >= _NARROWEST_INTERVAL)

    shared = axis_for(ends, null)
    is_shared, rows = all(is_legible(shared, row) for row in ends), []
    for row in ends:
        choices = [shared] if is_shared else [axis_for(row, null), axis_for(row)]
        # A naive interval far wider than the corrected one is cut off at the edges.
        axis = next((each for each in choices if is_legible(each, row)), None) or Axis.around(
            row[0], is_log=is_ratio, margin=2
        )
        intervals = {
            name: axis.at(each).tolist() for name, each in zip(fits, row, strict=True) if not np.isnan(each).any()
        }
        rows.append(
            ForestRow(
                intervals, float(axis.at(null)[0]) if axis.holds(null) else None, [] if is_shared else axis.ticks()
            )
        )
    return rows, shared.ticks() if is_shared else []


def gap_strips(gaps: list[Bools]) -> list[list[tuple[float, float, float]]]:
    """Each column's gaps as runs (start, width, opacity), with the rows sorted by their pattern of gaps."""
    by_count = sorted(gaps, key=lambda each: int(each.sum()))
    order = np.lexsort([*by_count, np.any(gaps, axis=0)])
    starts = np.unique(np.linspace(0, len(order), _STRIP_CELLS, endpoint=False).astype(int))
    edges, strips = np.append(starts, len(order)), []
    for column in gaps:
        shares = np.add.reduceat(column[order] * 1.0, starts) / np.diff(edges)
        runs, at = [], 0
        for opacity, cells in groupby(np.ceil(shares * 3) / 3):
            end = at + len(list(cells))
            start, width = (round(100 * rows / len(order), 2) for rows in (edges[at], edges[end] - edges[at]))
            runs += [(start, width, round(opacity, 2))] * bool(opacity)
            at = end
        strips.append(runs)
    return strips


def imputed_chart(covariate: Measured, label: str, rows: int) -> Chart | None:
    """Readings beside true values where there is error, and beside imputed values where there are gaps."""
    readings = np.concatenate([covariate.readings[column] for column in covariate.comparable])
    readings = readings[~np.isnan(readings)]
    imputed = covariate.is_imputed
    groups = {"observed": readings}
    groups |= {"corrected": covariate.drawn[:, ~imputed].ravel()} if covariate.has_error else {}
    groups |= {"imputed": covariate.drawn[:, imputed].ravel()} if imputed.any() else {}
    if len(groups) < 2 or not len(readings):
        return None
    label += f" ({imputed.sum():,} imputed)" * bool(imputed.any() and len(imputed) == rows)
    chart = _shares(covariate, label, groups) if covariate.categories else _histograms(covariate, label, groups)
    if not covariate.categories:
        words = {"observed": "observed", "corrected": "true", "imputed": "imputed"}
        decimals = decimals_for(0, float(readings.std()), is_ratio=False)
        means = (f"{words[kind]} {fixed(float(each.mean()), decimals)}" for kind, each in groups.items())
        chart.caption = f"Mean: {', '.join(means)}"
    return chart


def _shares(covariate: Measured, label: str, groups: dict[str, Floats]) -> Chart:
    count = len(covariate.categories)
    shares = {kind: 100 * np.bincount(each.astype(int), minlength=count) / len(each) for kind, each in groups.items()}
    top = max(each.max() for each in shares.values())
    names = covariate.categories if count <= _MOST_CATEGORIES_NAMED else [""] * count
    chart = Chart(
        label, Axis(-0.5, count - 0.5), Axis(0, 1.05 * top), caption="Percent of the values", categories=names
    )
    width = 0.7 / len(groups)
    for at, (kind, heights) in enumerate(shares.items()):
        chart.bars(f"solid {kind}", np.arange(count) - 0.35 + (at + 0.5) * width, 0.45 * width, 0 * heights, heights)
    return chart


def _histograms(covariate: Measured, label: str, groups: dict[str, Floats]) -> Chart:
    observed = groups["observed"]
    is_log = covariate.is_on_log_scale and all(each.min() > 0 for each in groups.values())
    along = {kind: np.log(each) if is_log else each for kind, each in groups.items()}
    ends = np.array([np.quantile(each, [_TAIL, 1 - _TAIL]) for each in along.values()])
    low, high = ends.min(), ends.max()
    width = (high - low or 1.0) / np.clip(np.sqrt(len(observed)), 6, _MOST_BINS)
    grain = float(np.diff(np.unique(along["observed"])).min(initial=np.inf))
    if not is_log and width / 6 < grain < np.inf:
        # Rounded readings need bins that each hold equally many of their possible values.
        width = grain * max(1, round(width / grain))
        low -= (low - observed.min() + grain / 2) % width
    edges = low + width * np.arange(np.floor((high - low) / width) + 2)
    shares = {kind: np.histogram(each, edges)[0] / len(each) for kind, each in along.items()}
    x = np.repeat(np.exp(edges) if is_log else edges, 2)
    chart = Chart(
        label, Axis(x[0], x[-1], is_log), Axis(0, 1.05 * max(each.max() for each in shares.values())), has_heights=False
    )
    for kind, heights in shares.items():
        y = np.pad(np.repeat(heights, 2), 1)
        chart.band(f"solid {kind}", x, 0 * y, y) if kind == "observed" else chart.line(kind, x, y)
    return chart


def curve_chart(main: Headline, naive: Naive, name: str, labels: Labels) -> Chart:
    label = labels.get(name, name)
    result, plan = main.result, contrasts.plan_curve(main.variables, name)
    curves = {"corrected": contrasts.curve(result, main.variables, plan, "auto", main.level)}
    caption = f"Relative to {label} = {shown(plan.reference)}{held_in_words(plan.at, main.variables, labels)}."
    if naive.result is not None:
        try:
            curves["naive"] = contrasts.curve(naive.result, variables_of(naive.result), plan, "auto", main.level)
        except InputError:
            caption += " The naive fit does not reach over this range."
    is_ratio, ours, x = contrasts.is_ratio(result, "auto"), curves["corrected"], np.array(plan.values, dtype=float)
    heights = np.concatenate([ours["lower"], ours["upper"], *(each["median"] for each in curves.values())])
    y_title = capitalised(contrasts.measure(result))
    chart = Chart(
        f"{y_title} by {label}", Axis.around(x, margin=0), Axis.around(heights, is_log=is_ratio), caption=caption
    )
    chart.line("null", x[[0, -1]], [float(is_ratio)] * 2)
    chart.band("corrected", x, ours["lower"], ours["upper"])
    for kind, table in reversed(curves.items()):
        chart.line(kind, x, table["median"])
    return chart


def check_chart(check: Check) -> Chart:
    table = check.table
    x, y = Axis.around(table["x"], margin=0.06 * check.is_binned), Axis.around(table[["lower", "upper", "observed"]])
    chart = Chart("The outcome, against simulations from the fit", x, y, check.x_title, check.y_title)
    marks = "Dots" if check.is_binned else "Line"
    chart.caption = f"{marks}: observed. Shaded: 95% of the simulations."
    if check.is_binned:
        chart.bars("corrected", table["x"], (x.high - x.low) / 80, table["lower"], table["upper"])
        chart.dots("data", table["x"], table["observed"])
    else:
        steps = np.repeat(table["x"].to_numpy(), 2)[1:]
        lower, upper, observed = (np.repeat(table[key].to_numpy(), 2)[:-1] for key in ("lower", "upper", "observed"))
        chart.band("corrected", steps, lower, upper)
        chart.line("data", steps, observed)
    return chart


def prior_charts(curves: pd.DataFrame) -> list[Chart]:
    charts = []
    for name, both in curves.groupby("parameter", sort=False):
        chart = Chart(str(name), Axis.around(both["value"], margin=0), Axis(0, 1.05), has_heights=False)
        for kind, each in both.groupby("curve"):
            chart.line("corrected" if kind == "posterior" else "naive", each["value"][::3], each["density"][::3])
        charts.append(chart)
    return charts
