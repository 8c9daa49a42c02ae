"""A design under construction."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from inla_me.arrays import Bools, Floats, Ints
from inla_me.design.parameters import Registry
from inla_me.design.types import Derivation, Field, Level, TrueValue
from inla_me.errors import InputError
from inla_me.spec.priors import Gamma, LogNormal
from inla_me.spec.schema import ModelSpec
from inla_me.tables.table import Table

_Learned = TypeVar("_Learned")
_VAGUE_SD_RATIO = 10


@dataclass
class Draft:
    spec: ModelSpec
    table: Table
    registry: Registry
    # What a fit learns from its data: scales, factor levels, knots. New data must be coded the same way.
    memory: dict[tuple[str, ...], Any]
    is_new_data: bool
    fields: list[Field] = field(default_factory=list)
    levels: list[Level] = field(default_factory=list)
    derived: list[Derivation] = field(default_factory=list)
    true_values: dict[str, TrueValue] = field(default_factory=dict)
    # A guess at each continuous covariate's true value in each row, in the design's units.
    rough_values: dict[str, Floats] = field(default_factory=dict)
    # For each categorical covariate, the rows or subjects whose category was read or is known.
    has_reading: dict[str, Bools] = field(default_factory=dict)
    log_jacobian: float = 0.0
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @cached_property
    def all_rows(self) -> Ints:
        return np.arange(len(self.table))

    def rough_truth(self, name: str) -> np.ndarray:
        """A guess at a covariate in each row: in the user's units, or as category numbers."""
        true = self.true_values[name]
        if not true.categories:
            return true.to_user_units(self.rough_values[name])
        start = self.fields[true.parts[0].field].start
        assert start is not None
        return start[true.parts[0].index].astype(int)

    def learn(self, *key: str, by: Callable[[], _Learned]) -> _Learned:
        if key not in self.memory:
            self.memory[key] = by()
        return self.memory[key]

    def rests_on_prior(self, name: str) -> bool:
        """Whether the user gave a prior for a precision that the data cannot identify. A vague one earns a warning."""
        prior = self.registry.given(name)
        if isinstance(prior, Gamma | LogNormal):
            low, high = prior.quantile(np.array([0.025, 0.975]))
            if high > _VAGUE_SD_RATIO**2 * low:
                self.warnings.append(
                    f"Only its prior identifies {name}, and that prior leaves the error's SD open by more than a "
                    f"factor of {_VAGUE_SD_RATIO}. The correction for error rests on it: narrow it, or sweep the SD."
                )
        return prior is not None

    def add_field(self, new: Field) -> int:
        self.fields.append(new)
        return len(self.fields) - 1

    def derive(
        self, names: Sequence[str], inputs: tuple[int, ...], function: Callable[[Floats], Floats]
    ) -> tuple[int, ...]:
        starts = function(np.array([[self.registry.parameters[at].start for at in inputs]]))[0]
        if not np.isfinite(starts).all():
            raise InputError(
                "The fixed error correlations cannot all hold at once, with the others near 0. Check them."
            )
        self.derived.append(Derivation(inputs, tuple(map(self.registry.hidden, names, starts)), function))
        return self.derived[-1].outputs

    def known_sd(self, source: float | str, needed: Bools, what: str) -> Floats:
        """Like `by_row`, but it may be 0, which means no error."""
        values = self.by_row(source, needed, what, positive=False)
        if not (bad := (values < 0) | (values > 1e100)).any():
            return values
        if isinstance(source, str):
            self.table.refuse(source, bad, f"As {what} it must be a number, 0 or above, there.")
        raise InputError(f"{what} must be 0 or above; got {source:g}.")

    def rescaled(self, observed: Bools, scale: float) -> None:
        """Record that the continuous data in these rows were divided by `scale`."""
        self.log_jacobian -= int(observed.sum()) * float(np.log(scale))

    def by_row(self, source: float | str, needed: Bools, what: str, *, positive: bool = True) -> Floats:
        """A number or a column, such as a known SD, for each data row. It is 1 where it is not `needed`."""
        if not isinstance(source, str):
            if positive and not 1e-100 < source < 1e100:
                raise InputError(f"{what} must be above 0; got {source:g}.")
            return np.full(len(self.table), source)
        if not needed.any():
            return np.ones(len(self.table))
        values = self.table.numbers(source)
        if (bad := needed & ~((values > 0) if positive else np.isfinite(values))).any():
            self.table.refuse(source, bad, f"As {what} it must be a number{' above 0' * positive} there.")
        return np.where(needed, values, 1.0)
