"""Berkson error: the true value scatters around what was read, by itself or together with its group."""

from dataclasses import dataclass, replace

import numpy as np

from inla_me.arrays import Floats, constant
from inla_me.design.covariates.links import known_weight, link_level, relative_weights, unidentified
from inla_me.design.covariates.readings import Readings
from inla_me.design.draft import Draft, FitDraft
from inla_me.design.effects.groups import Groups, independent_field
from inla_me.design.types import FieldTerm
from inla_me.distributions import Response


@dataclass(frozen=True)
class BerksonError:
    parameters: tuple[int, ...]  # the precision, unless the SD is known
    typical_weight: float
    groups: Groups | None  # that share one error

    def apply(self, draft: Draft, readings: Readings) -> None:
        if "berkson" not in readings.spec.errors:
            return
        true = draft.true_values[readings.name]
        weight = self._weight(draft, readings, true.scale)
        if self.groups:
            factor = self.groups.memberships(draft)
            shared = draft.add_field(independent_field(self.groups.name, factor.levels, true.scale, self.parameters))
            parts = (*true.parts, FieldTerm(shared, factor.codes, weight**-0.5))
            draft.true_values[true.name] = replace(true, parts=parts, shared_error=shared)
            return
        units, rows = readings.units, readings.units.first_row
        field = [each.name for each in draft.fields].index(f"x[{true.name}]")
        x = FieldTerm(field, units.of_row, constant(1, len(units.of_row)))
        # 0 = -x + r + error; or, where r is simply the reading w, -w = -x + error.
        values = np.zeros(len(rows)) if true.parts else -units.mean(readings.measured.values) / true.scale
        level = link_level("berkson", true.name, values, (replace(x, weight=-x.weight), *true.parts), rows)
        draft.levels.append(replace(level, response=Response(values, weight[rows]), parameters=self.parameters))
        draft.true_values[true.name] = replace(true, parts=(x,))

    def _weight(self, draft: Draft, readings: Readings, scale: float) -> Floats:
        source = readings.spec.berkson_sd
        if source is None:
            return _weights(draft, readings) / self.typical_weight
        # A row to predict needs no SD if its true value is given.
        needed = np.isnan(readings.validated)
        if isinstance(source, str) and source in draft.table:
            needed |= ~draft.table.is_missing(source)
        return known_weight(draft.known_sd(source, needed, f"`berkson_sd` of {readings.name!r}"), scale)


def learn(fit: FitDraft, readings: Readings) -> BerksonError | None:
    name, spec = readings.name, readings.spec
    if "berkson" not in spec.errors:
        return None
    groups = Groups.learn(fit, f"berkson[{name}]", [spec.berkson_group]) if spec.berkson_group else None
    if spec.berkson_sd is not None:
        fit.known_sd(spec.berkson_sd, fit.all_rows >= 0, f"`berkson_sd` of {name!r}")  # every fitted row needs one
        return BerksonError((), 1.0, groups)
    parameter = f"tau_berkson[{name}]"
    is_validated = np.any(~np.isnan(readings.validated) & readings.has_reading)
    if not (is_validated or groups or fit.rests_on_prior(parameter)):
        raise unidentified(name, "Berkson", parameter, "a known SD (`berkson_sd`)")
    typical, scale = float(np.median(_weights(fit, readings))), fit.true_values[name].scale
    precision = fit.declare_precision(parameter, fit.rough_variances[name] / 4, scale * typical**0.5)
    return BerksonError((precision,), typical, groups)


def _weights(draft: Draft, readings: Readings) -> Floats:
    return relative_weights(draft, readings.spec.berkson_weights, f"`berkson_weights` of {readings.name!r}")
