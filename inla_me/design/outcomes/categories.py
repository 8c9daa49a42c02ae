"""Outcomes that are categories: ordered grades, and two words of which one is the event."""

import ast
import re

import numpy as np

from inla_me.arrays import Floats
from inla_me.design.draft import Draft
from inla_me.design.terms.labels import matches
from inla_me.design.terms.variables import listed_levels, numbers
from inla_me.distributions import Family
from inla_me.errors import InputError, listing, suggest
from inla_me.spec.checks import family_of
from inla_me.spec.expression import FACTORS, Expression
from inla_me.spec.formula import parse_formula
from inla_me.spec.schema import ModelSpec
from inla_me.tables.cells import DASHES, TRUTH, clean, format_number
from inla_me.tables.table import Factor, Table

_MOST_GRADES = 100
# Words whose order is beyond doubt. Those that one slash joins share a place.
_SCALES = [
    [place.split("/") for place in scale.split(", ")]
    for scale in (
        "none, very low, low, medium/mid/middle/moderate/intermediate, high, very high",
        "none/absent/normal, minimal, mild, moderate, severe, very severe",
        "very poor/very bad, poor/bad, fair, good, very good, excellent",
        "strongly disagree, disagree, neutral, agree, strongly agree",
        "never, rarely/seldom, sometimes, often, always",
        "small, medium, large",
        "worse, same/unchanged, better",
        "i, ii, iii, iv, v",
        "control/controls, case/cases",
        "alive/survived, dead/died/deceased",
        "negative/neg, positive/pos",
        "absent, present",
        "healthy/well, sick/ill/diseased",
        "normal, abnormal",
        "benign, malignant",
        "failure/fail/failed, success/pass/passed",
    )
]
_LEADING_NUMBER = re.compile(r"(?:([<≤]|under |below )|(>|over |above ))?\D{0,12}?(-?\d+(?:\.\d+)?)", re.I)


def outcome_values(draft: Draft, variable: Expression, family: Family) -> tuple[Floats, tuple[str, ...]]:
    """The outcome as numbers, NaN where it is missing; and its categories, if it is words or grades."""
    is_ordinal, is_binary = family.has_cuts, family.takes_trials and draft.spec.trials is None
    inside, order = _parts(variable) if is_ordinal or is_binary else (variable, None)
    name = inside.column
    is_text = name is not None and (is_ordinal or is_binary) and _holds_words(draft.table, name, is_ordinal)
    event = draft.spec.event
    if event is not None and not (is_binary and name and order is None):
        raise InputError("`event` is for a binomial outcome in a plain column. Set `family`, or remove it.")
    if event is not None and not is_text and draft.spec.outcome_validation:
        raise InputError("With `outcome_validation`, 1 or yes is the event in both columns. Remove `event`.")
    if order is None and event is None and not is_text:
        values = numbers(draft, inside, draft.all_rows, yes_no=True)
        if not is_ordinal:
            return values, ()
        grades = tuple(format_number(float(grade)) for grade in np.unique(values[~np.isnan(values)]))
        _check_count(inside, grades)
        return values, grades
    if name is None:
        raise InputError(f"{variable.label} must be given a plain column. Compute it in the data.")
    factor = draft.table.factor(name)
    labels = _as_listed(draft, name, factor, order) if order else _in_own_order(draft.table, name, factor.levels)
    if is_binary and len(factor.levels) > 2:
        raise InputError(
            f"The outcome {name} has {len(factor.levels)} categories: {listing(factor.levels)}. Name the event, as "
            f"in I({inside.text} == {factor.levels[0]!r}), or for ordered categories set `family` to ordinal."
        )
    if labels is None and is_ordinal:
        raise InputError(
            f"The order of the categories of {name} is not known. Give them from the lowest to the highest: "
            f"ordered({inside.text}, levels = c({', '.join(map(repr, factor.levels[:8]))})) ~ ..."
        )
    if event is not None:
        labels = _with_event_last(draft.table, name, factor.levels, event)
    labels = labels or factor.levels
    _check_count(inside, labels)
    draft.notes.append(
        f"The categories of {name} are taken in this order: {' < '.join(labels)}."
        if is_ordinal
        else f"The event is {name} = {labels[1]!r}. For the other, set `event: {labels[0]!r}`."
    )
    return np.array([*(labels.index(level) + is_ordinal for level in factor.levels), np.nan])[factor.codes], labels


def column_of_two_words(spec: ModelSpec, table: Table) -> str | None:
    """A binary outcome's column, if neither its cells nor the formula say which is the event."""
    if not family_of(spec).takes_trials or spec.trials is not None:
        return None
    inside, order = _parts(parse_formula(spec.formula)[0].value)
    name = inside.column if order is None else None
    return name if name and _holds_words(table, name, False) and len(table.factor(name).levels) == 2 else None


