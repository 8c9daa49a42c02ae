"""What every kind of random effect is given, and the steps that they share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from inla_me.arrays import Floats
from inla_me.design.draft import Draft, FitDraft
from inla_me.design.terms.variables import recoded
from inla_me.design.types import Field, FieldTerm, Product
from inla_me.errors import InputError
from inla_me.tables.cells import format_number, meaning
from inla_me.tables.table import Factor


class Layout(Protocol):
    def terms(self, draft: Draft) -> Sequence[FieldTerm | Product]:
        """Adds the effect's field, and returns its terms for every data row."""


@dataclass(frozen=True)
class Request:
    fit: FitDraft
    owner: str | None  # the covariate in whose model the effect stands
    scale: float  # the user's units of that model's predictor, per design unit
    variance: float  # what the effect's might be, in design units

    def subscript(self, *names: str) -> str:
        return f"[{', '.join([self.owner, *names] if self.owner else names)}]"

    def precision(self, name: str, scale: float | None = None) -> int:
        return self.fit.declare_precision(f"tau_{name}", self.variance, scale or self.scale)


@dataclass(frozen=True)
class Labelled:
    """A field of which each row has the element with its label."""

    field: Field
    column: str
    is_numeric: bool = False

    def terms(self, draft: Draft) -> list[FieldTerm]:
        factor = along_a_line(draft, self.column)[1] if self.is_numeric else grouping(draft, self.column)
        index = recoded(factor, self.field.labels, self.field.name).codes
        return [FieldTerm(draft.add_field(self.field), index, np.ones(len(index)))]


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
