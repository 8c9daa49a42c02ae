"""A design under construction.

Each part of a model is built in two steps. Its `learn` function takes a `FitDraft`: it judges the data, declares the
parameters and returns a frozen value. That value's method takes a `Draft`, and so lays the part out on any rows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from inla_me.arrays import Bools, Floats, Ints
from inla_me.design.parameters import Registry
from inla_me.design.terms.encoding import Encoding
from inla_me.design.types import Derivation, Field, Level, Predictor, TrueValue
from inla_me.distributions.base import OwnParameter
from inla_me.errors import InputError
from inla_me.spec.priors import Gamma, LogNormal
from inla_me.spec.schema import ModelSpec
from inla_me.tables.table import Table

_VAGUE_SD_RATIO = 10
_PRECISION_PRIOR_SDLOG = 2.0


def _times_first(inputs: Floats) -> Floats:
    return inputs[:, :1] * inputs[:, 1:]


@dataclass
class Draft:
    """On any rows. It has no way to declare a parameter."""

    spec: ModelSpec
    table: Table
    encoding: Encoding = field(default_factory=Encoding)
    fields: list[Field] = field(default_factory=list)
    levels: list[Level] = field(default_factory=list)
    true_values: dict[str, TrueValue] = field(default_factory=dict)
    # A guess at each continuous covariate's true value in each row, in the design's units.
    rough_values: dict[str, Floats] = field(default_factory=dict)
    # What the random effects of its imputation model add to that, where they have been guessed.
    rough_effects: dict[str, Floats] = field(default_factory=dict)
    # For each categorical covariate, the rows or subjects whose category was read or is known.
    has_reading: dict[str, Bools] = field(default_factory=dict)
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

    def add_field(self, new: Field) -> int:
        self.fields.append(new)
        return len(self.fields) - 1

    def remedy_for_gaps(self, column: str) -> str:
        return "A prediction needs every exact covariate: fill it in, or drop those rows."

    def known_sd(self, source: float | str, needed: Bools, what: str) -> Floats:
        """Like `by_row`, but it may be 0, which means no error."""
        values = self.by_row(source, needed, what, positive=False)
        if not (bad := (values < 0) | (values > 1e100)).any():
            return values
        if isinstance(source, str):
            self.table.refuse(source, bad, f"As {what} it must be a number, 0 or above, there.")
        raise InputError(f"{what} must be 0 or above; got {source:g}.")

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


@dataclass
class FitDraft(Draft):
    """On the rows that are fitted."""

    derived: list[Derivation] = field(default_factory=list)
    log_jacobian: float = 0.0
    # Of each continuous covariate around its imputation model, in the design's units.
    rough_variances: dict[str, float] = field(default_factory=dict)

    @cached_property
    def registry(self) -> Registry:
        return Registry(self.spec.priors)

    def remedy_for_gaps(self, column: str) -> str:
        return (
            f"An exact covariate cannot be missing. List {column!r} under `covariates` to impute it, "
            "drop those rows from the data, or leave it out of the model."
        )

    def declare_precision(self, name: str, variance: float, scale: float) -> int:
        """By default its SD is within a factor of 7 of the rough `variance`'s, with probability 0.95."""
        default = LogNormal(-float(np.log(variance)), _PRECISION_PRIOR_SDLOG)
        return self.registry.declare(name, "positive", default, scale=scale**-2, start=1 / variance)

    def declare_own(self, own: Sequence[OwnParameter], scale: float = 1.0) -> tuple[int, ...]:
        """A family's parameters, where its outcome was divided by `scale`."""
        return tuple(
            self.registry.declare(
                each.name, each.support, each.default_prior, scale=scale**each.power, start=each.start
            )
            for each in own
        )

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

    def derive(
        self, names: Sequence[str], inputs: tuple[int, ...], function: Callable[[Floats], Floats], feature: str
    ) -> tuple[int, ...]:
        starts = function(np.array([[self.registry.parameters[at].start for at in inputs]]))[0]
        if not np.isfinite(starts).all():
            raise InputError(
                "The fixed error correlations cannot all hold at once, with the others near 0. Check them."
            )
        self.derived.append(Derivation(inputs, tuple(map(self.registry.hidden, names, starts)), function, feature))
        return self.derived[-1].outputs

    def multiples(self, factor: int, predictor: Predictor) -> dict[int | None, int]:
        """The products of a derived `factor` and each of the predictor's parameters; under None, the factor itself."""
        held = (*predictor.parameters, *(each.parameter for each in predictor.all_products))
        if not (own := list(dict.fromkeys(at for at in held if at is not None))):
            return {None: factor}
        parameters, feature = self.registry.parameters, next(x.feature for x in self.derived if factor in x.outputs)
        names = [f"product[{parameters[factor].name}, {parameters[at].name}]" for at in own]
        return {None: factor, **dict(zip(own, self.derive(names, (factor, *own), _times_first, feature), strict=True))}

    def rescaled(self, observed: Bools, scale: float) -> None:
        """Record that the continuous data in these rows were divided by `scale`."""
        self.log_jacobian -= int(observed.sum()) * float(np.log(scale))
