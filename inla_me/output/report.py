"""The self-contained report of one fit."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from inla_me.analyses import measurement
from inla_me.analyses.contrasts import is_ratio, measure
from inla_me.analyses.headline import Findings, Headline, Naive
from inla_me.analyses.joint_tests import usual_tests
from inla_me.analyses.predictive_check import predictive_check
from inla_me.analyses.prior_curves import main_parameters, prior_curves
from inla_me.analyses.second import second_of
from inla_me.analyses.variables import shown
from inla_me.arrays import Bools, Floats
from inla_me.checks import checks_frame
from inla_me.design.problem import Problem
from inla_me.errors import InputError
from inla_me.output import figures, prose, text
from inla_me.output.courses import course_charts
from inla_me.output.html import render
from inla_me.output.methods import conditioning_sentence, methods
from inla_me.output.numbers import brief, estimates_in_words, percent, with_quartiles
from inla_me.output.paper_table import paper_table
from inla_me.results.census import Census, is_censored
from inla_me.results.measure import causes_of
from inla_me.results.summary import shown_marginals, tabulate
from inla_me.results.wording import capitalised, cause_name, in_words, outcome_words, spoken, spoken_subscript
from inla_me.spec.formula import parse_formula
from inla_me.spec.markers import summaries

_ASSUMPTIONS = {
    "error SD": "The error SD that was given fits the readings",
    "replicates": "Readings agree in mean and scale, with one another or with known true values",
    "error growth": "The error is as large for low values as for high",
    "possible values": "Imputed values are possible",
    "observed range": "Gaps lie within the range of the observed values",
    "shape": "True values have the assumed shape",
    "course": "A course has the shape of the readings",
    "curvature": "An effect is a straight line",
    "proportional hazards": "Hazards are proportional",
    "coarse times": "Times are recorded finely enough",
    "differential error": "The error is unrelated to the outcome and to the other covariates",
    "related errors": "Two covariates' errors are unrelated",
    "Berkson error": "Validated true values scatter around their readings",
    "bias predictors": "An instrument's bias does not depend on other covariates",
    "personal bias": "People do not err the same way in each reading of an instrument",
    "outcome reading": "At the same true outcome, its reading does not depend on the covariates",
    "change scores": "The outcome was not computed from a noisy reading",
    "non-detects": "Blanks are not values past a detection limit",
    "moderators": "A true value's spread and predictors do not differ by what it interacts with",
    "auxiliary columns": "Columns that only the imputation model holds say nothing more of the outcome",
    "unlike visits": "The outcome scatters as widely at one visit as at another",
    "unequal variance": "The outcome scatters as widely at high true values as at low",
    "dispersion": "Counts vary no more than the family allows",
    "extra zeros": "There are no more zeros than the family allows",
    "second opinion": "The second opinion agrees",
}
_OF_THE_WORST = ("second opinion", "coarse times")  # they look at every slope, and name only the worst
_SKIPPED = "skipped: "
_MOST_CURVES = 12
_MOST_CATEGORIES_LISTED = 6


@dataclass(frozen=True)
class _Effect:
    covariate: str
    contrast: str
    estimates: dict[str, tuple[str, str]]
    plot: figures.ForestRow


@dataclass(frozen=True)
class _Column:
    name: str
    summary: str
    gaps: Bools
    strip: list[tuple[float, float, float]] | None = None

    @property
    def missing(self) -> str:
        return f"{self.gaps.sum():,} ({percent(float(self.gaps.mean()))})" if self.gaps.any() else "0"


def _effects(main: Headline, naive: Naive, labels: dict[str, str]) -> tuple[list[_Effect], list[tuple[float, str]]]:
    if main.effects.empty:
        return [], []
    fits = {"corrected": main.effects} | ({} if naive.effects is None else {"naive": naive.effects})
    as_ratio = is_ratio(main.result, "auto")
    plots, ticks = figures.forest(fits, is_ratio=as_ratio)
    words = {name: estimates_in_words(table, main.effects, is_ratio=as_ratio) for name, table in fits.items()}
    effects = [
        _Effect(covariate, contrast, {name: each[at] for name, each in words.items()}, plots[at])
        for at, (covariate, contrast) in enumerate(main.names(labels))
    ]
    return effects, ticks


def _summary(values: Floats, categories: tuple[str, ...] = ()) -> str:
    values = values[~np.isnan(values)]
    if not len(values):
        return ""
    if not categories and len(distinct := np.unique(values)) <= 2:
        categories, values = tuple(map(shown, distinct)), np.searchsorted(distinct, values) * 1.0
    if len(categories) > _MOST_CATEGORIES_LISTED:
        return f"{len(categories)} categories"
    if categories:
        shares = np.bincount(values.astype(int), minlength=len(categories)) / len(values)
        return ", ".join(f"{name}: {percent(share)}" for name, share in zip(categories, shares, strict=True))
    return with_quartiles(values)


def _outcome_column(census: Census, labels: dict[str, str]) -> _Column:
    problem, recorded, rows = census.problem, census.recorded, census.included
    family, outcome = problem.design.outcome.family, parse_formula(problem.spec.formula)[0]
    values, name = np.where(census.is_copy, np.nan, recorded.value)[rows], spoken(outcome.value, labels)
    summary = _summary(values)
    if family.grades:
        summary = _summary(np.where(np.isnan(values), np.nan, family.codes(recorded)[rows]), family.grades)
    elif family.is_survival:
        name = f"{name}, at the event or censoring"
    elif census.has_events and recorded.has_unit_weights:
        name, summary = outcome_words(problem, labels).subject, _summary(values, ("no event", "event"))
    if recorded_limits := census.counts().get("rows with an outcome past a limit"):
        summary += f"; {recorded_limits:,} past a limit, counted at it"
    return _Column(name, summary, (np.isnan(recorded.value) & ~census.is_copy)[rows])


def _data_columns(main: Headline, labels: dict[str, str]) -> list[_Column]:
    result, census = main.result, Census(main.result.problem)
    columns, rows = [_outcome_column(census, labels)], census.included
    for name, variable in main.variables.items():
        if variable.is_cause or name in (each.name for each in summaries(result.problem.spec)):
            continue
        if (true := result.design.true_by_name.get(name)) is None:
            categories = result.problem.table.factor(name).levels if variable.is_factor else ()
            columns.append(
                _Column(labels[name], _summary(variable.seen, categories), np.zeros(census.rows, dtype=bool))
            )
            continue
        read = zip(
            measurement.reading_columns(result, true), true.readings[rows].T, is_censored(true)[rows].T, strict=True
        )
        for column, values, past in read:
            limits = f"; {past.sum():,} past a limit, counted at it" if past.any() else ""
            columns.append(
                _Column(labels.get(column, column), _summary(values, true.categories) + limits, np.isnan(values))
            )
    if not any(column.gaps.any() for column in columns):
        return columns
    strips = figures.gap_strips([column.gaps for column in columns])
    return [replace(column, strip=strip) for column, strip in zip(columns, strips, strict=True)]


def _statistic(name: str, draws: Floats) -> str:
    draws = draws[np.isfinite(draws)]
    if not len(draws) or name.endswith("SD"):
        return brief(float(np.median(draws))) if len(draws) else ""
    decimals = 3 if np.median(draws) > 0.98 else 2
    middle, lower, upper = (f"{each:.{decimals}f}" for each in np.quantile(draws, [0.5, 0.025, 0.975]))
    return (
        middle if len(draws) < measurement.DRAWS_FOR_AN_INTERVAL or lower == upper else f"{middle} ({lower} to {upper})"
    )


def _reliability(covariates: list[measurement.Measured]) -> list[pd.DataFrame]:
    """A table for each kind of reading."""
    rows: dict[tuple[str, ...], list[dict[str, str]]] = {}
    for covariate in (each for each in covariates if each.has_error):
        for column in covariate.readings:
            if statistics := measurement.reliability(covariate, column):
                words = {capitalised(key): _statistic(key, draws) for key, draws in statistics.items()}
                name = f"{column}, on the log scale" if covariate.is_on_log_scale else column
                rows.setdefault(tuple(words), []).append({"Reading": name, **words})
    return [pd.DataFrame(each) for each in rows.values()]


def _subject_of_check(problem: Problem, variable: str, labels: dict[str, str]) -> str:
    """A check names a covariate or a coefficient, after any cause. All of a term's coefficients get one name."""
    cause = next((each for each in causes_of(problem) if variable.startswith(f"{each}, ")), "")
    term = re.sub(r"\[[^\]]*\]+(?=:|$)", "", variable.removeprefix(f"{cause}, "))
    return spoken_subscript(problem, term, labels) + (f" ({cause_name(cause)})" if cause else "")


