"""The readings of a continuous covariate on the scale of its model, and what they roughly say."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from inla_me.arrays import Bools, Floats, Ints
from inla_me.design.terms.units import Units


@dataclass(frozen=True)
class Measurements:
    units: Units
    # By data row and column, less any known offset, NaN where none counts. A limit stands for what lay past it.
    values: Floats
    sides: Ints  # like `values`: -1 where it is a limit that the reading lay under, 1 over, else 0
    validated: Floats  # by unit
    instruments: dict[str, list[int]]  # the columns of each biased instrument

    @property
    def unbiased(self) -> list[int]:
        biased = [at for columns in self.instruments.values() for at in columns]
        return [at for at in range(self.values.shape[1]) if at not in biased]

    @cached_property
    def is_censored(self) -> Bools:
        return (self.sides != 0) & ~np.isnan(self.values)

    @cached_property
    def reference(self) -> Floats:
        """Each unit's best direct view of the true value."""
        unbiased = self.units.mean(self.values[:, self.unbiased])
        return np.where(np.isnan(self.validated), unbiased, self.validated)

    def only(self, rows: Bools) -> "Measurements":
        """With no readings in the other rows."""
        return self if rows.all() else replace(self, values=np.where(rows[:, None], self.values, np.nan))

    def rough_values(self) -> Floats:
        """By unit, NaN where there is no reading."""
        rough = self.reference
        if np.isnan(rough).all():
            return self.units.mean(self.values)
        # Where only a biased instrument was read, its line through the other units gives a guess.
        for columns in self.instruments.values():
            reading = self.units.mean(self.values[:, columns])
            both = ~np.isnan(reading + rough)
            if both.sum() > 2 and np.ptp(reading[both]) > 0:
                line = np.polynomial.Polynomial.fit(reading[both], rough[both], 1)
                rough = np.where(np.isnan(rough), line(reading), rough)
        return rough

    def most_of_a_unit(self, columns: list[int]) -> int:
        """The largest number of readings that a unit has in these columns."""
        return int(np.bincount(self.units.of_row, (~np.isnan(self.values[:, columns])).sum(axis=1)).max())
