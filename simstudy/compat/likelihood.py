"""Released pieces of the likelihood for fixed covariates, whose nodes lie level by level.

Level 0 holds every subject's history without onset. Level j, from `levels[j]` to `levels[j + 1]`,
holds the j-th onset node of the first subjects in turn.
"""

from dataclasses import dataclass

import numpy as np

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.periods import ranges
from simstudy.model.baselines import Baseline
from simstudy.model.likelihoods.mixture import SMALLEST_EXPONENT
from simstudy.model.likelihoods.quadrature import Spans


@dataclass(frozen=True, eq=False)
class Rule:
    """Nodes and weights by level. `order` sorts the intervals by decreasing number of nodes."""

    nodes: Floats
    weights: Floats
    owner: Ints
    order: Ints
    levels: Ints

    def integrate(self, values: Floats) -> Floats:
        """Each interval's integral of a function with these values at the nodes."""
        return np.bincount(self.owner, self.weights * values, len(self.order)).astype(float)


class Intervals:
    """`Spans` with one baseline for any number of transitions, and a count an interval."""

    def __init__(self, baseline: Baseline, start: Floats, stop: Floats, density: float = 1.0):
        self.start, self.width, self.density = start, stop - start, density
        self._exposure = baseline.exposure_curve(start, stop)
        self._spans = {n: Spans([baseline] * n, start, stop, density) for n in (1, 2, 3)}

    def exposures(self, thetas: Floats, risks: Floats) -> Floats:
        """The cumulative intensity over each interval, a row for each transition."""
        return np.array([self._exposure(theta)[0] for theta in thetas]) * risks

    def nodes_needed(self, thetas: Floats, risks: Floats) -> Floats:
        """For these baseline parameters and relative risks, each with a row a transition."""
        spans, most = self._spans[len(thetas)], np.zeros(len(self.start))
        risks = np.broadcast_to(risks, (len(thetas), len(most)))
        np.maximum.at(most, spans.owner, spans.nodes_needed(list(thetas), risks))
        return most

    def rule(self, nodes: Floats) -> Rule:
        """A rule with at least this many nodes on each interval."""
        laid = self._spans[1].nodes(nodes[self._spans[1].owner])
        counts = np.bincount(laid.owner, minlength=laid.size)
        level = ranges(0 * counts, counts)[1]
        by_level = np.lexsort([-counts[laid.owner], level])
        order, levels = np.argsort(-counts, kind="stable"), np.cumsum([0, *np.bincount(level)])
        times, weights = laid.times[by_level], laid.weights[by_level]
        return Rule(times, weights, laid.owner[by_level], order, levels)


def exponents(
    levels: Ints, ill: Bools, dead: Bools, eta: Floats, risk: Floats,
    a01: Floats, a02: Floats, a12: Floats,
) -> tuple[Floats, float]:  # fmt: skip
    """The exponent of each history less its subject's largest, and the sum of what was removed."""
    i, n = _subjects(levels), len(ill)
    x = -risk[0, i] * a01 - risk[1, i] * a02 - risk[2, i] * np.maximum(a12[i] - a12, 0)
    x += np.concatenate([np.where(ill, -np.inf, dead * eta[1]), (eta[0] + dead * eta[2])[i[n:]]])
    largest = np.full(n, -np.inf)
    np.maximum.at(largest, i, x)
    return np.maximum(x - largest[i], SMALLEST_EXPONENT), largest.sum()


def mix(
    levels: Ints, weights: Floats, dead: Bools, terms: Floats, risk: Floats,
    a01: Floats, a02: Floats, a12: Floats, alpha01: Floats, alpha02: Floats, alpha12: Floats,
) -> tuple[np.ndarray, Floats, Floats, tuple[np.ndarray, ...]]:  # fmt: skip
    """Each subject's sum of histories, their probabilities, and its log's slopes in the inputs."""
    i, n = _subjects(levels), len(dead)
    onset = np.concatenate([np.ones(n), alpha01])
    death = np.where(dead[i], np.concatenate([alpha02, alpha12[i[n:]]]), 1.0)
    totals = np.bincount(i, weights * terms * onset * death)
    bare = weights * terms / totals[i]
    p = bare * onset * death
    fell_ill = np.bincount(i[n:], p[n:], n)
    expected = risk * sums(levels, np.array([a01, a02, a12[i] - a12]), p)
    d_eta = np.array([fell_ill, dead * p[:n], dead * fell_ill]) - expected
    d_a12 = risk[2, i] * np.concatenate([-fell_ill, p[n:]])
    d_alphas = (bare * death)[n:], dead * bare[:n], dead * np.bincount(i[n:], (bare * onset)[n:], n)
    return totals, p, d_eta, (-p * risk[0, i], -p * risk[1, i], d_a12, *d_alphas)


def sums(levels: Ints, rows: Floats, weights: Floats) -> Floats:
    """Each subject's weighted sum (rows x subjects) of each row (rows x histories)."""
    return np.array([np.bincount(_subjects(levels), row * weights) for row in rows])


def centre(levels: Ints, rows: Floats, probability: Floats) -> None:
    """Centre and weight the rows in place, so that sums of their products are covariances."""
    rows -= sums(levels, rows, probability)[:, _subjects(levels)]
    rows *= np.sqrt(probability)


def _subjects(levels: Ints) -> Ints:
    return ranges(0 * levels[1:], np.diff(levels))[1]
