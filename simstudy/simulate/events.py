"""Event times from three true intensities, and the true probabilities that follow from them.

The integrals here share no code with the model's, so that a mistake in one cannot hide in the
other. With A(u) the cumulative intensity of leaving health by u, and B(u, t) that of dying between
an onset at u and t, they are for someone healthy at the start:

    F01(t) = integral of alpha01(u) D(A(u)) du
    p00(t) = S(A(t))                                        time_healthy = integral of p00
    p01(t) = integral of alpha01(u) D(A(u) + B(u, t)) du    time_ill = integral of p01

S(x) and D(x) are the means of exp(-w x) and w exp(-w x) over the frailty w. Transitions are
numbered h = 0, 1, 2 for illness, death without illness, and death after illness.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
from numpy.polynomial.legendre import leggauss

from simstudy.arrays import Floats, Ints
from simstudy.cohort.values import listing
from simstudy.simulate.curves import TrueTerm

# Gives each purpose, such as "events", random numbers of its own.
Streams = Callable[[str], np.random.Generator]

STATES = ("p00", "p01", "p02", "time_healthy", "time_ill")
LARGEST_LOG_RISK = 200.0  # keeps a product of a risk and a cumulative intensity finite
NODES, WEIGHTS = leggauss(8)
GROWTH = 4.0  # of a cumulative intensity within a panel, so that exp(-risk * A) is resolved
NEGLIGIBLE = 1e-6  # a panel that holds less than this for everyone is not halved
TOLERANCE = 1e-7  # of a panel's integral, for a probability
MOST_HALVINGS = 200
SUBJECTS_AT_ONCE = 100
# A panel ends where a cumulative intensity reaches each, so that no narrow peak is overlooked.
LEVELS = (16.0, 1e3, 1e6)


class Hazard(Protocol):
    """A baseline intensity alpha0(t), with its integral A0(t). `str` describes it for a report."""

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

    def __str__(self) -> str:
        return f"Weibull shape {self.shape:.3g}, rate {self.rate:.3g}"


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

    def __str__(self) -> str:
        return f"Gompertz level {self.level:.3g}, slope {self.slope:.3g}"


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

    def __str__(self) -> str:
        pieces = zip(self.rates, self.starts, strict=True)
        return listing(f"{rate:.3g} from {start:g}" for rate, start in pieces)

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


class Shift(NamedTuple):
    """A change of effect: transition h gains effect * ((z_j - pivot) 1(t > time) - center)."""

    h: int
    j: int
    time: float
    pivot: float
    effect: float
    center: float


@dataclass(frozen=True, eq=False)
class Intensities:
    """alpha_h(t | z, w) = w * alpha0_h(t) * exp(k(t) * effects[h] . (z - centers[h])).

    `effects` and `centers` have a row for each transition, and a column for each covariate and
    then for each of the `terms`. w is gamma with mean 1 and variance `frailty`, among those
    healthy at `start` or at an earlier `frailty_origin`. Any `shifts` add to the effects.
    k(t) is 1, and `late_effect` from midway between `start` and `end`. If `clock` is
    "onset", alpha0_12 takes the time since onset, while k(t) stays on the study's clock. It
    is then multiplied by exp(slope * (onset - center)), for the slope and center in `onset_age`.
    """

    hazards: tuple[Hazard, ...]
    effects: Floats
    centers: Floats
    start: float
    end: float
    frailty: float = 0.0
    late_effect: float = 1.0
    clock: str = "study"
    onset_age: tuple[float, float] = (0.0, 0.0)
    terms: tuple[TrueTerm, ...] = ()
    shifts: tuple[Shift, ...] = ()
    frailty_origin: float | None = None

    @property
    def changes(self) -> tuple[float, ...]:
        """The times at which the effects change. They divide time into periods."""
        midway = [self._midway] if self.late_effect != 1 else []
        return tuple(sorted({*midway, *(shift.time for shift in self.shifts)}))

    @property
    def _midway(self) -> float:
        return (self.start + self.end) / 2

    def predictors(self, covariates: Floats) -> Floats:
        """The linear predictors, as transitions x periods x subjects."""
        # Summed in a fixed order, where a matrix product would round differently by machine.
        starts = np.array([-np.inf, *self.changes])[:, None]
        predictors = np.zeros((3, len(starts), len(covariates)))
        columns = [*covariates.T, *(term.values(covariates.T) for term in self.terms)]
        for h, j in zip(*np.nonzero(self.effects), strict=True):
            predictors[h] += self.effects[h, j] * (columns[j] - self.centers[h, j])
        for h, j, time, pivot, effect, center in self.shifts:
            predictors[h] += effect * ((columns[j] - pivot) * (starts >= time) - center)
        predictors *= np.where(starts < self._midway, 1, self.late_effect)
        if self.frailty_origin is None:
            return predictors
        # Among those still healthy at the start, w is a smaller multiple of the same gamma.
        behind = self._accumulated(self.frailty_origin, np.array([self.start]))
        return predictors - np.log1p(self.frailty * (behind * _risk(predictors[:2, 0])).sum(axis=0))

    def intensity(self, h: int, predictor: Floats, times: Floats) -> Floats:
        """The intensity of transition h on the study's clock, without the frailty."""
        now = predictor[0]
        for time, later in zip(self.changes, predictor[1:], strict=True):
            now = np.where(times < time, now, later)
        return self.hazards[h].intensity(times) * _risk(now)

    def exposure(self, h: int, predictor: Floats, since: Floats, until: Floats) -> Floats:
        """The integral of transition h's intensity, for subjects at risk of it from `since`."""
        edges = [since, *(np.clip(time, since, until) for time in self.changes), until]
        totals = pairwise(self.hazards[h].cumulative(e - self.origin(h, since)) for e in edges)
        parts = (
            _risk(eta + self._aging(h, since)) * np.maximum(last - first, 0)
            for eta, (first, last) in zip(predictor, totals, strict=True)
        )
        return sum(parts, next(parts))

    @np.errstate(over="ignore", divide="ignore", invalid="ignore")
    def time_of(self, h: int, predictor: Floats, exposure: Floats | float, since: Floats) -> Floats:
        """The time by which the integral from `since` reaches `exposure`; infinite if never."""
        hazard, origin = self.hazards[h], self.origin(h, since)
        spent, rest = hazard.cumulative(since - origin), exposure / _risk(self._aging(h, since))
        total = spent + rest * np.exp(-predictor[0])
        for time, (before, after) in zip(self.changes, pairwise(predictor), strict=True):
            reached = hazard.cumulative(np.maximum(since, time) - origin)
            spent, rest = reached, rest - (reached - spent) * _risk(before)
            total = np.where(rest > 0, spent + rest * np.exp(-after), total)
        return np.maximum(origin + hazard.inverse(total), since)

    def _aging(self, h: int, since: Floats) -> Floats:
        """What the age at onset adds to the log intensity of transition h."""
        slope, center = self.onset_age
        return slope * (since - center) if h == 2 and slope else np.zeros(1)

    def origin(self, h: int, since: Floats) -> Floats | float:
        """Where transition h's clock starts, for subjects at risk of it from `since`."""
        return since if h == 2 and self.clock == "onset" else 0.0

    @np.errstate(over="ignore", divide="ignore", invalid="ignore")
    def draw(self, covariates: Floats, entry: Floats, streams: Streams) -> tuple[Floats, Floats]:
        """Onset and death of subjects healthy at `entry`. Onset is infinite if none by `end`."""
        predictors, n = self.predictors(covariates), len(covariates)
        exposures = streams("events").standard_exponential((3, n))
        if self.frailty:
            # Those who stayed healthy until entry are less frail: the gamma's scale shrinks.
            scale = self.frailty / (1 + self.frailty * self._left_behind(predictors, entry))
            exposures /= scale * streams("frailty").standard_gamma(1 / self.frailty, n)
        onset, direct_death = (self.time_of(h, predictors[h], exposures[h], entry) for h in (0, 1))
        ill = onset < np.minimum(direct_death, self.end)
        later_death = self.time_of(2, predictors[2], exposures[2], np.where(ill, onset, entry))
        return np.where(ill, onset, np.inf), np.where(ill, later_death, direct_death)

    def illness_probability(self, covariates: Floats, times: Floats) -> Floats:
        """F01 at a time a subject, given health at `start`, and averaged over the frailty."""
        predictors, probability = self.predictors(covariates), np.zeros(len(times))
        for first, last, risks in self._periods(predictors):
            before = self._left_behind(predictors, np.full(len(times), first))
            probability += self._falls_ill(risks, before, first, np.clip(times, first, last))
        return np.minimum(probability, 1)

    def states(self, covariates: Floats, times: Floats) -> dict[str, Floats]:
        """Each of `STATES` at a time a subject. Subjects who are alike are integrated once."""
        cases = np.vstack([*self.predictors(covariates), np.maximum(times, self.start)])
        cases, subjects = np.unique(cases, axis=1, return_inverse=True)
        parts = []
        for first in range(0, cases.shape[1], SUBJECTS_AT_ONCE):
            part = cases[:, first : first + SUBJECTS_AT_ONCE]
            states = StateIntegrals(self, part[:-1].reshape(3, -1, part.shape[1]), part[-1])
            p00, p01 = states.p00(), states.p01()
            p02 = np.maximum(1 - p00 - p01, 0)
            parts.append([p00, p01, p02, states.time_healthy(), states.time_ill()])
        return dict(zip(STATES, np.hstack(parts)[:, subjects.ravel()], strict=True))

    def expected(self, quantity: str, covariates: Floats, times: Floats) -> Floats:
        """f01 or one of `STATES`, without the time that the others would take."""
        if quantity == "f01":
            return self.illness_probability(covariates, times)
        states = StateIntegrals(self, self.predictors(covariates), times)
        return 1 - states.p00() - states.p01() if quantity == "p02" else getattr(states, quantity)()

    def _periods(self, predictors: Floats) -> list[tuple[float, float, Floats]]:
        """The spans of time with constant effects, and the relative risks of 0->1 and 0->2."""
        spans = enumerate(pairwise(np.maximum([-np.inf, *self.changes, np.inf], self.start)))
        return [(first, last, _risk(predictors[:2, k])) for k, (first, last) in spans]

    def _accumulated(self, first: float, times: Floats) -> Floats:
        """A0(times) - A0(first), with a row for 0->1 and one for 0->2."""
        start = np.array([first])
        return np.array([h.cumulative(times) - h.cumulative(start) for h in self.hazards[:2]])

    def _left_behind(self, predictors: Floats, times: Floats) -> Floats:
        """A01 + A02 from `start` to each subject's time, without the frailty."""
        parts = [
            risks * self._accumulated(first, np.clip(times, first, last))
            for first, last, risks in self._periods(predictors)
        ]
        return np.sum(parts, axis=(0, 1))

    def _falls_ill(self, risks: Floats, before: Floats, first: float, times: Floats) -> Floats:
        """The chance of onset between `first` and each subject's time, while risks stay constant.

        `risks` (2 x subjects) are those of 0->1 and 0->2, and `before` is A(first). Every study
        needs this for each test subject, so it uses fixed panels where `StateIntegrals` adapts.
        """
        frailty = self.frailty

        def integral(low: Floats, high: Floats, rows: Ints) -> Floats:
            half, (r01, r02) = (high - low) / 2, risks.take(rows, axis=1)
            nodes = low + half * (1 + NODES[:, None])
            a01, a02 = self._accumulated(first, nodes)
            total = before[rows] + r01 * a01 + r02 * a02
            exponent = (1 + 1 / frailty) * np.log1p(frailty * total) if frailty else total
            return r01 * half * (WEIGHTS @ (np.exp(-exponent) * self.hazards[0].intensity(nodes)))

        # Complete panels have the same nodes for everyone; only a subject's last part has its own.
        edges = self._panels(risks.max(axis=1), first, times.max())
        last = np.searchsorted(edges, times, side="right") - 1
        probability = np.zeros(len(times))
        for k in range(last.max()):
            rows = np.flatnonzero(last > k)
            probability[rows] += integral(edges[[k]], edges[[k + 1]], rows)
        rows = np.flatnonzero(times > edges[last])
        probability[rows] += integral(edges[last[rows]], times[rows], rows)
        return probability

    def _panels(self, risks: Floats, first: float, last: float) -> Floats:
        """Edges at the breaks, halved until no cumulative intensity that matters grows too fast."""
        breaks = [time for h in self.hazards[:2] for time in h.breaks if first < time < last]
        edges, count = np.unique([first, *breaks, last]), 0
        while len(edges) > count:
            count, totals = len(edges), self._accumulated(first, edges) * risks[:, None]
            steep = (totals[:, 1:] > np.maximum(GROWTH * totals[:, :-1], NEGLIGIBLE)).any(axis=0)
            edges = np.union1d(edges, (edges[:-1] + edges[1:])[steep] / 2)
        return edges


