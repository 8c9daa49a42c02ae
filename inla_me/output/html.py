"""Fits as HTML. Templates escape every value, so the user's text stays text."""

from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from inla_me.results import describe
from inla_me.results.result import Result
from inla_me.results.summary import tabulate


@cache
def _environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )


def render(template: str, result: Result, **more: Any) -> str:
    return (
        _environment()
        .get_template(f"{template}.html.j2")
        .render(
            result=result,
            sentences=describe.model_sentences(result.problem),
            counts=describe.counts_sentence(result.problem),
            engine=describe.engine_sentence(result),
            versions=describe.versions_sentence(result),
            summary=tabulate(result.posterior.marginals),
            **more,
        )
    )
