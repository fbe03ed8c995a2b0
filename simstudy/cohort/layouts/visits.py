"""The outcome of a table with a row a visit, as msm takes it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort._numbers import NumberColumn
from simstudy.cohort.healthy_visits import HealthyVisits
from simstudy.cohort.layouts._intervals import as_visits, refuse_unnamed_intervals
from simstudy.cohort.layouts._obstype import healthy_until, unnamed_obstype
from simstudy.cohort.layouts.dates import read_times, same_time
from simstudy.cohort.layouts.recorded import outcome_column, refuse_labelled_times
from simstudy.cohort.layouts.status import State, read_states
from simstudy.cohort.missing import complete_rows
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.rows import name_rows
from simstudy.cohort.table import TypedTable
from simstudy.cohort.table_settings import TableSettings
from simstudy.cohort.values import Column, natural
from simstudy.errors import InputError

_LOST_VISITS = (
    "A visit without a state can have that of 'alive but not examined' (99, or codes.alive). "
    "Leaving out a diagnosis or a death biases the fit."
)


@dataclass(frozen=True, eq=False)
class Visits:
    """A table's rows in order of subject, time and state."""

    ids: pd.Index  # one a subject
    row: Ints  # the place in the table of the covariates that hold from then on
    subject: Ints
    time: Floats
    state: Floats
    # The diagnoses and deaths until which the subject is known to have been healthy.
    exact: Bools | bool = field(default=False, kw_only=True)

    @cached_property
    def first(self) -> Ints:
        """Each subject's first row."""
        return np.flatnonzero(np.diff(self.subject, prepend=-1))

    @cached_property
    def repeated(self) -> Bools:
        """Which rows have the subject and time of the row before."""
        return (np.diff(self.subject, prepend=-1) == 0) & (np.diff(self.time, prepend=-1) == 0)

    def earliest(self, rows: Bools) -> Floats:
        """Each subject's first time among `rows`, or infinity."""
        return np.minimum.reduceat(np.where(rows, self.time, np.inf), self.first)

    def latest(self, rows: Bools | bool) -> Floats:
        """Each subject's last time among `rows`, or minus infinity."""
        return np.maximum.reduceat(np.where(rows, self.time, -np.inf), self.first)

    def whose(self, rows: Bools) -> Bools:
        """Which subjects have any of `rows`."""
        return np.logical_or.reduceat(rows, self.first)

    def healthy(self) -> HealthyVisits:
        """The examinations after entry that found no illness, each once."""
        after_entry = self.time > self.time[self.first][self.subject]
        rows = after_entry & ~self.repeated & (self.state == State.healthy)
        return HealthyVisits(self.subject[rows], self.time[rows])

    def outcome(self) -> Outcome:
        """`left` is the last time known to be healthy, and `right` the first visit found ill."""
        entry, diagnosis = self.time[self.first], self.earliest(self.state == State.ill)
        left = np.maximum(self.latest((self.state == State.healthy) | self.exact), entry)
        ill, dead = np.isfinite(diagnosis), self.whose(self.state == State.dead)
        return Outcome(entry, left, np.where(ill, diagnosis, left), ill, self.latest(True), dead)


def read_visits(
    table: TypedTable,
    roles: Mapping[str, str],
    reading: TableSettings,
    *,
    exclude: Collection[str] = (),
) -> tuple[Visits, list[str]]:
    """The visits, whose histories are all possible, and notes.

    `roles` are from `Columns.locate_visits`. A column in `exclude` is never taken for the start
    of an interval or for an obstype.
    """
    if "start" not in roles:
        refuse_unnamed_intervals(table, roles["id"], roles["time"], [*exclude, roles["state"]])
    columns = {role: outcome_column(table, name, reading) for role, name in roles.items()}
    state = read_states(columns["state"], reading.codes)
    times, keep, notes = _times(table, columns, reading)
    ids, subject = _number_subjects(columns["id"].take(keep))
    notes += _identifier_notes(table, roles["id"], ids)
    # `row` gives a visit's covariates, and `seen` its state. Only intervals part the two.
    row = seen = np.flatnonzero(keep)
    time, state = times["time"][keep], state[keep]
    if "start" in roles:
        source, ending, time, state, more = as_visits(
            ids, subject, times["start"][keep], time, state
        )
        row, seen, subject, notes = row[source], row[ending], subject[source], notes + more

    order = _order(subject, time)
    subject, time = subject[order], time[order]
    # Times that only rounding parts are one visit.
    fresh = (np.diff(subject, prepend=-1) != 0) | ~same_time(time, np.roll(time, 1))
    visit = np.cumsum(fresh) - 1
    order = order[_order(visit, state[order])]
    visits = Visits(ids, row[order], subject, time[fresh][visit], state[order])
    _refuse_impossible(visits)
    if "origin" in columns:
        _refuse_moving_origin(visits, columns["origin"])

    # "Alive but not examined" adds nothing to a finding of the same time.
    finding = np.bincount(visit, visits.state != State.alive)[visit] > 0
    own = ~(finding & (visits.state == State.alive))
    seen, subject, state = seen[order][own], subject[own], visits.state[own]
    if "obstype" not in roles:
        ignored = [*exclude, *roles.values()]
        return visits, notes + unnamed_obstype(table, seen, subject, state, ignored)
    exact = np.zeros(len(own), dtype=bool)
    exact[own] = healthy_until(columns["obstype"].take(seen), subject, state)
    return replace(visits, exact=exact), notes


