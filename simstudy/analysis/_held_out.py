"""The log-likelihood of held-out subjects, with its interval."""

from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from simstudy.analysis._loglik import loglik_of
from simstudy.analysis._variants import healthy_at_entry
from simstudy.analysis.diagnostics import _usable_subjects
from simstudy.arrays import Floats, Ints
from simstudy.cohort.healthy_visits import HealthyVisits
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.periods import Periods
from simstudy.cohort.sample import Sample
from simstudy.model.baselines import MSpline
from simstudy.model.inference.intervals import LEVEL
from simstudy.model.record import Record
from simstudy.model.search._cross_validation import LEAST_WEIGHT

BATCHES = 40  # a likelihood gives only sums, so the variance comes from those of random batches


def described(record: Record, sample: Sample) -> tuple[Sample, list[str]]:
    """The subjects that such a model is fitted to, and all the notes so far."""
    sample, notes = _usable_subjects(sample, record.clock)
    sample, more = healthy_at_entry(sample) if record.family.extra else (sample, [])
    return sample, notes + more


def loglik_interval(
    records: list[Record], sample: Sample, fold: Ints, rng: np.random.Generator
) -> tuple[Floats, list[str]]:
    """The sum over subjects, each under the model of their fold, and its two limits; and notes."""
    kept, sample, notes = _within_knots(records[0], sample)
    sums, sizes = [], []
    for k, record in enumerate(records):
        own = rng.permutation(np.flatnonzero(fold[kept] == k))
        for batch in filter(len, np.array_split(own, -(-BATCHES // len(records)))):
            if not np.isfinite(value := loglik_of(record, sample.take(batch))):
                value = loglik_of(_with_least_weights(record), sample.take(batch))
                notes.append(
                    "A held-out event falls where a fitted intensity is 0, so the log-likelihood "
                    f"is minus infinity. The one given raises spline weights to {LEAST_WEIGHT:g}."
                )
            sums.append(value)
            sizes.append(len(batch))
    if not np.isfinite(total := np.sum(sums)):
        return np.array([-np.inf, np.nan, np.nan]), ["The model gives these data no probability."]
    residuals = sums - total * np.divide(sizes, sum(sizes))
    margin = stdtrit(len(sums) - 1, (1 + LEVEL) / 2) * np.sqrt(len(sums) * residuals.var(ddof=1))
    return total + margin * np.array([0, -1, 1]), list(dict.fromkeys(notes))


def _with_least_weights(record: Record) -> Record:
    transitions = {
        name: own.model_copy(update={"theta": np.fmax(own.theta, b.lower + LEAST_WEIGHT).tolist()})
        for (name, own), b in zip(
            record.transitions.items(), record.estimate.baselines, strict=True
        )
    }
    fields = {name: getattr(record, name) for name in Record.model_fields}
    fields["transitions"] = transitions
    return Record.model_construct(**fields)


def _within_knots(record: Record, sample: Sample) -> tuple[Ints, Sample, list[str]]:
    """Those who enter within the knots, followed until the last knot: their places, their sample
    and notes. To leave out those who outlive it would select on the outcome."""
    outcome, ends = sample.outcome, [(0.0, np.inf)]
    for own in record.estimate.intensities:
        if isinstance(own.baseline, MSpline) and own.clock == "study":
            ends.append((own.baseline.knots[0], own.baseline.knots[-1]))
    first, last = max(end[0] for end in ends), min(end[1] for end in ends)
    kept = np.flatnonzero((first <= outcome.entry) & (outcome.entry <= last))
    longer = np.sum(outcome.time[kept] > last)
    if len(kept) == len(outcome) and not longer:
        return kept, sample, []
    note = (
        f"The log-likelihood is of follow-up within the spline's knots, {first:.6g} to {last:.6g}: "
        f"{len(outcome) - len(kept)} subjects enter outside them, and {longer} are cut short. "
        "Compare it only with that of a model with the same end knots."
    )
    return kept, _until(sample.take(kept), last, record.family.sensitivity), [note]


def _until(sample: Sample, last: float, sensitivity: float) -> Sample:
    old, values, periods, visits = sample.outcome, sample.values, sample.periods, sample.visits
    ill, left = old.ill & (old.right <= last), np.minimum(old.left, last)
    time, dead = np.minimum(old.time, last), old.dead & (old.time <= last)
    if periods:
        rows = periods.start < last
        rows[periods.first] = True
        values, periods = values[rows], Periods(periods.subject[rows], periods.start[rows])
    if visits:
        visits = HealthyVisits(
            visits.subject[visits.time <= last], visits.time[visits.time <= last]
        )
    if visits and sensitivity < 1:  # a later visit that found nothing does not prove health
        seen = old.entry.copy()
        np.maximum.at(seen, visits.subject, visits.time)
        left = np.where(old.left > last, seen, left)
    outcome = Outcome(old.entry, left, np.where(ill, old.right, left), ill, time, dead)
    return replace(sample, outcome=outcome, values=values, periods=periods, visits=visits)
