"""Families of baseline intensities.

A transition's intensity is its baseline alpha0(t; theta) times a subject's relative risk.

    theta      the baseline's k parameters
    A0         the cumulative baseline intensity, which is the integral of alpha0
    exposure   A0(stop) - A0(start), for a time at risk from start to stop
    curve      one of those at fixed times, as a function of theta; see `curves`

The onset of illness is integrated out by quadrature. So a family also says where that must cut an
interval (`cuts`), and how many nodes its shape costs (`roughness`).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import factorial
from typing import ClassVar, Literal, TypeVar

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy.special import exprel

from simstudy.arrays import Floats, Ints, slices
from simstudy.errors import InputError
from simstudy.model import curves
from simstudy.model.curves import Curve

# What the 1->2 baseline is a function of: the study's time (Markov), or the time since onset.
Clock = Literal["study", "onset"]
Made = TypeVar("Made")


class Baseline(ABC):
    """A family alpha0(t; theta), with its integral A0(t; theta), and their derivatives in theta.

    A new family is easiest to write as a `ParametricBaseline`, which needs no derivatives.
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
        """How many quadrature nodes the baseline's shape costs on each of m intervals.

        The answer is a function, from the thetas (transitions, k) of those transitions that have
        this baseline to the nodes (m,).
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
        return curves.Difference(total, self.cumulative_curve(start)) if start.any() else total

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
    return slices(np.cumsum([0, *(len(baseline.lower) for baseline in baselines)]).tolist())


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


SMALLEST_SHAPE = 0.05
LOG_ACCURACY = 9.0  # quadrature error near time 0 of about exp(-9) a subject
_LOG_ZERO = -1e5  # makes A0(0) exactly 0, as it must be beside a huge relative risk


@dataclass(frozen=True)
class Weibull(Baseline):
    """theta = (level, shape), with A0(t) = exp(level) * (t / reference) ** shape.

    With `reference` a typical time of the data, theta does not depend on the unit of time.
    """

    reference: float = 1.0

    def shape_rate(self, theta: Floats) -> tuple[float, float]:
        """The paper's two parameters, with which A0(t) = (rate * t) ** shape."""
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
        return curves.WeibullIntensity(self._log(times), self.reference)

    def cumulative_curve(self, times: Floats) -> curves.WeibullCumulative:
        """exp(level + shape * log(t / reference))."""
        return curves.WeibullCumulative(np.where(times > 0, self._log(times), _LOG_ZERO))

    def exposure_curve(self, start: Floats, stop: Floats) -> Curve:
        """A0(stop) - A0(start), in one pass."""
        total = self.cumulative_curve(stop)
        return curves.WeibullExposure(total, self.cumulative_curve(start)) if start.any() else total

    def roughness(self, start: Floats, stop: Floats) -> Callable[[Floats], Floats]:
        """Nodes for t ** (shape - 1), which is singular at 0, and steep for a large shape.

        The error of n Gauss nodes falls as n ** (-2 shape) on an interval from 0. On any other
        it falls geometrically, at a rate set by start / stop.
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


NEAR_ZERO = np.array([1e-12, 1e-11])  # where the intensity shows whether it is a power of time


class ParametricBaseline(Baseline):
    """A family of baseline intensities with a few parameters, `theta`.

    A subclass gives the two formulas below, the attribute `lower` with each parameter's lower
    bound, and the method `constant(rate)`, which returns a theta whose intensity is near that
    rate. Fits start from it. The intensity must be smooth after time 0.

    Examples:
        This is an intensity that rises in a straight line, theta[0] + theta[1] * t.

        >>> import numpy as np
        >>> import simstudy
        >>> class Rising(simstudy.ParametricBaseline):
        ...     lower = np.array([1e-6, 0.0])
        ...     def constant(self, rate):
        ...         return np.array([rate, 0.0])
        ...     def hazard(self, theta, times):
        ...         return theta[0] + theta[1] * times
        ...     def cumulative_hazard(self, theta, times):
        ...         return theta[0] * times + theta[1] * times**2 / 2
        >>> cohort = simstudy.draw("B.1", n_train=300)
        >>> simstudy.fit(cohort, covariates="x1", penalty="none", baseline=Rising()).converged
        True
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
        return curves.Numerical(self.hazard, np.maximum(times, 1e-100))

    def cumulative_curve(self, times: Floats) -> Curve:
        return curves.Numerical(self.cumulative_hazard, np.maximum(times, 1e-300))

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


