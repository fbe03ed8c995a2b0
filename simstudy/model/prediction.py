"""Probabilities and expected times that follow from the transition intensities.

A prediction is for a *row* of covariates, which are held fixed from its `start` to its `horizon`.
Its *quantities* are listed at `Forecast`. They are integrals over the time of onset, like the
likelihood, and use the same quadrature.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from simstudy.arrays import Floats, Ints, concatenated, slices
from simstudy.errors import InputError
from simstudy.model.baselines import Baseline, Clock, once_each
from simstudy.model.compiled import kernel
from simstudy.model.curves import Curve
from simstudy.model.likelihoods.quadrature import Nodes, Spans, exposure_curve

DENSITY = 2.0  # a reported probability must be accurate alone, and not only in a sum
ROWS_AT_ONCE = 250
STEEP = 8.0  # a row with a larger predictor can take a million nodes, and is forecast alone
LIFE_EXPECTANCIES = ("time_alive", "time_alive_if_ill", "time_lost")
AFTER_ONSET = ("p01", "p02", "p11", "time_ill", *LIFE_EXPECTANCIES)  # which depend on 1->2

Thetas = Sequence[Floats]  # the baseline parameters of each transition
Tables = Sequence[Floats]  # the covariates of each transition, as (rows, covariates)
Onset = Floats | float | None  # when each row fell ill, which only the onset clock needs
Quantities = dict[str, Floats]  # a value a row, by the names that `Forecast` lists


@dataclass(frozen=True, eq=False)
class Intensity:
    """alpha(t | z) = alpha0(t; theta) * exp((z - center) @ coefficients), with t on `clock`."""

    baseline: Baseline
    theta: Floats
    coefficients: Floats
    center: Floats | float = 0.0
    clock: Clock = "study"

    def predictor(self, covariates: Floats) -> Floats:
        """The linear predictor of each row of `covariates` (subjects x covariates)."""
        return covariates @ self.coefficients - np.sum(self.center * self.coefficients)


def illness_probability(
    illness: Intensity,
    death: Intensity,
    z01: Floats,
    z02: Floats,
    times: Floats,
    start: float = 0.0,
) -> Floats:
    """F01, the probability that someone healthy at `start` has fallen ill by a time.

    It is the integral from start to t of exp(-A01(start, u) - A02(start, u)) alpha01(u).

    Args:
        illness: The intensity of 0->1.
        death: That of 0->2.
        z01: The covariates of `illness`, as (rows, covariates).
        z02: Those of `death`.
        times: A time for each row.
        start: When all are healthy.
    """
    baselines, thetas = [illness.baseline, death.baseline], [illness.theta, death.theta]
    risks = np.exp([illness.predictor(z01), death.predictor(z02)])
    onsets = Spans(baselines, np.full(len(times), float(start)), times).suited(thetas, risks)
    began = np.full(len(onsets.times), float(start))
    curves = once_each(lambda baseline: onsets.exposure_until(baseline, began), baselines)
    a01, a02 = (curve(theta)[0] for curve, theta in zip(curves, thetas, strict=True))
    r01, r02 = risks.take(onsets.owner, axis=1)
    alpha01 = r01 * illness.baseline.intensity(illness.theta, onsets.times)
    return onsets.integrate(np.exp(-r01 * a01 - r02 * a02) * alpha01)


def state_probabilities(
    intensities: Sequence[Intensity],
    covariates: Tables,
    start: Floats,
    horizon: Floats,
    onset: Onset = None,
) -> Quantities:
    """`Forecast`'s quantities for each row, under the three intensities of the plain model."""
    baselines, thetas = [i.baseline for i in intensities], [i.theta for i in intensities]
    eta = np.array([i.predictor(z) for i, z in zip(intensities, covariates, strict=True)])
    forecast = partial(Forecast, baselines, thetas, clock=intensities[2].clock)
    return quantities(in_runs(forecast, eta, start, horizon, onset))


def quantities(runs: Iterable[tuple[slice, "Forecast"]]) -> Quantities:
    """The quantities of all the rows that `in_runs` has divided."""
    return concatenated([forecast.at(forecast.thetas, forecast.eta) for _, forecast in runs])


