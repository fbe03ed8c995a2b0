"""The illness-death likelihood with interval-censored onset (the paper's section 2.3).

A subject's contribution is a sum over the histories that fit what was seen:

    onset at u:  S(u) alpha01(u) exp(A12(u) - A12(T)) alpha12(T) ** dead
    no onset:    S(T) alpha02(T) ** dead                    (only if never diagnosed)

where S = exp(-A01 - A02), and u runs over [L, R] if diagnosed and [L, T] if not. An exactly
known onset is the single history u = L. The sum is divided by S(entry).
"""

import copy
import operator
from collections.abc import Sequence

import numpy as np

from simstudy.arrays import Floats
from simstudy.cohort.outcome import Outcome
from simstudy.model.baselines import Baseline
from simstudy.model.likelihoods import histories
from simstudy.model.likelihoods.base import Evaluation, Likelihood, chain_rule, crude_start
from simstudy.model.quadrature import Intervals

# A rule is rebuilt when it is this many nodes short, and then with room to spare.
NODES_SHORT, HEADROOM = 0.5, 1.1


class IntervalCensored(Likelihood):
    """`density` multiplies the number of quadrature nodes."""

    def __init__(self, baseline: Baseline, outcome: Outcome, density: float = 1.0):
        self.baseline, self.outcome, self.events = baseline, outcome, outcome.events
        last_onset = np.where(outcome.ill, outcome.right, outcome.time)
        onset = np.where(outcome.ill, (outcome.left + outcome.right) / 2, outcome.time)
        healthy, ill = (onset - outcome.entry).sum(), (outcome.time - onset).sum()
        thetas = np.array(
            [
                crude_start(baseline, count, at_risk)
                for count, at_risk in zip(
                    self.events, (healthy, healthy, ill or healthy), strict=True
                )
            ]
        )
        self.start, self.lower = thetas.ravel(), np.tile(baseline.lower, 3)
        self._intervals = Intervals(baseline, outcome.left, last_onset, density)
        self._at_end = baseline.intensity_curve(outcome.time)
        self._lay_nodes(self._intervals.nodes_needed(thetas, np.ones((3, 1))))

    def refined(self, theta: Floats, eta: Floats) -> "IntervalCensored":
        needed = self._intervals.nodes_needed(theta.reshape(3, -1), np.exp(eta))
        if (needed - self._nodes).max() <= NODES_SHORT:
            return self
        finer = copy.copy(self)
        finer._lay_nodes(np.maximum(self._nodes, HEADROOM * needed))
        return finer

    def _lay_nodes(self, nodes: Floats) -> None:
        outcome = self.outcome
        self._nodes = np.maximum(np.ceil(nodes), outcome.ill)
        rule = self._intervals.rule(self._nodes)
        entry = outcome.entry if outcome.entry.any() else np.empty(0)
        self._layout = (rule.starts.astype(np.uintp), rule.weights, outcome.ill, outcome.dead)
        self._owner = np.concatenate([rule.owner, np.arange(len(outcome))])
        self._at_onset = self.baseline.intensity_curve(rule.nodes)
        self._cumulative = self.baseline.cumulative_curve(
            np.concatenate([rule.nodes, outcome.time, entry])
        )

    def evaluate(self, theta: Floats, eta: Floats) -> Evaluation:
        risk = np.exp(eta)
        # A01, A02, A12, then alpha01, alpha02, alpha12, each with its transition's parameters.
        curves = (*[self._cumulative] * 3, self._at_onset, self._at_end, self._at_end)
        thetas = [*theta.reshape(3, -1)] * 2
        values, jacobians = zip(*map(operator.call, curves, thetas), strict=True)

        terms, log_scale = histories.exponents(*self._layout, eta, risk, *values[:3])
        np.exp(terms, out=terms)  # NumPy's exponential is vectorized, and Numba's is not
        totals, d_eta, slopes = histories.mix(*self._layout, terms, risk, *values)
        pulled = np.concatenate([*map(np.dot, jacobians, slopes)])
        d_theta = pulled[: len(theta)] + pulled[len(theta) :]

        def information(designs: Sequence[Floats]) -> Floats:
            """The information that known histories would give, less the variance of their score."""
            starts, size = self._layout[0], len(theta)
            probability = -slopes[0][: len(terms)] / risk[0, self._owner]
            score = histories.scores(*self._layout, risk, values, jacobians)
            eta_rows = -histories.score_variance(starts, probability, score)
            theta_theta = -(score.T @ score)[:size, :size]
            eta_theta, eta_eta = eta_rows[:, :, :size], eta_rows[:, :, size:].transpose(0, 2, 1)

            for h, own in enumerate(np.split(np.arange(size), 3)):
                block, alpha = slice(own[0], own[-1] + 1), 3 + h
                per_alpha = slopes[alpha] / np.where(values[alpha] > 0, values[alpha], np.inf)
                theta_theta[block, block] += (jacobians[alpha] * per_alpha) @ jacobians[alpha].T
                for c in (h, alpha):
                    theta_theta[block, block] -= curves[c].curvature(thetas[c], slopes[c])
                eta_theta[h, :, block] -= histories.subject_sums(starts, jacobians[h], slopes[h])
                eta_eta[h, h] -= histories.subject_sums(starts, values[h][None], slopes[h])[:, 0]
            return chain_rule(theta_theta, eta_theta, np.ascontiguousarray(eta_eta), designs)

        return Evaluation(log_scale + np.log(totals).sum(), d_theta, d_eta, information)
