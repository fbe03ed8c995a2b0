"""Each subject's follow-up in detail: periods of constant covariates, and healthy visits."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.outcome import Outcome
from simstudy.errors import InputError


@dataclass(frozen=True, eq=False)
class Periods:
    """A row a period, in order of `subject` (numbered from 0) and then of `start`.

    A subject's first period starts at entry. Each lasts up to and including the next one's
    start, and the last until the end of follow-up. A row of covariates holds throughout each.
    """

    subject: Ints
    start: Floats

    def __post_init__(self) -> None:
        subject, start = np.asarray(self.subject), np.asarray(self.start, dtype=float)
        if subject.ndim != 1 or subject.shape != start.shape or subject.dtype.kind not in "iu":
            raise InputError("Periods need a whole subject number and a start for each row.")
        object.__setattr__(self, "subject", subject.astype(np.intp))
        object.__setattr__(self, "start", start)
        step = np.diff(self.subject, prepend=-1)
        later = np.diff(start, prepend=np.inf) > 0
        if not np.all((step == 1) | ((step == 0) & later)):
            raise InputError(
                "Periods must be in order of subject (0, 1, 2, ...) and then of increasing start."
            )

    @classmethod
    def whole(cls, outcome: Outcome) -> "Periods":
        """One period a subject: covariates that never change."""
        return cls(np.arange(len(outcome)), outcome.entry)

    def __len__(self) -> int:
        return len(self.subject)

    @cached_property
    def first(self) -> Ints:
        """Each subject's first row."""
        return np.flatnonzero(np.diff(self.subject, prepend=-1))

    @cached_property
    def last(self) -> Ints:
        """Each subject's last row."""
        return np.flatnonzero(np.diff(self.subject, append=-1))

    def check(self, outcome: Outcome) -> None:
        """Raise InputError unless these periods divide the follow-up of these subjects."""
        if not np.array_equal(self.start[self.first], outcome.entry):
            raise InputError("Each subject of the outcome needs a period that starts at entry.")
        if ((self.start[self.last] >= outcome.time) & (self.last > self.first)).any():
            raise InputError("A period must start before the end of its subject's follow-up.")

    def stop(self, outcome: Outcome) -> Floats:
        """When each period ends."""
        stop = np.roll(self.start, -1)
        stop[self.last] = outcome.time
        return stop

    def holding(self, times: Floats) -> Ints:
        """For a time a subject, the row whose covariates act on an event at that time."""
        begun = np.bincount(self.subject[self.start < times[self.subject]], minlength=len(times))
        return self.first + np.maximum(begun - 1, 0)

    def shares(self, outcome: Outcome) -> Floats:
        """Each period's share of its subject's follow-up, so that every subject weighs 1."""
        total = (outcome.time - outcome.entry)[self.subject]
        lengths = self.stop(outcome) - self.start
        return np.divide(lengths, total, out=np.ones(len(self)), where=total > 0)

    def take(self, subjects: Ints) -> tuple["Periods", Ints]:
        """The periods of these subjects, which may repeat, and the rows that they come from."""
        subject, rows = ranges(self.first[subjects], self.last[subjects] + 1)
        return Periods(subject, self.start[rows]), rows


def ranges(first: Ints, stop: Ints) -> tuple[Ints, Ints]:
    """Every range(first[i], stop[i]) end to end: the i of each value, and the values."""
    counts = stop - first
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) + (stop - np.cumsum(counts))[owner]


_HEALTHY = 1  # msm's code, which layout=visits takes by default


@dataclass(frozen=True, eq=False)
class HealthyVisits:
    """A row for each examination after entry at which the subject was found healthy.

    Rows are in order of `subject` (numbered from 0, as in the outcome) and then of `time`.
    A subject may have none, and so may the whole cohort.
    """

    subject: Ints
    time: Floats

    def __post_init__(self) -> None:
        subject, time = np.asarray(self.subject), np.asarray(self.time, dtype=float)
        is_numbered = subject.dtype.kind in "iu" or not subject.size
        if subject.ndim != 1 or subject.shape != time.shape or not is_numbered:
            raise InputError("Visits need a whole subject number and a time for each row.")
        object.__setattr__(self, "subject", subject.astype(np.intp))
        object.__setattr__(self, "time", time)
        step, later = np.diff(self.subject, prepend=-1), np.diff(time, prepend=np.inf) > 0
        if not np.all(np.isfinite(time) & ((step > 0) | ((step == 0) & later))):
            raise InputError("Visits must be in order of subject and then of increasing time.")

    @classmethod
    def from_frame(cls, frame: pd.DataFrame) -> "HealthyVisits":
        """From the columns `id`, `time` and `state` (1 is healthy) of a table with a row a visit.

        Subjects are numbered as they first appear, and each enters at its earliest row.
        """
        rows = pd.DataFrame(
            {"subject": pd.factorize(frame["id"])[0], "time": frame["time"].to_numpy(float)}
        )
        after_entry = rows["time"] > rows.groupby("subject")["time"].transform("min")
        rows = rows[after_entry & (frame["state"].to_numpy() == _HEALTHY)]
        rows = rows.drop_duplicates().sort_values(["subject", "time"])
        return cls(rows["subject"].to_numpy(), rows["time"].to_numpy())

    def take(self, subjects: Ints | Bools) -> "HealthyVisits":
        """The visits of these subjects, which may repeat, numbered from 0 in the order given."""
        taken = np.asarray(subjects)
        taken = np.flatnonzero(taken) if taken.dtype == bool else taken
        first = np.searchsorted(self.subject, taken, "left")
        subject, rows = ranges(first, np.searchsorted(self.subject, taken, "right"))
        return HealthyVisits(subject, self.time[rows])
