"""People drawn from the fitted population: the rows' exact covariates, with true values that no reading informs."""

from collections.abc import Collection, Mapping

import numpy as np

from inla_me.arrays import Floats
from inla_me.design.types import Level
from inla_me.integrate.graph import Evaluator, terms_of
from inla_me.results.result import Result


def ancestry(result: Result, names: Collection[str]) -> list[str]:
    """These covariates and all that their imputation models hold, parents first."""
    order: list[str] = []
    for name in names:
        side = result.problem.blueprint.imputation(name)
        parents = [column for column in side.columns if column in result.design.true_by_name] if side else []
        order += [*ancestry(result, parents), name]
    return list(dict.fromkeys(order))


class Population:
    def __init__(self, result: Result, names: Collection[str]) -> None:
        self._design, self._names = result.design, names
        # A true value scatters around what the imputation model gave, so Berkson error comes second.
        self._levels = [
            level
            for name in ancestry(result, names)
            for kind in ("imputation", "berkson")
            for level in self._design.levels
            if (level.covariate, level.kind) == (name, kind)
        ]

    def draw(self, values: Floats, effects: Mapping[int, Floats], rng: np.random.Generator) -> dict[str, np.ndarray]:
        """By covariate: a true value for each draw of the parameters and each data row."""
        fields = dict(effects)
        for level in self._levels:
            own = level.category.field if level.category else level.predictor.terms[0].field
            fields[own] = np.zeros((len(values), self._design.fields[own].size))
            fields[own] = self._simulated(level, values, fields, rng)
        return {name: self._design.true_by_name[name].at(fields) for name in self._names}

    def _simulated(
        self, level: Level, values: Floats, fields: Mapping[int, Floats], rng: np.random.Generator
    ) -> Floats:
        evaluator = Evaluator(self._design, fields, level.rows)
        etas = [evaluator.predictor(each, terms_of(self._design, each), values) for each in level.predictors]
        eta = np.array(etas) if level.further else etas[0]
        # A known SD is all in the response's weights.
        own = values[:, list(level.parameters)] if level.parameters else np.ones((len(values), 1))
        drawn = level.family.simulate(rng, eta, own, level.response)
        # A continuous value's level reads: response = -value + the rest + noise. A row that it skips has none.
        return drawn if level.category else drawn - np.nan_to_num(level.response.value)
