"""`outcome_subject`: an outcome that is copied onto each of a subject's rows counts once."""

from dataclasses import replace

import numpy as np

from inla_me.arrays import Bools
from inla_me.design.draft import FitDraft
from inla_me.design.terms.units import find_units
from inla_me.distributions import Response
from inla_me.spec.formula import Outcome


def counted_once(fit: FitDraft, outcome: Outcome, response: Response) -> tuple[Response, Bools | None]:
    """Each subject keeps it in their first row that has it. Also returns the other rows, if there can be any."""
    subject = fit.spec.outcome_subject
    if subject is None:
        return response, None
    units = find_units(fit, subject)
    for column in outcome.columns:
        if (differs := units.varies(fit, column)).any():
            problem = (
                f"Under `outcome_subject` it must be the same in all the rows of each {subject!r}. Remove that key."
            )
            fit.table.refuse(column, differs, problem)
    is_copy = units.first_known(response.value)[units.of_row] != fit.all_rows
    if validation := fit.spec.outcome_validation:
        truth = fit.table.numbers(validation, yes_no=True)
        if (differs := units.differs(truth)).any():
            fit.table.refuse(validation, differs, f"Each {subject!r} has one outcome, so their rows must agree.")
        shared = truth[units.first_known(truth)][units.of_row]
        fit.table = fit.table.with_column(validation, np.where(is_copy, np.nan, shared))
    fit.notes.append(
        f"The outcome is the same in all the rows of each {subject!r}, so it counts once: {len(units):,} outcomes."
    )
    return replace(response, value=np.where(is_copy, np.nan, response.value)), is_copy
