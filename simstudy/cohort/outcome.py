"""What is known of each subject's illness and death."""

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.values import Column, name_rows, refuse_missing
from simstudy.errors import InputError

TRANSITIONS = ("0->1", "0->2", "1->2")
_TIMES = ("entry", "left", "right", "time")


@dataclass(frozen=True, eq=False)
class Outcome:
    """One value a subject in each field, with 0 <= entry <= left <= right <= time.

    The subject was healthy at `entry` and last seen healthy at `left`. If `ill`, the diagnosis
    was made at `right` (`left == right` is an exactly known onset); otherwise `right == left`.
    Follow-up ended at `time`, by death if `dead`. Anything else raises InputError.
    A diagnosis at entry is no onset: that subject is `prevalent`, and starts in state 1.
    """

    entry: Floats
    left: Floats
    right: Floats
    ill: Bools
    time: Floats
    dead: Bools

    def __post_init__(self) -> None:
        shapes = {np.shape(values) for values in vars(self).values()}
        if len(shapes) > 1 or len(shapes.pop()) != 1:
            raise InputError("The fields of an outcome must be vectors of one length.")
        for name in _TIMES:
            object.__setattr__(self, name, np.asarray(getattr(self, name), dtype=float))
        for name in ("ill", "dead"):
            values = np.asarray(getattr(self, name))
            if values.dtype != bool:
                values = Column.of(pd.Series(values, name=name)).as_indicators()
                refuse_missing(pd.RangeIndex(len(self)), {name: np.isnan(values)})
            object.__setattr__(self, name, np.asarray(values, dtype=bool))
        check_times(vars(self), {name: name for name in _TIMES}, pd.RangeIndex(len(self)))

    def to_frame(self) -> pd.DataFrame:
        """The cohort table, with indicators as 0 and 1."""
        return pd.DataFrame(vars(self)).astype({"ill": int, "dead": int})

    def __len__(self) -> int:
        return len(self.time)

    def take(self, rows: Ints | Bools) -> "Outcome":
        """The outcome of these subjects."""
        return Outcome(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def prevalent(self) -> Bools:
        """Who was ill already at entry: entry = left = right."""
        return self.ill & (self.right == self.entry)

    @property
    def incident(self) -> Bools:
        """Who was seen to fall ill after entry."""
        return self.ill & (self.right > self.entry)

    @property
    def observed(self) -> list[Bools]:
        """Who was seen to make 0->1, 0->2 and 1->2. An undiagnosed death counts as 0->2."""
        return [self.incident, self.dead & ~self.ill, self.dead & self.ill]

    @property
    def events(self) -> Ints:
        """Observed counts of 0->1, 0->2 and 1->2."""
        return np.sum(self.observed, axis=1)


def check_times(values: Mapping, names: Mapping[str, str], index: pd.Index) -> None:
    """Refuse the fields of an outcome if they are out of order, by the user's columns and rows."""
    entry, left, right, time = (values[role] for role in _TIMES)
    ill = values["ill"]
    ordered = (entry >= 0) & (entry <= left) & (left <= right) & (right <= time) & (time < np.inf)
    if np.all(ordered & (ill | (right == left))):
        return
    # The undiagnosed have no `right` of their own, so it is never blamed for them.
    counts = {role: ill if role == "right" else True for role in _TIMES}
    faults = {f"'{names[r]}' is not finite": ~np.isfinite(values[r]) & counts[r] for r in _TIMES}
    faults |= {f"'{names[r]}' is negative": (values[r] < 0) & counts[r] for r in _TIMES}
    faults |= {
        f"'{names[early]}' is after '{names[late]}'": (values[early] > values[late]) & rows
        for early, late, rows in [
            ("entry", "left", left >= 0),
            ("left", "right", ill),
            ("right", "time", ill),
            ("left", "time", ~ill),
        ]
    }
    faults["'right' differs from 'left' without a diagnosis"] = ~ill & (right != left)
    wrong = [f"{fault} in {name_rows(index, rows)}" for fault, rows in faults.items() if rows.any()]
    order = " <= ".join(names[role] for role in _TIMES)
    raise InputError(f"Times must be in the order 0 <= {order}, but {'; '.join(wrong)}.")
