"""The rules that any generator must keep, tried on a cohort of its own before a study starts."""

import warnings
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Protocol

import numpy as np

from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.rows import DataWarning
from simstudy.errors import InputError
from simstudy.simulate.generators.base import Generator, SimulatedCohort, cohort_of, sample_streams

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
