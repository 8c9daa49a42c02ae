"""The distribution of true values, beside that of one reading."""

import pandas as pd
import plotnine as p9

from inla_me.plots import style

_TRUE, _READ = "true values", "one reading"
_COLOURS = {_TRUE: style.BLUE, _READ: style.ORANGE}


def _both(table: pd.DataFrame) -> pd.DataFrame:
    read = table.assign(median=table["one_reading"], lower=table["one_reading"], upper=table["one_reading"])
    both = pd.concat([table.assign(source=_TRUE), read.assign(source=_READ)]).dropna(subset="median")
    return both.assign(group=style.in_order(both["group"]), source=pd.Categorical(both["source"], list(_COLOURS)))


def _panels(table: pd.DataFrame) -> list[object]:
    count = table["group"].nunique()
    return [*style.panels("group", count, "fixed", 2.8)] if count > 1 else [style.theme(6, 4.2)]


def cumulative(curve: pd.DataFrame, title: str, level: float) -> p9.ggplot:
    table = _both(curve.astype({"at": float}))
    true = table[table["source"] == _TRUE]
    band = pd.concat([true.assign(median=true["lower"]), true.assign(median=true["upper"]).iloc[::-1]])
    return (
        p9.ggplot(table, p9.aes("median", "at"))
        + p9.geom_polygon(data=band, fill=style.BLUE, alpha=0.2)
        + p9.geom_path(p9.aes(colour="source", linetype="source"), size=0.9)
        + p9.scale_colour_manual(values=_COLOURS)
        + p9.scale_linetype_manual(values={_TRUE: "solid", _READ: "dashed"})
        + p9.scale_x_continuous(breaks=style.few_breaks, labels=style.short_numbers)
        + p9.labs(x=style.plain(f"{title}, with its {100 * level:g}% interval"), y="Percentile", colour="", linetype="")
        + _panels(table)
    )


def categories(shares: pd.DataFrame, title: str, level: float) -> p9.ggplot:
    table = _both(shares)
    table["at"] = style.in_order(table["at"], 15)
    return (
        p9.ggplot(table, p9.aes("at", "median", ymin="lower", ymax="upper", colour="source", shape="source"))
        + p9.geom_pointrange(position=p9.position_dodge(0.4))
        + p9.scale_colour_manual(values=_COLOURS)
        + p9.scale_shape_manual(values={_TRUE: "o", _READ: "s"})
        + p9.labs(x=style.plain(title), y=f"Share, with its {100 * level:g}% interval", colour="", shape="")
        + _panels(table)
    )
