"""Imports follow the data one way, as docs/architecture.md draws it."""

import ast
from pathlib import Path

import networkx as nx
import pytest

ROOT = Path(__file__).parents[1]
# Each may import from those before it.
LAYERS = (
    *("arrays", "errors", "thresholds", "findings", "grid", "readings", "contracts", "files", "estimator"),
    *("methods", "results", "handover", "plots", "report", "result", "estimation", "compare", "identify"),
    *("online", "simulation", "planning", "fleet", "cli", "demo"),
)
STAGES = ("model", "solver", "calibration", "faults", "assessment")


def imports(path):
    """Each module that the file takes names from, anywhere in it."""
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    sources = [node for node in nodes if isinstance(node, ast.ImportFrom)]
    modules = {node.module for node in sources}
    modules |= {f"{node.module}.{a.name}" for node in sources for a in node.names}
    return modules | {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}


def imported_from(path, layers):
    starts = tuple(f"pp_lineid.{layer}." for layer in layers)
    return [name for name in imports(path) if f"{name}.".startswith(starts)]


def files_of(layer):
    return [*ROOT.glob(f"pp_lineid/{layer}.py"), *ROOT.glob(f"pp_lineid/{layer}/**/*.py")]


@pytest.mark.parametrize("layer", LAYERS)
def test_no_layer_imports_a_later_one(layer):
    assert files_of(layer)
    for path in files_of(layer):
        assert not imported_from(path, LAYERS[LAYERS.index(layer) + 1 :]), path
        assert not [name for name in imports(path) if name.startswith("lab_interface")], path


def test_every_module_has_its_layer():
    assert {path.stem for path in ROOT.glob("pp_lineid/[a-z]*") if path.suffix in ("", ".py")} == {*LAYERS}


@pytest.mark.parametrize("stage", STAGES)
def test_no_stage_of_the_estimator_imports_a_later_one(stage):
    later = [f"estimator.{name}" for name in (*STAGES[STAGES.index(stage) + 1 :], "run")]
    for path in files_of(f"estimator/{stage}"):
        assert not imported_from(path, later), path


@pytest.mark.parametrize("package", ["pp_lineid", "lab_interface"])
def test_no_imports_go_in_a_circle(package):
    paths = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in ROOT.glob(f"{package}/**/*.py")}
    graph = nx.DiGraph(
        (name, other) for name, path in paths.items() for other in imports(path) & paths.keys()
    )
    assert len(graph) > 30
    assert [part for part in nx.strongly_connected_components(graph) if len(part) > 1] == []


def test_the_numerics_never_see_pandapower():
    for path in files_of("estimator") + files_of("methods"):
        assert not [name for name in imports(path) if name.startswith("pandapower")], path
