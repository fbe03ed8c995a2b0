"""The interval-censored likelihood under M-splines, with only the derivatives the solver needs.

A subject's contribution is a sum over histories: one without onset, unless diagnosed, and one
for each quadrature node at which illness may have begun. A history contributes

    weight * prod_h (alpha_h risk_h) ** jump_h * exp(-risk_h A_h)

where A_h is transition h's baseline summed over the time at risk, and jump_h is 1 if it happens.
"""

from collections.abc import Mapping

import numpy as np
from numpy.polynomial.legendre import leggauss

from published.kernels import combination, compiled, moments
from simstudy.arrays import Floats, Ints
from simstudy.cohort.outcome import Outcome
from simstudy.model.baselines import Baseline
from simstudy.model.compiled import exp

MOST_NODES = 10  # HIDeM's Gauss-Legendre rule; here the shorter intervals get fewer


class Histories:
    """Subject i has those from `edges[i]` to `edges[i + 1]`; the first is without onset.

    The spline bases are weights x histories, but for `at_end`, which has a column a subject.
    """

    def __init__(self, splines: Baseline, outcome: Outcome) -> None:
        leaving, weights = zip(*_rules(outcome), strict=True)
        self.edges = np.cumsum([0, *map(len, weights)])
        self.owner = np.repeat(np.arange(len(outcome)), np.diff(self.edges))
        self.weights, self.dead = np.concatenate(weights), outcome.dead.astype(float)
        self.lower = np.tile(splines.lower, 3)
        u, entry, end = np.concatenate(leaving), outcome.entry[self.owner], outcome.time[self.owner]
        curves = (
            *(splines.exposure_curve(entry, u), splines.exposure_curve(u, end)),
            *(splines.intensity_curve(u), splines.intensity_curve(outcome.time)),
        )
        self.healthy, self.ill, self.at_onset, self.at_end = (
            np.array(curve(np.ones(len(splines.lower)))[1], np.float32, order="C")
            for curve in curves
        )
        onset = np.ones(len(u))
        onset[self.edges[:-1]] = 0
        dead = self.dead[self.owner]
        self.jumps = np.array([onset, (1 - onset) * dead, onset * dead])


def _rules(outcome: Outcome) -> list[tuple[Floats, Floats]]:
    """For each subject: when each history leaves the healthy state, and its weight."""
    gauss = {n: leggauss(n) for n in range(1, MOST_NODES + 1)}
    lengths = np.where(outcome.ill, outcome.right, outcome.time) - outcome.left
    counts = np.minimum(np.ceil(2 + 16 * lengths / outcome.time.max()), MOST_NODES)
    rules = []
    for left, length, count, end, ill in zip(
        outcome.left, lengths, counts, outcome.time, outcome.ill, strict=True
    ):
        nodes, weights = gauss[int(count) if length else 1]
        width = length or float(ill)  # a known onset is one history of weight 1
        onsets = left + length * (nodes + 1) / 2
        rules.append((np.append(end, onsets), np.append(1.0 - ill, width * weights / 2)))
    return rules


class OnHistories:
    """`general.Evaluated`. `designs` has covariates x subjects for the transitions with any."""

    def __init__(
        self,
        histories: Histories,
        designs: Mapping[int, Floats],
        baseline: Floats,
        beta: Floats,
        risks: Floats | None = None,
    ) -> None:
        self._histories, self._designs = histories, designs
        self.baseline, self.beta, self.lower = baseline, beta, histories.lower
        self._risks = self._risks_of(beta) if risks is None else risks
        self.loglik, self.d_baseline, self._probability, self._expected = _evaluate(
            baseline.reshape(3, -1), self._risks, histories.edges, histories.weights,
            histories.dead, histories.healthy, histories.ill, histories.at_onset, histories.at_end,
        )  # fmt: skip

    def at(self, baseline: Floats, beta: Floats) -> "OnHistories":
        """The same likelihood elsewhere."""
        risks = self._risks if beta is self.beta else None
        return OnHistories(self._histories, self._designs, baseline, beta, risks)

    def slopes(self) -> tuple[Floats, Floats]:
        """The gradient in beta, and the diagonal of `information`."""
        parts = [moments(z, *self._in_eta(h, h)) for h, z in self._designs.items()]
        gradient, diagonal = map(np.concatenate, zip(*parts, strict=True))
        return gradient, diagonal

    def information(self) -> Floats:
        """Minus the Hessian in beta."""
        blocks: dict[tuple[int, int], Floats] = {}
        for h, z in self._designs.items():
            for g, other in self._designs.items():
                if g < h:
                    blocks[h, g] = blocks[g, h].T
                else:
                    blocks[h, g] = (z * self._in_eta(h, g)[1].astype(z.dtype)) @ other.T
        return np.block([[blocks[h, g] for g in self._designs] for h in self._designs])

    def _in_eta(self, h: int, g: int) -> tuple[Floats, Floats]:
        jumps, edges = self._histories.jumps, self._histories.edges
        return _in_eta(edges, self._probability, jumps, self._expected, h, g)

    def _risks_of(self, beta: Floats) -> Floats:
        """exp(beta_h'z) for each transition and history."""
        risks, first = np.ones((3, len(self._histories.owner))), 0
        for h, z in self._designs.items():
            own = beta[first : (first := first + len(z))]
            exp(combination(own, z)).take(self._histories.owner, out=risks[h], mode="clip")
        return risks


