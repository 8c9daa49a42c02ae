"""The usual analysis of markers: each reading is taken as true, and holds until the next."""

import numpy as np
import pandas as pd

from inla_me.arrays import Floats
from inla_me.design.courses.spells import Visits, between_visits, read_visits
from inla_me.design.draft import Draft
from inla_me.design.problem import Problem
from inla_me.distributions.survival import entries, events
from inla_me.results.census import Census, mean_reading
from inla_me.results.measure import causes_of
from inla_me.spec.expression import quoted
from inla_me.spec.foreign import outline
from inla_me.spec.formula import parse_formula
from inla_me.spec.markers import markers, summaries
from inla_me.tables.table import Table

_START, _STOP, _EVENT = "start of row", "stop of row", "event at stop"


def last_readings(problem: Problem) -> dict[str, Floats]:
    """By row, NaN before a subject's first. A slope is that from the reading before; an average, of all so far."""
    visits, found = read_visits(Draft(problem.spec, problem.table)), {}
    for name in markers(problem.spec):
        readings = mean_reading(problem, problem.design.true_by_name[name])
        found[name] = _carried(visits, pd.Series(readings))
        rows = visits.order[~np.isnan(readings[visits.order])]
        for summary in (each for each in summaries(problem.spec) if each.marker == name):
            read = pd.DataFrame({"value": readings[rows], "time": visits.time[rows]}, index=rows)
            if summary.is_of_log:
                read["value"] = np.log(read["value"])
            by_subject = read.groupby(visits.subject[rows])
            if summary.kind == "slope":
                steps = by_subject.diff()
                values = (steps["value"] / steps["time"].where(steps["time"] > 0)).fillna(0.0)
            else:
                values = by_subject["value"].cumsum() / (by_subject.cumcount() + 1)
            found[summary.name] = _carried(visits, values.reindex(range(len(readings))))
    return found


def _carried(visits: Visits, values: pd.Series) -> Floats:
    order = visits.order
    return np.asarray(values.iloc[order].groupby(visits.subject[order]).ffill().sort_index())


def as_start_stop(problem: Problem, table: Table) -> tuple[Table, dict[str, str | None]]:
    """The table and the keys with which each row is at risk until the subject's next visit."""
    spec, (outcome, _) = problem.spec, parse_formula(problem.spec.formula)
    if not (outcome.event and spec.outcome_subject):
        return table, {}
    response = between_visits(read_visits(Draft(spec, problem.table)), Census(problem).recorded)
    status: object = np.where(np.isnan(response.value), np.nan, events(response))
    column, event = _EVENT, quoted(_EVENT)
    if causes := causes_of(problem):  # an effect is looked up under its column's name
        column, labels = outcome.event.columns[0], ["no event", *causes]
        status = pd.Categorical.from_codes(np.nan_to_num(np.asarray(status), nan=-1).astype(int), labels)
        event = f"factor({quoted(column)}, ref='no event')"
    for name, values in {_START: entries(response), _STOP: response.value, column: status}.items():
        table = table.with_column(name, values)
    right = spec.formula[outline(spec.formula).index("~") :]
    return table, {"formula": f"surv({quoted(_START)}, {quoted(_STOP)}, {event}) {right}", "outcome_subject": None}
