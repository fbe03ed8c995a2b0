"""A table with a row a visit, as msm takes it, or with a row an interval (start, stop].

`read_long` gives each subject's outcome, and cuts the follow-up where a covariate changes. Here
`subject` is an array with each row's subject, numbered from 0.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.cohort import Cohort
from simstudy.cohort.dates import outcome_times, same_time
from simstudy.cohort.intervals import (
    as_visits,
    closes,
    opens,
    refuse_faults,
    refuse_unnamed_intervals,
)
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.periods import HealthyVisits, Periods
from simstudy.cohort.status import State, prevalent_note, read_findings
from simstudy.cohort.table import TableSettings, TypedTable, fold
from simstudy.cohort.values import (
    EXACT_FLOATS,
    Column,
    Doubt,
    complete_rows,
    complete_subjects,
    count_gaps,
    name_rows,
    natural,
    quoted,
    refuse_missing,
    see,
)
from simstudy.errors import InputError
from simstudy.shell import quote

_LOST_VISITS = (
    "A visit without a state can have that of 'alive but not examined' (99, or codes.alive). "
    "Leaving out a diagnosis or a death biases the fit."
)


@dataclass(frozen=True, eq=False)
class Visits:
    """A table's rows in order of subject, time and state. The arrays have the shape (rows,)."""

    ids: pd.Index  # one a subject
    row: Ints  # the place in the table of the covariates that hold from then on
    subject: Ints
    time: Floats
    state: Floats
    # The diagnoses and deaths until which the subject is known to have been healthy.
    exact: Bools | bool = False

    @cached_property
    def first(self) -> Ints:
        """Each subject's first row."""
        return np.flatnonzero(opens(self.subject))

    @cached_property
    def repeated(self) -> Bools:
        """Which rows have the subject and time of the row before."""
        return ~opens(self.subject) & (np.diff(self.time, prepend=-1) == 0)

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


def _read_visits(
    table: TypedTable,
    roles: Mapping[str, str],
    reading: TableSettings,
    exclude: Collection[str],
    misses: bool,
) -> tuple[Visits, list[str]]:
    """The visits, whose histories are all possible, and notes.

    `roles` are from `Columns.locate_visits`. A column in `exclude` is never taken for the start
    of an interval or for an obstype. With `misses`, a visit may fail to find a known illness.
    """
    if "start" not in roles:
        refuse_unnamed_intervals(table, roles["id"], roles["time"], [*exclude, roles["state"]])
    columns = {role: reading.outcome_column(table, name) for role, name in roles.items()}
    if reading.exact is not None and "obstype" in roles:
        raise InputError("exact does not apply with columns.obstype, which says so for each row.")
    times, keep, notes = _times(table, columns, reading)
    state, of_codes = read_findings(columns, reading.codes)
    ids, subject = _number_subjects(columns["id"].take(keep))
    notes += of_codes + _identifier_doubts(table, roles["id"], ids)
    if reading.exact:  # no illness goes unseen
        state = np.where(state == State.alive, State.healthy, state)
    # `row` gives a visit's covariates, and `seen` its state. Only intervals part the two.
    row = seen = np.flatnonzero(keep)
    time, state = times["time"][keep], state[keep]
    if "start" in roles:
        start = times["start"][keep]
        source, ending, time, state = as_visits(ids, subject, start, time, state)
        row, seen, subject = row[source], row[ending], subject[source]

    order = _order(subject, time)
    subject, time = subject[order], time[order]
    # Times that only rounding parts are one visit.
    fresh = opens(subject) | ~same_time(time, np.roll(time, 1))
    visit = np.cumsum(fresh) - 1
    order = order[_order(visit, state[order])]
    visits = Visits(ids, row[order], subject, time[fresh][visit], state[order])
    unmarked = (visits.state == State.healthy) & _after_diagnosis(subject, visits.state)
    is_asked = reading.exact is None and "obstype" not in roles and not misses
    if misses or ("start" in roles and (reading.exact or is_asked)):
        visits = replace(visits, state=np.where(unmarked, State.ill, visits.state))
    _refuse_impossible(visits)
    if is_asked:
        notes += _maybe_exact(visits, unmarked, roles)
    if "origin" in columns:
        _refuse_moving_origin(visits, columns["origin"])

    # "Alive but not examined" adds nothing to a finding of the same time.
    finding = np.bincount(visit, visits.state != State.alive)[visit] > 0
    informative = ~(finding & (visits.state == State.alive))
    seen, subject, state = seen[order][informative], subject[informative], visits.state[informative]
    if "obstype" not in roles and not reading.exact:
        ignored = [*exclude, *roles.values()]
        return visits, notes + _unnamed_obstype(table, seen, subject, state, ignored)
    exact = np.zeros(len(informative), dtype=bool)
    if reading.exact:
        exact[informative] = _ends_health(subject, state)
    else:
        exact[informative] = _healthy_until(columns["obstype"].take(seen), subject, state)
    return replace(visits, exact=exact), notes


