"""The largest tables accepted, and whether the memory is there for one."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from simstudy.errors import InputError

MAX_ROWS = 10_000_000
MAX_COLUMNS = 10_000
MAX_VALUES = 2_000_000_000
MAX_FILE_BYTES = 50_000_000_000
MAX_DENSE_COEFFICIENTS = 3_000  # when none can be zero, the cost grows with their cube

# Bytes that a fit needs for a value of the encoded covariates, a row, and a subject's nodes.
_A_VALUE, _A_ROW, _A_SUBJECT = 12, 500, 3000
_ALWAYS_FREE = 50e6  # bytes
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# For each version of cgroups: its folder, the files of the limit and of the use, and the line of
# memory.stat for the cached files, which count as used but give way.
_CGROUP_FILES = [
    ("", "memory.max", "memory.current", "active_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_active_file"),
]


def check_size(rows: int, columns: int, what: str = "The table") -> None:
    """Refuse a table that is over any limit."""
    if rows > MAX_ROWS or columns > MAX_COLUMNS or rows * columns > MAX_VALUES:
        raise InputError(
            f"{what} has {rows:,} rows and {columns:,} columns. The limit is {MAX_ROWS:,} rows, "
            f"{MAX_COLUMNS:,} columns and {MAX_VALUES:,} values."
        )


def check_memory(needed: float, what: str, advice: str = "") -> None:
    """Refuse work that needs more bytes than are free, which would end in the system's kill."""
    if needed > _ALWAYS_FREE and needed > (free := _free_memory()):
        raise InputError(
            f"{what} needs about {needed / 1e9:.2f} GB of memory, and {free / 1e9:.2f} GB is free. "
            f"{advice or 'Use a machine with more, or a file with only the columns that you need.'}"
        )


def check_fit_memory(rows: int, terms: int, subjects: int) -> None:
    """The same for the fit of so many rows and terms."""
    check_memory(
        rows * terms * _A_VALUE + _likelihood_bytes(rows, subjects),
        f"A fit of {rows:,} rows and {terms:,} terms",
        "Use a machine with more, or name fewer covariates.",
    )


def _likelihood_bytes(rows: int, subjects: int) -> int:
    """What a fit needs besides its covariates."""
    return rows * _A_ROW + subjects * _A_SUBJECT


def _free_memory() -> float:
    import psutil

    return max(0, min(psutil.virtual_memory().available, *_left_in_cgroups(), float("inf")))


def _left_in_cgroups() -> Iterator[int]:
    """What each limit on this process leaves, as in a container or a cluster's job."""
    own = []
    with suppress(OSError):
        own = [
            PurePosixPath(line.split(":", 2)[-1]) for line in _OWN_CGROUPS.read_text().splitlines()
        ]
    for group in {group for path in own for group in (path, *path.parents)}:
        for root, limit, used, active in _CGROUP_FILES:
            folder = _CGROUPS / root / str(group).lstrip("/")
            with suppress(OSError, ValueError):  # there is no such group, or its limit is "max"
                left = int((folder / limit).read_text()) - int((folder / used).read_text())
                stat = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                cached = (active, active.replace("active", "inactive"))
                yield left + sum(int(stat.get(key, 0)) for key in cached)
