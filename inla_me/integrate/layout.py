"""Sorts a design's rows into blocks that share one pattern of readings, and so one piece of algebra.

A unit is a case, or with `subject` all the rows of a subject: given the parameters and the random effects,
units are independent. Each row that a unit has in some level is one factor of its likelihood.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from inla_me.arrays import Floats, Ints, constant
from inla_me.design.types import Design, FieldTerm, Level
from inla_me.distributions import Family, Response
from inla_me.progress import checkpoint

_BLOCK_UNITS = 8192


@dataclass(frozen=True)
class LatentTerm:
    unknown: int  # its position among the block's unknown latent values
    weight: Floats | float
    parameter: int | None


@dataclass(frozen=True)
class BlockFactor:
    """One row of a level for each unit of a block. A Gaussian factor's predictor is its residual."""

    family: Family
    response: Response
    own: list[int]
    offset: Floats | float
    columns: Floats  # shape (parameters, units)
    parameters: list[int]
    latents: tuple[LatentTerm, ...]
    effects: tuple[FieldTerm, ...]
    weight: Floats | float

    @property
    def is_gaussian(self) -> bool:
        return self.family.kernel == "gaussian"


@dataclass(frozen=True)
class Pin:
    """A latent value that is known: `value` less the `effects`."""

    value: Floats
    effects: tuple[FieldTerm, ...]


@dataclass(frozen=True)
class Block:
    units: Ints
    pattern: tuple[float, ...]  # blocks that share it are parts of one, and alike
    factors: tuple[BlockFactor, ...]
    unknowns: tuple[int, ...]  # fields; those in non-Gaussian factors come first
    pins: dict[int, Pin]
    # How many real rows each row stands for, where sufficient statistics have replaced them.
    counts: Floats | float = 1.0
    # If given, the factors' offsets and columns are combinations of these rows, which have an entry for each unit.
    basis: Floats | None = None

    @cached_property
    def basis_root(self) -> Floats:
        """A combination of the basis has the same length as that combination of these few short rows."""
        assert self.basis is not None
        return np.transpose(np.linalg.qr(self.basis.T, mode="r"))

    @cached_property
    def tilting(self) -> list[BlockFactor]:
        """The non-Gaussian factors that depend on an unknown."""
        return [factor for factor in self.factors if factor.latents and not factor.is_gaussian]

    @cached_property
    def dimension(self) -> int:
        """Of the integral that has no closed form."""
        return min(len(self.tilting), len({term.unknown for factor in self.tilting for term in factor.latents}))


def unit_of_case(design: Design) -> Ints | None:
    """None if covariates disagree on which rows share a true value."""
    indexes = [true.parts[0].index for true in design.true_values if not true.categories]
    if not indexes:
        return np.arange(design.row_count)
    return indexes[0] if all(np.array_equal(index, indexes[0]) for index in indexes[1:]) else None


def patterns(levels: Sequence[Level], units: Ints) -> tuple[Ints, list[Ints]]:
    """A number for each unit's pattern of readings; and by level, how many rows each unit has in it."""
    count = int(units.max()) + 1
    counts: list[Ints] = [np.bincount(units[level.rows[level.observed]], minlength=count) for level in levels]
    pattern = np.zeros(count, dtype=np.int64)
    for each in counts:
        pattern = pattern * (each.max() + 1) + each
        if pattern.max() > 2**31:
            pattern = np.unique(pattern, return_inverse=True)[1]
    return pattern, counts


def arrange(design: Design, units: Ints) -> list[Block]:
    """The levels whose families have a kernel."""
    levels = [level for level in design.levels if level.family.kernel]
    pattern, counts = patterns(levels, units)
    rows = [level.observed[np.argsort(units[level.rows[level.observed]], kind="stable")] for level in levels]
    firsts = [np.cumsum(each) - each for each in counts]
    order = np.argsort(pattern, kind="stable")
    blocks = []
    for number, members in enumerate(np.split(order, np.flatnonzero(np.diff(pattern[order])) + 1)):
        for chunk in np.array_split(members, -(-len(members) // _BLOCK_UNITS)):
            slots = [
                (level, level_rows[first[chunk] + repeat])
                for level, level_rows, first, each in zip(levels, rows, firsts, counts, strict=True)
                for repeat in range(each[chunk[0]])
            ]
            checkpoint()
            blocks.append(_block(design, chunk, number, slots))
    return blocks


def narrowed(values: Floats) -> Floats | float:
    return float(values[0]) if np.all(values == values[0]) else values


def _block(design: Design, units: Ints, pattern: int, slots: list[tuple[Level, Ints]]) -> Block:
    pins = {
        level.predictor.terms[0].field: Pin(
            level.response.value[rows], tuple(term.take(rows) for term in level.predictor.terms[1:])
        )
        for level, rows in slots
        if level.exact
    }
    slots = [(level, rows) for level, rows in slots if not level.exact]
    by_need = sorted((level for level, _ in slots), key=lambda level: level.family.kernel == "gaussian")
    fields = dict.fromkeys(term.field for level in by_need for term in level.predictor.terms)
    unknowns = tuple(field for field in fields if design.fields[field].kind == "latent" and field not in pins)
    factors = tuple(_factor(level, rows, unknowns, pins) for level, rows in slots)
    return Block(units, (pattern,), factors, unknowns, pins)


def _factor(level: Level, rows: Ints, unknowns: tuple[int, ...], pins: dict[int, Pin]) -> BlockFactor:
    predictor, response = level.predictor, level.response.take(rows)
    offset = predictor.offset[rows]
    if level.family.kernel == "gaussian":
        offset, response = offset - response.value, Response(constant(0, len(rows)), response.weight)
    columns: dict[int, Floats] = {}
    latents, effects = [], []

    def add_column(parameter: int, column: Floats) -> None:
        columns[parameter] = columns[parameter] + column if parameter in columns else column

    for parameter, column in zip(predictor.parameters, predictor.columns[rows].T, strict=True):
        add_column(parameter, column)
    for term in (term.take(rows) for term in predictor.terms):
        if term.field in unknowns:
            latents.append(LatentTerm(unknowns.index(term.field), narrowed(term.weight), term.parameter))
        elif (pin := pins.get(term.field)) is None:
            effects.append(term)
        else:
            effects += [replace(e, weight=-e.weight * term.weight, parameter=term.parameter) for e in pin.effects]
            if term.parameter is None:
                offset = offset + term.weight * pin.value
            else:
                add_column(term.parameter, term.weight * pin.value)
    return BlockFactor(
        family=level.family,
        response=response,
        own=list(level.parameters),
        offset=offset if offset.any() else 0.0,
        columns=np.array(list(columns.values())).reshape(len(columns), len(rows)),
        parameters=list(columns),
        latents=tuple(latents),
        effects=tuple(effects),
        weight=narrowed(response.weight),
    )