def in_runs(
    forecast: Callable[..., "Forecast"],
    eta: Floats,
    start: Floats | float,
    horizon: Floats,
    onset: Onset,
) -> Iterator[tuple[slice, "Forecast"]]:
    """A `forecast` for each of successive runs of rows, to bound the memory of their nodes."""
    start, horizon, onsets = (
        np.broadcast_to(np.asarray(t, dtype=float), eta[0].shape)
        for t in (start, horizon, np.nan if onset is None else onset)
    )
    if not ((start >= 0) & (start <= horizon)).all():
        raise InputError("a prediction needs 0 <= start <= horizon")
    if ((onsets < 0) | (onsets > start)).any():
        raise InputError("a prediction for someone already ill needs 0 <= onset <= start")
    steep = np.flatnonzero((eta > STEEP).any(axis=0))
    firsts = np.r_[np.arange(0, len(start), ROWS_AT_ONCE), steep, steep + 1]
    edges = np.unique(np.r_[firsts, len(start)]).tolist()
    for rows in slices(edges) or [slice(0)]:
        yield rows, forecast(eta[:, rows], start[rows], horizon[rows], onset=onsets[rows])


class Cumulative:
    """A transition's cumulative intensity over each period, between `times` (periods + 1, n)."""

    def __init__(self, baseline: Baseline, times: Floats, start_offsets: Floats | None = None):
        self._curve = exposure_curve(baseline, times[:-1].ravel(), times[1:].ravel(), start_offsets)

    def __call__(self, theta: Floats, risks: Floats) -> Floats:
        return risks * self._curve(theta)[0].reshape(risks.shape)


