"""R-style formulas. Formulaic expands the operators; this module sorts the terms it finds."""

import ast
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, pairwise

from formulaic import Formula as Formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Token

from inla_me import limits
from inla_me.errors import InputError
from inla_me.spec.expression import STRUCTURED_EFFECTS, Expression, decode_names, encode_name, quoted
from inla_me.spec.foreign import QUOTED, outline, refuse_foreign

Term = tuple[Expression, ...]  # a product; the empty one is the intercept

_NAME_CHARACTER = r"""[^\s~+\-*/:^()|,=<>!%&`'"{}\[\]]"""
_WORD = re.compile(
    rf"""(?P<power>\^)|(?P<package>\b(?:survival|splines|stats|base|mgcv)::)
    |(?P<kept>'[^']*'|"[^"]*"|%in%|(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?!{_NAME_CHARACTER}))
    |`(?P<quoted>[^`]*)`
    |(?P<word>{_NAME_CHARACTER}+)(?P<call>\s*(?:\(|=(?!=)))?""",
    re.VERBOSE,
)
# A course's slope or average is a true value of its own, so a formula takes it as a column with that name.
_OF_A_COURSE = re.compile(r"\b(?:slope|average)\(\s*(?:_[0-9a-f]+_|log\(\s*_[0-9a-f]+_\s*\))\s*\)")
_STANDING_ALONE = ("offset", "strata", "s", *STRUCTURED_EFFECTS)
_SYNONYMS = {"Surv": "surv", "inla.surv": "surv", "as.factor": "factor", "as.ordered": "ordered"}
_GROUP_MARK = "group"


def _terms_text(terms: Sequence[Term], others: Sequence[str] = ()) -> str:
    parts = [*(":".join(variable.text for variable in term) for term in terms if term), *others]
    return " + ".join(parts if () in terms else ["0", *parts]) or "1"


@dataclass(frozen=True)
class Effect:
    kind: str  # iid, or a structured effect
    column: str
    further: tuple[str, ...] = ()  # the columns that the groups are crossed with, or further coordinates
    terms: tuple[Term, ...] = ((),)  # what varies by group: the intercept, and any slopes
    is_correlated: bool = True

    @property
    def columns(self) -> tuple[str, ...]:
        """Those that say which element of the effect a row has."""
        return (self.column, *self.further)

    @property
    def all_columns(self) -> tuple[str, ...]:
        return (*self.columns, *(name for term in self.terms for variable in term for name in variable.columns))

    @property
    def text(self) -> str:
        if self.kind == "us":
            return f"us({' | '.join(map(quoted, self.columns))})"
        if self.kind != "iid":
            return f"{self.kind}({', '.join(map(quoted, self.columns))})"
        return (
            f"({_terms_text(self.terms)} {'|' if self.is_correlated else '||'} {':'.join(map(quoted, self.columns))})"
        )


@dataclass(frozen=True)
class RightSide:
    terms: tuple[Term, ...]
    offsets: tuple[Expression, ...] = ()
    effects: tuple[Effect, ...] = ()
    strata: tuple[Expression, ...] = ()
    residuals: Effect | None = None  # us(visit | id), which is no effect of the predictor's

    @property
    def columns(self) -> tuple[str, ...]:
        variables = [*(variable for term in self.terms for variable in term), *self.offsets, *self.strata]
        names = [name for variable in variables for name in variable.columns]
        return tuple(dict.fromkeys(names + [name for effect in self.groupings for name in effect.all_columns]))

    @property
    def groupings(self) -> tuple[Effect, ...]:
        return (*self.effects, self.residuals) if self.residuals else self.effects

    @property
    def text(self) -> str:
        offsets = [f"offset({variable.text})" for variable in self.offsets]
        strata = [f"strata({variable.text})" for variable in self.strata]
        return _terms_text(self.terms, [*offsets, *strata, *(effect.text for effect in self.groupings)])


