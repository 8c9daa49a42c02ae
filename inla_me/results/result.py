"""One fit, whichever engine made it."""

from dataclasses import dataclass

import pandas as pd

from inla_me.design.problem import Problem
from inla_me.design.types import Design
from inla_me.engines.posterior import Posterior


@dataclass(frozen=True)
class Result:
    problem: Problem
    posterior: Posterior
    seed: int
    versions: dict[str, str]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    priors: pd.DataFrame
    crosscheck: pd.DataFrame | None = None

    @property
    def design(self) -> Design:
        return self.problem.design

    @property
    def row_labels(self) -> pd.Index:
        return self.problem.table.frame.index.to_flat_index()

    @property
    def log_marginal_likelihood(self) -> float:
        return self.posterior.log_marginal_likelihood + self.design.log_jacobian
