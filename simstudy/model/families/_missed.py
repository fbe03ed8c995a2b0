"""Missed diagnoses: a visit finds an existing illness with a known chance, the sensitivity s.

Onset may then precede any visit that found nothing. A history with an onset is weighed by

    (1 - s) ** (healthy visits after the onset)  *  s ** diagnosed

The state at entry is certain, and nobody healthy is diagnosed.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from simstudy.arrays import Floats, Ints
from simstudy.cohort.healthy_visits import HealthyVisits
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.periods import Periods, ranges
from simstudy.model.baselines import Baseline, Clock
from simstudy.model.likelihoods.histories import Histories, Stretches
from simstudy.model.likelihoods.quadrature import Nodes


def doubted(outcome: Outcome, visits: HealthyVisits) -> Outcome:
    """With `left` moved back to entry, wherever it rests on a visit and not on an exact time."""
    latest = np.full(len(outcome), -np.inf)
    np.maximum.at(latest, visits.subject, visits.time)
    left = np.where(latest >= outcome.left, outcome.entry, outcome.left)
    return replace(outcome, left=left, right=np.where(outcome.ill, outcome.right, left))


class MissedDiagnoses(Stretches):
    """The stretches of a `doubted` outcome. Onset intervals are cut where their weight jumps."""

    def __init__(
        self,
        baselines: Sequence[Baseline],
        outcome: Outcome,
        periods: Periods,
        clock: Clock,
        density: float,
        *,
        visits: HealthyVisits,
        sensitivity: float,
        whole: bool = False,
    ):
        self._subject, self._visits, self._sensitivity = periods.subject, visits, sensitivity
        self._found_at_visit = outcome.ill & (outcome.left < outcome.right)
        super().__init__(baselines, outcome, periods, clock, density, whole=whole)

    def histories(self, nodes: Nodes) -> Histories:
        """With an onset at each of these nodes, weighed by the chance of what the visits found."""
        return super().histories(replace(nodes, weights=nodes.weights * self._chances[nodes.owner]))

    def _intervals(self, rows: Ints, start: Floats, stop: Floats) -> tuple[Ints, Floats, Floats]:
        visits, subject, s = self._visits, self._subject[rows], self._sensitivity
        first, end = (np.searchsorted(visits.subject, subject, side) for side in ("left", "right"))
        interval, visit = ranges(first, end)  # every visit of each interval's subject
        time = visits.time[visit]
        misses = np.bincount(interval[time >= stop[interval]], minlength=len(rows))
        inside = (start[interval] < time) & (time < stop[interval])
        interval, visit, time = interval[inside], visit[inside], time[inside]
        # Each visit inside an interval ends a new one, before what is left of the old.
        rows = np.insert(rows, interval, rows[interval])
        misses = np.insert(misses, interval, end[interval] - visit)
        self._chances = (1 - s) ** misses * s ** self._found_at_visit[self._subject[rows]]
        return rows, np.insert(start, interval + 1, time), np.insert(stop, interval, time)