@dataclass(frozen=True)
class Outcome:
    """The left-hand side. With survival, `value` is the time."""

    label: str
    value: Expression
    event: Expression | None = None
    entry: Expression | None = None
    failures: Expression | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        parts = (self.value, self.event, self.entry, self.failures)
        return tuple(name for part in parts if part for name in part.columns)


@lru_cache(maxsize=256)
def parse_formula(text: str) -> tuple[Outcome, RightSide]:
    sides = _sides(text)
    if len(sides) != 2 or not sides[0].strip():
        raise InputError(f"The formula {text!r:.200} needs one `~`, with the outcome on its left: y ~ x + z.")
    return _outcome(sides[0].strip()), _right_side(_as_in_r(sides[1]))


@lru_cache(maxsize=256)
def parse_right_side(text: str) -> RightSide:
    *left, right = _sides(text)
    if len(left) > 1 or "".join(left).strip():
        raise InputError(f"{text!r:.200} must be a right-hand side alone, such as 'age + sex'.")
    return _right_side(_as_in_r(right))


def as_first_read(text: str) -> str:
    """A formula or a right-hand side that was stored in format 1, spelt so that it means what it meant then.

    `b %in% g` was `g + g:b`, and `- offset(b)` removed an offset.
    """
    *_, right = _sides(text)
    if "%in%" not in outline(right) and not _subtracts_offset(right):
        return text
    return f"{text[: outline(text).find('~') + 1]} {_right_side(right).text}".strip()


def _sides(text: str) -> list[str]:
    code = _encode(text)
    edges = [-1, *(found.start() for found in re.finditer("~", outline(code))), len(code)]
    return [code[start + 1 : end] for start, end in pairwise(edges)]


def _as_in_r(code: str) -> str:
    """Formulaic reads two things in another way than R."""
    shown, plain = decode_names(code).strip(), outline(code)
    if _subtracts_offset(code):
        raise InputError(
            f"An offset cannot be subtracted, as in {shown!r:.200}; R would add it all the same. "
            "Write + offset(-b) for its negative, or leave it out."
        )
    if re.search(r"%in%\s*(?:c?\(|['\"\d])", plain):
        raise InputError(
            f"Cannot read the %in% in {shown!r:.200}. For an effect within each group, write b:g. For one of several "
            "categories, write I((g == 'a') + (g == 'b'))."
        )
    for found in reversed(list(re.finditer("%in%", plain))):
        code = f"{code[: found.start()]}:{code[found.end() :]}"
    return code


def _subtracts_offset(code: str) -> bool:
    signs = [False]  # for each open bracket, whether its current term is subtracted
    for token in re.findall(r"\w*\(|[-+)]", outline(code)):
        if token == "offset(" and any(signs):
            return True
        if token in "+-":
            signs[-1] = token == "-"
        else:
            signs = signs[:-1] or [False] if token == ")" else [*signs, False]
    return False


def _encode(text: str) -> str:
    if len(text) > limits.FORMULA_CHARACTERS:
        raise InputError(f"A formula may have {limits.FORMULA_CHARACTERS:,} characters; shorten this one.")
    refuse_foreign(text)

    def encode_word(match: re.Match[str]) -> str:
        if match["power"] or match["package"]:
            return "**" if match["power"] else ""  # Python would read R's power as exclusive or
        if match["kept"]:
            return match["kept"]
        if match["call"]:
            word = match["word"].removeprefix("np.")
            if word == _GROUP_MARK or word.startswith("_"):
                raise InputError(f"The function {word!r} is not allowed in a formula. Remove it.")
            return _SYNONYMS.get(word, word) + match["call"].strip()
        if match["word"] == ".":
            raise InputError(
                "`.` is not supported in a formula, as it would take in readings and identifiers too. Name the "
                "columns: y ~ a + b. In Python, 'y ~ ' + ' + '.join(data.columns.drop('y')) lists them all."
            )
        return encode_name(match["word"] or match["quoted"].strip())

    code = " ".join(_WORD.sub(encode_word, text).split("\n"))
    return _OF_A_COURSE.sub(lambda match: encode_name(decode_names("".join(match[0].split()))), code)


