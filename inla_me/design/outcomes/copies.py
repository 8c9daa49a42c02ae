"""`outcome_subject`: an outcome that is copied onto each of a subject's rows counts once."""

from dataclasses import replace

import numpy as np

from inla_me.arrays import Bools
from inla_me.design.draft import Draft
from inla_me.design.terms.units import find_units
from inla_me.distributions import Response
from inla_me.spec.formula import Outcome


def counted_once(draft: Draft, outcome: Outcome, response: Response) -> tuple[Response, Bools | None]:
    """Each subject keeps it in their first row that has it. Also returns the other rows, if there can be any."""
    subject = draft.spec.outcome_subject
    if subject is None or draft.is_new_data:
        return response, None
    units = find_units(draft, subject)
    for column in outcome.columns:
        if (differs := units.varies(draft, column)).any():
            problem = (
                f"Under `outcome_subject` it must be the same in all the rows of each {subject!r}. Remove that key."
            )
            draft.table.refuse(column, differs, problem)
    is_copy = units.first_known(response.value)[units.of_row] != draft.all_rows
    if validation := draft.spec.outcome_validation:
        truth = draft.table.numbers(validation, yes_no=True)
        if (differs := units.differs(truth)).any():
            draft.table.refuse(validation, differs, f"Each {subject!r} has one outcome, so their rows must agree.")
        shared = truth[units.first_known(truth)][units.of_row]
        draft.table = draft.table.with_column(validation, np.where(is_copy, np.nan, shared))
    draft.notes.append(
        f"The outcome is the same in all the rows of each {subject!r}, so it counts once: {len(units):,} outcomes."
    )
    return replace(response, value=np.where(is_copy, np.nan, response.value)), is_copy
