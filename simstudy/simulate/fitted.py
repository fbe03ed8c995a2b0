"""A generator shaped like a user's cohort: a saved fit's intensities, and the cohort's visits."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.outcome import Outcome
from simstudy.errors import InputError
from simstudy.simulate.events import Intensities, Streams
from simstudy.simulate.generator import Facts, NamedMatrix, Subjects
from simstudy.simulate.scenario import (
    MOST_VISITS,
    DataSettings,
    Departures,
    InputFile,
    Label,
    Target,
    digest_of,
    percent,
)

EM_STEPS = 200


@dataclass(frozen=True, eq=False)
class FollowUp:
    """When each subject's follow-up would have ended, had nobody died.

    `observed` is each subject's time from `origin` to leaving the study. For the dead, a later time
    is drawn from the reverse Kaplan-Meier curve, which is `survival` at the sorted `lengths`.
    """

    origin: Floats
    observed: Floats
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
        observed = outcome.time - origin
        order = np.lexsort((alive, observed))
        survival = np.cumprod(1 - alive[order] / np.arange(len(observed), 0, -1))
        return cls(origin, observed, outcome.dead, observed[order], survival)

    def draw(self, rows: Ints, rng: np.random.Generator) -> Floats:
        """The end of follow-up for a copy of each of these subjects."""
        observed = self.observed[rows]
        reached = np.append(1, self.survival)[np.searchsorted(self.lengths, observed)]
        later = np.searchsorted(-self.survival, -reached * rng.random(len(rows)))
        imputed = self.lengths[np.minimum(later, len(self.lengths) - 1)]
        return self.origin[rows] + np.where(self.dead[rows], imputed, observed)


@dataclass(frozen=True, eq=False)
class Schedule:
    """Each subject's `entry` and `follow_up`, and the visits that all of them share.

    A row of a cohort shows only one gap between visits: the one around a diagnosed onset. A long
    gap is likelier to hold an onset, so `gaps` are drawn with `chances` proportional to 1 / gap.
    `watched` is the share of onsets that were seen at once, `dropout` the chance of leaving the
    visits before each, and `closing` the share who are seen once more as follow-up ends.
    """

    entry: Floats
    follow_up: FollowUp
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
        follow_up, shares = self.follow_up, np.array([self.watched, self.dropout, self.closing])
        return digest_of(self.entry, follow_up.observed, follow_up.dead, self.gaps, shares)

    def visits(self, entry: Floats, last: Floats, rng: np.random.Generator) -> Floats:
        """Visits x subjects, from `entry` to `last`."""
        times = [entry]
        bounds = np.cumsum(self.chances)[:-1]
        while (times[-1] <= last).any():
            times.append(times[-1] + self.gaps[np.searchsorted(bounds, rng.random(len(entry)))])
        closes = rng.random(len(entry)) < self.closing
        return np.array([*times[1:-1], np.where(closes, last, 0.0)])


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

    Once loaded, `model` holds the fit's `Intensities`, with an effect for every candidate; the
    candidates that it chose among; and its `frailty` and `sensitivity`, if it has them.
    `data` holds the cohort's values of the candidates, and its `Schedule`.
    """

    label: Label
    """The generator's name in tables and figures."""
    model: InputFile
    """With [`generator=fitted`](generators.md#a-study-shaped-like-your-cohort), the folder of a
    fit."""
    data: InputFile
    """With `generator=fitted`, the table that was fitted."""

    def chose(self, target: Target) -> bool:
        """Whether the data that gave the target's effect also selected it."""
        names = self.data.loaded()[0].names
        return names[target.index(names)[1]] in self.model.loaded()[1]

    def build(self, scenario: Departures, target: Target | None) -> "FittedGenerator":
        """The generator, with the scenario and the target's ratio laid over the fit."""
        (fit, _, own), (table, schedule) = self.model.loaded(), self.data.loaded()
        effects, centers = fit.effects * scenario.effect_size, fit.centers.copy()
        shifts = [s._replace(effect=s.effect * scenario.effect_size) for s in fit.shifts]
        if name := min(own.keys() & scenario.model_fields_set, default=None):
            raise InputError(
                f"scenario.{name} cannot be laid over a fit that has its own, of {own[name]:.3g}. "
                "Fit without it"
            )
        scenario = scenario.model_copy(update=own)
        if target and target.ratio:
            h, j = target.index(table.names)
            shifts = [shift for shift in shifts if (shift.h, shift.j) != (h, j)]
            effects[h, j] = np.log(target.ratio)
            if not fit.effects[h, j]:  # so that the baseline stays that of the mean row
                centers[h, j] = table.values[:, j].mean()
        acting = tuple(shift for shift in shifts if shift.effect)
        model = scenario.laid_over(replace(fit, effects=effects, centers=centers, shifts=acting))
        if not fit.start < model.end <= fit.end:
            raise InputError(
                f"scenario.end={model.end:g} can only shorten the fit's follow-up, which runs from "
                f"{fit.start:g} to {fit.end:g} on the cohort's own time scale"
            )
        if scenario.follow_up:
            model = replace(model, end=min(model.end, schedule.entry.max() + scenario.follow_up))
        if interval := scenario.visit_interval:
            if interval > (scenario.follow_up or np.inf):
                raise InputError(f"scenario.visit_interval={interval:g} is longer than follow_up")
            if not 1 <= (model.end - fit.start) / interval <= MOST_VISITS:
                raise InputError(
                    f"scenario.visit_interval={interval:g} must leave between 1 and {MOST_VISITS} "
                    f"visits from {fit.start:g} to {model.end:g}"
                )
            gaps = schedule.gaps * interval / schedule.mean_gap
            schedule = replace(schedule, gaps=gaps, watched=0.0)
        if scenario.dropout is None:
            scenario = scenario.model_copy(update={"dropout": schedule.dropout})
        entrants = np.flatnonzero((model.end == fit.end) | (schedule.entry < model.end))
        return FittedGenerator(self, scenario, model, table, schedule, entrants)


