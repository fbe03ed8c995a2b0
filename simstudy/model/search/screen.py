"""Finding the exhaustive search's winner while solving only the fits that might win.

Shortcuts for a search among hundreds of candidates. None is exact.

There, most of an exact search goes to dense fits that cannot win. `exhaustive` turns them off.

Predicting the fits at other penalties from one solved fit, without a pass over the data.

About a fit x0 with gradient g and information H, the log-likelihood at x0 + d is near
loglik + g'd - d'Hd / 2. Penalizing that quadratic projects another fit, and so its BIC.

Finding the exhaustive search's winner while solving only the fits that might matter.

A fit matters if it is among the `keep` best of its path, or is the best of the search's second
step. Three rules skip the others. "BIC" stands for any criterion -2 loglik + price * size.

1. Smaller lambdas keep more coefficients. A path ends when that many would score too badly to
   matter, even with the log-likelihood of an unpenalized fit.
2. A quadratic approximation about a solved fit predicts the BIC of the others. A fit of the second
   step is solved only if that prediction, less a margin of error, is below the best BIC so far.
3. A mix is skipped if rule 2 rules out all of its fits.

Among hundreds of candidates, `_shortcuts` ends paths and skips mixes sooner.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from math import inf
from typing import NamedTuple

import numpy as np

from simstudy.arrays import Floats, Ints
from simstudy.model.penalties import ElasticNet
from simstudy.model.regression import Point, Regression
from simstudy.model.search.paths import (
    EMPTY,
    Lambdas,
    PathSolver,
    PenalizedFit,
    SingleTransition,
    by_bic,
    winners,
)
from simstudy.model.solvers import newton
from simstudy.model.solvers.base import Solution, starting
from simstudy.model.solvers.newton import unpenalized_gain
from simstudy.model.solvers.quadratic import solve_each

MANY = 200  # penalized covariates on a transition


def has_many_candidates(solver: PathSolver) -> bool:
    """Whether the shortcuts apply to this search."""
    most = max(np.count_nonzero(factors) for factors in solver.block.factors)
    return bool(most >= MANY) and not solver.search.exhaustive


def past_its_best(solver: PathSolver, path: list[PenalizedFit], last: Solution) -> bool:
    """Whether a path has reached the covariates that are only noise.

    Its score has risen above those of the fits that it keeps, and no covariate that has yet
    to enter would gain what a coefficient costs. Smaller lambdas only let more in.
    """
    keep, block = solver.search.keep, last.point.regression
    if len(path) <= max(keep, 2) or last.memory is None or not has_many_candidates(solver):
        return False
    scores = list(map(by_bic, path))
    if scores[-1] <= scores[-2] or (excess := scores[-1] - sorted(scores)[keep - 1]) <= 0:
        return False
    waiting = block.penalized & (last.point.x == 0)
    if solver.screens:  # by chance, a path's size strays from its trend by about its root
        price, size = solver.price, block.penalized.sum() - waiting.sum()
        sure = excess > price * np.sqrt(size) and waiting.sum() >= 2 * size
    else:  # cross-validation keeps much noise, so its best may come with most covariates in
        price, sure = np.log(solver.subjects), scores[-2] > scores[-3]
    information = last.memory.diagonal  # of those nearest to entering; 0 for the others
    gains = last.point.gradient**2 / np.where(information > 0, information, np.inf)
    return bool(sure and gains[waiting].max(initial=0) < price)


def joint_fits(
    solver: PathSolver, mix: float, paths: Sequence[list[PenalizedFit]]
) -> list[PenalizedFit]:
    """Where no screen bounds the criterion, try one transition's lambdas at a time.

    A joint fit's score is nearly a sum over the transitions, so at most 10 fits stand for 64.
    """
    if solver.screens or not has_many_candidates(solver):
        return solver.joint_fits(mix, paths)
    kept = [solver.kept(path, h) for h, path in enumerate(paths)]
    crossed, best = solver.crossed(mix, kept), tuple(own[0] for own in kept)
    latest = starting(solver.block, solver.null.x)
    fits: dict[Lambdas, PenalizedFit] = {}
    for h, own in enumerate(kept):
        for lam in (*own, EMPTY):
            lambdas = (*best[:h], lam, *best[h + 1 :])
            sparsest_won = best[h] == max(own)
            if lambdas in crossed and lambdas not in fits and (lam != EMPTY or sparsest_won):
                latest, fits[lambdas] = solver.fit(mix, lambdas, latest)
                best = min(fits.values(), key=by_bic).lambdas
    return list(fits.values())


def near(grid: Sequence[float], mix: float, kept: Sequence[float]) -> list[float]:
    """The lambdas of a mix's `grid` that select about as much as the `kept` values of mix * lambda.

    Mixes differ by a little ridge, so a path's best fits have nearly the same mix * lambda.
    """
    l1 = mix * np.array(grid)
    below, above = np.flatnonzero(l1 < min(kept) / 1.01), np.flatnonzero(l1 > max(kept) * 1.01)
    first, last = above.max(initial=0), below.min(initial=len(grid) - 1)  # largest first
    return list(grid[first : last + 1])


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
        x, slopes = solve_each(self._matrix, gradient, start, strengths, mix, self._terms.edges)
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


LARGEST_ERROR = 0.2  # a solved fit that no quadratic projects this well gets one of its own


@dataclass(eq=False)
class Approximations:
    """Quadratic approximations of a block's log-likelihood, each about a fit that was solved.

    `regression` is the block with the finest quadrature that any of those fits needed.
    """

    walker: PathSolver
    regression: Regression
    quadratics: list[Quadratic] = field(default_factory=list)


class ProjectedBics(NamedTuple):
    """Each candidate's predicted BIC, from the approximation with the smallest margin of error."""

    bic: Floats
    least: Floats  # the projected BIC less its margin
    quadratic: Ints  # the number of that approximation


