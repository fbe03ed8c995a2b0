"""The test and the interval of a frailty's variance, which cannot be below zero.

Without a frailty, the estimate is 0 half of the time. The likelihood ratio statistic is then 0 or
chi-squared on one degree of freedom, with equal chances. Near that bound an estimate is far from
normal, so the interval comes from the profile likelihood.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import ndtr

from simstudy.analysis._final_model import SOLVER, FinalModel
from simstudy.analysis.coefficients import Analysis
from simstudy.arrays import Floats
from simstudy.cohort.sample import Sample
from simstudy.model.inference.intervals import Z95
from simstudy.model.inference.refit import maximize
from simstudy.model.likelihoods.base import Evaluation, Likelihood
from simstudy.model.regression import Point
from simstudy.model.solvers.base import Solution, starting

LARGEST = 100.0  # an upper limit beyond this is reported as infinite


def boundary_p(statistic: float) -> float:
    """Half the chi-squared tail; 1 for an estimate at the bound."""
    return float(ndtr(-np.sqrt(statistic))) if statistic > 0 else 1.0 + 0 * statistic


def frailty_statistic(model: FinalModel) -> float:
    """The likelihood ratio statistic for adding a frailty to a model without one."""
    null = model.with_frailty()
    if null.gradient[null.regression.theta.stop - 1] <= 0:
        return 0.0
    best = maximize(Solution(null), SOLVER).point
    return max(2 * (best.loglik - best.regression.at(null.x).loglik), 0.0)  # on the same nodes


@np.errstate(all="ignore")
def frailty_table(analysis: Analysis, sample: Sample) -> pd.DataFrame | None:
    """One row: the `variance`, its 95% limits, and the test of no frailty. None without one."""
    estimate = analysis.estimate
    if not estimate.family.frailty:
        return None
    row = {"variance": estimate.extra[0]} | dict.fromkeys(("lower", "upper", "statistic"), np.nan)
    if analysis.refitted:
        row |= _profile(FinalModel.of(analysis, sample).with_frailty())
    return pd.DataFrame([row | {"p": boundary_p(row["statistic"])}])


def _profile(best: Point) -> dict[str, float]:
    block, place = best.regression, best.regression.theta.stop - 1
    fitted = {float(best.x[place]): np.delete(best.x, place)}

    @cache
    def root(v: float) -> float:
        """Of the likelihood ratio statistic for the variance v."""
        if v == best.x[place]:
            return 0.0
        nearest = fitted[min(fitted, key=lambda known: abs(known - v))]
        held = block.on(_HeldVariance(block.likelihood, v))
        point = maximize(starting(held, nearest), SOLVER).point
        fitted[v] = point.x
        return float(np.sqrt(2 * max(best.loglik - point.loglik, 0)))

    def limit(inside: float, outside: float) -> float:
        return brentq(lambda v: root(v) - Z95, inside, outside, xtol=1e-4, rtol=1e-3)

    peak = float(best.x[place])
    beyond = 1.5 * peak + 0.2
    while root(beyond) < Z95 and beyond < LARGEST:
        beyond *= 2
    return {
        "lower": limit(peak, 0.0) if root(0.0) > Z95 else 0.0,
        "upper": limit(peak, beyond) if root(beyond) >= Z95 else np.inf,
        "statistic": root(0.0) ** 2,
    }


class _HeldVariance(Likelihood):
    """A frailty's likelihood as a function of the other parameters."""

    def __init__(self, free: Likelihood, variance: float):
        self._free, self._variance = free, variance
        self.start, self.lower, self.events = free.start[:-1], free.lower[:-1], free.events

    def evaluate(self, theta: Floats, eta: Floats) -> Evaluation:
        whole, place = self._free.evaluate(np.append(theta, self._variance), eta), len(theta)

        def information(designs: Sequence[Floats]) -> Floats:
            return np.delete(np.delete(whole.information(designs), place, 0), place, 1)

        return Evaluation(whole.loglik, whole.d_theta[:-1], whole.d_eta, information)

    def refined(self, theta: Floats, eta: Floats) -> Likelihood:
        finer = self._free.refined(np.append(theta, self._variance), eta)
        return self if finer is self._free else _HeldVariance(finer, self._variance)
