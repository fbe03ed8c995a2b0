"""Quadrature over the onset time, with as many nodes as each interval needs.

The integrand is alpha01(u) exp(-A01(u) - A02(u) - A12(u, T)), for an onset at u.

    interval    the times at which one onset may lie
    span        a part of an interval, on which the baselines are smooth
    steepness   how much the integrand's exponent changes over a span
    rule        nodes and weights on [0, 1]
    count       the number that names a span's rule. Up to 48, it is that many Gauss-Legendre nodes.

At a steepness of s, n Gauss-Legendre nodes err by about exp(-4 n^2 / s), so n grows as sqrt(s).
Beyond 48 nodes, tanh-sinh rules take over, whose size grows only as log(s). They put nodes at
u = expit(pi sinh t), for t in steps of h. Those are h sqrt(pi^2 + log(u)^2) apart in log u, so a
step of about 1 / log(s) resolves exp(-s u) at either end, however large s is. These rules come in
*levels*: each further factor of sqrt(2) in the count divides the step by as much.

Under so steep an integrand, a node can be nearer to an end than floating point can show. Someone
who enters at age 65 with a relative risk of 1e20 falls ill at about 65 + 1e-20, which rounds to 65.
Such a time is kept as an *anchor* (65) and an *offset* (1e-20). A0 there is A0 at the anchor plus
the integral of alpha0 over the *sliver* between them, so nothing cancels.

On the onset clock, a Weibull's (T - u) ** (shape - 1) is singular at the interval's end. There the
nodes are *graded*: T - u = v ** 3 leaves v ** (3 shape - 1), which few nodes in v integrate well.
A prediction from time 0 grades its nodes likewise toward the start.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from scipy.special import expit, roots_legendre

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.periods import ranges
from simstudy.model.baselines import LOG_ACCURACY, Baseline, Spline, Weibull, once_each
from simstudy.model.compiled import kernel
from simstudy.model.curves import Curve

MOST_GAUSS_NODES = 48
TANH_SINH_NODES = 128  # at level 0
FIRST_T, LAST_T = -4.5, 3.1  # at level 0
LEVELS = 12  # after level 0
# A level reaches to exp(-depth) from both ends. Each goes deeper than the last, so that comparing
# two of them also shows whether they go deep enough.
DEPTH, DEPTH_A_LEVEL = 300, 10
SPACING = 0.4  # of nodes in log(cumulative intensity); the error is about exp(-pi^2 / SPACING)


class _Rules(NamedTuple):
    """All rules, end to end. Rule i has the nodes from `edges[i]` up to `edges[i + 1]`.

    `before` and `after` are a node's distances from 0 and from 1, each exact even where tiny.
    """

    before: Floats
    after: Floats
    weights: Floats
    edges: Ints
    most_gauss: int

    def chosen(self, counts: Floats) -> Ints:
        """The number of the rule that each count names."""
        first = self.most_gauss + 1
        choice = np.ceil(counts)
        if len(beyond := np.flatnonzero(choice > first)):
            level = np.ceil(2 * np.log2(choice[beyond] / first) - 0.25)  # 0 with some headroom too
            choice[beyond] = first + np.minimum(level, LEVELS)
        return choice.astype(np.intp)


@cache
def _rules(density: float) -> _Rules:
    """Gauss-Legendre with 0, 1, 2... nodes, then the levels. `density` multiplies their sizes."""
    most = round(MOST_GAUSS_NODES * density)
    rules: list[tuple[Floats, ...]] = [(np.empty(0),) * 3]
    rules += [((1 + x) / 2, (1 - x) / 2, w / 2) for x, w in map(roots_legendre, range(1, most + 1))]
    rules.append(_tanh_sinh(FIRST_T, LAST_T, count := round(TANH_SINH_NODES * density)))
    for level in range(1, LEVELS + 1):
        step = (LAST_T - FIRST_T) / (count - 1) / 2 ** (level / 2)
        end = np.arcsinh((DEPTH + DEPTH_A_LEVEL * level) / np.pi)
        rules.append(_tanh_sinh(-end, end, round(2 * end / step) + 1))
    before, after, weights = map(np.concatenate, zip(*rules, strict=True))
    return _Rules(before, after, weights, np.cumsum([0, *(len(rule[0]) for rule in rules)]), most)


def _tanh_sinh(first: float, last: float, count: int) -> tuple[Floats, Floats, Floats]:
    """A tanh-sinh rule as `_Rules` holds it, with `count` values of t from first to last."""
    t, step = np.linspace(first, last, count, retstep=True)
    before, after = expit(np.pi * np.sinh(t)), expit(-np.pi * np.sinh(t))
    return before, after, step * np.pi * np.cosh(t) * before * after


PROBE = _tanh_sinh(-2.5, 2.5, 21)  # where `_fineness` reads the intensities
EARLY, LATE = 6, 14  # its nodes at 0.02 and 0.98


def _fineness(steepness: Floats, healthy: Floats, ill: Floats) -> Floats:
    """How many times finer than level 0 the step must be, for each span.

    Args:
        steepness: The largest cumulative intensity over each span.
        healthy: The intensity of leaving state 0 at `PROBE`, times the width (spans x nodes).
        ill: Likewise, the slope of the log-probability of surviving from an onset there.
    """
    weights = PROBE[2]
    # An intensity that grows as u^(k - 1) toward its far end is k times its mean there.
    power = np.ones(len(steepness))
    for rate, near_far_end in ((healthy, LATE), (ill, EARLY)):
        power = np.maximum(power, rate[:, near_far_end] / np.maximum(rate @ weights, 1.0))
    # Where it is safer to be healthy at first and ill later, the integrand peaks in between. The
    # peak is the narrower, the more cumulative intensity even the best history meets.
    peaks = ((ill > healthy)[:, :-1] & (ill <= healthy)[:, 1:]).any(axis=1)
    unavoidable = peaks * (np.minimum(healthy, ill) @ weights)
    spacing = np.hypot(np.log(steepness), np.pi * power) * np.sqrt(1 + unavoidable / 4)
    return spacing * (LAST_T - FIRST_T) / (TANH_SINH_NODES - 1) / SPACING


GAUSS_POINTS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)  # of a rule that is exact for cubics
NEARLY_CONSTANT = 1e-4  # the relative change of an intensity between those two points


def beside(anchors: Floats, offsets: Floats) -> Floats:
    """anchors + offsets, rounded away from the anchor, where an intensity may jump."""
    times = anchors + offsets
    lost = (times == anchors) & (offsets != 0)
    return np.where(lost, np.nextafter(anchors, np.copysign(np.inf, offsets)), times)


def on_cuts(baseline: Baseline, times: Floats, rounding: Floats) -> Floats:
    """These times, with those within `rounding` of a jump in the intensity moved onto it."""
    which, cuts = baseline.cuts(times - rounding, times + rounding)
    times = times.copy()
    times[which] = cuts
    return times


def exposure_curve(
    baseline: Baseline,
    start: Floats,
    stop: Floats,
    start_offsets: Floats | None = None,
    stop_offsets: Floats | None = None,
) -> Curve:
    """A0(stop + stop_offsets) - A0(start + start_offsets), for tiny offsets that are mostly 0."""
    curve = baseline.exposure_curve(start, stop)
    if not isinstance(baseline, Spline):  # whose differences are exact, with no curvature
        curve = _ZeroWhereEmpty(curve, start != stop, isinstance(baseline, Weibull))
    for anchors, offsets, sign in ((start, start_offsets, -1.0), (stop, stop_offsets, 1.0)):
        if offsets is not None and len(at := np.flatnonzero(offsets)):
            curve = _Sum(curve, _Sliver(baseline, anchors[at], offsets[at]), at, sign)
    return curve


@dataclass(frozen=True, eq=False)
class _ZeroWhereEmpty:
    """Exactly 0 on an empty interval, where a huge relative risk would magnify any rounding.

    A family may find A0, or a sum of its curvature, at the stops and at the starts, and subtract.
    `exact` says that its values and Jacobian need no help.
    """

    curve: Curve
    filled: Bools
    exact: bool

    def __call__(self, theta: Floats) -> tuple[Floats, Floats]:
        value, jacobian = self.curve(theta)
        return (value, jacobian) if self.exact else (value * self.filled, jacobian * self.filled)

    def curvature(self, theta: Floats, weights: Floats) -> Floats:
        return self.curve.curvature(theta, weights * self.filled)


class _Sliver:
    """The integral of alpha0 from each anchor to anchor + offset, by two-point Gauss quadrature.

    From time 0 an intensity may be a power of t, which two points do not integrate. The family's
    own A0 serves there, but only there: a formula such as exp(b t) - 1 cancels for a tiny t.
    """

    def __init__(self, baseline: Baseline, anchors: Floats, offsets: Floats):
        self._points = [
            baseline.intensity_curve(beside(anchors, share * offsets)) for share in GAUSS_POINTS
        ]
        self._half = offsets / 2
        self._from_zero = np.flatnonzero(anchors == 0)
        self._cumulative = baseline.exposure_curve(
            anchors[self._from_zero], offsets[self._from_zero]
        )

    def __call__(self, theta: Floats) -> tuple[Floats, Floats]:
        (early, d_early), (late, d_late) = (point(theta) for point in self._points)
        value, jacobian = self._half * (early + late), self._half * (d_early + d_late)
        if (power := self._is_power(early, late, d_early, d_late)).any():
            exact, d_exact = self._cumulative(theta)
            at = self._from_zero[power]
            value[at], jacobian[:, at] = exact[power], d_exact[:, power]
        return value, jacobian

    def curvature(self, theta: Floats, weights: Floats) -> Floats:
        (early, d_early), (late, d_late) = (point(theta) for point in self._points)
        power, by_point = self._is_power(early, late, d_early, d_late), weights * self._half
        by_point[self._from_zero[power]] = 0.0
        total = self._cumulative.curvature(theta, weights[self._from_zero] * power)
        return total + sum(point.curvature(theta, by_point) for point in self._points)

    def _is_power(self, early: Floats, late: Floats, d_early: Floats, d_late: Floats) -> Bools:
        """Of the slivers from time 0, those on which the intensity or its slopes still vary."""
        at = self._from_zero
        change = np.abs(d_early[:, at] - d_late[:, at]).max(axis=0)
        slopes_vary = change > NEARLY_CONSTANT * np.abs(d_late[:, at]).max(axis=0)
        return slopes_vary | (np.abs(early[at] - late[at]) > NEARLY_CONSTANT * late[at])


@dataclass(frozen=True, eq=False)
class _Sum:
    """`curve`, with `sign` times `part` added to its values at the places `at`."""

    curve: Curve
    part: Curve
    at: Ints
    sign: float

    def __call__(self, theta: Floats) -> tuple[Floats, Floats]:
        value, jacobian = (np.array(array) for array in self.curve(theta))
        added, d_added = self.part(theta)
        value[self.at] += self.sign * added
        jacobian[:, self.at] += self.sign * d_added
        return value, jacobian

    def curvature(self, theta: Floats, weights: Floats) -> Floats:
        added = self.part.curvature(theta, self.sign * weights[self.at])
        return self.curve.curvature(theta, weights) + added


FEWEST_NODES = 1.5
NODES_PER_ROOT_STEEPNESS = 2.2
GRADING = 3
NEAR = 0.05  # a singularity within this share of a span's width calls for graded nodes
GENTLE = 20.0  # the first tanh-sinh rule integrates an exponent that changes by no more
FINER = 1.42  # times as many nodes, or the next level of tanh-sinh
STRONG = 0.15  # a cumulative intensity like t ** p is strongly singular for p up to this
SLIVER = 1e-6  # a node within this share of a steep span's width from its end has an offset

_Cuts = tuple[Ints, Floats]  # the interval and the time of each cut


@dataclass(frozen=True, eq=False)
class Nodes:
    """The quadrature nodes of `size` intervals, in order. Each array has an entry a node.

    Attributes:
        remaining: The time from the node to its interval's end, exact even where it is tiny.
        owner: The node's interval.
        anchors: Its time, or the end of its span if it has an offset.
        offsets: Its distance from the anchor. None means that all are 0. Otherwise `times` are
            rounded, and cumulative intensities must come from `exposure_curve`.
    """

    times: Floats
    remaining: Floats
    weights: Floats
    owner: Ints
    size: int
    anchors: Floats
    offsets: Floats | None

    def integrate(self, values: Floats) -> Floats:
        """Each interval's integral of a function with these values at the nodes."""
        return _weighted_sums(self.owner, self.weights, values, self.size)

    def exposure_until(self, baseline: Baseline, start: Floats) -> Curve:
        """A0(node) - A0(start), given a `start` for each node."""
        return exposure_curve(baseline, start, self.anchors, None, self.offsets)


