"""Covariates recorded a row a visit, which hold from their row until the next."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from simstudy.arrays import Bools, Ints
from simstudy.cohort.layouts.recorded import Recorded, prevalent_note
from simstudy.cohort.layouts.status import State
from simstudy.cohort.layouts.visits import Visits, read_visits
from simstudy.cohort.missing import complete_subjects, places, refuse_missing
from simstudy.cohort.periods import Periods
from simstudy.cohort.rows import name_rows, quoted
from simstudy.cohort.table import TypedTable
from simstudy.cohort.table_settings import TableSettings
from simstudy.cohort.values import Column
from simstudy.errors import InputError


def read_long(
    table: TypedTable,
    roles: Mapping[str, str],
    reading: TableSettings,
    covariates: Mapping[str, Column],
    *,
    exclude: Collection[str] = (),
) -> Recorded:
    """The follow-up in a table with a row a visit, cut where any of `covariates` changes."""
    visits, notes = read_visits(table, roles, reading, exclude=exclude)
    outcome = visits.outcome()
    # The rows whose covariates act: no follow-up comes after a subject's last row.
    acts = ~visits.repeated & (visits.time < outcome.time[visits.subject])
    acts[visits.first] = True
    held, skipped = {}, {}
    for name, column in covariates.items():
        held[name], skipped[name] = _hold(visits, column.take(visits.row), acts)
    notes += _skipped_measurements(table, visits, skipped, reading.missing)

    at_entry = {
        name: replace(column.take(visits.first), index=visits.ids) for name, column in held.items()
    }
    events = {"the diagnosis": outcome.ill, "death": outcome.dead}
    later = _measured_later(visits, held)
    advice = " ".join(["Each subject needs a value in the first row.", *later])
    keep, dropped = complete_subjects(visits.ids, {}, at_entry, events, reading.missing, advice)

    rows = np.flatnonzero(acts & keep[visits.subject])
    opens = np.diff(visits.subject[rows], prepend=-1) != 0
    changes = {name: (np.diff(c.cells[rows], prepend=-1) != 0) & ~opens for name, c in held.items()}
    starts = np.any([opens, *changes.values()], axis=0)
    rows = rows[starts]
    changing = tuple(name for name, found in changes.items() if found.any())
    periods = Periods(np.cumsum(opens[starts]) - 1, visits.time[rows]) if changing else None
    outcome, ids = outcome.take(keep), visits.ids[keep]
    notes += dropped + later + prevalent_note(outcome, ids)
    kept = {name: column.take(rows) for name, column in held.items()}
    healthy = visits.healthy().take(keep)
    return Recorded(
        outcome, ids, kept, int(np.sum(~keep)), notes, periods, changing, visits=healthy
    )


def _hold(visits: Visits, column: Column, acts: Bools) -> tuple[Column, Bools]:
    """The value in force from each row, and the examinations that lack a measurement.

    A value that never changes need not be repeated, nor any value where nobody was examined.
    None holds before the row that has it.
    """
    cells = _merged(visits, column, acts)
    known = cells >= 0
    varies = np.any(known & (cells != np.maximum.reduceat(cells, visits.first)[visits.subject]))
    stops = known.copy()
    stops[visits.first] = True
    held = cells[np.maximum.accumulate(np.where(stops, np.arange(len(cells)), 0))]
    skipped = acts & ~known & (held >= 0) & (visits.state != State.alive) & varies
    return replace(column, cells=held), skipped


def _measured_later(visits: Visits, held: Mapping[str, Column]) -> list[str]:
    """Advice on the covariates that some subjects have only from a later row on."""
    names = [
        name
        for name, column in held.items()
        if np.any(column.missing[visits.first] & visits.whose(~column.missing))
    ]
    advice = (
        f"A later value of {quoted(names)} is not carried back, since only those who lived until "
        "then have one. If it was known at entry, copy it to the first row. If not, remove the "
        "rows before it, so that follow-up starts at the measurement."
    )
    return [advice] if names else []


def _merged(visits: Visits, column: Column, acts: Bools) -> Ints:
    """The column's cells, with rows of the same subject and time filled in from each other."""
    fresh = ~visits.repeated
    visit = np.cumsum(fresh) - 1
    cells = np.maximum.reduceat(column.cells, np.flatnonzero(fresh))[visit]
    if (clash := (cells != column.cells) & ~column.missing & acts[fresh][visit]).any():
        raise InputError(
            f"Column '{column.name}' has two values at one time for "
            f"{name_rows(visits.ids, visits.whose(clash))}. Keep the one that holds from then on."
        )
    return cells


def _skipped_measurements(
    table: TypedTable, visits: Visits, skipped: Mapping[str, Bools], action: str
) -> list[str]:
    """Refuse the examinations that lack a changing covariate, or note that its last value holds.

    Dropping those visits would lose their states, and dropping their subjects would favour the
    short-lived, who have fewer visits to miss.
    """
    index = table.index[visits.row]
    if action == "refuse":
        refuse_missing(
            index,
            skipped,
            "With missing=drop the subject's previous value goes on holding, and the visit's "
            "state is kept. Stale values weaken a covariate's effect; you can also impute them.",
        )
    found = places(index, skipped)
    return [f"Values are missing in {found}: the previous value goes on holding."] if found else []
