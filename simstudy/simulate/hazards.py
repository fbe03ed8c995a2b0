"""The true baseline intensities that event times are drawn from."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from simstudy.arrays import Floats


class Hazard(Protocol):
    """A baseline intensity alpha0(t), with its integral A0(t)."""

    @property
    def breaks(self) -> tuple[float, ...]:
        """The times at which alpha0 is not smooth."""

    def intensity(self, times: Floats) -> Floats:
        """alpha0 at these times."""

    def cumulative(self, times: Floats) -> Floats:
        """A0 at these times."""

    def inverse(self, totals: Floats) -> Floats:
        """The times at which A0 reaches these values; infinite if it never does."""


@dataclass(frozen=True)
class WeibullHazard(Hazard):
    """A0(t) = (rate * t) ** shape."""

    shape: float
    rate: float
    breaks: tuple[float, ...] = ()

    def intensity(self, times: Floats) -> Floats:
        return self.shape * self.rate * (self.rate * times) ** (self.shape - 1)

    def cumulative(self, times: Floats) -> Floats:
        return (self.rate * times) ** self.shape

    def inverse(self, totals: Floats) -> Floats:
        return totals ** (1 / self.shape) / self.rate


@dataclass(frozen=True)
class GompertzHazard(Hazard):
    """alpha0(t) = level * exp(slope * t), with a slope other than 0."""

    level: float
    slope: float
    breaks: tuple[float, ...] = ()

    def intensity(self, times: Floats) -> Floats:
        return self.level * np.exp(self.slope * times)

    def cumulative(self, times: Floats) -> Floats:
        return self.level * np.expm1(self.slope * times) / self.slope

    def inverse(self, totals: Floats) -> Floats:
        # With a negative slope A0 is bounded, and log1p(-1) / slope is the infinite time.
        with np.errstate(divide="ignore"):
            return np.log1p(np.maximum(totals * self.slope / self.level, -1)) / self.slope


@dataclass(frozen=True, eq=False)
class PiecewiseHazard(Hazard):
    """alpha0 is `rates[k]` from `starts[k]` on. The last rate holds for ever."""

    starts: Floats
    rates: Floats

    @property
    def breaks(self) -> tuple[float, ...]:
        return tuple(self.starts[1:])

    def intensity(self, times: Floats) -> Floats:
        return self.rates[self._piece(times)]

    def cumulative(self, times: Floats) -> Floats:
        k = self._piece(times)
        return self._totals[k] + self.rates[k] * (times - self.starts[k])

    def inverse(self, totals: Floats) -> Floats:
        k = np.searchsorted(self._totals[1:], totals)
        with np.errstate(divide="ignore"):
            return self.starts[k] + (totals - self._totals[k]) / self.rates[k]

    def _piece(self, times: Floats) -> np.ndarray:
        return np.searchsorted(self.starts[1:], times, side="right")

    @property
    def _totals(self) -> Floats:
        return np.concatenate([[0], np.cumsum(self.rates[:-1] * np.diff(self.starts))])


def scaled(hazard: Hazard, factor: float) -> Hazard:
    """A scenario's baseline, with its intensity multiplied by `factor` at all times."""
    if isinstance(hazard, WeibullHazard):
        return replace(hazard, rate=hazard.rate * factor ** (1 / hazard.shape))
    if isinstance(hazard, GompertzHazard):
        return replace(hazard, level=hazard.level * factor)
    assert isinstance(hazard, PiecewiseHazard)
    return replace(hazard, rates=hazard.rates * factor)
