"""Which rows share one true value."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from inla_me.arrays import Bools, Floats, Ints
from inla_me.design.draft import Draft
from inla_me.design.effects.request import grouping
from inla_me.errors import InputError
from inla_me.spec.formula import RightSide


@dataclass(frozen=True)
class Units:
    """The holders of a covariate's true values: the rows, or with `subject` the subjects."""

    of_row: Ints
    first_row: Ints
    subject: str | None = None

    def __len__(self) -> int:
        return len(self.first_row)

    def mean(self, values: Floats) -> Floats:
        """Each unit's mean of values by row, shape (rows, columns), leaving out NaN."""
        known = ~np.isnan(values)
        total = np.bincount(self.of_row, np.where(known, values, 0).sum(axis=1))
        count = np.bincount(self.of_row, known.sum(axis=1))
        return np.where(count > 0, total / np.maximum(count, 1), np.nan)

    def first_known(self, values: Floats) -> Ints:
        """Each unit's first row that has a value, or else its first row."""
        known = np.flatnonzero(~np.isnan(values))[::-1]
        rows = self.first_row.copy()
        rows[self.of_row[known]] = known
        return rows

    def differs(self, values: Floats) -> Bools:
        """The rows whose value is not their unit's first."""
        return (values != values[self.first_known(values)][self.of_row]) & ~np.isnan(values)

    def counted_once(self, draft: Draft, columns: Sequence[str], values: Floats) -> Floats:
        """Long-format data repeat a subject's reading on each of its rows. Those are not replicates."""
        if not self.subject:
            return values
        values = values.copy()
        for column, readings in zip(columns, values.T, strict=True):
            kept = np.full(len(readings), np.nan)
            rows = self.first_known(readings)
            kept[rows] = readings[rows]
            if np.isnan(kept).sum() > np.isnan(readings).sum() and not self.differs(readings).any():
                readings[:] = kept
                draft.notes.append(f"{column!r} is the same in all the rows of a subject, so it counts as one reading.")
        return values

    def require_model_of_subjects(self, draft: Draft, side: RightSide) -> None:
        """Exact columns that vary within a subject are averaged, but nothing else can be."""
        variables = [*(variable for term in side.terms for variable in term), *side.offsets]
        shared = [v.columns for v in variables if v.function == "s" or set(v.columns) & draft.spec.covariates.keys()]
        for columns in (*shared, *(effect.all_columns for effect in side.effects)):
            for column in columns:
                self.require_shared(draft, column)

    def require_shared(self, draft: Draft, column: str) -> None:
        if self.subject and column in draft.spec.covariates:
            theirs = draft.spec.covariates[column].subject
            # A value that a whole school shares is shared by the rows of each of its pupils too.
            if theirs != self.subject and (
                theirs is None or theirs not in draft.table or self.varies(draft, theirs).any()
            ):
                raise InputError(
                    f"{column!r} predicts a value for each subject, so give it `subject: {self.subject}` too."
                )
        elif self.subject and (bad := self.varies(draft, column)).any():
            problem = f"It must be the same in all the rows of a {self.subject!r}, as they share one true value."
            draft.table.refuse(column, bad, problem)

    def varies(self, draft: Draft, column: str) -> Bools:
        codes = draft.table.factor(column).codes
        return self.differs(np.where(codes < 0, np.nan, codes))


def find_units(draft: Draft, subject: str | None) -> Units:
    """Rows that do not say whose they are count as a subject each."""
    if subject is None or subject not in draft.table:
        return Units(draft.all_rows, draft.all_rows)
    codes = grouping(draft, subject).codes
    return Units(codes, np.unique(codes, return_index=True)[1], subject)
