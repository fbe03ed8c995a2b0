"""Piecewise constant baseline: the spline of degree 0."""

from dataclasses import dataclass

from simstudy.model.baselines.spline import Spline


@dataclass(frozen=True)
class Piecewise(Spline):
    """alpha0(t) = theta_k / (knots[k + 1] - knots[k]) for knots[k] < t <= knots[k + 1].

    Two knots give a constant intensity. The first and last pieces go on beyond the end knots.
    """

    degree = 0
    nodes_per_piece = 0.0
    longest_uncut = 0.0
