"""`reading_predictors`: what shifts a reading but not the true value, such as a weekend or being the second day."""

from dataclasses import dataclass, replace

import numpy as np

from inla_me.arrays import Floats, Ints
from inla_me.design.covariates.links import with_columns
from inla_me.design.covariates.readings import Readings
from inla_me.design.draft import Draft, FitDraft
from inla_me.design.types import Level, Predictor
from inla_me.errors import InputError
from inla_me.spec.priors import Normal

_PRIOR_SD = 5.0  # of a shift for each SD of its predictor, in the true value's SDs


def _values(draft: Draft, readings: Readings) -> Floats:
    """Less their references: shape (data rows, columns of readings, predictors). NaN where no reading counts."""
    spec, has = readings.spec, ~np.isnan(readings.counted)
    found = np.full((*has.shape, len(spec.reading_predictors)), np.nan)
    for place, (label, sources) in enumerate(spec.reading_predictors.items()):
        for at in (at for at in readings.measured.unbiased if has[:, at].any()):
            source = sources[at % len(sources)]
            values = draft.table.numbers(source, yes_no=True) if isinstance(source, str) else source
            if (lacks := has[:, at] & ~np.isfinite(values)).any():
                draft.table.refuse(str(source), lacks, f"Each reading of {readings.name!r} needs its {label!r}.")
            found[:, at, place] = np.where(has[:, at], values - spec.reading_reference.get(label, 0.0), np.nan)
    return found


@dataclass(frozen=True)
class ReadingEffects:
    parameters: tuple[int, ...]
    divisors: Floats

    def added(self, draft: Draft, readings: Readings, level: Level, columns: Ints) -> Predictor:
        """The level's predictor with these effects. `columns` says which reading each of its rows is."""
        values = np.nan_to_num(_values(draft, readings)[level.rows, columns])
        return with_columns(level.predictor, values / self.divisors, self.parameters)

    def apply(self, draft: Draft, readings: Readings) -> None:
        for at, level in enumerate(draft.levels):
            if (level.covariate, level.kind) != (readings.name, "classical") or level.exact:
                continue
            places = np.array([readings.columns.index(column) for column in level.columns])
            if places[0] in readings.measured.unbiased:
                predictor = self.added(draft, readings, level, places[level.column_index])
                draft.levels[at] = replace(level, predictor=predictor)


def declare_effects(fit: FitDraft, readings: Readings, owner: str, scale: float, unit: float = 1.0) -> ReadingEffects:
    """On a response that was divided by `scale`, and whose default priors are `unit` times the usual."""
    divisors, prior = np.nanstd(_values(fit, readings), axis=(0, 1)), Normal(0, _PRIOR_SD * unit)
    parameters = tuple(
        fit.registry.declare(f"reading_effect[{owner}, {label}]", "real", prior, scale=scale / divisor, start=0.0)
        for label, divisor in zip(readings.spec.reading_predictors, divisors, strict=True)
    )
    return ReadingEffects(parameters, divisors)


def learn(fit: FitDraft, readings: Readings) -> ReadingEffects | None:
    name, spec, units = readings.name, readings.spec, readings.units
    if not spec.reading_predictors:
        return None
    values = _values(fit, readings)
    means = np.column_stack([units.mean(each) for each in np.moveaxis(values, 2, 0)])
    within = np.nan_to_num(values - means[units.of_row, None]).reshape(-1, values.shape[2])
    sizes = np.sqrt(np.nansum(values**2, axis=(0, 1))) + 1e-300
    for count, label in enumerate(spec.reading_predictors, start=1):
        if np.linalg.matrix_rank(within[:, :count] / sizes[:count], tol=1e-8) < count:
            raise InputError(
                f"{label!r} does not vary between one person's readings of {name!r}, beyond any predictors before it. "
                "So it cannot be told from the true value: remove it from `reading_predictors`."
            )
    at = ", ".join(f"{label} = {spec.reading_reference.get(label, 0):g}" for label in spec.reading_predictors)
    fit.notes.append(f"The true value of {name!r} is that of readings at {at}. `reading_reference` can move that.")
    return declare_effects(fit, readings, name, fit.true_values[name].scale)
