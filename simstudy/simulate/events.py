"""Event times from three true intensities, and the true probabilities that follow from them.

The true probabilities and expected times, by a quadrature that shares nothing with the model's.

The true probabilities of the three states, and the expected times in them.

With A(u) the cumulative intensity of leaving health by u, and B(u, t) that of dying between an
onset at u and t, they are for someone healthy at the start:

    p00(t) = S(A(t))                                  time_healthy = the integral of p00
    p01(t) = integral of alpha01(u) D(A(u) + B(u, t)) du    time_ill = the integral of p01

S(x) and D(x) are the means of exp(-w x) and w exp(-w x) over the frailty w.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.polynomial.legendre import leggauss

from simstudy.arrays import Floats, Ints
from simstudy.simulate.generator import Streams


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


LARGEST_LOG_RISK = 200.0  # keeps a product of a risk and a cumulative intensity finite
CHANGING_EFFECTS = (
    "Where effects change during follow-up, a coefficient has no one true value: its bias and "
    "coverage are left empty."
)


@dataclass(frozen=True, eq=False)
class Intensities:
    """alpha_h(t | z, w) = w * alpha0_h(t) * exp(k(t) * effects[h] . (z - centers[h])).

    `effects` and `centers` are transitions x covariates. w is gamma with mean 1 and variance
    `frailty`. k(t) is 1, and `late_effect` from midway between `start` and `end`. If `clock` is
    "onset", alpha0_12 takes the time since onset, while k(t) stays on the study's clock.
    """

    hazards: tuple[Hazard, ...]
    effects: Floats
    centers: Floats
    start: float
    end: float
    frailty: float = 0.0
    late_effect: float = 1.0
    clock: str = "study"

    @property
    def facts(self) -> dict[str, Any]:
        """The fields of `Facts` that the intensities decide."""
        change = self.late_effect != 1 and bool(self.effects.any())
        return {
            "start": self.start,
            "end": self.end,
            "effects": self.effects.tolist(),
            "effects_change": change,
            "no_estimand": CHANGING_EFFECTS if change else "",
        }

    def draw(self, covariates: Floats, entry: Floats, streams: Streams) -> tuple[Floats, Floats]:
        """Onset and death of subjects healthy at `entry`. Onset is infinite if none by `end`."""
        predictors, n = self.predictors(covariates), len(covariates)
        exposures = streams("events").standard_exponential((3, n))
        # An infinite time is an event that never happens.
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            if self.frailty:
                # Those who stayed healthy until entry are less frail: the gamma's scale shrinks.
                scale = self.frailty / (1 + self.frailty * self._left_behind(predictors, entry))
                exposures /= scale * streams("frailty").standard_gamma(1 / self.frailty, n)
            onset, direct_death = (
                self.time_of(h, predictors[h], exposures[h], entry) for h in (0, 1)
            )
            ill = onset < np.minimum(direct_death, self.end)
            since = np.where(ill, onset, entry)
            origin = since if self.clock == "onset" else 0.0
            later_death = self.time_of(2, predictors[2], exposures[2], since, origin)
        return np.where(ill, onset, np.inf), np.where(ill, later_death, direct_death)

    def illness_probability(self, covariates: Floats, times: Floats) -> Floats:
        """F01 at a time a subject, given health at `start`, and averaged over the frailty."""
        predictors, probability = self.predictors(covariates), np.zeros(len(times))
        for first, last, risks in self._periods(predictors):
            before = self._left_behind(predictors, np.full(len(times), first))
            until = np.clip(times, first, last)
            probability += falls_ill(self.hazards[:2], risks, before, self.frailty, first, until)
        return np.minimum(probability, 1)

    @property
    def changes(self) -> tuple[float, ...]:
        """The times at which the effects change."""
        return (self._midway,) if self.late_effect != 1 else ()

    def intensity(self, h: int, predictor: Floats, times: Floats) -> Floats:
        """That of transition h on the study's clock, without the frailty."""
        factor = np.where(times < self._midway, 1, self.late_effect) if self.changes else 1
        return self.hazards[h].intensity(times) * _risk(factor * predictor)

    def exposure(
        self, h: int, predictor: Floats, since: Floats, until: Floats, origin: Floats | float = 0
    ) -> Floats:
        """The integral of transition h's intensity, whose clock starts at `origin`."""
        first, last = (self.hazards[h].cumulative(time - origin) for time in (since, until))
        if not self.changes:
            return _risk(predictor) * np.maximum(last - first, 0)
        midway = self.hazards[h].cumulative(np.clip(self._midway, since, until) - origin)
        early, late = np.maximum(midway - first, 0), np.maximum(last - midway, 0)
        return _risk(predictor) * early + _risk(self.late_effect * predictor) * late

    @property
    def _midway(self) -> float:
        return (self.start + self.end) / 2

    def predictors(self, covariates: Floats) -> Floats:
        """The linear predictors, as transitions x subjects."""
        # Summed in a fixed order, where a matrix product would round differently by machine.
        predictors = np.zeros((3, len(covariates)))
        for h, j in zip(*np.nonzero(self.effects), strict=True):
            predictors[h] += self.effects[h, j] * (covariates[:, j] - self.centers[h, j])
        return predictors

    def _periods(self, predictors: Floats) -> list[tuple[float, float, Floats]]:
        """The spans of time with constant effects, and the relative risks of 0->1 and 0->2."""
        spans = [(self.start, np.inf, 1.0)]
        if self.late_effect != 1:
            spans = [(self.start, self._midway, 1.0), (self._midway, np.inf, self.late_effect)]
        return [(first, last, _risk(factor * predictors[:2])) for first, last, factor in spans]

    def _left_behind(self, predictors: Floats, times: Floats) -> Floats:
        """A01 + A02 from `start` to each subject's time, without the frailty."""
        parts = [
            risks * accumulated(self.hazards[:2], first, np.clip(times, first, last))
            for first, last, risks in self._periods(predictors)
        ]
        return np.sum(parts, axis=(0, 1))

    def time_of(
        self,
        h: int,
        predictor: Floats,
        exposure: Floats | float,
        since: Floats,
        origin: Floats | float = 0,
    ) -> Floats:
        """The inverse of `exposure`: the time by which the integral from `since` reaches it."""
        hazard = self.hazards[h]
        spent = hazard.cumulative(since - origin)
        total = spent + exposure * np.exp(-predictor)
        if self.late_effect != 1:
            midway = hazard.cumulative(np.maximum(since, self._midway) - origin)
            rest = exposure - (midway - spent) * _risk(predictor)
            total = np.where(rest > 0, midway + rest * np.exp(-self.late_effect * predictor), total)
        return np.maximum(origin + hazard.inverse(total), since)


