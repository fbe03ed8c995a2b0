"""What every generator provides: facts about itself, subjects, and their true risk of illness."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import Protocol

import numpy as np
import pandas as pd

from simstudy.arrays import Floats, Ints
from simstudy.cohort.outcome import Outcome
from simstudy.settings import Settings
from simstudy.simulate._visit_table import visit_table
from simstudy.simulate.observation import Attendance, Subjects, attend, recruit

# From a purpose, such as "events", to its own random numbers.
Streams = Callable[[str], np.random.Generator]

EVENT_COUNTS = (
    "true_01",
    "true_02",
    "true_12",
    "observed_01",
    "observed_02",
    "observed_12",
    "undiagnosed",
)


class Facts(Settings):
    """What a study and its report need of a generator, without drawing from it.

    `effects` is transitions x covariates, with None for one that acts through no coefficient.
    If there is such a one, or `effects_change` with time, `no_estimand` says so.
    `truth_draws` is the number of histories behind a simulated F01, and 0 for an exact one.
    """

    start: float
    end: float
    names: tuple[str, ...]
    effects: tuple[tuple[float | None, ...], ...]
    description: dict[str, str]
    summary: str
    visit_count: int
    effects_change: bool = False
    no_estimand: str = ""
    truth_draws: int = 0


@dataclass(frozen=True, eq=False)
class SimulatedCohort:
    """`covariates` is subjects x covariates. In `true`, `left` is min(T01, T02, end).

    `undiagnosed` counts the ill who died before a visit that they would have attended.
    `truth` and `states` give the true F01 and state probabilities at a time a subject, where
    that takes more than the covariates. `make_visits` builds `visits` when they are first used.
    """

    covariates: Floats
    observed: Outcome
    true: Outcome
    undiagnosed: int
    names: tuple[str, ...] = ()
    truth: Callable[[Floats], Floats] | None = None
    states: Callable[[Floats], dict[str, Floats]] | None = field(default=None, kw_only=True)
    make_visits: Callable[[], pd.DataFrame] | None = field(default=None, kw_only=True, repr=False)

    @cached_property
    def visits(self) -> pd.DataFrame:
        """A row for each subject's entry, attended visits and end of follow-up.

        `id` counts from 1. `state` is 1 (seen healthy, perhaps wrongly), 2 (diagnosed, then or
        before), 3 (died at that `time`) or 99 (alive, but not examined). Where some onsets are
        seen at once, as `generator=fitted` allows, msm's `obstype` is a fourth column.
        """
        if self.make_visits:
            return self.make_visits()
        known = np.array([self.observed.left, self.observed.right])
        return visit_table(self.observed, known, known > self.observed.entry, None)

    @property
    def event_counts(self) -> dict[str, int]:
        """The values of `EVENT_COUNTS`."""
        counts = (*self.true.events, *self.observed.events, self.undiagnosed)
        return dict(zip(EVENT_COUNTS, map(int, counts), strict=True))

    def to_frame(self, *, true_times: bool = False) -> pd.DataFrame:
        """A cohort table as `simstudy fit` reads it, with `entry` only if some is delayed."""
        outcome = self.observed.to_frame()
        table = self._with_subjects(outcome, slice(None), true_times)
        return table if self.observed.entry.any() else table.drop(columns="entry")

    def to_visits_frame(self, *, true_times: bool = False) -> pd.DataFrame:
        """`visits` with the covariates in every row, as `simstudy fit layout=visits` reads it."""
        return self._with_subjects(self.visits, self.visits["id"].to_numpy() - 1, true_times)

    def _with_subjects(self, table: pd.DataFrame, rows: Ints | slice, truth: bool) -> pd.DataFrame:
        if truth:
            ill, onset = self.true.ill[rows], self.true.left[rows]
            table = table.assign(true_onset=np.where(ill, onset, np.nan), true_ill=ill.astype(int))
        names = self.names or numbered_names(self.covariates.shape[1])
        columns = [f"{name} (covariate)" if name in table else name for name in names]
        return pd.concat([table, pd.DataFrame(self.covariates[rows], columns=columns)], axis=1)


class Generator(Protocol):
    """A way to make subjects. `cohort_of` recruits them and sends them to their visits."""

    @property
    def facts(self) -> Facts:
        """The follow-up, covariates, true effects and description, which all replicates share."""

    @property
    def attendance(self) -> Attendance:
        """The chances of dropping out, and of a visit finding an illness."""

    def subjects(self, n: int, streams: Streams, *, test: bool) -> Subjects:
        """n subjects, of whom some may be ill or dead before their entry. In a `test` sample, all
        are followed from the start to the end.
        """

    def illness_probability(self, test: SimulatedCohort, times: Floats) -> Floats:
        """The true F01 at a time a subject, for someone healthy at the start."""

    def states(self, test: SimulatedCohort, times: Floats) -> dict[str, Floats]:
        """The true state probabilities and expected times, likewise."""


def cohort_of(
    generator: Generator, n: int, streams: Streams, *, test: bool = False
) -> SimulatedCohort:
    """A cohort of n subjects who were healthy at entry, with observed and true outcomes."""
    subjects = recruit(n, lambda: generator.subjects(n, streams, test=test))
    observed, true, undiagnosed, attended = attend(
        subjects, generator.attendance, streams("dropout"), streams("diagnosis")
    )
    for array in (subjects.covariates, *vars(true).values(), *vars(observed).values()):
        array.flags.writeable = False
    return SimulatedCohort(
        subjects.covariates,
        observed,
        true,
        undiagnosed,
        generator.facts.names,
        subjects.truth,
        states=subjects.states,
        make_visits=partial(visit_table, observed, subjects.visits, attended, subjects.watched),
    )


@cache
def numbered_names(count: int) -> tuple[str, ...]:
    """x1, x2, and so on."""
    return tuple(f"x{j + 1}" for j in range(count))


def keyed_stream(*key: object) -> np.random.Generator:
    """Random numbers that depend on `key` alone."""
    digest = hashlib.sha256(repr(key).encode()).digest()
    return np.random.Generator(np.random.PCG64(int.from_bytes(digest)))


def sample_streams(*key: object, sample: str) -> Streams:
    """A stream for each purpose, so that changing one part leaves the others' numbers alone."""
    return cache(lambda purpose: keyed_stream(*key, f"{sample} {purpose}"))
