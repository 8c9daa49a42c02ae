"""Fits as HTML. Templates escape every value, so the user's text stays text."""

from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from inla_me.analyses.headline import Findings
from inla_me.output import prose, text
from inla_me.output.paper_table import paper_table
from inla_me.results import describe
from inla_me.results.crosscheck import unchecked_sentence
from inla_me.results.result import Result


class _Bytecode(jinja2.FileSystemBytecodeCache):
    def dump_bytecode(self, bucket: jinja2.bccache.Bucket) -> None:
        with suppress(OSError):  # the package may be installed read-only
            super().dump_bytecode(bucket)


@cache
def _environment() -> jinja2.Environment:
    # Compiling the templates takes longer than filling them, so they are kept where Python keeps its own bytecode.
    kept = Path(__file__).with_name("__pycache__")
    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        bytecode_cache=_Bytecode(str(kept), f"%s.jinja-{jinja2.__version__}"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def render(template: str, result: Result, **more: Any) -> str:
    shared = {
        "result": result,
        "title": prose.title_of(result, {}),
        "unchecked": unchecked_sentence(result),
        "subtitle": text.subtitle_of(result, {}),
        "sentences": describe.model_sentences(result.problem),
        "counts": describe.counts_sentence(result.problem),
        "size": describe.size_phrase(result.problem),
        "engine": describe.engine_sentence(result),
        "versions": describe.versions_sentence(result),
    }
    return _environment().get_template(f"{template}.html.j2").render(shared | more)


def notebook_html(findings: Findings) -> str:
    main, obstacle, result = findings.main, findings.obstacle, findings.main.result
    effects = paper_table(main, {"": main.effects}, {}).cells
    return render("notebook", result, effects=effects, obstacle=obstacle, parameters=text.parameter_table(result))
