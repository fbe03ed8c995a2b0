"""Knots that follow the events, and the check that the baselines are flexible enough.

Default knots that follow each transition's own events.

The usual three knots stay unless more of them give the fitted model a lower BIC. If some do, AIC
chooses among them: it is the better guide once the shape is known to be hard.

A fit's check of itself: would far more flexible baselines give other state probabilities?

The flexible model has the fit's likelihood, so it respects interval censoring and delayed entry.
It also has the fit's linear predictors, so censoring and entry may depend on the covariates.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress, pairwise
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import chdtrc, gammaincinv

from simstudy.arrays import Bools, Floats, Ints
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.periods import HealthyVisits, Periods
from simstudy.cohort.sample import Sample
from simstudy.cohort_fit.coefficients import Analysis
from simstudy.cohort_fit.variants import family_record
from simstudy.model.baselines import Baseline, Clock, MSpline, theta_slices
from simstudy.model.frailty import origin as frailty_origin
from simstudy.model.likelihoods.exact import ProportionalHazards
from simstudy.model.prediction import Intensity
from simstudy.model.problems import illness_death
from simstudy.model.refit import maximize
from simstudy.model.regression import Point, Regression
from simstudy.model.solvers.base import starting
from simstudy.model.solvers.newton import ProximalNewton
from simstudy.model.variants import Family

DENSITY = 0.5  # of quadrature nodes
ROUGH = ProximalNewton(0.05)  # the log-likelihood is flat at its maximum, so this ranks well
MOST_SUBJECTS = 10_000  # more would not move a mean probability by 0.01
WIDEST_PREDICTOR = 10.0  # beyond this, under separation, a risk is as good as 0 or certain


@dataclass(frozen=True, eq=False)
class Reduced:
    """`eta` is the linear predictors: transitions x subjects, or x periods if there are any.

    Of `intensities`, only the baselines count. `loglik` is the likelihood at them, if `maximized`.
    `extra` are the parameters of the `family`. `held` is the predictors of subjects whose
    covariates stay as at entry: transitions x the periods between the family's cuts x subjects.
    """

    intensities: tuple[Intensity, ...]
    outcome: Outcome
    periods: Periods | None
    eta: Floats
    loglik: float
    maximized: bool = True
    family: Family = field(default=Family(), kw_only=True)
    extra: Floats = field(default_factory=lambda: np.empty(0), kw_only=True)
    visits: HealthyVisits | None = field(default=None, kw_only=True)
    held: Floats | None = field(default=None, kw_only=True)

    @classmethod
    def of(cls, analysis: Analysis, sample: Sample) -> Self:
        """Of a very large sample, only some subjects are taken."""
        estimate, count = analysis.estimate, len(sample.outcome)
        terms = marked(analysis.terms, estimate.selected)
        variant = family_record(sample, estimate, {term for own in terms for term in own})
        family, sources = variant.build(terms), [variant.sources(own) for own in terms]
        sample = thinned(sample, [*terms, *sources])
        parts = zip(estimate.intensities, estimate.centers, estimate.selected, strict=True)
        final = [
            replace(own, coefficients=own.coefficients[mask], center=center[mask])
            for own, center, mask in parts
        ]
        pairs = zip(final, sample.matrices(terms), strict=True)
        eta = np.array([intensity.predictor(z) for intensity, z in pairs])
        kept = eta.clip(-WIDEST_PREDICTOR, WIDEST_PREDICTOR)
        same = count <= MOST_SUBJECTS and np.array_equal(kept, eta)
        maximum = same and analysis.intervals in ("none", "refit", "conditional")
        outcome, periods = sample.outcome, sample.periods
        held = None
        if family.changes and periods:
            held = family.predictors(final, [z[periods.first] for z in sample.matrices(sources)])
            held = held.clip(-WIDEST_PREDICTOR, WIDEST_PREDICTOR)
        return cls(
            estimate.intensities, outcome, periods, kept, estimate.loglik, maximum,
            family=family, extra=estimate.extra, visits=sample.visits, held=held,
        )  # fmt: skip

    @property
    def baselines(self) -> tuple[Baseline, ...]:
        """Each transition's."""
        return tuple(own.baseline for own in self.intensities)

    @property
    def clock(self) -> Clock:
        """That of 1->2."""
        return self.intensities[2].clock

    @property
    def _at_entry(self) -> Floats:
        """`held`, which is `eta` at entry where no effect changes."""
        first = self.periods.first if self.periods else slice(None)
        return self.eta[:, None, first] if self.held is None else self.held

    def refitted(self, others: dict[int, tuple[Baseline, Floats]]) -> "Reduced":
        """With these transitions' baselines replaced, each given with a guess of its parameters.

        Each predictor is a covariate, since its scale shifts a little with the baseline.
        """
        if self.maximized and not others:
            return self
        own = {h: (i.baseline, i.theta) for h, i in enumerate(self.intensities)}
        baselines, thetas = zip(*(own | others).values(), strict=True)
        tables = [eta[:, None] if np.ptp(eta) else np.empty((len(eta), 0)) for eta in self.eta]
        problem = illness_death(
            self.outcome, tables, baselines, None, DENSITY, self.clock, self.periods,
            family=self.family, visits=self.visits,
        )  # fmt: skip
        (block,) = problem.blocks
        start = np.concatenate([*thetas, self.extra, *problem.scales])
        fits = [maximize(starting(block, start), ROUGH)]
        if not fits[0].converged:  # where events are few, a guess can lead the solver astray
            fits.append(maximize(starting(block), ROUGH))
        best = max((fit.point for fit in fits), key=lambda point: point.loglik)
        parts = zip(self.intensities, problem.baselines, theta_slices(baselines), strict=True)
        found = tuple(replace(i, baseline=new, theta=best.x[own]) for i, new, own in parts)
        extra, held = best.x[sum(map(len, thetas)) : block.theta.stop], self.held
        if held is not None:
            scaling = zip(held, problem.centers, problem.coefficients([best.x]), strict=True)
            held = np.array([(own - center.sum()) * slope.sum() for own, center, slope in scaling])
        fitted = replace(self, intensities=found, extra=extra, eta=best.eta, held=held)
        return replace(fitted, loglik=best.loglik, maximized=True)


