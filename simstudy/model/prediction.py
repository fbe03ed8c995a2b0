"""Probabilities and expected times that follow from the transition intensities."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from simstudy.arrays import Floats
from simstudy.errors import InputError
from simstudy.model.baselines.base import Baseline, Baselines, Clock, each_transition, once_each
from simstudy.model.likelihoods.quadrature import Spans

DENSITY = 2.0  # a reported probability must be accurate alone, and not only in a sum
ROWS_AT_ONCE = 250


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
    curves = once_each(lambda baseline: baseline.cumulative_curve(onsets.times), baselines)
    a01, a02 = (
        curve(theta)[0] - baseline.cumulative(theta, start)
        for curve, baseline, theta in zip(curves, baselines, thetas, strict=True)
    )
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
    start, horizon, onsets = (
        np.broadcast_to(np.asarray(t, dtype=float), eta[0].shape)
        for t in (start, horizon, np.nan if onset is None else onset)
    )
    if not ((start >= 0) & (start <= horizon)).all():
        raise InputError("a prediction needs 0 <= start <= horizon")
    if ((onsets < 0) | (onsets > start)).any():
        raise InputError("a prediction for someone already ill needs 0 <= onset <= start")
    for first in range(0, max(len(start), 1), ROWS_AT_ONCE):
        rows, clock = slice(first, first + ROWS_AT_ONCE), intensities[2].clock
        times = start[rows], horizon[rows]
        yield rows, Forecast(baselines, thetas, eta[:, rows], *times, clock, onsets[rows])


class Forecast:
    """For a subject healthy at `start` (ill, for p11), at `horizon`:

    p00, p01, p02   the probabilities of being healthy, ill and dead
    p02_direct      of having died without illness
    f01             of having fallen ill
    p11             of still being alive
    time_healthy, time_ill   the expected times spent so, up to the horizon

    On the onset clock, p11 is for someone ill since `onset`, and is NaN where that is.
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
    ):
        self.thetas, self.eta, self.span = list(thetas), eta, horizon - start
        *leaving, dying = baselines = each_transition(baseline, 3)
        risks, markov = np.exp(eta), clock == "study"
        ends = None if markov else horizon[None]
        self._onsets = onsets = Spans(baselines, start, horizon, DENSITY, ends).suited(
            self.thetas, risks
        )
        u, began = onsets.times, start[onsets.owner]
        self._whole = once_each(lambda own: own.exposure_curve(start, horizon), leaving)
        self._until_onset = once_each(lambda own: own.exposure_curve(began, u), leaving)
        self._at_onset = once_each(lambda own: own.intensity_curve(u), leaving)

        # The 1->2 clock runs from `since` to `until` between each onset and the horizon.
        since, until = (u, horizon[onsets.owner]) if markov else (0 * u, onsets.remaining)
        self._after_onset = dying.exposure_curve(since, until)
        # Time ill is an integral over that range. Read backward, its singular end is graded.
        spans = Spans([dying], since, until, ends=None if markov else until[None])
        self._stays = stays = spans.suited(self.thetas[2:], risks[2:, onsets.owner])
        reached = stays.times if markov else stays.remaining
        self._during_stay = dying.exposure_curve(since[stays.owner], reached)

        origin = 0.0 if markov else onset
        self._unknown = np.isnan(start - origin)
        self._already_ill = dying.exposure_curve(*np.nan_to_num([start - origin, horizon - origin]))

    def at(self, thetas: Floats | Sequence[Floats], eta: Floats) -> dict[str, Floats]:
        """The quantities at these parameters, which must be near those the nodes were laid for."""
        onsets, stays, risks = self._onsets, self._stays, np.exp(eta)
        r01, r02, r12 = risks[:, onsets.owner]
        a01, a02 = (self._until_onset[h](thetas[h])[0] for h in (0, 1))
        healthy = np.exp(-r01 * a01 - r02 * a02)
        falls_ill = healthy * r01 * self._at_onset[0](thetas[0])[0]
        survives = np.exp(-r12 * self._after_onset(thetas[2])[0])
        stay = stays.integrate(np.exp(-r12[stays.owner] * self._during_stay(thetas[2])[0]))
        p00 = np.exp(-sum(risks[h] * self._whole[h](thetas[h])[0] for h in (0, 1)))
        p01 = onsets.integrate(falls_ill * survives)
        p11 = np.exp(-risks[2] * self._already_ill(thetas[2])[0])
        direct = onsets.integrate(healthy * r02 * self._at_onset[1](thetas[1])[0])
        return {
            "p00": p00,
            "p01": p01,
            "p02": np.clip(1 - p00 - p01, 0, 1),
            "p02_direct": np.minimum(direct, 1),
            "p11": np.where(self._unknown, np.nan, p11),
            "f01": np.minimum(onsets.integrate(falls_ill), 1),
            "time_healthy": onsets.integrate(healthy),
            "time_ill": onsets.integrate(falls_ill * stay),
        }
