"""The true values given the parameters and the random effects, where they can be integrated out."""

import numpy as np
from scipy import special

from inla_me.arrays import Floats, Ints
from inla_me.design.types import Design
from inla_me.integrate import tilt
from inla_me.integrate.algebra import Vector, apply, total, transposed
from inla_me.integrate.block import BlockState, Effects, effect_value
from inla_me.integrate.likelihood import Likelihood, effects_at
from inla_me.integrate.pieces import BlockPiece

_TOLERANCE = 0.01
_PROBES = 16


def _latent_values(state: BlockState, effects: Effects, xi: Vector, z: Vector) -> dict[int, Floats]:
    """By field. Only the part of xi along z feels the non-Gaussian factors, so only that part is replaced."""
    if z:
        change = [new - old for new, old in zip(z, apply(state.basis, xi), strict=True)]
        xi = [old + shift for old, shift in zip(xi, apply(transposed(state.basis), change), strict=True)]
    unknowns = zip(state.block.unknowns, state.mean, apply(state.root, xi), strict=True)
    pins = state.block.pins.items()
    return {field: mean + noise for field, mean, noise in unknowns} | {
        field: pin.value - total(effect_value(term, effects) for term in pin.effects) for field, pin in pins
    }


class Conditional:
    def __init__(self, design: Design, values: Floats, effects: Effects, *, draws_only: bool = False) -> None:
        """The draws given here only set the accuracy of the quadrature, which `draw` needs just for categories."""
        self._design, self.likelihood = design, Likelihood(design)
        if self.likelihood.is_mixture or not draws_only:
            probes = effects_at(effects, slice(_PROBES))
            self.likelihood.tune(values[:_PROBES], _TOLERANCE, afresh=False, effects=probes)

    def weighted_points(
        self, piece: BlockPiece, values: Floats, effects: Effects, repeats: int, rng: np.random.Generator
    ) -> tuple[dict[int, Floats], Floats | float]:
        """Evenly spread points by field, and their weights; all broadcast to (repeats, draws, the piece's units)."""
        state, count = BlockState(piece.block, values, effects), repeats * len(values)

        def shares() -> Floats:
            strata = np.arange(count).reshape(repeats, -1)
            return (rng.permuted(rng.permuted(strata, axis=1), axis=0)[:, :, None] + 0.5) / count

        xi = [special.ndtri(shares()) for _ in state.mean]
        if not state.tilts:
            return _latent_values(state, effects, xi, []), 1.0
        z, weights = tilt.spread_points(state.tilts, [shares() for _ in state.basis], piece.nodes)
        return _latent_values(state, effects, xi, z), weights

    def draw(
        self, values: Floats, effects: Effects, rng: np.random.Generator, *, by_rejection: bool = False
    ) -> dict[int, Floats]:
        """By field: one draw for each draw of the parameters, shape (draws, elements)."""
        design, likelihood = self._design, self.likelihood
        sample = tilt.sample_by_rejection if by_rejection else tilt.sample
        latents = [at for at, field in enumerate(design.fields) if field.kind == "latent"]
        drawn: dict[int, Floats] = {at: np.zeros((len(values), likelihood.unit_count)) for at in latents}
        for piece in likelihood.blocks:
            state = BlockState(piece.block, values, effects)
            xi = [rng.standard_normal(state.shape) for _ in state.mean]
            z = sample(state.tilts, rng) if state.tilts else []
            for field, found in _latent_values(state, effects, xi, z).items():
                drawn[field][:, piece.units] = found
        cases = self._draw_cases(values, effects, rng)
        if likelihood.is_mixture:
            drawn = {at: np.take_along_axis(each, cases, axis=1) for at, each in drawn.items()}
        for own in (true.parts[0] for true in design.true_values if true.categories):
            first_rows = np.unique(own.index, return_index=True)[1]
            drawn[own.field] = 1.0 * likelihood.cases.categories[own.field][cases[:, first_rows]]
        return drawn

    def _draw_cases(self, values: Floats, effects: Effects, rng: np.random.Generator) -> Ints:
        """One case for each data row, shape (draws, rows)."""
        rows, first = self.likelihood.cases.rows, self.likelihood.cases.first
        if not self.likelihood.is_mixture:
            return np.broadcast_to(first, (len(values), len(first)))
        # The winner of a race between exponential times has the right probability.
        times = rng.exponential(size=(len(values), len(rows))) / (
            self.likelihood.unit_weights(values, effects) + 1e-300
        )
        has_won = times == np.minimum.reduceat(times, first, axis=1)[:, rows]
        return np.maximum.reduceat(has_won * np.arange(len(rows)), first, axis=1)