def _verdicts(problem: Problem, checks: pd.DataFrame, labels: dict[str, str]) -> list[tuple[str, str, str, str]]:
    """Each assumption, with the variables for which the data contradict it, the others, and what was not checked."""
    verdicts = []
    for check, rows in checks.groupby("check", sort=False):
        rows = rows.assign(variable=rows["variable"].map(lambda name: _subject_of_check(problem, name, labels)))
        is_skipped = rows["measure"].str.startswith(_SKIPPED)
        breached = rows[~is_skipped].groupby("variable", sort=False)["breached"].any()
        failed, passed = (list(breached.index[chosen]) for chosen in (breached, ~breached))
        skipped = (
            f"Not checked{f' for {in_words(names)}' * any(names)}: {reason.removeprefix(_SKIPPED).rstrip('.')}."
            for reason, names in rows[is_skipped].groupby("measure", sort=False)["variable"].unique().items()
        )
        title = _ASSUMPTIONS.get(check, capitalised(check))
        scope = "" if check in _OF_THE_WORST else f" for {prose.some(passed, 'term')}"
        verdicts.append((title, in_words(failed), f"No sign against it{scope}." if passed else "", " ".join(skipped)))
    return verdicts


def _p_value(value: float) -> str:
    if value < 0.001:
        return "< 0.001"
    return f"{value:.3f}" if value < 0.1 else f"{value:.2f}"


