"""Maximizers of a penalized log-likelihood.

    objective     the log-likelihood less the penalty
    slope         the gradient of the objective's differentiable part, which is all but l1 |x|
    bend          the second derivative of the penalty's differentiable part
    violation     how far a parameter is from its optimality (KKT) condition, in standard errors
    working set   the parameters that a step may move: those not at 0, and those likely to leave it

`ProximalNewton` is the default. `Hybrid` is the paper's, which reaches the same optimum slowly.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from simstudy.arrays import Bools, Floats, Ints
from simstudy.model import compiled, quadratic
from simstudy.model.penalties import Grouped, PenaltyFunction
from simstudy.model.regression import Point, Regression


class Curvature(NamedTuple):
    """A positive definite `matrix` near the information of the `working` set."""

    working: Ints
    matrix: Floats
    diagonal: Floats  # of the exact information, for all parameters; 0 outside the working set


@dataclass(eq=False, slots=True)
class Solution:
    """Where a solver starts, or has ended.

    Attributes:
        point: The parameters, with their log-likelihood and gradient.
        converged: Whether the optimality conditions hold there, on an accurate quadrature.
        memory: The solver's last curvature, which it can reuse for a nearby problem.
        polished: An x one Newton step closer to the optimum, and its predicted log-likelihood.
    """

    point: Point
    converged: bool = False
    memory: Curvature | None = None
    polished: tuple[Floats, float] | None = None


class Solver(Protocol):
    """Anything that improves a start until the optimality conditions hold, or it gives up."""

    def __call__(self, penalty: PenaltyFunction, start: Solution) -> Solution:
        """Maximize the log-likelihood of `start.point.regression` less the penalty."""


@np.errstate(all="ignore")
def starting(
    regression: Regression, x: Floats | None = None, memory: Curvature | None = None
) -> Solution:
    """A start at x, or at the default if x is missing or impossible for these data."""
    if x is None or not np.isfinite((point := regression.at(x)).loglik):
        point = regression.at(regression.start)
    return Solution(point, memory=memory)


@compiled.kernel
def _violations(x: Floats, slope: Floats, l1: Floats, lower: Floats, curvature: Floats) -> Floats:
    """Each parameter's violation.

    One with a curvature below 1 is held to the gradient itself, lest a flat direction pass early.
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


MOST_HALVINGS = 40


