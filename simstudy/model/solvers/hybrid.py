"""The paper's solver (its section 2.4.2): coefficients and baseline parameters in turn."""

from dataclasses import dataclass

import numpy as np

from simstudy.model.penalties import PenaltyFunction
from simstudy.model.regression import Point
from simstudy.model.solvers import quadratic
from simstudy.model.solvers.base import Solution, advance, violations
from simstudy.model.solvers.quadratic import sweep


@dataclass(frozen=True)
class Hybrid:
    """Stops when parameters change by less than `e_a` and the objective by less than `e_b`.

    Those rules show only that progress has slowed, so the solver also waits for the optimality
    conditions, unless `until_optimal` is false. With `simultaneous`, every coordinate is updated
    from the same gradient instead of from the coordinates before it.
    """

    e_a: float = 1e-5
    e_b: float = 1e-5
    until_optimal: bool = True
    simultaneous: bool = False
    baseline_steps: int = 2
    tolerance: float = 1e-4
    max_iterations: int = 5000

    @np.errstate(all="ignore")  # a trial step may overflow; the line search rejects it
    def __call__(self, penalty: PenaltyFunction, start: Solution) -> Solution:
        """Maximize the log-likelihood less the penalty, from `start`."""
        point, optimal = start.point, False
        objective = point.loglik - penalty.value(point.x)
        for _ in range(self.max_iterations):
            before, objective_before = point.x, objective
            information = point.information()
            point = self._update_coefficients(point, information, penalty)
            for _ in range(self.baseline_steps if point.regression.theta.stop else 0):
                point = _marquardt_step(point, penalty)
            point = point.refined()
            if point.regression.likelihood.exhausted:
                return Solution(point)
            objective = point.loglik - penalty.value(point.x)

            slope = point.gradient - penalty.remainder(point.x)[0]
            lower, curvature = point.regression.lower, np.diag(information).copy()
            violation = violations(
                point.x, slope, penalty.thresholds(point.x, slope), lower, curvature
            )
            optimal = bool(violation.max(initial=0) <= self.tolerance)
            change = np.sum((point.x - before) ** 2)
            stable = abs(objective - objective_before) <= self.e_b * abs(objective_before)
            if change == 0 or (
                change < self.e_a and stable and (optimal or not self.until_optimal)
            ):
                break
        return Solution(point, optimal)

    def _update_coefficients(
        self, point: Point, information: np.ndarray, penalty: PenaltyFunction
    ) -> Point:
        """beta_k <- S(gradient_k + x_kk beta_k, a lambda) / (x_kk + 2 lambda (1 - a)), in turn."""
        beta = slice(point.regression.theta.stop, None)
        target = point.x.copy()
        pull, bend = penalty.remainder(target)
        matrix = information[beta, beta] + np.diag(np.maximum(bend[beta], 0))
        if self.simultaneous:
            matrix = np.diag(np.diag(matrix))
        matrix = quadratic.positive_definite(matrix, target[beta] == 0)
        slope, edges = (point.gradient - pull)[beta], point.regression.terms.among(beta).edges
        sweep(matrix, slope, target[beta], penalty.l1[beta], np.zeros(len(slope)), edges)
        return _toward(point, target, penalty)


def _marquardt_step(point: Point, penalty: PenaltyFunction) -> Point:
    """A Newton step in theta within its bounds, on a Hessian inflated until it is definite."""
    theta = np.arange(point.regression.theta.stop)
    lower, none = point.regression.lower, np.zeros(len(point.x))
    information = point.information(none.astype(bool))
    matrix = quadratic.positive_definite(information, (point.x <= lower)[theta])
    target = quadratic.maximize(matrix, theta, none, point.gradient, point.x, none, lower)
    return _toward(point, target, penalty)


def _toward(point: Point, target: np.ndarray, penalty: PenaltyFunction) -> Point:
    step = advance(point, target, penalty, point.loglik - penalty.value(point.x))
    return point if step is None else step[0]
