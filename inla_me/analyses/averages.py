"""Outcomes averaged over the data: every row is predicted under each arm, at each draw of its true values."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from inla_me.analyses.scenarios import MadeUpRows, Setting, rows_with
from inla_me.analyses.variables import Variable
from inla_me.arrays import Floats
from inla_me.design.types import Design, Field
from inla_me.errors import InputError, suggest
from inla_me.integrate.likelihood import draw_slices, effects_at
from inla_me.results.census import Census
from inla_me.results.joint import (
    JointDraws,
    affordable_draws,
    numerics,
    over_fitted_rows,
    parameters_and_effects,
)
from inla_me.results.measure import models_a_mean
from inla_me.results.result import Result
from inla_me.spec.formula import parse_formula
from inla_me.spec.markers import refuse_markers
from inla_me.threads import map_in_threads

GROUPS = ("fitted", "population")

_CELLS = 4e6
_CELLS_OF_A_CURVE = 1e8
_FEWEST_DRAWS = 200
_NODES = {1: 21, 2: 9, 3: 5}  # by the number of predictors that have random effects
_FEWEST_NODES = 3

# From the made-up rows' design, their predictors by cause and the parameters: quantities of shape (draws, rows).
Expectations = Callable[[Design, Floats, Floats], Iterable[Floats]]


@dataclass(frozen=True)
class Arm:
    """What is done to every row: some covariates are `held` at a value, or `moved` from their own by a step."""

    held: Setting = field(default_factory=dict)
    moved: Mapping[str, float] = field(default_factory=dict)


def require_averages(result: Result) -> None:
    family = result.design.outcome.family
    if not family.has_density:
        raise InputError(f"Only R-INLA knows the {family.label} likelihood, so it has no average. Quote a contrast.")
    if family.is_conditional:
        raise InputError("Matched sets say nothing of absolute risk, so they have no average. Quote an odds ratio.")


def groups_phrase(result: Result, groups: str) -> str:
    """What an average is conditional on, to follow its name."""
    if groups not in GROUPS:
        raise InputError(f"`groups` cannot be {groups!r}. {suggest(groups, GROUPS)}")
    kinds = {effect.kind for effect in parse_formula(result.problem.spec.formula)[1].effects}
    phrases = []
    if "iid" in kinds:
        phrases.append(", in the fitted groups" if groups == "fitted" else ", in the population of groups")
    if kinds - {"iid"}:
        phrases.append(", at the fitted times or places")
    return "".join(phrases)


def _row_weights(result: Result) -> Floats:
    design = result.design
    weights = 1.0 * ~Census(result.problem).is_copy
    if design.outcome.family.takes_trials:
        weights = weights * design.outcome.response.weight
    if design.sampling:
        weights = weights * design.sampling.weight
    return weights / weights.sum()


class _Rows:
    """The fitted rows under one arm."""

    def __init__(self, result: Result, variables: Mapping[str, Variable], arm: Arm, *, with_offsets: bool = False):
        design = result.design
        names = (name for name in result.problem.spec.covariates if name not in result.problem.spec.auxiliary)
        self.drawn = {name: arm.moved.get(name, 0.0) for name in names if name not in arm.held}
        cells = {name: variables[name].typical for name in self.drawn} | dict(arm.held)
        columns = {name: variables[name].column([cell] * design.row_count) for name, cell in cells.items()}
        for name in arm.moved.keys() - self.drawn.keys():
            columns[name] = result.problem.table.numbers(name) + arm.moved[name]
        table = rows_with(result, np.arange(design.row_count), columns)
        self.made = MadeUpRows(result, table, with_offsets=with_offsets)

    def predictors(self, values: Floats, effects: Mapping[str, Floats], true_values: Mapping[str, Floats]) -> Floats:
        return self.made.predictors(values, effects, {name: true_values[name] + by for name, by in self.drawn.items()})


def _independent_draws(group: Field, values: Floats) -> Iterator[Floats]:
    """Effects, the same in every group, whose outer products add up to the covariance of a group's effects."""
    assert group.structure
    width = len(group.parts) or 1
    blocks = np.array([matrix.tocsr()[:width, :width].toarray() for matrix in group.structure.matrices()])
    precision = np.tensordot(group.structure.weights(values[:, list(group.parameters)]), blocks, 1)
    root = np.linalg.cholesky(np.linalg.inv(precision))
    return (np.tile(root[:, :, part], group.size // width) for part in range(width))


def _normal_nodes(dimensions: int) -> list[tuple[float, Floats]]:
    points, weights = hermegauss(_NODES.get(dimensions, _FEWEST_NODES))
    places = map(list, product(range(len(points)), repeat=dimensions))
    return [(float(np.prod(weights[at] / weights.sum())), points[at]) for at in places]


def arm_means(
    result: Result,
    variables: Mapping[str, Variable],
    arms: Sequence[Arm],
    expectations: Expectations,
    groups: str,
    cost: int = 1,
    redraw: Callable[[JointDraws, np.random.Generator], Floats] | None = None,
) -> Floats:
    """Shape (arms, quantities, draws). The arms share their draws of the true values, which take most of the time.

    In the `population` of groups, independent groups' effects are integrated out: their part of a row's predictor
    is normal. Each row keeps its own offset. Expectations that `cost` more get fewer draws. They take what
    `redraw` makes of the fitted rows, if it is given, in place of the parameters.
    """
    refuse_markers(result.problem.spec, "An average over the rows", "Use `contrast` for a ratio, or `forecast`.")
    design, weights = result.design, _row_weights(result)
    distinct = [arm for at, arm in enumerate(arms) if arm not in arms[:at]]
    under = [_Rows(result, variables, arm) for arm in distinct]
    unchanged = []
    if parse_formula(result.problem.spec.formula)[1].offsets:
        unchanged = [_Rows(result, variables, Arm(), with_offsets=each) for each in (True, False)]
    fields = (design.fields[at] for at in design.effects)
    integrated = [each for each in fields if groups == "population" and each.name.startswith(("group[", "slope["))]
    is_bent = bool(integrated) and not models_a_mean(result.problem)
    nodes = _normal_nodes(sum(level.kind == "outcome" for level in under[0].made.design.levels)) if is_bent else []
    needs_truth = any(rows.drawn for rows in (*under, *unchanged)) or bool(redraw and design.true_values)

    def means(joint: JointDraws, rng: np.random.Generator) -> Floats:
        given = redraw(joint, rng) if redraw else joint.values
        effects = {design.fields[at].name: joint.fields[at] for at in design.effects}
        effects = {name: each for name, each in effects.items() if all(name != group.name for group in integrated)}
        values, truth = joint.values, {true.name: joint.true_value(true) for true in design.true_values if needs_truth}
        offset = np.subtract(*(rows.predictors(values, effects, truth) for rows in unchanged)) if unchanged else 0.0

        def averaged(rows: _Rows, etas: Floats) -> Floats:
            return np.array([each @ weights for each in expectations(rows.made.design, etas + offset, given)])

        def of_arm(rows: _Rows) -> Floats:
            etas = rows.predictors(values, effects, truth)
            if not is_bent:
                return averaged(rows, etas)
            parts = ({group.name: each} for group in integrated for each in _independent_draws(group, values))
            sd = np.sqrt(sum((rows.predictors(values, effects | part, truth) - etas) ** 2 for part in parts))
            return np.sum([weight * averaged(rows, etas + at[:, None, None] * sd) for weight, at in nodes], axis=0)

        return np.array([of_arm(rows) for rows in under])

    cells = min(_CELLS, _CELLS_OF_A_CURVE / (cost * max(len(nodes), 1)))
    count = affordable_draws(result, design.row_count, cells, _FEWEST_DRAWS)
    if needs_truth:
        batches = over_fitted_rows(result, count, result.seed, means, by_rejection=True)
    else:
        values, effects = parameters_and_effects(result, count, result.seed)

        def of_batch(at: slice) -> Floats:
            joint = JointDraws(design, values[at], effects_at(effects, at))
            return means(joint, np.random.default_rng([result.seed, 1, at.start]))

        with numerics():
            batches = map_in_threads(of_batch, draw_slices(len(values), design.row_count))
    return np.concatenate(batches, axis=2)[[distinct.index(arm) for arm in arms]]
