"""One transition whose time is known exactly, under a parametric baseline."""

from collections.abc import Sequence

import numpy as np

from simstudy.arrays import Bools, Floats
from simstudy.model.baselines import Baseline
from simstudy.model.compiled import kernel
from simstudy.model.exponential import exp
from simstudy.model.likelihoods.base import Evaluation, Likelihood, chain_rule, crude_start


class ProportionalHazards(Likelihood):
    """sum_i event_i (log alpha0(time_i) + eta_i) - exp(eta_i) (A0(time_i) - A0(entry_i))."""

    def __init__(self, baseline: Baseline, entry: Floats, time: Floats, event: Bools):
        self.events = np.array([event.sum()])
        self.start = crude_start(baseline, self.events[0], (time - entry).sum())
        self.lower = baseline.lower
        self._event = event.astype(float)
        self._exposure = baseline.exposure_curve(entry, time)
        self._intensity = baseline.intensity_curve(time[event])

    def evaluate(self, theta: Floats, eta: Floats) -> Evaluation:
        """A row's slope in eta is its event less its cumulative intensity."""
        risk = exp(eta[0])
        exposure, d_exposure = self._exposure(theta)
        intensity, d_intensity = self._intensity(theta)
        loglik, d_theta, d_eta = _loglik_and_slopes(
            self._event, eta[0], risk, exposure, d_exposure, intensity, d_intensity
        )

        def information(designs: Sequence[Floats]) -> Floats:
            scores = d_intensity / intensity
            theta_theta = scores @ scores.T + self._exposure.curvature(theta, risk)
            theta_theta -= self._intensity.curvature(theta, 1 / intensity)
            eta_theta = d_exposure * risk
            return chain_rule(theta_theta, eta_theta[None], (risk * exposure)[None, None], designs)

        return Evaluation(loglik, d_theta, d_eta[None], information)


@kernel
def _loglik_and_slopes(
    event: Floats, eta: Floats, risk: Floats,
    exposure: Floats, d_exposure: Floats, intensity: Floats, d_intensity: Floats,
) -> tuple[float, Floats, Floats]:  # fmt: skip
    loglik = np.log(intensity).sum() + event @ eta - risk @ exposure
    return loglik, d_intensity @ (1 / intensity) - d_exposure @ risk, event - risk * exposure
