"""Knots that follow each transition's own events.

The usual three stay unless more of them give the fitted model a lower BIC. If some do, AIC chooses
among them: it is the better guide once the shape is known to be hard.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.outcome import Outcome
from simstudy.model.baselines import Baseline, Clock
from simstudy.model.final_model import FinalModel
from simstudy.model.likelihoods.exact import ProportionalHazards
from simstudy.model.refit import ROUGH, maximize
from simstudy.model.regression import Point, Regression
from simstudy.model.solvers import starting

PLACES = np.r_[0.005, np.arange(1, 40) / 40, 0.995]  # the events' quantiles that can be knots
MOST_ADDED = 20
FEWEST_EVENTS = 10  # a transition with fewer keeps its baseline as it is
NOISE = 0.5  # by chance, observed and expected counts part by about this times sqrt(events)
GROSS = 1.0
AIC = 2.0
GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class Spells:
    """The times at risk of one transition, on its own clock, as if every onset were known.

    They are `spread` if some onsets are not, and have been spread over their intervals.
    """

    start: Floats
    stop: Floats
    event: Bools
    spread: bool

    @cached_property
    def events(self) -> Floats:
        """The times of the events, in order."""
        return np.sort(self.stop[self.event])

    def quantiles(self, shares: Floats, first: float, last: float) -> Floats:
        """Distinct event times at these quantiles, strictly between `first` and `last`."""
        times = np.unique(self.events[(shares * len(self.events)).astype(int)])
        return times[(first < times) & (times < last)]

    def fit(self, baseline: Baseline) -> Point:
        """The maximum of the likelihood without covariates."""
        likelihood = ProportionalHazards(baseline, self.start, self.stop, self.event)
        none = np.empty((0, len(self.stop)))
        return maximize(starting(Regression(likelihood, (none,), (np.empty(0),))), ROUGH).point

    def excess(self, baseline: Baseline, theta: Floats, times: Floats) -> Floats:
        """Observed less expected events up to these event times. Of tied ones, half count."""
        edges, at_risk = self._risk_sets
        expected = np.r_[0, np.cumsum(at_risk * np.diff(baseline.cumulative(theta, edges)))]
        before, through = (np.searchsorted(self.events, times, side) for side in ("left", "right"))
        return (before + through) / 2 - expected[np.searchsorted(edges, times)]

    @cached_property
    def _risk_sets(self) -> tuple[Floats, Ints]:
        edges = np.unique(np.r_[self.start, self.stop])
        entered, gone = (np.searchsorted(np.sort(t), edges[1:]) for t in (self.start, self.stop))
        return edges, entered - gone


def spells(outcome: Outcome, clock: Clock) -> list[Spells]:
    """The spells of each transition, with the onsets spread evenly over their intervals.

    Midpoints would pile up between regular visits. The order of the rows does not matter.
    """
    ill, dead = outcome.ill, outcome.dead
    rank = np.argsort(np.lexsort((outcome.entry, dead, outcome.time, outcome.right, outcome.left)))
    within = (outcome.right - outcome.left) * ((0.5 + GOLDEN * rank) % 1)
    leaves = np.where(ill, outcome.left + within, outcome.time)
    origin = leaves[ill] if clock == "onset" else 0
    spread = bool(np.any(leaves != outcome.left))
    return [
        Spells(outcome.entry, leaves, outcome.incident, spread),
        Spells(outcome.entry, leaves, dead & ~ill, spread),
        Spells(leaves[ill] - origin, outcome.time[ill] - origin, dead[ill], spread),
    ]


def _with_knots(baseline: Baseline, added: Sequence[float] | Floats) -> Baseline:
    """The same family with these knots as well."""
    knots = np.union1d(vars(baseline)["knots"], added)
    return replace(baseline, knots=tuple(knots.tolist()))  # type: ignore[type-var]


def enriched(baseline: Baseline, at_risk: Spells) -> Baseline:
    """The same with knots at up to 8 quantiles of the events, where it has none near.

    They crowd toward both ends, where a wave of events begins and dies away.
    """
    knots, events = vars(baseline)["knots"], len(at_risk.events)
    count = min(round(events ** (1 / 3)), 8)
    shares = (1 - np.cos(np.pi * (np.arange(count) + 0.7) / (count + 0.4))) / 2
    taken = np.searchsorted(at_risk.events, knots[1:-1]) / events
    shares = shares[np.abs(shares[:, None] - taken).min(axis=1, initial=1) > 0.025]
    return _with_knots(baseline, at_risk.quantiles(shares, knots[0], knots[-1]))


def follow_events(model: FinalModel, free: Sequence[bool]) -> tuple[Baseline, ...]:
    """A `collapsed` model's baselines, with more knots on the `free` transitions that need them."""
    for h, at_risk in enumerate(spells(model.cohort.outcome, model.clock)):
        if free[h] and len(at_risk.events) >= FEWEST_EVENTS:
            model = _with_best_knots(model, h, at_risk)
    return model.baselines


