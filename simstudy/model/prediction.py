"""Probabilities and expected times that follow from the transition intensities."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from simstudy.arrays import Floats
from simstudy.errors import InputError
from simstudy.model.baselines import Baseline, Baselines, Clock, Curve, each_transition, once_each
from simstudy.model.likelihoods.quadrature import Nodes, Spans, exposure_curve

DENSITY = 2.0  # a reported probability must be accurate alone, and not only in a sum
ROWS_AT_ONCE = 250
_STEEP = 8.0  # a row with a larger predictor can take a million nodes, and is forecast alone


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
    """F01(t) at a time a subject, for subjects healthy at `start`.

    It is the integral from start to t of exp(-A01(start, u) - A02(start, u)) alpha01(u).
    """
    baselines, thetas = [illness.baseline, death.baseline], [illness.theta, death.theta]
    risks = np.exp([illness.predictor(z01), death.predictor(z02)])
    onsets = Spans(baselines, np.full(len(times), float(start)), times).suited(thetas, risks)
    began = np.full(len(onsets.times), float(start))
    curves = once_each(lambda own: onsets.exposure_until(own, began), baselines)
    a01, a02 = (curve(theta)[0] for curve, theta in zip(curves, thetas, strict=True))
    r01, r02 = risks.take(onsets.owner, axis=1)
    alpha01 = r01 * illness.baseline.intensity(illness.theta, onsets.times)
    return onsets.integrate(np.exp(-r01 * a01 - r02 * a02) * alpha01)


def state_probabilities(
    intensities: Sequence[Intensity],
    covariates: Sequence[Floats],
    start: Floats,
    horizon: Floats,
    onset: Floats | float | None = None,
) -> dict[str, Floats]:
    """`Forecast`'s quantities for each row of the three transitions' covariates, held fixed."""
    chunks = [
        forecast.at(forecast.thetas, forecast.eta)
        for _, forecast in forecasts(intensities, covariates, start, horizon, onset)
    ]
    return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}


def forecasts(
    intensities: Sequence[Intensity],
    covariates: Sequence[Floats],
    start: Floats,
    horizon: Floats,
    onset: Floats | float | None = None,
) -> Iterator[tuple[slice, "Forecast"]]:
    """Forecasts for successive runs of rows, to bound the memory that their nodes take."""
    baselines, thetas = [i.baseline for i in intensities], [i.theta for i in intensities]
    eta = np.array([i.predictor(z) for i, z in zip(intensities, covariates, strict=True)])
    forecast = partial(Forecast, baselines, thetas, clock=intensities[2].clock)
    return in_runs(forecast, eta, start, horizon, onset)


def in_runs(
    forecast: Callable[..., "Forecast"],
    eta: Floats,
    start: Floats | float,
    horizon: Floats,
    onset: Floats | float | None,
) -> Iterator[tuple[slice, "Forecast"]]:
    start, horizon, onsets = (
        np.broadcast_to(np.asarray(t, dtype=float), eta[0].shape)
        for t in (start, horizon, np.nan if onset is None else onset)
    )
    if not ((start >= 0) & (start <= horizon)).all():
        raise InputError("a prediction needs 0 <= start <= horizon")
    if ((onsets < 0) | (onsets > start)).any():
        raise InputError("a prediction for someone already ill needs 0 <= onset <= start")
    steep = np.flatnonzero((eta > _STEEP).any(axis=0))
    firsts = np.r_[np.arange(0, len(start), ROWS_AT_ONCE), steep, steep + 1]
    edges = np.unique(np.r_[firsts, len(start)]).tolist()
    for rows in list(map(slice, edges[:-1], edges[1:])) or [slice(0)]:
        yield rows, forecast(eta[:, rows], start[rows], horizon[rows], onset=onsets[rows])


class Cumulative:
    """A transition's cumulative intensity over each period, between `times` (periods + 1, n)."""

    def __init__(self, baseline: Baseline, times: Floats, start_offsets: Floats | None = None):
        self._curve = exposure_curve(baseline, times[:-1].ravel(), times[1:].ravel(), start_offsets)

    def __call__(self, theta: Floats, risks: Floats) -> Floats:
        return risks * self._curve(theta)[0].reshape(risks.shape)


