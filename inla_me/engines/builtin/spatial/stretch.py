"""A Metropolis step that stretches a field, its SD and the coefficients beside it by one factor.

Where a large field all but decides a discrete outcome, the data hardly tell the predictor's scale. The Hamiltonian step
takes them to fix the field, as they do a smaller one, and would crawl there.
"""

import numpy as np

from inla_me.arrays import Floats, Ints
from inla_me.integrate.free import Free
from inla_me.integrate.graph import Graph, State
from inla_me.sample.steps import is_accepted

_LEAST, _MOST = 0.05, 0.8  # of a factor's logarithm
_TRIES = 2


def log_likelihood(graph: Graph, state: State) -> Floats:
    parts = zip(graph.factors, state.etas, strict=True)
    heights = (f.log_density(f.response(state.fields), eta, state.values).sum(axis=1) for f, eta in parts)
    return sum(heights, np.zeros(len(state.values)))


class Stretch:
    def __init__(self, graph: Graph, field: int, parameters: Ints) -> None:
        design, self._graph, self._field = graph.design, graph, field
        self._precision = design.fields[field].parameters[0]
        self._coefficients = [at for at in np.unique(parameters) if design.parameters[at].support == "real"]
        self._free = Free(design, [self._precision, *self._coefficients])

    def _height(self, state: State) -> Floats:
        """The field's prior is left out, since its change and that of its volume cancel."""
        return (
            log_likelihood(self._graph, state) + self._free.log_prior(self._free.point(state.values), state.values)[0]
        )

    def update(self, state: State, rng: np.random.Generator) -> None:
        chains, height = len(state.values), self._height(state)
        for _ in range(_TRIES):
            logs = rng.choice([-1, 1], chains) * np.exp(rng.uniform(np.log(_LEAST), np.log(_MOST), chains))
            values, factors = state.values.copy(), np.exp(logs)[:, None]
            values[:, self._coefficients] *= factors
            values[:, [self._precision]] /= factors**2
            fields = state.fields | {self._field: factors * state.fields[self._field]}
            new = State(values, fields, self._graph.etas(self._graph.design.completed(values), fields))
            after = self._height(new)
            state.adopt(new, is_taken := is_accepted(after - height + len(self._coefficients) * logs, rng))
            height = np.where(is_taken, after, height)
