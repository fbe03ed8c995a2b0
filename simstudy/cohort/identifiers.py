"""Columns that label subjects or count visits, and what their repeats say of a table."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from simstudy.arrays import Bools
from simstudy.cohort.encoding import MAX_LEVELS
from simstudy.cohort.intervals import find_intervals
from simstudy.cohort.table import Columns, TypedTable, fold, match_column
from simstudy.cohort.values import Column
from simstudy.shell import join

_NUMBER = r"[ _.-]?(id|no|nr|num|number|code)"
_PERSON = re.compile(
    rf"(u?sub(j|ject)?|pat(ient)?|participant|person|individual|respondent|id)({_NUMBER})?"
    r"|ident|identifier|identifiant|eid|rid|seqn|mrn"
)
_SUBJECT = re.compile(rf"{_PERSON.pattern}|(pt?|study|proj|record|case){_NUMBER}")
_GROUP = re.compile(
    r"((study|trial|assessment|recruit\w*|field|clinical|treatment)[ _.-]?)?(cent(re|er|ro)|ctr"
    r"|zentrum|site|hosp(ital)?|clinic|inst(itution)?|ward|region|country|county|city|town|district"
    r"|village|gp[ _.-]?practice|cluster|batch|plate|scanner|race|ethnic(ity)?)"
    rf"({_NUMBER}|[ _.-]?(name|\d))?"
    rf"|(school|family|household|practice|cohort|area|unit|pair|twin|match\w*|set){_NUMBER}"
)
_ANY_ROW = re.compile(
    r"(.*[ _.-])?(id|ident|identifier|identifiant)|id[ _.-].*|unnamed: \d+|rownames"
    r"|(record|case|row|obs|p)[ _.-]?(id|no|nr|num)?|num|numero|index|sampleid"
)
_VISIT = re.compile(rf"(vis|visit|visite|wave|round|exam|occasion|obs|seq)({_NUMBER})?")
_OUTCOME = re.compile(r"left|right|ill|dead|death|(first|last)obs|obs(type|true)|statemax|istate")
_STATE = re.compile(r"(.*[ _.-])?(state|status|stage|etat|état)")
_TIME = re.compile(r"(.*[ _.-])?(time|t|years?|months?|days?|date)")
_MANY_COPIES = 10
_MOST_SEARCHED = 30  # columns, for rows that were copied whole


def names_subjects(name: str) -> bool:
    """Whether the name is surely that of an identifier. "index" or "num" may be a measurement."""
    return bool(_SUBJECT.fullmatch(fold(name)) or re.fullmatch(r".*[ _.-]id", fold(name)))


def is_identifier(column: Column) -> bool:
    """Whether numbers merely label the rows: they count them, or the column's name says so."""
    if names_subjects(column.name) and column.is_numeric and column.variety > MAX_LEVELS:
        return True  # even if they are not whole, such as 1.1 and 1.10
    if not column.is_whole:
        return False
    numbers = column.numbers
    if len(numbers := numbers[np.isfinite(numbers)]) < 10:
        return False
    if np.ptp(numbers) == len(numbers) - 1 and np.all(np.diff(np.sort(numbers)) == 1):
        return True
    if np.all(np.diff(numbers) > 0):
        return True
    named = any(pattern.fullmatch(fold(column.name)) for pattern in (_SUBJECT, _ANY_ROW))
    return named and len(np.unique(numbers)) > min(MAX_LEVELS, 0.9 * len(numbers))


def describes_visits(name: str) -> bool:
    """Whether, in a table of visits, the name is that of their number or of an outcome."""
    return any(pattern.fullmatch(fold(name)) for pattern in (_VISIT, _OUTCOME))


def names_groups(name: str) -> bool:
    """Whether the name is that of categories which have no order, such as centres."""
    return bool(_GROUP.fullmatch(fold(name)))


def repeated_subjects(table: TypedTable, roles: Mapping[str, str]) -> list[tuple[Column, Bools]]:
    """The columns by which subjects seem to have several rows, each with the rows that repeat."""
    named = [table[roles["id"]]] if "id" in roles else _subject_columns(table, roles)
    again = [(c, pd.Series(c.cells).duplicated().to_numpy() & ~c.missing) for c in named]
    return [(column, rows) for column, rows in again if rows.any()]


def _subject_columns(table: TypedTable, roles: Mapping[str, str]) -> list[Column]:
    """The columns that seem to identify subjects.

    First choice are names such as "patient", then "record_id", then vaguer ones such as "index"
    with many values. If none repeats, any column whose repeated values have repeated outcomes.
    """
    names = [name for name in table.names if name not in roles.values() and not names_groups(name)]

    def having(pattern: re.Pattern[str], share: float) -> list[Column]:
        """The columns with such a name, and with at least this share of distinct values."""
        columns = (table[name] for name in names if pattern.fullmatch(fold(name)))
        return [
            column
            for column in columns
            if (column.is_whole or names_subjects(column.name))
            and column.variety > max(2, share * len(column))
        ]

    named = having(_PERSON, 0.05) or having(_SUBJECT, 0.05) or having(_ANY_ROW, 0.3)
    if any(column.variety < np.sum(~column.missing) for column in named):
        return named
    outcome = pd.DataFrame({role: table[name].identities for role, name in roles.items()})
    outcomes = outcome.groupby(list(outcome), dropna=False, sort=False).ngroup().to_numpy()

    def copies(column: Column) -> bool:
        present = ~column.missing
        if not max(len(column) / 20, _MANY_COPIES) < column.variety <= present.sum() - _MANY_COPIES:
            return False
        value = pd.factorize(column.identities[present])[0]
        last = np.empty(column.variety, dtype=int)
        last[value] = outcomes[present]
        return bool(np.all(last[value] == outcomes[present]))

    return [table[name] for name in names[:_MOST_SEARCHED] if copies(table[name])][:1]


def offer_visits(table: TypedTable, columns: Columns) -> str:
    """For a table that lacks a row a subject's columns: the settings to read it as visits."""

    def like(pattern: re.Pattern[str], wanted: str) -> str | None:
        alike = (name for name in table.names if pattern.fullmatch(fold(name)))
        return match_column(table.names, wanted) or next(alike, None)

    roles = {
        "id": like(_SUBJECT, columns.id or "id") or like(_ANY_ROW, "id"),
        "time": like(_TIME, columns.time) or match_column(table.names, "age"),
        "state": like(_STATE, columns.state or "state"),
    }
    if roles["id"] is not None and (roles["state"] or _SUBJECT.fullmatch(fold(roles["id"]))):
        several = table[roles["id"]].variety <= 0.9 * len(table.index)
    else:
        several = roles["state"] is not None and fold(roles["state"]) == "state"
    if not several:
        return ""
    if roles["id"] and (interval := find_intervals(table, roles["id"], None)):
        roles["start"], roles["time"] = interval
    settings = (f"columns.{role}={name or '...'}" for role, name in roles.items())
    return f" If it has a row a visit, set layout=visits {join(settings)}."
