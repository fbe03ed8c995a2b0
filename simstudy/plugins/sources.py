"""Finding a user's modules and data files, and importing them apart from all others.

Find a user's modules and data files, and hold their content, so that workers need no disk.

They are read once. Their hash is part of a cell's id, and the code that runs is the code that
was hashed, even if a file is edited meanwhile.
"""

import ast
import hashlib
import importlib.util
import os
import sys
import sysconfig
import threading
import time
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import chdir, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from importlib.abc import MetaPathFinder, SourceLoader
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from simstudy.errors import InputError
from simstudy.settings import CONF

Sources = Mapping[str, Any]  # a loader for each module's name

_LOCK = threading.RLock()  # threads share sys.modules


class _Finder(MetaPathFinder):
    def __init__(self, sources: Sources) -> None:
        self.sources = sources

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: Any = None
    ) -> ModuleSpec | None:
        source = self.sources.get(fullname)
        return importlib.util.spec_from_loader(fullname, source) if source else None


_FALLBACK = _Finder({})


@contextmanager
def only(sources: Sources, folder: Path | None = None, key: Hashable = None) -> Iterator[None]:
    """Inside, `import` gives these modules: afresh, or as the last block with this `key` left them.

    `folder` joins sys.path, through which the processes that a plug-in starts find them.
    """
    if not sources:
        yield
        return
    with _LOCK:
        own, finder, path = _loaded(key) if key else {}, _Finder(sources), list(sys.path)
        if any(isinstance(f, _Finder) and f.sources is sources for f in sys.meta_path[:1]):
            yield
            return
        hidden = _take(sources)
        sys.modules.update(own)
        sys.meta_path.insert(0, finder)
        sys.path += [str(folder)] if folder else []
        try:
            yield
        finally:
            own.update(_take(sources))
            sys.modules.update(hidden)
            sys.meta_path.remove(finder)
            sys.path[:] = path


def fall_back_on(sources: Sources) -> None:
    """Offer these modules to imports that find nothing else."""
    if sources:
        _FALLBACK.sources = sources
        if _FALLBACK not in sys.meta_path:
            sys.meta_path.append(_FALLBACK)


def is_carried(name: str) -> bool:
    """Whether `import` could find this module among a plug-in's sources."""
    return name in _FALLBACK.sources


def trial(
    module: str, sources: Sources, is_installed: Callable[[Path], bool]
) -> tuple[list[Path], list[str]]:
    """Import `module` and undo it: the folders that it added to sys.path, and what it loaded."""
    with chdir(os.curdir), only(sources):
        path, before = set(sys.path), set(sys.modules)
        with suppress(Exception, SystemExit):  # building the plug-in reports these
            importlib.import_module(module)
        added = [Path(entry).resolve() for entry in sys.path if entry not in path]
        files = {
            name: getattr(sys.modules[name], "__file__", None) for name in {*sys.modules} - before
        }
        loaded = [name for name, file in files.items() if file and not is_installed(Path(file))]
        _take(loaded)
    return added, sorted(loaded)


@lru_cache(maxsize=256)
def _loaded(key: Hashable) -> dict[str, ModuleType]:
    return {}


def _take(names: Iterable[str]) -> dict[str, ModuleType]:
    return {name: sys.modules.pop(name) for name in names if name in sys.modules}


LARGEST_DATA = 200_000_000  # bytes, all of which travel to every worker
_INSTALLED = (Path(sysconfig.get_path("stdlib")).resolve(), Path(__file__).parents[1], CONF)
_PACKAGE_FOLDERS = {"site-packages", "dist-packages"}


@dataclass(frozen=True)
class Source(SourceLoader):
    """A file's content, and the loader that imports it if it is a module."""

    path: str
    content: bytes

    def get_filename(self, fullname: str | None = None) -> str:
        return self.path

    def get_data(self, path: str) -> bytes:
        return self.content if path == self.path else Path(path).read_bytes()


@dataclass(frozen=True)
class Plugin:
    """A user's code. `modules` is empty for simstudy's own and for an installed package's.

    `files` holds R scripts and data files, under the names by which they are asked for.
    """

    digest: str | None = None
    folder: Path | None = None
    modules: dict[str, Source] = field(default_factory=dict)
    files: dict[str, Source] = field(default_factory=dict)
    read_at: float = field(default_factory=time.time, compare=False)

    def activate(self) -> None:
        """Let `import` fall back on these modules. `PluginSpec.active` also hides namesakes."""
        fall_back_on(self.modules)

    def joined(self, other: "Plugin") -> "Plugin":
        """With the modules and files of `other` too, for code that runs in one process."""
        if other.digest is None:
            return self
        for mine, theirs in ((self.modules, other.modules), (self.files, other.files)):
            for name in mine.keys() & theirs.keys():
                if mine[name].content != theirs[name].content:
                    raise InputError(
                        f"{mine[name].path} and {theirs[name].path} are both called {name}; "
                        "rename one"
                    )
        return Plugin(
            short_hash((self.digest, other.digest)),
            self.folder or other.folder,
            self.modules | other.modules,
            self.files | other.files,
            max(self.read_at, other.read_at),
        )

    def with_files(self, names: Sequence[str], beside: Path | None) -> "Plugin":
        """With these data files too, which are looked for in `beside`, then the working folder."""
        if not names:
            return self
        paths = {name: _data_file(name, beside) for name in names}
        if sum(path.stat().st_size for path in paths.values()) > LARGEST_DATA:
            raise InputError(f"the files are over the limit of {LARGEST_DATA // 10**6} MB")
        files = {name: Source(str(path), path.read_bytes()) for name, path in paths.items()}
        contents = [hashlib.sha256(file.content).hexdigest() for file in files.values()]
        return replace(self, digest=short_hash((self.digest, contents)), files=self.files | files)


