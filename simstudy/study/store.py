"""The stored fits, in Parquet files under <output>/store/fits, and the backlog of those to come.

There is a row for each cell and replicate. One run at a time may write. A file appears whole or not
at all, and is removed only once its rows are safe in another.
"""

import hashlib
import os
import platform
import re
import sys
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
from filelock import FileLock, Timeout

from simstudy.errors import InputError
from simstudy.methods.contract import ESTIMATES, PENALTY
from simstudy.simulate.generator import EVENT_COUNTS
from simstudy.simulate.region import replicate_numbers
from simstudy.study.cells import Cell, MeasureSpec
from simstudy.study.estimands import PREFIX
from simstudy.study.replicate import Row
from simstudy.study.settings import shard_numbers
from simstudy.writing import write_atomically

STATUSES = ("ok", "not_converged", "failed")  # best first
LARGEST_FILE = 2_500_000  # bytes, so that a store can be kept in git
REFIT_DIFFERS = "measures were added from a second fit, which differs from the stored one"
_BUSY = "another run is writing to output={}; wait for it, or choose another folder"
ALIKE = 1e-3  # relative; other processors and versions change the last digits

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
        with _sole_writer(self.folder):
            for unfinished in self.folder.rglob(".*.tmp"):
                unfinished.unlink()
            yield

    def add(self, rows: list[Row]) -> None:
        """Store these rows in a file of their own."""
        table = pa.Table.from_pylist(rows, SCHEMA)
        self._added[self._write("part", _encode(table))] = table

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
            self.replace(self._combine(self._files()))

    def replace(self, table: pa.Table) -> None:
        """Hold this table, which has every fit that is stored now."""
        old, new = self._files(), {self._write("fits", content) for content in _pieces(table)}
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
        path = self.fits / _file_name(kind, content)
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
    content = _encode(table)
    if len(content) <= LARGEST_FILE or len(table) == 1:
        return [content]
    half = len(table) // 2
    return _pieces(table[:half]) + _pieces(table[half:])


def _encode(table: pa.Table) -> bytes:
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


def _file_name(kind: str, content: bytes) -> str:
    """The hash in the name covers what page checksums do not: the headers and the footer."""
    return f"{kind}-{hashlib.sha256(content).hexdigest()[:16]}.parquet"


def read_part(path: Path) -> pa.Table:
    """A file of any format, with nulls in the columns that its format lacks."""
    content = path.read_bytes()
    named = re.fullmatch(r"(part|fits)-[0-9a-f]{16}\.parquet", path.name)
    intact = named and _file_name(named[1], content) == path.name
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
def _sole_writer(folder: Path) -> Iterator[None]:
    """Lock a store's folder. The system frees the lock of a process that was killed."""
    with ExitStack() as stack:
        try:
            lock = FileLock(folder / ".lock", timeout=0)
            stack.enter_context(lock if _has_locks(folder) else _signed(folder / ".writer"))
        except Timeout:
            raise InputError(_BUSY.format(folder.parent)) from None
        except PermissionError:
            raise InputError(f"cannot write to output={folder.parent}: permission denied") from None
        yield


def _has_locks(folder: Path) -> bool:
    """Whether the file system has locks.

    A refusal could also mean that a lock is held, so the test uses a file that nobody else knows.
    """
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
    """In place of a lock, a file that names the writer. Only its machine can tell that it died."""
    host = platform.node()
    with suppress(FileNotFoundError):
        pid, _, machine = path.read_text("utf-8", "replace").partition(" ")
        if machine == host and pid.isdecimal() and not psutil.pid_exists(int(pid)):
            path.unlink()
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(f"{os.getpid()} {host}")
    except FileExistsError:
        raise InputError(
            f"{_BUSY.format(path.parents[1])}. This file system has no locks, so if that run "
            f"was killed, delete {path}"
        ) from None
    try:
        yield
    finally:
        path.unlink(missing_ok=True)


class Shares:
    """Which replicates of each design a run computes: all, or those of one shard.

    They are dealt out in turn, and each design starts at the next shard. So the shards are even,
    and keep their replicates when a study gets more.
    """

    def __init__(self, designs: Iterable[str], points: int | None, shard: str | None) -> None:
        self._turns = {design: turn for turn, design in enumerate(sorted(set(designs)))}
        self._points, (self._part, self._parts) = points, shard_numbers(shard or "1/1")
        self._numbers = cache(self._dealt)

    def numbers(self, design: str, replicates: int) -> set[int]:
        """Those among the first so many replicates of the design with this id."""
        return self._numbers((self._part - self._turns[design]) % self._parts, replicates)

    def shard_of(self, design: str, number: int, parts: int) -> int:
        """Which of so many shards has this replicate, from 1."""
        return (number + self._turns[design] - 1) % parts + 1

    def _dealt(self, remainder: int, replicates: int) -> set[int]:
        numbers = replicate_numbers(replicates, self._points)
        return set(numbers[numbers % self._parts == remainder].tolist())


