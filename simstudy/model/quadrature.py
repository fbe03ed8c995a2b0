"""Quadrature over the onset time, with as many nodes as each interval needs.

The integrand is alpha01(u) exp(-A01(u) - A02(u) + A12(u)). If its exponent changes by s over an
interval, n Gauss-Legendre nodes err by about exp(-4 n^2 / s), so n grows as sqrt(s).
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import expit, roots_legendre

from simstudy.arrays import Floats, Ints
from simstudy.model.baselines import Baseline

FEWEST_NODES = 1.5
NODES_PER_ROOT_STEEPNESS = 2.2
MOST_GAUSS_NODES = 48
TANH_SINH_NODES = 128


@dataclass(frozen=True, eq=False)
class Rule:
    """Nodes and weights of many intervals, with the interval that each belongs to.

    `order` sorts the intervals by decreasing number of nodes. In that order come all first nodes,
    from `levels[0]` on, then all second nodes, from `levels[1]` on, and so forth.
    """

    nodes: Floats
    weights: Floats
    owner: Ints
    order: Ints
    levels: Ints

    def integrate(self, values: Floats) -> Floats:
        return np.bincount(self.owner, self.weights * values, len(self.order)).astype(float)


class Spans:
    """Intervals to integrate over. `density` multiplies the number of nodes."""

    def __init__(self, baseline: Baseline, start: Floats, stop: Floats, density: float = 1.0):
        self.start, self.width, self.density = start, stop - start, density
        self._exposure = baseline.exposure_curve(start, stop)
        self._roughness = baseline.roughness(start, stop)

    def exposures(self, thetas: Floats, risks: Floats) -> Floats:
        """The cumulative intensity over each interval, a row for each transition."""
        return np.array([self._exposure(theta)[0] for theta in thetas]) * risks

    def nodes_needed(self, thetas: Floats, risks: Floats) -> Floats:
        """For these baseline parameters and relative risks, each with a row a transition."""
        exposures = self.exposures(thetas, risks)
        steepness = np.maximum(exposures[:2].sum(axis=0), exposures[-1])
        nodes = FEWEST_NODES + self._roughness(thetas)
        nodes += NODES_PER_ROOT_STEEPNESS * np.sqrt(np.abs(steepness))
        return np.fmin(nodes * self.density, self._most_gauss_nodes + 1) * (self.width > 0)

    def rule(self, nodes: Floats) -> Rule:
        """A rule with at least this many nodes on each interval."""
        unit_nodes, unit_weights, offsets = _unit_rules(self._most_gauss_nodes, self.density)
        choice = np.minimum(np.ceil(nodes), self._most_gauss_nodes + 1).astype(np.intp)
        counts = np.diff(offsets)[choice]
        order = np.argsort(-counts, kind="stable")
        sizes = np.searchsorted(-counts[order], -np.arange(counts.max(initial=0)))
        levels = np.concatenate([[0], np.cumsum(sizes)])
        level = np.repeat(np.arange(len(sizes)), sizes)
        owner = order[np.arange(len(level)) - levels[level]]
        index = offsets[choice][owner] + level
        width = self.width[owner]
        weights = np.where(width > 0, width, 1.0) * unit_weights[index]  # a point has mass 1
        return Rule(self.start[owner] + width * unit_nodes[index], weights, owner, order, levels)

    @property
    def _most_gauss_nodes(self) -> int:
        return round(MOST_GAUSS_NODES * self.density)


@cache
def _unit_rules(most: int, density: float) -> tuple[Floats, Floats, Ints]:
    """Rules on [0, 1], end to end: Gauss-Legendre with 0 to `most` nodes, then tanh-sinh."""
    rules: list[tuple[Floats, Floats]] = [(np.empty(0), np.empty(0))]
    rules += [((x + 1) / 2, w / 2) for x, w in map(roots_legendre, range(1, most + 1))]
    rules.append(_tanh_sinh(round(TANH_SINH_NODES * density)))
    nodes, weights = zip(*rules, strict=True)
    return np.concatenate(nodes), np.concatenate(weights), np.cumsum([0, *map(len, nodes)])


def _tanh_sinh(count: int) -> tuple[Floats, Floats]:
    """Nodes that crowd toward both ends, for a singularity or a boundary layer of any width."""
    t, step = np.linspace(-4.5, 3.1, count, retstep=True)
    logit = np.pi * np.sinh(t)
    return expit(logit), step * np.pi * np.cosh(t) * expit(logit) * expit(-logit)
