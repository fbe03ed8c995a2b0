"""Where to simulate next, and when to stop. It knows nothing of cohorts or methods.

First it steps outward until two values lie on either side of the aim. Then each round puts most
of its fits at the current answer, which fix the curve's level there, and a few on either side,
which fix its slope. So the answer hardly depends on the shape that the curve is given.
"""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from math import ceil, floor
from typing import Literal

import numpy as np

from simstudy.arrays import Floats
from simstudy.study.planning.aim import Axis, Batch, Curve, Kind, excess, pooled

SCAN_FITS = 40  # at each value of the first steps
FIRST_STEP = np.log(2)
WIDEST = np.log(3)  # from the answer to the values that fix the slope
CLEAR = 3.0  # standard errors, beyond which a mean is surely not at the aim

Status = Literal["found", "below", "above", "flat", "no values"]
# A search yields the values and numbers of fits that it wants, and is sent their scores.
Steps = Generator[list[tuple[float, int]], Sequence[Floats], None]


@dataclass(frozen=True, eq=False)
class Solution:
    """`value` with its 95% Monte Carlo interval, of which an unknown bound is NaN.

    Unless the status is "found" there is no value: the measure stays "below" or "above" the aim
    throughout the range, or is "flat", or had "no values".
    """

    status: Status
    value: float = np.nan
    lower: float = np.nan
    upper: float = np.nan
    is_precise: bool = False
    curve: Curve | None = None


