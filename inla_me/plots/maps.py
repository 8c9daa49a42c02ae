"""A spatial field, drawn."""

import numpy as np
import pandas as pd
import plotnine as p9

from inla_me.errors import InputError, suggest
from inla_me.plots import style
from inla_me.results.summary import STATISTICS

_MOST_PLACES = 2000


def field_map(grid: pd.DataFrame, places: pd.DataFrame, statistic: str) -> p9.ggplot:
    """The first two columns of both tables are the coordinates."""
    if statistic not in STATISTICS:
        raise InputError(f"There is no statistic {statistic!r}. {suggest(statistic, STATISTICS)}")
    east, north = map(style.plain, grid.columns[:2])
    cells = grid.set_axis(["x", "y", *STATISTICS], axis=1)
    shown = places.set_axis(["x", "y"], axis=1).iloc[:: -(-len(places) // _MOST_PLACES)]
    diverging = p9.scale_fill_gradient2(low=style.BLUE, high=style.ORANGE, breaks=style.few_breaks)
    return (
        p9.ggplot(cells, p9.aes("x", "y"))
        + p9.geom_raster(p9.aes(fill=statistic))
        + p9.geom_point(data=shown, size=0.4, stroke=0, alpha=0.7)
        + (p9.scale_fill_gradient(low="white", high=style.GREEN) if statistic == "sd" else diverging)
        + p9.coord_fixed(ratio=_aspect(cells), expand=False)
        + p9.labs(x=east, y=north, fill=f"Posterior {statistic}")
        + style.theme(5, 5)
    )


def _aspect(cells: pd.DataFrame) -> float:
    """Cells are square on the ground, where a degree of longitude is shorter than one of latitude."""
    across, up = (np.diff(np.unique(cells[axis])) for axis in "xy")
    return float(across.min() / up.min()) if len(across) and len(up) else 1.0
