"""Cubic M-spline baseline, the paper's."""

from dataclasses import dataclass

import numpy as np

from simstudy.arrays import Floats
from simstudy.errors import InputError
from simstudy.model.baselines.spline import Spline

DEGREE = 3
NODES_PER_PIECE = 2.5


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
        if len(times) and (times.min() < first - rounding or times.max() > last + rounding):
            raise InputError(
                f"times from {times.min():g} to {times.max():g} reach beyond the spline's knots, "
                f"{first:g} to {last:g}; a spline is not extrapolated"
            )
        return super()._values(polynomials, np.clip(times, first, last))
