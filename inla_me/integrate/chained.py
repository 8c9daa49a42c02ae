"""The true values given the parameters and the random effects, by Markov chains, for any design."""

from collections.abc import Iterator

import numpy as np

from inla_me.arrays import Floats
from inla_me.design.types import Design
from inla_me.integrate.graph import Fields, Graph, State
from inla_me.integrate.sites import make_sites

_WARM_UP = 50
_CELLS_AT_ONCE = 1e6  # see `Graph.cells`
_FEWEST_CHAINS = 8
_SWEEPS_FOR_A_DRAW = (4, 25)
_WORK = 1.5e8


class Chains:
    def __init__(self, design: Design, rng: np.random.Generator) -> None:
        self.graph, self._rng = Graph(design), rng
        self._sites = make_sites(self.graph, with_shared_errors=False)

    def advance(self, state: State, sweeps: int, *, adapt: bool = False) -> State:
        for _ in range(sweeps):
            for site in self._sites:
                site.update(state, self._rng, adapt=adapt)
        return state

    def warmed_up(self, values: Floats, given: Fields) -> State:
        return self.advance(self.graph.state(values, given), _WARM_UP, adapt=True)

    def draws(self, values: Floats, effects: Fields) -> Iterator[State]:
        """One for each draw of the parameters, in batches. A chain goes on from one such draw to another.

        They differ little against the true values' own spread, so a few sweeps let it settle again.
        """
        cells, state = max(self.graph.cells, 1), None
        count = max(_FEWEST_CHAINS, int(_CELLS_AT_ONCE // cells))
        sweeps = int(np.clip(_WORK / cells / len(values), *_SWEEPS_FOR_A_DRAW))
        for start in range(0, len(values), count):
            some = values[start : start + count]
            given = {at: each[start : start + count] for at, each in effects.items()}
            if state is None:
                state = self.warmed_up(some, given)
            else:
                earlier = {at: each[: len(some)] for at, each in state.fields.items()}
                state = self.advance(self.graph.state(some, earlier | given), sweeps)
            yield state
