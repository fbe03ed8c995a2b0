"""Cox's model for one kind of event: its fit to data, and the value that this converges to.

If hazards are not proportional, that value is an average of the log ratio over time. Its weights
depend on who is at risk, and so on entry and censoring (Struthers and Kalbfleisch, 1986).
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import exprel

from simstudy.arrays import Floats
from simstudy.errors import InputError
from simstudy.model.likelihoods.exact import PartialLikelihood
from simstudy.model.refit import covariance_at, maximize
from simstudy.model.regression import Regression
from simstudy.model.solvers import starting

MOST_STEPS = 50


def coxph(
    time: ArrayLike, event: ArrayLike, covariates: ArrayLike, entry: ArrayLike = 0.0
) -> tuple[Floats, Floats]:
    """Fit Cox's model, with Breslow's rule for ties. It serves in methods and estimands.

    Args:
        time: Each subject's time of the event or of censoring.
        event: True where it is the event.
        covariates: Subjects x covariates.
        entry: When each subject comes under observation.

    Returns:
        The log hazard ratios and their standard errors; NaN for those that the data cannot give.

    Examples:
        >>> import simstudy
        >>> estimates, errors = simstudy.coxph([1, 2, 3], [True, True, False], [[0], [1], [0]])
        >>> estimates.round(3).tolist()
        [0.347]
    """
    times, events, z = (np.asarray(values, float) for values in (time, event, covariates))
    entries = np.broadcast_to(np.asarray(entry, float), times.shape)
    if not (z.ndim == 2 and times.shape == events.shape == z.shape[:1] and np.isfinite(z).all()):
        raise InputError("coxph needs a time, an event and a row of finite covariates a subject")
    if not (np.isin(events, (0, 1)).all() and (entries <= times).all()):
        raise InputError("coxph needs events that are true or false, and times from entry on")
    order, scales = np.argsort(-times), np.where(np.ptp(z, axis=0) > 0, z.std(axis=0), np.inf)
    likelihood = PartialLikelihood(times[order], events[order] == 1, entries[order])
    design = np.ascontiguousarray(((z[order] - z.mean(axis=0)) / scales).T)
    solution = maximize(starting(Regression(likelihood, (design,), (np.ones(len(design)),))))
    covariance, identified = covariance_at(solution.point)
    scales = np.where(identified & solution.converged, scales, np.nan)
    return solution.point.x / scales, np.sqrt(np.diag(covariance)) / scales


class ExpectedCohort:
    """Subjects who are followed from `entry` to `exit`, with expected events in place of real ones.

    Where hazards are proportional, the results are exact however few the pieces are.

    Args:
        cumulative: Gives the subjects' cumulative hazards, as subjects x times, from times that
            are a row for all of them or a column with one for each.
        pieces: Of follow-up, within each of which a hazard counts as constant.
    """

    def __init__(
        self,
        covariates: Floats,
        entry: Floats,
        exit: Floats,
        cumulative: Callable[[Floats], Floats],
        pieces: int,
    ) -> None:
        edges = np.linspace(entry.min(), exit.max(), pieces + 1)
        at_edges, at_entry = cumulative(edges[None, :]), cumulative(entry[:, None])
        hazards, survival = np.diff(at_edges), np.exp(np.minimum(at_entry - at_edges[:, :-1], 0))
        followed = np.diff(np.clip(edges, entry[:, None], exit[:, None]))
        self._z = covariates - covariates.mean(axis=0)
        self._at_risk = followed * survival * exprel(-hazards)  # subjects x pieces, like the next
        self._events = self._at_risk * hazards

    def cox_limit(self) -> Floats:
        """The coefficients at which the expected score of Cox's model is 0."""
        beta = np.zeros(self._z.shape[1])
        for _ in range(MOST_STEPS):
            step = self.influences(beta).sum(axis=0)
            size = np.abs(self._z @ step).max()  # in the log hazard
            if size < 1e-8:
                return beta + step
            beta += step / max(size / 2, 1)
        return beta * np.nan

    def influences(self, beta: Floats) -> Floats:
        """Each subject's part of Newton's step from `beta`: subjects x covariates.

        At the limit, the sum of their squares is its variance from sample to sample.
        """
        z, totals = self._z, self._events.sum(axis=0)
        weights = self._at_risk * np.exp(z @ beta)[:, None]
        weights /= np.maximum(weights.sum(axis=0), 1e-300)
        means, residuals = weights.T @ z, self._events - weights * totals
        information = (z.T * (weights @ totals)) @ z - (means.T * totals) @ means
        scores = z * residuals.sum(axis=1)[:, None] - residuals @ means
        return scores @ np.linalg.pinv(information, 1e-12)
