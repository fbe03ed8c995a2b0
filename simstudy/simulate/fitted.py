"""A generator shaped like a user's cohort: a saved fit's intensities, and the cohort's visits."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.outcome import Outcome
from simstudy.errors import InputError
from simstudy.simulate.covariates import Label, NamedMatrix
from simstudy.simulate.events import Intensities, true_states
from simstudy.simulate.generator import Facts, SimulatedCohort, Streams
from simstudy.simulate.input_files import DataSettings, InputFile, digest_of
from simstudy.simulate.observation import MOST_VISITS, Attendance, Subjects
from simstudy.simulate.parametric import (
    attendance_remarks,
    entry_remark,
    event_remarks,
    hazard_text,
    percent,
    worded,
)
from simstudy.simulate.scenario import Departures, Target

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


class Fitted(DataSettings):
    """The settings of `generator=fitted`: a saved fit, and the cohort that it was fitted to.

    Once loaded, `model` holds the fit's `Intensities`, with an effect for every candidate
    covariate. `data` holds the cohort's values of those covariates, and its `Schedule`.
    """

    label: Label
    """The generator's name in tables and figures."""
    model: InputFile
    """With [`generator=fitted`](generators.md#a-study-shaped-like-your-cohort), the folder of a
    fit."""
    data: InputFile
    """With `generator=fitted`, the table that was fitted."""

    def build(self, departures: Departures, target: Target | None = None) -> "FittedGenerator":
        """The generator, with the departures and the target's ratio laid over the fit."""
        fit, (table, schedule) = self.model.loaded(), self.data.loaded()
        effects, centers = fit.effects * departures.effect_size, fit.centers.copy()
        if target and target.ratio:
            h, j = target.index(table.names)
            effects[h, j] = np.log(target.ratio)
            if not fit.effects[h, j]:  # so that the baseline stays that of the mean row
                centers[h, j] = table.values[:, j].mean()
        end = departures.end or fit.end
        if not fit.start < end <= fit.end:
            raise InputError(
                f"scenario.end={end:g} can only shorten the fit's follow-up, which runs from "
                f"{fit.start:g} to {fit.end:g} on the cohort's own time scale"
            )
        intensities = replace(
            fit,
            end=end,
            effects=effects,
            centers=centers,
            frailty=departures.frailty,
            late_effect=departures.late_effect,
        )
        if interval := departures.visit_interval:
            if not 1 <= (end - fit.start) / interval <= MOST_VISITS:
                raise InputError(
                    f"scenario.visit_interval={interval:g} must leave between 1 and {MOST_VISITS} "
                    f"visits from {fit.start:g} to {end:g}"
                )
            schedule = replace(schedule.spaced(interval), watched=0.0)
        dropout = schedule.dropout if departures.dropout is None else departures.dropout
        attendance = Attendance(dropout, departures.ill_dropout, departures.sensitivity)
        return FittedGenerator(self, table, intensities, schedule, attendance)


@dataclass(frozen=True, eq=False)
class FittedGenerator:
    """A subject copies a row's covariates, entry and follow-up, and gets new events and visits."""

    settings: Fitted
    table: NamedMatrix
    intensities: Intensities
    schedule: Schedule
    attendance: Attendance

    @cached_property
    def facts(self) -> Facts:
        intensities, schedule, data = self.intensities, self.schedule, self.settings.data.name
        start, end = intensities.start, intensities.end
        description = {
            "Covariates": f"{len(self.table.names):,}",
            "Correlation": f"as in {data}",
            "Follow-up": f"{start:.4g} to {end:.4g}",
            "Mean time between visits": f"{schedule.mean_gap:.3g}" if schedule.watched < 1 else "",
            "Onsets seen at once": f"{schedule.watched:.0%}" if schedule.watched else "",
            "Dropout a visit": percent(self.attendance.dropout),
            "True baselines": "; ".join(map(hazard_text, intensities.hazards)),
        }
        remarks = event_remarks(intensities) + attendance_remarks(self.attendance)
        if (latest := schedule.entry[self._entrants].max()) > start:
            remarks.append(entry_remark(f"{start:.4g} to {latest:.4g}", start))
        opening = (
            f"Covariates, entry and length of follow-up are drawn from the {len(self._entrants):,} "
            f"subjects of {data}, and visits are spaced as theirs were. Times of illness and "
            f"death follow the fit {self.settings.model.name}, whose estimates are the truth."
        )
        return Facts(
            names=self.table.names,
            visit_count=int((end - start) / schedule.mean_gap) + 2,
            **intensities.facts,
            **worded({k: text for k, text in description.items() if text}, opening, remarks),
        )

    @cached_property
    def _entrants(self) -> Ints:
        """The rows to draw from. A shortened follow-up leaves out those who enter after it."""
        end, is_whole = (
            self.intensities.end,
            self.intensities.end == self.settings.model.loaded().end,
        )
        return np.flatnonzero(is_whole | (self.schedule.entry < end))

    def subjects(self, n: int, streams: Streams, *, test: bool) -> Subjects:
        schedule, start, end = self.schedule, self.intensities.start, self.intensities.end
        rows = self._entrants[streams("covariates").integers(len(self._entrants), size=n)]
        covariates, entry, last = self.table.values[rows], np.full(n, start), np.full(n, end)
        if not test:
            entry = schedule.entry[rows]
            last = np.clip(schedule.follow_up.draw(rows, streams("follow-up")), entry, end)
        onset, death = self.intensities.draw(covariates, entry, streams)
        visits = schedule.visits(entry, last, streams("visits"))
        watched = streams("watched").random(n) < schedule.watched
        return Subjects(covariates, onset, death, entry, last, visits, watched)

    def illness_probability(self, test: SimulatedCohort, times: Floats) -> Floats:
        return self.intensities.illness_probability(test.covariates, times)

    def states(self, test: SimulatedCohort, times: Floats) -> dict[str, Floats]:
        return true_states(self.intensities, test.covariates, times)
