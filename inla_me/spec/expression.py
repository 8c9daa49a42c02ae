"""One variable of a formula: a column, or arithmetic and listed functions of columns.

Formula libraries hand such expressions to Python's `eval`. We walk their syntax trees instead, so that a
model file can never run code.
"""

import ast
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from inla_me.errors import InputError, suggest

ELEMENTWISE: dict[str, Callable[[Any], Any]] = {
    "I": np.positive,
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos")},
}
# These learn from the data: a mean and an SD, ranks, or knots.
STATEFUL = ("center", "scale", "scores", "poly", "bs", "cr", "ns", "s", "cut")
# Each with the columns that it takes.
STRUCTURED_EFFECTS = {
    "rw1": ("x",),
    "rw2": ("x",),
    "ar1": ("x",),
    "besag": ("x",),
    "bym2": ("x",),
    "matern": ("east", "north"),
}
FACTORS = ("C", "factor", "ordered")
FUNCTIONS = (*ELEMENTWISE, *STATEFUL, *FACTORS, "c", "first", "offset", "strata", "surv", "cbind", *STRUCTURED_EFFECTS)

OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_STRUCTURE = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.Name, ast.Load, ast.keyword)
_MOST_NODES = 200
_SWITCHES = ("right", "raw", "ordered")

# In parsed text a column is `_hex_`, its name's UTF-8 bytes, so that any name is a safe identifier.
_ENCODED = re.compile(r"\b_([0-9a-f]*)_\b")


def encode_name(name: str) -> str:
    return f"_{name.encode(errors='replace').hex()}_"


def decode_names(text: str) -> str:
    return _ENCODED.sub(lambda match: bytes.fromhex(match[1]).decode(errors="replace"), text)


def quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


@dataclass(frozen=True)
class Expression:
    code: str  # with encoded names
    tree: ast.expr = field(compare=False, repr=False)

    @classmethod
    def parse(cls, code: str) -> "Expression":
        try:
            tree = ast.parse(code, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise InputError(f"Cannot read {decode_names(code)!r} in the formula. Check its brackets.") from None
        expression = cls(code, tree)
        nodes = list(ast.walk(tree))
        if len(nodes) > _MOST_NODES:
            raise InputError(f"{expression.label:.60}... is too long. Compute it as a column of the data.")
        for node in nodes:
            expression._check(node)
        return expression

    @classmethod
    def of(cls, tree: ast.expr) -> "Expression":
        return cls(ast.unparse(tree), tree)

    def _check(self, node: ast.AST) -> None:
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            if node.func.id not in FUNCTIONS:
                raise InputError(
                    f"The function {node.func.id!r} in {self.label} is not allowed in a formula. "
                    f"{suggest(node.func.id, FUNCTIONS)} Or compute it as a column of the data."
                )
        elif isinstance(node, ast.Constant) and isinstance(node.value, str | int | float):
            return
        elif not isinstance(node, _STRUCTURE) and type(node) not in OPERATORS:
            raise InputError(
                f"{self.label} is not allowed: a formula holds only column names, numbers, arithmetic, "
                "comparisons and the listed functions. Compute it as a column of the data."
            )

    @cached_property
    def label(self) -> str:
        return decode_names(self.code)

    @property
    def text(self) -> str:
        """As it could be written in a formula."""
        return _ENCODED.sub(lambda match: quoted(decode_names(match[0])), self.code)

    @cached_property
    def columns(self) -> tuple[str, ...]:
        # `Inf` among breaks, and the TRUE or FALSE of a switch, are no columns.
        settings = [
            node
            for node in ast.walk(self.tree)
            if (isinstance(node, ast.keyword) and node.arg in _SWITCHES)
            or (isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == "c")
        ]
        words = {id(inner) for node in settings for inner in ast.walk(node)}
        names = (node.id for node in ast.walk(self.tree) if isinstance(node, ast.Name) and id(node) not in words)
        return tuple(dict.fromkeys(decode_names(name) for name in names if _ENCODED.fullmatch(name)))

    @property
    def column(self) -> str | None:
        """The column's name, if that is all there is."""
        return self.label if isinstance(self.tree, ast.Name) else None

    @property
    def function(self) -> str | None:
        tree = self.tree
        return tree.func.id if isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name) else None

    @property
    def is_comparison(self) -> bool:
        return self.only_argument().is_comparison if self.function == "I" else isinstance(self.tree, ast.Compare)

    def arguments(self, *names: str, optional: int = 0) -> list["Expression | None"]:
        """A call's arguments, matched to `names`, of which the last `optional` may be left out."""
        assert isinstance(self.tree, ast.Call)
        given = dict(zip(names, self.tree.args, strict=False))
        given |= {keyword.arg or "": keyword.value for keyword in self.tree.keywords}
        complete = len(given) == len(self.tree.args) + len(self.tree.keywords)
        if not complete or not set(names[: len(names) - optional]) <= given.keys() <= set(names):
            raise InputError(f"Cannot use {self.label}. Write it as {self.function}({', '.join(names)}).")
        return [Expression.of(given[name]) if name in given else None for name in names]

    def all_arguments(self) -> list["Expression"]:
        assert isinstance(self.tree, ast.Call)
        if self.tree.keywords or not self.tree.args:
            raise InputError(f"Cannot use {self.label}. List columns in its brackets, and nothing else.")
        return [Expression.of(argument) for argument in self.tree.args]

    def only_argument(self) -> "Expression":
        (argument,) = self.arguments("x")
        assert argument is not None
        return argument