def _times(
    table: TypedTable, columns: Mapping[str, Column], reading: TableSettings
) -> tuple[dict[str, Floats], Bools, list[str]]:
    """`time` and any `start`, the rows that have all of the outcome, and a note on the others."""
    timed = {role: columns[role] for role in ("start", "time") if role in columns}
    times = outcome_times(table, timed, columns.get("origin"), reading)
    times = {role: np.where(same_time(time, 0), 0, time) for role, time in times.items()}
    gaps = {column.name: column.missing for role, column in columns.items() if role != "obstype"}
    if "origin" not in columns:
        gaps |= {timed[role].name: np.isnan(time) for role, time in times.items()}
    keep, notes = complete_rows(table.index, gaps, reading.missing, _LOST_VISITS)
    if not keep.any():
        raise InputError("The table has no complete row.")
    for role, time in times.items():
        timed[role].refuse(keep & ~((time >= 0) & (time < np.inf)), "is negative or infinite")
    return times, keep, notes


def _identifier_doubts(table: TypedTable, name: str, ids: pd.Index) -> list[str]:
    """Refuse identifiers that may have merged as numbers, and doubt a pair like 7 and 7.0."""
    if table[name].source.is_bare and max(map(abs, table[name].limits)) >= EXACT_FLOATS:
        raise InputError(
            f"Column '{name}' holds identifiers of over 15 digits as decimal numbers, which round "
            "neighbours to one subject. Save them as text or as 64-bit integers."
        )
    if name in table.respelled:
        raise InputError(
            f"Column '{name}' was read as numbers, which cannot tell the identifier 1.1 from "
            f"1.10. Give the file itself, or read it with read_table(..., text=['{name}'])."
        )
    alike = [text for text in ids.to_numpy() if text.endswith(".0") and text[:-2] in ids]
    text = (
        "Column '{}' has both '{}.0' and '{}', which would be two subjects. Spell each in one way."
    )
    return [Doubt(text.format(name, *[twin[:-2]] * 2)).about(name) for twin in alike[:1]]


def _number_subjects(column: Column) -> tuple[pd.Index, Ints]:
    """The sorted identifiers, and each row's place among them, whatever the order of the rows."""
    low, high = column.limits if column.source.is_bare else (-1, -1)
    if 0 <= low <= high < EXACT_FLOATS and column.is_whole:  # in the order of their texts, but fast
        numbers, places = np.unique(column.numbers.astype(np.int64), return_inverse=True)
        return pd.Index(numbers.astype(str), dtype=object, name="subject"), places
    places, distinct = pd.factorize(column.codes)
    ids = pd.Index(sorted(distinct, key=natural), dtype=object, name="subject")
    return ids, ids.get_indexer(distinct)[places]


def _order(major: Ints, minor: Floats) -> Ints:
    """The order by two keys. Most tables are in it already, and need no sorting."""
    step = np.diff(major)
    ordered = np.all((step > 0) | ((step == 0) & (np.diff(minor) >= 0)))
    return np.arange(len(major)) if ordered else np.lexsort((minor, major))


