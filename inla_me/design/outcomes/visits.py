"""A Gaussian outcome with `us(visit | id)`: the mixed model for repeated measures of clinical trials."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from inla_me.arrays import Bools, Floats, Ints, constant
from inla_me.design.draft import Draft, FitDraft
from inla_me.design.effects.request import grouping
from inla_me.design.outcomes.model import Learned, Observed, OutcomeModel, outcome_regression
from inla_me.design.terms.labels import matches
from inla_me.design.terms.regression import LinearModel, learn_regression
from inla_me.design.terms.rough_fit import Target
from inla_me.design.types import Level, Predictor
from inla_me.distributions import Family, Response
from inla_me.distributions.visits import Subject, Visit, pattern_numbers
from inla_me.errors import InputError
from inla_me.spec.formula import Effect, RightSide, parse_formula
from inla_me.spec.priors import Beta

MOST_VISITS = 12
_FEWEST_AT_A_VISIT = 3
_LEAST_EIGENVALUE = 0.02  # of the rough correlations
# A uniform prior would shrink high correlations, and with them the correction for dropout.
_CORRELATION_PRIOR = Beta(0.5, 0.5)


@dataclass(frozen=True, kw_only=True)
class _Visits(OutcomeModel):
    term: Effect
    regression: LinearModel
    labels: tuple[str, ...]
    parameters: tuple[int, ...]

    def levels(self, draft: Draft, side: RightSide, response: Response) -> list[Level]:
        """A row to predict is a subject of its own. It needs its visit only for the outcome's spread."""
        cell, column = response.cell, self.term.column
        if cell is None and column in draft.table:
            factor = draft.table.factor(column)
            visit = np.array([*matches(factor.levels, self.labels), -1])[factor.codes]
            cell = draft.all_rows * len(self.labels) + visit if visit.min() >= 0 else None
        scaled = Response(response.value / self.scale, constant(1, len(draft.table)), cell=cell)
        predictor, family = self.regression.apply(draft, side).predictor, Visit(visits=len(self.labels))
        return [Level("outcome", None, family, scaled, predictor, draft.all_rows, self.parameters)]

    def as_fitted(self, fit: FitDraft, level: Level) -> Level:
        """With a row for each subject, and a predictor for each visit."""
        if level.response.side is not None:
            raise InputError(f"{self.term.text} cannot take outcomes past a limit. Write (1 | {self.term.further[0]}).")
        rows = rows_by_visit(level.response, len(self.labels))
        values = np.append(level.response.value, np.nan)[rows]
        first_row = np.where(rows < 0, len(fit.table), rows).min(axis=1)
        # A visit with no outcome adds nothing, so any of the subject's rows can stand in for it.
        rows = np.where(np.isnan(values), first_row[:, None], rows)
        self._require_shared_values(fit, level.predictor, rows, first_row)
        first, *further = (
            _less(level.predictor.take(own), np.nan_to_num(seen)) for own, seen in zip(rows.T, values.T, strict=True)
        )
        numbers = pattern_numbers(~np.isnan(values))
        # As in survival, `event` counts the row's values that have a density.
        counts = np.sum(~np.isnan(values), axis=1, dtype=float)
        response = Response(np.where(numbers > 0, numbers, np.nan), constant(1, len(rows)), counts)
        family = Subject(visits=len(self.labels))
        return Level("outcome", None, family, response, first, first_row, self.parameters, further=tuple(further))

    def _require_shared_values(self, fit: FitDraft, predictor: Predictor, rows: Ints, first_row: Ints) -> None:
        """The engine takes a level's row to hold one element of each true value, that of its data row."""
        subject = self.term.further[0]
        for name in (name for name in fit.true_values if name in parse_formula(fit.spec.formula)[1].columns):
            if any(np.any(part.index[rows] != part.index[first_row, None]) for part in fit.true_values[name].parts):
                raise InputError(
                    f"With {self.term.text}, a covariate with error or gaps must be the same at all of a subject's "
                    f"visits. If {name!r} is, give it `subject: {subject}`. If not, write (1 | {subject}) instead."
                )
        for product in predictor.products:
            for basis, column in product.features:
                true = {name: fit.rough_truth(name)[None, first_row] for name in basis.inputs}
                first = basis(true, first_row)[column]
                if not all(np.array_equal(basis(true, own)[column], first, equal_nan=True) for own in rows.T):
                    raise InputError(
                        f"With {self.term.text}, {product.label} cannot join a true value and a column that varies "
                        "between visits in one function. Write it as an interaction, such as x:time."
                    )


