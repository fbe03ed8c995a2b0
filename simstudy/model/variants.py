"""Variants of the illness-death model: changing effects, missed diagnoses, age at onset, frailty.

**Effects that change at given times.** Follow-up is cut into periods at those times. A change in
the effect of z at time c is one more covariate, (z - pivot) 1(t > c), so a penalty selects it apart
from the effect itself. The baseline has no jump at c, so the intensity is smooth there for a
subject with z = pivot. That should be an ordinary subject: the pivot is 0 if that is a usual value
of z, and otherwise z's mean.

**Missed diagnoses.** A visit finds an existing illness with a known chance, the sensitivity s.
Onset may then precede any visit that found nothing. A history with an onset is weighed by

    (1 - s) ** (healthy visits after the onset)  *  s ** diagnosed

The state at entry is certain, and nobody healthy is diagnosed.

**The age at onset.** On the onset clock, the baseline of 1->2 knows only how long someone has been
ill. On the age scale it would forget how old they are. So it is multiplied by exp(slope * (u - c))
for an onset at age u, where c is a typical one. That is the same as a slope in the current age.

The frailty's likelihood is in `simstudy.model.frailty`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from simstudy.arrays import Floats, Ints
from simstudy.cohort.cohort import Change, Cohort, Terms
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.periods import HealthyVisits, Periods, ranges
from simstudy.errors import InputError
from simstudy.model.baselines import Baseline, Clock
from simstudy.model.frailty import FrailtyForecast, SharedFrailty
from simstudy.model.likelihoods.base import Likelihood, in_batches
from simstudy.model.likelihoods.histories import Histories, Stretches
from simstudy.model.likelihoods.interval_censored import IntervalCensored
from simstudy.model.likelihoods.quadrature import Nodes
from simstudy.model.prediction import Forecast, Intensity

USUAL = 2.0  # a value within this many standard deviations of the mean


class TermColumn(NamedTuple):
    """A column of a transition's table: (the column `source` - pivot) 1(t > since)."""

    source: int
    since: float = -np.inf
    pivot: float = 0.0


@dataclass(frozen=True)
class Changes:
    """How each transition's `columns` follow from covariates, in any period of time."""

    columns: tuple[tuple[TermColumn, ...], ...]

    @classmethod
    def of(cls, terms: Terms, changes: Mapping[str, Change], inputs: Terms) -> Self | None:
        """How `terms` follow from tables whose columns are `inputs`. None without `changes`."""

        def column(term: str, places: Mapping[str, int]) -> TermColumn:
            if (change := changes.get(term)) is None:
                return TermColumn(places[term])
            if change.term not in places:
                raise InputError(
                    f"varying: the effect of '{change.term}' cannot be estimated at all."
                )
            return TermColumn(places[change.term], change.time, change.pivot)

        if not changes:
            return None
        places = [{name: j for j, name in enumerate(names)} for names in inputs]
        return cls(tuple(tuple(column(t, places[h]) for t in terms[h]) for h in range(3)))

    @cached_property
    def cuts(self) -> tuple[float, ...]:
        """The times of the changes, in order."""
        return tuple(sorted({c.since for columns in self.columns for c in columns} - {-np.inf}))

    def sources(self, h: int) -> Ints:
        """For each column of transition h, that of its covariate."""
        return np.array([column.source for column in self.columns[h]], np.intp)

    def by_period(self, h: int, covariates: Floats) -> list[Floats]:
        """Transition h's table before the first cut, and after each. Only the sources are read."""
        _, since, pivots = np.reshape(self.columns[h], (-1, 3)).T
        moved = covariates[:, self.sources(h)] - pivots
        return [moved * (start >= since) for start in (-np.inf, *self.cuts)]

    def refuse_before(self, entry: Floats) -> None:
        """A frailty needs the risk of leaving state 0 before entry, which has only one period."""
        times = [c.since for columns in self.columns[:2] for c in columns if c.since > -np.inf]
        if times and (late := np.sum(entry >= min(times))):
            raise InputError(
                f"frailty with varying.on01 or varying.on02 needs everyone to enter before the "
                f"first cut, {min(times):g}, and {late} subjects enter later. Use one of the two."
            )


def pivots(covariates: Floats) -> Floats:
    """For each column, the value at which a change of its effect leaves the intensity smooth."""
    mean = covariates.mean(axis=0)
    return np.where(np.abs(mean) <= USUAL * covariates.std(axis=0), 0.0, mean)


