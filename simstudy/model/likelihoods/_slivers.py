"""Cumulative intensities up to times that floating point cannot hold.

Someone who enters at age 65 with a relative risk of 1e20 falls ill at about 65 + 1e-20, which
rounds to 65. Such a time is kept as an anchor (65) and an offset (1e-20). A0 there is A0 at the
anchor plus the integral of alpha0 over the sliver between them, so nothing cancels.
"""

from dataclasses import dataclass

import numpy as np

from simstudy.arrays import Bools, Floats, Ints
from simstudy.model.baselines.base import Baseline, Curve
from simstudy.model.baselines.spline import Spline
from simstudy.model.baselines.weibull import Weibull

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
            own, d_own = self._cumulative(theta)
            at = self._from_zero[power]
            value[at], jacobian[:, at] = own[power], d_own[:, power]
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
    """`whole`, with `sign` times `part` added to its values number `at`."""

    whole: Curve
    part: Curve
    at: Ints
    sign: float

    def __call__(self, theta: Floats) -> tuple[Floats, Floats]:
        value, jacobian = (np.array(array) for array in self.whole(theta))
        added, d_added = self.part(theta)
        value[self.at] += self.sign * added
        jacobian[:, self.at] += self.sign * d_added
        return value, jacobian

    def curvature(self, theta: Floats, weights: Floats) -> Floats:
        added = self.part.curvature(theta, self.sign * weights[self.at])
        return self.whole.curvature(theta, weights) + added
