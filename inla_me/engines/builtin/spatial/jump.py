"""A Metropolis step that draws a field's range afresh from its prior, and holds its white noise.

That is the non-centred form (Papaspiliopoulos, Roberts and Sköld 2007), and it suits a field that the data hardly see.
The Hamiltonian step's axes fit one range, and it would crawl over the many that such a field can have.
"""

import numpy as np
from scipy import special

from inla_me.engines.builtin.spatial.intercept import Intercept
from inla_me.engines.builtin.spatial.process import Process, nearest_rungs, range_at
from inla_me.engines.builtin.spatial.stretch import log_likelihood
from inla_me.integrate.free import Free
from inla_me.integrate.graph import Graph, State
from inla_me.sample.steps import is_accepted

_RUNGS = np.arange(-22, 11)  # from about a hundredth of the map's diagonal to seven times it


class RangeJump:
    def __init__(self, graph: Graph, field: int, intercept: Intercept | None, process: Process) -> None:
        self._graph, self._field, self._intercept, self._process = graph, field, intercept, process
        self._own = list(graph.design.fields[field].parameters)
        self._free = Free(graph.design, [self._own[1], *(intercept.parameters if intercept else ())])
        alone, values = Free(graph.design, self._own[1:]), np.ones((len(_RUNGS), len(graph.design.parameters)))
        values[:, self._own[1]] = range_at(_RUNGS)
        self._log_chances = special.log_softmax(alone.log_prior(alone.point(values), values)[0])

    def update(self, state: State, rng: np.random.Generator) -> None:
        places, values = state.fields[self._field], state.values.copy()
        own = values[:, self._own]
        chosen = np.argmax(self._log_chances + rng.gumbel(size=(len(own), len(_RUNGS))), axis=1)
        moved, values[:, self._own], log_ratio = self._process.at_other_range(places, own, _RUNGS[chosen])
        log_ratio += np.interp(nearest_rungs(own), _RUNGS, self._log_chances, -np.inf, -np.inf)
        log_ratio -= self._log_chances[chosen]
        if intercept := self._intercept:
            # It makes up for the field's level, which the data do see.
            values[:, intercept.parameters] += intercept.sign * np.mean(places - moved, axis=1, keepdims=True)
        fields = state.fields | {self._field: moved}
        new = State(values, fields, self._graph.etas(self._graph.design.completed(values), fields))
        for sign, each in ((1, new), (-1, state)):
            log_prior = self._free.log_prior(self._free.point(each.values), each.values)[0]
            log_ratio += sign * (log_prior + log_likelihood(self._graph, each))
        state.adopt(new, is_accepted(log_ratio, rng))
