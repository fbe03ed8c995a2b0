"""Quadrature over the onset time, with as many nodes as each interval needs.

The integrand is alpha01(u) exp(-A01(u) - A02(u) - A12(u, T)). If its exponent changes by s over an
interval, n Gauss-Legendre nodes err by about exp(-4 n^2 / s), so n grows as sqrt(s).

On the onset clock, a Weibull's (T - u) ** (shape - 1) is singular at the interval's end. There the
nodes are graded: T - u = v ** 3 leaves v ** (3 shape - 1), which few nodes in v integrate well.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, reduce

import numpy as np
from scipy.special import expit, roots_legendre

from simstudy.arrays import Floats, Ints
from simstudy.cohort.periods import ranges
from simstudy.model.baselines.base import Baseline, once_each
from simstudy.model.baselines.weibull import LOG_ACCURACY

FEWEST_NODES = 1.5
NODES_PER_ROOT_STEEPNESS = 2.2
MOST_GAUSS_NODES = 48
TANH_SINH_NODES = 128
GRADING = 3
NEAR = 0.05  # a singularity within this share of a span's width calls for graded nodes


@dataclass(frozen=True, eq=False)
class Nodes:
    """The nodes of `size` intervals, in order of the interval that is their `owner`.

    `remaining` is the time from each node to its interval's end, exact even where it is tiny.
    """

    times: Floats
    remaining: Floats
    weights: Floats
    owner: Ints
    size: int

    def integrate(self, values: Floats) -> Floats:
        """Each interval's integral of a function with these values at the nodes."""
        return np.bincount(self.owner, self.weights * values, self.size).astype(float)


class Spans:
    """Intervals of onset times, cut into spans on which the baselines are smooth.

    `baselines` has an entry for each transition of the integrand. With `ends` (any number of
    increasing times x intervals), the last of them runs on the onset clock, and the integrand
    reads it at each `ends - u`. `density` multiplies the number of nodes.
    """

    def __init__(
        self,
        baselines: Sequence[Baseline],
        start: Floats,
        stop: Floats,
        density: float = 1.0,
        ends: Floats | None = None,
    ):
        study, last = baselines if ends is None else baselines[:-1], baselines[-1]
        cuts = once_each(lambda baseline: baseline.cuts(start, stop), study)
        for end in () if ends is None else ends:
            interval, age = last.cuts(end - stop, end - start)
            cuts.append((interval, end[interval] - age))
        self.owner, self.start, self.stop = _cut(start, stop, cuts)
        self.width, self.density = self.stop - self.start, density
        self._interval_stop, self._last = stop, last

        self._exposures = once_each(lambda b: b.exposure_curve(self.start, self.stop), study)
        self._roughness = [
            (own, baseline.roughness(self.start, self.stop))
            for h, baseline in enumerate(study)
            if (own := [g for g, other in enumerate(study) if other == baseline])[0] == h
        ]
        # The times since onset that each span stands for, at the nearest end and the farthest.
        outer = [] if ends is None else [end[self.owner] for end in (ends[0], *ends[1:][-1:])]
        ages = [(end - self.stop, end - self.start) for end in outer]
        self._ages = [(last.exposure_curve(*age), last.roughness(*age)) for age in ages]
        gap = ages[0][0] if ages and last.singular else np.inf
        self._graded = gap < NEAR * self.width

    def nodes_needed(self, thetas: Sequence[Floats], risks: Floats) -> Floats:
        """For each span, at these parameters and relative risks (transitions x intervals)."""
        if len(self.owner) > risks.shape[1]:
            risks = risks.take(self.owner, axis=1)
        exposures = [curve(thetas[h])[0] * risks[h] for h, curve in enumerate(self._exposures)]
        after_onset = exposures[2:] + [curve(thetas[-1])[0] * risks[-1] for curve, _ in self._ages]
        steepness = reduce(np.maximum, after_onset, np.sum(exposures[:2], axis=0))
        smooth = FEWEST_NODES + NODES_PER_ROOT_STEEPNESS * np.sqrt(np.abs(steepness))
        rough = [count(np.array([thetas[h] for h in own])) for own, count in self._roughness]
        nodes = plain = smooth + reduce(np.maximum, rough, np.zeros(1))
        for _, count in self._ages:
            nodes = np.maximum(nodes, smooth + count(thetas[-1][None]))
        if self._ages and (power := self._last.power(thetas[-1])):
            # n nodes err by n ** (-2 p) on v ** (p - 1), and grading thins them at the other end.
            p = GRADING * power
            singular = max(np.exp(LOG_ACCURACY / (2 * p)), np.sqrt(p))
            nodes = np.where(self._graded, np.sqrt(GRADING) * plain + singular, nodes)
        return np.fmin(nodes * self.density, self._most_gauss_nodes + 1) * (self.width > 0)

    def nodes(self, counts: Floats) -> Nodes:
        """At least this many nodes on each span. A span of no width is a point of mass 1."""
        unit_nodes, unit_weights, offsets = _unit_rules(self._most_gauss_nodes, self.density)
        choice = np.minimum(np.ceil(counts), self._most_gauss_nodes + 1).astype(np.intp)
        span, index = ranges(offsets[choice], offsets[choice + 1])
        before, weights = unit_nodes[index], unit_weights[index]  # shares of the span's width
        after = 1 - before
        if self._graded.any():
            power = np.where(self._graded[span], GRADING, 1)
            weights = weights * power * after ** (power - 1)
            before, after = -np.expm1(power * np.log1p(-before)), after**power
        width, beyond = self.width[span], self._interval_stop[self.owner] - self.stop
        return Nodes(
            times=self.start[span] + width * before,
            remaining=beyond[span] + width * after,
            weights=np.where(width > 0, width, 1.0) * weights,
            owner=self.owner[span],
            size=len(self._interval_stop),
        )

    def suited(self, thetas: Sequence[Floats], risks: Floats) -> Nodes:
        """The nodes needed at these parameters and relative risks."""
        return self.nodes(self.nodes_needed(thetas, risks))

    @property
    def _most_gauss_nodes(self) -> int:
        return round(MOST_GAUSS_NODES * self.density)


def _cut(
    start: Floats, stop: Floats, cuts: Sequence[tuple[Ints, Floats]]
) -> tuple[Ints, Floats, Floats]:
    """The interval, start and stop of each span, in order, given (intervals, times) of cuts."""
    whole = np.arange(len(start))
    owner, time = map(np.concatenate, zip(*cuts, strict=True))
    inside = (start[owner] < time) & (time < stop[owner])
    if not inside.any():
        return whole, start, stop
    owner, time = np.concatenate([whole, owner[inside]]), np.concatenate([start, time[inside]])
    order = np.lexsort([time, owner])
    distinct = (np.diff(owner[order], prepend=-1) > 0) | (np.diff(time[order], prepend=0) > 0)
    owner, time = owner[order[distinct]], time[order[distinct]]
    return owner, time, np.where(np.diff(owner, append=-1), stop[owner], np.roll(time, -1))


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