def _refuse_impossible(visits: Visits) -> None:
    """Refuse histories that the model cannot have, such as a recovery or a visit after death."""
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
            "ill; if the diagnosis was a mistake, code it as healthy or as not examined. If visits "
            "can miss an illness, set sensitivity, with every value below 1. Leaving these "
            "subjects out would bias the fit.",
        ),
        (
            (visits.earliest(ill) > entry) & ~visits.whose(healthy),
            "No known state at entry",
            "Follow-up starts at a subject's first row. Add the row of entry, or give it the "
            "state, healthy or ill. Or start everyone at their first examination, by removing "
            "all the rows before it: doing so for these subjects alone would bias the fit.",
        ),
    ]
    refuse_faults(visits.ids, faults)


def _refuse_moving_origin(visits: Visits, origin: Column) -> None:
    cells = origin.cells[visits.row]
    if (moving := visits.whose(cells != cells[visits.first][visits.subject])).any():
        raise InputError(
            f"Column '{origin.name}' is the origin, and differs between the rows of "
            f"{name_rows(visits.ids, moving)}. Give each subject one date."
        )


# Covariates that change


def read_long(
    table: TypedTable,
    roles: Mapping[str, str],
    reading: TableSettings,
    covariates: Mapping[str, Column],
    exclude: Collection[str],
    misses: bool,
) -> tuple[Cohort, dict[str, Column]]:
    """The complete subjects as a cohort that has no terms yet, and the `covariates` at its rows.

    A subject has a row for each period in which none of the covariates changes.
    """
    visits, notes = _read_visits(table, roles, reading, exclude, misses)
    outcome = visits.outcome()
    # The rows whose covariates act: no follow-up comes after a subject's last row.
    acts = ~visits.repeated & (visits.time < outcome.time[visits.subject])
    acts[visits.first] = True
    acting = np.flatnonzero(acts)
    subject, table_rows = visits.subject[acting], visits.row[acting]
    opening = opens(subject)
    # For each covariate, the table's row whose value is in force from each acting row.
    held, skipped, later = {}, {}, []
    for name, column in covariates.items():
        held[name] = table_rows
        if visits.repeated.any() or column.missing[table_rows].any():
            source, skipped[name], is_late = _hold(visits, column, acts)
            held[name] = table_rows if np.array_equal(source, table_rows) else source
            later += [name] * is_late
    notes += _skipped_measurements(table.index[table_rows], skipped, reading.missing)

    def at(rows: Ints) -> dict[str, Column]:
        shared = table_rows[rows]  # one array for all the covariates without gaps
        return {
            name: covariates[name].take(shared if source is table_rows else source[rows])
            for name, source in held.items()
        }

    events = {"the diagnosis": outcome.ill, "death": outcome.dead}
    late = _not_carried_back(later)
    advice = " ".join(["Each subject needs a value in the first row.", *late])
    at_entry = at(np.flatnonzero(opening))
    keep, dropped = complete_subjects(visits.ids, {}, at_entry, events, reading.missing, advice)

    rows = np.flatnonzero(keep[subject])
    first, starts, changing = opening[rows], opening[rows], []
    for name, column in at(rows).items():
        changes = ((values := column.identities) != np.roll(values, 1)) & ~first
        changing += [name] * bool(changes.any())
        starts |= changes
    rows = rows[starts]
    periods = Periods(np.cumsum(first[starts]) - 1, visits.time[acting[rows]]) if changing else None
    outcome, ids = outcome.take(keep), visits.ids[keep]
    cohort = Cohort(
        outcome,
        pd.DataFrame(index=ids[periods.subject] if periods else ids),
        terms=(),
        periods=periods,
        visits=visits.healthy().take(keep),
        changing=tuple(changing),
        dropped=int(np.sum(~keep)),
        lacking=count_gaps(at_entry),
        notes=notes + dropped + late + prevalent_note(outcome, ids),
    )
    return cohort, at(rows)


