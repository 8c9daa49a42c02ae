"""R-style formulas. Formulaic expands the operators; this module sorts the terms it finds."""

import ast
import re
from dataclasses import dataclass
from functools import lru_cache

from formulaic import Formula as Formulaic
from formulaic.errors import FormulaicError

from inla_me import limits
from inla_me.errors import InputError
from inla_me.spec.expression import STRUCTURED_EFFECTS, Expression, decode_names, encode_name, quoted

Term = tuple[Expression, ...]  # a product; the empty one is the intercept

_NAME_CHARACTER = r"""[^\s~+\-*/:^()|,=<>!%&`'"{}\[\]]"""
_WORD = re.compile(
    rf"""(?P<kept>'[^']*'|"[^"]*"|%in%|(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?!{_NAME_CHARACTER}))
    |`(?P<quoted>[^`]*)`
    |(?P<word>{_NAME_CHARACTER}+)(?P<call>\s*(?:\(|=(?!=)))?""",
    re.VERBOSE,
)
_RANDOM_INTERCEPT = re.compile(r"(?<!\w)\(\s*1\s*\|\s*(_[0-9a-f]*_)\s*\)")
_SYNONYMS = {"Surv": "surv", "as.factor": "factor"}
_GROUP_MARK = "group"
_MOST_OPERANDS_CROSSED = 9


@dataclass(frozen=True)
class Effect:
    kind: str  # iid, or a structured effect
    column: str


@dataclass(frozen=True)
class RightSide:
    terms: tuple[Term, ...]
    offsets: tuple[Expression, ...] = ()
    effects: tuple[Effect, ...] = ()

    @property
    def columns(self) -> tuple[str, ...]:
        variables = [*(variable for term in self.terms for variable in term), *self.offsets]
        names = [name for variable in variables for name in variable.columns]
        return tuple(dict.fromkeys(names + [effect.column for effect in self.effects]))

    @property
    def text(self) -> str:
        parts = [":".join(variable.text for variable in term) for term in self.terms if term]
        parts += [f"offset({variable.text})" for variable in self.offsets]
        parts += [
            f"(1 | {quoted(e.column)})" if e.kind == "iid" else f"{e.kind}({quoted(e.column)})" for e in self.effects
        ]
        return " + ".join(parts if () in self.terms else ["0", *parts]) or "1"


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
    sides = _encode(text).split("~")
    if len(sides) != 2 or not sides[0].strip():
        raise InputError(f"The formula {text!r:.200} needs one `~`, with the outcome on its left: y ~ x + z.")
    return _outcome(sides[0].strip()), _right_side(sides[1])


@lru_cache(maxsize=256)
def parse_right_side(text: str) -> RightSide:
    encoded = _encode(text).strip().removeprefix("~")
    if "~" in encoded:
        raise InputError(f"{text!r:.200} must be a right-hand side alone, such as 'age + sex'.")
    return _right_side(encoded)


