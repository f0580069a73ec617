"""Imports point one way, the lower layers stay pure, and the public surface is documented."""

import ast
import dataclasses
import inspect
import re
import subprocess
import sys
import textwrap
from collections import Counter
from pathlib import Path

import pytest
from folders import ROOT

import jaxisrs as ji

PACKAGE = Path(ji.__file__).parent
LAYERS = [
    {"constants", "errors"},
    {"text"},
    {"numerics"},
    {"link"},
    {"raman"},
    {"line"},
    {"nli"},
    {"snr"},
    {"design", "calibration"},
    {"batch"},
    {"io"},
    {"plot", "examples", "cache"},
    {"_api", *ji.__all__},
    {"cli"},
    {"__main__"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer} | {"__init__": -1, "__version__": -1}
MODULES = {path: path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")}


def nodes_of(path):
    return ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def imported_layers(path):
    for node in nodes_of(path):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = (f"{prefix}{alias.name}.__init__".split(".") for alias in node.names)
            yield from (name[1] for name in names if name[0] == "jaxisrs")


def test_imports_point_one_way():
    edges = {(own, other) for path, own in MODULES.items() if own != "__init__" for other in imported_layers(path)}
    assert ("snr", "nli") in edges
    assert {(own, other) for own, other in edges if HEIGHT[other] > HEIGHT[own]} == set()


def test_the_architecture_page_lists_the_tree_in_that_order():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    first_cells = re.findall(r"^\| (`.*?) \|", page.partition("## ")[0], re.MULTILINE)
    listed = re.findall(r"`(\w+)", " ".join(first_cells))
    assert set(listed) == set(MODULES.values()) - {"__init__", "__main__"}
    assert listed == sorted(listed, key=HEIGHT.get)


def test_no_two_classes_share_a_name():
    names = Counter(node.name for path in MODULES for node in nodes_of(path) if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and not name.startswith("_")] == []


def test_the_model_reads_no_file_and_prints_nothing():
    calls = {
        (own, getattr(node.func, "id", None) or getattr(node.func, "attr", None))
        for path, own in MODULES.items()
        if HEIGHT["numerics"] <= HEIGHT[own] < HEIGHT["io"]
        for node in nodes_of(path)
        if isinstance(node, ast.Call)
    }
    assert {call for call in calls if call[1] in {"open", "print", "read_text", "read_bytes", "loadtxt"}} == set()


def has_own_docstring(thing):
    """By its source, since a dataclass makes one up and a subclass inherits one."""
    return bool(ast.get_docstring(ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]))


def test_a_generated_docstring_does_not_count():
    @dataclasses.dataclass
    class Bare:
        number: int

    assert Bare.__doc__
    assert not has_own_docstring(Bare)


@pytest.mark.parametrize("name", ji.__all__)
def test_a_public_name_and_its_methods_have_docstrings(name):
    thing = getattr(ji, name)
    members = vars(thing) if inspect.isclass(thing) else {}
    methods = [key for key, each in members.items() if key[0] != "_" and inspect.isroutine(each)]
    assert has_own_docstring(thing)
    assert [key for key in methods if not getattr(thing, key).__doc__] == []


def test_importing_changes_no_setting():
    program = (
        "import os, warnings, jax, diffrax, optax, matplotlib\n"
        "def state(): return dict(jax.config.values), dict(os.environ), dict(dict.items(matplotlib.rcParams))\n"
        "before = state()\n"
        "from jaxisrs import *\n"
        "import jaxisrs.plot\n"
        "assert all(after.items() >= each.items() for each, after in zip(before, state()))\n"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
