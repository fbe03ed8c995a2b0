"""Cubic M-spline baseline: alpha0(t) = sum_k theta_k M_k(t), with every theta_k >= 0."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline

from simstudy.arrays import Floats
from simstudy.errors import InputError
from simstudy.model.baselines.base import Baseline, Curve

DEGREE = 3
NODES_PER_PIECE = 2.5


@dataclass(frozen=True, eq=False)
class _Linear:
    basis: Floats

    def __call__(self, theta: Floats) -> tuple[Floats, Floats]:
        return theta @ self.basis, self.basis

    def curvature(self, theta: Floats, weights: Floats) -> Floats:
        return np.zeros((len(theta), len(theta)))


@dataclass(frozen=True)
class MSpline(Baseline):
    """`len(knots) + 2` weights. Each M_k integrates to 1, and A0 counts from the first knot."""

    knots: tuple[float, ...] = (0.0, 9.0, 18.0)

    def __post_init__(self) -> None:
        knots = tuple(float(knot) for knot in self.knots)
        if len(knots) < 2 or not np.isfinite(knots).all() or min(np.diff(knots)) <= 0:
            raise InputError(f"knots must be two or more increasing times, not {list(knots)}")
        object.__setattr__(self, "knots", knots)

    @property
    def lower(self) -> Floats:
        return np.zeros(len(self.knots) + DEGREE - 1)

    def constant(self, rate: float) -> Floats:
        return rate / np.diag(self._basis.c)

    def intensity_curve(self, times: Floats) -> Curve:
        return self._curve(self._basis, times)

    def cumulative_curve(self, times: Floats) -> Curve:
        return self._curve(self._integrated_basis, times)

    def exposure_curve(self, start: Floats, stop: Floats) -> Curve:
        integrated = self._integrated_basis
        before = self._curve(integrated, start).basis if start.any() or self.knots[0] else 0
        return _Linear(self._curve(integrated, stop).basis - before)

    def roughness(self, start: Floats, stop: Floats) -> Callable[[Floats], Floats]:
        index = np.arange(len(self.knots))
        pieces = np.interp(stop, self.knots, index) - np.interp(start, self.knots, index)
        nodes = NODES_PER_PIECE * pieces
        return lambda thetas: nodes

    @cached_property
    def _basis(self) -> BSpline:
        knots = np.pad(self.knots, DEGREE, mode="edge")
        order = DEGREE + 1
        return BSpline(knots, np.diag(order / (knots[order:] - knots[:-order])), DEGREE)

    @cached_property
    def _integrated_basis(self) -> BSpline:
        return self._basis.antiderivative()

    def _curve(self, basis: BSpline, times: Floats) -> _Linear:
        first, last = self.knots[0], self.knots[-1]
        rounding = 1e-6 * last  # knots are often copied with a few decimals
        if len(times) and (times.min() < first - rounding or times.max() > last + rounding):
            raise InputError(
                f"times from {times.min():g} to {times.max():g} reach beyond the spline's knots, "
                f"{first:g} to {last:g}; a spline is not extrapolated"
            )
        return _Linear(np.ascontiguousarray(basis(np.clip(times, first, last)).T))