class Forecast:
    """For a subject healthy at `start` (ill, for p11), at `horizon`:

    p00, p01, p02   the probabilities of being healthy, ill and dead
    p02_direct      of having died without illness
    f01             of having fallen ill
    p11             of still being alive
    time_healthy, time_ill   the expected times spent so, up to the horizon

    On the onset clock, p11 is for someone ill since `onset`, and is NaN where that is.
    `cuts` divide time into periods. `eta` then has a line for each period of each transition.
    """

    def __init__(
        self,
        baseline: Baselines,
        thetas: Floats | Sequence[Floats],
        eta: Floats,
        start: Floats,
        horizon: Floats,
        clock: Clock = "study",
        onset: Floats | float = np.nan,
        *,
        cuts: Sequence[float] = (),
    ):
        self.thetas, self.eta, self.span = list(thetas), eta, horizon - start
        *leaving, self._dying = baselines = each_transition(baseline, 3)
        self._markov, self._edges = clock == "study", np.r_[-np.inf, cuts, np.inf][:, None]
        self._times = times = np.clip(self._edges, start, horizon)  # (periods + 1, rows)

        # Onset is integrated over each period of each row.
        first, last = times[:-1].ravel(), times[1:].ravel()
        ends = None if self._markov else np.maximum(np.tile(times[1:], len(cuts) + 1), last)
        self._steepest = risks = self._risks_for_nodes()
        spans = Spans(baselines, first, last, DENSITY, ends)
        self._onsets = onsets = spans.suited(self.thetas[:3], risks.reshape(3, -1))
        self._period, self._row = np.divmod(onsets.owner, max(len(start), 1))
        u, began = onsets.times, first[onsets.owner]
        self._whole = once_each(lambda own: Cumulative(own, times), leaving)
        self._until_onset = once_each(lambda own: onsets.exposure_until(own, began), leaving)
        self._at_onset = once_each(lambda own: own.intensity_curve(u), leaving)

        origin = 0.0 if self._markov else onset
        self._unknown = np.isnan(start - origin)
        self._already_ill = Cumulative(self._dying, np.nan_to_num(times - origin))

    def at(self, thetas: Floats | Sequence[Floats], eta: Floats) -> dict[str, Floats]:
        """The quantities at these parameters, which must be near those the nodes were laid for."""
        risks = self._risks(thetas, eta)
        whole, healthy, (alpha01, alpha02) = self._leaving(thetas, risks)
        r12 = risks[2][:, self._row]  # (periods, nodes)
        ill = self._after_onset(thetas[2], r12)
        # Time ill is an integral over each period after each onset.
        stays, during = self._stays
        before = (healthy + _before(ill)).ravel()[stays.owner]
        alive = self._density(thetas, before + r12.ravel()[stays.owner] * during(thetas[2])[0])
        stay = stays.integrate(alive).reshape(ill.shape).sum(axis=0)

        leaves, p00 = self._density(thetas, healthy), self._survival(thetas, whole)
        p01 = self._integrate(alpha01 * self._density(thetas, healthy + ill.sum(axis=0)))
        return {
            "p00": p00,
            "p01": p01,
            "p02": np.clip(1 - p00 - p01, 0, 1),
            "p02_direct": np.minimum(self._integrate(alpha02 * leaves), 1),
            "p11": np.where(self._unknown, np.nan, self._p11(thetas, eta)),
            "f01": np.minimum(self._integrate(alpha01 * leaves), 1),
            "time_healthy": self._integrate(self._survival(thetas, healthy)),
            "time_ill": self._integrate(alpha01 * stay),
        }

    def _f01(self) -> Floats:
        """Alone, which spares the integrals after onset."""
        _, healthy, (alpha01, _) = self._leaving(self.thetas, self._risks(self.thetas, self.eta))
        return np.minimum(self._integrate(alpha01 * self._density(self.thetas, healthy)), 1)

    def _survival(self, thetas: Floats | Sequence[Floats], cumulative: Floats) -> Floats:
        """The chance of no event, given the cumulative intensity."""
        return np.exp(-cumulative)

    _density = _survival  # what multiplies the intensity of one event; it differs under a frailty

    def _risks(self, thetas: Floats | Sequence[Floats], eta: Floats) -> Floats:
        """The relative risks (3, periods, rows)."""
        return np.exp(eta).reshape(3, *self._times[1:].shape)

    def _risks_for_nodes(self) -> Floats:
        risks = self._risks(self.thetas, self.eta)
        if not self._markov:  # moving the onset changes the risk of death in later periods too
            risks[2] = risks[2].max(axis=0)
        return risks

    def _p11(self, thetas: Floats | Sequence[Floats], eta: Floats) -> Floats:
        return np.exp(-self._already_ill(thetas[2], self._risks(thetas, eta)[2]).sum(axis=0))

    def _leaving(
        self, thetas: Floats | Sequence[Floats], risks: Floats
    ) -> tuple[Floats, Floats, list[Floats]]:
        """A01 + A02 up to the horizon and up to each node, and both intensities at each node."""
        owner = self._onsets.owner
        whole = self._whole[0](thetas[0], risks[0]) + self._whole[1](thetas[1], risks[1])
        r = risks[:2].reshape(2, -1)[:, owner]
        within = sum(r[h] * self._until_onset[h](thetas[h])[0] for h in (0, 1))
        alphas = [r[h] * self._at_onset[h](thetas[h])[0] for h in (0, 1)]
        return whole.sum(axis=0), _before(whole).ravel()[owner] + within, alphas

    def _integrate(self, values: Floats) -> Floats:
        return self._onsets.integrate(values).reshape(self._times[1:].shape).sum(axis=0)

    @cached_property
    def _ill_times(self) -> Floats:
        """The 1->2 clock at each edge of a period, or at onset if later: (periods + 1, nodes)."""
        onsets, times = self._onsets, self._times[:, self._row]
        later = np.arange(len(times))[:, None] > self._period
        if self._markov:
            return np.where(later, times, onsets._anchors)
        return later * (times - self._times[1:].ravel()[onsets.owner] + onsets.remaining)

    @cached_property
    def _after_onset(self) -> Cumulative:
        offsets = self._onsets.offsets if self._markov else None
        if offsets is not None:  # they count in the period of the onset
            offsets = np.ravel(offsets * (np.arange(len(self._times) - 1)[:, None] == self._period))
        return Cumulative(self._dying, self._ill_times, offsets)

    @cached_property
    def _stays(self) -> tuple[Nodes, Curve]:
        """Nodes in each period after each onset, and the 1->2 baseline's integral up to them."""
        since, until = self._ill_times[:-1].ravel(), self._ill_times[1:].ravel()
        if self._markov:
            spans = Spans([self._dying], since, until)
        else:  # read backward, so that the singular end is graded
            spans = Spans([self._dying], 0 * since, until - since, ends=until[None])
        stays = spans.suited(self.thetas[2:3], self._steepest[2][:, self._row].reshape(1, -1))
        began = since[stays.owner]
        if self._markov:
            return stays, stays.exposure_until(self._dying, began)
        return stays, self._dying.exposure_curve(began, began + stays.remaining)


def _before(by_period: Floats) -> Floats:
    """For each period, the sum over those before it."""
    return np.vstack([np.zeros(by_period.shape[1]), by_period[:-1].cumsum(axis=0)])
