"""The Gaussian factors whose slopes in a step are known but for their coefficients. They add up to one parabola."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from inla_me.arrays import Floats
from inla_me.integrate.abreast import by_row
from inla_me.integrate.cells import Coefficients, by_target
from inla_me.integrate.graph import State
from inla_me.integrate.neighbours import Neighbour


@dataclass
class Parabola:
    """`pull * step - precision * step**2 / 2`, for each owner."""

    precision: Any = 0.0
    pull: Any = 0.0

    def at(self, step: Floats) -> Any:
        return (self.pull - 0.5 * self.precision * step) * step

    def __add__(self, other: "Parabola") -> "Parabola":
        return Parabola(self.precision + other.precision, self.pull + other.pull)


class PlainGaussians:
    """They are read and moved in the state's own predictors, with one contraction each."""

    def __init__(self, neighbours: Sequence[Neighbour], count: int) -> None:
        slopes = [product.parameter for each in neighbours for product in each.slopes[0]]
        precisions = [next(iter(each.factor.level.parameters), None) for each in neighbours for _ in each.slopes[0]]
        self._coefficients = Coefficients([*slopes, *precisions])
        self._slopes = np.array([self._coefficients.row_of[at] for at in slopes], dtype=int)
        self._precisions = np.array([self._coefficients.row_of[at] for at in precisions], dtype=int)
        self._pulls, self._moves = [], []
        pairs, squares, readings = [], [], list[np.ndarray]()
        for each in neighbours:
            response, owners = each.factor.level.response, each.owners.of_row
            weights = np.array([product.weight for product in each.slopes[0]])
            terms = len(readings) + np.arange(len(weights))
            self._pulls.append(
                (each.position, by_target(owners, terms[:, None], each.rows, -weights * response.weight))
            )
            self._moves.append((each.position, by_target(each.rows, terms[:, None], owners, weights)))
            readings += [np.bincount(owners, own * response.weight * response.value, count) for own in weights]
            for one, other in combinations_with_replacement(range(len(weights)), 2):
                square = np.bincount(owners, weights[one] * weights[other] * response.weight, count)
                squares.append(square if one == other else 2 * square)
                pairs.append((terms[one], terms[other]))
        self._pairs = np.array(pairs, dtype=int).reshape(-1, 2).T
        self._readings, self._squares = (np.reshape(each, (-1, count)).T for each in (readings, squares))
        if np.all(self._squares == self._squares[0]):
            self._squares = self._squares[:1]

    def parabola(self, state: State) -> Parabola:
        if not self._pulls:
            return Parabola()
        coefficients = self._coefficients.at(state.values)
        slopes = coefficients[self._slopes]
        weighted = slopes * coefficients[self._precisions]
        pull = np.ascontiguousarray(self._readings @ weighted)
        for position, contraction in self._pulls:
            contraction.add(pull, weighted, by_row(state.etas[position]))
        return Parabola((self._squares @ (weighted[self._pairs[0]] * slopes[self._pairs[1]])).T, pull.T)

    def move(self, state: State, step: Floats) -> None:
        if not self._moves:
            return
        slopes, step = self._coefficients.at(state.values)[self._slopes], by_row(step)
        for position, contraction in self._moves:
            state.etas[position] = contraction.add(by_row(state.etas[position]), slopes, step).swapaxes(1, 2)
