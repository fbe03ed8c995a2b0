"""M-spline and piecewise constant baselines: alpha0(t) = sum_k theta_k M_k(t), theta_k >= 0.

Each M_k is a B-spline scaled to integrate to 1, so theta does not depend on the unit of time.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from math import factorial
from typing import ClassVar

import numpy as np
from scipy.interpolate import BSpline

from simstudy.arrays import Floats, Ints
from simstudy.errors import InputError
from simstudy.model.baselines.base import Baseline, Curve
from simstudy.model.compiled import kernel

DEGREE = 3
NODES_PER_PIECE = 2.5


@dataclass(frozen=True, eq=False)
class _Linear:
    basis: Floats

    def __call__(self, theta: Floats) -> tuple[Floats, Floats]:
        return np.dot(theta, self.basis), self.basis

    def curvature(self, theta: Floats, weights: Floats) -> Floats:
        return np.zeros((len(theta), len(theta)))


@dataclass(frozen=True)
class Spline(Baseline):
    """`knots` include both ends, and give `len(knots) + degree - 1` weights."""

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
        return _Linear(self._values(self._intensities, times))

    def cumulative_curve(self, times: Floats) -> Curve:
        """Linear in theta, with the integrals I_k of the M_k from the first knot."""
        return _Linear(self._values(self._integrals, times))

    def exposure_curve(self, start: Floats, stop: Floats) -> Curve:
        """Linear in theta, with I_k(stop) - I_k(start)."""
        basis = self._values(self._integrals, stop)
        if start.any() or self.knots[0]:
            basis -= self._values(self._integrals, start)
        return _Linear(basis)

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
        return _evaluate(np.array(self.knots), polynomials, np.ascontiguousarray(times, float))

    @cached_property
    def _basis(self) -> BSpline:
        knots = np.pad(self.knots, self.degree, mode="edge")
        order = self.degree + 1
        return BSpline(knots, np.diag(order / (knots[order:] - knots[:-order])), self.degree)

    @cached_property
    def _intensities(self) -> Floats:
        return self._polynomials(self._basis)

    @cached_property
    def _integrals(self) -> Floats:
        return self._polynomials(self._basis.antiderivative())

    def _polynomials(self, basis: BSpline) -> Floats:
        """Taylor coefficients at the start of each piece: pieces x weights x powers 0 to 4."""
        terms = [basis(self.knots[:-1], power) / factorial(power) for power in range(basis.k + 1)]
        return np.pad(np.stack(terms, axis=2), [(0, 0), (0, 0), (0, 4 - basis.k)])


@kernel
def _evaluate(knots: Floats, polynomials: Floats, times: Floats) -> Floats:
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


@dataclass(frozen=True)
class MSpline(Spline):
    """`len(knots) + 2` weights. A0 counts from the first knot, and nothing is extrapolated."""

    knots: tuple[float, ...] = (0.0, 9.0, 18.0)

    degree = DEGREE
    nodes_per_piece = NODES_PER_PIECE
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
