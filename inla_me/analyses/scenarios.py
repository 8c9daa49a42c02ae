"""The outcome's linear predictor for made-up rows, from which every contrast and curve follows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from inla_me.analyses.predict import causes
from inla_me.analyses.variables import Value, Variable
from inla_me.arrays import Floats, Ints
from inla_me.design.build import build_for_new_data
from inla_me.errors import InputError
from inla_me.integrate.graph import starting_fields
from inla_me.results.joint import JointDraws, numerics, parameters_and_effects
from inla_me.results.result import Result
from inla_me.spec.foreign import outline
from inla_me.spec.formula import parse_formula
from inla_me.spec.schema import CovariateSpec
from inla_me.tables.table import Table

Setting = Mapping[str, Value]
Shape = Literal["linear", "logarithmic", "steps", "curved"]

_OF_THE_TRUE_VALUE = ("type", "scale", "bounds", "distribution", "imputation", "imputation_weights")
_MOST_DRAWS = 20_000
_PROBE_DRAWS = 4
_PROBE_POINTS = 101
_MOST_STEPS = 10
_ROUNDING = 1e-7


def _read_exactly(keys: CovariateSpec) -> CovariateSpec:
    return CovariateSpec(**{key: getattr(keys, key) for key in _OF_THE_TRUE_VALUE})


def _without_offsets(formula: str) -> str:
    side = parse_formula(formula)[1]
    return f"{formula[: outline(formula).index('~')]}~ {replace(side, offsets=()).text}" if side.offsets else formula


class MadeUpRows:
    """Fitted rows, some of whose cells were changed, in which each covariate's own column holds its true value.

    An offset is no part of a covariate's effect, so it is left out unless asked for.
    """

    def __init__(self, result: Result, table: Table, *, with_offsets: bool = False) -> None:
        spec = result.problem.spec
        exact = spec.replace(
            formula=spec.formula if with_offsets else _without_offsets(spec.formula),
            covariates={name: _read_exactly(keys) for name, keys in spec.covariates.items()},
            error_correlations=(),
        )
        self.design = design = build_for_new_data(result.problem.blueprint, exact, table)
        self._fields = {at: each[None] * (at not in design.effects) for at, each in starting_fields(design).items()}
        self._effects = {design.fields[at].name: at for at in design.effects}

    def predictors(
        self, values: Floats, effects: Mapping[str, Floats], true_values: Mapping[str, Floats] | None = None
    ) -> Floats:
        """In the design's units, shape (causes, draws, rows). Effects are by name; one that is left out is 0.

        `true_values`, of shape (draws, rows), take the place of the table's.
        """
        given = true_values or {}
        holding = (
            replace(true, transform=true.transform.holding(given[true.name])) if true.name in given else true
            for true in self.design.true_values
        )
        design = replace(self.design, true_values=tuple(holding))
        fields = self._fields | {at: effects[name] for name, at in self._effects.items() if name in effects}
        with numerics():
            for name, drawn in given.items():
                true = design.true_by_name[name]
                fields[true.parts[0].field] = drawn if true.categories else true.transform.forward(drawn) / true.scale
            joint = JointDraws(design, values, fields)
            predictors = np.array([joint.predictor(level.predictor) for level in causes(design)])
        if not np.isfinite(predictors).all():
            raise InputError(
                "The formula cannot be computed at those values, as a logarithm cannot at 0. Choose others."
            )
        return predictors


def smooths(result: Result, draws: int) -> tuple[Floats, dict[str, Floats]]:
    """Draws of the parameters, and of the curved part of each s() by its name."""
    fields = result.design.fields
    if not any(field.kind == "smooth" for field in fields):
        return result.posterior.draws[:draws], {}
    values, effects = parameters_and_effects(result, draws, result.seed)
    return values, {fields[at].name: each for at, each in effects.items() if fields[at].kind == "smooth"}


def rows_with(result: Result, rows: Ints, columns: Mapping[str, object]) -> Table:
    # A made-up value is never a code for a missing one.
    table = replace(result.problem.table.take(rows), missing_values=())
    for name, values in columns.items():
        table = table.with_column(name, values)
    return table


def link_at(
    result: Result, variables: Mapping[str, Variable], settings: Sequence[Setting], draws: int = _MOST_DRAWS
) -> Floats:
    """Shape (draws, settings), in a group whose effects are 0. Whatever a setting leaves out has its typical value."""
    columns = {
        name: variable.column([setting.get(name, variable.typical) for setting in settings])
        for name, variable in variables.items()
        if not variable.is_cause
    }
    rows = MadeUpRows(result, rows_with(result, np.zeros(len(settings), dtype=int), columns))
    values, curved = smooths(result, draws)
    predictor, *others = rows.predictors(values, curved)
    for cause in (each for each in variables.values() if each.is_cause):
        for level, other in zip(cause.levels[1:], others, strict=True):
            predictor = np.where([setting.get(cause.name) == level for setting in settings], other, predictor)
    return rows.design.link_to_user_units(predictor, values)


@dataclass(frozen=True)
class Action:
    """How a covariate acts. With `steps`, `flats` holds the values tried on each step, and `heights` numbers the steps
    so that those with the same predictions share a number. A factor's steps are its levels."""

    shape: Shape
    flats: tuple[Floats, ...] = ()
    heights: tuple[int, ...] = ()


