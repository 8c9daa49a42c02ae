"""R code from the templates."""

from functools import cache
from typing import Any

import jinja2
import numpy as np

from inla_me.resources import resource_folder


def _r_literal(value: Any) -> str:
    """Numbers only: this is how values reach R code, and text would raise here."""
    if isinstance(value, bool):
        return "TRUE" if value else "FALSE"
    if np.ndim(value):
        items = [_r_literal(item) for item in value]
        # R's parser limits the length of a line that it reads from a console.
        return "c(" + ",\n      ".join(", ".join(items[at : at + 20]) for at in range(0, len(items), 20)) + ")"
    return repr(value + 0 if isinstance(value, int) else float(value + 0)).removesuffix(".0")


@cache
def environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(resource_folder("r_templates")),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["r"] = _r_literal
    return environment


def render(template: str, **context: Any) -> str:
    return environment().get_template(f"{template}.R.j2").render(**context)
