"""What a family of baseline intensities provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from simstudy.arrays import Floats


class Curve(Protocol):
    """A function of time, held at m fixed times, as a function of its k parameters."""

    def __call__(self, theta: Floats) -> tuple[Floats, Floats]:
        """The values (m,) and their Jacobian (k, m)."""

    def curvature(self, theta: Floats, weights: Floats) -> Floats:
        """The Hessian (k, k) of the weighted sum of the values."""


@dataclass(frozen=True, eq=False)
class _Difference:
    stop: Curve
    start: Curve

    def __call__(self, theta: Floats) -> tuple[Floats, Floats]:
        (high, d_high), (low, d_low) = self.stop(theta), self.start(theta)
        return high - low, d_high - d_low

    def curvature(self, theta: Floats, weights: Floats) -> Floats:
        return self.stop.curvature(theta, weights) - self.start.curvature(theta, weights)


class Baseline(ABC):
    """A family alpha0(t; theta), with its integral A0(t; theta)."""

    @property
    @abstractmethod
    def lower(self) -> Floats:
        """The lower bound of each parameter."""

    @abstractmethod
    def constant(self, rate: float) -> Floats:
        """The parameters of a constant intensity."""

    @abstractmethod
    def intensity_curve(self, times: Floats) -> Curve:
        """alpha0 at these times."""

    @abstractmethod
    def cumulative_curve(self, times: Floats) -> Curve:
        """A0 at these times."""

    @abstractmethod
    def roughness(self, start: Floats, stop: Floats) -> Callable[[Floats], Floats]:
        """The quadrature nodes that the shape of the baselines costs on each interval.

        The function returned takes the parameters, a row for each transition.
        """

    def suited_to(self, times: Floats) -> "Baseline":
        """The same family, parameterized to suit data that end at these times."""
        return self

    def exposure_curve(self, start: Floats, stop: Floats) -> Curve:
        """A0(stop) - A0(start)."""
        total = self.cumulative_curve(stop)
        return _Difference(total, self.cumulative_curve(start)) if start.any() else total

    def intensity(self, theta: ArrayLike, times: ArrayLike) -> Floats:
        return _evaluate(self.intensity_curve, theta, times)

    def cumulative(self, theta: ArrayLike, times: ArrayLike) -> Floats:
        return _evaluate(self.cumulative_curve, theta, times)


def _evaluate(curve: Callable[[Floats], Curve], theta: ArrayLike, times: ArrayLike) -> Floats:
    times = np.asarray(times, dtype=float)
    return curve(times.ravel())(np.asarray(theta, dtype=float))[0].reshape(times.shape)