@kernel
def _weighted_sums(owner: Ints, weights: Floats, values: Floats, size: int) -> Floats:
    sums, total = np.zeros(size), 0.0
    for i in range(len(owner)):  # the nodes of one interval are side by side
        total = weights[i] * values[i] + (total if i and owner[i] == owner[i - 1] else 0.0)
        sums[owner[i]] = total
    return sums


class Spans:
    """The intervals from `start` to `stop`, cut into spans on which the baselines are smooth.

    Args:
        baselines: One for each transition in the integrand.
        density: Multiplies the number of nodes.
        ends: If given, the last baseline runs on the onset clock, and the integrand reads it at
            each `ends - u`. The shape is (any number of increasing times, intervals).
        predicts: Whether the integrand is a prediction's. That lacks alpha12, so is smoother by a
            power at the end, and its nodes are graded toward time 0 too.

    Attributes:
        owner: The interval of each span. `start`, `stop` and `width` are the spans' too.
        largest_count: The count of the finest rule. A span that asks for it may need more.
    """

    def __init__(
        self,
        baselines: Sequence[Baseline],
        start: Floats,
        stop: Floats,
        density: float = 1.0,
        ends: Floats | None = None,
        predicts: bool = False,
    ):
        # `study` has the baselines that run on the study's clock.
        study, last = baselines if ends is None else baselines[:-1], baselines[-1]
        self._study, self._last, self._rules = study, last, _rules(density)
        self._ends = np.empty((0, len(start))) if ends is None else ends
        cuts = self._cuts(lambda baseline, *times: baseline.cuts(*times), start, stop, self._ends)
        near = NEAR if predicts and any(baseline.singular for baseline in study) else 0.0
        if near and last.singular and ends is not None:  # a span is graded at one end only
            cuts.append((np.arange(len(start)), (start + stop) / 2))
        self.owner, self.start, self.stop = _cut(start, stop, cuts)
        self.width, self.density = self.stop - self.start, density
        self._early: Bools = self.start < near * self.width
        self._interval_stop, self._predicts = stop, predicts
        self.largest_count = (self._rules.most_gauss + 1) * 2 ** (LEVELS / 2)

        self._exposures = once_each(lambda b: b.exposure_curve(self.start, self.stop), study)
        self._roughness = [  # for each distinct baseline, its transitions and its roughness
            (hs, baseline.roughness(self.start + self._early * self.width / 4, self.stop))
            for h, baseline in enumerate(study)
            if (hs := [g for g, other in enumerate(study) if other == baseline])[0] == h
        ]
        # An `age` is the range of times since onset in a span, at the first of `ends` or the last.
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
        # The steepness is the larger of the cumulative intensities while healthy and while ill.
        exposures = [curve(thetas[h])[0] * risks[h] for h, curve in enumerate(self._exposures)]
        after_onset = exposures[2:] + [curve(thetas[-1])[0] * risks[-1] for curve, _ in self._ages]
        steepness = reduce(np.maximum, after_onset, sum(exposures[:2], np.zeros(1)))
        smooth = FEWEST_NODES + NODES_PER_ROOT_STEEPNESS * np.sqrt(np.abs(steepness))
        rough = [count(np.array([thetas[h] for h in hs])) for hs, count in self._roughness]
        nodes = plain = smooth + reduce(np.maximum, rough, np.zeros(1))
        for _, count in self._ages:
            nodes = np.maximum(nodes, smooth + count(thetas[-1][None]))
        if self._ages and (power := self._last.power(thetas[-1])):
            nodes = np.where(self._graded, _when_graded(plain, power + self._predicts), nodes)
        if self._early.any():
            powers = [b.power(thetas[h]) or 1.0 for h, b in enumerate(self._study[:2])]
            nodes = np.where(self._early, _when_graded(nodes, min(powers)), nodes)
        # `first` is the count of the first tanh-sinh rule. Only a steep span needs a finer level.
        nodes, first = nodes * self.density, self._rules.most_gauss + 1
        counts = np.fmin(nodes, first)
        if len(steep := np.flatnonzero((nodes > first) & (steepness > GENTLE))):
            rates = self._rates(steep, thetas, risks[:, steep])
            # Tanh-sinh converges so fast that it needs less of a higher density than Gauss does.
            finer = _fineness(steepness[steep], *rates) / np.sqrt(max(self.density, 1))
            counts[steep] = np.fmin(first * np.fmax(finer, 1), self.largest_count)
        return counts * (self.width > 0)

    def steep(self, counts: Floats) -> Bools:
        """The spans to which these counts give more than the first tanh-sinh rule."""
        return (self._rules.chosen(counts) > self._rules.most_gauss + 1) & (self.width > 0)

    def finer(self, counts: Floats, needed: Floats, thetas: Sequence[Floats]) -> Floats:
        """The counts of a rule with which to check the one of `counts`.

        The first tanh-sinh rule needs no check on a gentle span that has it only for a singularity,
        unless that is so strong that the rule may not reach deep enough.
        """
        first, baselines = self._rules.most_gauss + 1, [*self._study, self._last]
        more = np.floor(FINER * counts) + 1
        more = np.where(counts < first, np.minimum(more, first), more)
        powers = [baseline.power(theta) for baseline, theta in zip(baselines, thetas, strict=False)]
        if min(filter(None, powers), default=1) > STRONG:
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
        _grade(self._graded & ~steep, span, after, before, weights)
        _grade(self._early & ~steep, span, before, after, weights)
        width, owner = stop - start, self.owner[span]
        times = np.minimum(start + width * before, stop)
        anchors, offsets = times, None
        if steep.any():
            close = steep[span] & (np.minimum(before, after) < SLIVER)
            anchors = np.where(close, np.where(before < after, start, stop), times)
            offsets = close * width * np.where(before < after, before, -after)
            times = beside(anchors, offsets)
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
        """The `healthy` and `ill` of `_fineness`, for these spans and their risks."""
        before, after, _ = PROBE
        start, stop, width = (t[spans, None] for t in (self.start, self.stop, self.width))
        readings = [(baseline, start + width * before) for baseline in self._study]
        for end in self._ends[:1]:
            readings.append((self._last, end[self.owner[spans], None] - stop + width * after))
        rates = np.zeros((2, len(spans), len(before)))
        for h, (baseline, times) in enumerate(readings):
            after_onset = h >= min(len(self._study), 2)
            rates[int(after_onset)] += risks[h, :, None] * baseline.intensity(thetas[h], times)
        return width * rates[0], width * rates[1]


