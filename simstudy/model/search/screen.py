"""Finding the exhaustive search's winner while solving only the fits that might matter.

A fit matters if it is among the `keep` best of its path, or is the best of the search's second
step. Where the score is -2 loglik + price * size, as the BIC is, three rules skip the others.

1. Smaller lambdas keep more coefficients. A path ends when that many would score too badly to
   matter, even with the log-likelihood of an unpenalized fit.
2. About a solved fit with gradient g and information H, the log-likelihood after a step d is near
   loglik + g'd - d'Hd / 2. Penalizing that quadratic *projects* the fit at other lambdas, without
   a pass over the data. A fit of the second step is solved only if its projected score, less a
   margin of error, is below the *ceiling*, which is the score that it has to beat.
3. A mix is skipped if rule 2 rules out all of its fits.

Among hundreds of candidates, the margins are too wide to spare the dense fits, which cost the most.
*Shortcuts* then end paths and skip joint fits sooner. None is exact; `exhaustive` turns them off.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

import numpy as np

from simstudy.arrays import Floats, Ints
from simstudy.model.penalties import ElasticNet
from simstudy.model.quadratic import solve_each
from simstudy.model.regression import Point, Regression
from simstudy.model.search.paths import (
    EMPTY,
    Lambdas,
    Path,
    Paths,
    PathSolver,
    PenalizedFit,
    SingleTransition,
    by_score,
)
from simstudy.model.solvers import Solution, exact_curvature, starting

Winners = dict[float, list[PenalizedFit]]  # for each mix, the best fit of each block


def winners(solvers: Sequence[PathSolver], paths: Sequence[Paths]) -> Winners:
    """The search's second step without projections, given each block's solver and paths."""
    pairs = list(zip(solvers, paths, strict=True))
    return {mix: [_best(solver, mix, by_mix[mix]) for solver, by_mix in pairs] for mix in paths[0]}


def _best(solver: PathSolver, mix: float, paths: Sequence[Path]) -> PenalizedFit:
    if len(paths) == 1:
        return min(paths[0], key=by_score)
    axes = [solver.best_lambdas(path, h) for h, path in enumerate(paths)]
    if has_many_candidates(solver) and not solver.is_priced:
        return _best_by_transition(solver, mix, axes)
    return min(solver.joint_fits(mix, axes), key=by_score)


def screened_winners(solvers: Sequence[PathSolver]) -> Winners:
    """Both steps of the search. A mix that cannot have the least sum of scores is left out."""
    search = solvers[0].search
    # Only the elastic net's fits can be projected, and ridge's score counts no coefficients.
    projects = isinstance(search.family, ElasticNet) and 0 not in search.mixes
    if not projects or not all(solver.null.converged for solver in solvers):
        return winners(solvers, [solver.paths(_rest_must_lose) for solver in solvers])

    screens = [_JointScreen(s) if len(s.block.designs) > 1 else _PathScreen(s) for s in solvers]
    best: Winners = {}
    least = inf
    for mix in sorted(set(search.mixes), reverse=True):  # the sparsest wins most often
        # Each block's score is a lower bound at first, and exact once its winner is known.
        fits, scores = [], [screen.bound(mix) if best else -inf for screen in screens]
        for b, screen in enumerate(screens):
            ceiling = least + NOISE - sum(scores[:b] + scores[b + 1 :])
            if scores[b] >= ceiling or (fit := screen.winner(mix, ceiling)) is None:
                break
            fits.append(fit)
            scores[b] = fit.score
        else:
            best[mix], least = fits, min(least, sum(scores))
    return best


GAIN_MARGIN = 1.3  # times the projected gain of the unpenalized fit


def _rest_must_lose(solver: PathSolver, path: Path, last: Solution) -> bool:
    """Rule 1: whether the rest of a path must score worse than the `keep` best so far."""
    keep, point = solver.search.keep, last.point
    if len(path) <= keep or not last.converged or last.memory is None:
        return False
    if past_its_best(solver, path, last):
        return True
    leaving = solver.price * solver.block.dearest  # the path may yet lose a term
    excess = path[-1].score - leaving - sorted(map(by_score, path))[keep - 1]
    if not excess > 0:
        return False
    # Without a penalty, -2 loglik would fall by about g' H^-1 g.
    working, matrix, _ = last.memory
    free = (point.x > point.regression.lower)[working]
    gradient = point.gradient[working[free]]
    return excess > GAIN_MARGIN * float(gradient @ np.linalg.solve(matrix[free][:, free], gradient))


SPARE = 150  # coefficients at zero that a quadratic has room for, at least
SPARE_SHARE = 0.05  # and of all, as about so many enter by chance just past a path's best
# A projected step is taken to be off by LEAST_ERROR + roughness * reach of its length.
LEAST_ERROR = 0.02
LEAST_ROUGHNESS = 0.5
SAFETY = 1.5  # roughness is at least this many times what solved fits have shown
NOISE = 0.01  # standard errors by which two solutions of one problem may differ
SHARE_OF_ONE = 0.2  # of a step's error, what is taken to fall on any one coefficient
MOST_REACH = 0.5  # beyond this, the error grows no faster than the step


class Projection(NamedTuple):
    """What a quadratic predicts of m fits. All but `x` have the shape (m,)."""

    x: Floats  # (m, k), for the quadratic's k penalized coefficients
    deviance: Floats  # -2 loglik
    distance: Floats  # sqrt(d'Hd), the step in standard errors
    reach: Floats  # about the root mean square change in the linear predictors
    stake: Floats  # the error in the deviance, were the step off by its whole length


class Quadratic:
    """The quadratic about `point`, with its unpenalized parameters profiled out.

    Its `roughness` says how fast its error grows with the length of a step. It is learnt from the
    fits that were both projected and solved.
    """

    def __init__(self, point: Point):
        block, x = point.regression, point.x
        self.x, self.loglik, self.roughness = x, point.loglik, LEAST_ROUGHNESS
        count, events = len(block.designs), block.rough_information
        factors, spare = block.strengths([1.0] * count), max(SPARE, int(SPARE_SHARE * len(x)))
        self.curvature = exact_curvature(point, point.gradient, factors * np.sqrt(events), spare)
        working, information, _ = self.curvature
        penalized = block.penalized[working]
        free = ~penalized & (x > block.lower)[working]
        self._penalized, self._free, self._lower = working[penalized], working[free], block.lower

        # The free parameters follow a step d by -response d, which leaves a Schur complement.
        rows = information[free]
        self._response = np.linalg.solve(rows[:, free], rows[:, penalized])
        explained = rows[:, penalized].T @ self._response
        self._matrix = np.ascontiguousarray(information[penalized][:, penalized] - explained)
        self._root = np.sqrt(np.maximum(self._matrix.diagonal(), 1e-300))
        self._gradient = point.gradient[self._penalized]
        self._events, self._factors = events[self._penalized], factors[self._penalized]
        self._transitions = block.spread(range(count)).astype(int)[self._penalized]
        self._terms = block.terms.among(self._penalized)
        self._forced = block.cost @ (x * ~block.penalized != 0)
        self._cost = block.cost[self._penalized]

    def project(self, mix: float, lambdas: Floats) -> Projection:
        """The elastic net's fit at each row of `lambdas` (fits, transitions)."""
        strengths = lambdas.take(self._transitions, axis=1) * self._factors
        start, gradient = self.x[self._penalized], self._gradient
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

        Returns the share of that step which is taken to be in error from then on.
        """
        miss = x[self._penalized] - projection.x[row]
        error = np.sqrt(abs(miss @ self._matrix @ miss)) - NOISE
        scale = max(projection.distance[row] * projection.reach[row], NOISE)
        self.roughness = max(self.roughness, SAFETY * error / scale)
        return self.roughness * projection.reach[row]

    def scores(self, projection: Projection, price: float) -> tuple[Floats, Floats]:
        """Each fit's projected score, and the margin by which the true one may be lower."""
        error = LEAST_ERROR + self.roughness * projection.reach
        doubt = NOISE + SHARE_OF_ONE * error * projection.distance
        sizes = self._terms.sizes(projection.x * self._root)
        selected = (sizes > 0) @ self._cost
        doubtful = ((sizes > 0) & (sizes <= doubt[:, None])) @ self._cost  # they may be 0
        width = self._terms.widest * self._cost.max(initial=1)
        lost = np.minimum(doubtful, width + np.sqrt(width * doubtful))  # some leave, others enter
        scores = projection.deviance + price * (self._forced + selected)
        return scores, NOISE + error * projection.stake + price * lost

    def guess(self, projection: Projection, row: int) -> Floats:
        """All the parameters of one projected fit. None goes more than part way to its bound."""
        x, free = self.x.copy(), self._free
        x[free] -= self._response @ (projection.x[row] - x[self._penalized])
        x[free] = np.maximum(x[free], 0.3 * self.x[free] + 0.7 * self._lower[free])
        x[self._penalized] = projection.x[row]
        return x


