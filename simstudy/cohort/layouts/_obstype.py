"""msm's `obstype`, which marks the rows of a long table that are exact times of a transition."""

import re
from collections.abc import Collection

import numpy as np

from simstudy import _shell
from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.columns import fold
from simstudy.cohort.layouts.status import State
from simstudy.cohort.rows import name_rows
from simstudy.cohort.table import TypedTable
from simstudy.cohort.values import Column
from simstudy.errors import InputError

_VISIT, _EXACT, _EXACT_FROM_ANY = 1, 2, 3
_NAME = re.compile(r".*(obs\w*[ _.-]?typ|typ\w*[ _.-]?obs).*|o[_.]?type")


def healthy_until(column: Column, subject: Ints, state: Floats) -> Bools:
    """The diagnoses and deaths until which the subject is known to have been healthy.

    All three have a row a visit, in order. A row's obstype describes the time since the row
    before, so that of a subject's first row is not used.
    """
    kind, later = column.numbers, np.diff(subject, prepend=-1) == 0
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


def unnamed_obstype(
    table: TypedTable, rows: Ints, subject: Ints, state: Floats, ignored: Collection[str]
) -> list[str]:
    """Refuse a column named like obstype that would change the fit, and note one that only has
    its values. `rows` are the places in the table of `subject` and `state`."""
    ending = _ends_health(subject, state)
    later, dead = np.diff(subject, prepend=-1) == 0, state == State.dead
    notes, events = [], rows[ending]
    for name in (name for name in table.names if name not in ignored):
        if not np.isin(table[name].take(events).numbers, (_EXACT, _EXACT_FROM_ANY)).any():
            continue
        kind = table[name].numbers[rows]
        exact = ending & ((kind == _EXACT) | ((kind == _EXACT_FROM_ANY) & ~dead))
        message = (
            f"Column '{name}' looks like msm's obstype, in which 2 marks an exact time of "
            f"transition. If it is, set {_shell.quote(f'columns.obstype={name}')}. To read every "
            "diagnosis as found at a visit, put it in exclude."
        )
        if _NAME.fullmatch(fold(name)) and exact.any():
            raise InputError(message)
        usual = np.where(dead, kind == _EXACT_FROM_ANY, (kind == _VISIT) | (kind == _EXACT))
        # A copy of the state, in msm's codes, has those values too.
        copy = np.all(kind[state == State.ill] == _EXACT)
        if exact.any() and dead.any() and usual[later].all() and not copy:
            notes.append(message)
    return notes


def _after_diagnosis(subject: Ints, state: Floats) -> Bools:
    """Which rows follow one in which their subject was ill."""
    ill = state == State.ill
    before = np.cumsum(ill) - ill
    return before > before[np.searchsorted(subject, subject)]


def _ends_health(subject: Ints, state: Floats) -> Bools:
    """Each subject's first diagnosis, or death without one, unless it is the first row."""
    later = np.diff(subject, prepend=-1) == 0
    return later & (state >= State.ill) & ~_after_diagnosis(subject, state)
