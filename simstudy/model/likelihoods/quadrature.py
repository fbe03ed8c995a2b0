"""Quadrature over the onset time, with as many nodes as each interval needs.

The integrand is alpha01(u) exp(-A01(u) - A02(u) - A12(u, T)). If its exponent changes by s over an
interval, n Gauss-Legendre nodes err by about exp(-4 n^2 / s), so n grows as sqrt(s). Beyond 48
nodes, a tanh-sinh rule takes over, whose size grows only as log(s) (`_rules`).

On the onset clock, a Weibull's (T - u) ** (shape - 1) is singular at the interval's end. There the
nodes are graded: T - u = v ** 3 leaves v ** (3 shape - 1), which few nodes in v integrate well.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.periods import ranges
from simstudy.model.baselines.base import Baseline, Curve, once_each
from simstudy.model.baselines.weibull import LOG_ACCURACY
from simstudy.model.likelihoods import _rules, _slivers

FEWEST_NODES = 1.5
NODES_PER_ROOT_STEEPNESS = 2.2
MOST_GAUSS_NODES, TANH_SINH_NODES = _rules.MOST_GAUSS_NODES, _rules.TANH_SINH_NODES
GRADING = 3
NEAR = 0.05  # a singularity within this share of a span's width calls for graded nodes
_GENTLE = 20.0  # the first tanh-sinh rule integrates an exponent that changes by no more
_FINER = 1.42  # times as many nodes, or the next level of tanh-sinh
_STRONG = 0.15  # the power of time in such a singular cumulative intensity
_SLIVER = 1e-6  # a node within this share of a steep span's width from its end has an offset

_Cuts = tuple[Ints, Floats]  # the interval and the time of each cut


@dataclass(frozen=True, eq=False)
class Nodes:
    """The nodes of `size` intervals, in order of the interval that is their `owner`.

    `remaining` is the time from each node to its interval's end, exact even where it is tiny.

    Under a very steep integrand, nodes lie closer to the ends of a span than `times` can show.
    Each node is then `anchors + offsets`, with that end as its anchor. Cumulative intensities must
    come from `exposure_until` and `exposure_since`, which allow for it.
    """

    times: Floats
    remaining: Floats
    weights: Floats
    owner: Ints
    size: int
    anchors: Floats | None = field(default=None, kw_only=True)
    offsets: Floats | None = field(default=None, kw_only=True)

    def integrate(self, values: Floats) -> Floats:
        """Each interval's integral of a function with these values at the nodes."""
        return np.bincount(self.owner, self.weights * values, self.size).astype(float)

    def exposure_until(self, baseline: Baseline, start: Floats) -> Curve:
        """A0(node) - A0(start), given a `start` for each node."""
        return _slivers.exposure_curve(baseline, start, self._anchors, None, self.offsets)

    def exposure_since(self, baseline: Baseline, stop: Floats) -> Curve:
        """A0(stop) - A0(node), given a `stop` for each node."""
        return _slivers.exposure_curve(baseline, self._anchors, stop, self.offsets)

    @property
    def _anchors(self) -> Floats:
        return self.times if self.anchors is None else self.anchors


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
        self._study, self._last, self._rules = study, last, _rules.rules(density)
        self._ends = np.empty((0, len(start))) if ends is None else ends
        cuts = self._cuts(lambda baseline, *times: baseline.cuts(*times), start, stop, self._ends)
        self.owner, self.start, self.stop = _cut(start, stop, cuts)
        self.width, self.density = self.stop - self.start, density
        self._interval_stop = stop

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
        self._graded: Bools = gap < NEAR * self.width

    def nodes_needed(self, thetas: Sequence[Floats], risks: Floats) -> Floats:
        """A count for each span, at these parameters and relative risks (transitions x intervals).

        A larger count always gives a finer rule, up to `largest_count`.
        """
        if len(self.owner) > risks.shape[1]:
            risks = risks.take(self.owner, axis=1)
        exposures = [curve(thetas[h])[0] * risks[h] for h, curve in enumerate(self._exposures)]
        after_onset = exposures[2:] + [curve(thetas[-1])[0] * risks[-1] for curve, _ in self._ages]
        steepness = reduce(np.maximum, after_onset, sum(exposures[:2], np.zeros(1)))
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
        nodes, first = nodes * self.density, self._rules.most_gauss + 1
        counts = np.fmin(nodes, first)
        if len(steep := np.flatnonzero((nodes > first) & (steepness > _GENTLE))):
            rates = self._rates(steep, thetas, risks[:, steep])
            # Tanh-sinh converges so fast that it needs less of a higher density than Gauss does.
            finer = _rules.fineness(steepness[steep], *rates) / np.sqrt(max(self.density, 1))
            counts[steep] = np.fmin(first * np.fmax(finer, 1), self.largest_count)
        return counts * (self.width > 0)

    @property
    def largest_count(self) -> float:
        """The count of the finest rule. A span that asks for it may need more."""
        return self._rules.largest_count

    def steep(self, counts: Floats) -> Bools:
        """The spans to which these counts give more than the first tanh-sinh rule."""
        return (self._rules.chosen(counts) > self._rules.most_gauss + 1) & (self.width > 0)

    def finer(self, counts: Floats, needed: Floats, thetas: Sequence[Floats]) -> Floats:
        """The counts of a rule with which to check the one of `counts`.

        The first tanh-sinh rule needs no check on a gentle span that has it only for a singularity,
        unless that is so strong that the rule may not reach deep enough.
        """
        first, baselines = self._rules.most_gauss + 1, [*self._study, self._last]
        more = np.floor(_FINER * counts) + 1
        more = np.where(counts < first, np.minimum(more, first), more)
        powers = [own.power(theta) for own, theta in zip(baselines, thetas, strict=False)]
        if min(filter(None, powers), default=1) > _STRONG:
            settled = (counts >= first) & (first / 2 < needed) & (needed <= first)
            more = np.where(settled, counts, more)
        return np.where(self.width > 0, more, 1)

    def total(self, counts: Floats) -> int:
        """About how many nodes these counts would lay."""
        return int(np.diff(self._rules.edges)[self._rules.chosen(counts)].sum())

    def nodes(self, counts: Floats) -> Nodes:
        """At least this many nodes on each span. A span of no width is a point of mass 1."""
        rules, choice = self._rules, self._rules.chosen(counts)
        steep = self.steep(counts)
        spans, starts, stops = self._cut_at_knots(np.flatnonzero(steep))
        part, index = ranges(rules.edges[choice[spans]], rules.edges[choice[spans] + 1])
        span, start, stop = spans[part], starts[part], stops[part]
        before, after, weights = rules.before[index], rules.after[index], rules.weights[index]
        if (graded := self._graded & ~steep).any():
            power = np.where(graded[span], GRADING, 1)
            weights = weights * power * after ** (power - 1)
            before, after = before * np.where(power > 1, 1 + after + after**2, 1), after**power
        width, owner = stop - start, self.owner[span]
        times, anchors, offsets = np.minimum(start + width * before, stop), None, None
        if steep.any():
            close = steep[span] & (np.minimum(before, after) < _SLIVER)
            anchors = np.where(close, np.where(before < after, start, stop), times)
            offsets = close * width * np.where(before < after, before, -after)
            times = _slivers.beside(anchors, offsets)
        return Nodes(
            times=times,
            remaining=self._interval_stop[owner] - stop + width * after,
            weights=np.where(width > 0, width, 1.0) * weights,
            owner=owner,
            size=len(self._interval_stop),
            anchors=anchors,
            offsets=offsets,
        )

    def suited(self, thetas: Sequence[Floats], risks: Floats) -> Nodes:
        """The nodes needed at these parameters and relative risks."""
        return self.nodes(self.nodes_needed(thetas, risks))

    def _cuts(
        self, where: Callable[..., _Cuts], start: Floats, stop: Floats, ends: Floats
    ) -> list[_Cuts]:
        """`where(baseline, start, stop)` of every baseline, as times on the study's clock."""
        cuts = once_each(lambda baseline: where(baseline, start, stop), self._study)
        for end in ends:
            interval, age = where(self._last, end - stop, end - start)
            cuts.append((interval, end[interval] - age))
        return cuts

    def _cut_at_knots(self, steep: Ints) -> tuple[Ints, Floats, Floats]:
        """The span, start and stop of each part, with the `steep` spans cut at all knots.

        An intensity can rise from 0 at a knot, and tanh-sinh resolves that only at an end.
        """
        if not len(steep):
            return np.arange(len(self.owner)), self.start, self.stop
        ends = self._ends[:, self.owner[steep]]
        cuts = self._cuts(_at_every_knot, self.start[steep], self.stop[steep], ends)
        return _cut(self.start, self.stop, [(steep[which], time) for which, time in cuts])

    def _rates(self, spans: Ints, thetas: Sequence[Floats], risks: Floats) -> tuple[Floats, Floats]:
        """The `healthy` and `ill` of `_rules.fineness`, for these spans and their risks."""
        before, after, _ = _rules.PROBE
        start, stop, width = (t[spans, None] for t in (self.start, self.stop, self.width))
        readings = [(baseline, start + width * before) for baseline in self._study]
        for end in self._ends[:1]:
            readings.append((self._last, end[self.owner[spans], None] - stop + width * after))
        rates = np.zeros((2, len(spans), len(before)))
        for h, (baseline, times) in enumerate(readings):
            after_onset = h >= min(len(self._study), 2)
            rates[int(after_onset)] += risks[h, :, None] * baseline.intensity(thetas[h], times)
        return width * rates[0], width * rates[1]


def _cut(start: Floats, stop: Floats, cuts: Sequence[_Cuts]) -> tuple[Ints, Floats, Floats]:
    """The interval, start and stop of each span, in order."""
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


def _at_every_knot(baseline: Baseline, start: Floats, stop: Floats) -> _Cuts:
    """A cut of every interval at each of a spline's knots; `_cut` ignores those outside it."""
    knots = np.array(getattr(baseline, "knots", ())[1:-1], dtype=float)
    return np.arange(len(start)).repeat(len(knots)), np.tile(knots, len(start))
