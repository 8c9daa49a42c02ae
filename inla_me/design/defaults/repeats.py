"""An outcome that stands in several rows of a subject: a copy, which counts once, or a repeated measurement."""

import numpy as np

from inla_me.arrays import Floats
from inla_me.design.defaults.kinds import agree_beyond_chance, listed
from inla_me.design.defaults.stand_in import StandIn
from inla_me.errors import InputError
from inla_me.spec.checks import family_of
from inla_me.spec.expression import quoted
from inla_me.spec.formula import parse_formula


def _subjects(stand_in: StandIn) -> list[str]:
    """The coarsest first."""
    columns = dict.fromkeys(keys.subject for keys in stand_in.spec.covariates.values() if keys.subject)
    return sorted(columns, key=lambda column: stand_in.groups(column).max())


def _outcome_codes(stand_in: StandIn) -> Floats:
    """Equal outcomes have equal numbers, and a missing one NaN."""
    outcome, table = parse_formula(stand_in.spec.formula)[0], stand_in.table
    is_missing = np.any([table.is_missing(column) for column in outcome.columns], axis=0)
    return np.where(is_missing, np.nan, stand_in.groups(*outcome.columns))


def copied_within(stand_in: StandIn) -> str | None:
    """The column of subjects whose rows only repeat their outcome."""
    for subject in _subjects(stand_in):
        if agree_beyond_chance([_outcome_codes(stand_in)], stand_in.groups(subject)):
            return subject
    return None


def lost_with_copies(stand_in: StandIn) -> list[str]:
    """What in the formula needs the rows that no longer count."""
    subject, side = stand_in.spec.outcome_subject, parse_formula(stand_in.spec.formula)[1]
    if subject is None:
        return []
    start, warnings = f"The outcome counts once for each {subject!r}", []
    if varying := [column for column in side.columns if _varies(stand_in, subject, column)]:
        warnings.append(
            f"{start}, but the formula has {listed(varying)} differing between their rows. The first row's values are "
            "used. For others, put one value in all of a subject's rows."
        )
    own = (effect for effect in side.effects if effect.kind == "iid" and effect.columns == (subject,))
    return warnings + [f"{start}, so {effect.text} has nothing to explain. Remove it." for effect in own]


def _varies(stand_in: StandIn, subject: str, column: str) -> bool:
    """A true value does if its holders do, or with none its readings."""
    sources: tuple[str, ...] = (column,)
    if keys := stand_in.spec.covariates.get(column):
        sources = (keys.subject,) if keys.subject else keys.observed or sources
    return bool(stand_in.groups(subject, *sources).max() > stand_in.groups(subject).max())


def unmodelled_repeats(stand_in: StandIn) -> list[str]:
    """With no random effect, all that a subject's outcomes have in common is put down to their true value."""
    spec = stand_in.spec
    effects = parse_formula(spec.formula)[1].groupings
    for subject in () if spec.survey else _subjects(stand_in):
        groups = stand_in.groups(subject)
        counted = stand_in.groups(spec.outcome_subject) if spec.outcome_subject else np.arange(len(groups))
        rows = np.flatnonzero(~np.isnan(_outcome_codes(stand_in)))
        rows = rows[np.unique(counted[rows], return_index=True)[1]]
        # An effect serves if its groups are the subjects, or lie within them.
        has_effect = any(
            stand_in.groups(subject, *effect.columns).max() == stand_in.groups(*effect.columns).max()
            for effect in effects
        )
        if (
            not has_effect
            and np.bincount(groups[rows], minlength=1).max() > 1
            and not _has_one_event(stand_in, subject)
        ):
            names = [name for name, keys in spec.covariates.items() if keys.subject == subject]
            return [
                f"The outcome is repeated within {subject!r}, but the formula has no random effect for it. Whatever "
                f"else a subject's outcomes share is then put down to {listed(names)}, whose effect can come out far "
                f"too large and too certain. Add (1 | {quoted(subject)}) to the formula."
            ]
    return []


def _has_one_event(stand_in: StandIn, subject: str) -> bool:
    """Then the rows are pieces of one follow-up, or matched controls."""
    outcome, family = parse_formula(stand_in.spec.formula)[0], family_of(stand_in.spec)
    if not (family.is_survival or family.takes_trials or family.link == "log"):
        return False
    try:
        values = stand_in.outcome_numbers(outcome.event or outcome.value)
    except InputError:
        return True  # The data have a fault. Building the design will name it in the user's terms.
    is_event = values > np.nanmin(values)
    if not family.is_survival and len(np.unique(values[is_event])) > 1:
        return False
    return bool(np.bincount(stand_in.groups(subject), is_event).max() <= 1)