def actions(
    result: Result, variables: Mapping[str, Variable], asked: Sequence[tuple[Variable, Setting]]
) -> list[Action]:
    """Of each variable in its setting. It is read off the predictions, so it holds for any term of a formula."""
    grids = [() if each.is_plain else each.levels or probes(each).tolist() for each, _ in asked]
    settings = [{**at, each.name: value} for (each, at), grid in zip(asked, grids, strict=True) for value in grid]
    predicted = link_at(result, variables, settings, _PROBE_DRAWS) if settings else np.empty((1, 0))
    pieces = np.split(predicted, np.cumsum([len(grid) for grid in grids])[:-1], axis=1)
    return [_action(each, grid, piece) for (each, _), grid, piece in zip(asked, grids, pieces, strict=False)]


def probes(variable: Variable) -> Floats:
    low, high = variable.limits
    quantiles = np.quantile(variable.seen, np.linspace(0, 1, _PROBE_POINTS), method="nearest")
    return np.union1d(quantiles, [each for each in variable.constants if low <= each <= high])


def _heights(rise: Floats, tolerance: float) -> tuple[int, ...]:
    """For each column, the first that equals it."""
    return tuple(int(np.argmax(np.abs(rise - column[:, None]).max(axis=0) <= tolerance)) for column in rise.T)


def _action(variable: Variable, values: Sequence[Value], predicted: Floats) -> Action:
    if len(values) < 2:
        return Action("steps", heights=tuple(range(len(variable.levels)))) if variable.is_factor else Action("linear")
    rise = predicted - predicted[:, :1]
    tolerance = _ROUNDING * np.abs(rise).max()
    if variable.levels:
        return Action("steps", heights=_heights(rise, tolerance))
    grid = np.array(values, dtype=float)

    def is_straight(along: Floats) -> bool:
        return bool(np.abs(rise - rise[:, -1:] * (along - along[0]) / np.ptp(along)).max() <= tolerance)

    if is_straight(grid):
        return Action("linear")
    if grid[0] > 0 and is_straight(np.log(grid)):
        return Action("logarithmic")
    jumps = np.flatnonzero(np.abs(np.diff(rise)).max(axis=0) > tolerance) + 1
    if len(jumps) >= min(_MOST_STEPS, len(grid) - 1) and not variable.is_stepped:
        return Action("curved")
    return Action("steps", tuple(np.split(grid, jumps)), _heights(rise[:, [0, *jumps]], tolerance))
