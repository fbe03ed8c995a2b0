"""A user's table: its columns by name, the settings for reading it, and how large it may be."""

import difflib
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from pathlib import Path, PurePosixPath
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, field_validator

from simstudy.cohort.values import Column, Declared, label, quoted
from simstudy.errors import InputError
from simstudy.settings import Rule, Settings, checked

MAX_ROWS = 10_000_000
MAX_COLUMNS = 10_000
MAX_VALUES = 2_000_000_000
MAX_FILE_BYTES = 50_000_000_000
MAX_DENSE_COEFFICIENTS = 3_000  # when none can be zero, the cost grows with their cube

# Bytes that a fit needs for a value of the encoded covariates, a row, and a subject's nodes.
_A_VALUE, _A_ROW, _A_SUBJECT = 12, 500, 3000
_ALWAYS_FREE = 50e6  # bytes
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# For each version of cgroups: its controller, the files of the limit and of the use, and the line
# of memory.stat for the cached files, which count as used but give way.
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
    """Refuse a fit of so many rows, terms and subjects if the free memory cannot hold it."""
    check_memory(
        rows * terms * _A_VALUE + likelihood_bytes(rows, subjects),
        f"A fit of {rows:,} rows and {terms:,} terms",
        "Use a machine with more, or name fewer covariates.",
    )


def likelihood_bytes(rows: int, subjects: int) -> int:
    """The memory that a fit needs besides its covariates."""
    return rows * _A_ROW + subjects * _A_SUBJECT


def _free_memory() -> float:
    import psutil

    return max(0, min(psutil.virtual_memory().available, *_left_in_cgroups(), float("inf")))


def _left_in_cgroups() -> Iterator[int]:
    """What each limit on this process leaves, as in a container or a cluster's job."""
    lines = []
    with suppress(OSError):
        lines = [line.split(":", 2) for line in _OWN_CGROUPS.read_text().splitlines()]
    for (_, controllers, path), (root, limit, used, active) in product(lines, _CGROUP_FILES):
        groups = [PurePosixPath(path), *PurePosixPath(path).parents]
        for group in groups if root in controllers.split(",") else ():
            folder = _CGROUPS / root / str(group).lstrip("/")
            with suppress(OSError, ValueError):  # there is no such group, or its limit is "max"
                left = int((folder / limit).read_text()) - int((folder / used).read_text())
                stat = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                cached = (active, active.replace("active", "inactive"))
                yield left + sum(int(stat.get(key, 0)) for key in cached)


