"""Find a user's modules and data files, and hold their content, so that workers need no disk.

They are read once. Their hash is part of a cell's id, and the code that runs is the code that
was hashed, even if a file is edited meanwhile.
"""

import ast
import hashlib
import importlib.util
import sys
import sysconfig
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from importlib.abc import SourceLoader
from pathlib import Path

from simstudy.errors import InputError
from simstudy.plugins import imports
from simstudy.settings import CONF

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
        imports.fall_back_on(self.modules)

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
    folders, loaded = imports.trial(module, modules, is_installed)
    found = collect([*modules, *loaded], folders)
    return {name: source for name, source in found.items() if name not in modules}


def _import_root(top: str) -> Path | None:
    roots = [Path(entry) for entry in sys.path if _file_of(top, Path(entry))]
    with suppress(ValueError):  # a module made by hand has no spec
        spec = None if roots or imports.is_carried(top) else importlib.util.find_spec(top)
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
