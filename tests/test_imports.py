"""Imports run one way. Those inside functions and under `TYPE_CHECKING` count too."""

import ast
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import pyomo_adc


def imports(root):
    """By module of the package at `root`, the modules of it that it imports."""
    paths = {}
    for path in root.rglob("*.py"):
        name = ".".join(path.relative_to(root.parent).with_suffix("").parts)
        paths[name.removesuffix(".__init__")] = path
    found = {}
    for module, path in paths.items():
        package = ".".join(path.parent.relative_to(root.parent).parts)
        names = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                names.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                source = resolve_name("." * node.level + (node.module or ""), package)
                members = [f"{source}.{alias.name}" for alias in node.names]
                names.update(member if member in paths else source for member in members)
        found[module] = names & paths.keys()
    return found


def circle(modules):
    """A circle among the modules, or among the top packages; None if there is none."""
    packages = defaultdict(set)
    for module, names in modules.items():
        packages[_top(module)] |= set(map(_top, names)) - {_top(module)}
    for graph in (modules, packages):
        try:
            TopologicalSorter(graph).prepare()
        except CycleError as error:
            return error.args[1]
    return None


def _top(module):
    return ".".join(module.split(".")[:2])


def test_no_package_has_an_import_circle():
    modules = imports(Path(pyomo_adc.__file__).parent)
    assert "pyomo_adc.reading.reader" in modules["pyomo_adc.reading.term"]
    assert circle(modules) is None


@pytest.mark.parametrize(
    "sources",
    [
        {"a": "import top.b", "b": "if TYPE_CHECKING:\n    from top.a import A"},
        {"a": "from top import b", "b": "def f():\n    from . import a"},
        {"a/x": "import top.b.x", "a/y": "", "b/x": "", "b/y": "import top.a.y"},
    ],
    ids=["for types", "in a function", "between packages"],
)
def test_a_circle_is_found(sources, tmp_path):
    for name, source in sources.items():
        path = tmp_path / "top" / f"{name}.py"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(source)
    assert set(circle(imports(tmp_path / "top"))) == {"top.a", "top.b"}
