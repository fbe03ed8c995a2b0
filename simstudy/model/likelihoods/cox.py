"""Cox's partial likelihood with Breslow's handling of ties."""

from collections.abc import Sequence

import numpy as np

from simstudy.arrays import Bools, Floats, Ints
from simstudy.model.compiled import kernel
from simstudy.model.exponential import exp
from simstudy.model.likelihoods.base import Evaluation, Likelihood


class PartialLikelihood(Likelihood):
    """sum over events i of eta_i - log(sum over j with time_j >= time_i of exp(eta_j)).

    Subjects come in order of decreasing time, so that each risk set is a leading run of them.
    """

    def __init__(self, time: Floats, event: Bools):
        self.events = np.array([event.sum()])
        self.start = self.lower = np.empty(0)
        self.event_times = time[event]
        self._event = event.astype(float)
        self._at_risk = np.searchsorted(-time, -self.event_times, side="right")

    def evaluate(self, theta: Floats, eta: Floats) -> Evaluation:
        shifted = eta[0] - eta.max()
        risk = exp(shifted)
        totals, expected = _risk_sets(risk, self._at_risk)
        loglik = self._event @ shifted - np.log(totals).sum()

        def information(designs: Sequence[Floats]) -> Floats:
            weighted = designs[0] * np.sqrt(expected)
            means = _risk_set_means(designs[0], risk, self._at_risk, totals)
            return weighted @ weighted.T - means @ means.T

        return Evaluation(loglik, theta, (self._event - expected)[None], information)

    def breslow(self, eta: Floats) -> Floats:
        """The jump of the cumulative baseline intensity at each of `event_times`."""
        return 1 / _risk_sets(np.exp(eta), self._at_risk)[0]


@kernel
def _risk_sets(risk: Floats, at_risk: Ints) -> tuple[Floats, Floats]:
    """The total risk of each event's risk set, and each subject's expected number of events."""
    totals, expected = np.empty(len(at_risk)), np.zeros(len(risk))
    running = np.cumsum(risk)
    for event, size in enumerate(at_risk):
        totals[event] = running[size - 1]
        expected[size - 1] += 1 / totals[event]
    cumulative = 0.0
    for i in range(len(risk) - 1, -1, -1):
        cumulative += expected[i]
        expected[i] = cumulative * risk[i]
    return totals, expected


@kernel
def _risk_set_means(design: Floats, risk: Floats, at_risk: Ints, totals: Floats) -> Floats:
    means, running = np.empty((len(design), len(at_risk))), np.empty(len(risk))
    for j in range(len(design)):
        total = 0.0
        for i in range(len(risk)):
            total += design[j, i] * risk[i]
            running[i] = total
        for event in range(len(at_risk)):
            means[j, event] = running[at_risk[event] - 1] / totals[event]
    return means