def _risk(predictor: Floats) -> Floats:
    return np.exp(np.minimum(predictor, LARGEST_LOG_RISK))


@dataclass(frozen=True, eq=False)
class StateIntegrals:
    """For subjects with these `Intensities.predictors`, each at its time."""

    model: Intensities
    predictors: Floats
    times: Floats

    def p00(self) -> Floats:
        """The probability of being healthy."""
        return self._survival(self._leaving(slice(None), self.times))

    def p01(self) -> Floats:
        """The probability of being ill and alive."""

        def ill_since(rows: Ints, onsets: Floats) -> Floats:
            total = self._leaving(rows, onsets) + self._dying(rows, onsets, self.times[rows])
            falls_ill = self.model.intensity(0, self.predictors[0][:, rows], onsets)
            return falls_ill * self._density(total)

        return np.minimum(_integral(ill_since, self._onset_edges(), TOLERANCE), 1)

    def time_healthy(self) -> Floats:
        """The expected time spent healthy."""

        def healthy(rows: Ints, times: Floats) -> Floats:
            return self._survival(self._leaving(rows, times))

        return _integral(healthy, self._onset_edges(), TOLERANCE * self._span)

    def time_ill(self) -> Floats:
        """The expected time spent ill: an integral over the onsets, and the times after each."""
        model = self.model

        def stay(rows: Ints, onsets: Floats) -> Floats:
            rows, since = np.broadcast_to(rows, onsets.shape).ravel(), onsets.ravel()
            before, predictors = self._leaving(rows, since), self.predictors[..., rows]

            def alive(k: Ints, times: Floats) -> Floats:
                return self._density(before[k] + self._dying(rows[k], since[k], times))

            cuts = [model.origin(2, since) + time for time in model.hazards[2].breaks]
            cuts += [model.time_of(2, predictors[2], level, since) for level in LEVELS]
            edges = self._edges(since, self.times[rows], cuts)
            stays = _integral(alive, edges, TOLERANCE * self._span)
            return (model.intensity(0, predictors[0], since) * stays).reshape(onsets.shape)

        return _integral(stay, self._onset_edges(), 10 * TOLERANCE * self._span)

    @property
    def _span(self) -> float:
        return self.model.end - self.model.start

    def _leaving(self, rows: Ints | slice, times: Floats) -> Floats:
        """A(t) in the formulas at the top of this file. The next three are B, S and D."""
        start, predictors = np.array([self.model.start]), self.predictors[:2][..., rows]
        a01, a02 = (self.model.exposure(h, predictors[h], start, times) for h in (0, 1))
        return a01 + a02

    def _dying(self, rows: Ints, onsets: Floats, times: Floats) -> Floats:
        return self.model.exposure(2, self.predictors[2][:, rows], onsets, times)

    def _survival(self, total: Floats) -> Floats:
        variance = self.model.frailty
        return np.exp(-np.log1p(variance * total) / variance if variance else -total)

    def _density(self, total: Floats) -> Floats:
        variance = self.model.frailty
        return self._survival(total) / (1 + variance * total) if variance else np.exp(-total)

    def _onset_edges(self) -> Floats:
        """Edges x subjects, for an integral over the time of onset."""
        model, times, predictors = self.model, self.times, self.predictors
        start = np.full(len(times), model.start)
        cuts: list[Floats | float] = [*model.hazards[0].breaks, *model.hazards[1].breaks]
        cuts += [times - t if model.clock == "onset" else t for t in model.hazards[2].breaks]
        for level in LEVELS:
            ill, dead = (model.time_of(h, predictors[h], level, start) for h in (0, 1))
            cuts.append(np.minimum(ill, dead))
            # Where death follows illness quickly, only the latest onsets are still alive.
            cuts.append(2 * times - model.time_of(2, predictors[2], level, times))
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
    total, coarse = np.zeros(edges.shape[1]), gauss(columns, low, high)
    for _ in range(MOST_HALVINGS):
        if not len(columns):
            break
        middle = (low + high) / 2
        columns, low, high = np.tile(columns, 2), np.append(low, middle), np.append(middle, high)
        halves = gauss(columns, low, high)
        rough = np.tile(np.abs(halves.reshape(2, -1).sum(axis=0) - coarse) > tolerance, 2)
        total += np.bincount(columns[~rough], halves[~rough], len(total))
        columns, low, high, coarse = columns[rough], low[rough], high[rough], halves[rough]
    return total + np.bincount(columns, coarse, len(total))
