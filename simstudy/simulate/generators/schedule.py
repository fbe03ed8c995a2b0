"""When a real cohort's subjects entered, were seen and left, as a pattern to draw from."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.outcome import Outcome
from simstudy.simulate.input_files import digest_of
from simstudy.simulate.observation import MOST_VISITS

EM_STEPS = 200


@dataclass(frozen=True, eq=False)
class Schedule:
    """Each subject's `entry` and `follow_up`, and the visits that all of them share.

    A row of a cohort shows only one gap between visits: the one around a diagnosed onset. A long
    gap is likelier to hold an onset, so `gaps` are drawn with `chances` proportional to 1 / gap.
    `watched` is the share of onsets that were seen at once, `dropout` the chance of leaving the
    visits before each, and `closing` the share who are seen once more as follow-up ends.
    """

    entry: Floats
    follow_up: "FollowUp"
    gaps: Floats
    chances: Floats
    watched: float
    dropout: float
    closing: float

    @classmethod
    def of(cls, outcome: Outcome) -> Self:
        """The pattern of a cohort whose subjects were all healthy at entry."""
        longest = (outcome.time - outcome.entry).max()
        widths = np.sort((outcome.right - outcome.left)[outcome.ill])
        gaps = widths[widths > longest / MOST_VISITS]
        watched = 1 - len(gaps) / max(len(widths), 1)
        gaps = gaps if len(gaps) else np.array([longest])
        chances = (1 / gaps) / np.sum(1 / gaps)
        dropout, closing = _attendance(outcome, gaps, chances) if watched < 1 else (0.0, 0.0)
        return cls(outcome.entry, FollowUp.of(outcome), gaps, chances, watched, dropout, closing)

    @property
    def mean_gap(self) -> float:
        """The mean time from one visit to the next."""
        return float(self.gaps @ self.chances)

    @property
    def digest(self) -> str:
        """A hash of the pattern, for a cell's id."""
        shares = np.array([self.watched, self.dropout, self.closing])
        return digest_of(self.entry, self.follow_up.own, self.follow_up.dead, self.gaps, shares)

    def spaced(self, interval: float) -> Self:
        """The same pattern, with the gaps between visits stretched to a mean of `interval`."""
        return replace(self, gaps=self.gaps * interval / self.mean_gap)

    def visits(self, entry: Floats, last: Floats, rng: np.random.Generator) -> Floats:
        """Visits x subjects, from `entry` to `last`."""
        times = [entry]
        bounds = np.cumsum(self.chances)[:-1]
        while (times[-1] <= last).any():
            times.append(times[-1] + self.gaps[np.searchsorted(bounds, rng.random(len(entry)))])
        closes = rng.random(len(entry)) < self.closing
        return np.array([*times[1:-1], np.where(closes, last, 0.0)])


@dataclass(frozen=True, eq=False)
class FollowUp:
    """When each subject's follow-up would end: as it did, or for the dead at a later time drawn
    from the reverse Kaplan-Meier curve. That curve is of `lengths` of time since `origin`.
    """

    origin: Floats
    own: Floats
    dead: Bools
    lengths: Floats
    survival: Floats

    @classmethod
    def of(cls, outcome: Outcome) -> Self:
        """Follow-up is counted from entry, or from 0 if the survivors' times of leaving vary less
        than their lengths of follow-up, as when a study closes on one day.
        """
        alive, since_entry = ~outcome.dead, outcome.time - outcome.entry
        closes_at_once = alive.any() and outcome.time[alive].std() < since_entry[alive].std()
        origin = outcome.entry * (not closes_at_once)
        own = outcome.time - origin
        order = np.lexsort((alive, own))
        survival = np.cumprod(1 - alive[order] / np.arange(len(own), 0, -1))
        return cls(origin, own, outcome.dead, own[order], survival)

    def draw(self, rows: Ints, rng: np.random.Generator) -> Floats:
        """The end of follow-up for a copy of each of these subjects."""
        own = self.own[rows]
        reached = np.append(1, self.survival)[np.searchsorted(self.lengths, own)]
        later = np.searchsorted(-self.survival, -reached * rng.random(len(rows)))
        imputed = self.lengths[np.minimum(later, len(self.lengths) - 1)]
        return self.origin[rows] + np.where(self.dead[rows], imputed, own)


def _attendance(outcome: Outcome, gaps: Floats, chances: Floats) -> tuple[float, float]:
    """The chance p of dropping out, by EM, and the share of closing visits among those who stay.

    Someone undiagnosed and unseen for a time s has either dropped out, with chance p, or is
    waiting for a visit, with chance (1 - p) P(gap > s).
    """
    undiagnosed = ~outcome.ill
    unseen = (outcome.time - outcome.left)[undiagnosed]
    longer = np.append(np.cumsum(chances[::-1])[::-1], 0)[np.searchsorted(gaps, unseen)]
    attended = max(float(np.sum(outcome.right - outcome.entry) / (gaps @ chances)), 1)
    dropout = 0.1
    for _ in range(EM_STEPS):
        gone = dropout / (dropout + (1 - dropout) * longer) * (unseen > 0)
        dropout = gone.sum() / (attended + np.count_nonzero(unseen))
        if dropout < 1e-6:
            break
    alive = ~outcome.dead[undiagnosed]
    closing = np.sum(alive & (unseen == 0)) / max(np.sum(1 - gone[alive]), 1)
    return round(float(dropout), 4), round(float(closing), 4)
