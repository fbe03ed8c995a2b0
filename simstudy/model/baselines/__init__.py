"""Families of baseline transition intensities."""

from simstudy.model.baselines.base import Baseline, Curve
from simstudy.model.baselines.mspline import MSpline
from simstudy.model.baselines.weibull import Weibull

__all__ = ["Baseline", "Curve", "MSpline", "Weibull"]
