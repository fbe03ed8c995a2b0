"""Weibull baseline: alpha0(t) = shape * rate * (rate * t) ** (shape - 1)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from simstudy.arrays import Floats
from simstudy.model.baselines.base import Baseline, Curve
from simstudy.model.exponential import exp_and_slope, exp_difference

SMALLEST_SHAPE = 0.05
LOG_ACCURACY = 9.0  # quadrature error near time 0 of about exp(-9) a subject
_LOG_ZERO = -1e5  # makes A0(0) exactly 0, as it must be beside a huge relative risk


@dataclass(frozen=True, eq=False)
class _Cumulative:
    log_time: Floats

    def __call__(self, theta: Floats) -> tuple[Floats, Floats]:
        level, shape = theta
        jacobian = exp_and_slope(level, shape, self.log_time, 0.0)
        return jacobian[0], jacobian

    def curvature(self, theta: Floats, weights: Floats) -> Floats:
        jacobian = self(theta)[1]
        return np.array([jacobian @ weights, jacobian @ (weights * self.log_time)])


@dataclass(frozen=True, eq=False)
class _Exposure:
    stop: _Cumulative
    start: _Cumulative

    def __call__(self, theta: Floats) -> tuple[Floats, Floats]:
        level, shape = theta
        jacobian = exp_difference(level, shape, self.stop.log_time, self.start.log_time)
        return jacobian[0], jacobian

    def curvature(self, theta: Floats, weights: Floats) -> Floats:
        return self.stop.curvature(theta, weights) - self.start.curvature(theta, weights)


@dataclass(frozen=True, eq=False)
class _Intensity:
    log_time: Floats
    reference: float

    def __call__(self, theta: Floats) -> tuple[Floats, Floats]:
        level, shape = theta
        intercept = level + np.log(shape / self.reference)
        jacobian = exp_and_slope(intercept, shape - 1, self.log_time, 1 / shape)
        return jacobian[0], jacobian

    def curvature(self, theta: Floats, weights: Floats) -> Floats:
        shape = theta[1]
        jacobian = self(theta)[1]
        first = jacobian @ weights
        second = jacobian @ (weights * (self.log_time + 1 / shape))
        return np.array([first, second - [0, first[0] / shape**2]])


@dataclass(frozen=True)
class Weibull(Baseline):
    """theta = (level, shape), with A0(t) = exp(level) * (t / reference) ** shape.

    With `reference` a typical time of the data, theta does not depend on the unit of time.
    """

    reference: float = 1.0

    @staticmethod
    def parameters(shape: float, rate: float) -> Floats:
        """theta from the paper's two parameters, for the reference time 1."""
        return np.array([shape * np.log(rate), shape])

    def shape_rate(self, theta: Floats) -> tuple[float, float]:
        """The paper's two parameters."""
        level, shape = theta
        return float(shape), float(np.exp(level / shape) / self.reference)

    @property
    def lower(self) -> Floats:
        """Only the shape is bounded."""
        return np.array([-np.inf, SMALLEST_SHAPE])

    def constant(self, rate: float) -> Floats:
        """The parameters of this constant intensity, whose shape is 1."""
        return np.array([np.log(rate * self.reference), 1.0])

    def power(self, theta: Floats) -> float:
        """The shape, since A0(t) is proportional to t ** shape."""
        return float(theta[1])

    def suited_to(self, times: Floats) -> "Weibull":
        """A Weibull whose reference is the mean of these times."""
        return Weibull(float(times.mean()) or 1.0)

    def intensity_curve(self, times: Floats) -> Curve:
        """shape / t * A0(t)."""
        return _Intensity(self._log(times), self.reference)

    def cumulative_curve(self, times: Floats) -> _Cumulative:
        """exp(level + shape * log(t / reference))."""
        return _Cumulative(np.where(times > 0, self._log(times), _LOG_ZERO))

    def exposure_curve(self, start: Floats, stop: Floats) -> Curve:
        """A0(stop) - A0(start), in one pass."""
        total = self.cumulative_curve(stop)
        return _Exposure(total, self.cumulative_curve(start)) if start.any() else total

    def roughness(self, start: Floats, stop: Floats) -> Callable[[Floats], Floats]:
        """t ** (shape - 1) has a singularity at 0, and for a large shape it is steep.

        The error of n Gauss nodes falls as n ** (-2 shape) on an interval from 0, and
        geometrically, at a rate set by start / stop, on any other.
        """
        ratio = np.clip(start / np.maximum(stop, 1e-300), 1e-12, 1 - 1e-12)
        away_from_zero = LOG_ACCURACY / (4 * np.arctanh(np.sqrt(ratio)))

        def nodes(thetas: Floats) -> Floats:
            shapes = thetas[:, 1]
            order = shapes[:2].min()  # A12 comes multiplied by alpha01, which is more singular
            singular = np.minimum(away_from_zero, np.exp(LOG_ACCURACY / (2 * order)))
            return np.maximum(singular - 1, np.sqrt(shapes.max() * (1 - ratio)))

        return nodes

    def _log(self, times: Floats) -> Floats:
        return np.log(np.maximum(times / self.reference, 1e-300))
