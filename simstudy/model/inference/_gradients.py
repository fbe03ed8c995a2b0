"""Predictions and their gradients in a fit's parameters, by forward differences."""

from collections.abc import Iterator, Sequence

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
        parts = zip(covariates, estimate.centers, estimate.selected, strict=True)
        designs = [(z[rows] - center)[:, mask] for z, center, mask in parts]
        yield forecast, *_differences(forecast, designs)


def _differences(
    forecast: Forecast, designs: Sequence[Floats]
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    # Coefficients act through three predictors, so three differences serve for all of them.
    thetas, eta = forecast.thetas, forecast.eta
    values, theta = forecast.at(thetas, eta), np.concatenate(thetas)
    edges = np.cumsum([*map(len, thetas)])[:-1]
    steps = STEP * np.maximum(np.abs(theta), 1e-3)
    by_theta = [forecast.at(np.split(x, edges), eta) for x in theta + np.diag(steps)]
    by_eta = [forecast.at(thetas, eta + step[:, None]) for step in STEP * np.eye(3)]
    return values, {
        name: np.column_stack(
            [(moved[name] - value) / step for moved, step in zip(by_theta, steps, strict=True)]
            + [
                z * (moved[name] - value)[:, None] / STEP
                for moved, z in zip(by_eta, designs, strict=True)
            ]
        )
        for name, value in values.items()
    }
