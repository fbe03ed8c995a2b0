"""Covariates recorded a row a visit, which hold from their row until the next."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from simstudy.arrays import Bools, Ints
from simstudy.cohort.layouts.status import Recorded, State, prevalent_note
from simstudy.cohort.layouts.visits import Visits, read_visits
from simstudy.cohort.periods import Periods
from simstudy.cohort.table import TableSettings, TypedTable
from simstudy.cohort.values import (
    Column,
    complete_subjects,
    name_rows,
    places,
    quoted,
    refuse_missing,
)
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
    acting = np.flatnonzero(acts)
    subject, own_rows = visits.subject[acting], visits.row[acting]
    opens = np.diff(subject, prepend=-1) != 0
    # For each covariate, the table's row whose value is in force from each acting row.
    held, skipped, later = {}, {}, []
    for name, column in covariates.items():
        held[name] = own_rows
        if visits.repeated.any() or column.missing[own_rows].any():
            own, skipped[name], is_late = _hold(visits, column, acts)
            held[name] = own_rows if np.array_equal(own, own_rows) else own
            later += [name] * is_late
    notes += _skipped_measurements(table.index[own_rows], skipped, reading.missing)

    def at(rows: Ints) -> dict[str, Column]:
        shared = own_rows[rows]  # one array for all the covariates without gaps
        return {
            name: covariates[name].take(shared if own is own_rows else own[rows])
            for name, own in held.items()
        }

    events = {"the diagnosis": outcome.ill, "death": outcome.dead}
    late = _not_carried_back(later)
    advice = " ".join(["Each subject needs a value in the first row.", *late])
    at_entry = at(np.flatnonzero(opens))
    keep, dropped = complete_subjects(visits.ids, {}, at_entry, events, reading.missing, advice)

    rows = np.flatnonzero(keep[subject])
    first, starts, changing = opens[rows], opens[rows], []
    for name, column in at(rows).items():
        changes = ((values := column.identities) != np.roll(values, 1)) & ~first
        changing += [name] * bool(changes.any())
        starts |= changes
    rows = rows[starts]
    periods = Periods(np.cumsum(first[starts]) - 1, visits.time[acting[rows]]) if changing else None
    outcome, ids = outcome.take(keep), visits.ids[keep]
    notes += dropped + late + prevalent_note(outcome, ids)
    healthy = visits.healthy().take(keep)
    return Recorded(
        outcome, ids, at(rows), int(np.sum(~keep)), notes, periods, tuple(changing), visits=healthy
    )


def _hold(visits: Visits, column: Column, acts: Bools) -> tuple[Ints, Bools, bool]:
    """For each row that `acts`: the table's row whose value is in force, and whether this is an
    examination that lacks a measurement. Then whether anyone's first value comes after entry.

    A value that never changes need not be repeated, nor any value where nobody was examined.
    None holds before the row that has it.
    """
    source = _merged(visits, column, acts)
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


def _merged(visits: Visits, column: Column, acts: Bools) -> Ints:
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
    found = places(index, skipped)
    return [f"Values are missing in {found}: the previous value goes on holding."] if found else []
