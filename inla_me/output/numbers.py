"""Numbers as a paper prints them."""

import math

import numpy as np
import pandas as pd

from inla_me.arrays import Floats

_MOST_DECIMALS = 8
_LARGEST_IN_FULL = 1e7


def brief(value: float, digits: int = 3) -> str:
    """To so many significant digits, with an exponent only where it is huge or tiny."""
    if value and 1e-4 <= abs(value) < _LARGEST_IN_FULL:
        text = f"{value:,.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"
        return text.rstrip("0").rstrip(".") if "." in text else text
    return f"{value + 0.0:.{digits}g}"


def decimals_for(lower: float, upper: float, *, is_ratio: bool) -> int:
    """Enough for two digits of the interval's width, so its ends never print alike."""
    width = upper - lower
    needed = 1 - math.floor(math.log10(width)) if 0 < width < math.inf else 2
    return max(needed, 2 if is_ratio else 0)


def fixed(value: float, decimals: int, is_ratio: bool = False) -> str:
    if is_ratio and decimals == 2 and not 0.01 <= value < 100:
        return brief(value, 3 if value > 1 else 1)
    if value and (abs(value) >= _LARGEST_IN_FULL or decimals > _MOST_DECIMALS):
        return f"{value:.{min(15, max(2, decimals + math.floor(math.log10(min(abs(value), 1e308)))))}e}"
    return f"{round(value, decimals) + 0.0:,.{decimals}f}"


def with_interval(
    middle: float, lower: float, upper: float, *, is_ratio: bool, decimals: int | None = None
) -> tuple[str, str]:
    """Such as "1.25" and "(1.10 to 1.42)", with so many `decimals` if they tell its ends apart."""
    if math.isnan(middle):
        return "", ""
    needed = decimals_for(lower, upper, is_ratio=is_ratio)
    decimals = needed if decimals is None else max(decimals, needed - 1)
    texts = [fixed(value, decimals, is_ratio) for value in (middle, lower, upper)]
    return texts[0], f"({texts[1]} to {texts[2]})"


def estimates_in_words(effects: pd.DataFrame, guide: pd.DataFrame, *, is_ratio: bool) -> list[tuple[str, str]]:
    """Each median and its interval, with as many decimals as the same row of the `guide` needs."""
    return [
        with_interval(
            row.median, row.lower, row.upper, is_ratio=is_ratio, decimals=decimals_for(low, high, is_ratio=is_ratio)
        )
        for row, low, high in zip(effects.itertuples(), guide["lower"], guide["upper"], strict=True)
    ]


def percent(share: float) -> str:
    """To two digits, or to more where they would round it to 100."""
    return f"{brief(100 * share, 2 if share < 0.995 else 4)}%"


def with_quartiles(values: Floats, guide: Floats | None = None) -> str:
    """Their median, and then their quartiles, with as many decimals as the `guide`'s values need."""
    if not len(values):
        return ""
    guide, quartiles = values if guide is None else guide, np.quantile(values, [0.5, 0.25, 0.75])
    lower, upper = np.quantile(guide, [0.25, 0.75])
    if lower == upper or np.all(guide % 1 == 0):
        return "{} ({} to {})".format(*(brief(each, 6) for each in quartiles))
    return "{} ({} to {})".format(*(fixed(each, decimals_for(lower, upper, is_ratio=False)) for each in quartiles))
