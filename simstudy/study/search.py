"""The search of a plan: where to simulate next, and when to stop. It knows nothing of cohorts.

First it steps outward until two values lie on either side of the aim. Then each round puts most
of its fits at the current answer, which fix the curve's level there, and a few on either side,
which fix its slope. So the answer hardly depends on the shape that the curve is given.
"""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from math import ceil, floor
from typing import Any, Literal

import numpy as np
from scipy.special import ndtr, ndtri

from simstudy.arrays import Floats
from simstudy.model.freedom import Z95

SCAN_FITS = 40  # at each value of the first steps
FIRST_STEP = np.log(2)
WIDEST = np.log(3)  # from the answer to the values that fix the slope
DOUBTFUL = 2.5  # standard errors, beyond which new replicates contradict an answer
CLEAR = 3.0  # standard errors, beyond which a mean is surely not at the aim

# What one fit gives: 0 or 1, a number from 0 to 1, a positive number, or any number.
Kind = Literal["binary", "share", "positive", "real"]
Status = Literal["found", "below", "above", "flat", "no values", "unconfirmed"]
# A search yields the values and numbers of fits that it wants, and is sent their scores.
Steps = Generator[list[tuple[float, int]], Sequence[Floats], None]


@dataclass(frozen=True)
class Axis:
    """The range of a setting, and the scale on which the search steps along it.

    A `position` is the log of the value; for a hazard `ratio`, the log of its |log|; and on a
    `linear` axis, twice its share of the range. `exponent` is given where theory says that the
    curve is a line in exp(position) ** exponent, as the probit of power is in the root of n.
    """

    low: float
    high: float
    scale: Literal["log", "ratio", "linear"] = "log"
    whole: bool = False
    exponent: float | None = None

    def position(self, value: Any) -> Any:
        """Where values of the setting lie on the axis."""
        if self.scale == "linear":
            return 2 * (value - self.low) / (self.high - self.low)
        return np.log(np.abs(np.log(value)) if self.scale == "ratio" else value)

    def value(self, position: Any) -> Any:
        """The values of the setting at these positions."""
        if self.scale == "linear":
            return self.low + position / 2 * (self.high - self.low)
        size = np.exp(position)
        return np.exp(size * np.sign(np.log(self.low))) if self.scale == "ratio" else size

    @property
    def ends(self) -> tuple[float, float]:
        """The least and the greatest position."""
        first, last = sorted(map(self.position, (self.low, self.high)))
        return first, last

    def rounded(self, position: float) -> float:
        """The nearest value within the range that is short to write."""
        value = float(self.value(np.clip(position, *self.ends)))
        value = round(value) if self.whole else float(f"{value:.5g}")
        return min(max(value, self.low), self.high)


@dataclass(frozen=True, eq=False)
class Batch:
    """The measure in independent replicates at one value. Fits that lack it are left out."""

    value: float
    scores: Floats

    @property
    def mean(self) -> float:
        """The mean score, or NaN if there is none."""
        return float(self.scores.mean()) if len(self.scores) else np.nan

    @property
    def mcse(self) -> float:
        """The Monte Carlo standard error of the mean."""
        count = len(self.scores)
        return float(self.scores.std(ddof=1) / np.sqrt(count)) if count > 1 else np.nan


def pooled(batches: Sequence[Batch]) -> list[Batch]:
    """One batch for each value that has two scores or more, in rising order."""
    merged = (
        Batch(value, np.concatenate([batch.scores for batch in batches if batch.value == value]))
        for value in sorted({batch.value for batch in batches})
    )
    return [batch for batch in merged if len(batch.scores) > 1]


def excess(batch: Batch, aim: float, kind: Kind) -> float:
    """By how many Monte Carlo standard errors the batch's mean is above the aim."""
    return (batch.mean - aim) / _error(batch, aim, kind)


def _error(batch: Batch, aim: float, kind: Kind) -> float:
    error = np.sqrt(aim * (1 - aim) / max(len(batch.scores), 1)) if kind == "binary" else batch.mcse
    return max(error, 1e-12 * abs(aim), 1e-300)