def _hold(visits: Visits, column: Column, acts: Bools) -> tuple[Ints, Bools, bool]:
    """Carry a covariate forward over the rows that lack it.

    For each row that `acts`, this gives the table's row whose value is in force, and whether it is
    an examination that lacks a measurement. Last comes whether anyone's first value is after entry.
    A value that never changes need not be repeated, nor any value where nobody was examined. None
    holds before the row that has it.
    """
    source = _rows_with_values(visits, column, acts)
    values = column.identities[source]
    known = ~np.isnan(values)
    stops = known.copy()
    stops[visits.first] = True
    last = np.maximum.accumulate(np.where(stops, np.arange(len(values)), 0))
    skipped = acts & ~known & known[last] & (visits.state != State.alive)
    if skipped.any():
        low, high = (side.reduceat(values, visits.first) for side in (np.fmin, np.fmax))
        skipped &= np.any(low < high)
    is_late = bool(np.any(~known[visits.first] & visits.whose(known)))
    return source[last[acts]].astype(np.int32), skipped[acts], is_late


def _not_carried_back(names: list[str]) -> list[str]:
    advice = (
        f"A later value of {quoted(names)} is not carried back, since only those who lived until "
        "then have one. If it was known at entry, copy it to the first row. If not, remove the "
        "rows before it, so that follow-up starts at the measurement."
    )
    return [advice] if names else []


def _rows_with_values(visits: Visits, column: Column, acts: Bools) -> Ints:
    """The table's row for each of the visits: one with a value, among those of the same time."""
    if not visits.repeated.any():
        return visits.row
    fresh, values = np.flatnonzero(~visits.repeated), column.identities[visits.row]
    visit, known = np.cumsum(~visits.repeated) - 1, ~np.isnan(values)
    chosen = np.maximum.reduceat(np.where(known, np.arange(len(known)), fresh[visit]), fresh)[visit]
    if (clash := known & (values != values[chosen]) & acts[fresh][visit]).any():
        raise InputError(
            f"Column '{column.name}' has two values at one time for "
            f"{name_rows(visits.ids, visits.whose(clash))}. Keep the one that holds from then on."
        )
    return visits.row[chosen]


def _skipped_measurements(index: pd.Index, skipped: Mapping[str, Bools], action: str) -> list[str]:
    """Refuse the examinations that lack a changing covariate, or note that its last value holds.

    Dropping those visits would lose their states, and dropping their subjects would favour the
    short-lived, who have fewer visits to miss.
    """
    if action == "refuse":
        refuse_missing(
            index,
            skipped,
            "With missing=drop the subject's previous value goes on holding, and the visit's "
            "state is kept. Stale values weaken a covariate's effect; you can also impute them.",
        )
    if not (gaps := {name: rows for name, rows in skipped.items() if rows.any()}):
        return []
    rows = np.any(list(gaps.values()), axis=0)
    return [
        f"Values are missing in {quoted(gaps)} at {rows.sum()} of the visits: the previous value "
        f"goes on holding. {see(index, rows)}"
    ]


# Exact times, which msm's obstype marks

_VISIT, _EXACT, _EXACT_FROM_ANY = 1, 2, 3
_NAME = re.compile(r".*(obs\w*[ _.-]?typ|typ\w*[ _.-]?obs).*|o[_.]?type")


def _healthy_until(column: Column, subject: Ints, state: Floats) -> Bools:
    """The diagnoses and deaths until which the subject is known to have been healthy.

    All three have a row a visit, in order. A row's obstype describes the time since the row
    before, so that of a subject's first row is not used.
    """
    kind, later = column.numbers, ~opens(subject)
    ending, dead = _ends_health(subject, state), later & (state == State.dead)
    column.refuse(
        later & ~np.isin(kind, (_VISIT, _EXACT, _EXACT_FROM_ANY)) & ~column.missing,
        "is no obstype",
        "It is 1 for a visit, 2 for an exact time until which the previous state lasted, and 3 "
        "for an exact time with the state before it unknown.",
    )
    if (empty := (ending | dead) & column.missing).any():
        rows = name_rows(column.index, empty)
        raise InputError(f"Column '{column.name}' is empty at a diagnosis or a death in {rows}.")
    column.refuse(
        dead & (kind == _VISIT),
        "says that a death's time is not exact",
        "The model takes every death at its exact time. If it is, give those rows obstype 3.",
    )
    unexamined = later & (state == State.alive) & ~_after_diagnosis(subject, state)
    column.refuse(
        (kind == _EXACT) & (unexamined | (ending & (np.roll(state, 1) == State.alive))),
        "is 2 at or just after a row whose state is unknown",
        "If the subject was known to be healthy in that row, code it so. If not, use obstype 1 "
        "for the unknown state, and 3 for the exact time of a diagnosis or a death.",
    )
    return ending & ((kind == _EXACT) | ((kind == _EXACT_FROM_ANY) & (state == State.ill)))


