"""The log-likelihood of a design's parameters, given its random effects if it has any."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np

from inla_me.arrays import Floats, Ints
from inla_me.design.types import Design, Rows
from inla_me.integrate.block import Effects
from inla_me.integrate.cases import enumerate_cases
from inla_me.integrate.layout import unit_of_case
from inla_me.integrate.pieces import BlockPiece, Piece, make_pieces
from inla_me.integrate.rules import NODE_COUNTS
from inla_me.threads import map_in_threads

# Draws times rows in one array: small enough for the cache, large enough to hide Python's overhead.
TILE = 131072
_WORTH_THREADS = 100_000

# Once glibc has freed an array this large, it stops returning our tiles' memory to the system after each
# one. The page faults would otherwise double a fit's time.
np.empty(3_500_000)


def draw_slices(draws: int, size: int) -> list[slice]:
    step = max(1, TILE // size)
    return [slice(start, start + step) for start in range(0, draws, step)]


def effects_at(effects: Effects, draws: slice | Ints) -> Effects:
    return {field: values[draws] for field, values in effects.items()}


def over_draws(function: Callable[[slice], Floats], draws: int, size: int) -> Floats:
    return np.concatenate(map_in_threads(function, draw_slices(draws, size)))


def refine_nodes(ladder: Sequence[int], start: int, at: Callable[[int], Floats], tolerance: float) -> tuple[int, float]:
    """The fewest nodes whose log-likelihood, over some draws, varies within `tolerance` of a finer rule's.

    An error that is the same at every draw leaves the posterior as it is. Returns the error too.
    """
    rung = min(ladder.index(start), len(ladder) - 2)
    coarse = at(ladder[rung])
    while True:
        fine = at(ladder[rung + 1])
        gaps = (fine - coarse)[np.isfinite(fine - coarse)]
        error = float(np.std(gaps)) if len(gaps) else np.inf
        if error <= tolerance:
            return max(start, ladder[rung]), error
        rung, coarse = rung + 1, fine
        if rung == len(ladder) - 1:
            return ladder[rung], error


def _place(units: Ints) -> Rows | None:
    steps = np.diff(units)
    if np.all(steps == 1):
        return slice(units[0], units[-1] + 1)
    return units if np.all(steps > 0) else None


class Likelihood:
    def __init__(self, design: Design, *, sums_only: bool = False) -> None:
        """With `sums_only`, sufficient statistics may replace rows, and there are no values by unit."""
        self.cases = enumerate_cases(design)
        units = unit_of_case(self.cases.design)
        assert units is not None
        self.unit_of_case, self.unit_count, self.is_mixture = units, int(units.max()) + 1, self.cases.is_mixture
        self.pieces = make_pieces(self.cases.design, units, compress=sums_only and not self.is_mixture)

    @cached_property
    def _places(self) -> list[Rows | None]:
        """Each piece's units: a slice if they follow one another, and None if one may repeat."""
        return [_place(piece.units) for piece in self.pieces]

    @property
    def blocks(self) -> list[BlockPiece]:
        return [piece for piece in self.pieces if isinstance(piece, BlockPiece)]

    @property
    def size(self) -> int:
        return sum(piece.size for piece in self.pieces)

    @property
    def cluster_of_row(self) -> Ints:
        """Clusters are independent: the data rows, or the subjects."""
        return np.arange(len(self.cases.first)) if self.is_mixture else self.unit_of_case

    def _by_unit(self, values: Floats, effects: Effects) -> Floats:
        by_unit = np.zeros((len(values), self.unit_count))
        for piece, place in zip(self.pieces, self._places, strict=True):
            if place is None:
                np.add.at(by_unit.T, piece.units, piece.by_unit(values, effects).T)
            else:
                by_unit[:, place] += piece.by_unit(values, effects)
        return by_unit

    def _mixed(self, by_case: Floats) -> tuple[Floats, Floats]:
        rows = self.cases.rows
        peak = np.maximum.reduceat(by_case, self.cases.first, axis=1)
        weights = np.exp(by_case - peak[:, rows])
        mass = np.add.reduceat(weights, self.cases.first, axis=1)
        return peak + np.log(mass), weights / mass[:, rows]

    def by_cluster(self, values: Floats, effects: Effects) -> Floats:
        by_unit = self._by_unit(values, effects)
        return self._mixed(by_unit)[0] if self.is_mixture else by_unit

    def unit_weights(self, values: Floats, effects: Effects) -> Floats:
        """The probability of each unit within its cluster."""
        if self.is_mixture:
            return self._mixed(self._by_unit(values, effects))[1]
        return np.ones((len(values), self.unit_count))

    def weighted_gradient(self, values: Floats, effects: Effects, weights: Floats | float) -> Floats:
        weights = weights * self.unit_weights(values, effects)
        gradient = np.zeros_like(values)
        for piece, place in zip(self.pieces, self._places, strict=True):
            gradient += piece.gradient(values, effects, weights[:, piece.units if place is None else place])
        return gradient

    def _over_tiles(self, function: Callable[[Piece, Floats], Floats], values: Floats, result: Floats) -> Floats:
        tiles = [(piece, draws) for piece in self.pieces for draws in draw_slices(len(values), piece.size)]

        def compute(tile: tuple[Piece, slice]) -> Floats:
            return function(tile[0], values[tile[1]])

        is_large = len(values) * self.size > _WORTH_THREADS
        for (_, draws), part in zip(
            tiles, map_in_threads(compute, tiles) if is_large else map(compute, tiles), strict=True
        ):
            result[draws] += part
        return result

    def value(self, values: Floats) -> Floats:
        if self.is_mixture:
            return over_draws(lambda at: self.by_cluster(values[at], {}).sum(axis=1), len(values), self.size // 4 + 1)
        return self._over_tiles(lambda piece, some: piece.summed(some, {}), values, np.zeros(len(values)))

    def gradient(self, values: Floats) -> Floats:
        if self.is_mixture:
            return over_draws(lambda at: self.weighted_gradient(values[at], {}, 1.0), len(values), self.size // 4 + 1)
        return self._over_tiles(lambda piece, some: piece.gradient(some, {}, 1.0), values, np.zeros_like(values))

    def nodes(self) -> tuple[int, ...]:
        return tuple(piece.nodes for piece in self.blocks)

    @contextmanager
    def single_node(self) -> Iterator[None]:
        """One node at the mode is Laplace's method."""
        kept = self.nodes()
        for piece in self.blocks:
            piece.nodes = 1
        yield
        for piece, nodes in zip(self.blocks, kept, strict=True):
            piece.nodes = nodes

    def tune(self, values: Floats, tolerance: float, *, afresh: bool, effects: Effects | None = None) -> float:
        """Give each pattern the nodes that it needs at these draws. Returns the error that remains."""
        patterns: dict[tuple[float, ...], list[BlockPiece]] = {}
        for piece in self.blocks:
            if piece.block.dimension:
                patterns.setdefault(piece.block.pattern, []).append(piece)
        errors = [
            _tune(pieces, values, effects or {}, tolerance / len(patterns), afresh) for pieces in patterns.values()
        ]
        return sum(errors)


def _tune(pieces: list[BlockPiece], values: Floats, effects: Effects, tolerance: float, afresh: bool) -> float:
    """Two pieces stand for all of a pattern's."""
    tried, ladder = pieces[:: max(1, len(pieces) - 1)], NODE_COUNTS[pieces[0].block.dimension]
    share = len(tried) / len(pieces)

    def summed(piece: BlockPiece) -> Floats:
        return over_draws(lambda at: piece.summed(values[at], effects_at(effects, at)), len(values), piece.size)

    def at(nodes: int) -> Floats:
        return np.sum([summed(replace(piece, nodes=nodes)) for piece in tried], axis=0) / share

    nodes, error = refine_nodes(ladder, ladder[0] if afresh else pieces[0].nodes, at, tolerance)
    for piece in pieces:
        piece.nodes = nodes
    return error
