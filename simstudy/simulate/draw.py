"""Draw a cohort: covariates, then event times, then what the visits reveal of them."""

import hashlib
from dataclasses import dataclass

import numpy as np
import pandas as pd

from simstudy.arrays import Floats
from simstudy.cohort.outcome import Outcome
from simstudy.simulate.design import CovariateLaw, Design, Scenario

EVENT_COUNTS = (
    "true_01",
    "true_02",
    "true_12",
    "observed_01",
    "observed_02",
    "observed_12",
    "undiagnosed",
)


@dataclass(frozen=True, eq=False)
class SimulatedCohort:
    """`covariates` is subjects x covariates. In `true`, `left` is min(T01, T02, end).

    `undiagnosed` counts the ill who died before a visit that they would have attended.
    """

    covariates: Floats
    observed: Outcome
    true: Outcome
    undiagnosed: int

    @property
    def event_counts(self) -> dict[str, int]:
        counts = (*self.true.events, *self.observed.events, self.undiagnosed)
        return dict(zip(EVENT_COUNTS, map(int, counts), strict=True))

    def to_frame(self, *, true_times: bool = False) -> pd.DataFrame:
        """A cohort table with covariates x1, x2, ..., as `simstudy fit` reads it."""
        outcome = self.observed.to_frame().drop(columns="entry", errors="ignore")
        if true_times:
            outcome["true_onset"] = np.where(self.true.ill, self.true.left, np.nan)
            outcome["true_ill"] = self.true.ill.astype(int)
        names = [f"x{j + 1}" for j in range(self.covariates.shape[1])]
        return pd.concat([outcome, pd.DataFrame(self.covariates, columns=names)], axis=1)


def random_stream(design: Design, replicate: int, purpose: str) -> np.random.Generator:
    """A generator that depends on the seed, the scenario's label, the replicate and `purpose`.

    Designs with one label share their random numbers, so a sweep changes only what it sweeps.
    """
    key = repr((design.seed, design.label, int(replicate), purpose)).encode()
    return np.random.Generator(np.random.PCG64(int.from_bytes(hashlib.sha256(key).digest())))


def draw_cohort(design: Design, replicate: int = 1, *, test: bool = False) -> SimulatedCohort:
    """A replicate's training sample, or its test sample. The arrays are read-only."""
    sample, n = ("test", design.n_test) if test else ("train", design.n_train)
    for_covariates, for_events, for_jitter, for_dropout = (
        random_stream(design, replicate, f"{sample} {part}")
        for part in ("covariates", "events", "jitter", "dropout")
    )
    covariates = _draw_covariates(design.covariates, n, for_covariates)
    true = _draw_events(design, covariates, for_events)
    visits = _draw_visits(design.scenario, n, for_jitter, for_dropout)
    observed = _observe(true, visits)
    missed = true.ill & true.dead & ~observed.ill & (true.left <= visits.max(axis=0))
    for array in (covariates, *vars(true).values(), *vars(observed).values()):
        array.flags.writeable = False
    return SimulatedCohort(covariates, observed, true, int(missed.sum()))


def _draw_covariates(settings: CovariateLaw, n: int, rng: np.random.Generator) -> Floats:
    # Drawn a covariate at a time, so that adding noise covariates keeps the others.
    z = rng.standard_normal((settings.count, n))
    rho = settings.correlation
    for j in np.flatnonzero(np.arange(settings.count) % settings.block_size):
        z[j] = rho * z[j - 1] + np.sqrt(1 - rho**2) * z[j]
    return z.T


def _draw_events(design: Design, covariates: Floats, rng: np.random.Generator) -> Outcome:
    """By inversion. After illness, A12(T12) - A12(T01) is Exp(1): Markov on the study clock."""
    scenario, n = design.scenario, len(covariates)

    def event_time(name: str, start: Floats | float) -> Floats:
        weibull, effects = scenario.transitions[name], design.effects[name]
        predictor = sum(effects[j] * covariates[:, j] for j in np.flatnonzero(effects))
        spent = (weibull.rate * start) ** weibull.shape
        total = spent + rng.standard_exponential(n) * np.exp(-predictor)
        return np.maximum(total ** (1 / weibull.shape) / weibull.rate, start)

    with np.errstate(over="ignore"):  # an infinite time is an event that never happens
        onset, direct_death = event_time("0->1", 0.0), event_time("0->2", 0.0)
        ill = onset < np.minimum(direct_death, scenario.end)
        death = np.where(ill, event_time("1->2", onset), direct_death)
    time = np.minimum(death, scenario.end)
    first_event = np.where(ill, onset, time)
    return Outcome(np.zeros(n), first_event, first_event, ill, time, death < scenario.end)


def _draw_visits(
    scenario: Scenario, n: int, for_jitter: np.random.Generator, for_dropout: np.random.Generator
) -> Floats:
    """Visits x subjects: when each would attend if alive, and 0 for a visit that is not made."""
    planned = scenario.visit_interval * np.arange(1, scenario.end // scenario.visit_interval + 2)
    shape = (len(planned), n)
    visits = np.sort(planned[:, None] + scenario.jitter * for_jitter.random(shape), axis=0)
    stays = np.logical_and.accumulate(for_dropout.random(shape) >= scenario.dropout, axis=0)
    return np.where(stays & (visits <= scenario.end), visits, 0.0)


def _observe(true: Outcome, visits: Floats) -> Outcome:
    attended = np.where(visits <= true.time, visits, 0.0)
    finds_illness = true.ill & (attended > true.left)
    left = np.where(finds_illness, 0.0, attended).max(axis=0)
    ill = np.logical_or.reduce(finds_illness, axis=0)
    right = np.where(ill, np.where(finds_illness, attended, np.inf).min(axis=0), left)
    return Outcome(true.entry, left, right, ill, true.time, true.dead)
