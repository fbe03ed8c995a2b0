"""Effects that change at given times.

Follow-up is cut into periods at those times. A change in the effect of z at time c is one more
covariate, (z - pivot) 1(t > c), so a penalty selects it apart from the effect itself.

The baseline has no jump at c, so the intensity is smooth there for a subject with z = pivot. That
should be an ordinary subject: the pivot is 0 if that is a usual value of z, and else z's mean.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from simstudy.arrays import Floats, Ints
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.periods import Periods
from simstudy.errors import InputError

USUAL = 2.0  # a value within this many standard deviations of the mean


class Column(NamedTuple):
    """A column of a transition's table: (the column `source` - pivot) 1(t > since)."""

    source: int
    since: float = -np.inf
    pivot: float = 0.0


@dataclass(frozen=True)
class Changes:
    """The `columns` of each transition. One that is no change is its own source."""

    columns: tuple[tuple[Column, ...], ...]

    @cached_property
    def cuts(self) -> tuple[float, ...]:
        """The times of the changes, in order."""
        return tuple(sorted({one.since for own in self.columns for one in own} - {-np.inf}))

    def sources(self, h: int) -> Ints:
        """For each column of transition h, that of its covariate."""
        return np.array([column.source for column in self.columns[h]], np.intp)

    def table(self, h: int, covariates: Floats, start: Floats | float) -> Floats:
        """Transition h's table in periods that begin at `start`. Only the sources are read."""
        _, since, pivots = np.reshape(self.columns[h], (-1, 3)).T
        return (covariates[:, self.sources(h)] - pivots) * (np.reshape(start, (-1, 1)) >= since)

    def by_period(self, covariates: Sequence[Floats]) -> list[list[Floats]]:
        """For each transition, its table before the first cut, and after each."""
        starts = (-np.inf, *self.cuts)
        return [[self.table(h, z, start) for start in starts] for h, z in enumerate(covariates)]

    def refuse_before(self, entry: Floats) -> None:
        """A frailty needs the risk of leaving state 0 before entry, which has only one period."""
        times = [one.since for own in self.columns[:2] for one in own if one.since > -np.inf]
        if times and (late := np.sum(entry >= min(times))):
            raise InputError(
                f"frailty with varying.on01 or varying.on02 needs everyone to enter before the "
                f"first cut, {min(times):g}, and {late} subjects enter later. Use one of the two."
            )


def pivots(covariates: Floats) -> Floats:
    """For each column, the value at which a change of its effect leaves the intensity smooth."""
    mean = covariates.mean(axis=0)
    return np.where(np.abs(mean) <= USUAL * covariates.std(axis=0), 0.0, mean)


def cut_periods(
    outcome: Outcome, periods: Periods | None, cuts: Sequence[float]
) -> tuple[Periods, Ints]:
    """The periods, cut at these times as well, and the row that each new one comes from."""
    periods, times = periods or Periods.whole(outcome), np.asarray(cuts, dtype=float)
    inside = (periods.start[:, None] < times) & (times < periods.stop(outcome)[:, None])
    row, cut = np.nonzero(inside)
    rows = np.insert(np.arange(len(periods)), row + 1, row)
    return Periods(periods.subject[rows], np.insert(periods.start, row + 1, times[cut])), rows


def check_cuts(cuts: Sequence[float], outcome: Outcome) -> None:
    """Refuse a cut with no follow-up on one side of it."""
    first, last = outcome.entry.min(), outcome.time.max()
    if outside := [cut for cut in cuts if not first < cut < last]:
        raise InputError(
            f"varying.cuts must lie within the follow-up, from {first:g} to {last:g}, "
            f"and {outside[0]:g} does not."
        )