def _unnamed_obstype(
    table: TypedTable, rows: Ints, subject: Ints, state: Floats, ignored: Collection[str]
) -> list[str]:
    """Refuse a column named like obstype that would change the fit; doubt one with its values.

    `rows` are the places in the table of `subject` and `state`.
    """
    ending = _ends_health(subject, state)
    later, dead = ~opens(subject), state == State.dead
    doubts: list[str] = []
    events = rows[ending]
    for name in (name for name in table.names if name not in ignored):
        if not np.isin(table[name].take(events).numbers, (_EXACT, _EXACT_FROM_ANY)).any():
            continue
        kind = table[name].numbers[rows]
        exact = ending & ((kind == _EXACT) | ((kind == _EXACT_FROM_ANY) & ~dead))
        message = (
            f"Column '{name}' looks like msm's obstype, in which 2 marks an exact time of "
            f"transition. If it is, set {quote(f'columns.obstype={name}')}. To read every "
            "diagnosis as found at a visit, put it in exclude."
        )
        if _NAME.fullmatch(fold(name)) and exact.any():
            raise InputError(message)
        usual = np.where(dead, kind == _EXACT_FROM_ANY, (kind == _VISIT) | (kind == _EXACT))
        # A copy of the state, in msm's codes, has those values too.
        copy = np.all(kind[state == State.ill] == _EXACT)
        if exact.any() and dead.any() and usual[later].all() and not copy:
            doubts.append(Doubt(message).about(name))
    return doubts


def _maybe_exact(visits: Visits, unmarked: Bools, roles: Mapping[str, str]) -> list[str]:
    """A doubt if diagnoses do not look as if they were made at visits.

    Exact times need no healthy rows between entry and exit. In a start-stop table they also cut
    their intervals short, and are often marked just once, which leaves the later rows `unmarked`.
    """
    name = roles.get("state") or roles["ill"]
    subject, waits = visits.subject, np.diff(visits.time, prepend=0)
    diagnoses = waits[_ends_health(subject, visits.state) & (visits.state == State.ill)]
    healthy = (visits.state == State.healthy) & ~opens(subject) & ~visits.repeated
    if not unmarked.any():
        if (count := len(diagnoses)) < 10 or diagnoses.std() < 0.3 * diagnoses.mean():
            return []
        shorter = np.searchsorted(np.sort(diagnoses), waits[healthy] * 0.95).sum()
        is_short = "start" in roles and shorter > (0.6 + 1 / np.sqrt(count)) * count * healthy.sum()
        if not is_short and np.sum(healthy & ~closes(subject)) > count / 10:
            return []
    again = f" {name_rows(visits.ids, visits.whose(unmarked))} would be healthy after being ill."
    text = (
        f"The diagnoses in column '{name}' may be at their exact times, and not at visits."
        + (f" Otherwise{again}" if unmarked.any() else "")
        + " If they are, as in a table from tmerge, set exact=true. If the illness began at some "
        "time since the row before, set exact=false."
    )
    if unmarked.any():  # which no `accept` could make a history of visits
        raise InputError(text)
    return [Doubt(text).about(name)]


def _after_diagnosis(subject: Ints, state: Floats) -> Bools:
    """Which rows follow one in which their subject was ill."""
    ill = state == State.ill
    before = np.cumsum(ill) - ill
    return before > before[np.searchsorted(subject, subject)]


def _ends_health(subject: Ints, state: Floats) -> Bools:
    """Each subject's first diagnosis, or death without one, unless it is the first row."""
    later = ~opens(subject)
    return later & (state >= State.ill) & ~_after_diagnosis(subject, state)
