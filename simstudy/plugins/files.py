"""The files that a plug-in uses while it runs: its copies, and those that its hash misses."""

import importlib.util
import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, lru_cache
from importlib import import_module
from pathlib import Path, PurePath
from tempfile import TemporaryDirectory

from simstudy import shell
from simstudy.plugins.sources import Plugin, Source, is_installed
from simstudy.writing import write_atomically

_SYSTEM = tuple(map(Path, ("/proc", "/sys", "/dev", "/etc", "/usr/share", "/usr/lib", "/System")))
_CACHES = {".cache", ".config", ".matplotlib", "__pycache__"}
_OPENED: ContextVar[set[str] | None] = ContextVar("opened", default=None)


def locate(plugin: Plugin, name: str) -> Path:
    """A declared file as it was hashed: where it was, or a copy if it is gone or was edited."""
    if all(map(_is_unchanged, plugin.files.values())):
        return Path(plugin.files[name].path)
    # The copies keep their places relative to one another.
    places = {key: without_anchor(Path(file.path)) for key, file in plugin.files.items()}
    root = os.path.commonpath([place.parent for place in places.values()])
    copies = {key: _scratch(plugin.digest) / one.relative_to(root) for key, one in places.items()}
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
def own_numba_cache(plugin: Plugin) -> Iterator[None]:
    """Numba's cache on disk outlives an edit to a callee or a constant in another file."""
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
    """Raise `error` if the block reads files of the user's that the plug-in lacks.

    Only what is opened through Python is seen. A file written since the run began is taken for
    the plug-in's own product.
    """
    _install_hook()
    opened: set[str] = set()
    token = _OPENED.set(opened)
    try:
        yield
    finally:
        _OPENED.reset(token)
        if found := [
            path for path in sorted(map(_source_of, opened)) if _is_unhashed(path, plugin)
        ]:
            raise error(found) from None


def _is_unhashed(path: Path, plugin: Plugin) -> bool:
    foreign = is_installed(path) or _CACHES & set(path.parts)
    if foreign or any(map(path.is_relative_to, _SYSTEM)) or not path.is_file():
        return False
    if declared := [file for file in plugin.files.values() if file.path == str(path)]:
        return not _is_unchanged(declared[0])
    is_module = any(source.path == str(path) for source in plugin.modules.values())
    return not is_module and _changed_at(path.stat()) <= plugin.read_at


def _changed_at(status: os.stat_result) -> float:
    """On Windows `st_ctime` is the file's creation. A time in the future is no recent write."""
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
    return TemporaryDirectory(prefix="simstudy-", dir=os.environ.get("SIMSTUDY_SCRATCH"))