@compiled
def _evaluate(
    w: Floats, risks: Floats, edges: Ints, weights: Floats, dead: Floats,
    healthy: Floats, ill: Floats, at_onset: Floats, at_end: Floats,
) -> tuple[float, Floats, Floats, Floats]:  # fmt: skip
    """The log-likelihood, its gradient in w, each history's probability, and its risk_h A_h."""
    k, size, n = w.shape[1], len(weights), len(dead)
    expected, exponent = np.empty((3, size)), np.zeros(size)
    for h in range(3):
        cumulative = combination(w[h], ill if h == 2 else healthy)
        for q in range(size):
            expected[h, q] = risks[h, q] * cumulative[q]
            exponent[q] -= expected[h, q]
    survival, alpha01 = exp(exponent), combination(w[0], at_onset)
    alpha02, alpha12 = combination(w[1], at_end), combination(w[2], at_end)

    probability, d_alpha01, d_deaths = np.empty(size), np.zeros(size), np.zeros((2, n))
    loglik = 0.0
    for i in range(n):
        first, onset = edges[i], 0.0
        for q in range(first + 1, edges[i + 1]):
            d_alpha01[q] = weights[q] * survival[q] * risks[0, q]
            onset += d_alpha01[q] * alpha01[q]
        no_onset = weights[first] * survival[first]
        death02 = alpha02[i] * risks[1, first] if dead[i] else 1.0
        death12 = alpha12[i] * risks[2, first] if dead[i] else 1.0
        total = no_onset * death02 + onset * death12
        loglik += np.log(total)
        inverse = 1 / total
        d_deaths[0, i] = dead[i] * no_onset * risks[1, first] * inverse
        d_deaths[1, i] = dead[i] * onset * risks[2, first] * inverse
        probability[first] = no_onset * death02 * inverse
        for q in range(first + 1, edges[i + 1]):
            d_alpha01[q] *= death12 * inverse
            probability[q] = d_alpha01[q] * alpha01[q]

    gradient, r01, r02, r12 = np.empty(3 * k), risks[0], risks[1], risks[2]
    for a in range(k):
        d01 = d02 = d12 = 0.0
        at_u, before, after = at_onset[a], healthy[a], ill[a]
        for q in range(size):
            d01 += d_alpha01[q] * at_u[q] - probability[q] * r01[q] * before[q]
            d02 -= probability[q] * r02[q] * before[q]
            d12 -= probability[q] * r12[q] * after[q]
        for i in range(n):
            d02 += d_deaths[0, i] * at_end[a, i]
            d12 += d_deaths[1, i] * at_end[a, i]
        gradient[a], gradient[k + a], gradient[2 * k + a] = d01, d02, d12
    return loglik, gradient, probability, expected


@compiled
def _in_eta(
    edges: Ints, probability: Floats, jumps: Floats, expected: Floats, h: int, g: int
) -> tuple[Floats, Floats]:
    """Each subject's slope in eta_h, and minus the second derivative in eta_h and eta_g.

    A history's slope is jump_h - risk_h A_h. The subject's is their mean, and the information
    is the mean of the histories' own less the covariance of their slopes.
    """
    slope, information = np.zeros(len(edges) - 1), np.zeros(len(edges) - 1)
    for i in range(len(slope)):
        mean_h = mean_g = rest = 0.0
        for q in range(edges[i], edges[i + 1]):
            own_h, own_g = jumps[h, q] - expected[h, q], jumps[g, q] - expected[g, q]
            mean_h += probability[q] * own_h
            mean_g += probability[q] * own_g
            rest += probability[q] * ((h == g) * expected[h, q] - own_h * own_g)
        slope[i], information[i] = mean_h, rest + mean_h * mean_g
    return slope, information
