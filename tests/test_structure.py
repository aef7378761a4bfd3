"""Rules about the source that no run would show."""

import ast
import re
from graphlib import TopologicalSorter

from support import ROOT

SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "sparsefr").rglob("*.py")
}


def imports_of(path):
    """Wherever they stand: in a function, or for the type checker alone."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            whole = [f"{node.module}.{alias.name}" for alias in node.names]
            yield from (name if name in SOURCES else node.module for name in whole)


def test_there_is_no_import_cycle():
    graph = {name: set(imports_of(path)) & set(SOURCES) for name, path in SOURCES.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(SOURCES)


def test_each_part_imports_only_those_that_the_map_lists_before_it():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/code-map.md").read_text(), re.MULTILINE)
    order = ["version", "errors", "arrays", "components"]
    order += re.findall(r"`(\w+)(?:/|\.py)", " ".join(rows))
    for name, path in SOURCES.items():
        if (own := name.split(".")[1:2]) not in ([], ["__main__"]):
            for other in set(imports_of(path)) & set(SOURCES) - {"sparsefr"}:
                assert order.index(other.split(".")[1]) <= order.index(*own), (name, other)


def test_built_in_systems_use_public_names_only():
    for path in (ROOT / "systems").glob("*.py"):
        used = {name for name in imports_of(path) if name and name.startswith("sparsefr")}
        assert used <= {
            "sparsefr",
            "sparsefr.adapters",
            "sparsefr.compiled.lanes",
            "sparsefr.equations.system",
        }, path
