"""The log-likelihood of a design's parameters, with every subject's unknowns integrated out; and draws of those."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import TypeVar

import numpy as np

from inla_me.arrays import Floats, Ints
from inla_me.design.types import Design
from inla_me.integrate.graph import Evaluator, terms_of
from inla_me.integrate.subjects.block import SubjectBlock
from inla_me.integrate.subjects.factors import EffectPrior, PointFactor, Quadratic
from inla_me.integrate.subjects.layout import SlotLayout
from inla_me.integrate.subjects.rule import LADDER, QuadraticFit, point_count
from inla_me.progress import checkpoint
from inla_me.threads import map_in_threads

_Result = TypeVar("_Result")
_TILE = 200_000  # rows times points times draws in one array
_FEWEST_DRAWS_IN_A_TILE = 32  # fewer would leave NumPy's inner loops too short
_LARGEST_TILE = 4_000_000
_FEWEST_CASES_IN_A_BLOCK = 64
_MOST_BLOCKS = 150
_PROBES = 12
_FINER = 2  # how many rungs up the ladder a rule's judge stands
_CANDIDATES = 8


class SubjectLikelihood:
    def __init__(self, design: Design, at: Floats | None = None) -> None:
        """It is most accurate near the parameters' values `at`, which by default are their starts."""
        self.design, self._layout = design, SlotLayout(design)
        layout = self._layout
        levels = [level for level in design.levels if level.kind != "course" and not level.exact]
        rows = [layout.by_case(level) for level in levels]
        self._blocks = []
        for cases in _case_ranges(layout):
            factors = []
            for level, (chosen, case) in zip(levels, rows, strict=True):
                within = slice(*np.searchsorted(case, [cases.start, cases.stop]))
                if within.stop > within.start:
                    factors.append(PointFactor(layout, level.take(chosen[within]), case[within] - cases.start, cases))
            self._blocks.append(SubjectBlock(layout, cases, factors))
        self._priors = [EffectPrior(design.fields[at], layout.slots[at]) for at in design.effects]
        self._rung = 0
        self.fit_sites(np.array([each.start for each in design.parameters]) if at is None else at)

    @property
    def size(self) -> int:
        return sum(block.rows for block in self._blocks) * point_count(self._rung, self._layout.dimension)

    def nodes(self) -> tuple[int, ...]:
        return (self._rung,)

    def _prior(self, values: Floats) -> Quadratic:
        parts = [prior.quadratic(values, self._layout.dimension) for prior in self._priors]
        return Quadratic(*(sum(each[1:], each[0]) for each in zip(*parts, strict=True)))

    def fit_sites(self, at: Floats) -> None:
        values, design = at[:, None], QuadraticFit(self._layout.dimension)
        prior = self._prior(values)
        map_in_threads(lambda block: block.fit_sites(values, prior, design), self._blocks)

    def _tiled(
        self, values: Floats, points: int, task: Callable[[SubjectBlock, Floats, Quadratic, int], _Result]
    ) -> list[list[_Result]]:
        """By tile of draws, and then by block. A task is told its tile's number."""
        cells = points * max(block.rows for block in self._blocks)
        step = max(_TILE // cells, min(_FEWEST_DRAWS_IN_A_TILE, _LARGEST_TILE // cells), 1)
        tiles = [np.ascontiguousarray(values[start : start + step].T) for start in range(0, len(values), step)]
        priors = [self._prior(tile) for tile in tiles]

        def run(pair: tuple[int, SubjectBlock]) -> _Result:
            checkpoint()
            number, block = pair
            return task(block, tiles[number], priors[number], number)

        done = map_in_threads(run, [(number, block) for number in range(len(tiles)) for block in self._blocks])
        return [done[start : start + len(self._blocks)] for start in range(0, len(done), len(self._blocks))]

    def value(self, values: Floats, rung: int | None = None) -> Floats:
        level = self._rung if rung is None else rung
        points = point_count(level, self._layout.dimension)
        tiles = self._tiled(values, points, lambda block, tile, prior, _: block.value(tile, prior, level))
        return np.concatenate([np.sum(parts, axis=0) for parts in tiles])

    def gradient(self, values: Floats) -> Floats:
        points = point_count(self._rung, self._layout.dimension)
        tiles = self._tiled(values, points, lambda block, tile, prior, _: block.gradient(tile, prior, self._rung))
        gradient, second = (
            np.concatenate([sum(part[at] for part in tile) for tile in tiles], axis=-1) for at in (0, 1)
        )
        for prior in self._priors:
            prior.pull(self._layout.subjects, second, values.T, gradient)
        return np.asarray(gradient.T)

    def tune(self, probes: Floats, tolerance: float, *, afresh: bool = False) -> float:
        """Takes the smallest rule whose error varies within `tolerance` over these draws, and returns by how much."""
        self._rung = 0 if afresh else self._rung
        heights: dict[int, Floats] = {}
        while True:
            judge = min(self._rung + _FINER, len(LADDER) - 1)
            for rung in {self._rung, judge} - heights.keys():
                heights[rung] = self.value(probes[:_PROBES], rung)
            gaps = heights[judge] - heights[self._rung]
            error = float(np.std(gaps[np.isfinite(gaps)])) if np.isfinite(gaps).any() else np.inf
            if error <= tolerance or self._rung + 1 == judge:
                return error
            self._rung += 1

    def draw(self, values: Floats, seed: Sequence[int], candidates: int = _CANDIDATES) -> dict[int, Floats]:
        """Every field, shape (draws, elements), given the parameters and the data."""

        def task(block: SubjectBlock, tile: Floats, prior: Quadratic, number: int) -> tuple[Floats, Ints]:
            return block.draw(tile, prior, candidates, np.random.default_rng([*seed, number, block.cases.start]))

        tiles = self._tiled(values, candidates, task)
        slots = np.concatenate([np.concatenate([part[0] for part in tile], axis=1) for tile in tiles], axis=2)
        cases = np.hstack([np.vstack([part[1] for part in tile]) for tile in tiles])
        layout, fields = self._layout, dict[int, Floats]()
        for at, own in layout.slots.items():
            fields[at], is_drawn = np.tile(layout.known[at], (len(values), 1)), own.slot >= 0
            fields[at][:, is_drawn] = slots[own.slot[is_drawn], own.subject[is_drawn]].T
        for at, categories in layout.categories.items():
            fields[at] = categories[cases[layout.owners[at]]].T
        for at, level in layout.courses.items():
            terms = terms_of(self.design, level.predictor)[1:]
            fields[at] = Evaluator(self.design, fields, level.rows).predictor(level.predictor, terms, values)
        return fields


def _case_ranges(layout: SlotLayout) -> list[range]:
    """Blocks that fit the cache, and hold whole subjects."""
    count = int(np.clip(len(layout.subject_of_case) // _FEWEST_CASES_IN_A_BLOCK, 1, _MOST_BLOCKS))
    edges = np.unique(layout.first_case[np.linspace(0, layout.subjects, count + 1).astype(int)])
    return [range(start, stop) for start, stop in pairwise(edges.tolist())]
