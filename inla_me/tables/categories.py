"""What the distinct texts of a column are, taken together."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from inla_me.tables import cells, dates

_MOST_CATEGORIES_WITH_UNITS = 10
_MOST_NUMBERS_AMONG_BANDS = 12
_TEXTS_EXAMINED = 1000
_AMOUNT = r"\d[\d.,'’\s]*+"
# Such as $3, 1 234,5 and 12%. With a unit (12 kg) it could as well be a category.
_DECORATED_NUMBER = re.compile(rf"\W{{0,3}}{_AMOUNT}[^\w+]?")
_NUMBER_WITH_UNIT = re.compile(rf"(?:\W{{0,3}}|(?:USD|EUR|GBP|CHF|kr\.?|[A-Z]{{1,2}}\$) ?){_AMOUNT}(?P<unit>.{{0,30}})")
_NUMERIC_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([ T].*)?")
_PART_OF_DATE = re.compile(
    r"(?:\d\d?[-. ]*)?(?:jan|feb|m[aä]r|a[pvb]r|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])\w{0,6}[-./ ]*\d{2,4}", re.I
)
_BOUND = r"\d+(?:[.,]\d+)?"
_BAND = re.compile(
    rf"(?:(?:<=?|≤|under|below) ?(?P<below>{_BOUND})|(?:>=?|≥|over|above) ?(?P<above>{_BOUND})"
    rf"|(?P<from>{_BOUND}) ?(?:\+|or (?:more|over|older))"
    rf"|[\[(]?(?P<low>{_BOUND}) ?(?:-|–|to) ?<?(?P<high>{_BOUND})[\])]?)"
    r" ?[^\d]{0,20}",
    re.I,
)


def are_bands(texts: Sequence[str]) -> bool:
    """Whether these are ranges that do not overlap, such as <65 and 65+, or <1, 1, 2-3, >3 and "never"."""
    spans, points, words, has_range = [], 0, 0, False
    for text in texts:
        if match := _BAND.fullmatch(text):
            bound = {key: float(part.replace(",", ".")) for key, part in match.groupdict().items() if part}
            low = bound.get("low", bound.get("from", bound.get("above", -np.inf)))
            spans.append((low, bound.get("high", bound.get("below", np.inf))))
            has_range |= not cells.past_limit(text, ".")[1]
        elif text.isascii() and text.isdigit() and points < _MOST_NUMBERS_AMONG_BANDS:
            spans.append((float(text), float(text)))
            points += 1
        elif any(map(str.isdigit, text)):
            return False
        else:
            words += 1
    spans.sort()
    is_apart = all(low <= high for low, high in spans) and all(one[1] <= next_[0] for one, next_ in pairwise(spans))
    # Numbers or words beside no more than <1 or >5 are readings with detection limits.
    return len(spans) > 1 and is_apart and (has_range or not points + words)


def are_dates(texts: Sequence[str]) -> bool:
    """Whether most of them are."""
    some = texts[:: len(texts) // _TEXTS_EXAMINED + 1]
    return 2 * sum(bool(_NUMERIC_DATE.fullmatch(text)) or dates.is_date(text) for text in some) > len(some)


def are_amounts(texts: Sequence[str]) -> bool:
    """Whether texts that are not plain numbers were nevertheless meant as amounts or times."""
    some = texts[:: len(texts) // _TEXTS_EXAMINED + 1]
    if all(map(_DECORATED_NUMBER.fullmatch, some)):
        return True
    # Coded categories, such as "12 Nurse", differ in their words as much as in their numbers.
    units = [re.sub(r"[:/]\d+", "", match["unit"]) for match in map(_NUMBER_WITH_UNIT.fullmatch, some) if match]
    count = len(units) * (3 * len(set(units)) <= len(units)) + sum(map(bool, map(_PART_OF_DATE.fullmatch, some)))
    return count > max(_MOST_CATEGORIES_WITH_UNITS, len(some) / 2)