def unchanged(terms: Terms, changes: Mapping[str, Change]) -> list[list[str]]:
    """These terms, with each change replaced by the term whose effect it changes."""
    return [[changes[t].term if t in changes else t for t in names] for names in terms]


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
        by_subject: bool = False,
    ):
        self._subject, self._visits, self._sensitivity = periods.subject, visits, sensitivity
        self._found_at_visit = outcome.ill & (outcome.left < outcome.right)
        super().__init__(baselines, outcome, periods, clock, density, by_subject=by_subject)

    def histories(self, nodes: Nodes) -> Histories:
        """With an onset at each of these nodes, weighed by the chance of what the visits found."""
        return super().histories(replace(nodes, weights=nodes.weights * self._chances[nodes.owner]))

    def onset_intervals(
        self, rows: Ints, start: Floats, stop: Floats
    ) -> tuple[Ints, Floats, Floats]:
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


@dataclass(frozen=True)
class Family:
    """A variant owns its extra parameters, its likelihood and its predictions.

    The parts combine, as each replaces another step: `sensitivity` the histories that fit the
    data, `frailty` the density of a history, `changes` the covariates of each period, and
    `onset_center` the baseline of 1->2. That is the c of its factor, or None if it has none.

    The extra parameters follow those of the baselines, in a likelihood's theta and in an
    `Estimate`. No penalty acts on them, so a search and a refit need not know of them.
    """

    frailty: bool = False
    sensitivity: float = 1.0
    changes: Changes | None = None
    onset_center: float | None = None

    @property
    def extra(self) -> tuple[str, ...]:
        """The names of the extra parameters."""
        has = {"age at onset": self.onset_center is not None, "frailty variance": self.frailty}
        return tuple(name for name in has if has[name])

    def by_onset_age(self, extra: Floats, onset: Floats) -> Floats:
        """What these ages at onset multiply the intensity of 1->2 by."""
        center = self.onset_center
        return np.ones_like(onset) if center is None else np.exp(extra[0] * (onset - center))

    @property
    def cuts(self) -> tuple[float, ...]:
        """The times at which effects change."""
        return self.changes.cuts if self.changes else ()

    def likelihood(
        self, baselines: Sequence[Baseline], density: float, clock: Clock, cohort: Cohort
    ) -> Likelihood:
        """The likelihood of these subjects. `density` multiplies the quadrature's nodes."""
        if self.sensitivity < 1 and cohort.visits is None:
            raise InputError(
                "sensitivity needs the time of every visit that found no illness, and a table "
                "with a row a subject has only the last. Give a row a visit: layout=visits."
            )
        if self.frailty and self.changes:
            self.changes.refuse_before(cohort.outcome.entry)
        if self.frailty and (count := cohort.outcome.prevalent.sum()):
            raise InputError(
                f"frailty needs subjects who are healthy at entry, and {count} are ill. Leave "
                "them out, which biases nothing."
            )

        def of_batch(batch: Cohort) -> Likelihood:
            outcome = batch.outcome
            stretches: Callable[..., Stretches] = Stretches
            if self.sensitivity < 1 and (visits := batch.visits):
                outcome = doubted(outcome, visits)
                stretches = partial(MissedDiagnoses, visits=visits, sensitivity=self.sensitivity)
            kind = SharedFrailty if self.frailty else IntervalCensored
            rest = batch.periods, stretches, self.onset_center, batch.weights
            return kind(baselines, outcome, density, clock, *rest)

        return in_batches(of_batch, cohort)

    def by_period(self, covariates: Sequence[Floats]) -> list[list[Floats]]:
        """For each transition, its table in each period, with covariates that are held fixed."""
        changes = self.changes
        return [changes.by_period(h, z) if changes else [z] for h, z in enumerate(covariates)]

    def predictors(self, intensities: Sequence[Intensity], covariates: Sequence[Floats]) -> Floats:
        """The linear predictors of these rows: transitions x periods x rows."""
        pairs = zip(intensities, self.by_period(covariates), strict=True)
        return np.array([[intensity.predictor(z) for z in tables] for intensity, tables in pairs])

    def forecast(self, intensities: Sequence[Intensity], extra: Floats) -> Callable[..., Forecast]:
        """What makes the forecast of some rows, from their `predictors` and their times.

        Its `thetas` end with `extra`.
        """
        baselines, thetas = [i.baseline for i in intensities], [i.theta for i in intensities]
        kind, thetas = FrailtyForecast if self.frailty else Forecast, [*thetas, extra]
        clock, center = intensities[2].clock, self.onset_center
        return partial(kind, baselines, thetas, clock=clock, cuts=self.cuts, onset_center=center)


PLAIN = Family()  # the paper's model