def _encode(text: str) -> str:
    if len(text) > limits.FORMULA_CHARACTERS:
        raise InputError(f"A formula may have {limits.FORMULA_CHARACTERS:,} characters; shorten this one.")

    def encode_word(match: re.Match[str]) -> str:
        if match["kept"]:
            return match["kept"]
        if match["call"]:
            word = match["word"].removeprefix("np.")
            if word == _GROUP_MARK or word.startswith("_"):
                raise InputError(f"The function {word!r} is not allowed in a formula. Remove it.")
            return _SYNONYMS.get(word, word) + match["call"].strip()
        if match["word"] == ".":
            raise InputError("`.` is not supported in a formula. Name the columns.")
        return encode_name(match["word"] or match["quoted"].strip())

    # R's power is `^`, which Python would read as exclusive or.
    return " ".join(_WORD.sub(encode_word, text).replace("^", "**").split("\n"))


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
    marked = _RANDOM_INTERCEPT.sub(rf"{_GROUP_MARK}(\1)", code)
    if "|" in re.sub(r"'[^']*'|\"[^\"]*\"", "", marked):
        raise InputError(
            f"Cannot fit the random effect in {shown!r}: only random intercepts on one column, written "
            "(1 | group), are supported. For nested groups, add a column that names the inner group."
        )
    terms, offsets, effects = [], [], []
    for factors in _expand(marked, shown):
        if len(factors) == 1 and factors[0].startswith(f"{_GROUP_MARK}("):
            effects.append(Effect("iid", decode_names(factors[0][len(_GROUP_MARK) + 1 : -1])))
            continue
        if any(factor.startswith(f"{_GROUP_MARK}(") for factor in factors):
            raise InputError(f"A random intercept cannot be part of an interaction, as in {shown!r}. Add it with +.")
        term = tuple(Expression.parse(factor) for factor in factors)
        special = [variable for variable in term if variable.function in ("offset", *STRUCTURED_EFFECTS)]
        if not special:
            terms.append(term)
        elif len(term) > 1:
            raise InputError(f"{special[0].label} cannot be part of an interaction. Add it with +.")
        elif term[0].function == "offset":
            offsets.append(term[0].only_argument())
        elif column := term[0].only_argument().column:
            effects.append(Effect(str(term[0].function), column))
        else:
            raise InputError(f"{term[0].label} must be given a plain column. Compute it in the data.")
    return RightSide(tuple(terms), tuple(offsets), tuple(effects))


def _expand(code: str, shown: str) -> list[list[str]]:
    """Each term as the code of its factors."""
    if not code.strip():
        raise InputError("The right-hand side of a formula is empty. For an intercept alone, write 1.")
    _refuse_explosion(code, shown)
    try:
        parsed = Formulaic(code)
        terms = [[(factor.expr, factor.eval_method.value) for factor in term.factors] for term in parsed]
    except (FormulaicError, SyntaxError, ValueError, AttributeError, LookupError, TypeError, RecursionError) as error:
        reason = decode_names(str(error).split("\n")[0])
        raise InputError(
            f"Cannot read the formula {shown!r:.200}: {reason} Put a name with spaces or symbols in backticks."
        ) from None
    if any(kind == "literal" for term in terms if len(term) > 1 for _, kind in term):
        raise InputError(f"A number cannot multiply a term in {shown!r}. Write it as I(2 * z).")
    if len(terms) > limits.DESIGN_COLUMNS:
        raise InputError(f"{shown!r:.200} has over {limits.DESIGN_COLUMNS} terms. Remove some.")
    return [[expr for expr, kind in term if kind != "literal"] for term in terms]


def _refuse_explosion(code: str, shown: str) -> None:
    """Crossing doubles the terms with each operand, so bound it before Formulaic expands it."""
    outline = code
    for _ in range(limits.MODEL_FILE_DEPTH):
        outline = re.sub(r"\w+\([^()]*\)|(?<=\w\()\([^()]*\)", "v", outline)
    try:
        tree = ast.parse(outline.replace(":", "@").replace("%in%", "@").strip(), mode="eval").body
        size = _term_bound(tree)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        size = 2 ** min(outline.count("*"), 60) if outline.count("*") > _MOST_OPERANDS_CROSSED else 0
    if size > 40 * limits.DESIGN_COLUMNS:
        raise InputError(f"{shown!r:.200} expands to far over {limits.DESIGN_COLUMNS} terms. Cross fewer.")


def _term_bound(node: ast.expr) -> float:
    if isinstance(node, ast.UnaryOp):
        return _term_bound(node.operand)
    if not isinstance(node, ast.BinOp):
        return 1
    left, right = _term_bound(node.left), _term_bound(node.right)
    if isinstance(node.op, ast.Pow):
        power = node.right.value if isinstance(node.right, ast.Constant) else 1
        return min(max(left, 2), 1e9) ** min(power, 30) if isinstance(power, int | float) else left
    if isinstance(node.op, ast.Mult):
        return left + right + left * right
    return left * right if isinstance(node.op, ast.MatMult) else left + right
