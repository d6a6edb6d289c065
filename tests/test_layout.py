"""Imports point one way: down the layers, and never in a circle."""

import ast
import graphlib
import re
from pathlib import Path

import jaxcg

ROOT = Path(jaxcg.__file__).parent
# From the top. Whatever is not listed is a door.
LAYERS = {"__main__": 0, "bench": 0, "problems": 1, "_drivers": 3, "_inputs": 4, "_programs": 5}
LAYERS |= {"_engine": 6, "methods": 7, "line_searches": 8, "restarts": 8, "_core": 9}
DOORS = 2
MODULES = {
    ".".join(("jaxcg", *path.relative_to(ROOT).with_suffix("").parts)).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}


def imports(module):
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in MODULES)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            for name in (f"{node.module}.{alias.name}" for alias in node.names if node.module in MODULES):
                yield name if name in MODULES else node.module


def layer(module):
    return LAYERS.get((*module.split("."), "")[1], DOORS)


def test_imports_point_down():
    assert len(MODULES) > 50
    assert [(module, other) for module in MODULES for other in imports(module) if layer(other) < layer(module)] == []


def test_no_imports_go_in_a_circle():
    graphlib.TopologicalSorter({module: set(imports(module)) - {module} for module in MODULES}).prepare()


def test_what_is_unstable_in_jax_is_used_in_one_file():
    unstable = re.compile(r"jax\.(experimental|extend|_src|__version)|jaxlib\.version|[\"']xla_")
    users = [module for module, path in MODULES.items() if unstable.search(path.read_text(encoding="utf-8"))]
    assert users == ["jaxcg._core._unstable"]
