"""A plug-in's files: finding and hashing them, importing them, and seeing which it reads.

The files are read once. Their hash is part of a cell's id, and their content travels to the
workers. So the code that runs is the code that was hashed, even if a file is edited meanwhile.
"""

import ast
import hashlib
import importlib.util
import os
import re
import sys
import sysconfig
import threading
import time
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import chdir, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache
from importlib import import_module
from importlib.abc import MetaPathFinder, SourceLoader
from importlib.machinery import ModuleSpec
from pathlib import Path, PurePath
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import Any

from simstudy import shell
from simstudy.errors import InputError
from simstudy.settings import CONF
from simstudy.writing import write_atomically

LARGEST_DATA = 200_000_000  # bytes, all of which travel to every worker
SCRATCH = "SIMSTUDY_SCRATCH"  # this variable names a folder that is removed when a worker ends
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
    """A user's code and data files, as they were when they were read.

    Attributes:
        digest: The hash of it all. It is None for simstudy's own code.
        folder: Where the main module was found.
        modules: The user's modules by name. An installed package's are not among them.
        files: R scripts and data files, under the names by which the code asks for them.
        read_at: When the files were read. One that is written later is the code's own product.
    """

    digest: str | None = None
    folder: Path | None = None
    modules: dict[str, Source] = field(default_factory=dict)
    files: dict[str, Source] = field(default_factory=dict)
    read_at: float = field(default_factory=time.time, compare=False)

    def joined(self, other: "Plugin") -> "Plugin":
        """Both plug-ins as one, for code that runs in one process."""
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
        """A copy with these data files, found in `beside` or else in the working directory."""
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
            if folder.name in _PACKAGE_FOLDERS or _was_installed_in(folder, path):
                return Plugin(digest_of({module: Source(str(path), path.read_bytes())}))
            modules = collect([module], [folder])
            modules |= _found_by_importing(module, modules)
            return Plugin(digest_of(modules), folder, modules)
    raise InputError(
        f"found no module {module} in {beside or 'the working directory'} or installed"
    )


def is_installed(path: Path) -> bool:
    """Whether the file is Python's, simstudy's or an installed package's, and not a user's."""
    if _PACKAGE_FOLDERS & set(path.parts) or any(map(path.is_relative_to, _INSTALLED)):
        return True
    return any(_was_installed_in(folder, path) for folder in path.parents)


def _was_installed_in(folder: Path, path: Path) -> bool:
    """Whether pip put the file's package in this folder, as `pip install --target` does."""
    try:
        return path.relative_to(folder).parts[0] in _installed_names(folder, folder.stat().st_mtime)
    except OSError:
        return False


@lru_cache(maxsize=256)
def _installed_names(folder: Path, changed: float) -> set[str]:
    """The files and folders that its packages' records list. `changed` renews the cache."""
    records = (path.read_text("utf-8") for path in folder.glob("*.dist-info/RECORD"))
    return {name for text in records for name in re.findall(r"^[^/,\n]+", text, re.MULTILINE)}


def collect(names: Iterable[str], folders: Sequence[Path] = ()) -> dict[str, Source]:
    """The user's modules among `names`, with their packages and all that they import in turn."""
    modules: dict[str, Source] = {}
    for name in names:
        _collect(name, folders, modules)
    return modules


def digest_of(modules: dict[str, Source]) -> str:
    """A hash of the files that does not depend on their line ends or their folder."""
    return short_hash([(name, modules[name].content.splitlines()) for name in sorted(modules)])


def short_hash(value: object) -> str:
    """Twelve hex digits for a value's `repr`."""
    return hashlib.sha256(repr(value).encode()).hexdigest()[:12]


def _found_by_importing(module: str, modules: dict[str, Source]) -> dict[str, Source]:
    """The helpers that only a trial import reveals, if code extends sys.path or imports by name."""
    signs = (b"sys.path", b"addsitedir", b"import_module", b"__import__")
    if not any(sign in source.content for source in modules.values() for sign in signs):
        return {}
    with chdir(os.curdir), importing_from(modules):
        path, before = set(sys.path), set(sys.modules)
        with suppress(Exception, SystemExit):  # building the plug-in reports these
            import_module(module)
        folders = [Path(entry).resolve() for entry in sys.path if entry not in path]
        files = {k: getattr(sys.modules[k], "__file__", None) for k in {*sys.modules} - before}
        loaded = [name for name, file in files.items() if file and not is_installed(Path(file))]
        _unload(loaded)
    return collect([*modules, *sorted(loaded)], folders) | modules


