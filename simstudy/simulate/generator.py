"""What every generator provides, and the rules that it must keep."""

import hashlib
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import Protocol

import numpy as np
import pandas as pd

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.outcome import TRANSITIONS, Outcome
from simstudy.cohort.values import DataWarning
from simstudy.errors import InputError
from simstudy.settings import Settings
from simstudy.simulate.observation import Attendance, Subjects, attend, recruit

HEALTHY, ILL, DEAD, ALIVE = 1, 2, 3, 99
PANEL, EXACT, EXACT_DEATH = 1, 2, 3  # msm's codes of `obstype`
JUST_BEFORE = 1 - 1e-6  # a table cannot hold a visit and a death at one time


def visit_table(
    observed: Outcome, visits: Floats, attended: Bools, watched: Bools | None
) -> pd.DataFrame:
    """The columns `id`, `time` and `state`, in order of subject and time.

    `visits` and `attended` are visits x subjects. The states of the `watched` are known at all
    times, which a further column `obstype` says if there are any.
    """
    n = len(observed)
    watched = np.zeros(n, bool) if watched is None else watched
    # A watched subject's onset is no visit, but needs a row.
    times = np.vstack([observed.entry, visits, observed.right, observed.time])
    kept = np.vstack([np.ones(n, bool), attended, watched & observed.ill, np.ones(n, bool)])
    states = np.where(observed.ill & (times >= observed.right), ILL, HEALTHY)
    states[-1] = np.where(observed.dead, DEAD, np.where(watched, states[-1], ALIVE))
    times[1:-1] *= np.where(observed.dead & (times[1:-1] == observed.time), JUST_BEFORE, 1)

    ids = np.broadcast_to(np.arange(1, n + 1), times.shape)
    table = pd.DataFrame({"id": ids[kept], "time": times[kept], "state": states[kept]})
    table = table.sort_values(["id", "time", "state"])
    table = table.drop_duplicates(["id", "time"], ignore_index=True)
    if watched.any():
        otherwise = np.where(table["state"] == DEAD, EXACT_DEATH, PANEL)
        table["obstype"] = np.where(watched[table["id"] - 1], EXACT, otherwise)
    return table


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


MOST_VALUES = 100_000_000  # subjects x (covariates + visits) in one sample: 800 MB
TRIAL_SUBJECTS = 2000
STANDARD_ERRORS = 6.0  # so that a right generator is practically never refused


class _Trial:
    """Trial cohorts of a generator. Each check of them raises InputError if it fails."""

    def __init__(self, generator: Generator, label: str) -> None:
        self.generator, self.label = generator, label

    def draw(self, n: int = TRIAL_SUBJECTS, key: int = 0, test: bool = False) -> SimulatedCohort:
        facts = self.generator.facts
        n = min(n, MOST_VALUES // (len(facts.names) + facts.visit_count))
        return cohort_of(self.generator, n, sample_streams(key, sample="trial"), test=test)

    @cached_property
    def cohort(self) -> SimulatedCohort:
        return self.draw()

    def draws(self) -> None:
        _ = self.cohort

    def repeats(self) -> None:
        first, again = (self.draw(200).to_frame(true_times=True) for _ in range(2))
        if not first.equals(again):
            raise InputError("the same seed gave two cohorts; take every random number from rng")
        if first.equals(self.draw(200, key=1).to_frame(true_times=True)):
            raise InputError("two seeds gave the same cohort; take every random number from rng")

    def has_events(self) -> None:
        cohort = self.cohort
        if not (cohort.observed.events[0] and cohort.true.events.all()):
            cohort = self.draw(10 * TRIAL_SUBJECTS)
        among, (ill, *_) = f"among {len(cohort.true):,} simulated subjects", cohort.true.events
        if not ill:
            raise InputError(
                f"no events to fit: nobody falls ill {among}; "
                "raise the intensity of illness, lower that of death, or follow them for longer"
            )
        if not cohort.observed.events[0]:
            raise InputError(
                f"no events to fit: {among}, {ill:,} fall ill but no visit diagnoses one; "
                "make visits earlier, or dropout and death rarer"
            )
        for name, count in zip(TRANSITIONS, cohort.true.events, strict=True):
            if not count:
                text = f"{self.label}: no {name} transition {among}, so it cannot be estimated."
                warnings.warn(text, DataWarning, stacklevel=2)

    def knows_the_truth(self) -> None:
        test, facts = self.draw(test=True), self.generator.facts
        for horizon in ((facts.start + facts.end) / 2, facts.end):
            truth = self.generator.illness_probability(test, np.full(len(test.true), horizon))
            ill = test.true.ill & (test.true.left <= horizon)
            high = truth > np.median(truth)
            for who, rows in (("all", truth > -1), ("the higher", high), ("the lower", ~high)):
                drawn, expected = ill[rows].sum(), truth[rows].sum()
                error = np.sqrt(np.sum(truth[rows] * (1 - truth[rows])) + 1)
                if not abs(drawn - expected) <= STANDARD_ERRORS * error:
                    raise InputError(
                        f"illness_probability expects {expected:.0f} onsets by time {horizon:g} "
                        f"among {rows.sum():,} subjects ({who} risks), but {drawn} were drawn"
                    )


RULES_OF_SETTINGS = 2  # wrong settings can break the first two; only a user's code the rest
_RULES: dict[str, Callable[[_Trial], None]] = {
    "It draws a cohort of the size asked for, with no death before onset": _Trial.draws,
    "Some subjects fall ill and are diagnosed": _Trial.has_events,
    "The seed, and nothing else, decides the cohort": _Trial.repeats,
    "The true F01 agrees with the onsets that it draws": _Trial.knows_the_truth,
}


class _Design(Protocol):
    @property
    def built(self) -> Generator: ...
    @property
    def label(self) -> str: ...


def checked_rules(design: _Design) -> Iterator[tuple[str, str | None]]:
    """Each rule, with how it is broken or None. If no cohort can be drawn, the rest are left."""
    trial = _Trial(design.built, design.label)
    for sentence, rule in _RULES.items():
        try:
            rule(trial)
        except InputError as error:
            yield sentence, str(error)
            if rule is _Trial.draws:
                return
        else:
            yield sentence, None
