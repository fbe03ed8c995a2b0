"""A baseline that is given by two formulas. Its derivatives are taken numerically."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

from simstudy.arrays import Floats
from simstudy.model.baselines.base import Baseline, Curve
from simstudy.model.baselines.weibull import Weibull

STEP = 1e-4  # a difference changes the curve by about this share
NEAR_ZERO = np.array([1e-12, 1e-11])  # where the intensity shows whether it is a power of time


class ParametricBaseline(Baseline):
    """A family of baseline intensities with a few parameters, `theta`.

    A subclass gives the two formulas below, the attribute `lower` with each parameter's lower
    bound, and the method `constant(rate)`, which returns a theta whose intensity is near that
    rate. Fits start from it. The intensity must be smooth after time 0.
    """

    @abstractmethod
    def hazard(self, theta: Floats, times: Floats) -> Floats:
        """The intensity.

        Args:
            theta: The parameters.
            times: A vector of positive times.

        Returns:
            A value for each time.
        """

    @abstractmethod
    def cumulative_hazard(self, theta: Floats, times: Floats) -> Floats:
        """The integral of `hazard` from time 0.

        Args:
            theta: The parameters.
            times: A vector of positive times.

        Returns:
            A value for each time.
        """

    def intensity_curve(self, times: Floats) -> Curve:
        return _Differenced(self.hazard, np.maximum(times, 1e-100))

    def cumulative_curve(self, times: Floats) -> Curve:
        return _Differenced(self.cumulative_hazard, np.maximum(times, 1e-300))

    def power(self, theta: Floats) -> float | None:
        with np.errstate(all="ignore"):
            power = 1 + np.diff(np.log10(self.hazard(theta, NEAR_ZERO)))[0]
        return float(power) if 0 < power < 10 and abs(power - 1) > 1e-4 else None

    @property
    def singular(self) -> bool:
        theta = self.constant(1.0)
        return any(self.power(moved) for moved in theta + 0.1 * np.eye(len(theta)))

    def roughness(self, start: Floats, stop: Floats) -> Callable[[Floats], Floats]:
        """Nodes for how far the log intensity moves in each interval, and for a power at 0."""
        as_weibull = Weibull().roughness(start, stop)
        inner = np.maximum(start + np.outer([0.02, 0.25, 0.5, 0.75, 1], stop - start), 1e-100)

        @np.errstate(all="ignore")
        def nodes(thetas: Floats) -> Floats:
            needed = np.zeros(len(start))
            for theta in thetas:
                logs = np.log(self.hazard(theta, inner.ravel())).reshape(inner.shape)
                moves, bends = (np.abs(np.diff(logs, n, axis=0)).sum(axis=0) for n in (1, 2))
                needed = np.fmax(needed, 2 * np.sqrt(moves) + 4 * np.sqrt(bends))
                if power := self.power(theta):
                    needed = np.maximum(needed, as_weibull(np.array([[0, power]])))
            return needed

        return nodes


@dataclass(frozen=True)
class Gompertz(ParametricBaseline):
    """alpha0(t) = exp(level + slope * t / reference), for theta = (level, slope).

    With `reference` a typical time of the data, the slope does not depend on the unit of time.
    """

    reference: float = 1.0
    lower = np.array([-np.inf, -np.inf])

    def constant(self, rate: float) -> Floats:
        return np.array([np.log(rate), 0.0])

    def hazard(self, theta: Floats, times: Floats) -> Floats:
        level, slope = theta
        return np.exp(level + slope * times / self.reference)

    def cumulative_hazard(self, theta: Floats, times: Floats) -> Floats:
        level, slope = theta
        return np.exp(level) * times * exprel(slope * times / self.reference)

    def suited_to(self, times: Floats) -> "Gompertz":
        return Gompertz(float(times.mean()) or 1.0)


@dataclass(frozen=True, eq=False)
class _Differenced:
    """Differences go forward only, since a parameter may be at its lower bound."""

    formula: Callable[[Floats, Floats], Floats]
    times: Floats

    def __call__(self, theta: Floats) -> tuple[Floats, Floats]:
        values = self.formula(theta, self.times)
        return values, self._jacobian(theta, values, self._steps(theta, values))

    def curvature(self, theta: Floats, weights: Floats) -> Floats:
        steps = self._steps(theta, self.formula(theta, self.times))

        def gradient(at: Floats) -> Floats:
            return self._jacobian(at, self.formula(at, self.times), steps) @ weights

        matrix = _slopes(gradient, theta, gradient(theta), 10 * steps)
        return (matrix + matrix.T) / 2

    def _jacobian(self, theta: Floats, values: Floats, steps: Floats) -> Floats:
        return _slopes(lambda at: self.formula(at, self.times), theta, values, steps)

    def _steps(self, theta: Floats, values: Floats) -> Floats:
        """On each parameter's own scale, which a first, tiny difference at a few times shows."""
        few, size = slice(None, None, len(values) // 16 + 1), np.maximum(np.abs(theta), 1.0)
        tiny = 1e-9 * size
        changes = [self.formula(at, self.times[few]) - values[few] for at in theta + np.diag(tiny)]
        with np.errstate(all="ignore"):
            scales = tiny * np.abs(values[few]).sum() / np.abs(changes).sum(axis=1)
        return STEP * np.fmin(scales, size)


def _slopes(
    function: Callable[[Floats], Floats], theta: Floats, values: Floats, steps: Floats
) -> Floats:
    """Three-point differences of a function that has these values at theta: parameters x values."""
    rows = [4 * function(theta + move) - function(theta + 2 * move) for move in np.diag(steps)]
    return (np.array(rows) - 3 * values) / (2 * steps[:, None])
