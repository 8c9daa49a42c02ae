"""How formats 1 and 2 read a table's cells, and chose an outcome's event. None of this may change."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import time, timedelta
from typing import Any

import pandas as pd

from inla_me.design.outcomes.categories import by_words, column_of_two_words
from inla_me.spec.schema import ModelSpec
from inla_me.tables import cells, codes
from inla_me.tables.table import Table

_LAST_TWO_DIGIT_YEAR = 2068
_MISSING = {"", "NA", "NaN", "nan", "NAN", "N/A", "n/a", "NULL", "null", ".", "#N/A", "<NA>", "#NULL!"}
_LOOSELY_MISSING = re.compile(r"#?n[./\\]? ?a\.?|<na>|nan|nat|\(?null\)?|\\N|\?+|[-–—−]+|\.{2,}|…|\.[a-z_]", re.I)
_ONE_LETTER_ANSWERS = ({"m", "f"}, {"y", "n"}, {"t", "f"}, {"m", "w"}, {"j", "n"}, {"l", "r"})
_ELEMENTS = {"K", "Ca", "Mg", "Cl", "Fe", "Zn", "Li", "Cu", "Pb", "Cd"}
_TYPED_ENDINGS = (
    ".parquet",
    ".pq",
    ".sav",
    ".zsav",
    ".por",
    ".dta",
    ".sas7bdat",
    ".xpt",
    ".xport",
    ".rds",
    ".rda",
    ".rdata",
)


def with_event_of_format_2(spec: ModelSpec, table: Table) -> ModelSpec:
    """The second: as declared, or as on a scale of words, or else as sorted."""
    if spec.event is not None or not (name := column_of_two_words(spec, table)):
        return spec
    levels = table.factor(name).levels
    return spec.replace(event=(levels if table.column(name).is_declared_factor else by_words(levels) or levels)[1])


def as_read_in_format_2(table: Table, state: Mapping[str, Any]) -> Table:
    """With each text settled as it was then: declared categories too were merged, and taken as missing."""
    is_untyped = table.file_rows is not None and not (state["data_path"] or "").lower().endswith(_TYPED_ENDINGS)
    frame, labels, settled = table.frame.copy(deep=False), dict(table.value_labels), {}
    # Format 1 did not store which columns the model names.
    for at in table.named_positions().values() or range(frame.shape[1]):
        header, column = table.headers[at], frame.iloc[:, at]
        if column.dtype == object and (is_time := column.map(lambda cell: isinstance(cell, time | timedelta))).any():
            frame.isetitem(at, column := column.mask(is_time, column.map(str)))  # they were categories
        if table.has_first_rules:
            continue
        declared = _declared(table, header)
        if column.dtype.kind in "OU":
            settled[header] = _settled(column, declared, state["table_spellings"].get(header, {}))
        if header in labels:
            labels[header] = {code: _listed(label, declared) or label for code, label in labels[header].items()}
    table = replace(table, frame=frame, value_labels=labels, settled=settled)
    return replace(table, is_untyped=is_untyped, last_year=_LAST_TWO_DIGIT_YEAR)


def _declared(table: Table, header: str) -> dict[object, str]:
    """The column's codes for a missing value, by their meaning."""
    listed = table.missing_values
    if isinstance(listed, Mapping):
        listed = [code for name in listed if table.headers[table.position(name)] == header for code in listed[name]]
    return {cells.meaning(code): code for code in codes.listed(listed) if not cells.is_number(code)}


def _listed(text: str, declared: Mapping[object, str]) -> str | None:
    return declared.get(cells.meaning(cells.clean(text)))


def _settled(column: pd.Series, declared: Mapping[object, str], inherited: Mapping[str, str]) -> dict[str, str | None]:
    given = Counter(cell for cell in column.dropna() if isinstance(cell, str))
    counts: Counter[str] = Counter()
    for cell, count in given.items():
        counts[cells.clean(cell)] += count
    missing = {text for text in counts if text in _MISSING or _listed(text, declared) is not None}
    words = {text for text in counts if text not in missing and not cells.is_number(text)}
    missing |= _missing_marks(words)
    chosen = {**_spellings({text: counts[text] for text in words - missing}), **inherited}
    # Any merging put the categories in order regardless of case, even in a part of the table with one spelling.
    settled: dict[str, str | None] = {level.swapcase(): level for level in inherited.values()}
    settled |= {text: chosen.get(cells.folded(text), text) for text in words} | dict.fromkeys(missing)
    if isinstance(column.dtype, pd.CategoricalDtype | pd.ArrowDtype):
        settled |= {cell: settled.get(text, text) for cell in given if (text := cells.clean(cell)) != cell}
    return settled


def _missing_marks(words: Collection[str]) -> set[str]:
    marks = {text for text in words if len(text) < 8 and _LOOSELY_MISSING.fullmatch(text)}
    others = set(words) - marks
    if any(not word.strip("+/-() ") for word in others):
        marks = {mark for mark in marks if mark.strip("-–—−")}
    if others & _ELEMENTS:
        marks.discard("Na")
    return marks - {"Null", "Nan", "Nat", "NAT", "nat"} if others else marks


def _spellings(counts: Mapping[str, int]) -> dict[str, str]:
    def is_in_ordinary_case(text: str) -> bool:
        return all(word[1:] == word[1:].lower() or word.isupper() for word in re.findall(r"[^\W\d_]+", text))

    is_answer = any({cells.folded(text) for text in counts} <= answers for answers in _ONE_LETTER_ANSWERS)
    are_words = 5 * sum(not is_in_ordinary_case(text) for text in counts) <= max(len(counts), 10)
    chosen = {}
    for group in cells.twins(counts):
        word = cells.folded(group[0])
        is_word = word in ("no", "ja", "si", "sí") or (re.search(r"[^\W\d_]{3}", word) and len(set(word)) > 1)
        is_spacing = len({" ".join(text.split()) for text in group}) == 1
        if is_spacing or is_answer or (is_word and are_words and not cells.GENOTYPE.fullmatch(word)):
            chosen[word] = max(sorted(group), key=counts.__getitem__)
    return chosen
