"""The Parquet files under <output>/store/fits: a row for each cell and replicate.

A file appears whole or not at all, and is removed only once its rows are safe in another.
"""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from filelock import FileLock, Timeout

from simstudy.errors import InputError
from simstudy.simulate.draw import EVENT_COUNTS
from simstudy.writing import write_atomically

STATUSES = ("ok", "not_converged", "failed")
ESTIMATES = ("estimate", "se", "lower", "upper")
SCHEMA = pa.schema(
    {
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
)
FLOAT_COLUMNS = ["msep", "cpu_seconds", *(f"{name}.list.element" for name in ESTIMATES)]
OTHER_COLUMNS = [
    *("cell", "scenario", "method", "status", "message", *EVENT_COUNTS),
    *(f"{name}.list.element" for name in ("modelled", "transition", "covariate")),
]
LARGEST_FILE = 2_500_000  # bytes, so that a store can be kept in git


class Store:
    def __init__(self, output: Path) -> None:
        self.folder = Path(output) / "store"
        self.fits = self.folder / "fits"

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Be the only writer. The system frees the lock of a process that was killed."""
        try:
            self.fits.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"cannot make a folder in output={self.folder.parent}: {error.strerror}"
            ) from None
        lock = FileLock(self.folder / ".lock")
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise InputError(
                f"another run is writing to output={self.folder.parent}; "
                "wait for it, or choose another folder"
            ) from None
        try:
            for unfinished in self.folder.rglob(".*.tmp"):
                unfinished.unlink()
            yield
        finally:
            lock.release()

    def add(self, records: list[dict[str, Any]]) -> None:
        self._write("part", _encode(pa.Table.from_pylist(records, SCHEMA)))

    def read(self) -> pa.Table:
        """Every fit once, sorted by cell and replicate. It needs no lock."""
        while True:
            files = self._files()
            with suppress(FileNotFoundError):
                table = _combine(files)
                if all(path.exists() for path in files):
                    return table
            if files == self._files():  # otherwise a run compacted them meanwhile
                raise InputError(f"{self.fits} holds a link to a file that is missing")

    def compact(self) -> None:
        """Merge the small files into a few large ones."""
        old = self._files()
        if any(path.name.startswith("part") for path in old):
            new = {self._write("fits", content) for content in _pieces(_combine(old))}
            _sync_folder(self.fits)
            # Parts go last: while one is left, the next run compacts again.
            for path in sorted(set(old) - new):
                path.unlink()

    def _files(self) -> list[Path]:
        return sorted(self.fits.glob("[!.]*.parquet"))

    def _write(self, kind: str, content: bytes) -> Path:
        path = self.fits / f"{kind}-{hashlib.sha256(content).hexdigest()[:16]}.parquet"
        write_atomically(path, content)
        return path


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):  # not every system can
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _encode(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(
        table,
        sink,
        compression="zstd",
        compression_level=9 if len(table) > 100 else 1,
        use_dictionary=OTHER_COLUMNS,
        use_byte_stream_split=FLOAT_COLUMNS,
        write_statistics=False,
        store_schema=False,
    )
    return sink.getvalue().to_pybytes()


def _pieces(table: pa.Table) -> list[bytes]:
    content = _encode(table)
    if len(content) <= LARGEST_FILE or len(table) == 1:
        return [content]
    half = len(table) // 2
    return _pieces(table[:half]) + _pieces(table[half:])


def _combine(files: list[Path]) -> pa.Table:
    """Of two rows for one fit, left by a retry or a compaction cut short, keep the better."""
    table = pa.concat_tables([SCHEMA.empty_table(), *map(_read_file, files)]).combine_chunks()
    keys = table.select(["cell", "replicate", "status"]).to_pandas()
    keys["status"] = keys["status"].map(STATUSES.index)
    kept = keys.sort_values(list(keys), kind="stable").drop_duplicates(["cell", "replicate"])
    return table.take(np.asarray(kept.index, dtype=np.int64))


def _read_file(path: Path) -> pa.Table:
    content = path.read_bytes()
    try:
        return pq.ParquetFile(pa.BufferReader(content)).read(use_threads=False).cast(SCHEMA)
    except (pa.ArrowException, OSError, ValueError):
        raise InputError(
            f"{path} is damaged or is not a file of results. Move it out of the store, "
            "and `simstudy run` computes what it held again"
        ) from None
