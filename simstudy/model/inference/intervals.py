"""95% intervals and p-values for the selected coefficients."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtr, ndtri

from simstudy.arrays import Floats, Ints
from simstudy.model.inference.refit import Estimate

LEVEL = 0.95
Z95 = float(ndtri((1 + LEVEL) / 2))


class CoefficientIntervals(NamedTuple):
    """For each transition, a value for every covariate: NaN where there is no standard error."""

    lower: tuple[Floats, ...]
    upper: tuple[Floats, ...]
    p: tuple[Floats, ...]


def small_sample_errors(estimate: Estimate, events: Ints) -> tuple[Floats, ...]:
    """Standard errors times sqrt(d / (d - k)), for a transition of d events and k coefficients.

    The information understates the variance where there are few events a coefficient.
    """
    parts = zip(estimate.standard_errors, estimate.selected, np.maximum(events, 1), strict=True)
    return tuple(se * np.sqrt(d / max(d - mask.sum(), 1)) for se, mask, d in parts)


def wald(estimate: Estimate, errors: tuple[Floats, ...] | None = None) -> CoefficientIntervals:
    """Valid if the covariates were chosen without these subjects."""
    pairs = zip(estimate.coefficients, errors or estimate.standard_errors, strict=True)
    rows = [(b - Z95 * se, b + Z95 * se, 2 * ndtr(-np.abs(b) / se)) for b, se in pairs]
    return CoefficientIntervals(*zip(*rows, strict=True))


def conditional(
    estimate: Estimate, errors: tuple[Floats, ...], thresholds: tuple[Floats, ...]
) -> CoefficientIntervals:
    """Valid if each covariate was selected because the size of its estimate passed a threshold."""
    rows = []
    for b, se, own in zip(estimate.coefficients, errors, thresholds, strict=True):
        lower, upper, p = np.full((3, len(b)), np.nan)
        for j in np.flatnonzero(np.isfinite(se)):
            lower[j], upper[j], p[j] = truncated_normal_interval(b[j] / se[j], own[j] / se[j])
        rows.append((lower * se, upper * se, p))
    return CoefficientIntervals(*zip(*rows, strict=True))


def truncated_normal_interval(z: float, threshold: float) -> tuple[float, float, float]:
    """Limits for the mean of a unit normal Z that is seen only if |Z| >= threshold, and its p.

    They are the means under which z is the 97.5% and the 2.5% quantile of what can be seen.
    """
    if z < 0:
        lower, upper, p = truncated_normal_interval(-z, threshold)
        return -upper, -lower, p
    # Selection is by likelihood ratio, which z can fall just short of.
    threshold = min(threshold, z)

    def beyond(mean: float) -> float:
        seen = np.logaddexp(log_ndtr(mean - threshold), log_ndtr(-mean - threshold))
        return float(np.exp(log_ndtr(mean - z) - seen))

    lower, upper = (
        brentq(lambda mean, share=share: beyond(mean) - share, -2 * Z95, z + 2 * Z95)
        for share in ((1 - LEVEL) / 2, (1 + LEVEL) / 2)
    )
    return lower, upper, min(2 * beyond(0.0), 1.0)
