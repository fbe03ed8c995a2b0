"""Pointwise 95% intervals for predictions and intensities.

They are by the delta method, and then widened for the baseline parameters that the covariance
leaves out, such as spline weights at zero.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit, logit

from simstudy.arrays import Floats
from simstudy.model.baselines.base import theta_slices
from simstudy.model.inference import _gradients
from simstudy.model.inference.intervals import Z95
from simstudy.model.inference.refit import Estimate

STEP = _gradients.STEP


def prediction_intervals(
    estimate: Estimate,
    covariates: Sequence[Floats],
    start: Floats,
    horizon: Floats,
    onset: Floats | float | None = None,
) -> dict[str, Floats]:
    """Each quantity of `Forecast`, with `_lower` and `_upper` from the logit scale."""
    runs = _gradients.prediction_gradients(estimate, covariates, start, horizon, onset)
    chunks = [_intervals(estimate, forecast.span, *found) for forecast, *found in runs]
    return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}


def intensity_band(
    estimate: Estimate, transition: int, times: Floats
) -> tuple[Floats, Floats, Floats]:
    """A transition's intensity at the covariates' means, with limits from the log scale.

    `times` are on the transition's own clock.
    """
    intensity, own = estimate.intensities[transition], theta_slices(estimate.baselines)[transition]
    value, jacobian = intensity.baseline.intensity_curve(np.asarray(times, dtype=float))(
        intensity.theta
    )
    error = _standard_error(jacobian.T, estimate.covariance[own, own])
    gradient = np.zeros((len(value), len(estimate.parameters)))
    gradient[:, own] = jacobian.T
    with np.errstate(over="ignore"):
        factor = np.exp(Z95 * error / np.where(value > 0, value, np.inf))
        lower, upper = _widened(estimate, value, value / factor, value * factor, gradient)
    return value, np.maximum(lower, 0), upper


def _widened(
    estimate: Estimate, value: Floats, lower: Floats, upper: Floats, gradient: Floats
) -> tuple[Floats, Floats]:
    """Limits that also allow for `estimate.departures`. They are not clipped to any range.

    On each side, the margin and the largest move that a departure makes are added in squares, as
    independent errors are. `gradient` has a line for each value, and a column for each parameter.
    """
    if estimate.departures is None or not len(estimate.departures):
        return lower, upper
    moves = gradient @ estimate.departures.T
    down, up = moves.min(axis=-1, initial=0), moves.max(axis=-1, initial=0)
    return value - np.hypot(value - lower, down), value + np.hypot(upper - value, up)


def _intervals(
    estimate: Estimate, span: Floats, values: dict[str, Floats], gradients: dict[str, Floats]
) -> dict[str, Floats]:
    columns = {}
    for name, value in values.items():
        whole = np.maximum(span, 1e-300) if name.startswith("time") else 1.0
        share = np.clip(value / whole, 1e-12, 1 - 1e-12)
        error = _standard_error(gradients[name], estimate.covariance)
        margin = Z95 * error / whole / (share * (1 - share))
        # Limits are offsets from the value, so that a certain 0 or 1 keeps itself as both.
        lower, upper = (
            value + whole * (expit(logit(share) + sign * margin) - expit(logit(share)))
            for sign in (-1, 1)
        )
        limits = _widened(estimate, value, lower, upper, gradients[name])
        columns[name] = value
        for side, limit in zip(("lower", "upper"), limits, strict=True):
            columns[f"{name}_{side}"] = np.clip(limit, 0, np.maximum(whole, value))
    return columns


def _standard_error(gradient: Floats, covariance: Floats) -> Floats:
    return np.sqrt(np.maximum(np.sum(gradient @ covariance * gradient, axis=1), 0))