def _when_graded(nodes: Floats, power: float) -> Floats:
    """n nodes err by n ** (-2 p) on v ** (p - 1), and grading thins them at the other end."""
    p = GRADING * power
    return np.sqrt(GRADING) * nodes + max(np.exp(LOG_ACCURACY / (2 * p)), np.sqrt(p))


def _grade(marked: Bools, span: Ints, near: Floats, far: Floats, weights: Floats) -> None:
    """Substitute v ** 3 for the distances from the `near` end of the marked spans, in place."""
    if marked.any():
        at = np.flatnonzero(marked[span])
        v = near[at]
        weights[at] *= GRADING * v * v
        near[at], far[at] = v * v * v, far[at] * (1 + v + v * v)


def _cut(start: Floats, stop: Floats, cuts: Sequence[_Cuts]) -> tuple[Ints, Floats, Floats]:
    """The interval, start and stop of each span, in order."""
    every = np.arange(len(start))
    owner, time = map(np.concatenate, zip(*cuts, strict=True))
    inside = (start[owner] < time) & (time < stop[owner])
    if not inside.any():
        return every, start, stop
    owner, time = np.concatenate([every, owner[inside]]), np.concatenate([start, time[inside]])
    order = np.lexsort([time, owner])
    distinct = (np.diff(owner[order], prepend=-1) > 0) | (np.diff(time[order], prepend=0) > 0)
    owner, time = owner[order[distinct]], time[order[distinct]]
    return owner, time, np.where(np.diff(owner, append=-1), stop[owner], np.roll(time, -1))


def _at_every_knot(baseline: Baseline, start: Floats, stop: Floats) -> _Cuts:
    """A cut of every interval at each of a spline's knots; `_cut` ignores those outside it."""
    knots = np.array(getattr(baseline, "knots", ())[1:-1], dtype=float)
    return np.arange(len(start)).repeat(len(knots)), np.tile(knots, len(start))
