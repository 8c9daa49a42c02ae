"""Fewer rows with the same log-likelihood."""

from dataclasses import replace

import numpy as np
import pandas as pd

from inla_me.arrays import Floats, Ints
from inla_me.integrate.layout import Block, BlockFactor, narrowed

_WORTH_MERGING = 0.7
_MOST_SPLITS, _UNITS_WORTH_A_SPLIT = 4, 250
_MOST_IN_A_BASIS = 64
_UNITS_FOR_A_BASIS_ROW = 4


def _linear_data(block: Block) -> Floats:
    """Each factor's offset and columns, one below the other."""
    return np.vstack(
        [part for f in block.factors for part in (np.broadcast_to(f.offset, (1, len(block.units))), f.columns)]
    )


def _varying_weights(block: Block) -> list[Floats]:
    """Those that make the latent values' variances differ between units."""
    weights = [factor.weight for factor in block.factors if factor.is_gaussian]
    weights += [term.weight for factor in block.factors for term in factor.latents]
    return [each for each in weights if isinstance(each, np.ndarray)]


def _has_constant_variances(block: Block) -> bool:
    return bool(block.factors) and not _varying_weights(block)


def by_variances(block: Block) -> list[Block]:
    """Split into blocks of constant variances where those are few and large, as under an interaction with sex."""
    weights, count = _varying_weights(block), len(block.units)
    if not weights or any(factor.effects for factor in block.factors) or any(p.effects for p in block.pins.values()):
        return [block]
    most = min(_MOST_SPLITS, count // _UNITS_WORTH_A_SPLIT)
    if len(set(zip(*(each[:_UNITS_WORTH_A_SPLIT].tolist() for each in weights), strict=True))) > most:
        return [block]
    left, parts = np.arange(count), list[Block]()
    while len(left) and len(parts) < most:
        is_alike = np.all([each[left] == each[left[0]] for each in weights], axis=0)
        parts.append(replace(_some(block, left[is_alike]), pattern=(*block.pattern, *(w[left[0]] for w in weights))))
        left = left[~is_alike]
    return [block] if len(left) else parts


def with_a_basis(block: Block) -> tuple[Block, Block] | None:
    """The block with its columns in one array, and the same block as combinations of that array's rows.

    With constant variances, every mean and residual is one such combination in all units. The algebra is then done
    once, on the combinations, and a matrix product spreads its result over the units.
    """
    sizes = [np.ndim(factor.offset) + len(factor.parameters) for factor in block.factors]
    is_small = 0 < sum(sizes) <= min(_MOST_IN_A_BASIS, len(block.units) / _UNITS_FOR_A_BASIS_ROW)
    if not is_small or not _has_constant_variances(block) or any(factor.effects for factor in block.factors):
        return None

    def with_data(data: Floats) -> tuple[BlockFactor, ...]:
        parts = zip(block.factors, np.split(data, np.cumsum(sizes)[:-1]), strict=True)
        return tuple(
            replace(f, offset=x[0], columns=x[1:]) if np.ndim(f.offset) else replace(f, columns=x) for f, x in parts
        )

    basis = np.vstack([part for factor in block.factors for part in (factor.offset, factor.columns) if np.ndim(part)])
    return replace(block, factors=with_data(basis)), replace(block, factors=with_data(np.eye(len(basis))), basis=basis)


def with_sufficient_statistics(block: Block) -> Block | None:
    """With constant variances, a Gaussian block depends on its data only through sums and cross-products.

    One made-up row for each group of a random intercept carries that group's sums, and a few more rows carry
    the cross-products that remain.
    """
    factors, count = block.factors, len(block.units)
    effects = [effect for factor in factors for effect in factor.effects]
    if not all(factor.is_gaussian for factor in factors) or not _has_constant_variances(block):
        return None
    if any(np.ptp(effect.weight) for effect in effects):
        return None
    groups = effects[0].index if effects else np.zeros(count, dtype=int)
    _, first, member, sizes = np.unique(groups, return_index=True, return_inverse=True, return_counts=True)
    data = _linear_data(block)
    means = np.array([np.bincount(member, row) for row in data]) / sizes
    _, lengths, directions = np.linalg.svd(np.linalg.qr((data - means[:, member]).T, mode="r"), full_matrices=False)
    rank = min(count - len(first), int(np.sum(lengths > 1e-14 * lengths[0])))
    rows = np.concatenate([first, np.setdiff1d(np.arange(count), first, assume_unique=True)[:rank]])
    counts = np.concatenate([sizes, np.zeros(rank)])
    made_up = np.hstack([means * np.sqrt(sizes), directions[:rank].T * lengths[:rank]])
    parts = np.split(made_up, np.cumsum([1 + len(factor.parameters) for factor in factors])[:-1])
    small = [
        replace(
            factor,
            offset=part[0],
            columns=part[1:],
            effects=tuple(
                replace(e, index=e.index[rows], weight=e.weight[rows] * np.sqrt(counts)) for e in factor.effects
            ),
        )
        for factor, part in zip(factors, parts, strict=True)
    ]
    return replace(block, units=block.units[rows], factors=tuple(small), counts=counts)


def with_duplicates_merged(block: Block) -> tuple[Block, Floats] | None:
    """The distinct rows and how often each occurs, as with a dose that takes a few values."""
    if not block.factors or any(factor.effects for factor in block.factors):
        return None
    data = _linear_data(block)
    if len(pd.unique(np.cos(np.arange(len(data))) @ data)) > _WORTH_MERGING * len(block.units):
        return None
    others = [
        part
        for f in block.factors
        for part in (*vars(f.response).values(), *(term.weight for term in f.latents))
        if np.ndim(part)
    ]
    _, rows, copies = np.unique(np.vstack([data, *others]), axis=1, return_index=True, return_counts=True)
    return _some(block, rows), copies.astype(float)


def _some(block: Block, rows: Ints) -> Block:
    """Of a block with no random effect."""
    pins = {field: replace(pin, value=pin.value[rows]) for field, pin in block.pins.items()}
    return replace(block, units=block.units[rows], factors=tuple(_taken(f, rows) for f in block.factors), pins=pins)


def _taken(factor: BlockFactor, rows: Ints) -> BlockFactor:
    def some(values: Floats | float) -> Floats | float:
        return values if isinstance(values, float) else narrowed(values[rows])

    return replace(
        factor,
        response=factor.response.take(rows),
        offset=factor.offset if isinstance(factor.offset, float) else factor.offset[rows],
        columns=factor.columns[:, rows],
        latents=tuple(replace(term, weight=some(term.weight)) for term in factor.latents),
        weight=some(factor.weight),
    )
