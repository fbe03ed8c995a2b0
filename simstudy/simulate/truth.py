"""The true probability of illness, by a quadrature that shares nothing with the fitted model's."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial.legendre import leggauss

from simstudy.arrays import Floats
from simstudy.simulate.hazards import Hazard

NODES, WEIGHTS = leggauss(8)
GROWTH = 4.0  # of a cumulative intensity within a panel, so that exp(-risk * A) is resolved
NEGLIGIBLE = 1e-6  # a panel that holds less than this for everyone is left whole


def falls_ill(
    hazards: Sequence[Hazard],
    risks: Floats,
    before: Floats,
    frailty: float,
    first: float,
    times: Floats,
) -> Floats:
    """The chance of onset between `first` and each subject's time, while risks stay constant.

    It is the integral of r01 alpha01(u) L(A(u)), where A(u) is `before` plus what 0->1 and 0->2
    accumulate from `first` to u. L(A) is exp(-A), or (1 + v A) ** (-1 / v - 1) for a gamma
    frailty of variance v. `hazards` and the rows of `risks` (2 x subjects) are 0->1 and 0->2.
    """

    def integral(low: Floats, high: Floats, rows: np.ndarray) -> Floats:
        half, (r01, r02) = (high - low) / 2, risks.take(rows, axis=1)
        nodes = low + half * (1 + NODES[:, None])
        a01, a02 = accumulated(hazards, first, nodes)
        total = before[rows] + r01 * a01 + r02 * a02
        exponent = (1 + 1 / frailty) * np.log1p(frailty * total) if frailty else total
        return r01 * half * (WEIGHTS @ (np.exp(-exponent) * hazards[0].intensity(nodes)))

    # Whole panels have the same nodes for everyone; only a subject's last part has its own.
    edges = _panels(hazards, risks.max(axis=1), first, times.max())
    last = np.searchsorted(edges, times, side="right") - 1
    probability = np.zeros(len(times))
    for k in range(last.max()):
        rows = np.flatnonzero(last > k)
        probability[rows] += integral(edges[[k]], edges[[k + 1]], rows)
    rows = np.flatnonzero(times > edges[last])
    probability[rows] += integral(edges[last[rows]], times[rows], rows)
    return probability


def accumulated(hazards: Sequence[Hazard], first: float, times: Floats) -> Floats:
    """A0(times) - A0(first), a row for each hazard."""
    return np.array([h.cumulative(times) - h.cumulative(np.array([first])) for h in hazards])


def _panels(hazards: Sequence[Hazard], risks: Floats, first: float, last: float) -> Floats:
    """Edges at the breaks, halved until no cumulative intensity that matters grows too fast."""
    breaks = [time for hazard in hazards for time in hazard.breaks if first < time < last]
    edges, count = np.unique([first, *breaks, last]), 0
    while len(edges) > count:
        count, totals = len(edges), accumulated(hazards, first, edges) * risks[:, None]
        steep = (totals[:, 1:] > np.maximum(GROWTH * totals[:, :-1], NEGLIGIBLE)).any(axis=0)
        edges = np.union1d(edges, (edges[:-1] + edges[1:])[steep] / 2)
    return edges
