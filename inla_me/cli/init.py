"""`inla-me init`: a commented model file, from a formula and what its table holds."""

import os
import re
import sys
from argparse import Namespace
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from inla_me.arrays import Floats
from inla_me.cli.helpful_columns import auxiliary_columns, where_it_does_not_apply
from inla_me.design.covariates.daily import MOST_ZEROS
from inla_me.design.problem import load_file
from inla_me.errors import InputError, suggest
from inla_me.output.files import Inputs, write_file
from inla_me.output.numbers import brief
from inla_me.results.wording import counted, in_words
from inla_me.spec.formula import Outcome, parse_formula
from inla_me.tables.read import read_table
from inla_me.tables.table import Table

# What tells replicates apart: sbp1, sbp_2, fibre.day2, lead_b.
_REPLICATE_MARK = re.compile(
    r"([._ -]?\d{1,2}|[._ -]((day|visit|rep|read|reading|wave|t|v)[._ -]?\d{1,2}|[a-f]))$", re.I
)
_PLAIN = re.compile(r"(?!(null|Null|NULL)$)[\w./][\w./+~*^()| -]*(?<! )")
_LEAST_CORRELATION = 0.2
_FEWEST_PAIRS = 5
_SKEWED = 1.0
_PILED_UP = 0.05  # the share of readings at the lowest value that suggests a substituted limit
_MANY_VALUES = 20


def _scalar(text: str) -> str:
    if _PLAIN.fullmatch(text):
        return text
    return str(yaml.safe_dump(text, default_style='"', allow_unicode=True, width=float("inf"))).strip()


def _comment(text: str) -> str:
    """On one line, whatever the names in it hold."""
    return "# " + "".join(each if each.isprintable() else " " for each in text)


@dataclass
class _Entry:
    """One covariate: what was found, and its keys. A key that starts with # is only suggested."""

    name: str
    findings: list[str] = field(default_factory=list)
    keys: list[str] = field(default_factory=list)
    is_needed: bool = False

    def lines(self) -> list[str]:
        body = [f"{_scalar(self.name)}:", *(f"  {key}" for key in self.keys)]
        body = body if self.is_needed else [f"# {line.replace('  # ', '  ', 1)}" for line in body]
        return [f"  {line}" for line in (*map(_comment, self.findings), *body)]


def _readings(table: Table, column: str) -> Floats | None:
    """Its numbers, less any that are past a limit; none if it holds something else."""
    try:
        if not table.has_limits(column) and table.is_factor(column):
            return None
        values, sides = table.censored_numbers(column)
    except InputError:
        return None
    return np.where(sides == 0, values, np.nan)


def _stem(column: str) -> str:
    return _REPLICATE_MARK.sub("", column).casefold()


def _agreement(table: Table, first: str, second: str) -> float:
    """Their correlation, if they are on much the same scale; NaN if too few rows have both."""
    one, other = _readings(table, first), _readings(table, second)
    if one is None or other is None:
        return 0.0
    both = pd.DataFrame({0: one, 1: other}).dropna()
    if len(both) < _FEWEST_PAIRS:
        return np.nan
    (mean, other_mean), (sd, other_sd) = both.mean(), both.std()
    is_alike = 0 < sd < 2 * other_sd < 4 * sd and abs(mean - other_mean) < max(sd, other_sd)
    return float(both[0].corr(both[1])) if is_alike else 0.0


def _find_replicates(table: Table, entry: _Entry, unused: list[str]) -> list[str]:
    """The columns that the model reads for this covariate."""
    name, is_present = entry.name, entry.name in table
    siblings = [column for column in unused if _stem(column) in (name.casefold(), is_present and _stem(name))]
    if is_present:
        siblings = [name, *(each for each in siblings if _agreement(table, name, each) > _LEAST_CORRELATION)]
    elif not siblings:
        nearest = suggest(name, table.headers)
        raise InputError(f"The data have no column {name!r}, nor readings such as {name}1 and {name}2. {nearest}")
    listed = f"observed: [{', '.join(map(_scalar, siblings))}]"
    if len(siblings) < 2:
        entry.keys += [] if is_present else [listed]
        entry.is_needed = not is_present
        return siblings
    correlation = _agreement(table, *siblings[:2])
    evidence = f" (correlation {correlation:.2f})" if correlation > 0 else ""
    if is_present:
        entry.findings.append(f"{in_words(siblings)} look like replicates{evidence}. If they are, use them all:")
        entry.keys += [f"# {listed}", "# errors: [classical]"]
        return [name]
    entry.findings.append(f"{in_words(siblings)} are taken as replicate readings of {name}{evidence}.")
    if not correlation > _LEAST_CORRELATION:
        entry.findings.append("Check that: they hardly agree, or few rows have both.")
    is_binary = all(
        np.isin(values[~np.isnan(values)], (0, 1)).all() if (values := _readings(table, each)) is not None else True
        for each in siblings
    )
    entry.keys += [listed, f"errors: [{'misclassification' if is_binary else 'classical'}]"]
    entry.is_needed = True
    return siblings