@dataclass(eq=False)
class _Approximations:
    """The quadratics of a block, each about a fit that was solved. All of its contests share them.

    `regression` is the block with the finest quadrature that any of those fits needed.
    """

    solver: PathSolver
    regression: Regression
    quadratics: list[Quadratic] = field(default_factory=list)


LARGEST_ERROR = 0.2  # a solved fit that no quadratic projects this well gets one of its own


class _Contest:
    """Rule 2, among the fits at one mix and each of these `lambdas`. Each is solved or projected.

    If they are the path of a transition `alone`, it ends where the model has too many coefficients.
    """

    def __init__(
        self,
        known: _Approximations,
        mix: float,
        lambdas: Sequence[Lambdas],
        alone: SingleTransition | None = None,
    ):
        self._known, self._mix, self.lambdas, self._alone = known, mix, lambdas, alone
        self._solved: dict[int, PenalizedFit] = {}
        self._open = np.ones(len(lambdas), bool)  # neither solved nor withdrawn
        self._projections: list[Projection] = []  # one by each quadratic
        if alone:  # lambdas so large as to select nothing all give the null fit
            self._open = mix * np.ravel(lambdas) < alone.steepest
            if not self._open[0]:
                self._solved[0] = known.solver.null._replace(lambdas=lambdas[0])

    def bounds(self) -> Floats:
        """The least score that each fit could have."""
        return self._outlook()[1]

    def winner(self, ceiling: float) -> PenalizedFit | None:
        """The fit of least score, if that is below `ceiling`. The likeliest is solved first."""
        while True:
            best = min(map(self._solved.get, sorted(self._solved)), key=by_score, default=None)
            scores, bounds, sources = self._outlook()
            ruled_out = bounds >= min(ceiling, best.score if best else inf)
            if not len(rows := np.flatnonzero(self._open & ~ruled_out)):
                return best if best and best.score < ceiling else None
            row = rows[scores[rows].argmin()]
            self.solve(row, self._start(row, sources[row]))

    def solve(self, row: int, start: Solution) -> None:
        """Solve one fit, and check each quadratic's projection against it."""
        known = self._known
        solution, fit = known.solver.fit(self._mix, self.lambdas[row], start)
        known.regression = solution.point.regression
        self._solved[row], self._open[row] = fit, False
        if self._alone and row > 0 and self._alone.saturated(fit):  # the path ends before it
            self._open[row:] = False
            self._solved = {r: fit for r, fit in self._solved.items() if r < row}
        pairs = zip(known.quadratics, self._projections, strict=True)
        errors = [quadratic.check(projection, row, fit.x) for quadratic, projection in pairs]
        if min(errors, default=inf) > LARGEST_ERROR:
            known.quadratics.append(Quadratic(solution.point))

    def _outlook(self) -> tuple[Floats, Floats, Ints]:
        """Each fit's projected score, that less its margin, and the number of their quadratic.

        A fit is judged by the quadratic that gives it the smallest margin.
        """
        quadratics, price = self._known.quadratics, self._known.solver.price
        for quadratic in quadratics[len(self._projections) :]:
            self._projections.append(quadratic.project(self._mix, np.array(self.lambdas)))
            for row, fit in self._solved.items():
                quadratic.check(self._projections[-1], row, fit.x)
        pairs = zip(quadratics, self._projections, strict=True)
        scores, margins = np.stack([q.scores(projection, price) for q, projection in pairs], axis=1)
        surest = margins.argmin(axis=0), np.arange(len(self.lambdas))
        return scores[surest], scores[surest] - margins[surest], surest[0]

    def _start(self, row: int, source: int) -> Solution:
        """Start at the projected fit, or at the solved fit behind it if that is better."""
        quadratic, regression = self._known.quadratics[source], self._known.regression
        penalty = self._known.solver.search.penalize(regression, self._mix, self.lambdas[row])
        point = starting(regression, quadratic.guess(self._projections[source], row)).point
        if point.loglik - penalty.value(point.x) < quadratic.loglik - penalty.value(quadratic.x):
            point = regression.at(quadratic.x)
        return Solution(point, memory=quadratic.curvature)


