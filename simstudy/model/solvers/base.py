"""What solvers share: their result, the optimality conditions, and the line search."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from simstudy.arrays import Floats
from simstudy.model.compiled import kernel
from simstudy.model.penalties import PenaltyFunction
from simstudy.model.regression import Point, Regression

MOST_HALVINGS = 40


@dataclass(eq=False, slots=True)
class Solution:
    """Where a solver starts, or has ended.

    Attributes:
        point: The parameters, with their log-likelihood and gradient.
        converged: Whether the optimality conditions hold there, on an accurate quadrature.
        memory: What the solver can reuse, such as a Hessian, for a nearby problem.
        polished: An x one Newton step closer to the optimum, and its predicted log-likelihood.
    """

    point: Point
    converged: bool = False
    memory: Any = None
    polished: tuple[Floats, float] | None = None


class Solver(Protocol):
    """Anything that improves a start until the optimality conditions hold, or it gives up."""

    def __call__(self, penalty: PenaltyFunction, start: Solution) -> Solution:
        """Maximize the log-likelihood of `start.point.regression` less the penalty."""


@np.errstate(all="ignore")
def starting(regression: Regression, x: Floats | None = None) -> Solution:
    """A start at x, or at the default if x is missing or impossible for these data."""
    if x is not None and np.isfinite((point := regression.at(x)).loglik):
        return Solution(point)
    return Solution(regression.at(regression.start))


class Origin(NamedTuple):
    """A stored starting point. Unlike a `Solution`, it keeps no array with a value a subject."""

    regression: Regression
    x: Floats
    memory: Any = None

    def start(self) -> Solution:
        """The likelihood evaluated at x, ready for a solver."""
        return Solution(starting(self.regression, self.x).point, memory=self.memory)


@kernel
def violations(x: Floats, slope: Floats, l1: Floats, lower: Floats, curvature: Floats) -> Floats:
    """How far each parameter is from its optimality (KKT) condition, in standard errors.

    `slope` is the gradient of the differentiable part of the objective. A parameter with
    curvature below 1 is held to the gradient itself, so that a flat direction passes no sooner.
    """
    violation = np.empty(len(x))
    for j in range(len(x)):
        if x[j] <= lower[j]:
            excess = max(slope[j], 0.0)
        elif x[j] == 0:
            excess = max(abs(slope[j]) - l1[j], 0.0)
        else:
            excess = abs(slope[j] - l1[j] * np.sign(x[j]))
        violation[j] = excess / np.sqrt(max(curvature[j], 1.0)) if np.isfinite(slope[j]) else np.inf
    return violation


def advance(
    point: Point, target: Floats, penalty: PenaltyFunction, objective: float
) -> tuple[Point, float] | None:
    """The first of `target`, half way there, a quarter... that does not lower the objective."""
    rounding = 1e-13 * abs(objective) + 1e-12
    for _ in range(MOST_HALVINGS):
        trial = point.regression.at(target)
        reached = trial.loglik - penalty.value(target)
        if objective - rounding <= reached < np.inf:
            return trial, reached
        target = (point.x + target) / 2
    return None