def _find_limits(table: Table, entry: _Entry, columns: list[str], values: Floats) -> None:
    censored = [table.censored_numbers(column) for column in columns if table.has_limits(column)]
    for side, key, word in ((-1, "lower_limit", "below"), (1, "upper_limit", "above")):
        limits = np.concatenate([np.empty(0), *(numbers[sides == side] for numbers, sides in censored)])
        if len(limits):
            entry.findings.append(f"{counted(len(limits), 'reading')} {word} a detection limit, taken as censored.")
            entry.is_needed = True
        if np.isnan(limits).any():
            entry.findings.append(f"Some of those cells give no number, so fill in {key}.")
            extreme = np.min if side < 0 else np.max
            guess = brief(float(extreme(values)), 6).replace(",", "") if len(values) else ""
            entry.keys.append(f"# {key}: {guess}".rstrip())
    if not censored and len(np.unique(values)) > _MANY_VALUES and values.min() > 0:
        lowest, share = float(values.min()), float(np.mean(values == values.min()))
        if share >= _PILED_UP:
            entry.findings.append(
                f"{share:.0%} of the readings are {lowest:g}, the lowest value. Is that a detection limit?"
            )
            entry.keys.append(f"# lower_limit: {lowest!r}")


def _find_skew(entry: _Entry, values: Floats) -> None:
    if len(np.unique(values)) <= _MANY_VALUES or values.min() < 0 or (skew := pd.Series(values).skew()) < _SKEWED:
        return
    zeros, found = int(np.sum(values == 0)), f"Skewed to the right (skewness {skew:.1f})"
    if not zeros:
        entry.findings.append(f"{found} and positive, so it is modelled on the log scale.")
        entry.keys.append("scale: log")
    else:
        entry.findings.append(f"{found}. For the log scale, its {counted(zeros, 'zero')} must count as below a limit:")
        entry.keys += ["# scale: log", f"# lower_limit: {float(values[values > 0].min())!r}"]


def _has_days_with_none(readings: Floats) -> bool:
    """Skewed amounts with zeros. Were those under a detection limit, the readings beside them would be low too."""
    amounts, has_zero = readings[readings > 0], np.any(readings == 0, axis=1)
    if np.any(readings < 0) or len(np.unique(amounts)) <= _MANY_VALUES or not pd.Series(amounts).skew() > _SKEWED / 2:
        return False
    beside = readings[has_zero][readings[has_zero] > 0]
    return len(beside) >= _FEWEST_PAIRS and bool(np.median(beside) > np.quantile(amounts, 0.2))


def _find_days(entry: _Entry, values: Floats) -> None:
    zeros = counted(int(np.sum(values == 0)), "zero")
    if np.mean(values == 0) <= MOST_ZEROS:
        entry.findings.append(f"Skewed, with {zeros}. If those are days with none, this gives the usual amount:")
        entry.keys.append("# distribution: daily")
        return
    entry.findings.append(f"Its {zeros} are taken as days with none, so the true value is the long-run mean.")
    entry.findings.append("If they lay under a detection limit, write scale: log and lower_limit instead.")
    entry.keys.append("distribution: episodic")


