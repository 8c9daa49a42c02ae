"""One posterior against another: R-INLA's against the built-in engine's, or against a second run of its own."""

import numpy as np
import pandas as pd

from inla_me.engines.posterior import Posterior
from inla_me.engines.select import builtin_cannot_fit
from inla_me.results.result import Result
from inla_me.results.summary import tabulate

# Sampling error is then about an eighth of the limits below. A close call is decided with more draws.
EFFECTIVE_DRAWS = 1000
DRAWS_FOR_A_CLOSE_CALL = 10_000
_LOCATION_LIMIT = 0.3
_SPREAD_LIMIT = 0.25
_CLOSE_CALL = 0.3  # as a share of a limit


def crosscheck_table(rinla: Posterior, builtin: Posterior) -> pd.DataFrame:
    theirs = tabulate(rinla.marginals)
    ours = tabulate({name: builtin.marginals[name] for name in rinla.marginals})
    location = np.maximum((theirs["mean"] - ours["mean"]).abs(), (theirs["median"] - ours["median"]).abs()) / ours["sd"]
    spread = (theirs["upper"] - theirs["lower"]) / (ours["upper"] - ours["lower"]) - 1
    both = {
        f"{engine}_{key}": table[key]
        for key in ("mean", "sd")
        for engine, table in (("rinla", theirs), ("builtin", ours))
    }
    agrees = (location < _LOCATION_LIMIT) & (spread.abs() < _SPREAD_LIMIT)
    return pd.DataFrame(
        {"parameter": ours["parameter"], **both, "location": location, "spread": spread, "agrees": agrees}
    )


def is_close_call(table: pd.DataFrame) -> bool:
    worst = max(table["location"].max() / _LOCATION_LIMIT, table["spread"].abs().max() / _SPREAD_LIMIT)
    return bool(abs(worst - 1) < _CLOSE_CALL)


def largest_differences(table: pd.DataFrame) -> str:
    location, spread = table["location"], table["spread"].abs()
    return (
        f"at most {location.max():.2f} SD in an estimate ({table['parameter'][location.idxmax()]}) and "
        f"{spread.max():.0%} in an interval's width ({table['parameter'][spread.idxmax()]})"
    )


def disagreements(table: pd.DataFrame) -> str:
    """Empty if there are none."""
    apart = table[~table["agrees"]]
    return "; ".join(
        f"{name} is {location:.2f} SD away, with an interval {abs(spread):.0%} {'wider' if spread > 0 else 'narrower'}"
        for name, location, spread in zip(apart["parameter"], apart["location"], apart["spread"], strict=True)
    )


def unchecked_sentence(result: Result) -> str:
    """What a summary or a report opens with, if nothing but R-INLA itself vouches for R-INLA's numbers."""
    if result.posterior.engine != "rinla" or result.crosscheck is not None:
        return ""
    if obstacle := builtin_cannot_fit(result.design):
        return (
            f"This fit is unchecked: only R-INLA can fit {obstacle}, so nothing shows whether its approximation "
            "is accurate here."
        )
    return "This fit is unchecked: R-INLA's approximation was not compared with the built-in engine."