class _PathScreen:
    """The screen for a block of one transition. Its best fit is the best of its path."""

    def __init__(self, solver: PathSolver):
        alone, self._contests = solver.only(0), {}
        known = _Approximations(solver, solver.block, [Quadratic(starting(*alone.null).point)])
        for mix in solver.search.mixes:
            path = [(lam,) for lam in alone.grid(solver.search, mix)]
            self._contests[mix] = _Contest(known, mix, path, alone)

    def bound(self, mix: float) -> float:
        """The least score that a fit of this mix could have."""
        return self._contests[mix].bounds().min()

    def winner(self, mix: float, ceiling: float) -> PenalizedFit | None:
        """This mix's best fit, if its score is below `ceiling`."""
        return self._contests[mix].winner(ceiling)


PROMISING = 3  # lambdas of each transition that are crossed to bound a mix


class _JointScreen:
    """As `_PathScreen`, for a block of several transitions. Its best fit is the best joint fit.

    With covariates on one transition only the model is wrong, and may have several optima. So
    paths are walked in order from the exhaustive search's starts, and never projected.
    """

    def __init__(self, solver: PathSolver):
        self._solver, self._known = solver, _Approximations(solver, solver.block)
        self._alone = [solver.only(h) for h in range(len(solver.block.designs))]
        # Mixes differ by a little ridge, so their best fits have nearly the same l1 = mix * lambda.
        self._best_l1: list[float] = []  # of each transition, in the best fit so far
        self._kept_l1: list[list[float]] = []  # of each path's best fits, at the first mix

    def bound(self, mix: float) -> float:
        return self._bound(mix, [alone.grid(self._solver.search, mix) for alone in self._alone])

    def winner(self, mix: float, ceiling: float) -> PenalizedFit | None:
        solver, known = self._solver, self._known
        axes = [alone.grid(solver.search, mix) for alone in self._alone]
        if self._kept_l1 and has_many_candidates(solver):
            axes = [_near(axis, mix, l1) for axis, l1 in zip(axes, self._kept_l1, strict=True)]
            if _Contest(known, mix, solver.crossed(mix, axes)).winner(ceiling) is None:
                return None
        # Each path leaves fewer lambdas. Those of 1->2 are the least like the joint fit's best.
        for alone in reversed(self._alone):
            path = solver.path(alone, mix, solver.origin(alone, mix), _rest_must_lose)[0]
            axes[alone.h] = solver.best_lambdas(path, alone.h)
            if self._best_l1 and alone.h and self._bound(mix, axes) >= ceiling:
                return None
        self._kept_l1 = self._kept_l1 or [[mix * lam for lam in axis] for axis in axes]
        contest = _Contest(known, mix, solver.crossed(mix, axes))
        if not known.quadratics:
            row = contest.lambdas.index(tuple(axis[0] for axis in axes))
            contest.solve(row, starting(known.regression, solver.null.x))
        if fit := contest.winner(ceiling):
            self._best_l1 = [mix * lam for lam in fit.lambdas]
        return fit

    def _bound(self, mix: float, axes: list[list[float]]) -> float:
        """Rule 3: vary one lambda at a time along its axis, then cross the most promising."""
        centre, promising = [l1 / mix for l1 in self._best_l1], []
        for h, axis in enumerate(axes):
            line = [(*centre[:h], lam, *centre[h + 1 :]) for lam in axis]
            bounds = _Contest(self._known, mix, line).bounds()
            promising.append(np.take(axis, bounds.argsort()[:PROMISING]).tolist())
        return _Contest(self._known, mix, self._solver.crossed(mix, promising)).bounds().min()


