"""What a family of baseline intensities provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from simstudy.arrays import Floats, Ints
from simstudy.errors import InputError

# What the 1->2 baseline is a function of: the study's time (Markov), or the time since onset.
Clock = Literal["study", "onset"]
Made = TypeVar("Made")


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
    """A family alpha0(t; theta), with its integral A0(t; theta), and their derivatives in theta.

    `ParametricBaseline` needs only the two formulas.
    """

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

    @property
    def name(self) -> str:
        """What reports call it: by default, the name of its class."""
        return type(self).__name__

    def cuts(self, start: Floats, stop: Floats) -> tuple[Ints, Floats]:
        """Where quadrature must cut these intervals: the interval and the time of each cut."""
        return np.empty(0, np.intp), np.empty(0)

    def power(self, theta: Floats) -> float | None:
        """The p of A0(t) ~ t ** p near time 0, or None for a family that is smooth there."""
        return None

    @property
    def singular(self) -> bool:
        """Whether the intensity at time 0 can be infinite."""
        return self.power(self.constant(1.0)) is not None

    def from_zero(self) -> "Baseline":
        """The same family, moved to begin at time 0, as the time since onset does."""
        return self

    def suited_to(self, times: Floats) -> "Baseline":
        """The same family, parameterized to suit data that end at these times."""
        return self

    def exposure_curve(self, start: Floats, stop: Floats) -> Curve:
        """A0(stop) - A0(start)."""
        total = self.cumulative_curve(stop)
        return _Difference(total, self.cumulative_curve(start)) if start.any() else total

    def intensity(self, theta: ArrayLike, times: ArrayLike) -> Floats:
        """alpha0(times; theta), in the shape of `times`."""
        return _evaluate(self.intensity_curve, theta, times)

    def cumulative(self, theta: ArrayLike, times: ArrayLike) -> Floats:
        """A0(times; theta), in the shape of `times`."""
        return _evaluate(self.cumulative_curve, theta, times)


Baselines = Baseline | Sequence[Baseline]  # one for all transitions, or one for each


def each_transition(baseline: Baselines, count: int) -> tuple[Baseline, ...]:
    """A baseline for each of `count` transitions."""
    if isinstance(baseline, Baseline):
        return (baseline,) * count
    if len(baseline) != count:
        raise InputError(f"baseline must be one baseline, or {count}: one for each transition")
    return tuple(baseline)


def theta_slices(baselines: Sequence[Baseline]) -> list[slice]:
    """Where each transition's parameters are, when those of all lie end to end."""
    edges = np.cumsum([0, *(len(baseline.lower) for baseline in baselines)]).tolist()
    return list(map(slice, edges[:-1], edges[1:]))


def once_each(make: Callable[[Baseline], Made], baselines: Sequence[Baseline]) -> list[Made]:
    """`make` of each baseline. Equal baselines share one result."""
    made: list[Made] = []
    for baseline in baselines:
        first = baselines.index(baseline)
        made.append(made[first] if first < len(made) else make(baseline))
    return made


def _evaluate(curve: Callable[[Floats], Curve], theta: ArrayLike, times: ArrayLike) -> Floats:
    times = np.asarray(times, dtype=float)
    return curve(times.ravel())(np.asarray(theta, dtype=float))[0].reshape(times.shape)