def _joint_tests(main: Headline, labels: dict[str, str]) -> pd.DataFrame:
    try:
        tests = usual_tests(main.result, main.variables, labels, only_joint=True)
    except InputError:  # a term of two columns may be undefined for made-up pairs of them
        return pd.DataFrame()
    return pd.DataFrame(
        {
            "Joint test of": tests["terms"],
            "Hypothesis": tests["hypothesis"],
            "Degrees of freedom": [brief(each, 2) for each in tests["df"]],
            "p-value": [_p_value(each) for each in tests["p_value"]],
        }
    )


def _second_opinion(main: Headline, labels: dict[str, str]) -> tuple[pd.DataFrame, str]:
    """A table, and a sentence on it or on why there is none."""
    if main.effects.empty or not main.result.problem.spec.covariates:
        return pd.DataFrame(), ""
    second = second_of(main.result)
    table = paper_table(main, {"Corrected": main.effects}, labels, second=second).cells
    return table if second.result else pd.DataFrame(), prose.second_sentence(second)


def _curved(main: Headline) -> list[str]:
    """The covariates whose effects bend, and then those whose error may flatten them."""
    noisy = [name for name, keys in main.result.problem.spec.covariates.items() if keys.errors]
    has_effect = set(main.effects["covariate"])
    names = dict.fromkeys([*main.bent, *noisy])
    return [name for name in names if name in has_effect and not main.variables[name].levels][:_MOST_CURVES]


def report_bytes(findings: Findings, title: str | None = None) -> bytes:
    main, naive, result = findings.main, findings.naive, findings.main.result
    names = findings.labels
    effects, ticks = _effects(main, naive, names)
    covariates, columns = measurement.measured(result), _data_columns(main, names)
    imputed = [
        figures.imputed_chart(each, names.get(each.name, each.name), Census(result.problem).rows) for each in covariates
    ]
    can_simulate = result.design.outcome.family.has_density and not (result.design.sampling or result.design.unrolled)
    checks = checks_frame(result)
    sds = tabulate(shown_marginals(result, sds=True))
    paragraph, references = methods(result, main.variables, names, main.level)
    return render(
        "report",
        result,
        title=title or prose.title_of(result, names),
        subtitle=text.subtitle_of(result, names),
        measure=measure(result),
        level=f"{100 * main.level:g}%",
        effects=effects,
        ticks=ticks,
        second=_second_opinion(main, names),
        conditioning=conditioning_sentence(result),
        tests=_joint_tests(main, names) if effects else pd.DataFrame(),
        has_instruments=any(each.calibrated for each in covariates),
        has_pooled_some=any(len(each.comparable) < len(each.readings) for each in covariates),
        obstacle=findings.obstacle,
        naive=naive,
        change=[prose.naive_sentence(main, naive), *prose.change_sentences(main, naive, names)],
        columns=columns,
        complete_rows=int(np.sum(~np.any([column.gaps for column in columns], axis=0))),
        reliability=_reliability(covariates),
        has_imputed=any(each.is_imputed.any() for each in covariates),
        imputed=[chart for chart in imputed if chart],
        courses=course_charts(result, names, main.level),
        curves=[figures.curve_chart(main, naive, name, names) for name in _curved(main)],
        check=figures.check_chart(predictive_check(result, result.seed)) if can_simulate else None,
        checks=checks,
        verdicts=_verdicts(result.problem, checks, names),
        methods=paragraph,
        references=references,
        parameters=tabulate(result.posterior.marginals),
        sds=sds[~sds["parameter"].isin(result.posterior.marginals)],
        prior_charts=figures.prior_charts(prior_curves(result, main_parameters(result))),
    ).encode(errors="replace")
