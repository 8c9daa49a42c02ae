"""`first(z, id, time)`: the value that `z` has in the earliest row of each `id`."""

import numpy as np

from inla_me.arrays import Floats, Ints, run_starts
from inla_me.design.draft import Draft
from inla_me.design.terms.variables import numbers, require_complete, true_names
from inla_me.errors import InputError
from inla_me.spec.expression import Expression


def in_time_order(subjects: Ints, time: Floats | None) -> Ints:
    """The rows, subject by subject. With no time, or equal times, they keep the table's order."""
    return np.argsort(subjects, kind="stable") if time is None else np.lexsort((time, subjects))


def first_values(draft: Draft, variable: Expression) -> Floats:
    inside, subject, time = variable.arguments("x", "subject", "time", optional=1)
    assert inside is not None and subject is not None
    if not subject.column or true_names(draft, variable):
        raise InputError(f"Cannot use {variable.label}. It takes exact columns: first(age, person, visit).")
    for name in inside.columns:
        require_complete(draft, name)
    values = numbers(draft, inside, draft.all_rows)
    if not draft.encoding.is_first_use(variable) and subject.column not in draft.table:
        return values  # each row is a subject of its own
    for name in (subject.column, *(time.columns if time else ())):
        require_complete(draft, name)
    subjects = np.unique(draft.table.factor(subject.column).codes, return_inverse=True)[1]
    order = in_time_order(subjects, numbers(draft, time, draft.all_rows) if time else None)
    return values[order[run_starts(subjects[order])]][subjects]
