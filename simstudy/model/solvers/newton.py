"""The default solver: proximal Newton on baseline parameters and coefficients together.

Keeping a solver to points at which the quadrature is accurate.

Nodes stay fixed between reviews, so that the objective is smooth. A solver that goes far on too
few of them can meet a wall, or climb a peak, that the true likelihood does not have.

Sparing a fit the passes over covariates that will not enter (Tibshirani et al., 2012).

A coefficient at zero whose slope is well below its lambda is left out of the solver's steps. One
pass over all covariates then checks that none of those should have entered, so the fit is exact.

The default solver: proximal Newton on baseline parameters and coefficients together.

An information matrix costs several gradients, so it is computed only for a working set of
parameters, reused from fit to fit, and updated by BFGS until progress slows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from simstudy.arrays import Floats, Ints
from simstudy.model import compiled
from simstudy.model.penalties import Grouped, PenaltyFunction
from simstudy.model.regression import Point
from simstudy.model.solvers import quadratic
from simstudy.model.solvers.base import Solution, advance, violations
from simstudy.model.solvers.quadratic import maximize_grouped

FIRST_REVIEW, REVIEW_EVERY = 8, 3  # in steps; most fits of a search end sooner, with a review
SUSPECT_SLOPE = 100.0  # in one row's predictor: a start with so large a slope is reviewed at once
FALSE_GAIN = 1.0  # of log-likelihood that finer nodes take away
MOST_STRAINED_STEPS = 20


class Accuracy:
    """The reviews of one fit.

    Attributes:
        trusted: The last point whose nodes sufficed, or else the start.
        misled: Whether the solver has had to go back to it. Every step is reviewed from then on.
        due: Whether the solver should ask for a review before its next step.
    """

    def __init__(self, start: Point, penalty: PenaltyFunction):
        usual = np.abs(start.evaluation.d_eta).max(initial=0) < SUSPECT_SLOPE
        self.trusted, self._penalty = start if usual else start.refined(), penalty
        self.misled = self.due = False
        self._steps = self._strained_steps = 0

    @property
    def hopeless(self) -> bool:
        """Whether the fit has spent too long where steps are slow and a maximum is unlikely."""
        return self._strained_steps >= MOST_STRAINED_STEPS

    def stepped(self, point: Point) -> None:
        """Count a step to this point."""
        self._steps += 1
        self._strained_steps += point.regression.likelihood.strained
        since_first = self._steps - FIRST_REVIEW
        self.due = self.misled or (since_first >= 0 and since_first % REVIEW_EVERY == 0)

    def review(self, point: Point, check: bool = False) -> Point | None:
        """`point` if its nodes suffice, or else the point to go on from, or None if there is none.

        The nodes needed come from a formula. With `check`, the result must also agree with that
        of a finer quadrature.
        """
        self.due, finer = False, point.refined()
        if finer.regression.likelihood.exhausted:
            hopeful, self.misled = not self.misled, True
            return self.trusted if hopeful and self.trusted is not point else None
        if finer is point:
            self.trusted = point
            return point.checked() if check else point
        if not finer.loglik > point.loglik - FALSE_GAIN:
            earlier = finer.regression.at(self.trusted.x)
            if not self._objective(finer) >= self._objective(earlier):
                finer, self.misled = earlier, True
        self.trusted = finer
        return finer

    def _objective(self, point: Point) -> float:
        return point.loglik - self._penalty.value(point.x)


LIKELY = 0.7  # of its lambda, the slope from which a coefficient is kept in the steps
MOST_KEPT = 1 / 3  # with more, a pass over all three transitions at once is as quick


def on_likely_covariates(
    solve: Callable[[PenaltyFunction, Solution], Solution],
    penalty: PenaltyFunction,
    start: Solution,
) -> Solution:
    """As `solve(penalty, start)`, but quicker for a large design of which little is selected."""
    block = start.point.regression
    if max(z.size for z in block.designs) < compiled.LARGE:
        return solve(penalty, start)
    kept = np.zeros(len(start.point.x), bool)
    if start.memory is not None:
        kept[start.memory.working] = True
    while True:
        point = start.point
        kept |= (point.x != 0) | (block.terms.sizes(point.gradient) >= LIKELY * penalty.l1)
        if kept.mean() > MOST_KEPT:
            return solve(penalty, start)
        few = replace(point, regression=replace(point.regression, _scored=kept))
        found = solve(penalty, Solution(few, memory=start.memory))
        start = replace(found, point=found.point._completed())
        missed = ~kept & (block.terms.sizes(start.point.gradient) > penalty.l1)
        if not missed.any():
            return start


SPARE = 40  # coefficients at zero that the working set has room for, at least
LONGEST_POLISH = 0.05  # in standard errors
SLOW = 0.9  # a step that leaves this share of the violation calls for a new matrix
_CHECKED_BELOW = 1e-5  # a tolerance that marks a final fit, whose quadrature is checked
_LEAP = 10.0  # a step raises a bounded parameter by at most this, besides making it fourfold
_DAMPINGS = tuple(100.0**power for power in range(-2, 5))


class Curvature(NamedTuple):
    """A positive definite `matrix` near the information of the `working` parameters."""

    working: Ints
    matrix: Floats
    diagonal: Floats  # of the exact information, for all parameters; 0 outside the working set


@dataclass(frozen=True)
class ProximalNewton:
    """Stops when no optimality condition is violated by more than `tolerance` standard errors."""

    tolerance: float = 3e-3
    max_iterations: int = 500

    @np.errstate(all="ignore")  # a trial step may overflow; the line search rejects it
    def __call__(self, penalty: PenaltyFunction, start: Solution) -> Solution:
        """Maximize the log-likelihood less the penalty, from `start`."""
        return on_likely_covariates(self._solve, penalty, start)

    def _solve(self, penalty: PenaltyFunction, start: Solution) -> Solution:
        if len(start.point.x) == 0:
            return Solution(start.point, True)
        accuracy = Accuracy(start.point, penalty)
        point, model = accuracy.trusted, start.memory
        lower = point.regression.lower
        objective = point.loglik - penalty.value(point.x)
        previous, fresh, stuck = np.inf, False, False
        for _ in range(self.max_iterations):
            x = point.x
            pull, bend = penalty.remainder(x)
            slope = point.gradient - pull
            l1 = penalty.thresholds(x, slope)
            if model is None:
                model, fresh = exact_model(point, slope, l1), True
            violation = violations(x, slope, l1, lower, model.diagonal)
            culprit = violation.argmax()
            worst = violation[culprit]
            if not np.isfinite(worst + objective):
                break
            optimal = worst <= self.tolerance
            if optimal or stuck or accuracy.due:
                finer = accuracy.review(point, check=optimal and self.tolerance < _CHECKED_BELOW)
                if finer is None or (finer is point and stuck):
                    return Solution(accuracy.trusted)
                if finer is not point:
                    model = None if stuck or accuracy.misled else model
                    point, objective = finer, finer.loglik - penalty.value(finer.x)
                    previous, stuck = np.inf, False
                    continue
            if optimal:
                target = _propose(model, x, slope, bend, penalty, lower)
                return Solution(point, True, model, _polished(point, model, target))
            if accuracy.hopeless:
                break
            if not fresh and (worst > SLOW * previous or model.diagonal[culprit] == 0):
                model, fresh = exact_model(point, slope, l1), True

            target = _restrained(model, x, slope, bend, penalty, lower)
            step = None if target is None else advance(point, target, penalty, objective)
            if step is None:
                stuck, model = fresh, model if fresh else None
                continue
            moved, change = step[0].x - x, point.gradient - step[0].gradient
            matrix = quadratic.bfgs_update(model.matrix, model.working, moved, change)
            model = Curvature(model.working, matrix, model.diagonal)
            (point, objective), previous, fresh = step, worst, False
            accuracy.stepped(point)
        return Solution(accuracy.review(point) or accuracy.trusted)


def unpenalized_gain(solution: Solution) -> float:
    """About how much -2 loglik would fall if the working set were refitted without a penalty.

    It is the score statistic g' H^-1 g, of the gradient g and the information H.
    """
    point, model = solution.point, solution.memory
    free = (point.x > point.regression.lower)[model.working]
    gradient = point.gradient[model.working[free]]
    return float(gradient @ np.linalg.solve(model.matrix[free][:, free], gradient))


def exact_model(point: Point, slope: Floats, l1: Floats, spare: int = SPARE) -> Curvature:
    """The information of a new working set: nonzero parameters, and `spare` likely to become so."""
    x = point.x
    among = (x != 0) | (l1 == 0)
    waiting = np.flatnonzero(~among)
    closest = np.argsort(-np.abs(slope[waiting]) / l1[waiting])
    among[waiting[closest[: max(spare, among.sum() // 2)]]] = True
    among = point.regression.terms.whole(among)
    information = point.information(among)
    information[~np.isfinite(information)] = 0.0
    diagonal = np.zeros(len(x))
    diagonal[among] = np.maximum(np.diag(information), 1e-300)
    pinned = _pinned(x, l1, point.regression.lower)[among]
    return Curvature(
        np.flatnonzero(among), quadratic.positive_definite(information, pinned), diagonal
    )


def _restrained(
    model: Curvature,
    x: Floats,
    slope: Floats,
    bend: Floats,
    penalty: PenaltyFunction,
    lower: Floats,
) -> Floats | None:
    """As `_propose`, with curvature added until no bounded parameter leaps.

    The likelihood is flat in a spline weight at times when nobody is left at risk. A Newton step
    can send it to 1e7 for no gain, and every integral over those times then needs many nodes.
    """
    for damping in _DAMPINGS:
        target = _propose(model, x, slope, bend, penalty, lower)
        if target is None or not (step := target - x)[step.argmax()] > _LEAP:
            break
        reach = _LEAP + 3 * (x - lower)  # infinite without a bound
        if not (leaps := step > reach).any():
            break
        bend = bend + leaps * damping / reach**2
    return target


def _propose(
    model: Curvature,
    x: Floats,
    slope: Floats,
    bend: Floats,
    penalty: PenaltyFunction,
    lower: Floats,
) -> Floats | None:
    """The maximum of the quadratic model, or None if rounding has made the model singular."""
    working, matrix, l1 = model.working, model.matrix, penalty.l1
    if bend[bend.argmin()] < 0:
        matrix = matrix + np.diag(bend[working])
        matrix = quadratic.positive_definite(matrix, _pinned(x, l1, lower)[working])
        bend = np.zeros_like(bend)
    try:
        if isinstance(penalty, Grouped):
            return maximize_grouped(matrix, working, bend, slope, x, l1, lower, penalty.terms)
        return quadratic.maximize(matrix, working, bend, slope, x, l1, lower)
    except np.linalg.LinAlgError:
        return None


def _polished(point: Point, model: Curvature, target: Floats | None) -> tuple[Floats, float] | None:
    """One more step, so short that the quadratic model gives its log-likelihood."""
    if target is None:
        return None
    step = (target - point.x)[model.working]
    curvature = step @ model.matrix @ step
    if curvature > LONGEST_POLISH**2:
        return None
    return target, float(point.loglik + point.gradient[model.working] @ step - curvature / 2)


def _pinned(x: Floats, l1: Floats, lower: Floats) -> np.ndarray:
    return (x <= lower) | ((x == 0) & (l1 > 0))