@dataclass(eq=False)
class Forecast:
    """The quadrature for some rows' predictions, which `at` evaluates.

    The quantities are for a subject who is healthy at `start`, or for p11 ill, and at `horizon`:

        p00, p01, p02            the probabilities of being healthy, ill and dead
        p02_direct               that of having died without illness
        f01                      that of having fallen ill
        p11                      that of still being alive
        time_healthy, time_ill   the expected times spent so, up to the horizon
        time_alive               their sum, which is the life expectancy up to the horizon
        time_alive_if_ill        that of someone ill at `start`
        time_lost                the first of those two less the second

    On the onset clock, the ill have been so since `onset`. Where that is NaN, so is p11, and the
    expected times are for an onset at `start`. `cuts` are the times at which effects change, and
    divide time into periods. `eta` is (3 * periods, rows), with each transition's periods together.
    A frailty replaces the methods `survival` to `outlook`.
    `onset_center` is as in the likelihood, and its slope is the first of `thetas[3]`.
    """

    baselines: Sequence[Baseline]
    thetas: Thetas
    eta: Floats
    start: Floats
    horizon: Floats
    clock: Clock = "study"
    onset: Floats | float = np.nan
    cuts: Sequence[float] = ()
    onset_center: float | None = None

    def __post_init__(self) -> None:
        *leaving, self._dying = self.baselines
        self._markov, self.edges = self.clock == "study", np.r_[-np.inf, self.cuts, np.inf][:, None]
        self._times = times = np.clip(self.edges, self.start, self.horizon)  # (periods + 1, rows)

        # Onset is integrated over each period of each row.
        first, last = times[:-1].ravel(), times[1:].ravel()
        ends = None if self._markov else np.maximum(np.tile(times[1:], len(self.cuts) + 1), last)
        self._steepest = risks = self.risks_for_nodes()
        spans = Spans(self.baselines, first, last, DENSITY, ends, predicts=True)
        self._onsets = onsets = spans.suited(self.thetas[:3], risks.reshape(3, -1))
        self._period, self.row = np.divmod(onsets.owner, max(len(self.start), 1))  # of each node
        self.weights = onsets.weights
        began = first[onsets.owner]
        self._until_horizon = once_each(lambda baseline: Cumulative(baseline, times), leaving)
        self._until_onset = once_each(lambda b: onsets.exposure_until(b, began), leaving)
        self._at_onset = once_each(lambda baseline: baseline.intensity_curve(onsets.times), leaving)

        self._unknown = np.isnan(self.onset) & (not self._markov)
        self.ill_since = np.where(np.isnan(self.onset), self.start, self.onset)
        self._when_ill = times if self._markov else times - self.ill_since  # on the 1->2 clock

    def at(self, thetas: Thetas, eta: Floats, after_onset: bool = True) -> Quantities:
        """The quantities at these parameters, which must be near those the nodes were laid for.

        Those of `AFTER_ONSET` take most of the time, and can be left out.
        """
        risks = self.risks(thetas, eta)
        throughout, healthy, (alpha01, alpha02) = self.leaving(thetas, risks)
        leaves, p00 = self.density(thetas, healthy), self.survival(thetas, throughout)
        f01 = np.minimum(self.integrate(alpha01 * leaves), 1)
        time_healthy = self.integrate(self.survival(thetas, healthy))
        if not after_onset:
            return {"p00": p00, "f01": f01, "time_healthy": time_healthy}

        aging = self.by_onset_age(thetas, self._onsets.times)
        r12 = risks[2][:, self.row] * aging  # (periods, nodes)
        ill = self.after_onset(thetas[2], r12)
        # Time ill is an integral over each period after each onset.
        stays, during = self._stays
        before = (healthy + _before(ill)).ravel()[stays.owner]
        alive = self.density(thetas, before + r12.ravel()[stays.owner] * during(thetas[2])[0])
        stay = stays.integrate(alive).reshape(ill.shape).sum(axis=0)

        p01 = self.integrate(alpha01 * self.density(thetas, healthy + ill.sum(axis=0)))
        time_ill, (p11, if_ill) = self.integrate(alpha01 * stay), self._already_ill(thetas, eta)
        return {
            "p00": p00,
            "p01": p01,
            "p02": np.clip(1 - p00 - p01, 0, 1),
            "p02_direct": np.minimum(self.integrate(alpha02 * leaves), 1),
            "p11": np.where(self._unknown, np.nan, p11),
            "f01": f01,
            "time_healthy": time_healthy,
            "time_ill": time_ill,
            "time_alive": time_healthy + time_ill,
            "time_alive_if_ill": if_ill,
            "time_lost": time_healthy + time_ill - if_ill,
        }

    def _already_ill(self, thetas: Thetas, eta: Floats) -> tuple[Floats, Floats]:
        """p11, and its integral over time."""
        risks = Forecast.risks(self, thetas, eta)[2] * self.by_onset_age(thetas, self.ill_since)
        (nodes, during), count = self._remaining, len(self.start)
        by_period = self._while_ill(thetas[2], risks)
        ahead = _before(by_period).ravel()[nodes.owner]
        ahead += risks.ravel()[nodes.owner] * during(thetas[2])[0]
        alive = self.outlook(thetas, eta, np.r_[by_period.sum(axis=0), ahead])
        return alive[:count], nodes.integrate(alive[count:]).reshape(risks.shape).sum(axis=0)

    def survival(self, thetas: Thetas, cumulative: Floats) -> Floats:
        """The chance of no event, given the cumulative intensity."""
        return np.exp(-cumulative)

    density = survival  # what multiplies the intensity of one event; it differs under a frailty

    def risks(self, thetas: Thetas, eta: Floats) -> Floats:
        """The relative risks (3, periods, rows)."""
        return np.exp(eta).reshape(3, *self._times[1:].shape)

    def risks_for_nodes(self) -> Floats:
        """The relative risks that decide how many nodes each period of each row needs."""
        risks = self.risks(self.thetas, self.eta)
        if not self._markov:  # moving the onset changes the risk of death in later periods too
            first, last = (self.by_onset_age(self.thetas, t) for t in (self.start, self.horizon))
            risks[2] = risks[2].max(axis=0) * np.maximum(first, last)
        return risks

    def outlook(self, thetas: Thetas, eta: Floats, ahead: Floats) -> Floats:
        """The chance that someone ill at the start outlives each cumulative intensity `ahead`."""
        return np.exp(-ahead)

    @cached_property
    def rows_ahead(self) -> Ints:
        """The row of each of those: first every row, and then those of the nodes in time."""
        count = len(self.start)
        return np.r_[np.arange(count), self._remaining[0].owner % max(count, 1)]

    def by_onset_age(self, thetas: Thetas, onset: Floats | float) -> Floats | float:
        """What the age at onset multiplies the intensity of death after illness by."""
        center = self.onset_center
        return 1.0 if center is None else np.exp(thetas[3][0] * (onset - center))

    def leaving(self, thetas: Thetas, risks: Floats) -> tuple[Floats, Floats, list[Floats]]:
        """A01 + A02 up to the horizon and up to each node, and both intensities at each node."""
        a01, a02 = (self._until_horizon[h](thetas[h], risks[h]) for h in (0, 1))
        by_period, owner = a01 + a02, self._onsets.owner
        r = risks[:2].reshape(2, -1)[:, owner]
        within = sum(r[h] * self._until_onset[h](thetas[h])[0] for h in (0, 1))
        alphas = [r[h] * self._at_onset[h](thetas[h])[0] for h in (0, 1)]
        return by_period.sum(axis=0), _before(by_period).ravel()[owner] + within, alphas

    def integrate(self, values: Floats) -> Floats:
        """Each row's integral over onset of a function with these values at the nodes."""
        return self._onsets.integrate(values).reshape(self._times[1:].shape).sum(axis=0)

    @cached_property
    def after_onset(self) -> Cumulative:
        """A12 in each period, for an onset at each node."""
        offsets = self._onsets.offsets if self._markov else None
        if offsets is not None:  # they count in the period of the onset
            offsets = np.ravel(offsets * (np.arange(len(self._times) - 1)[:, None] == self._period))
        return Cumulative(self._dying, self._ill_times, offsets)

    @cached_property
    def _ill_times(self) -> Floats:
        """The 1->2 clock at each edge of a period, or at onset if later: (periods + 1, nodes)."""
        onsets, times = self._onsets, self._times[:, self.row]
        later = np.arange(len(times))[:, None] > self._period
        if self._markov:
            return np.where(later, times, onsets.anchors)
        return later * (times - self._times[1:].ravel()[onsets.owner] + onsets.remaining)

    @cached_property
    def _stays(self) -> tuple[Nodes, Curve]:
        """Nodes in each period after each onset, and the 1->2 baseline's integral up to them."""
        return self._nodes_when_ill(self._ill_times, self._steepest[2][:, self.row])

    @cached_property
    def _while_ill(self) -> Cumulative:
        return Cumulative(self._dying, self._when_ill)

    @cached_property
    def _remaining(self) -> tuple[Nodes, Curve]:
        """The same as `_stays`, for someone ill at the start."""
        risks = Forecast.risks(self, self.thetas, self.eta)[2]
        return self._nodes_when_ill(self._when_ill, np.maximum(risks, self._steepest[2]))

    def _nodes_when_ill(self, edges: Floats, risks: Floats) -> tuple[Nodes, Curve]:
        since, until = edges[:-1].ravel(), edges[1:].ravel()
        # The baseline is read backward from `until`, so that the nodes are graded toward time 0.
        spans = Spans([self._dying], 0 * since, until - since, ends=until[None], predicts=True)
        stays = spans.suited(self.thetas[2:3], risks.reshape(1, -1))
        began = since[stays.owner]
        return stays, self._dying.exposure_curve(began, began + stays.remaining)


