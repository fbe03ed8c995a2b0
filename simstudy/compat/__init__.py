"""Keeps released import paths working. Nothing else in simstudy relies on them.

moved.txt says where each went. What the package no longer needs is in this folder's modules.
"""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

_LINES = Path(__file__).with_name("moved.txt").read_text("utf-8").splitlines()
MOVED = {
    f"simstudy.{old}": f"simstudy.{new}"
    for old, new in (line.split() for line in _LINES if line and not line.startswith("#"))
}
_MODULES = {old.partition(":")[0] for old in MOVED}

# A cell's id hashes its method's target, so these keep the names under which they were released.
_RELEASED_TARGETS = {
    f"simstudy.estimators.methods.{name}": f"simstudy.study.{module}.{name}"
    for module, names in {
        "methods": ("RegIdmIct", "RegIdmTt", "RegPhm", "RegCox", "OracleIdmIct"),
        "additions": ("RelaxedIdmIct", "AdaptiveIdmIct"),
    }.items()
    for name in names
}


def released_target(target: str) -> str:
    """The name of a method's class that ids and manifests use."""
    return _RELEASED_TARGETS.get(target, target)


def _moved(module: str, name: str) -> Any:
    if place := MOVED.get(f"{module}:{name}"):
        new_module, _, new_name = place.partition(":")
        return getattr(import_module(new_module), new_name or name)
    if module in MOVED and name == "__all__":
        return [key for key in vars(import_module(MOVED[module])) if not key.startswith("_")]
    if module in MOVED and not name.startswith("__"):
        return getattr(import_module(MOVED[module]), name)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


class _Importer:
    """Loads a module of moved.txt, or an empty one if it is gone, and forwards what it lacks."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: Any = None
    ) -> ModuleSpec | None:
        if name not in _MODULES:
            return None
        spec: Any = PathFinder.find_spec(name, path)
        if spec is None or spec.loader is None:
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        execute = spec.loader.exec_module

        def execute_and_forward(module: ModuleType) -> None:
            execute(module)
            self.exec_module(module)

        spec.loader.exec_module = execute_and_forward
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_moved, module.__name__)


def install() -> None:
    """Let `import` find the released paths."""
    sys.meta_path.insert(0, _Importer())