@dataclass(frozen=True)
class Spline(Baseline):
    """alpha0(t) = sum_k theta_k M_k(t), with weights theta_k >= 0.

    Each M_k is a B-spline scaled to integrate to 1, so theta does not depend on the unit of time.
    `knots` include both ends, and give `len(knots) + degree - 1` weights.
    """

    knots: tuple[float, ...]

    degree: ClassVar[int]
    nodes_per_piece: ClassVar[float]  # that quadrature spends on a whole piece
    # An interval is cut at a knot if it is longer than this many of the shorter piece beside it.
    longest_uncut: ClassVar[float]

    def __post_init__(self) -> None:
        knots = tuple(float(knot) for knot in self.knots)
        if len(knots) < 2 or not np.isfinite(knots).all() or min(np.diff(knots)) <= 0:
            raise InputError(f"knots must be two or more increasing times, not {list(knots)}")
        object.__setattr__(self, "knots", knots)

    @property
    def lower(self) -> Floats:
        """No weight is negative."""
        return np.zeros(len(self.knots) + self.degree - 1)

    def constant(self, rate: float) -> Floats:
        """The B-splines sum to 1, so each weight undoes its scaling."""
        return rate / np.diag(self._basis.c)

    def from_zero(self) -> "Spline":
        """The same spline, shifted so that its first knot is 0."""
        return replace(self, knots=tuple(knot - self.knots[0] for knot in self.knots))

    def intensity_curve(self, times: Floats) -> Curve:
        """Linear in theta, with the M_k as its Jacobian."""
        return curves.Linear(self._values(self._intensities, times))

    def cumulative_curve(self, times: Floats) -> Curve:
        """Linear in theta, with the integrals I_k of the M_k from the first knot."""
        return curves.Linear(self._values(self._integrals, times))

    def exposure_curve(self, start: Floats, stop: Floats) -> Curve:
        """Linear in theta, with I_k(stop) - I_k(start)."""
        basis = self._values(self._integrals, stop)
        if start.any() or self.knots[0]:
            basis -= self._values(self._integrals, start)
        return curves.Linear(basis)

    def roughness(self, start: Floats, stop: Floats) -> Callable[[Floats], Floats]:
        """Nodes in proportion to the pieces that an interval covers, whatever the weights."""
        index = np.arange(len(self.knots))
        pieces = np.interp(stop, self.knots, index) - np.interp(start, self.knots, index)
        nodes = self.nodes_per_piece * pieces
        return lambda thetas: nodes

    def cuts(self, start: Floats, stop: Floats) -> tuple[Ints, Floats]:
        """An interval is cut at a knot if it is long compared with the pieces beside that knot."""
        inner, pieces = np.array(self.knots[1:-1])[:, None], np.diff(self.knots)[:, None]
        long = stop - start > self.longest_uncut * np.minimum(pieces[:-1], pieces[1:])
        knot, interval = np.nonzero(long & (start < inner) & (inner < stop))
        return interval, inner[knot, 0]

    def _values(self, polynomials: Floats, times: Floats) -> Floats:
        times = np.ascontiguousarray(times, float)
        return curves.polynomials_at(np.array(self.knots), polynomials, times)

    @cached_property
    def _basis(self) -> "scipy.interpolate.BSpline":
        knots = np.pad(self.knots, self.degree, mode="edge")
        order = self.degree + 1
        return scipy.interpolate.BSpline(
            knots, np.diag(order / (knots[order:] - knots[:-order])), self.degree
        )

    @cached_property
    def _intensities(self) -> Floats:
        return self._polynomials(self._basis)

    @cached_property
    def _integrals(self) -> Floats:
        return self._polynomials(self._basis.antiderivative())

    def _polynomials(self, basis: "scipy.interpolate.BSpline") -> Floats:
        """Taylor coefficients at the start of each piece: pieces x weights x powers 0 to 4."""
        terms = [basis(self.knots[:-1], power) / factorial(power) for power in range(basis.k + 1)]
        return np.pad(np.stack(terms, axis=2), [(0, 0), (0, 0), (0, 4 - basis.k)])


@dataclass(frozen=True)
class MSpline(Spline):
    """A cubic spline. A0 counts from the first knot, and nothing is extrapolated."""

    knots: tuple[float, ...] = (0.0, 9.0, 18.0)

    degree = 3
    nodes_per_piece = 2.5
    longest_uncut = 2.0

    def _values(self, polynomials: Floats, times: Floats) -> Floats:
        first, last = self.knots[0], self.knots[-1]
        rounding = 1e-6 * last  # knots are often copied with a few decimals
        low, high = (times.min(), times.max()) if len(times) else (first, last)
        if low < first - rounding or high > last + rounding:
            raise InputError(
                f"times from {low:g} to {high:g} reach beyond the spline's knots, "
                f"{first:g} to {last:g}; a spline is not extrapolated"
            )
        inside = first <= low and high <= last
        return super()._values(polynomials, times if inside else np.clip(times, first, last))


@dataclass(frozen=True)
class Piecewise(Spline):
    """alpha0(t) = theta_k / (knots[k + 1] - knots[k]) for knots[k] < t <= knots[k + 1].

    Two knots give a constant intensity. The first and last pieces go on beyond the end knots.
    """

    degree = 0
    nodes_per_piece = 0.0
    longest_uncut = 0.0