def _import_root(top: str) -> Path | None:
    roots = [Path(entry) for entry in sys.path if _file_of(top, Path(entry))]
    with suppress(ValueError):  # a module made by hand has no spec
        spec = None if roots else importlib.util.find_spec(top)
        places = (spec.submodule_search_locations or [spec.origin or ""]) if spec else []
        roots += [Path(place).parent for place in places if place]
    return roots[0].resolve() if roots else None


def _file_of(module: str, folder: Path) -> Path | None:
    stem = folder.joinpath(*module.split("."))
    candidates = (stem / "__init__.py", stem.parent / f"{stem.name}.py")
    return next((path for path in candidates if path.is_file()), None)


def _collect(module: str, folders: Sequence[Path], modules: dict[str, Source]) -> None:
    parts = module.split(".")
    if parts[0] in ("simstudy", "__main__", *sys.stdlib_module_names) or module in modules:
        return
    folder = next((f for f in folders if _file_of(module, f)), None) or _import_root(parts[0])
    if not folder or not (path := _file_of(module, folder)) or is_installed(path):
        return
    modules[module] = Source(str(path), path.read_bytes())
    for length in range(1, len(parts)):
        package = ".".join(parts[:length])
        _collect(package, [folder, *folders], modules)
        modules.setdefault(
            package, Source(str(folder.joinpath(*parts[:length], "__init__.py")), b"")
        )
    try:
        tree = ast.parse(modules[module].content)
    except (SyntaxError, ValueError) as error:
        raise InputError(f"{path} is not valid Python: {error}") from None
    for name in _imported(tree, parts if path.name == "__init__.py" else parts[:-1]):
        _collect(name, folders, modules)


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


# Importing a plug-in's modules apart from all others.

_IMPORT_LOCK = threading.RLock()  # threads share sys.modules


@dataclass(eq=False)
class _Finder(MetaPathFinder):
    sources: Mapping[str, Source]

    def find_spec(self, fullname: str, path: Any, target: Any = None) -> ModuleSpec | None:
        source = self.sources.get(fullname)
        return importlib.util.spec_from_loader(fullname, source) if source else None


@contextmanager
def importing_from(
    sources: Mapping[str, Source], folder: Path | None = None, key: Hashable = None
) -> Iterator[None]:
    """Inside the block `import` gives these modules, so that two plug-ins can each have a `utils`.

    Blocks with the same `key` share the loaded modules. Without a key they are loaded afresh.
    `folder` joins sys.path, where the processes that a plug-in starts look for them.
    """
    if not sources:
        yield
        return
    with _IMPORT_LOCK:
        if getattr(sys.meta_path[0], "sources", None) is sources:  # the blocks are nested
            yield
            return
        loaded, finder, path = _loaded(key) if key else {}, _Finder(sources), list(sys.path)
        namesakes = _unload(sources)
        sys.modules.update(loaded)
        sys.meta_path.insert(0, finder)
        sys.path += [str(folder)] if folder else []
        try:
            yield
        finally:
            loaded.update(_unload(sources))
            sys.modules.update(namesakes)
            sys.meta_path.remove(finder)
            sys.path[:] = path


@lru_cache(maxsize=256)
def _loaded(key: Hashable) -> dict[str, ModuleType]:
    return {}


def _unload(names: Iterable[str]) -> dict[str, ModuleType]:
    return {name: sys.modules.pop(name) for name in names if name in sys.modules}


# The files that a plug-in reads while it runs.

_SYSTEM = tuple(map(Path, ("/proc", "/sys", "/dev", "/etc", "/usr/share", "/usr/lib", "/System")))
_CACHES = {".cache", ".config", ".matplotlib", "__pycache__"}
_NUMBA_CACHE = (".nbi", ".nbc")  # by their endings, since NUMBA_CACHE_DIR may be any folder
_OPENED: ContextVar[set[str] | None] = ContextVar("opened", default=None)


def locate(plugin: Plugin, name: str) -> Path:
    """The path of a data file with its hashed content: the original, or a copy if that changed."""
    if all(map(_is_unchanged, plugin.files.values())):
        return Path(plugin.files[name].path)
    # The copies keep their places relative to one another.
    places = {key: without_anchor(Path(file.path)) for key, file in plugin.files.items()}
    root = os.path.commonpath([place.parent for place in places.values()])
    copies = {
        key: _scratch(plugin.digest) / place.relative_to(root) for key, place in places.items()
    }
    for key, copy in copies.items():
        if not copy.exists():
            copy.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(copy, plugin.files[key].content)
    return copies[name]