def _line_search(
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


LIKELY = 0.7  # of its lambda, the slope from which the strong rule keeps a coefficient
MOST_KEPT = 1 / 3  # with more, a pass over all three transitions at once is as quick
SLOW = 0.9  # a step that leaves this share of the violation calls for a new matrix
FINAL = 1e-5  # a tolerance below this marks a final fit, whose quadrature is checked


@dataclass(frozen=True)
class ProximalNewton:
    """Moves baseline parameters and coefficients together, until no violation exceeds `tolerance`.

    Each step goes to the penalized maximum of a quadratic. An information matrix costs several
    gradients, so it is computed only for a working set, reused from fit to fit, and updated by
    BFGS until progress slows.
    """

    tolerance: float = 3e-3
    max_iterations: int = 500

    @np.errstate(all="ignore")  # a trial step may overflow; the line search rejects it
    def __call__(self, penalty: PenaltyFunction, start: Solution) -> Solution:
        """Maximize the log-likelihood less the penalty, from `start`.

        A large design is first screened by the strong rule (Tibshirani et al., 2012). A coefficient
        at 0 whose slope is well below its lambda is left out of the steps. One pass over all
        covariates then checks that none of those should have entered, so the fit is exact.
        """
        block = start.point.regression
        if max(z.size for z in block.designs) < compiled.LARGE:
            return self._solve(penalty, start)
        kept = np.zeros(len(start.point.x), bool)
        if start.memory is not None:
            kept[start.memory.working] = True
        while True:
            point = start.point
            kept |= (point.x != 0) | (block.terms.sizes(point.gradient) >= LIKELY * penalty.l1)
            if kept.mean() > MOST_KEPT:
                return self._solve(penalty, start)
            screened = replace(point, regression=replace(point.regression, screened=kept))
            solution = self._solve(penalty, Solution(screened, memory=start.memory))
            start = replace(solution, point=solution.point.unscreened())
            missed = ~kept & (block.terms.sizes(start.point.gradient) > penalty.l1)
            if not missed.any():
                return start

    def _solve(self, penalty: PenaltyFunction, start: Solution) -> Solution:
        if len(start.point.x) == 0:
            return Solution(start.point, True)
        accuracy = _Accuracy(start.point, penalty)
        point, curvature = accuracy.trusted, start.memory
        objective = point.loglik - penalty.value(point.x)
        # The curvature is `fresh` if it is exact here. The fit is `stuck` if even that fails.
        previous, fresh, stuck = np.inf, False, False
        for _ in range(self.max_iterations):
            x = point.x
            pull, bend = penalty.remainder(x)
            slope = point.gradient - pull
            l1 = penalty.thresholds(x, slope)
            if curvature is None:
                curvature, fresh = exact_curvature(point, slope, l1), True
            violation = _violations(x, slope, l1, point.regression.lower, curvature.diagonal)
            culprit = violation.argmax()
            worst = violation[culprit]
            if not np.isfinite(worst + objective):
                break
            optimal = worst <= self.tolerance
            if optimal or stuck or accuracy.due:
                finer = accuracy.review(point, check=optimal and self.tolerance < FINAL)
                if finer is None or (finer is point and stuck):
                    return Solution(accuracy.trusted)
                if finer is not point:
                    curvature = None if stuck or accuracy.misled else curvature
                    point, objective = finer, finer.loglik - penalty.value(finer.x)
                    previous, stuck = np.inf, False
                    continue
            if optimal:
                target = _newton_target(curvature, point, slope, bend, penalty)
                return Solution(point, True, curvature, _polished(point, curvature, target))
            if accuracy.strained_steps >= MOST_STRAINED_STEPS:
                break
            if not fresh and (worst > SLOW * previous or curvature.diagonal[culprit] == 0):
                curvature, fresh = exact_curvature(point, slope, l1), True

            target = _damped_target(curvature, point, slope, bend, penalty)
            step = None if target is None else _line_search(point, target, penalty, objective)
            if step is None:
                stuck, curvature = fresh, curvature if fresh else None
                continue
            moved, change = step[0].x - x, point.gradient - step[0].gradient
            matrix = quadratic.bfgs_update(curvature.matrix, curvature.working, moved, change)
            curvature = Curvature(curvature.working, matrix, curvature.diagonal)
            (point, objective), previous, fresh = step, worst, False
            accuracy.stepped(point)
        return Solution(accuracy.review(point) or accuracy.trusted)


SPARE = 40  # coefficients at zero that the working set has room for, at least


def exact_curvature(point: Point, slope: Floats, l1: Floats, spare: int = SPARE) -> Curvature:
    """The information of a new working set: nonzero parameters, and `spare` likely to become so."""
    among = (point.x != 0) | (l1 == 0)
    waiting = np.flatnonzero(~among)
    closest = np.argsort(-np.abs(slope[waiting]) / l1[waiting])
    among[waiting[closest[: max(spare, among.sum() // 2)]]] = True
    among = point.regression.terms.whole(among)
    information = point.information(among)
    information[~np.isfinite(information)] = 0.0
    diagonal = np.zeros(len(among))
    diagonal[among] = np.maximum(np.diag(information), 1e-300)
    matrix = quadratic.positive_definite(information, _pinned(point, l1)[among])
    return Curvature(np.flatnonzero(among), matrix, diagonal)


def _pinned(point: Point, l1: Floats) -> Bools:
    """The parameters that their bound or their penalty holds in place."""
    return (point.x <= point.regression.lower) | ((point.x == 0) & (l1 > 0))


def _newton_target(
    curvature: Curvature, point: Point, slope: Floats, bend: Floats, penalty: PenaltyFunction
) -> Floats | None:
    """The x that maximizes the penalized quadratic, or None if rounding has made that singular."""
    (working, matrix, _), l1 = curvature, penalty.l1
    if bend[bend.argmin()] < 0:  # a concave penalty can make the whole matrix indefinite
        matrix = matrix + np.diag(bend[working])
        matrix = quadratic.positive_definite(matrix, _pinned(point, l1)[working])
        bend = np.zeros_like(bend)
    arguments = matrix, working, bend, slope, point.x, l1, point.regression.lower
    try:
        if isinstance(penalty, Grouped):
            return quadratic.maximize_grouped(*arguments, penalty.terms)
        return quadratic.maximize(*arguments)
    except np.linalg.LinAlgError:
        return None


LEAP = 10.0  # a step raises a bounded parameter by at most this, besides making it fourfold
DAMPINGS = tuple(100.0**power for power in range(-2, 5))


def _damped_target(
    curvature: Curvature, point: Point, slope: Floats, bend: Floats, penalty: PenaltyFunction
) -> Floats | None:
    """As `_newton_target`, with curvature added until no bounded parameter leaps.

    The likelihood is flat in a spline weight at times when nobody is left at risk. A Newton step
    can send it to 1e7 for no gain, and every integral over those times then needs many nodes.
    """
    for damping in DAMPINGS:
        target = _newton_target(curvature, point, slope, bend, penalty)
        if target is None or not (step := target - point.x)[step.argmax()] > LEAP:
            break
        reach = LEAP + 3 * (point.x - point.regression.lower)  # infinite without a bound
        if not (leaps := step > reach).any():
            break
        bend = bend + leaps * damping / reach**2
    return target


LONGEST_POLISH = 0.05  # in standard errors


def _polished(
    point: Point, curvature: Curvature, target: Floats | None
) -> tuple[Floats, float] | None:
    """`target` and its log-likelihood, if it is so near that the quadratic gives the latter."""
    if target is None:
        return None
    step = (target - point.x)[curvature.working]
    if (squared := step @ curvature.matrix @ step) > LONGEST_POLISH**2:
        return None
    return target, float(point.loglik + point.gradient[curvature.working] @ step - squared / 2)


FIRST_REVIEW, REVIEW_EVERY = 8, 3  # in steps; most fits of a search end sooner, with a review
SUSPECT_SLOPE = 100.0  # in one row's predictor: a start with so large a slope is reviewed at once
FALSE_GAIN = 1.0  # of log-likelihood that finer nodes take away
MOST_STRAINED_STEPS = 20


class _Accuracy:
    """Keeps one fit to points at which the quadrature is accurate.

    The nodes stay fixed between *reviews*, so that the objective is smooth. A solver that goes far
    on too few of them can meet a wall, or climb a peak, that the true likelihood does not have.

    Attributes:
        trusted: The last point whose nodes sufficed, or else the start.
        misled: Whether the solver has had to go back to it. Every step is reviewed from then on.
        due: Whether the solver should ask for a review before its next step.
        strained_steps: How many steps took so many nodes that a maximum is unlikely to exist.
    """

    def __init__(self, start: Point, penalty: PenaltyFunction):
        usual = np.abs(start.evaluation.d_eta).max(initial=0) < SUSPECT_SLOPE
        self.trusted, self._penalty = start if usual else start.refined(), penalty
        self.misled = self.due = False
        self._steps = self.strained_steps = 0

    def stepped(self, point: Point) -> None:
        """Count a step to this point."""
        self._steps += 1
        self.strained_steps += point.regression.likelihood.strained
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
            earlier, penalty = finer.regression.at(self.trusted.x), self._penalty.value
            if not finer.loglik - penalty(finer.x) >= earlier.loglik - penalty(earlier.x):
                finer, self.misled = earlier, True
        self.trusted = finer
        return finer


E_A = E_B = 1e-5  # the paper's bounds on x's squared move, and on the objective's relative change
BASELINE_STEPS = 2


@dataclass(frozen=True)
class Hybrid:
    """The paper's solver (its section 2.4.2): coefficients and baseline parameters in turn.

    The paper's rules for stopping show only that progress has slowed. So this one also waits
    until no violation exceeds `tolerance`.
    """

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
            point = _toward(point, _swept_coefficients(point, information, penalty), penalty)
            for _ in range(BASELINE_STEPS if point.regression.theta.stop else 0):
                point = _toward(point, _newton_baselines(point), penalty)
            point = point.refined()
            if point.regression.likelihood.exhausted:
                return Solution(point)
            objective = point.loglik - penalty.value(point.x)

            slope = point.gradient - penalty.remainder(point.x)[0]
            l1, diagonal = penalty.thresholds(point.x, slope), np.diag(information).copy()
            violation = _violations(point.x, slope, l1, point.regression.lower, diagonal)
            optimal = bool(violation.max(initial=0) <= self.tolerance)
            change = np.sum((point.x - before) ** 2)
            stable = abs(objective - objective_before) <= E_B * abs(objective_before)
            if change == 0 or (change < E_A and stable and optimal):
                break
        return Solution(point, optimal)


def _swept_coefficients(point: Point, information: Floats, penalty: PenaltyFunction) -> Floats:
    """x after one round of coordinate descent on the coefficients."""
    beta, target = slice(point.regression.theta.stop, None), point.x.copy()
    pull, bend = penalty.remainder(target)
    matrix = information[beta, beta] + np.diag(np.maximum(bend[beta], 0))
    matrix = quadratic.positive_definite(matrix, target[beta] == 0)
    slope, edges = (point.gradient - pull)[beta], point.regression.terms.among(beta).edges
    quadratic.term_sweep(matrix, slope, target[beta], penalty.l1[beta], np.zeros(len(slope)), edges)
    return target


def _newton_baselines(point: Point) -> Floats:
    """x after a Newton step in the baseline parameters, within their bounds."""
    theta = np.arange(point.regression.theta.stop)
    lower, zeros = point.regression.lower, np.zeros(len(point.x))
    information = point.information(zeros.astype(bool))
    matrix = quadratic.positive_definite(information, (point.x <= lower)[theta])
    return quadratic.maximize(matrix, theta, zeros, point.gradient, point.x, zeros, lower)


def _toward(point: Point, target: Floats, penalty: PenaltyFunction) -> Point:
    step = _line_search(point, target, penalty, point.loglik - penalty.value(point.x))
    return point if step is None else step[0]
