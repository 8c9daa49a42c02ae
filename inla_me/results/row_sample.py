"""A random sample of a fit's rows, on which many of them are checked in little time."""

from dataclasses import dataclass, replace

import numpy as np

from inla_me.design.build import build_for_new_data
from inla_me.design.types import Design
from inla_me.results.joint import JointDraws, over_fitted_rows, over_joint_draws
from inla_me.results.result import Result
from inla_me.tables.table import Table

_WORTH_SAMPLING = 1.5  # times the sample's size


@dataclass(frozen=True)
class RowSample:
    """Its design has the fit's parameters."""

    result: Result
    design: Design
    table: Table

    @classmethod
    def whole(cls, result: Result) -> "RowSample":
        return cls(result, result.design, result.problem.table)

    @property
    def is_whole(self) -> bool:
        return self.design is self.result.design

    def joint_draws(self, count: int) -> list[JointDraws]:
        result = self.result
        if self.is_whole:
            return over_fitted_rows(result, count, result.seed, lambda joint, _: joint)
        return over_joint_draws(self.design, result.posterior.draws[:count], {}, result.seed, lambda joint, _: joint)


def sample_rows(result: Result, fewest: int, one_in: int) -> RowSample:
    """All the rows, unless they are many and independent."""
    design, problem = result.design, result.problem
    size = max(fewest, design.row_count // one_in)
    # New rows are coded without a model for missingness, or for error in the outcome.
    is_involved = any(keys.subject or keys.missingness for keys in problem.spec.covariates.values())
    is_involved |= bool(problem.spec.error_correlations or design.whole_outcome or design.outcome_error)
    is_involved |= bool(problem.spec.auxiliary)
    is_involved |= bool(design.sampling or design.effects or result.posterior.field_draws)
    if _WORTH_SAMPLING * size > design.row_count or is_involved:
        return RowSample.whole(result)
    rows = np.sort(np.random.default_rng(0).choice(design.row_count, size, replace=False))
    table = problem.table.take(rows)
    small = build_for_new_data(problem.blueprint, problem.spec, table)
    whole = (level.response.take(rows) for level in design.levels if level.kind == "outcome")
    levels = (replace(level, response=next(whole)) if level.kind == "outcome" else level for level in small.levels)
    return RowSample(result, replace(small, levels=tuple(levels)), table)
