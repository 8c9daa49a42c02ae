"""`error_by`: groups of rows that each have an error of their own."""

from dataclasses import dataclass

import numpy as np

from inla_me.arrays import Bools
from inla_me.design.covariates.readings import Readings
from inla_me.design.draft import Draft, FitDraft
from inla_me.design.terms.variables import recoded
from inla_me.errors import InputError

_MOST_GROUPS = 20


@dataclass(frozen=True)
class ErrorGroups:
    """A group goes by the ending of its parameters' names. With no `error_by` there is one, whose ending is empty."""

    column: str | None = None
    levels: tuple[str, ...] = ()
    fitted: tuple[str, ...] = ("",)  # the groups that had readings

    @classmethod
    def learn(cls, fit: FitDraft, readings: Readings) -> "ErrorGroups":
        if (column := readings.spec.error_by) is None:
            return cls()
        if column in fit.spec.covariates:
            raise InputError(f"{column!r} is under `covariates`, so it cannot be `error_by`. Use a complete column.")
        levels = fit.table.factor(column).levels
        members = cls(column, levels)._members(fit, readings)
        if not 2 <= len(levels) <= _MOST_GROUPS:
            raise InputError(
                f"`error_by` of {readings.name!r} needs 2 to {_MOST_GROUPS} groups; {column!r} has {len(levels):,}."
            )
        return cls(column, levels, tuple(members))

    def members(self, draft: Draft, readings: Readings) -> dict[str, Bools]:
        """The data rows of each group that has readings."""
        members = self._members(draft, readings)
        for group in members.keys() - self.fitted:
            self.refuse(draft, readings, members[group] & readings.has_reading)
        return members

    def refuse(self, draft: Draft, readings: Readings, rows: Bools) -> None:
        problem = f"The fit had no such reading of {readings.name!r} in that group, so its error is unknown. Remove it."
        draft.table.refuse(self.column or readings.columns[0], rows, problem)

    def _members(self, draft: Draft, readings: Readings) -> dict[str, Bools]:
        if self.column is None:
            return {"": np.ones(len(draft.table), dtype=bool)}
        if not (is_read := readings.has_reading).any():
            return {}
        if (missing := draft.table.is_missing(self.column) & is_read).any():
            problem = f"The error of {readings.name!r} depends on it, so each row with a reading needs it."
            draft.table.refuse(self.column, missing, problem)
        codes = recoded(draft.table.factor(self.column), self.levels, self.column).codes
        members = {f" | {self.column}={level}": codes == code for code, level in enumerate(self.levels)}
        return {group: rows for group, rows in members.items() if np.any(rows & is_read)}
