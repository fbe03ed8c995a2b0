"""What is read from a table of either layout: each subject's outcome, and the raw covariates."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from simstudy.cohort.covariates.missing_codes import describe, labelled_gaps
from simstudy.cohort.healthy_visits import HealthyVisits
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.periods import Periods
from simstudy.cohort.rows import name_rows
from simstudy.cohort.table import TypedTable
from simstudy.cohort.table_settings import TableSettings
from simstudy.cohort.values import Column
from simstudy.errors import InputError


@dataclass(frozen=True, eq=False)
class Recorded:
    """The complete subjects of a table, before their covariates are encoded.

    Each of `covariates` has a row a subject or, if some change over time, a row for each of
    `periods`. `dropped` counts the subjects who were left out for a missing value.
    """

    outcome: Outcome
    rows: pd.Index  # what messages call each subject
    covariates: Mapping[str, Column]
    dropped: int
    notes: list[str]
    periods: Periods | None = None
    changing: tuple[str, ...] = ()
    visits: HealthyVisits | None = field(default=None, kw_only=True)


def outcome_column(table: TypedTable, name: str, reading: TableSettings) -> Column:
    """A column of the outcome. Only missing codes given for it by name apply to it."""
    column = table[name]
    return column.blank(column.holds(reading.own_codes(name) or ()))


def refuse_labelled_times(column: Column, reading: TableSettings) -> None:
    """Refuse a time such as 999, labelled "Unknown", until the user says if it is missing."""
    if reading.own_codes(column.name) is None and (rows := labelled_gaps(column)).any():
        found, codes = describe(column, rows)
        setting = f"missing_codes.{column.name}"
        raise InputError(
            f"{found}. If that is no time, set '{setting}=[{codes}]'; if it is, '{setting}=[]'."
        )


def prevalent_note(outcome: Outcome, rows: pd.Index) -> list[str]:
    """A note that counts the subjects who were ill at entry, if there are any."""
    if not (count := int(outcome.prevalent.sum())):
        return []
    who = "1 subject was" if count == 1 else f"{count} subjects were"
    return [
        f"{who} already ill at entry ({name_rows(rows, outcome.prevalent)}). Prevalent cases "
        "start in state 1, and add to 1->2 only."
    ]
