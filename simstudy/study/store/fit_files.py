"""The Parquet files under <output>/store/fits, which one run at a time may write.

The Parquet files under <output>/store/fits: a row for each cell and replicate.

A file appears whole or not at all, and is removed only once its rows are safe in another.
"""

import hashlib
import os
import platform
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
from filelock import FileLock, Timeout

from simstudy.errors import InputError
from simstudy.measures.fits import PENALTY
from simstudy.simulate.generator import EVENT_COUNTS
from simstudy.writing import write_atomically

ESTIMATES = ("estimate", "se", "lower", "upper")
_FORMAT_1 = {
    "cell": pa.string(),
    "scenario": pa.string(),
    "method": pa.string(),
    "replicate": pa.int32(),
    "status": pa.string(),
    "message": pa.string(),
    "msep": pa.float64(),
    "cpu_seconds": pa.float32(),
    "modelled": pa.list_(pa.string()),
    "transition": pa.list_(pa.string()),
    "covariate": pa.list_(pa.int32()),
    **dict.fromkeys(ESTIMATES, pa.list_(pa.float32())),
    **dict.fromkeys(EVENT_COUNTS, pa.int32()),
}
_SINCE_FORMAT_2 = {
    **dict.fromkeys(PENALTY, pa.float64()),
    "warnings": pa.list_(pa.string()),
    "measure": pa.list_(pa.string()),
    "score": pa.list_(pa.float64()),
    "revision": pa.int32(),
}
SCHEMA = pa.schema(_FORMAT_1 | _SINCE_FORMAT_2)
FLOAT_COLUMNS = ["msep", "cpu_seconds", *(f"{name}.list.element" for name in (*ESTIMATES, "score"))]
OTHER_COLUMNS = [
    *("cell", "scenario", "method", "status", "message", *EVENT_COUNTS, *PENALTY),
    *(f"{n}.list.element" for n in ("modelled", "transition", "covariate", "warnings", "measure")),
]


def encode(table: pa.Table) -> bytes:
    """The file's content, with a checksum on every page."""
    sink = pa.BufferOutputStream()
    pq.write_table(
        table,
        sink,
        compression="zstd",
        compression_level=9 if len(table) > 100 else 1,
        use_dictionary=OTHER_COLUMNS,
        use_byte_stream_split=FLOAT_COLUMNS,
        write_statistics=False,
        write_page_checksum=True,
        store_schema=False,
    )
    return sink.getvalue().to_pybytes()


def file_name(kind: str, content: bytes) -> str:
    """The hash in the name covers what page checksums do not: the headers and the footer."""
    return f"{kind}-{hashlib.sha256(content).hexdigest()[:16]}.parquet"


def read_part(path: Path) -> pa.Table:
    """A file of any format, with nulls in the columns that its format lacks."""
    content = path.read_bytes()
    named = re.fullmatch(r"(part|fits)-[0-9a-f]{16}\.parquet", path.name)
    intact = named and file_name(named[1], content) == path.name
    # pandas and R leave this key, and we never do: such a file was saved again on purpose.
    if not named or intact or b"ARROW:schema" in content:
        try:
            return _decode(content)
        except (pa.ArrowException, OSError, ValueError, KeyError) as error:
            if intact:
                raise InputError(
                    f"{path} is intact, but pyarrow {pa.__version__} cannot read it ({error}); "
                    "upgrade pyarrow"
                ) from None
    raise InputError(
        f"{path} is damaged or is not a file of results. Move it out of the store, "
        "and `simstudy run` computes what it held again"
    )


def _decode(content: bytes) -> pa.Table:
    file = pq.ParquetFile(pa.BufferReader(content), page_checksum_verification=True)
    table = file.read(use_threads=False)
    for name, kind in _SINCE_FORMAT_2.items():
        if name not in table.column_names:
            table = table.append_column(name, pa.nulls(len(table), kind))
    return table.select(SCHEMA.names).cast(SCHEMA)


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


STATUSES = ("ok", "not_converged", "failed")  # best first
LARGEST_FILE = 2_500_000  # bytes, so that a store can be kept in git


class Store:
    """The fits of the study in `output`."""

    def __init__(self, output: Path) -> None:
        self.folder = Path(output) / "store"
        self.fits = self.folder / "fits"
        self._added: dict[Path, pa.Table] = {}  # which spares reading thousands of small files

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Be the only writer."""
        try:
            self.fits.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"cannot make a folder in output={self.folder.parent}: {error.strerror}"
            ) from None
        with sole_writer(self.folder):
            for unfinished in self.folder.rglob(".*.tmp"):
                unfinished.unlink()
            yield

    def add(self, records: list[dict[str, Any]]) -> None:
        """Store these rows in a file of their own."""
        table = pa.Table.from_pylist(records, SCHEMA)
        self._added[self._write("part", encode(table))] = table

    def read(self) -> pa.Table:
        """Every fit once, sorted by cell and replicate. It needs no lock."""
        while True:
            files = self._files()
            with suppress(FileNotFoundError):
                table = self._combine(files)
                if all(path.exists() for path in files):
                    return table
            if files == self._files():  # otherwise a run compacted them meanwhile
                raise InputError(f"{self.fits} holds a link to a file that is missing")

    def has_parts(self) -> bool:
        """Whether there are small files still to merge."""
        return any(path.name.startswith("part") for path in self._files())

    def compact(self) -> None:
        """Merge the small files into a few large ones."""
        if self.has_parts():
            old = self._files()
            new = {self._write("fits", content) for content in _pieces(self._combine(old))}
            _sync_folder(self.fits)
            # Parts go last: while one is left, the next run compacts again.
            for path in sorted(set(old) - new):
                path.unlink()
            self._added.clear()

    def _files(self) -> list[Path]:
        return sorted(self.fits.glob("[!.]*.parquet"))

    def _combine(self, files: list[Path]) -> pa.Table:
        """Of two rows for one fit keep the better status, and of those the later revision."""
        tables = [self._added[path] if path in self._added else read_part(path) for path in files]
        table = pa.concat_tables([SCHEMA.empty_table(), *tables]).combine_chunks()
        keys = table.select(["cell", "replicate", "status", "revision"]).to_pandas()
        keys["status"] = keys["status"].map(STATUSES.index)
        keys["revision"] = -keys["revision"].fillna(0)
        kept = keys.sort_values(list(keys), kind="stable").drop_duplicates(["cell", "replicate"])
        return table.take(np.asarray(kept.index, dtype=np.int64))

    def _write(self, kind: str, content: bytes) -> Path:
        path = self.fits / file_name(kind, content)
        write_atomically(path, content)
        return path


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):  # not every system can
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _pieces(table: pa.Table) -> list[bytes]:
    content = encode(table)
    if len(content) <= LARGEST_FILE or len(table) == 1:
        return [content]
    half = len(table) // 2
    return _pieces(table[:half]) + _pieces(table[half:])
