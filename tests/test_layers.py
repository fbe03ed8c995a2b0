"""No import points upward, and only the released paths lead into simstudy/compat."""

import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "simstudy"
LAYERS = [
    {"cohort"},
    {"model", "plugins"},
    {"measures", "estimators", "simulate"},
    {"study", "analysis"},
    {"report"},
    {"config"},
    {"api"},
    {"cli"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def imports():
    for path in PACKAGE.glob("*/**/*.py"):
        if (layer := path.relative_to(PACKAGE).parts[0]) in HEIGHT:
            for node in ast.walk(ast.parse(path.read_bytes())):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("simstudy."):
                    yield path.name, layer, node.module


def test_layers_import_only_downward():
    upward = [
        (file, module)
        for file, layer, module in imports()
        if HEIGHT.get(module.split(".")[1], -1) > HEIGHT[layer]
    ]
    assert upward == []


def test_the_package_does_not_use_what_it_has_retired():
    assert [(file, module) for file, _, module in imports() if "simstudy.compat." in module] == []
