"""How far the data let a baseline parameter rise from its bound, by the profile likelihood.

A spline weight at zero has no Wald interval, and the covariance treats it as known. It is raised
instead, with all else refitted, until the log-likelihood has fallen by Z95^2 / 2. The change in the
parameters is a *departure*. Intervals of predictions are widened to allow for each departure.
"""

import copy

import numpy as np

from simstudy.arrays import Floats
from simstudy.model._averaging.profile import baselines_only
from simstudy.model.inference.intervals import Z95
from simstudy.model.inference.refit import Estimate, maximize
from simstudy.model.problems import Problem
from simstudy.model.regression import Point
from simstudy.model.solvers import quadratic
from simstudy.model.solvers.base import Solution
from simstudy.model.solvers.newton import Curvature, ProximalNewton, exact_model

FALL = Z95**2 / 2
CLOSE = 1.3  # a fall within this factor of FALL is reached by interpolation
MOST_FITS, GROWTH = 6, 5.0  # for each parameter; and by how much one fit's rise may exceed the last
LARGEST_RISE = 20.0  # of a cumulative intensity: any more would change no probability
SOLVER = ProximalNewton(tolerance=0.15, max_iterations=20)


def point_of(estimate: Estimate, problem: Problem) -> Point:
    """The likelihood at an estimate. `problem` is the one that it was fitted to, of one block."""
    (block,) = problem.blocks
    x = estimate.parameters * _scale(estimate, problem)
    return block.restricted(estimate.selected).at(x).refined()


@np.errstate(all="ignore")
def departures(estimate: Estimate, problem: Problem) -> Floats:
    """A change of `estimate.parameters` for each one that is at its bound or is not identified.

    There are none unless the estimate is a maximum of this problem's likelihood.
    """
    none, theta = np.empty((0, len(estimate.parameters))), slice(estimate.n_theta)
    if len(problem.blocks) > 1 or not np.isfinite(estimate.covariance).all():
        return none
    lower = problem.blocks[0].likelihood.lower
    unknown = (estimate.parameters[theta] <= lower) | ~estimate.identified[theta]
    if not len(raised := np.flatnonzero(unknown & np.isfinite(lower))):
        return none
    top = point_of(estimate, problem)
    if not abs(top.loglik - estimate.loglik) < FALL / 4:
        return none
    if estimate._inclusion:  # an average over models is a maximum only in the baselines
        top = baselines_only(top)
    model = exact_model(top, top.gradient, np.zeros(len(top.x)))
    found = np.zeros((len(raised), len(estimate.parameters)))
    found[:, : len(top.x)] = [_departure(top, model, int(j)) for j in raised]
    return found / _scale(estimate, problem)


def _departure(top: Point, model: Curvature, j: int) -> Floats:
    """Parameter j's. The profile is searched as a power of the rise, between linear and square."""
    rise, x = _by_quadratic(top, model, j)
    best = np.zeros(len(x))  # the farthest point found within the limit
    within, beyond = 0.0, np.inf
    for _ in range(MOST_FITS):
        point = _raised(top, model, j, rise, x)
        fall, step = top.loglik - point.loglik, point.x - top.x
        power = np.clip(np.nan_to_num(-point.gradient[j] * step[j] / fall), 1, 2)
        factor = (FALL / max(fall, 1e-9)) ** (1 / power) if np.isfinite(fall) else 0.0
        if FALL / CLOSE < fall < FALL * CLOSE:
            return step * factor
        if fall < FALL:
            best, within = step, step[j]
            if within >= LARGEST_RISE:
                break
        else:
            best, beyond = best if within else np.nan_to_num(step) * factor, rise
        rise = min(step[j] * np.clip(factor, 1 / GROWTH, GROWTH), LARGEST_RISE)
        rise = rise if within < rise < beyond else (within + beyond) / 2
        x = top.x + np.nan_to_num(step) * min(rise / step[j], 1)
    return best


def _by_quadratic(top: Point, model: Curvature, j: int) -> tuple[float, Floats]:
    """A first guess of the rise, and of x there, from the information."""
    none, lower = np.zeros(len(top.x)), top.regression.lower.copy()
    rise = 1.0
    for _ in range(MOST_FITS):
        start = top.x.copy()
        start[j] = lower[j] = top.x[j] + rise
        slope = top.gradient - model.matrix[j] * rise
        x = quadratic.maximize(model.matrix, model.working, none, slope, start, none, lower)
        step = x - top.x
        fall = step @ model.matrix @ step / 2 - top.gradient @ step
        if not fall > FALL * 1.1:
            break
        rise *= (FALL / fall) ** 0.6
    return x[j] - top.x[j], x


def _raised(top: Point, model: Curvature, j: int, rise: float, x: Floats) -> Point:
    """The maximum, from near x, among points whose parameter j has risen by this much."""
    likelihood = copy.copy(top.regression.likelihood)
    likelihood.lower = likelihood.lower.copy()
    likelihood.lower[j] = top.x[j] + rise
    regression = top.regression.on(likelihood)
    start = regression.at(np.maximum(x, regression.lower))
    if not start.loglik > top.loglik - 10 * FALL:  # the guess is poor, or even impossible
        plain = regression.at(np.maximum(top.x, regression.lower))
        start = start if start.loglik > plain.loglik else plain
    return maximize(Solution(start, memory=model), SOLVER).point


def _scale(estimate: Estimate, problem: Problem) -> Floats:
    """What turns `estimate.parameters` into a regression's x."""
    scales = [scale[mask] for scale, mask in zip(problem.scales, estimate.selected, strict=True)]
    return np.concatenate([np.ones(estimate.n_theta), *scales])
