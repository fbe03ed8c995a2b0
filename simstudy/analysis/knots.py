"""Default knots that follow each transition's own events.

The usual three knots stay unless more of them have a lower BIC, in the model without covariates.
If some have, AIC chooses among them: it is the better guide once the shape is known to be hard.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.outcome import Outcome
from simstudy.model.baselines import Baseline, Clock
from simstudy.model.likelihoods.exact import ProportionalHazards
from simstudy.model.problems import illness_death
from simstudy.model.refit import maximize
from simstudy.model.regression import Point, Regression
from simstudy.model.solvers.base import starting
from simstudy.model.solvers.newton import ProximalNewton

PLACES = np.r_[0.005, np.arange(1, 40) / 40, 0.995]  # the events' quantiles that can be knots
MOST_ADDED = 20
FEWEST_EVENTS = 20
NOISE = 0.5  # by chance, observed and expected counts part by about this times sqrt(events)
GROSS = 1.0
AIC = 2.0
ROUGH = ProximalNewton()  # the log-likelihood is flat at its maximum, so this ranks knots well
GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class Spells:
    """The times at risk of one transition, on its own clock, as if every onset were known."""

    start: Floats
    stop: Floats
    event: Bools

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
    return [
        Spells(outcome.entry, leaves, outcome.incident),
        Spells(outcome.entry, leaves, dead & ~ill),
        Spells(leaves[ill] - origin, outcome.time[ill] - origin, dead[ill]),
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


def follow_events(
    outcome: Outcome, usual: Sequence[Baseline], free: Sequence[bool], clock: Clock
) -> list[Baseline]:
    """`usual`, with more knots on the `free` transitions that need them, from first to last."""
    chosen, bic = list(usual), np.log(len(outcome))
    none = [np.empty((len(outcome), 0))] * 3
    known: dict[tuple[Baseline, ...], float] = {}

    def loglik(h: int, baseline: Baseline) -> float:
        baselines = (*chosen[:h], baseline, *chosen[h + 1 :])
        if baselines not in known:
            (block,) = illness_death(outcome, none, baselines, clock=clock).blocks
            known[baselines] = maximize(starting(block), ROUGH).point.loglik
        return known[baselines]

    exact = np.all(outcome.left == np.where(outcome.ill, outcome.right, outcome.time))
    for h, own in enumerate(spells(outcome, clock)):
        if not free[h] or len(own.events) < FEWEST_EVENTS:
            continue
        logliks = {baseline: fit.loglik for baseline, fit in candidates(usual[h], own).items()}
        if not exact and _best(logliks, bic) != usual[h]:
            # Spread onsets only propose: the likelihood of what was seen decides.
            proposed = _best(logliks, AIC)
            shortlist = [*list(logliks)[:2], _best(logliks, bic)]
            logliks = {baseline: loglik(h, baseline) for baseline in shortlist}
            if _best(logliks, bic) != usual[h]:  # spreading blurs a wave, so try finer knots too
                logliks |= {one: loglik(h, one) for one in (proposed, enriched(proposed, own))}
        if _best(logliks, bic) != usual[h]:
            chosen[h] = _best(logliks, AIC)
    return chosen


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


def _best(logliks: dict[Baseline, float], price: float) -> Baseline:
    return min(logliks, key=lambda baseline: price * len(baseline.lower) - 2 * logliks[baseline])