def _with_best_knots(model: FinalModel, h: int, at_risk: Spells) -> FinalModel:
    """The model with the best knots on transition h.

    Fits to the spells are cheap, and propose knots. The model's full likelihood chooses among them.
    """
    usual, bic = model.baselines[h], np.log(len(model.cohort))
    proposed = candidates(usual, at_risk)
    logliks = {baseline: point.loglik for baseline, point in proposed.items()}
    if _best(logliks, bic) == usual:
        return model
    tried = {usual: model.on_baselines({})}

    def best_with(baselines: Sequence[Baseline], price: float) -> Baseline:
        for baseline in baselines:
            if baseline not in tried:
                start = guess(proposed.get(baseline) or at_risk.fit(baseline))
                tried[baseline] = model.on_baselines({h: (baseline, start)})
        return _best({key: fit.gain_over(tried[usual]) for key, fit in tried.items()}, price)

    # Spread onsets can suggest more than visits can show, and can blur a wave that they do show.
    fewest, most = list(proposed)[1:2] if at_risk.spread else [], _best(logliks, AIC)
    if best_with([*fewest, _best(logliks, bic)], bic) == usual:
        return tried[usual]
    finer = [most, enriched(most, at_risk)] if at_risk.spread else [most]
    return tried[best_with([] if best_with([], AIC) in fewest else finer, AIC)]


def guess(fit: Point) -> Floats:
    """A start for the whole likelihood from a fit to spells: no weight is quite 0."""
    return np.maximum(fit.x, 1e-3 * fit.x.mean())


def candidates(baseline: Baseline, at_risk: Spells) -> dict[Baseline, Point]:
    """Fits with ever more knots, each where observed and expected events are furthest apart."""
    knots, fits = vars(baseline)["knots"], {}
    places = at_risk.quantiles(PLACES, knots[0], knots[-1])
    taken = np.isin(places, knots)
    while True:
        fits[baseline] = point = at_risk.fit(baseline)
        excess = at_risk.excess(baseline, point.x, places) / np.sqrt(len(at_risk.events))
        if taken.all() or taken.sum() >= MOST_ADDED or np.abs(excess).max() < NOISE:
            return fits
        # A gross misfit has both an excess and a lack, and gets a knot for each.
        ends = [np.where(taken, -np.inf, side).argmax() for side in (excess, -excess)]
        worst = max(ends, key=lambda place: abs(excess[place]))
        added = [place for place in ends if place == worst or abs(excess[place]) > GROSS]
        taken[added] = True
        baseline = _with_knots(baseline, places[added])


def _best(logliks: Mapping[Baseline, Any], price: float) -> Baseline:
    """The baseline with the least deviance plus `price` for each of its parameters."""
    return min(logliks, key=lambda baseline: price * len(baseline.lower) - 2 * logliks[baseline])