MANY = 200  # penalized covariates on a transition, from which the shortcuts apply


def has_many_candidates(solver: PathSolver) -> bool:
    """Whether the shortcuts apply to this search."""
    most = max(np.count_nonzero(factors) for factors in solver.block.factors)
    return bool(most >= MANY) and not solver.search.exhaustive


def past_its_best(solver: PathSolver, path: Path, last: Solution) -> bool:
    """A shortcut: whether a path has reached the covariates that are only noise.

    Its score has risen above those of the fits that it keeps, and no covariate that has yet
    to enter would gain what a coefficient costs. Smaller lambdas only let more in.
    """
    keep, block = solver.search.keep, last.point.regression
    if len(path) <= max(keep, 2) or last.memory is None or not has_many_candidates(solver):
        return False
    scores = list(map(by_score, path))
    if scores[-1] <= scores[-2] or (excess := scores[-1] - sorted(scores)[keep - 1]) <= 0:
        return False
    waiting = block.penalized & (last.point.x == 0)
    if solver.is_priced:  # by chance, a path's size strays from its trend by about its root
        price, size = solver.price, block.penalized.sum() - waiting.sum()
        sure = excess > price * np.sqrt(size) and waiting.sum() >= 2 * size
    else:  # cross-validation keeps much noise, so its best may come with most covariates in
        price, sure = np.log(solver.subjects), scores[-2] > scores[-3]
    information = last.memory.diagonal  # of those nearest to entering; 0 for the others
    gains = last.point.gradient**2 / np.where(information > 0, information, np.inf)
    return bool(sure and (gains[waiting] < price * block.cost[waiting]).all())


