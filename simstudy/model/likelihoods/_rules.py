"""Quadrature rules on [0, 1]: Gauss-Legendre, then ever finer levels of tanh-sinh.

Tanh-sinh puts nodes at u = expit(pi sinh t) for evenly spaced t. With a step h in t, they are
h sqrt(pi^2 + log(u)^2) apart in log u. So a step of about 1 / log(s) resolves exp(-s u) at either
end, however large s is.

A count beyond the last Gauss rule names a level: each factor of sqrt(2) in the count divides the
step by as much. A level has more nodes than its count.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit, roots_legendre

from simstudy.arrays import Floats, Ints

MOST_GAUSS_NODES = 48
TANH_SINH_NODES = 128  # at level 0
FIRST_T, LAST_T = -4.5, 3.1  # at level 0
LEVELS = 12  # after level 0
# A level reaches to exp(-depth) from both ends. Each goes deeper than the last, so that comparing
# two of them also shows whether they go deep enough.
DEPTH, DEPTH_A_LEVEL = 300, 10
SPACING = 0.4  # of nodes in log(cumulative intensity); the error is about exp(-pi^2 / SPACING)


class Rules(NamedTuple):
    """All rules, end to end. Rule i has the nodes from `edges[i]` up to `edges[i + 1]`.

    `before` and `after` are a node's distances from 0 and from 1, each exact even where tiny.
    """

    before: Floats
    after: Floats
    weights: Floats
    edges: Ints
    most_gauss: int

    @property
    def largest_count(self) -> float:
        """The count that names the finest level."""
        return (self.most_gauss + 1) * 2 ** (LEVELS / 2)

    def chosen(self, counts: Floats) -> Ints:
        """The number of the rule for each count."""
        first = self.most_gauss + 1
        choice = np.ceil(counts)
        if len(beyond := np.flatnonzero(choice > first)):
            level = np.ceil(2 * np.log2(choice[beyond] / first) - 0.25)  # 0 with some headroom too
            choice[beyond] = first + np.minimum(level, LEVELS)
        return choice.astype(np.intp)


@cache
def rules(density: float) -> Rules:
    """Gauss-Legendre with 0, 1, 2... nodes, then the levels. `density` multiplies their sizes."""
    most = round(MOST_GAUSS_NODES * density)
    each: list[tuple[Floats, ...]] = [(np.empty(0),) * 3]
    each += [((1 + x) / 2, (1 - x) / 2, w / 2) for x, w in map(roots_legendre, range(1, most + 1))]
    each.append(tanh_sinh(FIRST_T, LAST_T, count := round(TANH_SINH_NODES * density)))
    for level in range(1, LEVELS + 1):
        step = (LAST_T - FIRST_T) / (count - 1) / 2 ** (level / 2)
        end = np.arcsinh((DEPTH + DEPTH_A_LEVEL * level) / np.pi)
        each.append(tanh_sinh(-end, end, round(2 * end / step) + 1))
    before, after, weights = map(np.concatenate, zip(*each, strict=True))
    return Rules(before, after, weights, np.cumsum([0, *(len(rule[0]) for rule in each)]), most)


def tanh_sinh(first: float, last: float, count: int) -> tuple[Floats, Floats, Floats]:
    """`before`, `after` and the weights, for this many values of t from `first` to `last`."""
    t, step = np.linspace(first, last, count, retstep=True)
    before, after = expit(np.pi * np.sinh(t)), expit(-np.pi * np.sinh(t))
    return before, after, step * np.pi * np.cosh(t) * before * after


PROBE = tanh_sinh(-2.5, 2.5, 21)  # where `fineness` reads the intensities
_EARLY, _LATE = 6, 14  # its nodes at 0.02 and 0.98


def fineness(steepness: Floats, healthy: Floats, ill: Floats) -> Floats:
    """How many times finer than level 0 the step must be, for each span.

    Args:
        steepness: The largest cumulative intensity over each span.
        healthy: The intensity of leaving state 0 at `PROBE`, times the width (spans x nodes).
        ill: Likewise, the slope of the log-probability of surviving from an onset there.
    """
    weights = PROBE[2]
    # An intensity that grows as u^(k - 1) toward its far end is k times its mean there.
    power = np.ones(len(steepness))
    for rate, near_far_end in ((healthy, _LATE), (ill, _EARLY)):
        power = np.maximum(power, rate[:, near_far_end] / np.maximum(rate @ weights, 1.0))
    # Where it is safer to be healthy at first and ill later, the integrand peaks in between. The
    # peak is the narrower, the more cumulative intensity even the best history meets.
    peaks = ((ill > healthy)[:, :-1] & (ill <= healthy)[:, 1:]).any(axis=1)
    unavoidable = peaks * (np.minimum(healthy, ill) @ weights)
    spacing = np.hypot(np.log(steepness), np.pi * power) * np.sqrt(1 + unavoidable / 4)
    return spacing * (LAST_T - FIRST_T) / (TANH_SINH_NODES - 1) / SPACING
