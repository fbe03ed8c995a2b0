"""The gradients of predictions in a model's parameters, by finite differences."""

from collections.abc import Iterator, Sequence

import numpy as np

from simstudy.arrays import Floats
from simstudy.model.baselines.base import theta_slices
from simstudy.model.inference.refit import Estimate
from simstudy.model.inference.uncertainty import STEP
from simstudy.model.prediction import Forecast


def _prediction_gradients(
    estimate: Estimate, covariates: Sequence[Floats], start: Floats, horizon: Floats
) -> Iterator[tuple[Forecast, dict[str, Floats], dict[str, Floats]]]:
    """For successive runs of rows: the forecast, each quantity, and its gradient."""
    runs = estimate.family.forecasts(
        estimate.intensities, estimate.extra, covariates, start, horizon
    )
    for rows, forecast in runs:
        parts = zip(covariates, estimate.centers, estimate.selected, strict=True)
        designs = [(z[rows] - center)[:, mask] for z, center, mask in parts]
        thetas, eta = forecast.thetas, forecast.eta
        values = forecast.at(thetas, eta)
        theta, slices = np.concatenate(thetas), theta_slices(estimate.baselines)
        steps = STEP * np.maximum(np.abs(theta), 1e-3)
        by_theta = [forecast.at([x[own] for own in slices], eta) for x in theta + np.diag(steps)]
        by_eta = [forecast.at(thetas, eta + step[:, None]) for step in STEP * np.eye(3)]
        gradients = {
            name: np.column_stack(
                [(x[name] - value) / step for x, step in zip(by_theta, steps, strict=True)]
                + [
                    z * (x[name] - value)[:, None] / STEP
                    for x, z in zip(by_eta, designs, strict=True)
                ]
            )
            for name, value in values.items()
        }
        yield forecast, values, gradients