def _before(by_period: Floats) -> Floats:
    """For each period, the sum over those before it."""
    return np.vstack([np.zeros(by_period.shape[1]), by_period[:-1].cumsum(axis=0)])


def breslow_illness_probability(
    steps: Sequence[tuple[Floats, Floats]], risks: Floats, times: Floats
) -> Floats:
    """F01 at a time a row, where A01 and A02 are step functions, as Breslow's estimates are.

    `steps` has the increasing times and the sizes of the baseline's jumps, for 0->1 and for 0->2.
    `risks` are the rows' relative risks (2, rows).
    """
    onsets = np.unique(steps[0][0])
    before, through = (
        np.array([np.cumsum([0, *sizes])[np.searchsorted(at, onsets, side)] for at, sizes in steps])
        for side in ("left", "right")
    )
    return _incidence(before, through - before, risks, np.searchsorted(onsets, times, "right"))


@kernel
def _incidence(before: Floats, jumps: Floats, risks: Floats, reached: Ints) -> Floats:
    """Sum over onset times: the fall in exp(-A01 - A02) there, times illness's share of it.

    Unlike the sum of S dA01, this cannot pass 1 where a jump is large.
    """
    total = np.zeros(len(reached))
    for i in range(len(reached)):
        r01, r02 = risks[0, i], risks[1, i]
        for j in range(reached[i]):
            healthy = np.exp(-r01 * before[0, j] - r02 * before[1, j])
            illness, either = r01 * jumps[0, j], r01 * jumps[0, j] + r02 * jumps[1, j]
            total[i] += healthy * illness * _mean_survival(either)
    return total


@kernel
def _mean_survival(x: float) -> float:
    """(1 - exp(-x)) / x, by its series where that is as exact and quicker."""
    if x > 0.01:
        return -np.expm1(-x) / x
    return 1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120 - x / 720))))
