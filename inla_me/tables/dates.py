"""Dates in their usual spellings, as days since 1970."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

import numpy as np

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:end]: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for end in (3, 4, None)}
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_TIME = (
    r"(?:(?:T|:|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?"
    r" ?(?:Z|UTC|(?P<zone>[+-]\d\d):?(?P<zone_minutes>\d\d)?)?)?"
)
_FORMS = [
    re.compile(form + _TIME, re.I | re.A)
    for form in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<year>(?:19|20)\d\d)(?P<month>[01]\d)(?P<day>[0-3]\d)",
        rf"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?{_YEAR}",
        rf"(?P<first>\d\d?)/(?P<next>\d\d?)/{_YEAR}",
        r"(?P<first>\d\d?)-(?P<next>\d\d?)-(?P<year>\d{4})",
        rf"{_DAY}[-/ ]?{_MONTH}[-/, ]*{_YEAR}",
        rf"{_MONTH}[-/ ]?{_DAY}[-/, ]+{_YEAR}",
        rf"(?P<year>\d{{4}})[-/ ]?{_MONTH}[-/ ]?{_DAY}",
    )
]
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def _parts(text: str) -> dict[str, str]:
    match = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    return {key: part for key, part in match.groupdict().items() if part} if match else {}


def is_date(text: str) -> bool:
    return bool(_parts(text))


def lacks_century(text: str) -> bool:
    return len(_parts(text).get("year", "")) == 2


def is_day_first(texts: Iterable[str]) -> bool | None:
    """For dates such as 01/02/2020. None where it matters and no date tells; the commoner order if both occur."""
    pairs = [(int(parts["first"]), int(parts["next"])) for parts in map(_parts, texts) if "first" in parts]
    day_first, month_first = sum(first > 12 for first, _ in pairs), sum(second > 12 for _, second in pairs)
    if not day_first and not month_first and any(first != second for first, second in pairs):
        return None
    return day_first >= month_first


def to_days(text: str, day_first: bool = True, last_year: int = 2000) -> float:
    """NaN for a text that is no date. A year of two digits is in the century that ends with `last_year`."""
    if not (parts := _parts(text)):
        return np.nan
    if "first" in parts:
        parts["day"], parts["month"] = (parts["first"], parts["next"])[:: 1 if day_first else -1]
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year = last_year - (last_year - year) % 100
    try:
        day = datetime(year, _MONTHS.get(parts["month"].lower()) or int(parts["month"]), int(parts["day"]), tzinfo=UTC)
    except ValueError:
        return np.nan
    return (day - _EPOCH + _time_of_day(parts)) / timedelta(days=1)


def _time_of_day(parts: dict[str, str]) -> timedelta:
    hour, zone = int(parts.get("hour", 0)), parts.get("zone", "+0")
    if half := parts.get("half"):
        hour = hour % 12 + 12 * (half.lower() == "pm")
    minutes = int(parts.get("minute", 0)) - int(zone[0] + parts.get("zone_minutes", "0"))
    return timedelta(hours=hour - int(zone), minutes=minutes, seconds=float(parts.get("second", 0)))
