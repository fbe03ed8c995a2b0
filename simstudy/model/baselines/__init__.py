"""Families of baseline transition intensities."""

from simstudy.model.baselines._parametric import Gompertz, ParametricBaseline
from simstudy.model.baselines.base import Baseline, Baselines, Clock, Curve
from simstudy.model.baselines.spline import MSpline, Piecewise
from simstudy.model.baselines.weibull import Weibull

__all__ = [
    "Baseline",
    "Baselines",
    "Clock",
    "Curve",
    "Gompertz",
    "MSpline",
    "ParametricBaseline",
    "Piecewise",
    "Weibull",
]