class Backlog:
    """The fits that some cells lack in a store, and the stored fits that lack a measure.

    An estimand's answer counts as a measure.

    Args:
        stored: The store's table.
        with_msep: The ids of the cells that need the MSEP as well as the `measures`.
        numbers: Gives the numbers of a design's first so many replicates, by its id.
    """

    def __init__(
        self,
        stored: pa.Table,
        cells: Sequence[Cell],
        measures: Sequence[MeasureSpec],
        retry_failed: bool,
        with_msep: Container[str],
        numbers: Callable[[str, int], set[int]],
    ) -> None:
        self.cells, self.stored, self.numbers = cells, stored, numbers
        named = {measure.id: measure.name for measure in measures}
        self._wanted = {
            cell.id: {e.key: e.name for e in cell.answered}
            | {key: e.name for key, e in cell.sampled_truths.items()}
            | named
            for cell in cells
        }
        usual = {c.id: {e.key for e in c.answered if e.is_usual} for c in cells}
        self._settled: dict[str, set[int]] = {cell.id: set() for cell in cells}
        self._again: dict[tuple[str, int], tuple[int, list[str]]] = {}  # row, measures it lacks
        columns = stored.select(["cell", "replicate", "status", "measure", "score", "msep"])
        for row, (cell, replicate, status, ids, scores, msep) in enumerate(
            zip(*columns.to_pydict().values(), strict=True)
        ):
            if cell in self._settled:
                pairs = zip(ids or [], scores or [], strict=True)
                has = {key for key, score in pairs if score is not None or not retry_failed}
                if not any(key.startswith(PREFIX) for key in has):  # stored before format 5
                    has |= usual[cell]
                wanted = self._wanted[cell] if status != "failed" else {}
                lacks = [name for key, name in wanted.items() if key not in has]
                if msep is None and cell in with_msep and status != "failed":
                    lacks.append("msep")
                if lacks or (retry_failed and status != "ok"):
                    self._again[cell, replicate] = row, lacks
                else:
                    self._settled[cell].add(replicate)

    def count(self, cell: Cell, replicates: int) -> int:
        """How many of the cell's first `replicates` are still to do."""
        return len(self.numbers(cell.design_id, replicates) - self._settled[cell.id])

    def lacking(self, replicates: int) -> list[Cell]:
        """The cells with something to do."""
        return [cell for cell in self.cells if self.count(cell, replicates)]

    def refits(self, replicates: int) -> str:
        """A sentence on the stored fits that must be computed again for a measure, or ""."""
        asked = {cell.id: self.numbers(cell.design_id, replicates) for cell in self.cells}
        lacking = [
            lacks
            for (cell, number), (_, lacks) in self._again.items()
            if number in asked[cell] and lacks
        ]
        if not lacking:
            return ""
        names = ", ".join(dict.fromkeys(name for lacks in lacking for name in lacks))
        subject = "1 stored fit lacks" if len(lacking) == 1 else f"{len(lacking)} stored fits lack"
        return (
            f"{subject} {names}, and will be refitted on the same data. "
            "What is stored stays as it is."
        )

    def groups(self, targets: Mapping[str, int]) -> Iterator[tuple[tuple[Cell, ...], int]]:
        """Each replicate that is lacking, with the cells of one design that lack it.

        `targets` are numbers of replicates by design id. One replicate of every design comes before
        the next, so that a partial store is balanced.
        """
        by_design: dict[str, list[Cell]] = {}
        for cell in self.cells:
            by_design.setdefault(cell.design_id, []).append(cell)
        asked = {design: self.numbers(design, targets[design]) for design in by_design}
        for number in sorted(set().union(*asked.values())):
            for design, cells in by_design.items():
                lacking = tuple(cell for cell in cells if number not in self._settled[cell.id])
                if lacking and number in asked[design]:
                    yield lacking, number

    def settle(self, fit: Row) -> Row:
        """Take a computed fit off the backlog, and give the row to store for it."""
        key = fit["cell"], fit["replicate"]
        self._settled[fit["cell"]].add(fit["replicate"])
        if key not in self._again:
            return fit
        row, lacks = self._again.pop(key)
        (old,) = self.stored.slice(row, 1).to_pylist()
        is_better = STATUSES.index(fit["status"]) < STATUSES.index(old["status"])
        if old["status"] != "failed" and not is_better:
            fit = _amended(old, fit, list(self._wanted[fit["cell"]]), lacks)
        return fit | {"revision": (old["revision"] or 0) + 1}


def _amended(old: Row, new: Row, wanted: list[str], lacks: list[str]) -> Row:
    """The stored row, with those `wanted` measures of the new row that it lacks."""
    scores = dict(zip(old["measure"] or [], old["score"] or [], strict=True))
    fresh = dict(zip(new["measure"], new["score"], strict=True))
    added = {key: fresh.get(key) for key in wanted if scores.get(key) is None}
    added |= {key: fresh[key] for key in fresh if key.startswith(tuple(f"{k}/" for k in added))}
    if not added and "msep" not in lacks:
        return old
    notes = [*(old["warnings"] or []), *new["warnings"]]
    if new["status"] == "failed":
        notes.append(f"the second fit, to add measures, failed: {new['message']}")
    elif not agree(old, new):
        notes.append(REFIT_DIFFERS)
    scores |= added
    return old | {
        "msep": new.get("msep", np.nan) if "msep" in lacks else old["msep"],
        "measure": list(scores),
        "score": list(scores.values()),
        "warnings": list(dict.fromkeys(notes)),
    }


def agree(old: Row, new: Row) -> bool:
    """Whether two rows of one fit have the same data, selection, estimates and shared measures."""

    def numbers(row: Row) -> dict[Any, Any]:
        scores = dict(zip(row["measure"] or [], row["score"] or [], strict=True))
        named = {name: row.get(name) for name in ("msep", *ESTIMATES)} | scores
        return {name: np.array(value, float) for name, value in named.items() if value is not None}

    if any(not np.array_equal(old[k], new[k]) for k in ("transition", "covariate", *EVENT_COUNTS)):
        return False
    before, now = numbers(old), numbers(new)
    slack = ALIKE * np.nanmax(np.abs(before.get("estimate", 0)), initial=0)
    return all(
        np.allclose(before[k], now[k], ALIKE, slack * (k in ESTIMATES), equal_nan=True)
        for k in before.keys() & now.keys()
    )
