"""`personal_bias`: a part of an instrument's error that a person repeats in each of its readings."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from inla_me.arrays import constant
from inla_me.design.covariates.links import link_level
from inla_me.design.covariates.readings import Readings
from inla_me.design.draft import Draft, FitDraft
from inla_me.design.terms.coefficients import with_terms
from inla_me.design.types import Field, FieldTerm
from inla_me.errors import InputError

_ROUGH_SHARE = 0.2  # of the variance of the instrument's readings


class _Bias(NamedTuple):
    precision: int
    scale: float


@dataclass(frozen=True)
class PersonalBias:
    biases: dict[str, _Bias]  # by instrument

    def apply(self, draft: Draft, readings: Readings) -> None:
        name, units = readings.name, readings.units
        for instrument, columns in readings.spec.biased.items():
            own = [at for at, level in enumerate(draft.levels) if (level.covariate, level.columns) == (name, columns)]
            if instrument not in self.biases or not own:
                continue
            precision, scale = self.biases[instrument]
            field = draft.add_field(Field(f"personal[{name}, {instrument}]", "latent", len(units), scale))
            bias = FieldTerm(field, units.of_row, constant(1, len(units.of_row)))
            for at in own:
                level = draft.levels[at]
                draft.levels[at] = replace(level, predictor=with_terms(level.predictor, [bias], level.rows))
            negated = replace(bias, weight=-bias.weight)
            prior = link_level("error", name, np.zeros(len(units)), [negated], units.first_row)
            draft.levels.append(replace(prior, parameters=(precision,)))


def learn(fit: FitDraft, readings: Readings) -> PersonalBias | None:
    measured, biases = readings.measured, {}
    for instrument in readings.spec.personal_bias:
        columns, precision = measured.instruments[instrument], f"tau_personal[{readings.name}, {instrument}]"
        if measured.most_of_a_unit(columns) < 2:
            raise InputError(
                f"Nobody has two readings by the instrument {instrument!r}, so a personal bias is just a part of its "
                "error, which is allowed for. Remove it from `personal_bias`."
            )
        scale = float(np.nanstd(measured.values[:, columns]))
        biases[instrument] = _Bias(fit.declare_precision(precision, _ROUGH_SHARE, scale), scale)
    return PersonalBias(biases) if biases else None
