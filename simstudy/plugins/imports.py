"""Give each plug-in its own modules, so that namesakes and edited helpers never meet."""

import importlib.util
import os
import sys
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import chdir, contextmanager, suppress
from functools import lru_cache
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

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
