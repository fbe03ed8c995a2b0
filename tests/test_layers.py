"""Imports point downward and form no cycle, and every library that is imported is declared."""

import ast
import re
import sys
import tomllib
from collections import Counter
from graphlib import TopologicalSorter
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

import simstudy

ROOT = Path(__file__).parents[1]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.glob("simstudy/**/*.py")
}
LAYERS = [
    {"cohort"},
    {"model", "plugins"},
    {"measures", "methods", "simulate"},
    {"study", "cohort_fit"},
    {"report"},
    {"config"},
    {"api"},
    {"cli"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def imported(source, package="simstudy"):
    """The modules that any form of import names. A name of `simstudy` stands for its module."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            above = package.rsplit(".", node.level - 1)[0] if node.level else None
            parent = ".".join(filter(None, [above, node.module]))
            for name in (alias.name for alias in node.names):
                if parent == "simstudy" and name in simstudy.__all__:
                    found.add(getattr(simstudy, name).__module__)
                else:
                    whole = f"{parent}.{name}"
                    found.add(whole if whole in FILES else parent)
    return {name for name in found if name.startswith("simstudy.")}


def height(module):
    return HEIGHT.get(module.split(".")[1], -1)


IMPORTS = {
    module: imported(path.read_bytes(), ".".join(path.parent.relative_to(ROOT).parts)) - {module}
    for module, path in FILES.items()
    if module != "simstudy"
}


@pytest.mark.parametrize(
    "line",
    [
        "from simstudy import report",
        "from simstudy import run",
        "import simstudy.cli.main",
        "from ..report import naming",
        "def late():\n    from simstudy.study.runner import run_cells",
    ],
)
def test_every_form_of_an_upward_import_is_seen(line):
    (module,) = imported(line, "simstudy.model")
    assert height(module) > HEIGHT["model"]


def test_layers_import_only_downward():
    pairs = [(module, other) for module, others in IMPORTS.items() for other in others]
    assert [(module, other) for module, other in pairs if height(other) > height(module)] == []


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in ROOT.glob("simstudy/*/__init__.py")} == HEIGHT.keys()


def test_imports_form_no_cycle():
    assert set(TopologicalSorter(IMPORTS).static_order()) >= IMPORTS.keys()  # or it raises


def nodes(*kinds):
    trees = (ast.parse(path.read_bytes()) for path in FILES.values())
    return [node for tree in trees for node in ast.walk(tree) if isinstance(node, kinds)]


def test_every_imported_library_is_declared():
    def normalized(requirement):
        return re.match(r"[\w-]+", requirement)[0].lower().replace("_", "-")

    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    declared = {
        *map(normalized, project["dependencies"] + project["optional-dependencies"]["dask"])
    }
    modules = [node.module for node in nodes(ast.ImportFrom)]
    modules += [alias.name for node in nodes(ast.Import) for alias in node.names]
    libraries = {name.partition(".")[0] for name in modules} - sys.stdlib_module_names
    providers = packages_distributions()
    needed = {normalized(providers[name][0]) for name in libraries - {"simstudy"}}
    assert "numpy" in needed and needed - declared == set()


def test_no_two_classes_share_a_name():
    """Stored ids know a class by its name alone."""
    counts = Counter(node.name for node in nodes(ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []
