"""Default knots that follow each transition's own events.

The usual three knots stay unless more of them give the fitted model a lower BIC. If some do, AIC
chooses among them: it is the better guide once the shape is known to be hard.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from simstudy.analysis.reduced import ROUGH, Reduced
from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.outcome import Outcome
from simstudy.model.baselines import Baseline, Clock
from simstudy.model.inference.refit import maximize
from simstudy.model.likelihoods.exact import ProportionalHazards
from simstudy.model.regression import Point, Regression
from simstudy.model.solvers.base import starting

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
        observed = np.searchsorted(self.events, times) + np.searchsorted(
            self.events, times, "right"
        )
        return observed / 2 - expected[np.searchsorted(edges, times)]

    @cached_property
    def _risk_sets(self) -> tuple[Floats, Ints]:
        edges = np.unique(np.r_[self.start, self.stop])
        entered, gone = (np.searchsorted(np.sort(t), edges[1:]) for t in (self.start, self.stop))
        return edges, entered - gone


def spells(outcome: Outcome, clock: Clock) -> list[Spells]:
    """Each transition's, with the onsets spread evenly over their intervals.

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


def with_knots(baseline: Baseline, added: Sequence[float] | Floats) -> Baseline:
    """The same family with these knots as well."""
    knots = np.union1d(vars(baseline)["knots"], added)
    return replace(baseline, knots=tuple(knots.tolist()))  # type: ignore[type-var]


def enriched(baseline: Baseline, own: Spells) -> Baseline:
    """The same with knots at up to 8 quantiles of the events, where it has none near.

    They crowd toward both ends, where a wave of events begins and dies away.
    """
    knots, events = vars(baseline)["knots"], len(own.events)
    count = min(round(events ** (1 / 3)), 8)
    shares = (1 - np.cos(np.pi * (np.arange(count) + 0.7) / (count + 0.4))) / 2
    taken = np.searchsorted(own.events, knots[1:-1]) / events
    shares = shares[np.abs(shares[:, None] - taken).min(axis=1, initial=1) > 0.025]
    return with_knots(baseline, own.quantiles(shares, knots[0], knots[-1]))


def follow_events(model: Reduced, free: Sequence[bool]) -> tuple[Baseline, ...]:
    """The model's baselines, with more knots on the `free` transitions that need them."""
    for h, own in enumerate(spells(model.outcome, model.clock)):
        if free[h] and len(own.events) >= FEWEST_EVENTS:
            model = _with_best_knots(model, h, own)
    return model.baselines


def _with_best_knots(model: Reduced, h: int, own: Spells) -> Reduced:
    """Fits to the spells, which are cheap, only propose. The model's own likelihood decides."""
    usual, bic = model.baselines[h], np.log(len(model.outcome))
    proposed = candidates(usual, own)
    if _best(proposed, bic) == usual:
        return model
    tried = {usual: model.refitted({})}

    def best_with(baselines: Sequence[Baseline], price: float) -> Baseline:
        for baseline in baselines:
            if baseline not in tried:
                start = guess(proposed.get(baseline) or own.fit(baseline))
                tried[baseline] = model.refitted({h: (baseline, start)})
        return _best(tried, price)

    # Spread onsets can suggest more than visits can show, and can blur a wave that they do show.
    fewest, most = list(proposed)[1:2] if own.spread else [], _best(proposed, AIC)
    if best_with([*fewest, _best(proposed, bic)], bic) == usual:
        return tried[usual]
    finer = [most, enriched(most, own)] if own.spread else [most]
    return tried[best_with([] if best_with([], AIC) in fewest else finer, AIC)]


def guess(fit: Point) -> Floats:
    """A start for the whole likelihood from a fit to spells: no weight is quite 0."""
    return np.maximum(fit.x, 1e-3 * fit.x.mean())


def candidates(baseline: Baseline, own: Spells) -> dict[Baseline, Point]:
    """Fits with ever more knots, each where observed and expected events are furthest apart."""
    knots, fits = vars(baseline)["knots"], {}
    places = own.quantiles(PLACES, knots[0], knots[-1])
    taken = np.isin(places, knots)
    while True:
        fits[baseline] = point = own.fit(baseline)
        excess = own.excess(baseline, point.x, places) / np.sqrt(len(own.events))
        if taken.all() or taken.sum() >= MOST_ADDED or np.abs(excess).max() < NOISE:
            return fits
        # A gross misfit has both an excess and a lack, and gets a knot for each.
        ends = [np.where(taken, -np.inf, side).argmax() for side in (excess, -excess)]
        worst = max(ends, key=lambda place: abs(excess[place]))
        added = [place for place in ends if place == worst or abs(excess[place]) > GROSS]
        taken[added] = True
        baseline = with_knots(baseline, places[added])


def _best(fits: Mapping[Baseline, Point | Reduced], price: float) -> Baseline:
    return min(fits, key=lambda baseline: price * len(baseline.lower) - 2 * fits[baseline].loglik)
