"""What the text in a cell means."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from decimal import Decimal

import numpy as np

from inla_me.arrays import Floats

MISSING = frozenset({"", "NA", "NaN", "nan", "NAN", "N/A", "n/a", "NULL", "null", ".", "#N/A", "<NA>", "#NULL!"})
TRUTH = {"yes": 1.0, "true": 1.0, "no": 0.0, "false": 0.0}
# Stands for a workbook's formula that was saved without its result.
UNCOMPUTED = "#UNCOMPUTED!"
LIMIT_SIGNS = "<>=≤≥ "
DASHES = ("-", "–", "—", "−")
# A test's result, such as +, 2+ or +/-.
GRADE = re.compile(r"\(?[1-4]?(?:[+±]|-/?\+)[+/-]*\)?")

# The last are Stata's and SAS's extended missing values.
_LOOSELY_MISSING = re.compile(r"#?n[./\\]? ?a\.?|<na>|nan|nat|\(?null\)?|\\N|\?+|[-–—−]+|\.{2,}|…|\.[a-z_]", re.I)
SAYS_MISSING = re.compile(
    r"missing(?! (?!value|data|code|by|in|at|due|for|or|from|on)\w)|refus(?:ed|al|es? to|e?$)|declined to|^declined?$"
    r"|unknown|(?:n.?t|not) (?:know|remember|recall)|inapplicable|prefer(?:s|red)? not|\bskip(?:ped)?$|non-?response"
    r"|not (?:applic|asked|stated|measured|answered|ascertain|available|recorded|reported|done|assessed|collected"
    r"|examined|tested|in universe|specified|obtained)|(?:does not|doesn.?t) apply"
    r"|\bno (?:answer|data|information|reply)|^no response$|^\W*\d*\W*(?:n/?a|dk|iap|niu|dk\W+(?:na|ref|rf))\W*$"
    r"|keine angabe|wei(?:ß|ss) nicht|verweigert|trifft nicht zu"
    r"|ne sait pas|sans réponse|no sabe|no contesta|weet niet",
    re.I,
)

_NUMBER = {
    mark: re.compile(rf"[+-]?(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?|inf|infinity)", re.I | re.A)
    for mark in ".,"
}
# 1,234 could be a little over one, or over a thousand.
_EITHER = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}}") for mark in ".,"}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?P<by>[{other}'’\s])\d{{3}}(?:(?P=by)\d{{3}})*(?:[{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
_ONLY_NUMBER_CHARACTERS = re.compile(r"[0-9.eE+\-]*")
_PLAIN_DECIMAL = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)", re.A)
# Such as AA, Aa and AaBb, in which the case is the meaning.
GENOTYPE = re.compile(r"(?:([a-z])/?\1 ?)+", re.I)
_LIMIT_NAME = r"(?:[lu]?lo[dq]|[lu]l[dq]|m?[dqr]l|(?:the )?(?:detection )?limit(?: of \w+)?|detection|range)"
_PAST_LIMIT = {
    -1: re.compile(
        rf"(?:<=?|≤)\s*(?P<limit>[-+−]?[\d.,][-+\d.,e]*)|(?:<=?|≤|below )\s*{_LIMIT_NAME}"
        r"|n\.?d\.?|b(?:lq|ql|ll?oq|dl|ld|lod)|l?lo[dq]|no[nt][- ]?detect(?:ed|able)?|undetect(?:ed|able)",
        re.I,
    ),
    1: re.compile(
        rf"(?:>=?|≥)\s*(?P<limit>[-+−]?[\d.,][-+\d.,e]*)|(?:>=?|≥|above )\s*{_LIMIT_NAME}|a(?:lq|ql|loq)|uloq", re.I
    ),
}


def clean(text: str) -> str:
    """Without padding, and with accents in one form."""
    return text.strip() if text.isascii() else unicodedata.normalize("NFC", text).strip().strip("\u200b\ufeff")


def folded(text: str) -> str:
    """Apart from case and spacing."""
    return " ".join(clean(text).casefold().split())


def twins(texts: Iterable[str], key: Callable[[str], object] = folded) -> list[list[str]]:
    """The sets of texts that differ only by case or spacing, or that share another `key`."""
    alike: dict[object, list[str]] = {}
    for text in texts:
        alike.setdefault(key(text), []).append(text)
    return [group for group in alike.values() if len(group) > 1]


def is_missing_mark(text: str) -> bool:
    return text in MISSING or bool(_LOOSELY_MISSING.fullmatch(text))


def is_number(text: str) -> bool:
    """With either decimal mark, or with thousands separators."""
    text = text.replace("\u2212", "-")
    return any(patterns[mark].fullmatch(text) for patterns in (_NUMBER, _GROUPED) for mark in ".,")


def to_numbers(texts: Iterable[str], decimal: str) -> Floats:
    """NaN for a text that is no plain number."""
    texts = list(texts)
    if decimal == "." and _ONLY_NUMBER_CHARACTERS.fullmatch("".join(texts)):
        try:
            return np.array(texts, dtype=object).astype(float)
        except ValueError:
            pass
    pattern = _NUMBER.get(decimal, _NUMBER["."])
    plain = ("" if decimal == "?" and "." in text else text.replace("\u2212", "-") for text in texts)
    return np.array([float(text.replace(",", ".")) if pattern.fullmatch(text) else np.nan for text in plain])


def ungrouped(text: str, decimal: str) -> str:
    """A number without its thousands separators; any other text as it is."""
    match = _GROUPED[decimal].fullmatch(text)
    return text.replace(match["by"], "") if match else text


def past_limit(text: str, decimal: str) -> tuple[float, int]:
    """The limit and the side (-1 or 1) of a cell such as <0.5. <LOD has a NaN limit, and any other text side 0."""
    for side, pattern in _PAST_LIMIT.items():
        if not (match := pattern.fullmatch(text)):
            continue
        if not (written := match["limit"]):
            return np.nan, side
        # Laboratories write their own decimal mark, whatever the rest of the file has.
        own = next((mark for mark in ".," if mark in written and not _EITHER[mark].fullmatch(written)), decimal)
        limit = float(to_numbers([written], own)[0])
        return (limit, side) if np.isfinite(limit) else (np.nan, 0)
    return np.nan, 0


def _marks(texts: Iterable[str]) -> tuple[set[str], set[str]]:
    """The marks that these numbers hold, and those of them that cannot separate thousands."""
    seen, sure = set(), set()
    for text in texts:
        text = text.strip().lstrip(LIMIT_SIGNS + "\u2212")
        for mark in ".,":
            if mark not in sure and mark in text and _NUMBER[mark].fullmatch(text):
                seen.add(mark)
                if not _EITHER[mark].fullmatch(text):
                    sure.add(mark)
    return seen, sure


def detect_decimal(used: Iterable[str], unused: Iterable[str], delimiter: str) -> str:
    """The decimal mark, or "?" where points might all separate thousands.

    Cells outside the model may be anything, such as the answers 1,3. They can raise a doubt, and never settle one.
    """
    seen, sure = _marks(used)
    if not seen:
        return "," if _marks(unused)[1] == {","} else "."
    if "," in sure and (delimiter == ";" or "." not in (seen if delimiter == "," else sure)):
        return ","
    is_doubtful = "." in seen - sure and (delimiter == ";" or (delimiter != "," and _marks(unused)[1] == {","}))
    return "?" if is_doubtful else "."


def meaning(label: str) -> Decimal | str:
    """What a category's label says, apart from case, spacing and the spelling of a number."""
    plain = label.replace(",", ".").replace("\u2212", "-")
    if _PLAIN_DECIMAL.fullmatch(plain):
        return Decimal(plain)
    return label if GENOTYPE.fullmatch(label) else folded(label)


def format_number(number: float) -> str:
    return str(int(number)) if number.is_integer() and abs(number) < 1e18 else repr(number)