def without_anchor(path: PurePath) -> PurePath:
    """An absolute path as a relative one, in which a drive of Windows is the first folder."""
    return type(path)(re.sub(r"\W+", "", path.drive), path.relative_to(path.anchor))


def relative_if_possible(path: str | Path, folder: str | Path) -> str:
    """The way from `folder` to `path`, or `path` itself if it is on another drive."""
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:
        return Path(path).absolute().as_posix()


@contextmanager
def separate_numba_cache(plugin: Plugin) -> Iterator[None]:
    """Give the plug-in a Numba cache of its own.

    The usual cache would survive an edit to a function or constant in another of its files.
    """
    if not any(b"numba" in source.content for source in plugin.modules.values()):
        yield
        return
    import_module("simstudy.model.warmup")  # simstudy's own kernels keep their cache
    config = import_module("numba").config
    usual, config.CACHE_DIR = config.CACHE_DIR, str(_scratch(plugin.digest))
    try:
        yield
    finally:
        config.CACHE_DIR = usual


@contextmanager
def refusing_unhashed(plugin: Plugin, error: Callable[[list[Path]], Exception]) -> Iterator[None]:
    """Raise `error(paths)` if the block reads files of the user's that the plug-in's hash omits.

    Only what is opened through Python is seen. A file that was written since the run began is
    taken for the plug-in's own product.
    """
    _install_hook()
    opened: set[str] = set()
    token = _OPENED.set(opened)
    try:
        yield
    finally:
        _OPENED.reset(token)
        paths = sorted(map(_source_of, opened))
        if unhashed := [path for path in paths if _is_unhashed(path, plugin)]:
            raise error(unhashed) from None


def _is_unhashed(path: Path, plugin: Plugin) -> bool:
    foreign = is_installed(path) or _CACHES & set(path.parts) or path.suffix in _NUMBA_CACHE
    if foreign or any(map(path.is_relative_to, _SYSTEM)) or not path.is_file():
        return False
    if declared := [file for file in plugin.files.values() if file.path == str(path)]:
        return not _is_unchanged(declared[0])
    is_module = any(source.path == str(path) for source in plugin.modules.values())
    return not is_module and _changed_at(path.stat()) <= plugin.read_at


def _changed_at(status: os.stat_result) -> float:
    """When a file was last written. On Windows, `st_ctime` is the time of its creation."""
    # A modification time in the future comes from a wrong clock, and not from a recent write.
    is_written = shell.ON_WINDOWS and status.st_mtime <= time.time() + 2
    return max(status.st_ctime, status.st_mtime) if is_written else status.st_ctime


def _source_of(name: str) -> Path:
    with suppress(ValueError):
        name = importlib.util.source_from_cache(name)
    return Path(name).resolve()


def _is_unchanged(file: Source) -> bool:
    try:
        status = Path(file.path).stat()
    except OSError:
        return False
    return _holds(file, (status.st_ctime_ns, status.st_mtime_ns), status.st_size)


@lru_cache(maxsize=64)
def _holds(file: Source, changed: tuple[int, int], size: int) -> bool:
    """The times and the size are arguments so that the cache forgets an edited file."""
    return Path(file.path).read_bytes() == file.content


@cache
def _install_hook() -> None:
    def note(event: str, arguments: tuple) -> None:
        if event == "open" and (opened := _OPENED.get()) is not None:
            path, _, flags = arguments
            reads = not flags & (os.O_WRONLY | os.O_CREAT)
            if reads and not isinstance(path, int) and not _is_for_a_traceback():
                opened.add(str(Path(os.fsdecode(path)).absolute()))

    sys.addaudithook(note)


def _is_for_a_traceback() -> bool:
    """Tracebacks, warnings and `inspect` read source lines, which decide no result."""
    return sys._getframe(2).f_globals.get("__name__") in ("tokenize", "linecache")


def _scratch(digest: str | None) -> Path:
    return Path(_temporary().name, str(digest))


@cache
def _temporary() -> TemporaryDirectory:
    return TemporaryDirectory(prefix="simstudy-", dir=os.environ.get(SCRATCH))
