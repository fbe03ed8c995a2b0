"""The outcome of a table with a row a subject."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from simstudy.arrays import Bools, Floats
from simstudy.cohort.cohort import Cohort
from simstudy.cohort.dates import outcome_times, same_time
from simstudy.cohort.outcome import Outcome, check_times
from simstudy.cohort.status import prevalent_note, read_events
from simstudy.cohort.table import TableSettings, TypedTable
from simstudy.cohort.values import Column, complete_subjects, count_gaps, labelled_gaps, see


def read_wide(
    table: TypedTable,
    roles: Mapping[str, str],
    reading: TableSettings,
    covariates: Mapping[str, Column],
) -> tuple[Cohort, dict[str, Column]]:
    """The complete rows as a cohort that has no terms yet, and the `covariates` at those rows.

    `roles` are from `Columns.locate`.
    """
    columns = {role: reading.outcome_column(table, name) for role, name in roles.items()}
    statuses = {role: columns[role] for role in ("ill", "dead")}
    (diagnosed, died), notes = read_events(statuses, reading.codes)
    ill, dead = diagnosed == 1, died == 1
    times = _times(table, columns, reading, ill)

    # Interval regression leaves `left` open for someone who was ill at the first visit.
    open_left = ill & (np.isnan(times["left"]) | (times["left"] == -np.inf) | (times["left"] == 0))
    needed = {"left": ~open_left, "right": ill}
    gaps = {name: np.zeros(len(ill), dtype=bool) for role, name in roles.items() if role != "id"}
    unplaced = columns["origin"].missing if "origin" in roles else np.zeros(len(ill), dtype=bool)
    for role, values in (times | {"ill": diagnosed, "dead": died}).items():
        if role in roles:
            gaps[roles[role]] |= np.isnan(values) & needed.get(role, True) & ~unplaced
    if "origin" in roles:
        gaps[roles["origin"]] |= unplaced
    events = {"the diagnosis": ill, "death": dead}
    keep, dropped = complete_subjects(
        table.index, gaps, covariates, events, reading.missing, _remedies(gaps, roles)
    )

    index, ill, open_left = table.index[keep], ill[keep], open_left[keep]
    recorded = {role: values[keep] for role, values in times.items()}
    times = _settled(recorded, ill, open_left, columns["right"].take(keep), roles)
    check_times(times | {"ill": ill}, {"entry": "entry", **roles}, index)
    outcome = Outcome(**times, ill=ill, dead=dead[keep])
    if (filled := open_left & outcome.incident & (recorded["left"] != outcome.left)).any():
        notes.append(
            f"'{roles['left']}' is open for {filled.sum()} of the diagnosed: they are taken to "
            f"have been last healthy at entry. {see(index, filled)}"
        )
    notes += dropped + prevalent_note(outcome, index)
    cohort = Cohort(
        outcome,
        pd.DataFrame(index=index),
        (),
        dropped=int(np.sum(~keep)),
        lacking=count_gaps(covariates),
        notes=notes,
    )
    return cohort, {name: column.take(keep) for name, column in covariates.items()}


def _times(
    table: TypedTable, columns: Mapping[str, Column], reading: TableSettings, ill: Bools
) -> dict[str, Floats]:
    """`entry`, `left`, `right` and `time` as the table has them."""
    timed = {role: columns[role] for role in ("entry", "left", "right", "time") if role in columns}
    timed["right"] = timed["right"].blank(labelled_gaps(timed["right"]) & ~ill)
    return {"entry": np.zeros(len(ill))} | outcome_times(
        table, timed, columns.get("origin"), reading
    )


def _remedies(gaps: Mapping[str, Bools], roles: Mapping[str, str]) -> str:
    """Advice on how to fill each gap in the outcome, so that the subject need not be dropped."""
    left, right, time = (f"'{roles[role]}'" for role in ("left", "right", "time"))
    remedies = {
        "left": f"For the undiagnosed, {left} is the last time at which they were known to be "
        f"healthy: the entry if they were never examined again, {time} only if examined then.",
        "right": f"Where the time of a diagnosis is unknown, give {right} the first time at which "
        f"it was known, at the latest {time}.",
        "time": f"For the living, {time} is the last time at which they were known to be alive.",
        "ill": f"If a blank '{roles['ill']}' means no diagnosis, fill it in.",
        "dead": f"If a blank '{roles['dead']}' means alive at {time}, fill it in.",
    }
    return " ".join(text for role, text in remedies.items() if gaps[roles[role]].any())


def _settled(
    times: Mapping[str, Floats],
    ill: Bools,
    open_left: Bools,
    diagnoses: Column,
    roles: Mapping[str, str],
) -> dict[str, Floats]:
    """The times as `Outcome` wants them: blanks filled in, and differences of rounding removed."""
    entry, left, right, time = (times[role] for role in ("entry", "left", "right", "time"))

    def snapped(later: Floats, earlier: Floats | float) -> Floats:
        return np.where(same_time(later, earlier), earlier, later)

    unset = np.isnan(right) | (right == np.inf)
    diagnoses.refuse(
        ~(ill | unset | same_time(right, left) | same_time(right, time)),
        f"has a time of diagnosis though '{roles['ill']}' says there was none",
        f"If they were diagnosed, mend '{roles['ill']}' or codes.ill. If not, leave "
        f"'{roles['right']}' empty.",
    )
    entry = snapped(entry, 0)
    # Before the origin, a date is still a date; a negative number is more likely a code.
    before_entry = ill & (right < entry) & ((right >= 0) | ("origin" in roles))
    before_entry &= open_left | (left <= right)
    left = snapped(np.where(open_left | before_entry, entry, left), entry)
    right = snapped(np.where(ill & ~before_entry, right, left), left)
    return {"entry": entry, "left": left, "right": right, "time": snapped(time, right)}
