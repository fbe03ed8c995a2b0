"""A model's predictions averaged over a cohort, with one covariate set to each level in turn.

The variance of such a mean has two parts: that of the model's parameters, by the delta method, and
that of the cohort's covariates. They are uncorrelated, as the likelihood is conditional on
covariates.
"""

from typing import NamedTuple

import numpy as np

from simstudy.arrays import Floats, Ints, concatenated
from simstudy.cohort.sampling import Sampling
from simstudy.model.freedom import Freedom
from simstudy.model.prediction import AFTER_ONSET, Tables
from simstudy.model.refit import Estimate
from simstudy.model.uncertainty import prediction_gradients, quantity_limits, widened

LARGEST_PREDICTOR = 30.0  # an intensity 1e13 times the average subject's
SUSPECT = 2.0  # a log ratio with a larger standard error is barely known
_UNKNOWN = (np.nan,) * 3


class Estimated(NamedTuple):
    """An estimate with its standard error and 95% limits. NaN stands for what is unknown."""

    estimate: float
    se: float
    lower: float
    upper: float
    fmi: float = np.nan  # the fraction of missing information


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
        sampling: Sampling | None = None,
    ) -> None:
        counts = np.ones(len(start), int) if counts is None else counts
        self._sampling = sampling or Sampling(int(counts.sum()))
        self._shares = self._sampling.weight / self._sampling.weight.sum()  # of each subject
        shares = np.add.reduceat(self._shares, np.cumsum(counts) - counts)  # of each row
        self._estimate, self._has_limits = estimate, has_limits
        self._span = float(shares @ (horizon - start))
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
        """With limits as a prediction has them."""
        mean, (values, gradient) = self._value(quantity), self._means[quantity]
        se, margin, fmi = self._error(values, gradient)
        limits = quantity_limits(self._estimate, quantity, mean, margin, gradient, self._span)
        return Estimated(mean, se, *limits, fmi)

    def _value(self, quantity: str) -> float:
        return np.float64(self._shares @ self._means[quantity].values)

    def difference(self, reference: "Standardized", quantity: str) -> Estimated:
        """This mean less the reference's."""
        mean, base = self._value(quantity), reference._value(quantity)
        return self._contrast(reference, quantity, mean - base, 1.0, 1.0)

    @np.errstate(all="ignore")
    def ratio(self, reference: "Standardized", quantity: str) -> Estimated:
        """This mean over the reference's. Its limits are from the log scale."""
        mean, base = self._value(quantity), reference._value(quantity)
        log = self._contrast(reference, quantity, np.log(mean / base), mean, base)
        ratio, lower, upper = np.exp([log.estimate, log.lower, log.upper])
        return Estimated(ratio, ratio * log.se, lower, upper, log.fmi)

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
        is_vague = self.is_vague(reference, quantity)
        se, margin, fmi = _UNKNOWN if is_vague else self._error(values, gradient)
        limits = widened(self._estimate, value, value - margin, value + margin, gradient)
        return Estimated(value, se, *limits, fmi)

    def _error(self, values: Floats, gradient: Floats) -> tuple[float, float, float]:
        """A mean's standard error, its margin, and its fraction of missing information."""
        if not self._has_limits:
            return _UNKNOWN
        sampling, freedom = self._sampling, self._estimate.freedom
        of_subjects = sampling.variances((self._shares * (values - self._shares @ values))[None])
        between, total = np.ravel(of_subjects) + self._estimate.variances_of(gradient)
        freedom = Freedom(
            min(freedom.complete, sampling.freedom), max(freedom.copies, sampling.copies)
        )
        fmi = float(freedom.missing_information(between, total))
        return np.sqrt(total), float(freedom.margin(between, total)), fmi
