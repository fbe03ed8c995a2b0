"""Writing files so that each, or a whole set of them, appears whole or not at all."""

import errno
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile

from simstudy.errors import InputError


def write_atomically(path: Path, content: bytes) -> None:
    """Replace `path` only once all of `content` is on the disk."""
    temporary = _beside(path, "tmp")
    try:
        with _naming(path):
            _write(temporary, content)
            temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def drafting(folder: Path, replacing: Iterable[str] = ()) -> Iterator[Path]:
    """A scratch folder whose files go to the same places in `folder`, if the block finishes.

    Files named in `replacing` that the draft lacks are removed. If any step fails, as on a full
    disk, `folder` stays as it was.
    """
    with TemporaryDirectory(prefix="simstudy-") as scratch:
        yield Path(scratch)
        files = sorted(filter(Path.is_file, Path(scratch).rglob("*")))
        drafts = {folder / draft.relative_to(scratch): draft for draft in files}
        _replace_all(drafts, [folder / name for name in replacing])


def _replace_all(drafts: dict[Path, Path], removed: list[Path]) -> None:
    """Every new file is written before any old one is touched. Then only names change."""
    with ExitStack() as undo:
        for path, draft in drafts.items():
            for parent in (parent for parent in reversed(path.parents) if not parent.exists()):
                parent.mkdir()
                undo.callback(_remove_if_empty, parent)
            undo.callback(_beside(path, "tmp").unlink, missing_ok=True)
            with _naming(path):
                _write(_beside(path, "tmp"), draft.read_bytes())
        old = [path for path in dict.fromkeys([*drafts, *removed]) if path.is_file()]
        for path in dict.fromkeys([*drafts, *old]):
            with _naming(path):
                if path in old:
                    path.replace(_beside(path, "old"))
                    undo.callback(_beside(path, "old").replace, path)
                if path in drafts:
                    _beside(path, "tmp").replace(path)
                    undo.callback(path.unlink)
        undo.pop_all()
    for path in old:
        _beside(path, "old").unlink()


def check_writable(folder: Path, size: int) -> None:
    """Refuse, before any work, a folder that cannot take `size` more bytes."""
    existing = next(place for place in (folder, *folder.absolute().parents) if place.exists())
    try:
        with TemporaryFile(dir=existing):
            free = shutil.disk_usage(existing).free
    except OSError as error:
        raise InputError(f"output: cannot write in '{existing}': {error.strerror}.") from None
    if free < size:
        raise InputError(
            f"output: the disk of '{existing}' has {free / 1e6:.1f} MB free, and the results need "
            f"at least {size / 1e6:.1f} MB. Make room, or choose another output."
        )


def _beside(path: Path, suffix: str) -> Path:
    return path.with_name(f".{path.name}.{os.getpid()}.{suffix}")


def _write(path: Path, content: bytes) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Name the user's file in an error, and not its temporary copy."""
    try:
        yield
    except OSError as error:
        named = OSError(error.errno, error.strerror, str(path))
        if error.errno == errno.EACCES and path.exists():
            named.add_note(f"If {path.name} is open in a program such as Excel, close it.")
        raise named from None
