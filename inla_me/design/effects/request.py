"""What every kind of random effect is given, and the steps that they share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from inla_me.arrays import Floats
from inla_me.design.draft import Draft
from inla_me.design.terms.variables import recoded
from inla_me.design.types import Field, FieldTerm, Product
from inla_me.errors import InputError
from inla_me.spec.priors import LogNormal
from inla_me.tables.cells import format_number, meaning
from inla_me.tables.table import Factor

_PRECISION_PRIOR_SDLOG = 2.0


def declare_precision(draft: Draft, name: str, variance: float, scale: float, start: float | None = None) -> int:
    """By default its SD is within a factor of 7 of the rough `variance`'s, with probability 0.95."""
    default = LogNormal(-float(np.log(variance)), _PRECISION_PRIOR_SDLOG)
    return draft.registry.declare(name, "positive", default, scale=scale**-2, start=start or 1 / variance)


@dataclass(frozen=True)
class Request:
    draft: Draft
    owner: str | None  # the covariate in whose model the effect stands
    scale: float  # the user's units of that model's predictor, per design unit
    variance: float  # what the effect's might be, in design units

    def subscript(self, *names: str) -> str:
        return f"[{', '.join([self.owner, *names] if self.owner else names)}]"

    def precision(self, name: str, scale: float | None = None) -> int:
        return declare_precision(self.draft, f"tau_{name}", self.variance, scale or self.scale)

    def laid_out(self, name: str, by: Callable[[], Field]) -> Field:
        return self.draft.learn("effect", name, by=by)

    def terms(self, field: Field, factor: Factor) -> list[FieldTerm | Product]:
        """Adds a field, of which each row has the element with its label."""
        index = recoded(factor, field.labels, field.name).codes
        return [FieldTerm(self.draft.add_field(field), index, np.ones(len(index)))]


def require_elements(name: str, column: str, count: int, fewest: int) -> None:
    if count < fewest:
        raise InputError(f"{name} needs {fewest} or more distinct values of {column!r}.")


def distinct(labels: Sequence[str]) -> tuple[str, ...]:
    """The first spelling of each, so that 7, 007 and 7.0 are one group."""
    first: dict[object, str] = {}
    for label in labels:
        first.setdefault(meaning(label), label)
    return tuple(first.values())


def position_labels(positions: Floats) -> tuple[str, ...]:
    return tuple(format_number(float(f"{position:.12g}")) for position in positions)


def along_a_line(draft: Draft, column: str) -> tuple[Floats, Factor]:
    """A column's distinct numbers, and which of them each row has."""
    grouping(draft, column)
    values, codes = np.unique(draft.table.numbers(column), return_inverse=True)
    return values, Factor(codes, position_labels(values))


def grouping(draft: Draft, column: str) -> Factor:
    """A column that says which group each row is in."""
    if column in draft.spec.covariates:
        raise InputError(f"{column!r} is under `covariates`, so it cannot also define groups. Use a complete column.")
    if (missing := draft.table.is_missing(column)).any():
        draft.table.refuse(
            column, missing, "It defines groups, so every row needs one. Fill it in, or drop those rows."
        )
    return draft.table.factor(column)
