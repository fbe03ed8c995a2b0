"""How well a covariance is itself known, where clusters are few or values were imputed.

Intervals and tests then take a t or an F distribution. Rubin's rules add the variance *between* the
completed copies to their mean variance, and its share of that total is what imputing costs.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc, fdtrc, ndtri, stdtrit

from simstudy.arrays import Floats

LEVEL = 0.95
Z95 = float(ndtri((1 + LEVEL) / 2))


@dataclass(frozen=True, eq=False)
class Freedom:
    """What the degrees of freedom of an estimate's variances follow from.

    Attributes:
        complete: What they would be without missing values: at most the clusters less one.
        copies: The number of imputations.
        between: The part of the covariance that they add.
    """

    complete: float = np.inf
    copies: int = 1
    between: Floats | None = None

    def variance_between(self, gradients: Floats) -> Floats:
        """Of the quantities that have these gradients in the parameters."""
        if self.between is None:
            return np.zeros(np.shape(gradients)[:-1])
        return np.sum(gradients @ self.between * gradients, axis=-1)

    @np.errstate(all="ignore")
    def degrees(self, between: Floats, total: Floats) -> Floats:
        """Barnard and Rubin's, for a `total` variance with that part `between` the copies."""
        if self.copies == 1:
            return np.full(np.shape(total), self.complete)
        share = _share(between, total)
        observed = self.complete * (1 - 2 / (self.complete + 3)) * (1 - share)
        return 1 / (share**2 / (self.copies - 1) + 1 / observed)

    def quantile(self, between: Any = 0.0, total: Any = 1.0) -> Floats | float:
        """How many standard errors the 95% limits lie from the estimate."""
        if self.copies == 1 and self.complete == np.inf:
            return Z95
        return stdtrit(self.degrees(between, total), (1 + LEVEL) / 2)

    def margin(self, between: Floats, total: Floats) -> Floats:
        """How far the 95% limits lie from an estimate with these variances."""
        return self.quantile(between, total) * np.sqrt(total)

    def missing_information(self, between: Floats, total: Floats) -> Floats:
        """The fraction of it, as mice gives it."""
        share = _share(between, total)
        return share + (1 - share) * 2 / (self.degrees(between, total) + 3)


CERTAIN = Freedom()


def _share(between: Floats, total: Floats) -> Floats:
    return np.clip(between / np.maximum(total, 1e-300), 0, 0.999)


def p_of_statistic(statistic: float, terms: int, degrees: float) -> float:
    """That of a chi-squared statistic, whose variance has these `degrees` of freedom."""
    if degrees == np.inf:
        return float(chdtrc(terms, statistic))
    left = degrees - terms + 1  # as for Hotelling's statistic
    return float(fdtrc(terms, left, statistic * left / (degrees * terms))) if left > 0 else np.nan
