"""Probabilities and expected times that follow from the transition intensities."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from simstudy.arrays import Floats
from simstudy.errors import InputError
from simstudy.model.baselines import Baseline
from simstudy.model.quadrature import Spans

DENSITY = 2.0  # a reported probability must be accurate alone, and not only in a sum
ROWS_AT_ONCE = 1000


@dataclass(frozen=True, eq=False)
class Intensity:
    """alpha(t | z) = alpha0(t; theta) * exp((z - center) @ coefficients)."""

    baseline: Baseline
    theta: Floats
    coefficients: Floats
    center: Floats | float = 0.0

    def predictor(self, covariates: Floats) -> Floats:
        """The linear predictor of each row of `covariates` (subjects x covariates)."""
        return covariates @ self.coefficients - np.sum(self.center * self.coefficients)


def illness_probability(
    illness: Intensity, death: Intensity, z01: Floats, z02: Floats, times: Floats
) -> Floats:
    """F01(t), the integral from 0 to t of exp(-A01(u) - A02(u)) alpha01(u), at a time a subject."""
    thetas = np.array([illness.theta, death.theta])
    risks = np.exp([illness.predictor(z01), death.predictor(z02)])
    intervals = Spans(_common_baseline([illness, death]), np.zeros(len(times)), times)
    rule = intervals.rule(intervals.nodes_needed(thetas, risks))
    cumulative = illness.baseline.cumulative_curve(rule.nodes)
    r01, r02 = risks[:, rule.owner]
    healthy = np.exp(-r01 * cumulative(illness.theta)[0] - r02 * cumulative(death.theta)[0])
    return rule.integrate(healthy * r01 * illness.baseline.intensity(illness.theta, rule.nodes))


def state_probabilities(
    intensities: Sequence[Intensity], covariates: Sequence[Floats], start: Floats, horizon: Floats
) -> dict[str, Floats]:
    """`Forecast`'s quantities for each row of the three transitions' covariates."""
    chunks = [
        forecast.at(forecast.thetas, forecast.eta)
        for _, forecast in forecasts(intensities, covariates, start, horizon)
    ]
    return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}


def forecasts(
    intensities: Sequence[Intensity], covariates: Sequence[Floats], start: Floats, horizon: Floats
) -> Iterator[tuple[slice, "Forecast"]]:
    """Forecasts for successive runs of rows, to bound the memory that their nodes take."""
    baseline = _common_baseline(intensities)
    thetas = np.array([intensity.theta for intensity in intensities])
    eta = np.array([i.predictor(z) for i, z in zip(intensities, covariates, strict=True)])
    start, horizon = (
        np.broadcast_to(np.asarray(t, dtype=float), eta[0].shape) for t in (start, horizon)
    )
    if not ((start >= 0) & (start <= horizon)).all():
        raise InputError("a prediction needs 0 <= start <= horizon")
    for first in range(0, max(len(start), 1), ROWS_AT_ONCE):
        rows = slice(first, first + ROWS_AT_ONCE)
        yield rows, Forecast(baseline, thetas, eta[:, rows], start[rows], horizon[rows])


class Forecast:
    """For a subject healthy at `start` (ill, for p11), at `horizon`:

    p00, p01, p02   the probabilities of being healthy, ill and dead
    p02_direct      of having died without illness
    f01             of having fallen ill
    p11             of still being alive
    time_healthy, time_ill   the expected times spent so, up to the horizon
    """

    def __init__(
        self, baseline: Baseline, thetas: Floats, eta: Floats, start: Floats, horizon: Floats
    ):
        self.thetas, self.eta, self.span = thetas, eta, horizon - start
        risks = np.exp(eta)
        self._whole = Spans(baseline, start, horizon, DENSITY)
        self._onsets = onsets = self._whole.rule(self._whole.nodes_needed(thetas, risks))
        self._until_onset = baseline.exposure_curve(start[onsets.owner], onsets.nodes)
        self._at_onset = baseline.intensity_curve(onsets.nodes)
        self._rest = Spans(baseline, onsets.nodes, horizon[onsets.owner])
        self._stays = stays = self._rest.rule(
            self._rest.nodes_needed(thetas[2:], risks[2:, onsets.owner])
        )
        self._since_onset = baseline.exposure_curve(onsets.nodes[stays.owner], stays.nodes)

    def at(self, thetas: Floats, eta: Floats) -> dict[str, Floats]:
        """The quantities at these parameters, which must be near those the nodes were laid for."""
        onsets, stays, risks = self._onsets, self._stays, np.exp(eta)
        a01, a02, a12 = self._whole.exposures(thetas, risks)
        r01, r02, r12 = risks[:, onsets.owner]
        healthy = np.exp(
            -r01 * self._until_onset(thetas[0])[0] - r02 * self._until_onset(thetas[1])[0]
        )
        falls_ill = healthy * r01 * self._at_onset(thetas[0])[0]
        survives = np.exp(-self._rest.exposures(thetas[2:], r12)[0])
        stay = stays.integrate(np.exp(-r12[stays.owner] * self._since_onset(thetas[2])[0]))
        p00, p01 = np.exp(-a01 - a02), onsets.integrate(falls_ill * survives)
        direct = onsets.integrate(healthy * r02 * self._at_onset(thetas[1])[0])
        f01 = onsets.integrate(falls_ill)
        return {
            "p00": p00,
            "p01": p01,
            "p02": np.clip(1 - p00 - p01, 0, 1),
            "p02_direct": np.minimum(direct, 1),
            "p11": np.exp(-a12),
            "f01": np.minimum(f01, 1),
            "time_healthy": onsets.integrate(healthy),
            "time_ill": onsets.integrate(falls_ill * stay),
        }


def _common_baseline(intensities: Sequence[Intensity]) -> Baseline:
    if any(intensity.baseline != intensities[0].baseline for intensity in intensities):
        raise InputError("the intensities of one prediction must share their baseline family")
    return intensities[0].baseline