def marked(terms: Sequence[Sequence[str]], masks: Sequence[Bools]) -> list[list[str]]:
    return [list(compress(own, mask)) for own, mask in zip(terms, masks, strict=True)]


def thinned(sample: Sample, terms: Sequence[Sequence[str]]) -> Sample:
    """Only these terms, of at most `MOST_SUBJECTS` subjects, taken evenly by their outcomes."""
    if (count := len(sample.outcome)) <= MOST_SUBJECTS:
        return sample
    sample = replace(sample, values=sample.values[sorted({t for own in terms for t in own})])
    order = np.lexsort(tuple(vars(sample.outcome).values()))
    return sample.take(order[np.linspace(0, count - 1, MOST_SUBJECTS).astype(int)])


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


QUANTITIES = {"p00": "healthy", "p01": "ill", "p02": "dead", "f01": "ever ill"}
HUGE = 1e18  # its square is still a number in single precision
RISK_GROUPS = 25  # subjects of nearly the same risk of death after illness share one curve
_DRAWS = 4000  # subjects with a frailty each, which gives a mean probability to about 0.003


def mean_probabilities(
    intensities: Sequence[Intensity],
    eta: Floats,
    entry: Floats,
    times: Floats,
    *,
    cuts: Sequence[float] = (),
) -> pd.DataFrame:
    """`QUANTITIES` at each time, averaged over those who have entered by then, healthy.

    `eta` is the linear predictors (transitions x subjects). `times` begin at the first entry, and
    must be close: between two of them, 0->1 and 0->2 keep their ratio and onset is midway.
    With `cuts`, `eta` is transitions x the periods between them x subjects.
    """
    eta = eta.reshape(3, len(cuts) + 1, -1)
    periods = list(pairwise([-np.inf, *cuts, np.inf]))
    a01, a02 = (
        sum(
            _since_entry(own, risk, entry.clip(*period), times.clip(*period))
            for risk, period in zip(risks, periods, strict=True)
        )
        for own, risks in zip(intensities[:2], np.exp(eta[:2]), strict=True)
    )
    leaves = a01 + a02
    healthy = np.exp(-leaves)  # subjects x times; 1 until entry
    share = np.diff(a01) / np.maximum(np.diff(leaves), 1e-30)
    falls_ill = -np.diff(healthy) * share.clip(0, 1)  # subjects x steps

    after = intensities[2]
    onset = (times[:-1, None] + times[1:, None]) / 2
    origin = onset if after.clock == "onset" else 0
    until = np.maximum(times, onset)  # steps x times
    edges = [onset, *(np.clip(cut, onset, until) for cut in cuts), until]
    totals = [after.baseline.cumulative(after.theta, edge - origin) for edge in edges]
    a12 = np.diff(np.broadcast_arrays(*totals), axis=0)  # periods x steps x times
    ill, alike = np.zeros(len(times)), np.lexsort([eta[2, -1], *np.round(2 * eta[2, :-1])])
    for group in np.array_split(alike, min(RISK_GROUPS * (4 if cuts else 1), len(entry))):
        risks = np.exp(eta[2][:, group].mean(axis=1))
        alive = np.exp(-np.tensordot(risks, a12, 1)) * (times > onset)
        ill += falls_ill[group].sum(axis=0) @ alive

    entered = np.sum(entry[:, None] <= times, axis=0)
    p00, p01 = 1 - (1 - healthy).sum(axis=0) / entered, ill / entered
    f01 = np.r_[0, falls_ill.sum(axis=0).cumsum()] / entered
    found = {"p00": p00, "p01": p01, "p02": np.maximum(1 - p00 - p01, 0), "f01": f01}
    return pd.DataFrame(found, pd.Index(times, name="time"))


