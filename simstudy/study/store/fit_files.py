"""The Parquet files under <output>/store/fits: a row for each cell and replicate.

A file appears whole or not at all, and is removed only once its rows are safe in another.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from simstudy.errors import InputError
from simstudy.study.store.locking import sole_writer
from simstudy.study.store.parquet import SCHEMA, encode, file_name, read_part
from simstudy.writing import write_atomically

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
