"""The data, completed by a few joint draws of the parameters, the true values and the random effects.

If the model is right, each completed set is itself a sample from it, however the values came to be unknown. So
ordinary tests on it keep their level. A draw is in part the model's own invention, which dilutes any departure
from the model; `known_share` undoes that.
"""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from inla_me.arrays import Floats, Ints
from inla_me.design.build import build_for_new_data
from inla_me.design.outcomes.partial_likelihood import CoxFit, RiskSets
from inla_me.design.types import Design, Level, TrueValue
from inla_me.distributions import Response
from inla_me.integrate.graph import Evaluator, terms_of
from inla_me.opinion import Opinion, Unavailable, quick_opinion
from inla_me.opinion.predictors import outcome_summaries
from inla_me.results.joint import JointDraws
from inla_me.results.result import Result
from inla_me.results.row_sample import sample_rows
from inla_me.spec.expression import FACTORS, Expression
from inla_me.spec.formula import RightSide, parse_formula
from inla_me.spec.schema import ModelSpec
from inla_me.tables.table import Table

_DRAWS = 2
_ROWS_ALWAYS_AFFORDED = 4000
_ONE_ROW_IN = 25
_LEAST_SHARE = 0.15
_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class Completed:
    result: Result
    design: Design  # of all the rows, or of a sample of them
    table: Table  # likewise
    joint: JointDraws
    outcome: Level  # with competing risks, that of one cause

    WHY_NO_SURVEY: ClassVar = "this test takes the rows to be unweighted and independent"

    def by_cause(self) -> list["Completed"]:
        others = (level for level in self.design.levels[1:] if level.kind == "outcome" and level.family.is_survival)
        return [self, *(replace(self, outcome=level) for level in others)]

    @property
    def cause(self) -> str:
        hazard = self.outcome.family.hazard
        return hazard.cause if hazard else ""

    @property
    def spec(self) -> ModelSpec:
        return self.result.problem.spec

    @property
    def side(self) -> RightSide:
        return parse_formula(self.spec.formula)[1]

    @property
    def outcome_label(self) -> str:
        outcome = parse_formula(self.spec.formula)[0]
        return (outcome.event or outcome.value).label

    @property
    def outcome_columns(self) -> tuple[str, ...]:
        return parse_formula(self.spec.formula)[0].columns

    @property
    def is_survey(self) -> bool:
        return self.result.design.sampling is not None

    @property
    def opinion(self) -> Opinion | Unavailable:
        return quick_opinion(self.result)

    @property
    def continuous(self) -> list[TrueValue]:
        return [true for true in self.design.true_values if not true.categories]

    def levels(self, kind: str, covariate: str) -> list[Level]:
        """Those with normal errors."""
        return [
            level
            for level in self.design.levels
            if (level.kind, level.covariate, level.family.kernel) == (kind, covariate, "gaussian")
        ]

    def own(self, level: Level) -> Floats:
        return self.joint.values[:, list(level.parameters)]

    def predictor(self, level: Level) -> Floats:
        return self.joint.predictor(level.predictor)

    def precision(self, level: Level) -> Floats:
        return level.response.weight * (self.own(level) if level.parameters else np.ones((1, 1)))

    @cached_property
    def observed(self) -> Ints:
        """The rows that have an outcome."""
        return self.outcome.observed

    @cached_property
    def response(self) -> Response:
        whole = self.outcome.response
        return whole if len(self.observed) == len(whole.value) else whole.take(self.observed)

    @cached_property
    def eta(self) -> Floats:
        return self.predictor(self.outcome)[:, self.observed]

    def columns_of(self, level: Level) -> dict[str, Floats]:
        """Each coefficient's column, by its label: shape (draws, the level's rows), or (1, rows) for an exact one."""
        predictor, effects = level.predictor, set(self.design.effects)
        found = {at: column[None] for at, column in zip(predictor.parameters, predictor.columns.T, strict=True)}
        evaluator = Evaluator(self.design, self.joint.fields, level.rows)
        for term in terms_of(self.design, predictor):
            if term.parameter is not None and effects.isdisjoint(field for field, _ in term.elements):
                column = np.ones((1, len(level.rows))) * evaluator.column(term)
                found[term.parameter] = found.get(term.parameter, 0.0) + column
        has_owner = level.kind == "imputation" or self.cause
        names = {at: self.design.parameters[at].name.partition("[")[2][:-1] for at in sorted(found)}
        return {name.partition(", ")[2] if has_owner else name: found[at] for at, name in names.items()}

    @cached_property
    def _by_data_row(self) -> dict[str, Floats]:
        return self.columns_of(self.outcome)

    @cached_property
    def columns(self) -> dict[str, Floats]:
        """The outcome model's columns that vary, in the rows that have an outcome."""
        found = {label: values[:, self.observed] for label, values in self._by_data_row.items()}
        return {label: values for label, values in found.items() if np.ptp(values, axis=1).min() > 0}

    def _labels_of(self, variable: Expression) -> list[str]:
        """Of its own columns, which are named by it alone or with a level or a number in brackets."""
        own = re.compile(rf"{re.escape(variable.label)}(\[[^\]]*\])?")
        return [label for label in self.columns if own.fullmatch(label)]

    def main_effects(self, without: str | None) -> dict[str, Floats]:
        """By data row, the columns of the variables that hold neither this covariate nor one of its readings."""
        own = {without, *self.spec.covariates[without].observed} if without else set()
        variables = (term[0] for term in self.side.terms if len(term) == 1 and own.isdisjoint(term[0].columns))
        return {label: self._by_data_row[label] for variable in variables for label in self._labels_of(variable)}

    def moderators(self, name: str) -> list[str]:
        """The labels of the columns that a covariate interacts with."""
        terms = [term for term in self.side.terms if any(name in variable.columns for variable in term)]
        others = dict.fromkeys(variable for term in terms for variable in term if name not in variable.columns)
        return [label for variable in others for label in self._labels_of(variable)]

    def grouping_behind(self, label: str) -> str | None:
        """The exact column of the table that a column of two values comes from."""
        variable = next(v for term in self.side.terms for v in term if label in self._labels_of(v))
        column, is_plain = variable.columns[0], variable.column or variable.function in FACTORS
        has_groups = len(np.unique(self.columns[label][0, :1000])) == 2
        return column if is_plain and has_groups and column not in self.spec.covariates else None

    @cached_property
    def outcome_scores(self) -> Floats:
        """By data row, a number that rises with the outcome: for survival, the event less what was to be expected."""
        first, *others = outcome_summaries(self.outcome)
        return others[0] - first if self.outcome.family.is_survival else first

    @cached_property
    def scores(self) -> tuple[Floats, Floats]:
        """Each row's first derivative by the predictor, and minus its second. A limit splits the rows into levels."""
        is_whole = self.design.whole_outcome is None
        levels = [self.outcome] if is_whole else [level for level in self.design.levels if level.kind == "outcome"]
        found = np.zeros((2 * len(self.eta), self.design.row_count))
        for level in (level for level in levels if len(level.observed)):
            eta = self.eta if is_whole else self.predictor(level)[:, level.observed]
            response = self.response if is_whole else level.response.take(level.observed)
            nudged, own = np.vstack([eta, eta + _STEP]), np.tile(self.own(level), (2, 1))
            found[:, level.rows[level.observed]] = level.family.derivatives(response, nudged, own)[0]
        slopes, moved = np.split(found[:, self.observed], 2)
        return slopes, np.maximum((slopes - moved) / _STEP, 0)

    @property
    def effect_unit(self) -> float:
        """That of the link, or else the residual SD."""
        return float(self.scores[1].mean() ** -0.5) if self.outcome.family.link == "identity" else 1.0

    @property
    def why_no_score_test(self) -> str | None:
        if not self.outcome.family.has_density:
            return f"only R-INLA knows the {self.outcome.family.label} likelihood"
        return self.WHY_NO_SURVEY if self.is_survey or self.outcome.family.ties_rows else None

    @cached_property
    def matrices(self) -> Floats:
        """`columns`, standardised: shape (draws, rows, columns)."""
        stacked = np.stack([np.broadcast_to(each, self.eta.shape) for each in self.columns.values()], axis=1)
        stacked = stacked - stacked.mean(axis=2, keepdims=True)
        return (stacked / stacked.std(axis=2, keepdims=True)).swapaxes(1, 2)

    @cached_property
    def partial_likelihoods(self) -> list[CoxFit]:
        """Of a survival outcome, at each draw's hazards. None for a family that does not have proportional ones."""
        hazard, response = self.outcome.family.hazard, self.response
        if not (hazard and hazard.is_proportional) or not self.columns or not np.any(response.event):
            return []
        risks, log_hazards = RiskSets(response), hazard.log_relative_hazard(self.eta, self.own(self.outcome))
        return [CoxFit.at(risks, *each) for each in zip(self.matrices, log_hazards, strict=True)]