def find_plugin(module: str, beside: Path | None) -> Plugin:
    """Look for `module` in `beside`, then in the working directory, then where Python would."""
    top = module.partition(".")[0]
    if top == "simstudy":
        return Plugin()
    if top == "__main__":
        raise InputError(
            "workers cannot import a script or notebook; give the function itself to "
            "simstudy.run, or put the method in a module"
        )
    if top in sys.stdlib_module_names:
        raise InputError(f"{top} is the name of one of Python's own modules; rename the file")
    for folder in (beside, Path.cwd(), _import_root(top)):
        if folder and (path := _file_of(module, folder := folder.resolve())):
            if folder.name in _PACKAGE_FOLDERS:
                return Plugin(digest_of({module: Source(str(path), path.read_bytes())}))
            modules = collect([module], [folder])
            modules |= _found_by_importing(module, modules)
            return Plugin(digest_of(modules), folder, modules)
    raise InputError(
        f"found no module {module} in {beside or 'the working directory'} or installed"
    )


def is_installed(path: Path) -> bool:
    """Whether the file is Python's, simstudy's or an installed package's, and not a user's."""
    return bool(_PACKAGE_FOLDERS & set(path.parts)) or any(map(path.is_relative_to, _INSTALLED))


def collect(names: Iterable[str], folders: Sequence[Path] = ()) -> dict[str, Source]:
    """The user's modules among `names`, with their packages and all that they import in turn."""
    found: dict[str, Source] = {}
    for name in names:
        _collect(name, folders, found)
    return found


def digest_of(modules: dict[str, Source]) -> str:
    """The same for Windows and Unix line ends, and wherever the folder is."""
    return short_hash([(name, modules[name].content.splitlines()) for name in sorted(modules)])


def short_hash(value: object) -> str:
    """Twelve hex digits for a value's `repr`."""
    return hashlib.sha256(repr(value).encode()).hexdigest()[:12]


def _found_by_importing(module: str, modules: dict[str, Source]) -> dict[str, Source]:
    """Helpers that only running the code reveals: it extends sys.path, or imports by name."""
    signs = (b"sys.path", b"addsitedir", b"import_module", b"__import__")
    if not any(sign in source.content for source in modules.values() for sign in signs):
        return {}
    folders, loaded = trial(module, modules, is_installed)
    found = collect([*modules, *loaded], folders)
    return {name: source for name, source in found.items() if name not in modules}


def _import_root(top: str) -> Path | None:
    roots = [Path(entry) for entry in sys.path if _file_of(top, Path(entry))]
    with suppress(ValueError):  # a module made by hand has no spec
        spec = None if roots or is_carried(top) else importlib.util.find_spec(top)
        places = (spec.submodule_search_locations or [spec.origin or ""]) if spec else []
        roots += [Path(place).parent for place in places if place]
    return roots[0].resolve() if roots else None


def _file_of(module: str, folder: Path) -> Path | None:
    stem = folder.joinpath(*module.split("."))
    candidates = (stem / "__init__.py", stem.parent / f"{stem.name}.py")
    return next((path for path in candidates if path.is_file()), None)


def _collect(module: str, folders: Sequence[Path], found: dict[str, Source]) -> None:
    parts = module.split(".")
    if parts[0] in ("simstudy", "__main__", *sys.stdlib_module_names) or module in found:
        return
    folder = next((f for f in folders if _file_of(module, f)), None) or _import_root(parts[0])
    if not folder or not (path := _file_of(module, folder)) or is_installed(path):
        return
    found[module] = Source(str(path), path.read_bytes())
    for length in range(1, len(parts)):
        package = ".".join(parts[:length])
        _collect(package, [folder, *folders], found)
        found.setdefault(package, Source(str(folder.joinpath(*parts[:length], "__init__.py")), b""))
    try:
        tree = ast.parse(found[module].content)
    except (SyntaxError, ValueError) as error:
        raise InputError(f"{path} is not valid Python: {error}") from None
    for name in _imported(tree, parts if path.name == "__init__.py" else parts[:-1]):
        _collect(name, folders, found)


def _imported(tree: ast.AST, package: list[str]) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else []
            if parent := ".".join([*base, *filter(None, [node.module])]):
                yield from (parent, *(f"{parent}.{alias.name}" for alias in node.names))


def _data_file(name: str, beside: Path | None) -> Path:
    for folder in (beside, Path.cwd()):
        if folder and (path := folder / Path(name).expanduser()).is_file():
            return path.resolve()
    raise InputError(f"there is no file {name} in {beside or 'the working directory'}")
