"""Predicting the fits at other penalties from one solved fit, without a pass over the data.

About a fit x0 with gradient g and information H, the log-likelihood at x0 + d is near
loglik + g'd - d'Hd / 2. Penalizing that quadratic projects another fit, and so its BIC.
"""

from typing import NamedTuple

import numpy as np

from simstudy.arrays import Floats
from simstudy.model.regression import Point
from simstudy.model.solvers import descent, newton

SPARE = 150  # coefficients at zero that a quadratic has room for, at least
_SPARE_SHARE = 0.05  # and of all, as about so many enter by chance just past a path's best
# A step is taken to be off by LEAST_ERROR + roughness * reach of its length.
LEAST_ERROR = 0.02
LEAST_ROUGHNESS = 0.5
SAFETY = 1.5  # roughness is at least this many times what solved fits have shown
NOISE = 0.01  # standard errors by which two solutions of one problem may differ
SHARE_OF_ONE = 0.2  # of a step's error, what is taken to fall on any one coefficient
MOST_REACH = 0.5  # beyond this, the error grows no faster than the step


class Projection(NamedTuple):
    """The predictions of m fits. `x` is (m, k), for a `Quadratic`'s k penalized coefficients."""

    x: Floats
    deviance: Floats  # -2 loglik
    distance: Floats  # sqrt(d'Hd), the step in standard errors
    reach: Floats  # about the root mean square change in the linear predictors
    stake: Floats  # the error in the deviance, were the step off by its whole length


class Quadratic:
    """The quadratic about `point`, with its unpenalized parameters profiled out."""

    def __init__(self, point: Point):
        block, x = point.regression, point.x
        self.x, self.loglik, self.roughness = x, point.loglik, LEAST_ROUGHNESS
        count = len(block.designs)
        events = np.maximum(block.spread(block.likelihood.events), 1)
        factors = block.strengths([1.0] * count)
        spare = max(SPARE, int(_SPARE_SHARE * len(x)))
        self.memory = newton.exact_model(point, point.gradient, factors * np.sqrt(events), spare)
        working, information = self.memory.working, self.memory.matrix
        penalized = block.penalized[working]
        free = ~penalized & (x > block.lower)[working]
        self._own, self._free, self._lower = working[penalized], working[free], block.lower

        # The free parameters follow a step d by -response d, which leaves a Schur complement.
        rows = information[free]
        self._response = np.linalg.solve(rows[:, free], rows[:, penalized])
        explained = rows[:, penalized].T @ self._response
        self._matrix = np.ascontiguousarray(information[penalized][:, penalized] - explained)
        self._root = np.sqrt(np.maximum(self._matrix.diagonal(), 1e-300))
        self._gradient = point.gradient[self._own]
        self._events, self._factors = events[self._own], factors[self._own]
        self._transitions = block.spread(range(count)).astype(int)[self._own]
        self._terms = block.terms.among(self._own)
        self._forced = np.count_nonzero((x * ~block.penalized)[block.theta.stop :])

    def project(self, mix: float, lambdas: Floats) -> Projection:
        """The elastic net's fit at each row of `lambdas` (fits x transitions)."""
        strengths = lambdas.take(self._transitions, axis=1) * self._factors
        start, gradient = self.x[self._own], self._gradient
        x, slopes = descent.solve_each(
            self._matrix, gradient, start, strengths, mix, self._terms.edges
        )
        steps = x - start
        products = steps * (gradient - slopes)  # d * Hd
        squared = np.abs(products.sum(axis=1))
        pull = (slopes * slopes * (x != 0)) @ self._root**-2  # the penalty's, squared
        return Projection(
            x=x,
            deviance=squared - 2 * (self.loglik + steps @ gradient),
            distance=np.sqrt(squared),
            reach=np.minimum(np.sqrt(np.abs(products @ (1 / self._events))), MOST_REACH),
            stake=squared + 2 * np.sqrt(squared * pull),
        )

    def check(self, projection: Projection, row: int, x: Floats) -> float:
        """Widen the margins if this row's projection missed the solved x by more than they allow.

        Returns the share of that step which is now taken to be in error.
        """
        miss = x[self._own] - projection.x[row]
        error = np.sqrt(abs(miss @ self._matrix @ miss)) - NOISE
        scale = max(projection.distance[row] * projection.reach[row], NOISE)
        self.roughness = max(self.roughness, SAFETY * error / scale)
        return self.roughness * projection.reach[row]

    def bics(self, projection: Projection, price: float) -> tuple[Floats, Floats]:
        """Each fit's projected BIC, and the margin by which the true one may be lower."""
        error = LEAST_ERROR + self.roughness * projection.reach
        doubt = NOISE + SHARE_OF_ONE * error * projection.distance
        sizes = self._terms.sizes(projection.x * self._root)
        selected = (sizes > 0).sum(axis=1)
        doubtful = selected - (sizes > doubt[:, None]).sum(axis=1)
        width = self._terms.widest
        lost = np.minimum(doubtful, width + np.sqrt(width * doubtful))  # some leave, others enter
        bic = projection.deviance + price * (self._forced + selected)
        return bic, NOISE + error * projection.stake + price * lost

    def guess(self, projection: Projection, row: int) -> Floats:
        """All the parameters of one projected fit. None goes more than part way to its bound."""
        x, free = self.x.copy(), self._free
        x[free] -= self._response @ (projection.x[row] - x[self._own])
        x[free] = np.maximum(x[free], 0.3 * self.x[free] + 0.7 * self._lower[free])
        x[self._own] = projection.x[row]
        return x