def _risk(predictor: Floats) -> Floats:
    return np.exp(np.minimum(predictor, LARGEST_LOG_RISK))


NODES, WEIGHTS = leggauss(8)
GROWTH = 4.0  # of a cumulative intensity within a panel, so that exp(-risk * A) is resolved
NEGLIGIBLE = 1e-6  # a panel that holds less than this for everyone is left whole


def falls_ill(
    hazards: Sequence[Hazard],
    risks: Floats,
    before: Floats,
    frailty: float,
    first: float,
    times: Floats,
) -> Floats:
    """The chance of onset between `first` and each subject's time, while risks stay constant.

    It is the integral of r01 alpha01(u) L(A(u)), where A(u) is `before` plus what 0->1 and 0->2
    accumulate from `first` to u. L(A) is exp(-A), or (1 + v A) ** (-1 / v - 1) for a gamma
    frailty of variance v. `hazards` and the rows of `risks` (2 x subjects) are 0->1 and 0->2.
    """

    def integral(low: Floats, high: Floats, rows: np.ndarray) -> Floats:
        half, (r01, r02) = (high - low) / 2, risks.take(rows, axis=1)
        nodes = low + half * (1 + NODES[:, None])
        a01, a02 = accumulated(hazards, first, nodes)
        total = before[rows] + r01 * a01 + r02 * a02
        exponent = (1 + 1 / frailty) * np.log1p(frailty * total) if frailty else total
        return r01 * half * (WEIGHTS @ (np.exp(-exponent) * hazards[0].intensity(nodes)))

    # Whole panels have the same nodes for everyone; only a subject's last part has its own.
    edges = _panels(hazards, risks.max(axis=1), first, times.max())
    last = np.searchsorted(edges, times, side="right") - 1
    probability = np.zeros(len(times))
    for k in range(last.max()):
        rows = np.flatnonzero(last > k)
        probability[rows] += integral(edges[[k]], edges[[k + 1]], rows)
    rows = np.flatnonzero(times > edges[last])
    probability[rows] += integral(edges[last[rows]], times[rows], rows)
    return probability