@dataclass(frozen=True, eq=False)
class FittedGenerator:
    """A subject copies a row's covariates, entry and follow-up, and gets new events and visits.

    `entrants` are the rows to draw from: a shortened follow-up leaves out those who enter after it.
    """

    settings: Fitted
    scenario: Departures
    intensities: Intensities
    table: NamedMatrix
    schedule: Schedule
    entrants: Ints

    def subjects(self, n: int, streams: Streams, *, test: bool) -> Subjects:
        schedule, start, end = self.schedule, self.intensities.start, self.intensities.end
        rows = self.entrants[streams("covariates").integers(len(self.entrants), size=n)]
        covariates, entry, last = self.table.values[rows], np.full(n, start), np.full(n, end)
        if not test:
            entry = schedule.entry[rows]
            last = np.clip(schedule.follow_up.draw(rows, streams("follow-up")), entry, end)
            if self.scenario.follow_up:
                last = np.minimum(entry + self.scenario.follow_up, end)
        onset, death = self.intensities.draw(covariates, entry, streams)
        visits = schedule.visits(entry, last, streams("visits"))
        watched = streams("watched").random(n) < schedule.watched
        return Subjects(covariates, onset, death, entry, last, visits, watched)

    @cached_property
    def facts(self) -> Facts:
        model, schedule, data = self.intensities, self.schedule, self.settings.data.name
        description = {
            "Covariates": f"{len(self.table.names):,}",
            "Correlation": f"as in {data}",
            "Follow-up": f"{model.start:.4g} to {model.end:.4g}",
            "Mean time between visits": f"{schedule.mean_gap:.3g}" if schedule.watched < 1 else "",
            "Onsets seen at once": f"{schedule.watched:.0%}" if schedule.watched else "",
            "Dropout a visit": percent(self.scenario.dropout or 0),
            "True baselines": "; ".join(map(str, model.hazards)),
        }
        clock = {"clock": model.clock} if model.clock == "onset" else {}
        copied = "Covariates, entry and length of follow-up"
        copied = "Covariates and entry" if self.scenario.follow_up else copied
        facts = Facts.of(
            model,
            names=self.table.names,
            visit_count=int((model.end - model.start) / schedule.mean_gap) + 2,
            description={title: text for title, text in description.items() if text},
            summary=f"{copied} are drawn from the subjects of {data}, and visits are spaced as "
            "theirs were. "
            f"Times of illness and death follow the fit {self.settings.model.name}, whose "
            "estimates are the truth.",
        ).with_options(self.scenario.options | clock)
        if (latest := schedule.entry[self.entrants].max()) > model.start:
            return facts.with_late_entry(f"{model.start:.4g} to {latest:.4g}")
        return facts