def _times(
    table: TypedTable, columns: Mapping[str, Column], reading: TableSettings
) -> tuple[dict[str, Floats], Bools, list[str]]:
    """`time` and any `start`, the rows that have all of the outcome, and a note on the others."""
    timed = {role: columns[role] for role in ("start", "time") if role in columns}
    for column in timed.values():
        refuse_labelled_times(column, reading)
    found = read_times(table, list(timed.values()), columns.get("origin"))
    times = {role: np.where(same_time(t, 0), 0, t) for role, t in zip(timed, found, strict=True)}
    gaps = {column.name: column.missing for role, column in columns.items() if role != "obstype"}
    if "origin" not in columns:
        gaps |= {timed[role].name: np.isnan(time) for role, time in times.items()}
    keep, notes = complete_rows(table.index, gaps, reading.missing, _LOST_VISITS)
    if not keep.any():
        raise InputError("The table has no complete row.")
    for role, time in times.items():
        timed[role].refuse(keep & ~((time >= 0) & (time < np.inf)), "is negative or infinite")
    return times, keep, notes


def _identifier_notes(table: TypedTable, name: str, ids: pd.Index) -> list[str]:
    if name in table.respelled:
        raise InputError(
            f"Column '{name}' was read as numbers, which cannot tell the identifier 1.1 from "
            f"1.10. Give the file itself, or read it with read_table(..., text=['{name}'])."
        )
    alike = [one for one in ids.to_numpy() if one.endswith(".0") and one[:-2] in ids]
    return [
        f"Column '{name}' has both '{one}' and '{one[:-2]}'. Identifiers are text, so these are "
        "two subjects."
        for one in alike[:1]
    ]


def _number_subjects(column: Column) -> tuple[pd.Index, Ints]:
    """The sorted identifiers, and each row's place among them, whatever the order of the rows."""
    low, high = column.limits if isinstance(column, NumberColumn) else (-1, -1)
    if 0 <= low <= high < 2**53 and column.is_whole:  # sorted as their texts would be, but faster
        numbers, places = np.unique(column.numbers.astype(np.int64), return_inverse=True)
        return pd.Index(numbers.astype(str), dtype=object, name="subject"), places
    places, found = pd.factorize(column.codes)
    ids = pd.Index(sorted(found, key=natural), dtype=object, name="subject")
    return ids, ids.get_indexer(found)[places]


def _order(major: Ints, minor: Floats) -> Ints:
    """The order by two keys. Most tables are in it already, and need no sorting."""
    step = np.diff(major)
    ordered = np.all((step > 0) | ((step == 0) & (np.diff(minor) >= 0)))
    return np.arange(len(major)) if ordered else np.lexsort((minor, major))


def _refuse_impossible(visits: Visits) -> None:
    healthy, ill, dead = (visits.state == State[name] for name in ("healthy", "ill", "dead"))
    entry, end = visits.time[visits.first], visits.latest(True)
    # "Alive but not examined" agrees with either finding of the same time, but not with death.
    opening = visits.state[~visits.repeated][np.cumsum(~visits.repeated) - 1]
    clash = visits.whose((ill & (opening == State.healthy)) | (dead & (opening != State.dead)))
    faults = [
        (
            clash,
            "Two states at one time",
            "Keep the row that is right. If both are, as with a diagnosis on the day of death, "
            "give the earlier state a slightly earlier time.",
        ),
        (
            visits.earliest(dead) < end,
            "A visit after death",
            "Mend the time or the state. If the rows after a death only fill the schedule, remove "
            "them: a death is one row, at its exact time.",
        ),
        (
            visits.earliest(ill) < visits.latest(healthy),
            "Healthy after being ill",
            "The model has no recovery. To study the first diagnosis, code every later visit as "
            "ill; if the diagnosis was a mistake, code it as healthy or as not examined. Leaving "
            "these subjects out would bias the fit.",
        ),
        (
            (visits.earliest(ill) > entry) & ~visits.whose(healthy),
            "No known state at entry",
            "Follow-up starts at a subject's first row. Add the row of entry, or give it the "
            "state, healthy or ill. Or start everyone at their first examination, by removing "
            "all the rows before it: doing so for these subjects alone would bias the fit.",
        ),
    ]
    lines = [
        f"{fault} for {name_rows(visits.ids, subjects)}. {choices}"
        for subjects, fault, choices in faults
        if subjects.any()
    ]
    if lines:
        raise InputError("\n".join(lines))


def _refuse_moving_origin(visits: Visits, origin: Column) -> None:
    cells = origin.cells[visits.row]
    if (moving := visits.whose(cells != cells[visits.first][visits.subject])).any():
        raise InputError(
            f"Column '{origin.name}' is the origin, and differs between the rows of "
            f"{name_rows(visits.ids, moving)}. Give each subject one date."
        )
