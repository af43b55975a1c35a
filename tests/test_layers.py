"""Imports follow the data one way, as docs/architecture.md draws it."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# Each may import from those before it.
LAYERS = (
    *("arrays", "errors", "findings", "grid", "readings", "files", "estimator", "methods", "results"),
    *("plots", "report", "estimation", "compare", "identify", "online", "fleet", "cli"),
)


def imports(path):
    """Each module that the file takes names from, anywhere in it."""
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    sources = [node for node in nodes if isinstance(node, ast.ImportFrom)]
    modules = {node.module for node in sources}
    modules |= {f"pp_lineid.{a.name}" for node in sources if node.module == "pp_lineid" for a in node.names}
    return modules | {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}


def files_of(layer):
    return [*ROOT.glob(f"pp_lineid/{layer}.py"), *ROOT.glob(f"pp_lineid/{layer}/**/*.py")]


@pytest.mark.parametrize("layer", LAYERS)
def test_no_layer_imports_a_later_one(layer):
    later = {f"pp_lineid.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :]} | {"lab_interface"}
    if layer == "results":  # to_html hands the result on
        later.remove("pp_lineid.report")
    assert files_of(layer)
    for path in files_of(layer):
        assert not [name for name in imports(path) if name.startswith(tuple(later))], path


def test_the_numerics_never_see_pandapower():
    for path in files_of("estimator") + files_of("methods"):
        assert not [name for name in imports(path) if name.startswith("pandapower")], path
