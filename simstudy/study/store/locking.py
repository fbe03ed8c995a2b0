"""One writer at a time in a store, also on a file system that has no locks."""

import os
import platform
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryFile

import psutil
from filelock import FileLock, Timeout

from simstudy.errors import InputError


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Lock a store's folder. The system frees the lock of a process that was killed."""
    with ExitStack() as stack:
        try:
            if _has_locks(folder):
                stack.enter_context(FileLock(folder / ".lock", timeout=0))
            else:
                stack.enter_context(_signed(folder / ".writer"))
        except Timeout:
            raise InputError(_busy(folder)) from None
        except PermissionError:
            raise InputError(f"cannot write to output={folder.parent}: permission denied") from None
        yield


def _busy(folder: Path) -> str:
    return (
        f"another run is writing to output={folder.parent}; wait for it, or choose another folder"
    )


def _has_locks(folder: Path) -> bool:
    """A refusal can mean that the lock is held or that there are none; nobody holds this one."""
    if sys.platform == "win32":
        return True
    import fcntl

    with TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


@contextmanager
def _signed(path: Path) -> Iterator[None]:
    """In place of a lock, a file that names the writer. Only its own machine can tell it dead."""
    host = platform.node()
    with suppress(FileNotFoundError):
        pid, _, where = path.read_text("utf-8", "replace").partition(" ")
        if where == host and pid.isdecimal() and not psutil.pid_exists(int(pid)):
            path.unlink()
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(f"{os.getpid()} {host}")
    except FileExistsError:
        raise InputError(
            f"{_busy(path.parent)}. This file system has no locks, so if that run was killed, "
            f"delete {path}"
        ) from None
    try:
        yield
    finally:
        path.unlink(missing_ok=True)
