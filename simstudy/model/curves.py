"""A baseline intensity or its integral at fixed times, as a function of its parameters theta.

A likelihood prepares such *curves* once, and evaluates them at every step of a fit. Each family of
`baselines` makes its own kind: a Weibull's has a formula, a spline's is linear in theta, and a
user's is differentiated numerically.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from simstudy.arrays import Floats
from simstudy.model.compiled import exp_and_slope, exp_difference, kernel


class Curve(Protocol):
    """A function of time, held at m fixed times, as a function of its k parameters."""

    def __call__(self, theta: Floats) -> tuple[Floats, Floats]:
        """The values (m,) and their Jacobian (k, m)."""

    def curvature(self, theta: Floats, weights: Floats) -> Floats:
        """The Hessian (k, k) of the weighted sum of the values."""


@dataclass(frozen=True, eq=False)
class Difference:
    """One curve less another."""

    stop: Curve
    start: Curve

    def __call__(self, theta: Floats) -> tuple[Floats, Floats]:
        (high, d_high), (low, d_low) = self.stop(theta), self.start(theta)
        return high - low, d_high - d_low

    def curvature(self, theta: Floats, weights: Floats) -> Floats:
        return self.stop.curvature(theta, weights) - self.start.curvature(theta, weights)


@dataclass(frozen=True, eq=False)
class Tilted:
    """A curve times exp(slope * x), with an x for each time. The slope is the last of theta."""

    curve: Curve
    x: Floats

    def __call__(self, theta: Floats) -> tuple[Floats, Floats]:
        (values, jacobian), factor = self.curve(theta[:-1]), np.exp(theta[-1] * self.x)
        return values * factor, np.vstack([jacobian, values * self.x]) * factor

    def curvature(self, theta: Floats, weights: Floats) -> Floats:
        matrix = np.empty((len(theta), len(theta)))
        matrix[:-1, :-1] = self.curve.curvature(theta[:-1], weights * np.exp(theta[-1] * self.x))
        matrix[-1] = matrix[:, -1] = self(theta)[1] @ (weights * self.x)
        return matrix


@dataclass(frozen=True, eq=False)
class WeibullCumulative:
    """A0 at fixed times. `log_time` is log(t / reference)."""

    log_time: Floats

    def __call__(self, theta: Floats) -> tuple[Floats, Floats]:
        level, shape = theta
        jacobian = exp_and_slope(level, shape, self.log_time, 0.0)
        return jacobian[0], jacobian

    def curvature(self, theta: Floats, weights: Floats) -> Floats:
        jacobian = self(theta)[1]
        return np.array([jacobian @ weights, jacobian @ (weights * self.log_time)])


@dataclass(frozen=True, eq=False)
class WeibullExposure(Difference):
    """A0(stop) - A0(start), in one pass."""

    stop: WeibullCumulative
    start: WeibullCumulative

    def __call__(self, theta: Floats) -> tuple[Floats, Floats]:
        jacobian = exp_difference(theta[0], theta[1], self.stop.log_time, self.start.log_time)
        return jacobian[0], jacobian


@dataclass(frozen=True, eq=False)
class WeibullIntensity:
    """alpha0 at fixed times."""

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


STEP = 1e-4  # a difference changes the curve by about this share


@dataclass(frozen=True, eq=False)
class Numerical:
    """A curve whose derivatives are finite differences of its `formula`.

    They go forward only, since a parameter may be at its lower bound.
    """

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
        """A step for each parameter, to suit its scale. A tiny trial at a few times shows that."""
        few, size = slice(None, None, len(values) // 16 + 1), np.maximum(np.abs(theta), 1.0)
        tiny = 1e-9 * size
        changes = [self.formula(at, self.times[few]) - values[few] for at in theta + np.diag(tiny)]
        with np.errstate(all="ignore"):
            scales = tiny * np.abs(values[few]).sum() / np.abs(changes).sum(axis=1)
        return STEP * np.fmin(scales, size)


def _slopes(
    function: Callable[[Floats], Floats], theta: Floats, values: Floats, steps: Floats
) -> Floats:
    """The Jacobian (k, m) of a function with these `values` at theta, from three points."""
    rows = [4 * function(theta + move) - function(theta + 2 * move) for move in np.diag(steps)]
    return (np.array(rows) - 3 * values) / (2 * steps[:, None])


@dataclass(frozen=True, eq=False)
class Linear:
    """The curve theta @ basis, for a basis of shape (k, m)."""

    basis: Floats

    def __call__(self, theta: Floats) -> tuple[Floats, Floats]:
        return np.dot(theta, self.basis), self.basis

    def curvature(self, theta: Floats, weights: Floats) -> Floats:
        return np.zeros((len(theta), len(theta)))


@kernel
def polynomials_at(knots: Floats, polynomials: Floats, times: Floats) -> Floats:
    """Each weight's polynomial (weights x times). An inner knot belongs to the piece before it."""
    values = np.zeros((polynomials.shape[1], len(times)))
    for k in range(len(values)):
        level = 0.0  # the weight's function so far, if it is constant
        # Each piece overwrites all later times, since a loop that looks up pieces cannot vectorize.
        for piece in range(len(polynomials)):
            c0, c1, c2, c3, c4 = polynomials[piece, k]
            flat = c1 == c2 == c3 == c4 == 0
            if flat and abs(c0 - level) <= 1e-15 * c0:
                continue
            level, knot = c0 if flat else np.nan, knots[piece]
            row, after = values[k], knot if piece else -np.inf
            for i in range(len(times)):
                x = times[i] - knot
                value = c0 + x * (c1 + x * (c2 + x * (c3 + x * c4)))
                # Where a function falls to 0, rounding must not leave it on either side.
                value = 0.0 if abs(value) < 1e-14 * c0 else value
                row[i] = row[i] if times[i] <= after else value
    return values
