"""Which cases share one true value."""

from dataclasses import dataclass

import numpy as np

from inla_me.arrays import Bools, Floats, Ints
from inla_me.design.draft import Draft
from inla_me.design.effects import groups
from inla_me.errors import InputError


@dataclass(frozen=True)
class Units:
    """The holders of a covariate's true values: the cases, or with `subject` the subjects."""

    of_case: Ints
    first_case: Ints
    subject: str | None = None

    def __len__(self) -> int:
        return len(self.first_case)

    def mean(self, values: Floats) -> Floats:
        """Each unit's mean of values by case, shape (cases, columns), leaving out NaN."""
        known = ~np.isnan(values)
        total = np.bincount(self.of_case, np.where(known, values, 0).sum(axis=1))
        count = np.bincount(self.of_case, known.sum(axis=1))
        return np.where(count > 0, total / np.maximum(count, 1), np.nan)

    def first_known(self, values: Floats) -> Ints:
        """Each unit's first case that has a value, or else its first case."""
        known = np.flatnonzero(~np.isnan(values))[::-1]
        cases = self.first_case.copy()
        cases[self.of_case[known]] = known
        return cases

    def differs(self, values: Floats) -> Bools:
        """The cases whose value is not their unit's first."""
        return (values != values[self.first_known(values)][self.of_case]) & ~np.isnan(values)

    def require_shared(self, draft: Draft, column: str) -> None:
        if self.subject and column in draft.spec.covariates:
            if draft.spec.covariates[column].subject != self.subject:
                raise InputError(
                    f"{column!r} predicts a value for each subject, so give it `subject: {self.subject}` too."
                )
        elif self.subject and (bad := self.varies(draft, column)).any():
            problem = f"It must be the same in all the rows of a {self.subject!r}, as they share one true value."
            draft.table.refuse(column, bad, problem)

    def varies(self, draft: Draft, column: str) -> Bools:
        codes = draft.table.factor(column).codes[draft.case_rows]
        return self.differs(np.where(codes < 0, np.nan, codes))


def find_units(draft: Draft, subject: str | None) -> Units:
    if subject is None or (draft.is_new_data and subject not in draft.table):
        return Units(draft.all_cases, draft.all_cases)
    if len(draft.case_rows) > len(draft.table):
        raise InputError(
            "Neither engine can fit `subject` together with a missing or misclassified categorical covariate. "
            "Drop the rows that lack the category, or keep one row for each subject."
        )
    codes = groups(draft, subject).codes
    return Units(codes, np.unique(codes, return_index=True)[1], subject)
