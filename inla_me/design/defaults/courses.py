"""The defaults of a model whose covariates follow a course over time."""

import numpy as np

from inla_me.arrays import Floats, Ints
from inla_me.design.courses.spells import Visits, read_visits
from inla_me.design.courses.trends import Trends, trends
from inla_me.design.defaults.kinds import incomplete_columns, listed, refuse_incomplete, variables_of
from inla_me.design.defaults.repeats import copied_within, unmodelled_repeats
from inla_me.design.defaults.stand_in import StandIn
from inla_me.design.draft import FitDraft
from inla_me.design.scales import Scale
from inla_me.design.terms.variables import is_factor, is_logical
from inla_me.errors import InputError
from inla_me.spec.checks import family_of
from inla_me.spec.expression import Expression, quoted
from inla_me.spec.foreign import outline
from inla_me.spec.formula import RightSide, Term, parse_formula, parse_right_side
from inla_me.spec.markers import as_summary, clock, markers, summaries
from inla_me.spec.schema import CovariateSpec, ModelSpec
from inla_me.tables.table import Table

# The variance that a bend must add to a reading, over the error's; and the p-value that it must be under.
BEND = (0.02, 0.01)
OWN_BENDS = (0.05, 0.001)
_MOST_MARKERS_WITH_OWN_BENDS = 2


def require_time_for_summaries(spec: ModelSpec, table: Table) -> None:
    for found in filter(None, map(as_summary, parse_formula(spec.formula)[1].columns)):
        if found.marker not in markers(spec) and found.name not in table and found.name not in spec.covariates:
            raise InputError(
                f"{found.name} is of a course over time. List {found.marker!r} under `covariates`, with `subject`, "
                "`time` and classical error."
            )


def trends_of(spec: ModelSpec, table: Table, name: str) -> Trends:
    """Of a marker's readings on the scale of its model. One past a limit would pass for a bend, so it is left out."""
    keys, visits, found = spec.covariates[name], read_visits(FitDraft(spec, table)), []
    for column in keys.observed or (name,):
        values, sides = table.censored_numbers(column)
        for side, limit in ((-1, keys.lower_limit), (1, keys.upper_limit)):
            if limit is not None:
                sides = sides | (side * (values - (table.numbers(limit) if isinstance(limit, str) else limit)) >= 0)
        with np.errstate(all="ignore"):  # building the design names any value that the scale cannot take
            found.append(np.where(sides, np.nan, Scale(keys.scale or "linear", keys.bounds).forward(values)))
    columns, rows = np.nonzero(np.isfinite(found))
    if not len(rows):
        raise InputError(f"Covariate {name!r} has no readings. Check `observed`.")
    return trends(visits.subject[rows], visits.time[rows], np.array(found)[columns, rows])


