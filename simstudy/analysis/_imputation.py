"""Each subject's chance of having fallen ill by a horizon, given all that was seen of them.

With f(u) the density of an onset at u and of the subject's later death or survival, and q that of
the same end without illness, it is

    integral of f up to the horizon / (integral of f over the possible onsets + q).

Someone undiagnosed who was last known alive before the horizon may also fall ill after that.
A frailty and missed diagnoses change f and q as they do the likelihood (`model.families`).
"""

import numpy as np

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.healthy_visits import HealthyVisits
from simstudy.cohort.outcome import Outcome
from simstudy.model.baselines.base import theta_slices
from simstudy.model.families._frailty import origin
from simstudy.model.families._missed import doubted
from simstudy.model.inference.refit import Estimate
from simstudy.model.likelihoods.quadrature import Spans

LEAST_WEIGHT = 1e-8  # of a spline, so that no subject's history is impossible
WIDEST_PREDICTOR = 30.0


def is_known(outcome: Outcome, horizon: Floats) -> Bools:
    """Who was diagnosed by their horizon, or seen healthy at it or later, or as they died."""
    died_healthy = outcome.dead & ~outcome.ill & (outcome.left == outcome.time)
    return (outcome.ill & (outcome.right <= horizon)) | (outcome.left >= horizon) | died_healthy


class Imputation:
    """Under `estimate`, or at other values of its parameters. `covariates` are each transition's.

    Its arrays have an entry for each history: an onset at a quadrature node, or none.
    """

    def __init__(
        self,
        estimate: Estimate,
        covariates: list[Floats],
        outcome: Outcome,
        horizon: Floats,
        visits: HealthyVisits | None = None,
    ) -> None:
        family = estimate.family
        visits = visits if family.sensitivity < 1 else None
        outcome = doubted(outcome, visits) if visits else outcome
        self._estimate, self._diagnosed = estimate, outcome.ill & (outcome.right <= horizon)
        self.unknown = unknown = ~is_known(outcome, horizon)
        self._covariates = [z[unknown] for z in covariates]
        outcome, horizon = outcome.take(unknown), horizon[unknown]

        visits = visits and visits.take(unknown)
        subject, start, stop, misses = _onset_intervals(outcome, horizon, visits)
        ends = None if estimate.clock == "study" else np.maximum(outcome.time[subject], stop)[None]
        nodes = Spans(estimate.baselines, start, stop, ends=ends).suited(
            [own.theta for own in estimate.intensities],
            self._risks(estimate.parameters)[:, subject],
        )
        never = np.flatnonzero(~outcome.ill)
        self._subject = subject = np.r_[subject[nodes.owner], never]
        unnoticed = (1 - family.sensitivity) ** misses[nodes.owner]
        self._weight = np.r_[nodes.weights * unnoticed, np.ones(len(never))]
        onset = np.r_[nodes.times, np.full(len(never), np.inf)]
        time, dead, falls_ill = outcome.time[subject], outcome.dead[subject], np.isfinite(onset)
        self._by_horizon, self._seen = onset <= horizon[subject], ~falls_ill | (onset <= time)

        # Healthy until `leaves`, and then ill from `since` to `until` on its clock.
        leaves = np.where(falls_ill, onset, time)
        zero = leaves if estimate.clock == "onset" else 0
        since, until = leaves - zero, np.maximum(time, leaves) - zero
        first = origin(estimate.baselines, estimate.clock)  # a frailty's risk counts from there
        spells = [(np.full(len(leaves), first), leaves)] * 2 + [(since, until)]
        self._jumps = [falls_ill, dead & ~falls_ill, dead & falls_ill]
        self._curves = [
            (own.exposure_curve(first, last), own.intensity_curve(last[jumps]))
            for own, (first, last), jumps in zip(
                estimate.baselines, spells, self._jumps, strict=True
            )
        ]

    def __call__(self, parameters: Floats | None = None) -> Floats:
        """A probability a subject: 0 or 1 where the status is known."""
        estimate, subject = self._estimate, self._subject
        parameters = estimate.parameters if parameters is None else parameters
        risks = self._risks(parameters)[:, subject]
        log_density, cumulative = np.log(self._weight + 1e-300), np.zeros(len(subject))
        for h, own in enumerate(theta_slices(estimate.baselines)):
            theta = np.maximum(parameters[own], estimate.baselines[h].lower + LEAST_WEIGHT)
            (exposure, intensity), jumps = self._curves[h], self._jumps[h]
            cumulative += risks[h] * exposure(theta)[0]
            log_density[jumps] += np.log(risks[h, jumps] * intensity(theta)[0] + 1e-300)
        if estimate.family.frailty and (v := parameters[estimate.n_theta - 1]) > 0:
            events = np.sum(self._jumps, axis=0)
            cumulative = (1 / v + events) * np.log1p(v * cumulative) - (events == 2) * np.log1p(v)
        log_density -= cumulative
        largest = np.full(self.unknown.sum(), -np.inf)
        np.maximum.at(largest, subject, log_density)
        density = np.exp(log_density - largest[subject])
        ill, seen = (np.bincount(subject, density * own) for own in (self._by_horizon, self._seen))
        chance = self._diagnosed.astype(float)
        chance[self.unknown] = np.minimum(ill / np.maximum(seen, 1e-300), 1)
        return chance

    def _risks(self, parameters: Floats) -> Floats:
        pairs = zip(self._estimate.at(parameters), self._covariates, strict=True)
        eta = np.array([own.predictor(z) for own, z in pairs])
        return np.exp(eta.clip(-WIDEST_PREDICTOR, WIDEST_PREDICTOR))


def _onset_intervals(
    outcome: Outcome, horizon: Floats, visits: HealthyVisits | None
) -> tuple[Ints, Floats, Floats, Ints]:
    """The subject, start and stop of each, and how many of `visits` would have missed its onset.

    They are cut at those visits, at the horizon and at the end of follow-up.
    """
    latest = np.where(outcome.ill, outcome.right, outcome.time)
    may_follow = ~outcome.ill & ~outcome.dead
    times = np.r_[outcome.left, latest, np.where(may_follow, horizon, np.minimum(horizon, latest))]
    subject = np.tile(np.arange(len(outcome)), 3)
    if visits:
        subject, times = np.r_[subject, visits.subject], np.r_[times, visits.time]
    order = np.lexsort([times, subject])
    subject, times, so_far = subject[order], times[order], np.cumsum(order >= 3 * len(outcome))
    later: Ints = so_far[np.searchsorted(subject, subject, "right") - 1] - so_far
    kept = (np.diff(subject) == 0) & (np.diff(times) > 0) & (times >= outcome.left[subject])[:-1]
    return subject[1:][kept], times[:-1][kept], times[1:][kept], later[:-1][kept]
