"""The pieces that a log-likelihood is the sum of. Each covers some units."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from inla_me.arrays import Floats, Ints
from inla_me.design.types import Design, Level, Predictor
from inla_me.distributions import Response
from inla_me.integrate.block import BlockState, Effects, effect_value
from inla_me.integrate.compress import by_variances, with_a_basis, with_duplicates_merged, with_sufficient_statistics
from inla_me.integrate.layout import Block, arrange

_FIRST_NODES = {0: 1, 1: 7, 2: 5, 3: 5}
_CASES_IN_A_PIECE = 8192


class Piece(Protocol):
    @property
    def units(self) -> Ints: ...

    @property
    def size(self) -> int:
        """The length of its largest arrays, for one draw."""

    def by_unit(self, values: Floats, effects: Effects) -> Floats: ...

    def summed(self, values: Floats, effects: Effects) -> Floats: ...

    def gradient(self, values: Floats, effects: Effects, weights: Floats | float) -> Floats: ...


@dataclass
class BlockPiece:
    block: Block
    nodes: int
    quick: Block  # the same likelihood, for values alone
    copies: Floats | None = None  # where identical rows were merged

    @property
    def units(self) -> Ints:
        return self.block.units

    @property
    def size(self) -> int:
        points = self.nodes**self.block.dimension if len(self.block.tilting) > 1 else 1
        return int(len(self.units) * points)

    def by_unit(self, values: Floats, effects: Effects) -> Floats:
        return BlockState(self.quick, values, effects).by_unit(self.nodes)

    def summed(self, values: Floats, effects: Effects) -> Floats:
        if self.copies is not None:
            return self.by_unit(values, effects) @ self.copies
        return BlockState(self.quick, values, effects).summed(self.nodes)

    def gradient(self, values: Floats, effects: Effects, weights: Floats | float) -> Floats:
        weights = weights if self.copies is None else weights * self.copies
        return BlockState(self.block, values, effects).gradient(self.nodes, weights)


def _linear(predictor: Predictor, values: Floats) -> Floats:
    eta = values[:, list(predictor.parameters)] @ predictor.columns.T
    return np.add(eta, predictor.offset, out=eta) if predictor.offset.any() else eta


@dataclass(frozen=True)
class PlainPiece:
    """Rows of a level that has no kernel, and holds no latent value."""

    units: Ints
    level: Level

    @property
    def size(self) -> int:
        return len(self.units) * len(self.level.predictors)

    def _arguments(self, values: Floats, effects: Effects) -> tuple[Response, Floats, Floats]:
        etas = [sum((effect_value(t, effects) for t in p.terms), _linear(p, values)) for p in self.level.predictors]
        return self.level.response, np.array(etas) if etas[1:] else etas[0], values[:, list(self.level.parameters)]

    def by_unit(self, values: Floats, effects: Effects) -> Floats:
        return self.level.family.log_density(*self._arguments(values, effects))

    def summed(self, values: Floats, effects: Effects) -> Floats:
        return self.by_unit(values, effects).sum(axis=1)

    def gradient(self, values: Floats, effects: Effects, weights: Floats | float) -> Floats:
        slopes, by_own = self.level.family.derivatives(*self._arguments(values, effects), weights)
        gradient = np.zeros_like(values)
        gradient[:, list(self.level.parameters)] = by_own
        for predictor, slope in zip(self.level.predictors, slopes.reshape(-1, *slopes.shape[-2:]), strict=True):
            np.add.at(gradient.T, list(predictor.parameters), (slope @ predictor.columns).T)
        return gradient


def _block_piece(block: Block, compress: bool, merge: bool) -> BlockPiece:
    nodes = _FIRST_NODES.get(block.dimension, 3)
    if compress and (small := with_sufficient_statistics(block)):
        return BlockPiece(small, nodes, small)
    block, copies = (merge and with_duplicates_merged(block)) or (block, None)
    block, quick = with_a_basis(block) or (block, block)
    return BlockPiece(block, nodes, quick, copies)


def make_pieces(design: Design, units: Ints, *, compress: bool) -> list[Piece]:
    """With `compress`, only sums over the groups of the random intercept, or over all units, keep their value."""
    merge = compress and not design.effects
    blocks = (part for block in arrange(design, units) for part in by_variances(block))
    pieces: list[Piece] = [_block_piece(block, compress, merge) for block in blocks]
    for level in (level for level in design.levels if level.family.kernel is None):
        observed = level.observed
        for start in range(0, len(observed), _CASES_IN_A_PIECE):
            some = level.take(observed[start : start + _CASES_IN_A_PIECE])
            pieces.append(PlainPiece(units[some.rows], some))
    return pieces