class Candidates:
    """Fits at one mix and these `lambdas`, each either solved or predicted by approximation.

    If they are one transition's `path`, it ends where the model has too many coefficients.
    """

    def __init__(
        self,
        survey: Approximations,
        mix: float,
        lambdas: Sequence[Lambdas],
        path: SingleTransition | None = None,
    ):
        self.survey, self.mix, self.lambdas, self.path = survey, mix, lambdas, path
        self._solved: dict[int, PenalizedFit] = {}
        self._open = np.ones(len(lambdas), bool)  # neither solved nor withdrawn
        self._projections: list[Projection] = []  # one by each quadratic
        if path:  # lambdas so large as to select nothing all give the null fit
            self._open = mix * np.ravel(lambdas) < path.steepest
            if not self._open[0]:
                self._solved[0] = survey.walker.null._replace(lambdas=lambdas[0])

    def outlook(self) -> ProjectedBics:
        """Predict every candidate's BIC. There must be at least one approximation."""
        quadratics, price = self.survey.quadratics, self.survey.walker.price
        for quadratic in quadratics[len(self._projections) :]:
            self._projections.append(quadratic.project(self.mix, np.array(self.lambdas)))
            for row, fit in self._solved.items():
                quadratic.check(self._projections[-1], row, fit.x)
        pairs = zip(quadratics, self._projections, strict=True)
        bics, margins = np.stack([q.bics(projection, price) for q, projection in pairs], axis=1)
        surest = margins.argmin(axis=0), np.arange(len(self.lambdas))
        return ProjectedBics(bics[surest], bics[surest] - margins[surest], surest[0])

    def winner(self, ceiling: float) -> PenalizedFit | None:
        """The fit of least BIC, if that is below `ceiling`. The most promising is solved first."""
        while True:
            best = min(map(self._solved.get, sorted(self._solved)), key=by_bic, default=None)
            outlook = self.outlook()
            ruled_out = outlook.least >= min(ceiling, best.bic if best else inf)
            if not len(rows := np.flatnonzero(self._open & ~ruled_out)):
                return best if best and best.bic < ceiling else None
            row = rows[outlook.bic[rows].argmin()]
            self.solve(row, self._start(row, outlook.quadratic[row]))

    def solve(self, row: int, start: Solution) -> None:
        """Solve one candidate, and check each quadratic's projection against it."""
        survey = self.survey
        solution, fit = survey.walker.fit(self.mix, self.lambdas[row], start)
        survey.regression = solution.point.regression
        self._solved[row], self._open[row] = fit, False
        if self.path and row > 0 and self.path.saturated(fit):  # the path ends before it
            self._open[row:] = False
            self._solved = {r: fit for r, fit in self._solved.items() if r < row}
        pairs = zip(survey.quadratics, self._projections, strict=True)
        errors = [quadratic.check(projection, row, fit.x) for quadratic, projection in pairs]
        if min(errors, default=inf) > LARGEST_ERROR:
            survey.quadratics.append(Quadratic(solution.point))

    def _start(self, row: int, number: int) -> Solution:
        """Start at the predicted fit, or at the solved fit behind it if that is better."""
        quadratic, regression = self.survey.quadratics[number], self.survey.regression
        penalty = self.survey.walker.search.penalize(regression, self.mix, self.lambdas[row])
        point = starting(regression, quadratic.guess(self._projections[number], row)).point
        if point.loglik - penalty.value(point.x) < quadratic.loglik - penalty.value(quadratic.x):
            point = regression.at(quadratic.x)
        return Solution(point, memory=quadratic.memory)


GAIN_MARGIN = 1.3  # times the projected gain of the unpenalized fit
PROMISING = 3  # lambdas of each transition that are crossed to bound a mix


