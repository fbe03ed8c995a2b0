"""From what happens to subjects to what a cohort records: entry, visits and diagnoses."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from simstudy.arrays import Bools, Floats
from simstudy.cohort.outcome import Outcome
from simstudy.errors import InputError

MOST_VISITS = 1000
RAREST_ENTRANT = 0.01  # below this share, recruiting would cost more than fitting
FEWEST_TO_JUDGE = 2000


@dataclass(frozen=True, eq=False)
class Subjects:
    """A value a subject in each field. `onset` is infinite for someone who never falls ill.

    `covariates` is subjects x covariates. `visits` is visits x subjects, in order of time, with 0
    for none. Follow-up runs from `entry` to `exit`. `watched` marks the subjects whose onset is
    recorded at its exact time, without a visit.
    `truth` and `states` are passed on to `SimulatedCohort`.
    """

    covariates: Floats
    onset: Floats
    death: Floats
    entry: Floats
    exit: Floats
    visits: Floats
    watched: Bools | None = None
    truth: Callable[[Floats], Floats] | None = None
    states: Callable[[Floats], dict[str, Floats]] | None = field(default=None, kw_only=True)

    @property
    def true(self) -> Outcome:
        """The outcome if every onset during follow-up were seen at once."""
        ill, time = self.onset < self.exit, np.minimum(self.death, self.exit)
        first_event = np.where(ill, self.onset, time)
        return Outcome(self.entry, first_event, first_event, ill, time, self.death < self.exit)


@dataclass(frozen=True)
class Attendance:
    """Who comes to a visit, and what it finds.

    `dropout` is the chance of leaving for good before a visit, and `ill_dropout` replaces it for
    someone ill by then. `sensitivity` is the chance that a visit finds an existing illness.
    """

    dropout: float = 0.0
    ill_dropout: float | None = None
    sensitivity: float = 1.0


def recruit(n: int, candidates: Callable[[], Subjects]) -> Subjects:
    """The first n candidates who are healthy and alive at their entry."""
    batches: list[tuple[Subjects, Bools]] = []
    found = 0
    while found < n:
        batch = candidates()
        enters = np.minimum(batch.onset, batch.death) >= batch.entry
        if not batches and enters.all():
            return batch
        batches.append((batch, enters))
        found += int(enters.sum())
        tried = n * len(batches)
        if tried >= FEWEST_TO_JUDGE and found < RAREST_ENTRANT * tried:
            raise InputError(
                f"only {found} of {tried} subjects are healthy and alive at their entry; "
                "make entry earlier or the intensities lower"
            )
    most = max(len(batch.visits) for batch, _ in batches)
    visits = [np.pad(b.visits[:, rows], [(0, most - len(b.visits)), (0, 0)]) for b, rows in batches]
    columns: dict[str, Any] = {
        name: np.concatenate([getattr(batch, name)[rows] for batch, rows in batches])[:n]
        for name in ("covariates", "onset", "death", "entry", "exit", "watched")
        if getattr(batch, name) is not None
    }
    return Subjects(visits=np.hstack(visits)[:, :n], **columns)


def planned_visits(
    entry: Floats, interval: float, jitter: float, end: float, rng: np.random.Generator
) -> Floats:
    """Visits x subjects: every `interval` from entry, each delayed by up to `jitter`."""
    planned = interval * np.arange(1, end // interval + 2)
    delays = jitter * rng.random((len(planned), len(entry)))
    return entry + np.sort(planned[:, None] + delays, axis=0)


def listed_visits(
    entry: Floats, planned: tuple[float, ...], jitter: float, end: float, rng: np.random.Generator
) -> Floats:
    """Visits x subjects: at `planned` times from entry, each delayed by up to `jitter`.

    No delay goes past `end`, and a visit planned at `end` is held then whatever the entry.
    """
    offsets = np.array(planned)[:, None]
    due = np.where(offsets == end, end, entry + offsets)
    delayed = np.minimum(due + jitter * rng.random(due.shape), end)
    times = np.sort(np.where(due <= end, delayed, 0), axis=0)
    times[:-1][times[:-1] == times[1:]] = 0  # two that are put off until the end are one visit
    return times


def observe(
    subjects: Subjects,
    attendance: Attendance,
    for_dropout: np.random.Generator,
    for_diagnosis: np.random.Generator,
) -> tuple[Outcome, Outcome, int]:
    """The observed outcome, the true one, and how many died ill before a visit could tell."""
    return attend(subjects, attendance, for_dropout, for_diagnosis)[:3]


def attend(
    subjects: Subjects,
    attendance: Attendance,
    for_dropout: np.random.Generator,
    for_diagnosis: np.random.Generator,
) -> tuple[Outcome, Outcome, int, Bools]:
    """What `observe` returns, and which of `subjects.visits` were attended."""
    true, visits = subjects.true, subjects.visits
    offered = (visits > subjects.entry) & (visits <= subjects.exit)
    is_ill = visits > subjects.onset
    dropout: Floats | float = attendance.dropout
    if attendance.ill_dropout is not None:
        dropout = np.where(is_ill, attendance.ill_dropout, dropout)
    stays = np.logical_and.accumulate((for_dropout.random(visits.shape) >= dropout) | ~offered)
    attended = offered & stays & (visits <= true.time)
    finds = attended & is_ill & true.ill
    if attendance.sensitivity < 1:
        finds &= for_diagnosis.random(visits.shape) < attendance.sensitivity

    # A visit that misses the illness is recorded as a healthy one.
    diagnosis = np.where(finds, visits, np.inf).min(axis=0)
    left = np.where(attended & (visits < diagnosis), visits, true.entry).max(axis=0)
    ill = np.isfinite(diagnosis)
    seen: tuple = (left, np.where(ill, diagnosis, left), ill)
    if subjects.watched is not None:
        exact = (true.left, true.right, true.ill)
        seen = tuple(np.where(subjects.watched, *pair) for pair in zip(exact, seen, strict=True))
    observed = Outcome(true.entry, seen[0], seen[1], seen[2], true.time, true.dead)
    prevented = (offered & stays & (visits > true.time)).any(axis=0)
    return observed, true, int(np.sum(true.ill & true.dead & ~observed.ill & prevented)), attended