def accumulated(hazards: Sequence[Hazard], first: float, times: Floats) -> Floats:
    """A0(times) - A0(first), a row for each hazard."""
    return np.array([h.cumulative(times) - h.cumulative(np.array([first])) for h in hazards])


def _panels(hazards: Sequence[Hazard], risks: Floats, first: float, last: float) -> Floats:
    """Edges at the breaks, halved until no cumulative intensity that matters grows too fast."""
    breaks = [time for hazard in hazards for time in hazard.breaks if first < time < last]
    edges, count = np.unique([first, *breaks, last]), 0
    while len(edges) > count:
        count, totals = len(edges), accumulated(hazards, first, edges) * risks[:, None]
        steep = (totals[:, 1:] > np.maximum(GROWTH * totals[:, :-1], NEGLIGIBLE)).any(axis=0)
        edges = np.union1d(edges, (edges[:-1] + edges[1:])[steep] / 2)
    return edges


STATES = ("p00", "p01", "p02", "time_healthy", "time_ill")
TOLERANCE = 1e-7  # of a panel's integral, for a probability
MOST_HALVINGS = 200
SUBJECTS_AT_ONCE = 100
# A panel ends where a cumulative intensity reaches each, so that no narrow peak is overlooked.
LEVELS = (16.0, 1e3, 1e6)


def true_states(intensities: Intensities, covariates: Floats, times: Floats) -> dict[str, Floats]:
    """Each of `STATES` at a time a subject."""
    cases = np.vstack([intensities.predictors(covariates), np.maximum(times, intensities.start)])
    cases, subjects = np.unique(cases, axis=1, return_inverse=True)
    parts = []
    for first in range(0, cases.shape[1], SUBJECTS_AT_ONCE):
        part = cases[:, first : first + SUBJECTS_AT_ONCE]
        states = StateIntegrals(intensities, part[:3], part[3])
        p00, p01 = states.p00(), states.p01()
        p02 = np.maximum(1 - p00 - p01, 0)
        parts.append([p00, p01, p02, states.time_healthy(), states.time_ill()])
    return dict(zip(STATES, np.hstack(parts)[:, subjects.ravel()], strict=True))


