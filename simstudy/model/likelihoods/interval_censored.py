"""The illness-death likelihood with interval-censored onset (the paper's section 2.3).

A subject's contribution is a sum over the histories that fit what was seen:

    onset at u:  S(u) alpha01(u) exp(A12(u) - A12(T)) alpha12(T) ** dead
    no onset:    S(T) alpha02(T) ** dead                    (only if never diagnosed)

where S = exp(-A01 - A02), and u runs over [L, R] if diagnosed and [L, T] if not. An exactly
known onset is the single history u = L. Cumulative intensities count from entry, which divides
the sum by S(entry).
"""

import copy
import operator
from collections.abc import Sequence

import numpy as np

from simstudy.arrays import Floats
from simstudy.cohort.outcome import Outcome
from simstudy.model.baselines import Baseline
from simstudy.model.exponential import exp
from simstudy.model.likelihoods import histories
from simstudy.model.likelihoods.base import Evaluation, Likelihood, chain_rule, crude_start
from simstudy.model.quadrature import Spans

# A rule is rebuilt, with room to spare, when one subject or the average lacks this share of nodes.
SHORT_AT_WORST, SHORT_ON_AVERAGE, HEADROOM = 0.25, 0.005, 1.05
MOST_AT_FIRST = 8  # nodes are never taken away, so the crude start must not ask for many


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
        self._intervals = Spans(baseline, outcome.left, last_onset, density)
        needed = self._intervals.nodes_needed(thetas, np.ones((3, 1)))
        self._lay_nodes(np.minimum(needed, MOST_AT_FIRST * density))

    @property
    def n_histories(self) -> int:
        return len(self._weights)

    def refined(self, theta: Floats, eta: Floats) -> "IntervalCensored":
        needed = self._intervals.nodes_needed(theta.reshape(3, -1), exp(eta))
        short = np.maximum(needed - self._nodes, 0) / np.maximum(needed, 1)
        if short.max() <= SHORT_AT_WORST and short.mean() <= SHORT_ON_AVERAGE:
            return self
        finer = copy.copy(self)
        finer._lay_nodes(np.maximum(self._nodes, HEADROOM * needed))
        return finer

    def _lay_nodes(self, nodes: Floats) -> None:
        self._nodes = np.maximum(np.ceil(nodes), self.outcome.ill)
        rule = self._intervals.rule(self._nodes)
        self._order, self._unsort = rule.order, np.argsort(rule.order)
        outcome, n = self.outcome, len(rule.order)
        self._ill, self._dead = outcome.ill[rule.order], outcome.dead[rule.order]
        self._levels = np.concatenate([[0], n + rule.levels])
        self._weights = np.concatenate([~self._ill, rule.weights])
        owner, end = np.concatenate([rule.order, rule.owner]), outcome.time[rule.order]
        self._owner = self._unsort[owner]
        self._at_end = self.baseline.intensity_curve(end)
        self._at_onset = self.baseline.intensity_curve(rule.nodes)
        self._cumulative = self.baseline.exposure_curve(
            outcome.entry[owner], np.concatenate([end, rule.nodes])
        )

    def evaluate(self, theta: Floats, eta: Floats) -> Evaluation:
        levels, dead, in_order = self._levels, self._dead, eta.take(self._order, axis=1)
        risk = exp(in_order)
        # A01, A02, A12, then alpha01, alpha02, alpha12, each with its transition's parameters.
        curves = (*[self._cumulative] * 3, self._at_onset, self._at_end, self._at_end)
        thetas = [*theta.reshape(3, -1)] * 2
        values, jacobians = zip(*map(operator.call, curves, thetas), strict=True)

        exponents, log_scale = histories.exponents(
            levels, self._ill, dead, in_order, risk, *values[:3]
        )
        totals, probability, d_eta, slopes = histories.mix(
            levels, self._weights, dead, exp(exponents), risk, *values
        )
        pulled = np.concatenate([*map(np.dot, jacobians, slopes)])
        d_theta = pulled[: len(theta)] + pulled[len(theta) :]

        def information(designs: Sequence[Floats]) -> Floats:
            """The information that known histories would give, less the variance of their score."""
            # A history of intensity 0 has no score, but its limit from above counts.
            inside = np.maximum(theta, self.lower + 1e-8 * theta.max())
            vanishes = (a.min(initial=np.inf) < 1e-12 * a.max(initial=0) for a in values[3:])
            if (inside > theta).any() and any(vanishes):
                return self.evaluate(inside, eta).information(designs)
            size, k = len(theta), len(thetas[0])
            inverses = [1 / np.where(alpha > 0, alpha, np.inf) for alpha in values[3:]]
            score = self._scores(risk, values, jacobians, inverses)
            histories.centre(levels, score, probability)
            theta_theta = -(score[:size] @ score[:size].T)
            eta_rows = np.empty((3, size + 3, len(dead)))  # read only where there are covariates
            for h in range(3):
                own, alpha = slice(h * k, (h + 1) * k), 3 + h
                weighted = jacobians[alpha] * (slopes[alpha] * inverses[h])
                theta_theta[own, own] += weighted @ jacobians[alpha].T
                for c in (h, alpha):
                    theta_theta[own, own] -= curves[c].curvature(thetas[c], slopes[c])
                if len(designs[h]):
                    rows = histories.sums(levels, score, score[size + h])
                    rows[own] += histories.sums(levels, jacobians[h], slopes[h])
                    rows[size + h] += histories.sums(levels, values[h][None], slopes[h])[0]
                    np.negative(rows.take(self._unsort, axis=1), out=eta_rows[h])
            return chain_rule(theta_theta, eta_rows[:, :size], eta_rows[:, size:], designs)

        loglik = log_scale + np.log(totals).sum()
        return Evaluation(loglik, d_theta, d_eta.take(self._unsort, axis=1), information)

    def _scores(
        self,
        risk: Floats,
        values: Sequence[Floats],
        jacobians: Sequence[Floats],
        inverses: Sequence[Floats],
    ) -> Floats:
        """The gradient of each history's log (a column each) in the three thetas, then the etas.

        Only their variance is wanted, so what all of a subject's histories share is left out.
        """
        n, k = risk.shape[1], len(jacobians[0])
        score = np.empty((3 * k + 3, len(self._owner)))
        in_theta, in_eta = score[: 3 * k].reshape(3, k, -1), score[3 * k :]
        for h, sign in enumerate((-1, -1, 1)):
            signed_risk = (sign * risk[h]).take(self._owner)
            np.multiply(jacobians[h], signed_risk, out=in_theta[h])
            np.multiply(values[h], signed_risk, out=in_eta[h])
        in_theta[0, :, n:] += jacobians[3] * inverses[0]
        in_theta[1, :, :n] += jacobians[4] * (inverses[1] * self._dead)
        in_theta[2, :, :n] -= jacobians[5] * (inverses[2] * self._dead)
        in_eta[:, :n] += np.array([-np.ones(n), self._dead, -1.0 * self._dead])
        return score