class CourseDefaults:
    """The other covariates are a subject's own, so their defaults are those of a table with a row for each subject."""

    def __init__(self, spec: ModelSpec, table: Table) -> None:
        self._table, self._visits = table, read_visits(FitDraft(spec, table))
        self._subject, self._time = clock(spec)
        self._first_rows = self._visits.order[np.unique(np.sort(self._visits.subject), return_index=True)[1]]
        self._changing = {*markers(spec), *(each.name for each in summaries(spec))}
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._spec = self._with_outcome_counted(self._with_scales(spec))

    def _varies(self, column: str) -> bool:
        if column in self._changing:
            return True
        if keys := self._spec.covariates.get(column):
            return not keys.errors and self._differs((keys.observed or (column,))[0])
        return self._differs(column)

    def _differs(self, column: str) -> bool:
        codes = self._table.factor(column).codes
        known = codes >= 0
        some = np.zeros(len(self._first_rows), dtype=int)
        some[self._visits.subject[known]] = codes[known]
        return bool(np.any(some[self._visits.subject[known]] != codes[known]))

    def _with_scales(self, spec: ModelSpec) -> ModelSpec:
        logged = {each.marker for each in summaries(spec) if each.is_of_log}
        for variable in variables_of(spec):
            if variable.function in ("log", "log2", "log10"):
                logged.add(str(variable.only_argument().column))
        covariates = dict(spec.covariates)
        for name, keys in markers(spec).items():
            covariates[name] = keys.replace(
                type="continuous", scale=keys.scale or ("log" if name in logged else "linear")
            )
            if name in logged and not keys.scale:
                self.notes.append(
                    f"The formula takes the logarithm of {name!r}, so its course and its error are on the log scale."
                )
        for each in summaries(spec):
            if (scale := covariates[each.marker].scale) != ("log" if each.is_of_log else "linear"):
                raise InputError(
                    f"The course of {each.marker!r} is on the {scale} scale, so {each.name} cannot be used. Write "
                    f"{each.kind}({each.marker}) with `scale: linear`, or {each.kind}(log({each.marker})) with "
                    "`scale: log`."
                )
        return spec.replace(covariates=covariates)

    def _with_outcome_counted(self, spec: ModelSpec) -> ModelSpec:
        outcome, side = parse_formula(spec.formula)
        if spec.outcome_subject not in (None, self._subject):
            raise InputError(f"With `time`, `outcome_subject` can only be {self._subject!r}. Remove it.")
        if outcome.event:
            is_copied = spec.outcome_subject or not any(map(self._differs, outcome.columns))
            ties = "none" if family_of(spec).steps else None
            return spec.replace(outcome_subject=self._subject if is_copied else None, ties=ties)
        spec = spec.replace(outcome_subject=spec.outcome_subject or copied_within(StandIn(spec, self._table)))
        self.warnings += unmodelled_repeats(StandIn(spec, self._table))
        if spec.outcome_subject and (timed := [name for name in markers(spec) if name in side.columns]):
            self.warnings.append(
                f"The outcome counts once for each {self._subject!r}, so it is set against {listed(timed)} at the "
                "time of their first row that has it. For another time, keep the outcome in that visit's row alone."
            )
        return spec

    def _lasting_terms(self) -> list[Term]:
        """The formula's terms that do not change within a subject."""
        side = parse_formula(self._spec.formula)[1]
        terms = [tuple(part for part in term if not any(map(self._varies, part.columns))) for term in side.terms]
        strata = [(Expression.parse(f"C({each.code})"),) for each in side.strata if each.column]
        named = {column for term in terms for part in term for column in part.columns}
        strata = [term for term in strata if not (term[0].columns[0] in named or self._varies(term[0].columns[0]))]
        return [term for term in dict.fromkeys([*terms, *strata]) if term]

    def at_baseline(self) -> tuple[ModelSpec, Table]:
        """A model of the other covariates alone, on each subject's first row."""
        spec, table = self._spec, self._table.take(self._first_rows)
        stood_in = spec.replace(
            covariates=spec.covariates | dict.fromkeys(self._changing - {*markers(spec)}, CovariateSpec())
        )
        unlisted = incomplete_columns(stood_in, self._table)
        if not spec.impute_missing:
            refuse_incomplete(self._table, unlisted)
        others = {name: keys for name, keys in spec.covariates.items() if not keys.time}
        for name in (*others, *unlisted):
            if self._varies(name):
                raise InputError(
                    f"{name!r} has gaps, and changes between a subject's visits. Give it `time`, `subject` and "
                    "classical error; or carry its last value forward in the data; or keep only its first value."
                )
        others |= {name: CovariateSpec() for name in unlisted if not table.is_missing(name).any()}
        terms = self._lasting_terms()
        named = {column for term in terms for part in term for column in part.columns}
        terms += [parse_right_side(quoted(name)).terms[-1] for name in (*others, *unlisted) if name not in named]
        outcome, left = parse_formula(spec.formula)[0], spec.formula[: outline(spec.formula).index("~")]
        if outcome.event and outcome.entry and not spec.outcome_subject:  # the start of a row is no time of entry
            left = f"surv({outcome.value.text}, {outcome.event.text})"
        covariates = {name: keys.replace(subject=None) for name, keys in others.items()}
        formula = f"{left} ~ {RightSide(((), *dict.fromkeys(terms))).text}"
        return spec.replace(formula=formula, covariates=covariates, outcome_subject=None), table

    def completed(self, baseline: ModelSpec) -> ModelSpec:
        """From that model, with its defaults written out."""
        covariates = dict(self._spec.covariates)
        for name, keys in baseline.covariates.items():
            given = covariates.get(name, CovariateSpec())
            covariates[name] = keys.replace(subject=given.subject or self._subject)
        self._spec = self._spec.replace(covariates=covariates, impute_missing=False)
        for name, keys in markers(self._spec).items():
            if not keys.imputation:
                covariates[name] = keys.replace(imputation=self._course(name))
                self.notes.append(
                    f"The course of {name!r} is {covariates[name].imputation}. Change it under `imputation`."
                )
        return self._spec.replace(covariates=covariates)

    def _course(self, name: str) -> str:
        """Whatever the outcome's model holds of a subject may move both the level and the slope."""
        time, found = quoted(self._time), trends_of(self._spec, self._table, name)
        has_own_bends = (
            found.own_bends.is_clear(*OWN_BENDS) and len(markers(self._spec)) <= _MOST_MARKERS_WITH_OWN_BENDS
        )
        common = _spline(time, self._visits, 2) if has_own_bends or found.common_bend.is_clear(*BEND) else time
        own = _spline(time, self._visits, 1) if has_own_bends else time
        lasting = self._predictors()
        # A factor that met no plain time would get a slope for every level, one of which a spline has already.
        slopes = [f"{common if self._has_factor(each) else time}:{each}" for each in lasting]
        terms = [common, *lasting, *slopes]
        return f"{' + '.join(terms)} + (1 + {own} | {quoted(self._subject)})"

    def _predictors(self) -> list[str]:
        found = []
        for term in self._lasting_terms():
            unknown = [column for part in term for column in part.columns if column in self._spec.covariates]
            found += [self._own_form(column) for column in unknown] or [":".join(part.text for part in term)]
        outcome = parse_formula(self._spec.formula)[0]
        if outcome.entry and outcome.entry.column and not self._table.is_missing(outcome.entry.column).any():
            # Those who enter late have outlived others.
            entry = self._table.numbers(outcome.entry.column)[self._first_rows]
            text = outcome.entry.text
            if np.ptp(entry) > 0 and text not in found:
                found.append(text if self._spec.outcome_subject else f"first({text}, {quoted(self._subject)}, {text})")
        return list(dict.fromkeys(found))

    def _own_form(self, name: str) -> str:
        return f"log({quoted(name)})" if self._spec.covariates[name].scale == "log" else quoted(name)

    def _has_factor(self, term: str) -> bool:
        draft, covariates = FitDraft(self._spec, self._table), self._spec.covariates
        for part in parse_right_side(term).terms[-1]:
            if keys := covariates.get(part.columns[0]):
                return keys.type != "continuous"
            if is_factor(draft, part) or is_logical(draft, part) or part.function == "cut":
                return True
        return False


def _spline(time: str, visits: Visits, knots: int) -> str:
    distinct: Floats = np.unique(visits.time)
    inner = np.quantile(distinct, np.linspace(0, 1, min(knots, len(distinct) - 2) + 2)[1:-1])
    digits: Ints = np.ceil(-np.log10(np.ptp(distinct) / 50)).astype(int)
    return f"ns({time}, knots=c({', '.join(f'{each:.12g}' for each in np.unique(inner.round(int(digits))))}))"
