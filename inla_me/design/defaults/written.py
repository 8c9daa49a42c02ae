"""A model with its defaults written out."""

from dataclasses import dataclass, replace

import numpy as np

from inla_me.design.defaults.chain import chained
from inla_me.design.defaults.degrees import with_degrees
from inla_me.design.defaults.kinds import incomplete_columns, refuse_incomplete, with_kinds
from inla_me.design.defaults.omissions import leaks, omissions
from inla_me.design.defaults.repeats import copied_within, lost_with_copies, unmodelled_repeats
from inla_me.design.defaults.stand_in import StandIn
from inla_me.design.types import Design
from inla_me.spec.checks import check_spec
from inla_me.spec.formula import parse_formula
from inla_me.spec.schema import CovariateSpec, ModelSpec
from inla_me.tables.table import Table


@dataclass(frozen=True)
class Written:
    """The model, and what the user should know of how it came about."""

    spec: ModelSpec
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def remarked(self, design: Design) -> Design:
        return replace(design, notes=(*self.notes, *design.notes), warnings=(*self.warnings, *design.warnings))


def write_out(spec: ModelSpec, table: Table, *, is_derived: bool = False) -> Written:
    """What the user wrote stays. A derived model is not searched for faults or copies, as the one it came from was."""
    check_spec(spec)
    spec, warnings = with_degrees(spec, table, is_derived=is_derived)
    written = _with_covariates_written(spec, table, is_derived=is_derived)
    return replace(written, warnings=(*warnings, *written.warnings))


def _with_covariates_written(spec: ModelSpec, table: Table, *, is_derived: bool) -> Written:
    unlisted = incomplete_columns(spec, table)
    if not spec.impute_missing:
        refuse_incomplete(table, unlisted)
        unlisted = []
    spec = spec.replace(covariates=spec.covariates | dict.fromkeys(unlisted, CovariateSpec()), impute_missing=False)
    if not spec.covariates:
        return Written(spec, warnings=() if is_derived else tuple(lost_with_copies(StandIn(spec, table))))
    spec, notes = with_kinds(spec, table, unlisted)
    stand_in = StandIn(spec, table)
    chain = chained(stand_in)
    covariates = {name: keys.replace(imputation=chain.texts.get(name)) for name, keys in spec.covariates.items()}
    if is_derived:
        return Written(spec.replace(covariates=covariates), (*notes, *chain.notes))
    spec = spec.replace(outcome_subject=spec.outcome_subject or copied_within(stand_in))
    counted = replace(stand_in, spec=spec)
    warnings = (*omissions(stand_in, chain), *leaks(stand_in), *lost_with_copies(counted), *unmodelled_repeats(counted))
    return Written(spec.replace(covariates=covariates), (*notes, *chain.notes), warnings)


def with_typical_entry(spec: ModelSpec, fitted: Table, new: Table) -> Table:
    """Imputation models hold the entry time, which new rows need not have. They then get the fitted median."""
    outcome, side = parse_formula(spec.formula)
    for column in outcome.entry.columns if outcome.entry else ():
        if column not in new and column not in side.columns:
            new = new.with_column(column, np.full(len(new), np.nanmedian(fitted.numbers(column))))
    return new