def _with_event_last(table: Table, name: str, levels: tuple[str, ...], event: str) -> tuple[str, ...]:
    # Columns of TRUE and FALSE, and labelled codes 0 and 1, are read as numbers.
    labels = table.value_labels.get(table.headers[table.position(name)], {})
    codes = [str(code) for code, label in labels.items() if clean(label) == clean(event)]
    spellings = [event, clean(event), *codes, str(TRUTH.get(event.casefold(), event))]
    for spelling in spellings:
        if (at := matches([spelling], levels)[0]) >= 0:
            return (*levels[:at], *levels[at + 1 :], levels[at])
    raise InputError(f"`event` is {event!r}, which the outcome {name} never is. {suggest(event, levels)}")


def _parts(variable: Expression) -> tuple[Expression, tuple[str, ...] | None]:
    if not isinstance(variable.tree, ast.Call) or variable.function not in FACTORS:
        return variable, None
    inside, levels, _ = variable.arguments("x", "levels", "ordered", optional=2)
    assert inside is not None
    return inside, listed_levels(levels) if levels else None


def _holds_words(table: Table, name: str, is_ordinal: bool) -> bool:
    """Yes and no are read as numbers."""
    column = table.column(name)
    if column.texts is None or all(level.casefold() in TRUTH for level in column.texts.levels):
        return False
    if column.words:
        return is_ordinal or len(column.words) == len(column.texts.levels)
    # Value labels stand for codes, such as 1 and 2.
    is_labelled = table.headers[table.position(name)] in table.value_labels
    return is_labelled and (is_ordinal or len(column.texts.levels) == 2)


def _check_count(variable: Expression, labels: tuple[str, ...]) -> None:
    if len(labels) == 1:
        raise InputError(f"The outcome {variable.label} is constant, so there is nothing to explain. Check its column.")
    if len(labels) > _MOST_GRADES:
        raise InputError(
            f"The outcome {variable.label} has {len(labels):,} categories; the limit is {_MOST_GRADES}. "
            "Merge them, or choose a family for numbers."
        )


def _as_listed(draft: Draft, name: str, factor: Factor, order: tuple[str, ...]) -> tuple[str, ...]:
    places = matches(order, factor.levels)
    for code, level in enumerate(factor.levels):
        if code not in places:
            draft.table.refuse(name, factor.codes == code, f"The formula does not list it. {suggest(level, order)}")
    if unseen := [level for level, at in zip(order, places, strict=True) if at < 0]:
        draft.notes.append(f"No row has {name} = {listing(unseen)}, so the model has no such category.")
    return tuple(factor.levels[at] for at in places if at >= 0)


def has_chosen_order(table: Table, name: str) -> bool:
    """R and pandas declare alphabetical order when they are given none."""
    column, dtype = table.column(name), table.frame.dtypes.iloc[table.position(name)]
    levels = list(column.texts.levels) if column.texts else []
    is_alphabetical = levels in (sorted(levels), sorted(levels, key=str.casefold))
    return column.is_declared_factor and (not is_alphabetical or not column.words or getattr(dtype, "ordered", False))


def _in_own_order(table: Table, name: str, levels: tuple[str, ...]) -> tuple[str, ...] | None:
    """As declared, or as their words or numbers say."""
    if has_chosen_order(table, name) or (len(levels) == 2 and table.column(name).is_declared_factor):
        return levels
    return by_words(levels) or by_signs(levels)


def by_words(levels: tuple[str, ...]) -> tuple[str, ...] | None:
    words = [" ".join(level.casefold().replace("_", " ").split()) for level in levels]
    ranks: list[list[object]] = [
        [next((at for at, place in enumerate(scale) if word in place), None) for word in words] for scale in _SCALES
    ]
    leading = [_LEADING_NUMBER.match(level) for level in levels]
    ranks.append([match and (float(match[3]), not match[1], bool(match[2])) for match in leading])
    for places in ranks:
        if None not in places and len(set(places)) == len(levels):
            return tuple(level for _, level in sorted(zip(places, levels, strict=True)))
    return None


def by_signs(levels: tuple[str, ...]) -> tuple[str, ...] | None:
    """A test's results: -, trace, + or 1+, and so on."""
    grades: dict[float, str] = {}
    for level in levels:
        if level in DASHES or level.casefold() in ("neg", "negative"):
            grades[0] = level
        elif level.casefold() in ("trace", "±", "+/-", "+-"):
            grades[0.5] = level
        elif re.fullmatch(r"[1-4]\+|\++", level):
            grades[int(level[0]) if level[0].isdigit() else len(level)] = level
    return tuple(grades[grade] for grade in sorted(grades)) if len(grades) == len(levels) else None
