"""A region of settings, and the points at which a sampled sweep visits it.

A region is stored as one design, and its points are that design's replicates. So a point has its
own random numbers, its methods share their data, and it costs what a replicate costs. Replicate 17
is at point 17; the further replicates of that point are numbered 100,017, 200,017 and so on.
"""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import inf
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from simstudy.arrays import Floats, Ints
from simstudy.errors import InputError
from simstudy.settings import SWITCH, checked, within
from simstudy.simulate.scenario import DataSettings

MOST_SAMPLED = 100_000  # points
MOST_DIMENSIONS = 20
# Two places in an interval. Neither is round, so neither is a special value such as no effect.
TYPICAL, ELSEWHERE = 0.618, 0.382
_BITS = 30
_DIGITS = 6  # as in the tables, and few enough for every machine to agree


@dataclass(frozen=True)
class Interval:
    """What `interval` returns."""

    low: float
    high: float
    log: bool = False
    whole: bool = False

    def __str__(self) -> str:
        text = f"interval({self.low:.12g},{self.high:.12g})"
        text = f"int({text})" if self.whole else text
        return f"tag(log,{text})" if self.log else text

    def at(self, places: ArrayLike) -> np.ndarray:
        """The values at these shares of the way. Each whole number has its own stretch of it."""
        start, stop = self._ends
        values = start + np.asarray(places, float) * (stop - start)
        values = np.exp(values) if self.log else values
        if self.whole:
            return values.round().clip(self.low, self.high).astype(int)
        rounded = [float(f"{value:.{_DIGITS}g}") for value in values.flat]
        return np.reshape(rounded, values.shape).clip(self.low, self.high)

    def places(self, values: ArrayLike) -> Floats:
        """The share of the way at which each value lies."""
        start, stop = self._ends
        return ((np.log if self.log else np.asarray)(values) - start) / (stop - start)

    @property
    def _ends(self) -> Floats:
        ends = np.array([self.low - self.whole / 2, self.high + self.whole / 2])
        return np.log(ends) if self.log else ends


def interval(low: float, high: float, log: bool = False, *, whole: bool = False) -> Interval:
    """A range to sample, as the value of a numeric setting of the data or of a method.

    Args:
        low: Its lower end.
        high: Its upper end.
        log: Spread the points evenly over the logarithm, as suits a sample size or a rate.
        whole: Give a setting of your own code whole numbers. simstudy's settings know their type.

    Returns:
        A value for `run`, whose `points` says how many points are drawn.

    Raises:
        InputError: Unless the ends are finite numbers in rising order, and with `log` above 0.

    Examples:
        >>> import simstudy
        >>> print(simstudy.interval(500, 3000, log=True))
        tag(log,interval(500,3000))
    """
    log, whole = checked(SWITCH, log, "log"), checked(SWITCH, whole, "whole")
    if not (within(low, -inf, inf) and within(high, low + abs(low) / 1000, inf) and high > low):
        raise InputError(
            f"an interval needs a finite number and a clearly larger one, not {low!r} and {high!r}"
        )
    if log and low <= 0:
        raise InputError(f"an interval on the log scale must start above 0, and not at {low:g}")
    if whole and (low % 1 or high % 1):
        raise InputError(f"an interval of whole numbers cannot run from {low:g} to {high:g}")
    return Interval(float(low), float(high), log, whole)


class Sampled(DataSettings):
    """A setting that varies over a region.

    Attributes:
        name: Its place among the settings.
        source: The setting that was given the interval, as it was spelled.
        dimension: Its coordinate in the Sobol' sequence.
        is_follower: Whether it is another setting, which was given as `${source}`.
    """

    name: str
    source: str
    dimension: int
    interval: Interval
    is_follower: bool = False

    def values(self, seed: int, replicates: ArrayLike) -> np.ndarray:
        """Its value in each of these replicates."""
        points = point_of(np.asarray(replicates))
        count = 2 ** int(points.max(initial=1024) - 1).bit_length()
        return self.interval.at(_scrambled(self.dimension, count, (seed, self.source))[points - 1])


def values_at(region: Iterable[Sampled], seed: int, replicate: int) -> dict[str, Any]:
    """The settings at a replicate's point, by name."""
    return {setting.name: setting.values(seed, [replicate]).item() for setting in region}


def as_typed(region: Iterable[Sampled]) -> dict[str, str]:
    """Each sampled setting's interval, as on the command line."""
    return {s.name: f"${{{s.source}}}" if s.is_follower else str(s.interval) for s in region}


def point_text(values: Mapping[str, float]) -> str:
    """A point in a message."""
    return ", ".join(f"{name}={value:g}" for name, value in values.items())


def point_of(replicates: Any) -> Any:
    """The point of each replicate, from 1."""
    return (replicates - 1) % MOST_SAMPLED + 1


def replicate_numbers(replicates: int, points: int | None) -> Ints:
    """The numbers of a cell's replicates, in the order in which they are computed."""
    if not points:
        return np.arange(1, replicates + 1)
    return np.add.outer(MOST_SAMPLED * np.arange(replicates), np.arange(1, points + 1)).ravel()


def even_places(count: int, dimensions: int) -> Floats:
    """Points x dimensions, spread evenly from 0 to 1. `count` is a power of 2."""
    return np.transpose([_scrambled(j, count, ("even", j)) for j in range(dimensions)])


def corners(intervals: Sequence[Interval], most: int = 64) -> list[tuple[Any, ...]]:
    """The values at a region's corners, or at `most` of them, from the lowest to the highest."""
    count = len(intervals)
    sides = [np.zeros(count), *even_places(most, count).round(), np.ones(count)]
    values = (each.at(at).tolist() for each, at in zip(intervals, np.transpose(sides), strict=True))
    return sorted(set(zip(*values, strict=True)))


@lru_cache(maxsize=256)
def _scrambled(dimension: int, count: int, key: tuple) -> Floats:
    """One coordinate of Sobol's points, with a random linear scramble and shift of their digits.

    A store holds no points, so they must never change. SciPy's own scrambling may between its
    versions, and does with the number of dimensions.
    """
    from scipy.stats import qmc  # slow to import

    plain = qmc.Sobol(dimension + 1, scramble=False, bits=_BITS).random(count)[:, -1]
    digits = (plain * 2**_BITS).astype(np.int64)
    noise = hashlib.shake_256(repr(key).encode()).digest(4 * (_BITS + 1))
    shift, *masks = (np.frombuffer(noise, "<u4") % 2**_BITS).tolist()
    scrambled = np.full(count, shift)
    for bit, mask in enumerate(masks):  # a digit flips itself, and at random the lesser ones
        scrambled ^= (digits >> bit & 1) * (2**bit + mask % 2**bit)
    return (scrambled + 0.5) / 2**_BITS
