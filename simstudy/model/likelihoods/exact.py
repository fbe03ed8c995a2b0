"""One transition whose time is known exactly: the full likelihood, and Cox's partial one.

Each row is at risk from its `entry` until its `time`, when the transition happens if `event` is
true. An event's *risk set* is the rows that are at risk at its time.
"""

from collections.abc import Sequence

import numpy as np

from simstudy.arrays import Bools, Floats, Ints
from simstudy.model.baselines import Baseline
from simstudy.model.compiled import exp, kernel
from simstudy.model.likelihoods.base import (
    ByRow,
    Evaluation,
    Likelihood,
    chain_rule,
    crude_start,
    row_scores,
)


class ProportionalHazards(Likelihood):
    """sum_i event_i (log alpha0(time_i) + eta_i) - exp(eta_i) (A0(time_i) - A0(entry_i)).

    Each row's term is multiplied by its weight, if there are `weights`.
    """

    def __init__(
        self,
        baseline: Baseline,
        entry: Floats,
        time: Floats,
        event: Bools,
        weights: Floats | float = 1.0,
    ):
        self.events = np.array([event.sum()])
        self.start = crude_start(baseline, self.events[0], (time - entry).sum())
        self.lower = baseline.lower
        self._happens, self._weights, self._event = event, weights, 1.0 * event * weights
        self._of_events = self._event[event]
        self._exposure = baseline.exposure_curve(entry, time)
        self._intensity = baseline.intensity_curve(time[event])

    def evaluate(self, theta: Floats, eta: Floats) -> Evaluation:
        """A row's slope in eta is its event less its cumulative intensity."""
        risk, of_events = exp(eta[0]) * self._weights, self._of_events
        exposure, d_exposure = self._exposure(theta)
        intensity, d_intensity = self._intensity(theta)
        loglik, d_theta, d_eta = _loglik_and_slopes(
            self._event, of_events, eta[0], risk, exposure, d_exposure, intensity, d_intensity
        )

        def information(designs: Sequence[Floats]) -> Floats:
            scores = d_intensity / intensity
            theta_theta = scores * of_events @ scores.T + self._exposure.curvature(theta, risk)
            theta_theta -= self._intensity.curvature(theta, of_events / intensity)
            eta_theta = d_exposure * risk
            return chain_rule(theta_theta, eta_theta[None], (risk * exposure)[None, None], designs)

        def by_row(designs: Sequence[Floats]) -> ByRow:
            in_theta = -d_exposure * risk
            in_theta[:, self._happens] += d_intensity * (of_events / intensity)
            scores = row_scores(in_theta, d_eta[None], designs)
            return ByRow(scores, 1.0 * self._happens[None], np.zeros(len(risk)))

        return Evaluation(loglik, d_theta, d_eta[None], information, by_row)


@kernel
def _loglik_and_slopes(
    event: Floats,
    of_events: Floats,
    eta: Floats,
    risk: Floats,
    exposure: Floats,
    d_exposure: Floats,
    intensity: Floats,
    d_intensity: Floats,
) -> tuple[float, Floats, Floats]:
    loglik = np.sum(of_events * np.log(intensity)) + event @ eta - risk @ exposure
    d_theta = d_intensity @ (of_events / intensity) - d_exposure @ risk
    return float(loglik), d_theta, event - risk * exposure


class PartialLikelihood(Likelihood):
    """sum over events i of eta_i - log(sum over j with entry_j < time_i <= time_j of exp(eta_j)).

    Rows must come in order of decreasing time, so that those still followed at an event are the
    first `_followed[event]` of them. Those yet to enter are then taken off: they are the first
    `_waiting[event]` of the `_late` rows. A row is at risk at its own event, and an entry of 0 is
    before every event.
    """

    def __init__(self, time: Floats, event: Bools, entry: Floats):
        self.events = np.array([event.sum()])
        self.start = self.lower = np.empty(0)
        self.event_times = time[event]
        self._event = event.astype(float)
        self._followed = np.searchsorted(-time, -self.event_times, side="right")
        entry = np.where(event, np.minimum(entry, np.nextafter(time, 0)), entry)
        self._late = np.argsort(-entry, kind="stable")[: np.count_nonzero(entry)]
        self._waiting = np.searchsorted(-entry[self._late], -self.event_times, side="right")

    def evaluate(self, theta: Floats, eta: Floats) -> Evaluation:
        """A row's slope in eta is its event less its expected number of events."""
        shifted = eta[0] - eta.max(initial=-np.inf)
        risk = exp(shifted)
        totals = self._totals(risk)
        expected = risk * self._while_at_risk(1 / totals)  # each row's expected number of events
        loglik = self._event @ shifted - np.log(totals).sum()

        def information(designs: Sequence[Floats]) -> Floats:
            weighted = designs[0] * np.sqrt(np.abs(expected))
            means = self._risk_set_sums(designs[0], risk) / totals
            return weighted @ weighted.T - means @ means.T

        def by_row(designs: Sequence[Floats]) -> ByRow:
            """Lin and Wei's residuals, which measure each covariate from its risk set's mean."""
            means = self._risk_set_sums(designs[0], risk) / totals
            scores = designs[0] * (self._event - expected)
            scores[:, self._event > 0] -= means
            for score, mean in zip(scores, means, strict=True):
                score += risk * self._while_at_risk(mean / totals)
            return ByRow(scores, self._event[None], np.zeros(len(risk)))

        return Evaluation(loglik, theta, (self._event - expected)[None], information, by_row)

    def breslow(self, eta: Floats) -> Floats:
        """The jump of the cumulative baseline intensity at each of `event_times`."""
        return 1 / self._totals(np.exp(eta))

    def _while_at_risk(self, values: Floats) -> Floats:
        """For each row, the sum of a value an event over the risk sets that hold it."""
        sums = _sums_over_runs(values, self._followed, len(self._event))
        if len(self._late):
            sums[self._late] -= _sums_over_runs(values, self._waiting, len(self._late))
        return sums

    def _totals(self, risk: Floats) -> Floats:
        """The total risk of each event's risk set."""
        totals = self._risk_set_sums(np.ones((1, len(risk))), risk)[0]
        # Taking off those yet to enter can round a total to below its own event's risk.
        return np.maximum(totals, risk[self._event > 0]) if len(self._late) else totals

    def _risk_set_sums(self, values: Floats, risk: Floats) -> Floats:
        """Each risk set's sum of risk times `values` (lines, rows), as (lines, events)."""
        sums = _leading_sums(values, risk, self._followed)
        if len(self._late):
            sums -= _leading_sums(values.take(self._late, axis=1), risk[self._late], self._waiting)
        return sums


@kernel
def _leading_sums(values: Floats, risk: Floats, lengths: Ints) -> Floats:
    """The sum of risk times each line of values over the first `lengths[event]` rows."""
    sums, running = np.empty((len(values), len(lengths))), np.zeros(len(risk) + 1)
    for j in range(len(values)):
        total = 0.0
        for i in range(len(risk)):
            total += values[j, i] * risk[i]
            running[i + 1] = total
        for event in range(len(lengths)):
            sums[j, event] = running[lengths[event]]
    return sums


@kernel
def _sums_over_runs(values: Floats, lengths: Ints, rows: int) -> Floats:
    """For each row, the sum of the values of the events whose leading run holds it."""
    sums = np.zeros(rows + 1)
    for event, length in enumerate(lengths):
        sums[length] += values[event]
    total = 0.0
    for i in range(rows, 0, -1):
        total += sums[i]
        sums[i] = total
    return sums[1:]
