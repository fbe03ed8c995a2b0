"""Predictions and their gradients in a fit's parameters, by forward differences."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from simstudy.arrays import Floats
from simstudy.model.inference.refit import Estimate
from simstudy.model.prediction import Forecast

STEP = 1e-6


def prediction_gradients(
    estimate: Estimate,
    covariates: Sequence[Floats],
    start: Floats,
    horizon: Floats,
    onset: Floats | float | None = None,
) -> Iterator[tuple[Forecast, dict[str, Floats], dict[str, Floats]]]:
    """For successive runs of rows: the forecast, its quantities, and their gradients.

    A gradient has a line for each row and a column for each of `estimate.parameters`.
    """
    runs = estimate.family.forecasts(
        estimate.intensities, estimate.extra, covariates, start, horizon, onset
    )
    for rows, forecast in runs:
        tables = estimate.family.by_period([z[rows] for z in covariates])
        parts = zip(tables, estimate.centers, estimate.selected, strict=True)
        designs = [(np.array(z) - center)[..., mask] for z, center, mask in parts]
        yield forecast, *_differences(forecast, designs)


def _differences(
    forecast: Forecast, designs: Sequence[Floats]
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """A design is periods x rows x coefficients. These act through a predictor in each period,
    so one difference in each predictor serves for all of them."""
    thetas, eta = forecast.thetas, forecast.eta
    values, theta = forecast.at(thetas, eta), np.concatenate(thetas)
    edges = np.cumsum([*map(len, thetas)])[:-1]
    steps = STEP * np.maximum(np.abs(theta), 1e-3)
    by_theta = [forecast.at(np.split(x, edges), eta) for x in theta + np.diag(steps)]
    by_eta = [forecast.at(thetas, eta + step[:, None]) for step in STEP * np.eye(len(eta))]
    gradients = {}
    for name, value in values.items():
        in_theta = np.transpose([moved[name] - value for moved in by_theta]) / steps
        in_eta = np.split(np.array([moved[name] - value for moved in by_eta]) / STEP, 3)
        in_beta = map(partial(np.einsum, "pr,prj->rj"), in_eta, designs)
        gradients[name] = np.hstack([in_theta, *in_beta])
    return values, gradients
