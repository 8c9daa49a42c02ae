"""Joint draws of the parameters, the random effects and the true values.

A posterior holds draws of its unknowns if they were sampled. If they were integrated out, they are drawn here.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from inla_me.arrays import Floats
from inla_me.design.types import Design, Level, Predictor, TrueValue
from inla_me.integrate.chained import Chains
from inla_me.integrate.conditional import Conditional
from inla_me.integrate.graph import Evaluator, starting_fields, terms_of, unknown_elements
from inla_me.integrate.groups import GroupedLikelihood
from inla_me.integrate.likelihood import draw_slices, effects_at
from inla_me.integrate.support import cannot_evaluate, has_cheap_integrals
from inla_me.results.course_draws import course_draws
from inla_me.results.result import Result
from inla_me.threads import map_in_threads, serial_blas

_Value = TypeVar("_Value")
_SWEEPS_BETWEEN_COPIES = 10
_DRAWS_OF_COURSES = 1000


@contextmanager
def numerics() -> Iterator[None]:
    """Far tails overflow harmlessly, and sums must not depend on the number of cores."""
    with serial_blas(), np.errstate(all="ignore"):
        yield


@dataclass(frozen=True)
class JointDraws:
    """In the design's units. Each array has the draws along its first axis."""

    design: Design
    values: Floats
    fields: Mapping[int, Floats]

    def predictor(self, predictor: Predictor) -> Floats:
        """Of one of the design's levels, shape (draws, the level's rows)."""
        level: Level = next(
            x for x in (self.design.outcome, *self.design.levels) if any(each is predictor for each in x.predictors)
        )
        evaluator = Evaluator(self.design, self.fields, level.rows)
        return evaluator.predictor(predictor, terms_of(self.design, predictor), self.values)

    def true_value(self, true: TrueValue) -> Floats:
        """By data row: in the user's units, or as category numbers."""
        assert true.known is not None
        drawn = true.at(self.fields)
        if (bounds := self.design.fields[true.parts[0].field].bounds) is not None and not true.parts[1:]:
            # Single precision and the change of scale can leave a draw a rounding error past its limit.
            limits = np.nanmax(np.where(true.sides != 0, true.readings, -np.inf), axis=1)
            low, high = np.isfinite(bounds[:, true.parts[0].index]) & np.isfinite(limits)
            drawn = np.clip(drawn, np.where(low, limits, -np.inf), np.where(high, limits, np.inf))
        return np.where(np.isnan(true.known), drawn, true.known)


def _held(result: Result) -> int:
    """How many draws have random effects and true values to go with them."""
    if result.design.unrolled:  # they are drawn afresh, and each is dear
        return min(len(result.posterior.draws), _DRAWS_OF_COURSES)
    return min(map(len, (result.posterior.draws, *result.posterior.field_draws.values())))


def affordable_draws(result: Result, rows: int, cells: float, fewest: int) -> int:
    return min(_held(result), max(fewest, int(cells // rows)))


def parameters_and_effects(result: Result, count: int, seed: int) -> tuple[Floats, dict[int, Floats]]:
    """Of `count` draws, or of as many as the posterior holds effects for."""
    stored, effects = result.posterior.field_draws, result.design.effects
    values = result.posterior.draws[: min(count, _held(result))]
    if result.design.unrolled:
        drawn = over_fitted_rows(result, len(values), seed, lambda joint, _: [joint.fields[at] for at in effects])
        return values, {at: np.vstack([batch[place] for batch in drawn]) for place, at in enumerate(effects)}
    if stored or not effects:
        return values, {at: stored[at][:count].astype(float) for at in effects}
    with numerics():
        return values, {effects[0]: GroupedLikelihood(result.design).draw_effects(values, seed)}


def effects_for(
    result: Result, design: Design, values: Floats, fitted: Mapping[int, Floats], rng: np.random.Generator
) -> dict[int, Floats]:
    """Of a design for new rows. A fitted group keeps its effect, and a new one gets a draw from their distribution."""
    by_name, effects = {result.design.fields[at].name: draws for at, draws in fitted.items()}, {}
    for at in design.effects:
        field = design.fields[at]
        effects[at] = by_name[field.name]
        if field.structure and (count := field.size - effects[at].shape[1]):
            effects[at] = np.hstack(
                [effects[at], field.structure.draw_new(effects[at], values[:, list(field.parameters)], count, rng)]
            )
    return effects


def over_joint_draws(
    design: Design,
    values: Floats,
    effects: Mapping[int, Floats],
    seed: int,
    function: Callable[[JointDraws, np.random.Generator], _Value],
    *,
    by_rejection: bool = False,
) -> list[_Value]:
    """Draws the true values in batches, and applies a function to each batch.

    `by_rejection` is faster. It is not the default, so that a stored fit's seed keeps giving the same imputations.
    """
    with numerics():
        if not has_cheap_integrals(design):
            rng = np.random.default_rng([seed, 1])
            states = Chains(design, rng).draws(values, effects)
            return [function(JointDraws(design, state.values, state.fields), rng) for state in states]
        conditional = Conditional(design, values, effects, draws_only=True)

        def batch(at: slice) -> _Value:
            rng, some, given = np.random.default_rng([seed, 1, at.start]), values[at], effects_at(effects, at)
            drawn = conditional.draw(some, given, rng, by_rejection=by_rejection)
            return function(JointDraws(design, some, {**given, **drawn}), rng)

        return map_in_threads(batch, draw_slices(len(values), len(conditional.likelihood.cases.rows)))


def over_fitted_rows(
    result: Result,
    count: int,
    seed: int,
    function: Callable[[JointDraws, np.random.Generator], _Value],
    *,
    by_rejection: bool = False,
) -> list[_Value]:
    stored, design = result.posterior.field_draws, result.design
    if design.unrolled:
        values, rng = result.posterior.draws[:count], np.random.default_rng([seed, 1])
        with numerics():
            batches = ((values[at], [seed, 1, at.start]) for at in draw_slices(len(values), design.row_count // 8 + 1))
            return [function(JointDraws(design, some, course_draws(result, some, own)), rng) for some, own in batches]
    if not stored:
        return over_joint_draws(
            design, *parameters_and_effects(result, count, seed), seed, function, by_rejection=by_rejection
        )
    starts, elements, rng = starting_fields(design), unknown_elements(design), np.random.default_rng([seed, 1])
    # Another seed than the fit's gives other draws. Past those that are held, chains go on from them.
    order = np.arange(_held(result)) if seed == result.seed else rng.permutation(_held(result))
    chains = Chains(design, rng) if count > len(order) and not cannot_evaluate(design) else None
    found = []
    with numerics():
        for at in draw_slices(count, design.row_count):
            numbers = np.arange(count)[at]
            chosen = order[numbers % len(order)]
            values, fields = result.posterior.draws[chosen], dict[int, Floats]()
            for field, draws in stored.items():
                fields[field] = np.tile(starts[field], (len(chosen), 1))
                has_only_unknowns = draws.shape[1] < len(starts[field])
                fields[field][:, elements[field] if has_only_unknowns else slice(None)] = draws[chosen]
            if chains and numbers[-1] >= len(order):
                fields = chains.advance(chains.graph.state(values, fields), _SWEEPS_BETWEEN_COPIES).fields
            found.append(function(JointDraws(design, values, fields), rng))
    return found
