"""From the terms of a formula to named columns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import product

import numpy as np
import pandas as pd
from formulaic import Formula, model_matrix

from inla_me import limits
from inla_me.arrays import Floats
from inla_me.design.draft import Draft
from inla_me.design.variables import evaluate, latent_name
from inla_me.errors import InputError
from inla_me.spec.formula import Term
from inla_me.tables.table import Factor

INTERCEPT = "Intercept"
_MOST_FACTORS_CROSSED = 8

Values = Factor | dict[str, Floats]
# A product of variables by their numbers, each with whether a factor loses its reference level there.
Coding = tuple[tuple[int, bool], ...]


@dataclass(frozen=True)
class Column:
    """One coefficient's column. With `latent`, it is `values` times that covariate's true value."""

    name: str
    values: Floats
    latent: str | None = None


def expand(draft: Draft, terms: Sequence[Term]) -> list[Column]:
    variables = list(dict.fromkeys(variable for term in terms for variable in term))
    latents = [latent_name(draft, variable) for variable in variables]
    ones = np.ones(len(draft.case_rows))
    values: list[Values] = [
        {"": ones} if latent else evaluate(draft, variable) for variable, latent in zip(variables, latents, strict=True)
    ]
    numbered = tuple(tuple(variables.index(variable) for variable in term) for term in terms)
    is_factor = tuple(isinstance(value, Factor) for value in values)
    for term, numbers in zip(terms, numbered, strict=True):
        _check_term(term, [latents[number] for number in numbers], sum(is_factor[number] for number in numbers))
    codings = _codings(numbered, is_factor)
    _check_size(sum(math.prod(_width(values[at], reduced) for at, reduced in coding) for coding in codings), len(ones))
    columns = []
    for coding in codings:
        latent = next((latents[at] for at, _ in coding if latents[at]), None)
        pieces = [_pieces(variables[at].label, values[at], reduced) for at, reduced in coding]
        for backwards in product(*reversed(pieces)):
            name = ":".join(name for name, _ in reversed(backwards)) or INTERCEPT
            columns.append(Column(name, reduce(np.multiply, (piece for _, piece in backwards), ones), latent))
    return columns


def _check_term(term: Term, latents: Sequence[str | None], factors: int) -> None:
    label = ":".join(variable.label for variable in term)
    if sum(map(bool, latents)) > 1:
        raise InputError(
            f"Cannot fit {label}: it is a product of two true values. A mismeasured or incomplete "
            "continuous covariate can interact only with exact or categorical ones. Remove the term."
        )
    if factors > _MOST_FACTORS_CROSSED:
        raise InputError(f"{label} crosses over {_MOST_FACTORS_CROSSED} factors. Cross fewer.")


def _check_size(columns: int, rows: int) -> None:
    if columns > limits.DESIGN_COLUMNS or columns * rows > limits.DESIGN_CELLS:
        raise InputError(
            f"The formula expands to {columns:,} columns of {rows:,} rows; the limits are "
            f"{limits.DESIGN_COLUMNS} columns and {limits.DESIGN_CELLS:,} cells. Remove terms, merge "
            "categories, or turn a factor with many levels into a random intercept."
        )


@lru_cache(maxsize=256)
def _codings(terms: tuple[tuple[int, ...], ...], is_factor: tuple[bool, ...]) -> tuple[Coding, ...]:
    """Formulaic's choice of contrasts for full rank. It depends on no data, so two rows stand in for them."""
    if not any(is_factor):
        return tuple(tuple((at, False) for at in term) for term in terms)
    stand_in = {f"v{at}": pd.Categorical(["a", "b"]) if factor else [0.0, 1.0] for at, factor in enumerate(is_factor)}
    formula = Formula([":".join(f"v{at}" for at in term) or "1" for term in terms])
    structure = model_matrix(formula, pd.DataFrame(stand_in), output="numpy").model_spec.structure
    return tuple(
        tuple((int(part.factor.expr[1:]), part.reduced) for part in scoped.factors)
        for term in structure
        for scoped in term.scoped_terms
    )


def _width(values: Values, reduced: bool) -> int:
    return len(values.levels) - reduced if isinstance(values, Factor) else len(values)


def _pieces(label: str, values: Values, reduced: bool) -> list[tuple[str, Floats]]:
    if not isinstance(values, Factor):
        return [(label + ending, column) for ending, column in values.items()]
    return [
        (f"{label}[{'T.' * reduced}{level}]", 1.0 * (values.codes == code))
        for code, level in enumerate(values.levels)
        if code or not reduced
    ]