def _best_by_transition(solver: PathSolver, mix: float, axes: list[list[float]]) -> PenalizedFit:
    """A shortcut where no score can be projected: try one transition's lambdas at a time.

    A joint fit's score is nearly a sum over the transitions, so at most 10 fits stand for 64.
    """
    crossed, best = solver.crossed(mix, axes), tuple(axis[0] for axis in axes)
    latest = starting(solver.block, solver.null.x)
    fits: dict[Lambdas, PenalizedFit] = {}
    for h, axis in enumerate(axes):
        for lam in (*axis, EMPTY):
            lambdas = (*best[:h], lam, *best[h + 1 :])
            sparsest_won = best[h] == max(axis)
            if lambdas in crossed and lambdas not in fits and (lam != EMPTY or sparsest_won):
                latest, fits[lambdas] = solver.fit(mix, lambdas, latest)
                best = min(fits.values(), key=by_score).lambdas
    return fits[best]


def _near(grid: list[float], mix: float, kept_l1: list[float]) -> list[float]:
    """A shortcut: the part of a mix's grid whose l1 spans `kept_l1`, and a step to either side."""
    l1 = mix * np.array(grid)  # largest first
    first = np.flatnonzero(l1 > max(kept_l1) * 1.01).max(initial=0)
    last = np.flatnonzero(l1 < min(kept_l1) / 1.01).min(initial=len(grid) - 1)
    return grid[first : last + 1]
