"""One transition with known times, under M-splines with weights w:

    loglik = sum over events of (log(w'M) + beta'z) - sum over subjects of w'I exp(beta'z)

Its Hessian in beta is positive semi-definite, so it is not inflated.
"""

from typing import NamedTuple

import numpy as np

from published.kernels import (
    MOST_STEPS,
    NEGLIGIBLE_GAIN,
    bounded_step,
    combination,
    compiled,
    moments,
)
from simstudy.arrays import Bools, Floats
from simstudy.model.baselines import Baseline
from simstudy.model.compiled import exp


class ExactTimes:
    """Subjects at risk from `entry` to `time`; `design` is covariates x subjects."""

    def __init__(
        self, splines: Baseline, design: Floats, entry: Floats, time: Floats, event: Bools
    ) -> None:
        ones = np.ones(len(splines.lower))
        self.design = np.array(design, np.float32, order="C")  # half the memory to read
        self.event, self.design_of_events = event.astype(float), self.design @ event.astype(float)
        self.intensities = np.array(splines.intensity_curve(time[event])(ones)[1], order="C")  # M
        self.exposures = np.array(splines.exposure_curve(entry, time)(ones)[1], order="C")  # I

    def at(self, weights: Floats) -> "ExactPosition":
        """The position with these weights and no effects."""
        beta, risk = np.zeros(len(self.design)), np.ones(len(self.event))
        log_intensity = np.log(weights @ self.intensities).sum()
        return ExactPosition(self, weights, log_intensity, beta, risk, self.exposures @ risk)


class ExactPosition(NamedTuple):
    """A `solver.Position` on exact times."""

    data: ExactTimes
    baseline: Floats
    log_intensity: float  # the sum of log(w'M)
    beta: Floats
    risk: Floats  # exp(beta'z)
    exposure: Floats  # the sum of I exp(beta'z)

    @property
    def loglik(self) -> float:
        """The formula above."""
        effects = self.beta.dot(self.data.design_of_events)
        return self.log_intensity + effects - self.baseline.dot(self.exposure)

    @property
    def free_baseline(self) -> Floats:
        """The square roots of the weights."""
        return np.sqrt(self.baseline)

    def slopes(self) -> tuple[Floats, Floats]:
        """The gradient in beta, and the diagonal of minus the Hessian."""
        expected = self.risk * combination(self.baseline, self.data.exposures)
        return moments(self.data.design, self.data.event - expected, expected)

    def with_beta(self, beta: Floats) -> "ExactPosition":
        """The same baseline with other coefficients."""
        risk = exp(combination(beta, self.data.design))
        exposure = self.data.exposures.dot(risk)
        return ExactPosition(self.data, self.baseline, self.log_intensity, beta, risk, exposure)

    def with_best_baseline(self) -> "ExactPosition":
        """The same coefficients with the weights that maximize the likelihood."""
        best = _best_weights(self.baseline, self.data.intensities, self.exposure)
        return ExactPosition(self.data, *best, self.beta, self.risk, self.exposure)


@compiled
def _best_weights(weights: Floats, intensities: Floats, exposure: Floats) -> tuple[Floats, float]:
    """The w >= 0 that maximizes sum log(w'M) - w'exposure, and its sum log(w'M).

    The function is self-concordant, so a Newton step over 1 + its decrement always gains.
    """
    k, events = intensities.shape
    if events == 0:
        return np.zeros(k), 0.0
    weights = weights * (events / np.sum(weights * exposure))  # the best multiple of the start
    gradient, information = np.zeros(k), np.zeros((k, k))
    for _ in range(MOST_STEPS):
        inverse = 1 / combination(weights, intensities)
        for a in range(k):
            for b in range(a + 1):
                score, product = 0.0, 0.0
                for i in range(events):
                    score += intensities[a, i] * inverse[i]
                    product += intensities[a, i] * inverse[i] * intensities[b, i] * inverse[i]
                gradient[a] = score - exposure[a]
                information[a, b] = information[b, a] = product
        step = bounded_step(weights, gradient, information)
        decrement = np.sqrt(max(np.sum(gradient * step), 0.0))
        weights = weights + step / (1 + decrement if decrement > 0.5 else 1.0)
        if decrement**4 < NEGLIGIBLE_GAIN:  # a step squares the decrement
            break
    return weights, np.log(combination(weights, intensities)).sum()
