"""What is known of each subject's illness and death."""

from dataclasses import dataclass, fields

import numpy as np

from simstudy.arrays import Bools, Floats, Ints

TRANSITIONS = ("0->1", "0->2", "1->2")


@dataclass(frozen=True, eq=False)
class Outcome:
    """One value a subject in each field, with entry <= left <= right <= time.

    The subject was healthy at `entry` and last seen healthy at `left`. If `ill`, the diagnosis
    was made at `right` (`left == right` is an exactly known onset); otherwise `right == left`.
    Follow-up ended at `time`, by death if `dead`.
    """

    entry: Floats
    left: Floats
    right: Floats
    ill: Bools
    time: Floats
    dead: Bools

    def __len__(self) -> int:
        return len(self.time)

    def take(self, rows: Ints | Bools) -> "Outcome":
        return Outcome(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def events(self) -> Ints:
        """Observed counts of 0->1, 0->2 and 1->2."""
        return np.sum([self.ill, self.dead & ~self.ill, self.dead & self.ill], axis=1)
