"""One fit, whichever engine made it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import pandas as pd

from inla_me.design.problem import Problem
from inla_me.design.types import Design
from inla_me.engines.posterior import Posterior

_Value = TypeVar("_Value")
BY_DONORS = "multiple imputation from donors"  # the method of a posterior that is not the joint model's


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
    # It passes to a copy with other warnings, so each entry names the posterior that it was made for.
    _remembered: dict[str, tuple[Posterior, Any]] = field(default_factory=dict, repr=False, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_remembered": {}}

    def remembered(self, key: str, compute: Callable[[], _Value]) -> _Value:
        """For what both a fit and its report need."""
        posterior, value = self._remembered.get(key, (None, None))
        if posterior is self.posterior:
            return value  # type: ignore[return-value]
        value = compute()
        self._remembered[key] = self.posterior, value
        return value

    def recalled(self, key: str) -> object:
        """What is remembered, if anything."""
        posterior, value = self._remembered.get(key, (None, None))
        return value if posterior is self.posterior else None

    @property
    def design(self) -> Design:
        return self.problem.design

    @property
    def is_from_donors(self) -> bool:
        return self.posterior.diagnostics.get("method") == BY_DONORS

    @property
    def row_labels(self) -> pd.Index:
        return self.problem.table.frame.index.to_flat_index()

    @property
    def log_marginal_likelihood(self) -> float:
        return self.posterior.log_marginal_likelihood + self.design.log_jacobian
