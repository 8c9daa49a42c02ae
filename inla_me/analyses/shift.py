"""A fit of `us(visit | id)` as it would be if the unseen outcomes were higher than the seen ones predict.

This is the delta adjustment of clinical trials. Each draw completes the outcomes and shifts the unseen ones. Its
coefficients then move, and spread, as generalised least squares on the completed data does.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from inla_me.analyses.assumptions import numbers_to_sweep
from inla_me.analyses.variables import covariate_names, find_variable, shown, variables_of
from inla_me.arrays import Bools, Floats, Ints
from inla_me.design.outcomes.visits import rows_by_visit
from inla_me.design.problem import Problem
from inla_me.design.terms.labels import matches
from inla_me.distributions.visits import Covariance
from inla_me.engines.posterior import marginal_from_draws
from inla_me.errors import InputError, suggest
from inla_me.fitting import Options, run_fit
from inla_me.integrate.graph import Evaluator, terms_of
from inla_me.results.joint import JointDraws, over_fitted_rows
from inla_me.results.result import Result
from inla_me.spec.formula import parse_formula

NAME = "shift"


@dataclass(frozen=True)
class Shift:
    result: Result  # one fit serves every value
    covariate: str
    title: str
    values: list[float]  # rising
    rows: Ints  # by subject and visit
    is_shifted: Bools  # by row

    name = NAME

    def at(self, value: float) -> Result:
        result = self.result
        design, posterior, level = result.design, result.posterior, result.design.outcome
        shifts = value / design.outcome_scale * self.is_shifted[self.rows]
        held = {*level.predictor.parameters, *(product.parameter for product in level.predictor.all_products)}
        slopes = [int(at) for at in design.free if at in held]

        def moved(joint: JointDraws, rng: np.random.Generator) -> Floats:
            eta, own = joint.predictor(level.predictor), joint.values[:, list(level.parameters)]
            drawn = level.family.simulate(rng, eta, own, level.response)
            residuals = np.where(np.isnan(level.response.value), drawn, level.response.value) - eta
            columns, covariance = _columns(joint, slopes)[:, self.rows], Covariance(own, self.rows.shape[1]).matrices
            values = joint.values.copy()
            values[:, slopes] += _change(columns, residuals[:, self.rows], shifts, covariance)
            return values

        count = min(map(len, (posterior.draws, *posterior.field_draws.values())))
        draws = np.vstack(over_fitted_rows(result, count, result.seed, moved))
        in_user_units, weights = design.to_user_units(draws), np.full(count, 1 / count)
        marginals = {design.parameters[at].name: marginal_from_draws(in_user_units[:, at], weights) for at in slopes}
        return replace(result, posterior=replace(posterior, draws=draws, marginals=posterior.marginals | marginals))


def read_shift(
    problem: Problem, arm: str | None, assumptions: Mapping[str, Iterable[float] | None], options: Options
) -> Shift:
    """With no `arm`, every unseen outcome is shifted."""
    given = {name: values for name, values in assumptions.items() if values is not None}
    if len(given) > 1:
        raise InputError(f"Give the values of exactly one of {', '.join(assumptions)}, such as shift=[0, 1, 2].")
    term, level = parse_formula(problem.spec.formula)[1].residuals, problem.design.outcome
    if term is None:
        raise InputError("`shift` is for an outcome at planned visits. Put us(visit | id) in the formula.")
    exact = [name for name in covariate_names(problem) if name not in problem.spec.covariates]
    if arm is not None and arm not in exact:
        raise InputError(f"For `shift`, name the exact covariate that holds the arms, or none. {suggest(arm, exact)}")
    rows = rows_by_visit(level.response, len(problem.table.factor(term.column).levels))
    if lacking := int(np.sum(rows < 0)):
        raise InputError(
            f"`shift` needs a row for every {term.further[0]!r} at every {term.column!r}, and {lacking:,} are lacking. "
            "Add them, with their covariates and an empty outcome."
        )
    values, is_shifted = numbers_to_sweep(NAME, given[NAME]), np.isnan(level.response.value)
    result, title = run_fit(problem, options), "Assumed shift of the unseen outcomes"
    if arm is not None:
        is_treated, names = _treated(result, arm)
        is_shifted, title = is_shifted & is_treated, f"{title} where {arm} is {names}"
    if not is_shifted.any():
        raise InputError(f"Every outcome was seen{' outside the reference arm' * bool(arm)}, so none can be shifted.")
    return Shift(result, arm or parse_formula(problem.spec.formula)[0].label, title, values, rows, is_shifted)


def _treated(result: Result, name: str) -> tuple[Bools, str]:
    """The rows of every arm but the reference, and those arms in words."""
    arm = find_variable(variables_of(result), name)
    if not arm.levels:
        raise InputError(f"`shift` is for the arms of a trial, but {name!r} is continuous. Name a factor, or none.")
    (reference, *others), factor = map(shown, arm.present), result.problem.table.factor(name)
    return factor.codes != matches([reference], factor.levels)[0], " or ".join(others)


def _columns(joint: JointDraws, slopes: list[int]) -> Floats:
    """Shape (draws, rows, slopes); with no true value among them, one draw stands for all."""
    level = joint.design.outcome
    found = dict(zip(level.predictor.parameters, level.predictor.columns.T[:, None], strict=True))
    evaluator = Evaluator(joint.design, joint.fields, level.rows)
    for term in terms_of(joint.design, level.predictor):
        if term.parameter is not None:
            found[term.parameter] = found.get(term.parameter, np.zeros((1, len(level.rows)))) + evaluator.column(term)
    return np.stack(np.broadcast_arrays(*(found[at] for at in slopes)), axis=2)


def _change(columns: Floats, residuals: Floats, shifts: Floats, covariance: Floats) -> Floats:
    """Of each draw's coefficients. `residuals` are around them, of shape (draws, subjects, visits)."""
    flat = columns.reshape(*columns.shape[:2], -1)
    products = (flat.mT @ flat).reshape(len(flat), *columns.shape[2:], *columns.shape[2:])

    def fitted(outcomes: Floats, covariance: Floats) -> tuple[Floats, Floats, Floats]:
        """The estimate; the root of its covariance; and that of what it leaves."""
        precision = np.linalg.inv(covariance)
        spread = np.linalg.inv(np.einsum("...vw,...vawb->...ab", precision, products))
        pulls = (outcomes @ precision).reshape(len(outcomes), 1, -1) @ columns.reshape(
            len(columns), -1, spread.shape[1]
        )
        estimate = spread @ pulls.mT
        left = outcomes - (columns.reshape(len(columns), -1, spread.shape[1]) @ estimate).reshape(outcomes.shape)
        return estimate, np.linalg.cholesky(spread), np.linalg.cholesky(left.mT @ left)

    before, root, scatter = fitted(residuals, covariance)
    # Only some outcomes are shifted, so they scatter more widely.
    growth = fitted(residuals + shifts, covariance)[2] @ np.linalg.inv(scatter)
    after, wider, _ = fitted(residuals + shifts, growth @ covariance @ growth.mT)
    return (after - wider @ np.linalg.solve(root, before))[:, :, 0]