def known_share(draws: Floats, power: int = 1, groups: Ints | None = None) -> float:
    """How much of a departure of this degree survives in the draws: their correlation, to that power.

    It is found within each group of rows that are known about equally well.
    """
    if len(draws) == 1:
        return 1.0
    groups = np.zeros(draws.shape[1], dtype=int) if groups is None else groups
    counts = np.bincount(groups)
    unknown = np.bincount(groups, draws.var(axis=0, ddof=1)) / np.maximum(counts, 1) / draws.var()
    return max(float(counts @ np.clip(1 - unknown, 0, 1) ** power / counts.sum()), _LEAST_SHARE)


def complete(result: Result) -> Completed:
    sample = sample_rows(result, _ROWS_ALWAYS_AFFORDED, _ONE_ROW_IN)
    design, batches = sample.design, sample.joint_draws(_DRAWS if result.design.fields else 1)
    fields = {at: np.vstack([each.fields[at] for each in batches]) for at in batches[0].fields}
    if result.problem.spec.error_correlations:
        design = _with_plain_readings(result, design)
    joint = JointDraws(design, np.vstack([each.values for each in batches]), fields)
    return Completed(result, design, sample.table, joint, design.outcome)


def _with_plain_readings(result: Result, design: Design) -> Design:
    """Correlated errors are fitted each given the others. They are checked each by itself."""
    problem = result.problem
    plain = build_for_new_data(problem.blueprint, problem.spec.replace(error_correlations=()), problem.table)
    others = (level for level in design.levels if level.kind != "classical")
    return replace(design, levels=(*others, *(level for level in plain.levels if level.kind == "classical")))
