"""A measure's mean as a smooth function of one setting, fitted to batches of replicates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.special import ndtr, ndtri

from simstudy.arrays import Floats
from simstudy.model.inference.intervals import Z95

# What one fit gives: 0 or 1, a number from 0 to 1, a positive number, or any number.
Kind = Literal["binary", "share", "positive", "real"]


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
        if self.scale == "linear":
            return 2 * (value - self.low) / (self.high - self.low)
        return np.log(np.abs(np.log(value)) if self.scale == "ratio" else value)

    def value(self, position: Any) -> Any:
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
        return float(self.scores.mean()) if len(self.scores) else np.nan

    @property
    def mcse(self) -> float:
        count = len(self.scores)
        return float(self.scores.std(ddof=1) / np.sqrt(count)) if count > 1 else np.nan


def pooled(batches: Sequence[Batch]) -> list[Batch]:
    """One batch for each value that has two scores or more, in rising order."""
    merged = (
        Batch(value, np.concatenate([one.scores for one in batches if one.value == value]))
        for value in sorted({one.value for one in batches})
    )
    return [batch for batch in merged if len(batch.scores) > 1]


def excess(batch: Batch, aim: float, kind: Kind) -> float:
    """By how many Monte Carlo standard errors the batch's mean is above the aim."""
    error = np.sqrt(aim * (1 - aim) / len(batch.scores)) if kind == "binary" else batch.mcse
    return (batch.mean - aim) / max(error, 1e-12 * abs(aim), 1e-300)


class Curve:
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
        """Of the predictor in the position, at the centre."""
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