def rows_by_visit(response: Response, visits: int) -> Ints:
    """Shape (subjects, visits), and -1 where the table has no such row."""
    assert response.cell is not None
    rows = np.full((response.cell.max() // visits + 1) * visits, -1)
    rows[response.cell] = np.arange(len(response.cell))
    return rows.reshape(-1, visits)


def _less(predictor: Predictor, values: Floats) -> Predictor:
    return replace(predictor, offset=predictor.offset - values)


def describes(side: RightSide, family: Family, observed: Observed) -> bool:
    return side.residuals is not None


def learn(fit: FitDraft, side: RightSide, family: Family, observed: Observed) -> Learned:
    term, value = side.residuals, observed.response.value
    assert term
    _refuse_rivals(fit, side, family, term)
    labels, cell = _cells(fit, term)
    has, response = ~np.isnan(value), replace(observed.response, cell=cell)
    scale = family.divisor(value[has])
    fit.rescaled(has, scale)
    estimate = learn_regression(
        fit, outcome_regression(fit, Target("linear", value / scale, response.weight), scale), side
    )
    residuals = np.append(value / scale - estimate.rough_values, np.nan)[rows_by_visit(response, len(labels))]
    _require_outcomes(term, labels, ~np.isnan(residuals))
    variances = np.maximum(np.nanmean(residuals**2, axis=0), 1e-4 * estimate.residual_variance)
    precisions = [
        fit.declare_precision(f"tau_outcome[{label}]", variance, scale)
        for label, variance in zip(labels, variances, strict=True)
    ]
    parameters = (*precisions, *_declare_correlations(fit, labels, residuals))
    model = _Visits(term=term, regression=estimate.model, labels=labels, parameters=parameters, scale=scale)
    return Learned(model, model.levels(fit, side, response))


def _refuse_rivals(fit: FitDraft, side: RightSide, family: Family, term: Effect) -> None:
    subject = term.further[0]
    if family.kernel != "gaussian":
        raise InputError(f"{term.text} is for the gaussian family, not {family.label}. Write (1 | {subject}) instead.")
    smooths = [variable.label for each in side.terms for variable in each if variable.function == "s"]
    for other in (*(effect.text for effect in side.effects), *smooths, *(f"strata({x.text})" for x in side.strata)):
        raise InputError(
            f"{term.text} cannot be combined with {other}. It already covers all that a subject's outcomes share. "
            "Write centres as a factor, and a curve with ns()."
        )
    for key in ("weights", "survey", "outcome_sd", "outcome_errors", "outcome_validation", "outcome_subject"):
        if getattr(fit.spec, key) not in (None, ()):
            raise InputError(f"{term.text} cannot be combined with `{key}`. Remove one of the two.")


def _cells(fit: FitDraft, term: Effect) -> tuple[tuple[str, ...], Ints]:
    """The visits' labels; and for each row, its subject's number times the number of visits, plus its visit's."""
    visit, subject = (grouping(fit, column) for column in term.columns)
    if not 2 <= len(visit.levels) <= MOST_VISITS:
        raise InputError(
            f"{term.text} needs 2 to {MOST_VISITS} planned visits, and {term.column!r} has {len(visit.levels):,} "
            f"values. For times that differ between subjects, write (1 + {term.column} | {term.further[0]})."
        )
    cell = np.unique(subject.codes, return_inverse=True)[1] * len(visit.levels) + visit.codes
    if (is_twice := np.bincount(cell)[cell] > 1).any():
        advice = (
            f"Another row of the same {term.further[0]!r} has it too, but {term.text} takes one row for each visit."
        )
        fit.table.refuse(term.column, is_twice, f"{advice} Keep one, or average them.")
    return visit.levels, cell


def _require_outcomes(term: Effect, labels: tuple[str, ...], is_seen: Bools) -> None:
    for label, count in zip(labels, is_seen.sum(axis=0), strict=True):
        if count < _FEWEST_AT_A_VISIT:
            raise InputError(
                f"The visit {label!r} has {count} outcomes, too few for the variance that {term.text} gives it. "
                "Drop its rows, or merge it with another."
            )


def _declare_correlations(fit: FitDraft, labels: tuple[str, ...], residuals: Floats) -> list[int]:
    filled, is_seen = np.nan_to_num(residuals), ~np.isnan(residuals)
    squares = filled.T**2 @ is_seen
    rough = filled.T @ filled / np.sqrt(np.maximum(squares * squares.T, 1e-300))
    np.fill_diagonal(rough, 1)
    # Pairs that come from different subjects need not hold together.
    rough += max(_LEAST_EIGENVALUE - np.linalg.eigvalsh(rough)[0], 0) * np.eye(len(labels))
    root, declared = np.linalg.cholesky(rough), []
    for earlier, later in combinations(range(len(labels)), 2):
        name = f"rho_outcome[{labels[earlier]}, {labels[later]}{' | earlier' * (earlier > 0)}]"
        start = root[later, earlier] / np.linalg.norm(root[later, earlier:])
        declared.append(fit.registry.declare(name, "correlation", _CORRELATION_PRIOR, start=start))
    return declared
