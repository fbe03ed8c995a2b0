"""Event times from three transition intensities, and the probability of illness that they imply."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from simstudy.arrays import Floats
from simstudy.simulate.generators.base import Streams
from simstudy.simulate.hazards import Hazard
from simstudy.simulate.truth import accumulated, falls_ill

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