class ResponseCurve:
    """A quasi-likelihood regression of the scores on the position, near `centre`.

    The link is the probit for a share, the log for a positive measure, and else the identity.
    The predictor is a line where the axis has an `exponent`, and otherwise a parabola.
    """

    def __init__(
        self, batches: Sequence[Batch], axis: Axis, kind: Kind, aim: float, centre: float
    ) -> None:
        self.axis, self.kind, self.centre = axis, kind, centre
        self.goal = self._link(aim)
        self.positions = axis.position(np.array([batch.value for batch in batches], float))
        self.degree = min(1 if axis.exponent else 2, len(batches) - 1)
        counts = np.array([len(batch.scores) for batch in batches])
        means = np.array([batch.mean for batch in batches])
        if kind != "real":  # half a fit at the aim keeps the link of a mean of 0 or 1 finite
            means = (counts * means + aim / 2) / (counts + 0.5)
        self.dispersion = 1.0
        if kind != "binary":
            squares = np.array([np.sum((batch.scores - batch.mean) ** 2) for batch in batches])
            spread = np.sum(squares / self._moments(self._link(means))[2]) / np.sum(counts - 1)
            # A measure that hardly varies must not make the curve's own shape seem exact.
            self.dispersion = max(float(spread), (np.ptp(self._link(means)) / 20) ** 2, 1e-300)
        design, predictor = self._design(self.positions), self._link(means)
        for _ in range(25):
            mean, slope, variance = self._moments(predictor)
            weights = counts * slope**2 / variance
            self.covariance = np.linalg.pinv(design.T * weights @ design, 1e-13)
            working = predictor + np.clip((means - mean) / slope, -self._reach, self._reach)
            self.coefficients = self.covariance @ (design.T * weights @ working)
            predictor, earlier = design @ self.coefficients, predictor
            if np.allclose(predictor, earlier, 1e-9, 0):
                break

    def mean(self, positions: Floats) -> Floats:
        """The fitted measure."""
        return self._moments(self._design(positions) @ self.coefficients)[0]

    def excess(self, positions: Floats) -> Floats:
        """By how many standard errors the curve is above the aim."""
        design = self._design(positions)
        variance = self.dispersion * np.sum(design @ self.covariance * design, axis=1)
        return (design @ self.coefficients - self.goal) / np.sqrt(variance)

    @property
    def slope(self) -> float:
        """The slope of the linear predictor in the position, at the centre."""
        return float(self.coefficients[1])

    @property
    def noise(self) -> float:
        """The standard deviation of one fit's score at the aim, on the scale of the link."""
        _, slope, variance = self._moments(np.array([self.goal]))
        return float(np.sqrt(self.dispersion * variance[0]) / slope[0])

    def solve(self, first: float, last: float) -> tuple[float, bool, float, float]:
        """Where the curve is nearest the aim, whether it meets it there, and a 95% interval.

        The interval holds the positions at which the curve does not differ from the aim, as in
        Fieller's method. A bound that is not between `first` and `last` is NaN.
        """
        grid = np.linspace(first, last, 801)
        gap = self._design(grid) @ self.coefficients - self.goal
        if not len(roots := _zeros(grid, gap)):
            return float(grid[np.argmin(np.abs(gap))]), False, np.nan, np.nan
        root = float(roots[np.argmin(np.abs(roots - self.centre))])
        bounds = []
        for end in (first, last):
            side = root + (end - root) * np.linspace(0, 1, 401) ** 2
            bounds.append(float([*_zeros(side, np.abs(self.excess(side)) - Z95), np.nan][0]))
        return root, True, bounds[0], bounds[1]

    def _design(self, positions: Floats) -> Floats:
        moved, exponent = positions - self.centre, self.axis.exponent
        moved = np.expm1(exponent * moved) / exponent if exponent else moved
        return np.vander(moved, self.degree + 1, increasing=True)

    @property
    def _reach(self) -> float:
        """The longest step of the iteration, which a nearly flat link would otherwise overshoot."""
        return np.inf if self.kind == "real" else 10

    def _link(self, mean: Any) -> Any:
        if self.kind == "positive":
            return np.log(np.maximum(mean, 1e-300))
        return mean if self.kind == "real" else ndtri(mean)

    def _moments(self, predictor: Floats) -> tuple[Floats, Floats, Floats]:
        """The mean, its derivative in the predictor, and the variance up to the dispersion."""
        if self.kind == "real":
            return predictor, np.ones_like(predictor), np.ones_like(predictor)
        if self.kind == "positive":
            mean = np.exp(np.clip(predictor, -300, 300))
            return mean, mean, mean**2
        predictor = np.clip(predictor, -6, 6)
        mean = ndtr(predictor)
        return mean, np.exp(-(predictor**2) / 2) / np.sqrt(2 * np.pi), mean * (1 - mean)


def _zeros(grid: Floats, values: Floats) -> Floats:
    """Where the values change sign, by linear interpolation, in the order of the grid."""
    at = np.flatnonzero((values[:-1] > 0) != (values[1:] > 0))
    return grid[at] + (grid[at + 1] - grid[at]) * values[at] / (values[at] - values[at + 1])


