"""What all figures share."""

import io
import math
import textwrap
import warnings
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import pandas as pd
import plotnine as p9
from matplotlib import font_manager, ticker

from inla_me.errors import InlaMeWarning, InputError, suggest
from inla_me.output.charts import Axis

# Okabe and Ito's colours, which colour-blind readers can tell apart. Shapes repeat the distinction.
BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#666666"
COLOURS = (ORANGE, GREEN, BLUE, "#CC79A7", "#56B4E9", "#E69F00", "#000000")
CURVE_COLOURS = (BLUE, *(colour for colour in COLOURS if colour != BLUE))
SHAPES = ("s", "^", "o", "D", "v", "P", "X")

_WIDE_FONTS = (
    "Noto Sans CJK JP",
    "Noto Sans CJK SC",
    "Arial Unicode MS",
    "Microsoft YaHei",
    "WenQuanYi Zen Hei",
    "Droid Sans Fallback",
)
_PANEL_WIDTH = 2.7
_PANEL_COLUMNS = 3
_MOST_PANELS = 60


def plain(text: object, width: int = 80) -> str:
    """Matplotlib would read dollar signs as mathematics."""
    return textwrap.fill(str(text), width, break_on_hyphens=False).replace("$", r"\$")


def in_order(values: pd.Series, width: int = 30, *, backwards: bool = False) -> pd.Categorical:
    labels = values.map({value: plain(value, width) for value in values.unique()})
    order = list(labels.unique())
    return pd.Categorical(labels, order[::-1] if backwards else order)


def chosen(table: pd.DataFrame, parameters: Iterable[str] | None, default: pd.Series) -> pd.DataFrame:
    if parameters is None:
        defaults = table.loc[default if default.any() else slice(None), "parameter"].unique()
        if len(defaults) > _MOST_PANELS:
            message = f"The figure shows only the first {_MOST_PANELS} of {len(defaults)} parameters."
            warnings.warn(message, InlaMeWarning, stacklevel=4)
        parameters = list(defaults[:_MOST_PANELS])
    names, known = ([parameters] if isinstance(parameters, str) else list(parameters), table["parameter"].unique())
    for name in names or [""]:
        if name not in known:
            raise InputError(f"There is no parameter {name!r} to plot. {suggest(name, known)}")
    return pd.concat([table[table["parameter"] == name] for name in names])


def cycled(values: Sequence[str], count: int) -> list[str]:
    return [values[at % len(values)] for at in range(count)]


@cache
def _fonts() -> list[str]:
    installed = {font.name for font in font_manager.fontManager.ttflist}
    return ["DejaVu Sans", *(name for name in _WIDE_FONTS if name in installed)]


def theme(width: float, height: float) -> Any:
    return p9.theme_bw(base_size=10) + p9.theme(
        text=p9.element_text(family=_fonts()),
        figure_size=(width, height),
        panel_grid_minor=p9.element_blank(),
        panel_spacing_x=0.025,
        strip_background=p9.element_rect(fill="#F2F2F2"),
        legend_position="bottom",
        legend_key=p9.element_blank(),
    )


def panels(column: str, count: int, scales: str, height: float) -> list[Any]:
    """Facets, and a theme whose size suits their number."""
    if count > _MOST_PANELS:
        raise InputError(f"That would be {count} panels. Choose at most {_MOST_PANELS} with `parameters`.")
    columns = 2 if count == 4 else min(count, _PANEL_COLUMNS)
    size = max(5.5, 1 + _PANEL_WIDTH * columns), min(24, 1 + height * math.ceil(count / columns))
    return [p9.facet_wrap(column, ncol=columns, scales=scales), theme(*size)]


def few_breaks(limits: tuple[float, float]) -> Any:
    """Narrow panels have room for few labels."""
    return ticker.MaxNLocator(nbins=4, steps=[1, 2, 5, 10], min_n_ticks=3).tick_values(*limits)


def ratio_breaks(limits: tuple[float, float]) -> list[float]:
    """Round ratios on both sides of 1, however narrow the range."""
    return [float(label.replace(",", "")) for _, label in Axis(*limits, is_log=True).ticks(50)]


def few_ratio_breaks(limits: tuple[float, float]) -> list[float]:
    breaks = ratio_breaks(limits)
    first = breaks.index(1) % 2 if 1 in breaks else 0
    return breaks if len(breaks) <= 4 else breaks[first::2]


def short_numbers(values: Iterable[float]) -> list[str]:
    values = list(values)
    digits = next((d for d in range(4, 12) if len({f"{v:.{d}g}" for v in values}) == len(values)), 12)
    largest = max(map(abs, values), default=0)
    return [f"{0 if abs(v) < 1e-12 * largest else v:.{max(digits, 6) if largest < 1e6 else digits}g}" for v in values]


def as_bytes(plot: p9.ggplot) -> bytes:
    """As a PNG."""
    buffer = io.BytesIO()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        plot.save(buffer, format="png", dpi=150, verbose=False)
    if any("Glyph" in str(each.message) for each in caught):
        message = "No installed font has all the characters in the figure's labels. Install one, such as Noto Sans CJK."
        warnings.warn(message, InlaMeWarning, stacklevel=2)
    return buffer.getvalue()
