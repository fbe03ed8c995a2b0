"""The examinations that found no illness. An `Outcome` keeps only the last of them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.periods import ranges
from simstudy.errors import InputError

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
        whole = subject.dtype.kind in "iu" or not subject.size
        if subject.ndim != 1 or subject.shape != time.shape or not whole:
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
