"""The outcome model's columns, with each true value's expectation in place of it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse, special

from inla_me.arrays import Floats, Ints
from inla_me.design.types import Design, Level, Product
from inla_me.integrate.graph import Evaluator, terms_of
from inla_me.integrate.likelihood import draw_slices
from inla_me.opinion.covariate import Belief, Unavailable

_NODES = 32


@dataclass(frozen=True)
class Columns:
    """A level's predictor is `offset + fixed @ coefficients + random @ effects`."""

    offset: Floats
    fixed: Floats
    random: sparse.csr_array | None


class OutcomeColumns:
    """Of one level. `first_of_effect` says where each random effect starts among all `width` of them."""

    def __init__(self, design: Design, level: Level, first_of_effect: Mapping[int, int], width: int) -> None:
        self._design, self._level, self._first, self._width = design, level, first_of_effect, width
        self._products = level.predictor.all_products
        self._terms = terms_of(design, level.predictor)
        of_true = (each.parameter for each in self._products if self._effect_places(each) is None)
        self._of_true = [at for at in dict.fromkeys(of_true) if at is not None]
        self.coefficients = [*level.predictor.parameters, *self._of_true]

    def _effect_places(self, term: Product) -> Ints | None:
        return next((self._first[field] + at for field, at in term.elements if field in self._first), None)

    def given(self, beliefs: Mapping[int, Belief], values: Floats) -> Columns:
        """`values` serve only for parameters that scale a random effect."""
        predictor, count = self._level.predictor, len(self._level.rows)
        offset, of_true, entries = np.array(predictor.offset), np.zeros((len(self._of_true), count)), []
        for term, column in zip(self._products, self._expected(beliefs), strict=True):
            if (places := self._effect_places(term)) is not None:
                entries.append((column * (1.0 if term.parameter is None else values[term.parameter]), places))
            elif term.parameter is None:
                offset += column
            else:
                of_true[self._of_true.index(term.parameter)] += column
        random = None
        if entries:
            numbers, places = map(np.concatenate, zip(*entries, strict=True))
            random = sparse.csr_array(
                (numbers, (np.tile(np.arange(count), len(entries)), places)), (count, self._width)
            )
        return Columns(offset, np.hstack([predictor.columns, of_true.T]), random)

    def _expected(self, beliefs: Mapping[int, Belief]) -> Floats:
        """Each term without its coefficient or its random effect, shape (terms, rows)."""
        rows = self._level.rows
        ones = {field: np.ones((1, self._design.fields[field].size)) for field in self._first}
        sums, weights = np.zeros((2, len(self._terms), len(rows)))
        for chance, fields in self._cases(beliefs):
            evaluator = Evaluator(self._design, ones | fields, rows)
            for at, term in enumerate(self._terms):
                column = np.atleast_2d(evaluator.column(term))
                is_defined = np.isfinite(column)  # a root has no value under 0
                sums[at] += chance * np.where(is_defined, column, 0).mean(axis=0) * self._node_count(fields)
                weights[at] += chance * is_defined.mean(axis=0) * self._node_count(fields)
        if not weights.all():
            raise Unavailable("a term of the formula has no value at some calibrated values")
        return sums / weights

    @staticmethod
    def _node_count(fields: Mapping[int, Floats]) -> int:
        return max(map(len, fields.values()), default=1)

    def _curved_fields(self) -> set[int]:
        """Those in which some term is not a straight line."""
        found = set()
        for term in self._products:
            plain = [element.field for element in term.elements]
            found |= {field for field in plain if plain.count(field) > 1}
            names = (name for feature in term.features for name in feature.basis.inputs)
            found |= {self._design.true_by_name[name].parts[0].field for name in names}
        return found

    def _cases(self, beliefs: Mapping[int, Belief]) -> Iterator[tuple[Floats | float, dict[int, Floats]]]:
        """Every combination of doubtful categories with its chance by row, at equally likely nodes of the rest."""
        fields, doubtful, curved = {}, {}, self._curved_fields()
        spread: dict[int, Floats] = {}
        for field, belief in beliefs.items():
            if belief.sd is not None:
                fields[field] = belief.mean[None]
                spread |= {field: belief.sd} if field in curved and belief.sd.any() else {}
            elif belief.mean.max(axis=1).min() < 1:
                holders = next(t.parts[0].index for t in self._design.true_values if t.parts[0].field == field)
                doubtful[field] = belief.mean[holders[self._level.rows]]
            else:
                fields[field] = 1.0 * belief.mean.argmax(axis=1)[None]
        nodes = _nodes(len(spread))
        for categories in product(*(range(chances.shape[1]) for chances in doubtful.values())):
            chance: Floats | float = 1.0
            for (field, chances), category in zip(doubtful.items(), categories, strict=True):
                chance = chance * chances[:, category]
                fields[field] = np.full((1, self._design.fields[field].size), float(category))
            for some in draw_slices(_NODES, len(self._level.rows)) if spread else [slice(None)]:
                pairs = zip(spread.items(), nodes, strict=True)
                yield chance, fields | {field: fields[field] + z[some, None] * sd for (field, sd), z in pairs}


def _nodes(dimension: int) -> Floats:
    """Equally likely standard normal points, with exactly its mean and covariance: shape (dimension, nodes)."""
    if not dimension:
        return np.empty((0, _NODES))
    upper = special.ndtri(0.5 + (np.arange(_NODES // 2) + 0.5) / _NODES)
    rng = np.random.default_rng(0)
    half = np.array([rng.permutation(upper) * rng.choice([-1, 1], len(upper)) for _ in range(dimension)])
    nodes = np.hstack([half, -half])
    return np.linalg.solve(np.linalg.cholesky(nodes @ nodes.T / _NODES + 1e-9 * np.eye(dimension)), nodes)
