"""The likelihood of each model, as independent parts that each concern some rows of the data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.healthy_visits import HealthyVisits
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.periods import Periods
from simstudy.model.baselines import Baseline, Clock
from simstudy.model.families._base import Family
from simstudy.model.likelihoods.base import Likelihood
from simstudy.model.likelihoods.cox import PartialLikelihood
from simstudy.model.likelihoods.exact import ProportionalHazards

# An independent factor of the likelihood, and the rows that it concerns, in its order.
Part = tuple[Likelihood, Ints | slice]


def interval_censored(
    baselines: Sequence[Baseline],
    density: float,
    clock: Clock,
    outcome: Outcome,
    periods: Periods | None = None,
    *,
    family: Family | None = None,
    visits: HealthyVisits | None = None,
) -> list[Part]:
    """One part, as the unknown onset ties the three transitions together."""
    family = family or Family()
    return [(family.likelihood(baselines, density, clock, outcome, periods, visits), slice(None))]


def true_times(
    baselines: Sequence[Baseline], clock: Clock, outcome: Outcome, periods: Periods | None = None
) -> list[Part]:
    """A part for each of the three transitions."""
    ill, dead, onset = outcome.ill, outcome.dead, outcome.left
    healthy = [
        _at_risk(outcome, periods, outcome.entry, onset, event, ~outcome.prevalent)
        for event in (outcome.incident, dead & ~ill)
    ]
    origin = onset if clock == "onset" else None
    after_onset = _at_risk(outcome, periods, onset, outcome.time, dead, ill, origin)
    return [*map(_parametric, baselines, [*healthy, after_onset])]


def cause_specific(
    baselines: Sequence[Baseline], window: float, outcome: Outcome, periods: Periods | None = None
) -> list[Part]:
    """A part for 0->1 and one for 0->2, on `imputed_times`."""
    return [*map(_parametric, baselines, _imputed(outcome, periods, window))]


def cox(window: float, outcome: Outcome, periods: Periods | None = None) -> list[Part]:
    """As `cause_specific`, with partial likelihoods."""
    parts: list[Part] = []
    for rows, entry, time, event in _imputed(outcome, periods, window):
        order = np.argsort(-time, kind="stable")
        parts.append((PartialLikelihood(time[order], event[order], entry[order]), rows[order]))
    return parts


def imputed_times(outcome: Outcome, window: float) -> tuple[Floats, Bools, Bools]:
    """The time, illness and death of an analysis that ignores interval censoring.

    The diagnosed fall ill at the middle of their interval. An undiagnosed death counts if it
    came less than `window` after the last visit. Everyone else is censored at that visit, and
    so a prevalent case at entry.
    """
    died = outcome.dead & ~outcome.ill & (outcome.time - outcome.left < window)
    time = np.where(died, outcome.time, (outcome.left + outcome.right) / 2)
    return time, outcome.incident, died


class _AtRisk(NamedTuple):
    """Rows that are at risk of one transition from `entry` to `time`, and whether it happens."""

    rows: Ints
    entry: Floats
    time: Floats
    event: Bools


def _at_risk(
    outcome: Outcome,
    periods: Periods | None,
    entry: Floats,
    time: Floats,
    event: Bools,
    among: Bools,
    origin: Floats | None = None,
) -> _AtRisk:
    """From a value a subject, for the subjects marked in `among`. Times count from `origin`."""
    periods = periods or Periods.whole(outcome)
    subject = periods.subject
    start = np.maximum(periods.start, entry[subject])
    stop = np.minimum(periods.stop(outcome), time[subject])
    final = np.arange(len(periods)) == periods.holding(time)[subject]
    rows = np.flatnonzero(among[subject] & ((start < stop) | final))
    zero = 0.0 if origin is None else origin[subject[rows]]
    return _AtRisk(rows, start[rows] - zero, stop[rows] - zero, (event[subject] & final)[rows])


def _imputed(outcome: Outcome, periods: Periods | None, window: float) -> list[_AtRisk]:
    time, *events = imputed_times(outcome, window)
    return [_at_risk(outcome, periods, outcome.entry, time, e, ~outcome.prevalent) for e in events]


def _parametric(baseline: Baseline, at_risk: _AtRisk) -> Part:
    return ProportionalHazards(baseline, at_risk.entry, at_risk.time, at_risk.event), at_risk.rows