def fold(name: object) -> str:
    """A name without its letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def with_text_names(frame: pd.DataFrame) -> pd.DataFrame:
    """The table with its column names as trimmed text, each occurring once."""
    if not isinstance(frame, pd.DataFrame):
        kind = type(frame).__name__
        raise InputError(f"Expected a DataFrame, not {kind}. Read a file with read_table.")
    names = pd.Index([label(name) for name in frame.columns], dtype=object)
    if names.has_duplicates:
        repeated = quoted(names[names.duplicated()].unique())
        raise InputError(f"More than one column is named {repeated}. Rename or remove one.")
    return frame.set_axis(names, axis="columns")


def match_column(names: Iterable[str], wanted: object) -> str | None:
    """The name spelled exactly as `wanted`, or else the one that differs in case or spaces."""
    folded = fold(wanted)
    matches = [name for name in names if fold(name) == folded]
    if label(wanted) in matches:
        return label(wanted)
    if len(matches) > 1:
        raise InputError(f"'{wanted}' could be any of the columns {quoted(matches)}.")
    return matches[0] if matches else None


def find_column(names: Iterable[str], wanted: object, purpose: str) -> str:
    """As `match_column`, but an absent column is refused, saying what it was wanted for."""
    names = list(names)
    match = match_column(names, wanted)
    if match is None:
        close = difflib.get_close_matches(str(wanted), names, n=1)
        hint = f" Did you mean '{close[0]}'?" if close else ""
        raise InputError(
            f"There is no column '{wanted}' ({purpose}).{hint} The table has {quoted(names, 30)}."
        )
    return match


@dataclass(frozen=True)
class Columns:
    """Which columns hold the outcome. Names are matched in any letter case.

    A table with a row a subject uses `left` to `entry`. One with a row a visit (`layout="visits"`)
    uses `id`, `time` and `state`, and may have `start` and `obstype`. With `start`, `ill` and
    `dead` may stand for `state`. Either table may have `origin`, `weight`, `cluster` and
    `imputation`.

    Examples:
        >>> import simstudy
        >>> columns = simstudy.Columns(ill="dementia")
        >>> columns.locate(["Left", "Right", "Dementia", "Time", "Dead"])["ill"]
        'Dementia'
    """

    left: str = "left"
    """The last visit at which the subject was seen healthy."""
    right: str = "right"
    """The visit of diagnosis. It may be empty for the undiagnosed."""
    ill: str = "ill"
    """Whether the subject was diagnosed."""
    time: str = "time"
    """The time of death or of the last news; with a row a visit, the row's time."""
    dead: str = "dead"
    """Whether the subject died."""
    entry: str | None = None
    """The start of follow-up. By default the column `entry`; without one, everyone enters at 0."""
    origin: str | None = None
    """A date, such as that of birth. The times are then [dates](files.md#dates), and become years
    since this column."""
    id: str | None = None
    """The subject's identifier, which is read as text. With `layout=visits`, `id` by default."""
    state: str | None = None
    """With `layout=visits`, what the visit found. By default the column `state`."""
    start: str | None = field(default=None, kw_only=True)
    """With `layout=visits`, each row is [an interval](files.md#start-stop-tables) from this column
    to `time`. Its covariates hold during the interval, and its state is that at the end."""
    obstype: str | None = field(default=None, kw_only=True)
    """With `layout=visits`, msm's [mark of exact times](files.md#exact-times)."""
    weight: str | None = field(default=None, kw_only=True)
    """Each subject's [sampling weight](sampling.md#weights)."""
    cluster: str | None = field(default=None, kw_only=True)
    """The [group of dependent subjects](sampling.md#clusters), such as a family."""
    imputation: str | None = field(default=None, kw_only=True)
    """In a stack of [completed copies](sampling.md#missing-covariates), the copy's number."""

    @property
    def of_sampling(self) -> dict[str, str]:
        """Those of the weights, the clusters and the copies that are named, by role."""
        named = {"weight": self.weight, "cluster": self.cluster, "imputation": self.imputation}
        return {role: name for role, name in named.items() if name}

    def locate(self, names: Iterable[str]) -> dict[str, str]:
        """Find the outcome's columns in a table with a row a subject.

        Args:
            names: The table's columns.

        Returns:
            The table's spelling of each, by role, such as `{"left": "Left", ...}`.
        """
        names = list(names)
        wanted = {role: getattr(self, role) for role in ("left", "right", "ill", "time", "dead")}
        entry = self.entry or match_column(names, "entry")
        located = _locate(names, wanted | {"entry": entry, "origin": self.origin, "id": self.id})
        if located["ill"] == located["dead"]:
            raise InputError(f"columns.ill and columns.dead are both '{located['ill']}'.")
        return located

    def locate_visits(self, names: Iterable[str]) -> dict[str, str]:
        """Find the outcome's columns in a table with a row a visit.

        Args:
            names: The table's columns.

        Returns:
            The table's spelling of each, by role, such as `{"id": "ID", ...}`.
        """
        names, marks = list(names), {"ill": self.ill, "dead": self.dead}
        # tmerge gives each event a column of its own, unless they are made one beforehand.
        is_stated = self.state or match_column(names, "state")
        if is_stated or not (self.start and any(match_column(names, n) for n in marks.values())):
            marks = {"state": self.state or "state"}
        for role in {"left", "right", "ill", "dead", "entry"} - marks.keys():
            if getattr(self, role) != getattr(Columns, role):
                raise InputError(
                    f"columns.{role} does not apply to layout=visits, which reads the outcome "
                    "from columns.id, columns.time and columns.state."
                )
        wanted = {"id": self.id or "id", "time": self.time, **marks}
        optional = {"origin": self.origin, "start": self.start, "obstype": self.obstype}
        located = _locate(names, wanted | optional)
        if len(set(located.values())) < len(located):
            raise InputError(f"The columns for {quoted(located)} must all differ.")
        return located


def _locate(names: list[str], wanted: Mapping[str, str | None]) -> dict[str, str]:
    return {
        role: find_column(names, name, f"set columns.{role} to name another")
        for role, name in wanted.items()
        if name is not None or role not in ("entry", "origin", "id", "start", "obstype")
    }


# Keys of DataFrame.attrs, where `read_table` leaves what a file says beside its values.
CODEBOOK, DATE_ORDER = "simstudy.codebook", "simstudy.date_order"
RESPELLED = "simstudy.respelled"  # the columns in which two texts may have become one number


