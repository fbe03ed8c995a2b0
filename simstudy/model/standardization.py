"""A model's predictions averaged over a cohort, with one covariate set to each level in turn.

The variance of such a mean has two parts: that of the model's parameters, by the delta method, and
that of the cohort's covariates. They are uncorrelated, as the likelihood is conditional on
covariates.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from simstudy.arrays import Floats, Ints, concatenated
from simstudy.model.prediction import AFTER_ONSET, Tables
from simstudy.model.refit import Z95, Estimate
from simstudy.model.uncertainty import prediction_gradients, widened

LARGEST_PREDICTOR = 30.0  # an intensity 1e13 times the average subject's
SUSPECT = 2.0  # a log ratio with a larger standard error is barely known


class Estimated(NamedTuple):
    """An estimate with its standard error and 95% limits. NaN stands for what is unknown."""

    estimate: float
    se: float
    lower: float
    upper: float


class _Mean(NamedTuple):
    """Each subject's value, and the gradient of their mean in the model's parameters."""

    values: Floats
    gradient: Floats


class Standardized:
    """The means of a cohort at one level. Each row of `tables` stands for `counts` subjects.

    Without `after_onset`, the quantities that depend on death after illness are spared.
    """

    def __init__(
        self,
        estimate: Estimate,
        tables: Tables,
        start: Floats,
        horizon: Floats,
        *,
        has_limits: bool = True,
        after_onset: bool = True,
        counts: Ints | None = None,
    ) -> None:
        counts = np.ones(len(start), int) if counts is None else counts
        shares = counts / counts.sum()
        self._estimate, self._has_limits = estimate, has_limits
        self._span = shares @ (horizon - start)
        by_period = zip(estimate.family.by_period(tables), estimate.selected, strict=True)
        self._terms = [shares @ z[-1][:, mask] for z, mask in by_period]
        values, sums, first = [], [], 0
        runs = prediction_gradients(estimate, tables, start, horizon, after_onset=after_onset)
        for forecast, of_run, gradients in runs:
            rows = slice(first, first := first + len(forecast.start))
            values.append(of_run)
            sums.append([shares[rows] @ gradient for gradient in gradients.values()])
        pairs = zip(concatenated(values).items(), np.sum(sums, axis=0), strict=True)
        self._means = {name: _Mean(v.repeat(counts), gradient) for (name, v), gradient in pairs}

    @np.errstate(all="ignore")
    def mean(self, quantity: str) -> Estimated:
        """Its limits are from the logit scale, on which a time counts as a share of the span."""
        values, gradient = self._means[quantity]
        mean, se = values.mean(), self._error(values, gradient)
        most = self._span if quantity.startswith("time") else 1.0
        share = mean / most
        spreads = np.array([-Z95, Z95]) * se / most / (share * (1 - share))
        lower, upper = most * expit(logit(share) + spreads) if mean else np.zeros(2)
        limits = widened(self._estimate, mean, lower, upper, gradient)
        return Estimated(mean, se, *np.clip(limits, 0, np.maximum(most, mean)))

    def difference(self, reference: "Standardized", quantity: str) -> Estimated:
        """This mean less the reference's."""
        mean, base = (level._means[quantity].values.mean() for level in (self, reference))
        return self._contrast(reference, quantity, mean - base, 1.0, 1.0)

    @np.errstate(all="ignore")
    def ratio(self, reference: "Standardized", quantity: str) -> Estimated:
        """This mean over the reference's. Its limits are from the log scale."""
        mean, base = (level._means[quantity].values.mean() for level in (self, reference))
        log = self._contrast(reference, quantity, np.log(mean / base), mean, base)
        ratio, lower, upper = np.exp([log.estimate, log.lower, log.upper])
        return Estimated(ratio, ratio * log.se, lower, upper)

    def is_vague(self, reference: "Standardized", quantity: str) -> bool:
        """Whether a contrast rests on a barely known ratio, where the delta method fails."""
        estimate, count = self._estimate, 3 if quantity in AFTER_ONSET else 2
        steps = zip(map(np.subtract, self._terms, reference._terms), estimate.betas, strict=True)
        return self._has_limits and any(
            step @ estimate.covariance[k, k] @ step > SUSPECT**2 for step, k in list(steps)[:count]
        )

    def _contrast(
        self, reference: "Standardized", quantity: str, value: float, over: float, base_over: float
    ) -> Estimated:
        """For a `value` that moves as this mean / over - the reference's / base_over."""
        pairs = zip(self._means[quantity], reference._means[quantity], strict=True)
        values, gradient = (ours / over - theirs / base_over for ours, theirs in pairs)
        se = np.nan if self.is_vague(reference, quantity) else self._error(values, gradient)
        limits = widened(self._estimate, value, value - Z95 * se, value + Z95 * se, gradient)
        return Estimated(value, se, *limits)

    def _error(self, values: Floats, gradient: Floats) -> float:
        if not self._has_limits:
            return np.nan
        of_model = max(float(gradient @ self._estimate.covariance @ gradient), 0.0)
        return np.sqrt(of_model + values.var() / max(len(values) - 1, 1))
