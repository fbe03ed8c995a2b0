"""Finding the user's columns by name."""

import difflib
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import pandas as pd

from simstudy.cohort.rows import quoted
from simstudy.cohort.values import label
from simstudy.errors import InputError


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
    found = match_column(names, wanted)
    if found is None:
        close = difflib.get_close_matches(str(wanted), names, n=1)
        hint = f" Did you mean '{close[0]}'?" if close else ""
        raise InputError(
            f"There is no column '{wanted}' ({purpose}).{hint} The table has {quoted(names, 30)}."
        )
    return found


@dataclass(frozen=True)
class Columns:
    """Which columns hold the outcome. Names are matched in any letter case.

    A table with a row a subject uses `left` to `entry`. One with a row a visit (`layout="visits"`)
    uses `id`, `time` and `state`, and may have `start` and `obstype`. Either may have `origin`.

    Attributes:
        left: The last visit at which the subject was seen healthy.
        right: The visit of diagnosis. It may be empty for the undiagnosed.
        ill: Whether the subject was diagnosed.
        time: The time of death or of the last news; with a row a visit, the row's time.
        dead: Whether the subject died.
        entry: The start of follow-up. By default it is the column "entry" if there is one, and
            otherwise everyone enters at 0.
        origin: A date, such as that of birth. All times are then dates, and become years since it.
        id: The subject's identifier, which is read as text. With a row a visit, "id" by default.
        state: What the visit found, "state" by default: 1 healthy, 2 ill, 3 dead, 99 not examined.
        start: Makes each row an interval (`start`, `time`]. Its covariates hold during the
            interval, and its state is that at the end.
        obstype: How each row was observed, as in msm: 1 at a visit, 2 at an exact time until which
            the previous state lasted, 3 at an exact time with the state before it unknown.
    """

    left: str = "left"
    right: str = "right"
    ill: str = "ill"
    time: str = "time"
    dead: str = "dead"
    entry: str | None = None
    origin: str | None = None
    id: str | None = None
    state: str | None = None
    start: str | None = field(default=None, kw_only=True)
    obstype: str | None = field(default=None, kw_only=True)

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
        found = _locate(names, wanted | {"entry": entry, "origin": self.origin, "id": self.id})
        if found["ill"] == found["dead"]:
            raise InputError(f"columns.ill and columns.dead are both '{found['ill']}'.")
        return found

    def locate_visits(self, names: Iterable[str]) -> dict[str, str]:
        """Find the outcome's columns in a table with a row a visit.

        Args:
            names: The table's columns.

        Returns:
            The table's spelling of each, by role, such as `{"id": "ID", ...}`.
        """
        for role in ("left", "right", "ill", "dead", "entry"):
            if getattr(self, role) != getattr(Columns, role):
                raise InputError(
                    f"columns.{role} does not apply to layout=visits, which reads the outcome "
                    "from columns.id, columns.time and columns.state."
                )
        wanted = {"id": self.id or "id", "time": self.time, "state": self.state or "state"}
        optional = {"origin": self.origin, "start": self.start, "obstype": self.obstype}
        found = _locate(list(names), wanted | optional)
        if len(set(found.values())) < len(found):
            raise InputError(f"The columns for {quoted(found)} must all differ.")
        return found


def _locate(names: list[str], wanted: Mapping[str, str | None]) -> dict[str, str]:
    return {
        role: find_column(names, name, f"set columns.{role} to name another")
        for role, name in wanted.items()
        if name is not None or role not in ("entry", "origin", "id", "start", "obstype")
    }
