"""A patient's readings, course and chance of the event."""

import pandas as pd
import plotnine as p9

from inla_me.errors import InputError
from inla_me.plots import style

MOST_PATIENTS = 6


def forecast(table: pd.DataFrame, readings: pd.DataFrame, alive_at: pd.DataFrame, time: str, level: float) -> p9.ggplot:
    """A row of panels for each quantity, and a column for each patient."""
    if len(alive_at) > MOST_PATIENTS:
        raise InputError(f"A plot can show {MOST_PATIENTS} patients; these rows have {len(alive_at):,}. Give fewer.")
    names = {key: style.in_order(table[key]).categories for key in ("subject", "quantity")}

    def ordered(frame: pd.DataFrame) -> pd.DataFrame:
        keys = [key for key in names if key in frame]
        return frame.assign(**{key: style.in_order(frame[key]).set_categories(names[key]) for key in keys})

    caption = f"Dots: readings. Line: median, with its {100 * level:g}% band. Dashed: the start of the forecast."
    is_single = table.groupby(["subject", "quantity"])["time"].transform("size") == 1
    band = p9.aes(y="median", ymin="lower", ymax="upper")
    return (
        p9.ggplot(ordered(table), p9.aes("time"))
        + p9.geom_ribbon(band, ordered(table[~is_single]), fill=style.BLUE, alpha=0.2)
        + p9.geom_line(p9.aes(y="median"), ordered(table[~is_single]), colour=style.BLUE, size=0.8)
        + p9.geom_pointrange(band, ordered(table[is_single]), colour=style.BLUE)
        + p9.geom_point(p9.aes(y="reading"), ordered(readings), size=1.5)
        + p9.geom_vline(p9.aes(xintercept="time"), ordered(alive_at), linetype="dashed", colour=style.GREY)
        + p9.facet_grid("quantity", "subject", scales="free_y")
        + p9.labs(x=style.plain(time), y="", caption=caption)
        + style.theme(min(2.5 + 2.5 * len(alive_at), 12), 1 + 1.9 * len(names["quantity"]))
    )