def _outcome(code: str) -> Outcome:
    whole = Expression.parse(code)
    event = entry = failures = None
    value: Expression | None = whole
    if whole.function == "surv" and isinstance(whole.tree, ast.Call) and len(whole.tree.args) == 3:
        entry, value, event = whole.arguments("entry", "time", "event")
    elif whole.function == "surv":
        value, event, entry = whole.arguments("time", "event", "entry", optional=1)
    elif whole.function == "cbind":
        value, failures = whole.arguments("successes", "failures")
    elif whole.column is None and whole.function is None:
        raise InputError(f"The outcome {whole.label} must be a column, or arithmetic inside I(...).")
    assert value is not None
    return Outcome(whole.label, value, event, entry, failures)


def _right_side(code: str) -> RightSide:
    shown = decode_names(code).strip()
    marked, grouped = _marked(code, shown)
    terms, offsets, effects, strata = [], [], list[Effect](), list[Expression]()
    for factors in _expand(marked, shown):
        if any(factor.startswith(f"{_GROUP_MARK}(") for factor in factors):
            if len(factors) > 1:
                raise InputError(f"A random effect cannot be part of an interaction, as in {shown!r}. Add it with +.")
            effects += grouped[int(factors[0][len(_GROUP_MARK) + 1 : -1])]
            continue
        term = tuple(Expression.parse(factor) for factor in factors)
        special = [variable for variable in term if variable.function in _STANDING_ALONE]
        if special and len(term) > 1:
            raise InputError(f"{special[0].label} cannot be part of an interaction. Add it with +.")
        if not special or term[0].function == "s":
            terms.append(term)
        elif term[0].function == "offset":
            offsets.append(term[0].only_argument())
        elif term[0].function == "strata":
            strata += term[0].all_arguments()
        else:
            effects.append(_structured(term[0]))
    unstructured = [effect for effect in effects if effect.kind == "us"]
    if len(unstructured) > 1:
        raise InputError(f"A formula can have only one us(), and {shown!r:.200} has more. Keep one.")
    random = dict.fromkeys(effect for effect in effects if effect.kind != "us")
    return RightSide(tuple(terms), tuple(offsets), tuple(random), tuple(strata), *unstructured)


def _structured(call: Expression) -> Effect:
    kind = str(call.function)
    columns = [argument and argument.column for argument in call.arguments(*STRUCTURED_EFFECTS[kind])]
    if None in columns:
        raise InputError(f"{call.label} must be given a plain column. Compute it in the data.")
    return Effect(kind, str(columns[0]), tuple(map(str, columns[1:])))


def _marked(code: str, shown: str) -> tuple[str, list[list[Effect]]]:
    """Formulaic knows no `(terms | groups)`, so each is replaced by a numbered mark."""
    found: list[tuple[str, str]] = []
    while bar := re.search(r"\|\|?", plain := outline(code)):
        depths = list(accumulate((character == "(") - (character == ")") for character in plain))
        outside = [at for at, depth in enumerate(depths) if depth < depths[bar.start()]]
        start = max((at + 1 for at in outside if at < bar.start()), default=0)
        end = min((at for at in outside if at > bar.start()), default=0)
        function = re.findall(r"\w*$", plain[:start])[0]
        if not end or plain[start] != "(" or function not in ("", "us") or "|" in plain[bar.end() : end]:
            raise InputError(
                f"Cannot read the `|` in {shown!r:.200}. A random effect is written (1 | group), (1 + x | group) "
                "or (1 + x || group). For 'or', compute a column in the data."
            )
        term = (function, code[start + 1 : end])
        found += [] if term in found else [term]
        code = f"{code[: start - len(function)]}{_GROUP_MARK}({found.index(term)}){code[end + 1 :]}"
    return code, [[_unstructured(inside)] if function else _grouped(inside) for function, inside in found]


