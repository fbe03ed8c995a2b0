"""Carry a user's Python modules to the workers as source, so that no shared disk is needed.

The source is read once. Its hash is one of the method's settings, and the code that runs is the
code that was hashed, even if the file is edited meanwhile.
"""

import ast
import hashlib
import importlib.util
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from importlib.abc import MetaPathFinder, SourceLoader
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import Any

from simstudy.errors import InputError


@dataclass(frozen=True)
class Source(SourceLoader):
    """A module's text, and the loader that imports it."""

    path: str
    content: bytes

    def get_filename(self, fullname: str | None = None) -> str:
        return self.path

    def get_data(self, path: str) -> bytes:
        return self.content if path == self.path else Path(path).read_bytes()


@dataclass(frozen=True)
class Plugin:
    """`modules` is empty for simstudy's own methods and for an installed package's."""

    digest: str | None = None
    folder: Path | None = None
    modules: dict[str, Source] = field(default_factory=dict)

    def activate(self) -> None:
        """Make `import` give these modules, and not namesakes from another folder or run."""
        if any(_FINDER.modules.get(name) != source for name, source in self.modules.items()):
            for name in self.modules:
                sys.modules.pop(name, None)
            _FINDER.modules.update(self.modules)
        if self.modules and _FINDER not in sys.meta_path:
            sys.meta_path.insert(0, _FINDER)


class _Finder(MetaPathFinder):
    def __init__(self) -> None:
        self.modules: dict[str, Source] = {}

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: Any = None
    ) -> ModuleSpec | None:
        source = self.modules.get(fullname)
        return importlib.util.spec_from_loader(fullname, source) if source else None


_FINDER = _Finder()


def find_plugin(module: str, beside: Path | None) -> Plugin:
    """Look for `module` in `beside`, then in the working directory, then where Python would."""
    top = module.partition(".")[0]
    if top == "simstudy":
        return Plugin()
    if top == "__main__":
        raise InputError("workers cannot import a script or notebook; put the method in a module")
    if top in sys.stdlib_module_names:
        raise InputError(f"{top} is the name of one of Python's own modules; rename the file")
    for folder in (beside, Path.cwd(), _import_root(top)):
        if folder and (path := _file_of(module, folder := folder.resolve())):
            if folder.name in ("site-packages", "dist-packages"):
                return Plugin(_digest({module: Source(str(path), path.read_bytes())}))
            modules: dict[str, Source] = {}
            _collect(module, folder, modules)
            return Plugin(_digest(modules), folder, modules)
    raise InputError(
        f"found no module {module} in {beside or 'the working directory'} or installed"
    )


def _import_root(top: str) -> Path | None:
    spec = None if top in _FINDER.modules else importlib.util.find_spec(top)
    places = (spec.submodule_search_locations or [spec.origin or ""]) if spec else []
    roots = [Path(place).parent for place in places if place]
    roots += [Path(entry) for entry in sys.path if _file_of(top, Path(entry))]
    return roots[0] if roots else None


def _file_of(module: str, folder: Path) -> Path | None:
    stem = folder.joinpath(*module.split("."))
    candidates = (stem / "__init__.py", stem.parent / f"{stem.name}.py")
    return next((path for path in candidates if path.is_file()), None)


def _collect(module: str, folder: Path, found: dict[str, Source]) -> None:
    """Add `module`, its packages, and every module of the folder that they import."""
    parts = module.split(".")
    foreign = parts[0] == "simstudy" or parts[0] in sys.stdlib_module_names
    if foreign or module in found or not (path := _file_of(module, folder)):
        return
    found[module] = Source(str(path), path.read_bytes())
    for length in range(1, len(parts)):
        package = ".".join(parts[:length])
        _collect(package, folder, found)
        found.setdefault(package, Source(str(folder.joinpath(*parts[:length], "__init__.py")), b""))
    try:
        tree = ast.parse(found[module].content)
    except (SyntaxError, ValueError) as error:
        raise InputError(f"{path} is not valid Python: {error}") from None
    for name in _imported(tree, parts if path.name == "__init__.py" else parts[:-1]):
        _collect(name, folder, found)


def _imported(tree: ast.AST, package: list[str]) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else []
            if parent := ".".join([*base, *filter(None, [node.module])]):
                yield from (parent, *(f"{parent}.{alias.name}" for alias in node.names))


def _digest(modules: dict[str, Source]) -> str:
    """The same for Windows and Unix line ends, and wherever the folder is."""
    texts = [(name, modules[name].content.splitlines()) for name in sorted(modules)]
    return hashlib.sha256(repr(texts).encode()).hexdigest()[:12]