@dataclass(frozen=True, eq=False)
class Root:
    """`value` with its 95% Monte Carlo interval, of which an unknown bound is NaN.

    Unless the status is "found" there is no value: the measure stays "below" or "above" the aim
    throughout the range, is "flat", had "no values", or was "unconfirmed" at the last value.
    """

    status: Status
    value: float = np.nan
    lower: float = np.nan
    upper: float = np.nan
    is_precise: bool = False
    curve: ResponseCurve | None = None


@dataclass(eq=False)
class RootSearch:
    """The search for the value at which the mean score is `aim`, with at most `budget` fits.

    It stops when the interval reaches about `precision` either way, as a share of the value.
    """

    axis: Axis
    kind: Kind
    aim: float
    precision: float
    budget: int
    batches: list[Batch] = field(default_factory=list)
    fits: int = 0
    solution: Root = Root("no values")

    def steps(self, start: float) -> Steps:
        """Search from the position `start`, and leave the result in `solution`."""
        yield from self._scan(start)
        if (centre := self._crossing(start)) is None:
            self.solution = self._unsolved()
        else:
            yield from self._refine(centre)

    def confirms(self, batch: Batch) -> bool:
        """Whether new replicates at the answer agree with it, within the precision asked for."""
        position, expected, slack = self.axis.position(batch.value), self.aim, 0.0
        if curve := self.solution.curve:
            near = curve.mean(position + np.array([0, -1, 1]) * self._wanted_margin(position))
            expected = float(near[0]) if self.axis.whole else expected  # which was rounded up
            slack = float(np.ptp(near)) / 2
        error = DOUBTFUL * _error(batch, self.aim, self.kind)
        return bool(abs(batch.mean - expected) <= np.hypot(error, slack))

    def again(self, contrary: Batch, fits: int) -> Steps:
        """Search on, with at most so many `fits`, after this batch contradicted the answer."""
        self.batches.append(contrary)
        self.budget, self.solution = self.fits + fits, Root("unconfirmed")
        if fits > 4 * self.scan_fits:
            yield from self._refine(self.axis.position(contrary.value))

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
            for (value, _), values in zip(asked, scores, strict=True):
                self.batches.append(Batch(value, values[np.isfinite(values)]))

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
        crossings = []
        for batch, other in pairwise(self._in_order()):
            if (batch.mean > self.aim) != (other.mean > self.aim):
                a, b = self.axis.position(batch.value), self.axis.position(other.value)
                crossings.append(a + (b - a) * (self.aim - batch.mean) / (other.mean - batch.mean))
        return min(crossings, key=lambda position: abs(position - near), default=None)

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

    def _curve(self, centre: float, reach: float) -> ResponseCurve:
        batches = pooled(self.batches)
        distances = [abs(self.axis.position(batch.value) - centre) for batch in batches]
        farthest = max(1.6 * reach, *sorted(distances)[:3])
        near = [batch for batch, away in zip(batches, distances, strict=True) if away <= farthest]
        return ResponseCurve(near, self.axis, self.kind, self.aim, centre)

    def _is_hopeless(self) -> bool:
        """Whether more fits have undone the crossing that the first steps found."""
        excesses = np.array([self._excess(batch) for batch in pooled(self.batches)])
        return bool(np.all(excesses < -CLEAR / 2) or np.all(excesses > CLEAR / 2))

    def _solved(
        self,
        curve: ResponseCurve | None,
        position: float,
        lower: float,
        upper: float,
        is_precise: bool,
    ) -> Root:
        lower, upper = self._bounds(position, lower, upper)
        if np.isnan([lower, upper]).all() or (np.isnan(lower + upper) and not self._moves()):
            return Root("flat")
        value, ends = self.axis.value(position), self.axis.value(np.array([lower, upper]))
        least, most = ends[::-1] if self.axis.scale == "ratio" and value < 1 else ends
        if self.axis.whole:
            value, least, most = min(ceil(value), self.axis.high), np.floor(least), np.ceil(most)
        else:
            value = self.axis.rounded(position)
        return Root("found", value, float(least), float(most), is_precise, curve)

    def _unsolved(self) -> Root:
        batches = pooled(self.batches)
        if not batches:
            return Root("no values")
        if not self._moves():
            return Root("flat")
        total = sum(self._excess(batch) for batch in self._clear() or batches)
        return Root("above" if total > 0 else "below")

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