def _unstructured(code: str) -> Effect:
    columns = [Expression.parse(each.strip()).column if each.strip() else None for each in code.split("|")]
    if len(columns) != 2 or None in columns or columns[0] == columns[1]:
        raise InputError(f"us({decode_names(code)}) must be given two plain columns, as in us(visit | id).")
    return Effect("us", str(columns[0]), (str(columns[1]),))


def _grouped(code: str) -> list[Effect]:
    """As in lme4, `a/b` is `a` and `a:b`."""
    shown = f"({decode_names(code)})"
    left, _, right = code.rpartition("|")
    side, groups = _right_side(left.removesuffix("|")), _right_side(right)
    if side != RightSide(side.terms) or not side.terms or any(v.function == "s" for t in side.terms for v in t):
        raise InputError(f"Only an intercept and slopes can vary by group in {shown}. Move the rest out of it.")
    crossed = [[str(variable.column) for variable in term] for term in groups.terms if term]
    if groups != RightSide(groups.terms) or not crossed or not all(v.column for term in groups.terms for v in term):
        raise InputError(f"The groups of {shown} must be plain columns. Compute them in the data.")
    return [Effect("iid", first, tuple(others), side.terms, not left.endswith("|")) for first, *others in crossed]


def _expand(code: str, shown: str) -> list[list[str]]:
    """Each term as the code of its factors."""
    if not code.strip():
        raise InputError("The right-hand side of a formula is empty. For an intercept alone, write 1.")
    # Formulaic counts the brackets inside quotes too, so it sees a number in place of each text.
    texts = list(dict.fromkeys(found[1:-1] for found in QUOTED.findall(code)))
    code = QUOTED.sub(lambda found: f"'{texts.index(found[0][1:-1])}'", code)

    def restored(factor: str) -> str:
        return re.sub(r"'(\d+)'", lambda found: repr(texts[int(found[1])]), factor)

    try:
        is_too_large = _term_bound(DefaultFormulaParser().get_ast(code)) > 40 * limits.DESIGN_COLUMNS
        parsed = [] if is_too_large else Formulaic(code)
        terms = [[(factor.expr, factor.eval_method.value) for factor in term.factors] for term in parsed]
    except (FormulaicError, SyntaxError, ValueError, AttributeError, LookupError, TypeError, RecursionError) as error:
        reason = decode_names(str(error).split("\n")[0])
        remedy = "Put a comparison inside I(...), and a" if re.search("[<>=]", outline(code)) else "Put a"
        raise InputError(
            f"Cannot read the formula {shown!r:.200}: {reason} {remedy} name with spaces or symbols in backticks."
        ) from None
    if is_too_large:
        raise InputError(f"{shown!r:.200} expands to far over {limits.DESIGN_COLUMNS} terms. Cross fewer.")
    if any(kind == "literal" for term in terms if len(term) > 1 for _, kind in term):
        raise InputError(f"A number cannot multiply a term in {shown!r}. Write it as I(2 * z).")
    if len(terms) > limits.DESIGN_COLUMNS:
        raise InputError(f"{shown!r:.200} has over {limits.DESIGN_COLUMNS} terms. Remove some.")
    return [[restored(expr) for expr, kind in term if kind != "literal"] for term in terms]


def _term_bound(node: ASTNode | Token | None) -> float:
    """Crossing doubles the terms with each operand, so they are counted in Formulaic's own tree before it expands."""
    added = 0.0
    while isinstance(node, ASTNode) and node.operator.symbol in ("+", "-"):  # a long sum is too deep to recurse into
        added, node = added + sum(map(_term_bound, node.args[1:])), node.args[0]
    if not isinstance(node, ASTNode):
        return added + 1
    sizes = [min(_term_bound(each), 1e9) for each in node.args]
    if node.operator.symbol == "**":
        digits = str(node.args[1]) if isinstance(node.args[1], Token) else ""
        power = min(float(digits), 30) if digits.isdecimal() else 30
        return added + max(sizes[0], 2) ** max(power, 1)
    crossed = math.prod(sizes) if node.operator.symbol in ("*", ":") else 0
    return added + (crossed if node.operator.symbol == ":" else crossed + sum(sizes))