class TypedTable:
    """A user's table, whose columns are found in any letter case and are each parsed once."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = with_text_names(frame)
        check_size(*frame.shape)
        self._codebook: dict[str, dict[str, Any]] = frame.attrs.get(CODEBOOK, {})
        self._frame.attrs = {}  # pandas would copy them into every column
        self._parsed: dict[str, Column] = {}
        self.names: list[str] = list(self._frame.columns)
        self.index: pd.Index = frame.index
        self.date_order: str | None = frame.attrs.get(DATE_ORDER)
        self.respelled: list[str] = frame.attrs.get(RESPELLED, [])

    def __getitem__(self, name: str) -> Column:
        if name not in self._parsed:
            entry = self._codebook.get(name)
            declared = entry and checked(Declared, entry, f"the labels of '{name}'")
            self._parsed[name] = Column.of(self._frame[name], declared or None)
        return self._parsed[name]

    @cached_property
    def _spellings(self) -> dict[str, list[str]]:
        spellings: dict[str, list[str]] = {}
        for name in self.names:
            spellings.setdefault(fold(name), []).append(name)
        return spellings

    def spelled(self, wanted: object, purpose: str) -> str:
        """The table's spelling of a column's name. An absent one is refused, with its `purpose`."""
        return find_column(self._spellings.get(fold(wanted), self.names), wanted, purpose)

    def find(self, wanted: Iterable[str] | str, setting: str) -> list[str]:
        """The columns that a setting names, as the table spells them."""
        wanted = [wanted] if isinstance(wanted, str) else wanted
        return list(dict.fromkeys(self.spelled(name, f"named in {setting}") for name in wanted))

    def shared(self, columns: Sequence[Column]) -> pd.DataFrame | None:
        """These columns without a copy, if they are floats that lie end to end in the table.

        pandas copies them if the caller later writes to the table.
        """
        if not columns or any(column.steps or not column.source.is_bare for column in columns):
            return None
        first = columns[0].numbers
        for place, column in enumerate(columns):
            if column.numbers.ctypes.data != first.ctypes.data + place * first.nbytes:
                return None
        part = self._frame[[column.name for column in columns]]
        if set(part.dtypes) != {np.dtype(float)}:
            return None
        values = part.to_numpy()
        return part if values.flags.f_contiguous and np.may_share_memory(values, first) else None


def _spelled(values: Any) -> Any:
    if values is None or isinstance(values, Mapping):
        return values
    many = isinstance(values, list | tuple | set | range | np.ndarray)
    return tuple(map(label, values if many else [values]))


Values = Annotated[tuple[str, ...], BeforeValidator(_spelled)]
MISSING_ACTION = Rule("refuse or drop", lambda value: value in ("refuse", "drop"))


class Codes(Settings):
    """The [values](files.md#status-codes) that mean each state: numbers, words or value labels.

    With a row a subject, `ill` and `healthy` are values of the column `ill`, and `dead` and
    `alive` of the column `dead`. With a row a visit, all four are values of the column `state`.
    """

    ill: Values | None = None
    """The [value, or values](files.md#status-codes), that mean a diagnosis. By default 1 or yes;
    for visits, 2."""
    dead: Values | None = None
    """The values that mean death. By default 1 or yes; for visits, 3."""
    healthy: Values | None = None
    """The values that mean no diagnosis. By default 0 or no; for visits, 1."""
    alive: Values | None = None
    """The values that mean alive. By default 0 or no; for visits, 99: alive but not examined."""

    # This comes before the check that refuses true and false, which here are values like others.
    _as_texts = field_validator("*", mode="before")(_spelled)


class TableSettings(Settings):
    """How a table gives each subject's outcome, and which of its values are missing."""

    columns: Columns = Columns()
    """The outcome's columns."""
    layout: Literal["wide", "visits"] = "wide"
    """`wide` is [a row a subject](files.md#the-outcome), and `visits`
    [a row a visit](files.md#a-row-a-visit)."""
    codes: Codes = Codes()
    """The values that mean each state."""
    missing: Annotated[str, MISSING_ACTION] = "refuse"
    """`drop` leaves out, and counts, those who [lack a value](files.md#missing-values)."""
    missing_codes: Values | dict[str, Values] = ()
    """Values that are missing in every covariate or, as `missing_codes.NAME`, in one column. A
    saved model remembers the fit's."""
    accept: Values = ()
    """Columns that are just as you mean them, so that no [doubt](files.md#doubts) about them stops
    the fit."""
    exact: bool | None = None
    """With `layout=visits`: `true` if events are at [their exact times](files.md#exact-times), as
    from `tmerge`, and `false` if illness was found at visits."""

    @field_validator("missing_codes", "accept", mode="before")
    @classmethod
    def _null_is_none(cls, value: Any) -> Any:
        return () if value is None else value

    @property
    def expected(self) -> list[str]:
        """The names that the table's header should have."""
        columns = self.columns
        if self.layout == "visits":
            optional = filter(None, [columns.start, columns.obstype])
            return [columns.id or "id", columns.time, columns.state or "state", *optional]
        return [name for name in vars(columns).values() if name]

    def codes_named_for(self, name: str) -> tuple[str, ...] | None:
        """The missing codes that were given for this very column, if any were."""
        by_column = self.missing_codes if isinstance(self.missing_codes, dict) else {}
        alike = sorted(key for key in by_column if fold(key) == fold(name))
        return by_column[name if name in alike else alike[0]] if alike else None

    def outcome_column(self, table: TypedTable, name: str) -> Column:
        """A column of the outcome. Only missing codes given for it by name apply to it."""
        return table[name].without(self.codes_named_for(name) or ())

    def missing_in(self, name: str) -> tuple[str, ...]:
        """The missing codes of a covariate: its own, or else those of all covariates."""
        if isinstance(self.missing_codes, dict):
            return self.codes_named_for(name) or ()
        return self.missing_codes