@dataclass(frozen=True, eq=False)
class StateIntegrals:
    """For subjects with these linear `predictors` (transitions x subjects), each at its time."""

    model: Intensities
    predictors: Floats
    times: Floats

    def p00(self) -> Floats:
        """The probability of being healthy."""
        return self._survival(self._leaving(slice(None), self.times))

    def p01(self) -> Floats:
        """The probability of being ill and alive."""

        def ill_since(rows: Ints, onsets: Floats) -> Floats:
            return self._ill(rows, onsets, self.times[rows])

        return np.minimum(_integral(ill_since, self._onset_edges(), TOLERANCE), 1)

    def time_healthy(self) -> Floats:
        """The expected time spent healthy."""

        def healthy(rows: Ints, times: Floats) -> Floats:
            return self._survival(self._leaving(rows, times))

        return _integral(healthy, self._onset_edges(), TOLERANCE * self._span)

    def time_ill(self) -> Floats:
        """The expected time spent ill: over the onsets, and over the times after each."""

        def stay(rows: Ints, onsets: Floats) -> Floats:
            rows, since = np.broadcast_to(rows, onsets.shape).ravel(), onsets.ravel()
            before = self._leaving(rows, since)

            def alive(k: Ints, times: Floats) -> Floats:
                return self._density(before[k] + self._dying(rows[k], since[k], times))

            origin = self._origin(since)
            cuts = [origin + time for time in self.model.hazards[2].breaks]
            cuts += [self._time_of(2, rows, level, since) for level in LEVELS]
            edges = self._edges(since, self.times[rows], cuts)
            stays = _integral(alive, edges, TOLERANCE * self._span)
            return (self.model.intensity(0, self.predictors[0, rows], since) * stays).reshape(
                onsets.shape
            )

        return _integral(stay, self._onset_edges(), 10 * TOLERANCE * self._span)

    @property
    def _span(self) -> float:
        return self.model.end - self.model.start

    def _ill(self, rows: Ints, onsets: Floats, times: Floats) -> Floats:
        """The density of falling ill at `onsets` and being alive at `times`."""
        total = self._leaving(rows, onsets) + self._dying(rows, onsets, times)
        return self.model.intensity(0, self.predictors[0, rows], onsets) * self._density(total)

    def _leaving(self, rows: Ints | slice, times: Floats) -> Floats:
        start = np.array([self.model.start])
        a01, a02 = (self.model.exposure(h, self.predictors[h, rows], start, times) for h in (0, 1))
        return a01 + a02

    def _dying(self, rows: Ints, onsets: Floats, times: Floats) -> Floats:
        return self.model.exposure(2, self.predictors[2, rows], onsets, times, self._origin(onsets))

    def _origin(self, onsets: Floats) -> Floats | float:
        return onsets if self.model.clock == "onset" else 0.0

    def _survival(self, total: Floats) -> Floats:
        variance = self.model.frailty
        return np.exp(-np.log1p(variance * total) / variance if variance else -total)

    def _density(self, total: Floats) -> Floats:
        variance = self.model.frailty
        return self._survival(total) / (1 + variance * total) if variance else np.exp(-total)

    def _time_of(self, h: int, rows: Ints | slice, level: float, since: Floats) -> Floats:
        origin = self._origin(since) if h == 2 else 0.0
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            return self.model.time_of(h, self.predictors[h, rows], level, since, origin)

    def _onset_edges(self) -> Floats:
        model, times, everyone = self.model, self.times, slice(None)
        start = np.full(len(times), model.start)
        cuts: list[Floats | float] = [*model.hazards[0].breaks, *model.hazards[1].breaks]
        cuts += [times - t if model.clock == "onset" else t for t in model.hazards[2].breaks]
        for level in LEVELS:
            cuts.append(np.minimum(*(self._time_of(h, everyone, level, start) for h in (0, 1))))
            # Where death follows illness quickly, only the latest onsets are still alive.
            cuts.append(2 * times - self._time_of(2, everyone, level, times))
        return self._edges(start, times, cuts)

    def _edges(self, low: Floats, high: Floats, cuts: list) -> Floats:
        inner = np.broadcast_arrays(low, high, *self.model.changes, *cuts)
        return np.sort(np.clip(inner, low, high), axis=0)


def _integral(f: Callable[[Ints, Floats], Floats], edges: Floats, tolerance: float) -> Floats:
    """One integral for each column of `edges`, by halving panels until their sums settle.

    `f(columns, nodes)` takes nodes x panels, and the column that each panel belongs to.
    """

    def gauss(columns: Ints, low: Floats, high: Floats) -> Floats:
        half = (high - low) / 2
        return half * (WEIGHTS @ f(columns, low + half * (1 + NODES[:, None])))

    panels, columns = np.nonzero(edges[1:] > edges[:-1])
    low, high = edges[panels, columns], edges[panels + 1, columns]
    total, whole = np.zeros(edges.shape[1]), gauss(columns, low, high)
    for _ in range(MOST_HALVINGS):
        if not len(columns):
            break
        middle = (low + high) / 2
        columns, low, high = np.tile(columns, 2), np.append(low, middle), np.append(middle, high)
        halves = gauss(columns, low, high)
        rough = np.tile(np.abs(halves.reshape(2, -1).sum(axis=0) - whole) > tolerance, 2)
        total += np.bincount(columns[~rough], halves[~rough], len(total))
        columns, low, high, whole = columns[rough], low[rough], high[rough], halves[rough]
    return total + np.bincount(columns, whole, len(total))