@dataclass(eq=False)
class Search:
    """For the value at which the mean score is `aim`, with at most `budget` fits.

    It stops when the interval reaches about `precision` either way, as a share of the value.
    """

    axis: Axis
    kind: Kind
    aim: float
    precision: float
    budget: int
    batches: list[Batch] = field(default_factory=list)
    fits: int = 0
    solution: Solution = Solution("no values")

    def steps(self, start: float) -> Steps:
        """Search from the position `start`, and leave the result in `solution`."""
        yield from self._scan(start)
        if (centre := self._crossing(start)) is None:
            self.solution = self._unsolved()
        else:
            yield from self._refine(centre)

    @property
    def scan_fits(self) -> int:
        """The size of a batch that only shows on which side of the aim a value is."""
        return min(SCAN_FITS, self.budget // 20)

    def simulate(self, *wanted: tuple[float, int]) -> Steps:
        """Ask for these numbers of fits at these positions, as far as the budget allows."""
        share = min(1, (self.budget - self.fits) / sum(count for _, count in wanted))
        asked = [(self.axis.rounded(at), floor(share * count)) for at, count in wanted]
        if asked := [(value, count) for value, count in asked if count]:
            scores = yield asked
            self.fits += sum(count for _, count in asked)
            for (value, _), own in zip(asked, scores, strict=True):
                self.batches.append(Batch(value, own[np.isfinite(own)]))

    def _scan(self, start: float) -> Steps:
        (first, last), step, count = self.axis.ends, FIRST_STEP, self.scan_fits
        start = float(np.clip(start, first, last))
        left, right = max(start - step, first), min(start + step, last)
        yield from self.simulate((left, count), (right, count))
        while self._crossing(start) is None and (left > first or right < last):
            step, wanted, side = 1.25 * step, [], self._promising_side()
            # The other side is looked at too once that one is exhausted, for a curve may turn.
            if left > first and (side <= 0 or right >= last):
                wanted.append((left := max(left - step, first), count))
            if right < last and (side >= 0 or not wanted):
                wanted.append((right := min(right + step, last), count))
            yield from self.simulate(*wanted)
        for more in (2, 6):  # a value that missed the aim may have done so by chance
            near = min(pooled(self.batches), key=lambda b: abs(self._excess(b)), default=None)
            if near and self._crossing(start) is None and abs(self._excess(near)) < CLEAR:
                yield from self.simulate((self.axis.position(near.value), more * count))

    def _promising_side(self) -> float:
        """-1 or 1 if the aim is clearly nearer at the least or the greatest position, else 0."""
        batches = self._in_order()
        if len(batches) < 2:
            return 0
        first, last = batches[0], batches[-1]
        gain = abs(first.mean - self.aim) - abs(last.mean - self.aim)
        if self.axis.exponent:  # power rises with the sample and with the effect
            return np.sign(self.aim - last.mean)
        return np.sign(gain) * (abs(gain) > 2 * np.hypot(first.mcse, last.mcse))

    def _crossing(self, near: float) -> float | None:
        """The position between two neighbours that lie on either side of the aim."""
        found = []
        for one, other in pairwise(self._in_order()):
            if (one.mean > self.aim) != (other.mean > self.aim):
                a, b = self.axis.position(one.value), self.axis.position(other.value)
                found.append(a + (b - a) * (self.aim - one.mean) / (other.mean - one.mean))
        return min(found, key=lambda position: abs(position - near), default=None)

    def _refine(self, centre: float) -> Steps:
        (first, last), reach, count, used = self.axis.ends, 0.5, 2 * self.scan_fits, 0
        probes: list[tuple[float, int]] = []
        while True:
            aside = max(self.scan_fits, count // 8)
            sides = [(side, aside) for side in self._sides(centre, reach)]
            yield from self.simulate((centre, count), *sides, *probes)
            used += count + 2 * aside
            curve = self._curve(centre, reach)
            low, high = curve.positions.min(), curve.positions.max()
            window = max(low - reach / 2, first), min(high + reach / 2, last)
            centre, is_met, lower, upper = curve.solve(*window)
            shortfall = (upper - lower) / 2 / self._wanted_margin(centre)
            is_precise = bool(shortfall <= 1 and abs(centre - curve.centre) <= reach / 2)
            if is_precise or self.budget - self.fits < self.scan_fits:
                break
            if np.isnan(shortfall) and self._is_hopeless():
                break
            probes = self._probes(centre, lower, upper) if used > 4 * self.scan_fits else []
            needed = used * (1.1 * shortfall**2 - 1) if np.isfinite(shortfall) else np.inf
            count = ceil(np.clip(0.8 * needed, self.scan_fits, 1.5 * used))
            # Far enough for the curve to move by half the standard deviation of one score.
            reach = curve.noise / 2 / max(abs(curve.slope), 1e-300)
            reach = float(np.clip(reach, min(2 * self.precision, WIDEST), WIDEST))
        if is_met:
            self.solution = self._solved(curve, centre, lower, upper, is_precise)
        elif len({self._excess(batch) > 0 for batch in self._clear()}) == 2:
            self.solution = self._solved(None, self._crossing(centre) or 0, np.nan, np.nan, False)
        else:
            self.solution = self._unsolved()

    def _sides(self, centre: float, reach: float) -> list[float]:
        """A position on either side; near an end of the range, two on the side with room."""
        first, last = self.axis.ends
        room = max(first - centre, last - centre, key=abs)
        far = np.sign(room) * min(reach, abs(room))
        near = np.clip(centre - far, first, last) - centre
        return [centre + far, centre + (near if abs(near) > abs(far) / 3 else far / 2)]

    def _probes(self, centre: float, lower: float, upper: float) -> list[tuple[float, int]]:
        """A step beyond all that was tried, on a side where nothing bounds the answer yet."""
        places = [self.axis.position(batch.value) for batch in self.batches]
        beyond = min(places) - FIRST_STEP, max(places) + FIRST_STEP
        pairs = zip(beyond, self._bounds(centre, lower, upper), strict=True)
        return [(place, 3 * self.scan_fits) for place, bound in pairs if np.isnan(bound)]

    def _bounds(self, position: float, lower: float, upper: float) -> tuple[float, float]:
        """Where the curve gives no bound, the nearest value that clearly misses the aim does."""
        places = [self.axis.position(batch.value) for batch in self._clear()]
        if np.isnan(lower):
            lower = max((place for place in places if place < position), default=np.nan)
        if np.isnan(upper):
            upper = min((place for place in places if place > position), default=np.nan)
        return lower, upper

    def _clear(self) -> list[Batch]:
        return [batch for batch in pooled(self.batches) if abs(self._excess(batch)) > CLEAR]

    def _wanted_margin(self, position: float) -> float:
        if self.axis.scale == "linear":
            return 2 * self.precision  # of the whole range
        step = 0.5 / self.axis.value(position) if self.axis.whole else 0
        return max(np.log1p(self.precision), step)

    def _curve(self, centre: float, reach: float) -> Curve:
        batches = pooled(self.batches)
        distances = [abs(self.axis.position(batch.value) - centre) for batch in batches]
        farthest = max(1.6 * reach, *sorted(distances)[:3])
        near = [batch for batch, away in zip(batches, distances, strict=True) if away <= farthest]
        return Curve(near, self.axis, self.kind, self.aim, centre)

    def _is_hopeless(self) -> bool:
        """Whether more fits have undone the crossing that the first steps found."""
        excesses = np.array([self._excess(batch) for batch in pooled(self.batches)])
        return bool(np.all(excesses < -CLEAR / 2) or np.all(excesses > CLEAR / 2))

    def _solved(
        self, curve: Curve | None, position: float, lower: float, upper: float, is_precise: bool
    ) -> Solution:
        lower, upper = self._bounds(position, lower, upper)
        if np.isnan([lower, upper]).all() or (np.isnan(lower + upper) and not self._moves()):
            return Solution("flat")
        value, ends = self.axis.value(position), self.axis.value(np.array([lower, upper]))
        least, most = ends[::-1] if self.axis.scale == "ratio" and value < 1 else ends
        if self.axis.whole:
            value, least, most = min(ceil(value), self.axis.high), np.floor(least), np.ceil(most)
        else:
            value = self.axis.rounded(position)
        return Solution("found", value, float(least), float(most), is_precise, curve)

    def _unsolved(self) -> Solution:
        batches = pooled(self.batches)
        if not batches:
            return Solution("no values")
        if not self._moves():
            return Solution("flat")
        total = sum(self._excess(batch) for batch in self._clear() or batches)
        return Solution("above" if total > 0 else "below")

    def _moves(self) -> bool:
        """Whether the means differ by more than chance, in an analysis of variance or by trend."""
        from scipy.stats import f_oneway, linregress

        batches = pooled(self.batches)
        scores = np.concatenate([batch.scores for batch in batches])
        if len(batches) < 2 or np.ptp(scores) <= 1e-12 * np.abs(scores).max():
            return False
        if not any(np.ptp(batch.scores) for batch in batches):
            return True
        places = [np.full(len(b.scores), self.axis.position(b.value)) for b in batches]
        trend = linregress(np.concatenate(places), scores).pvalue
        return bool(min(trend, f_oneway(*(batch.scores for batch in batches)).pvalue) < 0.005)

    def _in_order(self) -> list[Batch]:
        return sorted(pooled(self.batches), key=lambda batch: self.axis.position(batch.value))

    def _excess(self, batch: Batch) -> float:
        return excess(batch, self.aim, self.kind)