def _with_frailties(
    intensities: Sequence[Intensity], eta: Floats, entry: Floats, variance: float
) -> tuple[Floats, Floats]:
    """Copies of the subjects, with frailties spread evenly over those of the healthy at entry."""
    if variance < 1e-6:
        return eta, entry
    baselines = [own.baseline for own in intensities]
    zero = np.minimum(frailty_origin(baselines, intensities[2].clock), entry)
    exposures = [own.baseline.exposure_curve(zero, entry)(own.theta)[0] for own in intensities[:2]]
    before = np.sum(np.exp(eta[:2, 0]) * exposures, axis=0)
    copies = np.lexsort([entry, *eta[::-1, 0]]).repeat(-(-_DRAWS // len(entry)))
    shares = (0.5 + (np.sqrt(5) - 1) / 2 * np.arange(len(copies))) % 1
    frailties = variance * gammaincinv(1 / variance, shares) / (1 + variance * before[copies])
    return eta[..., copies] + np.log(np.maximum(frailties, 1e-12)), entry[copies]


def _since_entry(own: Intensity, risk: Floats, entry: Floats, times: Floats) -> Floats:
    """The cumulative intensity from each subject's entry to each time (subjects x times).

    Single precision is ample for a mean, and takes half the time.
    """
    at_entry, at_time = (own.baseline.cumulative(own.theta, t) for t in (entry, times))
    since = np.subtract(at_time, at_entry[:, None], dtype=np.float32).clip(0, HUGE)
    return np.minimum(risk, HUGE).astype(np.float32)[:, None] * since


LARGEST_GAP, LEVEL = 0.03, 0.025  # a warning needs a gap that matters and that is not chance
FEWEST_FOLLOWED = 10  # the curves end when no more subjects than this remain


@dataclass(frozen=True, eq=False)
class Adequacy:
    """How a fit compares with the same model under far more flexible baselines.

    Attributes:
        table: A row a `quantity` and `time`: its mean under the `model` and the `flexible` one,
            and whether the data have `seen` it. Between regular visits, only death is seen.
        baselines: The flexible model's.
        p: The likelihood ratio test's p-value for the fit's baselines against these.
    """

    table: pd.DataFrame
    baselines: tuple[Baseline, ...]
    p: float

    @property
    def gap(self) -> float:
        """The largest difference between the two models' mean probabilities."""
        return float(self._gaps.max())

    @property
    def passed(self) -> bool:
        """False if the gap is both large and beyond chance."""
        return self.gap <= LARGEST_GAP or self.p >= LEVEL

    @property
    def widest(self) -> str:
        """Where the curves are furthest apart, in words."""
        row = self.table.loc[self._gaps.idxmax()]
        return (
            f"the mean probability of being {QUANTITIES[row['quantity']]} at time "
            f"{row['time']:.3g} is {row['model']:.3f} in the model, and {row['flexible']:.3f} with "
            "far more flexible baselines"
        )

    @property
    def _gaps(self) -> pd.Series:
        return (self.table["model"] - self.table["flexible"])[self.table["seen"]].abs()


def check_adequacy(model: Reduced, usual: Sequence[Baseline]) -> Adequacy | None:
    """None if there are too few events. `usual` are M-splines that span each transition's times."""
    outcome, baselines = model.outcome, model.baselines
    at_risk = spells(outcome, model.clock)
    flexible = {
        h: _flexible(vars(baselines[h]).get("knots", vars(usual[h])["knots"]), own)
        for h, own in enumerate(at_risk)
        if len(own.events) >= FEWEST_EVENTS
    }
    if not flexible or outcome.prevalent.all():
        return None
    narrow, wide = model.refitted({}), model.refitted(flexible)
    sizes = [sum(len(own.theta) for own in one.intensities) for one in (narrow, wide)]
    p = chdtrc(max(sizes[1] - sizes[0], 1), 2 * max(wide.loglik - narrow.loglik, 0))

    times, visits = _times(outcome, outcome.entry[~outcome.prevalent].min(), at_risk[:2])
    curves = {"model": _curves(model, times), "flexible": _curves(wide, times)}
    table = pd.DataFrame({name: own.unstack() for name, own in curves.items()})
    table = table.rename_axis(["quantity", "time"]).reset_index()
    table["seen"] = table["time"].isin(visits) | (table["quantity"] == "p02")
    return Adequacy(table, wide.baselines, float(p))


def _curves(model: Reduced, times: Floats) -> pd.DataFrame:
    healthy, cuts = ~model.outcome.prevalent, model.family.cuts
    eta, entry = model._at_entry[..., healthy], model.outcome.entry[healthy]
    if model.family.frailty:
        eta, entry = _with_frailties(model.intensities, eta, entry, model.extra[0])
    return mean_probabilities(model.intensities, eta, entry, times, cuts=cuts)


def _flexible(knots: tuple[float, ...], own: Spells) -> tuple[Baseline, Floats]:
    """A spline with these knots, more at quantiles, and any that exact times still call for."""
    finer = enriched(MSpline(knots), own)
    baseline, fit = (finer, own.fit(finer)) if own.spread else candidates(finer, own).popitem()
    return baseline, guess(fit)


def _times(outcome: Outcome, first: float, at_risk: Sequence[Spells]) -> tuple[Floats, Floats]:
    """A grid that is dense wherever subjects leave the healthy state, and the visits among it."""
    last = np.sort(outcome.time)[-min(FEWEST_FOLLOWED, len(outcome))]
    last = last if last > first else outcome.time.max()
    examined, incident = outcome.left > outcome.entry, outcome.incident
    around_onset = np.r_[outcome.left[incident & examined], outcome.right[incident]]
    visits = np.r_[
        _quantiles(around_onset, np.arange(1, 30) / 30),
        _quantiles(outcome.left[~outcome.ill & examined], np.arange(1, 20) / 20),
    ]
    leaving = [
        _quantiles(own.events, np.r_[0.002, np.arange(1, 20) / 20, 0.995]) for own in at_risk
    ]
    times = np.unique(np.concatenate([np.linspace(first, last, 41), visits, *leaving]))
    return times[(first <= times) & (times <= last)], visits


def _quantiles(times: Floats, shares: Floats) -> Floats:
    return np.quantile(times, shares, method="inverted_cdf") if len(times) else times
