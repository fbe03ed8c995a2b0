"""The true probabilities of the three states, and the expected times in them.

With A(u) the cumulative intensity of leaving health by u, and B(u, t) that of dying between an
onset at u and t, they are for someone healthy at the start:

    p00(t) = S(A(t))                                  time_healthy = the integral of p00
    p01(t) = integral of alpha01(u) D(A(u) + B(u, t)) du    time_ill = the integral of p01

S(x) and D(x) are the means of exp(-w x) and w exp(-w x) over the frailty w.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from simstudy.arrays import Floats, Ints
from simstudy.simulate.events import Intensities
from simstudy.simulate.truth import NODES, WEIGHTS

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
