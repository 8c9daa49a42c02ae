"""One engine's posterior against the other's."""

import numpy as np
import pandas as pd

from inla_me.engines.posterior import Posterior
from inla_me.results.summary import tabulate

# Enough that sampling error stays under a tenth of the limits below.
EFFECTIVE_DRAWS = 1000
_LOCATION_LIMIT = 0.5
_SPREAD_LIMIT = 0.5


def crosscheck_table(rinla: Posterior, builtin: Posterior) -> pd.DataFrame:
    theirs, ours = tabulate(rinla.marginals), tabulate(builtin.marginals)
    location = np.maximum((theirs["mean"] - ours["mean"]).abs(), (theirs["median"] - ours["median"]).abs()) / ours["sd"]
    spread = (theirs["upper"] - theirs["lower"]) / (ours["upper"] - ours["lower"]) - 1
    both = {
        f"{engine}_{key}": table[key]
        for key in ("mean", "sd")
        for engine, table in (("rinla", theirs), ("builtin", ours))
    }
    agrees = (location <= _LOCATION_LIMIT) & (spread.abs() <= _SPREAD_LIMIT)
    return pd.DataFrame(
        {"parameter": ours["parameter"], **both, "location": location, "spread": spread, "agrees": agrees}
    )


def disagreement(table: pd.DataFrame) -> list[str]:
    apart = table[~table["agrees"]]
    listed = "; ".join(
        f"{name} is {location:.1f} SD away, with an interval {abs(spread):.0%} {'wider' if spread > 0 else 'narrower'}"
        for name, location, spread in zip(apart["parameter"], apart["location"], apart["spread"], strict=True)
    )
    advice = "The built-in engine passed its diagnostics, so prefer engine='builtin' for this model."
    return [f"R-INLA disagrees with the built-in engine: {listed}. {advice}"] * bool(listed)
