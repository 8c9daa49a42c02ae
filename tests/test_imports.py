"""Imports run one way."""

import ast

import pytest

from support import ROOT

PACKAGE = ROOT / "inla_me"
ENGINES = ("inla_me.engines.builtin", "inla_me.engines.rinla")
FORBIDDEN = {
    "engines/builtin": ("inla_me.engines.rinla", "inla_me.engines.select", "inla_me.results"),
    "engines/rinla": ("inla_me.engines.builtin", "inla_me.engines.select", "inla_me.results"),
    "results": (*ENGINES, "inla_me.opinion", "inla_me.checks", "inla_me.fitting"),
    "checks": (*ENGINES, "inla_me.fitting", "inla_me.analyses"),
    "analyses": ENGINES,
    "opinion": (*ENGINES, "inla_me.checks"),
    **dict.fromkeys(("design", "distributions", "integrate"), (*ENGINES, "inla_me.results")),
    "sample": ("inla_me.engines", "inla_me.results", "inla_me.design", "inla_me.integrate"),
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("folder", FORBIDDEN)
def test_a_layer_imports_nothing_above_or_beside_it(folder):
    paths = sorted((PACKAGE / folder).rglob("*.py"))
    assert paths
    assert not [(path.name, name) for path in paths for name in imported(path) if name.startswith(FORBIDDEN[folder])]
