"""Writes docs/reference.md from the docstrings of everything public, and from the model file's schema."""

import dataclasses
import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import inla_me as me
from inla_me.spec.schema import json_schema

PAGE = Path(__file__).with_name("reference.md")
_FIRST = ("Model", "Covariate", "Fit", "Comparison", "Sensitivity", "Simulation", "simulate", "fit_batch")
_PRIORS = ("Normal", "Gamma", "LogNormal", "Beta", "Fixed")
_MADE_FOR_YOU = ("Fit", "Distribution", "Sensitivity", "Simulation")


def arguments(thing: Any) -> list[inspect.Parameter]:
    if dataclasses.is_dataclass(thing):
        names = [field.name for field in dataclasses.fields(thing) if field.repr and not field.name.startswith("_")]
        return [inspect.signature(thing).parameters[name] for name in names]
    if (
        not callable(thing)
        or thing in (me.Fit, me.Covariate, me.Distribution)
        or (inspect.isclass(thing) and issubclass(thing, Exception))
    ):
        return []
    return [each for name, each in inspect.signature(thing).parameters.items() if name != "self"]


def public_things() -> Iterator[tuple[str, Any]]:
    for name in dict.fromkeys([*_FIRST, *_PRIORS, *(name for name in me.__all__ if not name.startswith("_"))]):
        thing = getattr(me, name)
        yield name, thing
        if inspect.isclass(thing) and name not in _PRIORS and name != "Covariate":
            members = (key for key in vars(thing) if not key.startswith("_"))
            yield from ((f"{name}.{key}", getattr(thing, key)) for key in members)


def _call(name: str, thing: Any) -> str:
    bare = [each.replace(annotation=each.empty) for each in arguments(thing)]
    return name + str(inspect.Signature(bare)).replace("'", '"')


def _text(docstring: str) -> str:
    """With its `Args:` or `Attributes:` as a list."""
    docstring = re.sub(r"^Args:\n", "", docstring, flags=re.M).replace("Attributes:\n", "Attributes:\n\n")
    return re.sub(r"^    (\**\w+):", r"- `\1`:", docstring, flags=re.M).replace("\n        ", "\n  ")


def _keys(schema: dict[str, Any]) -> str:
    return "\n".join(
        f"- `{key}`: {' '.join(each['description'].split())}" for key, each in schema["properties"].items()
    )


def page() -> str:
    schema = json_schema()
    blocks = [
        "# Reference",
        "Everything public in `inla_me`. `python docs/make_reference.py` writes this page from the docstrings.",
    ]
    for name, thing in public_things():
        is_called = not isinstance(thing, property | cached_property) and name not in _MADE_FOR_YOU
        is_called &= not inspect.isclass(thing) or bool(arguments(thing))
        blocks += [f"{'###' if '.' in name else '##'} {name}", *[f"`{_call(name, thing)}`"] * is_called]
        blocks.append(_text(inspect.getdoc(thing) or ""))
        if name == "Model":
            blocks += ["The keys of a model file:", _keys(schema)]
        elif name == "Covariate":
            blocks.append(_keys(schema["$defs"]["_CovariateKeys"]))
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
