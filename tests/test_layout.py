"""Imports run one way."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import defaultcycle

ROOT = Path(defaultcycle.__file__).parent
FLOORS = {"__main__": 7, "__init__": 7, "cli": 6, "report": 5, "validation": 4, "models": 3, "loss": 2}
FLOORS |= {"distributions": 1, "migration": 1}


def imports():
    graph = {}
    for path in ROOT.rglob("*.py"):
        found = graph[".".join(path.relative_to(ROOT.parent).with_suffix("").parts)] = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                found |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                found |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
    return graph


def floor(module):
    return FLOORS.get(module.split(".")[1], 0)


def test_no_module_imports_from_above():
    for module, names in imports().items():
        for name in names:
            assert not name.startswith("defaultcycle.") or floor(name) <= floor(module), (module, name)
            assert not name.startswith("statsmodels") or floor(module) >= 3, (module, name)


def test_there_is_no_cycle():
    graph = imports()
    assert set(TopologicalSorter(graph).static_order()) >= set(graph)
