"""A model with its defaults written out."""

from dataclasses import dataclass, replace

import numpy as np

from inla_me.design.defaults.chain import chained
from inla_me.design.defaults.courses import CourseDefaults, require_time_for_summaries
from inla_me.design.defaults.degrees import with_degrees
from inla_me.design.defaults.drift import drifting
from inla_me.design.defaults.kinds import (
    incomplete_columns,
    left_to_defaults,
    notes_on_kinds,
    refuse_incomplete,
    with_kinds,
)
from inla_me.design.defaults.no_gaps import not_applicable
from inla_me.design.defaults.omissions import leaks, omissions
from inla_me.design.defaults.repeats import copied_within, lost_with_copies, unmodelled_repeats
from inla_me.design.defaults.stand_in import StandIn
from inla_me.design.types import Design
from inla_me.spec.checks import check_spec
from inla_me.spec.formula import parse_formula
from inla_me.spec.markers import markers
from inla_me.spec.schema import CovariateSpec, ModelSpec
from inla_me.tables.table import Table

_STRAIGHT = (None, "C", "factor", "center", "scale", "log", "log2", "log10", "log1p", "sqrt")


@dataclass(frozen=True)
class Written:
    """The model, and what the user should know of how it came about."""

    spec: ModelSpec
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    shaped: frozenset[str] = frozenset()  # the covariates whose default model follows their data

    def remarked(self, design: Design) -> Design:
        return replace(design, notes=(*self.notes, *design.notes), warnings=(*self.warnings, *design.warnings))


def write_out(spec: ModelSpec, table: Table, *, is_derived: bool = False, is_normal: bool = False) -> Written:
    """What the user wrote stays. A derived model is not searched for faults or copies, as the one it came from was.

    With `is_normal`, no default depends on a column's shape or on the number of its gaps.
    """
    check_spec(spec)
    require_time_for_summaries(spec, table)
    if markers(spec):
        courses = CourseDefaults(spec, table)
        baseline = write_out(*courses.at_baseline(), is_derived=is_derived, is_normal=True)
        spec = courses.completed(baseline.spec)
        return Written(spec, (*baseline.notes, *courses.notes), (*baseline.warnings, *courses.warnings))
    spec, warnings = with_degrees(spec, table, is_derived=is_derived)
    written = _with_covariates_written(spec, table, is_derived=is_derived, is_normal=is_normal)
    return replace(written, warnings=(*warnings, *written.warnings))


def _with_covariates_written(asked: ModelSpec, table: Table, *, is_derived: bool, is_normal: bool) -> Written:
    unlisted = incomplete_columns(asked, table)
    if not asked.impute_missing:
        refuse_incomplete(table, unlisted)
        unlisted = []
    bare = {name: CovariateSpec() for name in (*unlisted, *asked.auxiliary) if name not in asked.covariates}
    asked = asked.replace(covariates=asked.covariates | bare, impute_missing=False)
    if not asked.covariates:
        return Written(asked, warnings=() if is_derived else tuple(lost_with_copies(StandIn(asked, table))))
    shaped = frozenset() if is_normal else left_to_defaults(asked, table)
    spec, doubts = with_kinds(asked, table, unlisted, shaped)
    stand_in = StandIn(spec, table, shaped)
    for name, keys in spec.covariates.items():
        if not (is_derived or keys.imputation or keys.errors or keys.subject):
            doubts += not_applicable(spec, table, name, ~stand_in.is_read(name))
    chain = chained(stand_in)
    stand_in, spec = chain.stand_in, chain.stand_in.spec
    covariates = {name: keys.replace(imputation=chain.texts.get(name)) for name, keys in spec.covariates.items()}
    notes = (*notes_on_kinds(asked, covariates, unlisted), *chain.notes)
    if is_derived:
        return Written(spec.replace(covariates=covariates), notes, shaped=shaped)
    spec = spec.replace(outcome_subject=spec.outcome_subject or copied_within(stand_in))
    counted = replace(stand_in, spec=spec)
    doubts += [
        *omissions(stand_in, chain),
        *leaks(stand_in),
        *drifting(stand_in),
        *lost_with_copies(counted),
        *unmodelled_repeats(counted),
    ]
    if spec.gaps is None and shaped == covariates.keys() and _suits_donors(spec):
        spec = spec.replace(gaps="auto")
    return Written(spec.replace(covariates=covariates), notes, tuple(doubts), shaped)


def _suits_donors(spec: ModelSpec) -> bool:
    """Donors are matched on straight lines, so they would flatten a curve or an interaction in an incomplete column."""
    outcome, side = parse_formula(spec.formula)
    if outcome.entry or side.offsets or side.strata or side.effects or spec.survey:
        return False
    for name, keys in spec.covariates.items():
        terms = [term for term in side.terms if any(name in variable.columns for variable in term)]
        if keys.subject or len(terms) > 1:
            return False
        for first, *others in terms:
            if others or len(first.columns) > 1 or first.function not in _STRAIGHT:
                return False
    return True


def with_typical_entry(spec: ModelSpec, fitted: Table, new: Table) -> Table:
    """Imputation models hold the entry time, which new rows need not have. They then get the fitted median."""
    outcome, side = parse_formula(spec.formula)
    for column in outcome.entry.columns if outcome.entry else ():
        if column not in new and column not in side.columns:
            new = new.with_column(column, np.full(len(new), np.nanmedian(fitted.numbers(column))))
    return new
