"""A formula's parts in a reader's words."""

import ast
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from inla_me.arrays import Bools
from inla_me.design.problem import Problem
from inla_me.design.terms.bases import inside_of
from inla_me.results.census import Census
from inla_me.results.measure import causes_of, logarithm_in, unwrapped
from inla_me.spec.checks import right_sides
from inla_me.spec.expression import FACTORS, Expression
from inla_me.spec.formula import Effect, Outcome, Term, parse_formula

Labels = Mapping[str, str]

_MOST_GRADES_NAMED = 7
# Each with how tightly it binds.
_SIGNS: dict[type[ast.AST], tuple[str, int]] = {
    **{ast.Eq: ("=", 0), ast.NotEq: ("≠", 0), ast.Lt: ("<", 0), ast.LtE: ("≤", 0), ast.Gt: (">", 0), ast.GtE: ("≥", 0)},
    **{ast.Add: ("+", 1), ast.Sub: ("−", 1), ast.Mult: ("×", 2), ast.Div: ("/", 2)},
}
_TIGHTEST = 4
_POWERS = {"2": "²", "3": "³"}
_FUNCTIONS = {
    "log": "the logarithm of {}",
    "log2": "the base-2 logarithm of {}",
    "log10": "the base-10 logarithm of {}",
    "log1p": "the logarithm of 1 + {}",
    "exp": "the exponential of {}",
    "sqrt": "the square root of {}",
    "abs": "the absolute value of {}",
    "sin": "the sine of {}",
    "cos": "the cosine of {}",
    "center": "centred {}",
    "scale": "standardised {}",
    "poly": "a polynomial in {}",
    "bs": "a cubic spline of {}",
    "ns": "a natural cubic spline of {}",
    "cr": "a natural cubic spline of {}",
    "s": "a penalised spline of {}",
    "cut": "categories of {}",
    "first": "{} in the subject's earliest row",
    **dict.fromkeys(FACTORS, "{}"),
}
_SIZES = {
    **dict.fromkeys(("bs", "ns", "cr"), "{} degrees of freedom"),
    **{"poly": "degree {}", "s": "{} knots", "cut": "{} equal intervals"},
}
_STRUCTURED = {
    "rw1": "a first-order random walk over {}",
    "rw2": "a second-order random walk over {}",
    "ar1": "a first-order autoregression over {}",
    "besag": "an intrinsic conditional autoregression over the areas of {}",
    "bym2": "a BYM2 effect over the areas of {}",
    "matern": "a Matérn field over {}",
}


def in_words(items: Iterable[str], last_word: str = "and") -> str:
    *others, last = [*items] or [""]
    return f"{', '.join(others)} {last_word} {last}" if others else last


def counted(count: float, noun: str, plural: str = "") -> str:
    return f"{count:,.0f} {noun if count == 1 else plural or noun + 's'}"


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def spoken(expression: Expression, labels: Labels, binding: int = 0) -> str:
    """In brackets if it binds less tightly than its place needs."""

    def inner(node: ast.expr, needed: int) -> str:
        return spoken(Expression.of(node), labels, needed)

    expression = unwrapped(expression)
    match expression.tree:
        case ast.Constant(value=value):
            return str(value)
        case ast.UnaryOp(op=op, operand=operand):
            text, own = ("−" if isinstance(op, ast.USub) else "") + inner(operand, 3), 2
        case ast.BinOp(left=left, op=ast.Pow(), right=right):
            power = inner(right, _TIGHTEST)
            text, own = inner(left, _TIGHTEST) + _POWERS.get(power, f" to the power {power}"), 3
        case ast.BinOp(left=left, op=op, right=right) | ast.Compare(left=left, ops=[op], comparators=[right]):
            sign, own = _SIGNS[type(op)]
            text = f"{inner(left, max(own, 1))} {sign} {inner(right, own + 1)}"
        case ast.Call():
            pattern = _FUNCTIONS.get(str(expression.function), f"the {expression.function} of {{}}")
            text, own = pattern.format(spoken(inside_of(expression), labels, 3)) + _settings(expression), 1
        case _:
            return labels.get(expression.label, expression.label)
    return f"({text})" if own < binding else text


def _settings(call: Expression) -> str:
    """A basis's size, or its knots."""
    assert isinstance(call.tree, ast.Call)
    given = [*call.tree.args[1:], *(each.value for each in call.tree.keywords if each.arg != "x")]
    if call.function not in _SIZES or not given:
        return ""
    setting = Expression.of(given[0])
    if setting.function != "c":
        return f" ({_SIZES[call.function].format(setting.label)})" if setting.label.isdigit() else ""
    points = [each.label for each in setting.all_arguments()]
    return f" (cut at {in_words(points[1:-1])})" if call.function == "cut" else f" (knots at {in_words(points)})"


def spoken_term(term: Term, labels: Labels) -> str:
    parts = in_words(f"{'an indicator of ' if part.is_comparison else ''}{spoken(part, labels)}" for part in term)
    return f"the interaction of {parts}" if len(term) > 1 else parts


def spoken_effect(effect: Effect, labels: Labels) -> str:
    names = [labels.get(column, column) for column in effect.columns]
    if effect.kind != "iid":
        return _STRUCTURED.get(effect.kind, f"an effect of kind {effect.kind} over {{}}").format(in_words(names))
    groups = names[0] if len(names) == 1 else f"combination of {in_words(names)}"
    slopes = [spoken_term(term, labels) for term in effect.terms if term]
    parts = ["a random intercept"] if () in effect.terms else []
    if slopes:
        parts.append(f"a random slope of {slopes[0]}" if len(slopes) == 1 else f"random slopes of {in_words(slopes)}")
    text = f"{' and '.join(parts)} for each {groups}"
    if len(effect.terms) == 1:
        return text
    return f"{text}, {'correlated' if effect.is_correlated else 'independent'}"


