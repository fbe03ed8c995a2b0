"""Keeps released import paths and ids working. Nothing else in simstudy relies on those paths.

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
_PACKAGES = {module.rpartition(".")[0] for module in _MODULES} - {"simstudy"}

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


def current_place(module: str, name: str) -> tuple[str, str]:
    """The module and the name that a released class, function or constant has now."""
    place = MOVED.get(f"{module}:{name}") or MOVED.get(module, module)
    new_module, _, new_name = place.partition(":")
    return new_module, new_name or name


def _moved(module: str, name: str) -> Any:
    if module in MOVED and name == "__all__":
        found = [key for key in vars(import_module(MOVED[module])) if not key.startswith("_")]
        renamed = (old.partition(":")[2] for old in MOVED if old.startswith(f"{module}:"))
        return found + [key for key in renamed if "." not in key]
    if f"{module}.{name}" in _MODULES:
        return import_module(f"{module}.{name}")
    new_module, new_name = current_place(module, name)
    if (new_module, new_name) != (module, name) and not name.startswith("__"):
        return getattr(import_module(new_module), new_name)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


class _MovedMethod:
    """A method that its class no longer has. It is imported when it is first used."""

    def __init__(self, module: str, name: str) -> None:
        self._released = module, name

    def __get__(self, instance: Any, owner: type) -> Any:
        return _moved(*self._released).__get__(instance, owner)


class _Importer:
    """Loads a module of moved.txt, or an empty one if it is gone, and forwards what it lacks."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: Any = None
    ) -> ModuleSpec | None:
        if name not in _MODULES and name not in _PACKAGES:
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
        for old in MOVED:
            home, _, name = old.partition(":")
            if home == module.__name__ and "." in name:
                owner, method = name.split(".")
                setattr(getattr(module, owner), method, _MovedMethod(home, name))


def install() -> None:
    """Let `import` find the released paths."""
    sys.meta_path.insert(0, _Importer())
