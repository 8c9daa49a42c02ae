"""Courses over time, in a report and in a methods paragraph."""

import numpy as np

from inla_me.design.courses.spells import read_visits
from inla_me.design.draft import Draft
from inla_me.design.problem import Problem
from inla_me.output.charts import Axis, Chart
from inla_me.results.census import mean_reading
from inla_me.results.joint import affordable_draws, over_fitted_rows
from inla_me.results.result import Result
from inla_me.results.wording import Labels, in_words
from inla_me.spec.markers import clock, markers, summaries

_SUBJECTS_SHOWN = 6
_CELLS = 4e5
_FEWEST_DRAWS = 40


def course_charts(result: Result, labels: Labels, level: float) -> list[Chart]:
    """Of subjects with several visits, spread evenly over the first marker's range."""
    problem, design = result.problem, result.design
    if not design.unrolled:
        return []
    visits, (subject, time) = read_visits(Draft(problem.spec, problem.table)), clock(problem.spec)
    readings = {name: mean_reading(problem, design.true_by_name[name]) for name in markers(problem.spec)}
    first = next(iter(readings.values()))
    counts = np.bincount(visits.subject, ~np.isnan(first))
    often = np.flatnonzero(counts >= max(np.median(counts), 1))
    often = often[np.argsort(np.bincount(visits.subject, np.nan_to_num(first))[often] / counts[often])]
    chosen = np.unique(often[((np.arange(_SUBJECTS_SHOWN) + 0.5) / _SUBJECTS_SHOWN * len(often)).astype(int)])
    rows = visits.order[np.isin(visits.subject[visits.order], chosen)]
    batches = over_fitted_rows(
        result,
        affordable_draws(result, design.row_count, _CELLS, _FEWEST_DRAWS),
        result.seed,
        lambda joint, _: [design.true_by_name[name].at(joint.fields, rows) for name in readings],
    )
    names, charts = problem.table.factor(subject), []
    for name, draws in zip(readings, np.concatenate(batches, axis=1), strict=True):
        lower, median, upper = np.quantile(draws, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
        x, y = Axis.around(visits.time[rows]), Axis.around([lower, upper, readings[name][rows]])
        for own in (visits.subject[rows] == each for each in chosen):
            title = (
                f"{labels.get(name, name)}, {labels.get(subject, subject)} {names.levels[names.codes[rows[own][0]]]}"
            )
            chart, times = Chart(title, x, y, labels.get(time, time)), visits.time[rows[own]]
            chart.band("corrected", times, lower[own], upper[own])
            chart.line("corrected", times, median[own])
            chart.dots("data", times, readings[name][rows[own]])
            charts.append(chart)
    return charts


def course_sentences(problem: Problem, labels: Labels) -> list[str]:
    if not (found := markers(problem.spec)):
        return []
    time, names = clock(problem.spec)[1], in_words(labels.get(name, name) for name in found)
    outcome = "The hazard" if problem.design.outcome.family.is_survival else "The outcome"
    sentences = [
        f"In each subject, {names} followed a true course over {labels.get(time, time)}, from a linear mixed model "
        f"that was fitted jointly with the outcome. {outcome} at each time depended on the course at that time."
    ]
    meanings = {"slope": "its rate of change", "average": "its mean since time 0"}
    sentences += [f"Of the course, {each.name} was {meanings[each.kind]}." for each in summaries(problem.spec)]
    courses = problem.blueprint.courses
    if courses and courses.joined.fields:
        sentences.append("The random effects of different courses were correlated.")
    return sentences
