"""Tables with a row an interval, (start, stop]: recognising them, and turning them into visits."""

import re
from collections.abc import Collection, Iterator
from functools import cache

import numpy as np
import pandas as pd

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.dates import numbers_or_days, same_time
from simstudy.cohort.status import State
from simstudy.cohort.table import TypedTable, fold
from simstudy.cohort.values import (
    name_rows,
)
from simstudy.errors import InputError
from simstudy.shell import join

_ENOUGH_SUBJECTS = 300  # to recognise the layout by
_START = re.compile(r".*(start|begin|d[eé]but).*|(t|time|age)[ _.]?(0|1|in|from)|_t0|from|entry")
_STOP = re.compile(r".*stop.*|(t|.*[ _.])?(end|fin)([ _.].*)?|(t|time|age)[ _.]?(1|2|out|to)|_t|to")


def opens(subject: Ints) -> Bools:
    """Which of the sorted rows are their subject's first."""
    return np.diff(subject, prepend=-1) != 0


def closes(subject: Ints) -> Bools:
    """Which of the sorted rows are their subject's last."""
    return np.diff(subject, append=-1) != 0


def refuse_faults(ids: pd.Index, faults: list[tuple[Bools, str, str]]) -> None:
    """Raise with a line for each fault that occurs: its subjects, what it is, and its remedy."""
    lines = [
        f"{fault} for {name_rows(ids, who)}. {mend}" for who, fault, mend in faults if who.any()
    ]
    if lines:
        raise InputError("\n".join(lines))


def as_visits(
    ids: pd.Index, subject: Ints, start: Floats, stop: Floats, state: Floats
) -> tuple[Ints, Ints, Floats, Floats]:
    """A visit at the start of each interval, and one at the end of each subject's last.

    Returns, for each visit, the interval that gives its covariates, the interval that ends at it
    (-1 at entry), its time and its state.
    """
    order = np.lexsort((stop, start, subject))
    subject, start, stop, state = subject[order], start[order], stop[order], state[order]
    first, last = opens(subject), closes(subject)
    empty, joined = same_time(start, stop), first | same_time(start, np.roll(stop, 1))

    def whose(rows: Bools) -> Bools:
        return np.isin(np.arange(len(ids)), subject[rows])

    faults = [
        ((start > stop) & ~empty, "An interval ends before it starts", "Mend its times."),
        (~joined & (start < np.roll(stop, 1)), "Intervals overlap", "Give each time one row."),
        (
            ~joined & (start > np.roll(stop, 1)),
            "There is a gap between intervals",
            "If a death in the gap would have been known, fill it with a row of state 99 (alive "
            "but not examined). If not, end the follow-up where the gap begins.",
        ),
    ]
    refuse_faults(ids, [(whose(rows), fault, mend) for rows, fault, mend in faults])

    # The table has no state at entry, unless a first interval of no length gives it.
    at_start = np.where(first, np.where(empty, state, State.healthy), np.roll(state, 1))
    source = np.concatenate([order, order[last]])
    ending = np.concatenate([np.where(first, -1, np.roll(order, 1)), order[last]])
    times, states = np.concatenate([start, stop[last]]), np.concatenate([at_start, state[last]])
    return source, ending, times, states


def find_intervals(
    table: TypedTable, identifier: str, time: str | None, ignored: Collection[str] = ()
) -> tuple[str, str] | None:
    """The columns of start and stop, if the rows seem to be intervals. `time` may be either."""
    names = [name for name in table.names if name != identifier and name not in ignored]
    subject = pd.factorize(table[identifier].identities)[0]
    some = np.flatnonzero((subject >= 0) & (subject < _ENOUGH_SUBJECTS))

    @cache
    def times(name: str) -> Floats:
        return numbers_or_days(table[name].take(some))

    @cache
    def order(name: str) -> Ints:
        return np.lexsort((times(name), subject[some]))

    for start, stop, named in _candidates(names, time) if len(some) else ():
        rows = order(start if start == time else stop)
        if _are_intervals(subject[some][rows], times(start)[rows], times(stop)[rows], named):
            return start, stop
    return None


def refuse_unnamed_intervals(
    table: TypedTable, identifier: str, time: str | None, ignored: Collection[str]
) -> None:
    """Refuse a table of intervals that lacks columns.start.

    Read as visits, it would have each covariate's value, or each state, one interval out.
    """
    if interval := find_intervals(table, identifier, time, ignored):
        start, stop = interval
        settings = join([f"columns.start={start}", f"columns.time={stop}"])
        raise InputError(
            f"This looks like a (start, stop] table, with a row for each interval from '{start}' "
            f"to '{stop}'. If each row has the covariates during its interval and the state at "
            f"its end, set {settings}. If the rows are visits, put "
            f"'{stop if start == time else start}' in exclude."
        )


def _candidates(names: list[str], time: str | None) -> Iterator[tuple[str, str, bool]]:
    """Pairs of columns, and whether their names speak for them."""
    starts, stops = ([n for n in names if form.fullmatch(fold(n))][:5] for form in (_START, _STOP))
    yield from ((start, stop, True) for start in starts for stop in stops if start != stop)
    for name in names:
        if time and name != time:
            yield name, time, name in starts
            yield time, name, name in stops


def _are_intervals(subject: Ints, start: Floats, stop: Floats, named: bool) -> bool:
    """Whether each of these sorted rows starts where the one before stopped.

    A table of visits may have the previous or the next visit's time too, but not in a subject's
    first or last row. A count of yearly visits is told apart by its constant distance from them.
    """
    first, last = opens(subject), closes(subject)
    if min(np.mean(start[ends] < stop[ends]) for ends in (first, last)) <= 0.5:
        return False
    joined = same_time(start, np.roll(stop, 1))[~first]
    if named:
        return bool(not len(joined) or joined.mean() > 0.5)
    counted = np.all(stop[~last] - start[~last] == 1)
    return bool(len(joined) > 2 and joined.mean() > 0.9 and not counted)
