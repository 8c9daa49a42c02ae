"""The second opinion, on the scale of a fit's table."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from inla_me.analyses import contrasts
from inla_me.analyses.headline import Headline
from inla_me.results.result import Result
from inla_me.spec.formula import parse_formula


@dataclass(frozen=True)
class Second:
    """The fit with the second opinion's slopes in place of its own; or the `obstacle` to that."""

    result: Result | None = None
    methods: list[str] = field(default_factory=list)
    obstacle: str = ""

    def effects(self, main: Headline) -> pd.DataFrame:
        """Row for row with the main fit's. The curve of an s() is no slope, so its covariate's rows are empty."""
        assert self.result
        terms = parse_formula(self.result.problem.spec.formula)[1].terms
        smoothed = {name for term in terms for part in term if part.function == "s" for name in part.columns}
        rows = [at for at in main.effects.index if smoothed.isdisjoint(main.changes[at].covariates)]
        table = contrasts.estimate(self.result, main.variables, [main.changes[at] for at in rows], "auto", main.level)
        return (
            table.set_axis(rows)
            .reindex(main.effects.index)
            .astype(dict.fromkeys(("lower", "median", "upper"), np.float64))
        )


def second_of(result: Result) -> Second:
    from inla_me.opinion import Opinion, second_opinion  # it loads the compiled code, which is slow

    opinion = second_opinion(result)
    if not isinstance(opinion, Opinion):
        return Second(obstacle=str(opinion))
    posterior = replace(result.posterior, draws=opinion.draws, marginals=opinion.marginals)
    return Second(replace(result, posterior=posterior), opinion.method.split(" and "))