def spoken_subscript(problem: Problem, text: str, labels: Labels) -> str:
    """What stands in a parameter's brackets, such as `log(x):g[T.b]`."""
    parts = {part for side in right_sides(problem.spec) for term in side.terms for part in term}
    words = {**labels, **{part.label: spoken(part, labels) for part in parts}, "Intercept": "the intercept"}
    names = "|".join(map(re.escape, sorted(words, key=len, reverse=True)))
    pieces = re.compile(rf"(?<!\w)(?P<name>{names})(?!\w)|\[(?:T\.)?(?P<level>[^\]]*\]?)\]|(?P<sign>:|, | \| )")
    signs = {":": " × ", ", ": " and ", " | ": " where "}

    def in_plain(found: re.Match[str]) -> str:
        if found["name"]:
            return words[found["name"]]
        return signs[found["sign"]] if found["sign"] else f" ({found['level']})"

    return pieces.sub(in_plain, text)


def cause_name(cause: str) -> str:
    return f"cause {cause}" if cause.lstrip("-").replace(".", "").isdigit() else cause


@dataclass(frozen=True)
class OutcomeWords:
    name: str  # as it follows "regression of"
    subject: str  # as it follows "odds ratios for"
    coding: str = ""  # a sentence on which values mean what
    is_evident: bool = True  # whether the direction of an effect goes without saying


def outcome_words(problem: Problem, labels: Labels) -> OutcomeWords:
    outcome, family = parse_formula(problem.spec.formula)[0], problem.design.outcome.family
    name, census = spoken(outcome.value, labels), Census(problem)
    if problem.spec.outcome_errors == "classical":  # the effects are in the true outcome's units
        name = labels.get(str(problem.spec.outcome_validation), str(problem.spec.outcome_validation))
    if outcome.event:
        return _survival_words(census, outcome, labels)
    if family.grades:
        order = " < ".join(family.grades)
        brief = order if len(family.grades) <= _MOST_GRADES_NAMED else f"{family.grades[0]} to {family.grades[-1]}"
        coding = f"The categories of {name} were ordered {order}."
        return OutcomeWords(name, f"higher {name} ({brief})", coding, is_evident=False)
    if logarithm := logarithm_in(problem):
        inside = spoken(logarithm.only_argument(), labels)
        return OutcomeWords(name, f"1 + {inside}" if logarithm.function == "log1p" else inside)
    if outcome.failures:
        name = f"{name} against {spoken(outcome.failures, labels)}"
    elif (trials := problem.spec.trials) is not None:
        name = f"{name} out of {labels.get(trials, trials) if isinstance(trials, str) else f'{trials:g}'}"
    elif census.has_events and (column := _plain_column(outcome.value)):
        event, other = (_labels_in(problem, column, census.recorded.value == code) for code in (1, 0))
        coding = f"The event was {name} = {event}, against {other}."
        if (event, other) != ("1", "0"):
            return OutcomeWords(name, f"{name} ({event} vs {other})", coding, _is_yes(event))
        return OutcomeWords(name, name, coding)
    return OutcomeWords(name, name)


def _is_yes(label: str) -> bool:
    return label.casefold() in ("1", "yes", "y", "true", "t")


def _plain_column(expression: Expression) -> str | None:
    expression = unwrapped(expression)
    return (inside_of(expression) if expression.function in FACTORS else expression).column


def _labels_in(problem: Problem, column: str, rows: Bools) -> str:
    factor = problem.table.factor(column)
    return in_words((factor.levels[code] for code in np.unique(factor.codes[rows]) if code >= 0), "or")


def _survival_words(census: Census, outcome: Outcome, labels: Labels) -> OutcomeWords:
    assert outcome.event and census.recorded.event is not None
    problem, status, column = census.problem, spoken(outcome.event, labels), _plain_column(outcome.event)
    clock, is_seen = spoken(outcome.value, labels), ~np.isnan(census.recorded.value)
    time = "the time" if clock.casefold() == "time" else f"the time ({clock})"
    if column is None:
        return OutcomeWords(f"{time} to the event {status}", f"the event {status}")
    event, censored = (_labels_in(problem, column, is_seen & ((census.recorded.event > 0) == x)) for x in (True, False))
    censoring = f"; {status} = {censored} meant censored" if censored.casefold() not in ("", "censored") else ""
    if causes := causes_of(problem):
        names = in_words(map(cause_name, causes))
        coding = f"The competing events were {names}, as given by {status}{censoring}."
        return OutcomeWords(f"{time} to the first of {len(causes)} competing events", names, coding)
    subject = f"the event {status}" if _is_yes(event) else f"the event {status} = {event}"
    return OutcomeWords(f"{time} to an event", subject, f"The event was {status} = {event}{censoring}.", _is_yes(event))


def listed(items: Sequence[str]) -> str:
    """Punctuated so that an item's own list, or its "of", does not take in the next."""
    if len(items) > 1 and any(", " in item or " and " in item for item in items[:-1]):
        return f"{'; '.join(items[:-1])}; and {items[-1]}"
    if len(items) > 1 and " of " in items[-2]:
        return f"{', '.join(items[:-1])}, and {items[-1]}"
    return in_words(items)