def screened_winners(walkers: Sequence[PathSolver]) -> dict[float, list[PenalizedFit]]:
    """Each block's best fit, for those mixes that may have the least sum of BICs."""
    search = walkers[0].search
    # Only the elastic net's fits can be projected, and ridge's score counts no coefficients.
    projects = isinstance(search._family, ElasticNet) and 0 not in search.mixes
    if not projects or not all(w.null.converged for w in walkers):
        return winners(walkers, [w.paths(partial(_hopeless, w)) for w in walkers])  # rule 1 only

    screens = [_Joint(w) if len(w.block.designs) > 1 else _Lone(w) for w in walkers]
    best: dict[float, list[PenalizedFit]] = {}
    least = inf
    for mix in sorted(set(search.mixes), reverse=True):  # the sparsest wins most often
        # Each block's BIC is a lower bound at first, and exact once its winner is known.
        fits, bics = [], [screen.bound(mix) if best else -inf for screen in screens]
        for b, screen in enumerate(screens):
            ceiling = least + NOISE - sum(bics[:b] + bics[b + 1 :])
            if bics[b] >= ceiling or (fit := screen.winner(mix, ceiling)) is None:
                break
            fits.append(fit)
            bics[b] = fit.bic
        else:
            best[mix], least = fits, min(least, sum(bics))
    return best


def _hopeless(walker: PathSolver, path: list[PenalizedFit], last: Solution) -> bool:
    """Rule 1: whether the rest of a path must lose to the `keep` best so far."""
    keep = walker.search.keep
    if len(path) <= keep or not last.converged or last.memory is None:
        return False
    if past_its_best(walker, path, last):
        return True
    leaving = walker.price * walker.block.terms.widest  # the path may yet lose a term
    excess = path[-1].bic - leaving - sorted(map(by_bic, path))[keep - 1]
    return excess > 0 and excess > GAIN_MARGIN * unpenalized_gain(last)


class _Lone:
    """The screen for a block of one transition. Its best fit is the best of its path."""

    def __init__(self, walker: PathSolver):
        alone, search = walker.only(0), walker.search
        survey = Approximations(walker, walker.block, [Quadratic(alone.null.start().point)])
        self._paths = {m: Candidates(survey, m, alone.grid(search, m), alone) for m in search.mixes}

    def bound(self, mix: float) -> float:
        return self._paths[mix].outlook().least.min()

    def winner(self, mix: float, ceiling: float) -> PenalizedFit | None:
        return self._paths[mix].winner(ceiling)


class _Joint:
    """The screen for a block of several transitions. Its best fit is the best joint fit.

    With covariates on one transition only the model is wrong, and may have several optima. So
    paths are walked in order from the exhaustive search's starts, and never projected.
    """

    def __init__(self, walker: PathSolver):
        self._walker, self._survey = walker, Approximations(walker, walker.block)
        self._alone = [walker.only(h) for h in range(len(walker.block.designs))]
        self._l1: list[float] = []  # mix * lambda of the best fit so far
        self._kept: list[list[float]] = []  # mix * lambda of each path's best, at the first mix

    def bound(self, mix: float) -> float:
        return self._least(mix, self._grids(mix))

    def winner(self, mix: float, ceiling: float) -> PenalizedFit | None:
        walker, survey, axes = self._walker, self._survey, self._grids(mix)
        if self._kept and has_many_candidates(walker):
            axes = list(map(near, axes, [mix] * len(axes), self._kept))
            if Candidates(survey, mix, walker.crossed(mix, axes)).winner(ceiling) is None:
                return None
        # Each path leaves fewer lambdas. Those of 1->2 are the least like the joint fit's best.
        for alone in reversed(self._alone):
            path = walker.path(alone, mix, walker.origin(alone, mix), partial(_hopeless, walker))[0]
            axes[alone.h] = walker.kept(path, alone.h)
            if self._l1 and alone.h and self._least(mix, axes) >= ceiling:
                return None
        self._kept = self._kept or [[mix * lam for lam in axis] for axis in axes]
        contest = Candidates(survey, mix, walker.crossed(mix, axes))
        if not survey.quadratics:
            row = contest.lambdas.index(tuple(axis[0] for axis in axes))
            contest.solve(row, starting(survey.regression, walker.null.x))
        if fit := contest.winner(ceiling):
            self._l1 = [mix * lam for lam in fit.lambdas]
        return fit

    def _grids(self, mix: float) -> list[list[float]]:
        return [[own[a.h] for own in a.grid(self._walker.search, mix)] for a in self._alone]

    def _least(self, mix: float, axes: list[list[float]]) -> float:
        """Rule 3: vary one lambda at a time along its axis, then cross the most promising."""
        centre, promising = [l1 / mix for l1 in self._l1], []
        for h, axis in enumerate(axes):
            line = [(*centre[:h], lam, *centre[h + 1 :]) for lam in axis]
            least = Candidates(self._survey, mix, line).outlook().least
            promising.append(np.take(axis, least.argsort()[:PROMISING]).tolist())
        crossed = self._walker.crossed(mix, promising)
        return Candidates(self._survey, mix, crossed).outlook().least.min()