def _entry(table: Table, name: str, unused: list[str]) -> _Entry:
    entry = _Entry(name)
    columns = _find_replicates(table, entry, unused)
    is_blank = np.all([table.is_missing(column) for column in columns], axis=0)
    if gaps := int(is_blank.sum()):
        entry.findings.append(f"{name} is missing in {gaps:,} of {len(table):,} rows, so it is imputed.")
        entry.is_needed = True
        if group := where_it_does_not_apply(table, is_blank, [each for each in table.headers if each not in columns]):
            entry.findings.append(f"It is always blank where {group.condition}. If it does not apply there, put 0.")
    numeric = [values for column in columns if (values := _readings(table, column)) is not None]
    if numeric:
        values = np.concatenate(numeric)
        _find_limits(table, entry, columns, values[~np.isnan(values)])
        if "errors: [classical]" in entry.keys and _has_days_with_none(np.column_stack(numeric)):
            _find_days(entry, values[~np.isnan(values)])
        elif entry.is_needed and (len(columns) > 1 or table.has_limits(columns[0])):  # else the default sees to it
            _find_skew(entry, values[~np.isnan(values)])
    return entry


def _auxiliary_lines(table: Table, outcome: Outcome, names: list[str], unused: list[str]) -> list[str]:
    """Columns that look like replicates are left to `_find_replicates`."""
    variables = names if outcome.event else [*names, *outcome.value.columns]
    helpers = auxiliary_columns(table, variables, [each for each in unused if _stem(each) not in map(_stem, names)])
    if not helpers:
        return []
    reasons = in_words(f"{each.column} (correlation {each.correlation:.2f} with {each.target})" for each in helpers)
    return [
        _comment(f"These could help to fill gaps: {reasons}. Leave out any that is computed from the model's columns."),
        f"# auxiliary: [{', '.join(_scalar(each.column) for each in helpers)}]",
    ]


def _family(table: Table, outcome: Outcome) -> str:
    column = outcome.value.column
    values = _readings(table, column) if column else None
    if outcome.event:
        return "cox  # or weibull"
    if outcome.failures or re.search(r"^I\(.*[<>=].*\)$", outcome.label):
        return "binomial"
    if column and len(table.factor(column).levels) == 2:
        return "binomial  # the outcome has two values"
    if values is not None and np.nanmin(values, initial=np.inf) == 0 and np.nansum(values % 1) == 0:
        return "gaussian  # the outcome may be a count: then poisson or negative_binomial"
    return "gaussian"


def _relative(data: Path, out: Path) -> str:
    try:
        return Path(os.path.relpath(data.resolve(), out.resolve().parent)).as_posix()
    except ValueError:  # on another drive
        return data.resolve().as_posix()


def model_text(data: Path, formula: str, family: str | None, sheet: str | None, out: Path) -> str:
    outcome, side = parse_formula(formula)
    used = [*outcome.columns, *side.columns]
    table = read_table(data, outcome.columns, named=used, sheet=sheet)
    for column in outcome.columns:
        table.position(column)
    unused = [name for name in table.headers if name not in used]
    names = dict.fromkeys(name for term in side.terms for part in term for name in part.columns)
    entries = [entry for name in names if (entry := _entry(table, name, unused)).findings or entry.is_needed]
    lines = [
        _comment(f"Written by inla-me init, from {counted(len(table), 'row')}. Check each guess."),
        f"data: {_scalar(_relative(data, out))}",
        *([f"sheet: {_scalar(sheet)}"] if sheet else []),
        f"formula: {_scalar(formula)}",
        f"family: {_scalar(family) if family else _family(table, outcome)}",
        *(_comment(remark) for kind in table.remarks() for remark in kind),
        "# missing_values: [-99, Refused]  # if the table has codes for a missing value",
        *_auxiliary_lines(table, outcome, list(names), unused),
        "",
        "covariates:",
        *(line for entry in entries for line in entry.lines()),
        "  # A table cannot show that a single reading has error. If one has, give it these keys:",
        "  #   errors: [classical]",
        "  #   error_sd: 0.5  # from a validation study, in the covariate's units",
    ]
    return "\n".join(lines) + "\n"


def init(arguments: Namespace) -> int:
    out = arguments.out
    if os.path.lexists(out):
        raise InputError(f"{out} is already there. Move it, or name another file with --out.")
    text = model_text(arguments.data, arguments.formula, arguments.family, arguments.sheet, out)
    write_file(out, text.encode(errors="replace"), Inputs([arguments.data]))
    print(text, end="")
    try:
        load_file(out).checked()
    except InputError as error:
        print(f"warning: {out} needs an edit before it can be fitted. {error}", file=sys.stderr)
    return 0
